"""Splitting space into the cells of an octree, level by level, in NumPy."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree
from tqdm import tqdm

from .._core.checks import within_limit
from .._core.monte_carlo import progress_bar
from .._core.status import warn
from .stacks import count, pick

FEW = 48  # Up to this many parts, testing them all is quicker than a tree.
CANDIDATES = 24  # A cell is split while it lists more parts than this.

_PAIRS_PER_PART = 200  # With `_LEAST_PAIRS`, it bounds the work of one level.
_LEAST_PAIRS = 2**19
_BYTES_PER_PART, _BYTES_PER_PAIR = 4000, 24
_GROWTH = 6  # The most by which a level's pairs and cells usually outnumber the last's.
_CHUNK, _BATCH = 2**13, 2**17  # The pairs in one compiled call, and in one pass of NumPy.
_MAX_DEPTH = 18  # Beyond it, float32 cannot place a point in its cell.
_OVERLAP = 1e-6  # Of the root's side. It covers a point that rounds into the next cell.


class Allowance(NamedTuple):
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
    """A cube, by its lowest corner."""

    corner: Float[np.ndarray, " d"]
    side: float


class Level(NamedTuple):
    """Cells of one size. Siblings are together, in the order of their parents.

    Attributes:
        nearest: The distance from each centre to the nearest part that its parent lists.
        clearances: That to the parts that it does not list itself.
        sizes: The length of each cell's list.
        parts: The lists, end to end.
    """

    centres: Float[np.ndarray, "cells d"]
    nearest: Float[np.ndarray, " cells"]
    clearances: Float[np.ndarray, " cells"]
    sizes: Int[np.ndarray, " cells"]
    is_split: Bool[np.ndarray, " cells"]
    parts: Int[np.ndarray, " pairs"]

    def where(self, chosen: Bool[np.ndarray, " cells"]) -> Self:
        parts = self.parts[np.repeat(chosen, self.sizes)]
        return self._make([*(x[chosen] for x in self[:-1]), parts])

    def batches(self) -> Iterator[tuple[slice, Self]]:
        """Runs of cells with few enough pairs for NumPy's temporaries to stay small."""
        edges = np.pad(np.cumsum(self.sizes), (1, 0))
        cuts = np.searchsorted(edges, np.arange(0, edges[-1], _BATCH))
        for low, high in itertools.pairwise(np.unique([*cuts, len(self.sizes)])):
            cells, pairs = slice(low, high), slice(edges[low], edges[high])
            yield cells, self._make([*(x[cells] for x in self[:-1]), self.parts[pairs]])

    @property
    def owners(self) -> Int[np.ndarray, " pairs"]:
        return np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)


def subdivide(
    parts: PyTree, root: Root, reach: float, allowance: Allowance, small: float = 0.0
) -> list[Level]:
    """Split crowded cells, for a stack of `parts` that have a `distance`.

    Cells with sides below `small` may list more, in proportion. Where many parts meet at
    a point, no cell is small enough to part them.
    """
    total, levels = count(parts), []
    cell = [root.corner + root.side / 2], [0.0], [np.inf], [total], [False]
    level = Level(*map(np.array, cell), np.arange(total, dtype=np.int32))  # pyright: ignore
    overlap = _OVERLAP * (root.side + np.abs(root.corner).max())
    with allowance.bar(0, "distances") as bar:
        for depth in itertools.count():
            side = root.side / 2**depth
            crowded = level.sizes > CANDIDATES * max(small / side, 1)
            pairs = int(level.sizes[crowded].sum())
            crowded &= pairs <= _LEAST_PAIRS + _PAIRS_PER_PART * total
            crowded &= total > FEW and depth < _MAX_DEPTH and side > reach / 64
            held = sum(len(x.parts) + 4 * len(x.sizes) for x in (*levels, level))
            if (
                crowded.any()
                and (held + _GROWTH * pairs) * _BYTES_PER_PAIR > allowance.max_bytes
            ):
                crowded[:] = False
                warn(
                    f"{allowance.name} with {total:,} parts stops short of a full tree, to "
                    f"stay within max_bytes = {allowance.max_bytes:.2g}. Distances are "
                    f"right, but test up to {level.sizes.max():,} parts. Raise it."
                )
            levels.append(level._replace(is_split=crowded))
            if not crowded.any():
                break
            batches = []
            bar.total += pairs
            for _, parents in level.where(crowded).batches():
                batches.append(_split(parts, parents, side / 2, reach, overlap))
                bar.update(len(parents.parts))
            level = Level(*map(np.concatenate, zip(*batches, strict=True)))
    return levels


def _split(
    parts: PyTree, parents: Level, side: float, reach: float, overlap: float
) -> Level:
    """The children of the given cells, each with the parts that still matter to it."""
    dim, owners = parents.centres.shape[1], parents.owners
    radius = side * np.sqrt(dim) / 2 + overlap
    starts = np.cumsum(parents.sizes) - parents.sizes
    offsets = side * ((np.arange(2**dim)[:, None] >> np.arange(dim) & 1) - 0.5)
    distances = _pair_distances(parts, parents.parts, parents.centres[owners], offsets)
    least = np.minimum.reduceat(distances, starts, 1)
    # A part matters if it can be the nearest, and is within reach or near the cell.
    # A cell that lies inside one part needs no other.
    horizon = np.minimum(least + 2 * radius, radius + max(reach, radius))
    horizon = np.where(least < -radius, least, np.maximum(horizon, least))
    kept = distances <= np.repeat(horizon, parents.sizes, 1)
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


@eqx.filter_jit
def _distances(
    parts: PyTree, numbers: ArrayLike, points: ArrayLike, offsets: ArrayLike
) -> Float[Array, "offsets pairs"]:
    def from_offset(offset: Array) -> Array:
        return jax.vmap(lambda i, x: pick(parts, i).distance(x + offset))(numbers, points)

    return jax.vmap(from_offset)(jnp.asarray(offsets))
