"""Finding the fields w and z = Kw, and from them ā with a bound on its error.

The correctors solve (D − v·∇)χ = v, where D = −½ div a∇. Put b = D^(−½) v and
K = D^(−½) v·∇ D^(−½), which is skew. Then ā = a + 2 bᵀ(I + KᵀK)⁻¹b. For any fields w
and z,

    2 b·w − |w|² − |Kw|²  ≤  bᵀ(I + KᵀK)⁻¹b  ≤  |b − Kᵀz|² + |z|²,

with equality at the solution. The fields are sought in a band of modes, and the two
sides are then summed over the whole grid. Their gap holds the error of the band and the
square of the solver's residual, so no solver need say whether it converged.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, ArrayLike, Float

from .._core.status import Status, first_failure
from .._core.transforms import detached
from .._core.types import Matrix
from .advection import Advection, Fields, diagonal, inner
from .corrector import CorrectorTable
from .cost import MAX_GMRES_ITERATIONS, Survey
from .lattice import Missed
from .sampling import Cell

Pair: TypeAlias = tuple[Fields, Fields]  # w and z.

MAX_ITERATIONS = 50_000
_SHARE = 0.01  # Of rtol. A solver's cost grows only as its logarithm.
_BASIS_BYTES = 2**30  # For GMRES.

Solution: TypeAlias = tuple[Matrix, Matrix, Status]  # The second matrix bounds ā's error.
# The relative error from the modes beyond the band, along each of the cell's axes.
Spills: TypeAlias = Float[Array, " axes"]


class Solved(NamedTuple):
    solution: Solution
    spills: Spills
    table: CorrectorTable | None  # It is made only on request.


ROUNDING = 64  # The error is at least this many units of the last place.
_ALIASING = 1.5  # Two grids may alias alike, so their difference gets this margin.
_UNRESOLVED = 0.02  # A larger relative error is a failure, whatever rtol is.


def solve_implicitly(advect: Advection, rtol: ArrayLike, iterations: Any) -> Pair:
    """Return the fields from conjugate gradients, compiled and differentiable."""

    def on_parts(parts: Array) -> Array:
        # In real and imaginary parts, so that JAX knows the operator to be symmetric.
        image = _normal(advect, jax.lax.complex(*parts))
        return jnp.stack([image.real, image.imag])

    b = advect.band * advect.forcing
    # The error in ā/a is at most |residual|². The tolerance is relative, so that it also
    # suits the solves for derivatives.
    tolerance = detached(_SHARE * rtol / (1 + inner(b, b).sum())) ** 0.5
    rhs = jnp.stack([b.real, b.imag])
    damping = detached(advect.damping())
    inverse = None if damping is None else lambda parts: damping[None] * parts
    parts, _ = cg(on_parts, rhs, tol=tolerance, maxiter=iterations, M=inverse)  # pyright: ignore
    w = advect.band * jax.lax.complex(*parts)
    return w, advect.band * advect(w)


def solve_on_host(advect: Advection, rtol: float, iterations: int = MAX_ITERATIONS) -> Pair:
    """Return the fields from NumPy, by whichever method should be faster."""
    survey, tolerance = Survey.of(advect), (_SHARE * rtol) ** 0.5
    if survey.needs_lu(advect.grid):
        return _preconditioned_gmres(advect, survey, tolerance)
    w = _conjugate_gradients(advect, tolerance, iterations)
    return w, advect.band * advect(w)


def _normal(advect: Advection, w: Fields) -> Fields:
    """Return (I + KᵀK)w, in the band."""
    band = advect.band
    return w + band * advect.transposed(band * advect(band * w))


def _conjugate_gradients(advect: Advection, tolerance: float, iterations: int) -> Fields:
    """Return w. Importing SciPy's solver would take longer than the solve."""
    b = advect.band * advect.forcing
    damping = 1 if (found := advect.damping()) is None else found
    solution, residual, direction = 0 * b, b, damping * b
    square, product = inner(b, b).sum(), inner(b, direction).sum()
    target = tolerance**2 * square / (1 + square)
    for _ in range(iterations):
        if not inner(residual, residual).sum() > target:
            break
        image = _normal(advect, direction)
        length = product / inner(direction, image).sum()
        solution, residual = solution + length * direction, residual - length * image
        previous, product = product, inner(residual, damping * residual).sum()
        direction = damping * residual + product / previous * direction
    return solution


def _preconditioned_gmres(advect: Advection, survey: Survey, tolerance: float) -> Pair:
    """Return w and z with w + Kᵀz = b and z = Kw, whose residual is part of the gap.

    If K is skew, these part into (I − K)(w + z) = b and (I + K)(w − z) = b.
    """
    from scipy.sparse.linalg import LinearOperator, gmres

    from .preconditioners import finite_element_inverse, galerkin_inverse

    if survey.stencil and survey.is_sparse(advect.grid):
        inverse = galerkin_inverse(advect, survey.stencil, tolerance)
    else:
        inverse = finite_element_inverse(advect)
    b = np.asarray(advect.band * advect.forcing)

    def fields(x: np.ndarray) -> np.ndarray:
        first, second = x.view(complex).reshape(2, *b.shape)
        plus, minus = inverse(first + second, "N"), inverse(first - second, "T")
        return np.stack([plus + minus, plus - minus]) / 2

    def image(w: Fields, z: Fields) -> np.ndarray:
        pair = np.stack([w + advect.transposed(z), z - advect(w)]) * advect.band
        return pair.ravel().view(float)

    rhs = np.stack([b, 0 * b]).ravel().view(float)
    pair = fields(rhs)
    residual = rhs - image(*pair)
    rounding = 1e-15 * survey.peclet * float(np.linalg.norm(pair))
    tolerance = max(tolerance, rounding)
    if np.linalg.norm(residual) > tolerance:
        size = len(rhs)
        operator = LinearOperator((size, size), lambda x: image(*fields(x)), dtype=float)  # pyright: ignore
        restart = int(np.clip(_BASIS_BYTES // rhs.nbytes, 8, 50))
        cycles = MAX_GMRES_ITERATIONS // restart
        limits = {"rtol": 0, "atol": tolerance, "restart": restart, "maxiter": cycles}
        pair += fields(gmres(operator, residual, **limits)[0])
    return pair[0], pair[1]


def bounded_solution(
    cell: Cell, rtol: ArrayLike, solve: Callable[[Advection], Pair], tabulates: bool = False
) -> Solved:
    """Return ā at the fields that `solve` finds, with the bounds' gap as its error."""
    xp = cell.noise.__array_namespace__()
    value, gap = cell.noise, xp.zeros_like(cell.period)
    parts, advect, corrector = gap[None], None, None
    if cell.axes:
        advect = Advection(cell)
        w, z = solve(advect)
        value, corrector = stationary_value(cell, advect, w), w + z
        errors = detached(_errors(cell, advect, w, z))
        errors = xp.pad(errors, [(0, 0), (0, 1)])[:, _rows(cell)]
        gap, parts = errors[0], errors[1:]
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
    table = CorrectorTable.of(cell, advect, corrector) if tabulates else None
    return Solved((value, xp.outer(root, root), status), (parts / size[None]).max(1), table)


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


def _errors(
    cell: Cell, advect: Advection, w: Fields, z: Fields
) -> Float[Array, "1+axes c"]:
    """Return the error of āᵢᵢ/aᵢᵢ for each moved axis i, and then the parts of its gap."""
    if len(cell.samples) == 1:
        return advect.xp.stack(_gaps(advect, w, z))
    # Aliasing would deceive bounds taken on the same points, so they use a shifted grid.
    phase, shifted = advect.shift_factors(1), Advection(detached(cell), 1)
    # The grids are compared mode by mode, so that no difference cancels another.
    aliasing = _totals(abs(_terms(advect, w) - _terms(shifted, phase * w)))
    gap, *parts = _gaps(shifted, phase * w, phase * z)
    missed = 0 if cell.missed is None else _of_missed(cell.missed, shifted, w, z)
    return advect.xp.stack([gap + _ALIASING * aliasing + missed, *parts])


def _of_missed(missed: Missed, advect: Advection, w: Fields, z: Fields) -> Array:
    """Return the error from the part r of the flow that even the shifted grid lacks.

    Beyond the band, r adds its square to the gap. Within it, whatever the lattice got wrong
    moves both bounds by 2⟨r φ − ψ r·∇φ⟩, where φ = D^(−½) w and ψ = D^(−½) z.
    """
    xp, rates = advect.xp, [row[i] for i, row in enumerate(advect.rates)]

    def sizes(v: Array) -> tuple[Array, Array]:
        velocity, forces = advect.in_units(v)
        return xp.sqrt(sum(u**2 / r for u, r in zip(velocity, rates, strict=True))), forces

    def norms(fields: Fields, factors: Any = 1) -> Array:
        return xp.sqrt(_totals(factors**2 * inner(fields, fields)))

    # This is the most that D⁻¹ can be beyond the band.
    reach = (advect.smoothing**2 * (1 - advect.band.real)).max()
    for rate, limit in zip(rates, advect.limits, strict=False):
        reach = xp.maximum(reach, 1 / (rate * (limit + 1) ** 2))
    speed, forces = sizes(missed.rms)
    beyond = reach * ((forces + speed * norms(z)) ** 2 + (speed * norms(w)) ** 2)
    speed, forces = sizes(missed.doubt)
    phi, psi = (norms(x, advect.smoothing) for x in (w, z))
    return beyond + 2 * (forces * phi + speed * psi * norms(w))


def _gaps(advect: Advection, w: Fields, z: Fields) -> list[Float[Array, " c"]]:
    """Return the gap between the bounds, and its part beyond the band along each axis."""
    residual, mismatch = advect.forcing - w - advect.transposed(z), z - advect(w)
    # It is a sum of squares, so that nothing cancels.
    squares = inner(residual, residual) + inner(mismatch, mismatch)
    return [_totals(squares), *(_totals(squares * (1 - x.real)) for x in advect.bands)]


def _terms(advect: Advection, w: Fields) -> Array:
    z = advect.band * advect(w)
    return inner(2 * advect.forcing - w, w) - inner(z, z)


def _totals(terms: Array) -> Float[Array, " c"]:
    return terms.reshape(len(terms), -1).sum(1)
