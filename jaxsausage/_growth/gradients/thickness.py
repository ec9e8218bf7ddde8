"""Splitting a shape's numbers into the thicknesses of its plates, and the rest.

A derivative in a thickness needs steps as fine as the rim, however narrow that is. They
would only add noise to the others, so each kind has a run of its own.
"""

import functools
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._core.compiling import brief_jit
from ..._core.transforms import has_tracers, namespace, on_host
from ..._core.types import Scalar, ScalarLike
from ..._sde.discretisation import as_array
from ..._sde.step_size import rim_share
from ..._shapes.base import AbstractShape
from ..plan import Sizes


class LeafGroup(NamedTuple):
    """Some of the numbers in the leaves that `varies` flags.

    Attributes:
        mask: Which of them, or `None` for all.
        bias: For thicknesses, the relative bias that their finest steps may cause.
        finest: The spread of those steps, over the shape's feature size.
    """

    varies: PyTree
    mask: PyTree | None
    bias: Any
    finest: Any

    @property
    def is_empty(self) -> Any:
        masks = jax.tree.leaves(self.mask)
        return bool(masks) and ~functools.reduce(operator.or_, [x.any() for x in masks])


def leaf_groups(
    shape: AbstractShape, varies: PyTree, sizes: Sizes, bias: Any
) -> list[LeafGroup]:
    xp, finest = namespace(sizes, bias), rim_share(bias) * sizes.rim
    is_thin = not shape.is_ball and (finest < sizes.finest) & (sizes.rim < 0.5)
    if not (has_tracers(is_thin) or is_thin):
        return [LeafGroup(varies, None, None, sizes.finest)]
    widest = xp.where(is_thin, xp.minimum(sizes.finest / rim_share(bias), 0.5), 0)
    thin = on_host(_is_thickness(*eqx.partition(shape, varies), as_array(widest)))
    kinds = (
        LeafGroup(varies, jax.tree.map(lambda x: ~x, thin), None, sizes.finest),
        LeafGroup(varies, thin, bias, finest),
    )
    return [x for x in kinds if has_tracers(thin) or not x.is_empty]


@brief_jit
def _is_thickness(varied: PyTree, fixed: PyTree, widest: ScalarLike) -> PyTree:
    def total(varied: PyTree) -> Scalar:
        shape = eqx.combine(varied, fixed)
        thicknesses, widths = shape.rims()
        return jnp.where(widths < widest * shape.feature_size(), thicknesses, 0).sum()

    return jax.tree.map(lambda x: x != 0, jax.grad(total)(varied))
