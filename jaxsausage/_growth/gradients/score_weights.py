"""What each step's score is multiplied by.

Any function of the past alone is uncorrelated with a step's score; and since the flow
preserves volume, so is any function of the future alone. So the count N of sites hit is
replaced by N − N(past) − N(future): the sites that are hit at that time alone, less those
that are hit both before and after it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32, UInt32

from ..._core.positions import TiledPoint
from ..._core.random import Stream, normals
from ..._core.types import Scalar
from ..._sausage.site_count import AbstractSiteCount
from ..._sausage.site_table import Counts, SiteTable, next_hash, relevant
from ..._sde.integrate import Block, Simulation
from ..._sde.stepper import Stepper

BINS = 256  # The horizon is cut into this many bins, and the steps in a bin share a weight.
_GOLDEN = 0x9E3779B1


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
        hashes, number = relevant(hashes, miss), block.first * jnp.uint32(_GOLDEN)

        def meet_site(carry: tuple[HitHistory, Array]) -> tuple[HitHistory, Array]:
            state, site = carry
            chance = jnp.prod(jnp.where(hashes == site[None], miss, 1), axis=0)
            draw = block.index, site + number, 2, Stream.HIT_THRESHOLDS
            u, v = normals(block.stepper.key, *draw)
            hit = jnp.where(jnp.exp(-(u * u + v * v) / 2) > chance, site, 0)
            return record_hits(state, hit, now, block.interval > 0), next_hash(hashes, site)

        carry = state._replace(position=end), hashes.max(axis=0)
        return jax.lax.while_loop(lambda c: c[1].any(), meet_site, carry)[0]

    def finalize(
        self, simulation: Simulation, index: Array, state: HitHistory, saved: None
    ):
        return Counts((state.firsts, state.jumps.cumsum(0)), state.table.used)


def record_hits(
    state: HitHistory,
    site: UInt32[Array, " paths"],
    now: Int32[Array, ""],
    counts: Bool[Array, ""],
) -> HitHistory:
    """Return the state with a hit at `site`, which changes the weights if it `counts`."""
    # A first hit adds 1 to its bin. A later hit takes 1 from each bin since the last hit.
    table, latest, _ = state.table.changed(site, lambda _: 2 + now.astype(float))
    hit, again = counts & (site != 0), latest >= 2
    fall = jnp.where(again, latest.astype(jnp.int32) - 2, now + 1)
    bins = jnp.stack([jnp.full_like(fall, now), fall])
    paths = jnp.arange(len(site), dtype=jnp.int32)[None]
    sizes = jnp.where(hit[None], jnp.array([[1.0], [-1.0]]), 0)
    jumps = state.jumps.at[bins, paths].add(sizes, mode="promise_in_bounds")
    return HitHistory(
        state.position, table, state.firsts + jnp.where(again, 0, sizes[0]), jumps
    )
