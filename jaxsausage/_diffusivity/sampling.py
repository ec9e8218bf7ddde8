"""A process on the cell problem's grid, in JAX or in NumPy."""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from .._core.compiling import jit
from .._core.transforms import detached
from .._core.types import Matrix, Point, Scalar
from .._flows.base import AbstractFlow
from .._flows.fourier import known_modes
from .._flows.grid import GridFlow
from .._flows.oscillating import Oscillating
from .._flows.perturbed import Perturbed
from .._sde.diffusion import Diffusion, given_noise
from .lattice import Lattice, Missed
from .panels import Panels
from .probes import Lines, partition_of, velocities, velocities_on_host

Grid: TypeAlias = tuple[int, ...]  # A grid is its number of points along each axis.
_Shift: TypeAlias = tuple[float, ...]  # Shifts are in units of the grid's spacing.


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
    missed: Missed | None  # What the first of them lacks, if a lattice has checked it.
    is_valid: Bool[Array, ""]
    drift: Point | None  # U, if there is one.
    # The flow's `turn_rate`, if the grid's last axis is its phase in time.
    turn_rate: Scalar | None
    panels: Panels | None  # The instants along that axis, unless they are evenly spaced.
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

    def missed_share(self) -> float:
        """Return about the share of the flow's energy that the grid was seen to lack."""
        lacking = 0.0 if self.missed is None else float(np.sum(self.missed.rms**2))
        return lacking and lacking / (lacking + float(np.mean(self.samples[0] ** 2)))


def sample_cell(process: Diffusion, grid: Grid, panels: Panels | None = None) -> Cell:
    """Return the cell in JAX, so that it can be compiled and differentiated."""
    flow, shifts, missed = process.flow, _shifts(process.flow, grid), None
    if panels is None:
        samples = [flow.on_grid(grid, shifts[0])]
    else:
        fractions = _fractions(jnp, grid, shifts[0], panels)
        samples = [velocities(flow, fractions).reshape(flow.dim, *grid[:-1], -1)]
    if _may_hide_features(flow, grid):
        lattice = Lattice.of(grid, panels)
        truth = velocities(detached(flow), lattice.fractions(jnp, panels))
        shifted, missed = lattice.corrected(detached(samples[0]), truth, shifts[1], panels)
        samples.append(shifted)
    else:
        samples += [flow.on_grid(grid, shift) for shift in shifts[1:]]
    found = samples, missed, panels, process.noise_covariance, process.is_valid()
    return _cell(process, grid, *found)


class Sampler:
    """A process that is not traced, and what is known of it that no grid affects."""

    def __init__(self, process: Diffusion):
        self.process, self._host = process, jax.tree.map(_in_float64, process)
        self._modes = known_modes(self._host.flow)
        self.partition = partition_of(process.flow)
        self._truths: dict[Hashable, Float[np.ndarray, "d points"]] = {}

    @functools.cached_property
    def _is_valid(self) -> Bool[np.ndarray, ""]:
        is_sure = self._modes is not None and _is_surely_valid(self._host, self._modes[0])
        return np.asarray(is_sure or _is_valid(self.process))

    @functools.cached_property
    def tails(self) -> dict[int, Float[np.ndarray, " modes"]]:
        """Return the share of the energy beyond each mode, along each Fourier axis."""
        flow, axes = self.process.flow, Domain.of(self.process.flow).axes
        lines = Lines.of(flow)
        return {i: lines.tail(i) for i in (axes if self.partition is None else flow.axes)}

    @np.errstate(all="ignore")  # The status reports what NumPy would warn of.
    def cell(self, grid: Grid) -> Cell:
        """Return the cell in NumPy and float64, compiling as little as the flow allows."""
        host, shifts, missed = self._host, _shifts(self._host.flow, grid), None
        panels = self.partition and self.partition.panels(grid[-1])
        samples = [self._on_grid(grid, shifts[0], panels)]
        if _may_hide_features(host.flow, grid):
            lattice = Lattice.of(grid, panels)
            if (key := (lattice, panels is None)) not in self._truths:
                fractions = lattice.fractions(np, panels)
                self._truths = {key: velocities_on_host(self.process.flow, fractions)}
            truth = self._truths[key]
            shifted, missed = lattice.corrected(samples[0], truth, shifts[1], panels)  # pyright: ignore
            samples.append(shifted)  # pyright: ignore
        else:
            samples += [self._on_grid(grid, shift, panels) for shift in shifts[1:]]
        noise = host.variance * np.eye(host.dim) if host.is_isotropic else None
        noise = host.noise_covariance if noise is None else noise
        return _cell(host, grid, samples, missed, panels, noise, self._is_valid)

    def _on_grid(self, grid: Grid, shift: _Shift, panels: Panels | None) -> np.ndarray:
        flow = self._host.flow
        if self._modes is not None:
            return _synthesised(*self._modes, grid, shift)
        if type(flow) is GridFlow:
            return flow.on_grid(grid, shift)  # pyright: ignore
        values = velocities_on_host(self.process.flow, _fractions(np, grid, shift, panels))
        return values.reshape(flow.dim, *grid[:-1], -1)


def _cell(
    process: Diffusion,
    grid: Grid,
    samples: Sequence,
    missed: Missed | None,
    panels: Panels | None,
    noise: ArrayLike,
    is_valid: ArrayLike,
) -> Cell:
    flow, _, axes = domain = Domain.of(process.flow)
    limits = tuple(_band_limit(domain, axis, grid[axis]) for axis in axes)
    motion = process.drift, flow.turn_rate if domain.has_time else None, panels
    layout = axes, flow.moved_axes, limits, _shifts(flow, grid)
    return Cell(noise, flow.period, tuple(samples), missed, is_valid, *motion, *layout)  # pyright: ignore


def _may_hide_features(flow: AbstractFlow, grid: Grid) -> bool:
    """Return whether the flow may be too narrow anywhere for two shifted grids to see."""
    while isinstance(flow, Oscillating | Perturbed):
        flow = flow.flow
    if type(flow) is GridFlow:
        return any(n < own for n, own in zip(grid, flow._grid, strict=False))
    return bool(flow.axes) and flow.bandwidth is None


def _fractions(
    xp: Any, grid: Grid, shift: _Shift, panels: Panels | None
) -> Float[Any, "dim points"]:
    """Return the grid's points, as fractions of each period."""
    lines = [(xp.arange(n, dtype=float) + x) / n for n, x in zip(grid, shift, strict=True)]
    lines = lines if panels is None else [*lines[:-1], panels.phases]
    return xp.stack(xp.meshgrid(*lines, indexing="ij")).reshape(len(grid), -1)


def _in_float64(leaf: object) -> object:
    return np.asarray(leaf, float) if eqx.is_inexact_array(leaf) else jax.device_get(leaf)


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
    axes = [1 + axis for axis, points in enumerate(grid) if points > 1] or [1]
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
