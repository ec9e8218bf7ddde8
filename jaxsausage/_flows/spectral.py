"""Fourier modes of real fields. Those of a grid are laid out as `rfftn` gives them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

Modes = tuple[Int[np.ndarray, "modes d"], Complex[np.ndarray, "modes d"]]


def half_spectrum_modes(grid: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Return each mode's waves per period, as one broadcastable array for each axis."""
    waves = [np.fft.fftfreq(n, 1 / n) for n in grid[:-1]]
    waves.append(np.fft.rfftfreq(grid[-1], 1 / grid[-1]))
    return np.ix_(*[np.rint(m) for m in waves])


def half_spectrum_weights(grid: tuple[int, ...]) -> np.ndarray:
    """Return 2 for the modes that also stand for their conjugates, and 1 for the rest."""
    return np.where(2 * half_spectrum_modes(grid)[-1] % grid[-1] == 0, 1.0, 2.0)


def shift_factors(
    xp: Any, grid: tuple[int, ...], shift: Sequence[float]
) -> Complex[Array, "..."]:
    """Return the factor on each mode that a `shift`, in periods along each axis, gives."""
    waves = zip(half_spectrum_modes(grid), shift, strict=True)
    return math.prod(xp.asarray(np.exp(1j * math.tau * m * x)) for m, x in waves)  # pyright: ignore


def transverse(k: Float[Array, "*n d"], vectors: Inexact[Array, "*n d"]) -> Array:
    """Return c − k (k·c)/|k|² for each vector c, which makes its mode divergence-free."""
    square = (k * k).sum(-1, keepdims=True)
    square = square + (square == 0).astype(k.dtype)
    k, square = k.astype(vectors.dtype), square.astype(vectors.dtype)
    return vectors - k * (k * vectors).sum(-1, keepdims=True) / square
