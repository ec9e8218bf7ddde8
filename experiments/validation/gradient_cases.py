"""Seeded families of problems, each with one parameter to differentiate in.

Every length is in units of the period over 2π. A family returns `build(θ)`, which gives
the model, and γ is compared at θ = 0, with θ the relative change of something.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

import jaxsausage as js


class Case(NamedTuple):
    """`build(θ, extra)` is the model. The `extra` numbers are differentiated in as well.

    Attributes:
        step: The shorter step in θ, for a difference.
        solid: If the fluid is at rest, a shape of θ whose `capacity` is γ.
    """

    family: str
    radius: float
    build: Callable
    step: float = 0.2
    solid: Callable | None = None
    extra: np.ndarray | None = None


def _noise(random):
    return random.uniform(0.45, 0.9)


def _covariance(random):
    turn = Rotation.random(rng=random).as_matrix()
    return turn @ np.diag(random.uniform(0.15, 0.7, 3)) @ turn.T


def _planar_modes(random):
    waves = np.array([[1, 0, 0], [0, 1, 0], [1, 1, 0], [1, -1, 0]])
    across = np.cross(waves, [0, 0, 1]) / np.linalg.norm(waves, axis=1, keepdims=True)
    return waves, across, random.normal(0, 0.5, (2, len(waves), 1))


def _fourier(random, r, many):
    waves, across, sizes = _planar_modes(random)
    change = sizes * random.uniform(-0.5, 1.5, sizes.shape)
    epsilon = (2 if many else 0.7) * _noise(random)

    def build(theta, extra):
        cos, sin = (sizes + theta * change + (0 if extra is None else extra)) * across[None]
        return js.Diffusion(js.FourierFlow(waves, cos, sin), epsilon), js.Ball(r)

    return build, np.zeros(sizes.shape) if many else None


def one_fourier_direction(random, r):
    return Case("Fourier, one direction", r, _fourier(random, r, False)[0])


def all_fourier_coefficients(random, r):
    """Enough of them, at a low enough Péclet number, for the score to be the cheaper."""
    build, extra = _fourier(random, r := min(r, 1.0), True)
    # In so weak a flow γ is nearly quadratic, and a long step does no harm.
    return Case("Fourier, every coefficient", r, build, 0.4, extra=extra)


class _Jet(eqx.Module):
    """Cells, and a shear of some `strength` whose `sharpness` turns it into layers."""

    strength: jax.Array
    sharpness: jax.Array

    def __call__(self, x):
        shear = self.strength * jnp.tanh(self.sharpness * jnp.sin(x[1]))
        cells = -jnp.sin(x[0]) * jnp.cos(x[1]), jnp.cos(x[0]) * jnp.sin(x[1])
        return jnp.array([cells[0] / 2 + shear, cells[1] / 2, 0.0])


def custom_flow(random, r):
    values, epsilon = random.uniform([0.7, 0.5], [1.5, 1.5]), _noise(random)
    varied = np.eye(2)[random.integers(2)]

    def build(theta, _):
        jet = _Jet(*jnp.asarray(values * (1 + theta * varied)))
        return js.Diffusion(js.CustomFlow(jet), epsilon), js.Ball(r)

    return Case("CustomFlow", r, build)


def period(random, r):
    flow, epsilon = js.TaylorGreen(random.uniform(0.7, 2)), _noise(random)
    axes = np.array([[1.0, 1, 1], [1, 0, 0], [0, 1, 0]])[random.integers(3)]

    def build(theta, _):
        wider = eqx.tree_at(lambda f: f.period, flow, flow.period * (1 + theta * axes))
        return js.Diffusion(wider, epsilon), js.Ball(r)

    return Case("period", r, build)


def _varied_covariance(random):
    root, unit = np.linalg.cholesky(_covariance(random)), random.normal(size=3)
    change = np.outer(unit, unit) / (unit @ unit)
    return lambda theta: root @ (np.eye(3) + theta * change) @ root.T


def covariance_in_a_flow(random, r):
    covariance, flow = _varied_covariance(random), js.TaylorGreen(random.uniform(0.5, 1))

    def build(theta, _):
        return js.Diffusion(flow, covariance=covariance(theta)), js.Ball(r)

    return Case("covariance, in a flow", r, build, 0.3)


def covariance_at_rest(random, r):
    covariance, axes = _varied_covariance(random), r * random.uniform(0.5, 1.5, 3)

    def build(theta, _):
        return js.Diffusion(js.Still(), covariance=covariance(theta)), js.Ellipsoid(axes)

    return Case("covariance, at rest", r, build, solid=lambda theta: build(theta, None)[1])


def ellipsoid_at_rest(random, r):
    """A plate, a needle or a lump."""
    thin = math.exp(random.uniform(math.log(0.01), 0))
    axes = r * np.array([1, random.choice([1, thin]), thin]) * random.uniform(0.8, 1.2, 3)
    varied, epsilon = np.eye(3)[random.integers(3)], _noise(random)

    def build(theta, _):
        return js.Diffusion(js.Still(), epsilon), js.Ellipsoid(axes * (1 + theta * varied))

    return Case(
        "an ellipsoid's axis, at rest", r, build, solid=lambda theta: build(theta, None)[1]
    )


def cylinder_in_a_flow(random, r):
    sizes, varied = r * np.array([1, random.uniform(0.5, 4)]), np.eye(2)[random.integers(2)]
    process = js.Diffusion(js.TaylorGreen(random.uniform(0.5, 1)), _noise(random))

    def build(theta, _):
        return process, js.Cylinder(*sizes * (1 + theta * varied))

    return Case("a cylinder's size, in a flow", r, build)


def ball_in_a_flow(random, r):
    """The radius, the amplitude and ε all move, and their effects may cancel."""
    start, rates = [r, random.uniform(0.5, 2), _noise(random) / 2], random.uniform(-1, 1, 3)

    def build(theta, _):
        radius, amplitude, epsilon = np.array(start) * jnp.exp(theta * rates)
        return js.Diffusion(js.TaylorGreen(amplitude), epsilon), js.Ball(radius)

    return Case("a ball, the amplitude and ε", r, build)


def cats_eyes(random, r):
    """The pattern of `ChildressSoward`. The score serves a large ball poorly."""
    delta, epsilon, r = random.uniform(0.3, 0.6), _noise(random) / 2, min(r, 1.5)

    def build(theta, _):
        flow = js.ChildressSoward(1, delta * (1 + theta))
        return js.Diffusion(flow, epsilon), js.Ball(r)

    return Case("the width of cat's eyes", r, build)


def thin_function(random, r):
    """A square plate at rest, whose height a function hides. Walks give the truth."""
    height, epsilon = r * random.uniform(0.004, 0.007), _noise(random)

    def box(theta):
        return js.Box(jnp.array([2 * r, 2 * r, height * (1 + theta)]))

    def build(theta, _):
        distance = jax.tree_util.Partial(js.Box.distance, box(theta))
        shape = js.CustomShape(distance, 1.5 * r, feature_size=r)
        return js.Diffusion(js.Still(), epsilon), shape

    return Case("a thin CustomShape's height", r, build, solid=box)


FAMILIES = (
    ball_in_a_flow,
    period,
    one_fourier_direction,
    all_fourier_coefficients,
    custom_flow,
    covariance_in_a_flow,
    covariance_at_rest,
    ellipsoid_at_rest,
    cylinder_in_a_flow,
    cats_eyes,
    thin_function,
)


def draw(seed, family, number, count):
    """One of a family's `count` cases, whose radii are spread from 0.05 to 10."""
    random = np.random.default_rng([seed, FAMILIES.index(family), number])
    return family(random, 0.05 * 200 ** ((number + random.random()) / count))
