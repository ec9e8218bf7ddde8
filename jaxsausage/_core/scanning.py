"""A scan over short steps, in the form that suits each platform."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jaxtyping import PyTree

from .compiling import split, stored
from .jaxprs import bind, interpret
from .loops import as_one_function
from .platforms import by_platform

_R = TypeVar("_R")

# An accelerator takes up to so many steps, and operations, in one turn of a scan. The time
# to compile grows faster than their number.
_MOST_STEPS, _MOST_OPERATIONS = 16, 4000


def scan(step: Callable, carry: _R, xs: PyTree) -> tuple[_R, PyTree]:
    """Return `jax.lax.scan(step, carry, xs)`, in few launches on an accelerator."""
    first = jax.tree.map(lambda x: x[0], xs)
    closed, form = jax.make_jaxpr(step, return_shape=True)(carry, first)

    def stepping(apply: Callable, constants: list) -> Callable:
        own = dict(zip(map(id, closed.consts), constants, strict=True))

        def run(*args: PyTree) -> PyTree:
            leaves = jax.tree.leaves(args)
            results = interpret(closed, leaves, apply, lambda x, *_: own.get(id(x), x))
            return jax.tree.structure(form).unflatten(results)

        return run

    def loop(apply: Callable, constants: list, carry: _R, xs: PyTree) -> tuple[_R, PyTree]:
        return jax.lax.scan(stepping(apply, constants), carry, xs)

    plain, tuned = (functools.partial(loop, x) for x in (bind, _storing_sines))
    return by_platform(
        lambda: as_one_function(plain, closed.consts, carry, xs, tuned=tuned),
        lambda: _unrolled(stepping(bind, closed.consts), carry, xs),
    )


def with_stored_sines(fn: Callable[..., _R], *args: PyTree) -> _R:
    """Return `fn(*args)`, from a function of machine code that takes each sine once."""

    def tuned(*args: PyTree) -> _R:
        closed, form, _ = eqx.filter_make_jaxpr(fn)(*args)
        results = interpret(closed, split(args)[0], _storing_sines)
        return jax.tree.structure(form).unflatten(results)

    return as_one_function(fn, *args, tuned=tuned)


def _storing_sines(eqn: JaxprEqn, *args: Any) -> list[Any]:
    """Return an equation's results, stored if it has its own derivative, as sines do.

    XLA would compute all of a step's sines again for each axis, in one long chain.
    """
    if eqn.primitive.name == "custom_jvp_call" and any(map(jnp.ndim, args)):
        return stored(lambda: bind(eqn, *args))
    if eqn.primitive.name == "scan":
        body = eqn.params["jaxpr"]
        new = jax.make_jaxpr(lambda *x: interpret(body, x, _storing_sines))(*body.in_avals)
        eqn = eqn.replace(params=eqn.params | {"jaxpr": new})
    return bind(eqn, *args)


def _unrolled(step: Callable, carry: _R, xs: PyTree) -> tuple[_R, PyTree]:
    step, operations = hoisted(step, carry, jax.tree.map(lambda x: x[0], xs))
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


def hoisted(fn: Callable, *args: PyTree) -> tuple[Callable, int]:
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
