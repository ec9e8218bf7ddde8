"""The inner loop: a batch of paths, advanced by a diffrax solver one block at a time."""

import dataclasses
import math
from typing import Any, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Integer, PRNGKeyArray, PyTree, UInt32

from .._core.checks import as_floats, as_points
from .._core.functions import lifted
from .._core.positions import (
    RESOLVED,
    Points,
    TiledPoint,
    in_float64,
    remainder,
    resolved,
    rounding,
)
from .._core.random import Stream, as_key, normals, subkey, uniforms
from .._core.scanning import scan
from .._core.status import warn
from .._core.transforms import detached, has_tracers, is_abstract, on_host
from .._core.types import Coordinates, KeyLike, Numbers, Point, Scalar, ScalarLike
from .._flows.base import AbstractFlow
from .diffusion import Diffusion, check_process
from .solver_checks import choose_solver, is_known
from .solvers import DrawnNoise, Drift, State, drawn_noise, increment_type, noise_factor

_Carry = tuple[State, PyTree]  # The displacement, and the solver's own state.
_Step = tuple[Coordinates, Array | None]  # A step's normals, and the flow's phase.

BLOCK = 64  # Steps. A block of a CPU's batch stays in its cache.


class Stepper(eqx.Module):
    """The paths of a process for one key. Positions are tiled by the flow's period."""

    process: Diffusion
    solver: diffrax.AbstractSolver
    key: PRNGKeyArray
    # Path i starts at row i modulo their number, or with `None` uniformly over a period
    # cell.
    starts: Points | None = None
    # Likewise the flow's phase as each path starts, if its clock was set.
    phases: Float[Array, " n"] | None = None

    @classmethod
    def of(
        cls,
        process: Diffusion,
        solver: diffrax.AbstractSolver | None,
        key: KeyLike | None,
        start: Numbers | None = None,
        paths: int | None = 1,
        name: str = "start",
    ) -> Self:
        """Return the stepper for a user's `start`: one point, or one for each path."""
        check_process(process)
        starts = None if start is None else _as_starts(name, start, process.flow, paths)
        return cls(lifted(process), choose_solver(process, solver), as_key(key), starts)

    def starting_at(self, t0: Numbers | None, paths: int = 1) -> Self:
        """Return the stepper for a user's `t0`: one time, or one for each path."""
        if t0 is None:
            return self
        times, rate = as_floats("t0", t0), self.process.flow.turn_rate
        if times.shape not in ((), (1,), (paths,)):
            each = f", or one for each path, ({paths},)" * (paths > 1)
            raise ValueError(f"t0 has shape {times.shape}. Pass one time{each}.")
        if rate is None:
            return self
        with np.errstate(divide="ignore"):
            scale = 1 / abs(math.tau * on_host(detached(rate)))
        times = resolved("t0", times, rounding(t0), scale, "the flow's time scale")
        if not has_tracers(times, rate):  # A late clock would lose its phase in float32.
            times, rate = in_float64(t0), in_float64(rate)
        return dataclasses.replace(
            self, phases=jnp.asarray(times * rate % 1, float).ravel()
        )

    def independent(self, stream: Stream) -> Self:
        """Return other paths of the same process."""
        return dataclasses.replace(self, key=subkey(self.key, stream))

    def start(self, index: UInt32[Array, " paths"], size: Point) -> TiledPoint:
        """Return where the paths `index` start, among tiles of sides `size`."""
        if self.starts is not None:
            rounded, rest = (tuple(x[index % len(x)].T) for x in self.starts[:2])
            return TiledPoint.exactly(rounded, rest, size)
        fractions = uniforms(self.key, index, self.process.dim, Stream.STARTS)
        x = tuple(u * self.process.flow.period[i] for i, u in enumerate(fractions))
        return TiledPoint.of(x, size)

    def first_phase(self, index: UInt32[Array, " paths"]) -> Float[Array, " paths"] | None:
        """Return an unsteady flow's phase. With no start and no clock, it is uniform."""
        if (rate := self.process.flow.turn_rate) is None:
            return None
        if self.phases is not None:
            return self.phases[index % len(self.phases)]
        (phase,) = uniforms(self.key, index, 1, Stream.PHASES)
        # At a frequency of zero, no time has any phase but zero.
        return jnp.where(rate == 0, 0, phase) if self.starts is None else 0 * phase

    def later(self, phase: Any, time: ScalarLike) -> Any:
        """Return the phase after some `time`. It stays below one, to keep its digits."""
        rate = self.process.flow.turn_rate
        return None if rate is None else (phase + rate * time % 1) % 1

    def moves(self, x: TiledPoint, start: TiledPoint, size: Point) -> Array:
        """Return `x` as kernels report it: from a given `start`, which may be far."""
        return jnp.stack((x if self.starts is None else x.since(start)).position(size), -1)

    def placed(self, moves: Float[ArrayLike, "paths ... d"]) -> Any:
        """Return the positions that `moves` stand for."""
        return jnp.asarray(moves) if self.starts is None else self.starts.placed(moves)

    def advance(
        self,
        index: UInt32[Array, " paths"],
        start: TiledPoint,
        number: Integer[Array, ""],
        dt: Scalar,
        length: Integer[ArrayLike, ""] = BLOCK,
        phase: Float[Array, " paths"] | None = None,
    ) -> tuple[Coordinates, Coordinates, TiledPoint]:
        """Return the displacements, noise and ends of block `number` of paths `index`.

        The paths stand still after `length` steps.
        """
        dim, factor = self.process.dim, noise_factor(self.process)
        steps = number.astype(jnp.uint32) * BLOCK + jnp.arange(BLOCK, dtype=jnp.uint32)
        kind, spreads = increment_type(self.solver)
        draws = normals(self.key, index[None, :], steps[:, None], dim * len(spreads))

        phases = None
        if phase is not None:
            phases = self.later(phase[None], dt * np.arange(BLOCK, dtype=dt.dtype)[:, None])

        # Every step starts its clock at zero, and has a phase of its own.
        t0 = jnp.zeros_like(dt)
        # XLA fuses a step on scalars, but a user's solver may expect arrays.
        on_scalars = is_known(self.solver)
        pack = tuple if on_scalars else lambda xs: jnp.stack(list(xs))

        def terms(origin: Coordinates, each: _Step) -> diffrax.MultiTerm:
            (draw, phase), process = each, self.process
            parts = [draw[i * dim : (i + 1) * dim] for i in range(len(spreads))]
            areas = [
                pack(z * jnp.sqrt(dt * spreads[i]) for z in x) for i, x in enumerate(parts)
            ]
            drift = diffrax.ODETerm(Drift(process.flow, origin, process.drift, phase))
            if on_scalars:
                return diffrax.MultiTerm(drift, DrawnNoise(factor, kind(dt, *areas)))
            sigma = factor if factor.ndim else factor * jnp.eye(dim, dtype=factor.dtype)
            return diffrax.MultiTerm(drift, drawn_noise(sigma, kind(dt, *areas), t0))

        @jax.vmap
        def init(origin: Coordinates, each: _Step) -> _Carry:
            y = pack(map(jnp.zeros_like, origin))
            return y, self.solver.init(terms(origin, each), t0, dt, y, None)

        @jax.vmap
        def step(origin: Coordinates, carry: _Carry, each: _Step) -> _Carry:
            arguments = terms(origin, each), t0, dt, carry[0], None, carry[1], False
            y, _, _, state, result = self.solver.step(*arguments)
            if result is not diffrax.RESULTS.successful:
                solved = result == diffrax.RESULTS.successful
                y = jax.tree.map(lambda c: jnp.where(solved, c, jnp.nan), y)
            return y, state

        def advance(carry: _Carry, each: _Step) -> tuple[_Carry, Array]:
            carry = step(start.offset, carry, each)
            # One store, not one for each axis: XLA runs a loop of few operations faster.
            return carry, jnp.stack(carry[0]) if on_scalars else carry[0].T  # pyright: ignore

        first = init(start.offset, jax.tree.map(lambda x: x[0], (draws, phases)))
        ys = tuple(scan(advance, first, (draws, phases))[1].swapaxes(0, 1))
        taken = jnp.arange(BLOCK, dtype=jnp.int32)[:, None] < length
        lasts = (jnp.where(length > 0, c[length - 1], 0) for c in ys)  # pyright: ignore
        ys = tuple(jnp.where(taken, c, x[None]) for c, x in zip(ys, lasts, strict=True))
        path = tuple(jnp.pad(c, ((1, 0), (0, 0))) for c in ys)
        end = start.moved(tuple(c[-1] for c in ys), self.process.flow.period)
        return path, draws[:dim], end


def _as_starts(name: str, start: Numbers, flow: AbstractFlow, paths: int | None) -> Points:
    starts, period = as_points(name, start, flow.dim), on_host(detached(flow.period))
    if paths and len(starts) not in (1, paths):
        each = f", or one for each path, ({paths}, {flow.dim})" * (paths > 1)
        raise ValueError(
            f"{name} has shape {starts.shape}. Pass one point, ({flow.dim},){each}."
        )
    varies = np.isin([range(flow.dim)], flow.axes).astype(period.dtype)
    error, scale = rounding(start), period[None] / math.pi
    checked = resolved(name, starts, error * varies, scale, "the flow's scale")
    if not is_abstract(start, period):
        # The period's own rounding adds up over the cells, unless it is a round number.
        inexact = varies * (np.frexp(period)[0] * 2**12 % 1 != 0)
        turns = np.max(np.abs(in_float64(start)) / period * inexact) * rounding(period)
        if math.pi * turns > RESOLVED:
            warn(
                f"{name} is so far from the origin that the period's rounding may shift "
                f"the flow there by {turns:.2g} periods. Subtract whole periods, or enable "
                "jax_enable_x64."
            )
    return Points(checked, remainder(start, starts), error)
