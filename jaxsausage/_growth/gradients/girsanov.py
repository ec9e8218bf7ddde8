"""The likelihood ratio of a block of steps under a changed flow, to first order."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.rewriting import with_polynomial_sines
from ..._core.types import Coordinates, Scalar
from ..._core.vectors import dot
from ..._flows.base import AbstractFlow, AbstractShearSum, ShearField
from ..._sde.integrate import Block
from ..._sde.splitting import Splitting
from ..._sde.terms import noise_factor, scale_noise
from ..._sde.whitening import whiten


def beside_the_noise(block: Block) -> Coordinates:
    """Where each step is after half of its drift, and every other one after its noise too.

    A change δv of the flow, applied there, is a symmetric splitting: of second order. And
    the point moves with the noise alone, so the score's mean is exactly div δv = 0. Were δv
    read at the step's end, the mean would be Δt² tr(∇δv ∇v)/4: a bias of first order.
    """
    process, half = block.stepper.process, block.dt / 2
    x = tuple(c[None] + y[:-1] for c, y in zip(block.start.offset, block.path, strict=True))
    if isinstance(block.stepper.solver, Splitting):
        x = process.flow.fold_shears(lambda y, s: _moved(y, s(y), half), x, reverse=False)  # pyright: ignore
    else:
        x = _moved(x, _velocity(process.flow, x), half)
    after = jnp.where(jnp.arange(len(x[0]))[:, None] % 2 == 0, jnp.sqrt(block.dt), 0)
    return _moved(x, scale_noise(noise_factor(process), block.noise), after)


def log_ratio(flow: AbstractFlow, x: Coordinates, block: Block) -> Float[Array, " paths"]:
    """Girsanov's ∫ σ⁻¹v·dW over a block, whose derivative in the `flow` is the score."""
    velocity = whiten(noise_factor(block.stepper.process), _velocity(flow, x))
    terms = jnp.where(block.taken, dot(velocity, block.noise), 0)
    return jnp.sqrt(block.dt) * terms.sum(0)


def _moved(x: Coordinates, velocity: Any, time: Any) -> Coordinates:
    return tuple(c if v is None else c + time * v for c, v in zip(x, velocity, strict=True))


def _velocity(flow: AbstractFlow, x: Coordinates) -> Coordinates:
    if not isinstance(flow, AbstractShearSum):

        def at_point(*x: Scalar) -> Coordinates:
            return tuple(with_polynomial_sines(flow.velocity, jnp.stack(x)))

        return jax.vmap(jax.vmap(at_point))(*x)

    def add(total: Coordinates, shear: ShearField) -> Coordinates:
        return _moved(total, shear(x), 1)

    # Shear by shear over all the points, which vectorises where a sum over modes does not.
    return flow.fold_shears(add, tuple(map(jnp.zeros_like, x)), reverse=False)
