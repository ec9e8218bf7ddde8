"""A Chebyshev series over some ranges, with the errors of its coefficients."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial.chebyshev import chebder

from .._core.statistics import product
from .._core.transforms import detached, namespace
from .ranges import Axis, Ranges

DEGREES = {1: 96, 2: 64, 3: 40, 4: 28}  # The highest total degree, by the number of axes.
# The polynomials resolve far more at ±1 than in the middle, and a response has no such
# habit. So a range takes only this share of their interval.
_REACH = 0.7
_BATCH = 1024  # The terms at a million points would not fit in memory at once.


def _polynomials(axis: Axis, x: Any, degree: int, order: int) -> Float[Any, "*n degrees"]:
    """Return T₀ to T_degree at the coordinate of `x`, or else (x d/dx)ⁿ of them."""
    xp, u = namespace(x), _REACH * axis.coordinate(x)
    found = xp.stack([xp.ones_like(u), u], -1)
    while found.shape[-1] <= degree:  # The degree doubles, so that a trace stays short.
        later = 2 * found[..., -1:] * found[..., 1:] - found[..., -2::-1]
        found = xp.concatenate([found, later], -1)
    found = found[..., : degree + 1]
    if not order:
        return found
    slopes = (chebder(np.eye(degree + 1), m, _REACH) for m in range(order + 1))
    slopes = [product(found[: len(m)], m.astype(found.dtype)) for m in slopes]
    return product(axis.chain_rule(x, order), jnp.stack(slopes))


def basis(
    ranges: Ranges,
    degrees: Int[Any, "terms k"],
    points: Float[Any, "*n k"],
    orders: Sequence[int] = (),
) -> Float[Any, "*n terms"]:
    """Return each term at the `points`, or at one point a derivative in their logs."""
    highest, orders = DEGREES[len(ranges)], orders or (0,) * len(ranges)
    return math.prod(
        _polynomials(axis, points[..., j], highest, orders[j])[..., degrees[:, j]]
        for j, axis in enumerate(ranges)
    )


class Data(NamedTuple):
    """Values at some points. Each `error` includes its allowance for `bias`."""

    points: Float[np.ndarray, "n k"]
    value: Float[np.ndarray, " n"]
    error: Float[np.ndarray, " n"]
    bias: Float[np.ndarray, " n"]


class Series(NamedTuple):
    """The function Σ cₐ Tₐ, where Tₐ is a product of one polynomial for each axis."""

    ranges: Ranges
    degrees: Int[Any, "terms k"]
    coefficients: Float[Any, " terms"]
    # Its product with its transpose is the covariance due to noise and to truncation.
    factor: Float[Any, "terms terms"]
    # Each column is the change in the coefficients under one pattern of the runs' bias.
    biases: Float[Any, "terms patterns"]

    def errors(self, slopes: Float[Any, "*n terms"]) -> tuple[Any, Any]:
        """Return the error and the bias of a number with these `slopes` in the terms."""
        xp, slopes = namespace(self, slopes), detached(slopes)
        # The square of a slope in SI units might underflow.
        unit = xp.maximum(abs(slopes).max(-1), np.finfo(slopes.dtype).tiny)
        slopes = slopes / unit[..., None]
        noise = xp.sqrt((product(slopes, self.factor) ** 2).sum(-1))
        bias = abs(product(slopes, self.biases)).max(-1)
        return unit * xp.hypot(noise, bias), unit * bias

    def at(
        self, points: Float[Array, "*n k"], orders: Sequence[int] = ()
    ) -> tuple[Float[Array, "*n"], Float[Array, "*n"], Float[Array, "*n"]]:
        """Return the value or a derivative at the `points`, with its error and its bias."""

        def at_one(point: Float[Array, " k"]) -> tuple[Array, Array, Array]:
            terms = basis(self.ranges, self.degrees, point, orders)
            return product(terms, self.coefficients), *self.errors(terms)

        if points.ndim == 1:
            return at_one(points)
        found = jax.lax.map(at_one, points.reshape(-1, len(self.ranges)), batch_size=_BATCH)
        return jax.tree.map(lambda x: x.reshape(points.shape[:-1]), found)

    def bounds(self, orders: Sequence[int]) -> Any:
        """Return whether there are terms beyond a derivative's degree, for its error."""
        beyond = self.degrees - np.array([orders], np.int32)
        return ((beyond >= 0).all(1) & (beyond.sum(1) >= 2)).any()
