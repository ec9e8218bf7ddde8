"""The one sampling loop, which adds paths, refines the step and enlarges tables.

Each round draws paths at a step, and a quarter as many at a longer one. `_update` then says
what the next round does. An eager call runs that rule from Python, with threads and a
progress bar. A traced call runs it inside `lax.while_loop`. Paths are counted in floats,
since JAX does not promote integers under its strict rules.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._core.batching import in_turn
from .._core.checks import LimitError
from .._core.compiling import opaque
from .._core.estimate import Outcome
from .._core.monte_carlo import (
    PILOT,
    POOLED_SLOTS,
    AbstractKernel,
    Budget,
    Cost,
    Progress,
    busy_lanes,
)
from .._core.parallel import PADDING, map_rows
from .._core.statistics import merged, tally
from .._core.status import Status, first_failure, has_failed
from .._core.transforms import (
    blank,
    detached,
    namespace,
    select,
    under_jit_or_vmap,
    while_loop,
)
from .extrapolation import Checked
from .problem import AbstractProblem, Factors, FixedSample, Trial

_TRIALS = 8
_MOST_PATHS, _MOST_STEPS = 2.0**31 - 2**20, 2.0**32  # Both are counted in 32 bits.
_PIECE = 2**24  # The host tallies about so many floats at once.


class Run(NamedTuple):
    """The last trial, what it drew, and what came of it.

    Attributes:
        tallies: The tally of each kernel, or its rows if the problem keeps them.
        paths: How many paths the first kernel drew, for each point.
        slots: The size of table that sufficed.
        steps: The steps of every kernel in every trial.
    """

    result: Checked
    status: Status
    trial: Trial
    tallies: tuple[PyTree, ...]
    factors: Factors
    paths: Any
    slots: Any
    steps: Any

    @property
    def kernel(self) -> Any:
        """Return the first kernel, with which the run can be repeated."""
        return self.trial.kernels[0].with_slots(self.slots)

    def outcome(self, strict: bool = False, **settings: Any) -> Outcome:
        result = self.result
        status = first_failure(
            (has_failed(self.status), self.status),
            (
                ~namespace(result).isfinite(result.value + result.error).all(),
                Status.not_finite,
            ),
            result.status(strict),
            self.status,
        )
        return Outcome(result.value, result.error, result.bias, status, settings)


class _State(NamedTuple):
    """What the next round does.

    Attributes:
        slots: The least size of table.
        drawn: The paths that are already in the tallies. At zero a trial begins.
        wanted: The paths by the end of the round. At zero they are the trial's first.
        projected: The paths that the tolerance seems to call for.
    """

    factors: Factors
    slots: Any
    drawn: Any
    wanted: Any
    projected: Any
    steps: Any
    trials: Any
    is_done: Any

    @classmethod
    def first(cls, xp: Any) -> "_State":
        zero, one = xp.zeros(()), xp.ones(())
        return cls(Factors(one, one), zero, zero, zero, zero, zero, one, xp.zeros((), bool))


class _Account(NamedTuple):
    """A trial's costs, against the `share` of a budget that its run may spend."""

    problem: AbstractProblem
    trial: Trial
    budget: Budget
    share: Any

    @property
    def _unit(self) -> Any:
        # Fewer rows than a batch for each of two cores would save no time.
        xp = namespace(pilot := self.trial.pilot)
        return xp.maximum(xp.ceil(xp.minimum(pilot, PILOT / 2) / self.problem.points), 16)

    @property
    def _prices(self) -> list[Any]:
        """Return the steps of each kernel's path, over all the points."""
        kernels, own = self.trial.kernels, self.problem.points * self.trial.cost.steps
        ratios = (
            x.steps / namespace(kernels).maximum(kernels[0].steps, 1) for x in kernels[1:]
        )
        return [own, *(own * ratio for ratio in ratios)]

    def counts(self, paths: Any) -> list[Any]:
        """Return each kernel's paths, when the first has so many."""
        xp = namespace(paths, self._unit)
        fewer = xp.minimum(paths, self._unit * xp.ceil(paths / 4 / self._unit))
        return [paths, fewer][: len(self.trial.kernels)]

    def steps(self, paths: Any) -> Any:
        return sum(x * n for x, n in zip(self._prices, self.counts(paths), strict=True))

    def limit(self, spent: Any) -> Any:
        """Return the most paths that the trial may have, after earlier trials' steps."""
        xp, (fine, *coarse) = namespace(self._prices, spent, self.share), self._prices
        left, coarse = self.share * self.budget.max_steps - spent, sum(coarse)
        by_steps = xp.maximum(
            left / (fine + coarse), (left - self._unit * coarse) / (fine + coarse / 4)
        )
        by_bytes = self.budget.max_bytes / max(self.trial.cost.bytes, 1e-20)
        return xp.floor(xp.fmin(by_steps, min(by_bytes, _MOST_PATHS) / self.problem.points))

    @property
    def expected(self) -> Any:
        trial = self.trial
        return self.budget.count or (
            trial.pilot if trial.expected is None else trial.expected
        )

    @property
    def needed(self) -> Any:
        """Return the paths without which the trial is not worth beginning."""
        xp, expected = namespace(self.expected, self.trial.pilot), self.expected
        fewest = xp.minimum(expected, self.budget.count or self.trial.pilot)
        return xp.maximum(expected / self.problem.leeway, fewest) * 1.0

    def can_afford(self, spent: Any, longer: Any = 1.0) -> Any:
        """Return whether the trial can begin, if its paths were so many times `longer`."""
        steps = spent + longer * self.steps(self.needed)
        stored = self.needed * self.problem.points * self.trial.cost.bytes
        return (
            (steps <= self.share * self.budget.max_steps)
            & (stored <= self.budget.max_bytes)
            & (longer * self.trial.kernels[0].length < _MOST_STEPS)
        )

    def refuse(self) -> None:
        budget, steps = self.budget, self.trial.cost.steps
        request = f"{budget.request} and {steps:.2g} steps a path"
        stored = self.expected * self.problem.points * self.trial.cost.floats
        budget.check(request, Cost(self.steps(self.expected) / self.share, stored))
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
    problem, trial, budget, share = account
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

    status = first_failure(
        trial.status, (is_full, Status.table_full), (ratio > 1, Status.short_of_rtol)
    )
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
    # The status tells of what NumPy would warn of.
    with progress.bar, np.errstate(all="ignore"):
        account = _Account(problem, problem.discretise(state.factors), budget, share)
        if not (has_failed(account.trial.status) or account.can_afford(0)):
            account.refuse()
        while True:
            trial, points = account.trial, problem.points
            paths = 2 if has_failed(trial.status) else account.wanted(state)
            aim = points * max(
                paths, state.projected or min(account.expected, account.limit(0))
            )
            progress.bar.total = int(points * paths)
            if not has_failed(trial.status):
                progress.expect(aim, trial.cost.steps, points * state.drawn)
            slots = int(max(state.slots, trial.kernels[0].slots))
            piece = 2 ** int(
                math.log2(np.clip(_PIECE / max(trial.cost.floats, 1), 2**10, 2**19))
            )
            spans = map(account.counts, (state.drawn, paths, _all_paths(account)))
            for i, (kernel, *span) in enumerate(zip(trial.kernels, *spans, strict=True)):
                first, stop, total = (int(points * x) for x in span)
                kernel = kernel.with_slots(slots).unless(has_failed(trial.status))
                kernel = kernel.covering(stop)
                how = {"width": kernel.width(total), "report": (progress.update, float)[i]}
                for start in range(first, stop, piece):
                    rows = map_rows(kernel, min(piece, stop - start), first=start, **how)
                    new = rows if problem.keeps_rows else tally(rows)
                    tallies[i] = merged(tallies[i], new) if start else new
            state = state._replace(wanted=np.float64(paths))
            state, run = _update(account, state, (*tallies.values(),), slots, 8 * slots)
            if state.is_done:
                return run
            if state.factors != run.factors:
                account = account._replace(trial=problem.discretise(state.factors))


def _all_paths(account: _Account) -> float:
    """Return a rough count of a run's paths, by which an accelerator sizes its batches."""
    pilot = account.trial.pilot
    return account.budget.count or 16 * (PILOT if under_jit_or_vmap(pilot) else pilot)


def _affordable(
    problem: AbstractProblem, factors: Factors, budget: Budget, share: Any
) -> Trial:
    """Return a trial that has failed if it is beyond a limit, since it cannot raise."""
    account = _Account(problem, trial := problem.discretise(factors), budget, share)
    status = first_failure(trial.status, (~account.can_afford(0.0), Status.invalid_input))
    return trial._replace(status=status)


_traced_trial = eqx.filter_jit(_affordable)


def _one_round(problem: AbstractProblem, budget: Budget, share: Any) -> Run:
    """Return a traced run that keeps its rows, and so cannot change its sizes."""
    trial = _affordable(problem, Factors(), budget, share)
    account = _Account(problem, trial, budget, share)
    kernels = [x.unless(has_failed(account.trial.status)) for x in account.trial.kernels]
    counts = [int(problem.points * x) for x in account.counts(budget.count)]
    pairs = zip(kernels, counts, strict=True)
    rows = tuple(map_rows(kernel, n, width=kernel.width(n)) for kernel, n in pairs)
    return _update(account, _State.first(np), rows, *[kernels[0].slots] * 2)[1]


@in_turn
def _traced(problem: AbstractProblem, budget: Budget, share: Any) -> Run:
    # Each piece is a `jit` of its own, so that learning its form traces it only once.
    state = _State.first(jnp)
    account = _Account(
        problem, blank(_traced_trial, problem, state.factors, budget, share), budget, share
    )
    kernels = account.trial.kernels
    width, zero = kernels[0].width(_all_paths(account)), jnp.zeros((), jnp.uint32)
    empty = blank(
        _batch_tally, kernels[0], zero, zero, _slots(kernels[0], state, width)[0], width
    )

    def take_round(state: _State, tallies: tuple) -> tuple[_State, Run]:
        return _traced_round(*opaque((problem, share, state)), tallies, budget, width)

    first = state, blank(take_round, state, (empty,) * len(kernels))[1]
    return while_loop(
        lambda x: ~x[0].is_done, lambda x: take_round(x[0], x[1].tallies), first
    )[1]


@eqx.filter_jit
def _traced_round(
    problem: AbstractProblem,
    share: Any,
    state: _State,
    tallies: tuple,
    budget: Budget,
    width: int,
) -> tuple[_State, Run]:
    trial = _traced_trial(problem, state.factors, budget, share)
    account = _Account(problem, trial, budget, share)
    paths = jnp.where(has_failed(trial.status), 0, account.wanted(state))
    firsts, stops = (
        jnp.stack(account.counts(x)).astype(jnp.uint32) for x in (state.drawn, paths)
    )
    slots, larger = _slots(trial.kernels[0], state, width)
    lanes = width if isinstance(slots, int) else busy_lanes(slots.astype(jnp.int32), width)

    # One loop serves both kernels, so that they are compiled as one.
    def add_batch(carry: tuple) -> tuple:
        (starts, tallies), is_fine = carry, carry[0][0] < stops[0]
        i, kernel = (
            jnp.where(is_fine, 0, -1),
            select(is_fine, trial.kernels[0], trial.kernels[-1]),
        )
        stop = jnp.minimum(starts[i] + jnp.uint32(lanes), stops[i])
        batch = _batch_tally(*opaque((kernel, starts[i], stop, slots)), width)
        new = merged(select(is_fine, tallies[0], tallies[-1]), batch)
        kept = select(is_fine, (new, *tallies[1:]), (*tallies[:-1], new))
        return starts.at[i].set(stop), kept

    tallies = jax.tree.map(lambda x: jnp.where(state.drawn > 0, x, 0), tallies)
    _, tallies = jax.lax.while_loop(
        lambda x: (x[0] < stops).any(), add_batch, (firsts, tallies)
    )
    return _update(account, state, tallies, slots, larger)


def _slots(kernel: AbstractKernel, state: _State, width: int) -> tuple[Any, Any]:
    """Return the size of a traced round's tables, and the next size up."""
    if isinstance(kernel.slots, int) and kernel.slots > POOLED_SLOTS:
        return kernel.slots, kernel.slots  # A plan has made room for these.
    # Tables beyond the pool's share leave lanes idle, so they wait until smaller ones fill.
    slots = jnp.maximum(state.slots, jnp.minimum(kernel.slots, POOLED_SLOTS))
    return slots, jnp.minimum(4 * slots, kernel.most_slots(width))


@eqx.filter_jit
def _batch_tally(kernel: AbstractKernel, first: Any, stop: Any, slots: Any, width: int):
    index = first + jnp.arange(width, dtype=jnp.uint32)
    rows = kernel.with_slots(slots)(jnp.where(index < stop, index, PADDING))
    return tally(rows, index < stop)


def fixed_sample(
    kernel: AbstractKernel, rows: Any, budget: Budget
) -> tuple[PyTree, Status]:
    """Return the tally of so many `rows`, and a status. Their number may be traced.

    It serves derivatives, whose cost is a multiple of one that has passed the limits.
    """
    free = budget.but(count=None, max_steps=1e30, progress=False)
    run = estimate(FixedSample(kernel, rows), free)
    return run.tallies[0], run.status
