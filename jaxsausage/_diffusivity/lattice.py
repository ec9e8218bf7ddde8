"""Checking a grid against the flow itself, at the points of a rank-one lattice.

Point j of such a lattice is j g/M modulo 1. All M points differ along every axis, so they
meet a jet or a kick of width 1/M, which would pass between the points of any grid that
could be afforded. On the lattice the mode k is the wave k·g of j. So one FFT of length M
takes a grid's Fourier series to all those points, and another brings back what it missed.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._core.types import Point
from .._flows.spectral import half_spectrum_modes, half_spectrum_weights, shift_factors
from .panels import Panels, interpolation

_POINTS = 2**15
_OVERSAMPLING = 2  # The lattice is at least so much finer than the grid along any one axis.
_LEAST_PER_PANEL = 2**12
_MULTIPLIER = 17797  # Its powers make a good g for every M that is a power of two.
_OFFSET = 0.37  # This keeps the points off the round fractions at which flows jump.
_ERRORS = 3  # A mean over the lattice is trusted to so many standard errors.


class Missed(NamedTuple):
    """How much of each component of v a grid lacks."""

    rms: Point  # The rms difference between v and the grid's interpolant.
    doubt: Point  # How far the lattice's own means of v may be off.


class Lattice(NamedTuple):
    """A lattice in the `dim` axes of a grid. With panels in time, each has a copy."""

    size: int
    dim: int

    @classmethod
    def of(cls, grid: tuple[int, ...], panels: Panels | None) -> Self:
        share = _POINTS if panels is None else _POINTS / (len(panels.edges) - 1)
        least = max(share, _LEAST_PER_PANEL, _OVERSAMPLING * max(grid))
        return cls(2 ** math.ceil(math.log2(least)), len(grid))

    @property
    def _generator(self) -> list[int]:
        return [pow(_MULTIPLIER, axis, self.size) for axis in range(self.dim)]

    def fractions(self, xp: Any, panels: Panels | None) -> Float[Any, "dim points"]:
        """Return the points, as fractions of each period."""
        steps = [self._steps(xp, axis) for axis in range(self.dim)]
        if panels is not None:
            starts, widths = panels.edges[:-1, None], xp.diff(panels.edges)[:, None]
            steps = [x[None] for x in steps]
            steps = xp.broadcast_arrays(*steps[:-1], starts + widths * steps[-1])
        return xp.stack(steps).reshape(self.dim, -1)

    def _steps(self, xp: Any, axis: int) -> Float[Any, " size"]:
        # Unsigned integers wrap at a multiple of the size.
        index = xp.arange(self.size, dtype=np.uint32) * np.uint32(self._generator[axis])
        return ((index & (self.size - 1)).astype(float) + _OFFSET) / self.size

    def corrected(
        self,
        samples: Float[Array, "d ..."],
        truth: Float[Array, "d points"],
        shift: tuple[float, ...],
        panels: Panels | None,
    ) -> tuple[Float[Array, "d ..."], Missed]:
        """Return the flow on a shifted grid, with the modes that its `samples` missed.

        `truth` is the flow at the lattice's points. With `panels`, time is not shifted.
        """
        xp, shape = samples.__array_namespace__(), samples.shape
        if panels is None:
            widths, values = xp.ones(1), samples[:, None, None]
            between = np.ones((1, 1))
        else:
            widths = xp.diff(panels.edges)
            values = samples.reshape(*shape[:-1], len(widths), -1)
            values = xp.moveaxis(values, (-2, -1), (1, 2))
            between = interpolation(values.shape[2], self._steps(np, self.dim - 1))
        # The axes are now the component, the panel, its instant, and the periodic ones.
        periodic = [axis for axis, n in enumerate(values.shape[3:]) if n > 1] or [0]
        grid = tuple(values.shape[3 + axis] for axis in periodic)
        axes = tuple(range(3, 3 + len(grid)))
        batch, modes = values.shape[:3], half_spectrum_modes(grid)
        spectrum = xp.fft.rfftn(values.reshape(*batch, *grid), axes=axes, norm="forward")

        pairs = zip(modes, periodic, strict=True)
        waves = (m.astype(int) * self._generator[axis] % self.size for m, axis in pairs)
        waves = (sum(xp.asarray(m, np.int32) for m in waves) % self.size).ravel()  # pyright: ignore
        offset = shift_factors(xp, grid, [_OFFSET / self.size] * len(grid))
        factors = offset * xp.asarray(half_spectrum_weights(grid), offset.dtype)
        terms = spectrum.reshape(*batch, -1) * factors.reshape(1, 1, 1, -1)
        series = _summed(terms, waves, self.size)
        between = xp.asarray(between[None, None], series.dtype)
        residual = truth.reshape(*batch[:2], -1) - (series * between).sum(2)

        adjoint = between / between.mean(-1, keepdims=True)
        lacking = _coefficients(residual[:, :, None] * adjoint, waves)
        spectrum += lacking.reshape(spectrum.shape) * offset.conj()[None, None, None]
        turns = [shift[axis] / n for axis, n in zip(periodic, grid, strict=True)]
        spectrum *= shift_factors(xp, grid, turns)[None, None, None]
        shifted = xp.fft.irfftn(spectrum, grid, axes, "forward")

        squares = (residual**2).mean(2) * widths[None]
        doubt = _ERRORS * xp.sqrt((squares * widths[None]).sum(1) / self.size)
        if panels is not None:
            shifted = xp.moveaxis(shifted, (1, 2), (-2, -1))
            doubt += panels.rounding_of_mean(samples)
        return shifted.reshape(shape), Missed(xp.sqrt(squares.sum(1)), doubt)


def _summed(
    terms: Complex[Array, "*batch modes"], waves: Int[Array, " modes"], size: int
) -> Float[Array, "*batch size"]:
    """Return the real part of Σ term · exp(2πi wave j/size), for each j."""
    xp, bins = terms.__array_namespace__(), _folded(waves, size)
    # The inverse FFT counts a bin twice, unless it is its own conjugate.
    halves = xp.where(bins % (size // 2) == 0, 1, 0.5).astype(terms.dtype)
    terms = _conjugated(terms, waves != bins) * halves[None, None, None]
    sums = xp.zeros((*terms.shape[:-1], size // 2 + 1), terms.dtype)
    if xp is np:
        for row in np.ndindex(terms.shape[:-1]):
            np.add.at(sums[row], bins, terms[row])
    else:
        sums = sums.at[..., bins].add(terms)
    return xp.fft.irfft(sums, norm="forward")


def _coefficients(
    values: Float[Array, "*batch size"], waves: Int[Array, " modes"]
) -> Complex[Array, "*batch modes"]:
    """Return the mean of value · exp(−2πi wave j/size) over j, for each wave."""
    xp, bins = values.__array_namespace__(), _folded(waves, values.shape[-1])
    return _conjugated(xp.fft.rfft(values, norm="forward")[..., bins], waves != bins)


def _folded(waves: Int[Array, " modes"], size: int) -> Int[Array, " modes"]:
    return size // 2 - abs(size // 2 - waves)


def _conjugated(terms: Array, where: Bool[Array, " modes"]) -> Array:
    return terms.__array_namespace__().where(where[None, None, None], terms.conj(), terms)
