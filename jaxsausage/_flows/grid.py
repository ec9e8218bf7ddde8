"""Flows given by samples on a grid."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.checks import as_floats
from .._core.status import warn
from .._core.transforms import detached, has_tracers, is_abstract
from .._core.types import Numbers, Point, Scalar
from . import splines
from .base import AbstractFlow, FlowScales, as_period
from .spectral import across, half_spectrum_modes, half_spectrum_weights

_Samples = Float[Array, "*grid d"]

_WARNING_SHARE = 0.01
_ROUNDING = 1e-4  # Of the largest coefficient.
_SEAM = 5  # A jump this many times any other is taken for the end of the data.


class GridFlow(AbstractFlow):
    """A flow through samples on a regular grid, such as a snapshot of a simulation.

    The samples' mean and compressible part are removed, with a warning if they hold more
    than 1% of the energy. The flow is a divergence-free spline with the same Fourier
    modes as what remains. It passes the samples to third order in their spacing, and a
    step costs the same on any grid.

    To differentiate in the samples, build the flow inside the function.

    Args:
        velocity: The samples, `(n1, ..., nd, d)`, at xᵢ = index × period / n. The far end
            of the period is left out. Use n = 1 on an axis that the flow ignores.
        period: One period for all axes, or one for each. Replacing this attribute
            stretches the flow to fit, and keeps it divergence-free.
        amplitude: A factor on the whole field.
    """

    period: Float[Array, " d"]
    amplitude: Scalar
    _table: splines.Table

    def __init__(
        self, velocity: Numbers, period: Numbers = math.tau, *, amplitude: Numbers = 1.0
    ):
        samples = _as_samples(velocity)
        self.period = as_period(period, samples.shape[-1])
        self.amplitude = as_floats("amplitude", amplitude, 0)
        self._table, lost = _fit(samples, self.period)
        mean, removed = (0, 0) if is_abstract(lost) else np.asarray(detached(lost))
        if removed > _WARNING_SHARE:
            warn(
                f"GridFlow removed {removed:.1%} of the energy of velocity, to make it "
                f"mean-zero and divergence-free; the mean held {mean:.1%}. Check "
                "period, and that the array is indexed [x, y, z, component], as by "
                "meshgrid(indexing='ij').",
                UserWarning,
            )

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, n in enumerate(self._grid) if n > 1)

    @property
    def least_resolution(self) -> tuple[int, ...]:
        # Finer samples are often smooth, and the cell problem finds out if they are not.
        return tuple(min(n, 64) for n in self._grid)

    @property
    def _grid(self) -> tuple[int, ...]:
        return splines.grid_of(self._table)

    def _factors(self) -> Point:
        """From the spline's components to velocities."""
        return self.amplitude * _aspect(self.period, self._grid)

    def velocity(self, x: Point) -> Point:
        return self._factors() * splines.evaluate(self._table, x * (1 / self.period))

    def on_grid(
        self, resolution: tuple[int, ...], shift: tuple[float, ...]
    ) -> Float[Array, "d ..."]:
        if type(self) is not GridFlow:  # A subclass may have changed the field.
            return super().on_grid(resolution, shift)
        turns = [(np.arange(n) + s) / n for n, s in zip(resolution, shift, strict=True)]
        factors = self._factors().reshape(-1, *[1] * self.dim)
        return factors * splines.on_grid(self._table, turns)

    def scales(self) -> FlowScales:
        coefficients, factors = splines.unpadded(self._table), self._factors()
        squares = [splines.mean_squares(coefficients, i) for i in range(self.dim)]
        speeds, slopes = (jnp.stack(part) for part in zip(*squares, strict=True))
        per_cell = jnp.array(self._grid, float) / self.period
        return FlowScales(
            # A B-spline lies between its least and greatest coefficients.
            jnp.abs(factors) * jnp.abs(coefficients).reshape(-1, self.dim).max(0),
            (factors**2 * speeds).sum(),
            (jnp.outer(factors, per_cell) ** 2 * slopes).sum(),
            math.tau / self.period[np.array(self.axes or (0,))].max(),
        )

    def is_valid(self) -> Bool[Array, ""]:
        coefficients = splines.unpadded(self._table)
        defects = (
            splines.padded(coefficients) - self._table,
            splines.divergence(coefficients),
            coefficients.reshape(-1, self.dim).mean(0),
        )
        defect = jnp.stack([jnp.abs(part).max() for part in defects]).max()
        return self._in_range() & (defect <= _ROUNDING * jnp.abs(coefficients).max())


def _aspect(period: Point, grid: tuple[int, ...]) -> Point:
    """The cell's sides over the first. An ignored axis is cut like the finest one."""
    spacing = period / np.array([n if n > 1 else max(grid) for n in grid], float)
    return spacing / spacing[0]


@jax.jit
def _fit(samples: _Samples, period: Point) -> tuple[splines.Table, Float[Array, " 2"]]:
    """The spline, and the shares of the energy lost with the mean and in all."""
    grid, dim = samples.shape[:-1], samples.shape[-1]
    aspect, modes = _aspect(period, grid), half_spectrum_modes(grid)
    given = jnp.fft.rfftn(samples, axes=range(dim), norm="forward")
    frequencies = jnp.broadcast_arrays(*[m / n for m, n in zip(modes, grid, strict=True)])
    frequency = jnp.stack(frequencies, -1)
    # The shortest wave stands for both ±k, so it can have no part along its own axis.
    is_shortest = jnp.abs(frequency) == 0.5
    k = jnp.where(is_shortest, 0, frequency) / aspect[(None,) * dim]
    kept = jnp.where(is_shortest, 0, given).at[(0,) * dim].set(0)
    # Twice, to remove what rounding leaves of a large compressible part.
    kept = across(k, across(k, kept))
    in_cells = [kept[..., i] / aspect[i].astype(kept.dtype) for i in range(dim)]
    components = [splines.from_spectrum(x, grid, i) for i, x in enumerate(in_cells)]

    def energy(spectrum: Array) -> Scalar:
        power = (spectrum.real**2 + spectrum.imag**2).sum(-1)
        return (power * half_spectrum_weights(grid)).sum()

    removed = jnp.stack([(given[(0,) * dim].real ** 2).sum(), energy(given - kept)])
    return splines.padded(jnp.stack(components, -1)), detached(removed / energy(given))


def _as_samples(velocity: Numbers) -> _Samples:
    samples = as_floats("velocity", velocity)
    dim = samples.ndim - 1
    if dim < 2 or samples.shape[-1] != dim or samples.size == 0:
        raise ValueError(
            f"velocity has shape {samples.shape}. Pass (n1, ..., nd, d) with d ≥ 2: the "
            "components come last, and an axis that the flow ignores has length 1."
        )
    if is_abstract(velocity):
        return samples
    values = np.asarray(detached(velocity), samples.dtype)
    constant = [_check_seam(np.moveaxis(values, axis, 0), axis) for axis in range(dim)]
    if has_tracers(velocity):
        return samples  # Each sample needs its own derivative.
    return samples[tuple(slice(1 if same else None) for same in constant)]


def _check_seam(slabs: np.ndarray, axis: int) -> bool:
    """Checks how the last slab meets the first. Returns whether all slabs are the same."""
    steps = (np.roll(slabs, -1, 0) - slabs).reshape(len(slabs), -1)
    sizes = np.linalg.norm(steps, axis=1)
    seam, largest = sizes[-1], sizes[:-1].max(initial=0)
    rounding = 1e-5 * np.linalg.norm(slabs) / math.sqrt(len(slabs))
    if seam > _SEAM * largest + rounding:
        raise ValueError(
            f"velocity is not periodic along axis {axis}: from its last sample to its "
            f"first it changes {seam / largest:.1f} times as much as between any others. "
            "Sample one whole period."
        )
    across_seam = np.linalg.norm(steps[0] + steps[-2 % len(steps)])
    if seam <= rounding and across_seam > 100 * rounding:
        warn(
            f"velocity repeats its first sample at the end of axis {axis}. Leave out the "
            "far end of the period, as by linspace(endpoint=False).",
            UserWarning,
        )
    return largest == 0
