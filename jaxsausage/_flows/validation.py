"""Measurements, on a few lattices of points, of a field known only as a function."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.checks import quote
from .._core.types import Point, Scalar

Field = Callable[[Point], Point]
Points = Float[Array, "points d"]

# A rank-one lattice integrates all but a few Fourier modes exactly. Lattices of different
# prime sizes miss different modes, so their spread shows the error of their mean.
_SIZES = (1009, 1013, 1019, 1021)
POINTS = sum(_SIZES)

TOLERANCE = 1e-3
_MEAN_TOLERANCE = 1e-4  # A drift adds up over time.
_MEAN_ERRORS = 10
_ROUNDING = 1e-5


@functools.cache
def _fractions(dim: int) -> np.ndarray:
    """Return all the lattices, as fractions of the period. Each is the best of a few."""
    random, lattices = np.random.default_rng(0), []
    for size in _SIZES:
        generators = random.integers(1, size, (32, 1, dim))
        tries = np.arange(size)[:, None] * generators % size / size
        nearest = (np.minimum(tries, 1 - tries)[:, 1:] ** 2).sum(2).min(1)
        lattices.append((tries[nearest.argmax()] + random.random(dim)) % 1)
    return np.concatenate(lattices)


def points(period: Point) -> Points:
    return period[None] * _fractions(len(period)).astype(period.dtype)


def phases(count: int) -> Float[Array, " count"]:
    """Return fractions of a period in time, of which any run is spread evenly."""
    turns = (0.1 + np.arange(count) * (np.sqrt(5) - 1) / 2) % 1
    return jnp.asarray(turns.astype(jnp.result_type(float)))


def sample(field: Field, period: Point) -> tuple[Points, Float[Array, "points d d"]]:
    """Return the field and its Jacobian ∂vᵢ/∂xⱼ at the lattices' points."""
    with_value = jax.jacfwd(lambda x: (field(x),) * 2, has_aux=True)
    slopes, values = jax.vmap(with_value)(points(period))
    return values, slopes


class Defects(NamedTuple):
    """The measures of how far a field is from being a flow."""

    is_finite: Bool[Array, ""]  # Whether all values and slopes are finite.
    jump: Point  # The rms change over one period along each axis, over the rms speed.
    divergence: Scalar  # The rms divergence, over the rms gradient.
    mean: Point  # The mean velocity.
    mean_allowed: Point  # The greatest mean that rounding and the lattices could explain.
    varies: Bool[Array, " d"]  # Whether the field was seen to change along each axis.

    def are_small(self, axes: tuple[int, ...]) -> Bool[Array, ""]:
        """Return whether the field is a flow that depends only on these `axes`."""
        ignored = np.array([axis not in axes for axis in range(len(self.mean))])
        is_small = jnp.maximum(self.jump.max(), self.divergence) <= TOLERANCE
        is_mean_zero = (abs(self.mean) <= self.mean_allowed).all()
        return is_small & is_mean_zero & ~(self.varies & ignored).any()

    def refuse(self, name: str, period: Point, of_mean: str = "") -> None:
        """Raise an error that gives the cause, if the function `name` is not a flow."""
        if not self.is_finite:
            raise ValueError(
                f"{name} or its derivative is NaN or inf inside the period cell. "
                "Mask the input of each sqrt, log and division."
            )
        if not self.jump.max() <= TOLERANCE:
            axis = int(np.argmax(self.jump))
            raise ValueError(
                f"{name} is not periodic with period = {quote(period)}: over one period "
                f"along axis {axis} it changes by {self.jump[axis]:.2%} of its rms speed. "
                "Pass its true period, to full precision."
            )
        if self.divergence > TOLERANCE:
            raise ValueError(
                f"{name} is not divergence-free: its rms divergence is "
                f"{self.divergence:.2%} of its rms gradient. Write it as a curl, or let "
                "GridFlow project its samples."
            )
        if (mean := np.where(abs(self.mean) > self.mean_allowed, self.mean, 0)).any():
            raise ValueError(
                f"{name} is not mean-zero: its mean over the cell is {quote(mean)}. "
                f"Subtract that from it, and pass it to Diffusion as drift=.{of_mean}"
            )


def find_defects(field: Field, period: Point) -> Defects:
    values, slopes = sample(field, period)
    speed, gradient = _rms(values), _rms(slopes)
    shifted = points(period)[None, : _SIZES[0]] + jnp.diag(period)[:, None]
    jumps = jax.vmap(jax.vmap(field))(shifted) - values[None, : _SIZES[0]]
    means = jnp.stack([v.mean(0) for v in jnp.split(values, np.cumsum(_SIZES)[:-1])])
    jump = _ratio(jax.vmap(_rms)(jumps), speed)
    divergence = _ratio(_rms(jnp.trace(slopes, axis1=1, axis2=2)), gradient)
    allowed = _MEAN_TOLERANCE * speed + _MEAN_ERRORS * means.std(0, ddof=1)
    is_finite, varies = jnp.isfinite(speed + gradient), (slopes != 0).any((0, 1))
    return Defects(is_finite, jump, divergence, means.mean(0), allowed, varies)


def find_dependence(field: Field, period: Point) -> Bool[Array, " d"]:
    """Return whether the field reads each coordinate.

    A NaN in the coordinate shows through a factor that happens to be zero, as a
    parameter's derivative would. Other values of it show through a comparison.
    """
    x = points(period)
    # The points themselves are in the batch, since a second compilation of the field may
    # round differently, and a narrow jet magnifies that.
    replacements = jnp.stack([x, jnp.full_like(x, jnp.nan), x[::-1]])

    def changes(is_axis: Array) -> Array:
        moved = jnp.where(is_axis[None, None], replacements, x[None])
        values = jax.vmap(jax.vmap(field))(moved)
        return ~(abs(values[1:] - values[:1]) <= _ROUNDING * abs(values[0]).max()).all()

    return jax.vmap(changes)(jnp.eye(len(period)) > 0)


def differs(field: Field, other: Field, period: Point) -> Bool[Array, ""]:
    values, others = (jax.vmap(fn)(points(period)[: _SIZES[0]]) for fn in (field, other))
    return ~(_rms(others - values) <= TOLERANCE * _rms(values))


def mean_square(rows: Array) -> Scalar:
    return (rows**2).sum() / len(rows)


def _rms(rows: Array) -> Scalar:
    return jnp.sqrt(mean_square(rows))


def _ratio(part: Array, whole: Scalar) -> Array:
    return part / jnp.where(whole > 0, whole, 1)
