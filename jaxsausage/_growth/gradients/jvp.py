"""The derivative of γ, as JAX sees it.

The rule runs its own paths for a plain vector of slopes. So it serves forward and reverse
mode alike, and no tangent enters a loop.
"""

import equinox as eqx
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray, PyTree

from ..._core.compiling import brief_jit
from ..._core.control import in_turn
from ..._core.estimate import Outcome, real
from ..._core.monte_carlo import Budget
from ..._core.status import Status, worst
from ..._core.transforms import (
    has_tracers,
    namespace,
    on_host,
    outside_autodiff,
    with_flags,
    without_derivative,
)
from ..._core.types import Scalar
from ..._sde.diffusion import Diffusion
from ..._sde.discretisation import as_array
from ..._sde.stepper import Stepper
from ..._shapes.base import AbstractShape
from ..._shapes.mixture import Mixture
from ..mixtures import MixedRate
from ..problem import Rate
from .mixtures import mixed_slopes
from .parameters import Entries, Parameters, Slopes, Tolerance
from .terms import Model

# A derivative's tolerance is so many times the value's, and has this floor.
_LOOSER, _FLOOR = 7.0, 1.0
_DEARER = 1024  # Each of its runs may take so many times the steps that the value may.


def differentiable(
    stepper: Stepper, shape: AbstractShape | Mixture, rate: Rate | MixedRate, budget: Budget
) -> Outcome:
    """Return the outcome of a `rate`, as a function of the process and the shape."""
    if not has_tracers(stepper.process, shape):
        return rate.outcome()
    value, status = _rate((stepper.process, shape), stepper.key, rate, budget=budget)
    return rate.outcome()._replace(value=value, status=status)


@eqx.filter_custom_jvp
def _rate(
    pair: tuple[Diffusion, PyTree],
    key: PRNGKeyArray,
    rate: Rate | MixedRate,
    *,
    budget: Budget,
) -> tuple[Scalar, Status]:
    return jnp.asarray(rate.value, float), rate.status


@_rate.def_jvp
def _rate_jvp(primals: tuple, tangents: tuple, *, budget: Budget) -> tuple:
    message = "growth_rate has a first derivative only. Take differences of that."
    pair, key, rate = without_derivative(primals, message)
    varied, fixed = eqx.partition(*with_flags(pair, tangents[0]))
    with outside_autodiff(pair, key, rate):
        found = _slopes(varied, fixed, key, on_host(rate), budget)
    tangent = _along(as_array(found.value), tangents[0])
    value, status = jnp.asarray(rate.value, float), worst(rate.status, found.status)
    return (value, status), (tangent, eqx.filter(status, False))


@brief_jit
def _along(slopes: Entries, change: PyTree) -> Scalar:
    return jnp.sum(slopes * ravel_pytree(change)[0])


@in_turn
def _slopes(
    varied: PyTree, fixed: PyTree, key: PRNGKeyArray, rate: Rate | MixedRate, budget: Budget
) -> Slopes:
    numbers, unravel = ravel_pytree(varied)
    pair = Parameters.of(numbers).through(lambda x: eqx.combine(unravel(x), fixed))
    # If the user fixed the paths, the value's error stands in for its tolerance.
    reached = real(namespace(rate).fmax(rate.error / rate.value, budget.rtol))
    tolerance = Tolerance(
        _LOOSER * (reached if budget.count else budget.rtol), _FLOOR, True
    )
    budget = budget.but(count=None, max_steps=_DEARER * budget.max_steps)
    return mixed_slopes(Model.of(pair, rate.solver, key), rate, tolerance, budget)
