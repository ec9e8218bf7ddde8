"""The process dX = (v(X, t) + U) dt + ε dW, and the velocity of the obstacles."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.checks import (
    all_finite,
    as_positive,
    as_square,
    as_vector,
    expect,
    quote,
)
from .._core.printing import AbstractModel
from .._core.transforms import detached, is_abstract
from .._core.types import Numbers, Point, Scalar
from .._flows.base import AbstractFlow

_ASYMMETRY = 1e-5  # This allows for a matrix product's rounding in float32.


class Diffusion(AbstractModel):
    """A particle carried by `flow` and shaken by noise: dX = (v + U) dt + ε dW.

    Give the noise in exactly one way. The other two attributes are then `None`.

    Attributes:
        flow: The velocity field v.
        epsilon: ε. The generator is (ε²/2)Δ + v·∇.
        kappa: The molecular diffusivity κ = ε²/2, as in ∂c/∂t = κΔc.
        covariance: A symmetric positive definite matrix a, in place of ε²I.
        drift: The mean velocity U, or `None`. ā is the covariance about the mean.
        obstacle_velocity: The velocity w of all obstacles through the cells, or `None`.
            The sausage is then swept by X − w t. Paths and ā do not depend on w.
    """

    flow: AbstractFlow
    epsilon: Scalar | None
    kappa: Scalar | None
    covariance: Float[Array, "d d"] | None
    drift: Point | None
    obstacle_velocity: Point | None

    def __init__(
        self,
        flow: AbstractFlow,
        epsilon: Numbers | None = None,
        *,
        kappa: Numbers | None = None,
        covariance: Numbers | None = None,
        drift: Numbers | None = None,
        obstacle_velocity: Numbers | None = None,
    ):
        self.flow = expect("flow", flow, AbstractFlow, "a flow, such as TaylorGreen()")
        noise = {"epsilon": epsilon, "kappa": kappa, "covariance": covariance}
        given = [name for name, value in noise.items() if value is not None]
        if len(given) != 1:
            raise ValueError(
                "Pass exactly one of epsilon, kappa and covariance; "
                f"got {' and '.join(given) or 'none'}."
            )
        self.epsilon = None if epsilon is None else as_positive("epsilon", epsilon)
        self.kappa = None if kappa is None else as_positive("kappa", kappa)
        self.covariance = (
            None if covariance is None else as_covariance(covariance, flow.dim)
        )

        self.drift = as_velocity("drift", drift, flow.dim)
        self.obstacle_velocity = as_velocity(
            "obstacle_velocity", obstacle_velocity, flow.dim
        )

    @property
    def relative_velocity(self) -> Point | None:
        """Return U − w, a path's mean velocity past the obstacles, if either was given."""
        if self.obstacle_velocity is None:
            return self.drift
        return (0 if self.drift is None else self.drift) - self.obstacle_velocity

    @property
    def is_steady(self) -> bool:
        """Return whether the flow is steady, with no drift and fixed obstacles."""
        motions = self.drift, self.obstacle_velocity, self.flow.turn_rate
        return all(x is None for x in motions)

    @property
    def dim(self) -> int:
        return self.flow.dim

    @property
    def is_isotropic(self) -> bool:
        """Return whether the noise was given as a single number."""
        return self.covariance is None

    @property
    def variance(self) -> Scalar:
        """Return ε², or the mean of a full covariance's eigenvalues."""
        if self.epsilon is not None:
            return self.epsilon**2
        if self.kappa is not None:
            return 2 * self.kappa
        return jnp.trace(self.noise_covariance) / self.dim

    @property
    def noise_covariance(self) -> Float[Array, "d d"]:
        """Return the matrix a, however the noise was given."""
        if self.covariance is None:
            return self.variance * np.eye(self.dim, dtype=self.variance.dtype)
        return (self.covariance + self.covariance.T) / 2

    def is_valid(self) -> Bool[Array, ""]:
        """Return whether values hidden by `jit` or an optimiser pass the input checks."""
        valid = self.flow.is_valid() & all_finite((self.drift, self.obstacle_velocity))
        if self.covariance is not None:
            return valid & is_covariance(self.covariance)
        strength = self.variance if self.epsilon is None else self.epsilon
        return valid & (strength > 0) & all_finite(strength)


def as_velocity(name: str, value: Numbers | None, dim: int) -> Point | None:
    return None if value is None else as_vector(name, value, dim)


def is_covariance(matrix: Float[Array, "d d"]) -> Bool[Array, ""]:
    """Return whether `matrix` is symmetric positive definite, also under `jit`."""
    unit = matrix / jnp.abs(matrix).max()
    symmetric = jnp.abs(unit - unit.T).max() <= _ASYMMETRY
    return symmetric & all_finite(jnp.linalg.cholesky(unit))


def as_covariance(covariance: Numbers, dim: int) -> Float[Array, "d d"]:
    matrix = as_square(
        "covariance", covariance, dim, "matrix, or a number as epsilon or kappa"
    )
    if not is_abstract(covariance):
        values = np.asarray(detached(covariance), np.float64)
        if np.abs(values - values.T).max() > _ASYMMETRY * np.abs(values).max():
            raise ValueError(
                f"covariance = {quote(values)} is not symmetric. Pass a symmetric "
                "positive definite matrix: σσᵀ, if the noise is σ dW."
            )
        least = np.linalg.eigvalsh(values)[0]
        if least <= 0:
            raise ValueError(
                f"covariance = {quote(values)} is not positive definite: it has the "
                f"eigenvalue {least:.3g}. Pass a matrix with noise in every direction."
            )
    return matrix
