"""Survival, and solutions of the advection–diffusion equation among obstacles."""

import contextlib
import dataclasses
import math
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._core.checks import (
    LimitError,
    all_finite,
    as_count,
    as_floats,
    as_times,
    expect,
    require_concrete,
)
from .._core.estimate import Estimate, Outcome
from .._core.functions import lifted
from .._core.monte_carlo import FAINT, FEW, MAX_BYTES, MAX_STEPS, RTOL, Budget, Cost
from .._core.status import Status, first_failure, has_failed
from .._core.transforms import detached, namespace, on_host
from .._core.types import KeyLike, Numbers
from .._sde.diffusion import Diffusion, check_pair, require_steady
from .._sde.estimate import Run, estimate
from .._sde.extrapolation import Checked, Mean
from .._sde.problem import Factors, Trial
from .._sde.stepper import Stepper
from .checks import InitialData, check_initial_data, evaluate
from .environment import checked_model
from .forward_reverse import ForwardReverse, meeting_mean
from .obstacles import AbstractField, Obstacles, check_obstacles, check_poisson
from .sources import Localisation, Source, Unseen, average
from .survival import AbstractSurvivors, outputs, surviving_share

_RARE = 16  # Beyond this rarity, f counts as localised.
# For localised data, paths are added up to this many over rtol², or this many steps.
_MOST_PATHS, _MOST_STEPS = 64, 2e9


def survival(
    process: Diffusion,
    obstacles: Obstacles | AbstractField,
    times: Numbers,
    *,
    key: KeyLike,
    start: Numbers | None = None,
    rtol: float | None = None,
    paths: int | None = None,
    dt: Numbers | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    progress: bool | None = None,
    throw: bool = True,
) -> Estimate:
    """Return P(T > t), the chance that a path has hit no obstacle by each time.

    For `Obstacles` this is the paper's E exp(−ρ|S_t|), where S_t is the sausage of the
    reflected shape. It averages over fields, and is exp(−ρ|K|) at t = 0, since a path
    may start inside an obstacle. For a field, paths run among that field's obstacles.
    Hits between steps are counted in both.

    It is differentiable in the shape, and in the intensity of `Obstacles`. Each of those
    numbers costs two more runs along the same paths.
    The arguments that are not listed are `growth_rate`'s.

    Args:
        process: The diffusion.
        obstacles: `Obstacles`, or one field.
        times: One time or a list, from zero on, in any order. The result has its shape.
        start: One point. By default uniform over a period cell.
        rtol: Paths are drawn until each error is at most this share of its value, by
            default 0.01. A value below 0.01 is held to the error allowed for 0.01.
        paths: A fixed number of paths. `rtol` then bounds only the bias, which by
            default is well below the error.
        dt: The longest step. By default one whose bias is well below the error.
    """
    check_obstacles(process, obstacles)
    budget = as_budget("survival", rtol, paths, max_steps, max_bytes, progress, throw)
    stepper = Stepper.of(process, solver, key, start)
    found = surviving_share(stepper, lifted(obstacles), times, dt, budget)
    return found.estimate(throw, stepper.key)


def solution(
    process: Diffusion,
    field: AbstractField,
    f: InitialData,
    times: Numbers,
    points: Numbers,
    *,
    key: KeyLike,
    rtol: float | None = None,
    paths: int | None = None,
    dt: Numbers | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    progress: bool | None = None,
    throw: bool = True,
) -> Estimate:
    """Return u(t, x) = E[f(X_t); T > t] in one field of obstacles, indexed (time, point).

    It solves ∂u/∂t = ½ div a∇u + v·∇u with u = f at t = 0, and u = 0 in the obstacles.
    A concentration that is carried by v has the opposite sign, ∂c/∂t + v·∇c = ½ div a∇c.
    To get it, reverse the flow's amplitude.

    Where f is so localised that few paths end on it, as for a point release, they meet
    paths that run back from the source. If that fails too, the status is `unresolved`.

    A single time or point adds no axis to the result. It is differentiable in the
    parameters of `f`, and in nothing else. It refuses a drift, moving obstacles and a flow
    that varies in time, as `mean_solution` does.
    The arguments that are not listed are `growth_rate`'s.

    Args:
        process: The diffusion.
        field: `obstacles.sample(key)`, or an `ObstacleField`.
        f: The initial data, from one point to a number, written with `jax.numpy`.
        times: One time or a list, from zero on, in any order.
        points: One point, or one to a row. Each has paths of its own.
        rtol: At each time, every error is brought to this share of the largest
            E[|f(X_t)|; T > t] among the points, by default 0.01. A chance of survival
            below 1% counts as 1% in that.
        paths: A fixed number of paths from each point, as `jit` and `vmap` need.
        dt: The longest step. By default one whose bias is well below the error.
    """
    remedy = "one field, such as obstacles.sample(key). To average, call mean_solution"
    check_pair(process, expect("field", field, AbstractField, remedy).shape)
    require_steady("solution", process)
    check_initial_data(f, process.dim)
    budget = as_budget("solution", rtol, paths, max_steps, max_bytes, progress, throw)
    stepper, axes = _from_points(process, solver, key, points)
    found = feynman_kac(stepper, lifted(field), f, times, axes, dt, budget)
    return found.estimate(throw, stepper.key)


def mean_solution(
    process: Diffusion,
    obstacles: Obstacles,
    f: InitialData,
    times: Numbers,
    points: Numbers,
    *,
    key: KeyLike,
    moment: int = 1,
    rtol: float | None = None,
    paths: int | None = None,
    dt: Numbers | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    progress: bool | None = None,
    throw: bool = True,
) -> Estimate:
    """Return E u(t, x) or E u(t, x)² over all fields, indexed (time, point).

    These are the paper's formulas, with sausages S of the reflected shape and two
    independent paths X and Y from x:

        E u = E f(X_t) exp(−ρ|S_t(X)|),   E u² = E f(X_t) f(Y_t) exp(−ρ|S_t(X) ∪ S_t(Y)|).

    Args:
        process: The diffusion.
        obstacles: The law of the field.
        f: The initial data, from one point to a number, written with `jax.numpy`.
        times: One time or a list, from zero on, in any order.
        points: One point, or one to a row.
        key: A random key, or an integer seed.
        moment: 1 for E u, or 2 for E u².
        rtol: As in `solution`, like the arguments that follow it.
    """
    check_poisson(process, obstacles)
    require_steady("mean_solution", process)
    check_initial_data(f, process.dim)
    if as_count("moment", moment) > 2:
        raise ValueError(f"moment = {moment}. Pass 1 for E u, or 2 for E u².")
    budget = as_budget("mean_solution", rtol, paths, max_steps, max_bytes, progress, throw)
    stepper, axes = _from_points(process, solver, key, points)
    found = feynman_kac(stepper, lifted(obstacles), f, times, axes, dt, budget, int(moment))
    return found.estimate(throw, stepper.key)


def as_budget(caller: str, rtol: float | None, paths: int | None, *limits) -> Budget:
    """Return a budget. With only `paths` given, the bias is well below their error."""
    default = RTOL if paths is None else 2 / math.sqrt(as_count("paths", paths, 2))
    return Budget.of(caller, rtol, paths, *limits, default=default)


def _from_points(
    process: Diffusion, solver: diffrax.AbstractSolver | None, key: KeyLike, points: Numbers
) -> tuple[Stepper, tuple[int, ...]]:
    axes = as_floats("points", points).shape[:-1]
    return Stepper.of(process, solver, key, points, None, "points"), axes


def feynman_kac(
    stepper: Stepper,
    obstacles: Obstacles | AbstractField,
    f: InitialData,
    times: Numbers,
    axes: tuple[int, ...],
    dt: Numbers | None,
    budget: Budget,
    moment: int = 1,
) -> Outcome:
    """Return E[f(X_t); T > t] by time, and by starting point along `axes`.

    With `moment=2`, two independent paths in one field must both survive.
    """
    wanted, explicit = as_times("times", times), isinstance(obstacles, AbstractField)
    stepper, obstacles, dt = checked_model(stepper, obstacles, dt, budget)
    if budget.count is None:
        remedy = "It keeps every path, so their number is static there. Pass paths=10_000."
        require_concrete(budget.caller, remedy, stepper, obstacles, dt)
    source = Source.locate(f, stepper, wanted.max(), budget.count)
    at = outputs(wanted, stepper, obstacles)
    at |= {"moment": moment, "source": source}
    problem = _Forward.of(stepper, obstacles, dt, budget, **at)
    result = (run := estimate(problem, budget)).result
    rarity = detached(result.details.rarity)
    localised = (rarity > _RARE) & (wanted > 0)
    if budget.count:
        short = result.paths < FEW * rarity
    else:
        if explicit:
            result = _improved(problem, run, localised & np.isfinite(rarity), budget)
        short = _falls_short(result)
    status = first_failure(
        run.trial.status,
        (~all_finite(result.value) | jnp.isnan(result.noise).any(), Status.not_finite),
        (has_failed(run.status), run.status),
        result.status(strict=dt is None),
        ((localised & short).any(), Status.unresolved),
        (not budget.count and short.any(), Status.short_of_rtol),
    )
    parts = result.value, result.error, result.bias
    value, error, bias = (x.reshape(np.shape(times) + axes) for x in parts)  # pyright: ignore
    settings = problem.settings(run._replace(result=result), budget)
    return Outcome(value, error, bias, status, settings)


def _falls_short(result: Checked) -> Bool[np.ndarray, " times"]:
    return jax.device_get(result.error > result.tolerance).any(1)


class _Forward(AbstractSurvivors):
    """Paths from the points. A result's details are its `Localisation`."""

    source: Source
    # Whether it goes on for localised data, where reverse paths do better.
    persists: bool = False

    keeps_rows: ClassVar[bool] = True

    def result(self, trial: Trial, *tallies: PyTree) -> Checked:
        (fine, seen), (coarse, _) = (self._average(self.weighted(x)) for x in tallies)
        return trial.details[0].extrapolate(fine, coarse, self.rtol)._replace(details=seen)

    def _average(self, rows: Any) -> tuple[Mean, Localisation]:
        def by_point(x: Array) -> Array:
            return x.reshape(-1, self.points, *x.shape[1:]).swapaxes(1, 2)

        weights, moves = by_point(rows.weight), rows.moves[:, self.columns]
        exact = jnp.asarray(self.is_exact(weights[0, 0]))
        values = evaluate(self.source.f, by_point(self.stepper.placed(moves))).prod(-1)
        unseen = Unseen.of(self.source, self.stepper, by_point(moves), self.times)
        return on_host(average(weights[:, self.columns], values, exact, unseen))

    def error_ratio(self, trial: Trial, result: Checked, limit: Any) -> Any:
        rarity, peak = (x[:, None] for x in result.details)
        if isinstance(self.obstacles, AbstractField) and not self.persists:
            return result.eased(rarity > _RARE).error_ratio()
        # It settles for an error that is small beside f's peak, if f has one.
        most = max(_MOST_PATHS / self.rtol**2, _MOST_STEPS / trial.cost.steps / self.points)
        hopeless = result.needs_more_than(most).any(1, keepdims=True)
        enough = np.where(peak > 0, self.rtol * FAINT * peak, np.inf)
        return result.eased(hopeless & (rarity > _RARE), enough).error_ratio()


class _Meeting(_Forward):
    """Paths from the points and from the source, which meet at half of each time."""

    def discretise(self, factors: Factors) -> Trial:
        trial = super().discretise(factors)
        kernels = tuple(ForwardReverse(x, self.source) for x in trial.kernels)  # pyright: ignore
        return trial._replace(kernels=kernels, cost=Cost(*(2 * x for x in trial.cost)))

    def result(self, trial: Trial, *tallies: PyTree) -> Checked:
        points = self.stepper.starts.from_first()  # pyright: ignore
        fine, coarse = map(meeting_mean, trial.kernels, tallies, [points] * 2)  # pyright: ignore
        return trial.details[0].extrapolate(fine, coarse, self.rtol)

    def error_ratio(self, trial: Trial, result: Checked, limit: Any) -> Any:
        # The pairs' noise falls faster than the paths', so it goes on by small steps.
        judged = result.paths * self.points >= min(self.rtol**-2, 2**16)
        hopeless = result.needs_more_than(_MOST_PATHS / self.rtol**2).any(1, keepdims=True)
        return min(result.eased(judged & hopeless).error_ratio(), 2)


def _improved(
    problem: _Forward, run: Run, localised: Bool[np.ndarray, " times"], budget: Budget
) -> Checked:
    """Return a better result where f is `localised`: by reverse paths, or else by more."""
    result, steps, fields = run.result, run.steps, vars(problem)
    for reverse in (True, False):
        if not (wanted := localised & _falls_short(result)).any():
            break
        times = np.unique(problem.times[wanted])
        if reverse:
            halves = np.diff(times / 2, prepend=0)
            part = _Meeting(**fields | {"times": times, "gaps": halves})
        else:
            at = outputs(times, problem.stepper, problem.obstacles)
            part = dataclasses.replace(problem, persists=True, **at)
        with contextlib.suppress(LimitError):
            new = estimate(part, budget, max(1 - steps / budget.max_steps, 1e-30))
            steps += new.steps
            rows = np.searchsorted(times, problem.times) % len(times)
            result = _better(result, new.result, rows, wanted)
    return result


def _better(old: Checked, new: Checked, rows: np.ndarray, wanted: np.ndarray) -> Checked:
    """Return `old`, but at each `wanted` time the row of `new` if it is more precise."""
    before, after = (np.max(detached(x.error), 1) for x in (old, new))
    gains = (wanted & (after[rows] < before))[:, None]
    pairs = zip(new[:6], old[:6], strict=True)
    parts = (namespace(x, y).where(gains, x[rows], y) for x, y in pairs)
    return Checked(*parts, paths=max(old.paths, new.paths))
