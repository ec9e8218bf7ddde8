"""The one loop over blocks of steps. A path functional says what to keep of them."""

import abc
import dataclasses
import functools
import itertools
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PyTree, UInt32

from .._core.compiling import brief_jit, kernel_jit, opaque
from .._core.lockstep import greatest
from .._core.loops import as_one_function
from .._core.monte_carlo import AbstractKernel
from .._core.parallel import batch_width, stop_if_interrupted
from .._core.platforms import on_accelerator
from .._core.positions import TiledPoint
from .._core.random import Stream
from .._core.scanning import hoisted
from .._core.transforms import has_tracers, under_jit_or_vmap
from .._core.types import Coordinates, Point, Scalar
from .._shapes.orientation import Turns, turned
from .discretisation import MAX_BLOCKS, Schedule
from .stepper import BLOCK, Stepper

_BLOCKS_PER_CALL = 512  # Few enough for Ctrl-C to be prompt, also in a costly flow.
_INTERVALS = 16  # Schedules are padded to a multiple, so that they share compiled code.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Block:
    """Up to `BLOCK` steps of each path of a batch."""

    # With `index` and `number`, it fixes any further draw for these steps.
    stepper: Stepper
    index: UInt32[Array, " paths"]
    number: Int32[Array, ""]  # How many blocks came before.
    interval: Int32[Array, ""]  # The output interval that it lies in.
    time: Scalar  # When it starts.
    dt: Scalar
    steps: Int32[Array, ""]  # How many steps count. After those the path stands still.
    start: TiledPoint  # Where it starts, among the flow's cells.
    # The displacement from there, as the obstacles see it: `(steps + 1, paths)` for each
    # axis.
    path: Coordinates
    noise: Coordinates  # Each step's standard normals, `(steps, paths)` for each axis.
    # How many steps came before, counting those that stood still.
    first: UInt32[Array, "#paths"]
    # How many times a step is halved, where it comes near a shape.
    depth: Int32[Array | np.ndarray, ""]
    # The piece of each step that `path` spans, as in `Pieces`.
    node: Int32[ArrayLike, "#paths"] = 1
    # The flow's when it starts, if the flow varies in time.
    phase: Float[Array, " paths"] | None = None
    turns: Turns | None = None  # Each path's, if it meets a shape that turns randomly.

    @property
    def past_shape(self) -> Coordinates:
        """Return the `path` in the shape's own axes."""
        return turned(self.turns, self.path)

    @property
    def taken(self) -> Bool[Array, "steps 1"]:
        return jnp.arange(len(self.path[0]) - 1, dtype=jnp.int32)[:, None] < self.steps

    @property
    def displacement(self) -> Coordinates:
        return tuple(c[-1] for c in self.path)

    @property
    def in_flow(self) -> Coordinates:
        """Return where each step starts, from the centre of the block's first cell."""
        w = self.stepper.process.obstacle_velocity
        path = carried(self.path, w, self.dt, self.steps)
        return tuple(c[None] + y[:-1] for c, y in zip(self.start.offset, path, strict=True))

    def phases(self, ahead: Any = 0) -> Float[Array, "steps paths"] | None:
        """Return the flow's phase as each step starts, or as it ends if it is `ahead`."""
        if self.phase is None:
            return None
        steps = np.arange(len(self.noise[0]))[:, None] + ahead
        return self.stepper.later(self.phase[None], self.dt * steps.astype(self.dt.dtype))


def carried(
    path: Coordinates, velocity: Point | None, dt: Scalar, steps: Int32[Array, ""]
) -> Coordinates:
    """Return a block's `path`, plus a uniform motion."""
    if velocity is None:
        return path
    taken = jnp.minimum(jnp.arange(len(path[0]), dtype=jnp.int32), steps)
    times = dt * taken.astype(dt.dtype)[:, None]
    return tuple(c + times * w for c, w in zip(path, velocity, strict=True))


class AbstractFunctional(eqx.Module):
    """A function of a path, which is updated block by block."""

    @abc.abstractmethod
    def init(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> Any:
        """Return the state of the paths `index` at time zero."""

    @abc.abstractmethod
    def update(self, state: Any, *blocks: Block) -> Any:
        """Return the state after one more block, or after one of each path of a pair.

        A block may have no steps, and must then change no result.
        """

    def save(self, state: Any) -> PyTree:
        """Return what to keep at the end of each interval, with a row for each path."""
        return None

    def finalize(
        self, simulation: "Simulation", index: Array, state: Any, saved: PyTree
    ) -> PyTree:
        """Return the rows, from the last state and what was `saved` in each interval."""
        return saved

    def is_active(self, state: Any) -> Bool[ArrayLike, "#paths"]:
        """Return which paths still need steps. `update` must keep the others' state."""
        return True

    @property
    def is_paired(self) -> bool:
        """Return whether each sample is two independent paths from one start."""
        return False

    def turns(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> Turns | None:
        """Return the orientation at which each path meets the shape, if that is random."""
        return None

    @property
    def table_bytes(self) -> float:
        """Return the memory that a path's state takes, if that is much."""
        return 0

    @property
    def slots(self) -> Any:
        """Return the size of a path's table, as in `AbstractKernel`."""
        return 0

    def with_slots(self, slots: Any) -> Self:
        return self

    def overflowed(self, rows: PyTree) -> Bool[ArrayLike, ""]:
        return False


class Simulation(AbstractKernel):
    """A functional of paths that follow a schedule, as a Monte Carlo kernel.

    The schedule is data, so one compiled loop serves every step and horizon.
    """

    functional: AbstractFunctional
    stepper: Stepper
    schedule: Schedule
    cpu_width: int = 128  # The paths in a CPU's batch.

    def __call__(self, index: UInt32[Array, " paths"]) -> PyTree:
        padded, loop = _begin(self, index)
        at_once = has_tracers(loop, self.stepper)
        blocks, unfinished = MAX_BLOCKS + 1 if at_once else _BLOCKS_PER_CALL, True
        shares = itertools.count(1)
        # Without the starts, whose number would call for another compiled loop.
        stepper = Stepper(self.stepper.process, self.stepper.solver, self.stepper.key)
        while unfinished:
            loop, more = _continue((self.functional, stepper, padded, index), loop, blocks)
            if unfinished := not at_once and more:
                done = next(shares) * blocks / int(self.schedule.ends[-1])
                stop_if_interrupted(more, done)
        return _finish(self, index, loop)

    def width(self, rows: float) -> int:
        # Eager calls share one width, and so one compiled loop. A traced call has its own.
        is_traced = under_jit_or_vmap(self)
        width = min(int(rows), self.cpu_width) if is_traced else self.cpu_width
        # XLA may hold a second copy of a table.
        row_bytes = 2 * self.functional.table_bytes + 64 * BLOCK * self.stepper.process.dim
        return batch_width(width, row_bytes + 32 * self.schedule.ends.size, rows)

    @property
    def length(self) -> Any:
        return self.schedule.steps

    @property
    def steps(self) -> Any:
        return (1 + self.functional.is_paired) * self.length

    def unless(self, failed: Bool[ArrayLike, ""]) -> Self:
        return dataclasses.replace(self, schedule=self.schedule.unless(failed))

    @property
    def slots(self) -> Any:
        return self.functional.slots

    def with_slots(self, slots: Any) -> Self:
        return dataclasses.replace(self, functional=self.functional.with_slots(slots))

    def overflowed(self, rows: PyTree) -> Bool[ArrayLike, ""]:
        return self.functional.overflowed(rows)


class _Paths(NamedTuple):
    number: Int32[Array, ""]
    positions: tuple[TiledPoint, ...]
    state: Any
    phase: Float[Array, " paths"] | None


class _Loop(NamedTuple):
    paths: _Paths
    saved: PyTree
    interval: Int32[Array, ""]
    intervals: Int32[Array, ""]


@brief_jit
def _begin(
    simulation: Simulation, index: UInt32[Array, " paths"]
) -> tuple[Schedule, _Loop]:
    functional, stepper = opaque((simulation.functional, simulation.stepper))
    schedule, intervals = simulation.schedule, simulation.schedule.ends.size
    each = (jnp.pad(x, (0, -intervals % _INTERVALS), "edge") for x in schedule[:3])
    padded = Schedule._make((*each, *schedule[3:]))
    start = stepper.start(index, stepper.process.flow.period)
    state, zero = functional.init(stepper, index), jnp.int32(0)
    count, first = padded.ends.size, functional.save(state)
    saved = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), first)
    starts = (start,) * (1 + functional.is_paired)
    paths = _Paths(zero, starts, state, stepper.first_phase(index))
    return padded, _Loop(paths, saved, zero, jnp.int32(intervals))


@functools.partial(kernel_jit, donate=True)  # Or each call copies the tables.
def _continue(
    fixed: tuple[AbstractFunctional, Stepper, Schedule, UInt32[Array, " paths"]],
    loop: _Loop,
    blocks: int,
) -> tuple[_Loop, Bool[Array, ""]]:
    """Return the loop after at most so many more `blocks`, and whether any are left."""
    functional, stepper, schedule, index = opaque(fixed)
    steppers = [stepper, *[stepper.independent(Stream.SECOND_PATH)] * functional.is_paired]
    pause, times = loop.paths.number + blocks, jnp.pad(schedule.times, (1, 0))
    turns = functional.turns(stepper, index)

    def is_active(paths: _Paths) -> Bool[Array, ""]:
        return jnp.any(jnp.asarray(functional.is_active(paths.state)))

    def run_interval(loop: _Loop) -> _Loop:
        i = loop.interval
        first = jnp.pad(schedule.ends, (1, 0))[i]
        end, dt, length = (x[i] for x in schedule[:3])

        def is_busy(paths: _Paths) -> Bool[Array, ""]:
            return (paths.number < jnp.minimum(end, pause)) & is_active(paths)

        def run_block(paths: _Paths) -> _Paths:
            number, taken, ends, busy = paths.number, [], [], is_busy(paths)
            steps = jnp.where(busy, length, 0)  # Under `vmap` it may be waiting for others.
            earlier = (number - first).astype(dt.dtype) * length.astype(dt.dtype)
            time = times[i] + earlier * dt
            clock = number, i, time, jnp.maximum(dt, schedule.instant), steps
            rest = number.astype(jnp.uint32) * BLOCK, schedule.depth, 1, paths.phase, turns
            w = steppers[0].process.obstacle_velocity
            for stepper, start in zip(steppers, paths.positions, strict=True):
                block = index, start, number, dt, steps, paths.phase
                path, noise, last = as_one_function(Stepper.advance, stepper, *block)
                path = carried(path, None if w is None else -w, dt, steps)
                taken.append(Block(stepper, index, *clock, start, path, noise, *rest))
                ends.append(last)
            phase = steppers[0].later(paths.phase, steps.astype(dt.dtype) * dt)
            state = as_one_function(
                type(functional).update, functional, paths.state, *taken
            )
            return _Paths(number + busy.astype(number.dtype), tuple(ends), state, phase)

        body = hoisted(run_block, loop.paths)[0] if on_accelerator() else run_block
        with jax.named_scope("jaxsausage.blocks"):  # Profiles find the loop by this name.
            paths = jax.lax.while_loop(lambda x: greatest(is_busy(x)), body, loop.paths)
        new = functional.save(paths.state)
        saved = jax.tree.map(lambda x, y: x.at[i].set(y), loop.saved, new)
        ended = (paths.number >= end) | ~is_active(paths)
        paths = paths._replace(number=jnp.where(ended, end, paths.number))
        return _Loop(paths, saved, i + ended.astype(i.dtype), loop.intervals)

    loop = jax.lax.while_loop(
        lambda x: greatest((x.interval < x.intervals) & (x.paths.number < pause)),
        run_interval,
        loop,
    )
    return loop, loop.interval < loop.intervals


@brief_jit
def _finish(simulation: Simulation, index: UInt32[Array, " paths"], loop: _Loop) -> PyTree:
    count = simulation.schedule.ends.size
    saved = jax.tree.map(lambda x: x[:count].swapaxes(0, 1), loop.saved)
    return simulation.functional.finalize(simulation, index, loop.paths.state, saved)
