"""For each path, the chance that each site it has come near is still unhit.

Memory follows the sites that were visited, not the region that the path spans.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PyTree, UInt32

from .._sde.bridge import NEGLIGIBLE
from .._sde.integrate import AbstractFunctional
from .._sde.stepper import BLOCK

# A multiplier whose powers leave no short relation modulo 2³², so that nearby sites
# never share a hash.
_MULTIPLIER = 0x93D765DD
_GOLDEN = 0x9E3779B1
_EMPTY = 0
_LEAST_SLOTS, _SLOT_GROWTH = 1024, 8  # A coarse ladder, since each size compiles anew.
_IN_BOUNDS = {
    "mode": "promise_in_bounds",
    "unique_indices": True,
    "wrap_negative_indices": False,
}


def site_hash(site: tuple[Int32[Array, "*n"], ...]) -> UInt32[Array, "*n"]:
    """31 bits that stand for a site. Among n sites, a share n/2³² is lost to clashes."""
    terms = [
        c.astype(jnp.uint32) * jnp.uint32(pow(_MULTIPLIER, i + 1, 2**32))
        for i, c in enumerate(site)
    ]
    return functools.reduce(jnp.add, terms) | 1


class SiteTable(NamedTuple):
    """One open-addressing hash table for each path, with a power of two of slots.

    `survival` may hold several columns of slots, end to end. Paths lie along the last
    axis: idle ones all read the first slot, and so share its cache lines.
    """

    hashes: UInt32[Array, "slots paths"]
    survival: Float[Array, "columns*slots paths"]
    used: Int32[Array, " paths"]

    @classmethod
    def empty(cls, paths: int, slots: int, columns: int = 1) -> Self:
        hashes = jnp.full((slots, paths), _EMPTY, jnp.uint32)
        return cls(hashes, jnp.ones((columns * slots, paths)), jnp.zeros(paths, jnp.int32))

    def find(
        self, site: UInt32[Array, " paths"]
    ) -> tuple[Int32[Array, " paths"], UInt32[Array, " paths"]]:
        """Each path's slot for `site`, and what that holds: the site, or nothing yet."""
        slots = len(self.hashes)
        first = (site * jnp.uint32(_GOLDEN)) >> (33 - slots.bit_length())

        def taken(found: tuple[Array, Array]) -> Array:
            return (found[1] != site) & (found[1] != _EMPTY) & (site != _EMPTY)

        def probe(found: tuple[Array, Array]) -> tuple[Array, Array]:
            slot = (found[0] + taken(found).astype(jnp.int32)) & (slots - 1)
            return slot, _get(self.hashes, slot)

        slot = first.astype(jnp.int32)
        found = slot, _get(self.hashes, slot)
        return jax.lax.while_loop(lambda found: taken(found).any(), probe, found)

    def record(
        self,
        site: UInt32[Array, " paths"],
        miss: Float[Array, " paths"],
        column: ArrayLike = 0,
    ) -> tuple[Self, Float[Array, " paths"], Float[Array, " paths"]]:
        """Record a chance to `miss` one site.

        Also returns the site's survival before, and the chance that this is its first hit.
        """
        table, before, after = self.changed(site, lambda before: before * miss, column)
        return table, before, before - after

    def changed(
        self,
        site: UInt32[Array, " paths"],
        change: Callable[[Array], Array],
        column: ArrayLike = 0,
    ) -> tuple[Self, Float[Array, " paths"], Float[Array, " paths"]]:
        """The table with a `change` to one site's number, and that before and after."""
        site = jnp.where(is_full(self.used, len(self.hashes)), _EMPTY, site)
        present, (slot, holder) = site != _EMPTY, self.find(site)
        entry = slot + column * len(self.hashes)
        before = _get(self.survival, entry)
        after = jnp.where(present, change(before), before)
        table = type(self)(
            _put(self.hashes, slot, jnp.where(present, site, holder)),
            _put(self.survival, entry, after),
            self.used + (present & (holder == _EMPTY)).astype(jnp.int32),
        )
        return table, before, after

    def update(
        self,
        hashes: UInt32[Array, "steps paths"],
        miss: Float[Array, "steps paths"],
        column: ArrayLike = 0,
    ) -> tuple[Self, Float[Array, " paths"], UInt32[Array, " paths"]]:
        """Record steps that each `miss` a hashed site with some chance.

        Also returns the expected number of sites that they are the first to hit, and one
        of those sites, drawn in proportion to its share. A block of steps meets only a
        few sites, so it is folded site by site, not step by step.
        """
        hashes = relevant(hashes, miss)

        def update_site(carry: tuple) -> tuple:
            table, hits, drawn, site = carry
            chance = jnp.prod(jnp.where(hashes == site[None], miss, 1), axis=0)
            table, _, hit = table.record(site, chance, column)
            # The site's hash, scrambled once more, serves as a uniform.
            uniform = ((site ^ site >> 15) * jnp.uint32(_GOLDEN)).astype(
                hit.dtype
            ) / 2.0**32
            drawn = jnp.where(uniform * (hits + hit) < hit, site, drawn)
            return table, hits + hit, drawn, next_hash(hashes, site)

        first = hashes.max(axis=0)
        carry = self, jnp.zeros_like(miss[0]), first, first
        return jax.lax.while_loop(lambda c: c[3].any(), update_site, carry)[:3]

    def locate(
        self, hashes: UInt32[Array, "steps paths"]
    ) -> tuple[Int32[Array, "steps paths"], Int32[Array, "steps paths"]]:
        """Each step's slot, and the last step that has the same site."""
        steps = jnp.arange(len(hashes), dtype=jnp.int32)[:, None]

        def locate_site(carry: tuple) -> tuple:
            found, site = carry
            here = hashes == site[None]
            # In one array, since one pass over it is most of the cost.
            both = self.find(site)[0] * BLOCK + jnp.where(here, steps, 0).max(0)
            return jnp.where(here, both[None], found), next_hash(hashes, site)

        carry = jnp.zeros(hashes.shape, jnp.int32), hashes.max(axis=0)
        found, _ = jax.lax.while_loop(lambda c: c[1].any(), locate_site, carry)
        return found // BLOCK, found % BLOCK


class Counts(NamedTuple):
    """What each path measured, and how many sites its table holds."""

    values: PyTree
    sites: Int32[Array, " paths"]


class AbstractTableFunctional(AbstractFunctional):
    """A functional that keeps a `SiteTable`, and whose rows are `Counts`."""

    slots: int = eqx.field(static=True, kw_only=True, default=_LEAST_SLOTS)

    @property
    def table_bytes(self) -> float:
        return self.slots * (4 + jnp.result_type(float).itemsize)

    def overflowed(self, rows: Counts) -> Bool[ArrayLike, ""]:
        return is_full(rows.sites, self.slots).any()

    def enlarged(self) -> Self:
        return dataclasses.replace(self, slots=self.slots * _SLOT_GROWTH)


def slots_for(sites: float) -> int:
    """A table with room for the sites that a path comes near, if it hits this many."""
    slots = _LEAST_SLOTS
    while slots < 3 * sites:
        slots *= _SLOT_GROWTH
    return slots


def is_full(used: Int32[Array, " paths"], slots: int) -> Bool[Array, " paths"]:
    """Whether a path has stopped recording sites, so that its count is wrong."""
    return used >= slots * 3 // 4


def relevant(hashes: UInt32[Array, "*n"], miss: Float[Array, "*n"]) -> UInt32[Array, "*n"]:
    """The hashes of the steps that may hit. NaN is kept, so that it reaches the count."""
    return jnp.where(miss > 1 - NEGLIGIBLE, _EMPTY, hashes)


def next_hash(
    hashes: UInt32[Array, "steps paths"], site: UInt32[Array, " paths"]
) -> UInt32[Array, " paths"]:
    """Each path's greatest hash below `site`, or zero when there is none."""
    return jnp.where(hashes < site[None], hashes, _EMPTY).max(axis=0)


def look_up(column: Float[Array, "slots paths"], slots: Int32[Array, "*n paths"]) -> Array:
    return _entries(column, slots).get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def _entries(array: Array, slot: Int32[Array, "*n paths"]):
    # XLA's gather is several times faster with one index than with a pair.
    path = jax.lax.broadcasted_iota(slot.dtype, slot.shape, slot.ndim - 1)
    return array.ravel().at[slot * slot.shape[-1] + path]


def _get(array: Array, slot: Int32[Array, " paths"]) -> Array:
    return _entries(array, slot).get(**_IN_BOUNDS)


def _put(array: Array, slot: Int32[Array, " paths"], value: Array) -> Array:
    return _entries(array, slot).set(value, **_IN_BOUNDS).reshape(array.shape)
