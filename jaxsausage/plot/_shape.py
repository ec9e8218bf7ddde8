"""A shaded view of a shape, by marching rays along its distance."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from matplotlib.axes import Axes

from .._core.checks import as_floats, expect
from .._core.compiling import jit
from .._shapes.base import AbstractShape, centred
from ._axes import Extent, axes_or_new, plane_axes

_View = tuple[Float[np.ndarray, "across up"], Extent, Float[np.ndarray, "2 3"]]

_ACROSS = 400  # So many pixels span a shape.
_RAYS, _STEPS = 2**12, 4  # One compiled call marches so many rays by so many steps.


def shape(
    shape: AbstractShape,
    *,
    elevation: float = 25.0,
    azimuth: float = -60.0,
    ax: Axes | None = None,
) -> Axes:
    """Draw a shaded view of any shape, without perspective and in its own lengths.

    Arrows show the axes x, y and z. In more than three dimensions the picture shows the
    section through the middle of the bounding box, and in two the shape itself.

    Args:
        shape: The set K.
        elevation: The eye's angle above the x–y plane, in degrees.
        azimuth: The eye's angle from the x axis, towards y.
    """
    expect("shape", shape, AbstractShape, "a shape, such as read_shape(path)")
    if shape.dim < 3:
        elevation, azimuth = 90, -90
    angles = as_floats("elevation", elevation, 0), as_floats("azimuth", azimuth, 0)
    brightness, extent, arrows = _render(shape, *np.radians(np.array(angles, float)))
    ax = axes_or_new(ax)
    style = {"cmap": "Blues_r", "vmin": -0.1, "vmax": 1.3, "interpolation": "antialiased"}
    ax.imshow(brightness.T, origin="lower", extent=extent, **style)
    if shape.dim < 3:
        return plane_axes(ax, (0, 1))
    for name, arrow in zip("xyz", arrows.T, strict=True):
        look: dict = {"arrowprops": {"arrowstyle": "<-"}, "ha": "center", "va": "center"}
        places: dict = {"xycoords": "axes fraction", "textcoords": "offset points"}
        ax.annotate(name, (0.11, 0.11), tuple(26 * arrow), **look, **places)
    ax.ticklabel_format(scilimits=(-2, 4))
    ax.set(aspect="equal", xlabel="across the view", ylabel="up the view")
    return ax


def _render(shape: AbstractShape, elevation: float, azimuth: float) -> _View:
    """Return an orthographic picture, its edges, and where x, y and z point in it.

    Rays march along the distance function, from angles that are in radians. The picture
    is indexed [across, up]. Its brightness runs from 0 to 1, and is NaN off the shape.
    """
    across = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    eye = np.r_[np.cos(elevation) * across[[1, 0]] * [1, -1], np.sin(elevation)]
    turn = np.stack([across, np.cross(eye, across), eye])
    frame = turn @ np.eye(3, shape.dim)
    shift, shape = np.asarray(shape.as_transformed().shift, float), centred(shape)
    reach = np.asarray(_supports(shape, np.r_[frame, -frame]), float)
    low, high = -reach[3:], reach[:3]
    pixel = (high - low)[:2].max() / _ACROSS
    # Leave room for the arrows, and for a shape that is seen on edge.
    half = np.maximum((high - low)[:2] / 2 / pixel + _ACROSS / 10, _ACROSS / 4).astype(int)
    lines = [(low + high)[i] / 2 + pixel * np.arange(-n, n + 1) for i, n in enumerate(half)]
    grid = np.stack(np.meshgrid(*lines, [high[2] + pixel], indexing="ij"), -1)
    middle = np.mean(shape.bounds(), axis=0) * (np.arange(shape.dim) >= 3)
    starts = grid.reshape(-1, 3) @ frame + middle
    length = (high - low)[2] + 2 * pixel
    depths, normals = _trace(shape, starts, -frame[2], length, 0.6 * pixel)
    light = np.array([-0.35, 0.5, 0.79]) @ frame
    lit = abs(normals @ light) if shape.dim >= 3 else 0.5
    shade = 0.25 + 0.75 * lit - 0.25 * depths / length
    brightness, margins = np.where(depths < length, shade, np.nan), [-pixel / 2, pixel / 2]
    edges = [x[[0, -1]] + frame[i] @ shift + margins for i, x in enumerate(lines)]
    return brightness.reshape(grid.shape[:2]), tuple(np.ravel(edges)), turn[:2]


def _trace(
    shape: AbstractShape, starts: np.ndarray, along: np.ndarray, length: float, near: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each ray goes before it is `near` the shape, and the normal there."""
    depths, normals = np.zeros(len(starts)), np.zeros(starts.shape)
    live = np.arange(len(starts))
    while len(live):
        batches = np.resize(live, (-(-len(live) // _RAYS), _RAYS))
        points = (starts[x] + depths[x, None] * along for x in batches)
        found = [_march(shape, x, along, np.array(near)) for x in points]
        columns = zip(*found, strict=True)
        moved, gaps, slopes = (np.concatenate(x)[: len(live)] for x in columns)
        depths[live] += moved
        normals[live] = slopes
        missed = ~(gaps <= near) & (not along.round(9).any() or np.isnan(gaps))
        depths[live[missed]] = np.inf
        live = live[(gaps > near) & (depths[live] < length)]
    return depths, np.nan_to_num(normals)


@jit
def _supports(shape: AbstractShape, directions: np.ndarray) -> Array:
    return jax.vmap(lambda u: shape.support(u))(directions)


@jit
def _march(
    shape: AbstractShape, points: np.ndarray, along: np.ndarray, near: np.ndarray
) -> tuple[Array, Array, Array]:
    def from_point(x: Array) -> tuple[Array, Array, Array]:
        def step(depth: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            gap, normal = jax.value_and_grad(lambda y: shape.distance(y))(x + depth * along)
            # It stops short of the surface, where the gradient is still a normal.
            return depth + jnp.where(gap > near, gap - near / 2, 0), (gap, normal)

        depth, (gaps, normals) = jax.lax.scan(step, jnp.zeros(()), length=_STEPS)
        return depth, gaps[-1], normals[-1]

    return jax.vmap(from_point)(jnp.asarray(points))
