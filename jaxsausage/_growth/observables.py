"""What each path reports for γ."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, PyTree, UInt32

from .._core.parallel import PADDING
from .._core.positions import TiledPoint
from .._core.statistics import Joint, Total
from .._diffusivity.displacement import diffusivity_samples
from .._flows.base import AbstractFlow
from .._sausage.site_count import AbstractSiteCount, SitesHit
from .._sausage.site_table import Counts
from .._sde.integrate import Block, Simulation
from .._sde.stepper import Stepper
from .horizon import WINDOW

_BINS = 2**14  # Of the period cell.


class Observables(NamedTuple):
    """What a path reports, or the mean of that over paths.

    Attributes:
        hits: The sites first hit between the horizon over `WINDOW` and the horizon.
        diffusivity: An estimate of ā/ε², for want of one from the cell problem.
    """

    hits: Float[Array, "*paths"]
    diffusivity: Float[Array, "*paths d d"] | None


class GrowthCount(AbstractSiteCount):
    """The `Observables`, on a schedule of a multiple of `WINDOW` even intervals."""

    spreads: bool = eqx.field(static=True)  # Whether to estimate ā.

    def save(self, state: SitesHit) -> tuple[Array, Array | None]:
        return state.hits, self._stacked(state.position) if self.spreads else None

    def finalize(
        self, simulation: Simulation, index: Array, state: SitesHit, saved: PyTree
    ) -> PyTree:
        (hits, positions), diffusivity = saved, None
        if self.spreads:
            start = self._stacked(self.lattice.start(simulation.stepper, index))
            diffusivity = diffusivity_samples(simulation, positions - start[:, None])
        late = hits[:, -1] - hits[:, hits.shape[1] // WINDOW - 1]
        return Counts(Observables(late, diffusivity), state.table.used)

    def _stacked(self, x: TiledPoint) -> Float[Array, "paths d"]:
        return jnp.stack(x.position(self.lattice.spacing), -1)


class Diagnostics(NamedTuple):
    """What `CheckedCount` reports.

    Attributes:
        samples: A path's hits, those in a window `WINDOW` times earlier, and then the
            entries of its estimate of ā/ε², if that is wanted.
        places: The hits in each bin of the period cell, for even and for odd paths.
    """

    samples: Joint
    places: Total


def _bins(flow: AbstractFlow) -> int:
    """Return the bins along each axis that the flow varies on."""
    return min(int(_BINS ** (1 / len(flow.axes))), 128)


class _State(NamedTuple):
    sites: SitesHit
    early: Float[Array, " paths"]
    places: Float[Array, "2 ..."]


class CheckedCount(GrowthCount):
    """The `Diagnostics`. The early window opens after so many blocks."""

    opening: Int32[Array | np.ndarray, ""]

    def init(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> _State:
        flow = stepper.process.flow
        places = jnp.zeros((2, *(_bins(flow) for _ in flow.axes)))
        return _State(super().init(stepper, index), jnp.zeros(index.size), places)

    def update(self, state: _State, *blocks: Block) -> _State:  # pyright: ignore
        (block,), ((here, table, hits), early, places) = blocks, state
        hashes, miss, end = self.lattice.meet(here, block, table)
        table, new, site = table.update(hashes, miss)
        # One site, drawn by its share, stands for all that the block hit.
        place = self._bin(hashes == site[None], here, block)
        entry = places.at[(block.index % 2).astype(jnp.int32), *place]
        counted = (block.index != PADDING) & (block.interval > 0)
        places = entry.add(jnp.where(counted, new, 0), mode="clip")
        early += jnp.where((block.number >= self.opening) & (block.interval == 0), new, 0)
        return _State(SitesHit(end, table, hits + new), early, places)

    def _bin(
        self, near: Bool[Array, "steps paths"], here: TiledPoint, block: Block
    ) -> list[Array]:
        """Return the place in the cell of the site that some steps are `near`."""
        flow, ends = block.stepper.process.flow, jnp.arange(1, len(near) + 1)[:, None]
        step = jnp.where(near, ends, 0).max(0, keepdims=True)
        move = tuple(jnp.take_along_axis(c, step, 0)[0] for c in block.path)
        offset = here.moved(move, self.lattice.spacing).offset
        # Up to a constant, the site is at the path's position less its offset from it.
        turns = (
            (block.start.offset[i] + move[i] - offset[i]) / flow.period[i]
            for i in flow.axes
        )
        return [(x % 1 * _bins(flow)).astype(jnp.int32) for x in turns]

    def save(self, state: _State) -> tuple[Array, Array | None]:  # pyright: ignore
        return super().save(state.sites)

    def finalize(  # pyright: ignore
        self, simulation: Simulation, index: Array, state: _State, saved: PyTree
    ) -> Counts:
        observables, sites = super().finalize(simulation, index, state.sites, saved)
        parts = jax.tree.leaves((observables.hits, state.early, observables.diffusivity))
        samples = jnp.concatenate([x.reshape(index.size, -1) for x in parts], 1)
        return Counts(
            Diagnostics(Joint(samples), Total(state.places.reshape(2, -1))), sites
        )
