"""A process on the cell problem's grid, and the band of modes that the grid serves."""

import math
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._core.types import Matrix, Point
from .._flows.base import AbstractFlow
from .._flows.fourier import known_modes
from .._sde.diffusion import Diffusion

Grid: TypeAlias = tuple[int, ...]  # The points along each axis.


class Cell(NamedTuple):
    """All that the cell problem reads from a process.

    Attributes:
        samples: The flow on the grid, once for each of its `shifts`.
    """

    noise: Matrix
    period: Point
    samples: tuple[Float[Array, "d ..."], ...]
    is_valid: Bool[Array, ""]


@eqx.filter_jit
def sample_cell(process: Diffusion, grid: Grid) -> Cell:
    flow = process.flow
    samples = tuple(flow.on_grid(grid, shift) for shift in shifts(flow, grid))
    return Cell(process.noise_covariance, flow.period, samples, process.is_valid())


def sample_on_host(process: Diffusion, grid: Grid) -> Cell:
    """The same in NumPy and float64. A flow with known modes compiles nothing."""
    host = jax.device_get(process)
    flow, modes = host.flow, known_modes(host.flow)
    if modes is None or not _is_plainly_valid(host, modes[0]):
        return jax.tree.map(lambda x: np.asarray(x, float), sample_cell(process, grid))
    samples = tuple(_synthesised(*modes, grid, shift) for shift in shifts(flow, grid))
    noise = host.variance * np.eye(host.dim) if host.is_isotropic else host.noise_covariance
    return Cell(noise.astype(float), flow.period.astype(float), samples, np.True_)  # pyright: ignore


def _is_plainly_valid(host: Diffusion, waves: Int[np.ndarray, "modes d"]) -> bool:
    """Any doubt is left to `Diffusion.is_valid`, which must be compiled."""
    flow, a = host.flow, host.covariance
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(host)):
        return False
    if a is None:
        noisy = 0 < host.variance < np.inf and (host.epsilon is None or host.epsilon > 0)
    else:
        noisy = (a == a.T).all() and np.linalg.eigvalsh(a)[0] > 1e-5 * a.max()
    in_band = (abs(waves) <= (flow.bandwidth or np.inf)).all()
    return bool(noisy and in_band and (flow.period > 0).all())


def _synthesised(
    waves: Int[np.ndarray, "modes d"],
    vectors: Complex[np.ndarray, "modes d"],
    grid: Grid,
    shift: tuple[float, ...],
) -> Float[np.ndarray, "d ..."]:
    spectrum = np.zeros((len(grid), *grid), complex)
    terms = vectors.T * np.exp(1j * math.tau * (waves @ np.divide(shift, grid)))
    np.add.at(spectrum, (slice(None), *(waves % grid).T), terms)
    axes = [1 + axis for axis, points in enumerate(grid) if points > 1]
    return np.fft.ifftn(spectrum, axes=axes, norm="forward").real.copy()


def _room(flow: AbstractFlow, axis: int, points: int) -> int:
    """The highest mode whose product with v the grid holds exactly."""
    return (points - 1) // 2 - (flow.bandwidth[axis] if flow.bandwidth else points)


def band_limit(flow: AbstractFlow, axis: int, points: int) -> int:
    """The highest mode of the unknowns. Most of the grid, even if products then alias."""
    return max(_room(flow, axis, points), (points - 1) * 3 // 7)


def shifts(flow: AbstractFlow, grid: Grid) -> tuple[tuple[float, ...], ...]:
    """The grid itself and, if it may alias, a second one between its points."""
    origin = (0.0,) * flow.dim
    sizes = [(axis, grid[axis]) for axis in flow.axes]
    if all(_room(flow, *size) == band_limit(flow, *size) for size in sizes):
        return (origin,)
    # Irregular, so that no alias has the same phase on both grids.
    return origin, tuple(0.3 + 0.4 * ((0.43 + 0.618 * i) % 1) for i in range(flow.dim))
