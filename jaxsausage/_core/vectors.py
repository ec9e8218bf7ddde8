"""Vector algebra on `Coordinates`, written out so that it fuses with its neighbours."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .types import Coordinates, Matrix


def dot(x: Coordinates, y: Coordinates) -> Float[Array, "..."]:
    return jnp.asarray(sum(a * b for a, b in zip(x, y, strict=True)))


def minus(x: Coordinates, y: Coordinates) -> Coordinates:
    return tuple(a - b for a, b in zip(x, y, strict=True))


def cross(x: Coordinates, y: Coordinates) -> Coordinates:
    return tuple(x[i - 2] * y[i - 1] - x[i - 1] * y[i - 2] for i in range(3))


def matvec(matrix: Matrix, x: Coordinates) -> Coordinates:
    return tuple(dot(tuple(row), x) for row in matrix)


def norm(x: Coordinates) -> Float[Array, "..."]:
    """Return the Euclidean norm, with a finite derivative at zero."""
    square = dot(x, x)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
