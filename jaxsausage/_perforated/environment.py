"""The points among which paths run, and the schedule on which they do."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, UInt32

from .._core.compiling import jit
from .._core.monte_carlo import PILOT, Budget, Cost
from .._core.positions import Points, TiledPoint, resolved
from .._core.random import Stream, subkey
from .._core.status import Status, first_failure
from .._core.transforms import namespace, on_host, without_derivative
from .._core.types import Coordinates, Numbers, Point, Scalar, ScalarLike
from .._sde.diffusion import Diffusion
from .._sde.discretisation import Schedule, Step, as_array
from .._sde.extrapolation import StepCheck
from .._sde.hits import bisect, miss_chances, near_steps
from .._sde.integrate import AbstractFunctional, Block, Simulation
from .._sde.problem import AbstractProblem, Factors, Trial
from .._sde.step_size import step_reach
from .._sde.stepper import BLOCK, Stepper
from .._sde.whitening import is_round
from .._shapes.base import AbstractShape, centred
from .cell_list import AbstractCells, Neighbour, Region, fold_neighbours
from .obstacles import AbstractField, AbstractObstacles

_T = TypeVar("_T")
_USUAL_VARIANCE = 0.1  # A path's relative variance is about this, which gives a run's cost.
_CELLS_PER_STEP = 8  # So many cells to search in a block cost about as much as its steps.


class Environment(eqx.Module):
    """A shape near the origin, and the points at which it may stop a path."""

    shape: AbstractShape
    bounds: tuple[Point, Point]  # The shape's, which are too slow to find at every block.
    cells: AbstractCells
    # Of the shape, as it was given. In a fresh random field, place does not matter, and it
    # is `None`.
    shift: TiledPoint | None

    def start(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> TiledPoint:
        start = stepper.start(index, self.cells.size)
        if self.shift is None:
            return jax.tree.map(jnp.zeros_like, start)
        return start.since(self.shift)

    def end(
        self, here: TiledPoint, block: Block, active: Bool[Array, " paths"]
    ) -> TiledPoint:
        """Return where `block` leaves the paths that are `active`."""
        return choose(active, here.moved(block.displacement, self.cells.size), here)

    def moves(
        self, here: TiledPoint, stepper: Stepper, index: UInt32[Array, " paths"]
    ) -> Float[Array, "paths ... d"]:
        """Return what `stepper.placed` turns into the positions of paths `here`."""
        size, start = self.cells.size, stepper.start(index, self.cells.size)
        gone = here.since(self.start(stepper, index))
        return stepper.moves(gone.since(jax.tree.map(jnp.negative, start)), start, size)

    def fold(
        self,
        visit: Callable[[_T, Neighbour, Coordinates], _T],
        carry: _T,
        here: TiledPoint,
        block: Block,
        active: Bool[Array, " paths"],
        sign: int = 1,
    ) -> _T:
        """Return `carry` after `visit(carry, p, x)` for each point p that may be hit.

        That is when x = `sign` · (X − p) is in the shape, for X along the block's path.
        """
        low, high = self.bounds
        low, high = (-high, -low) if sign > 0 else (low, high)
        reach = step_reach(block.stepper.process, block.dt)
        low = jnp.stack([c.min(0) for c in block.path]) + (low - reach)[:, None]
        high = jnp.stack([c.max(0) for c in block.path]) + (high + reach)[:, None]

        def visit_point(carry: _T, point: Neighbour) -> _T:
            pairs = zip(block.path, point.centre, strict=True)
            return visit(carry, point, tuple(sign * (x - p[None]) for x, p in pairs))

        cells = self.cells.for_paths(block.index)
        return fold_neighbours(cells, Region(here, low, high, active), visit_point, carry)

    def miss_one(
        self,
        block: Block,
        x: Coordinates,
        wanted: Bool[Array, " paths"],
        groups: Int32[ArrayLike, "#steps 1"] = 0,
    ) -> Float[Array, "steps paths"]:
        """Return the chance that each step between the points `x` misses the shape.

        Only the product over each of the `groups` counts, and only on the `wanted` paths.
        """
        if is_round(process := block.stepper.process, self.shape):
            return jnp.where(block.taken, miss_chances(process, self.shape, x, block.dt), 1)
        near = wanted[None] & near_steps(block, x, self.bounds)
        return bisect(block, self.shape, x, near, groups, alone=False)[0]

    def miss_all(
        self,
        here: TiledPoint,
        block: Block,
        active: Bool[Array, " paths"],
        groups: Int32[ArrayLike, "#steps 1"] = 0,
    ) -> Float[Array, "steps paths"]:
        """Return the chance that each step of a block misses every obstacle."""

        def visit(miss: Array, obstacle: Neighbour, x: Coordinates) -> Array:
            own = self.miss_one(block, x, present := obstacle.site != 0, groups)
            return miss * jnp.where(present[None], own, 1)

        return self.fold(visit, jnp.ones_like(block.path[0][1:]), here, block, active)


def choose(condition: Bool[Array, " paths"], new: _T, old: _T) -> _T:
    """Return `new` or `old` for each path. Paths lie along every leaf's last axis."""
    return jax.tree.map(
        lambda x, y: jnp.where(jnp.broadcast_to(condition, x.shape), x, y), new, old
    )


class AbstractAmongObstacles(AbstractProblem):
    """A problem whose paths run among `obstacles`, and report after each of the `gaps`."""

    stepper: Stepper
    obstacles: AbstractObstacles
    gaps: Float[Any, " times"]
    step: Step
    rtol: float

    @abc.abstractmethod
    def functional(self, environment: Environment) -> AbstractFunctional: ...

    @property
    def refines(self) -> Factors:
        return Factors(not self.step.is_given, False)

    @property
    def floats(self) -> int:
        """Return how many numbers each path yields."""
        return len(self.gaps) * (self.stepper.process.dim + 2)

    def discretise(self, factors: Factors) -> Trial:
        """Return the paths, with their `StepCheck` and longest step as the details."""
        rule, longest = self.step.rule, self.step.dt * as_array(factors.step)
        schedule = Schedule.over(self.gaps, longest, rule.depth)
        check = StepCheck.of(rule, schedule.dts.max())
        environment, *facts = _environment(self.stepper, self.obstacles, schedule.dts.max())
        (crowding, is_valid), xp = on_host(facts), namespace(facts)
        fine = Simulation(self.functional(environment), self.stepper, schedule)
        # Among many points, a block that went further would cost more than it saved.
        coarse = check.coarsened(fine, xp.where(crowding > 1, 1.0, 4.0))
        steps = xp.maximum(fine.steps, self.gaps.sum() / longest) * crowding
        status = first_failure((~is_valid, Status.invalid_input), self.step.status)
        expected = max(PILOT, _USUAL_VARIANCE / self.rtol**2)
        cost = Cost(steps, self.floats)
        return Trial((fine, coarse), cost, status, (check, longest), PILOT, expected)


def checked_model(
    stepper: Stepper, obstacles: _T, dt: Numbers | None, budget: Budget
) -> tuple[Stepper, _T, Numbers | None]:
    """Return a model with no derivative, whose starts are known well enough."""
    stepper, obstacles, dt = without_derivative(
        (stepper, obstacles, dt),
        f"{budget.caller} has no derivative in the process, the obstacles or the points, "
        "though survival has one in the shape and in the intensity of Obstacles. "
        "Differentiate homogenize, or take a finite difference.",
    )
    if isinstance(obstacles, AbstractField) and stepper.starts is not None:
        (start, rest, error), size = stepper.starts, obstacles.shape.feature_size()
        name = "A start, or a centre near it,"
        start = resolved(name, start, error + obstacles.rounding, size, "the shape's size")
        stepper = dataclasses.replace(stepper, starts=Points(start, rest, error))
    return stepper, obstacles, dt


@jit
def _environment(
    stepper: Stepper, obstacles: AbstractObstacles, dt: ScalarLike
) -> tuple[Environment, Scalar, Bool[Array, ""]]:
    shape, moved, shift = centred(obstacles.shape), obstacles.shape.as_transformed(), None
    box = _block_box(stepper.process, shape, jnp.asarray(dt))
    cells = obstacles.cells(subkey(stepper.key, Stream.OBSTACLES), box)
    crowding = jnp.maximum(jnp.prod(1 + box / cells.size) / _CELLS_PER_STEP, 1)
    if isinstance(obstacles, AbstractField):
        shift = TiledPoint.exactly(tuple(moved.shift), tuple(moved.rest), cells.size)
    return Environment(shape, shape.bounds(), cells, shift), crowding, obstacles.is_valid()


def _block_box(process: Diffusion, shape: AbstractShape, dt: Scalar) -> Point:
    """Return the usual sides of the box that one block must search."""
    low, high = shape.bounds()
    # The feature size keeps a cell's volume above zero for a flat shape at time zero.
    sides = jnp.maximum(high - low, shape.feature_size())
    return sides + 2 * step_reach(process, dt) + step_reach(process, BLOCK * dt) / 2
