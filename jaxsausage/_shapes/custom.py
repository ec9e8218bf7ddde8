"""A shape from the user's own distance function."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._core.checks import all_finite, as_dim, as_positive, quote
from .._core.closures import as_function
from .._core.eviction import make_room_for
from .._core.transforms import detached, is_abstract
from .._core.types import Numbers, Point, Scalar
from .._core.vectors import norm
from .base import AbstractShape
from .validation import TOLERANCE, Distance, Findings, far_points, probe, validate_distance

_SLACK = 1e-4  # Of the bounding radius: room for rounding.


class CustomShape(AbstractShape):
    """The set on which `distance` is zero or less.

    The function is tested at thousands of points, and refused unless it is the exact
    Euclidean distance near the set. Beyond three feature sizes a lower bound will do.
    Under `jit` a refused function makes the computation fail instead.

    Args:
        distance: A JAX function from one point to its distance from the set, and ≤ 0
            inside. It may be an Equinox module with parameters.
        bounding_radius: The radius of a ball about the origin that holds the set.
        dim: The dimension.
        feature_size: The length that a path's step must resolve: the radius of the finest
            ball or wire in the set. By default it is estimated from the surface's mean
            curvature, which can overlook a fine part on a large body.
    """

    function: Distance
    bounding_radius: Scalar
    feature: Scalar
    dim: int = eqx.field(static=True)

    def __init__(
        self,
        distance: Distance,
        bounding_radius: Numbers,
        dim: int = 3,
        *,
        feature_size: Numbers | None = None,
    ):
        self.dim = as_dim(dim)
        self.bounding_radius = as_positive("bounding_radius", bounding_radius)
        self.function = as_function("distance", distance, self.dim, ())
        make_room_for(self.function)
        given = None if feature_size is None else as_positive("feature_size", feature_size)
        function, radius = detached((self.function, self.bounding_radius))
        found, self.feature = _validate(function, radius, detached(given), self.dim)
        if not is_abstract(found):
            _refuse_if_faulty(jax.device_get(found), float(radius))

    def distance(self, x: Point) -> Scalar:
        return _evaluate(self.function, x, jax.lax.stop_gradient(self.bounding_radius))

    def support(self, direction: Point) -> Scalar:
        # For y in K, |y| ≤ 1 and |y − 4u| ≥ gap. So y·u ≤ (1 + 4² − gap²)/(2·4).
        size = norm(tuple(direction))
        far = 4 * direction / jnp.where(size > 0, size, 1)
        gap = _in_units(*detached((self.function, self.bounding_radius)))(detached(far))
        bound = (1 + 4**2 - ((1 - TOLERANCE) * gap) ** 2) / (2 * 4)
        return size * self.bounding_radius * jnp.minimum(bound, 1 + _SLACK)

    def feature_size(self) -> Scalar:
        return self.feature

    def is_valid(self) -> Bool[Array, ""]:
        distance = _in_units(*detached((self.function, self.bounding_radius)))
        *_, feet = probe(distance, far_points(self.dim, 64))
        positive = (self.bounding_radius > 0) & (self.feature > 0)
        return all_finite(self) & positive & (norm(tuple(feet.T)).max() <= 1 + _SLACK)


@eqx.filter_custom_jvp
def _evaluate(function: Distance, x: Point, radius: Scalar) -> Scalar:
    return jnp.asarray(function(x), x.dtype)


@_evaluate.def_jvp
def _evaluate_jvp(primals, tangents):
    # Most formulas have a NaN gradient somewhere inside, so it is taken outside only.
    function, x, radius = primals
    value = _evaluate(*primals)
    outside = value > 0
    elsewhere = radius * (2 + np.sqrt(np.arange(len(x), dtype=x.dtype)))

    def masked(function: Distance, x: Point) -> Scalar:
        distance = function(jnp.where(outside, x, elsewhere))
        return jnp.where(outside, distance, 0).astype(x.dtype)

    along = jnp.zeros_like(x) if tangents[1] is None else tangents[1]
    return value, eqx.filter_jvp(masked, (function, x), (tangents[0], along))[1]


def _in_units(function: Distance, radius: Scalar) -> Distance:
    return lambda y: function(radius * y) / radius


@eqx.filter_jit
def _validate(
    function: Distance, radius: Scalar, given: Scalar | None, dim: int
) -> tuple[Findings, Scalar]:
    """The report, and the feature size to keep, which is NaN for a faulty function."""
    claimed = jnp.zeros(()) if given is None else given / radius
    found = validate_distance(_in_units(function, radius), dim, claimed)
    enclosed = (found.extent > 0) & (found.extent <= 1 + _SLACK)
    passed = found.finite & (found.defect <= TOLERANCE) & enclosed
    feature = found.feature * radius if given is None else given
    return found, jnp.where(passed, feature, jnp.nan)


def _refuse_if_faulty(found: Findings, radius: float) -> None:
    if not found.finite:
        raise ValueError(
            "distance or its gradient is NaN or infinite at some points. Return a finite "
            "number everywhere, and guard each sqrt and division."
        )
    if found.extent > 1 + _SLACK:
        raise ValueError(
            f"bounding_radius = {radius:.4g}, but the set reaches at least "
            f"{found.extent * radius:.4g} from the origin. Pass a radius that holds it all."
        )
    if found.defect > TOLERANCE:
        raise ValueError(
            f"distance is not exact: at x = {quote(found.worst * radius)} its value and "
            f"its gradient disagree by {found.defect:.1%}, which would bias every rate. "
            "Return the true Euclidean distance, or build the set from built-in shapes."
        )
    if not found.extent > 0:
        raise ValueError(
            f"distance reaches zero nowhere within bounding_radius = {radius:.4g}. "
            "Return the distance to the set, and ≤ 0 inside it."
        )
