"""The sausage's growth rate γ."""

import diffrax
import numpy as np

from .._core.checks import expect, require_concrete
from .._core.estimate import Estimate, make_estimate
from .._core.monte_carlo import MAX_BYTES, MAX_STEPS, RTOL, Budget
from .._core.transforms import detached, is_abstract
from .._core.types import KeyLike, Numbers
from .._diffusivity.space_time import Domain
from .._sde.checks import check_pair, check_transient
from .._sde.diffusion import Diffusion
from .._sde.stepper import Stepper
from .._shapes.base import AbstractShape, centred
from .direct import direct_plan, direct_rate
from .large_shapes import interpolated_plan, is_free, planned_rate, unplanned_rate
from .plan import Plan

_NEEDS_PLAN = (
    "It needs fixed sizes there, but plan = None. Call plan(process, shape) outside, on "
    "typical values, and pass it as plan=."
)


def growth_rate(
    process: Diffusion,
    shape: AbstractShape,
    *,
    key: KeyLike,
    rtol: float | None = None,
    plan: Plan | None = None,
    dt: float | None = None,
    horizon: float | None = None,
    spacing: Numbers | None = None,
    paths: int | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    progress: bool | None = None,
    throw: bool = True,
) -> Estimate:
    """γ = lim |S_t|/t, the rate at which `shape` sweeps new volume along a path.

    The run measures the bias of its own step and horizon, removes what it can, and
    refines them until the rest is small. Paths are added until error ≤ rtol · value. The
    error is one standard error, with the allowance `settings["bias"]` in quadrature.

    A shape that is large against the flow's cells is interpolated between two smaller
    copies and the homogenized limit, unless `dt`, `horizon`, `spacing` or `paths` is given,
    or the obstacles move relative to the mean flow.

    Autodiff estimates the first derivative in every number of `process` and `shape`.
    `growth_rate_gradient` gives derivatives with errors of their own.

    Args:
        process: The diffusion, in three or more dimensions.
        shape: The obstacle.
        key: A random key, or an integer seed.
        rtol: The relative error to reach. By default 0.01.
        plan: Fixed sizes from `plan`, in place of `rtol` and the overrides. It is
            needed under `jit`, and under `vmap` over anything but the key.
        dt: Overrides the step. Its bias is still measured, and counted.
        horizon: Overrides each path's duration.
        spacing: Overrides the lattice's spacing: one length, or one for each axis.
        paths: Overrides the number of paths. `rtol` then bounds only the bias.
        solver: Overrides the solver, as in `sample_paths`.
        max_steps: A run estimated to take more steps over all paths is refused.
        max_bytes: A run that would keep more is refused.
        progress: Whether to show a bar. By default only on a terminal.
        throw: If false, a failure gives NaN and a status instead of an exception.
    """
    shape = checked_shape(process, shape)
    budget = Budget.of("growth_rate", rtol, paths, max_steps, max_bytes, progress, throw)
    stepper = Stepper.of(process, solver, key)
    overrides = {"dt": dt, "horizon": horizon, "spacing": spacing}

    if plan is not None:
        _check_plan(plan, process, rtol, overrides | {"paths": paths, "solver": solver})
    else:
        require_concrete("growth_rate", _NEEDS_PLAN, process, shape)
        if is_abstract(stepper.key):
            plan = _plan(stepper, shape, budget, overrides)

    if plan is None:
        rate = unplanned_rate(stepper, shape, budget, overrides)
    elif plan.copies is None:
        rate = direct_rate(stepper, shape, budget, plan, overrides)
    else:
        rate = planned_rate(stepper, shape, budget, plan)
    value, error, bias, status, settings = rate
    return make_estimate(value, error, status, throw=throw, bias=bias, **settings)


def plan(
    process: Diffusion,
    shape: AbstractShape,
    *,
    rtol: float | None = RTOL,
    dt: float | None = None,
    horizon: float | None = None,
    spacing: Numbers | None = None,
    paths: int | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    progress: bool | None = None,
    throw: bool = True,
) -> Plan:
    """Fixed sizes with which `growth_rate` reaches `rtol` at these values and near them.

    It draws a few paths, to check the step and the horizon and to learn the spread. The
    arguments are `growth_rate`'s. With `throw=False` a failure gives a plan with which
    every run fails.
    """
    shape = checked_shape(process, shape)
    require_concrete("plan", "Call it outside, on typical values.", process, shape)
    budget = Budget.of("plan", rtol, paths, max_steps, max_bytes, progress, throw)
    overrides = {"dt": dt, "horizon": horizon, "spacing": spacing}
    return _plan(Stepper.of(process, solver, 0), shape, budget, overrides)


def _plan(stepper: Stepper, shape: AbstractShape, budget: Budget, overrides: dict) -> Plan:
    stepper, shape = detached((Stepper.of(stepper.process, stepper.solver, 0), shape))
    large = is_free(budget, overrides) and interpolated_plan(stepper, shape, budget)
    return large or direct_plan(stepper, shape, budget, overrides)


def checked_shape(process: Diffusion, shape: AbstractShape) -> AbstractShape:
    check_pair(process, shape)
    check_transient("The growth rate", process.dim)
    return centred(shape)


def _check_plan(
    plan: Plan, process: Diffusion, rtol: float | None, overrides: dict
) -> None:
    expect("plan", plan, Plan, "the result of jaxsausage.plan(process, shape)")
    overrides["rtol"] = None if rtol == plan.rtol else rtol
    if clashes := [name for name, value in overrides.items() if value is not None]:
        raise ValueError(
            f"A plan already fixes {' and '.join(clashes)}. Pass that to jaxsausage.plan."
        )
    _, dim, axes = Domain.of(process.flow)
    planned = np.flatnonzero(np.array(plan.resolution) > 1)
    if len(plan.resolution) != dim or (axes and axes != tuple(planned)):
        raise ValueError(
            f"plan was made for another kind of flow: its resolution is {plan.resolution}, "
            f"but this flow varies along the axes {axes} of {dim}, time included if it is "
            "one. Make a new plan."
        )
