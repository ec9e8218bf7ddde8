"""Paths, cut into runs of consecutive points that each lie in a small box."""

from typing import Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from .._core.arithmetic import dot
from .._core.compiling import take
from .cube import Rows, Sums, Vectors
from .lists import ROW, Index, Lanes, of_paths, reduced

Paths: TypeAlias = Float[Array, "paths n d"]
Columns: TypeAlias = Float[Array, "d paths n"]

# The constants here decide only how long a count takes. Longer runs list fewer tiles, but
# leave more samples open. A run's steps add up to about this share of a point's reach.
_RUN_LENGTH, _MOST_ROWS = 0.17, 128
# Brownian motion's squared steps add up to a third of its box's squared diagonal. Points
# that pass this share are out of order, or cover the same ground often, and are sorted.
_MOST_VARIATION = 1.5
_MOST_GROWTH = 10  # A run that reaches so many times the samples of a point is split.


class Runs(eqx.Module):
    """The points of some paths, in rows, of which every `length` make a run."""

    points: Float[Array, "d paths*rows row"]
    # For each row, max(−x), max(x) and max |x|², where x is measured from its run's middle.
    extents: Float[Array, "paths*rows 2d+1"]
    reach: Vectors  # The sides of the box of samples that one point is tested against.
    valid: Bool[Array, " paths"]  # The other paths are skipped.
    length: Index
    count: Index  # The runs in each path.
    rows: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, paths: Paths, used: Index, box: Array, reach: Vectors, valid: Array
    ) -> Self:
        """Return the runs of the first `used` points. The `box` is max(−x), max(x)."""
        size, dim = -(-paths.shape[1] // ROW) * ROW, paths.shape[2]
        diagonal = jnp.sum((box[:, :dim] + box[:, dim:]) ** 2, 1)
        variation = _variation(paths.transpose(2, 0, 1), used).sum(1)
        is_mixed = valid & (variation > _MOST_VARIATION * diagonal)
        x = jax.lax.cond(
            is_mixed.any(),
            lambda: _columns(paths, _z_order(paths, box, used), size),
            lambda: _columns(paths, None, size),
        )
        rows = jax.lax.div(used + (ROW - 1), np.int32(ROW))
        squares = jnp.where(valid[:, None], _variation(x, used) / reach**2, 0).sum(1).max()
        length = jnp.round(_RUN_LENGTH * jnp.sqrt(rows.astype(x.dtype) / squares))
        length = jnp.clip(length.astype(jnp.int32), 1, jnp.minimum(rows, _MOST_ROWS))
        first = jax.lax.div(jnp.arange(size // ROW, dtype=jnp.int32), length) * length
        middles = take(x.T, first * ROW + _middle(length)).T.reshape(dim, -1, 1)
        points = x.reshape(dim, -1, ROW)
        apart = points - middles
        extents = reduced([*-apart, *apart, dot(tuple(apart), tuple(apart))])
        count = jax.lax.div(rows + length - 1, length)
        return cls(points, extents, reach, valid, length, count, size // ROW)

    @property
    def middle(self) -> Index:
        return _middle(self.length)

    def point(self, path: Lanes, first: Lanes, place: Array) -> Vectors:
        """Return the point at a `place` in the run that begins with row `first`."""
        size, columns = self.rows * ROW, self.points.reshape(len(self.points), -1)
        return take(columns.T, path * size + jnp.minimum(first * ROW + place, size - 1))

    def apart(self, place: Sums, path: Lanes, row: Lanes) -> list[Rows]:
        """Return each coordinate of a place, less that of each point in a path's row."""
        (high, low), index = place, self._index(path, row)
        axes = enumerate(self.points)
        return [(high[:, k, None] - take(x, index)) + low[:, k, None] for k, x in axes]

    def bounds(self, path: Lanes, first: Lanes) -> Float[Array, "n 2d+1"]:
        """Return the `extents` of the run that begins with row `first`."""

        def widen(i: Index, extents: Array) -> Array:
            return jnp.maximum(extents, take(self.extents, self._index(path, first + i)))

        start = jnp.zeros((len(path), self.extents.shape[1]), self.extents.dtype)
        return jax.lax.fori_loop(jnp.int32(0), self.length, widen, start)

    def jumps(self, path: Lanes, bounds: Float[Array, "n 2d+1"]) -> Bool[Array, " n"]:
        """Return whether runs reach far more samples than their single points would."""
        sides = sum(jnp.split(bounds[:, :-1], 2, 1))
        return jnp.prod(1 + sides / of_paths(self.reach, path), 1) > _MOST_GROWTH

    def _index(self, path: Lanes, row: Lanes) -> Lanes:
        return path * self.rows + jnp.minimum(row, self.rows - 1)


def _columns(paths: Paths, order: Int32[Array, "paths n"] | None, size: int) -> Columns:
    """Return the points in some `order`, with the last repeated up to a `size`."""
    index = jax.lax.broadcasted_iota(jnp.int32, (len(paths), size), 1)
    index = index if order is None else jax.vmap(take)(order, index)
    return jax.vmap(jax.vmap(take), (2, None))(paths, index)


def _middle(length: Index) -> Index:
    """Return the place of the middle point, in a run of so many rows."""
    return length * (ROW // 2)


def _variation(x: Columns, used: Index) -> Vectors:
    """Return the sum of the squared steps from row to row, along each axis."""
    is_used = np.arange(ROW, x.shape[2], ROW, dtype=np.int32)[None] < used
    steps = jnp.diff(x[..., ::ROW])
    return reduced([jnp.where(is_used, y * y, 0) for y in steps], by=jax.lax.add)


def _z_order(paths: Paths, box: Array, used: Index) -> Int32[Array, "paths n"]:
    """Return the order of the `used` points along a Morton curve through their box."""
    x = paths.transpose(2, 0, 1)
    dim, bits = len(x), min(max(30 // len(x), 1), 20)
    side = jnp.max(box[:, :dim] + box[:, dim:], 1)[None, :, None]
    place = (x + box.T[:dim, :, None]) * (2**bits / side)
    cell = jnp.clip(place, 0, 2**bits - 1).astype(jnp.int32)
    bit, axis = np.indices((bits, dim, 1, 1), np.int32)[:2]
    key = jnp.sum((cell[None] >> bit & 1) << bit * dim + axis, (0, 1), jnp.int32)
    index = jax.lax.broadcasted_iota(jnp.int32, key.shape, 1)
    key = jnp.where(index < used, key, np.iinfo(np.int32).max)
    return jax.lax.sort_key_val(key, index, is_stable=False)[1]
