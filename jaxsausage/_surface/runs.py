"""The table of runs that a surface is fitted to."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from .series import Data

_Column = Float[np.ndarray, " runs"]


class Runs(NamedTuple):
    """A row for each run. Its first three numbers name it, and give it its key."""

    surface_rtol: _Column
    round: _Column
    place: _Column
    point: Float[np.ndarray, "runs k"]
    rtol: _Column
    growth_rate: _Column
    growth_rate_error: _Column
    growth_rate_bias: _Column
    steps: _Column
    diffusivity: Float[np.ndarray, "runs d d"]  # It is NaN until it has been solved.
    diffusivity_error: Float[np.ndarray, "runs d d"]

    @classmethod
    def empty(cls, k: int, dim: int) -> Self:
        column, matrices = np.zeros(0), np.zeros((0, dim, dim))
        return cls(*[column] * 3, np.zeros((0, k)), *[column] * 5, matrices, matrices)  # pyright: ignore

    @property
    def size(self) -> int:
        return len(self.round)

    @property
    def names(self) -> list[tuple[float, ...]]:
        return list(zip(*self[:3], strict=True))

    @property
    def lacks_diffusivity(self) -> Bool[np.ndarray, " runs"]:
        return np.isnan((self.diffusivity + self.diffusivity_error).sum((1, 2)))

    def where(self, kept: np.ndarray) -> Self:
        return type(self)(*(x[kept] for x in self))

    def joined(self, other: Self) -> Self:
        """Return these runs, and those of the `other` that are not among them."""
        ours = set(self.names)
        new = other.where(np.array([x not in ours for x in other.names], bool))
        return type(self)(*map(np.concatenate, zip(self, new, strict=True)))

    def log_rates(self) -> Data:
        error = self.growth_rate_error / self.growth_rate
        bias = self.growth_rate_bias / self.growth_rate
        # The logarithm of an unbiased estimate is low by half its variance.
        return Data(self.point, np.log(self.growth_rate) + error**2 / 2, error, bias)
