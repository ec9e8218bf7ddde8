"""The likelihood-ratio estimator: ∂ E N = E[N ∂ log p], for the count N of sites hit.

Any function of the past alone is uncorrelated with an interval's score; and since the flow
preserves volume, so is any function of the future alone. So the score is weighted by
N − N(past) − N(future), which has a far smaller spread than N.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.types import Coordinates, Point
from ..._flows.base import AbstractFlow, AbstractShearSum, ShearField
from ..._sde.diffusion import Diffusion
from ..._sde.integrate import Block
from ..._sde.terms import noise_factor, scale_noise
from ..._sde.whitening import whiten

GROUP = 64  # Consecutive paths that share a baseline. It divides every batch's width.


def score_weights(
    survivals: Float[Array, "intervals slots paths"], early: int
) -> Float[Array, "intervals paths"]:
    """The weights for the sites first hit after the `early` intervals.

    `survivals` are each site's chances of lasting through each interval on its own.
    """
    weights = _weights(survivals).at[:early].add(-_weights(survivals[:early]))
    # The mean of the group's other paths is a baseline that is independent of this one.
    groups = weights.reshape(len(weights), -1, GROUP)
    centred = (groups - groups.mean(2, keepdims=True)) * (GROUP / (GROUP - 1))
    return centred.reshape(weights.shape)


def _weights(survivals: Array) -> Float[Array, "intervals paths"]:
    """N − N(past) − N(future) for each interval, where N = Σ (1 − ∏ survival)."""

    def extend(survival: Array, interval: Array) -> tuple[Array, Array]:
        return survival * interval, jnp.sum(1 - survival, axis=0)

    unhit = jnp.ones_like(survivals[0])
    survival, past = jax.lax.scan(extend, unhit, survivals)
    _, future = jax.lax.scan(extend, unhit, survivals, reverse=True)
    return jnp.sum(1 - survival, axis=0)[None] - past - future


def log_density(
    varied: Diffusion,
    stretch: Point,
    block: Block,
) -> Float[Array, " paths"]:
    """The log-density under `varied` of a block that was drawn from another process."""
    process, start, dt = block.stepper.process, block.start, block.dt
    points = tuple(x[None] + y for x, y in zip(start.offset, block.path, strict=True))
    velocity = _velocity(varied.flow, stretched(stretch, points))
    # The trapezoid rule, as befits a symmetric step.
    drift = [(v[:-1] + v[1:]) / 2 * jnp.sqrt(dt) for v in velocity]
    kicks = scale_noise(noise_factor(process), block.noise)
    residual = tuple(
        stretch[i] * (kicks[i] + jax.lax.stop_gradient(v)) - v for i, v in enumerate(drift)
    )
    factor = noise_factor(varied)
    whitened, spreads = (
        whiten(factor, residual),
        jnp.diag(factor) if factor.ndim else factor,
    )
    jacobian = jnp.sum(jnp.log(stretch / spreads))
    return jnp.sum(jacobian - sum(z * z for z in whitened) / 2, axis=0)


def _velocity(flow: AbstractFlow, x: Coordinates) -> Coordinates:
    if not isinstance(flow, AbstractShearSum):
        return jax.vmap(jax.vmap(lambda *x: tuple(flow.velocity(jnp.stack(x)))))(*x)

    def add(total: Coordinates, shear: ShearField) -> Coordinates:
        return tuple(
            c if v is None else c + v for c, v in zip(total, shear(x), strict=True)
        )

    # Shear by shear over all the points, which vectorises where a sum over modes does not.
    return flow.fold_shears(add, tuple(map(jnp.zeros_like, x)), reverse=False)


def stretched(factors: Point, x: Coordinates) -> Coordinates:
    return tuple(factors[i] * c for i, c in enumerate(x))
