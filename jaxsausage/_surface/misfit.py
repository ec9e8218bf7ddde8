"""Noticing that a response is not smooth, so that a series cannot follow it."""

import itertools

import numpy as np
from jaxtyping import Float
from scipy import stats

from .fit import Fit

_QUANTILES = np.linspace(0.04, 0.96, 128)  # A break is looked for at these, among the runs.
_SLANTS = 12  # In the plane of each pair of axes, it may have so many directions.
# Each is a function of the distance from a plane, and of the width of its rounding.
_BREAKS = {"a corner": np.hypot, "a jump": lambda x, width: x / np.hypot(x, width)}
# A bend has this width, and a break beats it by these log odds.
_BEND, _SHARPNESS = 0.2, 3.0
_LOG_ODDS = 6.0  # A break must make the data likelier than a smooth response does by this.
_CHANCE = 1e-4  # A sound fit's residuals pass for a misfit this seldom.


def misfit_of(fit: Fit, quantity: str) -> str:
    """Return what shows that a series misfits its data, or else an empty string."""
    ranges, points, values = fit.series.ranges, fit.data.points, fit.regression.values
    # This is the inverse of the covariance that the prior and the errors give the values.
    explained = fit.regression.columns @ fit.series.factor
    precision = np.eye(len(points)) - explained @ explained.T
    if found := _break_of(fit, precision):
        return f"{quantity} has {found}."
    # Each of these is the score of one run against a fit to all the others.
    scores = abs(precision @ values) / np.sqrt(precision.diagonal().clip(1e-9))
    is_outlier = scores.max() > stats.norm.isf(_CHANCE / 2 / len(scores))
    if is_outlier or values @ precision @ values > stats.chi2.isf(_CHANCE, len(scores)):
        where = ranges.text(points[scores.argmax()])
        return f"{quantity} misfits its series, by {scores.max():.1f} errors at {where}."
    return ""


def _normals(k: int) -> Float[np.ndarray, "normals k"]:
    """Return the axes and some slants between them, with sums of sizes that are 1."""
    turns = np.pi * np.array([i / _SLANTS for i in range(1, _SLANTS) if 2 * i != _SLANTS])
    pairs = itertools.combinations(np.eye(k), 2)
    slanted = (np.outer(np.cos(turns), x) + np.outer(np.sin(turns), y) for x, y in pairs)
    normals = np.concatenate([np.eye(k), *slanted])
    return normals / abs(normals).sum(1, keepdims=True)


def _break_of(fit: Fit, precision: Float[np.ndarray, "n n"]) -> str:
    """Return the plane across which the values break, if the data clearly call for one."""
    ranges, regression, errors = fit.series.ranges, fit.regression, fit.data.error
    normals = _normals(len(ranges))
    heights = ranges.coordinates(fit.data.points) @ normals.T
    # The shift takes a break off the runs themselves, which often share a point.
    places = np.quantile(heights, _QUANTILES, axis=0).T + 1e-9
    offsets = (heights[..., None] - places).reshape(len(heights), -1)
    # More directions to choose from call for better odds.
    found, least_odds = "", _LOG_ODDS + np.log(len(normals))
    for name, form in _BREAKS.items():
        columns = form(offsets, 0) / errors[:, None]
        unexplained = precision @ columns
        sizes = np.sqrt((columns * unexplained).sum(0).clip(1e-9))
        best = np.argmax(scores := abs(regression.values @ unexplained) / sizes)
        if scores[best] < 2:
            continue
        # A rough series can half absorb a break, so the decay is found anew beside it.
        broken, bent = (
            regression.with_free(form(offsets[:, best], width) / errors).log_evidence
            for width in (0, _BEND)
        )
        # γ often bends along a slant, as at a Péclet number near 1. That is no break.
        if (
            odds := broken - regression.log_evidence
        ) > least_odds and broken > bent + _SHARPNESS:
            normal, place = normals[best // len(_QUANTILES)], places.flat[best]
            where = ranges.text(ranges.points(place * np.sign(normal)), normal)
            found, least_odds = f"{name} near {where}", odds
    return found
