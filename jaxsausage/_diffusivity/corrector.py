"""A coarse table of the corrector's gradient, which turns a path's noise into its spread.

With the corrector χ, M = X + χ(X) is a martingale with dM = (I + ∇χ) σ dW. Whatever stands
in the table for ∇χ, that sum is still a martingale, and its variance is the table's own
mean. So a rough solve, a coarse table and a few bits cost efficiency, but no accuracy.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from .._core.arithmetic import dot
from .._core.types import Coordinates, Matrix
from .._flows.base import AbstractFlow
from .advection import Advection, Fields, diagonal
from .sampling import Cell, Domain

_ENTRY_BITS, _AXIS_BITS = 15, 7  # The table has at most 2¹⁵ entries, and 2⁷ along an axis.
_MOST_BITS = 8  # Each slope has at most so many.


def _side(axes: int) -> int:
    return 2 ** min(_ENTRY_BITS // max(axes, 1), _AXIS_BITS)


def _bits(slopes: int) -> int:
    """Return each slope's bits, since one gather of one word must fetch them all."""
    return min(32 // max(slopes, 1), _MOST_BITS)


class CorrectorTable(NamedTuple):
    """∇χ over the period cell. Each axis is in units of the noise's spread along it."""

    words: Int32[Array, " entries"]  # Each holds ∂χᵢ/∂xⱼ, for moved i and varying j.
    units: Float[Array, " moved"]  # What a count of one stands for, in each χᵢ.
    noise: Matrix  # σ.
    whitening: Matrix  # After it, a step of M is isotropic and has a mean square of one.
    # That step's mean square and the flow's energy, each over its own mean and less one.
    excess: Float[Array, "2 entries"]

    @classmethod
    def of(cls, cell: Cell, advect: Advection | None, fields: Fields | None) -> Self:
        """Return the table for the `fields` w + z, or for still fluid."""
        xp, dim = cell.noise.__array_namespace__(), len(cell.period)
        spread = xp.sqrt(diagonal(cell.noise))
        noise = _root(xp, cell.noise / spread[:, None] / spread[None])
        matrices, energy = xp.eye(dim)[..., None], xp.zeros(1)
        words, units = xp.zeros(1, np.int32), xp.zeros(1)
        if advect is not None and fields is not None:
            velocity = cell.samples[0].reshape(dim, *advect.grid)
            speeds = velocity / xp.maximum(abs(velocity).max(), 1e-30)
            energy = _resampled(advect, (speeds**2).sum(0))
            words, units, slopes = _packed(xp, _resampled(advect, advect.gradient(fields)))
            rows, columns = (np.eye(dim)[list(x)] for x in (cell.moved_axes, advect.axes))
            matrices = matrices + _einsum(xp, "ci,aj,can->ijn", rows, columns, slopes)
        steps = _einsum(xp, "ijn,jk->ikn", matrices, noise)
        covariance = _einsum(xp, "ikn,jkn->ij", steps, steps) / steps.shape[-1]
        whitening = xp.linalg.inv(_root(xp, covariance))
        squares = (_einsum(xp, "ij,jkn->ikn", whitening, steps) ** 2).sum((0, 1))
        whitening = whitening / xp.sqrt(squares.mean())
        excess = [(x - x.mean()) / xp.maximum(x.mean(), 1e-30) for x in (squares, energy)]
        floats = units, noise, whitening, xp.stack(excess)
        return cls(words, *(x.astype(jnp.result_type(float)) for x in floats))

    def entries(self, flow: AbstractFlow, x: Coordinates, phase: Any) -> Int32[Array, "*n"]:
        """Return where the table has the points `x`, at some `phase` of the flow."""
        axes, entry = Domain.of(flow).axes, jnp.zeros(x[0].shape, jnp.int32)
        side = _side(len(axes))
        for i in axes:
            place = x[i] * (side / flow.period[i]) if i < flow.dim else side * phase
            entry = entry * side + (jnp.floor(place).astype(jnp.int32) & (side - 1))
        return entry

    def kicks(self, flow: AbstractFlow, words: Array, noise: Coordinates) -> Coordinates:
        """Return the steps of M before whitening, for the `noise` σz at these `words`."""
        bits, kicks = _bits(len(flow.moved_axes) * len(flow.axes)), list(noise)
        for row, i in enumerate(flow.moved_axes if flow.axes and bits > 1 else ()):
            places = range(row * len(flow.axes), (row + 1) * len(flow.axes))
            counts = (words << 32 - bits * (k + 1) >> 32 - bits for k in places)
            slopes = tuple(x.astype(noise[0].dtype) for x in counts)
            kicks[i] += self.units[row] * dot(slopes, tuple(noise[j] for j in flow.axes))
        return tuple(kicks)


def _einsum(xp: Any, formula: str, *arrays: Any) -> Any:
    dtype = arrays[-1].dtype
    with jax.default_matmul_precision("highest"):
        return xp.einsum(formula, *(xp.asarray(x, dtype) for x in arrays), optimize=True)


def _root(xp: Any, covariance: Matrix) -> Matrix:
    """Return the Cholesky factor. NumPy would raise where a status should tell."""
    try:
        return xp.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return xp.eye(len(covariance))


def _resampled(advect: Advection, values: Array) -> Float[Array, "... entries"]:
    """Return `values` on the cell's grid at the table's points, by their Fourier series."""
    xp, grid, side = advect.xp, advect.grid, _side(len(advect.grid))
    values = xp.nan_to_num(values, posinf=0, neginf=0)
    for axis, points in enumerate(grid, values.ndim - len(grid)):
        waves = np.arange(1, (min(points, side) + 1) // 2)[:, None, None]
        gaps = (np.arange(side)[None] + 0.5) / side - np.arange(points)[:, None] / points
        weights = (1 + 2 * np.cos(math.tau * waves * gaps[None]).sum(0)) / points
        if advect.cell.panels is not None and axis == values.ndim - 1:
            # A flow that switches has uneven instants, so the table has its mean in time.
            weights = np.tile(advect.cell.panels.weights[:, None], side)
        turned = _einsum(xp, "ij,...i->...j", weights, xp.moveaxis(values, axis, -1))
        values = xp.moveaxis(turned, -1, axis)
    return values.reshape(*values.shape[: -len(grid)], -1)


def _packed(xp: Any, slopes: Float[Array, "moved axes entries"]) -> tuple[Any, Any, Any]:
    """Return the words, their units, and the slopes that they stand for."""
    count = slopes.shape[0] * slopes.shape[1]
    most = max(2 ** _bits(count) // 2 - 1, 0)
    # With few bits it is better to clip the peaks than to lose all the rest.
    reach = 0.8 * _bits(count) * xp.sqrt((slopes**2).mean((1, 2)))
    units = xp.maximum(xp.minimum(abs(slopes).max((1, 2)), reach) / max(most, 1), 1e-30)
    counts = xp.clip(xp.round(slopes / units[:, None, None]), -most, most)
    shifts = _bits(count) * np.arange(count, dtype=np.int32)[:, None]
    fields = counts.reshape(count, -1).astype(np.int32) & 2 ** _bits(count) - 1
    return (fields << shifts).sum(0, np.int32), units, counts * units[:, None, None]
