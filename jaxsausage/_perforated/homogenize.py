"""The homogenized equation's coefficients, and whether its limit is near."""

import math
from collections.abc import Sequence

import diffrax
import numpy as np

from .._capacity.ellipsoid import unit_ball_capacity
from .._core.batching import at_once
from .._core.checks import quote
from .._core.estimate import Estimate, Outcome
from .._core.monte_carlo import MAX_BYTES, MAX_STEPS, RTOL
from .._core.status import Status, first_failure, warn
from .._core.transforms import detached, under_jit_or_vmap
from .._core.types import KeyLike
from .._diffusivity.effective_diffusivity import adaptive_diffusivity, effective_diffusivity
from .._diffusivity.resolution import MAX_POINTS, MAX_WORK, CellLimits
from .._growth.growth_rate import growth_rate
from .._growth.plan import Plan, diffusivity_rtol
from .._sde.diffusion import Diffusion
from .._sde.whitening import mixing_time
from .homogenized import Homogenized
from .obstacles import Obstacles, check_poisson

# For balls in three dimensions that fill a share φ of space, survival over a mean
# lifetime falls short of the limit by a factor of about exp(−2√φ): 18% at this share.
_CROWDED = 0.01
_UNMIXED = 0.25  # The time that a cell takes to mix, over a path's mean lifetime.
_STIRRED = 1.1  # ā over a, below which it does not matter whether cells mix.


def homogenize(
    process: Diffusion,
    obstacles: Obstacles,
    *,
    key: KeyLike,
    rtol: float | None = None,
    plan: Plan | None = None,
    resolution: int | Sequence[int] | None = None,
    dt: float | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    max_points: float = MAX_POINTS,
    max_work: float = MAX_WORK,
    progress: bool | None = None,
    throw: bool = True,
) -> Homogenized:
    """Return the equation that u obeys in the limit of sparse obstacles.

    Its `diffusivity` is ā, its `loss_rate` is ρ γ(v, K̂) for the reflected shape K̂, and its
    `drift` is the process's. They can be differentiated, in the amplitude and the radius
    among others.

    It warns if the limit is far off: if balls of the obstacles' capacity would fill over
    1% of space, or if paths are lost before they have crossed the flow's cells. Under
    `jit` it cannot warn. The errors leave this distance out: `survival` shows it.

    The arguments that are not listed are `growth_rate`'s, but `max_points` and `max_work`
    are `effective_diffusivity`'s.

    Args:
        obstacles: The law of the field.
        rtol: The loss rate's relative error. By default 0.01.
        plan: The result of `plan(process, obstacles.shape.reflected())`.
        resolution: The grid for ā, as in `effective_diffusivity`. Under `jit` or `vmap` it
            is static, and by default ā takes the coarser of two that is fine enough.
    """
    check_poisson(process, obstacles)
    shape = obstacles.shape.reflected()
    paths = {"dt": dt, "solver": solver, "progress": progress}
    paths |= {"max_steps": max_steps, "max_bytes": max_bytes}
    gamma = growth_rate(process, shape, key=key, rtol=rtol, plan=plan, throw=throw, **paths)
    if resolution is None and (plan is not None or under_jit_or_vmap(process)):
        accuracy = diffusivity_rtol(plan.rtol if plan else rtol or RTOL)
        limits, grid = CellLimits(max_points, max_work), plan and plan.resolution
        a = adaptive_diffusivity(process, accuracy, limits, grid).estimate(throw)
    else:
        cell = {"max_points": max_points, "max_work": max_work, "throw": throw}
        a = effective_diffusivity(process, resolution=resolution, **cell)
    limit = Homogenized(a, _loss_rate(gamma, obstacles, throw), process.drift)
    if not under_jit_or_vmap(limit):
        _warn_if_far_from_limit(*detached((process, obstacles, limit)))
    return limit


@at_once
def _loss_rate(gamma: Estimate, obstacles: Obstacles, throw: bool) -> Estimate:
    rho, invalid = obstacles.intensity, ~obstacles.is_valid()
    own = first_failure((invalid, Status.invalid_input))
    error, bias = (rho * x for x in (gamma.error, gamma.settings["bias"]))
    rate = Outcome(rho * gamma.value, error, bias, own, gamma.settings).estimate(throw)
    # γ has already raised or warned of its own status.
    status = Status.where(invalid, Status.invalid_input, gamma.status)
    return Estimate(rate.value, rate.error, status, rate.settings)


def _warn_if_far_from_limit(
    process: Diffusion, obstacles: Obstacles, limit: Homogenized
) -> None:
    rho, rate = float(obstacles.intensity), float(limit.loss_rate)
    a = np.asarray(limit.diffusivity.value, np.float64)
    molecular = np.asarray(process.noise_covariance, np.float64)
    if not (np.isfinite(rate) and np.isfinite(a).all()):
        return
    filled = rho * _volume_of_equal_capacity(rate / rho, a)
    if process.relative_velocity is not None and process.relative_velocity.any():
        # Speed raises γ, but not the room that an obstacle takes.
        filled = min(filled, rho * np.ptp(obstacles.shape.bounds(), axis=0).max() ** len(a))
    mixing = float(mixing_time(process))
    if filled > _CROWDED:
        reason = f"balls of their capacity would fill {filled:.1%} of space"
    elif rate * mixing > _UNMIXED and np.trace(a) > _STIRRED * np.trace(molecular):
        reason = f"a path lasts about {1 / rate:.3g}, and a cell takes {mixing:.3g} to mix"
    else:
        return
    warn(
        f"At intensity = {quote(obstacles.intensity)} the obstacles are too dense for the "
        f"homogenized limit: {reason}. Use survival or mean_solution, which hold at any "
        "intensity.",
    )


def _volume_of_equal_capacity(gamma: float, a: np.ndarray) -> float:
    """Return the volume of the set of capacity γ that is a ball to the diffusivity."""
    half, stretch = len(a) / 2, math.sqrt(np.linalg.det(a))
    square_radius = (gamma / stretch / unit_ball_capacity(len(a))) ** (1 / (half - 1))
    return stretch * (math.pi * square_radius) ** half / math.gamma(half + 1)
