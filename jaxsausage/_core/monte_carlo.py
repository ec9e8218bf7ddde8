"""Drawing samples within a budget: a tolerance or a count, limits, and a progress bar."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree, UInt32
from tqdm import tqdm

from .checks import as_count, as_setting, within_limits
from .parallel import concatenate_rows, map_rows
from .status import Status, first_failure
from .transforms import namespace, under_jit_or_vmap

RTOL, MAX_STEPS, MAX_BYTES = 0.01, 2e11, 2e9
PILOT = 512  # Enough samples to know their spread.
_PIECE = 2**19


class AbstractKernel(eqx.Module):
    """Independent samples, one row for each index."""

    @abc.abstractmethod
    def __call__(self, index: UInt32[Array, " width"]) -> PyTree: ...

    @abc.abstractmethod
    def width(self, rows: float) -> int:
        """How many of about so many `rows` to compute at once."""

    def extend(self, rows: PyTree, first: int, stop: int, total: int, bar: tqdm | None):
        """The `rows` before `first`, followed by those up to `stop` of about `total`."""
        # In pieces, so that each batch's `Total` is soon added in and let go.
        piece = max(stop, 1) if under_jit_or_vmap(self) else _PIECE
        for start in range(first, stop, piece):
            count, width = min(piece, stop - start), self.width(total)
            new = map_rows(self, count, width=width, first=start, bar=bar)
            rows = concatenate_rows(rows, new) if start else new
        return rows

    def overflowed(self, rows: PyTree) -> Bool[ArrayLike, ""]:
        """Whether a table of fixed size filled up, so that the `rows` are wrong."""
        return False

    def enlarged(self) -> Self:
        """The same samples, with larger tables."""
        raise NotImplementedError


class Together(AbstractKernel):
    """Several kernels, drawn for the same indices."""

    kernels: tuple[AbstractKernel, ...]

    def __call__(self, index: UInt32[Array, " width"]) -> tuple:
        return tuple(kernel(index) for kernel in self.kernels)

    def width(self, rows: float) -> int:
        return min(kernel.width(rows) for kernel in self.kernels)

    def overflowed(self, rows: tuple) -> Bool[ArrayLike, ""]:
        flags = [k.overflowed(x) for k, x in zip(self.kernels, rows, strict=True)]
        return namespace(flags).asarray(flags).any()

    def enlarged(self) -> Self:
        return dataclasses.replace(self, kernels=tuple(k.enlarged() for k in self.kernels))


def allowed_bias(rtol: float) -> float:
    """The relative bias that each approximation is allowed."""
    return min(rtol, RTOL) / 4


def extrapolated_bias(rtol: float) -> float:
    """The step's relative bias b before extrapolation, which leaves about b²/0.01."""
    return min(rtol, math.sqrt(allowed_bias(rtol) / 200))


class Cost(NamedTuple):
    """The steps that one sample takes, and the floats that are kept of it."""

    steps: float
    floats: float

    @property
    def bytes(self) -> float:
        return self.floats * jnp.result_type(float).itemsize


class Sample(NamedTuple):
    """The rows that were drawn, and the kernel whose tables sufficed."""

    rows: PyTree
    size: int
    kernel: AbstractKernel
    status: Status


@dataclasses.dataclass(frozen=True)
class Budget:
    """How hard to work. These arguments mean the same in every public function.

    Attributes:
        caller: The public function, for messages and for the bar.
        rtol: The relative error to reach. With a `count` it bounds only the bias.
        count: A fixed number of samples.
        regrow: Whether a full table is enlarged, or is a failure.
        work: What `max_steps` counts, and the name by which the user knows it.
    """

    caller: str
    rtol: float
    count: int | None
    max_steps: float
    max_bytes: float
    progress: bool | None
    throw: bool
    regrow: bool = True
    work: tuple[str, str] = ("steps", "max_steps")

    def __post_init__(self) -> None:
        as_setting(self.work[1], self.max_steps)
        as_setting("max_bytes", self.max_bytes)

    @classmethod
    def of(
        cls, caller: str, rtol: float | None, paths: int | None, *limits, default=RTOL, **kw
    ) -> Self:
        """From a user's arguments."""
        rtol = as_setting("rtol", default if rtol is None else rtol)
        count = None if paths is None else as_count("paths", paths, 2)
        return cls(caller, rtol, count, *limits, **kw)

    def but(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def bias(self) -> float:
        return allowed_bias(self.rtol)

    @property
    def request(self) -> str:
        paths = f"paths = {self.count:g}" if self.count else f"rtol = {self.rtol:g}"
        return f"{self.caller} with {paths}"

    def check(self, request: str, cost: Cost, expected: float = PILOT) -> None:
        """Refuse at once a run of `count` samples, or else of those `expected`."""
        samples = self.count or expected
        within_limits(
            request,
            (samples * cost.steps, *self.work, self.max_steps),
            (samples * cost.bytes, "bytes", "max_bytes", self.max_bytes),
        )

    def limit(self, cost: Cost) -> int:
        """The most samples that the run may draw."""
        return self.count or int(
            max(min(self.max_steps / cost.steps, self.max_bytes / cost.bytes, 2**31), 2)
        )

    def sample(
        self,
        kernel: AbstractKernel,
        cost: Cost,
        excess: Callable[[PyTree], float] = lambda rows: 0.0,
        pilot: int = PILOT,
        multiple: int = 1,
    ) -> Sample:
        """Draw `count` rows, or else rounds of them until `excess(rows) <= 1`.

        `excess` is the error over the error that is allowed. NaN ends the run, so that a
        failed kernel is not repeated. A round's size does not depend on the hardware, and
        aims straight at the target: few looks at the error keep the stopping rule from
        favouring a lucky, small one. Every size is a `multiple`.
        """
        limit = max(self.limit(cost) // multiple, 1) * multiple
        rows, done, target, ratio = None, 0, self.count or min(pilot, limit), 0.0
        traced = under_jit_or_vmap(kernel)
        with progress_bar(
            self.caller, target, "samples", self.progress and not traced
        ) as bar:
            while True:
                bar.total, total = target, self.count or 16 * pilot
                rows, done = kernel.extend(rows, done, target, total, bar), target
                full = kernel.overflowed(rows)
                if not traced and full and self.regrow:
                    kernel, done, bar.n = kernel.enlarged(), 0, 0
                    continue
                if self.count or full or not (ratio := excess(rows)) > 1 or done >= limit:
                    break
                # A pilot's spread is rough, so approach a distant target in two rounds.
                growth = ratio**2 if ratio < 2 else min(0.8 * ratio**2, 64)
                unit = multiple * max(pilot // multiple // 2, 1)
                target = min(unit * math.ceil(done * growth / unit), limit)
        status = first_failure((full, Status.table_full), (ratio > 1, Status.short_of_rtol))
        return Sample(rows, done, kernel, status)


def progress_bar(label: str, total: int, unit: str, progress: bool | None) -> tqdm:
    """With `progress=None` the bar shows only on a terminal, once work proves long."""
    hidden = None if progress is None else not progress
    return tqdm(
        desc=label,
        total=total,
        unit=f" {unit}",
        disable=True if jax.process_index() else hidden,
        delay=0 if progress else 2,
        leave=bool(progress),
    )
