"""What each solver would spend on a flow, in grid points × iterations."""

import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Int

from .advection import Advection, inner
from .sampling import Cell, Grid

# The mesh has this many nodes per mode. More cost the LU more than they save GMRES.
MESH_RATIO = 1.2
MAX_MESH = 2**20  # The LU of this many nodes takes about 2 GB.
MAX_GMRES_ITERATIONS = 200

_MAX_MODES = 24
_NEGLIGIBLE = 0.1  # A preconditioner may leave out a part of K with this norm.
_DENSE = 128  # With so many instants, the panels' dense basis doubles an iteration's time.
_IMPORT = 1e6  # This much work takes as long as importing SciPy's sparse solvers.


class SparseModes(NamedTuple):
    """The few modes, with both signs of k, that hold nearly all of a planar flow."""

    waves: Int[np.ndarray, "modes 2"]
    vectors: Complex[np.ndarray, "modes 2"]
    is_exact: bool  # If true, the modes leave out nothing but rounding.

    @property
    def width(self) -> float:
        """Return how many rows of unknowns must go to cut the coupled modes in two."""
        m, n = self.waves.T
        # Sums of these waves reach only one mode in every `index`.
        index = np.gcd.reduce(np.outer(m, n) - np.outer(n, m), None)
        return abs(self.waves).max() / index if index else 0.0


class Survey(NamedTuple):
    """The sizes from which a grid and a solver are chosen."""

    peclet: float  # U/κk, for the speed U along the flow's own axes and its least |k|.
    # How many boundary layers √(κ/Uk) fit in the period of each of those axes.
    layers: tuple[float, ...]
    stencil: SparseModes | None  # The modes of a planar flow, if they are few.
    is_planar: bool = False  # Whether the grid has just two axes, both of space.
    has_panels: bool = False

    @classmethod
    def of(cls, advect: Advection) -> Self:
        spectrum = np.asarray(advect.analysed(advect.velocity))
        # Lengths are now in units of the first period over 2π, if the noise is isotropic.
        rates = np.diag(advect.rates)
        power = (inner(spectrum, spectrum).T / rates).T.sum(0)  # pyright: ignore
        squares = sum(r * m[0] ** 2 for r, m in zip(rates, advect.modes, strict=False))
        squares = np.broadcast_to(squares, power.shape)
        least = squares[(power > 1e-6 * power.max()) & (squares > 0)].min(initial=np.inf)
        energies = (advect.velocity.T**2 / rates).sum(-1).T[None]
        energy = np.mean(advect.weights * energies)
        has_panels = advect.cell.panels is not None
        if not (np.isfinite(energy) and np.isfinite(least)):
            return cls(0.0, (0.0,) * len(rates), None, has_panels=has_panels)
        # A kick thins the layers by how far it moves the fluid, whatever its peak speed.
        in_space = energies.mean(tuple(range(1, 1 + len(rates))), keepdims=True)
        speed = np.mean(advect.weights * np.sqrt(in_space))
        layers = math.tau * (speed**2 * least) ** 0.25 / np.sqrt(rates)
        is_planar = len(rates) == len(advect.grid) == 2
        stencil = _stencil(advect, spectrum) if is_planar else None
        return cls(math.sqrt(energy / least), tuple(layers), stencil, is_planar, has_panels)

    def iterative_work(self, grid: Grid) -> float:
        """Return the work of conjugate gradients, the only solver that can be compiled."""
        in_time = 1 + self.has_panels * grid[-1] / _DENSE
        return _points(grid) * in_time * (10 + 3 * self.peclet)

    def work(self, grid: Grid) -> float:
        """Return the work of the better solver. An LU is charged for its memory too."""
        if not self.needs_lu(grid):
            return self.iterative_work(grid)
        size = self._side(grid)
        direct = 9 * size**3 + MAX_GMRES_ITERATIONS * _points(grid)
        return min(direct, self.iterative_work(grid))

    def needs_lu(self, grid: Grid) -> bool:
        """Return whether an LU on the host would be faster than conjugate gradients."""
        if not self.is_planar or (self.stencil and not self.stencil.width):
            return False  # In 3D an LU fills in, and a parallel flow takes one iteration.
        iterations = 20 if self.is_sparse(grid) else 80
        return self.iterative_work(grid) / 2 > iterations * _points(grid) + _IMPORT

    def is_sparse(self, grid: Grid) -> bool:
        """Return whether Fourier modes give a smaller LU than finite elements."""
        width = self.stencil.width if self.stencil else math.inf
        return width <= MESH_RATIO and width**2 * _points(grid) <= MAX_MESH

    def _side(self, grid: Grid) -> float:
        """Return the side of a square mesh whose LU is as large as this grid's."""
        width = self.stencil.width if self.stencil and self.is_sparse(grid) else MESH_RATIO
        return math.sqrt(min(width**2 * _points(grid), MAX_MESH))


@np.errstate(all="ignore")
def survey_of(cell: Cell) -> Survey:
    """Return the sizes of a cell that is not traced."""
    # The shifted grid is used if there is one, since no wave of the flow vanishes on it.
    return Survey.of(Advection(cell, -1))


def _points(grid: Grid) -> float:
    return math.prod(map(float, grid))


def _stencil(
    advect: Advection, spectrum: Complex[np.ndarray, "2 m n"]
) -> SparseModes | None:
    # A mode adds at most its stream function to the norm of K. Cosines and sines are
    # weighed apart, since a symmetric flow has only one kind and then half the unknowns.
    rates, smoothing = np.array(advect.rates), np.real(advect.out_of * advect.band)[0]
    whitened = np.tensordot(np.linalg.inv(np.linalg.cholesky(rates)), spectrum, 1)
    sizes = np.linalg.norm(np.stack([whitened.real, whitened.imag]), axis=1) * smoothing
    real, imaginary = sizes > min(_NEGLIGIBLE, 1e-2 * sizes.max())
    rows, columns = np.nonzero(real | imaginary)
    rest = np.linalg.norm(sizes * ~np.stack([real, imaginary]))
    if not 0 < len(rows) <= _MAX_MODES or rest > 3 * _NEGLIGIBLE:
        return None
    waves = np.stack([advect.modes[0].ravel()[rows], columns], 1).astype(int)
    kept = np.real(spectrum) * real + 1j * np.imag(spectrum) * imaginary
    vectors = kept[:, rows, columns].T
    if any(advect.mean):
        waves, vectors = np.r_[waves, [[0, 0]]], np.r_[vectors, [advect.mean]]
    halved = waves[:, 1] > 0
    waves, vectors = np.r_[waves, -waves[halved]], np.r_[vectors, vectors[halved].conj()]
    return SparseModes(waves, vectors, bool(rest < 1e-14 * sizes.max()))
