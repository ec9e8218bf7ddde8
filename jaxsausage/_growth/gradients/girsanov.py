"""The likelihood ratio of a block of steps under a changed flow, to first order."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.types import Coordinates, Scalar
from ..._core.vectors import dot
from ..._flows.base import AbstractFlow, AbstractShearSum, ShearField
from ..._flows.oscillating import Oscillating, pattern_of
from ..._sde.integrate import Block, carried
from ..._sde.splitting import Splitting
from ..._sde.terms import Drift, noise_factor, scale_noise
from ..._sde.whitening import whiten


def beside_the_noise(block: Block) -> Coordinates:
    """Return each step's point after half its flow, and for even steps after the noise too.

    A change δv of the flow, applied there, is a symmetric splitting and so of second order.
    The point moves with the noise alone, so the score's mean is exactly div δv = 0. Were δv
    read at the step's end, the mean would be Δt² tr(∇δv ∇v)/4, a bias of first order.
    """
    process, half, flow = block.stepper.process, block.dt / 2, block.stepper.process.flow
    path = carried(block.path, process.obstacle_velocity, block.dt, block.steps)
    x = tuple(c[None] + y[:-1] for c, y in zip(block.start.offset, path, strict=True))
    phases, is_after = _phases(block, 0), _is_after(block)
    if isinstance(block.stepper.solver, Splitting):

        def follow(y: Coordinates, shear: ShearField) -> Coordinates:
            return _moved(y, shear(_in_pattern(flow, y, phases)), half)

        x = pattern_of(flow).fold_shears(follow, x, reverse=False)
    else:
        x = _moved(x, _velocity(flow, x, phases), half)
    if process.drift is not None:
        x = _moved(x, tuple(process.drift), jnp.where(is_after, block.dt, 0))
    after = jnp.where(is_after, jnp.sqrt(block.dt), 0)
    return _moved(x, scale_noise(noise_factor(process), block.noise), after)


def log_ratio(flow: AbstractFlow, x: Coordinates, block: Block) -> Float[Array, " paths"]:
    """Return Girsanov's ∫ σ⁻¹v·dW over a block, whose derivative in `flow` is the score."""
    velocity = _velocity(flow, x, _phases(block, _is_after(block)))
    velocity = whiten(noise_factor(block.stepper.process), velocity)
    terms = jnp.where(block.taken, dot(velocity, block.noise), 0)
    return jnp.sqrt(block.dt) * terms.sum(0)


def _is_after(block: Block) -> Bool[np.ndarray, "steps 1"]:
    return np.arange(len(block.noise[0]))[:, None] % 2 == 0


def _phases(block: Block, ahead: Any) -> Float[Array, "steps paths"] | None:
    """Return the flow's phase at the start of each step, or at its end if it is `ahead`."""
    if block.phase is None:
        return None
    steps = np.arange(len(block.noise[0]))[:, None] + ahead
    return block.stepper.later(block.phase[None], block.dt * steps.astype(block.dt.dtype))


def _in_pattern(flow: AbstractFlow, x: Coordinates, phases: Any) -> Coordinates:
    return flow.shifted(x, phases) if isinstance(flow, Oscillating) else x


def _moved(x: Coordinates, velocity: Any, time: Any) -> Coordinates:
    return tuple(c if v is None else c + time * v for c, v in zip(x, velocity, strict=True))


def _velocity(flow: AbstractFlow, x: Coordinates, phases: Any) -> Coordinates:
    x, flow = _in_pattern(flow, x, phases), pattern_of(flow)
    if not isinstance(flow, AbstractShearSum):

        def at_point(x: Coordinates, phase: Scalar | None) -> Coordinates:
            return Drift(flow, x, phase=phase)(0.0, tuple(map(jnp.zeros_like, x)), None)  # pyright: ignore

        return jax.vmap(jax.vmap(at_point))(x, phases)

    def add(total: Coordinates, shear: ShearField) -> Coordinates:
        return _moved(total, shear(x), 1)

    # A loop over shears vectorises over the points, and a sum over modes does not.
    return flow.fold_shears(add, tuple(map(jnp.zeros_like, x)), reverse=False)
