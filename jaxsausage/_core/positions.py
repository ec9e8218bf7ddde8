"""Positions that lose no digits far from the origin.

A user's position is held as its rounded value and the rest that rounding dropped. A path's
position is held as whole tiles and an offset. A kernel sees only small differences.
"""

import itertools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int32

from .checks import quote
from .transforms import detached, has_tracers, is_abstract, namespace, on_host
from .types import Coordinates, Numbers, Point

RESOLVED = 0.005  # A position may be uncertain by this share of a length.
_FINEST = 2.0**-38  # Tiles are counted in 32 bits, and must be placed to `RESOLVED`.


def in_float64(value: Numbers) -> np.ndarray:
    return np.asarray(detached(value), np.float64)


def remainder(exact: Numbers, rounded: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Return `exact` less `rounded`, or zero if `jit` hides the exact value."""
    if is_abstract(exact):
        return jnp.zeros_like(rounded)
    exact = in_float64(exact).reshape(rounded.shape)
    kept = exact.astype(rounded.dtype) if is_abstract(rounded) else in_float64(rounded)
    return jnp.asarray(exact - kept, rounded.dtype)


def rounding(value: Numbers) -> float:
    """Return the relative error that a user's coordinates may already have."""
    dtype = namespace(value).asarray(value).dtype
    return max(float(jnp.finfo(dtype).eps) / 2 if dtype.kind == "f" else 0, _FINEST)


def resolved(name: str, x: Array, error: ArrayLike, length: ArrayLike, of: str) -> Array:
    """Return `x`, or raise (NaN under `jit`) if its relative `error` blurs a `length`."""
    values, error, length = on_host(detached((x, error, length)))
    uncertainty = (abs(values) * error / length).max(initial=0)
    if is_abstract(uncertainty):
        return x * jnp.where(uncertainty > RESOLVED, jnp.nan, 1.0)
    if uncertainty > RESOLVED:
        raise ValueError(
            f"{name} = {quote(x)} is too far from the origin: rounding leaves it uncertain "
            f"by {uncertainty:.2g} times {of}. Choose an origin nearby, or pass float64 "
            "numbers, or enable jax_enable_x64."
        )
    return x


class Points(NamedTuple):
    """A user's points, which came with the relative error `rounding`."""

    rounded: Float[Array, "n d"]
    rest: Float[Array, "n d"]
    rounding: float

    def from_first(self) -> Float[Array, "n d"]:
        rounded, rest = on_host(self[:2])
        return (rounded - rounded[:1]) + (rest - rest[:1])

    def blurs(self, moves: Float[ArrayLike, "rows ... d"]) -> bool:
        """Return whether the points are too far out for JAX's floats to show `moves`."""
        if has_tracers(self.rounded, self.rest, moves):
            return False
        start, flat = np.asarray(self.rounded), np.ravel(moves)
        furthest = max(np.fmax.reduce(flat, initial=0), -np.fmin.reduce(flat, initial=0))
        return 0 < RESOLVED * furthest < np.abs(start).max() * np.finfo(start.dtype).eps

    def placed(self, moves: Float[ArrayLike, "rows ... d"], in_place: bool = False) -> Any:
        """Return row i of `moves` plus point i mod n, in float64 if less would blur it."""
        count, *axes, _ = np.shape(moves)
        rows = np.arange(count if len(self.rest) > 1 else 1) % len(self.rest)
        rows = rows.reshape(-1, *(1 for _ in axes))
        start, rest, moves = on_host((*self[:2], moves))  # pyright: ignore
        if self.blurs(moves):
            return in_float64(start[rows]) + rest[rows] + moves
        if not in_place:
            return jnp.asarray(start[rows] + (rest[rows] + moves))
        moves += rest[rows]
        moves += start[rows]
        return jax.device_put(moves, may_alias=True)


class TiledPoint(NamedTuple):
    """Points held as whole tiles plus an offset, so that distance costs no digits."""

    tile: tuple[Int32[Array, "..."], ...]
    offset: Coordinates

    @classmethod
    def of(cls, x: Coordinates, size: Point) -> Self:
        """Return `x` among tiles of sides `size`. Tile 0 is centred at the origin."""
        tiles = [jnp.round(c * (1 / size[i])) for i, c in enumerate(x)]
        offset = tuple(c - tiles[i] * size[i] for i, c in enumerate(x))
        return cls(tuple(tile.astype(jnp.int32) for tile in tiles), offset)

    @classmethod
    def exactly(cls, x: Coordinates, rest: Coordinates, size: Point) -> Self:
        """Return `x + rest` among the tiles, with no loss of digits however far it is."""
        # Products of half-length floats are exact (Dekker, 1971).
        tiles, offsets = [jnp.round(c / size[i]) for i, c in enumerate(x)], list(x)
        for i, tile in enumerate(tiles):
            for a, b in itertools.product(_halves(tile), _halves(size[i])):
                offsets[i] -= a * b
        whole = tuple(tile.astype(jnp.int32) for tile in tiles)
        return cls(whole, tuple(offsets)).moved(rest, size)

    def moved(self, by: Coordinates, size: Point) -> Self:
        """Return the points moved `by` a displacement, which may have more leading axes."""
        new = self.of(jax.tree.map(_add, self.offset, by), size)
        return new._replace(tile=jax.tree.map(_add, self.tile, new.tile))

    def since(self, start: Self) -> Self:
        """Return the points less a `start`, which may have fewer trailing axes."""
        return jax.tree.map(lambda x, y: _add(-y, x.T).T, self, start)

    def position(self, size: Point) -> Coordinates:
        axes = enumerate(self.offset)
        return tuple(self.tile[i].astype(c.dtype) * size[i] + c for i, c in axes)


def _halves(x: Array) -> tuple[Array, Array]:
    kind = jnp.finfo(x.dtype)
    upper = jax.lax.reduce_precision(x, kind.nexp, kind.nmant // 2)
    return upper, x - upper


def _add(x: Array, dx: Array) -> Array:
    return jnp.broadcast_to(x, dx.shape) + dx
