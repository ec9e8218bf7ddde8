"""A flow's speed and streamlines."""

import numpy as np
from matplotlib.axes import Axes

from .._core.checks import as_floats, expect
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
    expect("flow", flow, AbstractFlow, "a flow, such as TaylorGreen() or process.flow")
    if time is None and flow.turn_rate is not None:
        raise ValueError(f"This {type(flow).__name__} flow varies in time. Pass time=.")
    across, up = as_plane(plane, flow.dim)
    point = as_floats("through", np.zeros(flow.dim) if through is None else through)
    if point.shape != (flow.dim,):
        raise ValueError(f"through has shape {point.shape}. Pass {flow.dim} coordinates.")
    x, y = (np.linspace(0, float(flow.period[i]), _FLOW_POINTS) for i in plane)
    points = np.tile(np.asarray(point), (y.size, x.size, 1))
    points[..., across], points[..., up] = np.meshgrid(x, y)
    velocity = np.asarray(flow(points, time), np.float64)
    speed = np.linalg.norm(velocity, axis=-1)

    ax = plane_axes(ax, plane)
    image = ax.pcolormesh(x, y, speed, shading="gouraud", cmap="Blues")
    image.set_clim(0, 1.25 * speed.max() or 1)  # Lines show better on light colours.
    add_colour_bar(ax, image, "speed")
    ax.streamplot(x, y, velocity[..., across], velocity[..., up], color="k", linewidth=0.6)
    ax.set(xlim=(0, x[-1]), ylim=(0, y[-1]))
    return ax
