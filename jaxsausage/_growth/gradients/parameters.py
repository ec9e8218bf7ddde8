"""How a user's own numbers move the leaves of a model."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..._core.transforms import has_tracers
from .leaves import leaves_and_gaps

_ROWS = 16  # Rows are pulled back this many at once, so that more compile nothing new.


class Parameters(NamedTuple):
    """A `tree`, as a function of `size` numbers, to first order.

    Attributes:
        varies: Flags on the leaves that depend on the numbers.
        transpose: The map from a gradient in those leaves to a gradient in the numbers.
    """

    tree: Any
    varies: Any
    size: int
    transpose: Callable[[PyTree], Float[Array, " size"]]

    @classmethod
    def of(cls, fn: Callable[[Array], PyTree], at: Float[Array, " size"]) -> Self:
        tree, varies, transpose = _linearised(fn, at)
        return cls(tree, varies, len(at), transpose)

    def through(self, fn: Callable[[Any], PyTree]) -> Self:
        """Return `fn(tree)` as a function of the same numbers."""
        varied, fixed = eqx.partition(self.tree, self.varies)
        tree, varies, inner = _linearised(lambda x: fn(eqx.combine(x, fixed)), varied)
        return type(self)(tree, varies, self.size, lambda x: self.transpose(inner(x)))

    def pull_back(self, gradient: PyTree) -> Float[np.ndarray, " size"]:
        """Return the gradient in the numbers, given a gradient or `None` for each leaf."""
        return np.asarray(self._pulled(gradient), float)

    def pull_back_rows(self, rows: PyTree) -> Float[np.ndarray, "rows size"]:
        count, transpose = len(jax.tree.leaves(rows)[0]), jax.vmap(self._pulled)
        starts = range(0, count, _ROWS)
        picks = (np.minimum(start + np.arange(_ROWS), count - 1) for start in starts)
        chunks = [transpose(jax.tree.map(lambda x, i=i: x[i], rows)) for i in picks]
        return np.concatenate(chunks, dtype=float)[:count]

    def _pulled(self, gradient: PyTree) -> Float[Array, " size"]:
        return self.transpose(self._filled(gradient))

    def _filled(self, gradient: PyTree) -> PyTree:
        varied = eqx.filter(self.tree, self.varies)
        pairs = zip(leaves_and_gaps(varied), leaves_and_gaps(gradient), strict=True)
        leaves = [
            np.zeros(x.shape, x.dtype) if g is None else g.astype(x.dtype)
            for x, g in pairs
            if x is not None
        ]
        return jax.tree.unflatten(jax.tree.structure(varied), leaves)

    def moving(self, flags: PyTree) -> Bool[np.ndarray, " size"]:
        """Return which numbers move any of the flagged leaves."""
        random, leaves = np.random.default_rng(0), eqx.filter(self.tree, flags)
        return (
            self.pull_back(jax.tree.map(lambda x: random.normal(size=x.shape), leaves)) != 0
        )

    def tangent(self, direction: Float[np.ndarray, " size"], flags: PyTree) -> Any:
        """Return the change in the flagged leaves, with `None` for leaves that stay."""
        zero = self._filled(eqx.filter(self.tree, False))
        value, forward = jax.vjp(self.transpose, zero)
        (change,) = jax.device_get(forward(jnp.asarray(direction, value.dtype)))
        wanted = eqx.filter(eqx.combine(change, self.tree), flags)
        return jax.tree.map(lambda x: x if x.any() else None, wanted)


def _linearised(fn: Callable[[Any], PyTree], at: PyTree) -> tuple[Any, Any, Callable]:
    found = []

    def arrays(at: PyTree) -> PyTree:
        tree = fn(at)
        varies = jax.tree.map(has_tracers, tree)
        found.extend((varies, eqx.filter(tree, varies, inverse=True)))
        return eqx.filter(tree, varies)

    varied, transpose = jax.vjp(arrays, at)
    varies, fixed = found
    return eqx.combine(varied, fixed), varies, lambda gradient: transpose(gradient)[0]
