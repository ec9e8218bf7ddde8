"""The numbers of a model that a sweep or a calibration can vary, by name."""

import math
import operator

import equinox as eqx
import jax.numpy as jnp

from .._core.checks import as_floats, as_positive
from .._core.types import Numbers, Scalar
from .._core.vectors import norm
from .._flows.oscillating import Oscillating
from .._shapes.base import AbstractShape
from .._shapes.solids import Ball
from .diffusion import Diffusion

PARAMETERS = ("amplitude", "radius", "scale", "epsilon", "settling_speed", "frequency")


def parameter(process: Diffusion, shape: AbstractShape, name: str) -> Scalar:
    """Return the model's value of a parameter, or raise if it has no such parameter."""
    if name == "amplitude":
        return process.flow.amplitude
    if name == "scale":
        return jnp.ones(())
    if name == "radius":
        if not isinstance(shape, Ball):
            raise ValueError(
                f"radius is for a Ball, but shape is a {type(shape).__name__}. "
                "Use scale, the factor in shape.scaled."
            )
        return shape.radius
    if name == "epsilon":
        if not process.is_isotropic:
            raise ValueError(
                "epsilon is not defined for a full covariance. "
                "Build the Diffusion with epsilon= or kappa=."
            )
        return jnp.sqrt(process.variance) if process.epsilon is None else process.epsilon
    if name == "settling_speed":
        w = process.obstacle_velocity
        return jnp.zeros(()) if w is None else norm(tuple(w))
    if name == "frequency":
        if (rate := process.flow.turn_rate) is None:
            raise ValueError(
                "frequency is for a flow that varies in time. Build the Diffusion with "
                "flow.oscillating(displacement, frequency), or with an UnsteadyFlow."
            )
        return getattr(process.flow, "frequency", math.tau * rate)
    raise ValueError(f"{name!r} cannot be varied. Pass one of {PARAMETERS}.")


def with_parameter(
    process: Diffusion, shape: AbstractShape, name: str, value: Numbers
) -> tuple[Diffusion, AbstractShape]:
    """Return the model with one parameter replaced."""
    parameter(process, shape, name)
    if name == "amplitude":
        amplitude = as_floats("amplitude", value, 0)
        return eqx.tree_at(lambda p: p.flow.amplitude, process, amplitude), shape
    if name == "epsilon":
        motion = {"drift": process.drift, "obstacle_velocity": process.obstacle_velocity}
        return Diffusion(process.flow, epsilon=value, **motion), shape
    if name == "settling_speed":
        return _settling(process, as_floats(name, value, 0)), shape
    if name == "frequency":
        if isinstance(process.flow, Oscillating):
            frequency = as_floats(name, value, 0)
            return eqx.tree_at(lambda p: p.flow.frequency, process, frequency), shape
        time = math.tau / as_positive(name, value)
        return eqx.tree_at(lambda p: p.flow.time_period, process, time), shape
    return process, Ball(value, shape.dim) if name == "radius" else shape.scaled(value)


def _settling(process: Diffusion, speed: Scalar) -> Diffusion:
    """Return the process with obstacles at `speed`, their own way or down the last axis."""
    w, down = process.obstacle_velocity, jnp.zeros(process.dim).at[-1].set(-1)
    if w is not None:
        size = norm(tuple(w))
        down = jnp.where(size > 0, w / jnp.where(size > 0, size, 1), down)
    where = operator.attrgetter("obstacle_velocity")
    return eqx.tree_at(where, process, speed * down, is_leaf=lambda x: x is None)
