"""Shapes made of the cells of a regular grid.

They are kept as a sparse octree, which is split only near the surface. Each node knows
which of the 27 cells of its own size around it hold any voxel. At the finest level that
gives the exact distance, out to one voxel on either side. Above, it gives a lower bound.
"""

import functools
import itertools
import math
import zlib
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Int32

from .._core.arithmetic import dot, minus, norm
from .._core.checks import (
    MAX_INPUT_BYTES,
    LimitError,
    all_finite,
    as_positive,
    located,
    per_axis,
    refuse_masked,
    require_concrete,
)
from .._core.compiling import padded, take
from .._core.printing import call_text
from .._core.transforms import is_abstract
from .._core.types import Coordinates, Numbers, Point, Scalar
from .base import EXACT_REACH, AbstractShape, Transformed
from .nearest import lesser
from .octree import BuildOptions

MAX_SIDE = 2**16  # With so many along an axis, float32 places a point to 1% of a voxel.
_BYTES_PER_VOXEL, _BYTES_PER_NODE = 40, 32
_BATCH = 2**14
_BITS = 20  # Each of a cell's three indices takes this many bits of its key.
_CHILDREN = np.array(list(itertools.product(range(2), repeat=3)))
_AROUND = np.array(list(itertools.product(range(-1, 2), repeat=3)))
_BLOCK = np.array(list(itertools.product(range(-1, 3), repeat=3)))  # It wraps 8 siblings.

_Keys = Int[np.ndarray, " cells"]


class Voxels(Transformed):
    """The union of the cells of a grid where `mask` is true.

    Voxel `[i, j, k]` has its lowest corner at `origin + spacing * (i, j, k)`. The distance
    is exact within one voxel of the surface, and its cost grows as the logarithm of the
    grid's side. Build it outside `jit`, and pass it in. `max_bytes` and `progress` are as
    in `Balls`.

    Args:
        mask: Booleans, indexed `[x, y, z]`. Zeros and ones will do.
        spacing: A voxel's side, or one for each axis.
        origin: The grid's lowest corner, or one number for all axes.
    """

    def __init__(
        self,
        mask: Any,
        spacing: Numbers = 1.0,
        origin: Numbers = 0.0,
        *,
        max_bytes: float = MAX_INPUT_BYTES,
        progress: bool | None = None,
    ):
        options = BuildOptions("Voxels", max_bytes, progress)
        sides = as_positive("spacing", spacing, None)
        indices = mask.indices if isinstance(mask, SparseMask) else _indices(mask, options)
        low = np.array([i.min() for i in indices])
        # One spacing is a scale, in which every quantity has a derivative.
        scale = sides if sides.ndim == 0 else jax.lax.stop_gradient(sides.max())
        aspect = per_axis("spacing", sides, 3) / scale if sides.ndim else jnp.ones(3)
        tree = VoxelTree.of(indices, low, aspect, options)
        self.place(tree, scale, "origin", origin)

    def __repr__(self) -> str:
        tree: Any = self.shape
        sizes = {"spacing": self.scale * tree.aspect, "origin": self.shift}
        return call_text("Voxels", count=tree.count, extent=tree.extent, **sizes)


class SparseMask(eqx.Module):
    """A mask too sparse to store, as the indices of its voxels along each axis."""

    indices: tuple[np.ndarray, ...]


def _indices(mask: Any, options: BuildOptions) -> tuple[np.ndarray, ...]:
    if is_abstract(mask):
        require_concrete("Voxels", "Build it outside, and use scaled.", mask)
    if names := getattr(mask, "dims", None):
        mask = _by_axis_names(mask, names)
    refuse_masked("mask", mask)
    array = np.asarray(mask)
    if array.ndim != 3 or array.dtype.kind not in "biuf":
        raise ValueError(
            f"mask has shape {array.shape} and type {array.dtype}. Pass booleans, indexed "
            "[x, y, z]."
        )
    options.check(f"a mask of shape {array.shape}", 2 * array.size)
    if array.dtype != bool and (other := (array != 0) & (array != 1)).any():
        raise ValueError(
            f"mask is neither 0 nor 1{located(other)}. Pass booleans, such as mask > 0."
        )
    if not (total := int(np.count_nonzero(array))):
        raise ValueError("mask is false everywhere. Pass at least one voxel.")
    options.check(f"{total:,} voxels", array.size + total * 2 * _BYTES_PER_VOXEL)
    return np.nonzero(array)


def _by_axis_names(mask: Any, names: tuple) -> Any:
    if any(name in mask.coords for name in names):
        raise ValueError(
            "mask has coordinates, which Voxels does not read. Pass "
            "mask.transpose('x', 'y', 'z').values, with spacing= and origin=."
        )
    by_letter = {str(name).lower(): name for name in names}
    return mask.transpose(*map(by_letter.get, "xyz")) if {*by_letter} == {*"xyz"} else mask


class VoxelTree(AbstractShape):
    """Voxels with the sides `aspect`, whose grid has a corner at the origin."""

    aspect: Point
    # A split node's block: an entry for each child, and then its own neighbours as bits. An
    # entry is where the child's block starts, or for a leaf its negated neighbours. The
    # root's block is first.
    table: Int32[Array, " entries"]
    extremes: Int32[Array, "n 3"]  # Voxels that include all those on the convex hull.
    # The least index along each axis. The tree counts from one before it.
    low: Int32[Array, " 3"]
    extent: Int32[Array, " 3"]  # The number of voxels along each axis, from there.
    count: Int32[Array, ""]
    checksum: Int32[Array, ""]  # A number that tells one set of voxels from another.
    depth: int = eqx.field(static=True)

    dim = 3

    @classmethod
    def of(
        cls, indices: tuple, low: np.ndarray, aspect: Point, options: BuildOptions
    ) -> Self:
        extent = np.array([i.max() for i in indices]) - low + 1
        if max(*extent, *abs(low)) > MAX_SIDE:
            raise LimitError(
                f"The voxels span {extent.tolist()} cells from {low.tolist()}, beyond the "
                f"limit of {MAX_SIDE:,}. Pass a coarser or a smaller grid."
            )
        keys = _key([i - (first - 1) for i, first in zip(indices, low, strict=True)])
        if not (keys[1:] > keys[:-1]).all():
            keys = _sum_by_key(keys, np.ones(len(keys), np.int64))[0]
        depth = int(extent.max() + 1).bit_length()
        numbers = low, extent, len(keys), zlib.crc32(keys.data) >> 1
        tables = _table(keys, depth, options), _extremes(keys) + (low - 1)
        integers = (jnp.asarray(np.int32(x)) for x in numbers)  # pyright: ignore
        return cls(aspect, *map(padded, tables), *integers, depth=depth)

    def distance(self, x: Point) -> Scalar:
        x = jnp.asarray(x, jnp.result_type(float))
        low, extent = (n.astype(x.dtype) for n in (self.low, self.extent))
        sides = tuple(self.aspect)
        u = tuple(x[i] / sides[i] - (low[i] - 1) for i in range(3))

        def beyond(margin: int) -> tuple[Coordinates, Scalar]:
            p = tuple(jnp.clip(u[i], 1 - margin, extent[i] + 1 + margin) for i in range(3))
            return p, norm(tuple((a - b) * h for a, b, h in zip(u, p, sides, strict=True)))

        (p, to_root), (_, to_box) = beyond(1), beyond(0)
        near = self._from_tree(p)
        # The root is convex, so |x − y|² ≥ |x − p|² + |p − y|² for its nearest point p.
        return jnp.where(to_root > 0, jnp.maximum(norm((to_root, near)), to_box), near)

    def _from_tree(self, u: Coordinates) -> Scalar:
        """Return the signed distance from a point of the root, which is given in voxels.

        Bit 13 of 27 is the cell itself. A level's cells have sides of 2^shift voxels.
        """
        digits = [jnp.clip(c.astype(jnp.int32), 0, 2**self.depth - 1) for c in u]

        def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            block, entry, shift = state
            bits = [(c >> jnp.maximum(shift - 1, 0)) & 1 for c in digits]
            child = take(self.table, entry + 4 * bits[0] + 2 * bits[1] + bits[2])
            moved = entry, child, shift - 1
            return tuple(jnp.where(entry > 0, *x) for x in zip(moved, state, strict=True))

        start = jnp.int32(1), jnp.int32(1), jnp.int32(self.depth)
        block, entry, shift = jax.lax.fori_loop(0, self.depth, step, start)
        # An empty leaf has nothing around it, but its parent may know more.
        around = jnp.where(entry == 0, take(self.table, block + 8), -entry)
        is_inside = (-entry >> 13) & 1 == 1
        targets = jnp.where(is_inside, ~around, around)

        def in_cell(shift: Array) -> list[tuple[Scalar, Scalar, Scalar]]:
            """Return, along each axis, the distances to the cell's faces and its side."""
            size = (1 << shift).astype(u[0].dtype)
            corner = [((n >> shift) << shift).astype(size.dtype) for n in digits]
            axes = zip(minus(u, tuple(corner)), self.aspect, strict=True)
            return [(c * h, (size - c) * h, size * h) for c, h in axes]

        def to_block(gaps: list[tuple[Scalar, Scalar, Scalar]]) -> Scalar:
            return functools.reduce(lesser, (lesser(a, b) + side for a, b, side in gaps))

        gaps = in_cell(shift + (entry == 0).astype(jnp.int32))
        squares = itertools.product(*((a * a, 0, b * b) for a, b, _ in gaps))
        square = to_block(gaps) ** 2
        for bit, terms in enumerate(squares):
            is_nearer = ((targets >> bit) & 1 == 1) & (sum(terms) < square)
            square = jnp.where(is_nearer, sum(terms), square)
        gap = jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
        clear = jnp.where(entry == 0, to_block(in_cell(shift)), 0)
        return jnp.where(is_inside, -gap, jnp.where(gap >= clear, gap, clear))

    def support(self, direction: Point) -> Scalar:
        along = tuple(direction * self.aspect)
        lowest = dot(tuple(self.extremes.T.astype(self.aspect.dtype)), along).max()
        return lowest + sum(jnp.maximum(c, 0) for c in along)

    def feature_size(self) -> Scalar:
        return self.aspect.min() / EXACT_REACH

    def thickness(self) -> Scalar:
        return self.feature_size()

    def is_valid(self) -> Bool[Array, ""]:
        return all_finite(self) & (self.aspect > 0).all()


def _key(indices: Any) -> _Keys:
    """Return one number for a cell. It is linear, so that an offset has a key too."""
    i, j, k = indices
    return (i.astype(np.int64) << 2 * _BITS) + (j.astype(np.int64) << _BITS) + k


def _sum_by_key(keys: _Keys, counts: _Keys) -> tuple[_Keys, _Keys]:
    """Return the distinct `keys` in order, and the sum of each one's `counts`."""
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    firsts = np.flatnonzero(np.diff(keys, prepend=-1))
    return keys[firsts], np.add.reduceat(counts[order], firsts)


def _table(keys: _Keys, depth: int, options: BuildOptions) -> Int[np.ndarray, " entries"]:
    halved = _key(np.full(3, 2 ** (_BITS - 1) - 1))
    pyramid = [(keys, np.broadcast_to(np.int64(1), keys.shape))]
    for _ in range(depth - 1):
        pyramid.append(_sum_by_key(pyramid[-1][0] >> 1 & halved, pyramid[-1][1]))
    parents, around = np.zeros(1, np.int64), np.array([1 << 13])
    blocks, end = [np.zeros(1, np.int64)], 1
    with options.bar(0, "cells") as bar:
        for shift in reversed(range(depth)):
            end, batches = end + 9 * len(parents), []
            options.check(f"{len(keys):,} voxels", end * _BYTES_PER_NODE)
            bar.total += len(parents)
            for batch in np.array_split(parents, math.ceil(len(parents) / _BATCH) or 1):
                batches.append(_neighbours(batch, *pyramid[shift], 8**shift))
                bar.update(len(batch))
            occupied, is_full = map(np.concatenate, zip(*batches, strict=True))
            split = (occupied > 0) & ~is_full & (shift > 0)
            starts = end + 9 * (np.cumsum(split).reshape(split.shape) - 1)
            blocks.append(np.c_[np.where(split, starts, -occupied), around].ravel())
            parents = (2 * parents[:, None] + _key(_CHILDREN.T))[split]
            around = occupied[split]
    return np.concatenate(blocks)


def _neighbours(
    parents: _Keys, keys: _Keys, counts: _Keys, volume: int
) -> tuple[Int[np.ndarray, "parents 8"], Bool[np.ndarray, "parents 8"]]:
    """Return which cells around each child hold a voxel, and whether all are full."""
    wanted = _key(_BLOCK.T)[:, None] + 2 * parents
    places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    held = np.where(keys[places] == wanted, counts[places], 0)
    occupied, full = np.zeros((2, 8, len(parents)), np.int32)
    for bit, offset in enumerate(_AROUND):
        cells = held[(_CHILDREN + offset + 1) @ [16, 4, 1]]
        occupied |= (cells > 0).astype(np.int32) << bit
        full += cells == volume
    return occupied.T, np.equal(full.T, len(_AROUND))


def _extremes(keys: _Keys) -> Int[np.ndarray, "n 3"]:
    """Return the voxels that end their grid lines, since only they can be hull corners."""
    last = 2**_BITS - 1
    for _ in range(3):
        is_new = np.diff(keys >> _BITS, prepend=-1, append=-1) != 0
        keys = keys[is_new[:-1] | is_new[1:]]
        keys = np.sort(keys >> _BITS | (keys & last) << 2 * _BITS)
    return np.stack([keys >> 2 * _BITS, keys >> _BITS & last, keys & last], 1)
