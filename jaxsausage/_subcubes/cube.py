"""The paper's cube round a sausage, its sub-cubes, and their distances to a shape."""

import functools
from collections.abc import Sequence
from typing import Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from .._core.types import Scalar
from .._shapes.base import AbstractShape
from .lists import of_paths

Vectors: TypeAlias = Float[Array, "n d"]
Rows: TypeAlias = Float[Array, "n row"]
# A nearby point's difference from the first term is exact, however far both are from the
# origin. The second term restores what rounding dropped from the first.
Sums: TypeAlias = tuple[Vectors, Vectors]

# Products of this many bits with a sub-cube's index are exact in float32.
_SHORT_MANTISSA = 10


class Cubes(eqx.Module):
    """Cubes whose half-sides are `short + remainder`, where `short` has few digits."""

    centre: Vectors
    short: Float[Array, "n 1"]
    remainder: Float[Array, "n 1"]
    spacing: Float[Array, "n 1"]  # A sub-cube's side.
    inverse: Float[Array, "n 1"]  # Its reciprocal, since each division takes a kernel.
    divisions: int = eqx.field(static=True)  # The sub-cubes along each axis.

    @classmethod
    def around(cls, centre: Vectors, box: Array, radius: Scalar, levels: int) -> Self:
        """Return the cubes of side 2(R_K + R_X). A path's `box` is max(−x), max(x)."""
        extents, rounding = _exact_sum(box, jnp.concatenate([centre, -centre], axis=1))
        half = extents.max(1, keepdims=True) + radius
        short = jax.lax.reduce_precision(half, np.finfo(half.dtype).nexp, _SHORT_MANTISSA)
        remainder = jnp.max((extents - short) + radius + rounding, 1, keepdims=True)
        spacing = (short + remainder) * (2 / 2**levels)
        return cls(centre, short, remainder, spacing, 1 / spacing, 2**levels)

    def __getitem__(self, index: Int32[Array, " m"]) -> Self:
        return jax.tree.map(lambda x: of_paths(x, index), self)

    @property
    def cells(self) -> int:
        """Return the number of sub-cubes in all."""
        return len(self.centre) * self.divisions ** self.centre.shape[1]

    @property
    def side(self) -> Float[Array, "n 1"]:
        return self.spacing * self.divisions

    @property
    def rounding(self) -> Float[Array, "n 1"]:
        """Return the margin that keeps rounding from losing a sub-cube."""
        return 2 * np.finfo(self.short.dtype).eps * self.side

    def cell_of(self, x: Vectors, shift: Vectors) -> Int32[Array, "n d"]:
        """Return the sub-cube that is nearest to `x + shift`."""
        place = ((x - self.centre) + shift) * self.inverse + self.divisions / 2
        cell = jnp.clip(place, 0, self.divisions).astype(jnp.int32)
        return jnp.minimum(cell, self.divisions - 1)

    def centre_of(self, cell: Int32[Array, "n d"]) -> Sums:
        """Return a sub-cube's centre, to twice the working precision."""
        place = (2 * cell + 1).astype(self.short.dtype) * (1 / self.divisions) - 1
        high, low = _exact_sum(self.centre, place * self.short)
        return high, low + place * self.remainder


def _exact_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Return a + b and its rounding error, by Knuth's two-sum."""
    total = a + b
    b_rounded = total - a
    return total, (a - (total - b_rounded)) + (b - b_rounded)


class BoxedShape(eqx.Module):
    """A shape and the corners of its box. Its methods take each coordinate of some rows."""

    shape: AbstractShape
    low: Float[Array, "1 d"]
    high: Float[Array, "1 d"]

    @classmethod
    def of(cls, shape: AbstractShape) -> Self:
        return cls(shape, *(x[None] for x in shape.bounds()))

    @property
    def radius(self) -> Scalar:
        """Return R_K, the largest absolute coordinate in the box."""
        return jnp.maximum(-self.low, self.high).max()

    def distance(self, x: Sequence[Rows]) -> Rows:
        return jax.vmap(jax.vmap(lambda *x: self.shape.distance(jnp.stack(x))))(*x)

    def cube_distance(self, x: Sequence[Rows], half: Float[Array, "n 1"]) -> Rows:
        """Return a lower bound on the distance from a cube about x, with this half-side.

        The bound's sign is exact for a ball, or a box along the axes.
        """
        axes = list(zip(x, self.low[0], self.high[0], strict=True))
        if self.shape.is_ball:
            return self.distance(
                [jnp.clip((a + b) / 2, y - half, y + half) for y, a, b in axes]
            )
        gaps = [jnp.maximum(a - y, y - b) - half for y, a, b in axes]
        return functools.reduce(jnp.maximum, gaps, self.distance(x) - half * len(x) ** 0.5)
