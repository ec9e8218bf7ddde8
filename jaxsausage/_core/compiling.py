"""Compiling the inner loops, and the small programs round them."""

import functools
from collections.abc import Callable
from typing import Any, Literal, ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from .transforms import has_tracers, under_jit_or_vmap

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
    """XLA makes no promise to keep its options."""
    try:
        jax.jit(lambda x: x, compiler_options=dict([option])).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _tuned_jit(
    fn: Callable[_P, _R], *options: _Option, donate: str = "none"
) -> Callable[_P, _R]:
    """`eqx.filter_jit`, with `options` on the CPU. Only the outermost `jit` takes any."""
    nested = eqx.filter_jit(fn)

    @functools.cache
    def outermost() -> Callable[_P, _R]:
        known = filter(_is_known, options) if jax.default_backend() == "cpu" else ()
        return eqx.filter_jit(fn, donate=donate, compiler_options=dict(known) or None)  # pyright: ignore

    @functools.wraps(fn)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if has_tracers(args, kwargs) or under_jit_or_vmap():
            return nested(*args, **kwargs)
        return outermost()(*args, **kwargs)

    return call


def kernel_jit(
    fn: Callable[_P, _R],
    donate: Literal["none", "all-except-first"] = "none",
    one_core: bool = True,
) -> Callable[_P, _R]:
    """`eqx.filter_jit`, tuned for long vectorised loops."""
    return _tuned_jit(fn, _QUICK, _WIDE_VECTORS, *[_ONE_CORE] * one_core, donate=donate)


def brief_jit(fn: Callable[_P, _R]) -> Callable[_P, _R]:
    """`eqx.filter_jit`, for what takes longer to compile than it will ever run."""
    return _tuned_jit(fn, _QUICK, _FEW_PASSES)


def stored(compute: Callable[[], _R]) -> _R:
    """The arrays `compute()`, written out once.

    On the CPU, XLA drops its barriers before it fuses, and would compute them again
    for every use. It leaves a call alone.
    """
    if jax.default_backend() != "cpu":
        return jax.lax.optimization_barrier(compute())
    return set_xla_metadata(jax.jit(compute)(), inlineable="false")  # pyright: ignore


def take(table: Array, index: Array | int) -> Array:
    """Rows of a table. Idle lanes may ask for any row at all, and ignore the answer."""
    return jnp.asarray(table).at[index].get(mode="clip", wrap_negative_indices=False)
