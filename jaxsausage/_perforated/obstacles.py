"""Random arrays of obstacles, and fixed ones."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from .._core.checks import (
    all_finite,
    as_points,
    as_positive,
    expect,
    quote,
    require_concrete,
    within_limit,
)
from .._core.positions import remainder, rounding
from .._core.printing import AbstractModel
from .._core.random import Stream, as_key, subkey
from .._core.transforms import detached, without_derivative
from .._core.types import KeyLike, Numbers, Point, Scalar, ScalarLike
from .._sde.diffusion import Diffusion, check_pair, check_shape
from .._shapes.base import AbstractShape
from .._shapes.mixture import Mixture
from .cell_list import AbstractCells, ListedCells, PoissonCells, contents
from .checks import as_box

_CELLS_AT_ONCE = 2**12


class AbstractObstacles(AbstractModel):
    """Copies K + p of one shape K, at a set of centres p."""

    shape: eqx.AbstractVar[AbstractShape]

    @abc.abstractmethod
    def is_valid(self) -> Bool[Array, ""]:
        """Return whether values hidden by `jit` or an optimiser pass the input checks."""

    @abc.abstractmethod
    def cells(self, key: PRNGKeyArray, size: Point) -> AbstractCells:
        """Return the centres that paths with this `key` meet, for boxes of about `size`."""


class Obstacles(AbstractObstacles):
    """Copies K + p of a shape, at the points p of a Poisson process. They may overlap.

    This is the law of a random field, and results for it are averages over fields.
    `sample` draws one field.

    Attributes:
        shape: The obstacle K. Only `homogenize` serves a `Mixture`.
        intensity: ρ, the mean number of obstacles per unit volume.
    """

    shape: AbstractShape
    intensity: Scalar

    def __init__(self, shape: AbstractShape | Mixture, intensity: Numbers):
        check_shape(shape, may_mix=True)
        self.shape = shape  # pyright: ignore
        self.intensity = as_positive("intensity", intensity)

    def sample(self, key: KeyLike) -> "PoissonField":
        """Return one fixed field over all of space. It is drawn only where it is read."""
        check_shape(self.shape)
        return PoissonField(self.shape, self.intensity, key)

    def is_valid(self) -> Bool[Array, ""]:
        return _is_valid_law(self.shape, self.intensity)

    def cells(self, key: PRNGKeyArray, size: Point) -> PoissonCells:
        return PoissonCells.of(key, self.intensity, self.shape.dim, shared=False)


def _is_valid_law(shape: AbstractShape, intensity: Scalar) -> Bool[Array, ""]:
    return shape.is_valid() & all_finite(intensity) & (intensity > 0)


class AbstractField(AbstractObstacles):
    """One fixed array of obstacles."""

    @property
    def rounding(self) -> ScalarLike:
        """Return the relative error that the centres had when they were given."""
        return 0.0

    @abc.abstractmethod
    def _candidates(self, low: np.ndarray, high: np.ndarray, limit: float) -> np.ndarray:
        """Return a set of centres that includes every centre in the box."""

    def centres(
        self, low: Numbers, high: Numbers, *, max_centres: float = 1e7
    ) -> Float[Array, "count d"]:
        """Return the centres p with `low` ≤ p < `high`, one to a row.

        An obstacle whose centre lies outside the box may still reach into it.

        Args:
            low: The box's lowest corner, or one number for all axes.
            high: The box's highest corner.
            max_centres: A box that needs more centres to be drawn is refused.
        """
        require_concrete("centres", "Call it outside.", self, low, high)
        first, last = (np.asarray(detached(x)) for x in as_box(low, high, self.shape.dim))
        field = without_derivative(self, "centres has no derivative. Call it outside grad.")
        points = field._candidates(first, last, max_centres)
        inside = (points >= first) & (points < last)
        return jnp.asarray(points[inside.all(axis=1)])


def _as_words(key: KeyLike) -> UInt32[Array, " 2"]:
    return jax.random.key_data(as_key(key))


class PoissonField(AbstractField):
    """One draw of `Obstacles`, from `Obstacles.sample`.

    The centres depend on the key and the intensity alone, and take no memory.
    """

    shape: AbstractShape
    intensity: Scalar
    # It is kept as an old-style key, since NumPy cannot save one of the new kind.
    key: UInt32[Array, " 2"] = eqx.field(converter=_as_words)

    def is_valid(self) -> Bool[Array, ""]:
        return _is_valid_law(self.shape, self.intensity)

    def cells(
        self, key: PRNGKeyArray | None = None, size: Point | None = None
    ) -> PoissonCells:
        own = subkey(as_key(self.key), Stream.FIELD)
        return PoissonCells.of(own, self.intensity, self.shape.dim, shared=True)

    def _candidates(self, low: np.ndarray, high: np.ndarray, limit: float) -> np.ndarray:
        cells = self.cells()
        size = np.asarray(cells.size, np.float64)
        # The box is widened, since rounding can carry a centre just over its cell's edge.
        slack = 2 * np.finfo(low.dtype).eps * np.maximum(np.abs(low), np.abs(high))
        first, last = np.round((low - slack) / size), np.round((high + slack) / size)
        request = f"Listing the centres from low = {quote(low)} to high = {quote(high)}"
        total = math.prod(last - first + 1)
        within_limit(request, total, "centres", "max_centres", limit)
        if np.abs([first, last]).max() >= 2**31:
            raise ValueError(f"{request} goes beyond 2³¹ spacings. Stay nearer the origin.")
        counts, found = (last - first + 1).astype(int), []
        for start in range(0, int(total), _CELLS_AT_ONCE):
            number = np.arange(start, start + _CELLS_AT_ONCE)
            cell = first + np.stack(np.unravel_index(number % int(total), counts), -1)
            offsets, filled = jax.device_get(contents(cells, jnp.asarray(cell, jnp.int32)))
            found.append((cell * size + offsets)[filled & (number < total)])
        return np.concatenate(found).astype(low.dtype)


class ObstacleField(AbstractField):
    """Copies K + p of a shape, at your own centres p. The rest of space is empty.

    Between two steps, a path is taken to hit each obstacle independently. That is a
    little too often where surfaces nearly coincide, so give a dense aggregate as one
    shape, with `Balls` or `Union`.

    Attributes:
        shape: The obstacle K.
        positions: The `centres` that were given, one to a row.
    """

    shape: AbstractShape
    positions: Float[Array, "count d"]
    _rest: Float[Array, "count d"]
    _rounding: Scalar

    def __init__(self, shape: AbstractShape, centres: Numbers):
        check_shape(shape)
        self.shape = shape
        self.positions = as_points("centres", centres, shape.dim, empty=True)
        self._rest = remainder(centres, self.positions)
        self._rounding = jnp.asarray(rounding(centres), float)

    @property
    def rounding(self) -> ScalarLike:
        return self._rounding

    def is_valid(self) -> Bool[Array, ""]:
        return self.shape.is_valid() & all_finite(self.positions)

    def cells(self, key: PRNGKeyArray, size: Point) -> ListedCells:
        return ListedCells.of(self.positions, self._rest, size)

    def _candidates(self, low: np.ndarray, high: np.ndarray, limit: float) -> np.ndarray:
        return np.asarray(self.positions)


def check_obstacles(process: Diffusion, obstacles: AbstractObstacles) -> None:
    example = "Obstacles(shape, intensity), or one field"
    check_pair(process, expect("obstacles", obstacles, AbstractObstacles, example).shape)


def check_poisson(process: Diffusion, obstacles: Obstacles, may_mix: bool = False) -> None:
    example = "Obstacles(shape, intensity): the result is an average over fields"
    check_pair(process, expect("obstacles", obstacles, Obstacles, example).shape, may_mix)
