"""Gradients of the mean count of sites, from two passes over each path.

Differentiating a chaotic path is useless, so here the paths stay fixed. The first pass
finds what each one hit. The second differentiates a surrogate: a sum over steps whose
gradient is an unbiased estimate of the count's.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree, UInt32

from ..._core.compiling import kernel_jit
from ..._core.monte_carlo import AbstractKernel, Cost
from ..._core.statistics import mean
from ..._sausage.site_table import Counts
from ..._sde.integrate import Simulation
from ..estimator import Observables, Window


class Gradients(NamedTuple):
    """A gradient for each group of paths."""

    leaves: PyTree
    # The derivative along a change of relative size one: of the shape's scale, or of the
    # flow's amplitude. Its noise is the unit for that of the others.
    reference: Float[Array, "*groups"]


class AbstractTwoPasses(AbstractKernel):
    """A row is the mean over a group of paths, since reverse mode gives only their sum."""

    first: Simulation
    varies: PyTree
    cpu_width: ClassVar[int] = 1

    @abc.abstractmethod
    def totals(self, index: UInt32[Array, " paths"]) -> Counts:
        """Return each path's `Observables`, and the `Gradients` of their total hits."""

    @property
    def group(self) -> int:
        return self.first.cpu_width

    @kernel_jit
    def __call__(self, index: UInt32[Array, " groups"]) -> Counts:
        def row(number: Array) -> Counts:
            paths = number * self.group + jnp.arange(self.group, dtype=jnp.uint32)
            (observables, gradients), sites = self.totals(paths)
            observables = jax.tree.map(lambda x: x.mean(0), observables)
            gradients = jax.tree.map(lambda x: x / self.group, gradients)
            return Counts((observables, gradients), sites.max())

        if len(index) > 1:
            return jax.vmap(row)(index)
        return jax.tree.map(lambda x: x[None], row(index[0]))

    def width(self, rows: float) -> int:
        return max(self.first.width(rows * self.group) // self.group, 1)

    def cost(self, model: PyTree) -> Cost:
        """Return the cost of a row, where `model` is the tree that `varies` flags."""
        sizes = jax.tree.map(lambda x, v: v and x.size, model, self.varies)
        return Cost(self.steps, 16 + sum(jax.tree.leaves(sizes)))

    @property
    def length(self) -> Any:
        return self.first.length

    @property
    def steps(self) -> Any:
        return 2 * self.group * self.length

    def unless(self, failed: Bool[ArrayLike, ""]) -> Self:
        return dataclasses.replace(self, first=self.first.unless(failed))

    @property
    def slots(self) -> Any:
        return self.first.slots

    def with_slots(self, slots: Any) -> Self:
        return dataclasses.replace(self, first=self.first.with_slots(slots))

    def most_slots(self, width: int) -> int:
        return self.first.most_slots(1)  # A group has no lane to spare.

    def overflowed(self, rows: Counts) -> Bool[ArrayLike, ""]:
        return self.first.overflowed(rows)


def through_hits(rows: Counts, window: Window) -> tuple[Gradients, Any]:
    """Return γ's gradients at a fixed ā, and γ's derivative in log det ā."""
    observables, gradients = rows.values
    means: Observables = jax.tree.map(mean, observables)
    rate, slope = window.rate(means)
    return jax.tree.map(lambda x: slope * x, gradients), (rate - slope * means.hits) / 2
