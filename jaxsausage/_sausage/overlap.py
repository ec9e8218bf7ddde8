"""The lattice sites that two independent paths both hit."""

from typing import NamedTuple

from jaxtyping import Array, Float, UInt32

from .._core.positions import TiledPoint
from .._sde.integrate import Block, Simulation
from .._sde.stepper import Stepper
from .site_count import AbstractSiteCount
from .site_table import Counts, SiteTable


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
