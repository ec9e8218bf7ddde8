"""ā for a planar flow from one complex sparse LU of its Fourier–Galerkin system.

It shares no code with the package, gives no error, and leaves the cutoff to the caller.
Taylor–Green reaches a relative error of 1e-4 at a cutoff of about 3.8/ε.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


def diffusivity(waves, vectors, covariance, cutoff, period=2 * np.pi):
    """ā for v = Re Σ c exp(ik·x), with k = 2π waves / period.

    Args:
        waves: Whole numbers of waves along x and y, `(modes, 2)`.
        vectors: Each mode's complex c, `(modes, d)`.
        covariance: That of the noise, `(d, d)`.
        cutoff: The correctors' highest mode along x and y.
        period: One period for x and y, or one for each.
    """
    waves, vectors = np.asarray(waves), np.asarray(vectors, complex)
    covariance, line = np.asarray(covariance, float), np.arange(-cutoff, cutoff + 1)
    modes = np.stack([np.repeat(line, len(line)), np.tile(line, len(line))], 1)
    k = 2 * np.pi * modes / period
    damping = np.einsum("ni,ij,nj->n", k, covariance[:2, :2], k) / 2
    is_mean = ~modes.any(1)
    operator = sparse.diags_array(damping + is_mean, dtype=complex)
    forcing = np.zeros((len(k), len(covariance)), complex)
    terms = zip(np.r_[waves, -waves], np.r_[vectors, vectors.conj()] / 2, strict=True)
    for wave, vector in terms:
        shift = sparse.kron(*(sparse.eye_array(len(line), k=-n) for n in wave), "csr")
        advection = shift @ sparse.diags_array(1j * k @ vector[:2])
        operator -= sparse.diags_array(1.0 - is_mean) @ advection
        forcing += np.outer(shift @ is_mean, vector)
    correctors = splu(operator.tocsc()).solve(forcing)
    return covariance + 2 * (correctors.conj().T @ (damping[:, None] * correctors)).real


def taylor_green(amplitude, epsilon, cutoff):
    """The 3 × 3 matrix ā for v = A (−sin x cos y, cos x sin y, 0)."""
    vectors = 0.5j * amplitude * np.array([[1, -1, 0], [1, 1, 0]])
    return diffusivity([[1, 1], [1, -1]], vectors, epsilon**2 * np.eye(3), cutoff)
