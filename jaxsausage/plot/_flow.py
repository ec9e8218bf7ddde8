"""A flow's streamlines, over its speed or over the capacity of an obstacle in it."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from .._core.checks import as_floats, expect
from .._core.estimate import Estimate
from .._core.types import Numbers
from .._flows.base import AbstractFlow
from ._axes import add_colour_bar, as_plane, plane_axes

_FLOW_POINTS = 97


def flow(
    flow: AbstractFlow,
    *,
    plane: tuple[int, int] = (0, 1),
    through: Numbers | None = None,
    time: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a flow's speed and in-plane streamlines over one period of a plane.

    Args:
        flow: The velocity field.
        plane: The axes that run across and up the picture.
        through: A point of the plane. By default the origin.
        time: When to draw a flow that varies in time.
    """
    lines, _, velocity = _section(flow, plane, through, time)
    speed = np.linalg.norm(velocity, axis=-1)
    ax = plane_axes(ax, plane)
    image = ax.pcolormesh(*lines, speed, shading="gouraud", cmap="Blues")
    image.set_clim(0, 1.25 * speed.max() or 1)  # Lines show better on light colours.
    add_colour_bar(ax, image, "speed")
    return _with_streamlines(ax, lines, velocity, plane, "k")


def local_capacity(
    capacities: Estimate,
    flow: AbstractFlow,
    *,
    plane: tuple[int, int] = (0, 1),
    through: Numbers | None = None,
    time: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the bins of `local_capacity` that a plane cuts, under the streamlines.

    Args:
        capacities: That function's result.
        flow: The flow that it was found for. The other arguments are those of `plot.flow`.
    """
    lines, point, velocity = _section(flow, plane, through, time)
    values = np.asarray(
        expect("capacities", capacities, Estimate, "local_capacity's result")
    )
    if values.ndim != len(flow.axes):
        raise ValueError(
            f"capacities has shape {values.shape}, but the flow varies along "
            f"{len(flow.axes)} axes. Pass the flow that local_capacity was given."
        )
    values = np.expand_dims(values, [i for i in range(flow.dim) if i not in flow.axes])
    bins = (point / np.asarray(flow.period) * values.shape // 1).astype(int) % values.shape
    cut = np.moveaxis(values, plane[::-1], (-2, -1))[tuple(np.delete(bins, plane))]
    edges = (
        np.linspace(0, x[-1], values.shape[i] + 1)
        for x, i in zip(lines, plane, strict=True)
    )
    ax = plane_axes(ax, plane)
    add_colour_bar(ax, ax.pcolormesh(*edges, cut, cmap="viridis"), "capacity")
    return _with_streamlines(ax, lines, velocity, plane, "w")


def _section(
    flow: AbstractFlow, plane: tuple[int, int], through: Numbers | None, time: float | None
) -> tuple[list[np.ndarray], np.ndarray, Float[np.ndarray, "up across d"]]:
    """Return a grid's lines over a period of the plane, a point of it, and the flow."""
    expect("flow", flow, AbstractFlow, "a flow, such as TaylorGreen() or process.flow")
    if time is None and flow.turn_rate is not None:
        raise ValueError(f"This {type(flow).__name__} flow varies in time. Pass time=.")
    across, up = as_plane(plane, flow.dim)
    point = as_floats("through", np.zeros(flow.dim) if through is None else through)
    if point.shape != (flow.dim,):
        raise ValueError(f"through has shape {point.shape}. Pass {flow.dim} coordinates.")
    x, y = lines = [np.linspace(0, float(flow.period[i]), _FLOW_POINTS) for i in plane]
    points = np.tile(np.asarray(point), (y.size, x.size, 1))
    points[..., across], points[..., up] = np.meshgrid(x, y)
    return lines, np.asarray(point), np.asarray(flow(points, time), np.float64)


def _with_streamlines(
    ax: Axes,
    lines: list[np.ndarray],
    velocity: np.ndarray,
    plane: tuple[int, int],
    colour: str,
) -> Axes:
    (x, y), (u, v) = lines, (velocity[..., i] for i in plane)
    ax.streamplot(x, y, u, v, color=colour, linewidth=0.6)
    ax.set(xlim=(0, x[-1]), ylim=(0, y[-1]))
    return ax
