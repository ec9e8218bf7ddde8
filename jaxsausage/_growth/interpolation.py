"""From two smaller copies of a shape, and the homogenized limit, to the shape itself.

For the shape sK, γ/sᵈ⁻² falls short of its limit by y(s)/s. On a smooth surface y tends to
a constant, as 1/s. At a knife edge it grows as log s, and other edges lie between. So the
copies' difference in y is carried on by the mean of those two laws, give or take half their
gap. It is all linear in the three rates, so it serves their derivatives too.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from .._core.random import Stream
from .._core.transforms import detached, namespace
from .._core.types import Scalar
from .._sde.stepper import Stepper
from .._shapes.base import AbstractShape

_SHARES = 0.3, 0.55  # Of the tolerance, for each copy's error.
_UNCERTAINTY = (
    0.25  # The share of the difference's effect that may be wrong under either law.
)


class Interpolation(NamedTuple):
    """The larger copy is `scale` times the shape, and the smaller is half as large."""

    scale: float | Scalar
    dim: int

    @property
    def scales(self) -> tuple[Any, Any]:
        return self.scale / 2, self.scale

    @property
    def _laws(self) -> tuple[Any, Any]:
        """How many times the copies' difference y goes on to change, under each law."""
        return 1 - self.scale, -namespace(self.scale).log2(self.scale)

    @property
    def weights(self) -> tuple[Any, Any, Any]:
        """Of the limit and of each copy, all brought to the shape's size."""
        onward = sum(self._laws) / 2
        smaller, larger = -self.scale * onward / 2, self.scale * (1 + onward)
        return 1 - smaller - larger, smaller, larger

    def copies(
        self, stepper: Stepper, shape: AbstractShape, rtol: float, roughest: float
    ) -> Iterator[tuple[Stepper, AbstractShape, float]]:
        """Each copy, after its paths and before its share of the whole's `rtol`."""
        steppers = stepper.independent(Stream.SMALLER_COPY), stepper
        each = zip(steppers, self.scales, _SHARES, self.weights[1:], strict=True)
        for own, scale, share, weight in each:
            yield own, shape.scaled(scale), min(share * rtol / abs(float(weight)), roughest)

    def _enlarged(self, limit: Any, *copies: Any) -> tuple[Any, ...]:
        pairs = zip(copies, self.scales, strict=True)
        return limit, *(x / scale ** (self.dim - 2) for x, scale in pairs)

    def terms(self, limit: Any, smaller: Any, larger: Any) -> list[Any]:
        """What each adds to the result. For errors, what each adds to its error."""
        pairs = zip(self.weights, self._enlarged(limit, smaller, larger), strict=True)
        return [weight * x for weight, x in pairs]

    def in_quadrature(self, *errors: Any) -> Any:
        (limit, smaller, larger), xp = self.terms(*errors), namespace(self, errors)
        return xp.hypot(limit, xp.hypot(smaller, larger))

    def allowance(self, *values: Any) -> Any:
        """For what the two laws leave open."""
        limit, smaller, larger = self._enlarged(*detached(values))
        (smooth, sharp), xp = self._laws, namespace(self, limit, smaller, larger)
        difference = (limit - larger) - (limit - smaller) / 2
        spread = xp.hypot((sharp - smooth) / 2, _UNCERTAINTY * (sharp + smooth) / 2)
        return self.scale * spread * abs(difference)
