"""Scattered writes, which a CPU makes in plain loops that `as_one_function` can take."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int32, PyTree, Shaped

from .compiling import stored
from .platforms import by_platform

_UNROLL = 4  # A loop's own count would cost as much as a write.
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def scatter(
    array: Shaped[Array, " size"],
    entries: Int32[Array, "*n"],
    values: Shaped[Array, "*n"],
    how: str = "set",
) -> Shaped[Array, " size"]:
    """Return `array.at[entries].set(values)`, or its `add` or `multiply`, within bounds."""
    entries, values = entries.ravel(), jnp.broadcast_to(values, entries.shape).ravel()

    def in_turn() -> Array:
        places, numbers = _computed_first((entries, values))

        def write(i: Array, array: Array) -> Array:
            entry, value = _entry(places, i), _entry(numbers, i)
            if how != "set":
                value = getattr(jnp, how)(_entry(array, entry), value)
            return overwritten(array, value[None], entry)

        return jax.lax.fori_loop(0, len(entries), write, array, unroll=_UNROLL)

    def at_once() -> Array:
        return getattr(array.at[entries], how)(values, **_IN_BOUNDS)

    return by_platform(in_turn, at_once)


def with_flags_set(
    flags: Bool[Array, " size *row"],
    entries: Int32[Array, " n"],
    values: Bool[ArrayLike, "#n *row"] = True,
) -> Bool[Array, " size *row"]:
    """Return `flags.at[entries].max(values)`, within bounds."""
    given = jnp.broadcast_to(values, (len(entries), *flags.shape[1:]))

    def in_turn() -> Array:
        places, rows = stored(lambda: (entries, given))

        def write(i: Array, flags: Array) -> Array:
            row = _entry(flags, entry := _entry(places, i)) | _entry(rows, i)
            return overwritten(flags, row[None], entry, axis=0)

        return jax.lax.fori_loop(0, len(entries), write, flags)

    return by_platform(in_turn, lambda: flags.at[entries].max(given, **_IN_BOUNDS))


def chosen(
    mask: Bool[Array, "*n"], length: int
) -> tuple[Int32[Array, " length"], Int32[Array, ""]]:
    """Return the flat indices at which `mask` holds, then any others, and their number."""
    zeros = jnp.zeros(length, jnp.int32)

    def in_turn() -> tuple[Array, Array]:
        # XLA would compute the mask one entry at a time, as it does any array of flags.
        flags = _computed_first(mask.astype(jnp.int32)).ravel()

        def append(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            slots, count = found
            index = i.astype(jnp.int32)[None]
            return overwritten(slots, index, count), count + _entry(flags, i)

        first = zeros, jnp.int32(0)
        return jax.lax.fori_loop(0, mask.size, append, first, unroll=_UNROLL)

    def at_once() -> tuple[Array, Array]:
        counts = jnp.cumsum(mask.ravel(), dtype=jnp.int32)
        slots = zeros.at[jnp.where(mask.ravel(), counts - 1, length)]
        indices = jnp.arange(mask.size, dtype=jnp.int32)
        return slots.set(indices, mode="drop", wrap_negative_indices=False), counts[-1]

    return by_platform(in_turn, at_once)


def overwritten(array: Array, new: Array, first: Array, axis: int = -1) -> Array:
    """Return `array` with the `new` entries along an `axis`, from index `first`."""
    # On a mesh of explicit axes JAX wants both to know of it. XLA drops these selections.
    if jax.typeof(array).sharding.mesh != jax.typeof(new).sharding.mesh:
        pairs = (array, new), (new, array)
        array, new = (jnp.where(np.True_, x, other.ravel()[0]) for x, other in pairs)
    update = jax.lax.dynamic_update_slice_in_dim
    return update(array, new, first, axis, allow_negative_indices=False)


def _computed_first(arrays: PyTree) -> PyTree:
    return stored(lambda: jax.lax.optimization_barrier(arrays))


def _entry(array: Array, i: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, i, 0, False, allow_negative_indices=False)
