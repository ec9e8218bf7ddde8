"""The homogenized equation ∂u/∂t = ½ div ā∇u + U·∇u − λu, solved by FFT."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.checks import all_finite, as_counts, as_floats, as_times, quote, within_limit
from .._core.estimate import Estimate, make_estimate
from .._core.printing import AbstractModel
from .._core.status import Status, first_failure, warn
from .._core.transforms import detached, is_abstract, under_jit_or_vmap
from .._core.types import Coordinates, Matrix, Numbers, Point, Scalar
from .._core.vectors import dot
from .._flows.spectral import half_spectrum_modes
from .._sde.diffusion import as_covariance, as_velocity, is_covariance
from .checks import InitialData, as_box, check_initial_data, evaluate

_Field = Float[Array, "*grid"]
_Times = Float[Array, " times"]

_NOTICEABLE = 1e-3  # A warning comes once the box or the grid errs by this share of u.
_WORK_ARRAYS = 16  # A solve holds this many arrays of the grid's size, beside its result.


class _Heat(NamedTuple):
    """The solution at each time, and three bounds on its error.

    Attributes:
        escaped: The largest value that has reached the box's faces, and so wraps round.
        aliased: The change when f is sampled half a cell further on.
        uncertain: The effect of the error in ā.
    """

    u: Float[Array, "times ..."]
    escaped: _Times
    aliased: _Times
    uncertain: _Times


class Homogenized(AbstractModel):
    """The equation ∂u/∂t = ½ div ā∇u + U·∇u − λu, which u obeys among sparse obstacles.

    `homogenize` builds this equation. To solve with known coefficients, pass numbers.

    Attributes:
        diffusivity: ā.
        loss_rate: λ = ρ γ(v, K̂), per unit time.
        drift: U, or `None`. A concentration that U carries has the opposite sign.
    """

    diffusivity: Estimate
    loss_rate: Estimate
    drift: Point | None

    def __init__(
        self,
        diffusivity: Estimate | Numbers,
        loss_rate: Estimate | Numbers,
        drift: Numbers | None = None,
    ):
        if not isinstance(diffusivity, Estimate):
            matrix = as_floats("diffusivity", diffusivity, 2)
            diffusivity = make_estimate(as_covariance(diffusivity, len(matrix)), 0)
        if not isinstance(loss_rate, Estimate):
            rate = as_floats("loss_rate", loss_rate, 0)
            if not is_abstract(rate) and detached(rate) < 0:
                raise ValueError(f"loss_rate = {quote(rate)} is negative. Pass one ≥ 0.")
            loss_rate = make_estimate(rate, 0)
        self.diffusivity, self.loss_rate = diffusivity, loss_rate
        self.drift = as_velocity("drift", drift, self.dim)

    @property
    def dim(self) -> int:
        return self.diffusivity.value.shape[-1]

    def grid(
        self,
        *,
        low: Numbers,
        high: Numbers,
        resolution: int | Sequence[int] = 64,
        max_bytes: float = 4e9,
    ) -> Float[Array, "*grid d"]:
        """Return the points of `solve`, which are low + index (high − low) / resolution."""
        box, grid = (
            as_box(low, high, self.dim),
            as_counts("resolution", resolution, self.dim, 2),
        )
        cost = math.prod(map(float, grid)) * self.dim * box[0].dtype.itemsize
        within_limit(f"resolution = {resolution}", cost, "bytes", "max_bytes", max_bytes)
        return _grid_points(*box, grid)

    def solve(
        self,
        f: InitialData,
        times: Numbers,
        *,
        low: Numbers,
        high: Numbers,
        resolution: int | Sequence[int] = 64,
        max_bytes: float = 4e9,
        throw: bool = True,
    ) -> Estimate:
        """Return ū(t, x) in all of space, at the points of `grid`, indexed [time, x, y, z].

        The FFT takes the box as periodic, so ū must be negligible on its faces. A warning
        says when it is not, or when the grid is too coarse for `f`. The error holds both
        effects, also under `jit`, and the effects of the errors in ā and λ. The result is
        differentiable in everything that ā, λ and `f` are.

        Args:
            f: The initial data, from one point to a number, written with `jax.numpy`.
            times: One time or a list, from zero on, in any order.
            low: The box's lowest corner, or one number for all axes.
            high: The box's highest corner, which the grid leaves out.
            resolution: The points along every axis, or along each.
            max_bytes: A solve that needs more memory is refused.
            throw: If false, a failure gives NaN and a status instead of an exception.
        """
        check_initial_data(f, self.dim)
        ts = jnp.asarray(as_times("times", times), float)
        grid = as_counts("resolution", resolution, self.dim, 2)
        box = as_box(low, high, self.dim)
        cost = (
            math.prod(map(float, grid)) * (3.0 * len(ts) + _WORK_ARRAYS) * ts.dtype.itemsize
        )
        within_limit(f"resolution = {resolution}", cost, "bytes", "max_bytes", max_bytes)
        samples = evaluate(f, _grid_points(*box, grid))
        shifted = detached(evaluate(f, _grid_points(*box, grid, 0.5)))
        a, sides = self.diffusivity, box[1] - box[0]
        coefficients = a.value, detached(a.error), self.drift
        heat = _spread_heat(samples, shifted, sides, *coefficients, ts)
        u, error, status = self._with_loss(heat, ts, sides)
        if not under_jit_or_vmap(heat):
            _warn_of_truncation(detached(heat), low, high, resolution)
        shape = np.asarray(times).shape + grid
        u, error = u.reshape(shape), error.reshape(shape)
        return make_estimate(u, error, status, throw=throw, resolution=grid)

    @eqx.filter_jit
    def _with_loss(
        self, heat: _Heat, ts: _Times, sides: Point
    ) -> tuple[Array, Array, Status]:
        def by_time(x: _Times) -> Array:
            return x.reshape(-1, *[1] * self.dim)

        rate = self.loss_rate
        left = by_time(jnp.exp(-rate.value * ts))
        size = jnp.abs(heat.u).max(range(1, heat.u.ndim))
        rounding = 8 * jnp.finfo(ts.dtype).eps * size
        truncation = by_time(heat.escaped + heat.aliased + heat.uncertain + rounding)
        error = left * (truncation + jnp.abs(heat.u) * by_time(ts * detached(rate.error)))
        valid = is_covariance(self.diffusivity.value) & (rate.value >= 0)
        invalid = ~(valid & (sides > 0).all()), Status.invalid_input
        status = first_failure(invalid, (~all_finite(heat), Status.not_finite))
        return left * heat.u, error, status


def _grid_points(
    low: Point, high: Point, resolution: tuple[int, ...], shift: float = 0.0
) -> Float[Array, "*grid d"]:
    """Return the points low + (index + shift) (high − low) / resolution."""
    places = [jnp.arange(n, dtype=low.dtype) + shift for n in resolution]
    axes = [low[i] + x * ((high[i] - low[i]) / len(x)) for i, x in enumerate(places)]
    return _product_of(axes)


@jax.jit
def _product_of(axes: list[Array]) -> Float[Array, "*grid d"]:
    """Return the grid on these `axes`. Compiling it stores no array but the result."""
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), -1)


@eqx.filter_jit
def _spread_heat(
    f: _Field,
    shifted: _Field,
    sides: Point,
    a: Matrix,
    a_error: Matrix,
    drift: Point | None,
    times: _Times,
) -> _Heat:
    """Return the evolved samples `f`. The `shifted` samples lie half a cell further on."""
    waves = zip(half_spectrum_modes(f.shape), f.shape, strict=True)
    turns = [jnp.asarray(m / n, f.dtype) for m, n in waves]  # These are per cell.
    k = tuple(c * (math.tau * f.shape[i] / sides[i]) for i, c in enumerate(turns))
    decay = _half_form(a, k)
    uncertainty = _half_form(a_error, tuple(jnp.abs(c) for c in k))
    modes = jnp.fft.rfftn(f)
    unshift = jnp.exp(-1j * math.pi * jnp.asarray(sum(turns), modes.dtype))
    aliases = jnp.fft.rfftn(shifted) * unshift - modes
    # The faces are watched with |f|, since opposite signs could cancel there.
    envelope = jnp.fft.rfftn(jnp.abs(f))
    at_start = _on_faces(jnp.abs(f), jnp.zeros_like(sides))

    def at_time(t: Scalar) -> _Heat:
        moves = jnp.zeros_like(sides) if drift is None else drift * t
        carrying = jnp.exp(1j * jnp.asarray(dot(k, tuple(moves)), modes.dtype))

        def evolved(modes: Complex[Array, "*modes"]) -> _Field:
            return jnp.fft.irfftn(modes * jnp.exp(-t * decay).astype(modes.dtype), f.shape)

        swept = detached(moves / sides)
        escaped = jnp.maximum(_on_faces(evolved(envelope), swept), at_start)
        aliased = jnp.abs(evolved(aliases)).max()
        uncertain = jnp.abs(evolved(modes * (t * uncertainty).astype(modes.dtype))).max()
        moved = (t > 0).astype(t.dtype)  # At time zero the samples are the answer.
        return _Heat(evolved(modes * carrying), moved * escaped, moved * aliased, uncertain)

    return jax.lax.map(at_time, times)


def _half_form(matrix: Matrix, k: Coordinates) -> Float[Array, "*modes"]:
    axes = range(len(k))
    return jnp.asarray(sum(matrix[i, j] * k[i] * k[j] for i in axes for j in axes)) / 2


def _on_faces(u: _Field, swept: Point) -> Scalar:
    """Return the largest u that the faces meet as they move by `swept` times the sides."""

    def along(axis: int, n: int) -> Scalar:
        index, cells = jnp.arange(n, dtype=u.dtype), swept[axis] * n
        seen = (index <= jnp.maximum(cells, 0)) | (index >= n - 1 + jnp.minimum(cells, 0))
        slabs = jnp.moveaxis(u, axis, 0).reshape(n, -1).max(1)
        return slabs.max(where=seen, initial=-jnp.inf)

    return functools.reduce(jnp.maximum, (along(*x) for x in enumerate(u.shape)))


def _warn_of_truncation(
    heat: _Heat, low: Numbers, high: Numbers, resolution: int | Sequence[int]
) -> None:
    size = np.abs(np.asarray(heat.u)).reshape(len(heat.u), -1).max(1)
    with np.errstate(divide="ignore", invalid="ignore"):
        escaped, aliased = np.fmax.reduce(np.array([heat.escaped, heat.aliased]) / size, 1)
    # Each fault shows a little in the other's measure, so the greater is the cause.
    if escaped > max(_NOTICEABLE, aliased):
        warn(
            f"The box from low = {quote(low)} to high = {quote(high)} is too small: its "
            f"faces see {escaped:.2g} of the solution's peak, and that wraps round. "
            "Pass a larger box.",
        )
    elif aliased > _NOTICEABLE:
        warn(
            f"resolution = {resolution} is too coarse for f: shifting the grid changes the "
            f"solution by {aliased:.2g} of its peak. Raise it, or pass a smaller box.",
        )
