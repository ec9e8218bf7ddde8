"""The derivative of γ, as JAX sees it.

Speeding up the flow and the noise alike only changes the clock, so γ is proportional to
the diffusive rate ε²/L² at a fixed Péclet number. Any change of the model therefore splits
into three, each with the estimator that suits it:

| part | estimator |
| --- | --- |
| ε²/L² | exact |
| the Péclet number | a central difference |
| the shape, the flow's pattern, anisotropy | smoothed pathwise, and the score |

The gradient is a plain vector of numbers, so it serves forward and reverse mode alike.
"""

import operator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from ..._core.monte_carlo import Budget
from ..._core.transforms import has_tracers, outside_autodiff, without_derivative
from ..._core.types import Scalar
from ..._sde.diffusion import Diffusion
from ..._sde.stepper import Stepper
from ..._shapes.base import AbstractShape
from ..plan import Plan
from .chain_rule import pattern_gradient, shape_gradient
from .scaling_identity import strength_gradient, with_strengths

_Model = tuple[Diffusion, AbstractShape]


def with_derivative(
    process: Diffusion,
    shape: AbstractShape,
    value: Scalar,
    key: PRNGKeyArray,
    plan: Plan,
    budget: Budget,
) -> Scalar:
    """`value`, as the γ of `process` and `shape`. Only differentiation runs anything."""
    if not has_tracers(process, shape):
        return value
    plan = plan.plain()
    budget = budget.but(count=plan.paths, progress=False, regrow=True)
    return _growth_rate((process, shape), jnp.asarray(value), key, plan=plan, budget=budget)


@eqx.filter_custom_jvp
def _growth_rate(
    model: _Model, value: Scalar, key: PRNGKeyArray, *, plan: Plan, budget: Budget
):
    return value


@_growth_rate.def_jvp
def _growth_rate_jvp(primals: tuple, tangents: tuple, *, plan: Plan, budget: Budget):
    model, value, key = without_derivative(
        primals, "growth_rate has a first derivative only. Take differences of that."
    )
    varies = jax.tree.map(lambda _, t: t is not None, model, tangents[0])
    # A Python float that is being differentiated arrives as one, and would count as static.
    model = jax.tree.map(lambda x, v: jnp.asarray(x) if v else x, model, varies)
    with outside_autodiff(model, value, key):
        gradient = _gradient(model, varies, value, key, plan, budget)
    terms = jax.tree.map(lambda g, t: jnp.sum(g * t), gradient, tangents[0])
    return value, sum(jax.tree.leaves(terms), jnp.zeros_like(value))


def _gradient(
    model: _Model,
    varies: PyTree,
    value: Scalar,
    key: PRNGKeyArray,
    plan: Plan,
    budget: Budget,
) -> PyTree:
    """∂γ in each leaf of `model` that `varies`, and `None` in the others."""
    (process, shape), (process_varies, shape_varies) = model, varies
    gradients: list[PyTree] = [eqx.filter(part, False) for part in model]
    stepper = Stepper(process, plan.solver, key)
    if _any(process_varies):
        gradients[0] = strength_gradient(
            stepper, shape, value, process_varies, plan, budget
        )
    if _any(with_strengths(process_varies, False)):
        rest = pattern_gradient(stepper, shape, process_varies, plan, budget)
        gradients[0] = jax.tree.map(operator.add, gradients[0], rest)
    if _any(shape_varies):
        gradients[1] = shape_gradient(stepper, shape, shape_varies, plan, budget)
    return tuple(gradients)


def _any(flags: PyTree) -> bool:
    return any(jax.tree.leaves(flags))
