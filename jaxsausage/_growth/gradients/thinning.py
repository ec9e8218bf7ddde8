"""A derivative in a plate's thickness, which needs finer steps than γ does.

Across the rim the flux is large over a width like the thickness, however small that is.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._core.compiling import brief_jit
from ..._core.transforms import on_host
from ..._core.types import Scalar
from ..._shapes.base import AbstractShape
from ..plan import Plan

_BIAS = 0.005  # Of the derivative, if the finest pieces are as long as half the thickness.


def finest_share(plan: Plan, bias: float) -> float | None:
    """The finest piece over half the thickness, unless the plan's are fine enough."""
    share = (bias / _BIAS) ** (3 / 4)
    return share if 0 < share * plan.thickness < plan.finest else None


def thinning(shape: AbstractShape, varies: PyTree) -> tuple[PyTree, PyTree]:
    """The gradients of the logarithms of the thickness and of the feature size."""
    return on_host(_thinning(*eqx.partition(shape, varies)))


@brief_jit
def _thinning(varied: PyTree, fixed: PyTree) -> tuple[PyTree, PyTree]:
    def logarithms(varied: PyTree) -> tuple[Scalar, Scalar]:
        shape = eqx.combine(varied, fixed)
        return jnp.log(shape.thickness()), jnp.log(shape.feature_size())

    return jax.jacrev(logarithms)(varied)
