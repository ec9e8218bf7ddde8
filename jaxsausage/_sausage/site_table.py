"""For each path, the chance that each site it has come near is still unhit.

Memory follows the sites that were visited, not the region that the path spans.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PyTree, Shaped, UInt32

from .._core.lockstep import greatest
from .._core.monte_carlo import POOLED_SLOTS, busy_lanes
from .._core.platforms import by_platform
from .._core.transforms import namespace, under_jit_or_vmap
from .._core.writes import scatter
from .._sde.hits import NEGLIGIBLE
from .._sde.integrate import AbstractFunctional

# A multiplier whose powers leave no short relation modulo 2³², so that nearby sites
# never share a hash.
_MULTIPLIER = 0x93D765DD
_GOLDEN = 0x9E3779B1
_EMPTY = 0
_LEAST_SLOTS = 1024
_IN_BOUNDS = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_DROP: dict[str, Any] = _IN_BOUNDS | {"mode": "drop"}
_PROBES = 8  # An accelerator tries so many slots in each turn of a loop.

_T = TypeVar("_T")
_Sites: TypeAlias = UInt32[Array, "*n paths"]
_Chances: TypeAlias = Float[Array, "*n paths"]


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

    def _entries(self, slot: Int32[Array, "*n paths"], column: Any = 0) -> Array:
        # XLA's gather is several times faster with one index than with a pair.
        paths = slot.shape[-1]
        path = jax.lax.broadcasted_iota(slot.dtype, slot.shape, slot.ndim - 1)
        if self.shares is None:
            return (slot + column * len(self.hashes)) * paths + path
        lanes = busy_lanes(self.shares, paths)
        start = jnp.where(path < lanes, slot * lanes, POOLED_SLOTS * paths)
        return start + path + column * self.hashes.size

    def look_up(self, array: Array, slots: Int32[Array, "*n paths"], column: Any = 0):
        """Return the entries of an `array` that is laid out as `survival` is."""
        return array.ravel().at[self._entries(slots, column)].get(**_IN_BOUNDS)

    def _put(
        self, array: Array, slot: Array, value: Array, where: Array, column: Any = 0
    ) -> Array:
        """Return the `array` with each `value` in its `slot`, `where` it has a site."""
        entries = self._entries(slot, column)
        if slot.ndim == 1:  # A CPU would sooner write every path's entry than branch.
            value = jnp.where(where, value, array.ravel().at[entries].get(**_IN_BOUNDS))
            flat = scatter(array.ravel(), entries, value)
        else:
            flat = (
                array.ravel().at[jnp.where(where, entries, array.size)].set(value, **_DROP)
            )
        return flat.reshape(array.shape)

    def _first_slot(self, site: _Sites) -> Int32[Array, "*n paths"]:
        spare_bits = jax.lax.clz(jnp.asarray(self.slots, jnp.uint32)) + 1
        return ((site * jnp.uint32(_GOLDEN)) >> spare_bits).astype(jnp.int32)

    def find(self, site: _Sites) -> tuple[Int32[Array, "*n paths"], _Sites]:
        """Return each path's slot for `site`, and what that holds: the site or nothing."""
        slot = self._first_slot(site)
        return jax.lax.while_loop(
            lambda found: greatest(_is_taken(found[1], site)),
            lambda found: self._probe(self.hashes, site, *found),
            (slot, self.look_up(self.hashes, slot)),
        )

    def _probe(
        self, hashes: Array, site: _Sites, slot: Array, holder: _Sites
    ) -> tuple[Array, _Sites]:
        """Return a later slot and its holder, unless this one will do for the `site`."""
        ahead = _is_taken(holder, site).astype(jnp.int32)
        if site.ndim > 1:
            offsets = jnp.expand_dims(jnp.arange(1, _PROBES, dtype=jnp.int32), (1, 2))
            window = (slot[None] + ahead[None] * offsets) & (self.slots - 1)
            is_taken = _is_taken(self.look_up(hashes, window), site[None])
            ahead *= jnp.where(is_taken, _PROBES, offsets).min(0)
        slot = (slot + ahead) & (self.slots - 1)
        return slot, self.look_up(hashes, slot)

    def _claim(self, site: _Sites) -> tuple[_Sites, Array, Bool[Array, "*n paths"]]:
        """Return the hashes with each `site` added, its slot, and whether it is new."""
        present = site != _EMPTY
        if site.ndim == 1:
            slot, holder = self.find(site)
            hashes = self._put(self.hashes, slot, site, present)
            return hashes, slot, present & (holder == _EMPTY)

        def claim(state: tuple) -> tuple:
            hashes, slot, is_new, holder, turns = state
            is_free = present & (holder == _EMPTY)
            # Of the sites that ask for one slot, the greatest gets it and the others go on.
            entries = jnp.where(is_free, self._entries(slot), hashes.size)
            hashes = hashes.at[entries].max(site, **_DROP)
            slot, holder = self._probe(hashes, site, slot, self.look_up(hashes, slot))
            return hashes, slot, is_new | is_free, holder, turns + 1

        def is_pending(state: tuple) -> Array:  # A tiny table may have no free slot.
            return greatest(present & (state[3] != site) & (state[4] < self.slots))

        # The loop carries the table flat, or XLA would copy it in every turn.
        hashes, slot = self.hashes.ravel(), self._first_slot(site)
        slot, holder = self._probe(hashes, site, slot, self.look_up(hashes, slot))
        first = hashes, slot, jnp.zeros_like(present), holder, 0
        hashes, slot, is_new, *_ = jax.lax.while_loop(is_pending, claim, first)
        return hashes.reshape(self.hashes.shape), slot, is_new

    def record(
        self, site: _Sites, miss: _Chances, column: ArrayLike = 0
    ) -> tuple[Self, _Chances, _Chances]:
        """Return the table after a chance to `miss` each site.

        With it come the site's survival before, and the chance that this is its first hit.
        """
        table, before, after = self.changed(site, lambda before: before * miss, column)
        return table, before, before - after

    def changed(
        self, site: _Sites, change: Callable[[Array], Array], column: ArrayLike = 0
    ) -> tuple[Self, _Chances, _Chances]:
        """Return the table with a `change` to each site's number, and its two values.

        A path's sites must differ from each other.
        """
        site = jnp.where(
            jnp.broadcast_to(is_full(self.used, self.slots), site.shape), 0, site
        )
        present, (hashes, slot, is_new) = site != _EMPTY, self._claim(site)
        before = self.look_up(self.survival, slot, column)
        after = jnp.where(present, change(before), before)
        survival = self._put(self.survival, slot, after, present, column)
        used = self.used + per_path(is_new.astype(jnp.int32))
        return type(self)(hashes, survival, used, self.shares), before, after

    def update(
        self,
        hashes: UInt32[Array, "steps paths"],
        miss: Float[Array, "steps paths"],
        column: ArrayLike = 0,
    ) -> tuple[Self, Float[Array, " paths"], UInt32[Array, " paths"]]:
        """Return the table after steps that each `miss` a hashed site with some chance.

        With it come the expected number of sites that they are the first to hit, and one
        of those sites, drawn in proportion to its share.
        """

        def visit(carry: tuple, site: _Sites, chance: _Chances) -> tuple:
            table, hits, drawn = carry
            table, _, hit = table.record(site, chance, column)
            # The site's hash, scrambled once more, serves as a uniform.
            scrambled = (site ^ site >> 15) * jnp.uint32(_GOLDEN)
            uniform = scrambled.astype(hit.dtype) / 2.0**32
            if site.ndim == 1:
                return (
                    table,
                    hits + hit,
                    jnp.where(uniform * (hits + hit) < hit, site, drawn),
                )
            # Of exponential clocks, each rings first in proportion to its rate.
            first = (hit / (1e-30 - jnp.log(uniform))).argmax(0, keepdims=True)
            return table, hit.sum(0), jnp.take_along_axis(site, first, 0)[0]

        first = self, jnp.zeros_like(miss[0]), relevant(hashes, miss).max(axis=0)
        return fold_sites(visit, first, hashes, miss)

    def unhit(
        self, hashes: UInt32[Array, "steps paths"], column: ArrayLike = 0
    ) -> tuple[Bool[Array, "steps paths"], Int32[Array, "steps paths"]]:
        """Return which steps have a site that is yet to be hit, and the last step at it."""
        steps = jnp.arange(len(hashes), dtype=jnp.int32)[:, None]

        def survives(site: _Sites) -> Bool[Array, "*n paths"]:
            survival = self.look_up(self.survival, self.find(site)[0], column)
            return (site != _EMPTY) & (survival > NEGLIGIBLE)

        def last_step(site: _Sites) -> Array:
            if site.ndim == 1:
                last = jnp.where(hashes == site[None], steps, 0).max(0)
            else:
                last = jnp.where(hashes[:, None] == site[None], steps[:, None], 0).max(0)
            return jnp.where(survives(site), last, -1)

        last = per_step(last_step, hashes)
        return last >= 0, jnp.maximum(last, 0)


def per_step(
    fn: Callable[[_Sites], Array], hashes: UInt32[Array, "steps paths"]
) -> Shaped[Array, "steps paths"]:
    """Return `fn` of each step's site. A CPU calls it once for each of a path's sites."""

    def add_site(carry: tuple) -> tuple:
        found, site = carry
        new = jnp.where(hashes == site[None], fn(site)[None], found)
        return new, _next_hash(hashes, site)

    def in_turn() -> Array:
        none = jnp.broadcast_to(fn(jnp.zeros_like(hashes[0])), hashes.shape)
        first = none, hashes.max(axis=0)
        return jax.lax.while_loop(lambda x: x[1].any(), add_site, first)[0]

    return by_platform(in_turn, lambda: fn(hashes))


def fold_sites(
    visit: Callable[[_T, _Sites, _Chances], _T],
    carry: _T,
    hashes: UInt32[Array, "steps paths"],
    miss: Float[Array, "steps paths"],
) -> _T:
    """Return `carry` after `visit(carry, site, chance of a miss)` for a block's sites.

    A block meets only a few sites, so a CPU visits one of each path's at a time. An
    accelerator would wait for the host in each turn. It visits all at once, with a leading
    axis of steps on which each site stands at its last step alone.
    """
    hashes = relevant(hashes, miss)

    def visit_one(state: tuple[_T, _Sites]) -> tuple[_T, _Sites]:
        carry, site = state
        chance = jnp.prod(jnp.where(hashes == site[None], miss, 1), axis=0)
        return visit(carry, site, chance), _next_hash(hashes, site)

    def in_turn() -> _T:
        first = carry, hashes.max(axis=0)
        return jax.lax.while_loop(lambda x: x[1].any(), visit_one, first)[0]

    def at_once() -> _T:
        # One sum serves both ends, since XLA would store the pairs of steps for two. It is
        # positive if the site comes again, and otherwise the logarithm of its chance.
        is_later = np.tri(len(hashes), k=-1, dtype=bool)[:, :, None]
        logs = jnp.where(is_later, 1e6, jnp.maximum(jnp.log(miss), -1e3)[:, None])
        sums = jnp.where(hashes[:, None] == hashes[None], logs, 0).sum(0)
        return visit(
            carry, jnp.where(sums > 0, _EMPTY, hashes), jnp.exp(jnp.minimum(sums, 0))
        )

    return by_platform(in_turn, at_once)


def _is_taken(holder: _Sites, site: _Sites) -> Bool[Array, "*n paths"]:
    return (holder != site) & (holder != _EMPTY) & (site != _EMPTY)


def per_path(x: Shaped[Array, "*n paths"]) -> Shaped[Array, " paths"]:
    """Return the sum over the sites that were visited at once."""
    return x.sum(range(x.ndim - 1), x.dtype)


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


def _next_hash(
    hashes: UInt32[Array, "steps paths"], site: UInt32[Array, " paths"]
) -> UInt32[Array, " paths"]:
    """Return each path's greatest hash below `site`, or zero when there is none."""
    return jnp.where(hashes < site[None], hashes, _EMPTY).max(axis=0)
