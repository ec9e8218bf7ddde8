"""Divergence-free splines on a periodic grid.

Component i is a cubic B-spline along axis i, with centres between the samples, and a
quadratic one along the other axes, with centres on them. A cubic's slope is a difference
of quadratics. So the divergence is a quadratic spline whose coefficients are differences
of the components' own, and where those vanish it vanishes everywhere.

Lengths here are in cells, and each component is in units of its own axis's cell.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.types import Point, Scalar
from .spectral import half_spectrum_modes, half_spectrum_weights

Coefficients = Float[Array, "*grid d"]
# The coefficients with wrapped copies around them, so that one slice serves a point.
Table = Float[Array, "*padded d"]

_WINDOW = 4


def padded(coefficients: Coefficients) -> Table:
    widths = [(1, _WINDOW - 1) if n > 1 else (0, 0) for n in coefficients.shape[:-1]]
    return jnp.pad(coefficients, [*widths, (0, 0)], "wrap")


def unpadded(table: Table) -> Coefficients:
    return table[tuple(slice(1, n + 1) if n > 1 else slice(1) for n in grid_of(table))]


def grid_of(table: Table) -> tuple[int, ...]:
    return tuple(max(n - _WINDOW, 1) for n in table.shape[:-1])


def evaluate(table: Table, turns: Point) -> Point:
    """The spline at a point, given in periods."""
    grid, dim = grid_of(table), len(turns)
    place = (turns - jnp.floor(turns)) * np.array(grid, turns.dtype) + 0.5
    cell = jnp.floor(place)
    corner = (*cell.astype(jnp.int32), jnp.int32(0))
    sizes = (*[_WINDOW if n > 1 else 1 for n in grid], dim)
    window = jax.lax.dynamic_slice(table, corner, sizes)

    def component(i: int) -> Scalar:
        values = window[..., i]
        for axis, fraction in enumerate(place - cell):
            basis = _cubics if axis == i else _quadratics
            weights = basis(fraction) if grid[axis] > 1 else (1,)
            values = jnp.asarray(sum(w * values[m] for m, w in enumerate(weights)))
        return values

    return jnp.stack([component(i) for i in range(dim)])


def on_grid(table: Table, turns: Sequence[np.ndarray]) -> Float[Array, "d ..."]:
    """The spline on the product of these lines of points. It keeps to NumPy if given it."""
    grid, components = grid_of(table), []
    for i in range(len(grid)):
        values: Any = table[..., i]
        for axis, line in enumerate(turns):
            cell, fraction = np.divmod(line % 1 * grid[axis] + 0.5, 1)
            fraction = fraction.reshape([-1 if k == axis else 1 for k in range(len(grid))])
            basis: Any = _cubics if axis == i else _quadratics
            weights = basis(fraction.astype(table.dtype))
            if grid[axis] == 1:
                cell, weights = 0 * cell, (1,)
            rows = (cell.astype(np.int32) + m for m in range(len(weights)))
            terms = [w * values.take(r, axis) for w, r in zip(weights, rows, strict=True)]
            values = sum(terms[1:], terms[0])
        components.append(values)
    return table.__array_namespace__().stack(components)


def _quadratics(f: Scalar) -> tuple[Scalar, ...]:
    return (1 - f) ** 2 / 2, 0.5 + f * (1 - f), f**2 / 2


def _cubics(f: Scalar) -> tuple[Scalar, ...]:
    g = 1 - f
    return g**3 / 6, 2 / 3 - f**2 * (1 - f / 2), 2 / 3 - g**2 * (1 - g / 2), f**3 / 6


def from_spectrum(spectrum: Array, grid: tuple[int, ...], component: int) -> Array:
    """The coefficients of the component that has these Fourier modes."""
    for axis, modes in enumerate(half_spectrum_modes(grid)):
        frequency = modes / grid[axis]
        # The shortest wave comes out twice, as +k and as −k.
        response = np.sinc(frequency) ** 3 * np.where(np.abs(frequency) == 0.5, 2, 1)
        if axis == component:
            response = response * np.sinc(frequency) * np.exp(1j * math.pi * frequency)
        spectrum = spectrum / response.astype(spectrum.dtype)
    return jnp.fft.irfftn(spectrum, grid, range(len(grid)), "forward")


def divergence(coefficients: Coefficients) -> Float[Array, "*grid"]:
    """The coefficients of the spline's divergence."""
    components = enumerate(jnp.moveaxis(coefficients, -1, 0))
    return sum(jnp.roll(c, -1, axis) - c for axis, c in components)  # pyright: ignore


def mean_squares(coefficients: Coefficients, component: int) -> tuple[Scalar, Point]:
    """The mean square of one component, and of its slope along each axis."""
    grid = coefficients.shape[:-1]
    spectrum = jnp.fft.rfftn(coefficients[..., component], norm="forward")
    power = (spectrum.real**2 + spectrum.imag**2) * half_spectrum_weights(grid)
    slopes = []
    for axis, modes in enumerate(half_spectrum_modes(grid)):
        aliases = np.add.outer(modes / grid[axis], np.arange(-64, 65))
        shares = np.sinc(aliases) ** (8 if axis == component else 6)
        power = power * shares.sum(-1)
        slopes.append((shares * (math.tau * aliases) ** 2).sum(-1) / shares.sum(-1))
    return power.sum(), jnp.stack([(power * slope).sum() for slope in slopes])
