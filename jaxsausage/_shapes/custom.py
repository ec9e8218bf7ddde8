"""A shape from the user's own distance function, and the tests of that function.

The tests measure lengths in units of the claimed bounding radius.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arithmetic import norm
from .._core.checks import all_finite, as_dim, as_positive, quote
from .._core.compiling import jit
from .._core.functions import Function, KeptFunction, as_function, lifted, source_of
from .._core.printing import call_text
from .._core.transforms import detached, is_abstract
from .._core.types import Numbers, Point, Scalar
from .base import EXACT_REACH, TOLERANCE, AbstractShape, Distance, Points, points_at, probe

SLACK = 1e-4  # Rounding may exceed the bounding radius by this share.
_POINTS = 4096
_HALVINGS = 16
_MOVES = 4
# The inner half of a flat shell holds 50% of it, and of one around a wire 25%. It holds
# this share when the shell is 0.4 radii thick on a ball, and 1.1 on a cylinder.
_CURVED = 0.41
_FEATURE_PER_THICKNESS = 1.3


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

    _function: KeptFunction | Function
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
        self._function = as_function("distance", distance, self.dim, ())
        given = None if feature_size is None else as_positive("feature_size", feature_size)
        function, radius = detached((lifted(self._function), self.bounding_radius))
        found, self.feature = _validate(function, radius, detached(given), self.dim)
        if not is_abstract(found):
            _refuse_if_faulty(jax.device_get(found), float(radius))

    @property
    def function(self) -> Distance:
        return source_of(self._function)

    def __repr__(self) -> str:
        names = "function", "bounding_radius", "feature", "dim"
        return call_text(type(self).__name__, **{x: getattr(self, x) for x in names})

    def distance(self, x: Point) -> Scalar:
        return _evaluate(self._function, x, jax.lax.stop_gradient(self.bounding_radius))

    def support(self, direction: Point) -> Scalar:
        # For y in K, |y| ≤ 1 and |y − 4u| ≥ gap. So y·u ≤ (1 + 4² − gap²)/(2·4).
        size = norm(tuple(direction))
        far = 4 * direction / jnp.where(size > 0, size, 1)
        gap = _in_units(*detached((self._function, self.bounding_radius)))(detached(far))
        bound = (1 + 4**2 - ((1 - TOLERANCE) * gap) ** 2) / (2 * 4)
        return size * self.bounding_radius * jnp.minimum(bound, 1 + SLACK)

    def feature_size(self) -> Scalar:
        return self.feature

    def is_valid(self) -> Bool[Array, ""]:
        distance = _in_units(*detached((self._function, self.bounding_radius)))
        *_, feet = probe(distance, _far_points(self.dim, 64))
        positive = (self.bounding_radius > 0) & (self.feature > 0)
        return all_finite(self) & positive & (norm(tuple(feet.T)).max() <= 1 + SLACK)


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


class _Diagnostics(NamedTuple):
    """The results of the tests of a distance function."""

    # Whether every distance was finite, and every gradient outside the set.
    finite: Bool[Array, ""]
    defect: Scalar  # The greatest relative error in the distance.
    worst: Point  # The point at which that error was found.
    extent: Scalar  # The greatest |y| found in the set, or 0 if the set was not found.


@jit
def _validate(
    function: Distance, radius: Scalar, given: Scalar | None, dim: int
) -> tuple[_Diagnostics, Scalar]:
    """Return the diagnostics, and the feature size, which is NaN for a faulty function."""
    claimed = jnp.zeros(()) if given is None else given / radius
    distance = _in_units(function, radius)
    # Fixed points from NumPy cost no compilation, and give every user the same verdict.
    start = points_at(dim, 3 * np.linspace(0.5 / _POINTS, 1, _POINTS) ** (1 / dim))
    thickness = jnp.asarray(4 * 0.5 ** np.arange(_HALVINGS))
    shells, shares = _shells(distance, start, thickness)
    feature = _FEATURE_PER_THICKNESS * _flat_thickness(thickness, shares)
    points = jnp.concatenate([start, _far_points(dim, 512), shells.reshape(-1, dim)])
    gap, slope, defect, feet = probe(distance, points)
    extent = jnp.linalg.norm(feet, axis=1).max()
    # Far from the set a lower bound will do, and very near it rounding dominates.
    near = gap <= EXACT_REACH * jnp.maximum(feature, claimed)
    defect = jnp.where(near, defect, slope - 1)
    defect = jnp.where(gap > 1e-3 * jnp.maximum(extent, 1e-3), defect, 0)
    finite = jnp.all(jnp.isfinite(gap) & (jnp.isfinite(slope) | (gap < 1e-4)))
    found = _Diagnostics(finite, defect.max(), points[defect.argmax()], extent)
    passed = finite & (found.defect <= TOLERANCE) & (extent > 0) & (extent <= 1 + SLACK)
    return found, jnp.where(passed, feature * radius if given is None else given, jnp.nan)


def _refuse_if_faulty(found: _Diagnostics, radius: float) -> None:
    if not found.finite:
        raise ValueError(
            "distance or its gradient is NaN or infinite at some points. Return a finite "
            "number everywhere, and guard each sqrt and division."
        )
    if found.extent > 1 + SLACK:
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


def _far_points(dim: int, count: int) -> Points:
    """Return points outside the bounding ball, to which any protrusion is nearest."""
    return points_at(dim, np.geomspace(1.01, 64, count))


def _shells(
    distance: Distance, start: Points, thickness: Array
) -> tuple[Float[Array, "shells n d"], Float[Array, " shells"]]:
    """Return uniform points in the inner half of each shell, and that half's share."""
    noise = jnp.asarray(np.random.default_rng(0).normal(size=(_MOVES, *start.shape)))

    def halve(points: Points, outer: Scalar) -> tuple[Points, tuple[Points, Scalar]]:
        def in_inner_half(points: Points) -> Bool[Array, " n"]:
            gap = jax.vmap(distance)(points)
            return (gap > 0) & (gap <= outer / 2)

        def move(points: Points, noise: Points) -> tuple[Points, None]:
            trial = points + outer / 3 * noise
            return jnp.where(in_inner_half(trial)[:, None], trial, points), None

        kept = in_inner_half(points)
        # Resample the survivors. Each copy has a new index, and so gets new noise.
        survivors = jnp.flatnonzero(kept, size=_POINTS)
        copies = points[survivors[np.arange(_POINTS)[::-1] % jnp.maximum(kept.sum(), 1)]]
        points, _ = jax.lax.scan(move, copies, noise)
        return points, (points, kept.mean(dtype=outer.dtype))

    return jax.lax.scan(halve, start, thickness)[1]


def _flat_thickness(thickness: Array, shares: Array) -> Scalar:
    """Return the thickness below which every shell looks flat."""
    last = jnp.max(jnp.where(shares < _CURVED, jnp.arange(len(shares)), 0))
    rise = shares[jnp.minimum(last + 1, len(shares) - 1)] - shares[last]
    between = jnp.where(rise > 0, (_CURVED - shares[last]) / rise, 0)
    return thickness[last] * 0.5 ** jnp.clip(between, 0, 1)
