"""The capacity of balls and ellipsoids, by one quadrature.

For semi-axes s and a covariance a, in d dimensions,

    cap_a = 2 cap(unit ball) / (d − 2) / ∫₀^∞ dt / √det(diag(s²) + t a).

No eigenvalue appears, so the derivatives are smooth where two of them meet.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.statistics import product
from .._core.types import Matrix, Point, Scalar
from .._shapes.ellipsoid import in_own_units
from .._shapes.solids import sections

# In log t the integrand is analytic within π of the real line, so the trapezoidal rule's
# relative error is about exp(−2π² / step), which is 1e-17.
_STEP = 0.5


def unit_ball_capacity(dim: int) -> float:
    return 2 * math.pi ** (dim / 2) / math.gamma(dim / 2 - 1)


def ellipsoid_capacity(semi_axes: Point, covariance: Matrix) -> Scalar:
    """Return the capacity for a `covariance` of order one, in the ellipsoid's axes."""
    dim = len(semi_axes)
    unit, axes = in_own_units(semi_axes)

    def log_root(own: Array, noise: Array) -> Array:
        own, noise = own[:, None, None], noise[:, None, None]
        factors = jnp.linalg.cholesky(
            own * jnp.diag(axes**2)[None] + noise * covariance[None]
        )
        return jnp.log(jnp.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)

    return _from_roots(log_root, dim) * unit ** (dim - 2)


def _from_roots(log_root: Callable[[Array, Array], Array], dim: int) -> Scalar:
    """Return the capacity, from log √det(p diag(s²) + q a) for arrays of p and q."""
    low, high = (-130, 100) if jnp.result_type(float) == jnp.float64 else (-56, 50)
    t = np.exp(np.arange(low, high, _STEP))
    # With 1 + t divided out of each row, nothing overflows.
    logs = log_root(jnp.asarray(1 / (1 + t), float), jnp.asarray(t / (1 + t), float))
    integral = _STEP * jnp.exp(np.log(t) - dim / 2 * np.log1p(t) - logs).sum()
    return 2 * unit_ball_capacity(dim) / (dim - 2) / integral


def mean_over_turns(semi_axes: Point, covariance: Matrix, order: int) -> Scalar:
    """Return the mean capacity over all orientations, in three dimensions.

    The rule is a product in Euler's angles, exact for harmonics below degree 4 · `order`.
    It covers a quarter of them, since half a turn about an axis leaves the shape as it is.
    """
    heights, weights = (x[order:] for x in np.polynomial.legendre.leggauss(2 * order))
    around = (np.arange(4 * order) + 0.5) * math.pi / 2 / order
    angles = np.meshgrid(np.arccos(heights), around, around[: 2 * order], indexing="ij")
    tilt, first, last = (x.ravel() for x in angles)
    turns = _about(2, first) @ _about(1, tilt) @ _about(2, last)
    (unit, axes), determinant = in_own_units(semi_axes), jnp.linalg.det(covariance)
    # The determinant is a cubic with positive terms, which spares a factoring for each t.
    squares, adjugate = axes**2, determinant * jnp.linalg.inv(covariance)

    def at_turn(turn: Matrix) -> Scalar:
        a, minors = ((product(x, turn) * turn).sum(0) for x in (covariance, adjugate))
        terms = squares.prod(), (sections(squares) * a).sum(), (squares * minors).sum()

        def log_root(p: Array, q: Array) -> Array:
            cubic = p * (p * (p * terms[0] + q * terms[1]) + q**2 * terms[2])
            return jnp.log(cubic + q**3 * determinant) / 2

        return _from_roots(log_root, 3)

    means = jax.vmap(at_turn)(jnp.asarray(turns, float)).reshape(order, -1).mean(1)
    return unit * (jnp.asarray(weights, float) * means).sum()


def _about(axis: int, angles: np.ndarray) -> np.ndarray:
    generator = np.cross(np.eye(3), np.eye(3)[axis])
    sine, cosine = (f(angles)[:, None, None] for f in (np.sin, np.cos))
    return np.eye(3) + sine * generator + (1 - cosine) * (generator @ generator)
