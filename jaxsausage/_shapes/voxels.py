"""Shapes made of the cells of a regular grid.

They are kept as a sparse octree, which is split only near the surface. Each node knows
which of the 27 cells of its own size around it hold any voxel. At the finest level that
gives the exact distance, out to one voxel on either side. Above, it gives a lower bound.
The tree is built from runs of voxels along z, so its cost follows the surface too.
"""

import functools
import itertools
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
from .octree import BuildOptions
from .voxel_runs import (
    BYTES_PER_RUN,
    Runs,
    cell_indices,
    cell_key,
    checksum_of,
    counts_of,
    covered,
    hull_candidates,
    slabs,
    table_of,
)

MAX_SIDE = 2**16  # With so many along an axis, float32 places a point to 1% of a voxel.
_DIGIT = 2**24  # A count is kept as two digits in this base, since it may overflow int32.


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
            runs = covered(cell_key((mask.indices - low + 1).T)[:, None] + [0, 1], 1)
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
) -> tuple[Runs, np.ndarray, np.ndarray]:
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
        edges.append(cell_key((np.int64(i), j + 1, k + 1)))
        total += len(j) // 2
        options.check(f"a mask of shape {mask.shape}", mask.size + total * BYTES_PER_RUN)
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
        runs: Runs,
        low: np.ndarray,
        extent: np.ndarray,
        aspect: Point,
        options: BuildOptions,
    ) -> Self:
        depth = int(extent.max() + 1).bit_length()
        counts = np.transpose(np.divmod(counts_of(runs), _DIGIT))
        numbers = low, extent, counts, checksum_of(runs)
        ends = np.concatenate([hull_candidates((x - [0, 1]).ravel()) for x in slabs(runs)])
        extremes = padded(cell_indices(hull_candidates(np.sort(ends))) + (low - 1))
        integers = (jnp.asarray(np.int32(x)) for x in numbers)  # pyright: ignore
        return cls(aspect, table_of(runs, depth, options), extremes, *integers, depth=depth)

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
