"""γ for a shape that is large against the flow's cells, at a cost that does not grow.

A size here is the shape's feature size over the mixing length: how far the homogenized path
spreads while a cell mixes. Taylor–Green's at ε = 0.25 is 2.5.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.checks import LimitError
from .._core.compiling import brief_jit
from .._core.estimate import Estimate
from .._core.monte_carlo import Budget
from .._core.random import Stream
from .._core.status import Status, first_failure, has_failed
from .._core.transforms import detached, is_abstract, namespace, on_host
from .._core.types import Scalar
from .._diffusivity.resolution import MAX_POINTS, MAX_WORK, CellLimits, refine
from .._flows.named import Still
from .._sde.diffusion import Diffusion
from .._sde.discretisation import as_array, step_for
from .._sde.stepper import Stepper
from .._sde.whitening import mixing_time, white_shape
from .._shapes.base import AbstractShape
from .direct import Rate, direct_plan, direct_rate
from .homogenized_limit import limit_accuracy, limit_diffusivity, limit_rate, limit_size
from .interpolation import Interpolation
from .plan import Copies, Plan, draft_plan

_FIRST_SIZE = 2.0  # Of the larger copy. It is doubled while the copies disagree too much.
_ROUGHEST = 0.02  # The rtol of a copy.
_STEPS_PER_WORK = 4  # So many steps of a path take as long as a grid point's iteration.
_LEAST_WORK = 2e7  # It takes about as long as compiling does.


def unplanned_rate(
    stepper: Stepper, shape: AbstractShape, budget: Budget, overrides: dict
) -> Rate:
    """γ by whichever route suits the shape's size."""
    rate = interpolated_rate(stepper, shape, budget) if is_free(budget, overrides) else None
    return rate or direct_rate(stepper, shape, budget, None, overrides)


def is_free(budget: Budget, overrides: dict) -> bool:
    """Whether no size was given, which would be meant for the shape itself."""
    return all(x is None for x in (budget.count, *overrides.values()))


def interpolated_rate(
    stepper: Stepper, shape: AbstractShape, budget: Budget
) -> Rate | None:
    """γ, unless copies of at most half the shape's size cannot give it."""
    model = detached(stepper), detached(shape), budget
    if not (_may_be_large(*model) and _is_worth_solving(*model)):
        return None
    try:
        diffusivity = limit_diffusivity(stepper.process, budget.rtol)
    except LimitError:
        return None
    if has_failed(diffusivity.status):
        return None
    size, rtol, limit, steps = _FIRST_SIZE, budget.rtol, None, 0
    while (scale := float(_scale(stepper, shape, diffusivity, size))) <= 0.5:
        interpolation = Interpolation(scale, shape.dim)
        limit = limit or limit_rate(stepper, shape, diffusivity, budget)
        smaller, larger = (
            direct_rate(own, copy, budget.but(rtol=needed), None, {})
            for own, copy, needed in interpolation.copies(stepper, shape, rtol, _ROUGHEST)
        )
        first, second = (x.settings["plan"] for x in (smaller, larger))
        grid = diffusivity.settings["resolution"]
        copies = Copies(size, second.rtol, first, grid, limit.settings["size"])
        plan = dataclasses.replace(second, rtol=budget.rtol, copies=copies)
        rate = _combined(interpolation, plan, limit, smaller, larger, steps)
        parts = (x.status == Status.successful for x in (limit, smaller, larger))
        if rate.status != Status.short_of_rtol or not all(parts):
            return rate
        size, steps = 2 * size, rate.settings["total_steps"]
    return None


def interpolated_plan(
    stepper: Stepper, shape: AbstractShape, budget: Budget
) -> Plan | None:
    """The plan of `interpolated_rate`. Like any plan, it serves smaller shapes too."""
    rate = interpolated_rate(stepper, shape, budget)
    if rate is None or has_failed(rate.status):
        return None
    copies: Copies = rate.settings["plan"].copies
    scales = rate.settings["copies"]
    rtols = min(copies.smaller.rtol, 2 * budget.rtol), min(copies.rtol, budget.rtol)
    smaller, larger = (
        direct_plan(stepper, shape.scaled(scale), budget.but(rtol=rtol), {})
        for scale, rtol in zip(scales, rtols, strict=True)
    )
    diffusivity = limit_diffusivity(stepper.process, budget.rtol)
    limit = limit_size(shape, diffusivity, budget, copies.limit)
    copies = copies._replace(rtol=larger.rtol, smaller=smaller, limit=limit)
    return dataclasses.replace(larger, rtol=budget.rtol, copies=copies)


def planned_rate(
    stepper: Stepper, shape: AbstractShape, budget: Budget, plan: Plan
) -> Rate:
    """`interpolated_rate` with fixed sizes, which works under `jit`."""
    assert (copies := plan.copies) is not None
    diffusivity = limit_diffusivity(stepper.process, plan.rtol, copies.resolution)
    if not is_abstract(diffusivity) and has_failed(diffusivity.status):
        return Rate(np.nan, np.nan, np.nan, diffusivity.status, {"plan": plan})
    scale = _scale(stepper, shape, diffusivity, copies.size)
    # A shape that is no larger than the copy takes its place, and all of the weight.
    interpolation = Interpolation(namespace(scale).where(scale < 1, scale, 1), shape.dim)
    plans = copies.smaller, dataclasses.replace(plan, rtol=copies.rtol, copies=None)
    steppers = stepper.independent(Stream.SMALLER_COPY), stepper
    smaller, larger = (
        direct_rate(own, shape.scaled(factor), budget, sizes, {})
        for own, factor, sizes in zip(steppers, interpolation.scales, plans, strict=True)
    )
    limit = limit_rate(
        stepper, shape, diffusivity, budget.but(rtol=plan.rtol), copies.limit
    )
    rate = _combined(interpolation, plan, limit, smaller, larger)
    u = detached(stepper.process.relative_velocity)
    status = first_failure(
        (rate.status == Status.invalid_input, Status.invalid_input),
        (has_failed(diffusivity.status), Status.outside_plan),
        (u is not None and u.any(), Status.outside_plan),
        rate.status,
    )
    return rate._replace(status=status)


def _may_be_large(stepper: Stepper, shape: AbstractShape, budget: Budget) -> bool:
    """A test that needs no ā, which is at least the noise's own covariance."""
    step = step_for(stepper, shape, budget.rtol, None, 1.0, True)
    if not stepper.process.flow.axes or has_failed(step.status):
        return False
    flow = step.rule.flow
    # The limit is that of obstacles at rest in the mean flow, once the cells have mixed.
    if np.any(flow.relative) or flow.memory * flow.square_wavenumber > 2:
        return False
    size = step.rule.shape.size * np.sqrt(step.rule.flow.square_wavenumber / 2)
    return bool(size >= 2 * _FIRST_SIZE)


def _is_worth_solving(stepper: Stepper, shape: AbstractShape, budget: Budget) -> bool:
    """Whether the limit's ā costs less than a direct run. At a high Pe it may not."""
    try:
        with np.errstate(over="ignore"):  # A vast shape's horizon.
            plan, _ = draft_plan(stepper, shape, budget)
    except LimitError:
        return True
    work = max(plan.steps * plan.paths / _STEPS_PER_WORK, _LEAST_WORK)
    limits = CellLimits(MAX_POINTS, min(work, MAX_WORK))
    try:
        _, (_, _, status) = refine(stepper.process, limit_accuracy(budget.rtol), limits)
    except LimitError:
        return False
    return bool(status == Status.successful)


def _scale(
    stepper: Stepper, shape: AbstractShape, diffusivity: Estimate, size: float
) -> Scalar:
    """The factor that brings the shape to a `size`. It is a choice, with no derivative."""
    model = detached((stepper.process, shape, diffusivity.value))
    return as_array(size) / on_host(_size(*model))


@brief_jit
def _size(
    process: Diffusion, shape: AbstractShape, diffusivity: Float[Array, "d d"]
) -> Scalar:
    homogenized = Diffusion(Still(dim=shape.dim), covariance=diffusivity)
    size = white_shape(homogenized, shape).size / jnp.sqrt(mixing_time(process))
    # To six bits. Chaos would blow up a last digit that differed under `jit`.
    return jax.lax.reduce_precision(size, jnp.finfo(size.dtype).nexp, 6)


def _combined(
    interpolation: Interpolation,
    plan: Plan,
    limit: Rate,
    smaller: Rate,
    larger: Rate,
    earlier_steps: int = 0,
) -> Rate:
    rates = limit, smaller, larger
    values, errors, biases = zip(*(x[:3] for x in rates), strict=True)
    value, allowance = sum(interpolation.terms(*values)), interpolation.allowance(*values)
    error, bias = (
        namespace(allowance, x).hypot(allowance, interpolation.in_quadrature(*x))
        for x in (errors, biases)
    )
    status = first_failure(
        *((has_failed(x.status), x.status) for x in reversed(rates)),
        (error > plan.rtol * detached(value), Status.short_of_rtol),
    )
    settings = larger.settings | {"plan": plan, "rtol": plan.rtol}
    if not is_abstract(interpolation) and "total_steps" in settings:
        steps = earlier_steps + sum(x.settings.get("total_steps", 0) for x in rates)
        scales = tuple(map(float, interpolation.scales))
        settings |= {"total_steps": steps, "copies": scales}
    return Rate(value, error, bias, status, settings)
