"""One compiled search for eager calls, `jit` and `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from .._core.checks import LimitError
from .._core.compiling import aligned, join, kernel_jit, split
from .._core.control import at_once
from .._core.parallel import batch_width
from .._core.transforms import detached, has_tracers, on_host, under_jit_or_vmap
from .._shapes.base import AbstractShape
from .cube import Vectors
from .grid import Found, search
from .lists import MOST_ITEMS, ROW, Index

_R = TypeVar("_R")

# Paths are padded to this length, or to a doubling of it, so that they share programs. With
# the factor of three, no power of two and few of ten lie near a change.
_LEAST_ROOM = 3 * 2**16
_CPU_NUMBERS = 2**21  # A longer list of work would only crowd a CPU's cache.


def searched(
    finish: Callable[[Found], _R],
    shape: AbstractShape,
    path: Any,
    offsets: Any,
    levels: int,
) -> _R:
    """Return `finish` of what `search` finds for one path, with no derivatives."""
    shape, path, offsets = detached((shape, path, offsets))
    if (most := max(len(path), len(offsets))) > MOST_ITEMS // 2:
        raise LimitError(f"{most:.2g} points or offsets are more than can be numbered.")
    used = len(path)
    if not under_jit_or_vmap():  # The caller's `jit` compiles for each length anyway.
        least = 3 * ROW if has_tracers(shape, path, offsets) else _LEAST_ROOM
        path = _padded(path, least << ((used - 1) // least).bit_length())
    return _finished(finish, shape, path, np.int32(used), offsets, levels)


def _padded(path: Vectors, room: int) -> Vectors:
    """Return the path with its last point repeated. The host compiles nothing for that."""
    if has_tracers(path):
        return jnp.pad(path, ((0, room - len(path)), (0, 0)), "edge")
    padded, given = aligned((room, path.shape[1]), path.dtype), np.asarray(path)
    padded[: len(path)], padded[len(path) :] = given, given[-1]
    return jax.device_put(padded, may_alias=True)


@at_once
def _finished(finish: Callable[[Found], _R], *args: Any) -> _R:
    return finish(on_host(_search_one(*args)))


@functools.partial(kernel_jit, few_passes=True)
def _search_one(
    shape: AbstractShape, path: Vectors, used: Index, offsets: Vectors, levels: int
) -> Found:
    stack = jax.tree.map(lambda x: x[None], (path, offsets))
    return jax.tree.map(lambda x: x[0], _search_stack(shape, used, levels, stack))


def _search_stack(shape: AbstractShape, used: Index, levels: int, stack: tuple) -> Found:
    """Return what is found for a stack of paths and offsets, which `vmap` makes longer."""
    (arrays, rest), (paths, offsets) = split(shape), stack
    numbers = paths.size + offsets.size + (len(paths) << levels * shape.dim)

    @custom_vmap
    def run(arrays: list[Array], used: Index, stack: tuple) -> Found:
        return search(join(arrays, rest), used, stack[0], stack[1], levels)

    @run.def_vmap
    def run_batch(size: int, batched: list, *args: PyTree) -> tuple[Found, PyTree]:
        # Paths share a search if they share their shape, and as far as memory allows.
        on_cpu = max(_CPU_NUMBERS // numbers, 1)
        most = min(batch_width(on_cpu, 16 * numbers, size), MOST_ITEMS // numbers)
        most = 0 if any(batched[0]) else most
        if 0 < size <= most:

            def joined(x: Array, is_batched: bool) -> Array:
                x = x if is_batched else jnp.broadcast_to(x, (size, *x.shape))
                return x.reshape(size * len(paths), *x.shape[2:])

            longer = jax.tree.map(joined, args[2], batched[2])
            found = _search_stack(join(args[0], rest), args[1], levels, longer)
            found = jax.tree.map(lambda x: x.reshape(size, -1, *x.shape[1:]), found)
        else:
            mapped, shared = eqx.partition(list(args), batched)
            equal = [k for k in range(2, min(most, size) + 1) if size % k == 0]
            one = lambda own: run(*eqx.combine(own, shared))  # noqa: E731
            found = jax.lax.map(one, mapped, batch_size=max(equal, default=None))
        return found, jax.tree.map(lambda _: True, found)

    return run(arrays, used, stack)
