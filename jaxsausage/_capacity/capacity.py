"""The capacity of a shape, for any covariance."""

import functools
import operator
from typing import Any

import equinox as eqx
import numpy as np

from .._core.checks import as_count
from .._core.estimate import Estimate, Outcome, count_if_any, values_of
from .._core.monte_carlo import MAX_BYTES, Budget
from .._core.origin import SYSTEMATIC, Origin, mixed
from .._core.propagation import origin_of_all
from .._core.random import as_key
from .._core.settings import Derived
from .._core.transforms import detached, is_abstract, namespace, on_host
from .._core.types import KeyLike, Numbers
from .._flows.named import Still
from .._sde.diffusion import Diffusion, check_pair, check_shape, check_transient
from .._shapes.base import AbstractShape
from .._shapes.mixture import Mixture, kinds, prepared, shares
from .._shapes.orientation import RandomlyTurned
from .mixtures import of_mixture
from .one_shape import Request, check_walks, has_closed_form, of_shape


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
    request = Request(noise, noise_error, key, walks, budget)
    for kind in (each := [_as_seen(x, noise) for x in kinds(shape)]):
        check_walks(kind, request)
    if isinstance(shape, Mixture):
        found = of_mixture(each, shares(shape), request)
    else:
        found = of_shape(each[0], request)
    errors, origin = on_host(detached(found[1:4])), SYSTEMATIC
    error = functools.reduce(namespace(errors).hypot, errors)
    if noise_error is not None or not all(map(has_closed_form, each)):
        origins = origin if key is None else Origin.of_key(key), SYSTEMATIC, source
        origin = mixed(error, *zip(origins, errors, strict=True))
    outcome = Outcome(found.value, error, None, found.status, _settings(found.walks))
    return outcome.estimate(throw, origin)


def _as_seen(shape: AbstractShape, noise: Diffusion) -> AbstractShape:
    """Return the shape without a random orientation, if the noise could not tell that."""
    is_idle = isinstance(shape, RandomlyTurned) and noise.is_isotropic
    return shape.fixed() if is_idle else shape  # pyright: ignore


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
