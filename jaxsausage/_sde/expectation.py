"""The mean of a function along paths."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import ArrayLike, Float, Int

from .._core.checks import as_gaps, as_setting
from .._core.compiling import brief_jit
from .._core.control import in_turn
from .._core.estimate import Estimate, Outcome, real, whole
from .._core.functions import as_function, lifted
from .._core.jaxprs import Dependence, dependence
from .._core.monte_carlo import FAINT, FEW, MAX_BYTES, MAX_STEPS, Budget
from .._core.positions import resolved
from .._core.statistics import product
from .._core.status import Status, first_failure, warn, worst
from .._core.transforms import (
    NoDerivativeError,
    detached,
    has_tracers,
    namespace,
    outside_autodiff,
    with_flags,
    without_derivative,
)
from .._core.types import KeyLike, Numbers, Point
from .diffusion import Diffusion
from .discretisation import as_array, choose_step
from .estimate import estimate
from .extrapolation import Checked, Mean
from .observables import Integrals, Observable, Samples, Values
from .problem import Factors, PathMean, Trial
from .step_size import step_reach
from .stepper import Stepper

_LEAST_SPREAD = 0.01  # A run is refused if even so small a relative spread is too dear.


def expectation(
    process: Diffusion,
    f: Callable[[Point], ArrayLike],
    times: Numbers,
    *,
    key: KeyLike,
    start: Numbers | None = None,
    t0: Numbers | None = None,
    integrated: bool = False,
    rtol: float | None = 0.01,
    dt: float | None = None,
    paths: int | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    progress: bool | None = None,
    throw: bool = True,
) -> Estimate:
    """Return E f(X_t) at each of `times`, or E ∫₀ᵗ f(X_s) ds if `integrated`.

    The axes of `times` come first, and then those of `f`. All entries share their paths, so
    their errors are correlated. No path is stored. The result is differentiable in the
    numbers that `f` holds or reads, if `f` is continuous in them. A derivative in anything
    else is refused. The arguments that are not listed are `growth_rate`'s.

    Args:
        process: The diffusion, in any dimension.
        f: A JAX function from one point to a number or an array.
        times: One time since the start or a list of them, in any order.
        start: Where the paths start. By default uniformly over a period cell.
        t0: The flow's clock at the start, as in `sample_paths`.
        integrated: Whether to integrate over time.
        rtol: The error to reach in each entry, relative to the mean of its samples' sizes.
            That is the value itself, unless the samples differ in sign. A chance below 1%
            is found only to the absolute error `rtol` / 100.
        dt: Overrides the longest step.
    """
    budget = Budget.of("expectation", rtol, paths, max_steps, max_bytes, progress, throw)
    stepper = Stepper.of(process, solver, key, start).starting_at(t0)
    function: Any = lifted(as_function("f", f, process.dim, None))
    gaps, order = as_gaps("times", times)
    moving = _prepared(detached(stepper), gaps.sum())
    for name, given in (("process", stepper.process), ("start", start), ("t0", t0)):
        message = (
            f"expectation has no derivative in {name}, but only in the numbers of f. Take "
            "a difference, or for a short time differentiate sample_paths."
        )
        gaps = without_derivative(gaps, message, given)
    dt = None if dt is None else as_setting("dt", dt)
    kind = Integrals if integrated else Values
    request = _Request(moving, kind, gaps, order, dt, budget)
    found = _differentiable(Observable(function, function.result.shape), request)
    return found.estimate(throw, stepper.key)


def _prepared(stepper: Stepper, time: float) -> Stepper:
    """Return a stepper with no obstacles, or raise if f could not see its paths move."""
    process, starts = stepper.process, stepper.starts
    if process.obstacle_velocity is not None:
        process = eqx.tree_at(lambda p: p.obstacle_velocity, process, None)
    if starts is not None and time > 0:
        reach, error = _reach(process, as_array(time)), jnp.finfo(starts.rounded.dtype).eps
        rounded = resolved(
            "start", starts.rounded, float(error) / 2, reach, "a path's reach"
        )
        starts = starts._replace(rounded=rounded)
    return dataclasses.replace(stepper, process=process, starts=starts)


@brief_jit
def _reach(process: Diffusion, time: Any) -> Any:
    return step_reach(process, time, 1).max()


class _Request(NamedTuple):
    stepper: Stepper
    kind: type[Values]
    gaps: Float[Any, " times"]
    order: Int[Any, "..."]  # The place of each of the user's times among the ordered ones.
    dt: float | None
    budget: Budget


class _Expectation(PathMean):
    streams: ClassVar[bool] = True

    def discretise(self, factors: Factors) -> Trial:
        trial = super().discretise(factors)
        return trial._replace(expected=max(trial.pilot, (_LEAST_SPREAD / self.rtol) ** 2))

    def _is_exact(self, values: Any) -> Any:
        """Return which entries are at time zero, and are the same for every path."""
        is_fixed = isinstance(self.functional, Integrals) or self.stepper.starts is not None
        at_start = (self.durations.cumsum() == 0) & is_fixed
        return at_start.reshape(-1, *[1] * (values.ndim - 1))

    def mean(self, tally: Samples) -> Mean:  # pyright: ignore
        values: Any = tally.values
        xp, (rarity, size) = namespace(tally), _rarity(tally)
        # Samples that are all alike, or nearly all small, may hide a rare one that is not.
        largest = xp.where(values.largest > 0, values.largest, values.max())
        largest = xp.where(largest > 0, largest, 1)
        is_unsure = (values.squares == 0) | _are_few(rarity, values.count)
        unseen = xp.where(is_unsure & ~self._is_exact(size), largest, 0)
        peak = xp.where(size > 0, size * rarity, largest)
        # The step's bias moves the paths, and so goes by how much f varies among them.
        spread = values.error() * xp.sqrt(values.count)
        scale = xp.maximum(size, FAINT * peak)
        return Mean(values.mean, values.error(unseen), scale, spread, values.count)

    def result(self, trial: Trial, *tallies: Samples) -> Checked:
        result, (rarity, size) = super().result(trial, *tallies), _rarity(tallies[0])
        is_blank = (size == 0).all() & ~self._is_exact(size).all()
        return result._replace(details=is_blank | _are_few(rarity, result.paths).any())


def _rarity(tally: Any) -> tuple[Any, Any]:
    """Return E Y²/(E|Y|)², which is 1/p for an event of chance p, and E|Y|."""
    xp, sizes = namespace(tally), tally.sizes
    ratio = sizes.largest / xp.where(sizes.mean > 0, sizes.mean, 1)
    return 1 + sizes.squares / sizes.count * ratio**2, sizes.mean


def _are_few(rarity: Any, paths: Any) -> Any:
    return (rarity > FEW) & (paths < FEW * rarity)


@in_turn
def _mean(observable: Observable, request: _Request) -> Outcome:
    stepper, kind, gaps, order, dt, budget = request
    step = choose_step(stepper, None, budget, dt)
    floats = 2 * len(gaps) * math.prod(observable.shape)
    problem = _Expectation(
        kind(observable, len(gaps)), stepper, step, gaps, budget.rtol, floats
    )
    run = estimate(problem, budget)
    sizes = {"paths": whole(run.paths), "dt": real(run.kernel.schedule.dts.max())}
    value, error, bias, status, settings = run.outcome(rtol=budget.rtol, **sizes)
    status = worst(status, first_failure((run.result.details, Status.unresolved)))
    return Outcome(value[order], error[order], bias[order], status, settings)


def _differentiable(observable: Observable, request: _Request) -> Outcome:
    found = _mean(detached(observable), request)
    if not has_tracers(observable):
        return found
    value, status = _tied(
        observable, request, jnp.asarray(found.value, float), found.status
    )
    return found._replace(value=value, status=status)


@eqx.filter_custom_jvp
def _tied(observable: Observable, request: _Request, value: Any, status: Status) -> tuple:
    return value, status


@_tied.def_jvp
def _tied_jvp(primals: tuple, tangents: tuple) -> tuple:
    """The mean's slopes are the slopes' mean, which a run of its own finds to `rtol`."""
    (observable, varies), request = with_flags(primals[0], tangents[0]), primals[1]
    with outside_autodiff(primals):
        _check_continuity(observable, varies, request.stepper.process.dim)
        slopes = _differentiable(observable.with_slopes(varies), request)
    value, status = _tied(*primals)
    change = ravel_pytree(tangents[0])[0].astype(value.dtype)
    status = worst(status, slopes.status)
    tangent = product(jnp.asarray(slopes.value, float)[..., 1:], change)
    return (value, status), (tangent, eqx.filter(status, False))


def _check_continuity(observable: Observable, varies: Any, dim: int) -> None:
    """Raise or warn if f may jump as its numbers change, since autodiff misses a jump."""
    varied, fixed = eqx.partition(observable, varies)
    closed = jax.make_jaxpr(lambda y, x: eqx.combine(y, fixed)(x))(varied, jnp.zeros(dim))
    inputs = [Dependence.SMOOTH] * (len(closed.in_avals) - 1) + [Dependence.NONE]
    remedy = "Smooth the jump, as with jax.nn.sigmoid, or take a difference."
    if (found := dependence(closed, inputs)) == Dependence.STEPPED:
        raise NoDerivativeError(
            "expectation has no derivative in a number that f only compares or rounds. "
            + remedy
        )
    if Dependence.STEPPED in found:
        warn(
            "f compares or rounds a value that depends on a number being differentiated. "
            f"If f jumps there, the derivative of expectation leaves that out. {remedy}"
        )
