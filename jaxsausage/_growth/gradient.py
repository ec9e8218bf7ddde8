"""Derivatives of γ and ā with errors, in a user's own parameters or in the usual ones."""

import math
import operator
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._core.checks import as_floats, as_setting, require_concrete
from .._core.estimate import Estimate, make_estimate, values_of
from .._core.monte_carlo import MAX_BYTES, MAX_STEPS, RTOL, Budget
from .._core.random import Stream, as_key, subkey
from .._core.status import has_failed, raise_or_nan
from .._core.transforms import without_derivative
from .._core.types import KeyLike, Scalar, ScalarLike
from .._diffusivity.effective_diffusivity import effective_diffusivity
from .._diffusivity.resolution import MAX_POINTS, MAX_WORK
from .._sde.diffusion import Diffusion, check_pair, parameter, with_parameter
from .._sde.stepper import Stepper
from .._shapes.base import AbstractShape
from .._shapes.solids import Ball
from .gradients.parameters import Parameters, Slopes, summed
from .gradients.parts import Parametrised
from .growth_rate import checked_shape
from .large_shapes import find_rate
from .plan import Overrides
from .problem import Rate

Build: TypeAlias = Callable[[Any], tuple[Diffusion, AbstractShape]]

_ABSENT = {
    "radius": "radius is for a Ball only. Use scale, the factor in shape.scaled.",
    "epsilon": "epsilon is not defined for a full covariance.",
}


def growth_rate_gradient(
    build: Build,
    at: PyTree,
    *,
    key: KeyLike,
    rtol: float | None = 0.05,
    floor: float = 0.1,
    dt: float | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    progress: bool | None = None,
    throw: bool = True,
) -> PyTree[Estimate]:
    """Return the derivative of γ in every number of `at`, each with an error.

    The result has the structure of `at`, with an `Estimate` for each number or array. An
    error is one standard error, with the allowance `settings["bias"]` in quadrature. The
    function chooses its own sizes, so it does not run under `jit` or `vmap`. The arguments
    that are not listed are `growth_rate`'s, and its limits hold for each run that is made.

    Args:
        build: Maps a pytree like `at` to `(process, shape)`. JAX must be able to
            differentiate it. It is called once.
        at: The parameters: any pytree of numbers and arrays.
        rtol: The relative error to reach in each derivative.
        floor: So that a derivative of zero ends too, none is run beyond the error
            rtol · floor · γ for a change of the model by its own size.
    """
    limits = max_steps, max_bytes, progress, throw
    budget = Budget.of("growth_rate_gradient", rtol, None, *limits, default=0.05)
    if not callable(build):
        raise TypeError(
            f"build is a {type(build).__name__}. Pass a function from the parameters to "
            "(process, shape)."
        )
    _, slopes = rate_and_slopes(build, at, key, floor, dt, solver, budget)
    settings = {"throw": throw, "bias": slopes.bias, "rtol": budget.rtol}
    settings["paths"] = slopes.paths
    whole = make_estimate(slopes.value, slopes.error, slopes.status, **settings)
    arrays = operator.attrgetter("value", "error", "settings._bias")
    unravel = ravel_pytree(_as_numbers(at))[1]
    parts = map(unravel, arrays(whole))
    return jax.tree.map(lambda *x: eqx.tree_at(arrays, whole, x), *parts)


def rate_and_slopes(
    build: Build,
    at: PyTree,
    key: KeyLike,
    floor: float,
    dt: float | None,
    solver: diffrax.AbstractSolver | None,
    budget: Budget,
) -> tuple[Rate, Slopes]:
    """Return γ, and its derivatives in the numbers of `at`, end to end."""
    caller, floor, key = budget.caller, as_setting("floor", floor), as_key(key)
    remedy = "There, use jax.grad of growth_rate."
    refusal = f"{caller} cannot itself be differentiated."
    numbers, unravel = ravel_pytree(without_derivative(_as_numbers(at), refusal))
    require_concrete(caller, remedy, numbers, key)

    def model_of(numbers: Array) -> tuple[Diffusion, AbstractShape]:
        model = build(unravel(numbers))
        if not isinstance(model, tuple | list) or len(model) != 2:
            raise TypeError(
                f"build returns a {type(model).__name__}. Return (process, shape)."
            )
        require_concrete(caller, remedy, model)
        return model[0], checked_shape(*model)

    model = Parameters.of(model_of, numbers)
    without_derivative(model.tree, refusal)  # In what `build` closes over.
    process, shape = (model.through(operator.itemgetter(i)) for i in range(2))
    stepper = Stepper.of(process.tree, solver, key)
    accuracy = min(budget.rtol / 4, RTOL)
    dt = None if dt is None else as_setting("dt", dt)
    rate = find_rate(stepper, shape.tree, budget.but(rtol=accuracy), Overrides(dt))
    if has_failed(rate.status):
        return rate, Slopes.zeros(model.size, rate.status)
    parts = list(Parametrised(process, shape, stepper, rate, dt, budget).parts())
    key, floor = subkey(key, Stream.GRADIENT), floor * float(rate.value)
    return rate, summed(parts, model.size, key, budget.rtol, floor)


def _as_numbers(at: PyTree) -> PyTree:
    at = values_of(at)
    if not (leaves := jax.tree.leaves(at)) or not sum(map(np.size, leaves)):
        raise ValueError(f"at = {at!r} holds no number. Pass the parameters' values.")
    return jax.tree.map_with_path(
        lambda path, x: as_floats(f"at{jax.tree_util.keystr(path)}", x), at
    )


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
