"""Flows near a given one, which finite differences need."""

import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._core.types import Point, Scalar
from . import validation
from .base import AbstractFlow, AbstractShearSum, stretched
from .grid import GridFlow
from .oscillating import pattern_of


def has_free_leaves(flow: AbstractFlow) -> bool:
    """Return whether every straight line through the flow's leaves gives flows."""
    flow = pattern_of(flow)
    return isinstance(flow, AbstractShearSum) or type(flow) is GridFlow


class Perturbed(AbstractFlow):
    """A `flow` plus the first-order effect of a `change` in its leaves.

    The sum is divergence-free for a change of any size, if it is for small ones. The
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

    def is_valid(self) -> Bool[Array, ""]:
        if self.turn_rate is None:
            return super().is_valid()

        def is_flow(phase: Scalar) -> Bool[Array, ""]:
            field = functools.partial(self.velocity_at, phase=phase)
            return validation.find_defects(field, self.period).are_small(self.axes)

        return jax.vmap(is_flow)(validation.phases(4)).all()

    def velocity(self, x: Point) -> Point:
        return self.velocity_at(x, jnp.zeros(()))

    def velocity_at(self, x: Point, phase: Scalar) -> Point:
        def field(y: Point) -> Point:
            if self.change is None:
                return self.flow.velocity_at(y, phase)
            return jnp.add(*velocity_and_change(self.flow, self.change, y, phase))

        return stretched(self, field, self.flow.period, x)


def in_own_cell(flow: AbstractFlow) -> Perturbed:
    """Return `flow`, stretched back so that its period has no derivative."""
    return Perturbed.of(flow, jax.lax.stop_gradient(flow.period))


def velocity_and_change(
    flow: AbstractFlow, change: PyTree, x: Point, phase: Scalar
) -> tuple[Point, Point]:
    """Return v and its derivative along `change`, at a fixed place in the cell."""
    return eqx.filter_jvp(lambda f: in_own_cell(f).velocity_at(x, phase), [flow], [change])
