"""Control variates for a count of sites: functions of a path whose means are zero.

A path hits more sites if it spreads further, if it keeps to the fast parts of the cell, and
if it happens to pass near its sites. Each has controls of its own:

- The martingale M of `corrector.py` measures the spread. Each block's increment is
  multiplied by itself, and by the earlier increments under three fading memories.
- The time means of M's variance and of the flow's energy tell where the path has been.
- The time means of two bumps on the lattice's tile tell how near it came.
- If the shape turns randomly, harmonics of its orientation tell how it lay.

The products with the past, the bumps and the harmonics have the mean zero for any solver.
The others need the paths to stay uniform over the cell. `Splitting` keeps them so exactly.
Under another solver those means err with the step as the count does, and the step's check
measures the sum of both.
"""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arithmetic import dot, matvec
from .._core.compiling import stored, take
from .._core.positions import TiledPoint
from .._core.transforms import namespace
from .._core.types import Coordinates, Point
from .._diffusivity.corrector import CorrectorTable
from .._sde.discretisation import as_array
from .._sde.integrate import Block
from .._sde.stepper import BLOCK
from .._shapes.base import AbstractShape
from .._shapes.orientation import Turns

_MEMORIES = 0, 1 / 2, 1  # Each lasts for half the number of blocks to this power.
_BUMP_MEANS = {1: 2 / 3, 3: 16 / 35}  # Those of (1 − 4u²)ⁿ, for |u| < ½.
# So many steps apart, a path is still in the same part of its cell, and of its tile.
_CELL_STRIDE, _TILE_STRIDE = 8, 4

CONTROLS = 1 + len(_MEMORIES) + 2 + len(_BUMP_MEANS)


def control_count(shape: AbstractShape) -> int:
    return CONTROLS + shape.turns_randomly * shape.dim * (shape.dim + 3) // 2


def orientation_controls(
    shape: AbstractShape, turns: Turns
) -> Float[Array, "controls paths"]:
    """Return the entries of a tensor that turns with the shape, and its diagonal's squares.

    It has the axes of the shape's own box, and a trace of zero. So its entries have the
    mean zero, and those squares have the mean 2/(d(d + 2)) of its squared norm.
    """
    moved, dim = shape.as_transformed(), shape.dim
    low, high = moved.shape.bounds()
    sides = (high - low) / (high - low).max()
    sides = (sides - sides.mean())[:, None]
    if moved.matrix is not None:
        turns = (moved.matrix[:, :, None, None] * turns[:, None]).sum(0)
    tensor = (sides[:, None, None] * turns[:, :, None] * turns[:, None]).sum(0)
    squares = jnp.diagonal(tensor).T ** 2 - 2 * (sides**2).sum() / (dim * (dim + 2))
    return jnp.concatenate([tensor[np.triu_indices(dim)], squares])


class ControlSums(NamedTuple):
    past: tuple[Float[Array, "memories paths"], ...]  # M's earlier increments, by axis.
    totals: Float[Array, "2 controls paths"]  # Each is summed over two windows of time.

    @classmethod
    def zeros(cls, dim: int, paths: int) -> Self:
        past = jnp.zeros((len(_MEMORIES), paths))
        return cls((past,) * dim, jnp.zeros((2, CONTROLS, paths)))


class Controls(NamedTuple):
    table: CorrectorTable
    fading: Float[Array, " memories"]  # The share of each memory that outlasts a block.

    @classmethod
    def of(cls, table: CorrectorTable, blocks: Any) -> Self:
        memories = as_array(blocks) ** as_array(_MEMORIES) / 2
        return cls(table, namespace(blocks).exp(-1 / memories))

    def update(
        self,
        sums: ControlSums,
        block: Block,
        here: TiledPoint,
        spacing: Point,
        windows: Bool[Array, " 2"],
    ) -> ControlSums:
        """Return the sums after a block in these `windows`, from `here` among the sites."""
        flow, steps = block.stepper.process.flow, block.steps.astype(float)
        entries = stored(lambda: self.table.entries(flow, block.in_flow, block.phases()))
        move, fading = self._increment(block, entries), self.fading[:, None]
        moves = tuple(c[None] for c in move)
        past = tuple(fading * x + c for x, c in zip(sums.past, moves, strict=True))
        past = tuple(jnp.where(steps > 0, *x) for x in zip(past, sums.past, strict=True))

        places = [take(x, entries[::_CELL_STRIDE]) for x in self.table.excess]
        some = tuple(c[:BLOCK:_TILE_STRIDE] for c in block.past_shape)
        offsets = here.moved(some, spacing).offset
        bump = math.prod(1 - (c * (2 / spacing[i])) ** 2 for i, c in enumerate(offsets))
        places += [bump**n / mean**flow.dim - 1 for n, mean in _BUMP_MEANS.items()]
        products = dot(sums.past, moves) * jnp.sqrt(1 - fading**2)
        means = [dot(move, move) - steps, *(steps * jnp.mean(x, 0) for x in places)]
        new = jnp.concatenate([products, jnp.stack(means)])
        return ControlSums(
            past, sums.totals + jnp.where(windows[:, None, None], new[None], 0)
        )

    def _increment(self, block: Block, entries: Array) -> Coordinates:
        process, noise = block.stepper.process, block.noise
        noise = noise if process.is_isotropic else matvec(self.table.noise, noise)
        words = stored(lambda: take(self.table.words, entries))
        kicks = self.table.kicks(process.flow, words, noise)
        totals = tuple(jnp.where(block.taken, c, 0).sum(0) for c in kicks)
        return matvec(self.table.whitening, totals)
