import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js
from jaxsausage._core.estimate import make_estimate

from ..support.growth import rate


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
        lambda x: make_estimate(x, 0.1, **{f"setting_{x}": x}),
        lambda x: rate(1, 0.25, 1 / x, key=x),
        lambda x: {
            "nested": [js.effective_diffusivity(js.Diffusion(js.Shear(), 1), rtol=x / 1e3)]
        },
    ],
    ids=["other names", "other plans", "nested"],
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
