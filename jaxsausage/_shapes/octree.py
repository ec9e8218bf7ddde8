"""Finding the nearest of many parts, through an octree that is built once, in NumPy.

Parts of one kind make a stack: one shape, with a leading axis on every array. Each leaf of
its tree lists the few parts that can be nearest to a point in it, among those within reach.
It also keeps a lower bound on the distance to all the others.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from .._core.compiling import take
from .._core.transforms import detached, is_abstract
from .._core.types import Coordinates, Matrix, Numbers, Point, Scalar
from .._core.vectors import norm
from .base import EXACT_REACH, AbstractShape

_FEW = 48  # Up to this many parts, testing them all is quicker than the tree.
_CANDIDATES = 24  # A cell is split while it lists more parts than this.
_PAIRS_PER_PART = 200  # With `_LEAST_PAIRS`, it bounds the work of one level.
_LEAST_PAIRS = 2**19
_CHUNK = 2**15
_MAX_DEPTH = 18  # Beyond it, float32 cannot place a point in its cell.
_OVERLAP = 1e-6  # Of the root's side. It covers a point that rounds into the next cell.


def _arrays(parts: AbstractShape) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(parts) if eqx.is_array(leaf)]


def count(parts: AbstractShape) -> int:
    return _arrays(parts)[0].shape[0]


def each(fn: Callable[[AbstractShape], PyTree], parts: AbstractShape) -> PyTree:
    return eqx.filter_vmap(fn)(parts)


def _pick(parts: AbstractShape, number: Array | int) -> AbstractShape:
    return jax.tree.map(lambda x: take(x, number) if eqx.is_array(x) else x, parts)


class Octree(eqx.Module):
    """An octree over a stack of parts.

    Its floats are stored as their bits, so that no optimiser or derivative sees them.

    Attributes:
        children: For each node its first child, or for a leaf −1 minus its number.
        starts: Where each leaf's list begins in `candidates`.
        candidates: The lists, end to end. Reading past one's end does no harm.
        clearances: The distance from each leaf's centre to the parts it does not list.
        frame: The root's lowest corner, then its side.
        built_for: The parts' leaves when the tree was built.
        depth: The number of levels under the root.
        width: The length of the longest list.
    """

    children: Int[Array, " nodes"]
    starts: Int[Array, " leaves"]
    candidates: Int[Array, " entries"]
    clearances: Int[Array, " leaves"]
    frame: Int[Array, " d+1"]
    built_for: list[Int[Array, "parts ..."]]
    depth: int = eqx.field(static=True)
    width: int = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"Octree(depth={self.depth}, width={self.width})"


class _Level(NamedTuple):
    """Cells of one size, with their lists of parts end to end. All in NumPy."""

    centres: np.ndarray
    clearances: np.ndarray
    sizes: np.ndarray
    parts: np.ndarray

    def where(self, chosen: np.ndarray) -> "_Level":
        centres, clearances, sizes = (x[chosen] for x in self[:3])
        return _Level(centres, clearances, sizes, self.parts[np.repeat(chosen, self.sizes)])


def build_octree(parts: AbstractShape) -> Octree | None:
    """The tree for a stack of convex parts, if they are many and their values are known."""
    if count(parts) <= _FEW or not parts.is_convex or is_abstract(parts):
        return None
    parts = detached(parts)
    with jax.ensure_compile_time_eval():
        low, high, feature = jax.device_get(_extent(parts))
        reach = np.float32(EXACT_REACH * feature)
        corner = (low - reach).astype(np.float32)
        side = np.float32(1.001 * (high + reach - corner).max())
        children, leaves = _grow(parts, corner.astype(float), float(side), float(reach))
        sizes = np.concatenate([level.sizes for level in leaves])
        clearances = np.concatenate([level.clearances for level in leaves])
        return Octree(
            children=_padded(np.concatenate(children)),
            starts=_padded(np.cumsum(sizes) - sizes),
            candidates=_padded(np.concatenate([level.parts for level in leaves])),
            clearances=_padded(_bits(clearances)),
            frame=jnp.asarray(_bits([*corner, side])),
            built_for=[jnp.asarray(_bits(x)) for x in _arrays(parts)],
            depth=len(leaves) - 1,
            width=max(int(sizes.max()), _CANDIDATES),
        )


def _padded(array: np.ndarray) -> Int[Array, " n"]:
    """Up to a power of two, so that similar shapes share their compiled kernels."""
    size = 1 << (len(array) - 1).bit_length()
    return jnp.asarray(np.pad(array.astype(np.int32), (0, size - len(array)), "edge"))


@eqx.filter_jit
def _extent(parts: AbstractShape) -> tuple[Point, Point, Scalar]:
    (low, high), feature = each(lambda part: (part.bounds(), part.feature_size()), parts)
    return low.min(axis=0), high.max(axis=0), feature.min()


def _grow(
    parts: AbstractShape, corner: np.ndarray, side: float, reach: float
) -> tuple[list[np.ndarray], list[_Level]]:
    """Split crowded cells, level by level. Returns each level's entries and leaves."""
    total, dim = count(parts), len(corner)
    centre = corner[None] + side / 2
    level = _Level(centre, np.array([np.inf]), np.array([total]), np.arange(total))
    overlap = _OVERLAP * (side + np.abs(corner).max())
    children, leaves, nodes, leaf_count = [], [], 0, 0
    for depth in itertools.count():
        crowded = level.sizes > _CANDIDATES
        affordable = level.sizes[crowded].sum() <= _LEAST_PAIRS + _PAIRS_PER_PART * total
        crowded &= affordable & (depth < _MAX_DEPTH) & (side / 2**depth > reach / 64)
        nodes += len(crowded)
        first_child = nodes + 2**dim * (np.cumsum(crowded) - 1)
        children.append(np.where(crowded, first_child, -leaf_count - np.cumsum(~crowded)))
        leaves.append(level.where(~crowded))
        leaf_count += len(leaves[-1].sizes)
        if not crowded.any():
            break
        level = _split(parts, level.where(crowded), side / 2 ** (depth + 1), reach, overlap)
    return children, leaves


def _split(
    parts: AbstractShape, parents: _Level, side: float, reach: float, overlap: float
) -> _Level:
    """The children of the given cells, each with the parts that still matter to it."""
    dim = parents.centres.shape[1]
    radius = side * np.sqrt(dim) / 2 + overlap
    starts = np.cumsum(parents.sizes) - parents.sizes
    owner = np.repeat(np.arange(len(starts)), parents.sizes)
    octants, cells = [], []
    for octant in range(2**dim):
        centres = parents.centres + side * ((octant >> np.arange(dim) & 1) - 0.5)
        distances = _pair_distances(parts, parents.parts, centres[owner])
        least = np.minimum.reduceat(distances, starts)
        # A part matters if it can be the nearest, and is within reach or near the cell.
        # A cell that lies inside one part needs no other.
        horizon = np.minimum(least + 2 * radius, radius + max(reach, radius))
        horizon = np.where(least < -radius, least, np.maximum(horizon, least))
        kept = distances <= horizon[owner]
        dropped = np.minimum.reduceat(np.where(kept, np.inf, distances), starts)
        clearances = np.minimum(parents.clearances - (radius - overlap), dropped)
        sizes = np.add.reduceat(kept, starts, dtype=np.int64)
        octants.append((centres, clearances, sizes, parents.parts[kept]))
        cells.append(owner[kept] * 2**dim + octant)
    *per_cell, kept_parts = zip(*octants, strict=True)
    siblings = [np.stack(x, axis=1).reshape(-1, *x[0].shape[1:]) for x in per_cell]
    order = np.argsort(np.concatenate(cells), kind="stable")
    return _Level(siblings[0], siblings[1], siblings[2], np.concatenate(kept_parts)[order])


def _pair_distances(parts: AbstractShape, numbers: np.ndarray, x: np.ndarray) -> np.ndarray:
    pad = -len(numbers) % _CHUNK
    points = np.pad(x, ((0, pad), (0, 0))).reshape(-1, _CHUNK, x.shape[1])
    chunks = zip(np.pad(numbers, (0, pad)).reshape(-1, _CHUNK), points, strict=True)
    return np.concatenate([_distances(parts, *chunk) for chunk in chunks])[: len(numbers)]


@eqx.filter_jit
def _distances(parts: AbstractShape, numbers: ArrayLike, points: ArrayLike) -> Array:
    return jax.vmap(lambda number, x: _pick(parts, number).distance(x))(numbers, points)


class _Leaf(NamedTuple):
    """What the tree knows about a point.

    Attributes:
        point: The nearest point of the root, to which the rest applies.
        to_root: The distance to that point.
        candidate: The number of the leaf's k-th part, for k below `width`.
        others: A lower bound on the distance to the parts that it does not list.
    """

    point: Point
    to_root: Scalar
    candidate: Callable[[Array], Array]
    width: int
    others: Scalar


def nearest_distance(parts: AbstractShape, index: Octree | None, x: Point) -> Scalar:
    """The distance from x to a stack of parts, with the derivative of the nearest."""
    if count(parts) == 1:
        return _pick(parts, 0).distance(x)
    number, bound = nearest_part(parts, index, x)
    distance = _pick(parts, number).distance(x)
    return distance - jax.lax.stop_gradient(jnp.maximum(distance - bound, 0))


def nearest_part(
    parts: AbstractShape, index: Octree | None, x: Point
) -> tuple[Array, Scalar]:
    """Its number, if it is within reach, and a lower bound for the parts not tested."""
    fixed, point = detached((parts, x))

    def test_all() -> tuple[Array, Scalar]:
        number, _ = _least(lambda part: part.distance(point), fixed)
        return number, jnp.full((), jnp.inf, x.dtype)

    def test_listed(index: Octree) -> tuple[Array, Scalar]:
        leaf = _find_leaf(index, point)
        number, listed = _least(lambda part: part.distance(leaf.point), fixed, leaf)
        # The root is convex, so |x − y|² ≥ |x − p|² + |p − y|² for its nearest point p.
        from_outside = norm((leaf.to_root, jnp.minimum(listed, leaf.others)))
        return number, jnp.where(leaf.to_root > 0, from_outside, leaf.others)

    return _search(index, fixed, test_listed, test_all)


def least_clearance(
    parts: AbstractShape, index: Octree | None, x: Point, root: Matrix
) -> Scalar:
    """A lower bound on the least `clearance` in a stack of parts."""

    def clearance(part: AbstractShape) -> Scalar:
        return part.clearance(x, root)

    def test_listed(index: Octree) -> Scalar:
        leaf = _find_leaf(index, x)
        _, listed = _least(clearance, parts, leaf)
        others = jnp.maximum(leaf.others, nearest_distance(parts, index, x))
        return jnp.minimum(listed, others)

    return _search(index, parts, test_listed, lambda: _least(clearance, parts)[1])


def _search(
    index: Octree | None, parts: AbstractShape, test_listed: Callable, test_all: Callable
):
    """Parts changed since the tree was built get a slow answer, but a true one."""
    if index is None:
        return test_all()
    return jax.lax.cond(_is_current(index, parts), lambda: test_listed(index), test_all)


def _is_current(index: Octree, parts: AbstractShape) -> Bool[Array, ""]:
    now, then = _arrays(parts), index.built_for
    if [x.shape for x in now] != [x.shape for x in then]:
        return jnp.array(False)
    same = [a.astype(jnp.float32) == _floats(b) for a, b in zip(now, then, strict=True)]
    return jnp.array([x.all() for x in same]).all()


def _bits(floats: Numbers) -> np.ndarray:
    return np.asarray(floats, np.float32).view(np.int32)


def _floats(bits: Array) -> Array:
    return jax.lax.bitcast_convert_type(bits, jnp.float32)


def _least(
    fn: Callable[[AbstractShape], Scalar], parts: AbstractShape, leaf: _Leaf | None = None
) -> tuple[Array, Scalar]:
    """Which part, of all or of a leaf's, gives the least `fn`, and that value."""
    total, candidate = (leaf.width, leaf.candidate) if leaf else (count(parts), lambda k: k)

    def compare(k: Array, best: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        number = candidate(k.astype(jnp.int32))
        size = fn(_pick(parts, number))
        return jnp.where(size < best[1], number, best[0]), jnp.minimum(size, best[1])

    start = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, jnp.result_type(float))
    return jax.lax.fori_loop(0, total, compare, start)


def _find_leaf(index: Octree, x: Point) -> _Leaf:
    *corner, side = _floats(index.frame).astype(x.dtype)
    inside = tuple(jnp.clip(c, low, low + side) for c, low in zip(x, corner, strict=True))
    unit = tuple((c - low) / side for c, low in zip(inside, corner, strict=True))
    leaf, from_centre = _descend(index, unit)
    start = take(index.starts, leaf)
    others = _floats(take(index.clearances, leaf)).astype(x.dtype) - side * from_centre
    return _Leaf(
        point=jnp.stack(inside),
        to_root=norm(tuple(c - i for c, i in zip(x, inside, strict=True))),
        candidate=lambda k: take(index.candidates, start + k),
        width=index.width,
        others=jnp.maximum(others, 0),
    )


def _descend(index: Octree, unit: Coordinates) -> tuple[Array, Scalar]:
    """The leaf that holds a point of the unit cube, and the way to the leaf's centre."""
    cells = 2**index.depth
    digits = [jnp.clip((u * cells).astype(jnp.int32), 0, cells - 1) for u in unit]

    def step(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        entry, size = state
        shift = index.depth - 1 - level.astype(jnp.int32)
        octant = sum(((c >> shift) & 1) << axis for axis, c in enumerate(digits))
        child = take(index.children, entry + octant)
        return jnp.where(entry < 0, entry, child), jnp.where(entry < 0, size, size / 2)

    root = index.children[0], jnp.ones_like(unit[0])
    entry, size = jax.lax.fori_loop(0, index.depth, step, root)
    corners = [jnp.floor(c.astype(size.dtype) / (size * cells)) for c in digits]
    offset = tuple(u - (c + 0.5) * size for u, c in zip(unit, corners, strict=True))
    return -1 - entry, norm(offset)
