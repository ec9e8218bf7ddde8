"""Least squares under a Gaussian prior, whose widths the data choose."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy import linalg

_Decay: TypeAlias = Float[np.ndarray, " decay"]
_Terms: TypeAlias = Float[np.ndarray, " terms"]

_FREE = 30.0  # This is the width of a term that the prior leaves free, such as a slope.
_CAUTION = 1.25  # A width is taken so many of its standard errors above the likeliest.
_MOST_STEPS, _NEGLIGIBLE = 40, 0.1  # A search ends at these, or at such a gain in the log.


class Prior(NamedTuple):
    """Independent coefficients, whose log widths are `features @ decay`.

    A term whose features are all zero is free. The numbers in `decay` are Gaussian too.
    """

    features: Float[np.ndarray, "terms decay"]
    usual: _Decay
    spread: _Decay

    def widths(self, decay: _Decay, margins: Any = 0.0) -> _Terms:
        logs = np.clip(self.features @ decay + margins, -30, np.log(_FREE))
        return np.where(self.features.any(1), np.exp(logs), _FREE)


class Regression:
    """The likeliest `decay` for some `values` and `columns`, in units of their errors."""

    def __init__(
        self,
        columns: Float[np.ndarray, "n terms"],
        values: Float[np.ndarray, " n"],
        prior: Prior,
        start: _Decay,
    ):
        self.columns, self.values, self.prior = columns, values, prior
        self._normal, self._target = columns.T @ columns, columns.T @ values
        self.decay, (least, slope, self._information) = start, self._surprise(start)
        # This is Fisher's scoring. A step that overshoots is tried again at half its size.
        share = 1.0
        for _ in range(_MOST_STEPS):
            step = -linalg.solve(self._information, slope, assume_a="pos")
            if -share * step @ slope < _NEGLIGIBLE:
                break
            trial = self.decay + share * step / max(abs(step / prior.spread).max() / 2, 1)
            if (found := self._surprise(trial))[0] < least:
                self.decay, (least, slope, self._information) = trial, found
                share = min(2 * share, 1)
            else:
                share /= 2
        self.log_evidence = -least

    def with_free(self, column: Float[np.ndarray, " n"]) -> "Regression":
        """Return the regression that has one more column."""
        prior = self.prior._replace(features=np.pad(self.prior.features, [(0, 1), (0, 0)]))
        return Regression(np.c_[self.columns, column], self.values, prior, self.decay)

    def coefficients(self) -> tuple[_Terms, Float[np.ndarray, "terms terms"]]:
        """Return their mean, and a factor F of their covariance F Fᵀ.

        The decay is itself uncertain, so the widths are taken on the large side.
        """
        features = self.prior.features
        margins = np.sqrt((features @ linalg.inv(self._information) * features).sum(1))
        mean, factor = self._posterior(
            widths := self.prior.widths(self.decay, _CAUTION * margins)
        )
        return widths * mean, widths[:, None] * factor

    def _posterior(self, widths: _Terms) -> tuple[_Terms, Float[np.ndarray, "terms terms"]]:
        """Return the mean, and a triangular factor of the covariance, over the `widths`."""
        precision = widths[:, None] * self._normal * widths
        # The margin covers the rounding of columns that the points cannot tell apart.
        np.fill_diagonal(precision, 1 + precision.diagonal() * (1 + 1e-12))
        root = linalg.cholesky(precision, check_finite=False)
        factor = linalg.lapack.dtrtri(root)[0]  # pyright: ignore
        return factor @ (factor.T @ (widths * self._target)), factor

    def _surprise(self, decay: _Decay) -> tuple[float, np.ndarray, np.ndarray]:
        """Return −log of a decay's posterior, its slope and its Fisher information."""
        (features, usual, spread), widths = self.prior, self.prior.widths(decay)
        (mean, factor), scores = self._posterior(widths), (decay - usual) / spread
        residuals = self.values - self.columns @ (widths * mean)
        squares = residuals @ residuals + mean @ mean + scores @ scores
        learnt = np.eye(len(mean)) - factor @ factor.T
        slope = features.T @ (learnt.diagonal() - mean**2) + scores / spread
        information = 2 * features.T @ learnt**2 @ features + np.diag(spread**-2)
        return squares / 2 - np.log(factor.diagonal()).sum(), slope, information
