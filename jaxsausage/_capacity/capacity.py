"""The capacity of a shape, for any covariance."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from .._core.checks import all_finite, as_count
from .._core.compiling import jit
from .._core.control import at_once, in_turn, map_alike
from .._core.estimate import Estimate, Outcome, count_if_any, real, values_of
from .._core.monte_carlo import MAX_BYTES, Budget, Cost
from .._core.origin import SYSTEMATIC, Origin, mixed
from .._core.propagation import origin_of_all
from .._core.random import Stream, as_key, subkey
from .._core.settings import Derived
from .._core.statistics import weighted_errors
from .._core.status import Status, first_failure, has_failed, worst
from .._core.transforms import (
    detached,
    has_tracers,
    is_abstract,
    on_host,
    under_jit_or_vmap,
)
from .._core.types import KeyLike, Matrix, Numbers, Scalar
from .._flows.named import Still
from .._sde.diffusion import Diffusion, check_pair, check_shape, check_transient
from .._sde.discretisation import as_array
from .._sde.estimate import estimate
from .._sde.extrapolation import Checked
from .._sde.problem import AbstractProblem, Factors, Trial
from .._shapes.base import AbstractShape, Transformed
from .._shapes.ellipsoid import Ellipsoid
from .._shapes.mixture import Mixture, kinds, prepared, shares
from .._shapes.orientation import RandomlyTurned
from .ellipsoid import ellipsoid_capacity, mean_over_turns
from .gradient import unit_with_log_gradient
from .walk_on_spheres import Walks, launch_sphere

_PILOT = 1024  # Rows.
_WALKS_PER_BATCH = 1e6  # Those of a value, for each batch of a derivative.
_ROUGH_WALKS = 2**13  # So many tell a kind's share of a mixture.
_TURNED_QUOTA = (
    32  # A row has one orientation, which would be most of a longer one's noise.
)
_ORDER = 8  # That of the mean over an ellipsoid's orientations.
_SHELL_SHARE = 1 / 30  # The shell's greatest bias, as a share of the standard error.


def capacity(
    shape: AbstractShape | Mixture,
    key: KeyLike | None = None,
    rtol: float | None = 1e-3,
    *,
    epsilon: Numbers | None = None,
    kappa: Numbers | None = None,
    covariance: Numbers | Estimate | None = None,
    process: Diffusion | None = None,
    walks: int | None = None,
    max_walks: float = 1e9,
    progress: bool | None = None,
    throw: bool = True,
) -> Estimate:
    """Return the capacity of a shape, which is its sausage's growth rate in still fluid.

    It is the capacity for the generator ½ div a∇, so a ball in three dimensions has
    2π ε² r = 4π κ r. Electrostatic tables list it divided by 2π, at ε = 1.

    Balls, ellipsoids and discs have a closed form, which is differentiable in everything.
    Other shapes take walk-on-spheres. That is differentiable in the noise, in `scaled`,
    `rotated` and `translated`, in the sizes of a `Box`, `Cylinder` or `HexPrism`, and in
    the centres and radii of `Balls`. Any other derivative raises `NotImplementedError`.
    `progress` and `throw` are as in `growth_rate`.

    Args:
        shape: The set K, in three or more dimensions. For a `Mixture` the result is the
            mean over its obstacles, and `walks` and `max_walks` hold for each kind.
        key: A random key or an integer seed. A closed form needs none.
        rtol: Walks are drawn until their standard error is this share of the value.
        epsilon: The noise's strength, a = ε² I. With no noise given, ε = 1.
        kappa: The molecular diffusivity, a = 2κ I.
        covariance: The matrix a, or the `Estimate` of ā, whose error is carried over.
        process: A `Diffusion`, whose noise stands in for those three. Its flow and its
            velocities play no part.
        walks: A fixed number of walks. It is rounded up to fill a row, and `rtol`
            then bounds only the bias.
        max_walks: The most walks to draw. A request that clearly needs more is refused.
    """
    check_shape(shape, may_mix=True)
    check_transient("capacity", shape.dim)
    shape = prepared(shape)
    limits, work = (max_walks, MAX_BYTES, progress, throw), ("walks", "max_walks")
    budget = Budget.of("capacity", rtol, None, *limits, default=1e-3, work=work)
    walks = None if walks is None else as_count("walks", walks)
    key = None if key is None else as_key(key)
    noise_error, source = None, SYSTEMATIC
    if isinstance(covariance, Estimate):
        noise_error, source = detached(covariance.error), origin_of_all(covariance)
    noise = _as_noise(shape, process, epsilon=epsilon, kappa=kappa, covariance=covariance)
    request = _Request(noise, noise_error, key, walks, budget)
    for kind in (each := [_as_seen(x, noise) for x in kinds(shape)]):
        _check_walks(kind, request)
    if isinstance(shape, Mixture):
        found, sizes = _of_mixture(each, shares(shape), request)
    else:
        found, sizes = _of_kind(each[0], request)
    if noise_error is None and all(map(has_closed_form, each)):
        return found.estimate(throw, SYSTEMATIC)
    origins = SYSTEMATIC if key is None else Origin.of_key(key), SYSTEMATIC, source
    return found.estimate(throw, mixed(found.error, *zip(origins, sizes, strict=True)))


class _Request(NamedTuple):
    noise: Diffusion
    noise_error: Array | None
    key: PRNGKeyArray | None
    walks: int | None
    budget: Budget


def _as_seen(shape: AbstractShape, noise: Diffusion) -> AbstractShape:
    """Return the shape without a random orientation, if the noise could not tell that."""
    is_idle = isinstance(shape, RandomlyTurned) and noise.is_isotropic
    return shape.fixed() if is_idle else shape  # pyright: ignore


def _check_walks(shape: AbstractShape, request: _Request) -> None:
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


def _of_kind(
    shape: AbstractShape, request: _Request, roughness: Any = 1.0, kinds: int = 1
) -> tuple[Outcome, tuple]:
    """Return the capacity, and the errors due to walks, to the method and to the noise."""
    if not has_closed_form(shape):
        return _by_walks(shape, *request, roughness, kinds)
    value, own, inherited, status = _closed_form(shape, *request[:2])
    return Outcome(value, own + inherited, None, status, _settings(0.0)), (
        0.0,
        own,
        inherited,
    )


def _of_mixture(
    each: list[AbstractShape], weights: Array, request: _Request
) -> tuple[Outcome, tuple]:
    """Return `_of_kind` for the mean. Walks go in proportion to the kinds' shares of it."""
    numbers, count = np.arange(len(each), dtype=np.uint32), len(each)

    def run(each: list, request: _Request, stream: Stream, roughness: Array) -> list:
        def of_kind(pick: Callable) -> tuple:
            key = request.key
            key = None if key is None else subkey(subkey(key, stream), pick(numbers))
            found, sizes = _of_kind(
                pick(each), request._replace(key=key), pick(roughness), count
            )
            return found.value, found.settings["walks"].numbers[0], *sizes, found.status

        *columns, statuses = zip(
            *map_alike(of_kind, each, under_jit_or_vmap(each, request)), strict=True
        )
        return [*(jnp.asarray(x, float) for x in columns), statuses]

    roughness, spent = jnp.ones(count), 0.0
    if count > 1 and request.walks is None and not all(map(has_closed_form, each)):
        rough = detached(request._replace(noise_error=None, walks=_ROUGH_WALKS))
        values, spent, *_ = run(detached(each), rough, Stream.SMALLER_COPY, roughness)
        parts = detached(weights) * jnp.maximum(values, 0.01 * values.max())
        roughness, spent = 0.9 * jnp.sqrt(jnp.fmin(parts.sum() / parts, 1e4)), spent.sum()
    values, walks, noises, *sizes, statuses = run(each, request, Stream.KINDS, roughness)
    value, fixed = (weights * values).sum(), detached(weights)
    sizes = (
        weighted_errors(fixed, noises, 0 * noises)[0],
        *((fixed * x).sum() for x in sizes),
    )
    invalid = first_failure((~jnp.isfinite(fixed).all(), Status.invalid_input))
    error = jnp.hypot(jnp.hypot(sizes[0], sizes[1]), sizes[2])
    settings = _settings(real(walks.sum() + spent))
    return Outcome(value, error, None, worst(invalid, *statuses), settings), sizes


def _as_noise(
    shape: AbstractShape | Mixture, process: Diffusion | None, **ways: Any
) -> Diffusion:
    """Return a process in still fluid, whose noise was given in one way or in none."""
    still = Still(dim=shape.dim)
    given = {name: values_of(x) for name, x in ways.items() if x is not None}
    if process is None:
        return Diffusion(still, **(given or {"epsilon": 1.0}))
    if given:
        raise ValueError(
            f"process already gives the noise, and so does {' and '.join(given)}. "
            "Pass only one."
        )
    check_pair(process, shape, may_mix=True)
    motions = operator.attrgetter("flow", "drift", "obstacle_velocity")
    return eqx.tree_at(motions, process, (still, None, None), is_leaf=lambda x: x is None)


def _settings(walks: Any) -> dict[str, Derived]:
    return {"method": Derived(_method, (walks,)), "walks": Derived(count_if_any, (walks,))}


def _method(walks: Any) -> str:
    return "walk-on-spheres" if is_abstract(walks) or np.any(walks) else "closed form"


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
    shape: AbstractShape,
    noise: Diffusion,
    noise_error: Array | None,
    key: Any,
    walks: int | None,
    budget: Budget,
    roughness: Any,
    kinds: int,
) -> tuple[Outcome, tuple[Scalar, ...]]:
    """Return `_of_kind`, with `roughness` times the noise that `rtol` allows."""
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
    value, error, sizes, is_finite = _from_walks(sphere, inherited, kernel, share, spread)
    own = ~on_host(is_finite), Status.not_finite
    status = first_failure(run.trial.status, own, run.result.details, run.status)
    return Outcome(value, error, None, status, _settings(real(run.steps))), sizes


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
) -> tuple[Scalar, Scalar, tuple[Scalar, ...], Bool[Array, ""]]:
    sizes = sphere * spread, sphere * share * walks.launch.bias, share * inherited
    error = jnp.hypot(jnp.hypot(sizes[0], sizes[1]), sizes[2])
    return share * sphere, error, sizes, all_finite(sphere) & (sphere > 0)
