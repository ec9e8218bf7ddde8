"""Splitting a shape's numbers into the thicknesses of its plates, and the rest.

A derivative in a thickness needs steps as fine as the rim, however narrow that is. They
would only add noise to the others, so each kind has a run of its own.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._core.compiling import brief_jit
from ..._core.transforms import has_tracers, on_host
from ..._core.types import Scalar, ScalarLike
from ..._sde.discretisation import as_array
from ..._sde.step_size import rim_share
from ..._shapes.base import AbstractShape
from ..plan import Plan


class LeafGroup(NamedTuple):
    """Some of the numbers in the leaves that `varies` flags.

    Attributes:
        mask: Which of them, or `None` for all.
        bias: For thicknesses, the relative bias that their finest steps may cause.
        finest: The spread of those steps, over the shape's feature size.
    """

    varies: PyTree
    mask: PyTree | None
    bias: float | None
    finest: float


def leaf_groups(
    shape: AbstractShape, varies: PyTree, plan: Plan, bias: float
) -> list[LeafGroup]:
    if (finest := rim_share(bias) * plan.rim) >= plan.finest or plan.rim >= 0.5:
        return [LeafGroup(varies, None, None, plan.finest)]
    widest = as_array(min(plan.finest / rim_share(bias), 0.5))
    thin = on_host(_is_thickness(*eqx.partition(shape, varies), widest))
    kinds = (
        LeafGroup(varies, jax.tree.map(lambda x: ~x, thin), None, plan.finest),
        LeafGroup(varies, thin, bias, finest),
    )
    if has_tracers(thin):
        return list(kinds)
    return [x for x in kinds if any(mask.any() for mask in jax.tree.leaves(x.mask))]


@brief_jit
def _is_thickness(varied: PyTree, fixed: PyTree, widest: ScalarLike) -> PyTree:
    def total(varied: PyTree) -> Scalar:
        shape = eqx.combine(varied, fixed)
        thicknesses, widths = shape.rims()
        return jnp.where(widths < widest * shape.feature_size(), thicknesses, 0).sum()

    return jax.tree.map(lambda x: x != 0, jax.grad(total)(varied))
