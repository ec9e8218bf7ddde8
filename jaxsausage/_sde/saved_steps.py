"""Which steps a stored path takes, and which of them it keeps."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from .discretisation import as_array, step_count
from .stepper import BLOCK


class Piece(NamedTuple):
    """Some blocks of steps, and the steps after which the position is kept."""

    first: Int[np.ndarray, ""]  # The number of the first block.
    dts: Float[np.ndarray, " blocks"]
    lengths: Int[np.ndarray, " blocks"]  # The steps that count in each block.
    # The kept steps, counted from the first block's first. `None` keeps them all.
    kept: Int[np.ndarray, " rows"] | None
    rows: int  # How many are kept, with any padding.
    most: int  # How many of those may lie in one block.


class SavedSteps(NamedTuple):
    """Stretches of equal steps, each of which begins a block.

    Neighbouring intervals with the same step are one stretch. So times that are multiples
    of `dt` give the very paths that a run to the last of them would store whole.
    """

    dts: Float[np.ndarray, " stretches"]
    steps: Float[np.ndarray, " stretches"]
    # The kept steps, counting the idle ones that end a stretch. `None` keeps them all.
    kept: Float[np.ndarray, " times"] | None

    @classmethod
    def every(cls, horizon: float, dt: float) -> Self:
        steps = np.array([step_count(horizon, dt)])
        return cls(horizon / steps, steps, None)

    @classmethod
    def at(cls, times: Float[np.ndarray, " times"], dt: float) -> Self:
        """Return steps of at most `dt` that land on these positive, increasing `times`."""
        if not times.size:
            return cls(np.array([dt]), np.zeros(1), times)
        # This forgives the rounding of times that came in float32.
        whole = np.round(times / dt)
        is_whole = abs(times / dt - whole) <= np.minimum(2e-7 * whole, 0.1)
        is_whole[1:] &= np.diff(whole) > 0
        gaps = np.diff(np.where(is_whole, whole * dt, times), prepend=0)
        steps = step_count(gaps, dt)
        is_exact = is_whole & np.r_[True, is_whole[:-1]]
        dts = as_array(np.where(is_exact, dt, np.maximum(gaps, 0) / steps))
        is_new = np.diff(dts, prepend=-1) != 0
        totals = np.add.reduceat(steps, np.flatnonzero(is_new))
        idle = np.pad(-totals % BLOCK, (1, 0)).cumsum()
        return cls(dts[is_new], totals, steps.cumsum() + idle[is_new.cumsum() - 1] - 1)

    @property
    def size(self) -> float:
        """Return how many positions are kept, apart from the start."""
        return self.steps.sum() if self.kept is None else len(self.kept)

    @property
    def blocks(self) -> int:
        return max(int(np.ceil(self.steps / BLOCK).sum()), 1)

    def before(self, blocks: Any) -> Any:
        """Return how many of those lie in the first so many `blocks`."""
        if self.kept is None:
            return np.minimum(BLOCK * blocks, int(self.size))
        return np.searchsorted(self.kept, BLOCK * blocks)

    def pieces(self, count: int) -> "Pieces":
        """Return about so many pieces of one form, so that one kernel serves them all."""
        blocks = math.ceil(self.blocks / count)
        counts = np.diff(self.before(np.arange(0, self.blocks + blocks, blocks)))
        most = BLOCK
        if self.kept is not None:
            most = np.unique(self.kept // BLOCK, return_counts=True)[1].max(initial=1)
        return Pieces(self, blocks, int(counts.max()), int(most))


class Pieces(NamedTuple):
    """The steps in pieces of so many `blocks`, each made only when it is due."""

    whole: SavedSteps
    blocks: int
    rows: int
    most: int

    def beginning(self, first: int) -> Piece:
        (dts, steps, kept), numbers = self.whole, first + np.arange(self.blocks)
        firsts = np.pad(np.ceil(steps[:-1] / BLOCK), (1, 0)).cumsum()
        i = np.searchsorted(firsts, numbers, "right") - 1
        lengths = np.clip(steps[i] - BLOCK * (numbers - firsts[i]), 0, BLOCK)
        if kept is not None:
            own = kept[self.whole.before(first) :][: self.rows] - BLOCK * first
            padding = 0, self.rows + self.most - len(own)
            kept = np.pad(own, padding, constant_values=np.inf)
            kept = np.minimum(kept, BLOCK * self.blocks).astype(np.uint32)
        arrays = np.array(first, np.int32), as_array(dts[i]), lengths.astype(np.int32), kept
        return Piece(*arrays, self.rows, self.most)
