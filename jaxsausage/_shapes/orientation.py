"""A shape that each path meets at a uniformly random orientation of its own."""

from typing import Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .._core.arithmetic import dot, norm
from .._core.random import Stream, normals
from .._core.types import Coordinates
from .base import AbstractShape, Transformed

# Rotations from the coordinates of space to those of the shape.
Turns: TypeAlias = Float[Array, "d d *n"]


class RandomlyTurned(Transformed):
    """A shape whose methods all work in its own axes. Only a `Mixture` makes one.

    The paths are turned in its place. So its lattice of sites stays as tight as a fixed
    shape's, and every derivative in its leaves is found as it is for that.
    """

    turns_randomly = True

    @classmethod
    def of(cls, shape: AbstractShape) -> AbstractShape:
        if shape.is_ball:
            return shape
        moved = shape.as_transformed()
        return cls(moved.shape, moved.scale, moved.matrix, moved.shift, moved.rest)

    def fixed(self) -> Transformed:
        return super().as_transformed()

    def as_transformed(self) -> Self:
        return self


def random_turns(key: PRNGKeyArray, index: UInt32[Array, " n"], dim: int) -> Turns:
    """Return a uniform rotation for each index, as a product of reflections.

    The kth takes the kth axis to a uniform direction among the first k (Stewart, 1980).
    """
    draws = normals(key, index, jnp.zeros_like(index), dim * (dim + 1) // 2, Stream.TURNS)
    # The first sign makes the determinant 1, so that no shape becomes its mirror image.
    signs = np.diag([(-1.0) ** (dim - 1)] + [1.0] * (dim - 1)).tolist()
    columns = [tuple(jnp.full(index.shape, x) for x in column) for column in signs]
    for k in range(2, dim + 1):
        *first, last = z = draws[k * (k - 1) // 2 :][:k]
        mirror = (*first, last - norm(z))
        for i, column in enumerate(columns[:k]):
            along = 2 * dot(mirror, column[:k]) / dot(mirror, mirror)
            reflected = (c - along * m for c, m in zip(column, mirror, strict=False))
            columns[i] = (*reflected, *column[k:])
    return jnp.array(columns)


def turned(turns: Turns | None, x: Coordinates, back: bool = False) -> Coordinates:
    """Return vectors in the shape's axes, or `back` from them. `None` turns nothing."""
    if turns is None:
        return x
    rows = turns.swapaxes(0, 1) if back else turns
    return tuple(
        dot(tuple(jnp.broadcast_to(r, x[0].shape) for r in row), x) for row in rows
    )
