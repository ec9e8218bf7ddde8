"""Telling values that Python can read from those that only a compiled kernel can."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

_Tree = TypeVar("_Tree")

_MOST_TURNS = 2**30


def detached(tree: PyTree) -> PyTree:
    """Return `tree` without its derivatives. Under a bare `jax.grad` it is concrete."""
    return jax.tree.map(
        lambda x: jnp.asarray(jax.lax.stop_gradient(x)) if has_tracers(x) else x,
        tree,
    )


def has_tracers(*trees: PyTree) -> bool:
    """Return whether any transformation is at work on a leaf, differentiation included."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_abstract(*trees: PyTree) -> bool:
    """Return whether `jit` or `vmap` hides a leaf. Differentiation hides nothing."""
    return has_tracers(detached(trees))


def under_jit_or_vmap(*trees: PyTree) -> bool:
    """Return whether results from `trees` would be hidden, as all are under `jit`."""
    return is_abstract(trees, jax.device_put(np.int32(0)))


def outside_autodiff(*trees: PyTree) -> contextlib.AbstractContextManager:
    """Return a context in which a derivative's rule reuses what was compiled before."""
    if has_tracers(trees) or under_jit_or_vmap():
        return contextlib.nullcontext()
    return jax.core.eval_context()


def namespace(*trees: PyTree) -> Any:
    """Return NumPy if it can serve, since `jax.numpy` compiles each new operation."""
    return jnp if has_tracers(trees) else np


def on_host(tree: _Tree) -> _Tree:
    """Return `tree` in NumPy arrays, unless it is traced."""
    return tree if has_tracers(tree) else jax.device_get(tree)


def select(condition: Bool[ArrayLike, ""], first: _Tree, second: _Tree) -> _Tree:
    """Return the `first` tree if the `condition` holds, and otherwise the `second`."""
    if not has_tracers(condition):
        return first if condition else second
    return jax.tree.map(
        lambda x, y: x if _is_same(x, y) else jnp.where(condition, x, y), first, second
    )


def _is_same(x: object, y: object) -> bool:
    return x is y or not (eqx.is_array(x) or eqx.is_array(y)) and x == y


def stacked_map(fn: Callable[[Any], _Tree], items: Sequence[PyTree], traced: bool) -> _Tree:
    """Return `fn` of each item, stacked. If `traced`, `fn` is traced and compiled once."""
    if not traced:
        return jax.tree.map(lambda *x: np.stack(x), *map(fn, items))

    def of_item(i: Array) -> _Tree:
        def pick(first: Any, *others: Any) -> Any:
            same = all(_is_same(first, x) for x in others)
            return first if same else jnp.stack([first, *others])[i]

        return fn(jax.tree.map(pick, *items))

    return jax.lax.map(of_item, jnp.arange(len(items)))


def while_loop(
    condition: Callable[[_Tree], Any], body: Callable[[_Tree], _Tree], state: _Tree
) -> _Tree:
    """Return the last state, from `lax.while_loop` if any is traced and else from Python.

    Only the state's arrays may change under tracing, and they keep their types.
    """
    if not has_tracers(state):
        while condition(state):
            state = body(state)
        return state
    arrays, rest = eqx.partition(state, eqx.is_array)

    def step(old: PyTree) -> PyTree:
        new = eqx.filter(body(eqx.combine(old, rest)), jax.tree.map(eqx.is_array, state))
        return jax.tree.map(lambda x, y: jnp.asarray(x, y.dtype), new, old)

    # The condition reads a count too. Given one flag alone, XLA would search the whole body
    # for the number of turns, and take seconds over it.
    _, last = jax.lax.while_loop(
        lambda x: (x[0] < _MOST_TURNS) & condition(eqx.combine(x[1], rest)),
        lambda x: (x[0] + 1, step(x[1])),
        (0, arrays),
    )
    return eqx.combine(last, rest)


def blank(fn: Callable[..., _Tree], *args: PyTree) -> _Tree:
    """Return zeros in the form of `fn(*args)`, with which a traced loop can begin."""
    return jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype) if isinstance(x, jax.ShapeDtypeStruct) else x,
        eqx.filter_eval_shape(fn, *args),
    )


def when(condition: Bool[ArrayLike, ""], fn: Callable[[], _Tree]) -> _Tree | None:
    """Return `fn()` if the `condition` holds. If not, return `None`, or traced zeros."""
    if not has_tracers(condition):
        return fn() if condition else None
    fn = eqx.filter_jit(fn)  # So that it is traced only once.
    zeros, rest = eqx.partition(blank(fn), eqx.is_array)
    arrays = jax.lax.cond(condition, lambda: eqx.filter(fn(), eqx.is_array), lambda: zeros)
    return eqx.combine(arrays, rest)


def with_flags(primal: _Tree, tangent: PyTree) -> tuple[_Tree, Any]:
    """Return a derivative rule's `primal`, and flags on its leaves with a `tangent`."""
    varies = jax.tree.map(lambda _, t: t is not None, primal, tangent)
    # A Python float that is being differentiated arrives as one, and would count as static.
    return jax.tree.map(lambda x, v: jnp.asarray(x) if v else x, primal, varies), varies


class NoDerivativeError(NotImplementedError, TypeError):
    """There is no true derivative here, and a zero would pass for one."""


def without_derivative(tree: _Tree, message: str, *inputs: PyTree) -> _Tree:
    """Return `tree`, but so that differentiating it or the other `inputs` raises."""

    @jax.custom_jvp
    def identity(leaves: list[Array], inputs: list[Array]) -> list[Array]:
        return leaves

    @identity.defjvp
    def refuse(primals: tuple, tangents: tuple) -> tuple:
        raise NoDerivativeError(message)

    if not has_tracers(tree, inputs):
        return tree
    guarded, rest = eqx.partition(
        tree, lambda x: eqx.is_inexact_array(x) and has_tracers(x, inputs)
    )
    leaves, structure = jax.tree.flatten(guarded)
    return eqx.combine(structure.unflatten(identity(leaves, float_leaves(inputs))), rest)


def undefined(tangent: Array) -> Array:
    """Return NaN, unless the `tangent` is zero, and likewise for a cotangent.

    A product with NaN would spoil the derivatives of other outputs too. This is dressed as
    a solve, which JAX takes to be linear without looking.
    """
    unknown = jnp.inf if jax.debug_nans.value else jnp.nan
    return jax.lax.custom_linear_solve(
        lambda x: x, tangent, lambda _, x: jnp.where(x == 0, x, unknown), symmetric=True
    )


def float_leaves(tree: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
