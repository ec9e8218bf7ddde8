"""Remembering the last few solves of the cell problem."""

import functools
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .sampling import Cell

_Result = TypeVar("_Result")

MAX_ENTRIES, MAX_BYTES = 64, 2**26

_results: OrderedDict[Hashable, PyTree] = OrderedDict()
_lock = threading.Lock()


def remembered(solve: Callable[..., _Result]) -> Callable[..., _Result]:
    """Return a cached `solve(cell, *settings)`, whose shared results must not be changed.

    The key is a digest of the cell, which is all that a solver reads. So a result cannot
    outlive a change to a user's function, and nothing of the user's is kept alive.
    """

    @functools.wraps(solve)
    def cached(cell: Cell, *settings: float) -> _Result:
        leaves, layout = jax.tree.flatten(cell)
        key = solve, settings, jnp.result_type(float), layout, *map(_digest, leaves)
        with _lock:
            if key in _results:
                _results.move_to_end(key)
                return _results[key]
        result = solve(cell, *settings)
        if _bytes_in(result) <= MAX_BYTES:
            with _lock:
                _results[key] = result
                while (
                    len(_results) > MAX_ENTRIES
                    or _bytes_in([*_results.values()]) > MAX_BYTES
                ):
                    _results.popitem(last=False)
        return result

    return cached


def forget() -> None:
    """Empty the cache, as a benchmark must."""
    with _lock:
        _results.clear()


def _digest(array: np.ndarray) -> Hashable:
    return array.shape, hashlib.sha256(np.ascontiguousarray(array).data).digest()


def _bytes_in(tree: PyTree) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))
