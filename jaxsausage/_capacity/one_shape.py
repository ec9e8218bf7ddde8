"""The capacity of one shape: its closed form, or the share of walks that hit it."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from .._core.checks import all_finite
from .._core.compiling import jit
from .._core.control import at_once, in_turn
from .._core.estimate import real
from .._core.monte_carlo import Budget, Cost
from .._core.status import Status, first_failure, has_failed
from .._core.transforms import detached, has_tracers, on_host
from .._core.types import Matrix, Scalar
from .._sde.diffusion import Diffusion
from .._sde.discretisation import as_array
from .._sde.estimate import estimate
from .._sde.extrapolation import Checked
from .._sde.problem import AbstractProblem, Factors, Trial
from .._shapes.base import AbstractShape, Transformed
from .._shapes.ellipsoid import Ellipsoid
from .ellipsoid import ellipsoid_capacity, mean_over_turns
from .gradient import unit_with_log_gradient
from .walk_on_spheres import Walks, launch_sphere

_PILOT = 1024  # Rows.
_WALKS_PER_BATCH = 1e6  # Those of a value, for each batch of a derivative.
# A row has one orientation, which would be most of the noise of a longer row.
_TURNED_QUOTA = 32
_ORDER = 8  # That of the mean over an ellipsoid's orientations.
_SHELL_SHARE = 1 / 30  # The shell's greatest bias, as a share of the standard error.


class Request(NamedTuple):
    noise: Diffusion
    noise_error: Array | None
    key: PRNGKeyArray | None
    walks: int | None
    budget: Budget


class Capacity(NamedTuple):
    """A capacity, and its errors due to the walks, to the method and to the noise's own."""

    value: Any
    of_walks: Any
    of_method: Any
    of_noise: Any
    walks: Any
    status: Status


def of_shape(
    shape: AbstractShape, request: Request, roughness: Any = 1.0, kinds: int = 1
) -> Capacity:
    """Return the capacity of a shape, which may be one of several `kinds`.

    Its walks stop at `roughness` times the noise that `rtol` allows.
    """
    if not has_closed_form(shape):
        return _by_walks(shape, request, roughness, kinds)
    value, own, inherited, status = _closed_form(shape, *request[:2])
    return Capacity(value, 0.0, own, inherited, 0.0, status)


def check_walks(shape: AbstractShape, request: Request) -> None:
    """Raise if the shape takes walks that the request does not allow."""
    if has_closed_form(shape):
        return
    *_, key, walks, budget = request
    if key is None:
        name = "randomly turned " * shape.turns_randomly + type(_body(shape)).__name__
        raise ValueError(
            f"key = None, but a {name} has no closed-form capacity, so it takes random "
            "walks. Pass an integer seed, such as key=0."
        )
    text = f"rtol = {budget.rtol:g}" if walks is None else f"walks = {walks:g}"
    budget.check(text, Cost(1, 0), walks or budget.rtol**-2)


class _HitChance(AbstractProblem):
    """The share of walks from the launch sphere that hit, in rows of `quota` walks."""

    walks: Walks
    quota: int
    rtol: Any

    def discretise(self, factors: Factors) -> Trial:
        status = first_failure((on_host(self.walks.quota) == 0, Status.invalid_input))
        cost = Cost(self.quota, self.walks.launch.shape.dim + 2)
        return Trial((self.walks,), cost, status, None, _PILOT, self.rtol**-2 / self.quota)

    def result(self, trial: Trial, *tallies: Any) -> Checked:
        hits, _, finite, finished = tallies[0]
        # Two unseen walks keep the error honest when nearly all hit, or all miss.
        share, error = hits.mean / self.quota, hits.error(2**0.5) / self.quota
        is_lost, is_stuck = finite.mean < 1, finished.mean < 1
        status = first_failure(
            (is_lost, Status.not_finite), (is_stuck, Status.not_converged)
        )
        result = Checked.unbiased(share, error, self.rtol * share, hits.count)
        return result._replace(details=status).eased(has_failed(status))


@in_turn
def _by_walks(
    shape: AbstractShape, request: Request, roughness: Any, kinds: int
) -> Capacity:
    noise, noise_error, key, walks, budget = request
    assert key is not None
    expected = walks or budget.rtol**-2
    bias = jnp.asarray(_SHELL_SHARE * min(expected**-0.5, budget.rtol, 1e-2))
    # A row is `quota` walks in turn. More of them even out the rows' lengths.
    most = _TURNED_QUOTA if shape.turns_randomly else 256
    quota = min(math.ceil((walks or expected / kinds) / (8 * _PILOT)), most)
    kernel = _walks(detached(shape), detached(noise), key, bias, np.array(quota, np.int32))
    if walks is not None:  # They have passed the limit, and may now be rounded up.
        rows = max(math.ceil(walks / quota), 2)
        budget = budget.but(count=rows, max_steps=2 * rows * quota)
    run = estimate(_HitChance(kernel, quota, real(roughness) * budget.rtol), budget)
    sphere, inherited = _launch_capacity(shape, noise, noise_error, kernel, expected)
    share, spread = as_array(run.result.value), as_array(run.result.noise)
    value, errors, is_finite = _from_walks(sphere, inherited, kernel, share, spread)
    own = ~on_host(is_finite), Status.not_finite
    status = first_failure(run.trial.status, own, run.result.details, run.status)
    return Capacity(value, *errors, real(run.steps), status)


def _body(shape: AbstractShape) -> AbstractShape:
    return shape.shape if isinstance(shape, Transformed) else shape


def has_closed_form(shape: AbstractShape) -> bool:
    is_served = shape.dim == 3 or not shape.turns_randomly
    return shape.is_ball or (isinstance(_body(shape), Ellipsoid) and is_served)


def _own_covariance(shape: Transformed, noise: Diffusion) -> Matrix | None:
    """Return the covariance over its mean variance, along the unrotated shape's axes."""
    if noise.is_isotropic:
        return None
    unit = noise.noise_covariance / noise.variance
    if shape.matrix is None:
        return unit
    return jnp.einsum("ki,kl,lj", shape.matrix, unit, shape.matrix, precision="highest")


def _evaluate(
    unit_capacity: Callable[[AbstractShape, Array | None], Scalar],
    shape: AbstractShape,
    noise: Diffusion,
    noise_error: Array | None,
) -> tuple[Scalar, Scalar]:
    """Return the capacity at the true scale, and the error that the noise's brings."""

    def value(noise: Diffusion, shape: Transformed) -> Scalar:
        own = unit_capacity(shape.shape, _own_covariance(shape, noise))
        return own * shape.scale ** (shape.dim - 2) * noise.variance

    shape = shape.as_transformed()
    if noise_error is None:
        return value(noise, shape), jnp.zeros(())
    # The entries' errors may be correlated, so they add up in full.
    gradient = eqx.filter_grad(value)(*detached((noise, shape))).covariance
    return value(noise, shape), jnp.sum(jnp.abs(gradient) * noise_error)


@at_once
@jit
def _closed_form(
    shape: AbstractShape, noise: Diffusion, noise_error: Array | None
) -> tuple[Scalar, Scalar, Scalar, Status]:
    """Return the capacity, its own error, that due to the noise, and a status."""

    def unit_capacity(body: AbstractShape, a: Matrix | None, order: int = _ORDER) -> Scalar:
        ball = jnp.full(body.dim, body.feature_size())
        axes = body.semi_axes if isinstance(body, Ellipsoid) else ball
        a = jnp.eye(body.dim) if a is None else a
        if shape.turns_randomly:
            return mean_over_turns(axes, a, order)
        return ellipsoid_capacity(axes, a)

    value, inherited = _evaluate(unit_capacity, shape, noise, noise_error)
    error = 4 * shape.dim * jnp.finfo(value.dtype).eps * value
    if shape.turns_randomly:
        coarser = functools.partial(unit_capacity, order=_ORDER // 2)
        error += abs(detached(value - _evaluate(coarser, shape, noise, None)[0]))
    status = first_failure(
        (~(shape.is_valid() & noise.is_valid()), Status.invalid_input),
        (~(all_finite(value) & (value > 0)), Status.not_finite),
    )
    return value, error, inherited, status


@jit
def _walks(
    shape: AbstractShape, noise: Diffusion, key: PRNGKeyArray, bias: Scalar, n: ArrayLike
) -> Walks:
    """Return rows of `n` walks, or of none if the model is not valid."""
    shape = shape.as_transformed()
    launch = launch_sphere(
        shape.shape, _own_covariance(shape, noise), bias, shape.turns_randomly
    )
    return Walks(launch, key, jnp.where(shape.is_valid() & noise.is_valid(), n, 0))


def _launch_capacity(
    shape: AbstractShape,
    noise: Diffusion,
    noise_error: Array | None,
    walks: Walks,
    count: float,
) -> tuple[Scalar, Scalar]:
    """Return the launch sphere's capacity, with the shape's logarithmic derivatives."""
    batches = math.ceil(count / _WALKS_PER_BATCH)
    # Outside `jit`, a derivative's walks can use every core, and can warn.
    compiled = not has_tracers(shape, noise) and noise_error is None
    evaluate = _evaluate_compiled if compiled else _evaluate
    unit_capacity = eqx.Partial(_sphere_capacity, walks, batches)
    return evaluate(unit_capacity, shape, noise, noise_error)


def _sphere_capacity(
    walks: Walks, batches: int, body: AbstractShape, covariance: Array | None
) -> Scalar:
    return walks.launch.capacity * unit_with_log_gradient(body, covariance, walks, batches)


_evaluate_compiled = jit(_evaluate)


@jit
def _from_walks(
    sphere: Scalar, inherited: Scalar, walks: Walks, share: Scalar, spread: Scalar
) -> tuple[Scalar, tuple[Scalar, Scalar, Scalar], Bool[Array, ""]]:
    errors = sphere * spread, sphere * share * walks.launch.bias, share * inherited
    return share * sphere, errors, all_finite(sphere) & (sphere > 0)
