"""Checks on a process and a shape that are used together."""

import contextlib

import equinox as eqx
import jax
import numpy as np

from .._core.checks import expect
from .._core.eviction import make_room_for
from .._core.transforms import detached, is_abstract
from .._core.types import Scalar
from .._flows.grid import GridFlow
from .._flows.oscillating import Oscillating, pattern_of
from .._shapes.base import AbstractShape
from .diffusion import Diffusion


def check_process(process: Diffusion) -> None:
    expect("process", process, Diffusion, "Diffusion(flow, epsilon=...)")
    _refuse_stack("process", process)
    make_room_for(process)
    if isinstance(flow := pattern_of(process.flow), GridFlow):
        least = (
            process.variance
            if process.is_isotropic
            else process.noise_covariance.diagonal().min()
        )
        flow.warn_of_projection(least, process.drift is not None)


def require_steady(caller: str, process: Diffusion) -> None:
    """Raise, and name the motion, unless every motion is known to be zero."""
    flow = process.flow
    oscillation = (
        flow.displacement * flow.frequency
        if isinstance(flow, Oscillating)
        else flow.turn_rate
    )
    motions = {
        "a drift": process.drift,
        "an obstacle_velocity": process.obstacle_velocity,
        "a flow that varies in time, whether oscillating or an UnsteadyFlow": oscillation,
    }
    for name, size in motions.items():
        if size is not None and (is_abstract(size) or np.any(detached(size))):
            raise ValueError(
                f"{caller} does not serve {name}. Use survival or hitting_times, or solve "
                "the equation that homogenize gives."
            )


def check_shape(shape: AbstractShape) -> None:
    expect("shape", shape, AbstractShape, "a shape, such as Ball(1.0)")
    _refuse_stack("shape", shape)
    make_room_for(shape)


def stack_size(model: object) -> int:
    """Return how many models were stacked along the first axis of each leaf, or zero."""
    if isinstance(model, Diffusion):
        return (*np.shape(model.flow.amplitude), 0)[0]
    counts = {(*x.shape, 0)[0] for x in jax.tree.leaves(eqx.filter(model, eqx.is_array))}
    if not isinstance(model, AbstractShape) or len(counts) != 1 or 0 in counts:
        return 0
    # One box has a number for each axis, as a stack of balls might, so only a trial tells.
    with contextlib.suppress(TypeError, ValueError, IndexError):
        if eqx.filter_eval_shape(_distance_of_corner, model).shape == ():
            return 0
    return counts.pop()


@eqx.filter_jit
def _distance_of_corner(shape: AbstractShape) -> Scalar:
    return shape.distance(shape.bounds()[0])


def _refuse_stack(name: str, model: object) -> None:
    if count := stack_size(model):
        raise ValueError(
            f"{name} is a stack of {count} models. Map over it with jax.vmap, as in "
            "jax.vmap(lambda p, s: growth_rate(p, s, key=0))(processes, shapes)."
        )


def check_pair(process: Diffusion, shape: AbstractShape) -> None:
    check_process(process)
    check_shape(shape)
    if process.dim != shape.dim:
        raise ValueError(
            f"shape has dim = {shape.dim}, but the flow has dim = {process.dim}. "
            "Build both with the same dim."
            + " A planar GridFlow takes dim=3."
            * isinstance(process.flow, GridFlow)
        )


def check_transient(quantity: str, dim: int) -> None:
    if dim < 3:
        raise ValueError(
            f"{quantity} needs dim ≥ 3, but dim = {dim}: in fewer dimensions a path "
            "returns to every obstacle. Build the model with dim=3."
        )
