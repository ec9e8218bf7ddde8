"""The planner: which step to take, how steps fit the output times, and what they cost."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int32

from .._core.checks import LimitError, all_finite, as_positive
from .._core.compiling import brief_jit
from .._core.monte_carlo import Budget, Cost, allowed_bias, extrapolated_bias
from .._core.positions import RESOLVED, rounding
from .._core.status import Status, first_failure, raise_or_nan, warn
from .._core.transforms import has_tracers, namespace, on_host, under_jit_or_vmap
from .._core.types import Numbers, Scalar, ScalarLike
from .._shapes.base import AbstractShape
from .step_size import StepRule
from .stepper import BLOCK, Stepper

MAX_BLOCKS = 2**32 // BLOCK  # A path's steps are counted in 32 bits.
_INSTANT = 1e-16  # This share of a step reaches less far than float32 can resolve.


class Step(NamedTuple):
    """A step, as given or chosen.

    Attributes:
        needed: The longest step whose predicted bias is allowed with no extrapolation.
        refused: The step beyond which the bias means nothing.
    """

    dt: Scalar
    needed: Scalar
    refused: Scalar
    rule: StepRule
    status: Status


def choose_step(
    stepper: Stepper,
    shape: AbstractShape | None,
    budget: Budget,
    dt: Numbers | None,
    factor: float = 1.0,
    extrapolated: bool = True,
) -> Step:
    """`factor` times the first guess at the step for hits on `shape`, or for ā.

    A user's `dt` takes its place, and is checked if it can be read.
    """
    given = None if dt is None else as_positive("dt", dt)
    step = step_for(stepper, shape, budget.rtol, given, factor, extrapolated)
    if under_jit_or_vmap(step):
        return step
    if step.status == Status.step_too_long:
        raise ValueError(
            f"dt = {step.dt:.3g} is too long for this problem, which needs a step of about "
            f"{step.needed:.2g} and allows at most {step.refused:.2g}. "
            "Shorten dt, or leave it out."
        )
    raise_or_nan(None, step.status, budget.throw)
    most = 4 * extrapolated_bias(budget.rtol)
    if dt is not None and step.rule.biases(step.dt).max() > most:
        warn_of_bias("dt", float(step.dt), float(step.needed), budget)
    return step


def step_for(
    stepper: Stepper,
    shape: AbstractShape | None,
    rtol: float,
    dt: ScalarLike | None,
    factor: float,
    extrapolated: bool,
) -> Step:
    """`choose_step` with no message, which works under `jit`."""
    (rule, valid), dt = on_host((_rule(stepper, shape), dt))
    xp, bias = namespace(rule, dt), allowed_bias(rtol)
    with np.errstate(all="ignore"):  # The status tells of NaN.
        needed, refused = rule.longest(bias, bias)
        aims = extrapolated_bias(rtol) if extrapolated else bias, bias
        guess = rule.longest(*aims)[0] if extrapolated else needed
        step = xp.asarray(factor * guess if dt is None else dt, needed.dtype)
        rule = rule.halving(step / factor, *aims)
    status = first_failure(
        (~valid | (dt is not None and ~(step > 0)), Status.invalid_input),
        (~(needed > 0) | (shape is not None and xp.isinf(needed)), Status.not_finite),
        (step > refused, Status.step_too_long),
    )
    return Step(step, needed, refused, rule, status)


@brief_jit
def _rule(
    stepper: Stepper, shape: AbstractShape | None
) -> tuple[StepRule, Bool[Array, ""]]:
    valid = stepper.process.is_valid() & all_finite(stepper.starts)
    if shape is not None:  # A shape of a user's own class may be far from the origin.
        (low, high), size = shape.bounds(), shape.feature_size()
        valid &= shape.is_valid() & (
            abs(low + high).max() * rounding(size) <= 2 * RESOLVED * size
        )
    return StepRule.of(stepper.process, shape, stepper.solver), valid


def warn_of_bias(name: str, given: float, needed: float, budget: Budget) -> None:
    warn(
        f"{name} = {given:.3g} may bias the result by more than its error: "
        f"rtol = {budget.rtol:g} calls for about {needed:.2g}."
    )


def as_array(x: Any) -> Any:
    """An array of JAX's float type: data to `jit`, where a Python float is static."""
    return None if x is None else namespace(x).asarray(x, jnp.result_type(float))


def step_count(duration: Any, dt: Any) -> Any:
    """The fewest steps no longer than `dt`, forgiving the rounding in their ratio."""
    xp = namespace(dt)
    ratio = duration / (dt if has_tracers(dt) else np.float64(dt))
    whole = xp.round(ratio)
    return xp.maximum(
        xp.where(abs(ratio - whole) <= 2e-7 * whole, whole, xp.ceil(ratio)), 1
    )


class Schedule(NamedTuple):
    """Output intervals, each of whole blocks with a step that lands on its end.

    Attributes:
        ends: The number of blocks taken by the end of each interval.
        dts: The step in each interval.
        lengths: The steps that count in each block of each interval.
        instant: A step too short to reach anything. The bridge rule divides by the step,
            so it takes this one in an interval of no length.
        depth: How many times a step is halved, where it comes near a shape.
    """

    ends: Int32[Array | np.ndarray, " intervals"]
    dts: Float[Array | np.ndarray, " intervals"]
    lengths: Int32[Array | np.ndarray, " intervals"]
    instant: ScalarLike
    depth: Int32[Array | np.ndarray, ""]

    @classmethod
    def through(cls, times: np.ndarray, dt: ScalarLike, depth: Any = 0) -> Self:
        """Through increasing `times`, in steps of at most `dt`."""
        xp, dtype = namespace(dt), jnp.result_type(float)
        gaps = np.diff(times, prepend=0)
        blocks = xp.nan_to_num(step_count(gaps / BLOCK, dt), nan=1)
        ends = xp.minimum(blocks.cumsum(), MAX_BLOCKS).astype(np.int32)
        instant = xp.asarray(_INSTANT * dt, dtype)
        dts = (gaps / BLOCK / blocks).astype(dtype)
        lengths = np.full(len(times), BLOCK, np.int32)
        return cls(ends, dts, lengths, instant, namespace(depth).asarray(depth, np.int32))

    @classmethod
    def even(cls, blocks: int, intervals: int, dt: ScalarLike, depth: Any = 0) -> Self:
        """So many `blocks` of one step, in nearly equal `intervals`."""
        ends = (np.arange(1, intervals + 1) * blocks // intervals).astype(np.int32)
        dts, lengths = dt * as_array(np.ones(intervals)), np.full_like(ends, BLOCK)
        return cls(ends, dts, lengths, dt, namespace(depth).asarray(depth, np.int32))

    def coarsened(self, ratio: ScalarLike, merged: ScalarLike) -> Self:
        """The same times, in steps `ratio` times as long. A block spans up to `merged`."""
        xp, dtype = namespace(self, ratio, merged), self.dts.dtype
        blocks = xp.diff(self.ends, prepend=0).astype(dtype)
        # Blocks of few steps are not merged, since rounding would spoil their ratio.
        merged = xp.minimum(ratio, merged)
        fewer = xp.ceil(
            blocks / xp.where(BLOCK * xp.divide(merged, ratio) >= 16, merged, 1)
        )
        steps = BLOCK * blocks / xp.maximum(fewer, 1)
        lengths = xp.maximum(xp.ceil(steps / ratio), 1)
        ends, dts = (
            fewer.astype(np.int32).cumsum(dtype=np.int32),
            self.dts * steps / lengths,
        )
        return type(self)(ends, dts.astype(dtype), lengths.astype(np.int32), *self[3:])

    @property
    def times(self) -> Float[Array, " intervals"]:
        xp, dtype = namespace(self), self.dts.dtype
        blocks = xp.diff(self.ends, prepend=0).astype(dtype)
        return xp.cumsum(blocks * self.lengths.astype(dtype) * self.dts)

    @property
    def steps(self) -> int:
        return int(np.diff(self.ends, prepend=0) @ np.asarray(self.lengths, np.int64))

    def unless(self, failed: Bool[ArrayLike, ""]) -> Self:
        """No step at all if the run has `failed`.

        Under `vmap` it is dragged along by the other runs. NaN keeps it from searching.
        """
        xp = namespace(self, failed)
        return self._replace(
            ends=xp.where(failed, 0, self.ends), dts=xp.where(failed, np.nan, self.dts)
        )


def check_cost(
    budget: Budget, steps: float, cost: Cost, expected: float, what: str = ""
) -> None:
    """Refuse a run whose paths take so many `steps`, if it is beyond a limit."""
    request = f"{budget.request}{what} and {steps:.2g} steps a path"
    budget.check(request, cost, expected)
    if steps >= MAX_BLOCKS * BLOCK:
        raise LimitError(f"{request} is beyond 2³² steps a path. Pass a shorter time.")
