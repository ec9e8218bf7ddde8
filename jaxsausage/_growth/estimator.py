"""From what the paths report to γ, with the biases of its step and its horizon."""

import operator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._core.monte_carlo import allowed_bias
from .._core.statistics import Linearised, mean
from .._core.status import Status, first_failure, has_failed
from .._core.transforms import has_tracers, namespace, on_host
from .._core.types import Point, Scalar, ScalarLike
from .._diffusivity.cell_problem import solve_cell_problem
from .._diffusivity.resolution import as_resolution
from .._sausage.lattice import Lattice, lattice_for
from .._sausage.site_count import pilot_paths
from .._sausage.site_table import Counts
from .._sde.diffusion import Diffusion
from .._sde.discretisation import Schedule, as_array, step_for
from .._sde.extrapolation import Checked, Mean, StepCheck, significance
from .._sde.integrate import Simulation
from .._sde.step_size import StepRule
from .._sde.stepper import BLOCK, Stepper
from .._sde.whitening import white_square
from .._shapes.base import AbstractShape
from .finite_time import limiting_rate, variation
from .horizon import WINDOW, required_horizon
from .observables import CheckedCount, Observables
from .plan import Plan

# The correction errs 8^(3/2) times as much in the early window. Less is assumed, since it
# may not yet follow that law there.
_EARLY_EXCESS = 8


class Window(NamedTuple):
    """All that turns the mean `Observables` into γ.

    Attributes:
        noise: The covariance a.
        solved: ā, unless the paths must give it.
        relative: U − w, if either was given.
    """

    spacing: Point
    times: tuple[Scalar, Scalar]
    noise: Float[Array, "d d"]
    solved: Float[Array, "d d"] | None
    relative: Point | None = None

    def diffusivity(self, means: Observables) -> Float[Array, "d d"]:
        """ā. It is at least a, so far less can only be the noise of very few paths."""
        if means.diffusivity is None:
            return self.solved  # pyright: ignore
        xp, variance = namespace(self, means), self.noise.trace() / len(self.noise)
        margin = xp.nan_to_num(means.diffusivity - self.noise / variance / 2)
        minors = [
            xp.linalg.slogdet(margin[: n + 1, : n + 1])[0] for n in range(len(margin))
        ]
        return xp.where(
            xp.stack(minors).min() > 0, variance * means.diffusivity, self.noise
        )

    def rate(
        self, means: Observables, variation: ScalarLike = 0.0
    ) -> tuple[Scalar, Scalar]:
        """γ, and its derivative in the hits."""
        model = self.spacing, (a := self.diffusivity(means)), self.times
        decay = None if self.relative is None else white_square(self.relative, a) / 2
        per_hit, slope = limiting_rate(means.hits, *model, variation, decay)
        return means.hits * per_hit, (1 - slope) * per_hit

    def linearised(self, rows: Observables, variation: ScalarLike = 0.0) -> Linearised:
        means = jax.tree.map(mean, rows)
        with np.errstate(all="ignore"):  # The status tells of NaN.
            rate, slope = self.rate(means, variation)
            terms = slope * rows.hits
            if rows.diffusivity is not None:
                unit = self.diffusivity(means) / (self.noise.trace() / len(self.noise))
                logs = (namespace(unit).linalg.inv(unit)[None] * rows.diffusivity).sum(
                    (1, 2)
                )
                terms += (rate - slope * means.hits) / 2 * logs
        return Linearised(rate, terms)


def window_of(schedule: Schedule) -> tuple[Scalar, Scalar]:
    times = schedule.times
    return times[len(times) // WINDOW - 1], times[-1]


def solved_diffusivity(process: Diffusion, plan: Plan) -> tuple[Array | None, Status]:
    """ā if it is cheap to solve for, since the paths' own would add to γ's noise."""
    if not plan.solves_cell:
        return None, Status.successful
    grid = as_resolution(plan.resolution, process.flow)
    value, _, status = solve_cell_problem(process, grid, plan.diffusivity_rtol)
    return on_host(value), status


class RateEstimator(NamedTuple):
    """A plan, fitted to one problem's values. `status` says whether it suits them."""

    simulation: Simulation
    window: Window
    rule: StepRule
    dt: ScalarLike
    status: Status

    @classmethod
    def of(
        cls,
        plan: Plan,
        stepper: Stepper,
        shape: AbstractShape,
        solved: Array | None = None,
        strict: bool = True,
    ) -> Self:
        """Pass ā if it has been `solved` for. Unless `strict`, any valid values suit."""
        process, blocks, cell = stepper.process, plan.steps // BLOCK, Status.successful
        choice = as_array(plan.dt), plan.step_factor, plan.plain_steps is not None
        dt, needed, _, rule, status = step_for(stepper, shape, plan.rtol, *choice)
        given = as_array(plan.bias), as_array(plan.spacing)
        lattice, least = lattice_for(process, shape, dt, *given)
        if solved is None:
            solved, cell = solved_diffusivity(process, plan)
        schedule = Schedule.even(blocks, WINDOW, dt, rule.depth)
        spacing, noise = on_host(lattice.spacing), on_host(process).noise_covariance
        relative = rule.flow.relative
        window = on_host(Window(spacing, window_of(schedule), noise, solved, relative))
        outside = (window.spacing < on_host(least)).any() | has_failed(cell)
        status = first_failure(
            (has_failed(status) & (strict or status != Status.step_too_long), status),
            (strict and dt > plan.most_dt * needed, Status.step_too_long),
            (strict and outside, Status.outside_plan),
        )
        if not has_tracers(status):  # Under `vmap`, a loop of one length is faster.
            schedule = schedule.unless(has_failed(status))
        opening = np.asarray(max(blocks // WINDOW**2, 1), np.int32)
        count = CheckedCount(lattice, solved is None, opening, slots=plan.slots)
        width = min(pilot_paths(blocks, plan.paths) // 2, Simulation.cpu_width)
        return cls(Simulation(count, stepper, schedule, width), window, rule, dt, status)

    @property
    def lattice(self) -> Lattice:
        return self.simulation.functional.lattice  # pyright: ignore

    def coarsened(self, bias: float) -> Simulation:
        """The paths that check the step, past a lattice that is wide enough for them."""
        check = StepCheck.of(self.rule, self.dt)
        coarse = check.coarsened(self.simulation)
        model = coarse.stepper.process, self.lattice.shape
        lattice, _ = lattice_for(
            *model, as_array(self.dt * check.ratio), as_array(bias), None
        )
        return eqx.tree_at(lambda s: s.functional.lattice, coarse, lattice)

    def _variation(self, rows: Counts) -> tuple[Scalar, Scalar]:
        """An obstacle that crosses the cells keeps between none and all of its own."""
        spread, uncertainty = variation(rows.values.places.value)
        process = on_host(self.simulation.stepper.process)
        if process.obstacle_velocity is None:
            return spread, uncertainty
        xp = namespace(spread, process)
        crosses = process.flow.along_axes(process.obstacle_velocity).any()
        lost = xp.where(crosses, spread / 2, 0)
        return spread - lost, xp.hypot(uncertainty, lost)

    def rate(self, rows: Counts) -> Linearised:
        """γ at this step."""
        spread, _ = self._variation(rows)
        return self.window.linearised(rows.values.observables, spread)

    def result(self, fine: Counts, coarse: Counts, spacing: Point, rtol: float) -> Checked:
        """γ, from both sets of paths. `spacing` is that of the second."""
        (late, early, _), window, paths = fine.values, self.window, len(fine.sites)
        xp, (spread, uncertainty) = namespace(fine), self._variation(fine)
        rate = window.linearised(late, spread)
        other = window._replace(spacing=spacing).linearised(
            coarse.values.observables, spread
        )
        # One hit more, so that a set with none does not pass for an exact zero.
        one = window.spacing[0] / (paths * window.times[1]) * window.spacing[1:].prod()
        uneven = window.linearised(late, spread + uncertainty).value - rate.value
        noise = xp.hypot(rate.noise, xp.hypot(one, uneven))
        first = Mean(rate.value, noise, rate.value, rate.value, paths)
        second = first._replace(value=other.value, noise=other.noise)
        result = StepCheck.of(self.rule, self.dt).extrapolate(first, second, rtol)

        opened = BLOCK * self.dt * as_array(self.simulation.functional.opening)  # pyright: ignore
        before = window._replace(times=(opened, window.times[0]))
        drift = jax.tree.map(
            operator.sub, before.linearised(late._replace(hits=early), spread), rate
        )
        # The error counts a drift on less evidence than it takes to start again.
        likely, sure = (
            xp.fmax(abs(drift.value) - errors * drift.noise, 0) / _EARLY_EXCESS
            for errors in (significance(1, paths) - 1, significance(1, paths))
        )
        hidden = allowed_bias(rtol) / 2 * rate.value  # What the first guess leaves.
        bias = xp.hypot(result.bias, xp.hypot(likely, hidden))
        return result._replace(bias=bias, tolerance=rtol * result.value, of_horizon=sure)

    def horizon_share(self, rows: Counts, bias: float) -> Any:
        """The horizon, over the one that the rule calls for."""
        means = jax.tree.map(mean, rows.values.observables)
        # High by three errors, so that few paths do not fail a plan by chance.
        margin = 1 if means.diffusivity is None else 1 + 3 / len(rows.sites) ** 0.5
        model = self.rule, self.lattice, self.window.noise
        with np.errstate(all="ignore"):
            needed, _ = required_horizon(
                *model, margin * self.window.diffusivity(means), bias
            )
        return self.window.times[1] / needed
