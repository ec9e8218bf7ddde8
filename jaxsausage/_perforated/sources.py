"""Finding where the initial data f are large, and averaging f with an honest error.

f is probed at log-uniform distances about a few centres, so that no scale is favoured.
The centres start at the origin and among the points, and then move to where f was large.
Positions here are from the first point, in units of the furthest that a path can go.
"""

import dataclasses
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from .._core.compiling import jit
from .._core.monte_carlo import FAINT, FEW
from .._core.positions import Points
from .._core.random import Stream, normals, subkey
from .._core.statistics import mean_and_error, merged
from .._core.transforms import detached, has_tracers, on_host
from .._core.types import Scalar
from .._sde.diffusion import Diffusion
from .._sde.discretisation import as_array
from .._sde.extrapolation import Mean
from .._sde.step_size import step_reach
from .._sde.stepper import Stepper
from .._shapes.solids import unit_ball_volume
from .checks import InitialData, evaluate

_DECADES = 6  # Probe distances span this many decades below a path's greatest range.
_FIXED, _MOVING = 3, 13  # So many centres stay fixed, and so many move.
_ROW = 128  # Each draw is chosen from this many probes.
_ROWS = np.arange(512, dtype=np.uint32)
_SEARCHES = 64  # After this many rounds of probes, f is taken as zero wherever they went.

_NOTHING = 1e-10  # A value below this share of f's largest is not refined for its own sake.

_Samples = Float[Array, "paths times points"]


class Draws(NamedTuple):
    """Points y and f(y), with ∫ h = E[weight · h(y)] for any h that is zero where f is."""

    points: Float[Array, "n d"]
    weights: Float[Array, " n"]
    values: Float[Array, " n"]


class Source(eqx.Module):
    """The initial data, where to look for them, and `draws` that favour narrow peaks."""

    f: InitialData = eqx.field(static=True)
    origin: Points
    unit: Scalar
    centres: Float[Array, "centres d"]
    draws: Draws

    @classmethod
    def locate(
        cls, f: InitialData, stepper: Stepper, time: float, paths: int | None
    ) -> Self:
        """Return a source, found by probing as far as `stepper`'s paths can go by `time`.

        A call with few `paths` may be one of thousands under `vmap`, so it probes less.
        """
        is_few = paths is not None and paths < 256
        rows = _ROWS[: 2 ** int(math.log2(paths / 2))] if is_few else _ROWS  # pyright: ignore
        starts, key = stepper.starts, subkey(stepper.key, Stream.SOURCE)
        assert starts is not None
        origin = Points(*(x[:1] for x in on_host(starts[:2])), starts.rounding)  # pyright: ignore
        reach, centres = _first_centres(stepper.process, starts, as_array(time))
        # f is wrapped in a lambda, since a static field should hold no arrays.
        source, found = cls(lambda x: f(x), origin, reach, centres, None), 0  # pyright: ignore
        for search in range(_SEARCHES):
            draws = source.draw(key, rows + np.uint32(search * len(rows)), power=0.5)
            found += bool(has_tracers(draws) or np.any(on_host(draws.values)))
            centres = _moved(source.centres, draws)
            source = dataclasses.replace(source, centres=centres, draws=draws)
            if found == 2:
                break
        return source

    def at(self, points: Float[ArrayLike, "n ... d"]) -> Float[Array, "n ..."]:
        return evaluate(self.f, self.origin.placed(on_host(points) * on_host(self.unit)))

    def draw(self, key: PRNGKeyArray, index: ArrayLike, power: float) -> Draws:
        """Return a probe chosen for each index, in proportion to |f| if `power` is 1."""
        points, log_density, gumbel = _probes(self.centres, key, index)
        values = detached(self.at(points))
        return _choose(points, log_density, values, gumbel, as_array(power))

    def sample(self, key: PRNGKeyArray, count: int) -> Draws:
        """Return draws in proportion to |f|, made in pieces of a size already compiled."""
        firsts = np.arange(0, count, len(_ROWS), dtype=np.uint32)
        draws = merged(*(on_host(self.draw(key, x + _ROWS, 1.0)) for x in firsts))
        return jax.tree.map(lambda x: x[:count], draws)


@jit
def _first_centres(
    process: Diffusion, starts: Points, time: Scalar
) -> tuple[Scalar, Array]:
    points = starts.from_first()
    reach = jnp.linalg.norm(step_reach(process, time, 8) + jnp.ptp(points, 0))
    reach = jnp.where(reach > 0, reach, 1)
    fixed = jnp.stack([-starts.rounded[0], points[0], points.mean(0)])
    some = points[np.linspace(0, len(points) - 1, _MOVING).astype(int)]
    centres = jnp.concatenate([fixed, some.at[::2].set(fixed[:1])]) / reach
    # An origin that is out of reach says nothing.
    return reach, jnp.where(jnp.abs(centres).max(1, keepdims=True) > 2, 0, centres)


@jax.jit
def _probes(centres: Array, key: PRNGKeyArray, index: Array) -> tuple[Array, Array, Array]:
    """Return rows of probes, their log density, and Gumbel noise to choose among them."""
    (count, dim), span = centres.shape, _DECADES * math.log(10)
    number = jnp.arange(_ROW, dtype=jnp.uint32)[None]
    *normal, u, v = normals(key, index[:, None], number, dim + 2, Stream.SOURCE)
    direction = jnp.stack(normal, -1)
    length = jnp.exp(-span * ndtr(u)) / jnp.linalg.norm(direction, axis=-1)
    points = centres[number % count] + length[..., None] * direction
    squares = ((points[:, :, None] - centres[None, None]) ** 2).sum(-1)
    logs = jnp.maximum(jnp.log(squares) / 2, -span)
    sphere = dim * unit_ball_volume(dim)
    total = logsumexp(-dim * logs, -1, where=logs < 1e-5)
    return points, total - math.log(count * span * sphere), -jnp.log(-jnp.log(ndtr(v)))


@jit
def _choose(points: Array, log_density: Array, values: Array, gumbel: Array, power: Array):
    """Return a probe from each row, with a chance in proportion to |f| / density^power."""
    values = jnp.where(jnp.isfinite(values), values, 0)
    odds = jnp.log(jnp.abs(values)) - power * log_density
    chosen = jnp.arange(len(odds)), jnp.argmax(odds + jnp.minimum(gumbel, 20), 1)
    log_weights = logsumexp(odds, 1) - odds[chosen] - log_density[chosen]
    weights = jnp.where(values[chosen] != 0, jnp.exp(log_weights) / _ROW, 0)
    return Draws(points[chosen], weights, values[chosen])


@jax.jit
def _moved(centres: Array, draws: Draws) -> Array:
    """Return the centres, all but the fixed ones moved to draws in proportion to |f|."""
    totals = jnp.cumsum(jnp.abs(draws.values))
    chosen = jnp.searchsorted(totals, totals[-1] * (np.arange(_MOVING) + 0.5) / _MOVING)
    return jnp.where(totals[-1] > 0, centres.at[_FIXED:].set(draws.points[chosen]), centres)


class Unseen(NamedTuple):
    """What tells how much of f the paths have missed, in the units of its `Source`."""

    draws: Draws
    ends: Float[Array, "paths times points copies d"]  # Where the paths are.
    # What the noise alone has spread them by, along each axis.
    variances: Float[Array, "times d"]

    @classmethod
    def of(cls, source: Source, stepper: Stepper, moves: Array, times: np.ndarray) -> Self:
        reach, noise = on_host((source.unit, stepper.process.noise_covariance))
        ends = stepper.starts.from_first()[None, None, :, None] + moves  # pyright: ignore
        variances = as_array(times)[:, None] * (noise.diagonal() / reach**2)[None]
        return cls(source.draws, ends / reach, variances)


class Localisation(NamedTuple):
    """At each time: E f²/(E|f|)², which is large if few paths count, and E f²/E|f|."""

    rarity: Float[Array, " times"]
    peak: Float[Array, " times"]


@jit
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
    probed = jnp.abs(unseen.draws.values).max() ** unseen.ends.shape[3]
    largest = jnp.maximum(largest, probed)
    unit = jnp.where(largest > 0, largest, 1)
    f = values / unit
    signed, first, second = ((shares * x).sum(0) for x in (f, abs(f), f**2))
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
    parts = noise, bias_scale, first, second
    noise, bias_scale, first, second = (jnp.where(exact, 0, x) for x in parts)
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
        others = [(mass * sizes**n).mean() ** (copies - 1) for n in (1, 2)]
        return [(mass * excess**n).mean() * others[n - 1] for n in (1, 2)]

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
