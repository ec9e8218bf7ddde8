"""The chance of survival, and its derivatives in the obstacles' shape and intensity."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, UInt32

from .._core.checks import as_times
from .._core.control import in_turn
from .._core.estimate import Outcome, real, whole
from .._core.monte_carlo import FAINT, FEW, Budget
from .._core.positions import TiledPoint
from .._core.random import Stream
from .._core.statistics import Moments
from .._core.status import Status, first_failure, raise_or_nan
from .._core.transforms import (
    detached,
    has_tracers,
    namespace,
    outside_autodiff,
    without_derivative,
)
from .._core.types import Coordinates, Numbers, Scalar, ScalarLike
from .._sausage.site_table import (
    AbstractTableFunctional,
    Counts,
    SiteTable,
    is_full,
    relevant,
)
from .._sde.discretisation import as_array, choose_step
from .._sde.estimate import Run, estimate, fixed_sample
from .._sde.extrapolation import Checked, Mean
from .._sde.hits import NEGLIGIBLE
from .._sde.integrate import AbstractFunctional, Block, Simulation
from .._sde.problem import Trial
from .._sde.shape_differences import (
    AbstractRerun,
    Change,
    difference,
    in_place,
    with_shape_derivative,
)
from .._sde.stepper import Stepper
from .._shapes.base import centred
from .cell_list import Neighbour
from .environment import AbstractAmongObstacles, Environment, checked_model
from .obstacles import AbstractField, Obstacles

OVERSAMPLING = 4  # Test points for each obstacle.
# A path is dropped at this weight, which it reaches by 160 hits, long before its table
# is full.
_LEAST_WEIGHT = 1e-20

_STEP = 0.02  # This is in the intensity, of which each path's weight is a smooth function.


class Weighted(NamedTuple):
    """Where one or two paths have gone, and the chance that they met no obstacle."""

    weight: Float[Array, "*n"]
    moves: Float[Array, "*n copies d"]


class _Survivors(NamedTuple):
    positions: tuple[TiledPoint, ...]
    weight: Float[Array, " paths"]
    table: SiteTable


def _weighted(simulation: Simulation, index: Array, saved: tuple) -> Weighted:
    environment: Environment = simulation.functional.environment  # pyright: ignore
    each = [environment.moves(x, simulation.stepper, index) for x in saved[0]]
    moves = jnp.stack(each, 2)
    # A path that is lost to NaN meets no obstacle, and must not pass for a survivor.
    return Weighted(jnp.where(jnp.isfinite(moves).all((2, 3)), saved[1], jnp.nan), moves)


class ExplicitSurvival(AbstractFunctional):
    """The chance of having missed each obstacle, given the path's sampled points."""

    environment: Environment

    def init(self, stepper: Stepper, index: Array) -> tuple[TiledPoint, Array]:
        return self.environment.start(stepper, index), jnp.ones(index.size)

    def is_active(self, state: tuple) -> Bool[Array, " paths"]:
        return state[1] > 0

    def update(self, state: tuple, *blocks: Block) -> tuple[TiledPoint, Array]:
        here = state[0], blocks[0], self.is_active(state)
        miss = self.environment.miss_all(*here)
        return self.environment.end(*here), state[1] * miss.prod(0)

    def save(self, state: tuple) -> tuple:
        return state[:1], state[1]

    def finalize(
        self, simulation: Simulation, index: Array, state: tuple, saved: tuple
    ) -> Weighted:
        return _weighted(simulation, index, saved)


class SausageSurvival(AbstractTableFunctional):
    """An unbiased estimate of exp(−ρ|S|), where S unites the sausages of `moment` paths.

    The exponential of a noisy volume would be too large. Instead the environment has
    Poisson test points of intensity λ = `oversampling` · ρ, and the reflected shape. If
    point i is in S with chance hᵢ, the mean of ∏(1 − ρhᵢ/λ) is exactly exp(−ρ∫h).
    """

    environment: Environment
    moment: int = eqx.field(static=True)
    oversampling: ScalarLike = OVERSAMPLING

    @property
    def is_paired(self) -> bool:
        return self.moment == 2

    def init(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> _Survivors:
        positions = (self.environment.start(stepper, index),) * self.moment
        table = SiteTable.empty(index.size, self.slots)
        return _Survivors(positions, jnp.ones(index.size), table)

    def is_active(self, state: _Survivors) -> Bool[Array, " paths"]:
        return (state.weight > 0) & ~is_full(state.table.used, self.slots)

    def update(self, state: _Survivors, *blocks: Block) -> _Survivors:
        def test(
            block: Block, carry: tuple, point: Neighbour, x: Coordinates
        ) -> tuple[Array, SiteTable]:
            """Update one test point's factor. It is in the sausage when p − X is in K̂."""
            weight, table = carry
            site = jnp.where(weight > 0, point.site, 0)
            unhit = table.look_up(table.survival, table.find(site)[0]) > NEGLIGIBLE
            wanted = (site != 0) & unhit
            miss = self.environment.miss_one(block, x, wanted).prod(0)
            table, unhit, hit = table.record(relevant(site, miss), miss)
            weight *= 1 - hit / (self.oversampling - 1 + unhit)
            return jnp.where(weight < _LEAST_WEIGHT, 0, weight), table

        carry, ends, active = state[1:], [], self.is_active(state)
        for here, block in zip(state.positions, blocks, strict=True):
            visit = functools.partial(test, block)
            carry = self.environment.fold(visit, carry, here, block, active, sign=-1)
            ends.append(self.environment.end(here, block, active))
        return _Survivors(tuple(ends), *carry)

    def save(self, state: _Survivors) -> tuple:
        return state.positions, state.weight

    def finalize(
        self, simulation: Simulation, index: Array, state: _Survivors, saved: tuple
    ) -> Counts:
        return Counts(_weighted(simulation, index, saved), state.table.used)


class AbstractSurvivors(AbstractAmongObstacles):
    """Paths weighted by their chance of survival, in one field or over all of them."""

    times: Float[Any, " times"]  # The times that are wanted, in any order.
    columns: Any  # The output of the paths at which each of them falls.
    moment: int  # How many independent paths in one field must survive.

    @classmethod
    def of(cls, stepper: Stepper, obstacles: Any, dt: Any, budget: Budget, **fields: Any):
        """Return the problem, whose other `fields` include those that `outputs` gives."""
        if isinstance(obstacles, Obstacles):
            # With one key, the two routes share no draw. These points measure the sausage
            # of K̂ = −K, which must miss every centre.
            stepper = stepper.independent(Stream.SAUSAGE_ROUTE)
            tests = obstacles.shape.reflected(), OVERSAMPLING * obstacles.intensity
            obstacles = eqx.tree_at(_differentiable_parts, obstacles, tests)
        step = choose_step(stepper, centred(obstacles.shape), budget, dt)
        return cls(stepper, obstacles, step=step, rtol=budget.rtol, **fields)

    @property
    def points(self) -> int:
        return 1 if self.stepper.starts is None else len(self.stepper.starts.rest)

    @property
    def floats(self) -> int:
        return len(self.gaps) * (self.moment * self.stepper.process.dim + 2)

    def functional(self, environment: Environment) -> AbstractFunctional:
        if isinstance(self.obstacles, AbstractField):
            return ExplicitSurvival(environment)
        return SausageSurvival(environment, self.moment, as_array(OVERSAMPLING))

    def weighted(self, drawn: PyTree) -> Any:
        return drawn if isinstance(drawn, Weighted) else drawn.values

    def is_exact(self, first: Float[Any, " points"]) -> Bool[Any, "times points"]:
        """Return where a fixed start settles the value, given its `first` weight."""
        is_fixed = _has_fixed_starts(self.stepper, self.obstacles)
        return is_fixed & ((self.times == 0)[:, None] | (first == 0)[None])

    def settings(self, run: Run, budget: Budget) -> dict[str, Any]:
        method = "explicit" if isinstance(self.obstacles, AbstractField) else "sausage"
        paths, dt = whole(run.result.paths), real(run.trial.details[1])
        rtol = None if budget.count else budget.rtol
        return {"method": method, "paths": paths, "rtol": rtol, "dt": dt}


def outputs(times: np.ndarray, stepper: Stepper, obstacles: object) -> dict[str, Any]:
    """Return the fields for some `times`. Time zero shows if a start is in an obstacle."""
    saved = np.union1d(times, [0.0] * _has_fixed_starts(stepper, obstacles))
    columns = np.searchsorted(saved, times)
    return {"gaps": np.diff(saved, prepend=0), "times": times, "columns": columns}


def _has_fixed_starts(stepper: Stepper, obstacles: object) -> bool:
    return isinstance(obstacles, AbstractField) and stepper.starts is not None


class _Survival(AbstractSurvivors):
    def result(self, trial: Trial, *tallies: PyTree) -> Checked:
        fine, coarse = (self._mean(self.weighted(x).weight) for x in tallies)
        result = trial.details[0].extrapolate(fine, coarse, self.rtol)
        scale = namespace(result).maximum(result.value, FAINT)
        return result._replace(tolerance=self.rtol * scale)

    def _mean(self, weights: Moments) -> Mean:
        """Return the mean, whose error counts one more path, as heavy as is plausible."""
        xp, (count, alive, squares, heaviest) = namespace(weights), weights
        shares = count * alive / xp.where(heaviest > 0, heaviest, 1)
        is_few = shares**2 <= FEW * (squares + shares**2 / count)
        noise = weights.error(xp.where(is_few, 1, heaviest))[self.columns]
        alive, is_exact = alive[self.columns], self.is_exact(heaviest[:1])[:, 0]
        # A relative bias b in the hit rate moves S by b S log S.
        bias_scale = -alive * xp.log(xp.maximum(alive, 1e-30))
        noise, bias_scale = (xp.where(is_exact, 0, x) for x in (noise, bias_scale))
        return Mean(alive, noise, alive, bias_scale, count)


def surviving_share(
    stepper: Stepper,
    obstacles: Obstacles | AbstractField,
    times: Numbers,
    dt: Numbers | None,
    budget: Budget,
) -> Outcome:
    parts = detached(_differentiable_parts(obstacles))
    fixed = eqx.tree_at(_differentiable_parts, obstacles, parts)
    stepper, fixed, dt = checked_model(stepper, fixed, dt, budget)
    at = outputs(as_times("times", times), stepper, fixed)
    return _survival(stepper, fixed, obstacles, at, np.shape(times), dt, budget)  # pyright: ignore


@in_turn
def _survival(
    stepper: Stepper,
    fixed: Obstacles | AbstractField,
    varied: Obstacles | AbstractField,
    at: dict[str, Any],
    axes: tuple[int, ...],
    dt: Numbers | None,
    budget: Budget,
) -> Outcome:
    problem = _Survival.of(stepper, fixed, dt, budget, moment=1, **at)
    run = estimate(problem, budget)
    value, error, bias, status, _ = run.outcome(strict=dt is None)
    is_short = not budget.count and (error > run.result.tolerance).any()
    status = first_failure(status, (is_short, Status.short_of_rtol))
    if has_tracers(_differentiable_parts(varied)):
        rerun = _Rerun(budget, run.paths * run.kernel.steps, problem, run.kernel, run.paths)
        if isinstance(varied, AbstractField):
            value = with_shape_derivative(value, in_place(varied.shape, moves=True), rerun)
        else:
            shape = in_place(varied.shape.reflected(), moves=False)
            value = jnp.asarray(with_shape_derivative(value, shape, rerun), float)
            value = _of_intensity(varied.intensity, value, rerun)
    parts = (x.reshape(axes) for x in (value, error, bias))
    return Outcome(*parts, status, problem.settings(run, budget))  # pyright: ignore


def _differentiable_parts(obstacles: Obstacles | AbstractField) -> tuple[Any, ...]:
    """Return the shape and a law's intensity. One field's centres would jump with that."""
    if isinstance(obstacles, Obstacles):
        return obstacles.shape, obstacles.intensity
    return (obstacles.shape,)


class _Rerun(AbstractRerun):
    problem: _Survival
    simulation: Simulation
    paths: Any

    def __call__(self, change: Change) -> Float[Array, " times"]:
        rule, rtol = self.problem.step.rule, self.problem.rtol
        simulation = change.deepened(self.simulation, rule, rtol)
        low, high = simulation.functional.environment.bounds  # pyright: ignore
        new = change.shape, (low - change.margin, high + change.margin)

        def where(s: Any) -> tuple:
            return s.functional.environment.shape, s.functional.environment.bounds

        return self._survival(eqx.tree_at(where, simulation, new))

    def denser(self, factor: float) -> Float[Array, " times"]:
        """Return the survival if each test point stands for more of an obstacle."""
        share = as_array(OVERSAMPLING / factor)
        denser = eqx.tree_at(lambda s: s.functional.oversampling, self.simulation, share)
        return self._survival(denser)

    def _survival(self, simulation: Simulation) -> Float[Array, " times"]:
        tally, status = fixed_sample(simulation, self.paths, self.budget)
        alive = self.problem.weighted(tally).weight.mean[self.problem.columns]
        return raise_or_nan(as_array(alive), status, self.budget.throw)


@eqx.filter_custom_jvp
def _of_intensity(intensity: Scalar, value: Array, rerun: _Rerun) -> Array:
    return value


@_of_intensity.def_jvp
def _of_intensity_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    message = "survival has a first derivative only. Take differences of that."
    intensity, value, rerun = without_derivative(primals, message)
    passed = jnp.zeros_like(value) if tangents[1] is None else tangents[1]
    if tangents[0] is None:
        return value, passed
    with outside_autodiff(intensity, value, rerun):
        ends = rerun.denser(1 - _STEP), rerun.denser(1 + _STEP)
        slope = difference(value, *ends, 2 * _STEP * intensity)
    return value, passed + slope * tangents[0]
