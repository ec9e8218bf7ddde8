"""What γ tends to for a large shape: its capacity for the diffusivity ā.

A size here is the shape's feature size over the mixing length, which is how far the
homogenized path spreads while a cell mixes. Taylor–Green's is 2.5 at ε = 0.25.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._capacity.capacity import capacity
from .._core.checks import LimitError
from .._core.compiling import brief_jit
from .._core.estimate import Estimate
from .._core.monte_carlo import Budget
from .._core.random import Stream, subkey
from .._core.status import Status, has_failed
from .._core.transforms import detached, namespace, on_host, under_jit_or_vmap, when
from .._core.types import Matrix, Scalar
from .._diffusivity.effective_diffusivity import adaptive_diffusivity
from .._diffusivity.resolution import (
    MAX_POINTS,
    MAX_WORK,
    CellLimits,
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
from .gradients.jvp import with_derivative
from .problem import RateProblem

LEAST_SIZE = 4.0  # A smaller shape is not large.
_VAST_SIZE = 100.0  # Beyond this a direct run is so costly that a rough ā is better.
_SHARE, _CELL_SHARE = 0.45, 0.05  # These are of the tolerance, for the capacity and for ā.
_STEPS_PER_WORK = 4  # So many steps of a path take as long as a grid point's iteration.
_LEAST_WORK = 2e7  # It takes about as long as compiling does.


class Limit(NamedTuple):
    """The limit of a large shape's γ. Its `size` is zero if a traced shape has none."""

    value: Any
    error: Any
    bias: Any
    status: Status
    steps: Any
    size: Any = 0.0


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
        if (diffusivity := _diffusivity(problem, budget)) is None:
            return None
        size = on_host(_size(process, problem.shape, diffusivity.value))
        is_fine = relative_error(
            diffusivity.value, diffusivity.error
        ) <= 4 * limit_accuracy(budget.rtol)
        is_needed = size >= _VAST_SIZE
        is_large = (size >= LEAST_SIZE) & (
            is_fine | is_needed & ~has_failed(diffusivity.status)
        )
        model = problem.stepper, problem.shape, diffusivity, budget
        return when(is_large, lambda: limit_rate(*model)._replace(size=size))

    return when(is_likely, limit)


def shape_peclet(problem: RateProblem) -> Any:
    """Return a bound on the share by which a relative velocity raises a large shape's γ."""
    rule, noise = problem.step.rule, on_host(problem.stepper.process).noise_covariance
    return (
        white_square(rule.flow.relative, noise) ** 0.5 * (rule.overall or rule.shape).size
    )


def _diffusivity(problem: RateProblem, budget: Budget) -> Estimate | None:
    """Return ā, with no more work than a direct run would take. At a high Pe that fails."""
    process, accuracy = problem.stepper.process, limit_accuracy(budget.rtol)
    if under_jit_or_vmap(problem):
        # A rough ā is too low, so the size that it gives is too high.
        is_wanted = _size(process, problem.shape, problem.diffusivity.value) >= LEAST_SIZE
        return Estimate(
            *on_static_grids(process, accuracy, problem.diffusivity, is_wanted)[1], {}
        )
    work = problem.pilot * problem.sizes.steps / _STEPS_PER_WORK
    limits = CellLimits(MAX_POINTS, float(np.clip(work, _LEAST_WORK, MAX_WORK)))
    if problem.expected * problem.sizes.steps > budget.max_steps:
        limits = CellLimits(MAX_POINTS, MAX_WORK)
    try:
        return Estimate(*on_host(refine(process, accuracy, limits)[1]), {})
    except LimitError:
        return None


@brief_jit
def _size(process: Diffusion, shape: AbstractShape, diffusivity: Matrix) -> Scalar:
    homogenized = Diffusion(Still(dim=shape.dim), covariance=diffusivity)
    size = white_shape(homogenized, shape).size / jnp.sqrt(mixing_time(process))
    # Six bits hide a last digit that differs under `jit`, which chaos would amplify.
    return jax.lax.reduce_precision(size, jnp.finfo(size.dtype).nexp, 6)


def limit_accuracy(rtol: float) -> float:
    return max(_CELL_SHARE * rtol, 3e-5)


def limit_diffusivity(process: Diffusion, rtol: float) -> Estimate:
    """Return an ā that can be differentiated, for a γ that must meet `rtol`."""
    return adaptive_diffusivity(process, limit_accuracy(rtol)).estimate(throw=False)


def limit_rate(
    stepper: Stepper, shape: AbstractShape, diffusivity: Estimate, budget: Budget
) -> Limit:
    """Return the shape's capacity for the `diffusivity`. It can be differentiated."""
    key, rtol = subkey(stepper.key, Stream.LIMIT), _SHARE * budget.rtol
    # `capacity` has every derivative of a solid. Elsewhere γ in still fluid stands in.
    if isinstance(shape.as_transformed().shape, AbstractSolid):
        options = {"progress": budget.progress, "throw": False}
        found = capacity(shape, key, rtol, covariance=diffusivity, **options)
        return Limit(found.value, detached(found.error), 0.0, found.status, 0.0)
    still, budget = Stepper.of(homogenized(diffusivity), None, key), budget.but(rtol=rtol)
    problem = RateProblem.of(*detached((still, shape)), budget)
    rate = problem.rate(estimate(problem, budget, 1 / 2))
    inherited = rate.value * relative_error(
        *detached((diffusivity.value, diffusivity.error))
    )
    error = namespace(rate.error, inherited).hypot(rate.error, inherited)
    value = with_derivative(still, shape, rate, budget)
    return Limit(value, error, rate.bias, rate.status, rate.steps)


def homogenized(diffusivity: Estimate) -> Diffusion:
    return Diffusion(Still(dim=len(diffusivity.value)), covariance=diffusivity.value)
