"""Which step to take, and how steps fit the output times."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PyTree

from .._core.checks import all_finite, as_positive
from .._core.compiling import brief_jit
from .._core.monte_carlo import Budget, allowed_bias, extrapolated_bias
from .._core.positions import RESOLVED, rounding
from .._core.status import Status, first_failure, has_failed, has_status, raise_or_nan, warn
from .._core.transforms import has_tracers, namespace, on_host, under_jit_or_vmap
from .._core.types import Numbers, Scalar, ScalarLike
from .._shapes.base import AbstractShape
from .diffusion import Diffusion
from .step_size import StepRule
from .stepper import BLOCK, Stepper

MAX_BLOCKS = 2**32 // BLOCK  # A path's steps are counted in 32 bits.
_INSTANT = 1e-16  # This share of a step reaches less far than float32 can resolve.


class Step(NamedTuple):
    """A step, as given or chosen."""

    dt: Scalar
    # The longest step whose predicted bias is allowed with no extrapolation.
    needed: Scalar
    refused: Scalar  # The step beyond which the bias means nothing.
    rule: StepRule
    status: Status
    is_given: bool


def choose_step(
    stepper: Stepper,
    shape: AbstractShape | None,
    budget: Budget,
    dt: Numbers | None,
    extrapolated: bool = True,
) -> Step:
    """Return the first guess at the step for hits on `shape`, or else for ā.

    A user's `dt` takes its place, and is checked if it can be read.
    """
    given = None if dt is None else as_positive("dt", dt)
    step = step_for(stepper, shape, budget.rtol, given, 1.0, extrapolated)
    if not under_jit_or_vmap(step):
        check_step(step, budget)
    return step


def check_step(step: Step, budget: Budget) -> None:
    """Raise if a step that is not traced has failed, and warn if a given one is biased."""
    if has_status(step.status, Status.step_too_long):
        raise ValueError(
            f"dt = {step.dt:.3g} is too long for this problem, which needs a step of about "
            f"{step.needed:.2g} and allows at most {step.refused:.2g}. "
            "Shorten dt, or leave it out."
        )
    if has_failed(step.status):
        raise_or_nan(None, step.status, budget.throw)
    elif step.is_given and step.rule.biases(step.dt).max() > 4 * extrapolated_bias(
        budget.rtol
    ):
        warn_of_bias("dt", float(step.dt), float(step.needed), budget)


@np.errstate(all="ignore")  # The status tells of NaN.
def step_for(
    stepper: Stepper,
    shape: AbstractShape | None,
    rtol: Any,
    dt: ScalarLike | None,
    factor: Any,
    extrapolated: bool,
) -> Step:
    """Return `dt`, or else `factor` times the first guess. It gives no message."""
    model = stepper.process, stepper.solver, stepper.starts, shape
    (rule, valid), dt = on_host((_rule(*model), dt))
    xp, bias = namespace(rule, dt), as_array(allowed_bias(rtol))
    needed, refused = rule.longest(bias, bias)
    aims = as_array(extrapolated_bias(rtol)) if extrapolated else bias, bias
    guess = rule.longest(*aims)[0] if extrapolated else needed
    step = xp.asarray(factor * guess if dt is None else dt, needed.dtype)
    status = first_failure(
        (~valid | (dt is not None and ~(step > 0)), Status.invalid_input),
        (~(needed > 0) | (shape is not None and xp.isinf(needed)), Status.not_finite),
        (step > refused, Status.step_too_long),
    )
    rule = rule.halving(as_array(step / factor), *aims)
    return Step(step, needed, refused, rule, status, dt is not None)


@brief_jit
def _rule(
    process: Diffusion, solver: Any, starts: PyTree, shape: AbstractShape | None
) -> tuple[StepRule, Bool[Array, ""]]:
    valid = process.is_valid() & all_finite(starts)
    if shape is not None:  # A shape of a user's own class may be far from the origin.
        (low, high), size = shape.bounds(), shape.feature_size()
        blur = abs(low + high).max() * rounding(size)
        valid &= shape.is_valid() & (blur <= 2 * RESOLVED * size)
    return StepRule.of(process, shape, solver), valid


def warn_of_bias(name: str, given: float, needed: float, budget: Budget) -> None:
    warn(
        f"{name} = {given:.3g} may bias the result by more than its error: "
        f"rtol = {budget.rtol:g} calls for about {needed:.2g}."
    )


def as_array(x: Any) -> Any:
    """Return an array of JAX's floats, since `jit` would take a Python float as static."""
    return None if x is None else namespace(x).asarray(x, jnp.result_type(float))


@np.errstate(all="ignore")  # A failed run has its status.
def step_count(duration: Any, dt: Any) -> Any:
    """Return the fewest steps no longer than `dt`, forgiving the ratio's rounding."""
    xp = namespace(dt)
    ratio = duration / (dt if has_tracers(dt) else np.float64(dt))
    whole = xp.round(ratio)
    is_whole = abs(ratio - whole) <= 2e-7 * whole
    return xp.maximum(xp.where(is_whole, whole, xp.ceil(ratio)), 1)


class Schedule(NamedTuple):
    """Output intervals, each of whole blocks with a step that lands on its end."""

    # The number of blocks taken by the end of each interval.
    ends: Int32[Array | np.ndarray, " intervals"]
    dts: Float[Array | np.ndarray, " intervals"]  # The step in each interval.
    # The steps that count in each block of each interval.
    lengths: Int32[Array | np.ndarray, " intervals"]
    # A step too short to reach anything. The bridge rule divides by the step, so it takes
    # this one in an interval of no length.
    instant: ScalarLike
    # How many times a step is halved, where it comes near a shape.
    depth: Int32[Array | np.ndarray, ""]

    @classmethod
    @np.errstate(all="ignore")
    def over(cls, gaps: Any, dt: ScalarLike, depth: Any = 0) -> Self:
        """Return a schedule for intervals of these lengths, in steps of at most `dt`."""
        xp, dtype = namespace(dt), jnp.result_type(float)
        blocks = xp.nan_to_num(step_count(gaps / BLOCK, dt), nan=1)
        ends = xp.minimum(blocks.cumsum(), MAX_BLOCKS).astype(np.int32)
        instant = xp.asarray(_INSTANT * dt, dtype)
        dts = (gaps / BLOCK / blocks).astype(dtype)
        lengths = np.full(len(gaps), BLOCK, np.int32)
        return cls(ends, dts, lengths, instant, namespace(depth).asarray(depth, np.int32))

    @classmethod
    def even(cls, blocks: Any, intervals: int, dt: ScalarLike, depth: Any = 0) -> Self:
        """Return so many `blocks` of one step, in nearly equal `intervals`."""
        xp, parts = namespace(blocks), np.arange(1, intervals + 1, dtype=np.int32)
        ends = parts * xp.asarray(xp.fmin(blocks, MAX_BLOCKS), np.int32) // intervals
        dts, lengths = dt * as_array(np.ones(intervals)), np.full_like(parts, BLOCK)
        return cls(ends, dts, lengths, dt, namespace(depth).asarray(depth, np.int32))

    def coarsened(self, ratio: ScalarLike, merged: ScalarLike) -> Self:
        """Return the same times in steps `ratio` times as long, `merged` blocks in one."""
        xp, dtype = namespace(self, ratio, merged), self.dts.dtype
        blocks = xp.diff(self.ends, prepend=0).astype(dtype)
        # Blocks of few steps are not merged, since rounding would spoil their ratio.
        merged = xp.minimum(ratio, merged)
        is_long = BLOCK * xp.divide(merged, ratio) >= 16
        fewer = xp.ceil(blocks / xp.where(is_long, merged, 1))
        steps = BLOCK * blocks / xp.maximum(fewer, 1)
        lengths = xp.maximum(xp.ceil(steps / ratio), 1)
        ends = fewer.astype(np.int32).cumsum(dtype=np.int32)
        dts = self.dts * steps / lengths
        return type(self)(ends, dts.astype(dtype), lengths.astype(np.int32), *self[3:])

    @property
    def times(self) -> Float[Array, " intervals"]:
        xp, dtype = namespace(self), self.dts.dtype
        blocks = xp.diff(self.ends, prepend=0).astype(dtype)
        return xp.cumsum(blocks * self.lengths.astype(dtype) * self.dts)

    @property
    def steps(self) -> Any:
        xp = namespace(self)
        blocks = xp.diff(self.ends, prepend=0).astype(float)
        return (blocks * self.lengths.astype(float)).sum()

    def unless(self, failed: Bool[ArrayLike, ""]) -> Self:
        """Return a schedule with no step at all, if the run has `failed`.

        Under `vmap` it is dragged along by the other runs. NaN keeps it from searching.
        """
        xp = namespace(self, failed)
        ends, dts = xp.where(failed, 0, self.ends), xp.where(failed, np.nan, self.dts)
        return self._replace(ends=ends, dts=dts)
