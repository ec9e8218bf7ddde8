"""The one sampling loop, which adds paths, refines the step and enlarges tables.

Each round draws paths at a step, and a quarter as many at a longer one. `_update` then says
what the next round does. An eager call runs that rule from Python, with threads and a
progress bar. A traced call runs it inside `lax.while_loop`. Paths are counted in floats,
since JAX does not promote integers under its strict rules.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._core.checks import LimitError
from .._core.compiling import jit, opaque
from .._core.control import blank, in_turn, select, while_loop
from .._core.estimate import Outcome
from .._core.monte_carlo import (
    PILOT,
    POOLED_SLOTS,
    RTOL,
    AbstractKernel,
    Budget,
    Cost,
    Progress,
    busy_lanes,
)
from .._core.parallel import PADDING, map_rows
from .._core.statistics import merged, tally
from .._core.status import Status, first_failure, has_failed
from .._core.transforms import detached, namespace, under_jit_or_vmap
from .extrapolation import Checked
from .problem import AbstractProblem, Factors, FixedSample, Trial

_TRIALS = 8
_MOST_PATHS, _MOST_STEPS = 2.0**31 - 2**20, 2.0**32  # Both are counted in 32 bits.
_PIECE = 2**21  # The host tallies about so many floats at once.
_LEAST_PIECE = 2**8  # But it takes no fewer rows, since they keep two cores busy.


class Run(NamedTuple):
    """The last trial, what it drew, and what came of it."""

    result: Checked
    status: Status
    trial: Trial
    # The tally of each kernel, or its rows if the problem keeps them.
    tallies: tuple[PyTree, ...]
    factors: Factors
    paths: Any  # How many paths the first kernel drew, for each point.
    slots: Any  # The size of table that sufficed.
    steps: Any  # The steps of every kernel in every trial.

    @property
    def kernel(self) -> Any:
        """Return the first kernel, with which the run can be repeated."""
        return self.trial.kernels[0].with_slots(self.slots)

    def outcome(self, strict: bool = False, **settings: Any) -> Outcome:
        result, failure = self.result, (has_failed(self.status), self.status)
        is_lost = ~namespace(result).isfinite(result.value + result.error).all()
        caveats = result.status(strict), self.status
        status = first_failure(failure, (is_lost, Status.not_finite), *caveats)
        return Outcome(result.value, result.error, result.bias, status, settings)


class _State(NamedTuple):
    """What the next round does."""

    factors: Factors
    slots: Any  # The least size of table.
    drawn: Any  # The paths that are already in the tallies. At zero a trial begins.
    wanted: Any  # The paths by the end of the round. At zero they are the trial's first.
    projected: Any  # The paths that the tolerance seems to call for.
    steps: Any
    trials: Any
    is_done: Any

    @classmethod
    def first(cls, xp: Any) -> "_State":
        zero, one = xp.zeros(()), xp.ones(())
        return cls(Factors(one, one), zero, zero, zero, zero, zero, one, xp.zeros((), bool))


class _Account:
    """A trial's costs, against the `share` of a budget that its run may spend."""

    def __init__(self, problem: AbstractProblem, trial: Trial, budget: Budget, share: Any):
        self.problem, self.trial, self.budget, self.share = problem, trial, budget, share
        (fine, *coarse), points, pilot = trial.kernels, problem.points, trial.pilot
        xp, own = namespace(trial, share), namespace(pilot)
        self._allowed = share * budget.max_steps
        # These are the steps of a path of each kernel, over all the points.
        self._fine = points * trial.cost.steps
        ratio = sum(x.steps for x in coarse) / xp.maximum(fine.steps, 1)
        self._coarse = self._fine * ratio
        # Fewer rows than a batch for each of two cores would save no time.
        self._unit = own.maximum(own.ceil(own.minimum(pilot, PILOT / 2) / points), 16)
        expected = pilot if trial.expected is None else trial.expected
        self.expected = budget.count or expected
        fewest = xp.minimum(self.expected, budget.count or pilot)
        self._needed = xp.maximum(self.expected / problem.leeway, fewest)
        self._most_held = _LEAST_PIECE if problem.streams else np.inf
        # An accelerator sizes its batches by this rough count of all the paths.
        self.total = budget.count or PILOT * max(8, (RTOL / budget.rtol) ** 2)

    def counts(self, paths: Any) -> list[Any]:
        """Return each kernel's paths, when the first has so many."""
        xp = namespace(paths, self._unit)
        fewer = xp.minimum(paths, self._unit * xp.ceil(paths / 4 / self._unit))
        return [paths, fewer][: len(self.trial.kernels)]

    def steps(self, paths: Any) -> Any:
        return self._fine * paths + self._coarse * self.counts(paths)[-1]

    def limit(self, spent: Any) -> Any:
        """Return the most paths that the trial may have, after earlier trials' steps."""
        fine, coarse, left = self._fine, self._coarse, self._allowed - spent
        xp = namespace(coarse, left)
        many = (left - self._unit * coarse) / (fine + coarse / 4)
        rows = self.budget.max_bytes / max(self.trial.cost.bytes, 1e-20)
        rows = _MOST_PATHS if rows >= self._most_held else min(rows, _MOST_PATHS)
        by_steps = xp.maximum(left / (fine + coarse), many)
        return xp.floor(xp.fmin(by_steps, rows / self.problem.points))

    def _held(self, paths: Any) -> Any:
        return namespace(paths).minimum(paths * self.problem.points, self._most_held)

    def can_afford(self, spent: Any, longer: Any = 1.0) -> Any:
        """Return whether the trial can begin, if its paths were so many times `longer`."""
        steps = spent + longer * self.steps(self._needed)
        stored = self._held(self._needed) * self.trial.cost.bytes
        fits = (steps <= self._allowed) & (stored <= self.budget.max_bytes)
        return fits & (longer * self.trial.kernels[0].length < _MOST_STEPS)

    def refuse(self) -> None:
        request = f"{self.budget.request} and {self.trial.cost.steps:.2g} steps a path"
        stored = self._held(self.expected) * self.trial.cost.floats
        self.budget.check(request, Cost(self.steps(self.expected) / self.share, stored))
        raise LimitError(f"{request} is beyond 2³² steps a path. Pass a shorter time.")

    def wanted(self, state: _State) -> Any:
        """Return the paths that the trial has at the end of this round."""
        xp = namespace(state, self.trial)
        first = xp.maximum(self.trial.pilot, self.trial.least)
        first = xp.minimum(first, xp.maximum(self.limit(state.steps), 2))
        return xp.where(state.wanted > 0, state.wanted, self.budget.count or first)


def _update(
    account: _Account, state: _State, tallies: tuple, slots: Any, larger: Any
) -> tuple[_State, Run]:
    """Return what the next round does, and the run so far.

    A full table makes the round start again with `larger` ones. Failing that, a bias beyond
    its share starts a finer trial. Failing that, noise calls for more paths. NaN calls for
    nothing, so that a failed kernel is not repeated.
    """
    problem, trial, budget = account.problem, account.trial, account.budget
    result, paths = problem.result(trial, *tallies), account.wanted(state)
    seen, kernels = detached(result), [x.with_slots(slots) for x in trial.kernels]
    xp, earlier = namespace(seen, state, trial), state.steps - account.steps(state.drawn)
    steps, limit = earlier + account.steps(paths), account.limit(earlier)
    is_sound = ~has_failed(trial.status)

    overflows = [k.overflowed(x) for k, x in zip(kernels, tallies, strict=True)]
    is_full = xp.asarray(overflows).any()
    enlarges = is_sound & is_full & (larger > slots) & (account.limit(steps) >= paths)

    # With a fixed count, a bias far below the noise is not worth removing.
    biases = xp.stack(seen.bias_ratios(seen.noise if budget.count else 0))
    is_over = np.array(problem.refines) & (biases > 1)
    # The aim is half the share, as if the biases went as dt² and as T^(−3/2).
    step, horizon = xp.where(is_over, 2 * xp.minimum(biases, 8), 1)
    step, horizon = step ** (-1 / 2), horizon ** (2 / 3)
    refines = is_sound & ~is_full & is_over.any() & (state.trials < _TRIALS)
    refines &= account.can_afford(steps, 1.05 * horizon / step)

    # Few looks at the error keep the rule from favouring a lucky, small one. But a pilot's
    # spread is rough, so a distant target is approached in two rounds.
    ratio = xp.asarray(0.0 if budget.count else problem.error_ratio(trial, seen, limit))
    growth = xp.where(ratio < 2, ratio**2, xp.minimum(0.8 * ratio**2, 64))
    unit = xp.maximum(xp.floor(trial.pilot / 2), 1)
    more = xp.minimum(unit * xp.ceil(paths * growth / unit), limit)
    adds = is_sound & ~is_full & ~refines & (ratio > 1) & (more > paths)

    shortfalls = (is_full, Status.table_full), (ratio > 1, Status.short_of_rtol)
    status = first_failure(trial.status, *shortfalls)
    old, changes = state.factors, xp.where(refines, xp.stack([step, horizon]), 1)
    new = _State(
        Factors(old.step * changes[0], old.horizon * changes[1]),
        slots=xp.where(enlarges, larger, slots),
        drawn=xp.where(adds, paths, 0),
        wanted=xp.where(adds, more, xp.where(enlarges, paths, 0)),
        projected=xp.where(adds & (ratio < np.inf), xp.minimum(paths * ratio**2, limit), 0),
        steps=steps,
        trials=state.trials + xp.where(refines, 1.0, 0.0),
        is_done=~(enlarges | refines | adds),
    )
    return new, Run(result, status, trial, tallies, old, paths, slots, steps)


def estimate(problem: AbstractProblem, budget: Budget, share: Any = 1.0) -> Run:
    """Return a run that has met the problem's tolerance, or else a limit of the `budget`.

    It takes at most a `share` of `max_steps`. If that is clearly too little, an eager call
    raises, and a traced one ends with a status. No result depends on the hardware.
    """
    if under_jit_or_vmap(problem, share):
        return (_one_round if problem.keeps_rows else _traced)(problem, budget, share)
    state, progress, tallies = _State.first(np), Progress(budget), {}
    with progress.bar, np.errstate(all="ignore"):  # The status tells of NaN.
        account = _Account(problem, problem.discretise(state.factors), budget, share)
        if not ((failed := has_failed(account.trial.status)) or account.can_afford(0)):
            account.refuse()
        while True:
            trial, cost, points = account.trial, account.trial.cost, problem.points
            paths = 2.0 if failed else account.wanted(state)
            aim = max(paths, state.projected or min(account.expected, account.limit(0)))
            if not failed:
                progress.expect(points * state.drawn, points * paths, points * aim, cost)
            slots = int(max(state.slots, trial.kernels[0].slots))
            most = 2 ** int(np.log2(max(_PIECE / max(cost.floats, 4), _LEAST_PIECE)))
            spans = map(account.counts, (state.drawn, paths, account.total))
            for i, (kernel, *span) in enumerate(zip(trial.kernels, *spans, strict=True)):
                first, stop, total = (int(points * x) for x in span)
                kernel = kernel.with_slots(slots).unless(failed).covering(stop)
                report, width = None if i else progress.update, kernel.width(total)
                for start in range(first, stop, piece := max(most, width)):
                    count = min(piece, stop - start)
                    rows = map_rows(kernel, count, width=width, first=start, report=report)
                    new = rows if problem.keeps_rows else tally(rows)
                    tallies[i] = merged(tallies[i], new) if start else new
            state = state._replace(wanted=np.float64(paths))
            state, run = _update(account, state, (*tallies.values(),), slots, 8 * slots)
            if state.is_done:
                return run
            if state.factors != run.factors:
                trial = problem.discretise(state.factors)
                account = _Account(problem, trial, budget, share)


def _affordable(problem: AbstractProblem, factors: Factors, *limits: Any) -> Trial:
    """Return a trial that has failed if it is beyond a limit, since it cannot raise."""
    account = _Account(problem, trial := problem.discretise(factors), *limits)
    status = first_failure(trial.status, (~account.can_afford(0.0), Status.invalid_input))
    return trial._replace(status=status)


def _one_round(problem: AbstractProblem, budget: Budget, share: Any) -> Run:
    """Return a traced run that keeps its rows, and so cannot change its sizes."""
    trial = _affordable(problem, Factors(), budget, share)
    account = _Account(problem, trial, budget, share)
    kernels = [x.unless(has_failed(trial.status)) for x in trial.kernels]
    counts = [int(problem.points * x) for x in account.counts(budget.count)]
    pairs = zip(kernels, counts, strict=True)
    rows = tuple(map_rows(kernel, n, width=kernel.width(n)) for kernel, n in pairs)
    return _update(account, _State.first(np), rows, *[kernels[0].slots] * 2)[1]


# Each piece of a traced run is a `jit` of its own, so that `blank` costs no second trace.
_traced_trial = jit(_affordable)


@in_turn
def _traced(problem: AbstractProblem, budget: Budget, share: Any) -> Run:
    state, zero = _State.first(jnp), jnp.zeros((), jnp.uint32)
    form = blank(_traced_trial, problem, state.factors, budget, share)
    width = (kernel := form.kernels[0]).width(_Account(problem, form, budget, share).total)
    slots, _ = _slots(kernel, state, width)
    empty = blank(_batch_tally, kernel, zero, zero, slots, width)

    def take_round(last: tuple[_State, Run]) -> tuple[_State, Run]:
        varied = opaque((problem, share, last[0]))
        return _traced_round(varied, last[1].tallies, budget, width)

    tallies = (empty,) * len(form.kernels)
    _, run = blank(_traced_round, opaque((problem, share, state)), tallies, budget, width)
    return while_loop(lambda last: ~last[0].is_done, take_round, (state, run))[1]


@jit
def _traced_round(varied: tuple, tallies: tuple, budget: Budget, width: int) -> tuple:
    problem, share, state = varied
    trial = _traced_trial(problem, state.factors, budget, share)
    account, kernels = _Account(problem, trial, budget, share), trial.kernels
    paths = jnp.where(has_failed(trial.status), 0, account.wanted(state))
    firsts, stops = (jnp.uint32(jnp.stack(account.counts(x))) for x in (state.drawn, paths))
    slots, larger = _slots(kernels[0], state, width)
    lanes = width if isinstance(slots, int) else busy_lanes(slots.astype(jnp.int32), width)

    # One loop serves both kernels, so that they are compiled as one.
    def add_batch(carry: tuple) -> tuple:
        (starts, tallies), is_fine = carry, carry[0][0] < stops[0]
        i, kernel = jnp.where(is_fine, 0, -1), select(is_fine, kernels[0], kernels[-1])
        stop = jnp.minimum(starts[i] + jnp.uint32(lanes), stops[i])
        kernel, start = opaque((kernel, starts[i]))
        batch = _batch_tally(kernel, start, stop, slots, width)
        new = merged(select(is_fine, tallies[0], tallies[-1]), batch)
        kept = select(is_fine, (new, *tallies[1:]), (*tallies[:-1], new))
        return starts.at[i].set(stop), kept

    first = firsts, jax.tree.map(lambda x: jnp.where(state.drawn > 0, x, 0), tallies)
    _, tallies = while_loop(lambda x: (x[0] < stops).any(), add_batch, first)
    return _update(account, state, tallies, slots, larger)


def _slots(kernel: AbstractKernel, state: _State, width: int) -> tuple[Any, Any]:
    """Return the size of a traced round's tables, and the next size up."""
    if isinstance(kernel.slots, int) and kernel.slots > POOLED_SLOTS:
        return kernel.slots, kernel.slots  # A plan has made room for these.
    # Tables beyond the pool's share leave lanes idle, so they wait until smaller ones fill.
    slots = jnp.maximum(state.slots, jnp.minimum(kernel.slots, POOLED_SLOTS))
    return slots, jnp.minimum(4 * slots, kernel.most_slots(width))


@jit
def _batch_tally(kernel: AbstractKernel, first: Any, stop: Any, slots: Any, width: int):
    index = first + jnp.arange(width, dtype=jnp.uint32)
    rows = kernel.with_slots(slots)(jnp.where(index < stop, index, PADDING))
    return tally(rows, index < stop)


def fixed_sample(kernel: AbstractKernel, rows: Any, budget: Budget) -> tuple[Any, Status]:
    """Return the tally of so many `rows`, and a status. Their number may be traced.

    It serves derivatives, whose cost is a multiple of one that has passed the limits.
    """
    free = budget.but(count=None, max_steps=1e30, progress=False)
    run = estimate(FixedSample(kernel, rows), free)
    return run.tallies[0], run.status
