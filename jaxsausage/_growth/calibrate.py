"""The parameter that gives a measured growth rate."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import diffrax
import jax
import numpy as np

from .._core.checks import as_floats, as_setting, quote, require_concrete
from .._core.estimate import Estimate, make_estimate
from .._core.monte_carlo import MAX_BYTES, MAX_STEPS, Budget
from .._core.status import Status, has_failed, raise_or_nan, worst
from .._core.transforms import without_derivative
from .._core.types import KeyLike
from .._sde.diffusion import Diffusion, parameter, with_parameter
from .._sde.stepper import Stepper
from .._shapes.base import AbstractShape
from .gradient import elasticity, named_slopes
from .growth_rate import checked_shape, growth_rate

_RANGE = 100.0  # By default the search stays within this factor of its start.
_ROUGH = 0.01  # The rtol of γ while the root is still far.
_NEAR = 0.05  # A Newton step this short, in the logarithm, is the last.
_MAX_ITERATIONS = 30


def calibrate(
    process: Diffusion,
    shape: AbstractShape,
    *,
    rate: float | Estimate,
    key: KeyLike,
    vary: str = "amplitude",
    bounds: Sequence[float] | None = None,
    rtol: float | None = 0.005,
    dt: float | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    progress: bool | None = None,
    throw: bool = True,
) -> Estimate:
    """Return the value of one parameter at which `growth_rate` equals `rate`.

    It takes Newton's steps on log γ, with optax, from the model's own value. There can
    be two roots: γ is even in the amplitude, and not always monotone in ε. It returns
    the one that it reaches, and raises `ValueError` if it reaches none. `key`, `dt`,
    `solver`, the limits and `progress` are passed to each run of `growth_rate`.

    Args:
        process: The diffusion to start from.
        shape: The obstacle to start from.
        rate: The measured γ. If it is an `Estimate`, its error counts in the result's.
        vary: `"amplitude"`, `"radius"`, `"scale"`, `"epsilon"`, `"settling_speed"` or
            `"frequency"`.
        bounds: The least and greatest value allowed. By default, a factor of 100 from
            the start either way.
        rtol: The relative error of γ at the root. The parameter's is this over γ's
            elasticity in it.
        throw: If false, a failure or a search with no root gives NaN and a status instead.
    """
    import optax  # Slow to import, and needed only here.

    budget = Budget("calibrate", 0.1, None, max_steps, max_bytes, progress, throw)
    model = Stepper.of(process, solver, key), checked_shape(process, shape)
    model = without_derivative(model, "calibrate cannot itself be differentiated.")
    require_concrete("calibrate", "There, use jax.grad of growth_rate.", model)
    run = _Start(*model, dt, budget)
    rtol = as_setting("rtol", 0.005 if rtol is None else rtol)
    target = as_setting("rate", rate.value if isinstance(rate, Estimate) else rate)
    uncertainty = float(rate.error) / target if isinstance(rate, Estimate) else 0.0
    settings = {"throw": throw, "vary": vary, "rtol": rtol}

    def refuse(message: str) -> Estimate:
        if throw:
            raise ValueError(message)
        return make_estimate(math.nan, math.nan, Status.not_converged, **settings)

    if not (process.is_valid() and shape.is_valid()):
        return make_estimate(math.nan, math.nan, Status.invalid_input, **settings)
    start = float(parameter(process, shape, vary))
    sign, x, low, high = _search_range(vary, start, bounds)
    # Polyak's step on the loss |residual| is Newton's step on the residual.
    optimiser = optax.chain(optax.polyak_sgd(max_learning_rate=1e9), optax.clip(1.0))
    state, accuracy, trials = optimiser.init(x), max(rtol, _ROUGH), []
    while len(trials) < _MAX_ITERATIONS:
        trial = _try(run, vary, sign * math.exp(x), target, accuracy, len(trials))
        trials.append(trial)
        if has_failed(trial.status):
            return make_estimate(math.nan, math.nan, trial.status, **settings)
        if trial.is_within(1) and accuracy <= rtol:
            if not trial.is_decisive:
                return refuse(
                    f"rate = {target:.4g} does not fix {vary}: γ = {trial.rate} at "
                    f"{vary} = {trial.at:.3g}, and hardly changes there. Lower rtol, or "
                    "vary something else."
                )
            root, error = x + trial.step, trial.error_of_root(uncertainty)
            if low - 2 * error <= root <= high + 2 * error:
                value = sign * math.exp(min(max(root, low), high))
                settings["iterations"], status = len(trials), trial.rate.status
                return make_estimate(value, abs(value) * error, status, **settings)
        gradient = math.copysign(1, trial.residual) * trial.elasticity
        update, state = optimiser.update(gradient, state, x, value=abs(trial.residual))
        x, previous = float(np.clip(x + np.asarray(update), low, high)), x
        if trial.is_within(2) and accuracy > rtol:
            accuracy = rtol
        elif x == previous:
            break
    closest = min(trials, key=lambda trial: abs(trial.residual))
    ends = sorted(sign * math.exp(end) for end in (low, high))
    return refuse(
        f"rate = {target:.4g} was not reached for {vary} from {ends[0]:.3g} to "
        f"{ends[1]:.3g}. The closest was γ = {closest.rate}, at {vary} = {closest.at:.3g}. "
        "Check the rate's units, widen bounds, or start from another model."
    )


class _Start(NamedTuple):
    stepper: Stepper
    shape: AbstractShape
    dt: float | None
    budget: Budget


class _Iterate(NamedTuple):
    """γ at one value of the parameter. `residual` is log(γ / target)."""

    at: float
    rate: Estimate
    residual: float
    elasticity: float
    elasticity_error: float
    status: Status

    @property
    def noise(self) -> float:
        return float(self.rate.error) / float(self.rate.value)

    @property
    def step(self) -> float:
        """Return Newton's step, in the parameter's logarithm."""
        return -self.residual / self.elasticity

    def is_within(self, slack: float) -> bool:
        return abs(self.step) < slack * _NEAR or abs(self.residual) < 2 * slack * self.noise

    @property
    def is_decisive(self) -> bool:
        """Return whether γ changes enough here to fix the parameter."""
        return abs(self.elasticity) >= max(3 * self.elasticity_error, 5 * self.noise)

    def error_of_root(self, uncertainty: float) -> float:
        """Return the relative error of the root that lies one Newton step away."""
        slope, step = self.elasticity, self.step
        # A step s is out by s δ(slope), and by slope · s²/2 for the curvature.
        terms = self.noise, uncertainty, step * self.elasticity_error, slope * step**2 / 2
        return math.hypot(*terms) / abs(slope)


def _try(run: _Start, vary: str, at: float, target: float, rtol: float, n: int) -> _Iterate:
    stepper, shape, dt, budget = run
    process, shape = with_parameter(stepper.process, shape, vary, at)
    key = jax.random.fold_in(stepper.key, n)
    shared = "max_steps", "max_bytes", "progress", "throw"
    options = {name: getattr(budget, name) for name in shared}
    options |= {"dt": dt, "solver": stepper.solver}
    rate = growth_rate(process, shape, key=key, rtol=rtol, **options)
    name = "scale" if vary == "radius" else vary
    options = key, 0.1, dt, stepper.solver, budget
    rough, found = named_slopes(process, shape, [name], *options)
    slope, error, _ = elasticity(found[name], 1.0 if name == "scale" else at, rough)
    # γ never falls as the obstacle grows, nor as the flow of a steady process does.
    if name == "scale" or (name == "amplitude" and process.is_steady):
        slope = max(slope, 1e-3)
    status = worst(found[name].status, rate.status)
    if has_failed(status):
        raise_or_nan(None, status, budget.throw)
    return _Iterate(at, rate, math.log(float(rate) / target), slope, error, status)


def _search_range(
    vary: str, start: float, bounds: Sequence[float] | None
) -> tuple[float, float, float, float]:
    """Return the parameter's sign, and the logs of its first, least and greatest size."""
    if bounds is None:
        first, reach = math.log(abs(start) or 1.0), math.log(_RANGE)
        return math.copysign(1, start), first, first - reach, first + reach
    ends = np.asarray(as_floats("bounds", bounds), np.float64)
    if ends.shape != (2,) or ends[0] >= ends[1] or (vary != "amplitude" and ends[0] < 0):
        raise ValueError(
            f"bounds = {quote(bounds)}. Pass (low, high) with low < high, "
            "and low ≥ 0 for anything but the amplitude."
        )
    start = float(np.clip(start, *ends))
    sign = -1.0 if start < 0 or ends[1] <= 0 else 1.0
    low, high = np.sort(sign * ends).tolist()
    size = abs(start) or high / 2
    return sign, math.log(size), math.log(low if low > 0 else size / _RANGE), math.log(high)
