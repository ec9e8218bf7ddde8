"""For each path, the chance that each site it has come near is still unhit.

Memory follows the sites that were visited, not the region that the path spans.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PyTree, UInt32

from .._core.monte_carlo import POOLED_SLOTS, busy_lanes
from .._core.transforms import namespace, under_jit_or_vmap
from .._sde.hits import NEGLIGIBLE
from .._sde.integrate import AbstractFunctional
from .._sde.stepper import BLOCK

# A multiplier whose powers leave no short relation modulo 2³², so that nearby sites
# never share a hash.
_MULTIPLIER = 0x93D765DD
_GOLDEN = 0x9E3779B1
_EMPTY = 0
_LEAST_SLOTS = 1024
_IN_BOUNDS = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def site_hash(site: tuple[Int32[Array, "*n"], ...]) -> UInt32[Array, "*n"]:
    """Return 31 bits for a site. Among n sites, a share n/2³² is lost to clashes."""
    powers = [jnp.uint32(pow(_MULTIPLIER, i + 1, 2**32)) for i in range(len(site))]
    terms = [c.astype(jnp.uint32) * x for c, x in zip(site, powers, strict=True)]
    return functools.reduce(jnp.add, terms) | 1


class SiteTable(NamedTuple):
    """One open-addressing hash table for each path, with a power of two of slots.

    `survival` may hold several columns of slots, end to end. Paths lie along the last
    axis: idle ones all read the first slot, and so share its cache lines.
    """

    hashes: UInt32[Array, "slots paths"]
    survival: Float[Array, "columns*slots paths"]
    used: Int32[Array, " paths"]
    # If the number of slots is traced, this is it. The arrays are then a pool of fixed
    # size, which serves as many paths as it can. The others count as full, and have one
    # empty slot each in the last row.
    shares: Int32[Array, ""] | None = None

    @classmethod
    def empty(cls, paths: int, slots: Any, columns: int = 1) -> Self:
        rows, used, shares = slots, jnp.zeros(paths, jnp.int32), None
        if not isinstance(slots, int):
            rows, shares = POOLED_SLOTS + 1, slots.astype(jnp.int32)
            is_busy = jnp.arange(paths, dtype=jnp.int32) < busy_lanes(shares, paths)
            used = jnp.where(is_busy, used, shares)
        hashes = jnp.full((rows, paths), _EMPTY, jnp.uint32)
        return cls(hashes, jnp.ones((columns * rows, paths)), used, shares)

    @property
    def slots(self) -> Any:
        return len(self.hashes) if self.shares is None else self.shares

    def _entries(self, array: Array, slot: Int32[Array, "*n paths"], column: Any = 0):
        # XLA's gather is several times faster with one index than with a pair.
        paths = slot.shape[-1]
        path = jax.lax.broadcasted_iota(slot.dtype, slot.shape, slot.ndim - 1)
        if self.shares is None:
            return array.ravel().at[(slot + column * len(self.hashes)) * paths + path]
        lanes = busy_lanes(self.shares, paths)
        start = jnp.where(path < lanes, slot * lanes, POOLED_SLOTS * paths)
        return array.ravel().at[start + path + column * self.hashes.size]

    def look_up(self, array: Array, slots: Int32[Array, "*n paths"], column: Any = 0):
        """Return the entries of an `array` that is laid out as `survival` is."""
        return self._entries(array, slots, column).get(**_IN_BOUNDS)

    def _put(self, array: Array, slot: Array, value: Array, column: Any = 0) -> Array:
        entries = self._entries(array, slot, column)
        return entries.set(value, unique_indices=True, **_IN_BOUNDS).reshape(array.shape)

    def find(
        self, site: UInt32[Array, " paths"]
    ) -> tuple[Int32[Array, " paths"], UInt32[Array, " paths"]]:
        """Return each path's slot for `site`, and what that holds: the site or nothing."""
        spare_bits = jax.lax.clz(jnp.asarray(self.slots, jnp.uint32)) + 1
        first = (site * jnp.uint32(_GOLDEN)) >> spare_bits

        def taken(found: tuple[Array, Array]) -> Array:
            return (found[1] != site) & (found[1] != _EMPTY) & (site != _EMPTY)

        def probe(found: tuple[Array, Array]) -> tuple[Array, Array]:
            slot = (found[0] + taken(found).astype(jnp.int32)) & (self.slots - 1)
            return slot, self.look_up(self.hashes, slot)

        slot = first.astype(jnp.int32)
        found = slot, self.look_up(self.hashes, slot)
        return jax.lax.while_loop(lambda found: taken(found).any(), probe, found)

    def record(
        self,
        site: UInt32[Array, " paths"],
        miss: Float[Array, " paths"],
        column: ArrayLike = 0,
    ) -> tuple[Self, Float[Array, " paths"], Float[Array, " paths"]]:
        """Return the table after a chance to `miss` one site.

        With it come the site's survival before, and the chance that this is its first hit.
        """
        table, before, after = self.changed(site, lambda before: before * miss, column)
        return table, before, before - after

    def changed(
        self,
        site: UInt32[Array, " paths"],
        change: Callable[[Array], Array],
        column: ArrayLike = 0,
    ) -> tuple[Self, Float[Array, " paths"], Float[Array, " paths"]]:
        """Return the table with a `change` to a site's number, and its two values."""
        site = jnp.where(is_full(self.used, self.slots), _EMPTY, site)
        present, (slot, holder) = site != _EMPTY, self.find(site)
        before = self.look_up(self.survival, slot, column)
        after = jnp.where(present, change(before), before)
        hashes = self._put(self.hashes, slot, jnp.where(present, site, holder))
        survival = self._put(self.survival, slot, after, column)
        used = self.used + (present & (holder == _EMPTY)).astype(jnp.int32)
        table = type(self)(hashes, survival, used, self.shares)
        return table, before, after

    def update(
        self,
        hashes: UInt32[Array, "steps paths"],
        miss: Float[Array, "steps paths"],
        column: ArrayLike = 0,
    ) -> tuple[Self, Float[Array, " paths"], UInt32[Array, " paths"]]:
        """Return the table after steps that each `miss` a hashed site with some chance.

        With it come the expected number of sites that they are the first to hit, and one
        of those sites, drawn in proportion to its share. A block of steps meets only a
        few sites, so it is folded site by site, not step by step.
        """
        hashes = relevant(hashes, miss)

        def update_site(carry: tuple) -> tuple:
            table, hits, drawn, site = carry
            chance = jnp.prod(jnp.where(hashes == site[None], miss, 1), axis=0)
            table, _, hit = table.record(site, chance, column)
            # The site's hash, scrambled once more, serves as a uniform.
            scrambled = (site ^ site >> 15) * jnp.uint32(_GOLDEN)
            uniform = scrambled.astype(hit.dtype) / 2.0**32
            drawn = jnp.where(uniform * (hits + hit) < hit, site, drawn)
            return table, hits + hit, drawn, next_hash(hashes, site)

        first = hashes.max(axis=0)
        carry = self, jnp.zeros_like(miss[0]), first, first
        return jax.lax.while_loop(lambda c: c[3].any(), update_site, carry)[:3]

    def locate(
        self, hashes: UInt32[Array, "steps paths"]
    ) -> tuple[Int32[Array, "steps paths"], Int32[Array, "steps paths"]]:
        """Return each step's slot, and the last step that has the same site."""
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

    slots: Any = eqx.field(kw_only=True, default=_LEAST_SLOTS)  # pyright: ignore

    @property
    def table_bytes(self) -> float:
        slots = self.slots if isinstance(self.slots, int) else 0
        slots = max(slots, POOLED_SLOTS * under_jit_or_vmap(self))
        return slots * (4 + jnp.result_type(float).itemsize)

    def with_slots(self, slots: Any) -> Self:
        return dataclasses.replace(self, slots=slots)

    def overflowed(self, rows: Counts) -> Bool[ArrayLike, ""]:
        return is_full(rows.sites.max(), self.slots)


def slots_for(sites: Any) -> Any:
    """Return a table's size for the sites that a path comes near, if it hits this many."""
    xp = namespace(sites)
    # On the host each size compiles anew, so its ladder is coarse.
    bits = 3 if xp is np else 1
    rungs = xp.ceil(xp.log2(xp.fmax(3 * sites / _LEAST_SLOTS, 1)) / bits)
    slots = _LEAST_SLOTS << bits * rungs.astype(np.int32)
    return int(slots) if xp is np else slots.astype(float)


def is_full(used: Any, slots: Any) -> Bool[Array, "*paths"]:
    """Return whether a path has stopped recording sites, so that its count is wrong."""
    return used >= namespace(used, slots).asarray(slots * 3 // 4, used.dtype)


def relevant(hashes: UInt32[Array, "*n"], miss: Float[Array, "*n"]) -> UInt32[Array, "*n"]:
    """Return the hashes of the steps that may hit. NaN is kept, to reach the count."""
    return jnp.where(miss > 1 - NEGLIGIBLE, _EMPTY, hashes)


def next_hash(
    hashes: UInt32[Array, "steps paths"], site: UInt32[Array, " paths"]
) -> UInt32[Array, " paths"]:
    """Return each path's greatest hash below `site`, or zero when there is none."""
    return jnp.where(hashes < site[None], hashes, _EMPTY).max(axis=0)
