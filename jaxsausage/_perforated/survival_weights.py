"""Each path's chance of survival: among explicit obstacles, or from its sausage."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt32

from .._core.positions import TiledPoint
from .._core.types import Coordinates, ScalarLike
from .._sausage.site_table import (
    AbstractTableFunctional,
    Counts,
    SiteTable,
    is_full,
    relevant,
)
from .._sde.bridge import NEGLIGIBLE
from .._sde.integrate import AbstractFunctional, Block, Simulation
from .._sde.stepper import Stepper
from .cell_list import Neighbour
from .environment import Environment

OVERSAMPLING = 4  # Test points for each obstacle.
# A path is dropped at this weight, which it reaches by 160 hits, long before its table
# is full.
_LEAST_WEIGHT = 1e-20


class Weighted(NamedTuple):
    """Where one or two paths have gone, and the chance that they met no obstacle."""

    weight: Float[Array, "*n"]
    moves: Float[Array, "*n copies d"]


class _Survivors(NamedTuple):
    positions: tuple[TiledPoint, ...]
    weight: Float[Array, " paths"]
    table: SiteTable


def _weighted(simulation: Simulation, index: Array, saved: tuple) -> Weighted:
    environment: Environment = simulation.functional.environment  # pyright: ignore
    moves = jnp.stack(
        [environment.moves(x, simulation.stepper, index) for x in saved[0]], 2
    )
    # A path that is lost to NaN meets no obstacle, and must not pass for a survivor.
    return Weighted(jnp.where(jnp.isfinite(moves).all((2, 3)), saved[1], jnp.nan), moves)


class ExplicitSurvival(AbstractFunctional):
    """The chance of having missed each obstacle, given the path's sampled points."""

    environment: Environment

    def init(self, stepper: Stepper, index: Array) -> tuple[TiledPoint, Array]:
        return self.environment.start(stepper, index), jnp.ones(index.size)

    def is_active(self, state: tuple) -> Bool[Array, " paths"]:
        return state[1] > 0

    def update(self, state: tuple, *blocks: Block) -> tuple[TiledPoint, Array]:
        here = state[0], blocks[0], self.is_active(state)
        miss = self.environment.miss_all(*here)
        return self.environment.end(*here), state[1] * miss.prod(0)

    def save(self, state: tuple) -> tuple:
        return state[:1], state[1]

    def finalize(
        self, simulation: Simulation, index: Array, state: tuple, saved: tuple
    ) -> Weighted:
        return _weighted(simulation, index, saved)


class SausageSurvival(AbstractTableFunctional):
    """An unbiased estimate of exp(−ρ|S|), where S unites the sausages of `moment` paths.

    The exponential of a noisy volume would be too large. Instead the environment has
    Poisson test points of intensity λ = `oversampling` · ρ, and the reflected shape. If
    point i is in S with chance hᵢ, the mean of ∏(1 − ρhᵢ/λ) is exactly exp(−ρ∫h).
    """

    environment: Environment
    moment: int = eqx.field(static=True)
    oversampling: ScalarLike = OVERSAMPLING

    @property
    def is_paired(self) -> bool:
        return self.moment == 2

    def init(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> _Survivors:
        positions = (self.environment.start(stepper, index),) * self.moment
        return _Survivors(
            positions, jnp.ones(index.size), SiteTable.empty(index.size, self.slots)
        )

    def is_active(self, state: _Survivors) -> Bool[Array, " paths"]:
        return (state.weight > 0) & ~is_full(state.table.used, self.slots)

    def update(self, state: _Survivors, *blocks: Block) -> _Survivors:
        def test(
            block: Block, carry: tuple, point: Neighbour, x: Coordinates
        ) -> tuple[Array, SiteTable]:
            """Update one test point's factor. It is in the sausage when p − X is in K̂."""
            weight, table = carry
            site = jnp.where(weight > 0, point.site, 0)
            wanted = (site != 0) & (
                table.look_up(table.survival, table.find(site)[0]) > NEGLIGIBLE
            )
            miss = self.environment.miss_one(block, x, wanted).prod(0)
            table, unhit, hit = table.record(relevant(site, miss), miss)
            weight *= 1 - hit / (self.oversampling - 1 + unhit)
            return jnp.where(weight < _LEAST_WEIGHT, 0, weight), table

        carry, ends, active = state[1:], [], self.is_active(state)
        for here, block in zip(state.positions, blocks, strict=True):
            visit = functools.partial(test, block)
            carry = self.environment.fold(visit, carry, here, block, active, sign=-1)
            ends.append(self.environment.end(here, block, active))
        return _Survivors(tuple(ends), *carry)

    def save(self, state: _Survivors) -> tuple:
        return state.positions, state.weight

    def finalize(
        self, simulation: Simulation, index: Array, state: _Survivors, saved: tuple
    ) -> Counts:
        return Counts(_weighted(simulation, index, saved), state.table.used)
