"""A model as a function of some numbers, and the derivatives of γ in them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..._core.estimate import real
from ..._core.monte_carlo import Budget, Cost
from ..._core.status import Status, first_failure
from ..._core.transforms import has_tracers, namespace, on_host

Entries: TypeAlias = Float[Any, " size"]


def flagged(tree: PyTree, flag: bool) -> Any:
    return jax.tree.map(lambda _: flag, tree)


def any_of(flags: PyTree) -> bool:
    return any(jax.tree.leaves(flags))


class Parameters(NamedTuple):
    """A `tree`, as a function of `size` numbers, to first order."""

    tree: Any
    varies: Any  # Flags on the leaves that depend on the numbers.
    size: int
    # Each takes a gradient one function back: the first from those leaves, and the last to
    # the numbers.
    transposes: tuple[Callable[[PyTree], tuple[PyTree]], ...] = ()

    @classmethod
    def of(cls, numbers: Float[Array, " size"]) -> Self:
        return cls(numbers, True, len(numbers))

    def through(self, fn: Callable[[Any], PyTree]) -> Self:
        """Return `fn(tree)` as a function of the same numbers."""
        varied, fixed = eqx.partition(self.tree, self.varies)
        tangents = [None]

        # Under `jit` every leaf is traced, so only a tangent tells which ones vary.
        @eqx.filter_custom_jvp
        def noted(arrays: PyTree) -> PyTree:
            return arrays

        @noted.def_jvp
        def note(primals: tuple, changes: tuple) -> tuple:
            tangents.append(jax.tree.map(lambda _: True, *changes))
            return *primals, *changes

        def apart(varied: PyTree) -> tuple[PyTree, tuple[PyTree, PyTree]]:
            tree = fn(eqx.combine(varied, fixed))
            arrays = noted(eqx.filter(tree, eqx.is_inexact_array))
            varies = eqx.combine(tangents[-1], flagged(tree, False))
            rest = eqx.filter(tree, varies, inverse=True)
            return eqx.filter(eqx.combine(arrays, tree), varies), (rest, varies)

        leaves, transpose, (rest, varies) = eqx.filter_vjp(apart, varied, has_aux=True)
        transposes = transpose, *self.transposes
        return type(self)(eqx.combine(leaves, rest), varies, self.size, transposes)

    def pull_back(self, gradient: PyTree) -> Entries:
        """Return the gradient in the numbers, given a gradient or `None` for each leaf."""
        entries = self._transposed(gradient)
        return entries if has_tracers(entries) else np.asarray(entries, float)

    def _transposed(self, gradient: PyTree) -> Float[Array, " size"]:
        def filled(varies: bool, leaf: Any, given: Any) -> Any:
            if varies:
                return np.zeros(leaf.shape, leaf.dtype) if given is None else given

        gradient = jax.tree.map(filled, self.varies, self.tree, gradient)
        for transpose in self.transposes:
            (gradient,) = transpose(gradient)
        return gradient

    def moving(self, flags: PyTree, mask: PyTree = None) -> Bool[Any, " size"]:
        """Return which numbers move any of the flagged leaves, where the `mask` holds."""
        random, leaves = np.random.default_rng(0), eqx.filter(self.tree, flags)
        noise = jax.tree.map(lambda x: random.normal(size=x.shape).astype(x.dtype), leaves)
        return self.pull_back(masked(noise, mask)) != 0

    def tangent(self, direction: Float[ArrayLike, " size"], flags: PyTree) -> Any:
        """Return the change in the flagged leaves, with `None` for all others."""
        zero = jax.tree.map(jnp.zeros_like, eqx.filter(self.tree, self.varies))
        value, forward = jax.vjp(self._transposed, zero)
        (change,) = on_host(forward(jnp.asarray(direction, value.dtype)))
        return eqx.filter(eqx.combine(change, self.tree), flags)


def linearised(fn: Callable, at: Float[Array, " size"], budget: Budget) -> tuple:
    """Return `fn` to first order about `at`, as a pytree of arrays, and its new origin."""
    tree, varies, size, _ = Parameters.of(at).through(fn)
    varied, fixed = eqx.partition(tree, varies)
    floats = size * sum(x.size for x in jax.tree.leaves(varied))
    budget.check(f"Under jit, the Jacobian in {size:,} numbers", Cost(0, floats))
    jacobian = jax.jacfwd(lambda x: eqx.filter(fn(x), varies))(at)
    return eqx.Partial(_linear, varied, fixed, jacobian), jnp.zeros_like(at)


def _linear(varied: PyTree, fixed: PyTree, jacobian: PyTree, change: Array) -> PyTree:
    moved = jax.tree.map(lambda x: jnp.dot(x, change, precision="highest"), jacobian)
    return eqx.combine(eqx.apply_updates(varied, moved), fixed)


def masked(leaves: PyTree, mask: PyTree) -> PyTree:
    where = namespace(leaves, mask).where
    return leaves if mask is None else jax.tree.map(lambda *x: where(*x, 0), mask, leaves)


class Slopes(NamedTuple):
    """A part of the derivative in each number, or a stack of such parts."""

    value: Entries
    error: Entries
    bias: Entries  # The allowance that `error` includes.
    # The relative change in the model, for a unit of each number. A derivative is near zero
    # if it is small beside γ times this.
    scale: Entries
    paths: Any = 0.0
    status: Status = Status.successful

    @classmethod
    def zeros(cls, shape: tuple[int, ...], status: Status = Status.successful) -> Self:
        zero = np.zeros(shape)
        return cls(zero, zero, zero, zero, np.zeros(shape[:-1]), status)

    def total(self, wanted: Bool[ArrayLike, "#parts"] = np.ones(1, bool)) -> Self:  # noqa: B008
        """Return the sum of the `wanted` parts of a stack, whose errors are independent."""
        xp = namespace(self, wanted)
        value, *spreads = (xp.where(wanted[:, None], x, 0) for x in self[:4])  # pyright: ignore
        units = [xp.maximum(x.max(0), 1e-30) for x in spreads]  # Squares might underflow.
        pairs = zip(spreads, units, strict=True)
        spreads = (unit * xp.linalg.norm(x / unit[None], axis=0) for x, unit in pairs)
        return type(self)(value.sum(0), *spreads, self.paths.sum(), self.status)  # pyright: ignore


class Tolerance(NamedTuple):
    """The error that a part may have: its `share` of `rtol` times the whole derivative."""

    rtol: Any
    floor: Any  # A derivative counts as at least this times its scale.
    # Autodiff has no `rtol` of its own. So it lowers the noise further where that is cheap,
    # and gives up where even the tolerance is dear.
    is_autodiff: bool
    share: Any = 1.0
    others: tuple[Entries | float, Entries | float] = (0.0, 0.0)  # Their value and scale.

    def __call__(self, value: Entries, scale: Entries) -> Entries:
        xp = namespace(self, value, scale)
        least = self.floor * xp.hypot(scale, self.others[1])
        allowed = self.rtol * xp.maximum(abs(value + self.others[0]), least)
        return xp.where(self.share > 0, self.share * allowed, np.inf)

    def beside(self, gamma: Any) -> Self:
        """Return the tolerance with its floor in the units of γ."""
        return self._replace(floor=self.floor * real(gamma))

    def status(self, slopes: Slopes) -> Status:
        """Return the status of some `slopes`, which may have missed this tolerance."""
        is_short = (slopes.error > self(slopes.value, slopes.scale)).any()
        return first_failure((is_short, first_failure(slopes.status, Status.short_of_rtol)))

    def aim(self, roughness: Any) -> Any:
        """Return the share of the tolerance to aim at, where noise is so much dearer."""
        return namespace(roughness).minimum(0.21 * roughness, 1) if self.is_autodiff else 1


class Term(NamedTuple):
    """An estimator, with one part for each row of the `entries` that it adds to."""

    entries: Bool[Any, "parts size"]
    # From a part's index, its tolerance, its notes and a key, to its slopes and new notes.
    # The notes are four numbers that a part keeps between runs, and begin at zero.
    run: Callable[[Any, Tolerance, Any, Array], tuple[Slopes, Any]]
