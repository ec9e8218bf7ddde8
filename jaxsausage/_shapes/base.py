"""The interface that the rest of the package needs from a shape, and its motions."""

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arithmetic import dot, matvec, norm
from .._core.checks import all_finite, as_floats, as_positive, as_square, per_axis, quote
from .._core.compiling import jit
from .._core.positions import in_float64, remainder, resolved, rounding
from .._core.subclassing import AbstractExtensible, is_own
from .._core.transforms import detached, is_abstract
from .._core.types import Coordinates, Numbers, Point, Scalar

Distance: TypeAlias = Callable[[Point], Scalar]
Points: TypeAlias = Float[Array, "n d"]

# Every shape's distance is exact within this many feature sizes of its surface.
EXACT_REACH = 3.0
TOLERANCE = 5e-3  # A distance that is out by this share moves γ by about 0.1%.
_SKEW = 1e-5  # This allows for the rounding of a rotation matrix in float32.
_RULES = (
    "support must be finite, and give the set a width. Return the greatest y·direction",
    "feature_size must be positive, and at most the set's second least half-width. "
    "Return the radius of its finest ball or wire",
    "distance must be exact within three feature sizes, which would otherwise bias every "
    "rate. Return the Euclidean distance, with a finite gradient outside the set",
    "support must bound the set. Return at least the greatest y·direction over its points",
)


class NotExactError(AttributeError, ValueError):
    """A shape has no formula for what was asked of it."""


class _NotExact:
    """A property that raises. Unlike `property`, it yields to a subclass's own field."""

    def __set_name__(self, owner: type, name: str):
        self.name = name

    def __get__(self, shape: object, owner: type) -> Scalar:
        raise NotExactError(
            f"A {owner.__name__} has no exact {self.name}. For the volume, measure the "
            "sausage of one point: sausage_volume(np.zeros((1, dim)), shape, key=0)."
        )


class AbstractShape(AbstractExtensible):
    """A compact set K, known by its distance function.

    A subclass gives `dim`, `distance`, `support` and `feature_size`. They are tested
    against each other at a few hundred points, and refused if they disagree. Those four
    names are promised, with `bounds`, `is_valid`, `scaled`, `rotated`, `reflected`,
    `translated`, `volume` and `area`. All other methods are internal.

    Attributes:
        volume: The volume of K, where it is known exactly. Elsewhere it raises.
        area: Likewise the area of its surface. Both sides of a disc count.
    """

    if TYPE_CHECKING:  # Pyright takes an `AbstractVar` for an argument of `__init__`.
        dim: int = eqx.field(init=False)
    else:
        dim: eqx.AbstractVar[int]

    is_ball = False  # A single ball, wherever it lies, allows longer steps.
    is_convex = False  # The distance to a set that is known to be convex is always exact.
    turns_randomly = False  # See `RandomlyTurned`.

    volume, area = _NotExact(), _NotExact()

    _defining = "distance", "support", "feature_size"

    def __check_init__(self):
        if is_own(type(self)):
            return  # The package's own shapes check their arguments more cheaply.
        self.refuse_overrides("AbstractShape", "distance")
        name, at_point = type(self).__name__, (((self.dim,),), ())
        forms = {"support": at_point, "distance": at_point, "feature_size": ((), ())}
        if not self.keep_methods(self.dim, **forms) or is_abstract(self):
            return
        with jax.ensure_compile_time_eval():
            kept = jax.device_get(_check_rules(detached(self)))
        if not kept.all():
            raise ValueError(f"{name}.{_RULES[kept.argmin()]}.")

    @abc.abstractmethod
    def distance(self, x: Point) -> Scalar:
        """Return the Euclidean distance from one point to K, or a value ≤ 0 inside.

        It is exact within three feature sizes of K. Further out, a union of many parts
        gives a lower bound of at least that reach, which need not be continuous. Its
        gradient is then the unit vector away from a part nearby.
        """

    @abc.abstractmethod
    def support(self, direction: Point) -> Scalar:
        """Return the greatest y·direction over y in K, or else an upper bound on it."""

    @abc.abstractmethod
    def feature_size(self) -> Scalar:
        """Return the length that a path's step must resolve.

        It is the second least half-width of the finest part: a ball's or a needle's
        radius, but not a plate's thickness, since a step cannot jump a plate unseen.
        """

    def is_valid(self) -> Bool[Array, ""]:
        """Return whether values that `jit` or an optimiser hid pass the usual checks."""
        return all_finite(self) & _check_rules(detached(self)).all()

    def thickness(self) -> Scalar:
        """Return a lower bound on the thinnest part's half-width, which limits steps."""
        return jnp.zeros(())

    def rims(self) -> tuple[Float[Array, " parts"], Float[Array, " parts"]]:
        """Return each part's thickness, and the rim's width for a derivative in it."""
        return self.thickness()[None], self.thickness()[None]

    def capacity_share(self) -> Scalar:
        """Return a rough bound on the capacity, over that of a ball as wide as K."""
        return jnp.ones(())

    def bounds(self) -> tuple[Point, Point]:
        """Return the lowest and highest corners of a box that holds K."""
        axes = jnp.eye(self.dim)
        support = jax.vmap(lambda direction: self.support(direction))
        return -support(-axes), support(axes)

    def clearance(self, x: Point, root: Float[Array, "d d"]) -> Scalar:
        """Return a radius ρ for which `x + root @ y` misses K whenever |y| < ρ.

        `root` must stretch nothing, so that the distance would do. A convex K lies behind
        its nearest tangent plane, which allows more.
        """
        if not self.is_convex:
            return self.distance(x)
        with_normal = jax.value_and_grad(lambda x: self.distance(jnp.stack(x)))
        distance, normal = with_normal(tuple(x))
        return distance / jnp.where(distance > 0, norm(matvec(root.T, normal)), 1)

    def edge_distance(self, x: Point) -> Scalar:
        """Return a lower bound on the distance to the surface, less its flat faces.

        A step that can reach only one such face need not be halved.
        """
        return jnp.zeros(())

    def scaled(self, r: Numbers) -> "AbstractShape":
        """Return the shape r K, enlarged about the origin by a factor r > 0."""
        old, factor = self.as_transformed(), as_positive("r", r)
        new = dataclasses.replace(old, scale=factor * old.scale, shift=factor * old.shift)
        return new.with_rest(old, np.multiply, r)

    def rotated(self, matrix: Numbers) -> "AbstractShape":
        """Return the set of points `matrix @ y` for y in K.

        `matrix` is an orthogonal matrix, or a `Rotation` of SciPy's or of JAX's.
        """
        matrix = getattr(matrix, "as_matrix", lambda: matrix)()
        old, turn = self.as_transformed(), _as_orthogonal(matrix, self.dim)
        shift = jnp.matmul(turn, old.shift, precision="highest")
        if old.matrix is not None:
            turn = jnp.matmul(turn, old.matrix, precision="highest")
        new = dataclasses.replace(old, matrix=turn, shift=shift)
        return new.with_rest(old, np.matmul, matrix)

    def reflected(self) -> "AbstractShape":
        """Return the shape −K, reflected through the origin."""
        return self.rotated(-np.eye(self.dim))

    def translated(self, x: Numbers) -> "AbstractShape":
        """Return the shape K + x."""
        shift = as_floats("x", x)
        if shift.shape != (self.dim,):
            raise ValueError(
                f"x has shape {shift.shape}, but the shape has dim = {self.dim}. "
                f"Pass {self.dim} numbers."
            )
        # The feature size is slow to find, and 64 bits seldom call for it.
        if (error := rounding(x)) > 1e-9:
            shift = resolved("x", shift, error, self.feature_size(), "the shape's size")
        old = self.as_transformed()
        return dataclasses.replace(old, shift=old.shift + shift).with_rest(old, np.add, x)

    def as_transformed(self) -> "Transformed":
        """Return this set as a shape near the origin and a map that puts it in place."""
        # Unlike `jnp.zeros` and `jnp.ones`, these compile nothing.
        one, zero = as_floats("scale", 1), as_floats("shift", np.zeros(self.dim))
        return Transformed(self, one, None, zero, zero)


@jit
def _check_rules(shape: AbstractShape) -> Bool[Array, " rules"]:
    """Return which of `_RULES` a shape keeps, tested in units of its bounding box."""
    (low, high), feature = shape.bounds(), shape.feature_size()
    centre, half = (high + low) / 2, (high - low) / 2
    radius = norm(tuple(half))
    unit_feature = feature / radius
    error = 16 * jnp.finfo(radius).eps * (1 + jnp.abs(centre).max() / radius)

    def distance(y: Point) -> Scalar:
        return shape.distance(centre + radius * y) / radius

    def support(u: Point) -> Scalar:
        return (shape.support(u) - dot(tuple(centre), tuple(u))) / radius

    far = points_at(shape.dim, np.geomspace(0.5, 8, 256))
    # Follow each gradient down to a height at which the distance must be exact.
    gap, normals = jax.vmap(jax.value_and_grad(distance))(far)
    drop = gap - unit_feature * np.linspace(0.05, EXACT_REACH, len(far))
    near = jnp.where(drop[:, None] > 0, far - drop[:, None] * normals, far)
    gap, _, defect, feet = probe(distance, near)
    found = feet.any(axis=1)
    tested = (gap > error / TOLERANCE) & (gap <= EXACT_REACH * unit_feature)
    exact = jnp.isfinite(gap).all() & jnp.all(defect <= TOLERANCE, where=tested)
    directions = jnp.concatenate([jnp.eye(shape.dim), -jnp.eye(shape.dim), far[::4]])
    reach = jnp.matmul(directions, feet.T, precision="highest")
    slack = (1e-3 + error) * jnp.linalg.norm(directions, axis=1)
    bounded = reach <= (jax.vmap(support)(directions) + slack)[:, None]
    # This allows a rough guess, but not a diameter.
    fine = (feature > 0) & (feature <= 1.5 * jnp.sort(half)[:2].max())
    wide = jnp.isfinite(radius) & (radius > 0)
    return jnp.stack([wide, fine, exact & found.any(), bounded.all(where=found[None])])


def points_at(dim: int, radii: np.ndarray) -> Points:
    """Return one point at each radius, in random directions that never change."""
    normals = np.random.default_rng(len(radii)).normal(size=(len(radii), dim))
    return jnp.asarray(normals * (radii / np.linalg.norm(normals, axis=1))[:, None])


def probe(distance: Distance, points: Points) -> tuple[Array, Array, Array, Array]:
    """Return each point's distance, slope, relative error and nearest point in the set.

    An exact distance falls at unit rate along its gradient, all the way to the set. The
    nearest point is 0 where the set was not reached in that way.
    """

    def at(x: Point) -> tuple[Scalar, Scalar, Scalar, Point]:
        gap, normal = jax.value_and_grad(distance)(x)
        slope = jnp.linalg.norm(normal)
        foot = x - gap * normal
        halfway, left = distance((x + foot) / 2), distance(foot)
        miss = jnp.maximum(jnp.abs(halfway - gap / 2), left)
        defect = jnp.maximum(jnp.abs(slope - 1), miss / gap)
        arrived = (defect <= TOLERANCE) & (left <= 1e-4)
        return gap, slope, defect, jnp.where(gap <= 0, x, jnp.where(arrived, foot, 0))

    return jax.vmap(at)(points)


class Transformed(AbstractShape):
    """The points `scale * matrix @ y + shift`, for y in `shape`.

    A chain of transformations collapses into one. `matrix` is `None` for no rotation,
    and `rest` is what rounding dropped from `shift`.
    """

    shape: AbstractShape
    scale: Scalar
    matrix: Float[Array, "d d"] | None
    shift: Point
    rest: Point = eqx.field(repr=False)

    def as_transformed(self) -> "Transformed":
        if type(self) is Transformed:
            return self
        return Transformed(self.shape, self.scale, self.matrix, self.shift, self.rest)

    def place(self, shape: AbstractShape, r: Numbers, name: str, shift: Numbers) -> None:
        """Set a subclass's fields to r `shape` + `shift`, which messages call `name`."""
        self.shape, self.scale, self.matrix = shape, jnp.asarray(r, float), None
        self.shift = per_axis(name, as_floats(name, shift), shape.dim)
        if (error := rounding(shift)) > 1e-9:
            self.shift = resolved(name, self.shift, error, self.feature_size(), "a feature")
        known = not is_abstract(shift)
        exact = in_float64(shift) + np.zeros(shape.dim) if known else self.shift
        self.rest = remainder(exact, self.shift)

    def with_rest(self, old: "Transformed", fn: Callable, given: Numbers) -> "Transformed":
        """Return a copy whose `rest` is what `shift` lacks of `fn(given, old.shift)`."""
        if is_abstract(old.shift, old.rest, given):
            return dataclasses.replace(self, rest=jnp.zeros_like(self.rest))
        exact = fn(in_float64(given), in_float64(old.shift) + in_float64(old.rest))
        return dataclasses.replace(self, rest=remainder(exact, self.shift))

    @property
    def dim(self) -> int:
        return self.shape.dim

    @property
    def is_ball(self) -> bool:
        return self.shape.is_ball

    @property
    def is_convex(self) -> bool:
        return self.shape.is_convex

    @property
    def volume(self) -> Scalar:
        return self.scale**self.dim * self.shape.volume

    @property
    def area(self) -> Scalar:
        return self.scale ** (self.dim - 1) * self.shape.area

    def _unrotated(self, x: Coordinates) -> Point:
        return jnp.stack(x if self.matrix is None else matvec(self.matrix.T, x))

    def _to_local(self, x: Point) -> Point:
        shrink = 1 / self.scale
        unshifted = tuple((x[i] - self.shift[i]) * shrink for i in range(self.dim))
        return self._unrotated(unshifted)

    def distance(self, x: Point) -> Scalar:
        return self.scale * self.shape.distance(self._to_local(x))

    def edge_distance(self, x: Point) -> Scalar:
        return self.scale * self.shape.edge_distance(self._to_local(x))

    def support(self, direction: Point) -> Scalar:
        own = self.shape.support(self._unrotated(tuple(direction)))
        return self.scale * own + dot(tuple(self.shift), tuple(direction))

    def feature_size(self) -> Scalar:
        return self.scale * self.shape.feature_size()

    def thickness(self) -> Scalar:
        return self.scale * self.shape.thickness()

    def capacity_share(self) -> Scalar:
        return self.shape.capacity_share()

    def rims(self) -> tuple[Float[Array, " parts"], Float[Array, " parts"]]:
        scale = jax.lax.stop_gradient(self.scale)  # It leaves the proportions alone.
        return jax.tree.map(lambda x: scale * x, self.shape.rims())

    def is_valid(self) -> Bool[Array, ""]:
        valid = self.shape.is_valid() & all_finite((self.scale, self.shift))
        if self.matrix is not None:
            square = jnp.matmul(self.matrix.T, self.matrix, precision="highest")
            valid &= jnp.all(jnp.abs(square - jnp.eye(self.dim)) <= 2 * _SKEW)
        return valid & (self.scale > 0)


def centred(shape: AbstractShape) -> AbstractShape:
    """Return the shape without its shift, on which no volume or rate depends."""
    moved = shape.as_transformed()
    if moved.shape is shape:
        return shape
    return dataclasses.replace(moved, shift=0 * moved.shift, rest=0 * moved.rest)


def _as_orthogonal(matrix: Numbers, dim: int) -> Float[Array, "d d"]:
    array = as_square("matrix", matrix, dim, "rotation matrix")
    if not is_abstract(matrix):
        values = np.asarray(detached(matrix), np.float64)
        skew = np.abs(values.T @ values - np.eye(dim)).max()
        if skew > _SKEW:
            raise ValueError(
                f"matrix = {quote(values)} is not orthogonal: MᵀM − I reaches {skew:.2g}. "
                "Pass a rotation matrix to at least six digits, and resize with scaled."
            )
    return array
