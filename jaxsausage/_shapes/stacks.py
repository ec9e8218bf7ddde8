"""Parts of one kind as a stack: one shape, with a leading axis on every array."""

from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._core.compiling import take


def arrays(parts: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(parts) if eqx.is_array(leaf)]


def count(parts: PyTree) -> int:
    return arrays(parts)[0].shape[0]


def each(fn: Callable[[PyTree], PyTree], parts: PyTree) -> PyTree:
    return eqx.filter_vmap(fn)(parts)


def pick(parts: PyTree, number: Array | int) -> PyTree:
    return jax.tree.map(lambda x: take(x, number) if eqx.is_array(x) else x, parts)
