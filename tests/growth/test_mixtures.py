import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxsausage as js
from experiments.validation import known
from jaxsausage._core.statistics import tally
from jaxsausage._growth.places import OwnHits, variation_by_turns

from ..support.assertions import assert_agrees
from ..support.growth import BALL, CELLS, RATE, SLOPES, STILL

NOISE = np.diag([1, 0.25, 4])
UNEVEN = js.Diffusion(js.Still(), covariance=NOISE)
AXES = np.array([1, 0.5, 0.1])


def balls(radii, weights=None):
    return js.Mixture(map(js.Ball, radii), weights)


def known_mean(radii, weights):
    each = np.array([np.multiply(r, known.TAYLOR_GREEN[r]) for r in radii])
    return np.divide(weights, sum(weights)) @ each


def turned(shape):
    return js.Mixture([shape], orientation="random")


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_each_kind_gets_the_paths_that_its_share_calls_for(wrap):
    radii, weights = [0.3, 1, 1, 3], [1, 200, 1, 0]
    found = wrap(lambda m: js.growth_rate(CELLS, m, key=0, rtol=0.005))(
        balls(radii, weights)
    )
    assert found.status == js.Status.successful
    assert_agrees(found, *known_mean(radii, weights), rtol=0.005)
    first, most, *others = found.settings["paths"]
    assert most > 4 * max(first, *others)


def test_16_sizes_take_few_steps_and_their_biases_add_up():
    radii = [0.3, 1, 3, 1] * 4
    found, dearest = (js.growth_rate(CELLS, x, key=1) for x in (balls(radii), js.Ball(3)))
    assert_agrees(found, *known_mean(radii, [1] * 16))
    assert found.settings["total_steps"] < 4 * dearest.settings["total_steps"]
    assert (
        found.settings["bias"] / found.value
        > 0.9 * dearest.settings["bias"] / dearest.value
    )


def test_a_large_kind_is_interpolated():
    found = js.growth_rate(CELLS, balls([1, 1000], [1000, 1]), key=0)
    assert_agrees(found, (1000 * RATE + known.large_ball(1000)) / 1001)
    assert found.settings["total_steps"] < 3e7


def test_the_overrides_hold_for_each_kind():
    found = js.growth_rate(CELLS, balls([1, 3]), key=0, paths=64, dt=0.1)
    assert found.settings["paths"] == (64, 64)
    assert found.settings["dt"] == (0.1, 0.1)
    assert_agrees(found, *known_mean([1, 3], [1, 1]), rtol=0.03)


@pytest.mark.parametrize(
    "each_variant",
    ["cpu", pytest.param("accelerator", marks=pytest.mark.slow)],
    indirect=True,
)
def test_turned_ellipsoids_in_anisotropic_noise(each_variant):
    found = js.growth_rate(UNEVEN, turned(js.Ellipsoid(AXES)), key=0)
    assert_agrees(found, *known.turned_ellipsoid(AXES, NOISE))


@pytest.mark.slow
def test_a_turned_plate_in_cells_lies_between_flat_and_on_edge():
    """The three tilts are Gauss's nodes for the height of its axis."""
    plate, (heights, weights) = js.HexPrism(1, 0.1), np.polynomial.legendre.leggauss(6)
    turns = [Rotation.from_euler("yz", [math.acos(x), math.pi / 8]) for x in heights[3:]]
    fixed = js.Mixture([plate.rotated(x) for x in turns], weights[3:])
    truth = js.growth_rate(CELLS, fixed, key=0, rtol=0.005)
    found = js.growth_rate(CELLS, turned(plate), key=1, rtol=0.005)
    assert_agrees(found, truth.value, truth.error, rtol=0.005)


@pytest.mark.slow
def test_turned_unions_in_anisotropic_noise_and_in_motion():
    pair = js.Balls([[3, 0, 0], [4, 0, 0]], [0.5, 0.3])
    assert_agrees(
        js.growth_rate(UNEVEN, turned(pair), key=0),
        *jax.tree.leaves(js.capacity(turned(pair), 1, 0.003, covariance=NOISE))[:2],
    )
    # One bead inside another is a ball that is not known to be one.
    ball = js.Balls([[3, 0, 0], [3.1, 0, 0]], [1, 0.5])
    windy = js.Diffusion(js.Still(), 1, drift=[0, 3, 0])
    assert_agrees(js.growth_rate(windy, turned(ball), key=0), known.ball_at_speed(3.0))
    crosswind = js.Diffusion(js.TaylorGreen(), 0.25, obstacle_velocity=[0.3, 0, 0])
    assert_agrees(
        js.growth_rate(crosswind, turned(ball), key=0), *known.ADAPTIVE["crosswind"]
    )


def test_the_paths_give_the_diffusivity_past_a_turned_lattice(monkeypatch):
    from jaxsausage._growth import mixtures

    def unsolved(*arguments):
        return solve(*arguments)._replace(is_solved=False)

    solve = mixtures.rough_diffusivity
    monkeypatch.setattr(mixtures, "rough_diffusivity", unsolved)
    found = js.growth_rate(CELLS, turned(js.Ellipsoid([1, 1, 1])), key=0, rtol=0.005)
    assert_agrees(found, *known.TIGHT[0.25], rtol=0.005)


def test_the_variation_between_paths_is_told_from_that_between_places():
    random, x = np.random.default_rng(0), np.arange(64) / 64
    phases = random.uniform(size=(4000, 1, 1))
    rates = (1 + 0.5 * np.cos(math.tau * x)) * (
        1 + 0.4 * np.cos(math.tau * (3 * x + phases))
    )
    halves = random.poisson(rates * [[0.4], [0.6]]).astype(float)
    found, error = variation_by_turns(tally(OwnHits.of(halves)))
    assert abs(found - 0.08 * 1.125) < 3 * error < 0.03


def test_homogenize_takes_the_mean_loss_rate():
    obstacles = js.Obstacles(balls([1, 3], [3, 1]), 1e-5)
    limit = js.homogenize(CELLS, obstacles, key=0)
    assert_agrees(limit.loss_rate, *1e-5 * known_mean([1, 3], [3, 1]))


def in_still_fluid(x):
    return STILL, balls(x[:2], x[2:])


AT, EXACT = np.float32([1, 2, 3, 1]), math.tau * np.array([3 / 4, 1 / 4, -1 / 16, 3 / 16])


def test_derivatives_in_sizes_and_weights_with_errors():
    found = js.growth_rate_gradient(in_still_fluid, AT, key=0, rtol=0.02)
    assert found.status == js.Status.successful
    assert_agrees(found, EXACT, rtol=0.02)


def test_derivatives_in_the_weights_alone_are_precise():
    def build(weights):
        return STILL, balls(AT[:2], weights)

    found = js.growth_rate_gradient(build, AT[2:], key=0, rtol=0.008)
    assert_agrees(found, EXACT[2:], rtol=0.008)


@pytest.mark.parametrize(
    "wrap",
    [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)],
    ids=["eager", "jit"],
)
def test_autodiff_in_sizes_and_weights(wrap):
    slopes = wrap(jax.grad(lambda x: js.growth_rate(*in_still_fluid(x), key=0).value))
    np.testing.assert_allclose(slopes(AT), EXACT, rtol=0.06)
    # A kind that is absent has no effect, but its weight has.
    absent = slopes(np.float32([1, 2, 1, 0])) / math.tau
    np.testing.assert_allclose(absent, [1, 0, 0, 1], atol=0.2)
    assert absent[1] == 0


def test_the_sensitivity_of_a_mixture():
    found = js.sensitivity(CELLS, js.Mixture([BALL, BALL], [2, 1]), key=0, rtol=0.1)
    assert_agrees(found.amplitude, SLOPES[0], known.SLOPE_ERROR, rtol=0.1)
    assert_agrees(found.scale, SLOPES[2], known.SLOPE_ERROR, rtol=0.1)


@pytest.mark.slow
def test_derivatives_in_the_axes_of_a_turned_ellipsoid():
    def build(axes):
        return UNEVEN, turned(js.Ellipsoid(axes))

    axes = jnp.array([1, 0.6, 0.4])
    exact = jax.grad(lambda x: js.capacity(build(x)[1], covariance=NOISE).value)(axes)
    assert_agrees(js.growth_rate_gradient(build, axes, key=0, rtol=0.05), exact, rtol=0.05)


def test_the_derivative_in_the_size_of_a_turned_cube():
    """In isotropic noise it is that of the cube at rest."""
    found = js.sensitivity(STILL, turned(js.Box([1, 1, 1])), key=0, rtol=0.1)
    assert_agrees(found.scale, math.tau * known.CAPACITIES["cube"], rtol=0.1)


@pytest.mark.slow
def test_the_score_and_a_large_copy_serve_a_turned_shape():
    def build(delta):
        return js.Diffusion(js.ChildressSoward(1, delta), 0.25), turned(
            js.Ellipsoid([1, 1, 1])
        )

    slopes = [
        jax.grad(lambda x, k=k: js.growth_rate(*build(x), key=k).value)(0.5)
        for k in range(8)
    ]
    assert (
        abs(np.mean(slopes) - known.BY_DELTA[0]) < 4 * np.std(slopes, ddof=1) / 8**0.5 < 0.3
    )
    large = turned(js.Ellipsoid(1000 * AXES))
    limit = js.capacity(large, covariance=js.effective_diffusivity(CELLS))
    assert_agrees(js.growth_rate(CELLS, large, key=0), limit.value, bias=0.002)


@pytest.mark.slow
def test_vmap_over_weights_with_one_that_is_negative():
    weights = jnp.array([[1.0, 0], [1, 1], [2, -1]])
    rates = jax.vmap(lambda w: js.growth_rate(STILL, balls([1, 2], w), key=0, throw=False))(
        weights
    )
    assert_agrees(rates[:2], math.tau * np.array([1, 1.5]))
    assert rates[2].status == js.Status.invalid_input


def test_a_weight_that_an_optimiser_made_negative_is_refused():
    spoilt = jax.tree.map(lambda x: x - 2 * np.float32(x.ndim), balls([1, 1], [3, 1]))
    with pytest.raises(ValueError, match="weights"):
        js.growth_rate(STILL, spoilt, key=0)


def test_a_kind_that_meets_max_steps_ends_there():
    with pytest.warns(RuntimeWarning, match="short of its rtol"):
        found = js.growth_rate(CELLS, balls([1, 1]), key=0, rtol=0.002, max_steps=8e6)
    assert_agrees(found, *known.TIGHT[0.25])
    assert found.settings["total_steps"] < 3 * 8e6
