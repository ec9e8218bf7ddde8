"""One pass over the runs of some paths, which flags sub-cubes and the samples in them.

Each run lists the sub-cubes in its box. Each of those lists its tiles in the box, whose
samples are tested against the run's middle point. That settles most of them. Only a sample
that is near, and not yet a hit, is tested against every point of the run.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int32

from .._core.compiling import opaque, stored, take
from .._core.parallel import batch_width
from .._core.writes import with_flags_set
from .cube import BoxedShape, Cubes, Rows, Sums, Vectors
from .lists import MOST_ITEMS, ROW, Index, Lanes, for_each_item, of_paths, raveled, unravel
from .runs import Runs
from .tiles import Tiles

_CPU_WIDTH = 1024
_FLAGS_PER_LANE = 4096  # This sets how many sub-cubes have their samples flagged at once.
_OPEN_SHARE = 4  # About one sample is left open for so many tiles.
_GOLDEN = np.uint32(0x9E3779B1)
_ROUNDING = 1 + 1e-5  # Radii grow by this, so that rounding drops no sample that touches.
_MISS, _HIT, _NAN = range(3)
_BITS = np.arange(ROW, dtype=np.int32)[None]


class Flags(NamedTuple):
    """Each array ends with a spare entry, to which the lanes that found nothing write."""

    cells: Bool[Array, " flags"]  # Each sub-cube, and then whether each path met a NaN.
    # For each sub-cube of the group, a row for each tile and then one that notes a NaN.
    hits: Bool[Array, "rows row"]


class _Pair(NamedTuple):
    """A run, by its path and its first row, and a sub-cube."""

    path: Lanes
    first: Lanes
    flags: Lanes  # The sub-cube's first row of `hits`.
    centre: Sums


class Pass(eqx.Module):
    """A pass over several paths, whose sub-cubes are numbered end to end.

    The first pass finds the mask. Each later one flags the samples in a group of the kept
    sub-cubes.
    """

    shape: BoxedShape
    cubes: Cubes
    runs: Runs
    tiles: Tiles
    ranks: Int32[Array, " paths*cells"]  # One less than the kept sub-cubes up to each.
    first: Index  # The rank of the group's first sub-cube, or negative in the first pass.
    is_large: Bool[Array, ""]  # Whether a few runs fill a batch of tiles.

    @property
    def flag_rows(self) -> int:
        return math.prod(self.tiles.grid) + 1

    @property
    def width(self) -> int:
        most = batch_width(_CPU_WIDTH, 4 * _FLAGS_PER_LANE, len(self.runs.extents))
        return 4 ** int(math.log(min(most, MOST_ITEMS / self.flag_rows) + 0.5, 4))

    @property
    def group(self) -> int:
        most = self.width * _FLAGS_PER_LANE // (self.flag_rows * ROW)
        return min(max(most, 1), self.cubes.cells)

    def run(self, flags: Flags) -> Flags:
        paths, lanes = len(self.runs.valid), np.arange(self.width, dtype=np.int32)
        # Runs list only those slabs along the first axis that hold some of the group.
        lasts = self.ranks.reshape(paths * self.cubes.divisions, -1)[None, :, -1]
        ends = self.first + np.array([[0], [self.group - 1]], np.int32)
        slabs = jnp.sum(lasts < ends, 1, jnp.int32)
        slabs = jnp.where(self.first < 0, np.array([0, MOST_ITEMS], np.int32), slabs)
        total = paths * self.runs.count
        # A large shape's runs come in a scattered order. The first few then hit most of
        # the samples, which the others need not test point by point. An odd stride visits
        # every number up to `last`, which is one less than a power of two.
        spare_bits = jax.lax.clz(total).astype(np.uint32)
        last = (~np.uint32(0) >> spare_bits).astype(np.int32)
        stride = jnp.where(self.is_large, (_GOLDEN >> spare_bits).astype(np.int32) | 1, 1)

        def batch(state: tuple[Index, Flags]) -> tuple[Index, Flags]:
            now, start, ends = opaque((self, state[0], slabs))
            index = jnp.where(lanes <= last - start, (start + lanes) * stride & last, total)
            owners, sizes = now._list_cells(index, ends)
            # Fewer runs are taken if their items are too many to number.
            step = jnp.minimum(MOST_ITEMS // jnp.maximum(sizes.max(), 1), len(lanes))
            sizes = jnp.where(lanes < step, sizes, 0)
            return start + step, for_each_item(owners, sizes, now._test_cells, state[1])

        return jax.lax.while_loop(lambda x: x[0] <= last, batch, (jnp.int32(0), flags))[1]

    def _list_cells(self, index: Lanes, slabs: Int32[Array, " 2"]) -> tuple[tuple, Lanes]:
        """Return these runs, and the items that each lists in a range of slabs."""
        runs, n, dim = self.runs, self.cubes.divisions, len(self.tiles.grid)
        path = jax.lax.div(index, runs.count)
        cubes, first = self.cubes[path], (index - path * runs.count) * runs.length
        bounds = runs.bounds(path, first)
        (low, high), middle = self._box(cubes, bounds), runs.point(path, first, runs.middle)
        corner, last = cubes.cell_of(middle, low), cubes.cell_of(middle, high)
        is_slab, slab = np.arange(dim)[None] == 0, (path * n)[:, None]
        corner = jnp.where(is_slab, jnp.maximum(corner, slabs[0] - slab), corner)
        last = jnp.where(is_slab, jnp.minimum(last, slabs[1] - slab), last)
        spans = last - corner + 1
        is_live = (path < len(runs.valid)) & of_paths(runs.valid, path) & (spans[:, 0] > 0)
        # A run that holds a jump is split into its points, which each list their own box.
        low, high = self._box(cubes, jnp.zeros_like(bounds))
        single = jnp.minimum(jnp.floor((high - low) * (1.001 * cubes.inverse)) + 2, n)
        items = single.prod(1) * (runs.length * ROW).astype(single.dtype)
        is_split = runs.jumps(path, bounds) & (items < MOST_ITEMS / 2)
        parts = jnp.where(is_split, runs.length * ROW, 1)
        split = -1, single.astype(jnp.int32), 0  # A corner of −1 marks such a run.
        boxes = zip(split, (corner, spans, bounds), strict=True)
        corner, spans, bounds = (jnp.where(is_split[:, None], *x) for x in boxes)
        sizes = jnp.where(is_live, parts * spans.prod(1, jnp.int32), 0)
        return (path, first, corner, spans, bounds), sizes

    def _box(self, cubes: Cubes, bounds: Array) -> tuple[Vectors, Vectors]:
        """Return the corners of the box that a run's copies fill, from its middle."""
        (below, above), margin = jnp.split(bounds[:, :-1], 2, 1), 4 * cubes.rounding
        return self.shape.low - below - margin, self.shape.high + above + margin

    def _test_cells(self, run: tuple, rank: Lanes, live: Array, flags: Flags) -> Flags:
        """Return the flags once some runs have been tested against a sub-cube each."""
        (path, first, corner, spans, bounds), runs = run, self.runs
        cubes, n = self.cubes[path], self.cubes.divisions
        digits, is_split = unravel(rank, spans), corner[:, 0] < 0
        point = runs.point(path, first, jnp.where(is_split, digits[:, 0], runs.middle))
        low, high = self._box(cubes, bounds)
        origin = jnp.where(is_split[:, None], cubes.cell_of(point, low), corner)
        cell = stored(lambda: origin + digits[:, 1:])
        centre = stored(lambda: cubes.centre_of(cell))
        apart = (centre[0] - point) + centre[1]
        radius = jnp.sqrt(bounds[:, -1:]) * _ROUNDING
        half = cubes.spacing / 2 + cubes.rounding
        distance = functools.partial(self.shape.cube_distance, half=half)
        if self.tiles.offsets.size:  # A few sub-cubes too many change no count.
            outcome = _outcome(distance(list(apart.T[..., None])) - radius)
        else:
            outcome = self._test_points(distance, centre, path, first)
        outcome = jnp.where(live & (cell < n).all(1), outcome, _MISS)
        index = path * n ** cell.shape[1] + raveled(cell, [n] * cell.shape[1])
        spare = jnp.where(outcome == _NAN, self.cubes.cells + path, len(flags.cells) - 1)
        cells = with_flags_set(flags.cells, jnp.where(outcome == _HIT, index, spare))
        if not self.tiles.offsets.size:
            return Flags(cells, flags.hits)
        slot = take(self.ranks, index) - self.first
        box = [(x - apart) * cubes.inverse for x in (low, high)]
        corner, spans = stored(lambda: self.tiles.covering(path, *box))
        is_wanted = (outcome == _HIT) & (slot >= 0) & (slot < self.group)
        sizes = jnp.where(is_wanted, spans.prod(1, jnp.int32), 0)
        pair = _Pair(path, first, slot * self.flag_rows, centre)
        owners = pair, raveled(corner, self.tiles.grid), spans[:, 1:], apart, radius
        return Flags(cells, for_each_item(owners, sizes, self._test_tiles, flags.hits))

    def _test_tiles(self, cell: tuple, rank: Lanes, live: Array, hits: Array) -> Array:
        """Return the hits once some runs have been tested against a tile each."""
        pair, corner, spans, apart, radius = cell
        tile = corner + raveled(unravel(rank, spans), self.tiles.grid)

        def test() -> Array:
            row, spacing = self.tiles.row(pair.path, tile), self.cubes[pair.path].spacing
            axes = zip(self.tiles.offsets, apart.T, strict=True)
            gaps = self.shape.distance(
                [take(x, row) * spacing + y[:, None] for x, y in axes]
            )
            # A NaN counts as near, and so is met again among the open samples.
            return (gaps <= 0).astype(jnp.uint8) + (~(gaps > radius)).astype(jnp.uint8)

        nearness, rows = stored(test), jnp.where(live, pair.flags + tile, len(hits) - 1)
        hits = with_flags_set(hits, rows, nearness == 2)
        is_open = live[:, None] & (nearness > 0) & ~take(hits, rows)
        bits = jnp.sum(is_open.astype(jnp.int32) << _BITS, 1, jnp.int32)
        sizes, width = jax.lax.population_count(bits), -(-len(rank) // _OPEN_SHARE)
        return for_each_item((pair, tile, bits), sizes, self._test_samples, hits, width)

    def _test_samples(self, owner: tuple, rank: Lanes, live: Array, hits: Array) -> Array:
        """Return the hits once some open samples have been tested against their runs."""
        pair, tile, bits = owner
        # The nth open sample is the first up to which more than n are open.
        open_up_to = jax.lax.population_count(bits[:, None] << ROW - 1 - _BITS)
        sample = tile * ROW + jnp.sum(open_up_to <= rank[:, None], 1, jnp.int32)
        table = self.tiles.offsets.reshape(len(self.tiles.grid), -1).T
        offset = take(table, self.tiles.row(pair.path, 0) * ROW + sample)
        place = pair.centre[0], pair.centre[1] + offset * self.cubes[pair.path].spacing
        outcome = self._test_points(self.shape.distance, place, pair.path, pair.first)
        outcome = jnp.where(live, outcome, _MISS)
        sample = jnp.where(outcome == _NAN, self.flag_rows * ROW - 1, sample)
        index = jnp.where(outcome == _MISS, hits.size - 1, pair.flags * ROW + sample)
        return with_flags_set(hits.ravel(), index).reshape(hits.shape)

    def _test_points(
        self, distance: Callable, place: Sums, path: Lanes, first: Lanes
    ) -> Lanes:
        """Return the outcome of each `place`, against every point of a run."""

        def test(i: Index, outcome: Lanes) -> Lanes:
            gaps = distance(self.runs.apart(place, path, first + i))
            return jnp.maximum(outcome, _outcome(gaps))

        return jax.lax.fori_loop(jnp.int32(0), self.runs.length, test, jnp.zeros_like(path))


def _outcome(gaps: Rows) -> Lanes:
    return jnp.where(jnp.isnan(gaps), _NAN, (gaps <= 0).astype(jnp.int32)).max(1)
