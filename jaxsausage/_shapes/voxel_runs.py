"""Runs of voxels along z, and the table of a sparse octree that is built from them."""

import itertools
import zlib
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Int, Int32

from .octree import BuildOptions, end_to_end
from .shells import distinct_rows

BYTES_PER_RUN, _BYTES_PER_NODE = 40, 20
_BATCH = 2**16
_BITS = 20  # Each of a cell's three indices takes this many bits of its key.
_CHILDREN = np.array(list(itertools.product(range(2), repeat=3)))
_AROUND = np.array(list(itertools.product(range(-1, 2), repeat=3)))
_BLOCK = np.array(list(itertools.product(range(-1, 3), repeat=3)))  # It wraps 8 siblings.

_Keys = Int[np.ndarray, " cells"]
Runs = Int[np.ndarray, "runs 2"]  # The key of each first cell, and that after its last.


def cell_key(indices: Any) -> _Keys:
    """Return one number for a cell. It is linear, so that an offset has a key too."""
    i, j, k = indices
    return (i.astype(np.int64) << 2 * _BITS) + (j.astype(np.int64) << _BITS) + k


def cell_indices(keys: _Keys) -> Int[np.ndarray, "cells 3"]:
    return keys[:, None] >> _BITS * np.arange(3)[::-1] & 2**_BITS - 1


def slabs(runs: Runs) -> list[Runs]:
    """Return batches of whole pairs of layers, so that NumPy's temporaries stay small."""
    firsts = np.unique(runs[::_BATCH, 0] >> 2 * _BITS + 1) << 2 * _BITS + 1
    return np.split(runs, np.searchsorted(runs.ravel(), firsts[1:]) // 2)


def counts_of(runs: Runs) -> Int[np.ndarray, " 4"]:
    """Return the number of voxels, and then of their bare faces across each axis."""
    voxels, joints = 0, np.zeros(3, np.int64)
    for slab in slabs(runs):
        voxels += np.diff(slab).sum()
        for axis, step in enumerate(cell_key(np.eye(3, dtype=int))):
            first, last = np.searchsorted(runs.ravel(), slab.ravel()[[0, -1]] + step) // 2
            both = covered(np.r_[slab + step, runs[first : last + 1]], 2)
            joints[axis] += np.diff(both).sum()
    return np.r_[voxels, 2 * (voxels - joints)]


def checksum_of(runs: Runs) -> int:
    """Return the checksum of the keys of all voxels, by which stored sweeps know them."""
    checksum, voxels = 0, sum(np.diff(x).sum() for x in slabs(runs))
    for batch in np.array_split(runs, 1 + voxels // _BATCH):
        sizes = batch[:, 1] - batch[:, 0]
        keys = np.repeat(batch[:, 1] - np.cumsum(sizes), sizes) + np.arange(sizes.sum())
        checksum = zlib.crc32(keys.data, checksum)
    return checksum >> 1


def covered(runs: Runs, times: int) -> Runs:
    """Return the runs of the cells that lie in at least so many `runs`."""
    starts, stops = (np.sort(x, kind="stable") for x in runs.T)
    starts, stops = starts[times - 1 :], stops[: max(len(stops) - times + 1, 0)]
    starts, stops = starts[starts < stops], stops[starts < stops]
    gaps = np.flatnonzero(starts[1:] > stops[:-1])
    return np.c_[np.r_[starts[:1], starts[gaps + 1]], np.r_[stops[gaps], stops[-1:]]]


def _halved(runs: Runs, margin: tuple[int, int], times: int) -> Runs:
    """Return the runs of cells twice as large, which so many of the `runs` pass through."""
    digits = cell_key(np.full(3, 2 ** (_BITS - 1) - 1))
    halves = (np.add(x, margin) >> 1 & digits for x in slabs(runs))
    return np.concatenate([covered(x, times) for x in halves])


def table_of(runs: Runs, depth: int, options: BuildOptions) -> Int32[Array, " entries"]:
    # Each level has the runs of the cells that hold a voxel, and of those that are full.
    pyramid = [(runs, runs)]
    for _ in range(depth - 1):
        held, full = pyramid[-1]
        pyramid.append((_halved(held, (0, 1), 1), _halved(full, (1, 0), 4)))
    parents, around = np.zeros(1, np.int64), np.array([1 << 13], np.int32)
    blocks, above, end = [np.zeros(1, np.int32)], [], 1
    with options.bar(0, "cells") as bar:
        for shift in reversed(range(depth)):
            size = (end + 9 * len(parents)) * _BYTES_PER_NODE + len(runs) * BYTES_PER_RUN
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
    parents: _Keys, around: _Keys, held: Runs, full: Runs, shift: int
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
        keys = 2 * parents[batch, None] + cell_key(_CHILDREN.T)
        blocks.append(block[kept])
        found.append((keys[split], occupied[split]))
    parents, around = map(np.concatenate, zip(*found, strict=True))
    return rows, blocks, parents, around


def _neighbours(
    parents: _Keys, held: Runs, full: Runs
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
    keys = cell_key(_BLOCK[::4].T)[:, None] + 2 * parents
    passed = [np.searchsorted(edges, keys, "right")]
    for k in range(1, 4):  # One step along z passes at most one edge.
        passed.append(passed[-1] + (edges.take(passed[-1], mode="clip") == keys + k))
    return np.stack([x & 1 == 1 for x in passed], 1).reshape(64, len(parents))


def hull_candidates(keys: _Keys) -> _Keys:
    """Return the voxels that end their grid lines, since only they can be hull corners."""
    last, keys = 2**_BITS - 1, keys[np.diff(keys, prepend=-1) != 0]
    for _ in range(3):
        is_new = np.diff(keys >> _BITS, prepend=-1, append=-1) != 0
        keys = keys[is_new[:-1] | is_new[1:]]
        keys = np.sort(keys >> _BITS | (keys & last) << 2 * _BITS)
    return keys
