"""Work that a CPU does in one function of machine code.

XLA's runtime dispatches each small operation by itself, and passes some between threads.
For a block of steps that is a third of the time. XLA spares its smallest loops this by
compiling each as one function, and JAX 0.10 does the same for any call that bears their
mark. It then fails on an operation that needs the runtime, so the mark goes only on calls
that are known to hold none.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import Array, PyTree

from .compiling import join, split
from .platforms import by_platform, on_accelerator

_R = TypeVar("_R")
_Arrays = list[Array]

_PLAIN = frozenset(
    """
    abs acos add add_any and argmax argmin asin atan atan2 bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp clz concatenate cond convert_element_type copy cos cosh
    cumsum custom_jvp_call custom_vmap_call div dynamic_slice dynamic_update_slice eq erf
    exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic
    lt max min mul ne neg not optimization_barrier or pad platform_index population_count
    pow random_unwrap random_wrap reduce_and reduce_or reduce_precision reduce_prod rem
    reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh slice split sqrt square squeeze stack stop_gradient
    sub tan tanh tile transpose unstack while xla_metadata_value xor
    """.split()  # noqa: SIM905
)
# Over more floats than this, XLA hands these to a library.
_REDUCTIONS, _MOST_REDUCED = {"reduce_sum", "reduce_max", "reduce_min"}, 2**15 - 1
_LEAST_TABLE = 2**14
# Later versions raise their own limit on such loops, and ignore the mark.
_NEEDS_MARK = jaxlib.version.__version_info__ < (0, 11)


def as_one_function(
    fn: Callable[..., _R], *args: PyTree, tuned: Callable[..., _R] | None = None
) -> _R:
    """Return `fn(*args)`, from one function of machine code if a CPU can do that.

    It must close over no tracer. A `tuned` one does the same, in a way that suits only one
    function.
    """
    if on_accelerator() or not _NEEDS_MARK:
        return fn(*args)
    (arrays, rest), outputs = split(args), []

    def run(fn: Callable, arrays: _Arrays) -> tuple[_Arrays, _Arrays]:
        results, others = split(fn(*join(arrays, rest)))
        outputs.append(others)
        # XLA aborts on a marked call with an unused argument, so all come back. A table
        # that is updated need not, and would have to be copied.
        tables = {(x.shape, x.dtype) for x in results if x.size >= _LEAST_TABLE}
        kept = [x for x in arrays if (x.shape, x.dtype) not in tables]
        return results, [*kept, jnp.zeros(0, jnp.int32)]  # As in `stored`.

    plain = jax.jit(functools.partial(run, fn))
    if not _can_be_marked(plain.trace(arrays).jaxpr):
        return join(plain(arrays)[0], outputs[0])

    @jax.custom_jvp
    @custom_vmap
    def marked(arrays: _Arrays) -> _Arrays:
        call = jax.jit(functools.partial(run, tuned)) if tuned else plain
        mark = {"inlineable": "false", "xla_cpu_small_call": "true"}
        results, kept = set_xla_metadata(call(arrays), **mark)  # pyright: ignore
        # JAX would drop the results that nothing reads.
        return jax.lax.optimization_barrier((results, kept))[0]

    # A batch of writes is a scatter, and so is a gather's transpose. Both need the runtime.
    @marked.fun.def_vmap  # pyright: ignore
    def in_batch(size: int, batched: list, arrays: _Arrays) -> tuple[list, list]:
        axes = [0 if x else None for x in batched[0]]
        results = jax.vmap(plain, (axes,))(arrays)[0]
        return results, [True] * len(results)

    marked.defjvp(lambda *x: jax.jvp(lambda arrays: plain(arrays)[0], *x))
    return join(by_platform(lambda: marked(arrays), lambda: plain(arrays)[0]), outputs[0])


def _can_be_marked(jaxpr: Jaxpr | Any) -> bool:
    atoms: list[Any] = [*jaxpr.outvars, *(x for eqn in jaxpr.eqns for x in eqn.invars)]
    # XLA replaces an empty argument by a constant, and so leaves it unused.
    used = {id(x) for x in atoms if x.aval.size}
    return used.issuperset(map(id, jaxpr.invars)) and _is_plain(jaxpr)


def _is_plain(jaxpr: Jaxpr | Any) -> bool:
    return all(map(_needs_no_runtime, jaxpr.eqns))


def _needs_no_runtime(eqn: JaxprEqn) -> bool:
    name, inner = eqn.primitive.name, jaxprs_in_params(eqn.params)
    if name in _REDUCTIONS:
        operand: Any = eqn.invars[0].aval
        return operand.size <= _MOST_REDUCED or operand.dtype.kind in "iub"
    if platforms := eqn.params.get("branches_platforms"):
        pairs = zip(eqn.params["branches"], platforms, strict=True)
        inner = [next(x for x, names in pairs if names is None or "cpu" in names)]
    elif name == "cond" or (name == "while" and len(eqn.outvars) == 1):
        return False  # A body may have only one result. See `stored`.
    return name in _PLAIN and all(map(_is_plain, inner))
