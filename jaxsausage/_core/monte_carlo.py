"""What a Monte Carlo run draws from, how hard it may work, and how it reports progress."""

import abc
import dataclasses
import math
import time
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree, UInt32
from tqdm import tqdm

from .checks import as_count, as_setting, within_limits
from .parallel import worker_devices
from .platforms import on_accelerator
from .status import warn
from .transforms import namespace

RTOL, MAX_STEPS, MAX_BYTES = 0.01, 2e11, 2e9
PILOT = 512  # So many samples are enough to know their spread.
FEW = 10  # Effective paths, below which their spread says little about the error.
FAINT = 0.01  # A chance below this is not refined for its own sake.
POOLED_SLOTS = 2**13  # A traced batch has so many slots of table for each of its lanes.
_LONG, _TIMED = 60, 3  # These are the seconds of a long run, and those that tell its pace.
_STEP_SECONDS, _LANES = 1e-8, 128  # The cheapest step takes this long, in a batch so wide.


class AbstractKernel(eqx.Module):
    """Independent samples, with one row for each index."""

    @abc.abstractmethod
    def __call__(self, index: UInt32[Array, " width"]) -> PyTree: ...

    @abc.abstractmethod
    def width(self, rows: float) -> int:
        """Return how many of about so many `rows` to compute at once."""

    @property
    def steps(self) -> Any:
        """Return the steps that a row takes."""
        return self.length

    @property
    def length(self) -> Any:
        """Return the steps of each of a row's paths."""
        return 1

    def covering(self, rows: int) -> "AbstractKernel":
        """Return the kernel for the first so many `rows`, once the host has set them up."""
        return self

    def unless(self, failed: Bool[ArrayLike, ""]) -> Self:
        """Return a kernel that takes no step if the run has `failed`."""
        return self

    @property
    def slots(self) -> Any:
        """Return the size of each row's table, or zero if there is none."""
        return 0

    def with_slots(self, slots: Any) -> Self:
        """Return the same samples, with tables of this size. It may be traced."""
        return self

    def most_slots(self, width: int) -> int:
        """Return the largest traced table, which is a power of two like any other."""
        return POOLED_SLOTS << width.bit_length() - 1

    def overflowed(self, rows: PyTree) -> Bool[ArrayLike, ""]:
        """Return whether a table filled up, so that the rows or their tally are wrong."""
        return False


def busy_lanes(slots: Array, width: int) -> Array:
    """Return how many lanes of a traced batch can each have a table of so many `slots`."""
    return jnp.minimum(POOLED_SLOTS * width // jnp.maximum(slots, 1), width)


def allowed_bias(rtol: Any) -> Any:
    """Return the relative bias that each approximation is allowed.

    Beyond the default it grows slowly, and to 1% at most, since the rules that predict a
    bias were fitted on small ones.
    """
    xp = namespace(rtol)
    return xp.minimum(xp.minimum(rtol, (rtol * RTOL) ** 0.5) / 4, RTOL)


def extrapolated_bias(rtol: Any) -> Any:
    """Return the step's relative bias b before extrapolation, which leaves b²/0.01."""
    return namespace(rtol).minimum(rtol, (allowed_bias(rtol) / 200) ** 0.5)


class Cost(NamedTuple):
    """The steps that one sample takes, and the floats that it yields."""

    steps: Any
    floats: float

    @property
    def bytes(self) -> float:
        return self.floats * jnp.result_type(float).itemsize


@dataclasses.dataclass(frozen=True)
class Budget:
    """How hard to work. These arguments mean the same in every public function."""

    caller: str  # The public function, for messages and for the bar.
    rtol: float  # The relative error to reach. With a `count` it bounds only the bias.
    count: int | None  # A fixed number of samples.
    max_steps: float
    max_bytes: float
    progress: bool | None
    throw: bool
    # What `max_steps` counts, and the name by which the user knows it.
    work: tuple[str, str] = ("steps", "max_steps")

    def __post_init__(self) -> None:
        for field, name in (("max_steps", self.work[1]), ("max_bytes", "max_bytes")):
            object.__setattr__(self, field, as_setting(name, getattr(self, field)))

    @classmethod
    def of(
        cls, caller: str, rtol: float | None, paths: int | None, *limits, default=RTOL, **kw
    ) -> Self:
        """Return the budget for a user's arguments."""
        rtol = as_setting("rtol", default if rtol is None else rtol)
        count = None if paths is None else as_count("paths", paths, 2)
        return cls(caller, rtol, count, *limits, **kw)

    def but(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def bias(self) -> float:
        return float(allowed_bias(self.rtol))

    @property
    def request(self) -> str:
        paths = f"paths = {self.count:g}" if self.count else f"rtol = {self.rtol:g}"
        return f"{self.caller} with {paths}"

    def check(self, request: str, cost: Cost, samples: float = 1) -> None:
        """Raise if so many `samples` are beyond a limit."""
        steps = samples * cost.steps, *self.work, self.max_steps
        stored = samples * cost.bytes, "bytes", "max_bytes", self.max_bytes
        within_limits(request, steps, stored)


def progress_bar(label: str, total: int, unit: str, progress: bool | None) -> tqdm:
    """Return a bar. With `progress=None` it shows on a terminal, once work proves long."""
    hidden = None if progress is None else not progress
    hidden = True if jax.process_index() else hidden
    timing = {"delay": 0 if progress else 2, "leave": bool(progress)}
    return tqdm(desc=label, total=total, unit=f" {unit}", disable=hidden, **timing)


class Progress:
    """A run's bar, and its one warning that it will take minutes.

    A count of steps gives the warning at once. Costly steps give it by their pace, which is
    timed from a round's first report, since what came before may have been compiled.
    The work is counted in some `unit`, and no batch of those is narrower than `lanes`.
    """

    def __init__(self, budget: Budget, unit: str = "samples", lanes: int = _LANES):
        self._unit, self._lanes = unit, lanes
        self._budget, self._has_warned, self._started = budget, False, math.nan
        self._samples = self._steps = self._left = self._timed = 0.0
        self.bar = progress_bar(budget.caller, 0, unit, budget.progress)

    def expect(self, drawn: float, stop: float, samples: float, cost: Cost) -> None:
        """Note that this round ends at `stop`, and the run at about so many `samples`."""
        self._samples, self._steps, self._left = samples, cost.steps, samples - drawn
        self._started, self._timed = math.nan, 0.0
        self.bar.n, self.bar.total = int(drawn), int(stop)
        cores = len(worker_devices()) * jax.process_count()
        share = 0 if on_accelerator() else self._left / cores
        self._warn_of(max(share, self._lanes) * cost.steps * _STEP_SECONDS)

    def update(self, samples: float) -> None:
        self._left -= samples
        self.bar.update(min(round(self._samples - self._left), self.bar.total) - self.bar.n)
        if math.isnan(self._started):
            self._started = time.monotonic()
            return
        self._timed += samples * self._steps
        if (elapsed := time.monotonic() - self._started) > _TIMED:
            self._warn_of(self._left * self._steps * elapsed / max(self._timed, 1))

    def _warn_of(self, seconds: float) -> None:
        if seconds > _LONG and not self._has_warned:
            self._has_warned, (unit, limit) = True, self._budget.work
            samples, steps = self._samples, self._steps
            warn(
                f"{self._budget.request} expects to take {seconds / 60:.1f} minutes or "
                f"more: about {samples * steps:.2g} {unit}, in {samples:.2g} {self._unit} "
                f"of {steps:.2g}. Ask for less, or lower {limit}."
            )
