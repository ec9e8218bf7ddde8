"""Compiling the inner loops, and laying out the tables that they read."""

import contextlib
import functools
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, DTypeLike, Float32, Int32, PyTree

from .platforms import by_platform, on_accelerator, platform, target
from .transforms import has_tracers, under_jit_or_vmap
from .types import Numbers

_P = ParamSpec("_P")
_R = TypeVar("_R")
_Option: TypeAlias = tuple[str, Any]

# A kernel is dropped once so many others, or so many new functions, were used after it.
MOST_KERNELS, MOST_FUNCTIONS = 256, 12
_ALIGNMENT = 64  # Bytes.

# XLA's older code generator compiles in half the time, and its code is nearly as fast.
_QUICK = "xla_cpu_use_fusion_emitters", False
_FEW_PASSES = "xla_backend_optimization_level", 1
# XLA uses half of an AVX-512 register unless asked. Other CPUs ignore the request.
_WIDE_VECTORS = "xla_cpu_prefer_vector_width", 512
# When each core has a batch of its own, to split even a small gather only stalls both.
_ONE_CORE = "xla_disable_hlo_passes", "cpu-parallel-task-assigner"


@functools.cache
def _is_known(*options: _Option) -> bool:
    """Return whether XLA has these options, since it makes no promise to keep any."""
    try:
        jax.jit(lambda x: x, compiler_options=dict(options)).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _accepted(*options: _Option) -> dict[str, Any]:
    if on_accelerator():
        return {}
    knows_all = _is_known(_QUICK, _FEW_PASSES, _WIDE_VECTORS, _ONE_CORE)
    return dict(options if knows_all else filter(_is_known, options))


def compiler_options() -> dict[str, Any]:
    """Return the options of XLA with which the package compiles its own kernels.

    Only the outermost `jit` takes options. So pass these to yours, as in
    `jax.jit(fn, compiler_options=js.compiler_options())`. They make paths on a CPU faster
    to compile and to run, and they change no result beyond rounding. The dictionary is
    empty on an accelerator, and leaves out any option that your XLA does not know.
    """
    with jax.core.eval_context():
        return _accepted(_QUICK, _WIDE_VECTORS, _ONE_CORE)


@jax.tree_util.register_static
class _Rest(tuple):
    """A tree's leaves, with `None` for each array, and its structure."""


def split(tree: PyTree) -> tuple[list[Array], tuple]:
    """Return a tree's arrays, and all the rest in a form that can be hashed."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(x) else x for x in leaves)
    return list(filter(eqx.is_array, leaves)), _Rest((others, structure))


def join(arrays: list[Array], rest: tuple) -> Any:
    """Return the tree that was `split`."""
    (others, structure), each = rest, iter(arrays)
    return structure.unflatten([next(each) if x is None else x for x in others])


class _Kernels:
    """The package's compiled code. JAX frees a kernel's code when its `jit` is dropped.

    Each kernel keeps megabytes, and tens of memory maps, and Linux ends a process that has
    too many maps. So those that were used least recently are dropped.
    """

    def __init__(self):
        self._each: OrderedDict[Hashable, tuple[Callable, int]] = OrderedDict()
        self._lock, self._functions = threading.Lock(), 0

    def get(self, key: Hashable, make: Callable[[], Callable]) -> Callable:
        with self._lock:
            kernel = self._each.pop(key, (None,))[0] or make()
            self._each[key] = kernel, self._functions
            while len(self._each) > MOST_KERNELS or self._oldest_age() > MOST_FUNCTIONS:
                self._each.popitem(last=False)
            return kernel

    def _oldest_age(self) -> int:
        return self._functions - next(iter(self._each.values()))[1]

    def age(self) -> None:
        """Note a user's new function, which suggests that an older one is done with."""
        self._functions += 1


_kernels = _Kernels()
age_kernels = _kernels.age


def _specialised(fn: Callable, rest: tuple, options: dict, donates: bool) -> Callable:
    def run(first: list[Array], others: list[Array]) -> tuple[list[Array], tuple]:
        head, (args, kwargs) = join(first, rest[0]), join(others, rest[1])
        return split(fn(*head, *args, **kwargs))

    run.__name__ = run.__qualname__ = fn.__name__
    return jax.jit(run, donate_argnums=(1,) * donates, compiler_options=options or None)


def jit(fn: Callable[_P, _R], *options: _Option, donate: bool = False) -> Callable[_P, _R]:
    """Return `eqx.filter_jit(fn)`, except that its code is kept in a bounded cache.

    Where it is the outermost `jit` it has the `options` of XLA, and if it may `donate`, it
    overwrites all arguments but the first.
    """

    @functools.wraps(fn)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        arrays, rest = zip(split(args[:1]), split((args[1:], kwargs)), strict=True)
        is_tuned = bool(options) and not (has_tracers(arrays) or under_jit_or_vmap())
        accepted, donates = _accepted(*options) if is_tuned else {}, donate and is_tuned
        forms = tuple((x.shape, x.dtype) for part in arrays for x in part)
        key = call, rest, forms, tuple(accepted), donates
        kernel = _kernels.get(key, lambda: _specialised(fn, rest, accepted, donates))
        with target(platform()) if is_tuned else contextlib.nullcontext():
            results, others = kernel(*arrays)
        # To wait lets Ctrl-C through, and keeps a loop from queueing work without end.
        return join(
            results if has_tracers(results) else jax.block_until_ready(results), others
        )

    return call


def kernel_jit(
    fn: Callable[_P, _R], donate: bool = False, few_passes: bool = False
) -> Callable[_P, _R]:
    """Return `jit(fn)`, tuned for long vectorised loops. Simple ones need `few_passes`."""
    options = _QUICK, _WIDE_VECTORS, _ONE_CORE, *[_FEW_PASSES] * few_passes
    return jit(fn, *options, donate=donate)


def wide_jit(fn: Callable[_P, _R]) -> Callable[_P, _R]:
    """Return `jit(fn)`, for a long loop that the older code generator runs far slower."""
    return jit(fn, _WIDE_VECTORS, _ONE_CORE)


def brief_jit(fn: Callable[_P, _R]) -> Callable[_P, _R]:
    """Return `jit(fn)`, for what takes longer to compile than to run."""
    return jit(fn, _QUICK, _FEW_PASSES)


def opaque(tree: _R) -> _R:
    """Return `tree`, whose arrays XLA then takes to be unknown and to change together.

    It cannot fold them as constants, which would change the rounding. And if one changes in
    a loop, XLA moves no work on the others out of the loop. Through many nested loops, such
    moves would take longer than all the rest of compiling.
    """
    if not has_tracers(tree):
        return tree
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.optimization_barrier(arrays), rest)


def stored(compute: Callable[[], _R]) -> _R:
    """Return the arrays `compute()`, written out once.

    On the CPU, XLA drops its barriers before it fuses, and would compute them again
    for every use. It leaves a call alone.
    """
    # In `as_one_function`, XLA fails on a call whose one result it would split among cores.
    traced = jax.jit(lambda: (compute(), jnp.zeros(0, np.int32)))

    def called() -> _R:
        arrays, empty = set_xla_metadata(traced(), inlineable="false")  # pyright: ignore
        return jax.tree.map(lambda x: jax.lax.optimization_barrier((x, empty))[0], arrays)

    return by_platform(called, lambda: jax.lax.optimization_barrier(traced()[0]))


def take(table: Array, index: Array | int) -> Array:
    """Return rows of a table. Idle lanes may ask for any row, and ignore the answer."""
    return jnp.asarray(table).at[index].get(mode="clip", wrap_negative_indices=False)


def to_bits(floats: Numbers) -> Int32[np.ndarray, "..."]:
    return np.asarray(floats, np.float32).view(np.int32)


def from_bits(bits: Int32[Array, "*n"]) -> Float32[Array, "*n"]:
    return jax.lax.bitcast_convert_type(bits, jnp.float32)


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return zeros that JAX takes over with no copy, on a CPU."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def padded(table: np.ndarray) -> Int32[Array, "n ..."]:
    """Return the table, edge-padded to 2ⁿ rows so that similar tables share kernels."""
    widths = [(0, (1 << (len(table) - 1).bit_length()) - len(table))]
    widths += [(0, 0)] * (table.ndim - 1)
    return jnp.asarray(np.pad(table.astype(np.int32, copy=False), widths, "edge"))
