"""Checks on a process and a shape that are used together."""

from .._core.checks import expect
from .._core.eviction import make_room_for
from .._flows.grid import GridFlow
from .._shapes.base import AbstractShape
from .diffusion import Diffusion


def check_process(process: Diffusion) -> None:
    expect("process", process, Diffusion, "Diffusion(flow, epsilon=...)")
    make_room_for(process)
    if isinstance(process.flow, GridFlow):
        a = process.covariance
        process.flow.warn_of_projection(
            process.variance if a is None else a.diagonal().min()
        )


def check_shape(shape: AbstractShape) -> None:
    expect("shape", shape, AbstractShape, "a shape, such as Ball(1.0)")
    make_room_for(shape)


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
