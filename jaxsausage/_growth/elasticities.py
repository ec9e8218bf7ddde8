"""θ ∂γ/∂θ for the amplitude, ε and the shape's scale, each run to a tolerance."""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._core.checks import as_setting, require_concrete
from .._core.compiling import brief_jit
from .._core.monte_carlo import AbstractKernel, Budget, Cost, Together
from .._core.random import Stream
from .._core.statistics import Linearised, mean
from .._core.status import Status, first_failure, has_failed, raise_or_nan
from .._core.transforms import without_derivative
from .._sausage.lattice import Lattice
from .._sausage.site_table import Counts
from .._sde.stepper import Stepper
from .._shapes.base import AbstractShape
from .estimator import RateEstimator
from .gradients.finite_difference import amplitude_pair
from .gradients.surrogate import Tangent, Terms, TwoPasses
from .growth_rate import checked_shape
from .homogenized_limit import limit_slopes
from .interpolation import Interpolation
from .large_shapes import interpolated_rate
from .plan import Plan, draft_plan

# Named "rate" for γ, and after θ for each θ ∂γ/∂θ.
Slopes = dict[str, Linearised]

_ROUGHEST = 0.1  # The rtol of a copy's slopes.


class SensitivityRun(NamedTuple):
    """A problem whose slopes are wanted to the budget's rtol, or to `floor` · rtol · γ."""

    stepper: Stepper
    shape: AbstractShape
    dt: float | None
    floor: float
    budget: Budget

    def checked(self) -> Self:
        shape = checked_shape(self.stepper.process, self.shape)
        caller = self.budget.caller
        model = without_derivative(self[:2], f"{caller} cannot itself be differentiated.")
        require_concrete(caller, "There, use jax.grad of growth_rate with a plan.", model)
        return self._replace(shape=shape, floor=as_setting("floor", self.floor))

    def in_strength(self) -> tuple[Slopes, Status]:
        """The slopes in the amplitude and in ε."""
        return self._of_any_size(SensitivityRun._in_strength)

    def in_scale(self) -> tuple[Slopes, Status]:
        """The slope in the shape's scale."""
        return self._of_any_size(SensitivityRun._in_scale)

    def _of_any_size(
        self, run: Callable[["SensitivityRun"], tuple[Slopes, Status]]
    ) -> tuple[Slopes, Status]:
        stepper, shape, dt, _, budget = self
        rate = dt is None and interpolated_rate(stepper, shape, self._rate_budget)
        if not rate or has_failed(rate.status):
            return run(self)
        interpolation = Interpolation(rate.settings["copies"][-1], shape.dim)
        limit = limit_slopes(stepper, shape, self._rate_budget)
        copies = []
        for own, copy, rtol in interpolation.copies(stepper, shape, budget.rtol, _ROUGHEST):
            limits = budget.but(rtol=rtol)
            copies.append(run(self._replace(stepper=own, shape=copy, budget=limits)))
        (smaller, first), (larger, second) = copies
        slopes = {
            name: interpolation.linearised(limit[name], smaller[name], larger[name])
            for name in larger
        }
        return slopes, first_failure((has_failed(second), second), first, second)

    def _in_strength(self) -> tuple[Slopes, Status]:
        stepper, h = (
            self.stepper.independent(Stream.FINITE_DIFFERENCE),
            min(0.25, self.budget.rtol**0.5),
        )
        plan = self._plan()
        middle = RateEstimator.of(plan, stepper, self.shape)
        pair, slope_of = amplitude_pair(plan, stepper, self.shape, h)

        def slopes(rows: tuple) -> Slopes:
            rate, slope = middle.rate(rows[0]), slope_of(rows[1])
            bias, size = plan.bias * rate.value, abs(slope.value)
            # The difference is exact where γ ∝ A. The flow's bias fades with its effect.
            truncation = h**2 / 8 * size * min(1, 4 * abs(1 - slope.value / rate.value))
            # A ∂γ/∂A + ε² ∂γ/∂ε² = γ, since scaling both only changes the clock.
            in_epsilon = jax.tree.map(lambda x, y: 2 * (x - y), rate, slope)
            return {
                "rate": rate._replace(bias=bias),
                "amplitude": slope._replace(
                    bias=np.hypot(truncation, min(bias, 10 * plan.bias * size))
                ),
                "epsilon": in_epsilon._replace(bias=2 * np.hypot(truncation, bias)),
            }

        return self._run(plan, middle, Together((middle.simulation, pair)), slopes)

    def _in_scale(self) -> tuple[Slopes, Status]:
        plan = self._plan()
        estimator = RateEstimator.of(
            plan, self.stepper.independent(Stream.PATHWISE), self.shape
        )
        lattice, direction = _enlarging(estimator.lattice)
        simulation = eqx.tree_at(
            lambda s: s.functional.lattice, estimator.simulation, lattice
        )
        kernel = TwoPasses.of(
            simulation, Terms(pathwise=True, score=False), Tangent(direction)
        )

        def slopes(rows: Counts) -> Slopes:
            (observables, changes), window = rows.values, estimator.window
            rate = window.linearised(observables)
            terms = window.rate(jax.tree.map(mean, observables))[1] * changes
            slope = Linearised(mean(terms), terms)
            # The biases go as up to the third power of the size.
            bias = plan.bias * rate.value
            return {
                "rate": rate._replace(bias=bias),
                "scale": slope._replace(bias=3 * bias),
            }

        return self._run(plan, estimator, kernel, slopes)

    @property
    def _rate_budget(self) -> Budget:
        # A bias in γ shows in its slopes at about its own size, however small they are.
        return self.budget.but(rtol=self.budget.rtol * min(self.floor, 0.1))

    def _plan(self) -> Plan:
        model = self.stepper, self.shape, self._rate_budget
        return draft_plan(*model, self.dt, extrapolated=False)[0]

    def _run(
        self,
        plan: Plan,
        estimator: RateEstimator,
        kernel: AbstractKernel,
        slopes_of: Callable[[PyTree], Slopes],
    ) -> tuple[Slopes, Status]:
        def excess(rows: PyTree) -> float:
            slopes, ratios = slopes_of(rows), []
            for slope in slopes.values():
                allowed = self.budget.rtol * max(
                    abs(slope.value), self.floor * slopes["rate"].value
                )
                share = np.sqrt(max(1 - (slope.bias / allowed) ** 2, 1 / 4))
                ratios.append(slope.noise / (share * allowed))
            return np.max(ratios)

        if has_failed(estimator.status):
            nan = Linearised(np.nan, np.full(2, np.nan))
            return dict.fromkeys(
                ("rate", "amplitude", "epsilon", "scale"), nan
            ), estimator.status
        with np.errstate(invalid="ignore", divide="ignore"):  # The status will tell.
            sample = self.budget.sample(
                kernel, Cost(3 * plan.steps, 3 * plan.cost.floats), excess, plan.paths
            )
            slopes = slopes_of(sample.rows)
        status = first_failure(
            (slopes["rate"].value == 0, Status.no_hits),
            (not np.isfinite([x.error for x in slopes.values()]).all(), Status.not_finite),
            sample.status,
        )
        if has_failed(status):
            raise_or_nan(None, status, self.budget.throw)
        return slopes, status


@brief_jit
def _enlarging(lattice: Lattice) -> tuple[Lattice, Lattice]:
    """The lattice of `shape.scaled(r)`, and its derivative in r, at r = 1."""
    one = (jnp.ones(()),)
    return eqx.filter_jvp(
        lambda r: Lattice(lattice.shape.scaled(r), lattice.spacing), one, one
    )
