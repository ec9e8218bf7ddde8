"""The capacity of balls and ellipsoids, by one quadrature.

For semi-axes s and a covariance a, in d dimensions,

    cap_a = 2 cap(unit ball) / (d − 2) / ∫₀^∞ dt / √det(diag(s²) + t a).

No eigenvalue appears, so the derivatives are smooth where two of them meet.
"""

import math

import jax.numpy as jnp
import numpy as np

from .._core.types import Matrix, Point, Scalar
from .._shapes.ellipsoid import in_own_units

# In log t the integrand is analytic within π of the real line, so the trapezoidal rule's
# relative error is about exp(−2π² / step), which is 1e-17.
_STEP = 0.5


def unit_ball_capacity(dim: int) -> float:
    return 2 * math.pi ** (dim / 2) / math.gamma(dim / 2 - 1)


def ellipsoid_capacity(semi_axes: Point, covariance: Matrix) -> Scalar:
    """Return the capacity for a `covariance` of order one, in the ellipsoid's axes."""
    dim = len(semi_axes)
    unit, axes = in_own_units(semi_axes)
    low, high = (-130, 100) if axes.dtype == jnp.float64 else (-56, 50)
    t = np.exp(np.arange(low, high, _STEP))
    # With 1 + t divided out of each row, nothing overflows.
    own, noise = (share[:, None, None] for share in (1 / (1 + t), t / (1 + t)))
    factors = jnp.linalg.cholesky(own * jnp.diag(axes**2)[None] + noise * covariance[None])
    log_root = jnp.log(jnp.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
    integral = _STEP * jnp.exp(np.log(t) - dim / 2 * np.log1p(t) - log_root).sum()
    return 2 * unit_ball_capacity(dim) / (dim - 2) / integral * unit ** (dim - 2)
