"""Flows given by samples on a periodic grid, as divergence-free splines.

Component i is a cubic B-spline along axis i, with centres between the samples, and a
quadratic one along the other axes, with centres on them. A cubic's slope is a difference
of quadratics. So the divergence is a quadratic spline whose coefficients are differences
of the components' own, and where those vanish it vanishes everywhere.

A spline's lengths are in cells, and each component is in units of its own axis's cell.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.checks import MAX_INPUT_BYTES, as_floats, quote
from .._core.printing import call_text
from .._core.status import warn
from .._core.transforms import detached, is_abstract
from .._core.types import Numbers, Point, Scalar
from .base import AbstractFlow, FlowScales, GridValues
from .datasets import is_labelled, labelled_layout, xarray_layout
from .periodicity import Samples
from .samples import DEFAULT_PERIOD, Layout, components_layout
from .spectral import half_spectrum_modes, half_spectrum_weights, transverse

_WARNING_SHARE = 0.01
_WARNING_PECLET = 0.1  # Removing a part changes ā by about its Péclet number squared.
_ROUNDING = 1e-4  # Rounding may leave this share of the largest coefficient.
_WINDOW = 4  # A point reads this many coefficients along each axis.
_HINT = (
    "Check period, and that the array is indexed [x, y, z, component], as by "
    "meshgrid(indexing='ij'). For a staggered grid, use GridFlow.from_components."
)

_Coefficients = Float[Array, "*grid d"]
# A table has wrapped copies around its coefficients, so that one slice serves a point.
_Table = Float[Array, "*padded d"]


class GridFlow(AbstractFlow):
    """A flow through samples on a regular grid, such as a snapshot of a simulation.

    The samples' mean and compressible part are removed. That warns if they hold over 1% of
    the energy, and again in any computation at whose noise they would matter. The flow is
    a divergence-free spline with the same Fourier modes as what remains. It passes the
    samples to third order in their spacing, and a step costs the same on any grid.

    To differentiate in the samples, build the flow inside the function.

    Args:
        velocity: The samples, `(n1, ..., nd, d)`, at xᵢ = index × period / n. Use n = 1 on
            an axis that the flow ignores. A DataArray is read as by `from_xarray`.
        period: One period for all axes, or one for each. By default it is 2π, or what a
            DataArray's coordinates give. Replacing this attribute stretches the flow to
            fit, and keeps it divergence-free.
        amplitude: A factor on the whole field.
        dim: With 3, a planar field serves a problem in three dimensions.
        endpoint: Whether the last sample along each axis repeats the first. By default
            the values tell, unless `jit` hides them.
        max_bytes: Samples that would take more memory to fit are refused.
    """

    period: Float[Array, " d"]
    amplitude: Scalar
    _table: _Table
    # This holds the mean, and then the compressible part's rms potential over period[0].
    _removed: Float[Array, " d+1"]

    def __init__(
        self,
        velocity: Numbers,
        period: Numbers = DEFAULT_PERIOD,
        *,
        amplitude: Numbers = 1.0,
        dim: int | None = None,
        endpoint: bool | None = None,
        max_bytes: float = MAX_INPUT_BYTES,
    ):
        layout = velocity if isinstance(velocity, Layout) else Layout(velocity)
        if is_labelled(velocity):
            layout = xarray_layout(velocity, dim, max_bytes, strict=False)
        samples, self.period, offsets = layout.cell(period, dim, endpoint, max_bytes)
        self.amplitude = as_floats("amplitude", amplitude, 0)
        self._table, self._removed, lost = _fit(samples, self.period, offsets)
        mean, removed = (0, 0) if is_abstract(lost) else np.asarray(detached(lost))
        if removed > _WARNING_SHARE:
            warn(
                f"GridFlow removed {removed:.1%} of the energy of velocity, to make it "
                f"mean-zero and divergence-free; the mean held {mean:.1%}. To keep a "
                f"mean, pass drift=flow.mean to Diffusion. {_HINT}",
                UserWarning,
                depth=3,
            )

    @classmethod
    def from_components(
        cls,
        u: Numbers,
        v: Numbers,
        w: Numbers | None = None,
        *,
        period: Numbers = DEFAULT_PERIOD,
        staggered: bool = False,
        dim: int = 3,
        **options: Any,
    ) -> Self:
        """Return the flow with these components. Other `options` are the constructor's.

        Args:
            u: The x component, indexed `[x, y, z]`, or `[x, y]` for a planar field.
            v: The y component.
            w: The z component, which is zero by default.
            period: One period for all axes, or one for each.
            staggered: Whether each component lies at the middle of a cell's upper face
                along its own axis. It may then include the lowest faces too.
            dim: With 2, a planar field stays in its plane.
        """
        parts = [u, v] if w is None else [u, v, w]
        limit = options.get("max_bytes", MAX_INPUT_BYTES)
        if any(map(is_labelled, parts)):
            layout = labelled_layout(dict(enumerate(parts)), limit, False, staggered)
        else:
            layout = components_layout(parts, staggered, limit)
        return cls(layout, period, dim=dim, **options)  # pyright: ignore

    @classmethod
    def from_xarray(
        cls, data: Any, *, period: Numbers | None = None, dim: int = 3, **options: Any
    ) -> Self:
        """Return the flow through labelled data. Other `options` are the constructor's.

        Args:
            data: A Dataset with variables such as u, v and w, or a DataArray with a
                dimension for the components. Dimensions such as x, y and z are the axes,
                in any order. Each component lies at its own evenly spaced coordinates.
                Units, standard names, directions, offsets and halos are honoured or
                refused. Units that differ are converted to metres and seconds.
            period: It is needed only where coordinates are missing or have lost digits.
            dim: With 2, a planar field stays in its plane.
        """
        limit = options.get("max_bytes", MAX_INPUT_BYTES)
        layout = xarray_layout(data, dim, limit, strict=True)
        return cls(layout, period, dim=dim, **options)  # pyright: ignore

    @property
    def mean(self) -> Point:
        """Return the mean velocity that was removed, which is `Diffusion`'s `drift`."""
        return self._factors() * self._removed[:-1]

    def warn_of_projection(self, variance: Scalar, has_drift: bool) -> None:
        """Warn if a removed part would matter beside noise of this least variance."""
        known: Any = self.amplitude, self.period, self._removed, variance
        if is_abstract(known):
            return
        amplitude, period, removed, least = jax.device_get(detached(known))
        removed = amplitude * removed.astype(float)
        mean, potential = removed[:-1] * _aspect(period, self._grid), removed[-1]
        # A mean along an axis that the flow ignores still carries paths past obstacles.
        length = period[list(self.axes or (0,))].max() / math.tau
        transport = np.abs([np.linalg.norm(mean) * length, potential * period[0]])
        drift, lost = transport * 2 / least
        if drift > _WARNING_PECLET and not has_drift:
            warn(
                f"GridFlow removed the mean velocity {quote(mean.astype(np.float32))}, "
                f"whose Péclet number at this noise is {drift:.2g}. So the result is not "
                "that of the samples. Pass drift=flow.mean to Diffusion, or a zero drift "
                "to do without it.",
                UserWarning,
            )
        if lost > _WARNING_PECLET:
            warn(
                "GridFlow removed a compressible part, to make the flow divergence-free, "
                f"whose Péclet number at this noise is {lost:.2g}. So the result may not "
                f"be that of the samples. {_HINT}",
                UserWarning,
            )

    def __repr__(self) -> str:
        sizes = {"period": self.period, "amplitude": self.amplitude}
        return call_text(type(self).__name__, grid=self._grid, **sizes)

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, n in enumerate(self._grid) if n > 1)

    @property
    def least_resolution(self) -> tuple[int, ...]:
        # Finer samples are often smooth, and the cell problem finds out if they are not.
        return tuple(min(n, 64) for n in self._grid)

    @property
    def _grid(self) -> tuple[int, ...]:
        return _grid_of(self._table)

    def _factors(self) -> Point:
        """Return the factors that turn the spline's components into velocities."""
        return self.amplitude * _aspect(self.period, self._grid)

    def velocity(self, x: Point) -> Point:
        return self._factors() * _spline_at(self._table, x * (1 / self.period))

    def on_grid(self, resolution: tuple[int, ...], shift: tuple[float, ...]) -> GridValues:
        if type(self) is not GridFlow:  # A subclass may have changed the field.
            return super().on_grid(resolution, shift)
        turns = [(np.arange(n) + s) / n for n, s in zip(resolution, shift, strict=True)]
        factors = self._factors().reshape(-1, *[1] * self.dim)
        return factors * _spline_on_grid(self._table, turns)

    def scales(self) -> FlowScales:
        coefficients, factors = _unpadded(self._table), self._factors()
        squares = [_mean_squares(coefficients, i) for i in range(self.dim)]
        speeds, slopes = (jnp.stack(part) for part in zip(*squares, strict=True))
        per_cell = jnp.array(self._grid, float) / self.period
        # A B-spline lies between its least and greatest coefficients.
        top = jnp.abs(factors) * jnp.abs(coefficients).reshape(-1, self.dim).max(0)
        gradient = (jnp.outer(factors, per_cell) ** 2 * slopes).sum()
        wavenumber = math.tau / self.period[np.array(self.axes or (0,))].max()
        return FlowScales(top, (factors**2 * speeds).sum(), gradient, wavenumber)

    def is_valid(self) -> Bool[Array, ""]:
        coefficients = _unpadded(self._table)
        mean = coefficients.reshape(-1, self.dim).mean(0)
        defects = _padded(coefficients) - self._table, _divergence(coefficients), mean
        defect = jnp.stack([jnp.abs(part).max() for part in defects]).max()
        return self._in_range() & (defect <= _ROUNDING * jnp.abs(coefficients).max())


def _cells(grid: tuple[int, ...]) -> list[int]:
    """Return the cells along each axis. An ignored axis is cut like the finest one."""
    return [n if n > 1 else max(grid) for n in grid]


def _aspect(period: Point, grid: tuple[int, ...]) -> Point:
    """Return a cell's sides, divided by the first."""
    spacing = period / np.array(_cells(grid), float)
    return spacing / spacing[0]


@jax.jit
def _fit(
    samples: Samples, period: Point, offsets: Float[np.ndarray, "d d"]
) -> tuple[_Table, Float[Array, " d+1"], Float[Array, " 2"]]:
    """Return the table, `_removed`, and the energy shares of the mean and of all lost."""
    grid, dim = samples.shape[:-1], samples.shape[-1]
    aspect, modes = _aspect(period, grid), half_spectrum_modes(grid)
    given = jnp.fft.rfftn(samples, axes=range(dim), norm="forward")
    frequencies = jnp.broadcast_arrays(*[m / n for m, n in zip(modes, grid, strict=True)])
    frequency = jnp.stack(frequencies, -1)
    # The shortest wave stands for both ±k, so it can have no part along its own axis.
    is_shortest = jnp.abs(frequency) == 0.5
    k = jnp.where(is_shortest, 0, frequency) / aspect[(None,) * dim]
    # Each component moves from its own places to the grid's. The shortest wave stays real.
    turns = [sum(f * x for f, x in zip(frequencies, row, strict=True)) for row in offsets]
    angles = jnp.stack([-math.tau * t for t in turns], -1)
    sines = jnp.where(is_shortest.any(-1, keepdims=True), 0, jnp.sin(angles))
    given *= jax.lax.complex(jnp.cos(angles), sines)
    kept = jnp.where(is_shortest, 0, given).at[(0,) * dim].set(0)
    # A second projection removes what rounding leaves of a large compressible part.
    kept = transverse(k, transverse(k, kept))
    in_cells = [kept[..., i] / aspect[i].astype(kept.dtype) for i in range(dim)]
    components = [_from_spectrum(x, grid, i) for i, x in enumerate(in_cells)]

    def energy(spectrum: Array) -> Scalar:
        power = (spectrum.real**2 + spectrum.imag**2).sum(-1)
        return (power * half_spectrum_weights(grid)).sum()

    mean, lost = given[(0,) * dim].real, given - kept
    # Lengths are in units of period[0], so that the sums stay within a float's range.
    waves = jnp.linalg.norm(frequency / aspect[(None,) * dim], axis=-1, keepdims=True)
    waves = jnp.where(waves > 0, math.tau * _cells(grid)[0] * waves, jnp.inf)
    potential = jnp.sqrt(energy(detached(lost * (1 / waves).astype(lost.dtype))))
    removed = jnp.append(mean / aspect, detached(potential))
    shares = detached(jnp.stack([(mean**2).sum(), energy(lost)]) / energy(given))
    return _padded(jnp.stack(components, -1)), removed, shares


def _padded(coefficients: _Coefficients) -> _Table:
    widths = [(1, _WINDOW - 1) if n > 1 else (0, 0) for n in coefficients.shape[:-1]]
    return jnp.pad(coefficients, [*widths, (0, 0)], "wrap")


def _unpadded(table: _Table) -> _Coefficients:
    return table[tuple(slice(1, n + 1) if n > 1 else slice(1) for n in _grid_of(table))]


def _grid_of(table: _Table) -> tuple[int, ...]:
    return tuple(max(n - _WINDOW, 1) for n in table.shape[:-1])


def _spline_at(table: _Table, turns: Point) -> Point:
    """Return the spline at a point that is given in periods."""
    grid, dim = _grid_of(table), len(turns)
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


def _spline_on_grid(table: _Table, turns: Sequence[np.ndarray]) -> GridValues:
    """Return the spline on the product of these lines, in NumPy if the table is."""
    grid, components = _grid_of(table), []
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


def _from_spectrum(spectrum: Array, grid: tuple[int, ...], component: int) -> Array:
    """Return the coefficients of the component that has these Fourier modes."""
    for axis, modes in enumerate(half_spectrum_modes(grid)):
        frequency = modes / grid[axis]
        # The shortest wave comes out twice, as +k and as −k.
        response = np.sinc(frequency) ** 3 * np.where(np.abs(frequency) == 0.5, 2, 1)
        if axis == component:
            response = response * np.sinc(frequency) * np.exp(1j * math.pi * frequency)
        spectrum = spectrum / response.astype(spectrum.dtype)
    return jnp.fft.irfftn(spectrum, grid, range(len(grid)), "forward")


def _divergence(coefficients: _Coefficients) -> Float[Array, "*grid"]:
    """Return the coefficients of the spline's divergence."""
    components = enumerate(jnp.moveaxis(coefficients, -1, 0))
    return sum(jnp.roll(c, -1, axis) - c for axis, c in components)  # pyright: ignore


def _mean_squares(coefficients: _Coefficients, component: int) -> tuple[Scalar, Point]:
    """Return the mean square of one component, and of its slope along each axis."""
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
