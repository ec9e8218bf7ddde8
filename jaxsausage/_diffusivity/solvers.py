"""Finding the fields w and z = Kw, with (I + KᵀK)w = b in the band.

No solver here says whether it converged. The bounds that follow do.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, ArrayLike

from .._core.transforms import detached
from .advection import Advection, Fields, inner
from .cost import MAX_GMRES_ITERATIONS, Survey

Pair: TypeAlias = tuple[Fields, Fields]  # w and z.

MAX_ITERATIONS = 50_000
_SHARE = 0.01  # Of rtol. A solver's cost grows only as its logarithm.
_BASIS_BYTES = 2**30  # For GMRES.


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
