"""Derivatives of γ and ā with errors, in a user's own parameters or in the usual ones."""

import math
import operator
import warnings
from typing import Any, NamedTuple, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._core.checks import as_floats, as_setting
from .._core.control import in_turn
from .._core.estimate import Estimate, Outcome, values_of, whole
from .._core.functions import lifted
from .._core.monte_carlo import MAX_BYTES, MAX_STEPS, RTOL, Budget
from .._core.origin import SYSTEMATIC
from .._core.random import Stream, as_key, subkey
from .._core.transforms import detached, under_jit_or_vmap, without_derivative
from .._core.types import KeyLike, Scalar
from .._diffusivity.effective_diffusivity import adaptive_diffusivity
from .._diffusivity.resolution import MAX_POINTS, MAX_WORK, CellLimits
from .._sde.diffusion import Diffusion, check_pair, given_noise, parameter
from .._shapes.base import AbstractShape
from .._shapes.mixture import Mixture, prepared
from .._shapes.solids import Ball
from .gradients.mixtures import mixed_slopes
from .gradients.parameters import Parameters, Tolerance, linearised
from .gradients.terms import Model
from .growth_rate import Build, built, checked_shape
from .mixtures import rate_of
from .plan import Overrides

_arrays = operator.attrgetter("value", "error", "settings._bias")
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
    error is one standard error, with the allowance `settings["bias"]` in quadrature. It
    runs under `jit`, `vmap` and `shard_map` too. The arguments that are not listed are
    `growth_rate`'s, and its limits hold for each run that is made.

    Args:
        build: Maps a pytree like `at` to `(process, shape)`. JAX must be able to
            differentiate it. It is called once, or twice under `jit`.
        at: The parameters: any pytree of numbers and arrays.
        rtol: The relative error to reach in each derivative.
        floor: So that a derivative of zero ends too, none is run beyond the error
            rtol · floor · γ for a change of the model by its own size.
    """
    limits = max_steps, max_bytes, progress, throw
    budget = Budget.of("growth_rate_gradient", rtol, None, *limits, default=0.05)
    numbers, unravel = ravel_pytree(_as_numbers(at))

    def pair(numbers: Array) -> tuple[Diffusion, AbstractShape | Mixture]:
        process, shape = built(build, unravel(numbers), may_mix=True)
        return lifted(process), prepared(shape)

    # A traced loop must get every tracer as an argument, and `build` may close over some.
    is_traced = under_jit_or_vmap(numbers, key)
    model = linearised(pair, numbers, budget) if is_traced else (pair, numbers)
    options = _Options.of(key, floor, dt, solver)
    found = _run(model, options, budget)[1].estimate(throw, options.key)
    parts = map(unravel, _arrays(found))
    return jax.tree.map(lambda *x: eqx.tree_at(_arrays, found, x), *parts)


class _Options(NamedTuple):
    key: PRNGKeyArray
    floor: float
    dt: float | None
    solver: diffrax.AbstractSolver | None

    @classmethod
    def of(cls, key: KeyLike, floor: float, dt: float | None, solver: Any) -> Self:
        dt = None if dt is None else as_setting("dt", dt)
        return cls(as_key(key), as_setting("floor", floor), dt, solver)


@in_turn
def _run(function: tuple[Build, Array], options: _Options, budget: Budget) -> list[Outcome]:
    """Return γ and its derivatives, for a function of some numbers and their values."""
    refusal = f"{budget.caller} cannot itself be differentiated."
    build, at = without_derivative(function, refusal)
    pair = without_derivative(Parameters.of(at).through(build), refusal)
    model = Model.of(pair, options.solver, options.key)
    own = budget.but(rtol=min(budget.rtol / 4, 2 * RTOL))
    overrides = Overrides(options.dt, is_direct=bool(model.velocities))
    rate = rate_of(model.stepper, model.shape.tree, own, overrides)
    found = mixed_slopes(model, rate, Tolerance(budget.rtol, options.floor, False), budget)
    settings = {"rtol": budget.rtol, "paths": whole(found.paths)}
    return [Outcome(*x[:3], found.status, settings) for x in (rate, found)]  # pyright: ignore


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
    shape: AbstractShape | Mixture,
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

    It is `growth_rate_gradient` in those parameters. The arguments that are not listed
    are `growth_rate`'s, but `max_points` and `max_work` are `effective_diffusivity`'s.

    Args:
        rtol: The relative error to reach in each derivative of γ.
        floor: An elasticity below this in size is run only to the error rtol · floor,
            so that a derivative of zero ends too.
    """
    limits = max_steps, max_bytes, progress, throw
    budget = Budget.of("sensitivity", rtol, None, *limits, default=0.05)
    check_pair(process, shape, may_mix=True)
    process, shape = lifted((process, shape))
    names = ["amplitude", "scale"] + ["epsilon"] * process.is_isotropic
    model = eqx.Partial(_resized, process, shape), jnp.zeros(len(names))
    options = _Options.of(key, floor, dt, solver)
    rate, slopes = _run(model, options, budget)
    found = slopes.estimate(throw, options.key)
    with warnings.catch_warnings(action="ignore"):  # Once was enough.
        growth = rate.estimate(throw, options.key)
        # The derivatives have paths of their own, so their noise is independent of γ's.
        apart = slopes.estimate(throw, subkey(options.key, Stream.GRADIENT))
    ratios = jnp.stack([parameter(process, shape, x) for x in names]) * apart / growth
    ratios = eqx.tree_at(_arrays, found, _arrays(ratios))  # These keep the settings.
    derivatives, elasticities = (dict(zip(names, x, strict=True)) for x in (found, ratios))
    if isinstance(shape, Ball):
        derivatives["radius"] = derivatives["scale"] / shape.radius
        elasticities["radius"] = elasticities["scale"]
    cell = _of_diffusivity(process, budget.rtol, CellLimits(max_points, max_work))
    cell = {name: x.estimate(throw, SYSTEMATIC) for name, x in cell.items()}
    return Sensitivity(derivatives, growth, Derivatives(elasticities), Derivatives(cell))


def _resized(process: Diffusion, shape: AbstractShape, changes: Array) -> tuple:
    changed = _changed(process, changes[0], changes[2] if process.is_isotropic else None)
    return changed, checked_shape(changed, shape.scaled(1 + changes[1]), may_mix=True)


def _changed(process: Diffusion, amplitude: Scalar, epsilon: Scalar | None) -> Diffusion:
    """Return the process with these changes. An invalid one must end in a status."""
    process = eqx.tree_at(lambda p: p.flow.amplitude, process, replace_fn=amplitude.__add__)
    if epsilon is None:
        return process
    if "epsilon" in given_noise(process):
        return eqx.tree_at(lambda p: p.epsilon, process, replace_fn=epsilon.__add__)
    change = epsilon * (jnp.sqrt(abs(process.variance)) + epsilon / 2)
    return eqx.tree_at(lambda p: p.kappa, process, replace_fn=change.__add__)


@in_turn
def _of_diffusivity(
    process: Diffusion, rtol: float, limits: CellLimits
) -> dict[str, Outcome]:
    rtol = min(rtol / 100, 1e-9 if jnp.result_type(float) == jnp.float64 else 1e-4)

    def solve(*changes: Any) -> tuple[Array, Outcome]:
        solved = adaptive_diffusivity(_changed(process, *changes), rtol, limits)
        return solved.value, detached(solved)

    amplitude, zero = process.flow.amplitude, jnp.zeros(())
    _, slope, solved = jax.jvp(
        lambda x: solve(x, None), (zero,), (amplitude,), has_aux=True
    )
    # The error falls as exp(−c/√A), and that has this derivative in log A.
    error = solved.error * (1 - math.log(rtol) / 2)

    def estimate(value: Array, error: Array, unit: Scalar) -> Outcome:
        return solved._replace(value=value / unit, error=error / abs(unit))

    unit = jnp.where(amplitude == 0, jnp.inf, amplitude)
    estimates = {"amplitude": estimate(slope, error, unit)}
    if process.is_isotropic:
        half = jnp.sqrt(process.variance) / 2
        # For a steady process, A ∂ā/∂A + (ε/2) ∂ā/∂ε = ā.
        rest = solved.value - slope
        if not process.is_steady:
            _, rest = jax.jvp(lambda x: solve(zero, x)[0], (zero,), (half,))
        estimates["epsilon"] = estimate(rest, solved.error + error, half)
    return estimates
