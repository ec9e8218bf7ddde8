"""Variants of a kernel for a CPU and for an accelerator.

A variant of the same sizes is chosen when the code is compiled. Sizes must be fixed before
that, so they follow the default device.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jaxtyping import PyTree

from .jaxprs import bind, interpret

_R = TypeVar("_R")

# An accelerator takes up to so many steps, and operations, in one turn of a scan. The time
# to compile grows faster than their number.
_MOST_STEPS, _MOST_OPERATIONS = 16, 4000

# The platform to trace for, where that is known. It spares tracing the other variants, and
# lets a test run an accelerator's on a CPU.
target = jax.make_user_context(None)


def devices() -> list[Any]:
    """Return the device that the user chose, or else all of this process's."""
    chosen = jax.default_device.value
    if isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[:1]
    return jax.local_devices() if chosen is None else [chosen]


def platform() -> str:
    return target.value or devices()[0].platform


def on_accelerator() -> bool:
    return platform() != "cpu"


def by_platform(cpu: Callable[[], _R], accelerator: Callable[[], _R]) -> _R:
    """Return the result of the variant for the platform that the code is compiled for."""
    if target.value is None:
        return jax.lax.platform_dependent(cpu=cpu, default=accelerator)
    return accelerator() if on_accelerator() else cpu()


def scan(step: Callable, carry: _R, xs: PyTree) -> tuple[_R, PyTree]:
    """Return `jax.lax.scan(step, carry, xs)`, in few launches on an accelerator."""
    arguments = step, carry, xs
    return by_platform(lambda: jax.lax.scan(*arguments), lambda: _unrolled(*arguments))


def _unrolled(step: Callable, carry: _R, xs: PyTree) -> tuple[_R, PyTree]:
    step, operations = _hoisted(step, carry, jax.tree.map(lambda x: x[0], xs))
    together = min(
        _MOST_STEPS, 1 << max(_MOST_OPERATIONS // operations, 1).bit_length() - 1
    )
    leaves, structure = jax.tree.flatten(carry)
    if len({(jnp.shape(x), jnp.result_type(x)) for x in leaves}) != 1:
        return jax.lax.scan(step, carry, xs, unroll=together)

    # Each array of the carry would take a launch to copy.
    def stacked_step(stack: Any, x: PyTree) -> tuple[Any, PyTree]:
        carry, y = step(structure.unflatten(stack), x)
        return jnp.stack(jax.tree.leaves(carry)), y

    stack, ys = jax.lax.scan(stacked_step, jnp.stack(leaves), xs, unroll=together)
    return structure.unflatten(stack), ys


def _hoisted(fn: Callable, *args: PyTree) -> tuple[Callable, int]:
    """Return `fn`, with the work that needs no argument done, and its operations left.

    XLA would leave such work in a GPU's loop, where each scalar of it takes a launch.
    """
    closed, form = jax.make_jaxpr(fn, return_shape=True)(*args)
    unknown, found, left = object(), [], []

    def ahead(eqn: JaxprEqn, *inputs: Any) -> list[Any]:
        waits = eqn.effects or any(x is unknown for x in inputs)
        found.append(None if waits else bind(eqn, *inputs))
        left.extend([eqn] if waits else [])
        return [unknown] * len(eqn.outvars) if waits else found[-1]

    interpret(closed, [unknown] * len(closed.invars), ahead)

    def rest(*args: PyTree) -> PyTree:
        each = iter(found)
        results = interpret(
            closed, jax.tree.leaves(args), lambda *x: next(each) or bind(*x)
        )
        return jax.tree.structure(form).unflatten(results)

    return rest, max(_operations(left), 1)


def _operations(eqns: list[JaxprEqn]) -> int:
    """Return their number. A loop is launched apart, and so is not worth repeating."""
    inner = (_operations(x.eqns) for eqn in eqns for x in jaxprs_in_params(eqn.params))
    loops = sum(eqn.primitive.name in ("scan", "while") for eqn in eqns)
    return len(eqns) + sum(inner) + loops * _MOST_OPERATIONS
