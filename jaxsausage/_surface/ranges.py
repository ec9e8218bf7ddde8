"""The box of parameters that a surface covers, and its map to the cube [−1, 1]ᵏ."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import Polynomial

from .._core.checks import as_floats, expect, quote
from .._core.estimate import values_of
from .._core.transforms import detached, is_abstract, namespace
from .._core.types import Numbers

MAX_PARAMETERS = 4
_LEAST_FLOATS = 1000  # A range must hold so many floats, to tell its points apart.
# These are shares of a range. The first is usual.
_SCALES = 1 / 8, 4, 1 / 2, 1 / 32, 1 / 128


class Axis(NamedTuple):
    """One parameter x, whose coordinate u is linear in t = asinh(x/scale).

    So the axis is linear within `scale` of zero, and logarithmic beyond. A range that does
    not reach zero has no scale, and there t = log(x/low).
    """

    name: str
    low: float
    high: float
    scale: float = 0.0

    @classmethod
    def of(cls, name: str, ends: Any) -> Self:
        expect(f"The name {name!r} in ranges", name, str, "a string")
        label = f"ranges[{name!r}]"
        if (rounded := as_floats(label, ends)).shape != (2,):
            raise ValueError(f"{label} = {quote(rounded)}. Pass a pair (low, high).")
        low, high = map(float, ends)
        if not low < high:
            fault = "empty. Set a constant in build" if low == high else "reversed"
            raise ValueError(f"{label} = ({low:g}, {high:g}) is {fault}. Pass low < high.")
        if high - low < _LEAST_FLOATS * float(np.finfo(rounded.dtype).eps) * max(
            -low, high
        ):
            raise ValueError(
                f"{label} = ({low}, {high}) is too narrow for {rounded.dtype}. Widen it, "
                "or enable jax_enable_x64."
            )
        return cls(
            name, low, high, _SCALES[0] * max(-low, high) if low <= 0 <= high else 0.0
        )

    def _t(self, x: Any) -> Any:
        xp = namespace(x)
        return xp.arcsinh(x / self.scale) if self.scale else xp.log(x / self.low)

    @property
    def _half_width(self) -> float:
        return float(self._t(self.high) - self._t(self.low)) / 2

    def coordinate(self, x: Any) -> Any:
        return (self._t(x) - float(self._t(self.low))) / self._half_width - 1

    def value(self, u: Any) -> Any:
        t = self._t(self.low) + (u + 1) * self._half_width
        x = self.scale * np.sinh(t) if self.scale else self.low * np.exp(t)
        return np.where(abs(u) < 1, x, np.where(u < 0, self.low, self.high))

    def holds(self, x: Any) -> Any:
        """Return whether the range holds `x`, which may have been rounded."""
        low, high = self.low, self.high
        below, above = (
            min(1e-6 * max(abs(y), self.scale), (high - low) / 100) for y in (low, high)
        )
        return (x >= low - below) & (x <= high + above)

    def chain_rule(self, x: Array, order: int) -> Float[Array, " order+1"]:
        """Return the factors on 1, d/du, d²/du² and so on, that make up (x d/dx)ⁿ."""
        # Here x d/dx = τ d/dt, where τ = tanh t, or τ = 1 if there is no scale.
        tau, zero = Polynomial([0, 1]), Polynomial([0])
        factors = [tau**0]
        for _ in range(order):
            pairs = zip([*factors, zero], [zero, *factors], strict=True)
            factors = [
                tau * ((1 - tau**2) * p.deriv() + q / self._half_width) for p, q in pairs
            ]
        at = jnp.tanh(self._t(x)) if self.scale else jnp.ones_like(x)
        return jnp.stack(
            [jnp.polyval(jnp.asarray(p.coef[::-1], at.dtype), at) for p in factors]
        )


@jax.tree_util.register_static
class Ranges(tuple[Axis, ...]):
    """The axes, in the order in which the user gave them."""

    @classmethod
    def of(cls, ranges: Mapping[str, Any]) -> Self:
        expect("ranges", ranges, Mapping, 'a dict, such as {"radius": (0.1, 10)}')
        if not 1 <= len(ranges) <= MAX_PARAMETERS:
            raise ValueError(
                f"ranges has {len(ranges)} parameters. Pass from 1 to {MAX_PARAMETERS}, "
                "and set any others in build."
            )
        return cls(itertools.starmap(Axis.of, ranges.items()))

    def as_dict(self) -> dict[str, tuple[float, float]]:
        return {axis.name: (axis.low, axis.high) for axis in self}

    def rescaled(self, j: int) -> Iterator[Self]:
        """Yield these ranges with each other scale that axis `j` may have."""
        axis = self[j]
        for share in _SCALES[1:] if axis.scale else ():
            other = axis._replace(scale=share * max(-axis.low, axis.high))
            yield type(self)((*self[:j], other, *self[j + 1 :]))

    def coordinates(self, points: Float[Any, "*n k"]) -> Float[Any, "*n k"]:
        columns = [axis.coordinate(points[..., j]) for j, axis in enumerate(self)]
        return namespace(points).stack(columns, -1)

    def points(self, coordinates: Float[np.ndarray, "*n k"]) -> Float[np.ndarray, "*n k"]:
        return np.stack(
            [axis.value(coordinates[..., j]) for j, axis in enumerate(self)], -1
        )

    def holds(self, points: Float[Any, "*n k"]) -> Bool[Any, "*n"]:
        return (
            namespace(points)
            .stack([axis.holds(points[..., j]) for j, axis in enumerate(self)])
            .all(0)
        )

    def at(self, point: Float[np.ndarray, " k"]) -> dict[str, float]:
        return dict(zip(self.as_dict(), point.tolist(), strict=True))

    def text(self, point: Float[np.ndarray, " k"], shown: Any = None) -> str:
        """Return a point in words, or else those of its parameters that are `shown`."""
        pairs = itertools.compress(
            self.at(point).items(), np.ones(len(self)) if shown is None else shown
        )
        return ", ".join(f"{name} = {x:.3g}" for name, x in pairs)

    def counts(self, names: Sequence[str]) -> tuple[int, ...]:
        """Return how often each parameter is among these `names`, or raise at any other."""
        known = [*self.as_dict()]
        for name in names:
            if name not in known:
                raise ValueError(f"The surface has no parameter {name!r}. It has {known}.")
        return tuple(map([*names].count, known))

    def values(self, at: Mapping[str, Numbers]) -> list[Array]:
        """Return each parameter's values, or raise if one is seen to be out of range."""
        expect("at", at, Mapping, f"a dict with the names {[*self.as_dict()]}")
        values = {}
        for axis, count in zip(self, self.counts([*at]), strict=True):
            if not count:
                raise ValueError(f"at has no {axis.name!r}. Give every parameter a value.")
            label, given = f"at[{axis.name!r}]", values_of(at[axis.name])
            values[axis.name] = as_floats(label, given)
            known = (
                np.zeros(0) if is_abstract(given) else np.asarray(detached(given), float)
            )
            if (outside := known[~axis.holds(known)]).size:
                raise ValueError(
                    f"{label} = {outside[0]:g} is outside the surface's range "
                    f"({axis.low:g}, {axis.high:g}). Fit a wider surface."
                )
        shapes = {name: x.shape for name, x in values.items()}
        try:
            np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(f"The shapes in at, {shapes}, do not broadcast.") from None
        return [*values.values()]
