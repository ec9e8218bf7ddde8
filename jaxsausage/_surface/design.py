"""Where to run next: the points that lower a surface's error most for their cost."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.stats import qmc

from .fit import Fit
from .ranges import Ranges
from .series import basis

FIRST_RUNS = {1: 14, 2: 24, 3: 48, 4: 96}  # These are by the number of axes.
_CHECKS, _CANDIDATES = 4096, 768  # The error is checked, and runs considered, at so many.
_MARGIN = 0.97  # The error may be a little larger between the points that are checked.
_LOOSENESS, _LOOSEST = 2.0, 0.1  # A run's rtol over the surface's, and its bound.
_GROWTH = 0.4  # A round adds at most this share of runs, since the fit learns from each.
_FOCUS = 8  # A point's need goes as this power of its excess variance.


class Request(NamedTuple):
    """A point, and the `rtol` of the run that is to be made there."""

    point: Float[np.ndarray, " k"]
    rtol: float


@functools.cache
def spread(k: int, count: int) -> Float[np.ndarray, "count k"]:
    """Return the cube's vertices, and then points that crowd at its faces as errors do."""
    vertices = np.array([*itertools.product([-1.0, 1.0], repeat=k)])
    even = 2 * qmc.Halton(k, scramble=False).random(count - len(vertices) + 1)[1:] - 1
    reach = 1 if k == 1 else 1.15  # What lies beyond 1 lands on a face.
    return np.r_[vertices, np.sin(np.pi / 2 * np.clip(reach * even, -1, 1))]


def _loosest(rtol: float) -> float:
    return min(_LOOSENESS * rtol, _LOOSEST)


def first_round(
    ranges: Ranges, rtol: float, corner: Float[np.ndarray, " k"] | None
) -> list[Request]:
    """Return runs all over the cube. Its vertices come first, as the likeliest to fail."""
    points = ranges.points(spread(len(ranges), FIRST_RUNS[len(ranges)]))
    if corner is not None:  # The series then learns how sharp that is.
        points[-1] = corner
    return [Request(x, _loosest(rtol)) for x in points]


class Design:
    """A fit's errors over the cube, against a tolerance."""

    def __init__(self, fit: Fit, rtol: float):
        self.fit, self.rtol = fit, rtol
        self._ranges = ranges = fit.series.ranges
        self._points = spread(len(ranges), _CHECKS)
        terms = basis(ranges, fit.series.degrees, ranges.points(self._points))
        self._rows = terms @ fit.series.factor
        self.errors, bias = fit.series.errors(terms)
        # A given dt may leave a bias beyond `rtol`. More runs are then no remedy.
        self._allowed = np.maximum((_MARGIN * rtol) ** 2 - bias**2, (bias / 2) ** 2)
        self.excess = (self._rows**2).sum(1) / self._allowed

    @property
    def expected_runs(self) -> float:
        """Return a rough count of all runs. An early fit's excess is mostly its prior's."""
        return len(self.fit.data.value) * min(self.excess.max() ** 0.5, 4)

    def next_round(self, rtols: np.ndarray, steps: np.ndarray) -> list[Request]:
        """Return more runs, given the tolerance and the cost of each that was made.

        A run at c lowers the variance at t by K(t, c)²/(K(c, c) + its own variance), where
        K is the fit's covariance. Each choice has the best sum of that for its steps, over
        the points t that miss the tolerance.
        """
        worst = np.argsort(-self.excess, kind="stable")[: _CANDIDATES * 2 // 3]
        chosen = np.union1d(worst, np.arange(_CANDIDATES // 3))
        points, allowed, data = self._points[chosen], self._allowed[chosen], self.fit.data
        distances = ((points[:, None] - self._ranges.coordinates(data.points)) ** 2).sum(-1)
        weights = (distances + 0.01) ** -3

        def typical(x: np.ndarray) -> np.ndarray:
            return np.exp(weights @ np.log(x.clip(1e-30)) / weights.sum(1))

        # More runs do not lower a shared bias, so each must keep its own to half of `rtol`.
        tolerances = self.rtol / 2 / typical(data.bias / rtols).clip(None, 1)
        tolerances = np.minimum(tolerances, _loosest(self.rtol))
        variances = (tolerances * typical(data.error / rtols)) ** 2
        costs = typical(steps * data.error**2) / variances

        covariance, requests = self._rows[chosen] @ self._rows[chosen].T, []
        while len(requests) < _GROWTH * len(steps):
            if (excess := covariance.diagonal() / allowed).max() <= 1 and requests:
                break
            is_needy = excess >= min(1, excess.max())
            need = is_needy * (excess / excess.max()) ** _FOCUS / allowed
            totals = covariance.diagonal() + variances
            best = np.argmax(need @ covariance**2 / totals / costs)
            covariance -= np.outer(covariance[best], covariance[best] / totals[best])
            point = self._ranges.points(points[best])
            requests.append(Request(point, float(tolerances[best])))
        return requests
