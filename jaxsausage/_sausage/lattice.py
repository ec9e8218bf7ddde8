"""A randomly shifted lattice of test sites, and counts of those that paths hit.

A site p is in the sausage when p − X lies in the shape. So the expected number of
sites hit, times a tile's volume, is the sausage's volume.
"""

import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree, UInt32

from .._core.compiling import brief_jit, stored
from .._core.monte_carlo import PILOT
from .._core.positions import TiledPoint
from .._core.random import Stream, uniforms
from .._core.transforms import has_tracers, namespace
from .._core.types import Coordinates, Point, Scalar, ScalarLike
from .._flows.base import AbstractFlow
from .._sde.diffusion import Diffusion
from .._sde.discretisation import as_array
from .._sde.hits import bisect, miss_chances, near_steps
from .._sde.integrate import Block, Simulation
from .._sde.step_size import step_reach
from .._sde.stepper import Stepper
from .._sde.whitening import is_round
from .._shapes.base import AbstractShape
from .._shapes.orientation import Turns, random_turns, turned
from .site_table import AbstractTableFunctional, Counts, SiteTable, site_hash

_DETUNING = 0.12

_LEAST_PATHS = 32
_COSTLY = 2**18  # Blocks, which take about as long as a compilation.


def _least_spacing(
    process: Diffusion, shape: AbstractShape, dt: Scalar, bias: ScalarLike
) -> Point:
    """Return the tile that holds the shape with half a step to spare on every side.

    A hit is lost if the middle of its step lies beyond the margin. At m deviations of a
    step that befalls less than d exp(−2m²) of a tiny shape's hits, and 0.1 exp(−2m²) of a
    ball's. The margin is chosen to keep the loss within a fifth of `bias`.
    """
    factor = 0.1 if is_round(process, shape) else shape.dim
    deviations = jnp.sqrt(2 * jnp.log(5 * factor / bias))
    (low, high), reach = shape.bounds(), step_reach(process, dt, deviations)
    if shape.turns_randomly:
        spread = jnp.sqrt(jnp.linalg.norm(process.noise_covariance, 2) * dt)
        reach = deviations * spread + jnp.linalg.norm(step_reach(process, dt, 0))
    return high - low + reach


def _detuned(spacing: Point, flow: AbstractFlow) -> Point:
    """Return the least spacing from `spacing` up that does not nearly divide the period.

    If it did, all of a path's sites would sit at the same places in the flow's cells, and
    the count would stay unbiased but be twice as noisy.
    """
    ratio = flow.period / spacing
    whole = jnp.round(ratio)
    varies = jnp.array([axis in flow.axes for axis in range(flow.dim)])
    resonant = varies & (whole >= 1) & (whole <= 6) & (jnp.abs(ratio - whole) < _DETUNING)
    return jnp.where(resonant, flow.period / (whole - _DETUNING), spacing)


class Lattice(eqx.Module):
    """The sites as the paths see them: tiled by `spacing`, about the shape's centre."""

    shape: AbstractShape
    spacing: Point
    centre: Point
    half_widths: Point

    def __init__(self, shape: AbstractShape, spacing: Point):
        low, high = shape.bounds()
        self.shape, self.spacing = shape, spacing
        self.centre, self.half_widths = (low + high) / 2, (high - low) / 2

    def around(self, shape: AbstractShape, margin: Scalar) -> Self:
        """Return a lattice for a `shape` whose surface is at most `margin` from ours."""
        new = shape, self.spacing + 2 * margin, self.half_widths + margin
        return eqx.tree_at(lambda x: (x.shape, x.spacing, x.half_widths), self, new)

    def start(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> TiledPoint:
        """Return an independent, uniform shift for each path."""
        shift = uniforms(stepper.key, index, self.shape.dim, Stream.LATTICE_SHIFTS)
        x = tuple(-u * self.spacing[i] for i, u in enumerate(shift))
        return TiledPoint.of(x, self.spacing)

    def turns(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> Turns | None:
        """Return how each path's lattice is turned, along with a shape that is."""
        is_turned = self.shape.turns_randomly
        return random_turns(stepper.key, index, self.shape.dim) if is_turned else None

    def after(self, start: TiledPoint, block: Block) -> TiledPoint:
        """Return where the block ends among the sites."""
        return start.moved(turned(block.turns, block.displacement), self.spacing)

    def meet(
        self, start: TiledPoint, block: Block, table: SiteTable, column: ArrayLike = 0
    ) -> tuple[UInt32[Array, "steps paths"], Float[Array, "steps paths"], TiledPoint]:
        """Return each step's site and the chance of missing it, and where the block ends.

        A site that the `table` has as hit may count as missed. The chances of the steps
        near one site may all be multiplied into one step's entry.
        """
        process, (hashes, x) = block.stepper.process, self.view(start, block)
        end = self.after(start, block)
        if is_round(process, self.shape):
            miss = miss_chances(process, self.shape, x, block.dt)[0]
            return hashes, jnp.where(block.taken, miss, 1), end
        near = self.near_steps(block, x)
        unhit, groups = table.unhit(jnp.where(near, hashes, 0), column)
        return hashes, bisect(block, self.shape, x, unhit, groups)[0], end

    def view(
        self, start: TiledPoint, block: Block
    ) -> tuple[UInt32[Array, "steps paths"], tuple[Float[Array, "2 steps paths"], ...]]:
        """Return the site nearest each step's middle, and its place from both ends."""
        path = block.past_shape
        middles = start.moved(tuple((c[:-1] + c[1:]) / 2 for c in path), self.spacing)
        halves = ((c[1:] - c[:-1]) / 2 for c in path)
        signs = as_array([1, -1])[:, None, None]
        axes = zip(self.centre, middles.offset, halves, strict=True)
        x = tuple((mid - c)[None] + signs * half[None] for mid, c, half in axes)
        return stored(lambda: site_hash(middles.tile)), x

    def near_steps(self, block: Block, x: Coordinates) -> Bool[Array, "steps paths"]:
        bounds = self.centre - self.half_widths, self.centre + self.half_widths
        return near_steps(block, x, bounds)[0]


def lattice_for(
    process: Diffusion, shape: AbstractShape, dt: Any, bias: Any, spacing: Any = None
) -> tuple[Lattice, Point]:
    """Return the lattice, with `spacing` given or chosen, and the least safe spacing."""
    return _lattice(process, shape, *map(as_array, (dt, bias, spacing)))


@brief_jit
def _lattice(process: Diffusion, shape: AbstractShape, dt: Any, bias: Any, spacing: Any):
    least = _least_spacing(process, shape, dt, bias)
    if spacing is None:
        # Eight bits hide a last digit that differs under `jit`, which chaos would amplify.
        wider = _detuned(least, process.flow) * (1 + 2**-8)
        spacing = jax.lax.reduce_precision(wider, jnp.finfo(wider.dtype).nexp, 8)
    return Lattice(shape, spacing), least


class SitesHit(NamedTuple):
    """Where each path is among its sites, what it has met, and how many it has hit."""

    position: TiledPoint
    table: SiteTable
    hits: Float[Array, " paths"]

    def after(self, block: Block, lattice: Lattice, column: ArrayLike = 0) -> Self:
        hashes, miss, position = lattice.meet(self.position, block, self.table, column)
        table, hits, _ = self.table.update(hashes, miss, column)
        return type(self)(position, table, self.hits + hits)


class AbstractSiteCount(AbstractTableFunctional):
    """Each path runs past a lattice with a shift of its own."""

    lattice: Lattice

    def turns(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> Turns | None:
        return self.lattice.turns(stepper, index)

    def init(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> PyTree:
        table = SiteTable.empty(index.size, self.slots)
        return SitesHit(self.lattice.start(stepper, index), table, jnp.zeros(index.size))

    def update(self, state: SitesHit, *blocks: Block) -> SitesHit:
        return state.after(blocks[0], self.lattice)


class SiteCount(AbstractSiteCount):
    """The expected number of sites hit by the end of each interval."""

    def save(self, state: SitesHit) -> Float[Array, " paths"]:
        return state.hits

    def finalize(
        self, simulation: Simulation, index: Array, state: SitesHit, saved: Array
    ) -> Counts:
        return Counts(saved, state.table.used)


def pilot_paths(blocks: Any, needed: Any = math.inf, most: int = PILOT) -> Any:
    """Return enough paths to know their spread: fewer if they are long and few `needed`."""
    xp = namespace(blocks, needed)
    paths = xp.where(blocks < 4096, float(most), min(most, PILOT / 4))
    for _ in range(2):
        is_ample = (needed <= paths / 4) & (paths * blocks > _COSTLY)
        is_ample &= paths >= 4 * _LEAST_PATHS
        paths = xp.where(is_ample, paths / 4, paths)
    return paths[()]


def cpu_width(pilot: Any, most: int) -> int:
    """Return a batch for each of two cores. On the host, each width compiles anew."""
    return most if has_tracers(pilot) else min(int(pilot) // 2, most)


class _TwoPaths(NamedTuple):
    each: tuple[tuple[TiledPoint, SiteTable], ...]
    union: SiteTable
    shared: Float[Array, " paths"]


class Overlap(AbstractSiteCount):
    """|A ∩ B| = |A| + |B| − |A ∪ B|, for two paths from one point past one lattice."""

    @property
    def is_paired(self) -> bool:
        return True

    @property
    def table_bytes(self) -> float:
        return 3 * super().table_bytes

    def init(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> _TwoPaths:
        position, table, zeros = super().init(stepper, index)
        return _TwoPaths(((position, table),) * 2, table, zeros)

    def update(self, state: _TwoPaths, *blocks: Block) -> _TwoPaths:  # pyright: ignore
        each, (_, union, shared) = [], state
        for block, (position, table) in zip(blocks, state.each, strict=True):
            hashes, miss, position = self.lattice.meet(position, block, table)
            table, new_to_path, _ = table.update(hashes, miss)
            union, new_to_both, _ = union.update(hashes, miss)
            shared += new_to_path - new_to_both
            each.append((position, table))
        return _TwoPaths(tuple(each), union, shared)

    def save(self, state: _TwoPaths) -> Float[Array, " paths"]:
        return state.shared

    def finalize(
        self, simulation: Simulation, index: Array, state: _TwoPaths, saved: Array
    ) -> Counts:
        return Counts(saved, state.union.used)
