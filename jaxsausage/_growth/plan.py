"""The counts and array sizes of a growth-rate run."""

import dataclasses
import math
from typing import NamedTuple, Self

import diffrax
import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._core.checks import as_positive, as_setting, per_axis, quote
from .._core.monte_carlo import PILOT, Budget, Cost, allowed_bias
from .._core.printing import AbstractModel
from .._core.status import has_failed
from .._core.transforms import on_host
from .._core.types import Numbers
from .._diffusivity.resolution import as_resolution, rough_diffusivity
from .._sausage.lattice import lattice_for
from .._sausage.site_count import pilot_paths
from .._sausage.site_table import slots_for
from .._sde.discretisation import (
    as_array,
    check_cost,
    choose_step,
    step_count,
    warn_of_bias,
)
from .._sde.refinement import Factors
from .._sde.stepper import BLOCK, Stepper
from .._shapes.base import AbstractShape
from .horizon import WINDOW, required_horizon

_LEAST_BLOCKS = 64  # A shorter batch would spend its time in Python.
_FIRST_SITES = 2e4  # A larger table is slow, so it waits until this one has filled up.
_HEADROOM = 1.5  # Fewer and longer paths cost no more, and serve nearby values too.


class Copies(NamedTuple):
    """What a large shape needs, beyond the plan of its larger copy.

    Attributes:
        size: The larger copy's, in mixing lengths.
        rtol: The larger copy's.
        resolution: The grid for the limit's ā.
        limit: The walks for its capacity, or the plan of γ in still fluid.
    """

    size: float
    rtol: float
    smaller: "Plan"
    resolution: tuple[int, ...]
    limit: "int | Plan"


class Plan(AbstractModel):
    """The counts and array sizes of a `growth_rate` run, fixed so that it can be jitted.

    A plan holds no length or time, unless one was passed to `plan`. Those follow from
    the values that it is used with, and it fails loudly for values that it does not suit.

    Attributes:
        rtol: The relative error that it aims at.
        paths: The number of paths.
        steps: The number of steps of each path.
        slots: The size of each path's table of sites.
        resolution: The cell problem's grid.
        solver: The diffrax solver.
        dt: The step, if it was overridden or follows from a given horizon.
        spacing: The lattice's spacing along each axis, if it was overridden.
        fixed_paths: Whether `paths` was overridden, so that `rtol` need not be met.
        most_dt: The longest step that it accepts, over the step that the values need.
        least_horizon: The shortest horizon that it accepts, over the one that they need.
        solves_cell: Whether that grid is cheap enough to give γ its ā. If not, paths do.
        step_factor: The step that passed its check, over the first guess.
        plain_steps: The number of shorter steps that cover the same horizon with no need
            of extrapolation, as a derivative's must. With `None`, `steps` are those.
        finest: The spread of the finest piece of a step, over the shape's feature size.
        rim: The width of the shape's narrowest rim, over the same.
        copies: For a shape that is large against the flow's cells, how γ is interpolated.
            The counts above are then those of its larger copy.
    """

    rtol: float = eqx.field(static=True)
    paths: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    slots: int = eqx.field(static=True)
    resolution: tuple[int, ...] = eqx.field(static=True)
    solver: diffrax.AbstractSolver = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    spacing: tuple[float, ...] | None = eqx.field(static=True)
    fixed_paths: bool = eqx.field(static=True)
    most_dt: float = eqx.field(static=True)
    least_horizon: float = eqx.field(static=True)
    solves_cell: bool = eqx.field(static=True, default=True)
    step_factor: float = eqx.field(static=True, default=1.0)
    plain_steps: int | None = eqx.field(static=True, default=None)
    finest: float = eqx.field(static=True, default=0.1)
    rim: float = eqx.field(static=True, default=1.0)
    copies: Copies | None = eqx.field(static=True, default=None)

    def plain(self) -> Self:
        """With no extrapolation. That adds noise, so as many steps are as precise."""
        steps, unit = self.plain_steps or self.steps, PILOT // 2
        fewer = min(unit * math.ceil(self.paths * self.steps / steps / unit), self.paths)
        paths = self.paths if self.fixed_paths else fewer
        return dataclasses.replace(self, paths=paths, steps=steps, plain_steps=None)

    def shortened(self, factor: int) -> Self:
        """With paths that are up to `factor` times shorter, and as many steps in all."""
        steps = BLOCK * max(self.steps // BLOCK // factor, 2 * WINDOW)
        paths = math.ceil(self.paths * self.steps / steps)
        return dataclasses.replace(self, paths=paths, steps=steps)

    def refined(self, factors: Factors) -> Self:
        """With a step and a horizon that are so many times as long."""
        steps = BLOCK * math.ceil(self.steps / BLOCK * factors.horizon / factors.step)
        step_factor = self.step_factor * factors.step
        return dataclasses.replace(self, steps=steps, step_factor=step_factor)

    @property
    def bias(self) -> float:
        return allowed_bias(self.rtol)

    @property
    def cost(self) -> Cost:
        return Cost(self.steps, 2 + len(self.resolution) ** 2)

    @property
    def diffusivity_rtol(self) -> float:
        return _diffusivity_rtol(self.rtol)


def _diffusivity_rtol(rtol: float) -> float:
    return max(2 * allowed_bias(rtol), 3e-5)


def draft_plan(
    stepper: Stepper,
    shape: AbstractShape,
    budget: Budget,
    dt: float | None = None,
    horizon: float | None = None,
    spacing: Numbers | None = None,
    factors: Factors = Factors(),  # noqa: B008
    extrapolated: bool = True,
) -> tuple[Plan, Array | None]:
    """A plan with a pilot's `paths`, unless the budget fixes them; and ā if solved.

    The `factors` are on the first guesses at the step and at the horizon.
    """
    process, bias = stepper.process, as_array(budget.bias)
    horizon = None if horizon is None else as_setting("horizon", horizon)
    if spacing is not None:
        lengths = per_axis("spacing", as_positive("spacing", spacing, None), process.dim)
        spacing = tuple(lengths.tolist())
    extrapolated = extrapolated and dt is None and horizon is None
    step = choose_step(stepper, shape, budget, dt, factors.step, extrapolated)
    fixed = {
        "rtol": budget.rtol,
        "solver": stepper.solver,
        "spacing": spacing,
        "fixed_paths": budget.count is not None,
    }
    if has_failed(step.status):  # With `throw=False`. Whatever follows this plan fails.
        sizes = {"paths": 2, "steps": WINDOW * BLOCK, "slots": slots_for(0)}
        limits = {"dt": None, "most_dt": 0.0, "least_horizon": math.inf}
        grid = as_resolution(2, process.flow)
        return Plan(resolution=grid, solves_cell=False, **sizes, **limits, **fixed), None
    lattice, least = lattice_for(process, shape, step.dt, bias, as_array(spacing))
    if np.any(np.less(lattice.spacing, least)):
        raise ValueError(
            f"spacing = {quote(lattice.spacing)} lets one step reach two sites. "
            f"Pass at least {quote(least)}, or leave it out."
        )
    accuracy = _diffusivity_rtol(budget.rtol)
    diffusivity, resolution, solved = rough_diffusivity(process, accuracy)
    noise = on_host(process).noise_covariance
    outlook = required_horizon(step.rule, lattice, noise, diffusivity, budget.bias)
    (needed, hit_rate), length = map(float, outlook), float(step.dt if dt is None else dt)
    if horizon is None:
        guess = max(step_count(_HEADROOM * needed / BLOCK, length), _LEAST_BLOCKS)
        blocks = math.ceil(factors.horizon * guess)
    else:
        blocks = max(step_count(horizon / BLOCK, length), 2 * WINDOW)
        length = dt = float(horizon / (blocks * BLOCK))
        if horizon < needed / 3:
            warn_of_bias("horizon", horizon, needed, budget)
    steps = float(blocks) * BLOCK
    sites = min(hit_rate * steps * length, steps)
    # The hit rate is a high guess, and the count's variance a few times its mean.
    pilot = pilot_paths(blocks, 6 / sites / budget.rtol**2)
    cost = Cost(steps, 2 + process.dim**2)
    check_cost(budget, steps, cost, max(pilot, 1 / sites / budget.rtol**2))
    relaxation = length / factors.step / float(step.needed)
    finest = math.sqrt(math.ldexp(length, -int(step.rule.depth)))
    plan = Plan(
        paths=budget.count or pilot,
        steps=int(steps),
        slots=slots_for(min(sites, steps / 32, _FIRST_SITES)),
        resolution=resolution,
        dt=None if dt is None else length,
        # An override may be as biased as the user chose, but other values may not add much.
        most_dt=1.5 * max(length / float(step.needed), 1),
        least_horizon=min(steps * length / needed, 1) / 2,
        solves_cell=solved,
        step_factor=factors.step,
        plain_steps=BLOCK * math.ceil(blocks * relaxation) if extrapolated else None,
        finest=finest / float(step.rule.shape.size),
        rim=np.asarray(step.rule.rim).item(),
        **fixed,
    )
    return plan, diffusivity if solved else None
