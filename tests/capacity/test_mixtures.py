import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js
from experiments.validation import known

from ..support.assertions import assert_agrees

NOISE = np.array([[1, 0.3, 0], [0.3, 0.25, 0.1], [0, 0.1, 4]])
CUBE = math.tau * known.CAPACITIES["cube"]


def turned(*shapes, weights=None):
    return js.Mixture(shapes, weights, "random")


def test_closed_forms_need_no_key_and_have_every_derivative():
    def mean(radii, weights):
        return js.capacity(js.Mixture(map(js.Ball, radii), weights)).value / math.tau

    value, slopes = jax.value_and_grad(mean, (0, 1))(
        jnp.array([1.0, 2]), jnp.array([3.0, 1])
    )
    assert value == pytest.approx(1.25, rel=1e-5)
    np.testing.assert_allclose(slopes, [[3 / 4, 1 / 4], [-1 / 16, 3 / 16]], rtol=1e-4)


@pytest.mark.parametrize("axes", [[1, 0.5, 0.1], [1, 1, 0], [0.01, 0.01, 1]])
def test_turned_ellipsoids_meet_the_mean_of_their_exact_capacities(axes):
    found = js.capacity(turned(js.Ellipsoid(axes)), covariance=NOISE)
    assert found.settings["method"] == "closed form"
    assert_agrees(found, *known.turned_ellipsoid(axes, NOISE), rtol=1e-3)


def test_the_error_of_that_mean_holds_in_extreme_noise():
    noise = np.diag([1, 1e-4, 1e-4])
    found = js.capacity(turned(js.Ellipsoid([1, 1, 0])), covariance=noise)
    assert_agrees(found, *known.turned_ellipsoid([1, 1, 0], noise), errors=1)


def test_walks_past_a_turned_shape_meet_it_too():
    ellipsoid = js.Ellipsoid([1, 0.5, 0.1]).translated([2, 0, 0])
    same = js.Union(ellipsoid, js.Ball(0.05).translated([2, 0, 0]))
    found = js.capacity(turned(same), key=0, rtol=0.004, covariance=NOISE)
    assert found.settings["method"] == "walk-on-spheres"
    assert_agrees(found, *known.turned_ellipsoid([1, 0.5, 0.1], NOISE), rtol=0.004)


def test_isotropic_noise_cannot_tell_an_orientation():
    box = js.Box([1, 1, 1])
    assert js.capacity(turned(box), 0, 0.01) == js.capacity(js.Mixture([box]), 0, 0.01)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_walks_go_to_the_kinds_that_matter(wrap):
    cubes = [js.Box([s] * 3) for s in (1.0, 0.01, 0.02, 0.03)]
    mixture = js.Mixture([*cubes, js.Ball(0.1)])
    found = wrap(lambda key: js.capacity(mixture, key, 0.002))(0)
    assert_agrees(found, (1.06 * CUBE + 0.1 * math.tau) / 5, rtol=0.002)
    assert found.settings["walks"] < 1.5 * js.capacity(cubes[0], 0, 0.002).settings["walks"]


def test_the_error_of_a_diffusivity_does_not_average_out():
    a = js.Estimate(jnp.eye(3), 0.01 * jnp.eye(3), js.Status.successful, {})
    found = js.capacity(js.Mixture([js.Ball()] * 9), covariance=a)
    assert found.error == pytest.approx(0.01 * math.tau, rel=1e-3)


def test_the_walks_derivative_in_the_sides_of_a_turned_cube():
    """By symmetry each is a third of the capacity."""

    def mean(sides):
        return js.capacity(turned(js.Box(sides)), 0, 0.01, covariance=NOISE).value

    value, slopes = jax.value_and_grad(mean)(jnp.ones(3))
    np.testing.assert_allclose(slopes / value, 1 / 3, atol=0.02)


@pytest.mark.slow
def test_the_walks_derivatives_for_turned_shapes():
    """In four dimensions it takes walks, but each orientation has a closed form."""
    turns = jnp.asarray(np.linalg.qr(np.random.default_rng(0).normal(size=(4000, 4, 4)))[0])
    at = jnp.array([1, 0.8, 0.5, 0.25]), jnp.array([1, 0.3, 2, 3])

    def by_walks(axes, variances):
        mixture = turned(js.Ellipsoid(axes))
        return js.capacity(mixture, 0, 0.005, covariance=jnp.diag(variances)).value

    def exact(axes, variances):
        def at_turn(turn):
            return js.capacity(
                js.Ellipsoid(axes).rotated(turn), covariance=jnp.diag(variances)
            )

        return jax.lax.map(at_turn, turns).value.mean()

    found, truth = (jax.value_and_grad(f, (0, 1))(*at) for f in (by_walks, exact))
    assert found[0] == pytest.approx(float(truth[0]), rel=0.016)
    # These are elasticities, whose sums are 2 and 1.
    elasticities = [np.multiply(slopes, at) / value for value, slopes in (found, truth)]
    np.testing.assert_allclose(*elasticities, atol=0.025)


def test_what_is_missing_or_invalid_is_named():
    with pytest.raises(ValueError, match="a randomly turned Box has no closed-form"):
        js.capacity(turned(js.Ball(), js.Box([1, 2, 3])), covariance=NOISE)
    hidden = jax.jit(lambda w: js.capacity(js.Mixture([js.Ball()] * 2, w), throw=False))
    assert hidden(jnp.array([2.0, -1])).status == js.Status.invalid_input
