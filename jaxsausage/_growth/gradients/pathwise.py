"""The smoothed pathwise estimator, for the shape.

A site's survival S = ∏ mᵢ is a product of chances of a miss, each smooth in the shape, so
∂S = Σ (S/mᵢ) ∂mᵢ. A derivative in a thickness needs steps as fine as the rim. They would
only add noise to the shape's other numbers, so each kind has a run of its own.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree, UInt32

from ..._core.compiling import brief_jit, take
from ..._core.control import select, when
from ..._core.monte_carlo import Budget
from ..._core.positions import TiledPoint
from ..._core.status import Status
from ..._core.transforms import (
    NoDerivativeError,
    float_leaves,
    has_tracers,
    namespace,
    on_host,
)
from ..._core.types import Coordinates, Point, Scalar, ScalarLike
from ..._sausage.lattice import AbstractSiteCount, Lattice, SitesHit
from ..._sausage.site_table import Counts, SiteTable, per_step, relevant
from ..._sde.discretisation import as_array
from ..._sde.hits import NEGLIGIBLE, Pieces, bisect, miss_chances, turns_of
from ..._sde.integrate import AbstractFunctional, Block, Simulation
from ..._sde.problem import Factors
from ..._sde.step_size import rim_share
from ..._sde.stepper import Stepper
from ..._sde.whitening import is_round
from ..._shapes.base import AbstractShape
from ..._shapes.orientation import Turns
from ..._shapes.triangles import Triangles
from ..estimator import RateEstimator
from ..problem import Rate
from .parameters import Parameters, Slopes, Term, Tolerance, masked
from .two_passes import AbstractTwoPasses, AbstractTwoPassSlopes, Totals

_GRAZES = 30  # So many hits that graze the shape are enough for the spread to show.
_EFFORT = 16.0  # This bounds the work on noise, except in a thickness, which needs more.
_SHEET = 1e-5  # A smaller thickness, over the shape's size, is rounding.
_THIN_MESH = (
    0.2  # A mesh is refused if its rim is narrower than this, over its feature size.
)
_THICKNESS_SHARE = 1 / 8  # This share of the tolerance is for the finest steps' bias.


def pathwise(
    parameters: Parameters, stepper: Stepper, rate: Rate, rtol: Any, budget: Budget
) -> Term:
    """Return a term with a part for the shape's thicknesses, and one for all the rest."""
    (shape, varies, size, _), sizes, xp = parameters, rate.sizes, namespace(rate)
    bias = xp.minimum(_THICKNESS_SHARE * rtol, 0.01)
    share = rim_share(bias)
    parts, is_refused = [(None, 1.0, sizes.finest)], np.False_
    if not shape.is_ball:
        widest = as_array(xp.minimum(sizes.finest / share, 0.5))
        thin, rim = on_host(_thicknesses(*eqx.partition(shape, varies), widest))
        others = jax.tree.map(lambda x: ~x, thin)
        parts = [(others, 1.0, sizes.finest), (thin, rim, share * rim)]
        is_refused = _moves_a_thin_mesh(thin, rim)

    def run(i: Any, tolerance: Tolerance, notes: Any, key: PRNGKeyArray) -> tuple:
        mask, rim, finest = select(i == 0, parts[0], parts[-1])
        # Only the hits that graze the shape count, and their share goes as `finest`.
        hits = rate.value / rate.spacing[1:].prod() * (rate.dt / rate.spacing[0])
        least = _GRAZES / (hits * sizes.steps * sizes.paths * finest)
        model = dataclasses.replace(stepper, key=key), shape, rate, parameters, tolerance
        sample = least, xp.where(rim < 1, np.inf, _EFFORT), as_array(np.zeros(size)), 1.0
        problem = Pathwise(*model, varies, *sample, mask, as_array(rim), bias)
        refusal = Slopes.zeros((size,), Status.invalid_input)
        return when(~is_refused, lambda: problem.slopes(budget), refusal), notes

    return Term(xp.stack([parameters.moving(varies, x[0]) for x in parts]), run)


def _moves_a_thin_mesh(thin: PyTree, rim: Scalar) -> Any:
    """Return whether `thin` flags a mesh's numbers, or raise if that is already known."""
    nodes = jax.tree.leaves(thin, is_leaf=lambda x: isinstance(x, Triangles))
    meshes = [x for x in nodes if isinstance(x, Triangles)]
    flags = [x.any() for x in jax.tree.leaves(meshes)]
    moves = namespace(rim).stack(flags).any() & (rim < _THIN_MESH) if flags else np.False_
    if not has_tracers(moves) and moves:
        raise NoDerivativeError(
            "γ has no derivative in the vertices of a Mesh that is far thinner than its "
            "triangles are wide: the run can take hours. Differentiate a Box, a Cylinder, "
            "a HexPrism or a CustomShape, or the factor of mesh.scaled."
        )
    return moves


@brief_jit
def _thicknesses(varied: PyTree, fixed: PyTree, widest: Scalar) -> tuple[PyTree, Scalar]:
    """Return which numbers move a part whose rim is narrow, and the narrowest such rim."""
    whole = eqx.combine(varied, fixed)
    probed = jnp.where(whole.thickness() > 0, 0, _probed_thickness(whole))

    def total(varied: PyTree) -> tuple[Scalar, Scalar]:
        shape = eqx.combine(varied, fixed)
        thicknesses, widths = shape.rims()
        # If the shape does not tell its thickness, any of its own numbers may be one.
        own = sum(x.sum() for x in float_leaves(shape.as_transformed().shape))
        widths = jnp.append(widths, probed) / shape.feature_size()
        widths = jnp.where(widths > 0, widths, 1)
        return jnp.where(
            widths < widest, jnp.append(thicknesses, own), 0
        ).sum(), widths.min()

    gradient, narrowest = jax.grad(total, has_aux=True)(varied)
    return jax.tree.map(lambda x: x != 0, gradient), narrowest


def _probed_thickness(shape: AbstractShape) -> Scalar:
    """Return the half-thickness under the thinnest quarter of the surface, or a bound."""
    (low, high), depth = shape.bounds(), shape.feature_size() / 2
    shares = as_array(np.random.default_rng(0).uniform(size=(256, shape.dim)))

    def under(share: Point) -> Scalar:
        x = low + share * (high - low) + (share - 0.5) * depth
        gap, normal = jax.value_and_grad(shape.distance)(x)
        solid = depth - shape.distance(x - (gap + depth) * normal)
        return jnp.where((gap > 0) & (gap < 4 * depth), solid / 2, jnp.nan)

    thickness = jnp.nanquantile(jax.vmap(under)(shares), 0.25)
    return jnp.where(thickness > _SHEET * depth, thickness, 0)


class Pathwise(AbstractTwoPassSlopes):
    """The slopes through the entries of the shape's leaves where the `mask` holds."""

    mask: PyTree | None
    rim: ScalarLike  # As in `StepRule`. It is 1 unless the entries are thicknesses.
    bias: ScalarLike  # The relative bias that the finest steps may then cause.

    most: ClassVar[float] = 1024

    def adapted(self, estimator: RateEstimator, factors: Factors) -> RateEstimator:
        rule = estimator.rule._replace(rim=self.rim)
        rule = rule.for_thickness(estimator.dt, self.bias * factors.step)
        simulation = eqx.tree_at(
            lambda s: s.schedule.depth, estimator.simulation, rule.depth
        )
        return estimator._replace(rule=rule, simulation=simulation)

    def kernel(self, simulation: Simulation) -> AbstractTwoPasses:
        count: AbstractSiteCount = simulation.functional  # pyright: ignore
        first = _FirstPass(count.lattice, slots=count.slots)
        simulation = dataclasses.replace(simulation, functional=first)
        return _Kernel(simulation, self.varies, self.parameters, self.mask)


class _Change(NamedTuple):
    """The shape's varied leaves, and two motions of the sites, both of them zero."""

    leaves: PyTree
    shift: Point
    growth: Scalar


class _Kernel(AbstractTwoPasses):
    mask: PyTree | None

    def totals(self, index: UInt32[Array, " paths"]) -> Counts:
        table, sites = self.first(index)
        lattice: Lattice = self.first.functional.lattice  # pyright: ignore
        early, late = table.survival.reshape(2, *table.hashes.shape)
        second = _SecondPass(lattice, table, (early, early * late), self.varies)
        total: _Change = dataclasses.replace(self.first, functional=second)(index)
        varied, fixed = eqx.partition(lattice.shape, self.varies)

        # The sites move with the shape's centre, so that a mere shift adds no noise.
        def along_shift(varied: PyTree) -> Scalar:
            centre = Lattice(eqx.combine(varied, fixed), lattice.spacing).centre
            return jnp.sum(total.shift * centre)

        leaves = jax.tree.map(jnp.add, total.leaves, jax.grad(along_shift)(varied))
        hits = jnp.sum(early * (1 - late))
        return Counts(Totals(hits, masked(leaves, self.mask), total.growth), sites)


class _FirstPass(AbstractSiteCount):
    """It keeps the survivals before the window and within it in two columns."""

    @property
    def table_bytes(self) -> float:
        return 3 * super().table_bytes

    def init(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> SitesHit:
        table = SiteTable.empty(index.size, self.slots, 2)
        return super().init(stepper, index)._replace(table=table)

    def update(self, state: SitesHit, *blocks: Block) -> SitesHit:
        return state.after(blocks[0], self.lattice, jnp.minimum(blocks[0].interval, 1))

    def finalize(
        self, simulation: Simulation, index: Array, state: SitesHit, saved: PyTree
    ) -> Counts:
        return Counts(state.table, state.table.used)


class _SecondPass(AbstractFunctional):
    """The gradient of the count Σ (S_start − S_end), over the window's two ends."""

    lattice: Lattice
    table: SiteTable
    survivals: tuple[Float[Array, "slots paths"], Float[Array, "slots paths"]]
    varies: PyTree

    @property
    def _unchanged(self) -> _Change:
        leaves = eqx.filter(self.lattice.shape, self.varies)
        return _Change(leaves, jnp.zeros_like(self.lattice.centre), jnp.zeros(()))

    def turns(self, stepper: Stepper, index: Array) -> Turns | None:
        return self.lattice.turns(stepper, index)

    def init(self, stepper: Stepper, index: Array) -> tuple[TiledPoint, _Change]:
        total = jax.tree.map(jnp.zeros_like, self._unchanged)
        return self.lattice.start(stepper, index), total

    def update(self, state: tuple, *blocks: Block) -> tuple[TiledPoint, _Change]:
        (block,), (position, total) = blocks, state
        process, shape = block.stepper.process, self.lattice.shape
        hashes, x = self.lattice.view(position, block)
        end = self.lattice.after(position, block)
        if is_round(process, shape):
            miss = jnp.where(block.taken, miss_chances(process, shape, x, block.dt)[0], 1)
            adjoint = self._adjoint(relevant(hashes, miss), block)
            return end, self._add(total, adjoint[None], block, x)

        near = self.lattice.near_steps(block, x)
        adjoint = self._adjoint(jnp.where(near, hashes, 0), block)

        def visit(total: _Change, pieces: Pieces, finest: Bool[Array, " n"]) -> _Change:
            weights = jnp.where(finest, take(adjoint.ravel(), pieces.step), 0)
            own = pieces.x, pieces.parts[None], turns_of(block, pieces.step)
            return self._add(total, weights[None], block, *own)

        each = jnp.arange(len(near), dtype=jnp.int32)[:, None]
        wanted = jnp.abs(adjoint) > NEGLIGIBLE
        return end, bisect(block, shape, x, wanted, each, visit, total)[1]

    def _add(
        self,
        total: _Change,
        weights: Float[Array, "1 ..."],
        block: Block,
        x: Coordinates,
        parts: Float[Array, "1 n"] | None = None,
        turns: Turns | None = None,
    ) -> _Change:
        """Return `total` plus the gradient of Σ weights · log miss, between points `x`."""

        def surrogate(change: _Change) -> Scalar:
            shape = eqx.combine(change.leaves, self.lattice.shape)
            axes = zip(x, change.shift, self.lattice.centre, strict=True)
            moved = tuple(c + shift - change.growth * (c - mid) for c, shift, mid in axes)
            miss = miss_chances(block.stepper.process, shape, moved, block.dt, parts, turns)
            # A sure hit has no derivative.
            fixed = jax.lax.stop_gradient(jnp.where(miss > 0, miss, 1))
            return jnp.sum(weights * miss / fixed)

        return jax.tree.map(jnp.add, total, jax.grad(surrogate)(self._unchanged))

    def _adjoint(
        self, hashes: UInt32[Array, "steps paths"], block: Block
    ) -> Float[Array, "steps paths"]:
        """Return the count's derivative in the log of each step's chance of a miss."""

        def of_site(site: Array) -> Array:
            slot, _ = self.table.find(site)
            at_start, at_end = (self.table.look_up(x, slot) for x in self.survivals)
            adjoint = jnp.where(block.interval == 0, at_start, 0) - at_end
            return jnp.where(site != 0, adjoint, 0)

        return per_step(of_site, hashes)

    def finalize(
        self, simulation: Simulation, index: Array, state: tuple, saved: None
    ) -> _Change:
        return state[1]
