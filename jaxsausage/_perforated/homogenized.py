"""The homogenized equation ∂u/∂t = ½ div ā∇u + U·∇u − λu: its coefficients and solution."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._capacity.ellipsoid import unit_ball_capacity
from .._core.arithmetic import dot
from .._core.checks import all_finite, as_counts, as_floats, as_times, quote, within_limit
from .._core.compiling import jit
from .._core.control import at_once
from .._core.estimate import Estimate, Outcome, make_estimate
from .._core.functions import lifted
from .._core.monte_carlo import MAX_BYTES, MAX_STEPS, RTOL
from .._core.origin import SYSTEMATIC
from .._core.printing import AbstractModel
from .._core.status import Status, first_failure, warn
from .._core.transforms import detached, is_abstract, under_jit_or_vmap
from .._core.types import Coordinates, KeyLike, Matrix, Numbers, Point, Scalar
from .._diffusivity.effective_diffusivity import adaptive_diffusivity, effective_diffusivity
from .._diffusivity.resolution import MAX_POINTS, MAX_WORK, CellLimits
from .._flows.spectral import half_spectrum_modes
from .._growth.growth_rate import growth_rate
from .._growth.plan import Plan, diffusivity_rtol
from .._sde.diffusion import Diffusion, as_covariance, as_velocity, is_covariance
from .._sde.whitening import mixing_time
from .._shapes.mixture import kinds, shares
from .._shapes.solids import unit_ball_volume
from .checks import InitialData, as_box, check_initial_data, evaluate
from .obstacles import Obstacles, check_poisson

_Field = Float[Array, "*grid"]
_Times = Float[Array, " times"]

_NOTICEABLE = 1e-3  # A warning comes once the box or the grid errs by this share of u.
_WORK_ARRAYS = 16  # A solve holds this many arrays of the grid's size, beside its result.

# For balls in three dimensions that fill a share φ of space, survival over a mean
# lifetime falls short of the limit by a factor of about exp(−2√φ): 18% at this share.
_CROWDED = 0.01
_UNMIXED = 0.25  # The time that a cell takes to mix, over a path's mean lifetime.
_STIRRED = 1.1  # ā over a, below which it does not matter whether cells mix.


class _Heat(NamedTuple):
    """The solution at each time, and three bounds on its error."""

    u: Float[Array, "times ..."]
    # The largest value that has reached the box's faces, and so wraps round.
    escaped: _Times
    aliased: _Times  # The change when f is sampled half a cell further on.
    uncertain: _Times  # The effect of the error in ā.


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
        box = as_box(low, high, self.dim)
        grid = as_counts("resolution", resolution, self.dim, 2)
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
        arrays = 3.0 * len(ts) + _WORK_ARRAYS
        cost = math.prod(map(float, grid)) * arrays * ts.dtype.itemsize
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

    @jit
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


@jit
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


def homogenize(
    process: Diffusion,
    obstacles: Obstacles,
    *,
    key: KeyLike,
    rtol: float | None = None,
    plan: Plan | None = None,
    resolution: int | Sequence[int] | None = None,
    dt: float | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    max_points: float = MAX_POINTS,
    max_work: float = MAX_WORK,
    progress: bool | None = None,
    throw: bool = True,
) -> Homogenized:
    """Return the equation that u obeys in the limit of sparse obstacles.

    Its `diffusivity` is ā, its `loss_rate` is ρ γ(v, K̂) for the reflected shape K̂, and its
    `drift` is the process's. They can be differentiated, in the amplitude and the radius
    among others.

    It warns if the limit is far off: if balls of the obstacles' capacity would fill over
    1% of space, or if paths are lost before they have crossed the flow's cells. Under
    `jit` it cannot warn. The errors leave this distance out: `survival` shows it.

    The arguments that are not listed are `growth_rate`'s, but `max_points` and `max_work`
    are `effective_diffusivity`'s.

    Args:
        obstacles: The law of the field. Its shape may be a `Mixture`.
        rtol: The loss rate's relative error. By default 0.01.
        plan: The result of `plan(process, obstacles.shape.reflected())`.
        resolution: The grid for ā, as in `effective_diffusivity`. Under `jit` or `vmap` it
            is static, and by default ā takes the coarser of two that is fine enough.
    """
    check_poisson(process, obstacles, may_mix=True)
    process, obstacles = lifted((process, obstacles))
    shape = obstacles.shape.reflected()
    paths = {"dt": dt, "solver": solver, "progress": progress}
    paths |= {"max_steps": max_steps, "max_bytes": max_bytes}
    gamma = growth_rate(process, shape, key=key, rtol=rtol, plan=plan, throw=throw, **paths)
    if resolution is None and (plan is not None or under_jit_or_vmap(process)):
        accuracy = diffusivity_rtol(plan.rtol if plan else rtol or RTOL)
        limits, grid = CellLimits(max_points, max_work), plan and plan.resolution
        a = adaptive_diffusivity(process, accuracy, limits, grid).estimate(
            throw, SYSTEMATIC
        )
    else:
        cell = {"max_points": max_points, "max_work": max_work, "throw": throw}
        a = effective_diffusivity(process, resolution=resolution, **cell)
    limit = Homogenized(a, _loss_rate(gamma, obstacles, throw), process.drift)
    if not under_jit_or_vmap(limit):
        _warn_if_far_from_limit(*detached((process, obstacles, limit)))
    return limit


@at_once
def _loss_rate(gamma: Estimate, obstacles: Obstacles, throw: bool) -> Estimate:
    rho, invalid = obstacles.intensity, ~obstacles.is_valid()
    own = first_failure((invalid, Status.invalid_input))
    error, bias = (rho * x for x in (gamma.error, gamma.settings["bias"]))
    rate = Outcome(rho * gamma.value, error, bias, own, gamma.settings).estimate(throw)
    # γ has already raised or warned of its own status.
    status = Status.where(invalid, Status.invalid_input, gamma.status)
    return Estimate(rate.value, rate.error, status, rate.settings, gamma._origin)


def _warn_if_far_from_limit(
    process: Diffusion, obstacles: Obstacles, limit: Homogenized
) -> None:
    rho, rate = float(obstacles.intensity), float(limit.loss_rate)
    a = np.asarray(limit.diffusivity.value, np.float64)
    molecular = np.asarray(process.noise_covariance, np.float64)
    if not (np.isfinite(rate) and np.isfinite(a).all()):
        return
    filled = rho * _volume_of_equal_capacity(rate / rho, a)
    if process.relative_velocity is not None and process.relative_velocity.any():
        # Speed raises γ, but not the room that an obstacle takes.
        widths = np.array(
            [np.ptp(x.bounds(), axis=0).max() for x in kinds(obstacles.shape)]
        )
        filled = min(filled, rho * np.dot(shares(obstacles.shape), widths ** len(a)))
    mixing = float(mixing_time(process))
    if filled > _CROWDED:
        reason = f"balls of their capacity would fill {filled:.1%} of space"
    elif rate * mixing > _UNMIXED and np.trace(a) > _STIRRED * np.trace(molecular):
        reason = f"a path lasts about {1 / rate:.3g}, and a cell takes {mixing:.3g} to mix"
    else:
        return
    warn(
        f"At intensity = {quote(obstacles.intensity)} the obstacles are too dense for the "
        f"homogenized limit: {reason}. Use survival or mean_solution, which hold at any "
        "intensity.",
    )


def _volume_of_equal_capacity(gamma: float, a: np.ndarray) -> float:
    """Return the volume of the set of capacity γ that is a ball to the diffusivity."""
    half, stretch = len(a) / 2, math.sqrt(np.linalg.det(a))
    square_radius = (gamma / stretch / unit_ball_capacity(len(a))) ** (1 / (half - 1))
    return stretch * unit_ball_volume(len(a)) * square_radius**half
