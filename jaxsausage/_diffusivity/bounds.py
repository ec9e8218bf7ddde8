"""ā from any trial fields, and a bound on its error, in NumPy or JAX as the cell is.

The correctors solve (D − v·∇)χ = v, where D = −½ div a∇. Put b = D^(−½) v and
K = D^(−½) v·∇ D^(−½), which is skew. Then ā = a + 2 bᵀ(I + KᵀK)⁻¹b. For any fields w
and z,

    2 b·w − |w|² − |Kw|²  ≤  bᵀ(I + KᵀK)⁻¹b  ≤  |b − Kᵀz|² + |z|²,

with equality at the solution. The fields are sought in a band of modes, and the two
sides are then summed over the whole grid. Their gap holds the error of the band and the
square of the solver's residual, so no unconverged solve can pass for a converged one.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.status import Status, first_failure
from .._core.transforms import detached
from .._core.types import Matrix
from .advection import Advection, Fields, diagonal, inner
from .sampling import Cell
from .solvers import Pair

Solution: TypeAlias = tuple[Matrix, Matrix, Status]  # The second matrix bounds ā's error.

ROUNDING = 64  # The error is at least this many units of the last place.
_ALIASING = 1.5  # Two grids may alias alike, so their difference gets this margin.
_UNRESOLVED = 0.02  # A larger relative error is a failure, whatever rtol is.


def bounded_solution(
    cell: Cell, rtol: ArrayLike, solve: Callable[[Advection], Pair]
) -> Solution:
    """Return ā at the fields that `solve` finds, with the bounds' gap as its error."""
    xp = cell.noise.__array_namespace__()
    value, gap = cell.noise, xp.zeros_like(cell.period)
    if cell.axes:
        advect = Advection(cell)
        w, z = solve(advect)
        value = stationary_value(cell, advect, w)
        gap = xp.pad(detached(_error(cell, advect, w, z)), (0, 1))[_rows(cell)]
    variances, floats = diagonal(cell.noise), jnp.finfo(jnp.result_type(float))
    size = diagonal(value) / variances
    gap = gap + ROUNDING * float(floats.eps) * size
    root, relative = detached((xp.sqrt(variances) * xp.sqrt(gap), xp.max(gap / size)))
    in_range = (xp.min(diagonal(value)) >= floats.tiny) & (xp.max(value) <= floats.max)
    status = first_failure(
        (xp.logical_not(cell.is_valid), Status.invalid_input),
        (~(xp.isfinite(relative) & in_range), Status.not_finite),
        (relative > _UNRESOLVED, Status.not_converged),
        (relative > rtol, Status.short_of_rtol),
    )
    return value, xp.outer(root, root), status


def stationary_value(cell: Cell, advect: Advection, w: Fields) -> Matrix:
    """Return ā, from the lower bound in the band.

    The bound is stationary in w. So its first derivative is right with w held fixed, and
    all its derivatives err only to second order if w follows the process.
    """
    xp, b, z = advect.xp, advect.forcing, advect.band * advect(w)
    terms = inner((2 * b - w)[:, None], w[None]) - inner(z[:, None], z[None])
    gain = terms.reshape(len(b), len(b), -1).sum(2)
    gain = xp.pad((gain + gain.T) / 2, (0, 1))[np.ix_(_rows(cell), _rows(cell))]
    spread = xp.sqrt(diagonal(cell.noise))
    return cell.noise + xp.outer(spread, spread) * gain


def _rows(cell: Cell) -> np.ndarray:
    """Return each axis's index among the moved axes, or their count if it is not moved."""
    rows = np.full(len(cell.period), len(cell.moved_axes))
    rows[list(cell.moved_axes)] = np.arange(len(cell.moved_axes))
    return rows


def _error(cell: Cell, advect: Advection, w: Fields, z: Fields) -> Float[Array, " c"]:
    """Return the error of āᵢᵢ/aᵢᵢ, for each axis that is moved."""
    if len(cell.samples) == 1:
        return _gap(advect, w, z)
    # Aliasing would deceive bounds taken on the same points, so they use a shifted grid.
    shift = np.divide(cell.shifts[1], cell.grid)
    waves = zip(cell.axes, advect.modes, strict=True)
    turns = (np.exp(1j * math.tau * m * shift[axis]) for axis, m in waves)
    phase = math.prod(map(advect.xp.asarray, turns))
    shifted = Advection(detached(cell), 1)
    # The grids are compared mode by mode, so that no difference cancels another.
    aliasing = _totals(abs(_terms(advect, w) - _terms(shifted, phase * w)))
    return _gap(shifted, phase * w, phase * z) + _ALIASING * aliasing


def _gap(advect: Advection, w: Fields, z: Fields) -> Float[Array, " c"]:
    """Return the gap between the bounds as a sum of squares, so that nothing cancels."""
    residual, mismatch = advect.forcing - w - advect.transposed(z), z - advect(w)
    return _totals(inner(residual, residual) + inner(mismatch, mismatch))


def _terms(advect: Advection, w: Fields) -> Array:
    z = advect.band * advect(w)
    return inner(2 * advect.forcing - w, w) - inner(z, z)


def _totals(terms: Array) -> Float[Array, " c"]:
    return terms.reshape(len(terms), -1).sum(1)
