"""ā over a surface, as series for the logs of its diagonal and for its correlations."""

import itertools
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .runs import Runs
from .series import Data, Series

_SHARE = 0.1  # The cell problem is solved to this share of a surface's `rtol`.
_ROUNDING = 3e-5  # No solve in float32 is more accurate.


def accuracy(rtol: float) -> float:
    return max(_SHARE * min(rtol, 0.01), _ROUNDING)


def _entries(dim: int) -> list[tuple[int, int]]:
    return [(i, i) for i in range(dim)] + [*itertools.combinations(range(dim), 2)]


def data_of(runs: Runs) -> Iterator[Data]:
    """Yield what each series is fitted to. The solves' errors may all lean one way."""
    points, value, error = runs.point, runs.diffusivity, runs.diffusivity_error
    roots = np.sqrt(value.diagonal(0, 1, 2))
    for i, j in _entries(value.shape[1]):
        unit = roots[:, i] * roots[:, j]
        found, bias = (
            np.log(unit) if i == j else value[:, i, j] / unit,
            error[:, i, j] / unit,
        )
        # A fit to all the digits would take the least flaw in its prior for a misfit.
        yield Data(points, found, np.hypot(bias, accuracy(runs.surface_rtol.min())), bias)


def evaluated(
    series: Sequence[Series], points: Float[Array, "*n k"]
) -> tuple[Float[Array, "*n d d"], Float[Array, "*n d d"], Float[Array, "*n d d"]]:
    """Return ā at the `points`, with its error and its bias."""
    dim = int((2 * len(series)) ** 0.5)
    found = dict(zip(_entries(dim), (x.at(points) for x in series), strict=True))

    def entry(i: int, j: int) -> list[Array]:
        (first, *of_first), (second, *of_second) = found[i, i], found[j, j]
        unit = jnp.exp((first + second) / 2)
        if i == j:
            return [unit, *(unit * x for x in of_first)]
        correlation, *own = found[min(i, j), max(i, j)]
        parts = zip(own, of_first, of_second, strict=True)
        return [
            unit * correlation,
            *(unit * (x + abs(correlation) * (y + z) / 2) for x, y, z in parts),
        ]

    entries = [entry(i, j) for i, j in np.ndindex(dim, dim)]
    shape = *points.shape[:-1], dim, dim
    value, error, bias = (
        jnp.stack(x, -1).reshape(shape) for x in zip(*entries, strict=True)
    )
    return value, error, bias
