"""The shadow of a sausage on a plane."""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap

from .._core.compiling import jit
from .._core.types import Numbers
from .._shapes.base import AbstractShape
from .._subcubes.volume import SausageMask, sausage_mask
from ._axes import Extent, as_plane, plane_axes

_PIXELS = 600  # So many pixels span a sausage.
_VOXELS = 10**6  # A shape is tested at this many voxels to find its shadow.


def sausage(
    points: Numbers,
    shape: AbstractShape,
    levels: int | None = 4,
    *,
    plane: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """Draw the shadows on a plane of a path, its sausage, its cube and its sub-cubes.

    Args:
        points: The path, as an array `(n, d)`.
        shape: The set K.
        levels: How many times the cube is halved. With `None` no cube is drawn.
        plane: The axes that run across and up the picture.
    """
    mask = sausage_mask(points, shape, 0 if levels is None else levels)
    axes = list(as_plane(plane, shape.dim))
    path = np.asarray(points, np.float64)[:, axes]

    ax = plane_axes(ax, plane)
    shadow, extent = _sausage_shadow(path, shape, axes)
    style = {"cmap": ListedColormap(["#f2a355"]), "alpha": 0.75, "zorder": 1.5}
    ax.imshow(np.ma.masked_equal(shadow.T, False), origin="lower", extent=extent, **style)
    ax.plot(*path.T, color="#7a2e00", linewidth=0.4, label="path")
    ax.plot(*path[0], "ko", markersize=4, label="start")
    if levels is not None:
        _draw_cubes(ax, mask, path[0], axes)
    ax.use_sticky_edges = False
    ax.autoscale()
    return ax


def _draw_cubes(ax: Axes, mask: SausageMask, centre: np.ndarray, axes: list[int]) -> None:
    side, cells = float(mask.side), np.asarray(mask.cells)
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    kept = np.unique(np.argwhere(cells)[:, axes], axis=0)
    corners = centre + side * ((kept[:, None] + square) / len(cells) - 0.5)
    style = {"facecolor": "#e3edf7", "edgecolor": "#5b8db8", "linewidth": 0.6}
    ax.add_collection(PolyCollection(list(corners), label="sub-cubes", **style))
    outline = centre + side * (square[[0, 1, 2, 3, 0]] - 0.5)
    ax.plot(*outline.T, color="0.2", linewidth=1, label="cube")


def _sausage_shadow(
    path: Float[np.ndarray, "n 2"], shape: AbstractShape, axes: list[int]
) -> tuple[Bool[np.ndarray, "x y"], Extent]:
    """Return the pixels that the shape's shadow covers along the path, and their extent."""
    from scipy.signal import fftconvolve

    low, high = (np.asarray(x, np.float64)[axes] for x in shape.bounds())
    pixel = (np.ptp(path, axis=0) + high - low).max() / _PIXELS
    index = np.rint((path - path.min(axis=0)) / pixel).astype(int)
    visited = np.zeros(index.max(axis=0) + 1)
    visited[tuple(index.T)] = 1
    stamp, sizes = _shape_shadow(shape, axes), np.rint((high - low) / pixel).astype(int) + 1
    # Each pixel takes the nearest voxel, or all of those that it covers.
    for axis, size in enumerate(sizes):
        first = np.arange(size) * stamp.shape[axis] // size
        stamp = np.logical_or.reduceat(stamp, first, axis)
    shadow = fftconvolve(visited, stamp.astype(float)) > 0.5
    left, bottom = path.min(axis=0) + low - pixel / 2
    width, height = pixel * np.array(shadow.shape)
    return shadow, (left, left + width, bottom, bottom + height)


def _shape_shadow(shape: AbstractShape, axes: list[int]) -> Bool[np.ndarray, "x y"]:
    """Return which columns of voxels in the shape's bounding box come near the shape."""
    low, high = (np.asarray(x, np.float64) for x in shape.bounds())
    count = round(_VOXELS ** (1 / shape.dim))
    voxel = (high - low) / count
    index = np.indices((count,) * shape.dim).reshape(shape.dim, -1).T
    distance = np.asarray(_distances(shape, low + (index + 0.5) * voxel))
    near = distance.reshape((count,) * shape.dim) <= np.linalg.norm(voxel) / 2
    return np.moveaxis(near, axes, (0, 1)).reshape(count, count, -1).max(axis=2)


@jit
def _distances(shape: AbstractShape, points: np.ndarray) -> Array:
    return jax.lax.map(lambda x: shape.distance(x), points, batch_size=10**4)
