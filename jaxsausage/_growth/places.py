"""Where in the period cell the sites are hit, and how much the rate varies over it."""

import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from .._core.positions import TiledPoint
from .._core.transforms import namespace
from .._core.types import Coordinates, Point, Scalar
from .._core.writes import scatter
from .._flows.base import AbstractFlow
from .._sausage.lattice import Lattice
from .._sde.hits import ENDS
from .._sde.integrate import Block, carried
from .._shapes.orientation import turned
from .finite_time import WINDOW

_FINE_BINS = 2**14
_COARSE_BINS = 64  # One path has enough hits for so many.
_LONG_WAVES = 128  # A few paths have enough for so many Fourier modes.
_USUAL_VARIATION = 0.1
_MOST_BY_TURNS = 0.5  # A plate that only sweeps what the flow brings it has a third.


class Grid(eqx.Module):
    """Equal bins along each axis that a flow varies on."""

    bins: tuple[int, ...] = eqx.field(static=True)
    # From the centre of a shape's box to the point whose place is binned.
    origin: Point | None = None

    @classmethod
    def fine(cls, flow: AbstractFlow) -> Self:
        return cls(
            tuple(min(int(_FINE_BINS ** (1 / len(flow.axes))), 128) for _ in flow.axes)
        )

    @classmethod
    def coarse(cls, flow: AbstractFlow) -> Self:
        return cls(tuple(round(_COARSE_BINS ** (1 / len(flow.axes))) for _ in flow.axes))

    @property
    def size(self) -> int:
        return math.prod(self.bins)

    def added(
        self,
        totals: Float[Array, " rows*size"],
        row: Int32[Array, " paths"],
        hits: "BlockHits",
    ) -> Float[Array, " rows*size"]:
        """Return the `totals` with each path's hits added to its `row`, in their bin."""
        entry, flow = row, hits.flow
        for axis, bins in zip(flow.axes, self.bins, strict=True):
            x = hits.place[axis] + (0 if self.origin is None else self.origin[axis])
            own = (x / flow.period[axis] % 1 * bins).astype(jnp.int32)
            entry = entry * bins + jnp.clip(own, 0, bins - 1)
        return scatter(totals, entry, hits.expected, "add")


class BlockHits(NamedTuple):
    """The sites that each path hit in one block, and one place that stands for them all."""

    expected: Float[Array, " paths"]
    place: Coordinates
    flow: AbstractFlow


def place_of_site(
    near: Bool[Array, "steps paths"], here: TiledPoint, block: Block, lattice: Lattice
) -> Coordinates:
    """Return where a site is, up to whole periods, at the last step that is `near` it."""
    steps = jnp.arange(len(near), dtype=jnp.int32)[:, None]
    step = jnp.where(near, steps, 0).max(0, keepdims=True)

    def middle(path: Coordinates) -> Coordinates:
        ends = (jnp.take_along_axis(c, step + ENDS, 0, mode="clip") for c in path)
        return tuple((c[0] + c[1]) / 2 for c in ends)

    move, w = middle(block.path), block.stepper.process.obstacle_velocity
    offset = here.moved(turned(block.turns, move), lattice.spacing).offset
    move = move if w is None else middle(carried(block.path, w, block.dt, block.steps))
    axes = zip(
        block.start.offset, move, turned(block.turns, offset, back=True), strict=True
    )
    return tuple(start + move - offset for start, move, offset in axes)


def half_of_window(block: Block) -> Int32[Array, " paths"]:
    """Return each path's row among the two halves of every path's late window."""
    paths = jnp.arange(block.index.size, dtype=jnp.int32)
    return 2 * paths + (block.interval >= WINDOW // 2).astype(jnp.int32)


class OwnHits(NamedTuple):
    """Each path's own hits in the late window, on some grid."""

    binned: Float[Array, "paths bins"]
    early: Float[Array, " paths"]  # All those in the window's first half.
    pairs: Float[Array, " paths"]  # The sum over the bins of one half's times the other's.

    @classmethod
    def of(cls, halves: Float[Array, "paths 2 bins"]) -> Self:
        first, second = halves[:, 0], halves[:, 1]
        return cls(first + second, first.sum(1), (first * second).sum(1))


def variation(places: Float[Array, "2 ..."]) -> tuple[Scalar, Scalar]:
    """Return the relative variance of the hit rate over the cell, and its error.

    The product of two sets of paths is free of each bin's own noise. Even so, few paths say
    little about short waves, which are many. So those are weighed apart from the long ones.
    """
    if not (axes := tuple(range(1, places.ndim))):
        return 0 * places.sum(), 0 * places.sum()
    modes = np.ix_(*(np.fft.fftfreq(n, 1 / n) for n in places.shape[1:]))
    xp = namespace(places)
    waves = xp.fft.fftn(places / xp.maximum(places.sum(axes, keepdims=True), 1), axes=axes)
    highest = np.max(np.broadcast_arrays(*map(abs, modes)), 0)
    is_long = 2 * highest + 1 <= _LONG_WAVES ** (1 / len(axes))
    products, noises = (waves[0] * waves[1].conj()).real, abs(waves[0] - waves[1]) ** 4 / 8
    found = variance = 0.0
    for band in (is_long & (highest > 0), ~is_long):
        measured, noise = (xp.where(band, x, 0).sum() for x in (products, noises))
        trust = 1 / (1 + noise / _USUAL_VARIATION**2)
        found, variance = found + trust * measured, variance + trust * noise
    return xp.maximum(found, 0), xp.sqrt(variance)


def binned_variation(tally: Any) -> Scalar:
    """Return the relative variance between the bins of the `OwnHits`, less their noise."""
    xp, mean = namespace(tally), tally.binned.mean
    squares = (mean**2 - tally.binned.error() ** 2).sum()
    return len(mean) * squares / xp.maximum(mean.sum(), 1e-15) ** 2 - 1


def variation_by_turns(tally: Any) -> tuple[Scalar, Scalar]:
    """Return the variance that orientations add to that over the cell, and its error.

    A path keeps its orientation but forgets its place. So the product of the halves of its
    `OwnHits` has the mean square of the rate, over both places and orientations.
    """
    xp, (binned, early, pairs) = namespace(tally), tally
    unit = len(binned.mean) / xp.maximum(
        early.mean * (binned.mean.sum() - early.mean), 1e-30
    )
    found = unit * pairs.mean - 1 - binned_variation(tally)
    bounds = -_MOST_BY_TURNS, _MOST_BY_TURNS
    return xp.clip(found, *bounds), xp.minimum(unit * pairs.error(), _MOST_BY_TURNS)
