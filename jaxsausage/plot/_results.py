"""Curves and maps of results."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from .._core.checks import as_times, expect
from .._core.estimate import Estimate
from .._core.types import Numbers
from ._axes import add_colour_bar, axes_or_new, plane_axes

if TYPE_CHECKING:
    from xarray import Dataset

_BARS: dict = {"markersize": 4, "capsize": 3}


def growth_curve(results: "Dataset", *, ax: Axes | None = None) -> Axes:
    """Draw γ/r^(d−2) against the radius r, with error bars and the limits at both ends.

    Args:
        results: What `sweep` returns for a list of radii.
    """
    results = _along_radius(results)
    radius, power = results["radius"].values, int(results.attrs["dim"]) - 2

    def scaled(name: str) -> np.ndarray:
        return results[name].values / radius**power

    ax = axes_or_new(ax)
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
    ax = axes_or_new(ax)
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

    ax = plane_axes(ax, (0, 1))
    edges = left, right, bottom, top
    image = ax.imshow(grid.T, origin="lower", extent=edges, vmin=low, vmax=high)
    if label is not None:
        add_colour_bar(ax, image, label)
    return ax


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
