"""The classical flows. They are written here for the default period of 2π.

Another `period` stretches the pattern, and the amplitude stays its speed.
"""

import abc
import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arithmetic import cos_turns, sin_turns
from .._core.checks import as_dim, as_floats
from .._core.types import Coordinates, Numbers, Point, Scalar
from .base import AbstractShearSum, Carry, FlowScales, ShearField, ShearStep, as_period
from .spectral import Modes

_Strength = Scalar | float


class _AbstractNamedFlow(AbstractShearSum):
    """A sum of a few explicit shears that all have the same wavenumber."""

    @abc.abstractmethod
    def _shears(self) -> Sequence[ShearField]: ...

    @property
    def bandwidth(self) -> tuple[int, ...]:
        return tuple(int(axis in self.axes) for axis in range(self.dim))

    def is_valid(self) -> Bool[Array, ""]:
        return self._in_range()

    def fold_shears(self, fn: ShearStep[Carry], carry: Carry, reverse: bool) -> Carry:
        return functools.reduce(fn, self._shears()[:: -1 if reverse else 1], carry)

    def velocity(self, x: Point) -> Point:
        parts = [shear(tuple(x)) for shear in self._shears()]
        columns = [[v[i] for v in parts if v[i] is not None] for i in range(self.dim)]
        return jnp.stack([sum(terms, jnp.zeros_like(x[0])) for terms in columns])  # pyright: ignore

    def _turns(self, x: Coordinates, axis: int) -> Array:
        return x[axis] * (1 / self.period[axis])

    def _padded(self, *components: Array | None) -> Sequence[Array | None]:
        return (*components, *[None] * (self.dim - len(components)))

    def _scales(
        self, max_speed: Sequence[Numbers], mean_square: Numbers, wavenumber: Scalar
    ) -> FlowScales:
        """Return the flow's scales, from those that it has at unit amplitude."""
        bound = jnp.array([*max_speed, *[0.0] * (self.dim - len(max_speed))], float)
        energy = self.amplitude**2 * jnp.asarray(mean_square, float)
        top = jnp.abs(self.amplitude) * bound
        return FlowScales(top, energy, energy * wavenumber**2, wavenumber)


class _AbstractCellularFlow(_AbstractNamedFlow):
    """Planar cells made of two diagonal shears, in sin(x + y) and sin(x − y)."""

    @abc.abstractmethod
    def _strengths(self) -> tuple[_Strength, _Strength]:
        """Return the two shears' strengths at unit amplitude."""

    @property
    def axes(self) -> tuple[int, ...]:
        return (0, 1)

    @property
    def moved_axes(self) -> tuple[int, ...]:
        return (0, 1)

    def _aspect(self) -> Scalar:
        # This keeps the field divergence-free if an optimiser moves the periods apart.
        return self.period[1] / self.period[0]

    def _shears(self) -> Sequence[ShearField]:
        def shear(sign: int, strength: _Strength, x: Coordinates) -> Sequence[Array | None]:
            wave = sin_turns(self._turns(x, 0) + sign * self._turns(x, 1))
            speed = self.amplitude * strength
            return self._padded(-speed * wave, sign * speed * self._aspect() * wave)

        plus, minus = self._strengths()
        return functools.partial(shear, 1, plus), functools.partial(shear, -1, minus)

    def _host_modes(self) -> Modes:
        waves, strengths = np.array([[1, 1], [1, -1]]), np.vstack(self._strengths())
        return waves, 1j * strengths * waves * [1, -self._aspect()] * self.amplitude

    def scales(self) -> FlowScales:
        plus, minus = self._strengths()
        top, aspect = abs(plus) + abs(minus), self._aspect()
        wavenumber = math.tau * jnp.hypot(1 / self.period[0], 1 / self.period[1])
        mean_square = (plus**2 + minus**2) * (1 + aspect**2) / 2
        return self._scales((top, top * aspect), mean_square, wavenumber)


class TaylorGreen(_AbstractCellularFlow):
    """The cellular flow A(−sin x cos y, cos x sin y, 0, …), whose peak speed is A.

    For a `period` L, read 2πx/L for x, and likewise on each axis. If the periods differ,
    the second component is multiplied by their ratio L₂/L₁, so that it has no divergence.
    """

    amplitude: Scalar
    period: Float[Array, " d"]

    def __init__(
        self, amplitude: Numbers = 1.0, dim: int = 3, *, period: Numbers = math.tau
    ):
        self.amplitude = as_floats("amplitude", amplitude, 0)
        self.period = as_period(period, as_dim(dim, 2))

    def _strengths(self) -> tuple[_Strength, _Strength]:
        return 0.5, 0.5


class ChildressSoward(_AbstractCellularFlow):
    """Cat's eyes: A(−∂ψ/∂y, ∂ψ/∂x, 0, …) with ψ = sin x sin y + δ cos x cos y.

    δ = 0 is `TaylorGreen`, and δ = 1 is a diagonal shear. `period` is as in `TaylorGreen`.
    """

    amplitude: Scalar
    delta: Scalar
    period: Float[Array, " d"]

    def __init__(
        self,
        amplitude: Numbers = 1.0,
        delta: Numbers = 0.5,
        dim: int = 3,
        *,
        period: Numbers = math.tau,
    ):
        self.amplitude = as_floats("amplitude", amplitude, 0)
        self.delta = as_floats("delta", delta, 0)
        self.period = as_period(period, as_dim(dim, 2))

    def _strengths(self) -> tuple[_Strength, _Strength]:
        return (1 - self.delta) / 2, (1 + self.delta) / 2


class ABC(_AbstractNamedFlow):
    """The flow A(a sin z + c cos y, b sin x + a cos z, c sin y + b cos x).

    For a `period` L, read 2πx/L for x, and likewise on each axis.
    """

    amplitude: Scalar
    a: Scalar
    b: Scalar
    c: Scalar
    period: Float[Array, " 3"]

    def __init__(
        self,
        amplitude: Numbers = 1.0,
        a: Numbers = 1.0,
        b: Numbers = 1.0,
        c: Numbers = 1.0,
        *,
        period: Numbers = math.tau,
    ):
        self.amplitude = as_floats("amplitude", amplitude, 0)
        self.a = as_floats("a", a, 0)
        self.b = as_floats("b", b, 0)
        self.c = as_floats("c", c, 0)
        self.period = as_period(period, 3)

    def _shears(self) -> Sequence[ShearField]:
        def shear(axis: int, strength: Scalar, x: Coordinates) -> Sequence[Array | None]:
            speed, turns = self.amplitude * strength, self._turns(x, axis)
            v = (None, speed * sin_turns(turns), speed * cos_turns(turns))
            return [v[(i - axis) % 3] for i in range(3)]

        strengths = (self.b, self.c, self.a)
        return [functools.partial(shear, *pair) for pair in enumerate(strengths)]

    def _host_modes(self) -> Modes:
        strengths = enumerate((self.b, self.c, self.a))
        vectors = [s * np.roll([0, -1j, 1], axis) for axis, s in strengths]
        return np.eye(3, dtype=int), np.multiply(self.amplitude, vectors)

    def scales(self) -> FlowScales:
        a, b, c = jnp.abs(self.a), jnp.abs(self.b), jnp.abs(self.c)
        wavenumber = math.tau / self.period.max()
        scales = self._scales((a + c, b + a, c + b), a**2 + b**2 + c**2, wavenumber)
        # Each shear has its own wavenumber, once the periods differ.
        slopes = self.amplitude * jnp.stack([b, c, a]) * math.tau / self.period
        return scales._replace(mean_square_gradient=(slopes**2).sum())


class Shear(_AbstractNamedFlow):
    """The parallel flow A(sin y, 0, …). For a `period` L, read 2πy/L for y."""

    amplitude: Scalar
    period: Float[Array, " d"]

    def __init__(
        self, amplitude: Numbers = 1.0, dim: int = 3, *, period: Numbers = math.tau
    ):
        self.amplitude = as_floats("amplitude", amplitude, 0)
        self.period = as_period(period, as_dim(dim, 2))

    @property
    def axes(self) -> tuple[int, ...]:
        return (1,)

    @property
    def moved_axes(self) -> tuple[int, ...]:
        return (0,)

    def _shears(self) -> Sequence[ShearField]:
        return (lambda x: self._padded(self.amplitude * sin_turns(self._turns(x, 1))),)

    def _host_modes(self) -> Modes:
        return np.array([[0, 1]]), np.array([[-1j * self.amplitude, 0]])

    def scales(self) -> FlowScales:
        return self._scales((1.0,), 0.5, math.tau / self.period[1])


class Still(_AbstractNamedFlow):
    """Fluid at rest, at any amplitude. `period` sets the cell in which paths start."""

    amplitude: Scalar
    period: Float[Array, " d"]

    def __init__(
        self, dim: int = 3, *, amplitude: Numbers = 1.0, period: Numbers = math.tau
    ):
        self.amplitude = as_floats("amplitude", amplitude, 0)
        self.period = as_period(period, as_dim(dim, 1))

    @property
    def axes(self) -> tuple[int, ...]:
        return ()

    def _shears(self) -> Sequence[ShearField]:
        return ()

    def _host_modes(self) -> Modes:
        return np.zeros((0, 1), int), np.zeros((0, 1), complex)

    def scales(self) -> FlowScales:
        return self._scales((), 0.0, math.tau / self.period.max())
