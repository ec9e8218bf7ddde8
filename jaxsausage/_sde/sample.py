"""Whole paths, stored."""

import dataclasses
import math
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32, UInt32

from .._core.checks import all_finite, as_count, as_setting
from .._core.compiling import jit, kernel_jit
from .._core.control import at_once
from .._core.monte_carlo import MAX_STEPS, Budget, Cost, progress_bar
from .._core.parallel import batch_width, map_rows
from .._core.platforms import on_accelerator
from .._core.positions import TiledPoint
from .._core.printing import AbstractModel
from .._core.status import Status, first_failure, raise_or_nan
from .._core.transforms import has_tracers, under_jit_or_vmap
from .._core.types import KeyLike, Numbers, Scalar
from .diffusion import Diffusion
from .discretisation import step_count
from .stepper import BLOCK, Stepper

_State = tuple[TiledPoint, Any]  # Where paths are, and the flow's phase for each.

_PIECE, _LEAST_GROUP = 2**22, 2**11  # The floats, and the paths, that are drawn at once.
_ALIGNMENT = 64


class Paths(AbstractModel):
    """Sampled paths.

    Attributes:
        ts: The times, from 0 to the horizon.
        xs: Each path's position at each time. Where `start` is too far from the origin
            for JAX's floats to show the motion, it is a NumPy array of float64.
        status: `Status.successful`, or what went wrong.
    """

    ts: Float[Array, " times"]
    xs: Float[Array, "paths times d"]
    status: Status


def sample_paths(
    process: Diffusion,
    *,
    key: KeyLike,
    horizon: float,
    dt: float,
    paths: int = 1,
    start: Numbers | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = 4e9,
    progress: bool | None = None,
    throw: bool = True,
) -> Paths:
    """Return sampled paths of a diffusion, at equally spaced times.

    Path i depends on `key` and i alone, so asking for more paths keeps the first ones.
    Autodiff gives each path's own derivative. In a chaotic flow that grows
    exponentially with time, and is of no use for averages.

    Args:
        process: The diffusion.
        key: A random key, or an integer seed.
        horizon: The last time.
        dt: The step. It is shortened if it does not divide `horizon`.
        paths: How many paths.
        start: One point, or one for each path. By default uniform over a period cell,
            and at a uniform phase of a flow that varies in time.
        solver: Any fixed-step diffrax SDE solver; `diffrax.Euler()` is Euler–Maruyama.
            By default `Splitting` if it serves the flow, and else Heun's method.
        max_steps: A request for more steps, over all paths, is refused.
        max_bytes: A larger result is refused. Little more memory than the result is taken.
        progress: Whether to show a bar. By default only on a terminal.
        throw: If false, a failure gives NaN and a status instead of an exception.
    """
    horizon, paths = as_setting("horizon", horizon), as_count("paths", paths)
    stepper = Stepper.of(process, solver, key, start, paths)
    budget = Budget("sample_paths", 1.0, paths, max_steps, max_bytes, progress, throw)
    steps = int(step_count(horizon, as_setting("dt", dt)))
    cost = Cost(steps, (steps + 1.0) * process.dim)
    budget.check(f"Storing {paths} paths of {steps:.3g} steps", cost, paths)
    kernel = _Positions(stepper, jnp.asarray(horizon / steps, float), steps)
    # An accelerator keeps the paths if they fit, unless a far start may call for float64.
    fits = on_accelerator() and start is None and kernel.width(paths) >= paths
    if fits or has_tracers(kernel) or under_jit_or_vmap():
        xs, status = _in_one_piece(kernel, paths)
    else:
        status = _status(process, xs := _in_pieces(kernel, paths, budget))
    times = jnp.linspace(0, horizon, steps + 1)
    return Paths(times, raise_or_nan(xs, status, throw), status)


class _Positions(eqx.Module):
    """Every point of each path. It is a scan and no functional, for reverse mode's sake."""

    stepper: Stepper
    dt: Scalar
    steps: int
    # The number of the first block, and where the paths then are, by their index modulo
    # their number. With `None` they start afresh.
    resumed: tuple[Int32[Array | np.ndarray, ""], _State] | None = None

    def width(self, rows: float) -> int:
        path_bytes = (self.steps + 1.0) * self.stepper.process.dim * self.dt.dtype.itemsize
        return min(batch_width(256, path_bytes, rows), int(rows))

    @kernel_jit
    def __call__(
        self, index: UInt32[Array, " paths"]
    ) -> tuple[Float[Array, "paths times d"], _State]:
        """Return the positions, and the state at the end of the last block."""
        stepper, period = self.stepper, self.stepper.process.flow.period
        start = stepper.start(index, period)
        first, origin = np.int32(0), (start, stepper.first_phase(index))
        if self.resumed is not None:
            first, saved = self.resumed
            pairs = (jax.tree.map(lambda x: x[index % len(x)], saved), origin)
            origin = jax.tree.map(lambda *x: jnp.where(first > 0, *x), *pairs)

        def advance(state: _State, number: Array) -> tuple[_State, Array]:
            here, phase = state
            path, _, end = stepper.advance(index, here, number, self.dt, phase=phase)
            xs = stepper.moves(here, start, period)[None] + jnp.stack(path, -1)[1:]
            return (end, stepper.later(phase, BLOCK * self.dt)), xs

        x0 = stepper.moves(origin[0], start, period)
        blocks = jnp.arange(math.ceil(self.steps / BLOCK), dtype=jnp.int32) + first
        end, xs = jax.lax.scan(advance, origin, blocks)
        xs = xs.reshape(-1, *x0.shape)[: self.steps]
        return jnp.concatenate([x0[None], xs]).swapaxes(0, 1), end


@at_once
def _in_one_piece(kernel: _Positions, paths: int) -> tuple[Array, Status]:
    stepper = kernel.stepper
    if isinstance(stepper.solver, diffrax.AbstractRungeKutta):
        # A Runge–Kutta solver's own loop allows both modes of autodiff only if bounded.
        solver = dataclasses.replace(stepper.solver, scan_kind="bounded")
        kernel = eqx.tree_at(lambda k: k.stepper.solver, kernel, solver)
    xs = stepper.placed(kernel(jnp.arange(paths, dtype=jnp.uint32))[0])
    return xs, _status(stepper.process, xs)


def _in_pieces(whole: _Positions, paths: int, budget: Budget) -> Any:
    """Return the positions, written piece by piece so that little else is ever held."""
    stepper, steps, dim = whole.stepper, whole.steps, whole.stepper.process.dim
    xs = _aligned_empty((paths, steps + 1, dim), whole.dt.dtype)
    # Equal pieces of whole blocks, so that one kernel serves them all.
    pieces = math.ceil(steps * dim * min(paths, _LEAST_GROUP) / _PIECE)
    length = steps if pieces == 1 else BLOCK * math.ceil(steps / pieces / BLOCK)
    group = min(2 ** int(math.log2(max(_PIECE / (length + 8) / dim, _LEAST_GROUP))), paths)
    with progress_bar("sample_paths", paths * steps, "steps", budget.progress) as bar:
        for first in range(0, paths, group):
            count = min(group, paths - first)
            zeros: Any = np.zeros(group, xs.dtype)
            phase = None if stepper.process.flow.turn_rate is None else zeros
            here = TiledPoint((zeros.astype(np.int32),) * dim, (zeros,) * dim), phase
            for step in range(0, steps, length):
                resumed = (np.array(step // BLOCK, np.int32), here) if pieces > 1 else None
                kernel = _Positions(stepper, whole.dt, length, resumed)
                width = kernel.width(group)
                moves, here = map_rows(kernel, count, width=width, first=first)
                here = jax.tree.map(lambda x: np.resize(x, group), here)
                skipped, taken = min(step, 1), min(length, steps - step)
                rows = xs[first : first + count, step + skipped : step + taken + 1]
                rows[...] = moves[:, skipped : taken + 1]
                bar.update(count * taken)
    if stepper.starts is None:
        return jax.device_put(xs, may_alias=True)
    if stepper.starts.blurs(xs):
        request = "Storing paths so far from the origin, in float64,"
        budget.check(request, Cost(0, 3 * xs.size))
    return stepper.starts.placed(xs, in_place=True)


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an array that JAX takes over with no copy, on a CPU."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


@jit
def _status(process: Diffusion, xs: Float[Array, "paths times d"]) -> Status:
    invalid = ~process.is_valid(), Status.invalid_input
    return first_failure(invalid, (~all_finite(xs), Status.not_finite))
