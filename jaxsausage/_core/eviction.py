"""Letting go of compiled code, which JAX would keep for as long as the process lives.

Each new function, and each new size of a model's arrays, is compiled anew. That keeps tens
of megabytes and hundreds of memory maps, and Linux ends a process with too many maps.
"""

import functools
import gc
import time
from collections.abc import Hashable
from pathlib import Path

import equinox as eqx
import jax
from jaxtyping import PyTree

from .status import warn

MAX_FUNCTIONS = 12
_MAP_SHARE = 0.7  # This share of the system's limit leaves room for one more call.
_INTERVAL = 5  # The maps are counted once in this many seconds.

_functions: set[Hashable] = set()


def make_room_for(model: PyTree) -> None:
    """Drop compiled code if there is too much. Call this before compiling for a model."""
    key = _functions_in(model)
    if key and key not in _functions and len(_functions) >= MAX_FUNCTIONS:
        warn(
            f"Over {MAX_FUNCTIONS} distinct functions have been compiled, so all compiled "
            "code is dropped to free its memory. Each new lambda or closure is recompiled. "
            "To compile once, make the function an equinox.Module with array fields for "
            "what varies, or use jax.tree_util.Partial(fn, array).",
            UserWarning,
        )
        _drop_compiled_code()
    elif _lacks_maps(time.monotonic() // _INTERVAL):
        _drop_compiled_code()
    if key:
        _functions.add(key)


def forget() -> None:
    _functions.clear()
    _lacks_maps.cache_clear()


def _functions_in(model: PyTree) -> Hashable:
    """Return the key by which `jit` would tell the user's code in a model apart."""

    def is_foreign(x: object) -> bool:
        ours = type(x).__module__.startswith(__name__.split(".")[0] + ".")
        return not ours and (callable(x) or isinstance(x, eqx.Module))

    found = list(filter(is_foreign, jax.tree.leaves(model, is_foreign)))
    leaves, structure = jax.tree.flatten(found)
    static = (
        x if isinstance(x, Hashable) else id(x) for x in leaves if not eqx.is_array(x)
    )
    return (structure, *static) if found else None


@functools.lru_cache(1)
def _lacks_maps(interval: float) -> bool:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _MAP_SHARE * limit
    except OSError:
        return False


def _drop_compiled_code() -> None:
    forget()
    eqx.clear_caches()
    jax.clear_caches()
    gc.collect()
