"""Polynomials in time, for a flow that switches or pulses.

A Fourier series of such a flow converges slowly. So its period is cut into panels, on each
of which it is smooth, and the unknowns are continuous piecewise polynomials. Their basis
makes ∂ₜ diagonal, as Fourier modes do, and so the same solvers and bounds serve both.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.polynomial import chebyshev, legendre

from .._core.types import Point

# A signal gives one number of the flow at each of some phases.
Signal: TypeAlias = Callable[[Float[np.ndarray, " n"]], Float[np.ndarray, " n"]]
Edges: TypeAlias = Float[np.ndarray, " edges"]  # They are phases, from 0 to 1.

MAX_INSTANTS = 2048  # The basis is dense, so it takes a time of their cube to build.

_LEAST_ORDER = 4  # A panel needs so many instants.
_SCAN = 2**14  # A pulse that passes between so many instants is not found.
_DEGREE = 16  # A panel ends where a polynomial of this degree no longer fits the flow.
_ROUGHLY = 0.01
_MAX_PANELS = 128
_SLIVER = 32  # A panel is wider than so many times the blur of a phase.
_HARMONICS = 8  # So many harmonics of a Fourier series cost as much as one panel.


class Panels(NamedTuple):
    """The Gauss points of each panel, and an orthonormal basis for values at them."""

    edges: Edges
    phases: Float[np.ndarray, " instants"]
    weights: Float[np.ndarray, " instants"]
    analysis: Complex[np.ndarray, "instants modes"]
    synthesis: Complex[np.ndarray, "modes instants"]
    # The derivative of each mode, within the panels, in the angle 2π × phase.
    derivative: Complex[np.ndarray, "modes modes"]
    band: Float[np.ndarray, " modes"]  # It is 1 for the modes of the unknowns.

    @classmethod
    def of(cls, edges: Edges, order: int) -> Self:
        """Return the panels between these `edges`, with `order` instants in each."""
        widths, (nodes, weights) = np.diff(edges), legendre.leggauss(order)
        # Rounding must not carry an instant across a jump.
        inset = np.minimum(_blur(), widths / 4)[:, None]
        offsets = np.outer(widths, nodes + 1) / 2
        phases = edges[:-1, None] + np.clip(offsets, inset, widths[:, None] - inset)
        roots = np.sqrt(np.outer(widths, weights / 2)).ravel()

        fit, each = _legendre_fit(order), np.eye(len(widths))
        slopes = legendre.legval(nodes, legendre.legder(fit)).T
        derivative = np.kron(np.diag(2 / widths), slopes) / math.tau
        derivative *= roots[:, None] / roots[None]
        starts, ends = legendre.legval(np.array([-1, 1]), fit).T
        jumps = np.kron(each, ends) - np.kron(np.roll(each, 1, 1), starts)
        # The top degree is left out of the band, so that the bounds can see what spills.
        constraints = np.concatenate([jumps, np.kron(each, fit[-1])]) / roots[None]
        basis = np.linalg.qr(np.c_[roots, constraints.T], "complete")[0]
        constant, outside, inside = np.split(basis, [1, 1 + len(constraints)], 1)
        # On continuous functions ∂ₜ is skew, so its eigenvectors are orthonormal.
        harmonics, turned = np.linalg.eigh(-1j * (inside.T @ derivative @ inside))
        basis = np.concatenate([constant, inside @ turned, outside], 1)
        # A sawtooth may pass for a second constant, since all its slope is out of the band.
        band = np.r_[1.0, abs(harmonics) > 0.5, np.zeros(len(constraints))]
        transforms = roots[:, None] * basis.conj(), basis.T / roots[None]
        derivative = (basis.conj().T @ derivative @ basis).T
        return cls(edges, phases.ravel(), roots**2, *transforms, derivative, band)

    def rounding_of_mean(self, samples: Float[Array, "d ..."]) -> Point:
        """Return how far the mean of v may be off, since floats blur when it changes."""
        xp = samples.__array_namespace__()
        changes = xp.diff(samples.reshape(len(samples), -1, len(self.phases)))
        return _eps() / 2 * (xp.sqrt((changes**2).mean(1)) * self.phases[None, 1:]).sum(1)


class Partition(NamedTuple):
    """Where a flow's period is cut, and the degree of the polynomials that then fit it."""

    edges: Edges
    degree: int

    @property
    def least_instants(self) -> int:
        return min((len(self.edges) - 1) * (self.degree + 6), MAX_INSTANTS)

    def suits(self, signal: Signal) -> bool:
        """Return whether the panels roughly fit another `signal` too."""
        return _Scan.of(signal).fits_all(self.edges, tolerance=_ROUGHLY)

    def panels(self, instants: int) -> Panels | None:
        """Return panels that share so many `instants`, unless they are too few or many."""
        order = instants // (len(self.edges) - 1)
        is_usable = order >= _LEAST_ORDER and instants <= MAX_INSTANTS
        return Panels.of(self.edges, order) if is_usable else None


def interpolation(order: int, at: Float[np.ndarray, " n"]) -> Float[np.ndarray, "order n"]:
    """Return the weights of a panel's instants, `at` some fractions of its width."""
    return (legendre.legvander(2 * at - 1, order - 1) @ _legendre_fit(order)).T


def _legendre_fit(order: int) -> Float[np.ndarray, "degrees instants"]:
    return np.linalg.inv(legendre.legvander(legendre.leggauss(order)[0], order - 1))


def _eps() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def _blur() -> float:
    """Return the distance within which two phases cannot be told apart."""
    return max(2 * _eps(), 1e-13)


def _tolerance() -> float:
    """Return how closely a panel's polynomial must fit, which also places a corner."""
    return 1e-4 if _eps() > 1e-10 else 1e-7


def find_partition(signal: Signal) -> Partition | None:
    """Return a partition that suits the `signal`, or `None` if harmonics do better.

    Each panel is as long as a polynomial can follow the signal, so one ends at each jump.
    """
    scan = _Scan.of(signal)
    amplitudes = abs(np.fft.rfft(scan.values, norm="forward"))
    harmonics = np.flatnonzero(amplitudes > 1e-6 * scan.size).max(initial=0)
    if harmonics <= 4 * _HARMONICS:
        return None
    edges = [0.0]
    while edges[-1] < 1:
        if len(edges) > min(harmonics / _HARMONICS, _MAX_PANELS):
            return None
        edges.append(scan.reach(edges[-1]))
    edges = np.array(edges)
    # Two jumps that are meant to coincide may leave a sliver between them.
    edges = np.append(edges[:-1][np.diff(edges) > _SLIVER * _blur()], 1.0)
    edges[0] = 0
    degree = next((n for n in (1, 4, 8) if scan.fits_all(edges, degree=n)), _DEGREE)
    return Partition(edges, degree)


class _Scan(NamedTuple):
    """A signal, and its values at evenly spaced phases."""

    signal: Signal
    phases: Float[np.ndarray, " n"]
    values: Float[np.ndarray, " n"]
    size: float

    @classmethod
    def of(cls, signal: Signal) -> Self:
        values = signal(phases := (np.arange(_SCAN) + 0.5) / _SCAN)
        return cls(signal, phases, values, float(abs(values).mean()))

    def reach(self, edge: float) -> float:
        """Return the end of the longest panel that starts at `edge`."""
        # The value at a jump itself may belong to neither side.
        low = start = edge + _blur()
        if self.fits(start, high := 1 - _blur()):
            return 1.0
        while high - low > _eps() / 16 * high and low < (middle := (low + high) / 2) < high:
            low, high = (middle, high) if self.fits(start, middle) else (low, middle)
        return high

    def fits(
        self,
        start: float,
        end: float,
        *,
        degree: int = _DEGREE,
        tolerance: float | None = None,
    ) -> bool:
        """Return whether one polynomial follows the signal from `start` to `end`."""
        if not end > start:
            return True
        nodes, width = chebyshev.chebpts2(2 * degree + 1), end - start
        values = self.signal(start + width * (nodes + 1) / 2)
        polynomial = chebyshev.chebfit(nodes[::2], values[::2], degree)
        allowed = (tolerance or _tolerance()) * (self.size + abs(values).max())
        allowed += 4 * _blur() / width * np.ptp(values)  # The phases are rounded.
        within = slice(*np.searchsorted(self.phases, [start, end]))
        scanned = 2 * (self.phases[within] - start) / width - 1, self.values[within]
        misses = (
            chebyshev.chebval(x, polynomial) - y for x, y in [(nodes, values), scanned]
        )
        return all((abs(miss) <= allowed).all() for miss in misses)

    def fits_all(self, edges: Edges, **settings: Any) -> bool:
        spans = zip(
            edges[:-1] + _SLIVER * _blur(), edges[1:] - _SLIVER * _blur(), strict=True
        )
        return all(self.fits(*span, **settings) for span in spans)
