"""The points among which paths run, and the schedule on which they do."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, UInt32

from .._core.monte_carlo import Budget, Cost
from .._core.positions import Points, TiledPoint, resolved
from .._core.random import Stream, subkey
from .._core.status import Status, first_failure, has_failed
from .._core.transforms import (
    has_tracers,
    namespace,
    on_host,
    under_jit_or_vmap,
    without_derivative,
)
from .._core.types import Coordinates, Numbers, Point, Scalar, ScalarLike
from .._sde.bisection import bisect, near_steps
from .._sde.bridge import is_round, miss_chances
from .._sde.diffusion import Diffusion
from .._sde.discretisation import MAX_BLOCKS, Schedule, check_cost, choose_step
from .._sde.extrapolation import StepCheck
from .._sde.integrate import AbstractFunctional, Block, Simulation
from .._sde.step_size import StepRule, step_reach
from .._sde.stepper import BLOCK, Stepper
from .._shapes.base import AbstractShape, centred
from .cell_list import AbstractCells, Neighbour, Region, fold_neighbours
from .obstacles import AbstractField, AbstractObstacles

_T = TypeVar("_T")
_CELLS_PER_STEP = 8  # So many cells to search in a block cost about as much as its steps.


class Environment(eqx.Module):
    """A shape near the origin, and the points at which it may stop a path.

    Attributes:
        bounds: The shape's, which are too slow to find at every block.
        shift: Of the shape, as it was given. In a fresh random field, place does not
            matter, and it is `None`.
    """

    shape: AbstractShape
    bounds: tuple[Point, Point]
    cells: AbstractCells
    shift: TiledPoint | None

    def start(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> TiledPoint:
        start = stepper.start(index, self.cells.size)
        if self.shift is None:
            return jax.tree.map(jnp.zeros_like, start)
        return start.since(self.shift)

    def end(
        self, here: TiledPoint, block: Block, active: Bool[Array, " paths"]
    ) -> TiledPoint:
        """Where `block` leaves the paths that are `active`."""
        return choose(active, here.moved(block.displacement, self.cells.size), here)

    def moves(
        self, here: TiledPoint, stepper: Stepper, index: UInt32[Array, " paths"]
    ) -> Float[Array, "paths ... d"]:
        """What `stepper.placed` turns into the positions of paths that are `here`."""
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
        """`carry = visit(carry, p, x)` for each point p that a step may hit.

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
        """The chance that each step between the points `x` misses the shape.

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
        """The chance that each step of a block misses every obstacle."""

        def visit(miss: Array, obstacle: Neighbour, x: Coordinates) -> Array:
            own = self.miss_one(block, x, present := obstacle.site != 0, groups)
            return miss * jnp.where(present[None], own, 1)

        return self.fold(visit, jnp.ones_like(block.path[0][1:]), here, block, active)


def choose(condition: Bool[Array, " paths"], new: _T, old: _T) -> _T:
    """For each path, `new` or `old`. Paths lie along the last axis of every leaf."""
    return jax.tree.map(
        lambda x, y: jnp.where(jnp.broadcast_to(condition, x.shape), x, y), new, old
    )


class Discretisation(NamedTuple):
    """All that is settled before the first step.

    Attributes:
        dt: The step that no interval's exceeds.
        steps: The steps of one path.
        crowding: The cost of each, as a multiple of a step's among few points.
        status: On failure the schedule is empty.
    """

    environment: Environment
    schedule: Schedule
    dt: Scalar
    steps: Scalar
    crowding: Scalar
    rule: StepRule
    check: StepCheck
    status: Status

    def simulations(
        self, functional: AbstractFunctional, stepper: Stepper
    ) -> tuple[Simulation, Simulation]:
        """At this step, and at the one that checks it."""
        simulation = Simulation(functional, stepper, self.schedule)
        # Among many points, a block that went further would cost more than it saved.
        merged = namespace(self.crowding).where(self.crowding > 1, 1.0, 4.0)
        return simulation, self.check.coarsened(simulation, merged)

    def cost(self, budget: Budget, floats: int, expected: float, copies: int = 1) -> Cost:
        """The cost of so many `copies` of a path. Too large a run is refused."""
        if has_tracers(self.status) or has_failed(self.status):
            budget.check(budget.request, Cost(0, floats), expected)
            return Cost(1, floats)
        cost = Cost(copies * float(self.steps * self.crowding), floats)
        check_cost(budget, float(self.steps), cost, expected)
        return cost


def checked_model(
    stepper: Stepper, obstacles: _T, dt: Numbers | None, budget: Budget
) -> tuple[Stepper, _T, Numbers | None]:
    """With no derivative, and with starts that are known well enough for the obstacles."""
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


@np.errstate(all="ignore")  # An invalid model has its status.
def discretise(
    stepper: Stepper,
    obstacles: AbstractObstacles,
    times: np.ndarray,
    dt: Numbers | None,
    budget: Budget,
    factor: float,
    extrapolated: bool = True,
) -> Discretisation:
    """The environment, and the schedule through the increasing `times`."""
    step = choose_step(stepper, centred(obstacles.shape), budget, dt, factor, extrapolated)
    schedule = Schedule.through(times, step.dt, step.rule.depth)
    check = StepCheck.of(step.rule, schedule.dts.max())
    environment, crowding, valid = _environment(stepper, obstacles, schedule.dts.max())
    crowding, valid = on_host((crowding, valid))
    steps = namespace(schedule).maximum(
        schedule.ends[-1].astype(float) * BLOCK, float(times[-1]) / step.dt
    )
    # Outside `jit` these limits raise, and name the cost.
    unaffordable = under_jit_or_vmap(stepper, obstacles, dt) and ~(
        (steps * crowding <= budget.max_steps / (budget.count or 1))
        & (schedule.ends[-1] < MAX_BLOCKS)
    )
    status = first_failure(
        (~valid, Status.invalid_input), step.status, (unaffordable, Status.invalid_input)
    )
    schedule = schedule.unless(has_failed(status))
    return Discretisation(
        environment, schedule, step.dt, steps, crowding, step.rule, check, status
    )


@eqx.filter_jit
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
    """The usual sides of the box that one block must search."""
    low, high = shape.bounds()
    # The feature size keeps a cell's volume above zero for a flat shape at time zero.
    sides = jnp.maximum(high - low, shape.feature_size())
    return sides + 2 * step_reach(process, dt) + step_reach(process, BLOCK * dt) / 2
