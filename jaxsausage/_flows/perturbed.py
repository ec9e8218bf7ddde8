"""Flows near a given one, for differences."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._core.types import Point, Scalar
from .base import AbstractFlow, AbstractShearSum
from .grid import GridFlow


def has_free_leaves(flow: AbstractFlow) -> bool:
    """Whether it stays a flow along any straight line through its leaves."""
    return isinstance(flow, AbstractShearSum) or type(flow) is GridFlow


class Perturbed(AbstractFlow):
    """A `flow` plus the first-order effect of a `change` in its leaves.

    That is divergence-free at any size of the change, if it is so for small ones. The
    change acts at fixed places in the cell, and the sum is stretched to the `period`.
    """

    flow: AbstractFlow
    change: PyTree | None
    period: Float[Array, " d"]
    amplitude: Scalar

    @classmethod
    def of(cls, flow: AbstractFlow, period: Point, change: PyTree | None = None) -> Self:
        return cls(flow=flow, change=change, period=period, amplitude=jnp.ones(()))

    @property
    def axes(self) -> tuple[int, ...]:
        return self.flow.axes

    @property
    def least_resolution(self) -> tuple[int, ...]:
        return self.flow.least_resolution

    def velocity(self, x: Point) -> Point:
        stretch = self.period / self.flow.period
        y = x / stretch
        if self.change is None:
            velocity = self.flow.velocity(y)
        else:
            velocity = jnp.add(*velocity_and_change(self.flow, self.change, y))
        return (self.amplitude * stretch / stretch[0]) * velocity


def in_own_cell(flow: AbstractFlow) -> Perturbed:
    """`flow` itself, but stretched back so that its period has no derivative."""
    return Perturbed.of(flow, jax.lax.stop_gradient(flow.period))


def velocity_and_change(
    flow: AbstractFlow, change: PyTree, x: Point
) -> tuple[Point, Point]:
    """v, and its derivative along a `change`, at a fixed place in the cell."""
    return eqx.filter_jvp(lambda f: in_own_cell(f).velocity(x), (flow,), (change,))
