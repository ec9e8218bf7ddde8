"""Flows near a given one, for differences."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._core.types import Point, Scalar
from . import validation
from .base import AbstractFlow, AbstractShearSum, FlowScales, unsteady_scales
from .grid import GridFlow
from .oscillating import pattern_of


def has_free_leaves(flow: AbstractFlow) -> bool:
    """Whether it stays a flow along any straight line through its leaves."""
    flow = pattern_of(flow)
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

    @property
    def turn_rate(self) -> Scalar | None:
        return self.flow.turn_rate

    def least_instants(self, points: np.ndarray) -> float:
        return self.flow.least_instants(points)  # pyright: ignore

    def scales(self) -> FlowScales:
        return super().scales() if self.turn_rate is None else unsteady_scales(self)

    def is_valid(self) -> Bool[Array, ""]:
        if self.turn_rate is None:
            return super().is_valid()
        return is_flow_at_instants(self)

    def velocity(self, x: Point) -> Point:
        return self.velocity_at(x, jnp.zeros(()))

    def velocity_at(self, x: Point, phase: Scalar) -> Point:
        stretch = self.period / self.flow.period
        y = x / stretch
        if self.change is None:
            velocity = self.flow.velocity_at(y, phase)
        else:
            velocity = jnp.add(*velocity_and_change(self.flow, self.change, y, phase))
        return (self.amplitude * stretch / stretch[0]) * velocity


def is_flow_at_instants(flow: AbstractFlow) -> Bool[Array, ""]:
    def is_flow(phase: Scalar) -> Bool[Array, ""]:
        defects = validation.find_defects(lambda x: flow.velocity_at(x, phase), flow.period)
        return defects.are_small(flow.axes)

    return jax.vmap(is_flow)(validation.phases(4)).all()


def in_own_cell(flow: AbstractFlow) -> Perturbed:
    """`flow` itself, but stretched back so that its period has no derivative."""
    return Perturbed.of(flow, jax.lax.stop_gradient(flow.period))


def velocity_and_change(
    flow: AbstractFlow, change: PyTree, x: Point, phase: Scalar
) -> tuple[Point, Point]:
    """v, and its derivative along a `change`, at a fixed place in the cell."""
    return eqx.filter_jvp(
        lambda f: in_own_cell(f).velocity_at(x, phase), (flow,), (change,)
    )
