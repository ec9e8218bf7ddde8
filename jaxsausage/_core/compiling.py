"""Compiling the inner loops, and laying out the tables that they read."""

import functools
from collections.abc import Callable
from typing import Any, Literal, ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float32, Int32

from .platforms import by_platform, on_accelerator, platform, target
from .transforms import has_tracers, under_jit_or_vmap
from .types import Numbers

_P = ParamSpec("_P")
_R = TypeVar("_R")
_Option: TypeAlias = tuple[str, Any]

# XLA's older code generator compiles in half the time, and its code is nearly as fast.
_QUICK = "xla_cpu_use_fusion_emitters", False
_FEW_PASSES = "xla_backend_optimization_level", 1
# XLA uses half of an AVX-512 register unless asked. Other CPUs ignore the request.
_WIDE_VECTORS = "xla_cpu_prefer_vector_width", 512
# When each core has a batch of its own, to split even a small gather only stalls both.
_ONE_CORE = "xla_disable_hlo_passes", "cpu-parallel-task-assigner"


@functools.cache
def _is_known(option: _Option) -> bool:
    """Return whether XLA has this option, since it makes no promise to keep any."""
    try:
        jax.jit(lambda x: x, compiler_options=dict([option])).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _accepted(*options: _Option) -> dict[str, Any]:
    return {} if on_accelerator() else dict(filter(_is_known, options))


def compiler_options() -> dict[str, Any]:
    """Return the options of XLA with which the package compiles its own kernels.

    Only the outermost `jit` takes options. So pass these to yours, as in
    `jax.jit(fn, compiler_options=js.compiler_options())`. They make paths on a CPU faster
    to compile and to run, and they change no result beyond rounding. The dictionary is
    empty on an accelerator, and leaves out any option that your XLA does not know.
    """
    with jax.core.eval_context():
        return _accepted(_QUICK, _WIDE_VECTORS, _ONE_CORE)


def _tuned_jit(
    fn: Callable[_P, _R], *options: _Option, donate: str = "none"
) -> Callable[_P, _R]:
    """Return `eqx.filter_jit(fn)`, with `options` where it is the outermost `jit`."""
    nested = eqx.filter_jit(fn)

    @functools.cache
    def outermost(is_accelerator: bool) -> Callable[_P, _R]:
        accepted = _accepted(*options) or None
        return eqx.filter_jit(fn, donate=donate, compiler_options=accepted)  # pyright: ignore

    @functools.wraps(fn)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if has_tracers(args, kwargs) or under_jit_or_vmap():
            return nested(*args, **kwargs)
        with target(platform()):
            return outermost(on_accelerator())(*args, **kwargs)

    return call


def kernel_jit(
    fn: Callable[_P, _R],
    donate: Literal["none", "all-except-first"] = "none",
    one_core: bool = True,
) -> Callable[_P, _R]:
    """Return `eqx.filter_jit(fn)`, tuned for long vectorised loops."""
    return _tuned_jit(fn, _QUICK, _WIDE_VECTORS, *[_ONE_CORE] * one_core, donate=donate)


def brief_jit(fn: Callable[_P, _R]) -> Callable[_P, _R]:
    """Return `eqx.filter_jit(fn)`, for what takes longer to compile than to run."""
    return _tuned_jit(fn, _QUICK, _FEW_PASSES)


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
    traced = jax.jit(compute)
    return by_platform(
        lambda: set_xla_metadata(traced(), inlineable="false"),  # pyright: ignore
        lambda: jax.lax.optimization_barrier(traced()),
    )


def take(table: Array, index: Array | int) -> Array:
    """Return rows of a table. Idle lanes may ask for any row, and ignore the answer."""
    return jnp.asarray(table).at[index].get(mode="clip", wrap_negative_indices=False)


def to_bits(floats: Numbers) -> Int32[np.ndarray, "..."]:
    return np.asarray(floats, np.float32).view(np.int32)


def from_bits(bits: Int32[Array, "*n"]) -> Float32[Array, "*n"]:
    return jax.lax.bitcast_convert_type(bits, jnp.float32)


def padded(table: np.ndarray) -> Int32[Array, "n ..."]:
    """Return the table, edge-padded to 2ⁿ rows so that similar tables share kernels."""
    widths = [(0, (1 << (len(table) - 1).bit_length()) - len(table))]
    widths += [(0, 0)] * (table.ndim - 1)
    return jnp.asarray(np.pad(table.astype(np.int32, copy=False), widths, "edge"))
