"""Flows given by their Fourier modes."""

import functools
import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arithmetic import cos_turns, sin_turns
from .._core.checks import as_count, as_dim, as_floats, quote, rows_in, within_limit
from .._core.random import as_key
from .._core.transforms import detached, is_abstract
from .._core.types import Coordinates, KeyLike, Numbers, Point, Scalar
from .base import AbstractFlow, AbstractShearSum, Carry, FlowScales, ShearStep, as_period
from .spectral import Modes, transverse

_Vectors = Float[Array, "modes d"]

_UNROLLED = 4  # More modes than this are looped over, to keep compilation short.
_DEFECT = 0.01  # Defects below this share of the rms speed are removed as rounding.


class FourierFlow(AbstractShearSum):
    """The flow A Σⱼ cos[j] cos(kⱼ·x) + sin[j] sin(kⱼ·x), with k = 2π wavevectors / period.

    Coefficients must be perpendicular to their k, and are refused if they plainly are
    not. They are also projected across k at every evaluation, so the flow stays
    divergence-free whatever an optimiser does to them or to the period.

    Attributes:
        wavevectors: Whole numbers of waves per period, `(modes, d)`. Modes may repeat.
        cos: The vector on each mode's cosine, `(modes, d)`.
        sin: The vector on each mode's sine, `(modes, d)`.
        period: One period for all axes, or one for each.
        amplitude: The factor A.
    """

    wavevectors: Int[Array, "modes d"]
    cos: _Vectors
    sin: _Vectors
    period: Float[Array, " d"]
    amplitude: Scalar
    _bandwidth: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        wavevectors: Numbers,
        cos: Numbers,
        sin: Numbers,
        period: Numbers = math.tau,
        *,
        amplitude: Numbers = 1.0,
    ):
        waves = _as_wavevectors(wavevectors)
        self.wavevectors = jnp.asarray(waves)
        self.cos = _as_coefficients("cos", cos, waves.shape)
        self.sin = _as_coefficients("sin", sin, waves.shape)
        self.period = as_period(period, waves.shape[1])
        self.amplitude = as_floats("amplitude", amplitude, 0)
        known = isinstance(waves, np.ndarray)
        self._bandwidth = tuple(np.abs(waves).max(0).tolist()) if known else None
        if known and not is_abstract(cos, sin, period):
            _check_modes(waves, cos, sin, period)

    @classmethod
    def random(
        cls,
        key: KeyLike,
        spectrum: Callable[[float], Numbers] | Numbers,
        *,
        shells: int = 4,
        dim: int = 3,
        period: Numbers = math.tau,
        amplitude: Numbers = 1.0,
        max_modes: float = 1e5,
    ) -> Self:
        """Return a random isotropic flow with the spectrum E, so ½⟨|v|²⟩ = A² Σ E(k) Δk.

        Shell n holds the modes whose |k| is nearest to n Δk, where Δk is 2π over the
        longest period. Their coefficients are Gaussian, and then scaled so that the shell
        has exactly its energy. `period` and `amplitude` are the constructor's.

        Args:
            key: A random key, or an integer seed.
            spectrum: The function E(k), or its values at Δk, 2Δk, ….
            shells: How many shells, if `spectrum` is a function.
            dim: The number of axes.
            max_modes: More modes are refused. Each one adds to the cost of a step.
        """
        dim = as_dim(dim, 2)
        as_period(period, dim)
        if is_abstract(period):
            raise ValueError("period is traced, but it decides the modes. Pass numbers.")
        sides = np.broadcast_to(np.asarray(detached(period), np.float64), (dim,))
        spacing = math.tau / sides.max()
        stretch, is_function = sides.max() / sides, callable(spectrum)
        count = as_count("shells", shells if is_function else rows_in(spectrum))
        waves, shell = _shell_modes(count, stretch, max_modes)
        if callable(spectrum):
            spectrum = [spectrum(n * spacing) for n in range(1, count + 1)]
        energies = as_floats("spectrum", spectrum, 1)
        if not is_abstract(energies) and not np.min(detached(energies), initial=1) >= 0:
            raise ValueError(f"spectrum = {quote(energies)}. Pass energies ≥ 0.")
        cos, sin = _draw(as_key(key), waves * stretch, shell, energies * spacing)
        return cls(waves, cos, sin, period, amplitude=amplitude)

    @property
    def bandwidth(self) -> tuple[int, ...] | None:
        return self._bandwidth

    @property
    def axes(self) -> tuple[int, ...]:
        bandwidth = self._bandwidth or (1,) * self.dim
        return tuple(axis for axis, waves in enumerate(bandwidth) if waves)

    def is_valid(self) -> Bool[Array, ""]:
        if self._bandwidth is None:
            return self._in_range()
        in_band = jnp.abs(self.wavevectors) <= np.array([self._bandwidth], np.int32)
        return self._in_range() & in_band.all()

    def _modes(self) -> tuple[_Vectors, _Vectors, _Vectors]:
        """Return each mode's turns per unit length, and its two projected vectors."""
        turns = self.wavevectors.astype(self.period.dtype) / self.period[None]
        k = turns * self.period[0]
        factor = self.amplitude * self.wavevectors.any(1, keepdims=True).astype(k.dtype)
        cos, sin = (factor * transverse(k, c) for c in (self.cos, self.sin))
        return turns, cos, sin

    def _host_modes(self) -> Modes:
        _, cos, sin = self._modes()
        return np.asarray(self.wavevectors, int), np.asarray(cos - 1j * sin)

    def _shear(self, mode: tuple[Array, Array, Array], x: Coordinates) -> Coordinates:
        turns, cos, sin = mode
        phase = sum((turns[i] * x[i] for i in self.axes), jnp.zeros_like(turns[0]))
        even, odd = cos_turns(phase), sin_turns(phase)
        return tuple(cos[i] * even + sin[i] * odd for i in range(self.dim))

    def fold_shears(self, fn: ShearStep[Carry], carry: Carry, reverse: bool) -> Carry:
        def step(carry: Carry, mode: tuple[Array, Array, Array]) -> Carry:
            return fn(carry, functools.partial(self._shear, mode))

        modes = self._modes()
        if len(self.wavevectors) <= _UNROLLED:
            ordered = list(zip(*modes, strict=True))[:: -1 if reverse else 1]
            return functools.reduce(step, ordered, carry)
        return jax.lax.scan(lambda *a: (step(*a), None), carry, modes, reverse=reverse)[0]

    def velocity(self, x: Point) -> Point:
        turns, cos, sin = self._modes()
        return jnp.stack(self._shear((turns.T, cos.T, sin.T), tuple(x))).sum(1)

    def _velocities(self, x: Coordinates) -> Coordinates:
        """Return the velocity at many points, by products of matrices.

        Reverse mode then sums over the points in such a product too, and a CPU does that
        eight times as fast as a plain sum.
        """
        turns, cos, sin = self._modes()
        phases = sum(turns[:, i, None] * c.ravel()[None] for i, c in enumerate(x))
        product = functools.partial(jnp.matmul, precision="highest")
        velocity = product(cos.T, cos_turns(phases)) + product(sin.T, sin_turns(phases))
        return tuple(c.reshape(x[0].shape) for c in velocity)

    def on_grid(
        self, resolution: tuple[int, ...], shift: tuple[float, ...]
    ) -> Float[Array, "d ..."]:
        _, cos, sin = self._modes()
        waves = self.wavevectors.astype(cos.dtype)
        phase = math.tau * (waves * np.divide([shift], [resolution])).sum(1, keepdims=True)
        terms = jax.lax.complex(cos, -sin) * jax.lax.complex(jnp.cos(phase), jnp.sin(phase))
        places = tuple((self.wavevectors % np.array([resolution], np.int32)).T)
        spectrum = jnp.zeros((self.dim, *resolution), terms.dtype)
        spectrum = spectrum.at[:, *places].add(terms.T)
        return jnp.fft.ifftn(spectrum, axes=range(1, self.dim + 1), norm="forward").real

    def scales(self) -> FlowScales:
        turns, cos, sin = self._modes()
        order, group, sign = _group_modes(self.wavevectors)
        cos, sin = (
            jax.ops.segment_sum(c[order], group, len(order), indices_are_sorted=True)
            for c in (cos, sign.astype(sin.dtype) * sin)
        )
        squares = ((math.tau * turns[order]) ** 2).sum(1)
        squares_by_group = jnp.zeros_like(squares).at[group].set(squares)
        peaks = cos**2 + sin**2
        energies = peaks.sum(1) / 2
        least = jnp.where(squares > 0, squares, squares.max()).min()
        top = jnp.sqrt(detached(peaks)).sum(0)
        gradient = (energies * squares_by_group).sum()
        wavenumber = jnp.sqrt(jnp.maximum(least, (math.tau / self.period.max()) ** 2))
        return FlowScales(top, energies.sum(), gradient, wavenumber)


def known_modes(flow: AbstractFlow) -> Modes | None:
    """Return the waves per period, and the vectors c, of v = Re Σ c exp(ik·x), in float64.

    This compiles nothing. The result is `None` unless the flow is a built-in sum of shears,
    since a user's subclass may have changed the field.
    """
    is_built_in = type(flow).__module__.startswith(f"{__package__}.")
    if not (is_built_in and isinstance(flow, AbstractShearSum)):
        return None
    waves, vectors = jax.tree.map(lambda x: np.asarray(x, float), flow)._host_modes()
    widths = (0, 0), (0, flow.dim - waves.shape[1])
    return np.pad(waves, widths), np.pad(vectors, widths)


def _group_modes(waves: Int[Array, "modes d"]) -> tuple[Array, Array, Array]:
    """Return an order that brings ±k together, each such group's label, and the signs."""
    sign = jnp.sign(waves[:, :1])
    for axis in range(1, waves.shape[1]):
        sign = jnp.where(sign == 0, jnp.sign(waves[:, axis : axis + 1]), sign)
    columns = (*(sign * waves).T, jnp.arange(len(waves)))
    *columns, order = jax.lax.sort(columns, num_keys=waves.shape[1])
    is_new = (jnp.diff(jnp.stack(columns)) != 0).any(0)
    return order, jnp.cumsum(jnp.pad(is_new, (1, 0))), sign


def _as_wavevectors(wavevectors: Numbers) -> np.ndarray | Array:
    shape = as_floats("wavevectors", wavevectors, 2).shape
    if shape[0] == 0 or shape[1] < 2:
        raise ValueError(f"wavevectors has shape {shape}. Pass (modes, d), with d ≥ 2.")
    if is_abstract(wavevectors):
        traced = jnp.asarray(wavevectors)
        if traced.dtype.kind not in "iu":
            raise ValueError(f"wavevectors is traced, as {traced.dtype}. Pass integers.")
        return traced.astype(jnp.int32)
    waves = np.asarray(detached(wavevectors))
    if np.any(waves != np.rint(waves)) or np.abs(waves).max() > 2**20:
        raise ValueError(
            f"wavevectors = {quote(waves)} are not whole numbers up to 2²⁰, so the flow "
            "would not be periodic. Pass waves per period, and give lengths by period=."
        )
    return waves.astype(np.int32)


def _as_coefficients(name: str, value: Numbers, shape: tuple[int, ...]) -> _Vectors:
    array = as_floats(name, value)
    if array.shape != shape:
        raise ValueError(
            f"{name} has shape {array.shape}. Pass a vector for each wavevector, {shape}."
        )
    return array


def _check_modes(waves: np.ndarray, cos: Numbers, sin: Numbers, period: Numbers) -> None:
    cos, sin, period = (np.asarray(detached(x), np.float64) for x in (cos, sin, period))
    k = waves / period
    length = np.linalg.norm(k, axis=1)
    allowed = _DEFECT * np.sqrt(np.sum(cos**2 + sin**2))
    mean = cos[length == 0].sum(0)
    if np.linalg.norm(mean) > allowed:
        raise ValueError(
            f"The flow is not mean-zero: the wavevector 0 has cos = {quote(mean)}. "
            "Remove that mode, and pass its velocity to Diffusion as drift=."
        )
    along = np.hypot((k * cos).sum(1), (k * sin).sum(1)) / np.where(length, length, 1)
    if np.linalg.norm(along) > allowed:
        worst, share = int(along.argmax()), _DEFECT * np.linalg.norm(along) / allowed
        raise ValueError(
            f"The flow is not divergence-free: {share:.1%} "
            f"of its coefficients' size lies along k, most of all in mode {worst}, with "
            f"wavevector {quote(waves[worst])}. Make cos and sin perpendicular to "
            "k = wavevectors / period, by subtracting k (k·c)/|k|² from each c."
        )


def _shell_modes(
    shells: int, stretch: np.ndarray, max_modes: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return one of each pair ±k out to the last shell, and its shell's index from 0."""
    waves, squares = np.zeros((1, 0), np.int32), np.zeros(1)
    # Go axis by axis, since in many dimensions a ball fills almost none of its box.
    for factor in stretch:
        reach = np.floor(np.sqrt(np.maximum((shells + 0.5) ** 2 - squares, 0)) / factor)
        what, modes = f"A flow of {shells} shells", (2 * reach + 1).sum() // 2
        within_limit(what, modes, "modes or more", "max_modes", max_modes)
        counts = 2 * reach.astype(int) + 1
        rows = np.repeat(np.arange(len(waves)), counts)
        new = np.arange(len(rows)) - (np.cumsum(counts) - 1 - counts // 2)[rows]
        waves, squares = np.c_[waves[rows], new], squares[rows] + (new * factor) ** 2
    waves = waves[len(waves) // 2 + 1 :]
    shell = np.rint(np.linalg.norm(waves * stretch, axis=1)).astype(int) - 1
    return waves[shell < shells], shell[shell < shells]


@jax.jit
def _draw(key: Array, k: _Vectors, shell: Array, energies: Array) -> tuple[Array, Array]:
    cos, sin = (transverse(k, c) for c in jax.random.normal(key, (2, *k.shape)))
    drawn = jax.ops.segment_sum((cos**2 + sin**2).sum(1) / 4, shell, len(energies))
    factor = jnp.sqrt(energies / drawn)[shell, None]
    return factor * cos, factor * sin
