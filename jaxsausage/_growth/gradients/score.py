"""The likelihood-ratio estimator, for the flow's pattern: ∂ E N = E[N ∂ log p]."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, UInt32

from ..._core.monte_carlo import Cost
from ..._core.random import Stream
from ..._core.status import Status, first_failure, has_failed
from ..._core.transforms import namespace, on_host
from ..._core.types import Scalar
from ..._diffusivity.effective_diffusivity import adaptive_diffusivity
from ..._flows.oscillating import pattern_of
from ..._flows.perturbed import in_own_cell
from ..._sausage.site_count import AbstractSiteCount
from ..._sausage.site_table import Counts
from ..._sde.diffusion import Diffusion
from ..._sde.integrate import AbstractFunctional, Block, Simulation
from ..._sde.stepper import BLOCK, Stepper
from ..._shapes.base import AbstractShape
from ..estimator import RateEstimator, Window
from ..finite_time import limiting_rate
from ..observables import Observables
from ..plan import Sizes
from .girsanov import beside_the_noise, log_ratio
from .lines import Strength
from .score_weights import FirstPass
from .two_passes import AbstractTwoPasses, Gradients, through_hits


class Score(NamedTuple):
    """Draws γ's gradient in the flow's leaves that `varies` flags, at a fixed Pe.

    Attributes:
        of_log_det: The gradient of log det ā, on which the finite-time correction depends.
        of_log_peclet: The gradient of log Pe. Along it a difference is far less noisy.
    """

    estimator: RateEstimator
    varies: PyTree
    of_log_det: PyTree
    of_log_peclet: PyTree
    status: Status

    @classmethod
    def of(
        cls, sizes: Sizes, stepper: Stepper, shape: AbstractShape, varies: PyTree
    ) -> Self:
        process, stepper = stepper.process, stepper.independent(Stream.SCORE)
        varies = eqx.tree_at(lambda p: p.flow.amplitude, varies, True)

        @eqx.filter_grad(has_aux=True)
        def log_det(varied: PyTree) -> tuple[Scalar, tuple[Array, Status]]:
            found = adaptive_diffusivity(_varied(varied, process), sizes.diffusivity_rtol)
            unit = found.value / jax.lax.stop_gradient(process.variance)
            return jnp.linalg.slogdet(unit)[1], (found.value, found.status)

        of_log_det, (solved, status) = log_det(eqx.filter(process, varies))
        estimator = RateEstimator.of(sizes, stepper, shape, (solved, True))
        strength = Strength.of(process, varies)
        square = namespace(strength.square).where(strength.square > 0, strength.square, 1)
        of_log_peclet = jax.tree.map(lambda x: x / (2 * square), strength.of_square)
        status = first_failure(estimator.status, (has_failed(status), status))
        gradients = on_host((of_log_det, of_log_peclet))
        return cls(estimator, varies, *gradients, status)

    @property
    def cost(self) -> Cost:
        simulation = self.estimator.simulation
        return self.kernel(simulation).cost(simulation.stepper.process)

    def kernel(self, simulation: Simulation) -> AbstractTwoPasses:
        count: AbstractSiteCount = simulation.functional  # pyright: ignore
        first = FirstPass(count.lattice, simulation.schedule.times[-1], slots=count.slots)
        return _Kernel(dataclasses.replace(simulation, functional=first), self.varies)

    def gradients(self, rows: Counts, window: Window) -> Gradients:
        (leaves, _), slope = through_hits(rows, window)
        leaves = jax.tree.map(lambda x, y: x + slope * y[None], leaves, self.of_log_det)
        amplitude = on_host(self.estimator.simulation.stepper.process.flow.amplitude)
        reference = amplitude * leaves.flow.amplitude
        # γ is even in the flow, so at rest it has no derivative in the pattern.
        moving = self.estimator.rule.flow.energy > 0

        def across(x: Any, along: Any) -> Any:
            x = x - reference.reshape(-1, *[1] * along.ndim) * along[None]
            return namespace(x, moving).where(moving, x, 0)

        return Gradients(jax.tree.map(across, leaves, self.of_log_peclet), reference)


def relative_cost(
    sizes: Sizes, stepper: Stepper, shape: AbstractShape, rate: float
) -> float:
    """Return about the cost of the score in the amplitude, over that of γ."""
    _, window, rule, dt, _ = RateEstimator.of(sizes, stepper, shape)
    if not window.is_solved:
        return math.inf
    opening, horizon = window.times
    hits = rate * (horizon - opening) / window.spacing.prod()
    # The variance follows the mean time from a site's first hit to its last.
    returning = limiting_rate(hits, window.spacing, window.solved, window.times, 0.0)[1]
    return float(3 * rule.flow.energy * (BLOCK * dt + returning * horizon))


def _varied(leaves: PyTree, process: Diffusion) -> Diffusion:
    """Return `process` with these `leaves`. A change of period is left to a difference."""
    varied = eqx.combine(leaves, process)
    if leaves.flow.period is None:
        return varied
    return eqx.tree_at(
        lambda p: pattern_of(p.flow), varied, in_own_cell(pattern_of(varied.flow))
    )


class _Kernel(AbstractTwoPasses):
    def totals(self, index: UInt32[Array, " paths"]) -> Counts:
        (hits, weights), sites = self.first(index)
        # The mean of the group's other paths is a baseline that is independent of this one.
        weights = (weights - weights.mean(1, keepdims=True)) / (1 - 1 / index.size)
        second = _SecondPass(self.first.functional, weights, self.varies)  # pyright: ignore
        leaves = dataclasses.replace(self.first, functional=second)(index)
        return Counts((Observables(hits, None), Gradients(leaves, jnp.zeros(()))), sites)


class _SecondPass(AbstractFunctional):
    first: FirstPass
    weights: Float[Array, "bins paths"]
    varies: PyTree

    def init(self, stepper: Stepper, index: Array) -> PyTree:
        return jax.tree.map(jnp.zeros_like, eqx.filter(stepper.process, self.varies))

    def update(self, state: PyTree, *blocks: Block) -> PyTree:
        (block,), process = blocks, blocks[0].stepper.process
        weights, x = self.weights[self.first.bin_of(block)], beside_the_noise(block)

        def surrogate(leaves: PyTree) -> Scalar:
            return jnp.sum(weights * log_ratio(_varied(leaves, process).flow, x, block))

        gradient = jax.grad(surrogate)(eqx.filter(process, self.varies))
        return jax.tree.map(jnp.add, state, gradient)

    def finalize(self, simulation: Simulation, index: Array, state: PyTree, saved: None):
        return state
