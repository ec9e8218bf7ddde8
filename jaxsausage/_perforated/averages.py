"""Averages of weighted paths, with errors that allow for what was never seen."""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.statistics import mean_and_error
from .._core.transforms import on_host
from .._sde.discretisation import as_array
from .._sde.extrapolation import Mean
from .._sde.stepper import Stepper
from .sources import Draws, Source

FEW = 10  # Effective paths, below which their spread says little about the error.
FAINT = 0.01  # A chance of survival below this is not refined for its own sake.
_NOTHING = 1e-10  # Nor is a value below this share of f's largest.

_Samples = Float[Array, "paths times points"]


class Unseen(NamedTuple):
    """What tells how much of f the paths have missed, in the units of its `Source`.

    Attributes:
        ends: Where the paths are.
        variances: What the noise alone has spread them by, along each axis.
    """

    draws: Draws
    ends: Float[Array, "paths times points copies d"]
    variances: Float[Array, "times d"]

    @classmethod
    def of(cls, source: Source, stepper: Stepper, moves: Array, times: np.ndarray) -> Self:
        reach, noise = on_host((source.reach, stepper.process.noise_covariance))
        ends = stepper.starts.from_first()[None, None, :, None] + moves  # pyright: ignore
        variances = as_array(times)[:, None] * (noise.diagonal() / reach**2)[None]
        return cls(source.draws, ends / reach, variances)


class Localisation(NamedTuple):
    """At each time: E f²/(E|f|)², which is large if few paths count, and E f²/E|f|."""

    rarity: Float[Array, " times"]
    peak: Float[Array, " times"]


@eqx.filter_jit
def average(
    weights: _Samples,
    values: _Samples,
    exact: Bool[Array, "times points"],
    unseen: Unseen,
) -> tuple[Mean, Localisation]:
    """Return the mean of `weights * values`, with no error where it is `exact`.

    The error counts one more path than was drawn, as far from the mean as is plausible.
    So it is 1/n, and not zero, when all of n paths survive or none does. It also counts
    the variance that would come from where f is larger than any path has seen.
    """
    # f may be anything inside an obstacle, where a stopped path stays.
    values = jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values)
    top, heaviest, alive = jnp.abs(values).max(0), weights.max(0), weights.mean(0)
    shares = weights / jnp.where(heaviest > 0, heaviest, 1)[None]
    heaviest = jnp.where(shares.sum(0) ** 2 <= FEW * (shares**2).sum(0), 1, heaviest)
    plausible = jnp.where(top > 0, top, top.max()) * heaviest
    value, noise = mean_and_error(weights * values, plausible)

    # The moments of f among the survivors, or among all if there are none.
    values, top, noise = jax.lax.stop_gradient((values, top, noise))
    shares, largest = (shares + 1e-9) / (shares + 1e-9).sum(0)[None], top.max()
    largest = jnp.maximum(
        largest, jnp.abs(unseen.draws.values).max() ** unseen.ends.shape[3]
    )
    unit = jnp.where(largest > 0, largest, 1)
    signed, first, second = (
        (shares * x).sum(0)
        for x in (values / unit, abs(values / unit), (values / unit) ** 2)
    )
    # A relative bias b in the hit rate moves S by b S log S. One in the flow moves f.
    spread = jnp.minimum(jnp.sqrt(jnp.maximum(second - signed**2, 0)), first)
    bias_scale = unit * alive * (spread - first * jnp.log(jnp.maximum(alive, 1e-30)))

    beyond = _beyond(unseen, shares, top / unit, unit)
    first, second = first + beyond[0], second + beyond[1]
    hidden = unit * heaviest * jnp.sqrt(beyond[1] / len(weights))
    # An f that was zero wherever it was tried could be anything elsewhere.
    hidden = jnp.where(largest > 0, hidden, jnp.inf)
    noise = jnp.hypot(noise, jnp.where(unseen.variances[:, :1] > 0, hidden, 0))
    scale = jnp.maximum(first * jnp.maximum(alive, FAINT), _NOTHING).max(1, keepdims=True)
    noise, bias_scale, first, second = (
        jnp.where(exact, 0, x) for x in (noise, bias_scale, first, second)
    )
    typical = jnp.maximum(first.max(1), _NOTHING)
    peak = second.max(1) / typical
    rarity = jnp.where(largest > 0, peak / typical, jnp.inf)
    mean = Mean(value, noise, unit * scale, bias_scale, len(weights))
    return mean, Localisation(rarity, unit * peak)


def _beyond(unseen: Unseen, shares: _Samples, top: Array, unit: Array) -> list[Array]:
    """Return ∫ (|f| − top)₊ⁿ g for n = 1 and 2, for the Gaussian g of the paths' ends."""
    (points, weights, values), ends, variances = unseen
    copies = ends.shape[3]
    sizes = jnp.abs(values) / unit ** (1 / copies)

    def moments(x: Array, share: Array, top: Array, least: Array) -> list[Array]:
        centre = (share[:, None] * x).sum(0, keepdims=True)
        offsets = jnp.sqrt(share)[:, None] * (x - centre)
        covariance = jnp.matmul(offsets.T, offsets, precision="highest")
        logs = _log_gaussian(points - centre, covariance + jnp.diag(least / 4 + 1e-30))
        mass = jnp.where(least.max() > 0, jnp.exp(logs + jnp.log(weights)), 0)
        excess = jnp.maximum(sizes - top ** (1 / copies), 0)
        # Of a pair of paths, one is beyond the top and the other anywhere.
        return [
            (mass * excess**n).mean() * (mass * sizes**n).mean() ** (copies - 1)
            for n in (1, 2)
        ]

    by_time = ends[..., 0, :].swapaxes(0, 1), shares.swapaxes(0, 1), top, variances
    return jax.lax.map(lambda x: jax.vmap(moments, (1, 1, 0, None))(*x), by_time)


def _log_gaussian(x: Float[Array, "n d"], covariance: Float[Array, "d d"]) -> Array:
    """Return the log density, axis by axis: batched LAPACK solves can deadlock XLA."""
    logs = jnp.zeros(len(x))
    while x.shape[1]:
        variance, slopes = covariance[0, 0], covariance[:1, 1:] / covariance[0, 0]
        logs -= (x[:, 0] ** 2 / variance + jnp.log(math.tau * variance)) / 2
        x = x[:, 1:] - x[:, :1] * slopes
        covariance = covariance[1:, 1:] - covariance[1:, :1] * slopes
    return logs
