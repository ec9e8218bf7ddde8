"""Telling values that Python can read from those that only a compiled kernel can."""

import contextlib
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

_Tree = TypeVar("_Tree")


def detached(tree: PyTree) -> PyTree:
    """Return `tree` without its derivatives. Under a bare `jax.grad` it is concrete."""
    stop = jax.lax.stop_gradient
    return jax.tree.map(lambda x: jnp.asarray(stop(x)) if has_tracers(x) else x, tree)


def has_tracers(*trees: PyTree) -> bool:
    """Return whether any transformation is at work on a leaf, differentiation included."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_abstract(*trees: PyTree) -> bool:
    """Return whether `jit` or `vmap` hides a leaf. Differentiation hides nothing."""
    return has_tracers(trees) and has_tracers(detached(trees))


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
    is_guarded = jax.tree.map(
        lambda x: eqx.is_inexact_array(x) and has_tracers(x, inputs), tree
    )
    guarded, rest = eqx.partition(tree, is_guarded)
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
