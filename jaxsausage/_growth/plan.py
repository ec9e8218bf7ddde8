"""The sizes of a growth-rate run: as a run finds them, and as a user saves them."""

import ast
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import diffrax
import jax
import numpy as np

from .._core.estimate import real, stored_real
from .._core.monte_carlo import Cost, allowed_bias
from .._core.settings import READERS, Derived, first_number
from .._core.transforms import is_abstract, namespace
from .._sde.problem import Factors
from .._sde.solvers import Heun, Splitting
from .._sde.stepper import BLOCK

_STATIC = {"static": True}
_SOLVERS = (
    Splitting(),
    diffrax.Heun(),
    diffrax.Euler(),
    diffrax.ShARK(),
    diffrax.SRA1(),
    Heun(),
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sizes:
    """The fields of a `Plan`, whose numbers may be traced."""

    rtol: Any
    paths: Any
    steps: Any
    slots: Any
    resolution: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    solver: diffrax.AbstractSolver = dataclasses.field(metadata=_STATIC)
    dt: Any
    spacing: tuple[float, ...] | None = dataclasses.field(metadata=_STATIC)
    fixed_paths: bool = dataclasses.field(metadata=_STATIC)
    most_dt: Any
    least_horizon: Any
    solves_cell: Any = True
    step_factor: Any = 1.0
    plain_steps: Any = None
    finest: Any = 0.1
    rim: Any = 1.0
    copies: Any = None
    fixed_horizon: bool = dataclasses.field(metadata=_STATIC, default=False)

    def for_neighbours(self) -> Self:
        """Return a plan for a nearby model, which keeps what the checks have refined."""
        least = math.inf if self.fixed_horizon else self.least_horizon
        free = {"most_dt": math.inf, "least_horizon": least, "fixed_horizon": False}
        return dataclasses.replace(self, paths=0, copies=None, **free)

    def refined(self, factors: Factors) -> Self:
        """Return sizes whose step and horizon are so many times as long."""
        xp, (step, horizon) = namespace(self, factors), factors
        steps = BLOCK * xp.ceil(self.steps / BLOCK * horizon / step)
        plain = self.plain_steps
        if plain is not None:
            plain = BLOCK * xp.ceil(plain * (steps / self.steps) / BLOCK)
        dt = self.dt * (self.steps / steps) if self.fixed_horizon else self.dt
        shorter = dict(step_factor=self.step_factor * step, finest=self.finest * step**0.5)
        return dataclasses.replace(self, steps=steps, dt=dt, plain_steps=plain, **shorter)

    @property
    def bias(self) -> Any:
        return real(allowed_bias(self.rtol))

    @property
    def cost(self) -> Cost:
        return Cost(self.steps, 2 + len(self.resolution) ** 2)

    @property
    def diffusivity_rtol(self) -> Any:
        return diffusivity_rtol(self.rtol)

    def as_setting(self, dim: int) -> Derived:
        """Return the setting that reads as a `Plan`, once its numbers are known.

        So that all plans have one structure, a zero stands for `None` or for no axis of
        time, and a number for a solver with no options.
        """
        numbers = {name: 0.0 if x is None else x for name, x in vars(self).items()}
        numbers["spacing"] = self.spacing or (0.0,) * dim
        numbers["resolution"] = (*self.resolution, 0)[: dim + 1]
        for name in ("most_dt", "least_horizon", "step_factor", "finest", "rim"):
            numbers[name] = stored_real(numbers[name])
        is_plain = self.solver in _SOLVERS
        numbers["solver"] = _SOLVERS.index(self.solver) if is_plain else -1
        other = None if is_plain else self.solver
        return Derived(_plan_of, (jax.tree.map(real, numbers),), (other,))


@jax.tree_util.register_static
class Plan(Sizes):
    """The sizes with which a `growth_rate` run begins, and the overrides that it keeps.

    A plan holds no length or time, unless one was passed to `plan`. A run adds paths,
    refines its step and lengthens its horizon wherever its own values need that. It fails
    loudly only for values that an override does not suit.

    Attributes:
        rtol: The relative error to reach.
        paths: The number of paths.
        steps: The number of steps of each path.
        slots: The size of each path's table of sites.
        resolution: The cell problem's grid, which is static under `jit`.
        solver: The diffrax solver.
        dt: The step, if it was overridden or follows from a given horizon.
        spacing: The lattice's spacing along each axis, if it was overridden.
        fixed_paths: Whether `paths` was overridden, so that `rtol` need not be met.
        most_dt: The greatest ratio of a given `dt` to the step that the values need.
        least_horizon: The least ratio of its horizon to the one that they need. Below
            this a run takes more steps, or fails if the horizon was given.
        solves_cell: Whether that grid is cheap enough to give γ its ā. If not, paths do.
        step_factor: The step that passed its check, over the first guess.
        plain_steps: The number of shorter steps that cover the same horizon with no need
            of extrapolation. With `None`, `steps` are those.
        finest: The spread of the finest piece of a step, over the shape's feature size.
        rim: The width of the shape's narrowest rim, over the same.
        copies: If γ was interpolated for a large shape, the scale of its larger copy. The
            counts above are then that copy's, and each run finds its own.
        fixed_horizon: Whether the horizon was overridden.
    """


def _plan_of(numbers: dict[str, Any], solver: Any) -> Plan | None:
    if is_abstract(numbers):
        return None
    fields = jax.tree.map(first_number, numbers)
    for name in ("paths", "steps", "slots", "plain_steps"):
        fields[name] = int(np.nan_to_num(fields[name]))
    for name in ("fixed_paths", "fixed_horizon", "solves_cell"):
        fields[name] = bool(fields[name])
    fields["resolution"] = tuple(int(n) for n in fields["resolution"] if n)
    for name in ("dt", "spacing", "plain_steps", "copies"):
        fields[name] = fields[name] if np.any(fields[name]) else None
    fields["solver"] = solver or _SOLVERS[int(fields["solver"])]
    return Plan(**fields)


def _read_plan(settings: Mapping[str, Any]) -> Any:
    """Return the plan that was saved as text, or the text if it names another solver."""
    names = {repr(x): x for x in (*_SOLVERS, math.inf, math.nan)}

    def read(node: ast.expr) -> Any:
        text = ast.unparse(node)
        return names[text] if text in names else ast.literal_eval(node)

    try:
        call: Any = ast.parse(settings["plan"], mode="eval").body
        plan = Plan(**{x.arg: read(x.value) for x in call.keywords})
        return plan.as_setting(len(settings["spacing"]))
    except (AttributeError, KeyError, SyntaxError, TypeError, ValueError):
        return settings["plan"]


READERS["plan"] = _read_plan


def covering(plans: Sequence[Plan]) -> Plan:
    """Return one plan for the models of all these `plans`, and for values between them.

    Since each run grows to its own needs, it has the least sizes that may change. It has
    the greatest of those that may not.
    """
    direct = [x for x in plans if x.copies is None] or plans
    plan = (max if plans[0].fixed_horizon else min)(direct, key=lambda x: x.steps)
    return dataclasses.replace(
        plan,
        paths=min(x.paths for x in plans),
        resolution=tuple(map(int, np.max([x.resolution for x in plans], 0))),
        most_dt=max(x.most_dt for x in plans),
        least_horizon=min(x.least_horizon for x in plans),
        solves_cell=all(x.solves_cell for x in plans),
        copies=min((x.copies for x in plans if x.copies), default=None),
    )


def failing(plan: Plan) -> Plan:
    """Return a plan with which every run fails."""
    dt = plan.dt or 1.0
    return dataclasses.replace(plan, dt=dt, fixed_horizon=True, least_horizon=math.inf)


def diffusivity_rtol(rtol: Any) -> Any:
    """Return the accuracy of ā that a γ of this `rtol` needs."""
    return real(namespace(rtol).maximum(2 * allowed_bias(rtol), 3e-5))


class Overrides(NamedTuple):
    """What a user has fixed, directly or through a `plan`."""

    dt: float | None = None
    horizon: float | None = None
    spacing: tuple[float, ...] | None = None
    plan: Sizes | None = None
    roughness: float = 1.0  # The noise at which to stop, over what the tolerance allows.
    is_direct: bool = False  # Whether the shape itself must be run, however large it is.
    kinds: int = 1  # The number of a mixture's kinds, of which the shape is one.
    least_paths: Any = 0.0  # Those that an earlier run has shown to be needed.

    def meets(self, error: Any, bias: Any, tolerance: Any) -> Any:
        """Return whether an error meets the tolerance, if its noise may be so rough."""
        share = (bias / error) ** 2
        return ~(error * (share + (1 - share) / self.roughness**2) ** 0.5 > tolerance)

    @property
    def allow_copies(self) -> bool:
        """Return whether no size was given, which would be meant for the shape itself."""
        is_planned = self.plan is not None and self.plan.copies is None
        return not (any(self[:3]) or is_planned or self.is_direct)
