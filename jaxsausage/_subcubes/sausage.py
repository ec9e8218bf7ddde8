"""A sausage in the paper's cube, to be searched cell by cell or sample by sample."""

import functools
import math
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Int32

from .._core.compiling import jit, kernel_jit
from .._core.transforms import detached, has_tracers, namespace, on_host
from .._core.types import Coordinates, Point, Scalar
from .._shapes.base import AbstractShape
from .dual_tree import Anchors, Gap, Hits, Search, anchors_at_once
from .execution import free_cores, loop, on_cores
from .hierarchy import Hierarchy, first_point, in_spatial_order, in_useful_order, room_for

_Flag: TypeAlias = Bool[Array, ""]

_BLOCK_BITS = 12  # The mask is found in blocks of up to 2¹² sub-cubes.
_WORTH_A_CORE = 2**16  # Fewer samples than this are tested before a thread has started.
# Products of this many bits with a sub-cube's index are exact in float32.
_SHORT_MANTISSA = 10


class Cube(NamedTuple):
    """A cube whose half-side is `short + remainder`, where `short` has few digits.

    Its sub-cubes are placed to twice the working precision.
    """

    centre: Point
    short: Scalar
    remainder: Scalar

    @property
    def side(self) -> Scalar:
        return 2 * (self.short + self.remainder)

    def anchors(self, index: Int[Array, " anchors"], levels: int) -> Anchors:
        """Return the centres of the sub-cubes at a flat `index` after `levels` halvings."""
        shifts = levels * np.arange(self.centre.size, dtype=index.dtype)[None, ::-1]
        digits = index[:, None] >> shifts & 2**levels - 1
        place = (2 * digits + 1).astype(self.short.dtype) / 2**levels - 1
        high, low = _exact_sum(self.centre[None], place * self.short)
        return Anchors(high, low + place * self.remainder)


def enclosing_cube(points: Coordinates, shape_radius: Scalar) -> Cube:
    """Return the cube of side 2(R_K + R_X) about the first point."""
    xp = namespace(points, shape_radius)
    centre = xp.stack([x[0] for x in points])
    faces = xp.stack([x.max() for x in points] + [-x.min() for x in points])
    extents, rounding = _exact_sum(faces, xp.concatenate([-centre, centre]))
    short = _shortened(detached(extents.max() + shape_radius))
    return Cube(centre, short, xp.max((extents - short) + shape_radius + rounding))


def _shortened(x: Scalar) -> Scalar:
    """Return `x` rounded to `_SHORT_MANTISSA` bits."""
    unit = 1 << np.finfo(x.dtype).nmant - _SHORT_MANTISSA
    return (x.view(f"i{x.dtype.itemsize}") + unit // 2 & -unit).view(x.dtype)


def _exact_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Return a + b and its rounding error, by Knuth's two-sum."""
    total = a + b
    b_rounded = total - a
    return total, (a - (total - b_rounded)) + (b - b_rounded)


class Outline(NamedTuple):
    """The facts about a shape that the cube needs."""

    radius: Scalar  # R_K, the largest absolute coordinate of the shape's bounding box.
    is_valid: _Flag
    # A sample distance, which carries any tracers that a function closes over.
    distance: Scalar


@jit
def outline(shape: AbstractShape) -> Outline:
    corners = jnp.stack(shape.bounds())
    return Outline(jnp.abs(corners).max(), shape.is_valid(), shape.distance(corners[0]))


class Sausage(eqx.Module):
    """The union of a shape's copies at some points, in the paper's cube.

    Unless the points are traced, only `_search` is compiled, and the rest is NumPy.
    """

    shape: AbstractShape
    path: Hierarchy
    cube: Cube
    is_valid: _Flag  # If false, nothing is searched: with inf, no pair could be dropped.

    def __init__(self, points: Float[Array, "n d"], shape: AbstractShape):
        self.shape = shape
        radius, shape_is_valid, _ = on_host(outline(shape))
        columns = tuple(x.copy() for x in points.T)
        room = len(points) if has_tracers(points) else room_for(len(points))
        self.path = Hierarchy.of(in_useful_order(columns), room, on_points=True)
        self.cube = enclosing_cube(columns, radius)
        finite = namespace(points).isfinite(points).all()
        self.is_valid = shape_is_valid & finite & fits(self.cube.side**2)

    def mask(self, levels: int, samples: int = 0) -> tuple[Bool[Array, "..."], _Flag]:
        """Return the sub-cubes that the sausage meets, and whether a distance was NaN.

        Where it can, the search uses the sizes of a count of `samples`, to share its code.
        """
        xp, dim, side = namespace(self), self.shape.dim, self.cube.side
        inner = min(levels, _BLOCK_BITS // dim)
        outer, spacing = levels - inner, side / 2**levels
        blocks, (cells, order) = 2 ** (outer * dim), _cells_in_z_order(inner, dim)
        shared = samples >= len(order) and not has_tracers(self)
        room, most = (samples, 2 ** (levels * dim)) if shared else (len(order), blocks)
        middle = (2**inner - 1) / 2
        centres = tuple(spacing * (x - middle).astype(side.dtype) for x in cells)
        pattern = Hierarchy.of(centres, room, on_points=False)
        group, columns = anchors_at_once(len(pattern), most), _column(len(order)) + order
        # Rounding must not lose a sub-cube, however small the shape.
        half_side = spacing / 2 + 2 * np.finfo(side.dtype).eps * side

        def search_blocks(start: Any) -> tuple[Array, _Flag]:
            anchors = self.cube.anchors(start + xp.arange(group, dtype=np.int32), outer)
            hits, met_nan = self._hits(half_side, pattern, anchors, blocks - start)
            return hits[:blocks, columns], met_nan

        hits, met_nan = on_cores(search_blocks, xp.arange(0, blocks, group, dtype=np.int32))
        hits = hits.reshape(-1, len(order))[:blocks]
        hits = hits.reshape((2**outer,) * dim + (2**inner,) * dim)
        interleaved = np.arange(2 * dim).reshape(2, dim).T.ravel()
        return hits.transpose(*interleaved).reshape((2**levels,) * dim), met_nan.any()

    def count(
        self, cells: Bool[Array, "..."], offsets: Float[Array, "samples d"]
    ) -> tuple[Int[Array, " samples"], _Flag]:
        """Return in how many `cells` each offset is a hit, and whether a distance was NaN.

        The counts come in no particular order.
        """
        xp, levels, samples = namespace(self), int(math.log2(len(cells))), len(offsets)
        shifts = tuple(x * (self.cube.side / 2**levels) for x in offsets.T)
        pattern = Hierarchy.of(in_spatial_order(shifts), samples, on_points=False)
        group, first = anchors_at_once(len(pattern), cells.size), _column(samples)
        ranks = xp.cumsum(cells.ravel(), dtype=np.int32)
        kept, no_size = ranks[-1], xp.zeros_like(self.cube.side)
        cores = 1 if has_tracers(self) else free_cores(int(kept) * samples // _WORTH_A_CORE)

        def count_share(core: Any) -> tuple[Array, _Flag]:
            # The cells are dealt out in turn, so that the shares take equally long.
            share = (kept - core + cores - 1) // cores

            def add_group(i: Any, totals: tuple[Array, _Flag]) -> tuple[Array, _Flag]:
                wanted = core + cores * (i * group + xp.arange(group, dtype=np.int32))
                anchors = self.cube.anchors(xp.searchsorted(ranks, wanted, "right"), levels)
                hits, met_nan = self._hits(no_size, pattern, anchors, share - i * group)
                counts = hits[:, first : first + samples].sum(axis=0, dtype=np.int32)
                return totals[0] + counts, totals[1] | met_nan

            start = xp.zeros(samples, np.int32), xp.zeros((), bool)
            return loop(-(-share // group), add_group, start)

        counts, met_nan = on_cores(count_share, xp.arange(cores, dtype=np.int32))
        return counts.sum(axis=0), met_nan.any()

    def _hits(
        self, half_side: Scalar, pattern: Hierarchy, anchors: Anchors, left: Any
    ) -> Hits:
        """Return the search's result at the first `left` of the `anchors`, or at all."""
        xp = namespace(self)
        active = xp.where(self.is_valid, xp.minimum(left, len(anchors.high)), 0)
        arguments = half_side, self.path, pattern, anchors, active.astype(np.int32)
        return on_host(_search(self.shape, *arguments))


@kernel_jit
def _search(
    shape: AbstractShape,
    half_side: Scalar,
    path: Hierarchy,
    pattern: Hierarchy,
    anchors: Anchors,
    active: Int32[Array, ""],
) -> Hits:
    return Search(_gap_to_cube(shape, half_side), path, pattern, anchors).run(active)


def _column(points: int) -> int:
    """Return the column of a search's hits that holds the first of a pattern's `points`."""
    return first_point(points) - 1


def fits(x: Scalar) -> _Flag:
    """Return whether a positive number has neither overflowed nor underflowed."""
    return namespace(x).isfinite(x) & (x >= np.finfo(x.dtype).tiny)


@functools.cache
def _cells_in_z_order(
    levels: int, dim: int
) -> tuple[Int[np.ndarray, "d cells"], Int[np.ndarray, " cells"]]:
    """Return sub-cubes' indices with siblings together, and the order that unsorts them."""
    cells = np.zeros((dim, 1), int)
    for _ in range(levels):
        corners = np.indices((2,) * dim).reshape(dim, 1, -1)
        cells = (2 * cells[:, :, None] + corners).reshape(dim, -1)
    return cells, np.lexsort(cells[::-1])


def _gap_to_cube(shape: AbstractShape, half_side: Scalar) -> Gap:
    """Return a function of a cube's centre that bounds its distance to the shape below.

    The bound's sign is exact for a ball, a box along the axes, or a cube of no size.
    """
    low, high = shape.bounds()
    middle, axes = (low + high) / 2, range(shape.dim)
    distance = jax.vmap(jax.vmap(lambda *x: shape.distance(jnp.stack(x))))

    def to_ball(x: Coordinates) -> Array:
        nearest = (jnp.clip(middle[i], x[i] - half_side, x[i] + half_side) for i in axes)
        return distance(*nearest)

    def to_any(x: Coordinates) -> Array:
        gap = distance(*x) - half_side * math.sqrt(shape.dim)
        for i in axes:
            gap = jnp.maximum(gap, jnp.maximum(low[i] - x[i], x[i] - high[i]) - half_side)
        return gap

    return to_ball if shape.is_ball else to_any
