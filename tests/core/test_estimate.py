import copy
import json
import pickle
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js
from jaxsausage._core.estimate import make_estimate
from jaxsausage._core.random import as_key

from ..support.growth import rate

# They differ in their solvers, and in the axes of their grids.
FLOWS = js.Still, lambda: js.UnsteadyFlow(swaying, 2 * np.pi, 5.0, dim=3)


def swaying(x, t):
    return jnp.array([jnp.sin(x[1] + jnp.sin(2 * np.pi * t / 5)), 0, 0])


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.25024, 0.0031, "1.250 ± 0.003"),
        (1.25024, 0.00124, "1.2502 ± 0.0012"),
        (-4321.6, 27, "-4322 ± 27"),
        (5.21e-9, 3e-11, "(5.21 ± 0.03)e-9"),
        (1e-9, 1.5e-12, "(1.0000 ± 0.0015)e-9"),
        (-1e-9, 4e-6, "(0 ± 4)e-6"),
        (0.0625, 0, "0.0625 ± 0"),
        ([1, 2], 0.5, "[1.0 ± 0.5, 2.0 ± 0.5]"),
    ],
)
def test_an_estimate_prints_the_digits_that_it_knows(value, error, text):
    assert str(make_estimate(value, error)) == text


@pytest.mark.parametrize(
    "make",
    [
        lambda x: js.capacity([js.Ball(), js.Box([1, 1, 1])][x - 1], key=0, rtol=0.05),
        lambda x: rate(1, 0.25, 1 / x, key=x),
        lambda x: rate(1, 0.25, 100, key=x) if x == 1 else rate(1, 0.25, 1, dt=0.1),
        lambda x: js.growth_rate(
            js.Diffusion(FLOWS[x - 1](), 1), js.Ball(), key=0, paths=8
        ),
        lambda x: {
            "nested": [js.effective_diffusivity(js.Diffusion(js.Shear(), 1), rtol=x / 1e3)]
        },
    ],
    ids=["other methods", "other plans", "other routes", "other flows", "nested"],
)
def test_results_with_different_settings_can_be_stacked(make):
    def estimate(tree):
        return jax.tree.leaves(tree, lambda x: isinstance(x, js.Estimate))[0]

    results = make(1), make(2)
    first, second = map(estimate, results)
    assert first.settings != second.settings
    stacked = estimate(jax.tree.map(lambda *xs: jnp.stack(xs), *results))
    np.testing.assert_array_equal(stacked.value, [first.value, second.value])
    np.testing.assert_array_equal(stacked.error, [first.error, second.error])
    assert stacked.settings == first.settings


def test_jit_does_not_hand_back_an_earlier_calls_settings():
    identity = jax.jit(lambda x: x)
    for paths in (1, 2):
        assert identity(make_estimate(1, 0.1, paths=paths)).settings == {"paths": paths}


@pytest.mark.parametrize("jacobian", [jax.jacrev, jax.jacfwd])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_an_errors_derivative_is_nan_and_leaves_the_values_alone(jacobian, wrap):
    def both(radius):
        estimate = js.capacity(js.Ball(radius))
        return estimate.value, estimate.error

    value, error = jacobian(wrap(both))(1.0)
    assert value == pytest.approx(2 * np.pi)
    assert np.isnan(error)
    with jax.debug_nans(True):
        assert jacobian(wrap(lambda r: both(r)[0]))(1.0) == pytest.approx(2 * np.pi)


def test_formats():
    x = make_estimate(1.25024, 0.0031)
    assert (f"{x:.2f}", f"{x:+.1e}") == ("1.25 ± 0.00", "+1.3e+00 ± 3.1e-03")
    assert (f"{x}", f"{x:*<15}") == ("1.250 ± 0.003", "1.250 ± 0.003**")
    assert f"{make_estimate([1, 2], 0.5):.2f}" == "[1.00 ± 0.50, 2.00 ± 0.50]"
    assert (round(x, 2), int(x)) == (1.25, 1)


def test_indexing_conversion_and_comparison():
    x = make_estimate([[1, 2], [3, 4]], [[0.1, 0.2], [0.3, 0.4]], bias=0.05, paths=7)
    assert (str(x[1, 0]), x[:, 1].shape, len(x), x.ndim) == ("3.0 ± 0.3", (2,), 2, 2)
    assert [str(row[-1]) for row in x] == ["2.0 ± 0.2", "4.0 ± 0.4"]
    assert x[0].settings["bias"].shape == (2,)
    with pytest.raises(IndexError):
        x[2]
    assert np.asarray(x).dtype == np.float32
    np.testing.assert_array_equal(x, [[1, 2], [3, 4]])
    np.testing.assert_array_equal(np.array([x[0, 0], x[1, 1]]), [1, 4])
    np.testing.assert_array_equal(x > 2, [[False, False], [True, True]])
    assert x[0, 0] < x[0, 1] <= 2 == x[0, 1] != x[0, 0]
    assert max(x[0]) == x[0, 1]
    plain = json.loads(json.dumps(x[0, 0].to_dict()))
    assert plain == {
        "value": 1,
        "error": pytest.approx(0.1),
        "status": "successful",
        "settings": {"paths": 7, "bias": pytest.approx(0.05)},
    }
    assert (
        json.loads(json.dumps(rate(1, 0.25, 1, key=1).to_dict()))["settings"]["paths"] > 0
    )


@pytest.mark.parametrize(
    "fn",
    [
        lambda a, b: 2 * a - b / 3,
        lambda a, b: a * b,
        lambda a, b: 1 / a + 2**b,
        lambda a, b: (-a) ** 2 / abs(b),
        lambda a, b: np.exp(np.array([0.5, -1]) * a) * np.sqrt(b),
        lambda a, b: jnp.array(2.0) * a + b,
    ],
)
def test_arithmetic_carries_the_spread_of_independent_samples(fn):
    samples = np.random.default_rng(0).normal(
        [[2], [3]], [[0.002], [0.006]], (20_000, 2, 1)
    )
    spread = np.std(fn(samples[:, 0], samples[:, 1]), axis=0)
    result = fn(*(make_estimate(*x, origin=as_key(x[0])) for x in [(2, 0.002), (3, 0.006)]))
    np.testing.assert_allclose(result.value, fn(2.0, 3.0), rtol=1e-6)
    np.testing.assert_allclose(result.error, spread, rtol=4 / np.sqrt(2 * 20_000))


def test_arithmetic_keeps_caveats_biases_and_derivatives():
    with pytest.warns(RuntimeWarning):
        short = make_estimate(1, 0.1, js.Status.short_of_rtol, bias=0.05)
    total = make_estimate(2, 0) * short
    assert (str(total), total.settings["bias"]) == ("2.0 ± 0.2 (short of rtol)", 0.1)
    slope = jax.jit(jax.grad(lambda r: (js.capacity(js.Ball(r)) ** 2).value))(1.0)
    assert slope == pytest.approx(8 * np.pi**2)
    batch = jax.vmap(lambda r: js.capacity(js.Ball(r)))(jnp.array([1.0, 2.0]))
    assert (batch / batch[0])[1].to_dict()["status"] == "successful"


def through_json(estimate):
    return js.Estimate.from_dict(json.loads(json.dumps(estimate.to_dict())))


def cubes(key):
    return js.capacity(js.Box([1, 1, 1]), key=key, rtol=0.05)


@pytest.mark.parametrize(
    "make",
    [
        lambda: rate(1, 0.25, 1, key=1),
        lambda: js.effective_diffusivity(js.Diffusion(js.Shear(), 1)),
        lambda: cubes(0) + cubes(1),
        lambda: jax.tree.map(lambda *x: jnp.stack(x), cubes(0), cubes(1)),
        lambda: jax.vmap(lambda r: js.capacity(js.Ball(r), throw=False))(
            jnp.array([1, -1])
        ),
        lambda: js.Estimate(1.25, 0.01, js.Status.biased, {}),
    ],
    ids=["rate", "matrix", "two keys", "stack", "failure", "caveat"],
)
def test_an_estimate_comes_back_from_json(make):
    saved = make()
    loaded = through_json(saved)
    assert str(loaded) == str(saved)
    assert json.dumps(loaded.to_dict()) == json.dumps(saved.to_dict())
    assert loaded.settings == saved.settings
    assert np.all(loaded.status == saved.status)
    for other in saved, cubes(0), cubes(2):
        np.testing.assert_allclose((loaded + other).error, (saved + other).error, 1e-6)
    assert str(jax.jit(lambda x: 2 * x)(loaded)) == str(2 * saved)


def test_a_loaded_rate_stacks_and_its_plan_repeats_it():
    rates = [through_json(rate(1, 0.25, 1 / x, key=x)) for x in (1, 2)]
    assert jax.tree.map(lambda *x: jnp.stack(x), *rates).shape == (2,)
    again = rate(1, 0.25, 1, key=1, plan=rates[0].settings["plan"])
    assert again.value == pytest.approx(float(rates[0]), rel=1e-4)


def test_a_dictionary_with_no_origin_or_with_more_digits_loads():
    items = {"value": [1.000000001], "error": [3e-9], "status": "biased"}
    loaded = js.Estimate.from_dict(items | {"settings": {"plan": "Plan(old=1)"}})
    assert str(loaded[0]) == "1.000000001 ± 0.000000003 (biased)"
    assert loaded.settings == {"plan": "Plan(old=1)"}
    for fault, message in [({"status": "fine"}, "'fine'"), ({"error": 1}, "shape")]:
        with pytest.raises(ValueError, match=message):
            js.Estimate.from_dict(items | fault)
    with pytest.raises(ValueError, match="no error and no status"):
        js.Estimate.from_dict({"value": 1})


def test_an_estimate_is_accepted_as_a_number():
    x, a = make_estimate(2, 0.1), make_estimate(2 * np.eye(3), 0.1)
    for build in [
        lambda x, a: js.Diffusion(js.TaylorGreen(x), covariance=a),
        lambda x, a: js.Diffusion(js.CustomFlow(jnp.zeros_like, period=x), kappa=x),
        lambda x, a: js.Obstacles(js.Box([x, 1, x]).translated(a[0]).scaled(x), x),
        lambda x, a: js.Balls(a, x),
        lambda x, a: js.Shear()([x, x, x]),
        lambda x, a: js.sample_paths(
            js.Diffusion(js.Still(), x), key=0, horizon=x, dt=x, paths=x, start=a[0]
        ),
    ]:
        assert eqx.tree_equal(build(x, a), build(2.0, 2 * np.eye(3)))


def test_models_and_statuses_print_their_values():
    text = repr(js.Diffusion(js.TaylorGreen(1.5), 0.25))
    assert re.fullmatch(
        r"Diffusion\(flow=TaylorGreen\(amplitude=1.5.*\), epsilon=0.25\)", text
    )
    text = "Obstacles(shape=Box(sides=[1.0, 2.0, 0.1]), intensity=0.001)"
    assert repr(js.Obstacles(js.Box([1, 2, 0.1]), 1e-3)) == text
    assert "f32[]" not in repr(
        js.Obstacles(js.Union(js.Ball().translated([1, 0, 0])), 1).sample(0)
    )
    assert repr(js.Status.successful).endswith("Status<successful>")
    assert js.Status[js.Status.successful] == ""


def test_a_map_may_take_every_leaf_for_an_array():
    process = js.Diffusion(js.Shear(), epsilon=0.5)
    matrix = js.effective_diffusivity(process)
    entry = jax.tree.map(lambda x: x[0, 0] if x.ndim else x, matrix)
    assert entry.value == pytest.approx(8.25, 1e-4)
    assert entry.settings["resolution"] == matrix.settings["resolution"]
    assert jax.tree.map(lambda x: x[None].reshape(1, *x.shape), matrix).shape == (1, 3, 3)

    @eqx.filter_jit
    def again(found):
        return js.effective_diffusivity(process, **found.settings).value

    np.testing.assert_allclose(again(matrix), matrix.value, atol=1e-4)


def test_an_estimate_comes_back_whole_from_a_worker():
    own = rate(1, 0.25, 1)
    for sent in (pickle.loads(pickle.dumps(own)), copy.deepcopy(own)):
        assert sent == own
        assert sent.settings["plan"] == own.settings["plan"]
        assert jax.tree.map(lambda *x: jnp.stack(x), sent, own).shape == (2,)
