"""How a user's numbers move a model's leaves, and which estimator serves each leaf.

| leaves | estimator |
| --- | --- |
| the amplitude, and ε or κ | one difference, along the flow's `Strength` |
| the period and a full covariance | a difference for each direction |
| a velocity or an oscillation, and then ε or κ too | a difference for each `Coordinate` |
| the flow's pattern | the score, or a difference for each direction |
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ..._core.random import subkey
from ..._core.status import Status, has_failed, worst
from ..._core.transforms import has_tracers
from ..._flows.functions import UnsteadyFlow
from ..._flows.oscillating import Oscillating
from ..._flows.perturbed import has_free_leaves
from ..._sde.diffusion import Diffusion

_IN_TIME = {
    Oscillating: ["flow.frequency", "flow.displacement"],
    UnsteadyFlow: ["flow.time_period"],
}

_ROWS = 16  # Rows are pulled back this many at once, so that more compile nothing new.

Entries: TypeAlias = Float[np.ndarray, " size"]

_SWEEPS = 3


class Leaves(NamedTuple):
    """Flags on the leaves of a process that vary, by their kind."""

    strength: Any
    geometry: Any
    flow_parameters: Any
    motion: list[str]  # The names of the leaves that have coordinates of their own.

    @classmethod
    def of(cls, process: Diffusion, varies: Any) -> Self:
        none = flagged(varies, False)

        def only(*names: str) -> PyTree:
            getters = map(operator.attrgetter, names)
            getters = [get for get in getters if get(varies) is not None]
            flags = [get(varies) for get in getters]
            return eqx.tree_at(lambda p: [get(p) for get in getters], none, flags)

        noise, motion = ["epsilon", "kappa"], []
        if not process.is_steady:
            noise, motion = [], [*noise, "drift", "obstacle_velocity"]
            motion += _IN_TIME.get(type(process.flow), [])
        motion = [name for name in motion if operator.attrgetter(name)(varies)]
        strength = only("flow.amplitude", *noise)
        if not process.flow.axes:
            return cls(strength, only("covariance"), none, motion)
        geometry = only("flow.period", "covariance")
        # A user's flow may do more than stretch when its period changes.
        taken = geometry if has_free_leaves(process.flow) else only("covariance")
        others = strength, taken, only(*motion)
        pattern = jax.tree.map(lambda x, *y: x and not any(y), varies, *others)
        return cls(strength, geometry, pattern, motion)


def flagged(tree: PyTree, flag: bool) -> Any:
    return jax.tree.map(lambda _: flag, tree)


def either(*flags: PyTree) -> Any:
    return jax.tree.map(lambda *x: any(x), *flags)


def any_of(flags: PyTree) -> bool:
    return any(jax.tree.leaves(flags))


def leaves_and_gaps(tree: PyTree) -> list[Any]:
    """Return the leaves and each `None`, so that a tree and a part of it line up."""
    return jax.tree.leaves(tree, is_leaf=lambda x: x is None)


class Parameters(NamedTuple):
    """A `tree`, as a function of `size` numbers, to first order."""

    tree: Any
    varies: Any  # Flags on the leaves that depend on the numbers.
    size: int
    # The map from a gradient in those leaves to a gradient in the numbers.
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
        pairs = [(x, g) for x, g in pairs if x is not None]
        leaves = [np.zeros_like(x) if g is None else g.astype(x.dtype) for x, g in pairs]
        return jax.tree.unflatten(jax.tree.structure(varied), leaves)

    def moving(self, flags: PyTree) -> Bool[np.ndarray, " size"]:
        """Return which numbers move any of the flagged leaves."""
        random, leaves = np.random.default_rng(0), eqx.filter(self.tree, flags)
        gradient = jax.tree.map(lambda x: random.normal(size=x.shape), leaves)
        return self.pull_back(gradient) != 0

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


class Slopes(NamedTuple):
    """A part of the derivative in each of a user's numbers."""

    value: Entries
    error: Entries
    bias: Entries  # The allowance that `error` includes.
    # The relative change in the model, for a unit of each number. A derivative is near zero
    # if it is small beside γ times this.
    parameter_scale: Entries
    status: Status = Status.successful
    paths: int = 0

    @classmethod
    def zeros(cls, size: int, status: Status = Status.successful) -> Self:
        zero = np.zeros(size)
        return cls(zero, zero, zero, zero, status)

    def plus(self, *others: Self) -> Self:
        values, *spreads, statuses, paths = zip(self, *others, strict=True)
        status = worst(*statuses)
        spreads = (np.linalg.norm(x, axis=0) for x in spreads)
        return type(self)(np.sum(values, 0), *spreads, status, sum(paths))  # pyright: ignore


# The error that a part may have, if it has about these slopes.
Allowed: TypeAlias = Callable[[Slopes], Entries]


class Part(NamedTuple):
    """An estimator, and the entries that it adds to."""

    entries: Bool[np.ndarray, " size"]
    run: Callable[[Allowed, PRNGKeyArray], Slopes]


def summed(
    parts: Sequence[Part], size: int, key: PRNGKeyArray, rtol: float, floor: float
) -> Slopes:
    """Return the sum, each entry within `rtol` of itself or of `floor` times its scale."""
    nothing, shares = Slopes.zeros(size), np.sqrt(sum(x.entries for x in parts))
    found = [nothing] * len(parts)

    def tolerance(total: Slopes) -> Entries:
        return rtol * np.maximum(abs(total.value), floor * total.parameter_scale)

    # Parts may cancel, which those that ran first could not know.
    for sweep in range(_SWEEPS):
        for i, part in enumerate(parts):
            others = nothing.plus(*found[:i], *found[i + 1 :])

            def allowed(own: Slopes, part: Part = part, others: Slopes = others) -> Entries:
                share = 0.999 * tolerance(others.plus(own)) / np.maximum(shares, 1)
                return np.where(part.entries, share, np.inf)

            if sweep == 0 or np.any(found[i].error > allowed(found[i])):
                found[i] = part.run(allowed, subkey(key, sweep * len(parts) + i))
            if has_failed(found[i].status):
                return nothing.plus(*found)
        total = nothing.plus(*found)
        if np.all(total.error <= tolerance(total)):
            return total._replace(status=Status.successful)
        if total.status != Status.successful:
            return total
    return nothing.plus(*found)._replace(status=Status.short_of_rtol)
