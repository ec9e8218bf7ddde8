"""The smoothed pathwise estimator, for the shape.

A site's survival S = ∏ mᵢ is a product of chances of a miss, each smooth in the shape, so
∂S = Σ (S/mᵢ) ∂mᵢ. A derivative in a thickness needs steps as fine as the rim. They would
only add noise to the shape's other numbers, so each kind has a run of its own.
"""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, UInt32

from ..._core.compiling import brief_jit, take
from ..._core.monte_carlo import Cost
from ..._core.positions import TiledPoint
from ..._core.random import Stream
from ..._core.status import Status
from ..._core.transforms import has_tracers, namespace, on_host
from ..._core.types import Coordinates, Point, Scalar, ScalarLike
from ..._sausage.lattice import Lattice, SitesHit
from ..._sausage.site_table import Counts, SiteTable, relevant
from ..._sde.discretisation import as_array
from ..._sde.hits import NEGLIGIBLE, Pieces, bisect, miss_chances
from ..._sde.integrate import AbstractFunctional, Block, Simulation
from ..._sde.step_size import rim_share
from ..._sde.stepper import Stepper
from ..._sde.whitening import is_round
from ..._shapes.base import AbstractShape
from ..estimator import GrowthCount, RateEstimator, Window
from ..plan import Sizes
from .two_passes import AbstractTwoPasses, Gradients, through_hits


class LeafGroup(NamedTuple):
    """Some of the numbers in the leaves that `varies` flags."""

    varies: PyTree
    mask: PyTree | None  # Which of them, or `None` for all.
    bias: Any  # For thicknesses, the relative bias that their finest steps may cause.
    finest: Any  # The spread of those steps, over the shape's feature size.

    @property
    def is_empty(self) -> Any:
        masks = jax.tree.leaves(self.mask)
        return bool(masks) and ~functools.reduce(operator.or_, [x.any() for x in masks])


def leaf_groups(
    shape: AbstractShape, varies: PyTree, sizes: Sizes, bias: Any
) -> list[LeafGroup]:
    xp, finest = namespace(sizes, bias), rim_share(bias) * sizes.rim
    is_thin = not shape.is_ball and (finest < sizes.finest) & (sizes.rim < 0.5)
    if not (has_tracers(is_thin) or is_thin):
        return [LeafGroup(varies, None, None, sizes.finest)]
    widest = xp.where(is_thin, xp.minimum(sizes.finest / rim_share(bias), 0.5), 0)
    thin = on_host(_is_thickness(*eqx.partition(shape, varies), as_array(widest)))
    others = LeafGroup(varies, jax.tree.map(lambda x: ~x, thin), None, sizes.finest)
    kinds = others, LeafGroup(varies, thin, bias, finest)
    return [x for x in kinds if has_tracers(thin) or not x.is_empty]


@brief_jit
def _is_thickness(varied: PyTree, fixed: PyTree, widest: ScalarLike) -> PyTree:
    def total(varied: PyTree) -> Scalar:
        shape = eqx.combine(varied, fixed)
        thicknesses, widths = shape.rims()
        return jnp.where(widths < widest * shape.feature_size(), thicknesses, 0).sum()

    return jax.tree.map(lambda x: x != 0, jax.grad(total)(varied))


class Pathwise(NamedTuple):
    """Draws γ's gradient in a `group` of the shape's numbers."""

    estimator: RateEstimator
    group: LeafGroup

    @classmethod
    def of(
        cls, sizes: Sizes, stepper: Stepper, shape: AbstractShape, group: LeafGroup
    ) -> Self:
        stream = Stream.PATHWISE if group.bias is None else Stream.THICKNESS
        estimator = RateEstimator.of(sizes, stepper.independent(stream), shape)
        if group.bias is not None:
            rule = estimator.rule.for_thickness(estimator.dt, group.bias)
            where = estimator.simulation
            simulation = eqx.tree_at(lambda s: s.schedule.depth, where, rule.depth)
            estimator = estimator._replace(rule=rule, simulation=simulation)
        return cls(estimator, group)

    @property
    def status(self) -> Status:
        return self.estimator.status

    @property
    def cost(self) -> Cost:
        kernel = self.kernel(self.estimator.simulation)
        return kernel.cost(self.estimator.lattice.shape)

    def kernel(self, simulation: Simulation) -> AbstractTwoPasses:
        count: GrowthCount = simulation.functional  # pyright: ignore
        first = _FirstPass(count.lattice, count.spreads, slots=count.slots)
        return _Kernel(dataclasses.replace(simulation, functional=first), self.group.varies)

    def gradients(self, rows: Counts, window: Window) -> Gradients:
        (leaves, reference), _ = through_hits(rows, window)
        if self.group.mask is not None:
            keep = namespace(leaves, self.group.mask).where
            leaves = jax.tree.map(lambda x, m: keep(m[None], x, 0), leaves, self.group.mask)
        return Gradients(leaves, reference)


class _Change(NamedTuple):
    """The shape's varied leaves, and two motions of the sites, both of them zero."""

    leaves: PyTree
    shift: Point
    growth: Scalar


class _Kernel(AbstractTwoPasses):
    def totals(self, index: UInt32[Array, " paths"]) -> Counts:
        (observables, sites), table = self.first(index)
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
        observables = observables._replace(hits=jnp.sum(early * (1 - late), axis=0))
        return Counts((observables, Gradients(leaves, total.growth)), sites)


class _FirstPass(GrowthCount):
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
    ) -> tuple[Counts, SiteTable]:
        return super().finalize(simulation, index, state, saved), state.table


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

    def init(self, stepper: Stepper, index: Array) -> tuple[TiledPoint, _Change]:
        total = jax.tree.map(jnp.zeros_like, self._unchanged)
        return self.lattice.start(stepper, index), total

    def update(self, state: tuple, *blocks: Block) -> tuple[TiledPoint, _Change]:
        (block,), (position, total) = blocks, state
        process, shape = block.stepper.process, self.lattice.shape
        hashes, x, within = self.lattice.view(position, block)
        end = position.moved(block.displacement, self.lattice.spacing)
        if is_round(process, shape):
            miss = miss_chances(process, shape, x, block.dt)
            adjoint = self._adjoint(relevant(jnp.where(within, hashes, 0), miss), block)
            return end, self._add(total, adjoint, block, x)

        near = within & self.lattice.near_steps(block, x)
        adjoint = self._adjoint(jnp.where(near, hashes, 0), block)

        def visit(total: _Change, pieces: Pieces, finest: Bool[Array, " n"]) -> _Change:
            weights = jnp.where(finest, take(adjoint.ravel(), pieces.step), 0)
            return self._add(total, weights[None], block, pieces.x, pieces.parts[None])

        each = jnp.arange(len(near), dtype=jnp.int32)[:, None]
        wanted = jnp.abs(adjoint) > NEGLIGIBLE
        return end, bisect(block, shape, x, wanted, each, visit, total)[1]

    def _add(
        self,
        total: _Change,
        weights: Float[Array, "steps n"],
        block: Block,
        x: Coordinates,
        parts: Float[Array, "1 n"] | None = None,
    ) -> _Change:
        """Return `total` plus the gradient of Σ weights · log miss, between points `x`."""

        def surrogate(change: _Change) -> Scalar:
            shape = eqx.combine(change.leaves, self.lattice.shape)
            axes = zip(x, change.shift, self.lattice.centre, strict=True)
            moved = tuple(c + shift - change.growth * (c - mid) for c, shift, mid in axes)
            miss = miss_chances(block.stepper.process, shape, moved, block.dt, parts)
            # A sure hit has no derivative.
            fixed = jax.lax.stop_gradient(jnp.where(miss > 0, miss, 1))
            return jnp.sum(weights * miss / fixed)

        return jax.tree.map(jnp.add, total, jax.grad(surrogate)(self._unchanged))

    def _adjoint(
        self, hashes: UInt32[Array, "steps paths"], block: Block
    ) -> Float[Array, "steps paths"]:
        """Return the count's derivative in the log of each step's chance of a miss."""
        slots, _ = self.table.locate(hashes)
        at_start, at_end = (self.table.look_up(column, slots) for column in self.survivals)
        adjoint = jnp.where(block.interval == 0, at_start, 0) - at_end
        return jnp.where(hashes != 0, adjoint, 0)

    def finalize(
        self, simulation: Simulation, index: Array, state: tuple, saved: None
    ) -> _Change:
        return state[1]
