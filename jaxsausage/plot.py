"""Pictures of flows, shapes, sausages and results. They need the `plot` extra, matplotlib.

Each function draws on `ax`, or on a new figure, and returns the Axes.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ._core.checks import as_floats, as_times, expect
from ._core.compiling import jit
from ._core.estimate import Estimate
from ._core.types import Numbers
from ._flows.base import AbstractFlow
from ._shapes.base import AbstractShape, centred
from ._subcubes.volume import SausageMask, sausage_mask

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import ListedColormap
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "jaxsausage.plot needs matplotlib. Install it, or jaxsausage's `plot` extra: "
        "pip install matplotlib",
        name="matplotlib",
    ) from error

if TYPE_CHECKING:
    from xarray import Dataset

__all__ = ["flow", "growth_curve", "sausage", "shape", "solution_slice", "survival"]

_Extent = tuple[float, float, float, float]  # It is left, right, bottom and top.
_View = tuple[Float[np.ndarray, "across up"], _Extent, Float[np.ndarray, "2 3"]]

_FLOW_POINTS = 97
_PIXELS, _ACROSS = 600, 400  # So many pixels span a sausage, and a shape.
_RAYS, _STEPS = 2**12, 4  # One compiled call marches so many rays by so many steps.
_BARS: dict = {"markersize": 4, "capsize": 3}
_VOXELS = 10**6  # A shape is tested at this many voxels to find its shadow.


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
    across, up = _as_plane(plane, flow.dim)
    point = as_floats("through", np.zeros(flow.dim) if through is None else through)
    if point.shape != (flow.dim,):
        raise ValueError(f"through has shape {point.shape}. Pass {flow.dim} coordinates.")
    x, y = (np.linspace(0, float(flow.period[i]), _FLOW_POINTS) for i in plane)
    points = np.tile(np.asarray(point), (y.size, x.size, 1))
    points[..., across], points[..., up] = np.meshgrid(x, y)
    velocity = np.asarray(flow(points, time), np.float64)
    speed = np.linalg.norm(velocity, axis=-1)

    ax = _plane_axes(ax, plane)
    image = ax.pcolormesh(x, y, speed, shading="gouraud", cmap="Blues")
    image.set_clim(0, 1.25 * speed.max() or 1)  # Lines show better on light colours.
    _add_colour_bar(ax, image, "speed")
    ax.streamplot(x, y, velocity[..., across], velocity[..., up], color="k", linewidth=0.6)
    ax.set(xlim=(0, x[-1]), ylim=(0, y[-1]))
    return ax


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
    ax = _axes(ax)
    style = {"cmap": "Blues_r", "vmin": -0.1, "vmax": 1.3, "interpolation": "antialiased"}
    ax.imshow(brightness.T, origin="lower", extent=extent, **style)
    if shape.dim < 3:
        return _plane_axes(ax, (0, 1))
    for name, arrow in zip("xyz", arrows.T, strict=True):
        look: dict = {"arrowprops": {"arrowstyle": "<-"}, "ha": "center", "va": "center"}
        places: dict = {"xycoords": "axes fraction", "textcoords": "offset points"}
        ax.annotate(name, (0.11, 0.11), tuple(26 * arrow), **look, **places)
    ax.ticklabel_format(scilimits=(-2, 4))
    ax.set(aspect="equal", xlabel="across the view", ylabel="up the view")
    return ax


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
    axes = list(_as_plane(plane, shape.dim))
    path = np.asarray(points, np.float64)[:, axes]

    ax = _plane_axes(ax, plane)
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


def growth_curve(results: "Dataset", *, ax: Axes | None = None) -> Axes:
    """Draw γ/r^(d−2) against the radius r, with error bars and the limits at both ends.

    Args:
        results: What `sweep` returns for a list of radii.
    """
    results = _along_radius(results)
    radius, power = results["radius"].values, int(results.attrs["dim"]) - 2

    def scaled(name: str) -> np.ndarray:
        return results[name].values / radius**power

    ax = _axes(ax)
    rate, error = scaled("growth_rate"), scaled("growth_rate_error")
    ax.errorbar(radius, rate, error, fmt="o-", label="growth rate", **_BARS)
    for name, style, end in [("effective", "--", "∞"), ("molecular", ":", "0")]:
        label = f"r → {end}: {name} capacity"
        ax.plot(radius, scaled(f"{name}_capacity"), style, color="0.3", label=label)
    ylabel = "γ / r" if power == 1 else f"γ / r$^{{{power}}}$"
    ax.set(xscale="log", xlabel="radius r", ylabel=ylabel, ylim=(0, None))
    ax.legend()
    return ax


def survival(
    times: Numbers,
    chances: Estimate,
    loss_rate: Estimate | float | None = None,
    *,
    label: str = "survival",
    ax: Axes | None = None,
) -> Axes:
    """Draw the chance of surviving to each time, with error bars, on a log scale.

    Args:
        times: The times that were passed to `survival`.
        chances: What `survival` returned.
        loss_rate: If given, exp(−loss_rate · t) is drawn too.
        label: The curve's name in the legend.
    """
    ts = as_times("times", times)
    expect("chances", chances, Estimate, "the Estimate that survival returns")
    value, error = np.atleast_1d(chances.value), np.atleast_1d(chances.error)
    if value.shape != ts.shape:
        raise ValueError(
            f"chances has shape {value.shape}, but times has shape {ts.shape}. "
            "Pass one chance for each time."
        )
    ax = _axes(ax)
    bars = ax.errorbar(ts, value, error, fmt="o", label=label, **_BARS)
    if loss_rate is not None:
        rate, fine = float(loss_rate), np.linspace(0, ts.max(), 200)
        colour = bars.lines[0].get_color()
        ax.plot(fine, np.exp(-rate * fine), "--", color=colour, label=f"exp(−{rate:.3g} t)")
    ax.set(yscale="log", xlabel="time t", ylabel="P(T > t)")
    ax.legend()
    return ax


def solution_slice(
    values: Estimate | Numbers,
    extent: tuple[float, float, float, float],
    *,
    limits: tuple[float, float] | None = None,
    label: str | None = "u",
    ax: Axes | None = None,
) -> Axes:
    """Draw a function's values on a regular grid in a plane, in colour.

    Args:
        values: An array or an `Estimate`, indexed `[x, y]`.
        extent: The first and last x of the grid's points, and then the first and last y.
        limits: The values at the two ends of the colour scale, to share it between plots.
        label: The colour bar's label. With `None` there is no colour bar.
    """
    grid = np.asarray(values.value if isinstance(values, Estimate) else values, np.float64)
    if grid.ndim != 2 or min(grid.shape) < 2:
        raise ValueError(
            f"values has shape {grid.shape}. Choose one time and one plane, and reshape "
            "to (nx, ny), with two or more points each way."
        )
    if np.shape(extent) != (4,):
        raise ValueError(f"extent = {extent!r}. Pass (first x, last x, first y, last y).")
    ends = np.asarray(extent, np.float64).reshape(2, 2)
    half_step = np.diff(ends) / (2 * (np.array(grid.shape)[:, None] - 1))
    (left, right), (bottom, top) = ends + half_step * [-1, 1]
    low, high = (None, None) if limits is None else limits

    ax = _plane_axes(ax, (0, 1))
    edges = left, right, bottom, top
    image = ax.imshow(grid.T, origin="lower", extent=edges, vmin=low, vmax=high)
    if label is not None:
        _add_colour_bar(ax, image, label)
    return ax


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _plane_axes(ax: Axes | None, plane: tuple[int, int]) -> Axes:
    ax = _axes(ax)
    across, up = ("xyz"[i] if i < 3 else f"$x_{{{i + 1}}}$" for i in plane)
    ax.set(aspect="equal", xlabel=across, ylabel=up)
    return ax


def _add_colour_bar(ax: Axes, image: ScalarMappable, label: str) -> None:
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)


def _as_plane(plane: tuple[int, int], dim: int) -> tuple[int, int]:
    if np.shape(plane) != (2,) or len(set(plane) & set(range(dim))) != 2:
        raise ValueError(f"plane = {plane!r}. Pass two different axes from 0 to {dim - 1}.")
    return int(plane[0]), int(plane[1])


def _along_radius(results: "Dataset") -> "Dataset":
    """Return `results` sorted by radius, with the radius as its only dimension."""
    if "radius" not in getattr(results, "dims", ()):
        raise ValueError("results has no radius dimension. Pass sweep(..., radius=[...]).")
    others = [name for name in results["growth_rate"].dims if name != "radius"]
    for name in others:
        if results.sizes[name] > 1:
            raise ValueError(
                f"results has {results.sizes[name]} values of {name}. "
                f"Choose one, with results.sel({name}=...)."
            )
    return results.squeeze(others).sortby("radius")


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
) -> tuple[Bool[np.ndarray, "x y"], _Extent]:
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
