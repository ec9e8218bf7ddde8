"""Many problems in one batch, which take each turn of every loop together.

One problem's paths seldom fill an accelerator, so there `vmap` vectorises over problems.
Two things would make that slow. A loop whose condition differs between problems selects
over its whole state in each turn, tables included. And a problem that has finished, or
that takes another branch, would go on working with values that nobody has bounded.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree, Shaped

from .transforms import has_tracers

_R = TypeVar("_R")

_AXIS = "jaxsausage.problems"
_MOST_PROBLEMS = 256  # More would leave each too few lanes.


def problems_in_step() -> int:
    """Return how many problems share the batch that is being traced, or zero if none do."""
    try:
        return jax.lax.axis_size(_AXIS)
    except NameError:
        return 0


def map_in_step(fn: Callable[[PyTree], _R], stack: PyTree) -> _R:
    """Return `jax.vmap(fn)(stack)`, from groups of problems that run one after another."""
    count = len(jax.tree.leaves(stack)[0])
    groups = -(-count // _MOST_PROBLEMS)
    size = -(-count // groups)
    # The last problem is repeated to fill its group.
    index = jnp.minimum(jnp.arange(groups * size), count - 1).reshape(groups, size)
    grouped = jax.tree.map(lambda x: x[index], stack)
    results = jax.lax.map(jax.vmap(fn, axis_name=_AXIS), grouped)
    return jax.tree.map(lambda x: x.reshape(groups * size, *x.shape[2:])[:count], results)


@custom_vmap
def greatest(x: Shaped[Array, "..."]) -> Shaped[Array, ""]:
    """Return the greatest flag or integer, also over the problems of any `vmap`.

    A loop on this condition selects nothing, so its body must do no harm once it is done.
    """
    return x.max()


@greatest.def_vmap
def _greatest_of_all(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return greatest(x), False


def if_busy(is_busy: Callable[[], Any], fn: Callable[[], _R]) -> _R:
    """Return `fn()` for the busy problems. The others repeat one of those, at no cost."""
    if not problems_in_step():
        return fn()
    leaves, structure = jax.tree.flatten(eqx.filter_closure_convert(fn))
    traced, known = eqx.partition(leaves, has_tracers)
    return structure.unflatten(eqx.combine(_of_busy(is_busy(), traced), known))()


@custom_vmap
def _borrowed(is_busy: Bool[Array, ""], arrays: list) -> list:
    return arrays


@_borrowed.def_vmap
def _borrowed_in_batch(size: int, batched: list, is_busy: Array, arrays: list) -> tuple:
    is_busy = jnp.broadcast_to(is_busy, (size,))
    source = jnp.where(is_busy, jnp.arange(size), is_busy.argmax())
    return jax.tree.map(
        lambda x, own: x[source] if own else x, arrays, batched[1]
    ), batched[1]


# What an idle problem finds is thrown away, so it may keep its own tangents.
_of_busy = jax.custom_jvp(lambda is_busy, arrays: _borrowed(is_busy, arrays))
_of_busy.defjvp(lambda xs, tangents: (_of_busy(*xs), tangents[1]), symbolic_zeros=True)
