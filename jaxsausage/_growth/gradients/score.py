"""The likelihood-ratio estimator, for the flow's pattern: ∂ E N = E[N ∂ log p].

Any function of the past alone is uncorrelated with a step's score; and since the flow
preserves volume, so is any function of the future alone. So the count N of sites hit is
replaced by N − N(past) − N(future): the sites that are hit at that time alone, less those
that are hit both before and after it.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, PRNGKeyArray, PyTree, UInt32

from ..._core.arithmetic import dot
from ..._core.compiling import brief_jit
from ..._core.monte_carlo import Budget
from ..._core.positions import TiledPoint
from ..._core.random import Stream, normals
from ..._core.scanning import with_stored_sines
from ..._core.status import Status, first_failure, has_failed
from ..._core.transforms import namespace, on_host
from ..._core.types import Coordinates, Scalar
from ..._core.writes import scatter
from ..._diffusivity.effective_diffusivity import adaptive_diffusivity
from ..._flows.base import AbstractFlow, ShearField
from ..._flows.fourier import FourierFlow
from ..._flows.oscillating import Oscillating, pattern_of
from ..._flows.perturbed import has_free_leaves, in_own_cell
from ..._sausage.lattice import AbstractSiteCount
from ..._sausage.site_table import Counts, SiteTable, fold_sites, per_path
from ..._sde.diffusion import Diffusion
from ..._sde.integrate import AbstractFunctional, Block, Simulation
from ..._sde.solvers import Drift, Splitting, noise_factor, scale_noise
from ..._sde.stepper import BLOCK, Stepper
from ..._sde.whitening import white_flow, whiten
from ..._shapes.base import AbstractShape
from ..estimator import RateEstimator
from ..finite_time import limiting_rate
from ..problem import Rate
from .families import STEP, direction
from .parameters import Parameters, Slopes, Term, Tolerance
from .two_passes import POWER, AbstractTwoPasses, AbstractTwoPassSlopes, Totals

_STEPS = 5.0  # Autodiff takes at least so many times the value's steps.
_BIAS = 0.01  # A shorter horizon may leave this bias, or half of a looser rtol of γ.
BINS = 256  # The horizon is cut into this many bins, and the steps in a bin share a weight.
_GOLDEN = 0x9E3779B1


def beside_the_noise(block: Block) -> Coordinates:
    """Return each step's point after half its flow, and for even steps after the noise too.

    A change δv of the flow, applied there, is a symmetric splitting and so of second order.
    The point moves with the noise alone, so the score's mean is exactly div δv = 0. Were δv
    read at the step's end, the mean would be Δt² tr(∇δv ∇v)/4, a bias of first order.
    """
    process, half, flow = block.stepper.process, block.dt / 2, block.stepper.process.flow
    x, phases, is_after = block.in_flow, block.phases(), _is_after(block)
    if isinstance(block.stepper.solver, Splitting):
        x = with_stored_sines(_along_shears, flow, x, phases, half)
    else:
        x = _moved(x, _velocity(flow, x, phases), half)
    if process.drift is not None:
        x = _moved(x, tuple(process.drift), jnp.where(is_after, block.dt, 0))
    after = jnp.where(is_after, jnp.sqrt(block.dt), 0)
    return _moved(x, scale_noise(noise_factor(process), block.noise), after)


def log_ratio(flow: AbstractFlow, x: Coordinates, block: Block) -> Float[Array, " paths"]:
    """Return Girsanov's ∫ σ⁻¹v·dW over a block, whose derivative in `flow` is the score."""
    velocity = _velocity(flow, x, block.phases(_is_after(block)))
    velocity = whiten(noise_factor(block.stepper.process), velocity)
    terms = jnp.where(block.taken, dot(velocity, block.noise), 0)
    return jnp.sqrt(block.dt) * terms.sum(0)


def _along_shears(flow: Any, x: Coordinates, phases: Any, time: Scalar) -> Coordinates:
    def follow(y: Coordinates, shear: ShearField) -> Coordinates:
        return _moved(y, shear(_in_pattern(flow, y, phases)), time)

    return pattern_of(flow).fold_shears(follow, x, reverse=False)


def _is_after(block: Block) -> Bool[np.ndarray, "steps 1"]:
    return np.arange(len(block.noise[0]))[:, None] % 2 == 0


def _in_pattern(flow: AbstractFlow, x: Coordinates, phases: Any) -> Coordinates:
    return flow.shifted(x, phases) if isinstance(flow, Oscillating) else x


def _moved(x: Coordinates, velocity: Any, time: Any) -> Coordinates:
    return tuple(c if v is None else c + time * v for c, v in zip(x, velocity, strict=True))


def _velocity(flow: AbstractFlow, x: Coordinates, phases: Any) -> Coordinates:
    x, flow = _in_pattern(flow, x, phases), pattern_of(flow)
    if isinstance(flow, FourierFlow):
        return flow._velocities(x)

    def at_point(x: Coordinates, phase: Scalar | None) -> Coordinates:
        return Drift(flow, x, phase=phase)(0.0, tuple(map(jnp.zeros_like, x)), None)  # pyright: ignore

    return jax.vmap(jax.vmap(at_point))(x, phases)


class HitHistory(NamedTuple):
    """The state of the first pass, whose `jumps` are the weights' changes from bin to bin.

    The `table`'s survival column holds 2 plus the bin of a site's latest hit. The offset
    makes `Lattice.meet`, which skips sites with a survival near zero, look for later hits.
    """

    position: TiledPoint
    table: SiteTable
    firsts: Float[Array, " paths"]
    jumps: Float[Array, "bins paths"]


class FirstPass(AbstractSiteCount):
    """A functional that counts first hits within the window, and weights each bin."""

    horizon: Scalar

    def bin_of(self, block: Block) -> Int32[Array, ""]:
        return jnp.minimum(block.time / self.horizon * BINS, BINS - 1).astype(jnp.int32)

    def init(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> HitHistory:
        position, table, firsts = super().init(stepper, index)
        return HitHistory(position, table, firsts, jnp.zeros((BINS + 1, index.size)))

    def update(self, state: HitHistory, *blocks: Block) -> HitHistory:  # pyright: ignore
        (block,), now = blocks, self.bin_of(blocks[0])
        hashes, miss, end = self.lattice.meet(state.position, block, state.table)
        number = block.first * jnp.uint32(_GOLDEN)

        def visit(state: HitHistory, site: Array, chance: Array) -> HitHistory:
            index = jnp.broadcast_to(block.index, site.shape)
            u, v = normals(
                block.stepper.key, index, site + number, 2, Stream.HIT_THRESHOLDS
            )
            hit = jnp.where(jnp.exp(-(u * u + v * v) / 2) > chance, site, 0)
            return record_hits(state, hit, now, block.interval > 0)

        return fold_sites(visit, state._replace(position=end), hashes, miss)

    def finalize(
        self, simulation: Simulation, index: Array, state: HitHistory, saved: None
    ):
        return Counts((state.firsts, state.jumps.cumsum(0)), state.table.used)


def record_hits(
    state: HitHistory,
    site: UInt32[Array, "*n paths"],
    now: Int32[Array, ""],
    counts: Bool[Array, ""],
) -> HitHistory:
    """Return the state with a hit at `site`, which changes the weights if it `counts`."""
    # A first hit adds 1 to its bin. A later hit takes 1 from each bin since the last hit.
    table, latest, _ = state.table.changed(site, lambda _: 2 + now.astype(float))
    hit, again = counts & (site != 0), latest >= 2
    fall = jnp.where(again, latest.astype(jnp.int32) - 2, now + 1)
    bins = jnp.stack([jnp.full_like(fall, now), fall])
    paths = jax.lax.broadcasted_iota(jnp.int32, bins.shape, bins.ndim - 1)
    sizes = jnp.stack([size := hit.astype(float), -size])
    entries = jnp.clip(bins, 0, BINS) * site.shape[-1] + paths
    jumps = scatter(state.jumps.ravel(), entries, sizes, "add").reshape(state.jumps.shape)
    firsts = state.firsts + per_path(jnp.where(again, 0, size))
    return HitHistory(state.position, table, firsts, jumps)


def score(
    parameters: Parameters,
    varies: PyTree,
    stepper: Stepper,
    shape: AbstractShape,
    rate: Rate,
    budget: Budget,
) -> Term:
    """Return the term for the flow's leaves that `varies` flags."""
    process, entries = parameters.tree, parameters.moving(varies)

    @eqx.filter_grad(has_aux=True)
    def log_det(varied: PyTree) -> tuple[Scalar, tuple[Array, Status]]:
        found = adaptive_diffusivity(_varied(varied, process), rate.sizes.diffusivity_rtol)
        unit = found.value / jax.lax.stop_gradient(process.variance)
        return jnp.linalg.slogdet(unit)[1], (found.value, found.status)

    def run(i: Any, tolerance: Tolerance, notes: Any, key: PRNGKeyArray) -> tuple:
        of_log_det, (solved, status) = on_host(log_det(eqx.filter(process, varies)))
        known = rate._replace(correction=rate.correction._replace(diffusivity=solved))
        model = dataclasses.replace(stepper, key=key), shape, known, parameters, tolerance
        shortening = 1.0 if rate.sizes.fixed_horizon else _shortening(rate, tolerance)
        sample = _STEPS * tolerance.is_autodiff, 0.0, parameters.pull_back(of_log_det)
        slopes = Score(*model, varies, *sample, shortening).slopes(budget)
        # γ is even in the flow, so at rest it has no derivative in the pattern.
        moves = on_host(_is_moving(process))
        parts = (namespace(rate).where(moves, x, 0) for x in slopes[:4])
        checks = [(has_failed(status), status), slopes.status]
        if not (tolerance.is_autodiff or has_free_leaves(process.flow)):
            checks.insert(0, (~_stays_a_flow(parameters, varies), Status.invalid_input))
        return Slopes(*parts, slopes.paths, first_failure(*checks)), notes  # pyright: ignore

    return Term(entries[None], run)


def _shortening(rate: Rate, tolerance: Tolerance) -> Any:
    """Return by how much to shorten the horizon, with which the score's variance grows."""
    xp, least = namespace(rate), tolerance.rtol * tolerance.floor / rate.value
    bias = xp.minimum(xp.maximum(_BIAS, rate.sizes.rtol / 2), least / 2)
    return xp.clip((bias / (POWER * rate.correction.bias)) ** (2 / 3), 1, 4)


@brief_jit
def _is_moving(process: Diffusion) -> Bool[Array, ""]:
    return white_flow(process).energy > 0


def _stays_a_flow(parameters: Parameters, varies: PyTree) -> Bool[Array, ""]:
    """Return whether a random change of the numbers keeps the flow divergence-free."""
    shares = np.random.default_rng(0).normal(size=parameters.size)
    tangent = parameters.tangent(shares, varies)
    return direction(parameters.tree, tangent, shares).at(STEP).is_valid()


class Score(AbstractTwoPassSlopes):
    most: ClassVar[float] = 32

    def kernel(self, simulation: Simulation) -> AbstractTwoPasses:
        count: AbstractSiteCount = simulation.functional  # pyright: ignore
        first = FirstPass(count.lattice, simulation.schedule.times[-1], slots=count.slots)
        simulation = dataclasses.replace(simulation, functional=first)
        return _Kernel(simulation, self.varies, self.parameters)


def relative_cost(rate: Rate, stepper: Stepper, shape: AbstractShape) -> float:
    """Return about the cost of the score in the amplitude, over that of γ."""
    if not rate.sizes.solves_cell:
        return math.inf
    solved = rate.correction.diffusivity, True
    _, window, rule, dt, _ = RateEstimator.of(rate.sizes, stepper, shape, solved)
    opening, horizon = window.times
    hits = rate.value * (horizon - opening) / window.spacing.prod()
    # The variance follows the mean time from a site's first hit to its last.
    returning = limiting_rate(hits, window.spacing, window.solved, window.times, 0.0)[1]
    return float(3 * rule.flow.energy * (BLOCK * dt + returning * horizon))


def _varied(leaves: PyTree, process: Diffusion) -> Diffusion:
    """Return `process` with these `leaves`. A change of period is left to a difference."""
    varied = eqx.combine(leaves, process)
    if leaves.flow.period is None:
        return varied
    flow = in_own_cell(pattern_of(varied.flow))
    return eqx.tree_at(lambda p: pattern_of(p.flow), varied, flow)


class _Kernel(AbstractTwoPasses):
    def totals(self, index: UInt32[Array, " paths"]) -> Counts:
        (hits, weights), sites = self.first(index)
        # The mean of the group's other paths is a baseline that is independent of this one.
        weights = (weights - weights.mean(1, keepdims=True)) / (1 - 1 / index.size)
        varies = eqx.tree_at(lambda p: p.flow.amplitude, self.varies, True)
        second = _SecondPass(self.first.functional, weights, varies)  # pyright: ignore
        leaves = dataclasses.replace(self.first, functional=second)(index)
        reference = self.first.stepper.process.flow.amplitude * leaves.flow.amplitude
        gradient = eqx.filter(leaves, self.varies)
        return Counts(Totals(hits.sum(), gradient, reference), sites)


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
