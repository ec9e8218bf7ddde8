"""The mean volume of a sausage, or of the overlap of two, at given times."""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from .._core.checks import as_gaps
from .._core.control import in_turn, select, while_loop
from .._core.estimate import Estimate, Outcome, real, whole
from .._core.functions import lifted
from .._core.monte_carlo import MAX_BYTES, MAX_STEPS, PILOT, Budget, Cost, allowed_bias
from .._core.statistics import Moments
from .._core.status import (
    Status,
    first_failure,
    has_failed,
    raise_or_nan,
    unless_short,
    worst,
)
from .._core.transforms import detached, has_tracers, namespace, on_host, without_derivative
from .._core.types import KeyLike, Numbers, Point
from .._sde.diffusion import Diffusion, check_pair
from .._sde.discretisation import Schedule, Step, as_array, choose_step
from .._sde.estimate import estimate, fixed_sample
from .._sde.extrapolation import Checked, Mean, StepCheck
from .._sde.integrate import Simulation
from .._sde.problem import AbstractProblem, Factors, Trial
from .._sde.shape_differences import AbstractRerun, Change, in_place, with_shape_derivative
from .._sde.stepper import BLOCK, Stepper
from .._shapes.base import AbstractShape, centred
from .lattice import (
    AbstractSiteCount,
    Overlap,
    SiteCount,
    cpu_width,
    lattice_for,
    pilot_paths,
)
from .site_table import Counts

_MOST_HOPELESS = 2**16  # After so many paths, a volume too small for rtol is left short.
_SPAN = 4  # Times within this factor share their paths.


def mean_volume(
    process: Diffusion,
    shape: AbstractShape,
    times: Numbers,
    *,
    key: KeyLike,
    rtol: float | None = 0.01,
    start: Numbers | None = None,
    dt: float | None = None,
    paths: int | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    progress: bool | None = None,
    throw: bool = True,
) -> Estimate:
    """Return E|S_t|, the mean volume that `shape` has swept by each of `times`.

    Nearby times share their paths, so their errors are correlated. The result is
    differentiable in the shape, at the cost of two more runs for each of its numbers.
    The arguments that are not listed are `growth_rate`'s.

    Args:
        process: The diffusion, in any dimension.
        shape: The obstacle.
        times: One time or a list, in any order. At zero the volume is the shape's own.
        rtol: The relative error to reach at every time.
        start: Where the paths start. By default uniformly over a period cell.
        dt: Overrides the longest step.
        paths: Overrides the number of paths. `rtol` then bounds only the bias.
    """
    budget = Budget.of("mean_volume", rtol, paths, max_steps, max_bytes, progress, throw)
    stepper = Stepper.of(process, solver, key, start)
    found = _volume_at_times(SiteCount, stepper, shape, times, dt, budget)
    return found.estimate(throw, stepper.key)


def mean_overlap(
    process: Diffusion,
    shape: AbstractShape,
    times: Numbers,
    *,
    key: KeyLike,
    rtol: float | None = 0.02,
    start: Numbers | None = None,
    dt: float | None = None,
    paths: int | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    progress: bool | None = None,
    throw: bool = True,
) -> Estimate:
    """Return E|S_t(X) ∩ S_t(Y)| at each of `times`, for independent paths from a point.

    It grows more slowly than t, which is why u forgets its field as obstacles thin out.
    The arguments are those of `mean_volume`, and `paths` counts pairs. Like that
    function, it is differentiable in the shape.
    """
    limits = max_steps, max_bytes, progress, throw
    budget = Budget.of("mean_overlap", rtol, paths, *limits, default=0.02)
    stepper = Stepper.of(process, solver, key, start)
    found = _volume_at_times(Overlap, stepper, shape, times, dt, budget)
    return found.estimate(throw, stepper.key)


def _volume_at_times(
    count: type[AbstractSiteCount],
    stepper: Stepper,
    shape: AbstractShape,
    times: Numbers,
    dt: float | None,
    budget: Budget,
) -> Outcome:
    check_pair(stepper.process, shape)
    message = f"{budget.caller} has no derivative, except in the shape. Take a difference."
    stepper, dt = without_derivative((stepper, dt), message)
    gaps, order = as_gaps("times", times)
    return _volumes(count, stepper, lifted(shape), gaps, order, dt, budget)


class _Found(NamedTuple):
    """What is known at each time, and the run that gave it."""

    columns: Float[Any, "3 times"]  # The value, the error and the bias.
    # The last time of that run, its step's factor, its paths and its slots.
    runs: Float[Any, "4 times"]
    unsettled: Bool[Any, " times"]
    # The step and the spacing of the first run, and the most paths of any.
    sizes: tuple[Any, Any, Any]
    steps: Any
    status: Status


@in_turn
def _volumes(
    count: type[AbstractSiteCount],
    stepper: Stepper,
    shape: AbstractShape,
    gaps: np.ndarray,
    order: np.ndarray,
    dt: float | None,
    budget: Budget,
) -> Outcome:
    varied, shape = in_place(shape, moves=False), centred(detached(shape))
    step = choose_step(stepper, shape, budget, dt)
    xp, times = namespace(step), gaps.cumsum()
    ends, zero = Schedule.over(gaps, step.dt).ends.astype(float), xp.zeros(())
    every, is_free = xp.ones(len(gaps), bool), not budget.count
    problem = _Volumes(count, stepper, shape, gaps, step, budget.rtol, every, every)

    # Early times need many paths and late ones need long paths. So the late ones are
    # settled first, and further paths stop short of them.
    def settle_latest(old: _Found) -> _Found:
        aimed = old.unsettled & (ends * _SPAN > ends.max(where=old.unsettled, initial=0))
        # Far earlier times have shorter steps, and gain from a lattice of their own.
        aimed &= times * BLOCK >= times.max(where=old.unsettled, initial=0)
        own = dataclasses.replace(problem, reported=old.unsettled, aimed=aimed)
        run = estimate(own, budget, 1 - old.steps / budget.max_steps)
        value, error, bias, status, _ = run.outcome()
        steps = old.steps + run.steps
        left = old.unsettled & ~aimed & (error > budget.rtol * value)
        price = 4 * PILOT * BLOCK * ends.max(where=left, initial=0)
        left &= ~has_failed(status) & (steps + price <= budget.max_steps) & is_free
        facts = xp.array([own.last, run.factors.step, run.paths, run.slots], float)
        sizes = select(old.steps == 0, run.trial.details[1:3], old.sizes[:2])
        columns = xp.where(old.unsettled[None], xp.stack([value, error, bias]), old.columns)
        runs = xp.where(old.unsettled[None], facts[:, None], old.runs)
        sizes = *sizes, xp.maximum(old.sizes[2], run.paths)
        # Whether the errors meet rtol is judged at the end, over all the times.
        status = worst(old.status, unless_short(status))
        return _Found(columns, runs, left, sizes, steps, status)

    blanks = xp.zeros((3, len(gaps))), xp.zeros((4, len(gaps)))
    sizes = zero, xp.zeros(shape.dim), zero
    first = _Found(*blanks, every, sizes, zero, Status.successful)
    found = while_loop(lambda x: x.unsettled.any(), settle_latest, first)
    (value, error, bias), (length, spacing, paths) = found.columns, found.sizes
    is_short = is_free and (error > budget.rtol * value).any()
    status = first_failure(found.status, (is_short, Status.short_of_rtol))
    if has_tracers(varied):
        rerun = _Rerun(budget, 2 * found.steps, problem, found.runs)
        value = with_shape_derivative(value, varied, rerun)
    settings = {"rtol": budget.rtol, "paths": whole(paths), "dt": real(length)}
    settings["spacing"] = tuple(map(real, spacing))
    return Outcome(value[order], error[order], bias[order], status, settings)


class _Volumes(AbstractProblem):
    """The volumes at the times that are `reported`. Those `aimed` at must meet `rtol`."""

    functional: type[AbstractSiteCount]
    stepper: Stepper
    shape: AbstractShape
    gaps: Float[Any, " times"]
    step: Step
    rtol: float
    reported: Bool[Any, " times"]
    aimed: Bool[Any, " times"]

    @property
    def refines(self) -> Factors:
        return Factors(not self.step.is_given, False)

    @property
    def last(self) -> Any:
        return (self.reported.astype(int) * np.arange(len(self.gaps))).max()

    def discretise(self, factors: Factors) -> Trial:
        rule, longest = self.step.rule, self.step.dt * as_array(factors.step)
        schedule, xp = Schedule.over(self.gaps, longest, rule.depth), namespace(longest)
        is_run, blocks = np.arange(len(self.gaps)) <= self.last, schedule.ends[self.last]
        schedule = schedule._replace(ends=xp.minimum(schedule.ends, blocks))
        dt, horizon = schedule.dts.max(where=is_run, initial=0), self.gaps.sum(where=is_run)
        steps = xp.maximum(schedule.steps, horizon / longest)
        pilot = pilot_paths(blocks.astype(float))
        # A flat shape's tiles need some depth even at time zero.
        check, least = StepCheck.of(rule, dt), xp.ldexp(longest / BLOCK, -rule.depth)
        model, bias = (self.stepper.process, self.shape), allowed_bias(self.rtol)
        lengths = (xp.maximum(x, least) for x in (dt, check.ratio * dt))
        lattices = [lattice_for(*model, x, bias)[0] for x in lengths]
        # The batches are wide, since paths to an early time are many and short.
        width = cpu_width(pilot, PILOT // 2)
        counts = map(self.functional, lattices)
        fine, coarse = (Simulation(x, self.stepper, schedule, width) for x in counts)
        cost = Cost((1 + fine.functional.is_paired) * steps, len(self.gaps) + 1)
        # At best a path hits a site every ten steps, and the count is about Poisson.
        expected = xp.maximum(pilot, 10 / self.rtol**2 / steps)
        details = check, dt, *(on_host(x.spacing) for x in lattices)
        kernels = fine, check.coarsened(coarse)
        return Trial(kernels, cost, self.step.status, details, pilot, expected)

    def result(self, trial: Trial, *tallies: Counts) -> Checked:
        (check, _, *spacings), xp = trial.details, namespace(self, tallies)

        def volume(counts: Moments, spacing: Point) -> Mean:
            tile = xp.where(self.reported, spacing.astype(float).prod(), 0)
            value = tile * counts.mean
            return Mean(value, tile * counts.error(unseen=1), value, value, counts.count)

        fine, coarse = map(volume, (x.values for x in tallies), spacings)
        result = check.extrapolate(fine, coarse, self.rtol)
        return result._replace(tolerance=self.rtol * result.value)

    def error_ratio(self, trial: Trial, result: Checked, limit: Any) -> Any:
        xp, is_hopeless = namespace(result), result.needs_more_than(4 * limit)
        is_spared = ~self.aimed | is_hopeless & (result.paths >= _MOST_HOPELESS)
        ratio = result.eased(is_spared).error_ratio()
        # A volume of zero would call for the largest round that is allowed.
        return xp.where((is_hopeless & ~is_spared).any(), xp.minimum(ratio, 2), ratio)


class _Rerun(AbstractRerun):
    """Each of the `runs` again, with twice the paths."""

    problem: _Volumes
    runs: Float[Any, "4 times"]

    @in_turn
    def __call__(self, change: Change) -> Float[Any, " times"]:
        problem, runs, xp = self.problem, on_host(self.runs), namespace(self, change)

        def add_latest(state: tuple) -> tuple:
            left, volumes = state
            last, factor, paths, slots = runs[:, xp.where(left, runs[0], -1).argmax()]
            group, times = runs[0] == last, np.arange(len(left), dtype=runs.dtype)
            own = dataclasses.replace(problem, reported=times <= last)
            trial = own.discretise(Factors(factor))
            kernel = trial.kernels[0].with_slots(whole(slots))
            kernel = change.deepened(kernel, problem.step.rule, problem.rtol)  # pyright: ignore
            lattice = kernel.functional.lattice.around(change.shape, change.margin)  # pyright: ignore
            kernel = eqx.tree_at(lambda s: s.functional.lattice, kernel, lattice)
            counts, status = fixed_sample(kernel, 2 * paths, self.budget)
            found = counts.values.mean * on_host(lattice.spacing).prod()
            found = raise_or_nan(found, status, self.budget.throw)
            return left & ~group, xp.where(group, found, volumes)

        first = xp.ones(runs.shape[1], bool), xp.zeros(runs.shape[1])
        return while_loop(lambda state: state[0].any(), add_latest, first)[1]
