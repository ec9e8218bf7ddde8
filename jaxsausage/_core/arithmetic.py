"""Vector algebra and the sine, written out so that they fuse with their neighbours.

XLA's own sine calls the C library once per element on the CPU, and would be most of
the cost of a step. These vectorise, and are right to a few roundings.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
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


@functools.cache
def _coefficients(degree: int) -> list[float]:
    """Return the coefficients of P, where sin(2πt) ≈ t (¼ − t²) P(t²) on [−½, ½]."""
    fit = np.polynomial.Chebyshev.interpolate(
        lambda s: math.tau * np.sinc(2 * np.sqrt(s)) / (0.25 - s), degree, (0, 0.25)
    )
    return fit.convert(kind=np.polynomial.Polynomial).coef.tolist()


def _half_turn_sine(turns: Float[Array, "*n"]) -> Float[Array, "*n"]:
    square = turns * turns
    terms, power = list(_coefficients(9 if turns.dtype == jnp.float64 else 4)), square
    # A step's sines wait on each other, so Estrin's scheme trades work for less depth.
    while len(terms) > 1:
        pairs = [a + b * power for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, power = pairs + terms[2 * len(pairs) :], power * power
    return turns * (0.25 - square) * terms[0]


@jax.custom_jvp
def sin_turns(turns: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Return sin(2π turns)."""
    return _half_turn_sine(turns - jnp.round(turns))


@jax.custom_jvp
def cos_turns(turns: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Return cos(2π turns)."""
    return _half_turn_sine(0.25 - jnp.abs(turns - jnp.round(turns)))


sin_turns.defjvps(lambda tangent, _, turns: math.tau * cos_turns(turns) * tangent)
cos_turns.defjvps(lambda tangent, _, turns: -math.tau * sin_turns(turns) * tangent)


@functools.cache
def _pieces_of_pi(dtype: np.dtype) -> tuple[float, float, float]:
    """Return three terms of π. Two have half a float's digits, so multiples are exact."""
    unit = 2.0 ** ((np.finfo(dtype).nmant + 1) // 2)
    first = round(math.pi * unit / 4) * 4 / unit
    second = round((math.pi - first) * unit**2 / 4) * 4 / unit**2
    return first, second, math.pi - first - second + math.sin(math.pi)


def _shifted_sine(x: Float[Array, "*n"], half_turns: float) -> Float[Array, "*n"]:
    """Return sin(x + π half_turns), by Cody and Waite's reduction.

    The angle is taken from the nearest zero, so that a small sine is a safe divisor.
    """
    zero = jnp.round(x * (1 / math.pi) + half_turns)
    for piece in _pieces_of_pi(x.dtype):
        x = x - (zero - half_turns) * piece
    # The first clip acts only on an angle whose own rounding is over a radian.
    sine = _half_turn_sine(jnp.clip(x * (1 / math.tau), -0.5, 0.5))
    sine = jnp.clip(sine, -1, 1)  # A rounding beyond 1 would make NaN of an arcsine.
    return jnp.where(zero / 2 == jnp.floor(zero / 2), sine, -sine)


@jax.custom_jvp
def sin(x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Return sin x. Past 6e3 in float32, or 2e8 in float64, it may err by x's rounding."""
    return _shifted_sine(x, 0)


@jax.custom_jvp
def cos(x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Return cos x, as accurately as `sin` does."""
    return _shifted_sine(x, 0.5)


sin.defjvps(lambda tangent, _, x: cos(x) * tangent)
cos.defjvps(lambda tangent, _, x: -sin(x) * tangent)
