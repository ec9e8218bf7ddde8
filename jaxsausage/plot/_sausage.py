"""A sausage, as its shadow on a plane or as a solid."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, to_rgb
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from .._core.compiling import jit
from .._core.types import Numbers
from .._shapes.base import AbstractShape
from .._subcubes.volume import SausageMask, sausage_mask
from ._axes import as_plane, plane_axes, space_axes
from ._surface_net import surface_net

_PIXELS, _VOXELS = 600, 110  # So many span a sausage, in a plane and in space.
_PROBES = 10**6  # A shape is tested at this many points to find its shadow.
_SAUSAGE, _PATH, _SUB_CUBE = "#f2a355", "#7a2e00", "#5b8db8"


def sausage(
    points: Numbers,
    shape: AbstractShape,
    levels: int | None = 4,
    *,
    plane: Sequence[int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """Draw a path, its sausage, its cube and its sub-cubes, as shadows or as solids.

    Args:
        points: The path, as an array `(n, d)`.
        shape: The set K.
        levels: How many times the cube is halved. With `None` no cube is drawn.
        plane: The axes that run across and up the picture. With three, or on a 3-D `ax`,
            the sausage is drawn as a solid. It is about a hundred voxels across, and is a
            voxel or two too thick, so that no thin part is lost.
    """
    mask = sausage_mask(points, shape, 0 if levels is None else levels)
    axes = list(as_plane(plane, shape.dim, 3 if np.shape(plane) == (3,) else 2))
    if len(axes) == 2 and ax is not None and ax.name == "3d":
        if shape.dim < 3:
            raise ValueError(f"ax is a 3-D Axes, but dim = {shape.dim}. Pass a plain one.")
        axes.append(min(set(range(3)) - set(axes)))
    path = np.asarray(points, np.float64)[:, axes]
    cubes = None if levels is None else _Cubes.of(mask, path[0], axes)
    return (_draw_shadow if len(axes) == 2 else _draw_solid)(ax, path, shape, axes, cubes)


class _Cubes(NamedTuple):
    """The cube's lowest corner and its side, and likewise for the kept sub-cubes."""

    low: Float[np.ndarray, " k"]
    side: float
    lows: Float[np.ndarray, "cubes k"]
    sub_side: float

    @classmethod
    def of(cls, mask: SausageMask, centre: np.ndarray, axes: list[int]) -> Self:
        side, cells = float(mask.side), np.asarray(mask.cells)
        kept, low = np.unique(np.argwhere(cells)[:, axes], axis=0), centre - side / 2
        return cls(low, side, low + side * kept / len(cells), side / len(cells))


def _draw_shadow(
    ax: Axes | None,
    path: np.ndarray,
    shape: AbstractShape,
    axes: list[int],
    cubes: _Cubes | None,
) -> Axes:
    ax = plane_axes(ax, axes)
    shadow, low, pixel = _covered(path, shape, axes, _PIXELS)
    extent: Any = tuple(np.stack([low, low + pixel * np.array(shadow.shape)], 1).ravel())
    style = {"cmap": ListedColormap([_SAUSAGE]), "alpha": 0.75, "zorder": 1.5}
    ax.imshow(np.ma.masked_equal(shadow.T, False), origin="lower", extent=extent, **style)
    ax.plot(*path.T, color=_PATH, linewidth=0.4, label="path")
    ax.plot(*path[0], "ko", markersize=4, label="start")
    if cubes is not None:
        square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
        corners = list(cubes.lows[:, None] + cubes.sub_side * square)
        style = {"facecolor": "#e3edf7", "edgecolor": _SUB_CUBE, "linewidth": 0.6}
        ax.add_collection(PolyCollection(corners, label="sub-cubes", **style))
        outline = cubes.low + cubes.side * square[[0, 1, 2, 3, 0]]
        ax.plot(*outline.T, color="0.2", linewidth=1, label="cube")
    ax.use_sticky_edges = False
    ax.autoscale()
    return ax


def _draw_solid(
    ax: Any, path: np.ndarray, shape: AbstractShape, axes: list[int], cubes: _Cubes | None
) -> Axes:
    ax = space_axes(ax, axes)
    inside, low, voxel = _covered(path, shape, axes, _VOXELS)
    faces, normals = surface_net(inside)
    light = (0.65 + 0.35 * normals @ [-0.2, -0.6, 0.77])[:, None]
    style = {"facecolors": light * to_rgb(_SAUSAGE), "linewidths": 0, "antialiased": False}
    ax.add_collection3d(Poly3DCollection(low + voxel * faces, label="sausage", **style))
    # The path lies inside, so it is drawn over the surface.
    ax.plot(*path.T, color=_PATH, linewidth=0.3, alpha=0.5, zorder=10, label="path")
    ax.plot(*path[0], "ko", markersize=4, zorder=11, label="start")
    corners = [low, low + voxel * np.array(inside.shape)]
    if cubes is not None:
        pairs = itertools.combinations(np.indices((2, 2, 2)).reshape(3, -1).T, 2)
        edges = np.array([x for x in pairs if abs(x[0] - x[1]).sum() == 1])
        each = (cubes.lows[:, None, None] + cubes.sub_side * edges).reshape(-1, 2, 3)
        style = {"colors": _SUB_CUBE, "linewidths": 0.3, "alpha": 0.5}
        ax.add_collection3d(Line3DCollection(each, label="sub-cubes", **style))
        style = {"colors": "0.2", "linewidths": 1}
        ax.add_collection3d(
            Line3DCollection(cubes.low + cubes.side * edges, label="cube", **style)
        )
        corners += [cubes.low, cubes.low + cubes.side]
    limits = zip("xyz", np.min(corners, 0), np.max(corners, 0), strict=True)
    ax.set(**{f"{name}lim": ends for name, *ends in limits})
    ax.set_aspect("equal")
    return ax


def _covered(
    path: Float[np.ndarray, "n k"], shape: AbstractShape, axes: list[int], across: int
) -> tuple[Bool[np.ndarray, "..."], Float[np.ndarray, " k"], float]:
    """Return the cells that the shape covers along the path, their corner and side."""
    from scipy.signal import fftconvolve

    low, high = (np.asarray(x, np.float64)[axes] for x in shape.bounds())
    side = (np.ptp(path, axis=0) + high - low).max() / across
    index = np.rint((path - path.min(axis=0)) / side).astype(int)
    visited = np.zeros(index.max(axis=0) + 1)
    visited[tuple(index.T)] = 1
    stamp, sizes = _shape_shadow(shape, axes), np.rint((high - low) / side).astype(int) + 1
    # Each cell takes the nearest probe, or all of those that it covers.
    for axis, size in enumerate(sizes):
        first = np.arange(size) * stamp.shape[axis] // size
        stamp = np.logical_or.reduceat(stamp, first, axis)
    covered = fftconvolve(visited, stamp.astype(float)) > 0.5
    return covered, path.min(axis=0) + low - side / 2, side


def _shape_shadow(shape: AbstractShape, axes: list[int]) -> Bool[np.ndarray, "..."]:
    """Return which probes in the shape's box come near it, projected onto these axes."""
    low, high = (np.asarray(x, np.float64) for x in shape.bounds())
    count = round(_PROBES ** (1 / shape.dim))
    voxel = (high - low) / count
    index = np.indices((count,) * shape.dim).reshape(shape.dim, -1).T
    distance = np.asarray(_distances(shape, low + (index + 0.5) * voxel))
    near = distance.reshape((count,) * shape.dim) <= np.linalg.norm(voxel) / 2
    near = np.moveaxis(near, axes, range(len(axes)))
    return near.reshape(*[count] * len(axes), -1).max(-1)


@jit
def _distances(shape: AbstractShape, points: np.ndarray) -> Array:
    return jax.lax.map(lambda x: shape.distance(x), points, batch_size=10**4)
