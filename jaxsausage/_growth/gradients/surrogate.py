"""Derivatives of the mean count of sites, from two passes over each path.

Differentiating a chaotic path is useless, so here the paths stay fixed. The first pass
finds each site's chance of survival. The second differentiates a surrogate: a sum over
steps whose derivative is an unbiased estimate of the count's. It has two terms.

**Smoothed pathwise.** A site's survival S = ∏ mᵢ is a product of chances of a miss, each
smooth in the shape, so ∂S = Σ (S/mᵢ) ∂mᵢ. That gives the whole derivative in the shape.

**Score.** The flow and the noise change the distribution of the path: see `score.py`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree, UInt32

from ..._core.compiling import kernel_jit, take
from ..._core.monte_carlo import AbstractKernel
from ..._core.parallel import PADDING, Total
from ..._core.positions import TiledPoint
from ..._core.types import Coordinates, Point
from ..._sausage.lattice import Lattice
from ..._sausage.site_count import SitesHit
from ..._sausage.site_table import Counts, SiteTable, look_up, relevant
from ..._sde.bisection import Pieces, bisect
from ..._sde.bridge import NEGLIGIBLE, is_round, miss_chances
from ..._sde.diffusion import Diffusion
from ..._sde.integrate import AbstractFunctional, Block, Simulation
from ..._sde.stepper import Stepper
from ..._sde.terms import noise_factor, scale_noise
from ..._sde.whitening import whiten
from ..horizon import WINDOW
from ..observables import GrowthCount
from .score import GROUP, log_density, score_weights, stretched

Model: TypeAlias = tuple[Diffusion, Lattice]
_Surrogate: TypeAlias = Callable[[Model], Float[Array, " paths"]]


class Terms(NamedTuple):
    """Which terms of the surrogate depend on the numbers that are being varied."""

    pathwise: bool
    score: bool


class Gradient(eqx.Module):
    """Reverse mode, summed over the paths, in the leaves that `varies` flags."""

    varies: PyTree

    def __call__(self, surrogate: _Surrogate, model: Model, index: Array) -> Total:
        def total(varied: PyTree, fixed: PyTree) -> Array:
            return jnp.where(
                index == PADDING, 0, surrogate(eqx.combine(varied, fixed))
            ).sum()

        return Total(jax.grad(total)(*eqx.partition(model, self.varies)))


class Tangent(eqx.Module):
    """Forward mode, for each path, along one `direction` of the lattice."""

    direction: Lattice

    def __call__(self, surrogate: _Surrogate, model: Model, index: Array) -> Array:
        along = (model[1],), (self.direction,)
        return eqx.filter_jvp(lambda lattice: surrogate((model[0], lattice)), *along)[1]


class TwoPasses(AbstractKernel):
    """Each path's `Observables`, and the derivative of the `hits` among them."""

    first: Simulation
    terms: Terms
    differentiate: Gradient | Tangent

    @classmethod
    def of(
        cls, simulation: Simulation, terms: Terms, differentiate: Gradient | Tangent
    ) -> Self:
        count: GrowthCount = simulation.functional  # pyright: ignore
        columns = simulation.schedule.ends.size if terms.score else 2
        first = _FirstPass(count.lattice, count.spreads, columns, slots=count.slots)
        return cls(dataclasses.replace(simulation, functional=first), terms, differentiate)

    @kernel_jit
    def __call__(self, index: UInt32[Array, " paths"]) -> Counts:
        (observables, sites), table = self.first(index)
        survivals = table.survival.reshape(-1, *table.hashes.shape)
        early = self.first.schedule.ends.size // WINDOW
        at_start, at_end = survivals[:early].prod(0), survivals.prod(0)
        second = _SecondPass(
            self.first.functional.lattice,  # pyright: ignore
            table,
            (at_start, at_end),
            score_weights(survivals, early) if self.terms.score else None,
            early,
            self.terms,
            self.differentiate,
        )
        derivative = dataclasses.replace(self.first, functional=second)(index)
        observables = observables._replace(hits=jnp.sum(at_start - at_end, axis=0))
        return Counts((observables, derivative), sites)

    def width(self, rows: float) -> int:
        return -(-self.first.width(rows) // GROUP) * GROUP

    def overflowed(self, rows: Counts) -> Bool[ArrayLike, ""]:
        return self.first.overflowed(rows)

    def enlarged(self) -> Self:
        return dataclasses.replace(self, first=self.first.enlarged())


class _FirstPass(GrowthCount):
    """Each interval has its own column of survivals, and the last serves all the rest."""

    columns: int = eqx.field(static=True)

    @property
    def table_bytes(self) -> float:
        return super().table_bytes * (self.columns + 4) / 2

    def init(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> SitesHit:
        table = SiteTable.empty(index.size, self.slots, self.columns)
        return super().init(stepper, index)._replace(table=table)

    def update(self, state: SitesHit, *blocks: Block) -> SitesHit:
        column = jnp.minimum(blocks[0].interval, self.columns - 1)
        return state.after(blocks[0], self.lattice, column)

    def finalize(
        self, simulation: Simulation, index: Array, state: SitesHit, saved: PyTree
    ) -> tuple[Counts, SiteTable]:
        return super().finalize(simulation, index, state, saved), state.table


class _SecondPass(AbstractFunctional):
    """The derivative of the count Σ (S_start − S_end), over the window's two ends."""

    lattice: Lattice
    table: SiteTable
    survivals: tuple[Float[Array, "slots paths"], Float[Array, "slots paths"]]
    weights: Float[Array, "intervals paths"] | None
    early: int
    terms: Terms
    differentiate: Gradient | Tangent

    def init(self, stepper: Stepper, index: Array) -> tuple[TiledPoint, PyTree]:
        model, zeros = (stepper.process, self.lattice), jnp.zeros(index.size)
        derivative = self.differentiate(lambda _: zeros, model, index)
        derivative = zeros if derivative is None else derivative  # A constant's tangent.
        return self.lattice.start(stepper, index), derivative

    def update(self, state: tuple, *blocks: Block) -> tuple[TiledPoint, PyTree]:
        (block,), (position, total) = blocks, state
        if self.terms.pathwise:
            total = self._add_pathwise(total, position, block)
        if (weights := self.weights) is not None:

            def score(model: Model) -> Float[Array, " paths"]:
                varied, stretch = model[0], _stretch(model[0], block)
                return weights[block.interval] * log_density(varied, stretch, block)

            total = self._add(total, score, block)
        return position.moved(block.displacement, self.lattice.spacing), total

    def _add(self, total: PyTree, surrogate: _Surrogate, block: Block) -> PyTree:
        model = block.stepper.process, self.lattice
        derivative = self.differentiate(surrogate, model, block.index)
        return jax.tree.map(jnp.add, total, derivative)

    def _add_pathwise(self, total: PyTree, position: TiledPoint, block: Block) -> PyTree:
        process, shape = block.stepper.process, self.lattice.shape
        hashes, x, within = self.lattice.view(position, block)
        if is_round(process, shape):
            miss = miss_chances(process, shape, x, block.dt)
            adjoint = self._adjoint(relevant(jnp.where(within, hashes, 0), miss), block)

            def of_steps(model: Model) -> Float[Array, " paths"]:
                moved = self._moved(x, model, block)
                miss = miss_chances(model[0], model[1].shape, moved, block.dt)
                return jnp.sum(adjoint * _relative(miss), 0)

            return self._add(total, of_steps, block)

        near = within & self.lattice.near_steps(block, x)
        adjoint = self._adjoint(jnp.where(near, hashes, 0), block)

        def visit(total: PyTree, pieces: Pieces, finest: Bool[Array, " n"]) -> PyTree:
            weight = jnp.where(finest, take(adjoint.ravel(), pieces.step), 0)
            chord, paths = pieces.chord(x), block.index.size
            noise = whiten(noise_factor(process), tuple(map(jnp.subtract, pieces.x, chord)))

            def of_pieces(model: Model) -> Float[Array, " paths"]:
                # The midpoints have no part in the score, so they move with the noise.
                kicks = scale_noise(noise_factor(model[0]), noise)
                moved = map(jnp.add, self._moved(chord, model, block), kicks)
                ends = tuple(map(_with_derivative_of, pieces.x, moved))
                clock = block.dt, pieces.parts[None]
                (miss,) = miss_chances(model[0], model[1].shape, ends, *clock)
                terms = weight * _relative(miss)
                return jnp.zeros(paths).at[pieces.step % paths].add(terms)

            return self._add(total, of_pieces, block)

        each = jnp.arange(len(near), dtype=jnp.int32)[:, None]
        return bisect(block, shape, x, jnp.abs(adjoint) > NEGLIGIBLE, each, visit, total)[1]

    def _adjoint(
        self, hashes: UInt32[Array, "steps paths"], block: Block
    ) -> Float[Array, "steps paths"]:
        """The count's derivative in the logarithm of each step's chance of a miss."""
        slots, _ = self.table.locate(hashes)
        at_start, at_end = (look_up(column, slots) for column in self.survivals)
        adjoint = jnp.where(block.interval < self.early, at_start, 0) - at_end
        return jnp.where(hashes != 0, adjoint, 0)

    def _moved(self, x: Coordinates, model: Model, block: Block) -> Coordinates:
        """The sites at `x`, as the varied model sees them."""
        offsets = tuple(map(jnp.subtract, self.lattice.centre, x))
        offsets = stretched(_stretch(model[0], block), offsets)
        return tuple(map(jnp.subtract, model[1].centre, offsets))

    def finalize(
        self, simulation: Simulation, index: Array, state: tuple, saved: None
    ) -> PyTree:
        return state[1]


def _stretch(varied: Diffusion, block: Block) -> Point:
    """Points keep their places in the cell when the period changes."""
    return varied.flow.period / block.stepper.process.flow.period


def _relative(miss: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """With the derivative of the logarithm, or none at a sure hit."""
    return miss / jax.lax.stop_gradient(jnp.where(miss > 0, miss, 1))


def _with_derivative_of(value: Array, other: Array) -> Array:
    return value + (other - jax.lax.stop_gradient(other))
