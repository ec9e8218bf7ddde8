"""A `Diffusion` as diffrax terms."""

from typing import Any, TypeAlias

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.functions import with_polynomial_sines
from .._core.types import Coordinates, Point, Scalar
from .._flows.base import AbstractFlow
from .diffusion import Diffusion, check_process

State: TypeAlias = Point | Coordinates


class Drift(eqx.Module):
    """A flow as the vector field of a `diffrax.ODETerm`, in a form that `Splitting` sees.

    Attributes:
        flow: The velocity field.
        origin: If given, the state is the displacement from here. A short step added
            to a small displacement keeps digits that a position would lose.
        mean: The drift U, if there is one.
        phase: The flow's phase at time zero, in periods.
    """

    flow: AbstractFlow
    origin: Coordinates | None = None
    mean: Point | None = None
    phase: Scalar | None = None

    def position(self, y: Coordinates) -> Coordinates:
        if self.origin is None:
            return y
        return tuple(x + dx for x, dx in zip(self.origin, y, strict=True))

    def phase_at(self, t: Any) -> Scalar:
        return (0 if self.phase is None else self.phase) + t * self.flow.turn_rate

    def __call__(self, t: Any, y: State, args: Any) -> State:
        x, field = self.position(tuple(y)), self.flow.velocity
        if self.flow.turn_rate is not None:  # As an axis, time gets the fast sines too.
            x, field = (
                (*x, self.phase_at(t)),
                lambda x: self.flow.velocity_at(x[:-1], x[-1]),
            )
        if self.origin is None:  # A user's own solve may go far from the cell.
            velocity = field(jnp.stack(x))
        else:
            velocity = with_polynomial_sines(field, jnp.stack(x))
        velocity = velocity if self.mean is None else velocity + self.mean
        return tuple(velocity) if isinstance(y, tuple) else velocity


def noise_factor(process: Diffusion) -> Scalar | Float[Array, "d d"]:
    """Return ε, or the lower-triangular σ with σσᵀ = a."""
    if process.is_isotropic:
        return jnp.sqrt(process.variance)
    return jnp.linalg.cholesky(process.noise_covariance)


def scale_noise(factor: Scalar | Float[Array, "d d"], w: Coordinates) -> Coordinates:
    """Return σw, for the `noise_factor` σ."""
    if factor.ndim == 0:
        return tuple(factor * c for c in w)
    rows = range(len(w))
    return tuple(jnp.asarray(sum(factor[i, j] * w[j] for j in rows[: i + 1])) for i in rows)


def sde_terms(process: Diffusion, brownian: diffrax.AbstractPath) -> diffrax.MultiTerm:
    """Return the terms of dX = (v(X, t) + U) dt + σ dW, for `diffrax.diffeqsolve`.

    Args:
        process: The diffusion.
        brownian: W, such as a `diffrax.VirtualBrownianTree` of shape `(dim,)`.
    """
    check_process(process)
    sigma = jnp.linalg.cholesky(process.noise_covariance)
    drift = diffrax.ODETerm(Drift(process.flow, mean=process.drift))
    return diffrax.MultiTerm(drift, _AdditiveNoise(eqx.Partial(_constant, sigma), brownian))


class _AdditiveNoise(diffrax.ControlTerm):
    def prod(self, vf: Array, control: Array) -> Array:
        # An accelerator's default precision keeps only three digits.
        return jnp.tensordot(vf, control, jnp.ndim(control), precision="highest")


def _constant(value: Array, t: Any, y: Any, args: Any) -> Array:
    return value


class DrawnNoise(diffrax.AbstractTerm):
    """The term σ dW on `Coordinates`, for one step whose increment is already drawn."""

    factor: Scalar | Float[Array, "d d"]
    increment: diffrax.AbstractBrownianIncrement

    def vf(self, t: Any, y: Any, args: Any) -> Array:
        return self.factor

    def contr(self, t0: Any, t1: Any, use_levy: bool = False, **kwargs: Any) -> Any:
        return self.increment if use_levy else self.increment.W

    def prod(self, vf: Array, control: Coordinates) -> Coordinates:
        return scale_noise(vf, control)
