"""Type aliases shared by the whole package."""

from collections.abc import Sequence
from typing import TypeAlias

from jaxtyping import Array, ArrayLike, Float

Scalar: TypeAlias = Float[Array, ""]
ScalarLike: TypeAlias = Float[ArrayLike, ""]
Point: TypeAlias = Float[Array, " d"]
Matrix: TypeAlias = Float[Array, "d d"]

# A point is one array per axis, which XLA vectorises far better than a short last axis.
Coordinates: TypeAlias = tuple[Float[Array, "..."], ...]

# Users may pass numbers, nested lists, NumPy or JAX arrays, and estimates.
Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]
KeyLike: TypeAlias = ArrayLike
