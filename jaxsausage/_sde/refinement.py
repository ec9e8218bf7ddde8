"""Sampling at two steps, and starting again while a bias is beyond its share."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, PyTree, UInt32
from tqdm import tqdm

from .._core.checks import LimitError
from .._core.estimate import Estimate, make_estimate
from .._core.monte_carlo import PILOT, AbstractKernel, Budget, Cost, Sample, Together
from .._core.status import Status, has_failed
from .._core.transforms import detached, has_tracers
from .extrapolation import Checked

_TRIALS = 8


class Factors(NamedTuple):
    """On the first guesses."""

    step: float = 1.0
    horizon: float = 1.0


class Trial(NamedTuple):
    """One choice of step and horizon, ready to run.

    Attributes:
        kernels: The paths at that step, and at the one that checks it.
        result_of: The result, from the rows of each.
        details: Whatever else the caller wants back.
        points: Row i belongs to point i modulo this. `pilot` counts paths from each.
        excess: The noise, over the noise at which to stop.
    """

    kernels: tuple[AbstractKernel, AbstractKernel]
    cost: Cost
    result_of: Callable[[PyTree, PyTree], Checked]
    details: Any = None
    pilot: int = PILOT
    points: int = 1
    excess: Callable[[Checked], float] = Checked.error_ratio


class Run(NamedTuple):
    """The last trial's result, rows and details, and what each trial drew."""

    result: Checked
    sample: Sample
    details: Any
    drawn: list[tuple[AbstractKernel, int]]

    def estimate(self, status: Status, throw: bool, **settings: Any) -> Estimate:
        value, error, bias = self.result.value, self.result.error, self.result.bias
        return make_estimate(value, error, status, throw=throw, bias=bias, **settings)


def refine(trial_for: Callable[[Factors], Trial], budget: Budget, *refines: bool) -> Run:
    """Sample to the tolerance. `refines` says if the step, and the horizon, may change."""
    allowed, factors, drawn = np.array([*refines, False][:2]), np.ones(2), []

    def excesses(result: Checked) -> np.ndarray:
        if has_tracers(result := detached(result)):
            return np.zeros(2)
        # With a fixed count, a bias far below the noise is not worth removing.
        return np.where(allowed, result.bias_ratios(result.noise if budget.count else 0), 0)

    def excess(rows: tuple) -> float:
        result = detached(trial.result_of(*rows))
        return 0 if np.any(excesses(result) > 1) else trial.excess(result)

    trial = trial_for(Factors())
    while True:
        kernel, points = _TwoSteps.of(trial), trial.points
        sample = budget.sample(kernel, trial.cost, excess, trial.pilot * points, points)
        result = trial.result_of(*sample.rows)
        drawn += zip(trial.kernels, (sample.size, kernel.thinned(sample.size)), strict=True)
        over = excesses(result)
        if not np.any(over > 1) or has_failed(sample.status):
            return Run(result, sample, trial.details, drawn)
        # Aim at half the share, as if the biases went as dt² and as T^(−3/2).
        factors *= np.where(over > 1, 2 * np.minimum(over, 8), 1) ** np.array(
            [-1 / 2, 2 / 3]
        )
        try:
            trial = trial_for(Factors(*factors.tolist()))
            allowed &= len(drawn) < 2 * _TRIALS
        except LimitError:  # Finish the last trial, whose bias will be counted and told.
            allowed[:] = False


class _TwoSteps(Together):
    """Paths at a step, and a quarter as many at a longer one, in multiples of `unit`."""

    unit: int

    @classmethod
    def of(cls, trial: Trial) -> Self:
        # Fewer rows than a batch for each of two cores would save no time.
        rows = min(2 * getattr(trial.kernels[0], "cpu_width", PILOT), PILOT // 2)
        return cls(trial.kernels, trial.points * max(math.ceil(rows / trial.points), 16))

    def __call__(self, index: UInt32[Array, " width"]) -> tuple:
        raise NotImplementedError("The kernels differ in their rows. Use `extend`.")

    def extend(self, rows: PyTree, first: int, stop: int, total: int, bar: tqdm | None):
        (fine, coarse), rows = self.kernels, rows or (None, None)
        return (
            fine.extend(rows[0], first, stop, total, bar),
            coarse.extend(rows[1], *map(self.thinned, (first, stop, total)), None),  # pyright: ignore
        )

    def thinned(self, rows: int) -> int:
        return min(rows, self.unit * math.ceil(rows / 4 / self.unit))
