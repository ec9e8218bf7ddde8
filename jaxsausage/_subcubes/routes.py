"""How a measurement of a sausage runs: at once, as a batch, or as one compiled program."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import PyTree

from .._core.compiling import kernel_jit
from .._core.transforms import detached, has_tracers, on_host, under_jit_or_vmap
from .._shapes.base import AbstractShape
from .execution import each_path
from .sausage import outline

# A measure takes a shape and more arguments, whose arrays are all NumPy's or all traced.
Measure: TypeAlias = Callable[..., PyTree]


def measured(measure: Measure, shape: AbstractShape, *args: Any) -> PyTree:
    """Return `measure(shape, *args)`, with no derivatives."""
    shape, args = detached((shape, args))
    if under_jit_or_vmap() or _closes_over_tracers(shape):
        return _compiled(measure, shape, *args)
    if has_tracers(shape, args):
        return _batched(measure, shape, *args)
    return _at_once(measure, shape, *args)


def _closes_over_tracers(shape: AbstractShape) -> bool:
    if not has_tracers(shape):
        return has_tracers(outline(shape))
    return has_tracers(eqx.filter_make_jaxpr(outline)(shape)[0].consts)


def _at_once(measure: Measure, shape: AbstractShape, *args: Any) -> PyTree:
    with np.errstate(all="ignore"):  # Bad values end in a status, as they do in XLA.
        return measure(shape, *on_host(args))


def _batched(measure: Measure, *args: Any) -> PyTree:
    """Return the measure under `vmap` alone, whose rule hands the values to threads."""
    arrays, static = eqx.partition(args, eqx.is_array)

    def compiled(arrays: PyTree) -> PyTree:
        return _compiled(measure, *eqx.combine(arrays, static))

    call = custom_vmap(compiled)

    @call.def_vmap
    def rule(count: int, batched: list[PyTree], arrays: PyTree) -> tuple[PyTree, PyTree]:
        arrays = on_host(arrays)

        def row(i: int) -> tuple:
            mine = jax.tree.map(lambda x, rows: x[i] if rows else x, arrays, batched[0])
            return eqx.combine(mine, static)

        if count == 0:  # There is no path to learn the results' shapes from.
            axes = jax.tree.map(lambda rows: 0 if rows else None, tuple(batched))
            shapes = jax.eval_shape(jax.vmap(compiled, axes), arrays)
            results = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        elif has_tracers(arrays):  # An outer `vmap` shares out its batches in turn.
            rows = [measured(measure, *row(i)) for i in range(count)]
            results = jax.tree.map(lambda *xs: jnp.stack(xs), *rows)
        else:
            results = each_path(lambda i: _at_once(measure, *row(i)), count)
        return jax.tree.map(jnp.asarray, results), jax.tree.map(lambda _: True, results)

    return call(arrays)


@functools.partial(kernel_jit, one_core=False)
def _compiled(measure: Measure, *args: Any) -> PyTree:
    """Return the compiled measure, which runs as a loop under `vmap`."""
    # A batched search would copy its whole stack at every step.
    closure = eqx.filter_closure_convert(lambda: measure(*args))
    arrays, code = eqx.partition(closure, eqx.is_array)
    return sequential_vmap(lambda arrays: eqx.combine(arrays, code)())(detached(arrays))
