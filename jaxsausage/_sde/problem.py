"""What the sampling loop asks of a Monte Carlo problem, and two general problems."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, PyTree

from .._core.monte_carlo import PILOT, AbstractKernel, Cost
from .._core.status import Status
from .._core.transforms import namespace
from .discretisation import Schedule, Step, as_array
from .extrapolation import Checked, Mean, StepCheck
from .integrate import AbstractFunctional, Simulation
from .stepper import BLOCK, Stepper


class Factors(NamedTuple):
    """The step and the horizon, as multiples of their first guesses."""

    step: Any = 1.0
    horizon: Any = 1.0


class Trial(NamedTuple):
    """One choice of step and horizon. Its paths are counted for each point."""

    # The paths at that step, and perhaps those at the step that checks it.
    kernels: tuple[AbstractKernel, ...]
    cost: Cost  # That of a row of the first kernel.
    status: Status = Status.successful  # On a failure, no step is taken.
    details: Any = None  # Whatever else the problem needs for its result.
    pilot: Any = PILOT  # Enough paths to know their spread.
    # The paths that the tolerance should call for, if more than a `pilot`.
    expected: Any = None
    least: Any = 0  # The fewest paths to draw, if more than a `pilot`.


class AbstractProblem(eqx.Module):
    """A quantity that `estimate` can sample until it meets a tolerance.

    Its methods are pure, and no array's shape depends on a value. So the same methods run
    in NumPy for an eager call, and inside `lax.while_loop` for a traced one.
    """

    # Whether `result` needs every row. Otherwise it gets their `tally`. Rows cannot grow
    # under `jit`, where such a problem needs a fixed count.
    keeps_rows: ClassVar[bool] = False
    # Whether `max_bytes` bounds only the rows that are tallied at once, and not them all.
    streams: ClassVar[bool] = False
    leeway: ClassVar[float] = 1  # How many times too high the `expected` paths may be.

    @abc.abstractmethod
    def discretise(self, factors: Factors) -> Trial:
        """Return the paths to draw."""

    @abc.abstractmethod
    def result(self, trial: Trial, *tallies: PyTree) -> Checked:
        """Return the quantity and its errors, from what each of the kernels drew."""

    def error_ratio(self, trial: Trial, result: Checked, limit: Any) -> Any:
        """Return the noise over that at which to stop, if `limit` paths are the most."""
        return result.error_ratio()

    @property
    def refines(self) -> Factors:
        """Return whether the loop may change the step, and the horizon."""
        return Factors(False, False)

    @property
    def points(self) -> int:
        """Return the number of points. Row i belongs to point i modulo this."""
        return 1


class FixedSample(AbstractProblem):
    """So many `rows` of one kernel, with no check. Only their tally is of use."""

    kernel: AbstractKernel
    rows: Any

    def discretise(self, factors: Factors) -> Trial:
        return Trial((self.kernel,), Cost(self.kernel.steps, 0), pilot=self.rows)

    def result(self, trial: Trial, *tallies: PyTree) -> Checked:
        return Checked.unbiased(np.zeros(()), np.zeros(()), np.ones(()), self.rows)


class PathMean(AbstractProblem):
    """The mean of a functional's rows, with the bias of the step measured and removed."""

    functional: AbstractFunctional
    stepper: Stepper
    step: Step
    # The lengths of the intervals, after each of which the functional saves.
    durations: Float[Any, " intervals"]
    rtol: float
    floats: int  # How many numbers a row has.

    @property
    def refines(self) -> Factors:
        return Factors(not self.step.is_given, False)

    def mean(self, tally: Any) -> Mean:
        """Return the mean of one set of paths, from the tally of the functional's rows."""
        return Mean(
            tally.mean, tally.error(), abs(tally.mean), abs(tally.mean), tally.count
        )

    def discretise(self, factors: Factors) -> Trial:
        # No interval has less than a block, and a refinement must shorten even that.
        xp, widest = namespace(self.step, self.durations), self.durations.max() / BLOCK
        first = xp.minimum(self.step.dt, xp.where(widest > 0, widest, 1))
        longest = as_array(factors.step * first)
        schedule = Schedule.over(self.durations, longest, self.step.rule.depth)
        fine = Simulation(self.functional, self.stepper, schedule, PILOT // 2)
        check = StepCheck.of(self.step.rule, schedule.dts.max())
        steps = namespace(schedule).maximum(schedule.steps, self.durations.sum() / longest)
        kernels = fine, check.coarsened(fine)
        return Trial(kernels, Cost(steps, self.floats), self.step.status, check, PILOT // 2)

    def result(self, trial: Trial, *tallies: PyTree) -> Checked:
        return trial.details.extrapolate(*map(self.mean, tallies), self.rtol)
