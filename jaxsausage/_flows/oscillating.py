"""A steady flow that is shifted to and fro in time."""

import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arithmetic import sin_turns
from .._core.checks import all_finite, as_floats, as_positive, as_vector
from .._core.transforms import is_abstract
from .._core.types import Coordinates, Numbers, Point, Scalar
from .base import AbstractFlow, AbstractUnsteadyFlow, FlowScales


class Oscillating(AbstractUnsteadyFlow):
    """The flow v(x + displacement · sin(frequency · t)). `flow.oscillating` makes one."""

    flow: AbstractFlow  # The steady flow v, whose `amplitude` and `period` are this one's.
    displacement: Point
    frequency: Scalar

    def __init__(self, flow: AbstractFlow, displacement: Numbers, frequency: Numbers):
        if flow.turn_rate is not None:
            raise ValueError(
                f"oscillating needs a steady flow, but this {type(flow).__name__} already "
                "varies in time. Write both motions as one UnsteadyFlow."
            )
        self.flow = flow
        self.displacement = as_vector("displacement", displacement, flow.dim)
        self.frequency = as_floats("frequency", frequency, 0)

    @property
    def amplitude(self) -> Scalar:
        return self.flow.amplitude

    @property
    def period(self) -> Float[Array, " d"]:
        return self.flow.period

    @property
    def axes(self) -> tuple[int, ...]:
        return self.flow.axes

    @property
    def moved_axes(self) -> tuple[int, ...]:
        return self.flow.moved_axes

    @property
    def bandwidth(self) -> tuple[int, ...] | None:
        return self.flow.bandwidth

    @property
    def least_resolution(self) -> tuple[int, ...]:
        return self.flow.least_resolution

    @property
    def turn_rate(self) -> Scalar:
        return self.frequency / math.tau

    def least_instants(self, points: np.ndarray) -> float:
        if is_abstract(self):
            return 16  # A static grid cannot follow the displacement.
        # The phase of a mode k varies by k · displacement, which gives as many harmonics.
        angles = abs(np.asarray(self.displacement)) * math.tau / np.asarray(self.period)
        return 8 + float(np.linalg.norm((angles * points)[list(self.axes)]))

    def shifted(self, x: Coordinates, phase: Array) -> Coordinates:
        """Return the point at which the steady flow is evaluated."""
        wave = sin_turns(phase)
        return tuple(c + self.displacement[i] * wave for i, c in enumerate(x))

    def velocity_at(self, x: Point, phase: Scalar) -> Point:
        return self.flow.velocity(jnp.stack(self.shifted(tuple(x), phase)))

    def scales(self) -> FlowScales:
        scales = self.flow.scales()
        speed = self.frequency * self.along_axes(self.displacement)
        rate = scales.mean_square_gradient * (speed**2).sum() / 2
        return scales._replace(mean_square_rate=rate)

    def rescaled(self, r: Numbers) -> Self:
        factor = as_positive("r", r)
        new = self.flow.rescaled(r), self.displacement / factor, self.frequency * factor**2
        return eqx.tree_at(lambda f: (f.flow, f.displacement, f.frequency), self, new)

    def is_valid(self) -> Bool[Array, ""]:
        return self.flow.is_valid() & all_finite((self.displacement, self.frequency))


def pattern_of(flow: Any) -> Any:
    """Return the flow without its oscillation. Trees of flags or tangents work too."""
    return flow.flow if isinstance(flow, Oscillating) else flow
