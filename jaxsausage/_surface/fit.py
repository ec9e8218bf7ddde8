"""Fitting a Chebyshev series to noisy values, by empirical Bayes.

The coefficients have independent Gaussian priors, whose widths fall geometrically with the
degree, as an analytic function's coefficients do. The data choose the size and the rates of
that fall. So no degree is chosen, and what the data cannot tell stays in the error.
"""

import functools
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from .ranges import Ranges
from .regression import Prior, Regression
from .series import DEGREES, Data, Series, basis

_Degrees: TypeAlias = Int[np.ndarray, "terms k"]

_TERMS = {1: 97, 2: 320, 3: 640, 4: 1200}  # These are by the number of axes.
_LOW_DEGREE = 5  # Terms up to this total degree are always kept.
# A wider linear part may hide a bend at zero, so it must win by these log odds.
_LOG_ODDS = 4.0


class Fit(NamedTuple):
    """A `series` through some `data`, and the `regression` that gave it."""

    series: Series
    data: Data
    regression: Regression


def _prior(degrees: _Degrees) -> Prior:
    """Return the prior on these terms, which leaves the constant and the slopes free."""
    total = degrees.sum(1, keepdims=True)
    multinomial = special.gammaln(total + 1) - special.gammaln(degrees + 1).sum(1)[:, None]
    # Each part of a log width has a factor, whose usual value and spread follow it.
    parts = [
        (-degrees, 1, 0.6),  # The geometric rate of fall along each axis.
        (degrees > 0, 0, 1.5),  # How much each axis matters.
        (np.ones(total.shape), 0, 2),  # The overall size.
        (-np.log(total.clip(1)), 0.5, 1),  # A singularity's order adds an algebraic fall.
        (multinomial, 0.5, 0.5),  # A function of a sum has large mixed terms.
    ]
    numbers = np.array([rest for x, *rest in parts for _ in range(x.shape[1])])
    return Prior(np.hstack([x for x, *_ in parts]) * (total > 1), *numbers.T)


@functools.cache
def _all_terms(k: int) -> _Degrees:
    degrees = np.indices((DEGREES[k] + 1,) * k, np.int32).reshape(k, -1).T
    return degrees[degrees.sum(1) <= DEGREES[k]]


def _largest_terms(k: int, decay: Float[np.ndarray, " decay"]) -> _Degrees:
    """Return the terms to keep, of which the first is the constant."""
    degrees, rates, strengths = _all_terms(k), decay[:k], decay[k : 2 * k]
    # With no fall along some axis, the highest degrees would be taken first.
    fall = degrees @ rates.clip(0.1) - (degrees > 0) @ strengths.clip(None, 0)
    fall[degrees.sum(1) <= _LOW_DEGREE] = -np.inf
    return degrees[np.argsort(fall, kind="stable")[: _TERMS[k]]]


def fitted(ranges: Ranges, data: Data) -> Fit:
    """Return the fit, on whichever scales of the axes make the data likeliest."""
    k, centre = len(ranges), np.average(data.value, weights=data.error**-2)

    def regressed(ranges: Ranges, decay: np.ndarray) -> tuple[Regression, Ranges, _Degrees]:
        degrees = _largest_terms(k, decay)
        columns = basis(ranges, degrees, data.points) / data.error[:, None]
        values = (data.value - centre) / data.error
        return Regression(columns, values, _prior(degrees), decay), ranges, degrees

    # The first pass tells which terms are worth keeping.
    first = regressed(ranges, _prior(_all_terms(k)[:1]).usual)[0]
    best = regressed(ranges, first.decay)
    for j in range(k):
        others = [regressed(x, best[0].decay) for x in best[1].rescaled(j)]
        usual = ranges[j].scale
        odds = [
            x[0].log_evidence - _LOG_ODDS * (x[1][j].scale > usual) for x in (best, *others)
        ]
        best = [best, *others][np.argmax(odds)]
    regression, ranges, degrees = best
    coefficients, factor = regression.coefficients()
    coefficients[0] += centre
    # All runs may err alike, or those at the two ends of an axis may err oppositely.
    patterns = np.c_[np.ones(len(data.value)), ranges.coordinates(data.points)]
    patterns *= (data.bias / data.error)[:, None]
    biases = factor @ (factor.T @ (regression.columns.T @ patterns))
    return Fit(Series(ranges, degrees, coefficients, factor, biases), data, regression)
