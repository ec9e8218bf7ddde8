"""The sausage's growth rate γ."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import diffrax
import equinox as eqx
import jax
import numpy as np

from .._core.checks import as_positive, as_setting, expect, per_axis, require_concrete
from .._core.control import in_turn
from .._core.estimate import Estimate, Outcome
from .._core.monte_carlo import MAX_BYTES, MAX_STEPS, PILOT, RTOL, Budget
from .._core.settings import Settings
from .._core.status import Status, has_failed, has_status, raise_or_nan
from .._core.transforms import detached, has_tracers, under_jit_or_vmap
from .._core.types import KeyLike, Numbers
from .._diffusivity.sampling import Domain
from .._sde.diffusion import Diffusion, check_pair, check_transient, stack_size
from .._sde.stepper import Stepper
from .._shapes.base import AbstractShape
from .._shapes.mixture import Mixture, prepared
from .gradients.jvp import differentiable
from .large_shapes import find_rate
from .mixtures import rate_of
from .plan import Overrides, Plan, covering, failing

Build: TypeAlias = Callable[[Any], tuple[Diffusion, AbstractShape | Mixture]]

_PILOT_RTOL = 0.005  # A plan's pilot run is no more precise than this.


def growth_rate(
    process: Diffusion,
    shape: AbstractShape | Mixture,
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
    """Return γ = lim |S_t|/t, the rate at which `shape` sweeps new volume along a path.

    The run measures the bias of its own step and horizon, removes what it can, and
    refines them until the rest is small. Paths are added until error ≤ rtol · value. The
    error is one standard error, with the allowance `settings["bias"]` in quadrature. It
    does all that under `jit`, `vmap`, `lax.scan` and `shard_map` too.

    A shape that is large against the flow's cells is interpolated between two smaller
    copies and the homogenized limit, unless `dt`, `horizon`, `spacing` or `paths` is given,
    or the obstacles move relative to the mean flow.

    Autodiff estimates the first derivative in every number of `process` and `shape`, with
    the checks of `growth_rate_gradient`, and the status tells if those fail.

    Args:
        process: The diffusion, in three or more dimensions.
        shape: The obstacle. For a `Mixture` the result is the mean over its obstacles, and
            the overrides and the limits hold for the run of each kind.
        key: A random key, or an integer seed.
        rtol: The relative error to reach. By default 0.01.
        plan: The sizes to begin with, from `plan`, in place of `rtol` and the overrides.
        dt: Overrides the step. Its bias is still measured, and counted.
        horizon: Overrides each path's duration.
        spacing: Overrides the lattice's spacing: one length, or one for each axis.
        paths: Overrides the number of paths. `rtol` then bounds only the bias.
        solver: Overrides the solver, as in `sample_paths`.
        max_steps: The most steps over all paths. A run that clearly needs more is refused.
        max_bytes: The same for the bytes of its samples.
        progress: Whether to show a bar. By default only on a terminal.
        throw: If false, a failure gives NaN and a status instead of an exception.
    """
    shape = checked_shape(process, shape, may_mix=True)
    budget = Budget.of("growth_rate", rtol, paths, max_steps, max_bytes, progress, throw)
    overrides = as_overrides(dt, horizon, spacing, process.dim)
    if plan is not None:
        if isinstance(shape, Mixture):
            raise TypeError("A plan is for one shape, and not for a Mixture. Leave it out.")
        given = {"dt": dt, "horizon": horizon, "spacing": spacing, "paths": paths}
        _check_plan(plan, process, rtol, given | {"solver": solver})
        budget = budget.but(rtol=plan.rtol, count=plan.paths if plan.fixed_paths else None)
        solver, overrides = plan.solver, Overrides(plan.dt, None, plan.spacing, plan)
    stepper = Stepper.of(process, solver, key)
    if under_jit_or_vmap(stepper, shape):
        return _traced(stepper, shape, budget, overrides).estimate(throw, stepper.key)
    if has_tracers(process.drift, process.obstacle_velocity):
        overrides = overrides._replace(is_direct=True)
    rate = rate_of(detached(stepper), detached(shape), budget, overrides)
    return differentiable(stepper, shape, rate, budget).estimate(throw, stepper.key)


@in_turn
def _traced(
    stepper: Stepper, shape: AbstractShape | Mixture, budget: Budget, overrides: Overrides
) -> Outcome:
    rate = in_turn(rate_of)(detached(stepper), detached(shape), budget, overrides)
    return differentiable(stepper, shape, rate, budget)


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
    """Return the sizes with which `growth_rate` begins, for these values and any others.

    No call needs a plan. It saves a run its first rounds, holds the overrides, and chooses
    the cell problem's static grid. A plan for a shape that is not large also spares `jit`
    from compiling the interpolation.

    It draws a few paths, to check the step and the horizon and to learn the spread. The
    process and the shape may be stacks of models, as from `jax.tree.map` and `jnp.stack`,
    and one plan then covers them all. The other arguments are `growth_rate`'s. With
    `throw=False` a failure gives a plan with which every run fails.
    """
    require_concrete("plan", "Call it outside, on typical values.", process, shape)
    budget = Budget.of("plan", rtol, paths, max_steps, max_bytes, progress, throw)
    counts = stack_size(process), stack_size(shape)
    if all(counts) and counts[0] != counts[1]:
        raise ValueError(
            f"There are {counts[0]} processes and {counts[1]} shapes. Make them equal."
        )
    plans = []
    for i in range(max(*counts, 1)):
        own, obstacle = (_unstacked(detached(x), i) for x in (process, shape))
        obstacle = checked_shape(own, obstacle)
        overrides = as_overrides(dt, horizon, spacing, own.dim)
        plans.append(_plan(Stepper.of(own, solver, 0), obstacle, budget, overrides))
    return next((x for x in plans if x.least_horizon == math.inf), None) or covering(plans)


def _unstacked(model: Any, i: int) -> Any:
    is_stack = stack_size(model) > 0
    return jax.tree.map(lambda x: x[i] if is_stack and eqx.is_array(x) else x, model)


def _plan(
    stepper: Stepper, shape: AbstractShape, budget: Budget, overrides: Overrides
) -> Plan:
    pilot = budget.but(count=budget.count and min(budget.count, PILOT))
    rough = overrides._replace(roughness=max(_PILOT_RTOL / budget.rtol, 1))
    rate = find_rate(stepper, shape, pilot, rough)
    plan: Plan = Settings.of(rate.outcome().settings)["plan"]
    if has_failed(rate.status) and not (
        budget.count and has_status(rate.status, Status.no_hits)
    ):
        raise_or_nan(None, rate.status, budget.throw)
        return failing(plan)
    if budget.count:
        budget.check(budget.request, plan.cost, budget.count)
        return dataclasses.replace(plan, paths=budget.count)
    noise, unit = math.sqrt(rate.error**2 - rate.bias**2), min(plan.paths, PILOT // 2)
    # The allowance for bias takes about a fifth of the squared tolerance.
    paths = plan.paths * max(1.25 * (noise / (budget.rtol * rate.value)) ** 2, 1)
    return dataclasses.replace(plan, paths=unit * math.ceil(paths / unit))


def as_overrides(
    dt: float | None, horizon: float | None, spacing: Numbers | None, dim: int
) -> Overrides:
    if spacing is not None:
        lengths = per_axis("spacing", as_positive("spacing", spacing, None), dim)
        spacing = tuple(lengths.tolist())
    dt = None if dt is None else as_setting("dt", dt)
    horizon = None if horizon is None else as_setting("horizon", horizon)
    return Overrides(dt, horizon, spacing)  # pyright: ignore


def check_model(process: Diffusion, shape: Any, may_mix: bool = False) -> None:
    check_pair(process, shape, may_mix)
    check_transient("The growth rate", process.dim)


def checked_shape(process: Diffusion, shape: Any, may_mix: bool = False) -> Any:
    check_model(process, shape, may_mix)
    return prepared(shape)


def built(build: Build, at: Any, may_mix: bool = False) -> tuple[Diffusion, Any]:
    """Return the model that a user's function builds, if it has a growth rate."""
    if not callable(build):
        raise TypeError(
            f"build is a {type(build).__name__}. Pass a function from the parameters to "
            "(process, shape)."
        )
    if not isinstance(model := build(at), tuple | list) or len(model) != 2:
        raise TypeError(f"build returns a {type(model).__name__}. Return (process, shape).")
    check_model(model[0], model[1], may_mix)
    return model[0], model[1]


def _check_plan(plan: Plan, process: Diffusion, rtol: Any, overrides: dict) -> None:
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
