"""Gradients of the mean count of sites, from two passes over each path.

Differentiating a chaotic path is useless, so here the paths stay fixed. The first pass
finds what each one hit. The second differentiates a surrogate: a sum over steps whose
gradient is an unbiased estimate of the count's.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree, UInt32

from ..._core.compiling import kernel_jit
from ..._core.monte_carlo import RTOL, AbstractKernel, Budget, Cost
from ..._core.transforms import namespace
from ..._sausage.site_table import Counts
from ..._sde.estimate import estimate
from ..._sde.extrapolation import Checked, Mean, StepCheck
from ..._sde.integrate import Simulation
from ..._sde.problem import AbstractProblem, Factors, Trial
from ..._sde.stepper import Stepper
from ..._shapes.base import AbstractShape
from ..estimator import RateEstimator, Window
from ..problem import Rate
from .parameters import Entries, Parameters, Slopes, Tolerance

_GROUPS = 16  # So many are enough to know their spread.
POWER = 3  # γ's biases go as up to this power of a size.
# The finite-time correction depends on how capacity varies over the cell, by up to this
# share of γ. Its derivative leaves that out.
_UNEVEN = 0.004


class Totals(NamedTuple):
    """What a group of paths found, summed over them."""

    hits: Float[Array, "*groups"]
    gradient: PyTree  # That of the hits.
    # The derivative along a change of relative size one: of the shape's scale, or of the
    # flow's amplitude. Its noise is the unit for that of the others.
    reference: Float[Array, "*groups"]


class AbstractTwoPasses(AbstractKernel):
    """A row is the `Totals` of a group of paths, since reverse mode gives only their sum.

    Its gradient is in the numbers of the `parameters`.
    """

    first: Simulation
    varies: PyTree
    parameters: Parameters

    @abc.abstractmethod
    def totals(self, index: UInt32[Array, " paths"]) -> Counts:
        """Return the `Totals`, with a gradient in the leaves that `varies` flags."""

    @property
    def group(self) -> int:
        return self.first.cpu_width

    def __call__(self, index: UInt32[Array, " groups"]) -> Counts:
        # Each call has parameters of its own, for which the paths would compile anew.
        rows, sites = dataclasses.replace(self, parameters=None)._rows(index)
        gradient = jax.vmap(self.parameters.pull_back)(rows.gradient)
        return Counts(rows._replace(gradient=gradient), sites)

    @kernel_jit
    def _rows(self, index: UInt32[Array, " groups"]) -> Counts:
        def row(number: Array) -> Counts:
            paths = number * self.group + jnp.arange(self.group, dtype=jnp.uint32)
            totals, sites = self.totals(paths)
            return Counts(totals, sites.max())

        if len(index) > 1:
            return jax.vmap(row)(index)
        return jax.tree.map(lambda x: x[None], row(index[0]))

    def width(self, rows: float) -> int:
        # A run seldom needs more groups, however many paths its tolerance suggests.
        return max(self.first.width(min(rows, 8 * _GROUPS) * self.group) // self.group, 1)

    @property
    def length(self) -> Any:
        return self.first.length

    @property
    def steps(self) -> Any:
        return 2 * self.group * self.length

    def unless(self, failed: Bool[ArrayLike, ""]) -> Self:
        return dataclasses.replace(self, first=self.first.unless(failed))

    @property
    def slots(self) -> Any:
        return self.first.slots

    def with_slots(self, slots: Any) -> Self:
        return dataclasses.replace(self, first=self.first.with_slots(slots))

    def most_slots(self, width: int) -> int:
        return self.first.most_slots(1)  # A group has no lane to spare.

    def overflowed(self, rows: Counts) -> Bool[ArrayLike, ""]:
        return self.first.overflowed(rows)


class AbstractTwoPassSlopes(AbstractProblem):
    """γ's slopes, from the step and the horizon that passed their checks for its `rate`."""

    stepper: Stepper
    shape: AbstractShape
    rate: Rate
    parameters: Parameters
    tolerance: Tolerance
    varies: PyTree
    least: Any  # The fewest paths, over those of the rate.
    effort: Any  # Autodiff takes up to so many times the value's steps to lower its noise.
    # The slopes of log det ā, on which the finite-time correction depends.
    of_log_det: Entries
    shortening: Any  # The rate's horizon, over the first that is tried here.

    # Autodiff ends short of its tolerance after so many times the value's steps.
    most: eqx.AbstractClassVar[float]
    leeway: ClassVar[float] = np.inf

    @abc.abstractmethod
    def kernel(self, simulation: Simulation) -> AbstractTwoPasses: ...

    def adapted(self, estimator: RateEstimator, factors: Factors) -> RateEstimator:
        return estimator

    @property
    def refines(self) -> Factors:
        return Factors(self.rate.sizes.dt is None, not self.rate.sizes.fixed_horizon)

    def discretise(self, factors: Factors) -> Trial:
        rate, horizon = self.rate, factors.horizon / self.shortening
        sizes = rate.sizes.refined(factors._replace(horizon=horizon))
        model = self.stepper, self.shape, (rate.correction.diffusivity, True)
        estimator = self.adapted(RateEstimator.of(sizes, *model), factors)
        xp, coarse = namespace(sizes), estimator.coarsened(sizes.bias)
        # Each falls as a power of the horizon, as they would for a tighter rtol.
        uneven = _UNEVEN * xp.minimum(sizes.rtol / RTOL, 1) ** (1 / 3) * horizon ** (-1 / 2)
        uneven = xp.where(estimator.rule.flow.energy > 0, uneven, 0)
        uncertainty = xp.hypot(POWER * rate.correction.bias * horizon ** (-3 / 2), uneven)
        kernels = self.kernel(estimator.simulation), self.kernel(coarse)
        check = StepCheck.of(estimator.rule, estimator.dt)
        details = check, estimator.window, estimator.window_for(coarse), uncertainty
        paths = self.least * sizes.paths * self.shortening
        least = 2 * xp.ceil(paths / kernels[0].group / 2)  # An even count fills two cores.
        pilot = xp.clip(least, 4, _GROUPS) if self.tolerance.is_autodiff else _GROUPS
        cost = Cost(kernels[0].steps, 16 + self.parameters.size)
        return Trial(kernels, cost, estimator.status, details, pilot, least, least)

    def _mean(self, window: Window, tally: Counts, group: int) -> tuple[Any, Any, Any]:
        """Return the slopes, their noise and the reference's."""
        hits, gradient, reference = tally.values
        per_path = hits.mean / group
        rate, slope = window.rate(per_path, self.rate.correction.variation)
        value = slope * gradient.mean / group
        value += (rate - slope * per_path) / 2 * self.of_log_det
        # The rows may be few, so the noise is that of Student's t.
        xp, n = namespace(hits), hits.count
        unit = slope / group * xp.sqrt((n - 1) / xp.maximum(n - 3, 1))
        return value, unit * gradient.error(), unit * reference.error()

    def result(self, trial: Trial, *tallies: Counts) -> Checked:
        (check, *windows, uncertainty), gamma = trial.details, self.rate.value
        group: int = trial.kernels[0].group  # pyright: ignore
        means = [self._mean(*x, group) for x in zip(windows, tallies, strict=True)]
        xp, (value, noise, unit) = namespace(means), means[0]
        scale = noise / xp.where(unit > 0, unit, np.inf)
        bias_scale, groups = xp.hypot(value, gamma * scale), tallies[0].values.hits.count
        fine, coarse = (Mean(*x[:2], bias_scale, bias_scale, groups) for x in means)
        result = check.extrapolate(fine, coarse, self.tolerance.rtol, may_level=False)
        horizon = uncertainty * xp.hypot(value, gamma * scale / POWER)
        result = result._replace(bias=xp.hypot(result.bias, horizon), of_horizon=horizon)
        return result._replace(tolerance=self.tolerance(result.value, scale), details=scale)

    def error_ratio(self, trial: Trial, result: Checked, limit: Any) -> Any:
        xp, aim = namespace(result), self.tolerance.aim(1.0)
        wanted = Checked.unbiased(*result[:2], result.tolerance, 0).error_ratio()
        affordable = self.effort * self.rate.steps / (trial.cost.steps * result.paths)
        # The spread of a few groups may be small by luck.
        caution = xp.sqrt(xp.maximum(_GROUPS / result.paths, 1))
        further = xp.minimum(caution * wanted / aim, xp.sqrt(affordable))
        return xp.maximum(result.error_ratio(), xp.where(aim < 1, further, 0))

    def slopes(self, budget: Budget) -> Slopes:
        steps = self.rate.sizes.steps * namespace(self).maximum(self.rate.sizes.paths, 128)
        share = self.most * steps / budget.max_steps
        share = namespace(share).minimum(share, 1) if self.tolerance.is_autodiff else 1.0
        run = estimate(self, budget, share)
        *found, status, _ = run.outcome()
        return Slopes(*found, run.result.details, run.paths * run.kernel.group, status)  # pyright: ignore
