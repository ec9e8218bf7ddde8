"""The offsets, sorted into a grid of tiles that each hold one row of them."""

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.compiling import take
from .cube import Vectors
from .lists import MOST_ITEMS, ROW, Lanes, of_paths, reduced


class Tiles(eqx.Module):
    """Offsets that were sorted along each axis in turn, and cut into equal shares.

    Evenly spread offsets then lie near their tile's place in a regular grid. Others lie
    further off, which costs time but loses no sample.
    """

    offsets: Float[Array, "d paths*tiles row"]
    counted: Bool[Array, "paths tiles*row"]  # The other offsets are repeats that fill up.
    radius: Vectors  # No offset is further from its tile's middle, in units of tiles.
    is_valid: Bool[Array, " paths"]
    grid: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, offsets: Float[Array, "paths samples d"]) -> Self:
        (paths, samples, dim), grid = offsets.shape, []
        if not samples:  # A mask needs no offsets.
            no_rows, true = jnp.zeros((dim, 0, ROW)), jnp.ones(paths, bool)
            return cls(no_rows, true[:, None], jnp.zeros((paths, dim)), true, (1,) * dim)
        for axes in range(dim, 0, -1):
            grid.append(math.ceil((samples / ROW / math.prod(grid)) ** (1 / axes) - 1e-9))
        index = jax.lax.broadcasted_iota(jnp.int32, (paths, math.prod(grid) * ROW), 1)
        shares = jnp.array([math.prod(grid[k:]) * ROW for k in range(dim)], np.int32)
        steps = MOST_ITEMS // math.prod(grid[:-1])

        def in_order(order: Array) -> Array:
            return jax.vmap(take)(offsets, jax.lax.rem(order, np.int32(samples)))

        def sort_along(axis: Array, order: Array) -> Array:
            place = (in_order(order)[..., axis] + 0.5) * (0.99 * steps)
            key = jax.lax.div(index, take(shares, axis)) * steps + place.astype(jnp.int32)
            return jax.lax.sort_key_val(key, order, is_stable=False)[1]

        order = jax.lax.fori_loop(0, dim, sort_along, index)
        x = in_order(order).transpose(2, 0, 1)
        middles = np.indices(grid, x.dtype).reshape(dim, 1, -1).repeat(ROW, 2) + 0.5
        apart = (x + 0.5) * np.array(grid, x.dtype)[:, None, None] - middles
        radius, largest = jnp.split(reduced([*abs(apart), *abs(x)]), 2, axis=1)
        rows, is_valid = x.reshape(dim, -1, ROW), jnp.all(largest <= 0.5, 1)
        return cls(rows, order < samples, radius, is_valid, tuple(grid))

    def row(self, path: Lanes, tile: Lanes | int) -> Lanes:
        return path * math.prod(self.grid) + tile

    def covering(self, path: Lanes, low: Vectors, high: Vectors) -> tuple[Array, Array]:
        """Return the corner and the spans of the tiles that hold the offsets in a box."""
        grid, radius = np.array([self.grid], low.dtype), of_paths(self.radius, path)
        first = jnp.maximum(jnp.ceil((low + 0.5) * grid - 0.5 - radius), 0)
        last = jnp.minimum(jnp.floor((high + 0.5) * grid - 0.5 + radius), grid - 1)
        return first.astype(jnp.int32), jnp.maximum(last - first + 1, 0).astype(jnp.int32)
