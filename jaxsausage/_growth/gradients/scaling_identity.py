"""The part of γ's gradient that the scaling identity A ∂γ/∂A + ε² ∂γ/∂ε² = γ gives."""

import operator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._core.compiling import brief_jit
from ..._core.monte_carlo import Budget
from ..._core.random import Stream
from ..._core.status import raise_or_nan
from ..._core.types import Scalar
from ..._sde.diffusion import Diffusion
from ..._sde.stepper import Stepper
from ..._shapes.base import AbstractShape
from ..plan import Plan
from .finite_difference import amplitude_pair, with_amplitude


def with_strengths(varies: Diffusion, flag: bool) -> Diffusion:
    """Sets the flags of the amplitude and of ε or κ, which leave the pattern alone."""

    def strengths(p: Diffusion) -> list:
        return [x for x in (p.flow.amplitude, p.epsilon, p.kappa) if x is not None]

    return eqx.tree_at(strengths, varies, replace_fn=lambda _: flag)


def _log_rate_and_peclet(process: Diffusion) -> tuple[Scalar, Scalar]:
    """The logarithms of the diffusive rate ε²/L², and of UL/ε² if the fluid moves."""
    length = jnp.mean(jnp.log(process.flow.period))
    energy = process.flow.scales().mean_square_speed
    moving, noise = energy > 0, jnp.log(process.variance)
    peclet = jnp.log(jnp.where(moving, energy, 1)) / 2 + length - noise
    return noise - 2 * length, jnp.where(moving, peclet, 0)


def strength_gradient(
    stepper: Stepper,
    shape: AbstractShape,
    value: Scalar,
    varies: PyTree,
    plan: Plan,
    budget: Budget,
) -> PyTree:
    """γ ∂ log(ε²/L²) + A ∂γ/∂A · ∂ log Pe."""
    process, slope = stepper.process, jnp.zeros_like(value)
    if process.flow.axes:
        # The h at which the difference's bias is about a quarter of its noise.
        h = min(0.25, (3 * plan.rtol) ** (1 / 3))
        # In the flow's pattern alone the score's noise dominates, so fewer paths do here.
        scales = varies.flow.amplitude, varies.flow.period
        noises = varies.epsilon, varies.kappa, varies.covariance
        paths = plan.paths // 2 if any(scales + noises) else plan.paths // 8
        budget = budget.but(count=max(paths, min(plan.paths, 256)))
        stepper = stepper.independent(Stream.FINITE_DIFFERENCE)
        pair, slope_of = amplitude_pair(plan, stepper, shape, h)
        sample = budget.sample(pair, plan.cost)
        slope = raise_or_nan(slope_of(sample.rows).value, sample.status, budget.throw)
    return _weighted_gradient(*eqx.partition(process, varies), value, slope)


@brief_jit
@eqx.filter_grad
def _weighted_gradient(
    varied: PyTree, fixed: PyTree, value: Scalar, slope: Scalar
) -> Scalar:
    rate, peclet = _log_rate_and_peclet(eqx.combine(varied, fixed))
    return value * rate + slope * peclet


def at_fixed_peclet(process: Diffusion) -> Diffusion:
    """`process` itself, but with an ε²/L² and a Péclet number that have no derivative."""
    rate, peclet = (x - jax.lax.stop_gradient(x) for x in _log_rate_and_peclet(process))
    # γ is even in the flow, so at rest it has no derivative in the flow's pattern.
    moving = process.flow.scales().mean_square_speed > 0
    process = with_amplitude(process, jnp.where(moving, jnp.exp(-rate - peclet), 0))
    name = next(
        n for n in ("epsilon", "kappa", "covariance") if getattr(process, n) is not None
    )
    factor = jnp.exp(-rate / 2 if name == "epsilon" else -rate)
    return eqx.tree_at(operator.attrgetter(name), process, replace_fn=lambda x: x * factor)
