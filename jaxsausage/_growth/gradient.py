"""γ's gradient in a user's own parameters, with errors."""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import diffrax
import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._core.checks import as_floats, as_setting, require_concrete
from .._core.estimate import Estimate, make_estimate, values_of
from .._core.monte_carlo import MAX_BYTES, MAX_STEPS, RTOL, Budget
from .._core.random import Stream, as_key, subkey
from .._core.status import has_failed
from .._core.transforms import without_derivative
from .._core.types import KeyLike
from .._sde.diffusion import Diffusion
from .._sde.stepper import Stepper
from .._shapes.base import AbstractShape
from .gradients.parameters import Parameters
from .gradients.parts import Problem
from .gradients.slopes import Slopes, summed
from .growth_rate import checked_shape
from .large_shapes import find_rate
from .plan import Overrides
from .problem import Rate

Build: TypeAlias = Callable[[Any], tuple[Diffusion, AbstractShape]]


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
    settings = {
        "throw": throw,
        "bias": slopes.bias,
        "rtol": budget.rtol,
        "paths": slopes.paths,
    }
    whole = make_estimate(slopes.value, slopes.error, slopes.status, **settings)
    arrays = operator.attrgetter("value", "error", "settings._bias")
    unravel = ravel_pytree(_as_numbers(at))[1]
    return jax.tree.map(
        lambda *x: eqx.tree_at(arrays, whole, x), *map(unravel, arrays(whole))
    )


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
    parts = list(Problem(process, shape, stepper, rate, dt, budget).parts())
    key, floor = subkey(key, Stream.GRADIENT), floor * float(rate.value)
    return rate, summed(parts, model.size, key, budget.rtol, floor)


def _as_numbers(at: PyTree) -> PyTree:
    at = values_of(at)
    if not (leaves := jax.tree.leaves(at)) or not sum(map(np.size, leaves)):
        raise ValueError(f"at = {at!r} holds no number. Pass the parameters' values.")
    return jax.tree.map_with_path(
        lambda path, x: as_floats(f"at{jax.tree_util.keystr(path)}", x), at
    )
