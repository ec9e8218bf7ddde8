"""Finding where the initial data f are large, which paths alone may never show.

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
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._core.positions import Points
from .._core.random import Stream, normals, subkey
from .._core.statistics import merged
from .._core.transforms import detached, has_tracers, on_host
from .._core.types import Scalar
from .._sde.diffusion import Diffusion
from .._sde.discretisation import as_array
from .._sde.step_size import step_reach
from .._sde.stepper import Stepper
from .checks import InitialData, evaluate

_DECADES = 6  # Probe distances span this many decades below a path's greatest range.
_FIXED, _MOVING = 3, 13  # So many centres stay fixed, and so many move.
_ROW = 128  # Each draw is chosen from this many probes.
_ROWS = np.arange(512, dtype=np.uint32)
_SEARCHES = 64  # After this many rounds of probes, f is taken as zero wherever they went.


class Draws(NamedTuple):
    """Points y and f(y), with ∫ h = E[weight · h(y)] for any h that is zero where f is."""

    points: Float[Array, "n d"]
    weights: Float[Array, " n"]
    values: Float[Array, " n"]


class Source(eqx.Module):
    """The initial data, where to look for them, and `draws` that favour narrow peaks."""

    f: InitialData = eqx.field(static=True)
    origin: Points
    reach: Scalar
    centres: Float[Array, "centres d"]
    draws: Draws

    @classmethod
    def locate(
        cls, f: InitialData, stepper: Stepper, time: float, paths: int | None
    ) -> Self:
        """Return a source, found by probing as far as `stepper`'s paths can go by `time`.

        A call with few `paths` may be one of thousands under `vmap`, so it probes less.
        """
        rows = (
            _ROWS
            if paths is None or paths >= 256
            else _ROWS[: 2 ** int(math.log2(paths / 2))]
        )
        starts, key = stepper.starts, subkey(stepper.key, Stream.SOURCE)
        assert starts is not None
        origin = Points(*(x[:1] for x in on_host(starts[:2])), starts.rounding)  # pyright: ignore
        reach, centres = _first_centres(stepper.process, starts, as_array(time))
        # f is wrapped in a lambda, since a static field should hold no arrays.
        source, found = cls(lambda x: f(x), origin, reach, centres, None), 0  # pyright: ignore
        for search in range(_SEARCHES):
            draws = source.draw(key, rows + np.uint32(search * len(rows)), power=0.5)
            found += bool(has_tracers(draws) or np.any(on_host(draws.values)))
            source = dataclasses.replace(
                source, centres=_moved(source.centres, draws), draws=draws
            )
            if found == 2:
                break
        return source

    def at(self, points: Float[ArrayLike, "n ... d"]) -> Float[Array, "n ..."]:
        return evaluate(self.f, self.origin.placed(on_host(points) * on_host(self.reach)))

    def draw(self, key: PRNGKeyArray, index: ArrayLike, power: float) -> Draws:
        """Return a probe chosen for each index, in proportion to |f| if `power` is 1."""
        points, log_density, gumbel = _probes(self.centres, key, index)
        return _choose(
            points, log_density, detached(self.at(points)), gumbel, as_array(power)
        )

    def sample(self, key: PRNGKeyArray, count: int) -> Draws:
        """Return draws in proportion to |f|, made in pieces of a size already compiled."""
        firsts = np.arange(0, count, len(_ROWS), dtype=np.uint32)
        draws = merged(*(on_host(self.draw(key, x + _ROWS, 1.0)) for x in firsts))
        return jax.tree.map(lambda x: x[:count], draws)


@eqx.filter_jit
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
    sphere = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)
    total = logsumexp(-dim * logs, -1, where=logs < 1e-5)
    return points, total - math.log(count * span * sphere), -jnp.log(-jnp.log(ndtr(v)))


@eqx.filter_jit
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
