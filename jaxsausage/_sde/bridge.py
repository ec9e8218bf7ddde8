"""The chance that a path misses a shape between two of its sampled points."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.compiling import stored
from .._core.types import Coordinates, Point, Scalar
from .._shapes.base import AbstractShape
from .diffusion import Diffusion
from .whitening import white_distance

NEGLIGIBLE = 1e-5  # A smaller chance of a hit, or of a miss, counts as zero.
_CROSSING = 8.0  # This is large, so that the test at d* acts only on a near crossing.


def is_round(process: Diffusion, shape: AbstractShape) -> bool:
    """Return whether the shape is known to be a ball once the noise is whitened."""
    return shape.is_ball and process.is_isotropic


def at_points(fn: Callable[[Point], Scalar], x: Coordinates) -> Float[Array, "..."]:
    def at_point(*x: Scalar) -> Scalar:
        return fn(jnp.stack(x))

    for _ in range(x[0].ndim):
        at_point = jax.vmap(at_point)
    return at_point(*x)


def standard_distance(
    process: Diffusion, shape: AbstractShape, x: Coordinates, dt: Scalar
) -> Float[Array, "..."]:
    """Return the distance from `x` to the shape, in standard deviations of one step."""
    gap = at_points(lambda x: white_distance(process, shape, x, dt), x)
    return jnp.where(gap <= 0, 0, gap)


def miss_chances(
    process: Diffusion,
    shape: AbstractShape,
    x: Coordinates,
    dt: Scalar,
    parts: Float[Array, "#steps #paths"] | None = None,
) -> Float[Array, "steps paths"]:
    """Return the chance that each step between the points `x` misses `shape`.

    A step lasts `dt`, or `dt / parts`.

    A Brownian bridge misses a half-space with chance 1 − exp(−2 d₀d₁), where d₀ and d₁
    are the standard distances of its ends. For a ball in three dimensions that also holds
    on average over directions. But a step can jump a thin plate with both ends clear. So
    other shapes are also tested where the chord would cross a plate, at the distance d*.
    For a half-space d*(d₀ + d₁) = 2 d₀d₁, and across a plate it is zero.
    """
    distances = stored(lambda: standard_distance(process, shape, x, dt))
    scale = 1 if parts is None else jnp.sqrt(parts)
    d0, d1 = scale * distances[:-1], scale * distances[1:]
    if is_round(process, shape):
        return 1 - jnp.exp(-2 * d0 * d1)
    between = tuple(c[:-1] + crossing_share(d0, d1) * (c[1:] - c[:-1]) for c in x)
    return miss_chance(d0, d1, scale * standard_distance(process, shape, between, dt))


def crossing_share(d0: Float[Array, "*n"], d1: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Return how far along its chord a step would cross a plate between its ends."""
    return d0 / jnp.where(d0 * d1 > 0, d0 + d1, 1)


def miss_chance(
    d0: Float[Array, "*n"], d1: Float[Array, "*n"], at_crossing: Float[Array, "*n"]
) -> Float[Array, "*n"]:
    return 1 - jnp.exp(-jnp.minimum(2 * d0 * d1, _CROSSING * at_crossing * (d0 + d1)))
