"""Remembering the last few results for a process."""

import functools
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

_P = ParamSpec("_P")
_R = TypeVar("_R")

_MAX_ENTRIES, _MAX_BYTES = 64, 2**26

_results: OrderedDict[Hashable, tuple[object, int]] = OrderedDict()
_lock = threading.Lock()


def remembered(fn: Callable[_P, _R]) -> Callable[_P, _R]:
    """Caches `fn` by the values of its arguments, which must hold no tracer.

    It tells apart all that `jit` does, and the contents of arrays too. Callers share the
    result, so they must not write to it.
    """

    @functools.wraps(fn)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        leaves, structure = jax.tree.flatten((args, kwargs))
        key = fn, jnp.result_type(float), structure, *map(_fingerprint, leaves)
        with _lock:
            if key in _results:
                _results.move_to_end(key)
                return _results[key][0]  # pyright: ignore
        result = fn(*args, **kwargs)
        size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(result))
        if size <= _MAX_BYTES:
            with _lock:
                _results[key] = result, size
                while len(_results) > _MAX_ENTRIES or _bytes_held() > _MAX_BYTES:
                    _results.popitem(last=False)
        return result

    return call


def _bytes_held() -> int:
    return sum(size for _, size in _results.values())


def _fingerprint(leaf: object) -> Hashable:
    if not eqx.is_array(leaf):
        return type(leaf), leaf
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):  # pyright: ignore
        return leaf.dtype, _fingerprint(jax.random.key_data(leaf))  # pyright: ignore
    array = np.asarray(leaf)
    return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
