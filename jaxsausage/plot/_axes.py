"""The axes that pictures are drawn on."""

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

Extent = tuple[float, float, float, float]  # It is left, right, bottom and top.


def axes_or_new(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def plane_axes(ax: Axes | None, plane: tuple[int, int]) -> Axes:
    ax = axes_or_new(ax)
    across, up = ("xyz"[i] if i < 3 else f"$x_{{{i + 1}}}$" for i in plane)
    ax.set(aspect="equal", xlabel=across, ylabel=up)
    return ax


def add_colour_bar(ax: Axes, image: ScalarMappable, label: str) -> None:
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)


def as_plane(plane: tuple[int, int], dim: int) -> tuple[int, int]:
    if np.shape(plane) != (2,) or len(set(plane) & set(range(dim))) != 2:
        raise ValueError(f"plane = {plane!r}. Pass two different axes from 0 to {dim - 1}.")
    return int(plane[0]), int(plane[1])
