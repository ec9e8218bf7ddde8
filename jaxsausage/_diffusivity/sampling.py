"""A process on the cell problem's grid, and its advection of the band of modes there."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from .._core.compiling import jit
from .._core.types import Matrix, Point, Scalar
from .._flows.base import AbstractFlow
from .._flows.fourier import known_modes
from .._flows.grid import GridFlow
from .._flows.spectral import half_spectrum_modes, half_spectrum_weights
from .._sde.diffusion import Diffusion, given_noise

Grid: TypeAlias = tuple[int, ...]  # A grid is its number of points along each axis.
_Shift: TypeAlias = tuple[float, ...]  # Shifts are in units of the grid's spacing.

# Each component of v has a field, scaled so that sums of squares are cell means.
Fields: TypeAlias = Complex[Array, "c ..."]


class Domain(NamedTuple):
    """The `dim` axes of a flow's grid, which has more than one point only along `axes`."""

    flow: AbstractFlow
    dim: int
    axes: tuple[int, ...]

    @classmethod
    def of(cls, flow: AbstractFlow) -> Self:
        if flow.turn_rate is None or not flow.axes:
            return cls(flow, flow.dim, flow.axes)
        return cls(flow, flow.dim + 1, (*flow.axes, flow.dim))

    @property
    def has_time(self) -> bool:
        return self.dim > self.flow.dim

    def bandwidth(self, axis: int) -> int | None:
        bandwidth = self.flow.bandwidth
        return bandwidth[axis] if bandwidth and axis < self.flow.dim else None

    def with_time(self, points: np.ndarray) -> np.ndarray:
        """Return the numbers of `points` in space, and then in time if time is an axis."""
        if not self.has_time:
            return points
        return np.append(points, self.flow.least_instants(points))  # pyright: ignore


class Cell(eqx.Module):
    """All that the cell problem reads from a process, in NumPy or in JAX."""

    noise: Matrix
    period: Point
    # The flow on the grid, once for each of the `shifts`.
    samples: tuple[Float[Array, "d ..."], ...]
    is_valid: Bool[Array, ""]
    drift: Point | None  # U, if there is one.
    # The flow's `turn_rate`, if the grid's last axis is its phase in time.
    turn_rate: Scalar | None
    # The axes of the grid that the flow depends on.
    axes: tuple[int, ...] = eqx.field(static=True)
    # The axes along which the flow may point.
    moved_axes: tuple[int, ...] = eqx.field(static=True)
    # The highest mode of the unknowns, along each of `axes`.
    limits: tuple[int, ...] = eqx.field(static=True)
    shifts: tuple[_Shift, ...] = eqx.field(static=True)

    @property
    def grid(self) -> Grid:
        return self.samples[0].shape[1:]


def sample_cell(process: Diffusion, grid: Grid) -> Cell:
    """Return the cell in JAX, so that it can be compiled and differentiated."""
    samples = _on_grids(process.flow, grid)
    return _cell(process, samples, process.noise_covariance, process.is_valid())


def sample_on_host(process: Diffusion, grid: Grid) -> Cell:
    """Return the cell in NumPy and float64, compiling as little as the flow allows."""
    host = jax.tree.map(_in_float64, process)
    flow, modes = host.flow, known_modes(host.flow)
    if modes is not None:
        samples = [_synthesised(*modes, grid, shift) for shift in _shifts(flow, grid)]
    elif type(flow) is GridFlow:
        samples = [flow.on_grid(grid, shift) for shift in _shifts(flow, grid)]
    else:
        samples = jax.tree.map(_in_float64, _on_grids(process.flow, grid))
    valid = (modes is not None and _is_surely_valid(host, modes[0])) or _is_valid(process)
    noise = host.variance * np.eye(host.dim) if host.is_isotropic else host.noise_covariance
    return _cell(host, samples, noise, np.asarray(valid))


def _cell(
    process: Diffusion, samples: Sequence, noise: ArrayLike, is_valid: ArrayLike
) -> Cell:
    grid, (flow, _, axes) = samples[0].shape[1:], (domain := Domain.of(process.flow))
    limits = tuple(_band_limit(domain, axis, grid[axis]) for axis in axes)
    motion = process.drift, flow.turn_rate if domain.has_time else None
    layout = axes, flow.moved_axes, limits, _shifts(flow, grid)
    return Cell(noise, flow.period, tuple(samples), is_valid, *motion, *layout)  # pyright: ignore


def _in_float64(leaf: object) -> object:
    return np.asarray(leaf, float) if eqx.is_inexact_array(leaf) else jax.device_get(leaf)


@jit
def _on_grids(flow: AbstractFlow, grid: Grid) -> list[Float[Array, "d ..."]]:
    return [flow.on_grid(grid, shift) for shift in _shifts(flow, grid)]


_is_valid = jit(Diffusion.is_valid)  # All grids share this one compiled check.


def _is_surely_valid(host: Diffusion, waves: Int[np.ndarray, "modes d"]) -> bool:
    """Return true if the process is surely valid, which spares compiling `is_valid`."""
    flow, a = host.flow, host.covariance
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(host)):
        return False
    if a is None:
        noisy = all(x > 0 for x in (host.variance, *given_noise(host).values()))
    else:
        noisy = (a == a.T).all() and np.linalg.eigvalsh(a)[0] > 1e-5 * a.max()
    in_band = (abs(waves) <= (flow.bandwidth or np.inf)).all()
    return bool(noisy and in_band and (flow.period > 0).all())


def _synthesised(
    waves: Int[np.ndarray, "modes d"],
    vectors: Complex[np.ndarray, "modes d"],
    grid: Grid,
    shift: _Shift,
) -> Float[np.ndarray, "d ..."]:
    spectrum = np.zeros((len(grid), *grid), complex)
    terms = vectors.T * np.exp(1j * math.tau * (waves @ np.divide(shift, grid)))
    np.add.at(spectrum, (slice(None), *(waves % grid).T), terms)  # pyright: ignore
    axes = [1 + axis for axis, points in enumerate(grid) if points > 1]
    return np.fft.ifftn(spectrum, axes=axes, norm="forward").real.copy()


def _exact_limit(domain: Domain, axis: int, points: int) -> int:
    """Return the highest mode whose product with v the grid holds exactly."""
    bandwidth = domain.bandwidth(axis)
    return (points - 1) // 2 - (points if bandwidth is None else bandwidth)


def _band_limit(domain: Domain, axis: int, points: int) -> int:
    """Return the unknowns' top mode. They fill most of the grid, even if products alias."""
    return max(_exact_limit(domain, axis, points), (points - 1) * 3 // 7)


def _shifts(flow: AbstractFlow, grid: Grid) -> tuple[_Shift, ...]:
    """Return the zero shift and, if the grid may alias, a shift to between its points."""
    domain, origin = Domain.of(flow), (0.0,) * len(grid)
    sizes = [(axis, grid[axis]) for axis in domain.axes]
    if all(_exact_limit(domain, *size) == _band_limit(domain, *size) for size in sizes):
        return (origin,)
    # The shift is irregular, so that no alias has the same phase on both grids.
    return origin, tuple(0.3 + 0.4 * ((0.43 + 0.618 * i) % 1) for i in range(len(grid)))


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
