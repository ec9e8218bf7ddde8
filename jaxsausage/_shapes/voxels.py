"""Shapes made of the cells of a regular grid.

They are kept as a sparse octree, which is split only near the surface. Each node knows
which of the 27 cells of its own size around it hold any voxel. At the finest level that
gives the exact distance, out to one voxel on either side. Above, it gives a lower bound.
The tree is built from runs of voxels along z, so its cost follows the surface too.
"""

import functools
import itertools
import zlib
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Int32, Shaped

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
from .octree import BuildOptions, end_to_end
from .shells import distinct_rows

MAX_SIDE = 2**16  # With so many along an axis, float32 places a point to 1% of a voxel.
_BYTES_PER_RUN, _BYTES_PER_NODE = 40, 20
_BATCH = 2**16
_DIGIT = 2**24  # A count is kept as two digits in this base, since it may overflow int32.
_BITS = 20  # Each of a cell's three indices takes this many bits of its key.
_CHILDREN = np.array(list(itertools.product(range(2), repeat=3)))
_AROUND = np.array(list(itertools.product(range(-1, 2), repeat=3)))
_BLOCK = np.array(list(itertools.product(range(-1, 3), repeat=3)))  # It wraps 8 siblings.

_Keys = Int[np.ndarray, " cells"]
_Runs = Int[np.ndarray, "runs 2"]  # The key of each first cell, and that after its last.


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
        if isinstance(mask, SparseMask):
            low, high = mask.indices.min(0), mask.indices.max(0)
            _check_span(low, high)
            runs = _covered(_key((mask.indices - low + 1).T)[:, None] + [0, 1], 1)
        else:
            runs, low, high = _runs(_as_mask(mask), options)
        # One spacing is a scale, in which every quantity has a derivative.
        scale = sides if sides.ndim == 0 else jax.lax.stop_gradient(sides.max())
        aspect = per_axis("spacing", sides, 3) / scale if sides.ndim else jnp.ones(3)
        tree = VoxelTree.of(runs, low, high - low + 1, aspect, options)
        self.place(tree, scale, "origin", origin)

    def __repr__(self) -> str:
        tree: Any = self.shape
        sizes = {"spacing": self.scale * tree.aspect, "origin": self.shift}
        count = tree.counts[0]
        count = count if is_abstract(count) else int(np.dot(np.int64(count), [_DIGIT, 1]))
        return call_text("Voxels", count=count, extent=tree.extent, **sizes)


class SparseMask(eqx.Module):
    """A mask too sparse to store, as the indices of its voxels."""

    indices: Int[np.ndarray, "n 3"]


def _as_mask(mask: Any) -> Shaped[np.ndarray, "x y z"]:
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
    if array.dtype != bool and any(((x != 0) & (x != 1)).any() for x in array):
        other = located((array != 0) & (array != 1))
        raise ValueError(
            f"mask is neither 0 nor 1{other}. Pass booleans, such as mask > 0."
        )
    return array


def _runs(
    mask: Shaped[np.ndarray, "x y z"], options: BuildOptions
) -> tuple[_Runs, np.ndarray, np.ndarray]:
    """Return a mask's runs, and the least and greatest indices of its voxels."""
    options.check(f"a mask of shape {mask.shape}", 2 * mask.size)
    outline: np.ndarray = np.any(mask, 0)
    if not outline.any():
        raise ValueError("mask is false everywhere. Pass at least one voxel.")
    held = map(np.flatnonzero, (mask.any((1, 2)), outline.any(1), outline.any(0)))
    low, high = np.transpose([x[[0, -1]] for x in held])
    _check_span(low, high)
    edges, total = [], 0
    for i, layer in enumerate(mask[tuple(map(slice, low, high + 1))], 1):
        j, k = np.nonzero(np.diff(layer != 0, prepend=False, append=False))
        edges.append(_key((np.int64(i), j + 1, k + 1)))
        total += len(j) // 2
        options.check(f"a mask of shape {mask.shape}", mask.size + total * _BYTES_PER_RUN)
    return np.concatenate(edges).reshape(-1, 2), low, high


def _check_span(low: np.ndarray, high: np.ndarray) -> None:
    if max(*(extent := high - low + 1), *abs(low)) > MAX_SIDE:
        raise LimitError(
            f"The voxels span {extent.tolist()} cells from {low.tolist()}, beyond the "
            f"limit of {MAX_SIDE:,}. Pass a coarser or a smaller grid."
        )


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
    # The number of voxels, and then of their bare faces across each axis.
    counts: Int32[Array, "4 2"]
    checksum: Int32[Array, ""]  # A number that tells one set of voxels from another.
    depth: int = eqx.field(static=True)

    dim = 3

    @classmethod
    def of(
        cls,
        runs: _Runs,
        low: np.ndarray,
        extent: np.ndarray,
        aspect: Point,
        options: BuildOptions,
    ) -> Self:
        depth = int(extent.max() + 1).bit_length()
        counts = np.transpose(np.divmod(_counts(runs), _DIGIT))
        numbers = low, extent, counts, _checksum(runs)
        ends = np.concatenate([_extremes((x - [0, 1]).ravel()) for x in _slabs(runs)])
        extremes = padded(_indices(_extremes(np.sort(ends))) + (low - 1))
        integers = (jnp.asarray(np.int32(x)) for x in numbers)  # pyright: ignore
        return cls(aspect, _table(runs, depth, options), extremes, *integers, depth=depth)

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

    @property
    def volume(self) -> Scalar:
        """Return the volume of the voxels."""
        return self._counts()[0] * self.aspect.prod()

    @property
    def area(self) -> Scalar:
        """Return the area of the voxels' bare faces, those of any cavities included."""
        return (self._counts()[1:] / self.aspect).sum() * self.aspect.prod()

    def _counts(self) -> Float[Array, " 4"]:
        high, low = self.counts.T.astype(self.aspect.dtype)
        return high * _DIGIT + low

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


def _indices(keys: _Keys) -> Int[np.ndarray, "cells 3"]:
    return keys[:, None] >> _BITS * np.arange(3)[::-1] & 2**_BITS - 1


def _slabs(runs: _Runs) -> list[_Runs]:
    """Return batches of whole pairs of layers, so that NumPy's temporaries stay small."""
    firsts = np.unique(runs[::_BATCH, 0] >> 2 * _BITS + 1) << 2 * _BITS + 1
    return np.split(runs, np.searchsorted(runs.ravel(), firsts[1:]) // 2)


def _counts(runs: _Runs) -> Int[np.ndarray, " 4"]:
    """Return the number of voxels, and then of their bare faces across each axis."""
    voxels, joints = 0, np.zeros(3, np.int64)
    for slab in _slabs(runs):
        voxels += np.diff(slab).sum()
        for axis, step in enumerate(_key(np.eye(3, dtype=int))):
            first, last = np.searchsorted(runs.ravel(), slab.ravel()[[0, -1]] + step) // 2
            both = _covered(np.r_[slab + step, runs[first : last + 1]], 2)
            joints[axis] += np.diff(both).sum()
    return np.r_[voxels, 2 * (voxels - joints)]


def _checksum(runs: _Runs) -> int:
    """Return the checksum of the keys of all voxels, by which stored sweeps know them."""
    checksum, voxels = 0, sum(np.diff(x).sum() for x in _slabs(runs))
    for batch in np.array_split(runs, 1 + voxels // _BATCH):
        sizes = batch[:, 1] - batch[:, 0]
        keys = np.repeat(batch[:, 1] - np.cumsum(sizes), sizes) + np.arange(sizes.sum())
        checksum = zlib.crc32(keys.data, checksum)
    return checksum >> 1


def _covered(runs: _Runs, times: int) -> _Runs:
    """Return the runs of the cells that lie in at least so many `runs`."""
    starts, stops = (np.sort(x, kind="stable") for x in runs.T)
    starts, stops = starts[times - 1 :], stops[: max(len(stops) - times + 1, 0)]
    starts, stops = starts[starts < stops], stops[starts < stops]
    gaps = np.flatnonzero(starts[1:] > stops[:-1])
    return np.c_[np.r_[starts[:1], starts[gaps + 1]], np.r_[stops[gaps], stops[-1:]]]


def _halved(runs: _Runs, margin: tuple[int, int], times: int) -> _Runs:
    """Return the runs of cells twice as large, which so many of the `runs` pass through."""
    digits = _key(np.full(3, 2 ** (_BITS - 1) - 1))
    halves = (np.add(x, margin) >> 1 & digits for x in _slabs(runs))
    return np.concatenate([_covered(x, times) for x in halves])


def _table(runs: _Runs, depth: int, options: BuildOptions) -> Int32[Array, " entries"]:
    # Each level has the runs of the cells that hold a voxel, and of those that are full.
    pyramid = [(runs, runs)]
    for _ in range(depth - 1):
        held, full = pyramid[-1]
        pyramid.append((_halved(held, (0, 1), 1), _halved(full, (1, 0), 4)))
    parents, around = np.zeros(1, np.int64), np.array([1 << 13], np.int32)
    blocks, above, end = [np.zeros(1, np.int32)], [], 1
    with options.bar(0, "cells") as bar:
        for shift in reversed(range(depth)):
            size = (end + 9 * len(parents)) * _BYTES_PER_NODE + len(runs) * _BYTES_PER_RUN
            options.check(f"{len(runs):,} runs of voxels", size)
            bar.total += len(parents)
            starts, rows, parents, around = _level(parents, around, *pyramid.pop(), shift)
            for children in (x[:, :8] for x in above):
                own, starts = np.split(starts, [(children > 0).sum()])
                children[children > 0] = end + 9 * own
            blocks += (above := rows)
            end += sum(x.size for x in rows)
            bar.update(bar.total - bar.n)
    above.clear()  # So each block is freed as it goes into the table.
    return end_to_end(blocks)


def _level(
    parents: _Keys, around: _Keys, held: _Runs, full: _Runs, shift: int
) -> tuple[np.ndarray, list[np.ndarray], _Keys, _Keys]:
    """Return each parent's row, batches of rows, and the next `parents` and `around`."""
    rows, end, blocks, found = np.empty(len(parents), np.int32), 0, [], []
    order = np.argsort(parents).astype(np.int32)
    for batch in np.array_split(order, 1 + len(order) // _BATCH):
        occupied, is_full = _neighbours(parents[batch], held, full)
        split = (occupied > 0) & ~is_full & (shift > 0)
        block = np.c_[np.where(split, 1, -occupied), around[batch]]
        # The finest blocks are most of the table, so those that are alike share a row.
        kept, groups = (np.arange(len(batch)),) * 2 if shift else distinct_rows(block)
        rows[batch], end = end + groups, end + len(kept)
        keys = 2 * parents[batch, None] + _key(_CHILDREN.T)
        blocks.append(block[kept])
        found.append((keys[split], occupied[split]))
    parents, around = map(np.concatenate, zip(*found, strict=True))
    return rows, blocks, parents, around


def _neighbours(
    parents: _Keys, held: _Runs, full: _Runs
) -> tuple[Int[np.ndarray, "parents 8"], Bool[np.ndarray, "parents 8"]]:
    """Return which cells around each child hold a voxel, and whether all are full."""
    is_held, is_full = (_in_blocks(x.ravel(), parents) for x in (held, full))
    cells = (_CHILDREN[:, None] + _AROUND + 1) @ np.array([16, 4, 1])
    occupied = sum(is_held[x].astype(np.int32) << bit for bit, x in enumerate(cells.T))
    return np.transpose(occupied), np.transpose(is_full[cells].all(1))


def _in_blocks(edges: _Keys, parents: _Keys) -> Bool[np.ndarray, "64 parents"]:
    """Return which cells of each parent's block come after an odd number of `edges`."""
    if not len(edges):
        return np.zeros((64, len(parents)), bool)
    keys = _key(_BLOCK[::4].T)[:, None] + 2 * parents
    passed = [np.searchsorted(edges, keys, "right")]
    for k in range(1, 4):  # One step along z passes at most one edge.
        passed.append(passed[-1] + (edges.take(passed[-1], mode="clip") == keys + k))
    return np.stack([x & 1 == 1 for x in passed], 1).reshape(64, len(parents))


def _extremes(keys: _Keys) -> _Keys:
    """Return the voxels that end their grid lines, since only they can be hull corners."""
    last, keys = 2**_BITS - 1, keys[np.diff(keys, prepend=-1) != 0]
    for _ in range(3):
        is_new = np.diff(keys >> _BITS, prepend=-1, append=-1) != 0
        keys = keys[is_new[:-1] | is_new[1:]]
        keys = np.sort(keys >> _BITS | (keys & last) << 2 * _BITS)
    return keys
