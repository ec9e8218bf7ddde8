"""The hit-or-miss estimator of a sausage's volume: the lattice sites that a path hits."""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree, UInt32

from .._core.monte_carlo import PILOT
from .._core.positions import TiledPoint
from .._core.transforms import has_tracers, namespace
from .._sde.integrate import Block, Simulation
from .._sde.stepper import Stepper
from .lattice import Lattice
from .site_table import AbstractTableFunctional, Counts, SiteTable

_LEAST_PATHS = 32
_COSTLY = 2**18  # Blocks, which take about as long as a compilation.


class SitesHit(NamedTuple):
    """Where each path is among its sites, what it has met, and how many it has hit."""

    position: TiledPoint
    table: SiteTable
    hits: Float[Array, " paths"]

    def after(self, block: Block, lattice: Lattice, column: ArrayLike = 0) -> Self:
        hashes, miss, position = lattice.meet(self.position, block, self.table, column)
        table, hits, _ = self.table.update(hashes, miss, column)
        return type(self)(position, table, self.hits + hits)


class AbstractSiteCount(AbstractTableFunctional):
    """Each path runs past a lattice with a shift of its own."""

    lattice: Lattice

    def init(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> PyTree:
        table = SiteTable.empty(index.size, self.slots)
        return SitesHit(self.lattice.start(stepper, index), table, jnp.zeros(index.size))

    def update(self, state: SitesHit, *blocks: Block) -> SitesHit:
        return state.after(blocks[0], self.lattice)


class SiteCount(AbstractSiteCount):
    """The expected number of sites hit by the end of each interval."""

    def save(self, state: SitesHit) -> Float[Array, " paths"]:
        return state.hits

    def finalize(
        self, simulation: Simulation, index: Array, state: SitesHit, saved: Array
    ) -> Counts:
        return Counts(saved, state.table.used)


def pilot_paths(blocks: Any, needed: Any = math.inf) -> Any:
    """Return enough paths to know their spread: fewer if they are long and few `needed`."""
    xp = namespace(blocks, needed)
    paths = xp.where(blocks < 4096, PILOT, PILOT / 4)
    for _ in range(2):
        is_ample = (
            (paths > _LEAST_PATHS) & (needed <= paths / 4) & (paths * blocks > _COSTLY)
        )
        paths = xp.where(is_ample, paths / 4, paths)
    return paths[()]


def cpu_width(pilot: Any, most: int) -> int:
    """Return a batch for each of two cores. On the host, each width compiles anew."""
    return most if has_tracers(pilot) else min(int(pilot) // 2, most)
