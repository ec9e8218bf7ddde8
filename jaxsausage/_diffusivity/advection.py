"""The cell problem's operator: how a sampled flow advects the band of modes."""

import math
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._flows.spectral import half_spectrum_modes, half_spectrum_weights, shift_factors
from .sampling import Cell

# Each component of v has a field, scaled so that sums of squares are cell means.
Fields: TypeAlias = Complex[Array, "c ..."]


class Advection:
    """The operator K = D^(−½) (∂ₜ + (v + U)·∇) D^(−½), where D = −½ div a∇.

    K and the forcing b = D^(−½) v are pure numbers, since each component of b is divided by
    √(aᵢᵢ/2). All attributes are over the flow's own axes, each rescaled to a period of 2π.
    If the flow varies in time, time is one more axis, with uniform speed and no diffusion.
    Its modes are Fourier's, or those of the cell's panels.

    Attributes:
        axes: The flow's axes in space.
        rates: The matrix r in D = −div r∇.
        velocity: The components of v that advect, in the same units.
        mean: The same components of U.
        uniform: The part of K that U and ∂ₜ make, which is diagonal in the band, or `None`.
        limits: The highest mode of the unknowns along each axis.
        band: 1 for the modes within those limits, and 0 for the rest.
        bands: The same for the limit along each axis alone.
        into: The factors from `Fields` f to the Fourier coefficients of D^(−½) f.
        out_of: The factors from the Fourier coefficients of g to the `Fields` D^(−½) g.
        forcing: b.
        weights: The share of the cell that each point stands for, times their number.
    """

    def __init__(self, cell: Cell, sample: int = 0):
        self.xp = xp = cell.noise.__array_namespace__()
        v = cell.samples[sample]
        self.grid = tuple(v.shape[1 + i] for i in cell.axes)
        self.cell, panels = cell, cell.panels
        self._periodic = periodic = self.grid if panels is None else self.grid[:-1]
        self._axes = tuple(axis - len(self.grid) for axis in range(len(periodic)))
        self.modes = modes = [self._widened(m) for m in half_spectrum_modes(periodic)]
        spectral = np.promote_types(v.dtype, np.complex64)
        self.limits, self.weights = cell.limits, 1.0
        edges = zip(modes, self.limits, strict=False)
        self.bands = [xp.asarray(abs(m) <= limit, spectral) for m, limit in edges]
        if panels is not None:
            in_time = (1,) * len(self.grid) + (-1,)
            modes.append(diagonal(xp.asarray(panels.derivative)).imag.reshape(in_time))
            self.bands.append(panels.band.astype(spectral).reshape(in_time))
            self.weights = (panels.weights * len(panels.weights)).reshape(in_time)
        self.band = math.prod(self.bands)
        v = v.reshape(len(v), *self.grid)
        wavenumber = math.tau / cell.period
        rates = cell.noise * wavenumber[:, None] * wavenumber[None, :] / 2
        rate = rates[cell.axes[0], cell.axes[0]]
        self.axes = axes = [i for i in cell.axes if i < len(cell.period)]
        self.rates = [[rates[i, j] / rate for j in axes] for i in axes]
        waves = list(enumerate(modes[: len(axes)]))
        symbol = sum(self.rates[i][j] * m * n for i, m in waves for j, n in waves)
        smoothing = xp.where(symbol > 0, xp.where(symbol > 0, symbol, 1) ** -0.5, 0)
        weights = self._widened(np.sqrt(half_spectrum_weights(periodic)))
        self.smoothing = smoothing
        self.into = (smoothing / weights).astype(spectral)
        self.out_of = (smoothing * weights).astype(spectral)
        self._slopes = [(1j * m).astype(spectral) for _, m in waves]
        per_unit = (2 / rate) ** 0.5 * diagonal(cell.noise) ** -0.5
        self._speed_units = {i: wavenumber[i] / rate for i in axes}
        self._force_units = {i: per_unit[i] for i in cell.moved_axes}
        self.velocity, forces = self.in_units(v)
        self.forcing = self.analysed(forces) * self.out_of
        self.mean, self.uniform = [0.0] * len(axes), None
        if cell.drift is not None:
            self.mean = [cell.drift[i] * (wavenumber[i] / rate) for i in axes]
        if cell.drift is not None or cell.turn_rate is not None:
            turning = 0 if cell.turn_rate is None else math.tau * cell.turn_rate / rate
            speeds = [*self.mean, turning]
            frequency = sum(u * m for u, m in zip(speeds, modes, strict=False))
            self.uniform = 1j * (frequency * smoothing**2).astype(spectral)
            if panels is not None:
                self._turning = (turning * smoothing**2).astype(spectral)
                self._spill = panels.derivative * (
                    1 - xp.eye(self.grid[-1], dtype=spectral)
                )

    def _widened(self, factors: Array | np.ndarray) -> Array:
        """Return factors over the periodic axes, with axes for components and panels."""
        return factors.reshape(1, *factors.shape, *[1] * (self.cell.panels is not None))  # pyright: ignore

    def in_units(self, v: Float[Array, "d ..."]) -> tuple[Array, Array]:
        """Return the components of `v` that advect and that force, as pure numbers."""
        return tuple(
            self.xp.stack([v[i] * unit for i, unit in units.items()])
            for units in (self._speed_units, self._force_units)
        )  # pyright: ignore

    def shift_factors(self, sample: int) -> Array:
        """Return the factors that take `Fields` from the first grid to a shifted one."""
        shifts = zip(self.cell.axes, self._periodic, strict=False)
        turns = [self.cell.shifts[sample][axis] / points for axis, points in shifts]
        return self._widened(shift_factors(self.xp, self._periodic, turns))

    def __call__(self, fields: Fields) -> Fields:
        """Return K applied to the `fields`, in the form v·∇."""
        spectrum = self.into * fields
        slopes = self._synthesised(self.xp.stack([m * spectrum for m in self._slopes]))
        terms = zip(self.velocity[:, None], slopes, strict=True)
        image = self.out_of * self.analysed(sum(v * slope for v, slope in terms))  # pyright: ignore
        return image if self.uniform is None else image + self._carried(fields)

    def gradient(self, fields: Fields) -> Float[Array, "c axes ..."]:
        """Return ∂ⱼ D^(−½) fᵢ on the grid, with each axis in units of its noise."""
        spectra = (m * self.into * fields for m in self._slopes)
        slopes = enumerate(self._synthesised(self.xp.stack([*spectra])))
        return self.xp.stack([x * self.rates[j][j] ** 0.5 for j, x in slopes], 1)

    def transposed(self, fields: Fields) -> Fields:
        """Return Kᵀ `fields` as −div(v ·), so that KᵀK is symmetric despite aliasing."""
        values = self._synthesised(self.into * fields)
        fluxes = self.analysed(self.velocity[:, None] * values[None])
        divergence = sum(m * flux for m, flux in zip(self._slopes, fluxes, strict=True))
        image = -self.out_of * divergence
        return image if self.uniform is None else image - self._carried(fields)

    def _carried(self, fields: Fields) -> Fields:
        """Return the uniform part of K applied to `fields` in the band."""
        image = self.uniform * fields  # pyright: ignore
        if self.cell.panels is None:
            return image
        # The derivative of a piecewise polynomial jumps, and so it leaves the band.
        return image + self._turning * _along_time(fields, self._spill)

    def damping(self) -> Array | None:
        """Return about the inverse of the diagonal of I + KᵀK, if K has a uniform part.

        That part has no bound, so without damping the iterations would grow with U or ∂ₜ.
        """
        if self.uniform is None:
            return None
        waves = zip(self.velocity, self._slopes, strict=True)
        advective = sum(
            (self.weights * v[None] ** 2).mean() * abs(m) ** 2 for v, m in waves
        )
        uniform = abs(self.uniform) ** 2
        return 1 / (1 + uniform + advective * (self.into * self.out_of).real ** 2)

    def analysed(self, values: Array) -> Array:
        spectrum = self.xp.fft.rfftn(values, axes=self._axes, norm="forward")
        panels = self.cell.panels
        return spectrum if panels is None else _along_time(spectrum, panels.analysis)

    def _synthesised(self, spectrum: Array) -> Array:
        if (panels := self.cell.panels) is not None:
            spectrum = _along_time(spectrum, panels.synthesis)
        return self.xp.fft.irfftn(spectrum, self._periodic, self._axes, "forward")


def _along_time(fields: Array, matrix: Complex[Array | np.ndarray, "n n"]) -> Array:
    rows = fields.reshape(-1, len(matrix))
    if isinstance(rows, np.ndarray):
        return (rows @ matrix).reshape(fields.shape)  # pyright: ignore
    return jnp.matmul(rows, matrix, precision="highest").reshape(fields.shape)


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Return the diagonal by a slice, which compiles faster than `jnp.diagonal`."""
    return matrix.ravel()[:: len(matrix) + 1]


def inner(f: Array, g: Array) -> Array:
    """Return the terms of the inner product of two fields."""
    return f.real * g.real + f.imag * g.imag
