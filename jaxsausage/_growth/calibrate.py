"""The parameter that gives a measured growth rate."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import diffrax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._core.checks import as_floats, as_setting, quote, require_concrete
from .._core.estimate import Estimate, make_estimate
from .._core.functions import lifted
from .._core.monte_carlo import MAX_BYTES, MAX_STEPS
from .._core.origin import SYSTEMATIC, Origin, mixed
from .._core.propagation import origin_of_all
from .._core.random import as_key, subkey
from .._core.status import Status, has_failed
from .._core.transforms import without_derivative
from .._core.types import KeyLike
from .._sde.diffusion import Diffusion, check_pair, parameter, with_parameter
from .._shapes.base import AbstractShape
from .growth_rate import growth_rate

_RANGE = 100.0  # By default the search stays within this factor of its start.
_ROUGH = 0.01  # This is the rtol of γ while the root is still far.
_NEAR = 0.05  # A step this short, in the logarithm, is the last.
_PROBE = 0.4  # The slope at the root comes from trials this far to either side.
# These are the prior mean and spread of log γ's derivatives in the log of the parameter.
_PRIOR_MEANS, _PRIOR_SPREADS = np.array([0, 0.7, 0, 0]), np.array([100, 2, 2, 2])
_MAX_TRIALS = 40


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

    Each trial runs γ once, and the next is at the root of a fit to them all. There can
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
    check_pair(process, shape)
    process, shape = lifted((process, shape))
    model = process, shape, as_key(key)
    model = without_derivative(model, "calibrate cannot itself be differentiated.")
    require_concrete("calibrate", "There, use jax.grad of growth_rate.", model)
    options = {"dt": dt, "solver": solver, "max_steps": max_steps, "max_bytes": max_bytes}
    options |= {"progress": progress, "throw": throw}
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
    sign, x, low, high = _search_range(vary, float(parameter(process, shape, vary)), bounds)
    # γ never falls as the obstacle grows, nor as the flow of a steady process does.
    rises = vary in ("radius", "scale") or (vary == "amplitude" and process.is_steady)
    trials, due, probed, heading = [], [(x, max(rtol, _ROUGH))], math.inf, 0.0
    while due and len(trials) < _MAX_TRIALS:
        x, accuracy = due.pop()
        varied = with_parameter(process, shape, vary, sign * math.exp(x))
        own = subkey(model[2], len(trials))
        found = growth_rate(*varied, key=own, rtol=accuracy, **options)
        if has_failed(found.status):
            return make_estimate(math.nan, math.nan, found.status, **settings)
        trials.append((x, found))
        if due:
            continue
        fit = _Fit.of(trials, target, x, rises)
        is_near = abs(fit.step) < _NEAR or abs(fit.residual) < 2 * fit.noise
        # If a long step has hardly changed γ, the search keeps its heading.
        before, earlier = trials[max(len(trials) - 2, 0)]
        is_lost = (
            abs(x - before) > 0.5 and abs(found.value - earlier.value) < 3 * found.error
        )
        heading = math.copysign(1, heading if is_lost else fit.step)
        step = heading if is_lost else np.clip(fit.step, -1, 1)
        root = float(np.clip(x + step * (fit.is_decisive or not is_near), low, high))
        if (is_near or abs(fit.step) < 3 * _NEAR) and abs(x - probed) > _PROBE:
            sides = [(root + side, max(rtol, _ROUGH)) for side in (-_PROBE, _PROBE)]
            due, probed = [(root, rtol), *sides], x
        elif is_near and not fit.is_decisive:
            return refuse(
                f"rate = {target:.4g} does not fix {vary}: γ = {found} at {vary} = "
                f"{sign * math.exp(x):.3g}, and hardly changes there. Lower rtol, or vary "
                "something else."
            )
        elif is_near and accuracy <= rtol:
            error = math.hypot(fit.noise_at_root, uncertainty) / abs(fit.slope)
            if abs(x + step - root) <= 2 * error:
                value, settings["iterations"] = sign * math.exp(root), len(trials)
                settings["origin"] = _origin(model[2], fit, found, rate, uncertainty)
                return make_estimate(value, abs(value) * error, found.status, **settings)
        elif root != x or is_near:
            due = [(root, rtol if abs(root - probed) < _PROBE else max(rtol, _ROUGH))]
    x, closest = min(trials, key=lambda trial: abs(float(trial[1]) - target))
    ends = sorted(sign * math.exp(end) for end in (low, high))
    return refuse(
        f"rate = {target:.4g} was not reached for {vary} from {ends[0]:.3g} to "
        f"{ends[1]:.3g}. The closest was γ = {closest}, at {vary} = "
        f"{sign * math.exp(x):.3g}. Check the rate's units, widen bounds, or start from "
        "another model."
    )


class _Fit(NamedTuple):
    """log(γ / target) at one point, and its slope in the log of the parameter."""

    residual: float
    slope: float
    noise: float
    slope_error: float
    noise_at_root: float

    @classmethod
    def of(
        cls, trials: list[tuple[float, Estimate]], target: float, x: float, rises: bool
    ) -> "_Fit":
        """Return a cubic about `x` by least squares, in which a far trial counts less."""
        rows = [(at - x, y.value, y.error, y.settings["bias"]) for at, y in trials]
        gaps, values, errors, biases = np.array(rows, float).T
        errors, biases = errors / values, biases / values
        # The runs share their bias, so it does not average out as their noise does.
        covariance = np.diag(errors**2 - biases**2 + (gaps**4 / 12) ** 2)
        covariance += np.outer(biases, biases)
        powers = gaps[:, None] ** np.arange(4) / [1, 1, 2, 6]
        weighted = np.linalg.solve(covariance, powers).T
        spread = np.linalg.inv(weighted @ powers + np.diag(_PRIOR_SPREADS**-2.0))
        means = weighted @ np.log(values / target) + _PRIOR_MEANS / _PRIOR_SPREADS**2
        residual, slope, *_ = spread @ means
        slope = max(slope, 1e-3) if rises else slope
        step = np.clip(-residual / slope, -1, 1)
        at_root = np.array([1, step, step**2 / 2, 0])
        variances = spread[0, 0], spread[1, 1], at_root @ spread @ at_root
        return cls(residual, slope, *np.sqrt(variances))

    @property
    def step(self) -> float:
        return -self.residual / self.slope

    @property
    def is_decisive(self) -> bool:
        """Return whether γ changes enough here to fix the parameter."""
        return abs(self.slope) >= max(3 * self.slope_error, 5 * self.noise)


def _origin(
    key: PRNGKeyArray, fit: _Fit, last: Estimate, rate: float | Estimate, uncertainty: float
) -> Origin:
    """Return the origin of a root's error: the runs' noise, their bias, and the `rate`."""
    bias = min(float(last.settings["bias"] / last.value), fit.noise_at_root)
    parts = [(Origin.of_key(key), fit.noise_at_root), (SYSTEMATIC, bias)]
    if isinstance(rate, Estimate):
        parts.append((origin_of_all(rate), uncertainty))
    return mixed(math.hypot(fit.noise_at_root, uncertainty), *parts)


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
