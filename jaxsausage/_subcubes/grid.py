"""The sub-cubes that some sausages meet, and the samples in them that are hits."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from .._core.compiling import opaque
from .._core.loops import as_one_function
from .._core.platforms import target
from .._core.writes import overwritten
from .._shapes.base import AbstractShape
from .cube import BoxedShape, Cubes
from .lists import ROW, Index, reduced
from .passes import Flags, Pass
from .runs import Paths, Runs
from .tiles import Tiles


class Found(NamedTuple):
    """What was found for each path."""

    cubes: Cubes
    cells: Bool[Array, "paths cells"]
    counts: Int32[Array, "paths room"]  # In how many sub-cubes each offset is a hit.
    counted: Bool[Array, "paths room"]  # The other counts are of repeated offsets.
    invalid: Bool[Array, " paths"]
    met_nan: Bool[Array, " paths"]


def search(
    shape: AbstractShape,
    used: Index,
    paths: Paths,
    offsets: Float[Array, "paths samples d"],
    levels: int,
) -> Found:
    """Return each path's mask, and its counts if it has any offsets.

    A path has `used` points, and then may repeat its last.
    """
    paths, offsets = opaque((paths, offsets))
    boxed, x, tiles = BoxedShape.of(shape), paths.transpose(2, 0, 1), Tiles.of(offsets)
    box = reduced([*-x, *x])
    cubes = Cubes.around(paths[:, 0], box, boxed.radius, levels)
    valid = shape.is_valid() & tiles.is_valid & _fits(cubes.side**2)
    if offsets.size:
        valid &= _fits(cubes.spacing**shape.dim)
    # A box that is laid at random on the tiles meets about one and a half more each way.
    tile = cubes.spacing * (1 / np.array([tiles.grid], x.dtype))
    reach = boxed.high - boxed.low + 1.5 * tile
    runs = Runs.of(paths, used, box, reach, valid)
    cells = cubes.cells
    ranks = jnp.zeros(cells if offsets.size else len(paths) * cubes.divisions, jnp.int32)
    start = Pass(boxed, cubes, runs, tiles, ranks, jnp.int32(-1), jnp.bool_(False))
    is_large = jnp.any(valid & (jnp.prod(reach / tile, 1) > start.width / 4))
    start = dataclasses.replace(start, first=jnp.int32(-start.group), is_large=is_large)
    hits = jnp.zeros((start.group * start.flag_rows + 1, ROW), bool)
    flags = Flags(jnp.zeros(cells + len(paths) + 1, bool), hits)
    sums = jnp.zeros((len(paths), start.flag_rows * ROW), jnp.int32)
    if offsets.size:
        _, flags, sums = jax.lax.while_loop(
            lambda state: state[0].first <= state[0].ranks[-1],
            lambda state: _advance(*state),
            (start, flags, sums),
        )
    else:
        flags = start.run(flags)
    mask, met_nan = flags.cells[:cells].reshape(len(paths), -1), flags.cells[cells:-1]
    met_nan |= sums[:, -1] > 0
    return Found(cubes, mask, sums[:, :-ROW], tiles.counted, ~valid, met_nan)


def _fits(x: Float[Array, "paths 1"]) -> Bool[Array, " paths"]:
    """Return whether a positive number has neither overflowed nor underflowed."""
    return (jnp.isfinite(x) & (x >= np.finfo(x.dtype).tiny))[:, 0]


def _advance(now: Pass, flags: Flags, sums: Array) -> tuple[Pass, Flags, Array]:
    """Return the next pass. A group's flags are added to the sums of their paths."""
    # The caller's `jit` lacks our options, so XLA would pass each kernel between threads.
    # Ours sets a `target`, and there one function would only take longer to compile.
    cells, hits = now.run(flags) if target.value else as_one_function(Pass.run, now, flags)
    paths, size = sums.shape
    ranks = jax.lax.cond(
        now.first < 0,
        lambda: jnp.cumsum(cells[: len(now.ranks)], dtype=jnp.int32) - 1,
        lambda: now.ranks,
    )
    lasts = ranks.reshape(paths, -1)[:, -1] - now.first

    def add(i: Index, sums: Array) -> Array:
        row = jax.lax.dynamic_slice_in_dim(hits.ravel(), i * size, size).astype(jnp.int32)
        path = jnp.sum(lasts[:-1] < i, dtype=jnp.int32)
        return overwritten(sums, (sums[path] + row)[None], path, axis=0)

    kept = jnp.where(now.first >= 0, jnp.minimum(lasts[-1] + 1, now.group), 0)
    sums = jax.lax.fori_loop(jnp.int32(0), kept, add, sums)
    following = dataclasses.replace(now, ranks=ranks, first=now.first + now.group)
    return following, Flags(cells, jnp.zeros_like(hits)), sums
