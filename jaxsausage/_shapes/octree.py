"""An octree over many parts, which is built in NumPy and searched in JAX.

Parts of one kind form a stack: one shape, with a leading axis on every array.
Each leaf lists the few parts that can be nearest to a point in it, among those within
reach. It also keeps a lower bound on the distance to all the others.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree
from tqdm import tqdm

from .._core.arithmetic import norm
from .._core.checks import within_limit
from .._core.compiling import aligned, from_bits, jit, kernel_jit, padded, take, to_bits
from .._core.monte_carlo import progress_bar
from .._core.status import warn
from .._core.transforms import detached, is_abstract
from .._core.types import Coordinates, Point, Scalar
from .base import EXACT_REACH, AbstractShape

FEW = 48  # Up to this many parts, testing them all is quicker than a tree.
CANDIDATES = 24  # A cell is split while it lists more parts than this.
_PAIRS_PER_PART = 200  # With `_LEAST_PAIRS`, it bounds the work of one level.
_LEAST_PAIRS = 2**19
_BYTES_PER_PART, _BYTES_PER_PAIR = 4000, 24
_GROWTH = 6  # Pairs and cells seldom grow by more than this from level to level.
_CHUNK, _BATCH = 2**14, 2**17  # So many pairs go in a compiled call and a NumPy pass.
_MAX_DEPTH = 18  # Beyond it, float32 cannot place a point in its cell.
_OVERLAP = 1e-6  # This share of the root's side covers rounding into the next cell.


def arrays(parts: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(parts) if eqx.is_array(leaf)]


def count(parts: PyTree) -> int:
    return arrays(parts)[0].shape[0]


def each(fn: Callable[[PyTree], PyTree], parts: PyTree) -> PyTree:
    return eqx.filter_vmap(fn)(parts)


def pick(parts: PyTree, number: Array | int) -> PyTree:
    return jax.tree.map(lambda x: take(x, number) if eqx.is_array(x) else x, parts)


class BuildOptions(NamedTuple):
    """The memory that building a shape may take, and whether it shows a bar."""

    name: str
    max_bytes: float
    progress: bool | None

    @property
    def keywords(self) -> dict[str, Any]:
        return {"max_bytes": self.max_bytes, "progress": self.progress}

    def check(self, what: str, size: float) -> None:
        within_limit(f"{self.name} with {what}", size, "bytes", "max_bytes", self.max_bytes)

    def check_parts(self, total: int, has_no_tree: bool = False) -> None:
        self.check(f"{total:,} parts", total * (64 if has_no_tree else _BYTES_PER_PART))

    def bar(self, total: int, unit: str) -> tqdm:
        return progress_bar(self.name, total, unit, self.progress)


class Root(NamedTuple):
    """A cube, given by its lowest corner and its side."""

    corner: Float[np.ndarray, " d"]
    side: float


class Level(NamedTuple):
    """A run of cells of one size. Siblings are together, in the order of their parents."""

    centres: Float[np.ndarray, "cells d"]
    # The distance from each centre to the nearest part that its parent lists.
    nearest: Float[np.ndarray, " cells"]
    # The distance to the parts that it does not list itself.
    clearances: Float[np.ndarray, " cells"]
    sizes: Int[np.ndarray, " cells"]  # The length of each cell's list.
    is_split: Bool[np.ndarray, " cells"]
    parts: Int[np.ndarray, " pairs"]  # The lists, end to end.

    def where(self, chosen: Bool[np.ndarray, " cells"]) -> Self:
        parts = self.parts[np.repeat(chosen, self.sizes)]
        return self._make([*(x[chosen] for x in self[:-1]), parts])

    def batches(self) -> Iterator[Self]:
        """Yield runs of cells with so few pairs that NumPy's temporaries stay small."""
        edges = np.pad(np.cumsum(self.sizes), (1, 0))
        cuts = np.searchsorted(edges, np.arange(0, edges[-1], _BATCH))
        for low, high in itertools.pairwise(np.unique([*cuts, len(self.sizes)])):
            cells, pairs = slice(low, high), slice(edges[low], edges[high])
            yield self._make([*(x[cells] for x in self[:-1]), self.parts[pairs]])

    @property
    def owners(self) -> Int[np.ndarray, " pairs"]:
        return np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)


def subdivide(
    parts: PyTree, root: Root, reach: float, options: BuildOptions, small: float = 0.0
) -> Iterator[tuple[int, Level]]:
    """Yield the cells made by splitting crowded ones, with their depth, breadth first.

    Cells with sides below `small` may list more, in proportion. Where many parts meet at
    a point, no cell is small enough to part them.
    """
    total, held = count(parts), 0
    cell = [root.corner + root.side / 2], [0.0], [np.inf], [total], [False]
    level = Level(*map(np.array, cell), np.arange(total, dtype=np.int32))  # pyright: ignore
    queue = deque([level])  # A level is never joined up, so each run is freed in its turn.
    overlap = _OVERLAP * (root.side + np.abs(root.corner).max())
    with options.bar(0, "distances") as bar:
        for depth in itertools.count():
            side = root.side / 2**depth
            most = CANDIDATES * max(small / side, 1)
            pairs = sum(int(x.sizes[x.sizes > most].sum()) for x in queue)
            goes_on = 0 < pairs <= _LEAST_PAIRS + _PAIRS_PER_PART * total
            goes_on &= total > FEW and depth < _MAX_DEPTH and side > reach / 64
            held += sum(len(x.parts) + 4 * len(x.sizes) for x in queue)
            if goes_on and (held + _GROWTH * pairs) * _BYTES_PER_PAIR > options.max_bytes:
                goes_on, longest = False, max(x.sizes.max() for x in queue)
                warn(
                    f"{options.name} with {total:,} parts stops short of a full tree, to "
                    f"stay within max_bytes = {options.max_bytes:.2g}. Distances are "
                    f"right, but test up to {longest:,} parts. Raise it."
                )
            bar.total += pairs * goes_on
            for _ in range(len(queue)):
                level = queue.popleft()
                level = level._replace(is_split=(level.sizes > most) & goes_on)
                yield depth, level
                for parents in level.where(level.is_split).batches():
                    queue.append(_split(parts, parents, side / 2, reach, overlap))
                    bar.update(len(parents.parts))
            if not queue:
                break


def _split(
    parts: PyTree, parents: Level, side: float, reach: float, overlap: float
) -> Level:
    """Return the children of the given cells, each with the parts that matter to it."""
    dim, owners = parents.centres.shape[1], parents.owners
    radius = side * np.sqrt(dim) / 2 + overlap
    starts = np.cumsum(parents.sizes) - parents.sizes
    offsets = side * ((np.arange(2**dim)[:, None] >> np.arange(dim) & 1) - 0.5)
    distances = _pair_distances(parts, parents.parts, parents.centres[owners], offsets)
    least = np.minimum.reduceat(distances, starts, 1)
    # A part matters if it can be the nearest, and is within reach or near the cell.
    # A cell that lies inside one part needs no other.
    cutoff = np.minimum(least + 2 * radius, radius + max(reach, radius))
    cutoff = np.where(least < -radius, least, np.maximum(cutoff, least))
    kept = distances <= np.repeat(cutoff, parents.sizes, 1)
    dropped = np.minimum.reduceat(np.where(kept, np.inf, distances), starts, 1)
    clearances = np.minimum(parents.clearances - (radius - overlap), dropped)
    octants, pairs = np.nonzero(kept)
    cells = owners[pairs] * 2**dim + octants
    sizes = np.bincount(cells)
    centres = (parents.centres[:, None] + offsets).reshape(-1, dim)
    lists = parents.parts[pairs[np.argsort(cells, kind="stable")]]
    return Level(centres, least.T.ravel(), clearances.T.ravel(), sizes, sizes < 0, lists)


def _pair_distances(
    parts: PyTree, numbers: np.ndarray, x: np.ndarray, offsets: np.ndarray
) -> Float[np.ndarray, "offsets pairs"]:
    pad = -len(numbers) % _CHUNK
    points = np.pad(x, ((0, pad), (0, 0))).reshape(-1, _CHUNK, x.shape[1])
    chunks = zip(np.pad(numbers, (0, pad)).reshape(-1, _CHUNK), points, strict=True)
    distances = [_distances(parts, *chunk, offsets) for chunk in chunks]
    return np.concatenate(distances, 1)[:, : len(numbers)]


@kernel_jit
def _distances(
    parts: PyTree, numbers: ArrayLike, points: ArrayLike, offsets: ArrayLike
) -> Float[Array, "offsets pairs"]:
    # With the pairs along the last axis, and gathered before the loop, XLA vectorises it.
    chosen = eqx.filter_vmap(lambda i: pick(parts, i), out_axes=eqx.if_array(-1))(numbers)
    columns = jnp.transpose(points)

    def from_offset(offset: Array) -> Array:
        distance = eqx.filter_vmap(
            lambda part, x: part.distance(x + offset), in_axes=eqx.if_array(-1)
        )
        return distance(chosen, columns)

    return jax.lax.map(from_offset, jnp.asarray(offsets))


class Octree(eqx.Module):
    """An octree over a stack of parts.

    Its floats are stored as their bits, so that no optimiser or derivative sees them.
    """

    # For each node its first child, or for a leaf −1 minus its number.
    children: Int[Array, " nodes"]
    # Where each leaf's list begins in `candidates`, and where the last one ends.
    starts: Int[Array, " leaves"]
    # The lists, end to end. Reading past one's end does no harm.
    candidates: Int[Array, " entries"]
    # The distance from each leaf's centre to the parts it does not list.
    clearances: Int[Array, " leaves"]
    frame: Int[Array, " d+1"]  # The root's lowest corner, then its side.
    built_for: list[Int[Array, "parts ..."]]  # The parts' leaves when the tree was built.
    depth: int = eqx.field(static=True)  # The number of levels under the root.
    width: int = eqx.field(static=True)  # The length of the longest list.

    @classmethod
    def of(
        cls,
        root: Root,
        levels: Iterable[tuple[int, Level]],
        built_for: Sequence[Array] = (),
    ) -> Self:
        children, sizes, lists, clearances, nodes, leaves, depth = [], [], [], [], 1, 0, 0
        for depth, level in levels:  # noqa: B007
            split, siblings = level.is_split, 2 ** len(root.corner)
            first_child = nodes + siblings * (np.cumsum(split) - 1)
            entries = np.where(split, first_child, -leaves - np.cumsum(~split))
            children.append(entries.astype(np.int32))
            sizes.append((kept := level.where(~split)).sizes.astype(np.int32))
            lists.append(kept.parts)
            clearances.append(to_bits(kept.clearances))
            nodes, leaves = nodes + siblings * split.sum(), leaves + len(kept.sizes)
        sizes = np.concatenate(sizes)
        return cls(
            children=end_to_end(children),
            starts=padded(np.pad(np.cumsum(sizes), (1, 0))),
            candidates=end_to_end(lists),
            clearances=end_to_end(clearances),
            frame=jnp.asarray(to_bits([*root.corner, root.side])),
            built_for=[jnp.asarray(to_bits(x)) for x in built_for],
            depth=depth,
            width=max(int(sizes.max()), CANDIDATES),
        )

    def __repr__(self) -> str:
        return f"Octree(depth={self.depth}, width={self.width})"


def end_to_end(pieces: list[np.ndarray]) -> Int[Array, " entries"]:
    """Return the pieces as one table of 2ⁿ entries. The list is emptied, to free them."""
    end = sum(x.size for x in pieces)
    table = aligned((1 << (end - 1).bit_length(),), np.int32)
    while pieces:
        piece = pieces.pop().ravel()
        table[end - piece.size : end], end = piece, end - piece.size
    return jax.device_put(table)


def build_octree(parts: AbstractShape, options: BuildOptions) -> Octree | None:
    """Return a tree for a stack of many convex parts with known values, or else `None`."""
    if count(parts) <= FEW or not parts.is_convex or is_abstract(parts):
        return None
    options.check_parts(count(parts))
    parts = detached(parts)
    with jax.ensure_compile_time_eval():
        low, high, feature = jax.device_get(_extent(parts))
        reach = np.float32(EXACT_REACH * feature)
        corner = (low - reach).astype(np.float32)
        side = np.float32(1.001 * (high + reach - corner).max())
        root = Root(corner.astype(float), float(side))
        levels = subdivide(parts, root, float(reach), options)
        return Octree.of(root, levels, arrays(parts))


@jit
def _extent(parts: AbstractShape) -> tuple[Point, Point, Scalar]:
    (low, high), feature = each(lambda part: (part.bounds(), part.feature_size()), parts)
    return low.min(axis=0), high.max(axis=0), feature.min()


class Leaf(NamedTuple):
    """The leaf that holds a point, and what it knows about that point."""

    point: Point  # The nearest point of the root, to which the rest applies.
    to_root: Scalar  # The distance to that point.
    # The number of the leaf's k-th part, for k below `width`.
    candidate: Callable[[Array], Array]
    width: int
    others: Scalar  # A lower bound on the distance to the parts that it does not list.
    number: Array  # The leaf's index.
    offset: Coordinates  # The vector from the leaf's centre to `point`.
    side: Scalar  # The leaf's side.

    def bound(self, listed: Scalar) -> Scalar:
        """Return a bound for untested parts, if `point` is `listed` from the others."""
        # The root is convex, so |x − y|² ≥ |x − p|² + |p − y|² for its nearest point p.
        from_outside = norm((self.to_root, jnp.minimum(listed, self.others)))
        return jnp.where(self.to_root > 0, from_outside, self.others)


def find_leaf(index: Octree, x: Point) -> Leaf:
    *corner, side = from_bits(index.frame).astype(x.dtype)
    inside = tuple(jnp.clip(c, low, low + side) for c, low in zip(x, corner, strict=True))
    unit = tuple((c - low) / side for c, low in zip(inside, corner, strict=True))
    leaf, offset, size = _descend(index, unit)
    start = take(index.starts, leaf)
    others = from_bits(take(index.clearances, leaf)).astype(x.dtype) - side * norm(offset)
    return Leaf(
        point=jnp.stack(inside),
        to_root=norm(tuple(c - i for c, i in zip(x, inside, strict=True))),
        candidate=lambda k: take(index.candidates, start + k),
        width=index.width,
        others=jnp.maximum(others, 0),
        number=leaf,
        offset=tuple(side * c for c in offset),
        side=side * size,
    )


def _descend(index: Octree, unit: Coordinates) -> tuple[Array, Coordinates, Scalar]:
    """Return the leaf at a point of the unit cube, the point's offset, and the side."""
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
    return -1 - entry, offset, size
