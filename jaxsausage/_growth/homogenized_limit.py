"""What γ tends to for a large shape: its capacity for the diffusivity ā."""

import math

from .._capacity.capacity import capacity
from .._core.estimate import Estimate
from .._core.monte_carlo import Budget
from .._core.random import Stream, subkey
from .._core.transforms import detached, namespace
from .._diffusivity.effective_diffusivity import effective_diffusivity
from .._flows.named import Still
from .._sde.diffusion import Diffusion
from .._sde.stepper import Stepper
from .._shapes.base import AbstractShape
from .._shapes.solids import AbstractSolid
from .direct import Rate, direct_plan, direct_rate
from .plan import Plan

_SHARE, _CELL_SHARE = 0.45, 0.05  # Of the tolerance, for the capacity and for ā.


def limit_accuracy(rtol: float) -> float:
    return max(_CELL_SHARE * rtol, 3e-5)


def limit_diffusivity(
    process: Diffusion, rtol: float, resolution: tuple[int, ...] | None = None
) -> Estimate:
    """ā, for a γ that must meet `rtol`."""
    accuracy = limit_accuracy(rtol)
    return effective_diffusivity(process, rtol=accuracy, resolution=resolution, throw=False)


def limit_rate(
    stepper: Stepper,
    shape: AbstractShape,
    diffusivity: Estimate,
    budget: Budget,
    size: int | Plan | None = None,
) -> Rate:
    """Its `settings["size"]` repeats it: a number of walks, or a plan."""
    key, rtol = subkey(stepper.key, Stream.LIMIT), _SHARE * budget.rtol
    if isinstance(size, int) or (size is None and _is_solid(shape)):
        options = {"walks": size, "progress": budget.progress, "throw": False}
        found = capacity(shape, key, rtol, covariance=diffusivity, **options)
        settings = {"size": found.settings.get("walks", 1)}
        return Rate(found.value, detached(found.error), 0.0, found.status, settings)
    still = Stepper.of(homogenized(diffusivity), None, key)
    rate = direct_rate(still, shape, budget.but(rtol=rtol), size, {})
    value, a, errors = detached((rate.value, diffusivity.value, diffusivity.error))
    inherited = value * (errors.diagonal() / a.diagonal()).max()
    error = namespace(rate.error, inherited).hypot(rate.error, inherited)
    return rate._replace(
        error=error, settings={**rate.settings, "size": rate.settings["plan"]}
    )


def limit_size(
    shape: AbstractShape, diffusivity: Estimate, budget: Budget, found: int | Plan
) -> int | Plan:
    """A size that serves nearby values too, from the one that a run `found`."""
    if isinstance(found, int):
        return math.ceil(1.5 * found)
    still = Stepper.of(homogenized(diffusivity), None, 0)
    return direct_plan(still, shape, budget.but(rtol=_SHARE * budget.rtol), {})


def homogenized(diffusivity: Estimate) -> Diffusion:
    return Diffusion(Still(dim=len(diffusivity.value)), covariance=diffusivity.value)


def _is_solid(shape: AbstractShape) -> bool:
    """Whether `capacity` has every derivative. Else γ in still fluid stands in for it."""
    return isinstance(shape.as_transformed().shape, AbstractSolid)
