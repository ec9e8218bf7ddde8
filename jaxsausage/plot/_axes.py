"""The axes that pictures are drawn on."""

from collections.abc import Sequence

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

Extent = tuple[float, float, float, float]  # It is left, right, bottom and top.


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None and ax.name == "3d":
        raise ValueError("ax is a 3-D Axes, but this picture is flat. Pass a plain one.")
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _label(axis: int) -> str:
    return "xyz"[axis] if axis < 3 else f"$x_{{{axis + 1}}}$"


def plane_axes(ax: Axes | None, plane: Sequence[int]) -> Axes:
    ax = axes_or_new(ax)
    ax.set(aspect="equal", xlabel=_label(plane[0]), ylabel=_label(plane[1]))
    return ax


def space_axes(ax: Axes | None, axes: Sequence[int]) -> Axes:
    if ax is None:
        ax = pyplot.figure(layout="constrained").add_subplot(projection="3d")
    if ax.name != "3d":
        raise ValueError("plane has three axes, but ax is flat. Pass a 3-D Axes, or none.")
    ax.set(**{f"{name}label": _label(i) for name, i in zip("xyz", axes, strict=True)})
    return ax


def add_colour_bar(ax: Axes, image: ScalarMappable, label: str) -> None:
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)


def as_plane(plane: Sequence[int], dim: int, count: int = 2) -> tuple[int, ...]:
    if np.shape(plane) != (count,) or len(set(plane) & set(range(dim))) != count:
        number = "two" if count == 2 else "three"
        raise ValueError(
            f"plane = {plane!r}. Pass {number} different axes from 0 to {dim - 1}."
        )
    return tuple(map(int, plane))
