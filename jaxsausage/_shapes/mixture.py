"""Obstacles of several kinds."""

from collections.abc import Callable, Iterable
from typing import Any, Literal, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.checks import all_finite, as_floats, expect, quote
from .._core.functions import lifted
from .._core.printing import AbstractModel
from .._core.transforms import detached, is_abstract
from .._core.types import Numbers, Scalar
from .base import AbstractShape, centred
from .orientation import RandomlyTurned

_Shape = TypeVar("_Shape", bound="AbstractShape | Mixture")


class Mixture(AbstractModel):
    """A population of obstacles, each of which is one of several `shapes`.

    Its γ, its capacity, its `volume` and its `area` are means over that population. It
    serves `growth_rate` and its derivatives, `capacity`, and `homogenize` through
    `Obstacles`. Every other function refuses it.

    Attributes:
        shapes: The kinds of obstacle. A kind may be a `Mixture` itself.
        weights: How many there are of each kind, up to a common factor. By default all are
            equally many.
        orientation: With `"fixed"` each lies as it was given. With `"random"` each is
            turned by a uniformly random rotation of its own, and then stays so.
    """

    shapes: "tuple[AbstractShape | Mixture, ...]"
    weights: Float[Array, " kinds"]
    orientation: Literal["fixed", "random"] = eqx.field(static=True)

    def __init__(
        self,
        shapes: "Iterable[AbstractShape | Mixture]",
        weights: Numbers | None = None,
        orientation: Literal["fixed", "random"] = "fixed",
    ):
        given: Any = expect("shapes", shapes, Iterable, "a list, as in Mixture([shape])")
        kind: Any = AbstractShape | Mixture
        self.shapes = tuple(expect("a kind", x, kind, "a shape") for x in given)
        if not self.shapes:
            raise ValueError("shapes is empty. Pass a list of one shape or more.")
        if len(dims := sorted({x.dim for x in self.shapes})) > 1:
            raise ValueError(f"shapes has the dimensions {dims}. Give all the same dim.")
        if orientation not in ("fixed", "random"):
            raise ValueError(f"orientation = {orientation!r}. Pass 'fixed' or 'random'.")
        self.weights, self.orientation = _as_weights(weights, len(self.shapes)), orientation

    @property
    def dim(self) -> int:
        return self.shapes[0].dim

    @property
    def volume(self) -> Scalar:
        return self._mean([x.volume for x in self.shapes])

    @property
    def area(self) -> Scalar:
        return self._mean([x.area for x in self.shapes])

    def _mean(self, values: list[Scalar]) -> Scalar:
        return (self.weights * jnp.stack(values)).sum() / self.weights.sum()

    def scaled(self, r: Numbers) -> Self:
        """Return the mixture with every shape enlarged by a factor r > 0."""
        return self._with(lambda x: x.scaled(r))

    def reflected(self) -> Self:
        """Return the mixture with every shape reflected through the origin."""
        return self._with(lambda x: x.reflected())

    def _with(self, change: Callable) -> Self:
        return eqx.tree_at(lambda x: x.shapes, self, tuple(map(change, self.shapes)))

    def is_valid(self) -> Bool[Array, ""]:
        """Return whether values that `jit` or an optimiser hid pass the usual checks."""
        shapes = jnp.stack([x.is_valid() for x in kinds(self)])
        return shapes.all() & all_finite(shares(self))


def prepared(shape: _Shape) -> _Shape:
    """Return a user's shape or mixture for a kernel to which its place is nothing."""
    return lifted(shape) if isinstance(shape, Mixture) else centred(lifted(shape))  # pyright: ignore


def kinds(shape: AbstractShape | Mixture) -> list[AbstractShape]:
    """Return every kind as a plain shape, without its shift. A shape is its only kind."""
    if not isinstance(shape, Mixture):
        return [centred(shape)]
    each = [kind for x in shape.shapes for kind in kinds(x)]
    return list(map(RandomlyTurned.of, each)) if shape.orientation == "random" else each


def shares(shape: AbstractShape | Mixture) -> Float[Array, " kinds"]:
    """Return the share by number of each of the `kinds`, or NaN for a negative weight."""
    if not isinstance(shape, Mixture):
        return np.ones(1, jnp.result_type(float))  # pyright: ignore
    own = shape.weights / jnp.where((shape.weights >= 0).all(), shape.weights.sum(), np.nan)
    inner = [shares(x) for x in shape.shapes]
    return jnp.repeat(own, np.array(list(map(len, inner)))) * jnp.concatenate(inner)


def _as_weights(weights: Numbers | None, count: int) -> Float[Array, " kinds"]:
    array = as_floats("weights", np.ones(count) if weights is None else weights)
    if array.shape != (count,):
        raise ValueError(
            f"weights has shape {array.shape}. Pass one number for each shape, ({count},)."
        )
    if weights is not None and not is_abstract(weights):
        values = np.asarray(detached(weights))
        if (values < 0).any() or not values.any():
            fault = "has a negative entry" if values.any() else "is all zero"
            raise ValueError(
                f"weights = {quote(weights)} {fault}. Pass how many there are of each kind."
            )
    return array
