"""γ of one shape, from paths past the shape itself, as a problem for the sampling loop."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._core.checks import quote
from .._core.estimate import Outcome, count_if_any, real, stored_real, whole
from .._core.monte_carlo import RTOL, Budget, allowed_bias
from .._core.settings import Derived
from .._core.status import Status, first_failure, has_failed
from .._core.transforms import (
    has_tracers,
    is_abstract,
    namespace,
    on_host,
    under_jit_or_vmap,
)
from .._diffusivity.resolution import RoughDiffusivity, rough_diffusivity
from .._sausage.lattice import lattice_for, pilot_paths
from .._sausage.site_table import Counts, slots_for
from .._sde.discretisation import (
    Step,
    as_array,
    check_step,
    step_count,
    step_for,
    warn_of_bias,
)
from .._sde.estimate import Run
from .._sde.extrapolation import Checked
from .._sde.problem import AbstractProblem, Factors, Trial
from .._sde.stepper import BLOCK, Stepper
from .._shapes.base import AbstractShape
from .estimator import FIRST_PATHS, RateEstimator
from .finite_time import WINDOW, required_horizon
from .places import Grid
from .plan import Overrides, Sizes, diffusivity_rtol

_LEAST_BLOCKS = 64  # A shorter batch would spend its time in Python.
_FIRST_SITES = 2e4  # A larger table is slow, so it waits until this one has filled up.
_HEADROOM = 1.5  # Fewer and longer paths cost no more, and serve nearby values too.
# A run needs about this many hits over rtol², by the guess at their rate, which errs high.
_HITS = 1
_FEWEST_PATHS = 32  # Each kind of a mixture has at least so many.


class Correction(NamedTuple):
    """What the finite-time correction took, and the relative bias that it may have left."""

    diffusivity: Any
    variation: Any  # The relative variance of capacity over the cell.
    bias: Any


class Rate(NamedTuple):
    """γ, and how it was found."""

    value: Any
    error: Any
    bias: Any
    status: Status
    sizes: Sizes  # The sizes that repeat the run, or that of a large shape's larger copy.
    dt: Any
    spacing: Any
    steps: Any  # The steps of all paths, in every trial.
    correction: Correction
    # If γ may have been interpolated, the larger copy's scale and each copy's own rate. At
    # a scale of 1 that copy is the shape itself.
    copies: "tuple[Any, Rate, Rate] | None" = None

    @property
    def solver(self) -> Any:
        return self.sizes.solver

    @property
    def scale(self) -> Any:
        return 1.0 if self.copies is None else self.copies[0]

    def outcome(self) -> Outcome:
        sizes, scale, dt = self.sizes, stored_real(self.scale), stored_real(self.dt)
        copies = namespace(scale).where(scale < 1, scale, 0.0)
        settings = {
            "plan": dataclasses.replace(sizes, copies=copies).as_setting(len(self.spacing)),
            "rtol": real(sizes.rtol),
            "paths": whole(sizes.paths),
            "steps": Derived(count_if_any, (real(sizes.steps),)),
            "dt": dt,
            "horizon": stored_real(dt * sizes.steps),
            "spacing": tuple(map(stored_real, self.spacing)),
            "total_steps": Derived(count_if_any, (real(self.steps),)),
            "copies": Derived(_scales, (scale,)),
        }
        return Outcome(self.value, self.error, self.bias, self.status, settings)


def _scales(scale: Any) -> tuple[Any, Any] | None:
    return (scale / 2, scale) if is_abstract(scale) or np.any(scale < 1) else None


class RateProblem(AbstractProblem):
    """One model, and the first guess at its `sizes`."""

    stepper: Stepper
    shape: AbstractShape
    step: Step
    diffusivity: RoughDiffusivity
    sizes: Sizes
    rtol: Any  # The tolerance. That of the `sizes` bounds the bias, and may be tighter.
    pilot: Any
    hits: Any  # The paths that give the hits which the tolerance should call for.
    needed: Any  # The horizon that should leave the allowed bias.
    status: Status  # Whether the model is valid, and the overrides suit it.
    overrides: Overrides
    grid: Grid | None = None  # That of each path's own hits, if they are wanted.

    leeway: ClassVar[float] = 4

    @classmethod
    @np.errstate(all="ignore")  # The status tells of NaN.
    def of(
        cls,
        stepper: Stepper,
        shape: AbstractShape,
        budget: Budget,
        overrides: Overrides = Overrides(),  # noqa: B008
        rtol: Any = None,
        diffusivity: RoughDiffusivity | None = None,
    ) -> Self:
        """Return the problem with a step, a lattice and a horizon fitted to its values.

        A large shape's copy has an `rtol` of its own, and shares the shape's `diffusivity`.
        """
        (dt, horizon, spacing, plan, *_), process = overrides, stepper.process
        tolerance = budget.rtol if rtol is None else rtol
        # The biases of several runs may add up, so none is looser than their whole is.
        overall, xp = plan.rtol if plan else budget.rtol, namespace(rtol, plan)
        rtol = tolerance if rtol is None else xp.minimum(rtol, xp.maximum(overall, RTOL))
        bias, factor = allowed_bias(rtol), plan.step_factor if plan else 1.0
        extrapolated = dt is None and horizon is None
        step = step_for(stepper, shape, rtol, as_array(dt), factor, extrapolated)
        if can_raise := plan is None and not under_jit_or_vmap(step):
            check_step(step, budget)
        lattice, safe = lattice_for(process, shape, step.dt, bias, spacing)
        is_crowded = bool(spacing) and (on_host(lattice.spacing) < on_host(safe)).any()
        if can_raise and is_crowded:
            raise ValueError(
                f"spacing = {quote(lattice.spacing)} lets one step reach two sites. "
                f"Pass at least {quote(safe)}, or leave it out."
            )
        solves = plan and (has_tracers(plan.solves_cell) or plan.solves_cell)
        grid = plan.resolution if plan and solves else None
        accuracy = diffusivity_rtol(rtol)
        diffusivity = diffusivity or rough_diffusivity(process, accuracy, grid)
        model = step.rule, lattice, on_host(process).noise_covariance, diffusivity.value
        needed, hit_rate = (x.astype(float) for x in required_horizon(*model, bias))

        xp, length = namespace(step), real(step.dt) if dt is None else dt
        least = xp.ceil(_LEAST_BLOCKS * xp.minimum(allowed_bias(RTOL) / bias, 1))
        blocks = xp.maximum(step_count(_HEADROOM * needed / BLOCK, length), least)
        if horizon is not None:
            blocks = xp.maximum(step_count(horizon / BLOCK, length), 2 * WINDOW)
            length = dt = real(horizon / (blocks * BLOCK))
            if can_raise and horizon < needed / 3:
                warn_of_bias("horizon", horizon, float(needed), budget)
        paths, status = 0.0, first_failure(step.status, (is_crowded, Status.outside_plan))
        if plan is not None:
            suits = plan.steps * length >= plan.least_horizon * needed
            is_long = dt is not None and dt > plan.most_dt * step.needed
            is_short = plan.fixed_horizon and ~suits
            failures = (is_long, Status.step_too_long), (is_short, Status.outside_plan)
            status = first_failure(step.status, *failures, status)
            keeps = (plan.fixed_horizon | suits) & (plan.copies is None)
            blocks = xp.where(keeps, plan.steps / BLOCK, blocks)
            paths = xp.where(keeps, float(plan.paths), 0.0)
        steps = BLOCK * xp.where(has_failed(status), WINDOW, blocks)
        sites = xp.minimum(hit_rate * steps * length, steps)
        expected = _HITS / sites / tolerance**2
        even = expected / overrides.kinds  # What a kind needs, if all of them are alike.
        expected /= overrides.roughness**2 if overrides.kinds > 1 else 1
        pilot = pilot_paths(steps / BLOCK, budget.count or 3 * expected, FIRST_PATHS)
        # A loose tolerance begins with fewer paths. A copy goes by the whole shape's.
        looseness = (tolerance if plan else budget.rtol) / RTOL
        halvings = xp.clip(xp.floor(1.01 * xp.log2(looseness)), 0, 2)
        first = xp.minimum(pilot, FIRST_PATHS / 2**halvings)
        if overrides.kinds > 1:  # It is their sum that needs enough paths.
            own = xp.minimum(xp.maximum(first / overrides.kinds, 2 * even), FIRST_PATHS / 2)
            own = xp.maximum(xp.maximum(own, _FEWEST_PATHS), overrides.least_paths)
            first = 16 * xp.ceil(own / 16)
        fixed_horizon = horizon is not None or bool(plan and plan.fixed_horizon)
        relaxation = length / factor / step.needed
        finest = xp.sqrt(step.rule.finest_piece(length)) / step.rule.shape.size
        slots = slots_for(xp.minimum(xp.minimum(sites, steps / 16), _FIRST_SITES))
        plain_steps = BLOCK * xp.ceil(steps / BLOCK * relaxation)
        sizes = Sizes(
            rtol=rtol,
            paths=xp.maximum(paths, first),
            steps=steps,
            slots=plan.slots if plan else slots,
            resolution=diffusivity.resolution,
            solver=stepper.solver,
            dt=dt,
            spacing=spacing,
            fixed_paths=budget.count is not None,
            # An override may be as biased as the user chose, but no other value much more.
            most_dt=1.5 * xp.maximum(length / step.needed, 1),
            least_horizon=xp.minimum(steps * length / needed, 1) / (1 + fixed_horizon),
            solves_cell=diffusivity.is_solved & (plan is None or plan.solves_cell),
            step_factor=factor,
            plain_steps=plain_steps if extrapolated else None,
            finest=plan.finest if plan else finest,
            rim=plan.rim if plan else step.rule.rim,
            fixed_horizon=fixed_horizon,
        )
        sample = sizes, tolerance, pilot, expected, needed
        return cls(stepper, shape, step, diffusivity, *sample, status, overrides)

    @property
    def first_paths(self) -> Any:
        return namespace(self.sizes, self.pilot).minimum(self.pilot, self.sizes.paths)

    @property
    def expected(self) -> Any:
        return namespace(first := self.first_paths, self.hits).maximum(self.hits, first)

    @property
    def refines(self) -> Factors:
        return Factors(self.overrides.dt is None, not self.sizes.fixed_horizon)

    def discretise(self, factors: Factors) -> Trial:
        sizes = self.sizes.refined(factors)
        solved = self.diffusivity.value, sizes.solves_cell
        dt = self.step.dt * factors.step if sizes.dt is None else sizes.dt
        step = self.step._replace(dt=as_array(dt))
        known = solved, self.diffusivity.table, self.pilot, step, self.grid
        estimator = RateEstimator.of(sizes, self.stepper, self.shape, *known)
        kernels = estimator.simulation, estimator.coarsened(sizes.bias)
        counts = self.first_paths, self.expected, sizes.paths
        return Trial(kernels, sizes.cost, self.status, (sizes, estimator), *counts)

    def result(self, trial: Trial, *tallies: Counts) -> Checked:
        sizes, estimator = trial.details
        return estimator.result(*tallies, trial.kernels[1], self.rtol, sizes.bias)

    def error_ratio(self, trial: Trial, result: Checked, limit: Any) -> Any:
        ratio = result.error_ratio() / self.overrides.roughness
        return namespace(ratio).where(result.value == 0, np.inf, ratio)

    @np.errstate(all="ignore")
    def rate(self, run: Run) -> Rate:
        """Return what a `run` of this problem found."""
        result, (sizes, estimator) = run.result, run.trial.details
        meets = self.overrides.meets(result.error, result.bias, result.tolerance)
        is_short = not sizes.fixed_paths and ~meets
        status = first_failure(
            (has_failed(run.status), run.status),
            (result.value == 0, Status.no_hits),
            (~(result.error < np.inf), Status.not_finite),
            result.status(strict=False),
            (is_short, Status.short_of_rtol),
        )
        sizes = dataclasses.replace(sizes, paths=run.paths, slots=run.slots)
        xp, margin = namespace(result), estimator.window.times[1] / self.needed
        predicted = sizes.bias * xp.minimum(margin ** (-3 / 2), 1 / 2)
        left = xp.hypot(predicted, result.of_horizon / xp.fmax(result.value, 1e-30))
        found = sizes, estimator.dt, estimator.window.spacing, run.steps
        found = *found, Correction(result.details[0], result.details[1], left)
        return Rate(result.value, result.error, result.bias, status, *found)
