"""The cell problem's operator and forcing, in NumPy or in JAX as the cell is."""

import math
from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Complex, Float

from .._flows.spectral import half_spectrum_modes, half_spectrum_weights
from .sampling import Cell

# Each component of v has a field, scaled so that sums of squares are cell means.
Fields: TypeAlias = Complex[Array, "c ..."]


class Advection:
    """The operator K = D^(−½) (∂ₜ + (v + U)·∇) D^(−½), where D = −½ div a∇.

    K and the forcing b = D^(−½) v are pure numbers, since each component of b is divided by
    √(aᵢᵢ/2). All attributes are over the flow's own axes, each rescaled to a period of 2π.
    If the flow varies in time, time is one more axis, with uniform speed and no diffusion.

    Attributes:
        rates: The matrix r in D = −div r∇.
        velocity: The components of v that advect, in the same units.
        mean: The same components of U.
        uniform: The part of K that U and ∂ₜ make, which is diagonal, or `None`.
        limits: The highest mode of the unknowns along each axis.
        band: 1 for the modes within those limits, and 0 for the rest.
        into: The factors from `Fields` f to the Fourier coefficients of D^(−½) f.
        out_of: The factors from the Fourier coefficients of g to the `Fields` D^(−½) g.
        forcing: b.
    """

    def __init__(self, cell: Cell, sample: int = 0):
        self.xp = xp = cell.noise.__array_namespace__()
        v = cell.samples[sample]
        self.grid = tuple(v.shape[1 + i] for i in cell.axes)
        self._axes = tuple(range(-len(self.grid), 0))
        self.modes = modes = [m[None] for m in half_spectrum_modes(self.grid)]
        spectral = np.promote_types(v.dtype, np.complex64)
        self.limits = cell.limits
        edges = zip(modes, self.limits, strict=True)
        self.band = math.prod(xp.asarray(abs(m) <= limit, spectral) for m, limit in edges)
        v = v.reshape(len(v), *self.grid)
        wavenumber = math.tau / cell.period
        rates = cell.noise * wavenumber[:, None] * wavenumber[None, :] / 2
        rate = rates[cell.axes[0], cell.axes[0]]
        axes = [i for i in cell.axes if i < len(cell.period)]
        self.rates = [[rates[i, j] / rate for j in axes] for i in axes]
        waves = list(enumerate(modes[: len(axes)]))
        symbol = sum(self.rates[i][j] * m * n for i, m in waves for j, n in waves)
        smoothing = xp.where(symbol > 0, xp.where(symbol > 0, symbol, 1) ** -0.5, 0)
        weights = np.sqrt(half_spectrum_weights(self.grid))[None]
        self.into = (smoothing / weights).astype(spectral)
        self.out_of = (smoothing * weights).astype(spectral)
        self._slopes = [(1j * m).astype(spectral) for _, m in waves]
        self.velocity = xp.stack([v[i] * (wavenumber[i] / rate) for i in axes])
        self.mean, self.uniform = [0.0] * len(axes), None
        if cell.drift is not None:
            self.mean = [cell.drift[i] * (wavenumber[i] / rate) for i in axes]
        if cell.drift is not None or cell.turn_rate is not None:
            turning = 0 if cell.turn_rate is None else math.tau * cell.turn_rate / rate
            speeds = [*self.mean, turning]
            frequency = sum(u * m for u, m in zip(speeds, modes, strict=False))
            self.uniform = 1j * (frequency * smoothing**2).astype(spectral)
        per_unit = (2 / rate) ** 0.5 * diagonal(cell.noise) ** -0.5
        forces = xp.stack([v[i] * per_unit[i] for i in cell.moved_axes])
        self.forcing = self.analysed(forces) * self.out_of

    def __call__(self, fields: Fields) -> Fields:
        """Return K applied to the `fields`, in the form v·∇."""
        spectrum = self.into * fields
        slopes = self._synthesised(self.xp.stack([m * spectrum for m in self._slopes]))
        terms = zip(self.velocity[:, None], slopes, strict=True)
        image = self.out_of * self.analysed(sum(v * slope for v, slope in terms))  # pyright: ignore
        return image if self.uniform is None else image + self.uniform * fields

    def transposed(self, fields: Fields) -> Fields:
        """Return Kᵀ `fields` as −div(v ·), so that KᵀK is symmetric despite aliasing."""
        values = self._synthesised(self.into * fields)
        fluxes = self.analysed(self.velocity[:, None] * values[None])
        divergence = sum(m * flux for m, flux in zip(self._slopes, fluxes, strict=True))
        image = -self.out_of * divergence
        return image if self.uniform is None else image - self.uniform * fields

    def damping(self) -> Array | None:
        """Return about the inverse of the diagonal of I + KᵀK, if K has a uniform part.

        That part has no bound, so without damping the iterations would grow with U or ∂ₜ.
        """
        if self.uniform is None:
            return None
        waves = zip(self.velocity, self._slopes, strict=True)
        advective = sum((v**2).mean() * abs(slope) ** 2 for v, slope in waves)
        uniform = abs(self.uniform) ** 2
        return 1 / (1 + uniform + advective * (self.into * self.out_of).real ** 2)

    def analysed(self, values: Array) -> Array:
        return self.xp.fft.rfftn(values, axes=self._axes, norm="forward")

    def _synthesised(self, spectrum: Array) -> Array:
        return self.xp.fft.irfftn(spectrum, self.grid, self._axes, "forward")


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Return the diagonal by a slice, which compiles faster than `jnp.diagonal`."""
    return matrix.ravel()[:: len(matrix) + 1]


def inner(f: Array, g: Array) -> Array:
    """Return the terms of the inner product of two fields."""
    return f.real * g.real + f.imag * g.imag
