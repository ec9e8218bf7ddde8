"""A finished surface: its functions, their errors, and JAX's transformations."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxsausage as js

from ..support.assertions import assert_agrees, compilations, imprecise_products
from ..support.surfaces import (
    BIAS,
    cells,
    random_points,
    replace_runs,
    scores,
    smooth_diffusivity,
    smooth_rate,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
# The first axis reaches zero, and the second is logarithmic.
RANGES, RTOL = {"amplitude": (0, 4), "radius": (0.05, 10)}, 0.005
AT = {"amplitude": 1.5, "radius": 0.7}


@pytest.fixture(scope="module")
def surface():
    with pytest.MonkeyPatch.context() as patch:
        replace_runs(patch)
        return js.response_surface(cells, RANGES, key=0, rtol=RTOL)


def elasticity_of(rate, *names):
    """The elasticity of any function of `at`, by autodiff."""
    if not names:
        return lambda at: jnp.log(rate(at))
    inner = elasticity_of(rate, *names[1:])
    return lambda at: at[names[0]] * jax.jacfwd(inner)(at)[names[0]]


def exact(at):
    return smooth_rate(**at, xp=jnp)


def test_the_rate_meets_its_tolerance_over_the_whole_box(surface):
    at = {"amplitude": np.linspace(0, 4, 81)[:, None], "radius": np.geomspace(0.05, 10, 61)}
    rate = surface.growth_rate(at)
    assert rate.shape == (81, 61)
    assert np.max(rate.error / rate.value) <= RTOL
    assert_agrees(rate, smooth_rate(**at), errors=4, rtol=RTOL)
    assert rate.status == surface.status == js.Status.successful
    assert surface.ranges == RANGES
    assert 0.8 * RTOL < surface.settings["largest_error"] <= RTOL
    assert rate.settings["runs"] == surface.settings["runs"] > 24


@pytest.mark.parametrize(
    "names",
    [
        ("amplitude",),
        ("radius",),
        ("radius", "amplitude"),
        ("amplitude", "amplitude"),
        ("amplitude", "radius", "amplitude", "amplitude"),
    ],
)
def test_an_elasticity_is_the_derivative_of_the_rate(surface, names):
    found = surface.elasticity(AT, *names)
    own = jax.jit(elasticity_of(lambda at: surface.growth_rate(at).value, *names))(AT)
    np.testing.assert_allclose(found.value, own, atol=0.01 * float(found.error))
    truth = jax.jit(elasticity_of(exact, *names))(AT)
    assert_agrees(found, truth, rtol=0, atol=0.004 * 4 ** len(names))


def test_an_elasticity_beyond_the_series_has_no_finite_error(monkeypatch):
    replace_runs(monkeypatch)
    surface = js.response_surface(cells, {"radius": (0.05, 10)}, key=0, rtol=0.05)
    short = jax.tree.map(
        lambda x: x[:7, :7] if x.shape == (97, 97) else x[:7], surface._log_rate
    )
    surface = eqx.tree_at(lambda x: x._log_rate, surface, short)
    assert np.isfinite(surface.elasticity({"radius": 1}, *["radius"] * 4).error)
    assert np.isinf(surface.elasticity({"radius": 1}, *["radius"] * 5).error)


def test_the_diffusivity_is_a_symmetric_matrix_within_its_errors(surface):
    at = random_points(RANGES, 50)
    found = surface.effective_diffusivity(at)
    truth = np.array([smooth_diffusivity(a) for a in at["amplitude"]])
    assert found.shape == (50, 3, 3)
    np.testing.assert_array_equal(found.value, found.value.swapaxes(1, 2))
    assert abs(scores(found, truth)).max() < 4
    assert np.max(found.error[:, 0, 0] / truth[:, 0, 0]) < RTOL / 2


def test_a_point_outside_is_refused_or_nan(surface):
    for radius in (0.049, 10.01, np.array([1, -1])):
        with pytest.raises(
            ValueError, match=r"at\['radius'\] = .* is outside .*\(0.05, 10\)"
        ):
            surface.growth_rate(AT | {"radius": radius})
    with pytest.raises(ValueError, match="outside"):
        jax.grad(lambda a: surface.growth_rate(AT | {"amplitude": a}).value)(-0.01)
    at = AT | {"radius": jnp.array([0.05, 10, 10.01, -1, np.nan])}
    for method in (
        surface.growth_rate,
        surface.effective_diffusivity,
        lambda at: surface.elasticity(at, "radius"),
    ):
        found = jax.jit(method)(at)
        for numbers in (found.value, found.error):
            assert np.isnan(numbers).reshape(5, -1).all(1).tolist() == [0, 0, 1, 1, 1]
        assert (found.status == js.Status.outside_ranges).tolist() == [0, 0, 1, 1, 1]
    slopes = jax.jit(jax.jacfwd(lambda at: surface.growth_rate(at).value))(at)["amplitude"]
    assert np.isnan(slopes).tolist() == [0, 0, 1, 1, 1]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s: s.growth_rate({"amplitude": 1}), ValueError, "at has no 'radius'"),
        (lambda s: s.growth_rate(AT | {"size": 1}), ValueError, "no parameter 'size'"),
        (lambda s: s.growth_rate([1, 1]), TypeError, "Pass a dict"),
        (lambda s: s.growth_rate(AT | {"radius": np.nan}), ValueError, "not finite"),
        (
            lambda s: s.growth_rate({"amplitude": [1, 2], "radius": [1, 2, 3]}),
            ValueError,
            "do not broadcast",
        ),
        (lambda s: s.elasticity(AT), ValueError, "No parameter is named"),
        (lambda s: s.elasticity(AT, "r"), ValueError, "no parameter 'r'"),
        (
            lambda s: s.propagate(lambda gamma: gamma(AT | {"radius": 11})),
            ValueError,
            "outside",
        ),
        (
            lambda s: s.propagate(
                lambda g: jax.vmap(lambda r: g(AT | {"radius": r}))(jnp.array([11.0]))
            ),
            ValueError,
            "NaN outside the ranges",
        ),
    ],
)
def test_a_bad_call_is_refused(surface, call, error, message):
    with pytest.raises(error, match=message):
        call(surface)


def test_transformations_give_the_eager_numbers(surface):
    at = jax.tree.map(jnp.float32, random_points(RANGES, 5))
    eager = surface.growth_rate(at)
    for traced in (
        jax.jit(js.ResponseSurface.growth_rate)(surface, at),
        eqx.filter_jit(surface.growth_rate)(at),
        (compiled := jax.jit(surface.growth_rate))(at),
        jax.jit(lambda at: jax.jit(surface.growth_rate)(at))(at),
        jax.vmap(surface.growth_rate)(at),
        jax.lax.map(surface.growth_rate, at),
        pickle.loads(pickle.dumps(surface)).growth_rate(at),
    ):
        np.testing.assert_allclose(traced.value, eager.value, rtol=1e-5)
        np.testing.assert_allclose(traced.error, eager.error, rtol=1e-3)
        assert np.all(traced.status == js.Status.successful)
    with compilations() as events:
        compiled(at)
        surface.growth_rate(jax.tree.map(lambda x: np.asarray(x)[::-1], at))
    assert not events


def test_an_accelerator_keeps_every_digit(surface):
    def everything(at):
        total = surface.propagate(lambda gamma: gamma(at))
        return total, surface.elasticity(at, "amplitude"), surface.effective_diffusivity(at)

    assert not imprecise_products(jax.jit(everything).lower(AT).as_text())


def test_a_line_search_finds_a_root(surface):
    def loss(x):
        at = {"amplitude": x[0], "radius": x[1]}
        found = surface.growth_rate(at).value, surface.effective_diffusivity(at).value[0, 0]
        return sum(jnp.log(y / z) ** 2 for y, z in zip(found, target, strict=True))

    target = float(smooth_rate(**AT)), float(smooth_diffusivity(**AT)[0, 0])
    slope, bounds = jax.jit(jax.value_and_grad(loss)), [*RANGES.values()]
    best = optimize.minimize(
        lambda x: jax.tree.map(np.float64, slope(x)), [3, 3], jac=True, bounds=bounds
    )
    np.testing.assert_allclose(best.x, [*AT.values()], rtol=3 * RTOL)


def test_propagation_knows_the_correlation_between_points(surface):
    rate, near = surface.growth_rate(AT), AT | {"radius": 0.707}
    found = surface.propagate(
        lambda gamma: {
            "rate": gamma(AT),
            "ratio": gamma(near) / gamma(AT),
            "slope": elasticity_of(gamma, "radius")(AT),
        }
    )
    slope = surface.elasticity(AT, "radius")
    for name, other in (("rate", rate), ("slope", slope)):
        assert float(found[name]) == pytest.approx(float(other), rel=1e-4)
        assert float(found[name].error) == pytest.approx(float(other.error), rel=1e-3)
    assert float(found["ratio"].error) == pytest.approx(0.01 * float(slope.error), rel=0.05)
    # Arithmetic cannot know that, and must not take the two for independent.
    assert (surface.growth_rate(near) + rate).error >= 1.99 * rate.error


def test_an_average_keeps_the_bias_that_the_runs_share(surface):
    at = random_points(RANGES, 400)
    logs = surface.propagate(lambda gamma: jnp.log(gamma(at)))
    mean = jax.jit(lambda s: s.propagate(lambda gamma: jnp.log(gamma(at)).mean()))(surface)
    assert float(mean.settings["bias"]) == pytest.approx(2 * RTOL * BIAS, rel=0.02)
    assert mean.settings["bias"] < mean.error < 0.75 * np.mean(logs.error)
    assert_agrees(mean, np.log(smooth_rate(**at)).mean(), rtol=0, atol=RTOL)


def test_errors_survive_very_small_units(monkeypatch):
    replace_runs(monkeypatch, lambda radius, **_: 1e-18 * radius)
    surface = js.response_surface(cells, {"radius": (1e-7, 1e-5)}, key=0)
    at = {"radius": 1e-6}
    for found in (surface.growth_rate(at), surface.propagate(lambda gamma: gamma(at))):
        assert_agrees(found, 1e-24)
        assert found.error > 1e-27
