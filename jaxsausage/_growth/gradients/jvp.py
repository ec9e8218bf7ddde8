"""The derivative of γ, as JAX sees it.

The gradient is a plain vector of numbers, so it serves forward and reverse mode alike. Its
spread follows the plan's rtol.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ..._core.monte_carlo import Budget
from ..._core.random import Stream
from ..._core.statistics import mean, mean_and_error
from ..._core.status import first_failure, has_failed, raise_or_nan, warn
from ..._core.transforms import (
    has_tracers,
    outside_autodiff,
    under_jit_or_vmap,
    with_flags,
    without_derivative,
)
from ..._core.types import Scalar
from ..._sausage.site_table import Counts
from ..._sde.diffusion import Diffusion
from ..._sde.discretisation import as_array
from ..._sde.stepper import Stepper
from ..._shapes.base import AbstractShape
from ..plan import Plan
from .finite_difference import planned_slopes
from .leaves import Leaves, any_of, either, flagged, leaves_and_gaps
from .lines import Direction, Strength
from .motion import coordinates
from .pathwise import Pathwise
from .score import Score
from .thickness import leaf_groups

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
_PATIENCE = 256  # The most paths for the shape, over those for γ.


def with_derivative(
    process: Diffusion,
    shape: AbstractShape,
    value: Scalar,
    key: PRNGKeyArray,
    plan: Plan,
    budget: Budget,
) -> Scalar:
    """`value`, as the γ of `process` and `shape`. Only differentiation runs anything."""
    if not has_tracers(process, shape):
        return value
    planned = not budget.regrow or plan.fixed_paths
    budget = budget.but(count=plan.paths if planned else None, progress=False, regrow=True)
    model, value = (process, shape), jnp.asarray(value)
    return _growth_rate(model, value, key, plan=plan.plain(), budget=budget)


@eqx.filter_custom_jvp
def _growth_rate(
    model: _Model, value: Scalar, key: PRNGKeyArray, *, plan: Plan, budget: Budget
):
    return value


@_growth_rate.def_jvp
def _growth_rate_jvp(primals: tuple, tangents: tuple, *, plan: Plan, budget: Budget):
    model, value, key = without_derivative(
        primals, "growth_rate has a first derivative only. Take differences of that."
    )
    (process, shape), varies = with_flags(model, tangents[0])
    with outside_autodiff(model, value, key):
        run = _Run(Stepper(process, plan.solver, key), shape, as_array(value), plan, budget)
        gradients = list(run.in_process(varies[0])), list(run.in_shape(varies[1]))
    terms = [
        jnp.sum(g * t)
        for parts, tangent in zip(gradients, tangents[0], strict=True)
        for part in parts
        for g, t in zip(leaves_and_gaps(part), leaves_and_gaps(tangent), strict=True)
        if g is not None and t is not None
    ]
    return value, sum(terms, jnp.zeros_like(value))


class _Run(NamedTuple):
    """Its methods give parts of the gradient, with `None` in the leaves that they skip."""

    stepper: Stepper
    shape: AbstractShape
    value: Any
    plan: Plan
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
        stepper, (_, shape, _, plan, budget) = self.stepper.independent(stream), self
        return planned_slopes(lines, stepper, shape, plan, budget, spread)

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
        plan = self.plan.shortened(_SCORE_SHORTENING)
        score = Score.of(plan, self.stepper, self.shape, varies)
        return self._mean(score, _SCORE_STEPS * plan.paths)

    def in_shape(self, varies: PyTree) -> Iterator[PyTree]:
        stepper, shape, _, plan, budget = self
        if not any_of(varies):
            return
        for group in leaf_groups(shape, varies, plan, plan.rtol):
            sampler = Pathwise.of(plan, stepper, shape, group)
            # Only the hits that graze the shape count, and their share goes as `finest`.
            if budget.count or under_jit_or_vmap(stepper, shape):
                share = _THICKNESS_PATHS if group.bias else _SHAPE_PATHS
                needed = share / group.finest
                if needed > _PATIENCE:
                    _warn_of_noise(_SPREAD * plan.rtol * math.sqrt(needed / _PATIENCE))
                yield self._mean(sampler, plan.paths * min(needed, _PATIENCE))
            else:
                yield self._settled(sampler, _GRAZES * plan.rtol**2 / group.finest)

    def _mean(self, sampler: Pathwise | Score, paths: float) -> PyTree:
        kernel = sampler.kernel(sampler.estimator.simulation)
        budget = self.budget.but(count=math.ceil(paths / kernel.group))
        sample = budget.sample(kernel, sampler.cost)
        return self._of_rows(sampler, sample.rows, sample.status)

    def _of_rows(self, sampler: Pathwise | Score, rows: Counts, status: Any) -> PyTree:
        leaves, _ = sampler.gradients(rows, sampler.estimator.window)
        status = first_failure(sampler.status, (has_failed(status), status))
        return raise_or_nan(jax.tree.map(mean, leaves), status, self.budget.throw)

    def _settled(self, sampler: Pathwise, least: float) -> PyTree:
        """From at `least` so many times γ's paths, and more until the spread is met."""
        kernel, rtol = sampler.kernel(sampler.estimator.simulation), self.plan.rtol
        groups, found = self.plan.paths / kernel.group, []

        def excess(rows: Counts) -> float:
            leaves, reference = sampler.gradients(rows, sampler.estimator.window)
            columns = [x.reshape(len(x), -1) for x in jax.tree.leaves(leaves)]
            value, noise = mean_and_error(np.concatenate(columns, 1))
            with np.errstate(all="ignore"):
                own = np.max(noise / np.maximum(abs(value), 1e-30))
                found.append(min(own, mean_and_error(reference)[1] / self.value) / rtol)
            ratio = found[-1] / _SPREAD
            return 0 if ratio**2 * len(reference) > 4 * _PATIENCE * groups else ratio

        # Beforehand, since this run is the longest that is allowed.
        if (expected := _SPREAD * math.sqrt(least / _PATIENCE)) > _SPREAD:
            _warn_of_noise(rtol * expected)
        pilot = max(2 * math.ceil(min(least, _PATIENCE) * groups / 2), _GROUPS)
        sample = self.budget.sample(kernel, sampler.cost, excess, pilot)
        if found and found[-1] > max(expected, _SPREAD):
            _warn_of_noise(rtol * found[-1])
        return self._of_rows(sampler, sample.rows, sample.status)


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
    return [
        _tangent(process, lambda p: p.flow.period, x) for x in np.eye(process.dim)[axes]
    ]


def _covariances(process: Diffusion) -> list[PyTree]:
    pairs = itertools.combinations_with_replacement(np.eye(process.dim), 2)
    units = [np.outer(a, b) for a, b in pairs]
    return [_tangent(process, lambda p: p.covariance, np.maximum(x, x.T)) for x in units]
