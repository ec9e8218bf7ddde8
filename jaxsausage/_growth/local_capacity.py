"""An obstacle's capacity by its place in the cell, from the places of γ's own hits."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp

from .._core.checks import as_counts
from .._core.compiling import brief_jit
from .._core.control import in_turn
from .._core.estimate import Estimate, Outcome, stored_real, whole
from .._core.functions import lifted
from .._core.monte_carlo import MAX_BYTES, MAX_STEPS, Budget
from .._core.positions import TiledPoint
from .._core.status import Status, first_failure, worst
from .._core.transforms import namespace, on_host, without_derivative
from .._core.types import KeyLike, Point
from .._sausage.site_table import Counts
from .._sde.diffusion import Diffusion
from .._sde.estimate import estimate
from .._sde.extrapolation import Checked, Mean, StepCheck
from .._sde.problem import AbstractProblem, Factors, Trial
from .._sde.stepper import Stepper
from .._shapes.base import AbstractShape, centred
from .estimator import RateEstimator, Window, crosses_cells
from .growth_rate import as_overrides, check_model
from .places import Grid, binned_variation
from .plan import Overrides
from .problem import RateProblem


def local_capacity(
    process: Diffusion,
    shape: AbstractShape,
    *,
    key: KeyLike,
    bins: int | Sequence[int] = 8,
    rtol: float | None = 0.02,
    dt: float | None = None,
    horizon: float | None = None,
    paths: int | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    progress: bool | None = None,
    throw: bool = True,
) -> Estimate:
    """Return the capacity of the obstacle K + p, averaged over p in each part of the cell.

    That is the rate at which the obstacle absorbs from a concentration of one. The result
    has an axis for each of `process.flow.axes`. Along it, entry i of n is for p between
    i/n and (i + 1)/n periods. A moving obstacle counts where it is as it absorbs, and a
    flow that varies in time is averaged over its period.

    The entries' mean is γ of `shape.reflected()`, which is the loss rate per obstacle that
    `homogenize` gives. The cost is about that of γ, times the number of bins. There is no
    derivative. The arguments that are not listed are `growth_rate`'s.

    Args:
        process: The diffusion, in three or more dimensions.
        shape: The obstacle K.
        bins: The number of bins along every axis that the flow varies on, or along each.
        rtol: The relative error to reach in every bin.
    """
    limits = max_steps, max_bytes, progress, throw
    budget = Budget.of("local_capacity", rtol, paths, *limits, default=0.02)
    check_model(process, shape)
    axes, overrides = len(process.flow.axes), as_overrides(dt, horizon, None, process.dim)
    counts = as_counts("bins", bins, max(axes, 1))[:axes]
    message = (
        "local_capacity has no derivative. Differentiate growth_rate, which is its mean."
    )
    model = Stepper.of(process, solver, key), lifted(shape).reflected()
    stepper, shape = without_derivative(model, message)
    return _map(stepper, shape, counts, overrides, budget).estimate(throw, stepper.key)


@in_turn
def _map(
    stepper: Stepper,
    shape: AbstractShape,
    bins: tuple,
    overrides: Overrides,
    budget: Budget,
) -> Outcome:
    grid = Grid(bins, _origin(shape, stepper.process.flow.period))
    run = estimate(
        _Map(RateProblem.of(stepper, centred(shape), budget, overrides), grid), budget
    )
    sizes, estimator = run.trial.details
    lengths = {
        "dt": stored_real(estimator.dt),
        "horizon": stored_real(estimator.dt * sizes.steps),
    }
    value, error, bias, status, settings = run.outcome(
        rtol=budget.rtol, paths=whole(run.paths), **lengths
    )
    status = worst(status, first_failure((run.result.details == 0, Status.no_hits)))
    value, error, bias = (x.reshape(bins) for x in (value, error, bias))
    return Outcome(value, error, bias, status, settings)


@brief_jit
def _origin(shape: AbstractShape, period: Point) -> Point:
    """Return the centre of the shape's box, less whole periods."""
    moved, (low, high) = shape.as_transformed(), centred(shape).bounds()
    shift = TiledPoint.exactly(tuple(moved.shift), tuple(moved.rest), period).offset
    return jnp.stack(shift) + (low + high) / 2


class _Map(AbstractProblem):
    """The paths of a `rate`, whose hits are corrected for the horizon in each bin."""

    rate: RateProblem
    grid: Grid

    streams: ClassVar[bool] = True
    leeway: ClassVar[float] = RateProblem.leeway

    @property
    def refines(self) -> Factors:
        return self.rate.refines

    def discretise(self, factors: Factors) -> Trial:
        trial = dataclasses.replace(self.rate, grid=self.grid).discretise(factors)
        cost = trial.cost._replace(floats=trial.cost.floats + self.grid.size)
        expected = namespace(trial).maximum(self.rate.hits * self.grid.size, trial.expected)
        return trial._replace(cost=cost, expected=expected)

    def result(self, trial: Trial, *tallies: Counts) -> Checked:
        estimator: RateEstimator = trial.details[1]
        whole, xp = self.rate.result(trial, *tallies), namespace(tallies)
        diffusivity, spread, horizon = whole.details
        # The correction sees what varies between the bins, and must be told of the rest.
        between = xp.maximum(binned_variation(tallies[0].values.own), 0)
        within = xp.maximum((1 + spread) / (1 + between) - 1, 0)
        windows = map(estimator.window_for, trial.kernels)
        (fine, moving), (coarse, _) = (
            self._mean(window._replace(solved=diffusivity), tally.values.own.binned, within)
            for window, tally in zip(windows, tallies, strict=True)
        )
        # The sum over the bins is precise enough to tell whether the bias has levelled off.
        check = StepCheck.of(estimator.rule, estimator.dt)
        result = check.extrapolate(fine, coarse, self.rate.rtol, may_level=False)
        share = fine.value / xp.maximum(fine.value.mean(), 1e-30)
        of_step = xp.maximum(result.of_step, share * whole.of_step)
        # The correction goes as the square of the capacity, and so does its error.
        share *= xp.maximum(share, 1)
        bias = xp.hypot(xp.maximum(result.bias, of_step), xp.hypot(share * horizon, moving))
        biases = bias, result.tolerance, of_step, xp.hypot(share * whole.of_horizon, moving)
        return Checked(result.value, result.noise, *biases, result.paths, whole.value)

    def _mean(self, window: Window, hits: Any, within: Any) -> tuple[Mean, Any]:
        """Return each bin's capacity, and the error that comes of an obstacle's motion."""
        xp, bins = namespace(hits), self.grid.size
        own, slope = xp.vectorize(window.rate)(bins * hits.mean, within)
        # An obstacle that crosses the cells was depleted in other bins too. So its
        # correction lies between its own bin's and the mean one.
        shared = hits.mean * own.sum() / xp.maximum(hits.mean.sum(), 1e-30)
        crosses = crosses_cells(on_host(self.rate.stepper.process))
        moving = xp.where(crosses, (shared - own) / 2, 0)
        value, noise = own + moving, slope * bins * hits.error(unseen=1)
        return Mean(value, noise, value, value, hits.count), abs(moving)
