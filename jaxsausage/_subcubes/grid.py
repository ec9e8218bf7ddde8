"""The sub-cubes that some sausages meet, and the samples in them that are hits."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from .._core.compiling import opaque
from .._shapes.base import AbstractShape
from .cube import BoxedShape, Cubes
from .lists import ROW, Index, reduced
from .passes import Flags, Pass
from .runs import Runs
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
    paths: Float[Array, "paths n d"],
    offsets: Float[Array, "paths samples d"],
    levels: int,
) -> Found:
    """Return each path's mask, and its counts if it has any offsets.

    A path has `used` points, and then padding up to a whole number of rows.
    """
    paths, offsets = opaque((paths, offsets))
    boxed, x, tiles = BoxedShape.of(shape), paths.transpose(2, 0, 1), Tiles.of(offsets)
    is_used = jax.lax.broadcasted_iota(jnp.int32, x.shape, 2) < used
    filled = jnp.where(is_used, x, x[..., :1])
    box = reduced([*-filled, *filled])
    cubes = Cubes.around(paths[:, 0], box, boxed.radius, levels)
    valid = shape.is_valid() & tiles.is_valid & _fits(cubes.side**2)
    if offsets.size:
        valid &= _fits(cubes.spacing**shape.dim)
    # A box that is laid at random on the tiles meets about one and a half more each way.
    tile = cubes.spacing * (1 / np.array([tiles.grid], x.dtype))
    reach = boxed.high - boxed.low + 1.5 * tile
    runs = Runs.of(x, used, box, reach, valid)
    cells = cubes.cells
    ranks = jnp.zeros(cells if offsets.size else len(paths) * cubes.divisions, jnp.int32)
    start = Pass(boxed, cubes, runs, tiles, ranks, jnp.int32(0))
    hits = jnp.zeros((start.group * start.flag_rows + 1, ROW), bool)
    flags = Flags(jnp.zeros(cells + len(paths) + 1, bool), hits)
    sums = jnp.zeros((len(paths), start.flag_rows * ROW), jnp.int32)
    if offsets.size:
        # Where one batch of tiles holds many runs, it does the rough pass's work too.
        is_rough = jnp.any(valid & (jnp.prod(reach / tile, 1) > start.width / 4))
        _, flags, sums = jax.lax.while_loop(
            lambda state: state[0].first <= state[0].ranks[-1],
            lambda state: _advance(*state, jnp.where(is_rough, 1, 2)),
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


def _advance(
    now: Pass, flags: Flags, sums: Array, step: Index
) -> tuple[Pass, Flags, Array]:
    """Return the next pass. A group's final pass adds its flags to each path's sums."""
    (cells, hits), (paths, size) = now.run(flags), sums.shape
    ranks = jax.lax.cond(
        now.number == 0,
        lambda: jnp.cumsum(cells[: len(now.ranks)], dtype=jnp.int32) - 1,
        lambda: now.ranks,
    )
    lasts = ranks.reshape(paths, -1)[:, -1] - now.first

    def add(i: Index, sums: Array) -> Array:
        row = jax.lax.dynamic_slice_in_dim(hits.ravel(), i * size, size).astype(jnp.int32)
        return sums.at[jnp.sum(lasts < i, dtype=jnp.int32)].add(row, mode="clip")

    is_final = (now.number > 0) & ~now.is_rough
    kept = jnp.where(is_final, jnp.minimum(lasts[-1] + 1, now.group), 0)
    sums = jax.lax.fori_loop(jnp.int32(0), kept, add, sums)
    following = eqx.tree_at(lambda x: (x.ranks, x.number), now, (ranks, now.number + step))
    return following, Flags(cells, hits & now.is_rough), sums
