"""A response surface, as a curve with its error or as a map with contours."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from .._core.checks import expect
from .._core.estimate import Estimate
from .._surface.ranges import Axis
from .._surface.surface import ResponseSurface
from ._axes import add_colour_bar, axes_or_new

_POINTS = 101  # So many are drawn along each axis.
_PLAIN = StrMethodFormatter("{x:g}")
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def surface(
    surface: ResponseSurface,
    at: Mapping[str, float] | None = None,
    *,
    elasticity: str | Sequence[str] = (),
    error: bool = False,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw γ or an elasticity: as a map over two parameters, or a curve over one.

    A curve has a band of one error to either side.

    Args:
        surface: What `response_surface` returned.
        at: Values for the parameters that are held fixed. By default the first two vary,
            and any others are held at the middle of their ranges.
        elasticity: The name or the names of an elasticity to draw, in place of γ.
        error: Whether to draw the error in place of the value. That of γ is relative.
        label: A curve's name in the legend.
    """
    expect("surface", surface, ResponseSurface, "what response_surface returns")
    names = [elasticity] if isinstance(elasticity, str) else [*elasticity]
    fixed = dict(at or {})
    free = [Axis.of(*x) for x in surface.ranges.items() if x[0] not in fixed]
    if not free:
        raise ValueError("at fixes every parameter. Leave out one or two, to draw along.")
    fixed |= {axis.name: float(axis.value(0.0)) for axis in free[2:]}
    lines = [axis.value(np.linspace(-1, 1, _POINTS)) for axis in free[:2]]
    grid = fixed | {x.name: y for x, y in zip(free, np.meshgrid(*lines), strict=False)}
    found = surface.elasticity(grid, *names) if names else surface.growth_rate(grid)
    values, errors, quantity = _quantity(found, names, error)

    ax, is_wide = axes_or_new(ax), not (names or error) and values.max() > 10 * values.min()
    ax.set(xscale=_scale_of(free[0]), xlabel=free[0].name)
    if len(lines) == 1:
        (curve,) = ax.plot(*lines, values, label=label)
        band = {"color": curve.get_color(), "alpha": 0.25, "linewidth": 0}
        ax.fill_between(lines[0], values - errors, values + errors, **band)
        ax.set(ylabel=quantity, yscale="log" if is_wide else "linear")
    else:
        ax.set(yscale=_scale_of(free[1]), ylabel=free[1].name)
        _draw_map(ax, lines, values, quantity, is_wide)
    for drawn, axis in zip((ax.xaxis, ax.yaxis), free, strict=False):
        if _scale_of(axis) == "log":
            drawn.set_major_formatter(_PLAIN)
            # Over more than a decade, the labels of all the minor ticks would overlap.
            drawn.set_minor_formatter(
                _PLAIN if axis.high < 10 * axis.low else NullFormatter()
            )
    if label is None:
        ax.set_title(", ".join(f"{name} = {float(x):.3g}" for name, x in fixed.items()))
    else:
        ax.legend()
    return ax


def _scale_of(axis: Axis) -> str:
    return "log" if axis.low > 0 else "linear"


def _quantity(
    found: Estimate, names: list[str], error: bool
) -> tuple[np.ndarray, np.ndarray, str]:
    """Return what to draw, the half-width of its band, and its name."""
    values, errors = np.asarray(found.value, float), np.asarray(found.error, float)
    order = str(len(names)).translate(_SUPERSCRIPTS) * (len(names) > 1)
    name = f"∂{order} log γ / {' '.join(f'∂ log {x}' for x in names)}" if names else "γ"
    if not error:
        return values, errors, name
    if names:
        return errors, 0 * errors, f"error of {name}"
    return errors / values, 0 * errors, "relative error of γ"


def _draw_map(
    ax: Axes, lines: list[np.ndarray], values: np.ndarray, name: str, is_logarithmic: bool
) -> None:
    norm = "log" if is_logarithmic else "linear"
    # The darkest colours are left out, so that the contours show.
    colours = ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.65, 256)))
    image = ax.pcolormesh(*lines, values, shading="gouraud", norm=norm, cmap=colours)
    add_colour_bar(ax, image, name)
    locator = LogLocator(subs=(1, 3)) if is_logarithmic else MaxNLocator(8)
    contours = ax.contour(*lines, values, locator=locator, colors="k", linewidths=0.6)
    ax.clabel(contours, fmt=_PLAIN, fontsize="small")
