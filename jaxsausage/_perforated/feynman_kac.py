"""Means of f(X_t) over surviving paths, drawn until they meet a tolerance."""

import contextlib
import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._core.checks import LimitError, all_finite, as_count, as_times, require_concrete
from .._core.estimate import Estimate, make_estimate
from .._core.monte_carlo import PILOT, RTOL, Budget, Cost
from .._core.random import Stream
from .._core.status import Status, first_failure, has_failed
from .._core.transforms import detached, has_tracers, namespace, on_host
from .._core.types import Numbers
from .._sde.discretisation import as_array
from .._sde.extrapolation import Checked, Mean
from .._sde.integrate import Simulation
from .._sde.refinement import Factors, Trial, refine
from .._sde.stepper import Stepper
from .averages import FAINT, FEW, Localisation, Unseen, average
from .checks import InitialData, evaluate
from .derivatives import differentiable_parts, with_derivatives
from .environment import Discretisation, checked_model, discretise
from .forward_reverse import ForwardReverse, meeting_mean
from .obstacles import AbstractField, AbstractObstacles, Obstacles
from .sources import Source
from .survival_weights import OVERSAMPLING, ExplicitSurvival, SausageSurvival, Weighted

_USUAL_VARIANCE = 0.1  # Of one path, over the squared mean. It estimates a run's cost.
_RARE = 16  # Beyond this rarity, f counts as localised.
# For localised data, paths are added up to this many over rtol², or this many steps.
_PATIENCE, _PATIENCE_STEPS = 64, 2e9


def as_budget(caller: str, rtol: float | None, paths: int | None, *limits) -> Budget:
    """With only `paths` given, the bias is kept well below the error that they reach."""
    default = RTOL if paths is None else 2 / math.sqrt(as_count("paths", paths, 2))
    return Budget.of(caller, rtol, paths, *limits, default=default)


def feynman_kac(
    stepper: Stepper,
    obstacles: Obstacles | AbstractField,
    f: InitialData | None,
    times: Numbers,
    axes: tuple[int, ...],
    dt: Numbers | None,
    budget: Budget,
    moment: int = 1,
) -> Estimate:
    """E[f(X_t); T > t] by time, and by starting point along `axes`. `f=None` stands for 1.

    With `moment=2`, two independent paths in one field must both survive.
    """
    wanted, explicit = as_times("times", times), isinstance(obstacles, AbstractField)
    varied = obstacles
    if f is None:
        parts = detached(differentiable_parts(obstacles))
        obstacles = eqx.tree_at(differentiable_parts, obstacles, parts)
    stepper, obstacles, dt = checked_model(stepper, obstacles, dt, budget)
    if budget.count is None:
        remedy = "Pass paths=, such as paths=10_000."
        require_concrete(budget.caller, remedy, stepper, obstacles, dt)
    if isinstance(obstacles, Obstacles):  # With one key, the two routes share no draw.
        stepper = stepper.independent(Stream.SAUSAGE_ROUTE)
        obstacles = _test_points(obstacles)
    source = None if f is None else Source.locate(f, stepper, wanted.max(), budget.count)
    budget = budget.but(count=budget.count and budget.count * math.prod(axes))
    problem = _Problem(stepper, obstacles, source, wanted, dt, budget, moment)

    trial_for = functools.partial(problem.forward, not explicit)
    result, sample, (discretisation, found), _ = run = refine(trial_for, budget, dt is None)
    rarity = detached(found[-1].rarity)
    localised = (rarity > _RARE) & (wanted > 0)
    if budget.count:
        short = result.paths < FEW * rarity
    else:
        if explicit:
            result = problem.improved(result, localised & np.isfinite(rarity))
        short = _falls_short(result)

    status = first_failure(
        discretisation.status,
        (~all_finite(result.value) | jnp.isnan(result.noise).any(), Status.not_finite),
        (has_failed(sample.status), sample.status),
        result.status(strict=dt is None),
        ((localised & short).any(), Status.unresolved),
        (not budget.count and short.any(), Status.short_of_rtol),
    )
    value = result.value
    if f is None:
        columns = np.searchsorted(problem.outputs, wanted)
        value = with_derivatives(value, varied, run, columns, budget)
    parts = value, result.error, result.bias
    value, error, bias = (x.reshape(np.shape(times) + axes) for x in parts)  # pyright: ignore
    settings = {
        "method": "explicit" if explicit else "sausage",
        "paths": result.paths,
        "rtol": None if budget.count else budget.rtol,
        "dt": None if has_tracers(discretisation.dt) else float(discretisation.dt),
    }
    return make_estimate(value, error, status, throw=budget.throw, bias=bias, **settings)


def _falls_short(result: Checked) -> Bool[np.ndarray, " times"]:
    return jax.device_get(result.error > result.tolerance).any(1)


def _test_points(obstacles: Obstacles) -> Obstacles:
    """The points that measure the sausage of K̂ = −K, which must miss every centre."""
    return eqx.tree_at(
        lambda law: (law.shape, law.intensity),
        obstacles,
        (obstacles.shape.reflected(), OVERSAMPLING * obstacles.intensity),
    )


class _Problem(NamedTuple):
    """A call's arguments. Row i of a sample starts at point i modulo their number."""

    stepper: Stepper
    obstacles: AbstractObstacles
    source: Source | None
    times: np.ndarray
    dt: Numbers | None
    budget: Budget
    moment: int

    @property
    def points(self) -> int:
        return 1 if self.stepper.starts is None else len(self.stepper.starts.rest)

    @property
    def _has_fixed_starts(self) -> bool:
        return isinstance(self.obstacles, AbstractField) and self.stepper.starts is not None

    @property
    def outputs(self) -> np.ndarray:
        """Time zero shows whether a fixed start is inside an obstacle, where u is 0."""
        return np.union1d(self.times, [0.0] if self._has_fixed_starts else [])

    def _paths(
        self, outputs: np.ndarray, factors: Factors, copies: int
    ) -> tuple[Discretisation, tuple[Simulation, Simulation], Cost]:
        stepper, obstacles, _, _, dt, budget, moment = self
        discretisation = discretise(stepper, obstacles, outputs, dt, budget, factors.step)
        functional = (
            ExplicitSurvival(discretisation.environment)
            if isinstance(obstacles, AbstractField)
            else SausageSurvival(discretisation.environment, moment, as_array(OVERSAMPLING))
        )
        expected = max(PILOT, _USUAL_VARIANCE / budget.rtol**2) * self.points
        floats = len(outputs) * (copies * stepper.process.dim + 2)
        return (
            discretisation,
            discretisation.simulations(functional, stepper),
            discretisation.cost(budget, floats, expected, copies),
        )

    def forward(self, patient: bool, factors: Factors) -> Trial:
        """Paths from the points. Unless `patient`, it gives up on localised data."""
        explicit, rtol = isinstance(self.obstacles, AbstractField), self.budget.rtol
        fixed, outputs = self._has_fixed_starts, self.outputs
        discretisation, kernels, cost = self._paths(outputs, factors, self.moment)
        patience = max(_PATIENCE / rtol**2, _PATIENCE_STEPS / cost.steps / self.points)
        found: list[Localisation] = []

        def result_of(*rows: PyTree) -> Checked:
            weighted = rows if explicit else (counts.values for counts in rows)
            (fine, seen), (coarse, _) = (self._average(x, outputs, fixed) for x in weighted)
            found.append(seen)
            return discretisation.check.extrapolate(fine, coarse, rtol)

        def excess(result: Checked) -> float:
            if has_failed(discretisation.status):
                return 0
            rarity, peak = (x[:, None] for x in detached(found[-1]))
            if not patient:
                return result.eased(rarity > _RARE).error_ratio()
            # Settle for an error that is small beside f's peak, if it has one.
            hopeless = result.needs_more_than(patience).any(1, keepdims=True)
            enough = np.where(peak > 0, rtol * FAINT * peak, np.inf)
            return result.eased(hopeless & (rarity > _RARE), enough).error_ratio()

        return Trial(
            kernels, cost, result_of, (discretisation, found), PILOT, self.points, excess
        )

    def _average(
        self, rows: Weighted, outputs: np.ndarray, fixed: bool
    ) -> tuple[Mean, Localisation]:
        """The mean at the wanted times. From a `fixed` start, some values are exact."""

        def by_point(x: Array) -> Array:
            return x.reshape(-1, self.points, *x.shape[1:]).swapaxes(1, 2)

        weights, wanted = by_point(rows.weight), np.searchsorted(outputs, self.times)
        exact = jnp.asarray(fixed & ((self.times == 0)[:, None] | (weights[:1, 0] == 0)))
        values, unseen, moves = None, None, rows.moves[:, wanted]
        if self.source is not None:
            values = evaluate(self.source.f, by_point(self.stepper.placed(moves))).prod(-1)
            unseen = Unseen.of(self.source, self.stepper, by_point(moves), self.times)
        return on_host(average(weights[:, wanted], values, exact, unseen))

    def forward_reverse(self, factors: Factors) -> Trial:
        (discretisation, paths, cost), rtol = (
            self._paths(self.times / 2, factors, 2),
            self.budget.rtol,
        )
        source, starts = self.source, self.stepper.starts
        assert source is not None
        assert starts is not None

        def result_of(*rows: PyTree) -> Checked:
            fine, coarse = (meeting_mean(x, source, starts.from_first()) for x in rows)
            return discretisation.check.extrapolate(fine, coarse, rtol)

        def excess(result: Checked) -> float:
            # The pairs' noise falls faster than the paths', so go on by small steps.
            judged = result.paths * self.points >= min(rtol**-2, 2**16)
            hopeless = result.needs_more_than(_PATIENCE / rtol**2).any(1, keepdims=True)
            return min(result.eased(judged & hopeless).error_ratio(), 2)

        kernels = ForwardReverse(paths[0], source), ForwardReverse(paths[1], source)
        return Trial(kernels, cost, result_of, None, PILOT, self.points, excess)

    def improved(self, result: Checked, localised: Bool[np.ndarray, " times"]) -> Checked:
        """`result`, by reverse paths where f is `localised`, or else by more paths."""
        for reverse in (True, False):
            if not (wanted := localised & _falls_short(result)).any():
                break
            part = self._replace(times=np.unique(self.times[wanted]))
            trial_for = (
                part.forward_reverse if reverse else functools.partial(part.forward, True)
            )
            with contextlib.suppress(LimitError):
                new = refine(trial_for, self.budget, self.dt is None).result
                rows = np.searchsorted(part.times, self.times) % len(part.times)
                result = _better(result, new, rows, wanted)
        return result


def _better(old: Checked, new: Checked, rows: np.ndarray, wanted: np.ndarray) -> Checked:
    """`old`, or at each `wanted` time that row of `new` if its worst error is smaller."""
    before, after = (np.max(detached(x.error), 1) for x in (old, new))
    gains = (wanted & (after[rows] < before))[:, None]
    pairs = zip(new[:-1], old[:-1], strict=True)
    parts = (namespace(x, y).where(gains, x[rows], y) for x, y in pairs)
    return Checked(*parts, paths=max(old.paths, new.paths))
