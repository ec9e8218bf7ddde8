"""Paths, stored whole or at given times."""

import dataclasses
import math
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from .._core.checks import LimitError, all_finite, as_count, as_floats, as_setting, as_times
from .._core.compiling import aligned, jit, kernel_jit, take
from .._core.control import at_once
from .._core.monte_carlo import MAX_STEPS, Budget, Cost, progress_bar
from .._core.parallel import batch_width, map_rows
from .._core.platforms import on_accelerator
from .._core.positions import TiledPoint
from .._core.printing import AbstractModel
from .._core.status import Status, first_failure, raise_or_nan
from .._core.transforms import has_tracers, namespace, under_jit_or_vmap
from .._core.types import KeyLike, Numbers
from .diffusion import Diffusion
from .discretisation import MAX_BLOCKS
from .saved_steps import Piece, SavedSteps
from .stepper import BLOCK, Stepper

_State = tuple[TiledPoint, Any]  # Where paths are, and the flow's phase for each.
# The place of each wanted time among the start and the kept steps. `None` wants them all.
_Columns = Int[np.ndarray, " times"] | None

_PIECE, _LEAST_GROUP = 2**22, 2**11  # The floats, and the paths, that are drawn at once.
_MOST_BLOCKS = 2**12  # Ctrl-C waits for a piece, so none is longer.


class Paths(AbstractModel):
    """Sampled paths.

    Attributes:
        ts: The times since the start.
        xs: Each path's position at each time. Where `start` is too far from the origin
            for JAX's floats to show the motion, it is a NumPy array of float64.
        status: `Status.successful`, or what went wrong.
        t0: The flow's clock as each path starts, so that it reads `t0 + ts` later on.
    """

    ts: Float[Array, " times"]
    xs: Float[Array, "paths times d"]
    status: Status
    t0: Float[Array, " paths"] | None = None


def sample_paths(
    process: Diffusion,
    *,
    key: KeyLike,
    horizon: float | None = None,
    times: Numbers | None = None,
    dt: float,
    paths: int = 1,
    start: Numbers | None = None,
    t0: Numbers | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = 4e9,
    progress: bool | None = None,
    throw: bool = True,
) -> Paths:
    """Return sampled paths of a diffusion, at every step or at given times.

    Path i depends on `key` and i alone, so asking for more paths keeps the first ones.
    To continue them, pass `start=old.xs[:, -1]`, `t0=old.t0 + old.ts[-1]` and a new key.
    Autodiff gives each path's own derivative. In a chaotic flow that grows
    exponentially with time, and is of no use for averages.

    Args:
        process: The diffusion.
        key: A random key, or an integer seed.
        horizon: The last time. Every step up to it is stored, and so is the start.
        times: In place of `horizon`, the only times to store, in any order.
        dt: The step. It is shortened wherever it does not divide the time between two
            stored points.
        paths: How many paths.
        start: One point, or one for each path. By default uniform over a period cell.
        t0: The flow's clock at the start: one time, or one for each path. By default it
            is zero with a `start`, and otherwise uniform over the flow's period in time.
        solver: Any fixed-step diffrax SDE solver; `diffrax.Euler()` is Euler–Maruyama.
            By default `Splitting` if it serves the flow, and else Heun's method.
        max_steps: A request for more steps, over all paths, is refused.
        max_bytes: A larger result is refused. Little more memory than the result is taken.
        progress: Whether to show a bar. By default only on a terminal.
        throw: If false, a failure gives NaN and a status instead of an exception.
    """
    if (horizon is None) == (times is None):
        raise TypeError(
            "Pass either horizon, to store every step, or times, to store only those."
        )
    paths, dt = as_count("paths", paths), as_setting("dt", dt)
    stepper = Stepper.of(process, solver, key, start, paths).starting_at(t0, paths)
    budget = Budget("sample_paths", 1.0, paths, max_steps, max_bytes, progress, throw)
    if times is None:
        horizon = as_setting("horizon", horizon)
        saved, columns = SavedSteps.every(horizon, dt), None
    else:
        times = as_times("times", times)
        ordered, columns = np.unique(np.r_[0, times], return_inverse=True)
        saved, columns = SavedSteps.at(ordered[1:], dt), columns[1:]
    steps, stored = saved.steps.sum(), saved.size + 1.0 if times is None else len(times)
    request = f"Storing {paths} paths of {steps:.3g} steps"
    budget.check(request, Cost(steps, stored * process.dim), paths)
    if saved.blocks > MAX_BLOCKS:
        raise LimitError(f"{request} is beyond 2³² steps a path. Pass a shorter time.")
    # An accelerator keeps the paths if they fit, unless a far start may call for float64.
    fits = on_accelerator() and start is None and _width(stored, stepper, paths) >= paths
    if fits or has_tracers(stepper) or under_jit_or_vmap():
        kernel = _Positions(stepper, saved.pieces(1).beginning(0))
        xs, status = _in_one_piece(kernel, paths, columns)
    else:
        status = _status(process, xs := _in_pieces(stepper, saved, columns, budget))
    ts = jnp.linspace(0, horizon, int(stored)) if horizon else jnp.asarray(times, float)
    return Paths(ts, raise_or_nan(xs, status, throw), status, _clocks(stepper, t0, paths))


def _clocks(stepper: Stepper, t0: Numbers | None, paths: int) -> Float[Array, " paths"]:
    if t0 is None and stepper.process.flow.turn_rate is not None:
        return _random_clocks(stepper, paths)
    given = as_floats("t0", 0 if t0 is None else t0)
    return jnp.asarray(namespace(given).broadcast_to(given, (paths,)))


@at_once
@jit
def _random_clocks(stepper: Stepper, paths: int) -> Float[Array, " paths"]:
    rate: Any = stepper.process.flow.turn_rate
    phase: Any = stepper.first_phase(jnp.arange(paths, dtype=jnp.uint32))
    return phase / jnp.where(rate == 0, 1, rate)


def _width(stored: float, stepper: Stepper, paths: int) -> int:
    path_bytes = Cost(0, (stored + BLOCK) * stepper.process.dim).bytes
    return min(batch_width(256, path_bytes, paths), paths)


class _Positions(eqx.Module):
    """Points along each path. It is a scan and no functional, for reverse mode's sake."""

    stepper: Stepper
    piece: Piece
    # Where an earlier piece left the paths, by their index modulo their number.
    resumed: _State | None = None

    @kernel_jit
    def __call__(
        self, index: UInt32[Array, " paths"]
    ) -> tuple[Float[Array, "paths times d"], _State]:
        """Return the first position and the kept ones, and the state at the end."""
        stepper, period = self.stepper, self.stepper.process.flow.period
        first, dts, lengths, kept, rows, most = self.piece
        start = stepper.start(index, period)
        origin = start, stepper.first_phase(index)
        if self.resumed is not None:
            pairs = jax.tree.map(lambda x: x[index % len(x)], self.resumed), origin
            origin = jax.tree.map(lambda *x: jnp.where(first > 0, *x), *pairs)

        def advance(state: _State, block: tuple) -> tuple[_State, Array]:
            (here, phase), (number, dt, length) = state, block
            path, _, end = stepper.advance(index, here, first + number, dt, length, phase)
            xs = stepper.moves(here, start, period)[None] + jnp.stack(path, -1)[1:]
            return (end, stepper.later(phase, length.astype(dt.dtype) * dt)), xs

        def keep(carry: tuple[_State, Array], block: tuple) -> tuple:
            # A block writes `most` rows, and later blocks overwrite those that are theirs.
            (state, xs), step = advance(carry[0], block), BLOCK * jnp.uint32(block[0])
            row = jnp.searchsorted(kept, step)  # pyright: ignore
            new = take(xs, jax.lax.dynamic_slice_in_dim(kept, row, most) - step)  # pyright: ignore
            return (state, jax.lax.dynamic_update_slice_in_dim(carry[1], new, row, 0)), None

        x0 = stepper.moves(origin[0], start, period)
        blocks = jnp.arange(len(dts), dtype=jnp.int32), dts, lengths
        if kept is None:
            end, xs = jax.lax.scan(advance, origin, blocks)
        else:
            empty = jnp.zeros((rows + most, *x0.shape))
            (end, xs), _ = jax.lax.scan(keep, (origin, empty), blocks)
        xs = xs.reshape(-1, *x0.shape)[:rows]
        return jnp.concatenate([x0[None], xs]).swapaxes(0, 1), end


@at_once
def _in_one_piece(
    kernel: _Positions, paths: int, columns: _Columns
) -> tuple[Array, Status]:
    stepper = kernel.stepper
    if isinstance(stepper.solver, diffrax.AbstractRungeKutta):
        # A Runge–Kutta solver's own loop allows both modes of autodiff only if bounded.
        solver = dataclasses.replace(stepper.solver, scan_kind="bounded")
        kernel = eqx.tree_at(lambda k: k.stepper.solver, kernel, solver)
    moves = kernel(jnp.arange(paths, dtype=jnp.uint32))[0]
    xs = stepper.placed(moves if columns is None else moves[:, columns])
    return xs, _status(stepper.process, xs)


def _in_pieces(
    stepper: Stepper, saved: SavedSteps, columns: _Columns, budget: Budget
) -> Any:
    """Return the positions, written piece by piece so that little else is ever held."""
    paths, dim, kept = budget.count or 1, stepper.process.dim, int(saved.size)
    shape = paths, kept + 1 if columns is None else len(columns), dim
    xs = aligned(shape, jnp.result_type(float))
    count = max(kept * dim * min(paths, _LEAST_GROUP) / _PIECE, saved.blocks / _MOST_BLOCKS)
    pieces = saved.pieces(math.ceil(count))
    firsts = range(0, saved.blocks, pieces.blocks)
    group = 2 ** int(math.log2(max(_PIECE / (pieces.rows + 8) / dim, _LEAST_GROUP)))
    group = min(group, paths)
    width, total = _width(pieces.rows, stepper, group), paths * int(saved.steps.sum())
    with progress_bar("sample_paths", total, "steps", budget.progress) as bar:
        for first in range(0, paths, group):
            own, zeros = xs[first : first + group], np.zeros(group, xs.dtype)
            phase = None if stepper.process.flow.turn_rate is None else zeros
            here: Any = TiledPoint((zeros.astype(np.int32),) * dim, (zeros,) * dim), phase  # pyright: ignore
            for block in firsts:
                piece = pieces.beginning(block)
                kernel = _Positions(stepper, piece, here if len(firsts) > 1 else None)
                moves, here = map_rows(kernel, len(own), width=width, first=first)
                here = jax.tree.map(lambda x: np.resize(x, group), here)
                # Column `before` of all the points is column 0 of this piece.
                before, last = saved.before(np.array([block, block + pieces.blocks]))
                low = before + (block > 0)
                if columns is None:
                    own[:, low : last + 1] = moves[:, low - before : last + 1 - before]
                else:
                    due = (columns >= low) & (columns <= last)
                    own[:, due] = moves[:, columns[due] - before]
                bar.update(len(own) * int(piece.lengths.sum()))
    if stepper.starts is None:
        return jax.device_put(xs, may_alias=True)
    if stepper.starts.blurs(xs):
        request = "Storing paths so far from the origin, in float64,"
        budget.check(request, Cost(0, 3 * xs.size))
    return stepper.starts.placed(xs, in_place=True)


@jit
def _status(process: Diffusion, xs: Float[Array, "paths times d"]) -> Status:
    invalid = ~process.is_valid(), Status.invalid_input
    return first_failure(invalid, (~all_finite(xs), Status.not_finite))
