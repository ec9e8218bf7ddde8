"""Points sorted into cubic cells, so that a path looks only at those in a box about it.

Each path reads its box's cells slot by slot into a short list. The lists are visited
and refilled until every box is used up, so the work follows the points that are there.
"""

import abc
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, PRNGKeyArray, UInt32

from .._core.compiling import jit
from .._core.lockstep import greatest
from .._core.positions import TiledPoint
from .._core.random import threefry
from .._core.types import Coordinates, Point, Scalar
from .._sausage.site_table import site_hash

_Integers = Int32[Array, " n"]  # Each searcher has one entry.
_Cells = Int32[Array, "d n"]
Cell = tuple[_Integers, ...]
_Slot = tuple[Coordinates, Bool[Array, " n"]]
_Carry = TypeVar("_Carry")
_LIST = 32


def _poisson_quantiles() -> np.ndarray:
    """Return the distribution function of Poisson(1) in 32 bits, while it is below 1."""
    chances = (1 / (math.e * math.factorial(k)) for k in itertools.count())
    levels = (round(total * 2**32) for total in itertools.accumulate(chances))
    return np.array(list(itertools.takewhile(lambda n: n < 2**32, levels)), np.uint32)


_QUANTILES = _poisson_quantiles()
_POSITION_BITS = 23  # Float32 and float64 use the same bits, and so the same field.


class AbstractCells(eqx.Module):
    """A set of points, which each of `n` searchers reads one cell at a time."""

    size: eqx.AbstractVar[Point]  # A cell's sides. Cell 0 is centred at the origin.

    @abc.abstractmethod
    def open(self, cell: Cell) -> tuple[Array, _Integers]:
        """Return a handle for `read`, and how many slots the cell has."""

    @abc.abstractmethod
    def read(self, cell: Cell, handle: Array, slot: _Integers) -> _Slot:
        """Return a slot's offset from the cell's centre, and whether it holds a point."""

    def for_paths(self, index: UInt32[Array, " n"]) -> Self:
        """Return the points as the paths `index` see them."""
        return self


class PoissonCells(AbstractCells):
    """A Poisson process over all of space, hashed from each cell's integer coordinates.

    A cell holds one point on average. Its count is drawn by inversion, so the law is
    exact to the 32 bits of a random word, and no cell is ever cut short.
    """

    size: Point
    words: UInt32[Array, "2 ..."]
    # Whether all paths see the same points, or each path has its own.
    shared: bool = eqx.field(static=True)

    @classmethod
    def of(cls, key: PRNGKeyArray, intensity: Scalar, dim: int, *, shared: bool) -> Self:
        words = jax.random.bits(key, (2,), jnp.uint32)
        return cls(jnp.full(dim, intensity ** (-1 / dim)), words, shared)

    def for_paths(self, index: UInt32[Array, " n"]) -> Self:
        if self.shared:
            return self
        return type(self)(self.size, jnp.stack(threefry(self.words, index, index)), True)

    def open(self, cell: Cell) -> tuple[UInt32[Array, "2 n"], _Integers]:
        padded = jnp.stack([*cell, *cell[: len(cell) % 2]]).astype(jnp.uint32)
        n = padded.shape[1]
        seed, _ = jax.lax.scan(
            lambda seed, pair: (jnp.stack(threefry(seed, pair[0], pair[1])), None),
            jnp.broadcast_to(self.words.reshape(2, -1), (2, n)),
            padded.reshape(-1, 2, n),
        )
        count = sum((seed[0] >= level).astype(jnp.int32) for level in _QUANTILES)
        return seed, jnp.asarray(count)

    def read(self, cell: Cell, handle: UInt32[Array, "2 n"], slot: _Integers) -> _Slot:
        axes = jnp.arange(len(cell), dtype=jnp.uint32)[:, None]
        words, _ = threefry(handle[:, None], slot.astype(jnp.uint32)[None], axes)
        part = (words >> (32 - _POSITION_BITS)).astype(jnp.int32).astype(self.size.dtype)
        offsets = ((part + 0.5) * 2.0**-_POSITION_BITS - 0.5) * self.size[:, None]
        return tuple(offsets), jnp.ones(slot.shape, bool)


class ListedCells(AbstractCells):
    """Given points, sorted into buckets by a hash of their cell."""

    size: Point
    points: TiledPoint
    # Where each bucket starts among the `points`, and where the last one ends.
    firsts: Int32[Array, " buckets"]

    @classmethod
    def of(cls, points: Float[Array, "count d"], rest: Array, size: Point) -> Self:
        buckets = 2 ** (len(points).bit_length() + 1)
        tiled = TiledPoint.exactly(tuple(points.T), tuple(rest.T), size)
        bucket = _bucket(tiled.tile, buckets)
        order = jnp.argsort(bucket)
        firsts = jnp.zeros(buckets + 1, jnp.int32).at[bucket + 1].add(1).cumsum()
        # A spare row lets a field with no points be read too.
        tiled = jax.tree.map(lambda c: jnp.pad(c[order], (0, 1)), tiled)
        return cls(size, tiled, firsts.astype(jnp.int32))

    def open(self, cell: Cell) -> tuple[_Integers, _Integers]:
        bucket = _bucket(cell, len(self.firsts) - 1)
        return self.firsts[bucket], self.firsts[bucket + 1] - self.firsts[bucket]

    def read(self, cell: Cell, handle: _Integers, slot: _Integers) -> _Slot:
        point = jax.tree.map(lambda c: c[handle + slot], self.points)
        return point.offset, (jnp.stack(point.tile) == jnp.stack(cell)).all(0)


def _bucket(cell: Cell, buckets: int) -> _Integers:
    return (site_hash(cell) >> (33 - buckets.bit_length())).astype(jnp.int32)


@jit
def contents(
    cells: PoissonCells, cell: Int32[Array, "n d"]
) -> tuple[Float[Array, "slots n d"], Bool[Array, "slots n"]]:
    """Return the offset in every slot that these cells can have, and which are filled."""
    coordinates = tuple(cell.T)
    handle, count = cells.open(coordinates)

    def read(slot: Array) -> tuple[Array, Array]:
        offset, _ = cells.read(coordinates, handle, jnp.full_like(count, slot))
        return jnp.stack(offset, -1), slot < count

    return jax.lax.map(read, jnp.arange(len(_QUANTILES), dtype=count.dtype))


class Neighbour(NamedTuple):
    """One point for each path, relative to the path. A `site` of zero marks no point."""

    centre: Coordinates
    site: UInt32[Array, " n"]


class _Cursor(NamedTuple):
    """The next slot that each path reads. `cell` is relative to the path's own cell."""

    cell: _Cells
    slot: _Integers
    active: Bool[Array, " n"]


class _Lists(NamedTuple):
    centres: Float[Array, "entries n d"]
    hashes: UInt32[Array, "entries n"]
    length: _Integers


class Region(NamedTuple):
    """The box from `low` to `high` about the point `here`, for each `wanted` path."""

    here: TiledPoint
    low: Float[Array, "d n"]
    high: Float[Array, "d n"]
    wanted: Bool[Array, " n"]


def fold_neighbours(
    cells: AbstractCells,
    region: Region,
    visit: Callable[[_Carry, Neighbour], _Carry],
    carry: _Carry,
) -> _Carry:
    """Return `carry` after `carry = visit(carry, neighbour)` for each point in `region`."""
    offset, size = jnp.stack(region.here.offset), cells.size[:, None]
    first, last = (jnp.round((offset + x) / size) for x in (region.low, region.high))
    active = region.wanted & jnp.isfinite(last - first).all(0)
    first, last = first.astype(jnp.int32), last.astype(jnp.int32)

    def visit_list(state: tuple[_Cursor, _Carry]) -> tuple[_Cursor, _Carry]:
        cursor, lists = _fill(cells, region, first, last, state[0])

        def visit_entry(i: Array, carry: _Carry) -> _Carry:
            return visit(carry, Neighbour(tuple(lists.centres[i].T), lists.hashes[i]))

        return cursor, jax.lax.fori_loop(0, greatest(lists.length), visit_entry, state[1])

    cursor = _Cursor(first, jnp.zeros_like(first[0]), active)
    return jax.lax.while_loop(lambda s: greatest(s[0].active), visit_list, (cursor, carry))[
        1
    ]


def _fill(
    cells: AbstractCells, region: Region, first: _Cells, last: _Cells, cursor: _Cursor
) -> tuple[_Cursor, _Lists]:
    """Return the cursor and the lists once every box is used up or some list is full."""
    dim, paths = first.shape
    tile, offset = jnp.stack(region.here.tile), jnp.stack(region.here.offset)

    def read_slot(state: tuple[_Cursor, _Lists]) -> tuple[_Cursor, _Lists]:
        cursor, lists = state
        cell = tuple(tile + cursor.cell)
        handle, count = cells.open(cell)
        point, filled = cells.read(cell, handle, cursor.slot)
        middle = cursor.cell.astype(offset.dtype) * cells.size[:, None] - offset
        centre = middle + jnp.stack(point)
        inside = ((centre >= region.low) & (centre <= region.high)).all(0)
        found = cursor.active & filled & (cursor.slot < count) & inside
        site = jnp.where(found, site_hash((*cell, cursor.slot)), 0)
        end = (lists.length, jnp.arange(paths))
        centres = lists.centres.at[end].set(centre.T, mode="promise_in_bounds")
        hashes = lists.hashes.at[end].set(site, mode="promise_in_bounds")
        lists = _Lists(centres, hashes, lists.length + found.astype(jnp.int32))
        return _next_slot(cursor, count, first, last), lists

    def has_work(state: tuple[_Cursor, _Lists]) -> Array:
        return state[0].active.any() & (state[1].length.max() < _LIST)

    hashes = jnp.zeros((_LIST, paths), jnp.uint32)
    empty = _Lists(jnp.zeros((_LIST, paths, dim)), hashes, jnp.zeros(paths, jnp.int32))
    return jax.lax.while_loop(has_work, read_slot, (cursor, empty))


def _next_slot(cursor: _Cursor, count: _Integers, first: _Cells, last: _Cells) -> _Cursor:
    """Return the cursor advanced through a cell's slots, and then along each axis."""
    roll = cursor.slot + 1 >= count
    slot, cell = jnp.where(roll, 0, cursor.slot + 1), []
    for c, low, high in zip(cursor.cell, first, last, strict=True):
        cell.append(jnp.where(roll & (c >= high), low, c + roll.astype(c.dtype)))
        roll &= c >= high
    return _Cursor(jnp.stack(cell), slot, cursor.active & ~roll)
