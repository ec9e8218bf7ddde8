"""The derivative of γ, as JAX sees it.

The gradient is a plain vector of numbers, so it serves forward and reverse mode alike. Its
spread follows the value's rtol.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ..._core.control import in_turn
from ..._core.monte_carlo import Budget
from ..._core.random import Stream
from ..._core.statistics import mean, mean_and_error, means
from ..._core.status import first_failure, has_failed, raise_or_nan, warn
from ..._core.transforms import (
    has_tracers,
    namespace,
    on_host,
    outside_autodiff,
    under_jit_or_vmap,
    with_flags,
    without_derivative,
)
from ..._sausage.site_table import Counts
from ..._sde.diffusion import Diffusion
from ..._sde.discretisation import as_array
from ..._sde.estimate import estimate, fixed_sample
from ..._sde.extrapolation import Checked
from ..._sde.problem import AbstractProblem, Factors, Trial
from ..._sde.stepper import Stepper
from ..._shapes.base import AbstractShape
from ..plan import Sizes
from ..problem import Rate
from .difference import log_slopes
from .families import Direction, Strength, coordinates
from .parameters import Leaves, any_of, either, flagged, leaves_and_gaps
from .pathwise import Pathwise, leaf_groups
from .score import Score

_Model = tuple[Diffusion, AbstractShape]

# The spread that is aimed at in an elasticity, over rtol.
_SPREAD = 1.4  # For the amplitude, ε and the shape.
_WIDE_SPREAD = 3.0  # For the period and a covariance.
_SPREAD_BESIDE_SCORE = 4.5  # The score has about as much in each other direction.
_MOTION_SPREAD = 1.0  # For a `Coordinate`, whose unit may be half an elasticity's.
_SCORE_STEPS = 2.2  # Over those for γ.
_SCORE_SHORTENING = 4  # The score's variance grows with the horizon, and hides its bias.
_GROUPS = 16  # Enough to know their spread.
_GRAZES = 30  # Enough for the spread to show at all.
# With a plan, the paths over those for γ are these over the finest piece's relative size.
_SHAPE_PATHS, _THICKNESS_PATHS = 0.45, 0.04
_MOST_PATHS = 256  # The most paths for the shape, over those for γ.


def with_derivative(
    stepper: Stepper, shape: AbstractShape, rate: Rate, budget: Budget
) -> Any:
    """Return the value of a direct `rate`, as a function of the process and the shape."""
    return with_gradient(_gradient, stepper, shape, rate, budget)


def with_gradient(
    gradient: Callable, stepper: Stepper, shape: AbstractShape, rate: Rate, budget: Budget
) -> Any:
    """Return the value of a `rate`. Only differentiation calls its `gradient`."""
    if not has_tracers(stepper.process, shape):
        return rate.value
    model, rule = (stepper.process, shape), functools.partial(gradient, budget=budget)
    return _growth_rate(model, stepper.key, rate, gradient=rule)


@eqx.filter_custom_jvp
def _growth_rate(model: _Model, key: PRNGKeyArray, rate: Rate, *, gradient: Callable):
    return jnp.asarray(rate.value, float)


@_growth_rate.def_jvp
def _growth_rate_jvp(primals: tuple, tangents: tuple, *, gradient: Callable):
    message = "growth_rate has a first derivative only. Take differences of that."
    model, key, rate = without_derivative(primals, message)
    (process, shape), varies = with_flags(model, tangents[0])
    with outside_autodiff(model, key, rate):
        stepper = Stepper(process, rate.sizes.solver, key)
        found = gradient(stepper, shape, varies, on_host(rate))
    terms = jax.tree.map(lambda g, t: jnp.sum(g * t), found, tangents[0])
    value = jnp.asarray(rate.value, float)
    return value, sum(jax.tree.leaves(terms), jnp.zeros_like(value))


@in_turn
def _gradient(
    stepper: Stepper, shape: AbstractShape, varies: PyTree, rate: Rate, budget: Budget
) -> PyTree:
    sizes = rate.sizes.unextrapolated()
    run = _Estimators(stepper, shape, as_array(rate.value), sizes, budget)

    def total(model: PyTree, varies: PyTree, parts: Iterator[PyTree]) -> PyTree:
        leaves, structure = jax.tree.flatten(eqx.filter(model, varies), lambda x: x is None)
        return structure.unflatten(
            x if x is None else sum((y for y in terms if y is not None), jnp.zeros_like(x))
            for x, *terms in zip(leaves, *map(leaves_and_gaps, parts), strict=True)
        )

    in_process = total(stepper.process, varies[0], run.in_process(varies[0]))
    return in_process, total(shape, varies[1], run.in_shape(varies[1]))


class _Estimators(NamedTuple):
    """Its methods give parts of the gradient, with `None` in the leaves that they skip."""

    stepper: Stepper
    shape: AbstractShape
    value: Any
    sizes: Sizes
    budget: Budget

    def in_process(self, varies: Any) -> Iterator[PyTree]:
        leaves = Leaves.of(self.stepper.process, varies)
        if any_of(flags := either(leaves.strength, leaves.flow_parameters)):
            # The elasticity in ε is twice what the amplitude's lacks of one.
            noisy = leaves.strength.epsilon or leaves.strength.kappa
            spread = _SPREAD / 2 if noisy else _SPREAD
            asked = any_of(leaves.strength)
            yield self._in_strength(flags, spread if asked else _SPREAD_BESIDE_SCORE)
        if leaves.geometry.flow.period:
            yield from self._along(_stretches(self.stepper.process), Stream.PERIOD)
        if leaves.geometry.covariance:
            yield from self._along(_covariances(self.stepper.process), Stream.COVARIANCE)
        if lines := list(coordinates(self.stepper.process, self.shape, leaves.motion)):
            slopes = self._slopes(lines, Stream.MOTION, _MOTION_SPREAD)
            for line, slope in zip(lines, slopes, strict=True):
                yield jax.tree.map(lambda x, s=slope: self.value * s * x, line.of_t)
        if any_of(leaves.flow_parameters):
            yield self._in_flow_parameters(leaves.flow_parameters)

    def _slopes(self, lines: list, stream: Stream, spread: float) -> Any:
        stepper, (_, shape, _, sizes, budget) = self.stepper.independent(stream), self
        return log_slopes(lines, stepper, shape, sizes, budget, spread)

    def _in_strength(self, varies: PyTree, spread: float) -> PyTree:
        line, slope = Strength.of(self.stepper.process, varies), 0
        at_rest = not has_tracers(line.square) and line.square == 0
        if self.stepper.process.flow.axes and not at_rest:
            (slope,) = self._slopes([line], Stream.FINITE_DIFFERENCE, spread)
        parts = line.of_variance, line.of_t
        return jax.tree.map(lambda x, y: self.value * (x + slope * y), *parts)

    def _along(self, tangents: list[PyTree], stream: Stream) -> Iterator[PyTree]:
        lines = [Direction.of(self.stepper.process, tangent) for tangent in tangents]
        slopes = self._slopes(lines, stream, _WIDE_SPREAD)
        for line, slope in zip(lines, slopes, strict=True):
            (entries,) = jax.tree.leaves(line.tangent)
            share = self.value * slope * line.speed / entries.sum()
            yield jax.tree.map(lambda x, share=share: share * x, line.tangent)

    def _in_flow_parameters(self, varies: PyTree) -> PyTree:
        sizes = self.sizes.shortened(_SCORE_SHORTENING)
        score = Score.of(sizes, self.stepper, self.shape, varies)
        return self._mean(score, _SCORE_STEPS * sizes.paths)

    def in_shape(self, varies: PyTree) -> Iterator[PyTree]:
        stepper, shape, _, sizes, budget = self
        if not any_of(varies):
            return
        for group in leaf_groups(shape, varies, sizes, sizes.rtol):
            sampler, xp = Pathwise.of(sizes, stepper, shape, group), namespace(sizes, group)
            # Only the hits that graze the shape count, and their share goes as `finest`.
            if budget.count or under_jit_or_vmap(stepper, shape):
                share = _SHAPE_PATHS if group.bias is None else _THICKNESS_PATHS
                needed = share / group.finest
                if not has_tracers(needed) and needed > _MOST_PATHS:
                    _warn_of_noise(_SPREAD * budget.rtol * math.sqrt(needed / _MOST_PATHS))
                paths = sizes.paths * xp.minimum(needed, _MOST_PATHS)
                yield self._mean(sampler, xp.where(group.is_empty, 0, paths))
            else:
                yield self._settled(sampler, _GRAZES * sizes.rtol**2 / group.finest)

    def _mean(self, sampler: Pathwise | Score, paths: Any) -> PyTree:
        kernel = sampler.kernel(sampler.estimator.simulation)
        groups = namespace(paths).ceil(paths / kernel.group)
        tally, status = fixed_sample(kernel, groups, self.budget)
        # The gradients are linear in the rows, so their mean may stand for them all.
        row = jax.tree.map(lambda x: as_array(x)[None], means(tally))
        return self._of_rows(sampler, row, status)

    def _of_rows(self, sampler: Pathwise | Score, rows: Counts, status: Any) -> PyTree:
        leaves, _ = sampler.gradients(rows, sampler.estimator.window)
        status = first_failure(sampler.status, (has_failed(status), status))
        return raise_or_nan(jax.tree.map(mean, leaves), status, self.budget.throw)

    def _settled(self, sampler: Pathwise, least: float) -> PyTree:
        """Return the gradient from at `least` so many times γ's paths, or from more."""
        rtol, width = self.sizes.rtol, sampler.estimator.simulation.cpu_width
        groups = self.sizes.paths / width
        # This warning comes first, since the run is then the longest that is allowed.
        if (expected := _SPREAD * math.sqrt(least / _MOST_PATHS)) > _SPREAD:
            _warn_of_noise(rtol * expected)
        pilot = max(2 * math.ceil(min(least, _MOST_PATHS) * groups / 2), _GROUPS)
        most = 4 * _MOST_PATHS * groups
        problem = _ShapeGradient(sampler, self.value, _SPREAD * rtol, pilot, most)
        run = estimate(problem, self.budget.but(progress=False))
        if run.result.noise > rtol * max(expected, _SPREAD):
            _warn_of_noise(run.result.noise)
        return self._of_rows(sampler, run.tallies[0], run.status)


class _ShapeGradient(AbstractProblem):
    """The relative noise of a gradient, lowered to `spread` if `most` groups can do it."""

    sampler: Pathwise
    rate: Any
    spread: float
    pilot: int
    most: float

    keeps_rows: ClassVar[bool] = True

    def discretise(self, factors: Factors) -> Trial:
        kernel = self.sampler.kernel(self.sampler.estimator.simulation)
        return Trial((kernel,), self.sampler.cost, self.sampler.status, None, self.pilot, 0)

    def result(self, trial: Trial, *tallies: Counts) -> Checked:
        window = self.sampler.estimator.window
        leaves, reference = self.sampler.gradients(tallies[0], window)
        columns = [x.reshape(len(x), -1) for x in jax.tree.leaves(leaves)]
        value, noise = mean_and_error(np.concatenate(columns, 1))
        own = np.max(noise / np.maximum(abs(value), 1e-30))
        noise = min(own, mean_and_error(reference)[1] / self.rate)
        return Checked.unbiased(1.0, noise, self.spread, len(reference))

    def error_ratio(self, trial: Trial, result: Checked, limit: Any) -> Any:
        return result.eased(result.needs_more_than(self.most)).error_ratio()


def _warn_of_noise(spread: float) -> None:
    warn(
        f"The derivative in the shape has a noise of about {spread:.0%} or more, since the "
        "shape is so thin. Use growth_rate_gradient, which gives an error."
    )


def _tangent(process: Diffusion, where: Any, entries: np.ndarray) -> PyTree:
    nothing = eqx.filter(process, flagged(process, False))
    return eqx.tree_at(where, nothing, as_array(entries), is_leaf=lambda x: x is None)


def _stretches(process: Diffusion) -> list[PyTree]:
    axes = sorted({*process.flow.axes, *process.flow.moved_axes})
    units = np.eye(process.dim)[axes]
    return [_tangent(process, lambda p: p.flow.period, x) for x in units]


def _covariances(process: Diffusion) -> list[PyTree]:
    pairs = itertools.combinations_with_replacement(np.eye(process.dim), 2)
    units = [np.outer(a, b) for a, b in pairs]
    return [_tangent(process, lambda p: p.covariance, np.maximum(x, x.T)) for x in units]
