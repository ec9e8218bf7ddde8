"""Sine and cosine as polynomials, of an angle in turns or in radians.

XLA's own sine calls the C library once per element on the CPU, and would be most of
the cost of a step. These vectorise, and are right to a few roundings.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


@functools.cache
def _coefficients(degree: int) -> list[float]:
    """Of the polynomial P with sin(2πt) ≈ t (¼ − t²) P(t²) on [−½, ½]."""
    fit = np.polynomial.Chebyshev.interpolate(
        lambda s: math.tau * np.sinc(2 * np.sqrt(s)) / (0.25 - s), degree, (0, 0.25)
    )
    return fit.convert(kind=np.polynomial.Polynomial).coef.tolist()


def _half_turn_sine(turns: Float[Array, "*n"]) -> Float[Array, "*n"]:
    square = turns * turns
    terms, power = list(_coefficients(9 if turns.dtype == jnp.float64 else 4)), square
    # Estrin's scheme: a step's sines wait on each other, so depth costs more than work.
    while len(terms) > 1:
        pairs = [a + b * power for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, power = pairs + terms[2 * len(pairs) :], power * power
    return turns * (0.25 - square) * terms[0]


@jax.custom_jvp
def sin_turns(turns: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """sin(2π turns)."""
    return _half_turn_sine(turns - jnp.round(turns))


@jax.custom_jvp
def cos_turns(turns: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """cos(2π turns)."""
    return _half_turn_sine(0.25 - jnp.abs(turns - jnp.round(turns)))


sin_turns.defjvps(lambda tangent, _, turns: math.tau * cos_turns(turns) * tangent)
cos_turns.defjvps(lambda tangent, _, turns: -math.tau * sin_turns(turns) * tangent)


@functools.cache
def _pieces_of_pi(dtype: np.dtype) -> tuple[float, float, float]:
    """π as a sum. The first two have half a float's digits, so multiples are exact."""
    unit = 2.0 ** ((np.finfo(dtype).nmant + 1) // 2)
    first = round(math.pi * unit / 4) * 4 / unit
    second = round((math.pi - first) * unit**2 / 4) * 4 / unit**2
    return first, second, math.pi - first - second + math.sin(math.pi)


def _shifted_sine(x: Float[Array, "*n"], half_turns: float) -> Float[Array, "*n"]:
    """sin(x + π half_turns), by Cody and Waite's reduction.

    The angle is taken from the nearest zero, so that a small sine can be divided by.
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
    """sin x. Beyond 6e3 in float32, or 2e8 in float64, it may err by a rounding of x."""
    return _shifted_sine(x, 0)


@jax.custom_jvp
def cos(x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """cos x, as accurate as `sin`."""
    return _shifted_sine(x, 0.5)


sin.defjvps(lambda tangent, _, x: cos(x) * tangent)
cos.defjvps(lambda tangent, _, x: -sin(x) * tangent)
