"""Means of f(X_t) over surviving paths, drawn until they meet a tolerance."""

import contextlib
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._core.checks import LimitError, all_finite, as_times, require_concrete
from .._core.estimate import Outcome
from .._core.monte_carlo import Budget, Cost
from .._core.status import Status, first_failure, has_failed
from .._core.transforms import detached, namespace, on_host
from .._core.types import Numbers
from .._sde.estimate import Run, estimate
from .._sde.extrapolation import Checked, Mean
from .._sde.problem import Factors, Trial
from .._sde.stepper import Stepper
from .averages import FAINT, FEW, Localisation, Unseen, average
from .checks import InitialData, evaluate
from .environment import checked_model
from .forward_reverse import ForwardReverse, meeting_mean
from .obstacles import AbstractField, Obstacles
from .sources import Source
from .survival import AbstractSurvivors

_RARE = 16  # Beyond this rarity, f counts as localised.
# For localised data, paths are added up to this many over rtol², or this many steps.
_MOST_PATHS, _MOST_STEPS = 64, 2e9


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
    model = _Forward.model(stepper, obstacles, dt, budget)
    source = Source.locate(f, model["stepper"], wanted.max(), budget.count)
    problem = _Forward(**model, moment=moment, source=source, **_Forward.at(wanted, model))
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
    return Outcome(
        value, error, bias, status, problem.settings(run._replace(result=result), budget)
    )


def _falls_short(result: Checked) -> Bool[np.ndarray, " times"]:
    return jax.device_get(result.error > result.tolerance).any(1)


class _Forward(AbstractSurvivors):
    """Paths from the points. A result's details are its `Localisation`.

    Attributes:
        persists: Whether it goes on for localised data, where reverse paths do better.
    """

    source: Source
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
        fine, coarse = (
            meeting_mean(*x, points) for x in zip(trial.kernels, tallies, strict=True)
        )  # pyright: ignore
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
            part = _Meeting(
                **fields | {"times": times, "gaps": np.diff(times / 2, prepend=0)}
            )
        else:
            part = _Forward(**fields | _Forward.at(times, fields) | {"persists": True})
        with contextlib.suppress(LimitError):
            new = estimate(part, budget, max(1 - steps / budget.max_steps, 1e-30))
            rows, steps = (
                np.searchsorted(times, problem.times) % len(times),
                steps + new.steps,
            )
            result = _better(result, new.result, rows, wanted)
    return result


def _better(old: Checked, new: Checked, rows: np.ndarray, wanted: np.ndarray) -> Checked:
    """Return `old`, but at each `wanted` time the row of `new` if it is more precise."""
    before, after = (np.max(detached(x.error), 1) for x in (old, new))
    gains = (wanted & (after[rows] < before))[:, None]
    pairs = zip(new[:6], old[:6], strict=True)
    parts = (namespace(x, y).where(gains, x[rows], y) for x, y in pairs)
    return Checked(*parts, paths=max(old.paths, new.paths))
