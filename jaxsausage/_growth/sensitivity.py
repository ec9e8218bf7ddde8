"""Derivatives of γ and ā, with errors."""

import math
import warnings
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.estimate import Estimate, make_estimate
from .._core.monte_carlo import MAX_BYTES, MAX_STEPS, Budget
from .._core.status import raise_or_nan
from .._core.types import KeyLike, Scalar, ScalarLike
from .._diffusivity.effective_diffusivity import effective_diffusivity
from .._diffusivity.resolution import MAX_POINTS, MAX_WORK
from .._sde.checks import check_pair
from .._sde.diffusion import Diffusion
from .._sde.parameters import parameter, with_parameter
from .._shapes.base import AbstractShape
from .._shapes.solids import Ball
from .gradient import rate_and_slopes
from .gradients.slopes import Slopes
from .problem import Rate

_ABSENT = {
    "radius": "radius is for a Ball only. Use scale, the factor in shape.scaled.",
    "epsilon": "epsilon is not defined for a full covariance.",
}


class _AbstractByParameter(eqx.Module):
    _estimates: eqx.AbstractVar[dict[str, Estimate]]

    def _get(self, name: str) -> Estimate:
        if name not in self._estimates:
            if name != "epsilon" and "scale" not in self._estimates:
                raise AttributeError("ā does not depend on the obstacle.")
            raise AttributeError(_ABSENT[name])
        return self._estimates[name]

    @property
    def amplitude(self) -> Estimate:
        """Return the derivative in the flow's amplitude."""
        return self._get("amplitude")

    @property
    def epsilon(self) -> Estimate:
        """Return the derivative in ε = √(2κ). A full covariance has none."""
        return self._get("epsilon")

    @property
    def scale(self) -> Estimate:
        """Return the derivative in the factor of `shape.scaled`, at 1."""
        return self._get("scale")

    @property
    def radius(self) -> Estimate:
        """Return the derivative in the radius of a `Ball`."""
        return self._get("radius")

    def __repr__(self) -> str:
        items = ", ".join(f"{name}={x!r}" for name, x in self._estimates.items())
        return f"{type(self).__name__}({items})"


class Derivatives(_AbstractByParameter):
    """One `Estimate` for each parameter, as attributes."""

    _estimates: dict[str, Estimate]


class Sensitivity(_AbstractByParameter):
    """∂γ in `.amplitude`, `.epsilon`, `.scale` and `.radius`, each an `Estimate`.

    Attributes:
        growth_rate: γ itself.
        elasticity: ∂ log γ/∂ log θ, under the same four names.
        diffusivity: ∂ā in `.amplitude` and `.epsilon`. ā does not depend on the obstacle.
    """

    _estimates: dict[str, Estimate]
    growth_rate: Estimate
    elasticity: Derivatives
    diffusivity: Derivatives


def sensitivity(
    process: Diffusion,
    shape: AbstractShape,
    *,
    key: KeyLike,
    rtol: float | None = 0.05,
    floor: float = 0.1,
    dt: float | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    max_points: float = MAX_POINTS,
    max_work: float = MAX_WORK,
    progress: bool | None = None,
    throw: bool = True,
) -> Sensitivity:
    """Return how γ and ā change with the amplitude, ε and the shape's size, with errors.

    It is `growth_rate_gradient` in those parameters, and does not run under `jit` or
    `vmap` either. The arguments that are not listed are `growth_rate`'s, but `max_points`
    and `max_work` are `effective_diffusivity`'s.

    Args:
        rtol: The relative error to reach in each derivative of γ.
        floor: An elasticity below this in size is run only to the error rtol · floor,
            so that a derivative of zero ends too.
    """
    limits = max_steps, max_bytes, progress, throw
    budget = Budget.of("sensitivity", rtol, None, *limits, default=0.05)
    check_pair(process, shape)
    names = ["amplitude", "scale"] + ["epsilon"] * process.is_isotropic
    rate, found = named_slopes(process, shape, names, key, floor, dt, solver, budget)
    cell = {"max_points": max_points, "max_work": max_work, "throw": throw}
    settings = {"throw": throw, "rtol": budget.rtol, "paths": found["scale"].paths}
    status = found["scale"].status
    raise_or_nan(None, status, throw)

    def estimate(value: ScalarLike, error: ScalarLike, bias: ScalarLike) -> Estimate:
        with warnings.catch_warnings(action="ignore"):  # Once was enough.
            return make_estimate(value, error, status, bias=bias, **settings)

    derivatives, elasticities = {}, {}
    for name in names + ["radius"] * isinstance(shape, Ball):
        own = "scale" if name == "radius" else name
        unit, slope = float(parameter(process, shape, own)), found[own]
        length = float(parameter(process, shape, name)) if name == "radius" else 1
        derivatives[name] = estimate(*(x / length for x in slope[:3]))
        elasticities[name] = estimate(*elasticity(slope, unit, rate))
    of_diffusivity = _of_diffusivity(process, shape, budget.rtol / 100, cell)
    growth = make_estimate(*rate[:2], rate.status, bias=rate.bias, **settings)
    return Sensitivity(derivatives, growth, Derivatives(elasticities), of_diffusivity)


def named_slopes(
    process: Diffusion, shape: AbstractShape, names: list[str], *options: Any
) -> tuple[Rate, dict[str, Slopes]]:
    """Return γ and its slope in each parameter, for the `options` of `rate_and_slopes`."""

    def build(changes: list[Scalar]) -> tuple[Diffusion, AbstractShape]:
        model = process, shape
        for name, change in zip(names, changes, strict=True):
            model = _changed(*model, name, change)
        return model

    at = [0.0] * len(names)
    rate, slopes = rate_and_slopes(build, at, *options)
    each = (Slopes(*x, *slopes[4:]) for x in zip(*slopes[:4], strict=True))
    return rate, dict(zip(names, each, strict=True))


def _changed(
    process: Diffusion, shape: AbstractShape, name: str, change: Scalar
) -> tuple[Diffusion, AbstractShape]:
    """Return the changed model unchecked, since an invalid one must end in a status."""
    value = parameter(process, shape, name) + change
    if name == "scale":
        return process, shape.scaled(value)
    if name == "amplitude":
        return eqx.tree_at(lambda p: p.flow.amplitude, process, value), shape
    if name != "epsilon":
        return with_parameter(process, shape, name, value)
    if process.epsilon is None:
        return eqx.tree_at(lambda p: p.kappa, process, value * abs(value) / 2), shape
    return eqx.tree_at(lambda p: p.epsilon, process, value), shape


def elasticity(slope: Slopes, at: float, rate: Rate) -> tuple[float, float, float]:
    """Return ∂ log γ/∂ log θ, its error and its bias."""
    with np.errstate(all="ignore"):  # A failed run has its status.
        gamma, *spreads = np.array(rate[:3], float)
        value, *errors = at * np.array(slope[:3], float) / gamma
        return value, *np.hypot(errors, value * np.array(spreads) / gamma)


def _of_diffusivity(
    process: Diffusion, shape: AbstractShape, rtol: float, options: dict
) -> Derivatives:
    rtol = min(rtol, 1e-9 if jnp.result_type(float) == jnp.float64 else 1e-4)
    solved = effective_diffusivity(process, rtol=rtol, **options)

    def elasticity_in(name: str) -> jax.Array:
        def scaled(factor: jax.Array) -> jax.Array:
            change = (factor - 1) * parameter(process, shape, name)
            changed, _ = _changed(process, shape, name, change)
            return effective_diffusivity(changed, **solved.settings, **options).value

        return jax.jvp(scaled, (1.0,), (1.0,))[1]

    slope = elasticity_in("amplitude")
    # The error falls as exp(−c/√A), and that has this derivative in log A.
    error = solved.error * (1 - math.log(rtol) / 2)
    amplitude = float(process.flow.amplitude) or math.inf

    def estimate(value: jax.Array, error: jax.Array, unit: Scalar | float) -> Estimate:
        settings = {"throw": options["throw"], **solved.settings}
        return make_estimate(value / unit, error / abs(unit), solved.status, **settings)

    estimates = {"amplitude": estimate(slope, error, amplitude)}
    if process.is_isotropic:
        # For a steady process, A ∂ā/∂A + (ε/2) ∂ā/∂ε = ā.
        rest = solved.value - slope if process.is_steady else elasticity_in("epsilon") / 2
        half = parameter(process, shape, "epsilon") / 2
        estimates["epsilon"] = estimate(rest, solved.error + error, half)
    return Derivatives(estimates)
