"""γ for a shape of any size. One that is large against the cells costs no more to run.

Its γ comes from two smaller copies and the homogenized limit. For the shape sK, γ/sᵈ⁻²
falls short of its limit by y(s)/s. On a smooth surface y tends to a constant, as 1/s. At a
knife edge it grows as log s, and other edges lie between. So the copies' difference in y is
carried on by the mean of those two laws, give or take half their gap. That is linear in the
three rates, so it serves their derivatives too.

A size here is the shape's feature size over the mixing length, which is how far the
homogenized path spreads while a cell mixes. Taylor–Green's is 2.5 at ε = 0.25.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._capacity.capacity import capacity
from .._core.checks import LimitError
from .._core.compiling import brief_jit, opaque
from .._core.control import blank, select, when, while_loop
from .._core.estimate import Estimate, real
from .._core.monte_carlo import Budget
from .._core.random import Stream, subkey
from .._core.status import Status, first_failure, has_failed, has_status
from .._core.transforms import has_tracers, namespace, on_host, under_jit_or_vmap
from .._core.types import Matrix, Scalar
from .._diffusivity.resolution import (
    MAX_POINTS,
    MAX_WORK,
    CellLimits,
    RoughDiffusivity,
    on_static_grids,
    refine,
    relative_error,
)
from .._flows.named import Still
from .._sde.diffusion import Diffusion
from .._sde.estimate import estimate
from .._sde.stepper import Stepper
from .._sde.whitening import mixing_time, white_shape, white_square
from .._shapes.base import AbstractShape
from .._shapes.solids import AbstractSolid
from .plan import Overrides
from .problem import Rate, RateProblem

LEAST_SIZE = 4.0  # A smaller shape is not large.
_VAST_SIZE = 100.0  # Beyond this a direct run is so costly that a rough ā is better.
_SHARE, _CELL_SHARE = 0.45, 0.05  # These are of the tolerance, for the capacity and for ā.
_STEPS_PER_WORK = 4  # So many steps of a path take as long as a grid point's iteration.
_LEAST_WORK = 2e7  # It takes about as long as compiling does.

_SHARES = 0.3, 0.55  # These are of the tolerance, for each copy's error.
_ROUGHEST = 0.02  # No copy has a looser rtol.
_UNCERTAINTY = 0.25  # So much of the difference's effect may be wrong under either law.


class Limit(NamedTuple):
    """The limit of a large shape's γ. Its `size` is zero if a traced shape has none."""

    value: Any
    error: Any
    bias: Any
    status: Status
    steps: Any
    size: Any = 0.0
    resolution: Any = None


def find_limit(problem: RateProblem, budget: Budget) -> Limit | None:
    """Return the limit, if the shape is large and its ā can be had at a fair cost."""
    (flow, _, shape, *_), process = problem.step.rule, problem.stepper.process
    # This size needs no ā, which is at least the noise's own covariance.
    may_be_large = shape.size * (flow.square_wavenumber / 2) ** 0.5 >= LEAST_SIZE
    # The limit is that of obstacles at rest in the mean flow, once the cells have mixed.
    at_rest = shape_peclet(problem) <= budget.bias / 2
    mixes = flow.memory * flow.square_wavenumber <= 2
    is_likely = may_be_large & at_rest & mixes & ~has_failed(problem.status)

    def limit() -> Limit | None:
        if (found := _diffusivity(problem, budget)) is None:
            return None
        grid, diffusivity = found[0], Estimate(*found[1], settings={})
        size = on_host(_size(process, problem.shape, diffusivity.value))
        error = relative_error(diffusivity.value, diffusivity.error)
        is_fine = error <= 4 * limit_accuracy(budget.rtol)
        is_needed = (size >= _VAST_SIZE) & ~has_failed(diffusivity.status)
        is_large = (size >= LEAST_SIZE) & (is_fine | is_needed)
        model = problem.stepper, problem.shape, diffusivity, budget
        known = {"size": size, "resolution": grid}
        return when(is_large, lambda: limit_rate(*model)._replace(**known))

    return when(is_likely, limit)


def shape_peclet(problem: RateProblem) -> Any:
    """Return a bound on the share by which a relative velocity raises a large shape's γ."""
    rule, noise = problem.step.rule, on_host(problem.stepper.process).noise_covariance
    radius = (rule.overall or rule.shape).size
    return white_square(rule.flow.relative, noise) ** 0.5 * radius


def _diffusivity(problem: RateProblem, budget: Budget) -> tuple | None:
    """Return a grid and ā, unless that takes more work than a direct run would."""
    process, accuracy = problem.stepper.process, limit_accuracy(budget.rtol)
    if under_jit_or_vmap(problem):
        # A rough ā is too low, so the size that it gives is too high.
        is_wanted = _size(process, problem.shape, problem.diffusivity.value) >= LEAST_SIZE
        least = problem.overrides.plan and problem.overrides.plan.resolution
        found = on_static_grids(process, accuracy, problem.diffusivity, is_wanted, least)
        return least or problem.sizes.resolution, found[1]
    work = problem.pilot * problem.sizes.steps / _STEPS_PER_WORK
    limits = CellLimits(MAX_POINTS, float(np.clip(work, _LEAST_WORK, MAX_WORK)))
    if problem.expected * problem.sizes.steps > budget.max_steps:
        limits = CellLimits(MAX_POINTS, MAX_WORK)
    try:
        return on_host(refine(process, accuracy, limits))
    except LimitError:
        return None


@brief_jit
def _size(process: Diffusion, shape: AbstractShape, diffusivity: Matrix) -> Scalar:
    size = white_shape(homogenized(diffusivity), shape).size / jnp.sqrt(
        mixing_time(process)
    )
    # Six bits hide a last digit that differs under `jit`, which chaos would amplify.
    return jax.lax.reduce_precision(size, jnp.finfo(size.dtype).nexp, 6)


def limit_accuracy(rtol: float) -> float:
    return max(_CELL_SHARE * rtol, 3e-5)


def limit_rate(
    stepper: Stepper, shape: AbstractShape, diffusivity: Estimate, budget: Budget
) -> Limit:
    """Return the shape's capacity for the `diffusivity`."""
    key, rtol = subkey(stepper.key, Stream.LIMIT), _SHARE * budget.rtol
    # Walks are quick for a solid. Elsewhere γ in still fluid stands in.
    if isinstance(shape.as_transformed().shape, AbstractSolid):
        options = {"progress": budget.progress, "throw": False}
        found = capacity(shape, key, rtol, covariance=diffusivity, **options)
        return Limit(found.value, found.error, 0.0, found.status, 0.0)
    still = Stepper.of(homogenized(diffusivity.value), None, key)
    problem = RateProblem.of(still, shape, budget := budget.but(rtol=rtol))
    rate = problem.rate(estimate(problem, budget, 1 / 2))
    inherited = rate.value * relative_error(diffusivity.value, diffusivity.error)
    error = namespace(rate.error, inherited).hypot(rate.error, inherited)
    return Limit(rate.value, error, rate.bias, rate.status, rate.steps)


def homogenized(diffusivity: Matrix) -> Diffusion:
    return Diffusion(Still(dim=len(diffusivity)), covariance=diffusivity)


def find_rate(
    stepper: Stepper,
    shape: AbstractShape,
    budget: Budget,
    overrides: Overrides = Overrides(),  # noqa: B008
    diffusivity: RoughDiffusivity | None = None,
) -> Rate:
    """Return γ, with no derivative, by whichever route suits the shape's size."""
    problem = RateProblem.of(stepper, shape, budget, overrides, None, diffusivity)
    is_free = overrides.allow_copies and not budget.count and stepper.process.flow.axes
    if is_free and (limit := find_limit(problem, budget)) is not None:
        return _interpolated_rate(problem, limit, budget)
    return problem.rate(estimate(problem, budget))


class Interpolation(NamedTuple):
    """The larger copy is `scale` times the shape, and the smaller is half as large.

    At a scale of 1 the larger copy is the shape itself, and has all the weight.
    """

    scale: Any
    dim: int

    @property
    def scales(self) -> tuple[Any, Any]:
        return self.scale / 2, self.scale

    @property
    def _laws(self) -> tuple[Any, Any]:
        """Return each law's further change in y, over the copies' difference."""
        return 1 - self.scale, -namespace(self.scale).log2(self.scale)

    @property
    def weights(self) -> tuple[Any, Any, Any]:
        """Return the weights of the limit and of each copy, brought to the shape's size."""
        onward = sum(self._laws) / 2
        smaller, larger = -self.scale * onward / 2, self.scale * (1 + onward)
        return 1 - smaller - larger, smaller, larger

    def _enlarged(self, limit: Any, *copies: Any) -> tuple[Any, ...]:
        pairs = zip(copies, self.scales, strict=True)
        return limit, *(x / scale ** (self.dim - 2) for x, scale in pairs)

    def terms(self, limit: Any, smaller: Any, larger: Any) -> list[Any]:
        """Return what each rate adds to the result, or each error to its error."""
        pairs = zip(self.weights, self._enlarged(limit, smaller, larger), strict=True)
        return [weight * x for weight, x in pairs]

    def in_quadrature(self, *errors: Any) -> Any:
        (limit, smaller, larger), xp = self.terms(*errors), namespace(self, errors)
        return xp.hypot(limit, xp.hypot(smaller, larger))

    def allowance(self, *values: Any) -> Any:
        """Return the error that the two laws leave open."""
        limit, smaller, larger = self._enlarged(*values)
        (smooth, sharp), xp = self._laws, namespace(self, limit, smaller, larger)
        difference = (limit - larger) - (limit - smaller) / 2
        spread = xp.hypot((sharp - smooth) / 2, _UNCERTAINTY * (sharp + smooth) / 2)
        return self.scale * spread * abs(difference)


class _Search(NamedTuple):
    """The larger copy's next `scale`, whether the smaller is due, and the last runs."""

    scale: Any
    wants_smaller: Any
    smaller: Rate
    larger: Rate
    last_scale: Any
    steps: Any
    is_done: Any


def _interpolated_rate(problem: RateProblem, limit: Limit, budget: Budget) -> Rate:
    """Return γ from copies, which double until they meet `rtol` or reach the shape's size.

    Each turn of the loop runs one copy, so that a traced call compiles one kernel.
    """
    xp, shape, given = namespace(limit), problem.shape, problem.overrides
    # A kind of a mixture passes its wider tolerance for noise on to its copies.
    rough = Overrides(
        roughness=given.roughness if given.kinds > 1 else 1.0, kinds=given.kinds
    )

    def run_copy(scale: Any, is_smaller: Any, spent: Any) -> Rate:
        model = problem.stepper, problem.shape, problem.diffusivity
        scale, (stepper, shape, diffusivity) = opaque((scale, model))
        other = stepper.independent(Stream.SMALLER_COPY)
        weights = Interpolation(scale, shape.dim).weights[1:]
        share, weight = select(is_smaller, *zip(_SHARES, weights, strict=True))
        rtol = xp.minimum(share * budget.rtol / abs(weight), _ROUGHEST)
        part, stepper = select(is_smaller, (1 / 2, other), (1.0, stepper))
        model = stepper, shape.scaled(part * scale), budget
        rtol = real(xp.where(scale < 1, rtol, budget.rtol))
        copy = RateProblem.of(*model, rough, rtol, diffusivity)
        return copy.rate(estimate(copy, budget, part * (1 - spent / budget.max_steps)))

    def combined(search: _Search) -> Rate:
        scale, rates = search.last_scale, (limit, search.smaller, search.larger)
        interpolation = Interpolation(scale, shape.dim)
        values, errors, biases, statuses = zip(*(x[:4] for x in rates), strict=True)
        value = sum(interpolation.terms(*values))
        moving = xp.where(scale < 1, value * shape_peclet(problem), 0)
        allowance = xp.hypot(interpolation.allowance(*values), moving)
        error = xp.hypot(allowance, interpolation.in_quadrature(*errors))
        bias = xp.hypot(allowance, interpolation.in_quadrature(*biases))
        status = first_failure(
            (scale == 1, statuses[2]),
            *((has_failed(x), x) for x in reversed(statuses)),
            (~rough.meets(error, bias, budget.rtol * value), Status.short_of_rtol),
        )
        whole = {"rtol": budget.rtol, "resolution": limit.resolution}
        sizes = dataclasses.replace(search.larger.sizes, **whole)
        found = sizes, *search.larger[5:7], search.steps, search.larger.correction
        return Rate(value, error, bias, status, *found, (scale, *rates[1:]))

    def advance(old: _Search) -> _Search:
        scale = xp.where(old.scale <= 1 / 2, old.scale, 1.0)
        is_smaller = old.wants_smaller & (scale < 1)
        rate = run_copy(scale, is_smaller, old.steps)
        rates = select(is_smaller, (rate, old.larger or rate), (old.smaller or rate, rate))
        next_scale = xp.where(is_smaller, scale, 2 * scale)
        new = _Search(next_scale, ~is_smaller, *rates, scale, old.steps + rate.steps, False)
        # Larger copies help only if it was the interpolation that fell short.
        doubles = has_status(combined(new).status, Status.short_of_rtol) & (scale < 1)
        for part in (limit, *rates):
            doubles &= has_status(part.status, Status.successful)
        doubles &= 5 * new.steps < budget.max_steps
        return new._replace(is_done=~is_smaller & ~doubles)

    scale = xp.asarray(LEAST_SIZE / 2 / limit.size, float)
    first = scale, xp.ones((), bool), xp.zeros(()) + limit.steps
    none: Any = None
    if has_tracers(limit):
        run_copy = eqx.filter_jit(run_copy)  # So that it is traced only once.
        none = blank(run_copy, *first)
    start = _Search(*first[:2], none, none, first[0], first[2], xp.zeros((), bool))
    return combined(while_loop(lambda x: ~x.is_done, advance, start))
