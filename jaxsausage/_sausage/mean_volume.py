"""The mean volume of a sausage, or of the overlap of two, at given times."""

import functools
import math
from typing import NamedTuple, Self

import diffrax
import equinox as eqx
import numpy as np

from .._core.checks import as_times, require_concrete
from .._core.estimate import Estimate, make_estimate
from .._core.monte_carlo import MAX_BYTES, MAX_STEPS, Budget, Cost
from .._core.statistics import mean, mean_and_error
from .._core.status import Status, first_failure, has_failed
from .._core.transforms import detached, has_tracers, without_derivative
from .._core.types import KeyLike, Numbers
from .._sde.checks import check_pair
from .._sde.diffusion import Diffusion
from .._sde.discretisation import Schedule, Step, as_array, check_cost, choose_step
from .._sde.extrapolation import Checked, Mean, StepCheck
from .._sde.integrate import Simulation
from .._sde.refinement import Factors, Run, Trial, refine
from .._sde.shape_differences import (
    AbstractRerun,
    Change,
    in_place,
    thickness_depth,
    with_shape_derivative,
)
from .._sde.stepper import BLOCK, Stepper
from .._shapes.base import AbstractShape, centred
from .lattice import lattice_for
from .overlap import Overlap
from .site_count import AbstractSiteCount, SiteCount, pilot_paths
from .site_table import Counts

_PATIENCE = 2**16  # Paths, before a volume too small to reach rtol is left short of it.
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
    """E|S_t|, the mean volume that `shape` has swept by each of `times`.

    Nearby times share their paths, so their errors are correlated. The function chooses its
    own sizes, so it does not run under `jit` or `vmap`. It is differentiable in the shape,
    at the cost of two more runs for each of the shape's numbers.

    Args:
        process: The diffusion, in any dimension.
        shape: The obstacle.
        times: One time or a list, in any order. At zero the volume is the shape's own.
        key: A random key, or an integer seed.
        rtol: The relative error to reach at every time.
        start: Where the paths start. By default uniformly over a period cell.
        dt: Overrides the longest step.
        paths: Overrides the number of paths. `rtol` then bounds only the bias.
        solver: Overrides the solver, as in `sample_paths`.
        max_steps: A run estimated to take more steps over all paths is refused.
        max_bytes: A run that would keep more is refused.
        progress: Whether to show a bar. By default only on a terminal.
        throw: If false, a failure gives NaN and a status instead of an exception.
    """
    budget = Budget.of("mean_volume", rtol, paths, max_steps, max_bytes, progress, throw)
    stepper = Stepper.of(process, solver, key, start)
    return _volume_at_times(SiteCount, stepper, shape, times, dt, budget)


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
    """E|S_t(X) ∩ S_t(Y)| at each of `times`, for independent paths from the same point.

    It grows more slowly than t, which is why u forgets its field as obstacles thin out.
    The arguments are those of `mean_volume`, and `paths` counts pairs. Like that
    function, it does not run under `jit` or `vmap`, and is differentiable in the shape.
    """
    limits = max_steps, max_bytes, progress, throw
    budget = Budget.of("mean_overlap", rtol, paths, *limits, default=0.02)
    stepper = Stepper.of(process, solver, key, start)
    return _volume_at_times(Overlap, stepper, shape, times, dt, budget)


def _volume_at_times(
    count: type[AbstractSiteCount],
    stepper: Stepper,
    shape: AbstractShape,
    times: Numbers,
    dt: float | None,
    budget: Budget,
) -> Estimate:
    check_pair(stepper.process, shape)
    message = f"{budget.caller} has no derivative, except in the shape. Take a difference."
    stepper, dt = without_derivative((stepper, dt), message)
    require_concrete(budget.caller, "Call it outside.", stepper, shape, dt)
    varied, shape = in_place(shape, moves=False), detached(shape)
    ordered, order = np.unique(as_times("times", times), return_inverse=True)
    order = order.reshape(np.shape(times))  # pyright: ignore
    step = choose_step(stepper, centred(shape), budget, dt)
    if has_failed(step.status):
        return make_estimate(np.zeros(order.shape), 0, step.status, throw=budget.throw)
    problem = _Problem(count, stepper, centred(shape), ordered, step, budget)
    ends = np.asarray(Schedule.through(ordered, step.dt).ends, float)
    columns, unsettled, runs = np.zeros((3, len(ends))), np.ones(len(ends), bool), []
    slopes = np.zeros(len(ends))
    # Early times need many paths and late ones need long paths, so the late ones are
    # settled first, and further paths stop short of them.
    while unsettled.any():
        aimed = unsettled & (ends * _SPAN > ends[unsettled].max())
        # Far earlier times have shorter steps, and gain from a lattice of their own.
        aimed &= ordered * BLOCK >= ordered[unsettled].max()
        trial_for = functools.partial(problem.trial, unsettled, aimed)
        runs.append(run := refine(trial_for, budget, dt is None))
        columns[:, unsettled] = run.result.value, run.result.error, run.result.bias
        left = (
            unsettled
            & ~aimed
            & (columns[1] > budget.rtol * columns[0])
            & (not budget.count)
        )
        if has_tracers(varied):
            settled = np.where(unsettled & ~left, columns[0], 0)
            rerun = _Rerun.of(run, step, budget, unsettled & ~left)
            slopes += with_shape_derivative(settled, varied, rerun) - as_array(settled)
        unsettled = left
    value, error, bias = columns[:, order]
    status = first_failure(
        (not np.isfinite(value).all(), Status.not_finite),
        *(run.result.status(strict=False) for run in runs),
        (not budget.count and np.any(error > budget.rtol * value), Status.short_of_rtol),
    )
    paths = max(run.sample.size for run in runs)
    settings = {"rtol": budget.rtol, "paths": paths, **runs[0].details}
    value = as_array(value) + slopes[order]  # Zero, with the derivative.
    return make_estimate(value, error, status, throw=budget.throw, bias=bias, **settings)


class _Rerun(AbstractRerun):
    """Its volumes at the `wanted` times, and zero at the others."""

    wanted: np.ndarray

    @classmethod
    def of(cls, run: Run, step: Step, budget: Budget, wanted: np.ndarray) -> Self:
        simulation, paths = run.sample.kernel.kernels[0], 2 * run.sample.size  # pyright: ignore
        depth = thickness_depth(step.rule, simulation.schedule.dts.max(), budget.rtol)
        limits = budget.but(count=paths, progress=False), paths * simulation.schedule.steps
        return cls(simulation, depth, *limits, wanted)

    def __call__(self, change: Change) -> np.ndarray:
        simulation = self.deepened(change)
        lattice = simulation.functional.lattice.around(change.shape, change.margin)  # pyright: ignore
        simulation = eqx.tree_at(lambda s: s.functional.lattice, simulation, lattice)
        counts = mean(self.budget.sample(simulation, Cost(1, 0)).rows.values)
        return np.where(self.wanted, counts * math.prod(lattice.spacing.tolist()), 0)


class _Problem(NamedTuple):
    """A call's arguments, with its `times` in order and the first guess at its step."""

    functional: type[AbstractSiteCount]
    stepper: Stepper
    shape: AbstractShape
    times: np.ndarray
    step: Step
    budget: Budget

    def trial(self, reported: np.ndarray, aimed: np.ndarray, factors: Factors) -> Trial:
        """For the times that are `reported`. Those `aimed` at must meet the tolerance."""
        count, stepper, shape, times, step, budget = self
        longest, last = step.dt * as_array(factors.step), np.flatnonzero(reported)[-1]
        schedule = Schedule.through(times, longest, step.rule.depth)
        blocks, dt = int(schedule.ends[last]), schedule.dts[: last + 1].max()
        schedule = schedule._replace(ends=np.minimum(schedule.ends, np.int32(blocks)))
        steps, pilot = max(blocks * BLOCK, times[last] / longest), pilot_paths(blocks)
        cost, check = Cost(steps, len(times) + 1), StepCheck.of(step.rule, dt)
        # At best a path hits a site every ten steps, and the count is about Poisson.
        check_cost(budget, steps, cost, max(pilot, 10 / budget.rtol**2 / steps))
        # A flat shape's tiles need some depth even at time zero.
        least = np.ldexp(longest / BLOCK, -step.rule.depth)
        lengths = as_array(np.maximum([dt, check.ratio * dt], least))
        lattices = [
            lattice_for(stepper.process, shape, x, as_array(budget.bias))[0]
            for x in lengths
        ]
        # Wide batches, since paths to an early time are many and short.
        fine, coarse = (
            Simulation(count(x), stepper, schedule, pilot // 2) for x in lattices
        )
        spacings = [tuple(lattice.spacing.tolist()) for lattice in lattices]

        def volume(rows: Counts, spacing: tuple[float, ...]) -> Mean:
            counts = mean_and_error(rows.values[:, reported], unseen=1)
            value, noise = (math.prod(spacing) * x.astype(float) for x in counts)
            return Mean(value, noise, value, value, len(rows.sites))

        def result_of(*rows: Counts) -> Checked:
            result = check.extrapolate(*map(volume, rows, spacings), rtol=budget.rtol)  # pyright: ignore
            return result._replace(tolerance=budget.rtol * result.value)

        def excess(result: Checked) -> float:
            hopeless = result.needs_more_than(4 * budget.limit(cost))
            spared = ~aimed[reported] | hopeless & (result.paths >= _PATIENCE)
            excess = result.eased(spared).error_ratio()
            # A volume of zero would call for the largest round that is allowed.
            return min(excess, 2) if np.any(hopeless & ~spared) else excess

        kernels, sizes = (
            (fine, check.coarsened(coarse)),
            {"dt": float(dt), "spacing": spacings[0]},
        )
        return Trial(kernels, cost, result_of, sizes, pilot, excess=excess)
