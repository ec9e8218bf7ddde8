import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxsausage._core.statistics import Joint, Total, mean_and_error, merged, tally

SAMPLES = np.random.default_rng(0).normal([3, 5], [1, 2], (1000, 2)).astype(np.float32)


@pytest.mark.parametrize("unit", [1, 1e-30, 1e30])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_mean_and_error_in_any_units(wrap, unit):
    mean, error = wrap(mean_and_error)(np.float32(unit) * SAMPLES)
    assert_allclose(mean, unit * SAMPLES.mean(0, float), rtol=1e-5)
    assert_allclose(error, unit * stats.sem(SAMPLES.astype(float)), rtol=1e-5)


def test_a_long_sum_keeps_its_digits():
    assert_allclose(mean_and_error(np.full((10**6, 2), 0.1, np.float32))[0], 0.1, 1e-6)


def test_equal_samples_have_the_error_of_one_unseen_and_a_single_one_has_none():
    assert mean_and_error(np.ones(1000)) == (1, 0)
    assert mean_and_error(np.ones(1000), unseen=2)[1] == pytest.approx(2e-3, rel=1e-3)
    assert np.isnan(mean_and_error(np.ones(1))[1])


def test_the_delta_method():
    x, y = SAMPLES.T.astype(float)
    slopes = 2 * np.array([y.mean(), x.mean()])
    noise = tally(Joint(SAMPLES)).error_along(slopes)
    assert_allclose(noise**2, slopes @ np.cov(x, y) @ slopes / len(x), rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("traced", [False, True])
def test_tallies_of_any_pieces_add_up_to_that_of_the_whole(seed, traced):
    random = np.random.default_rng(seed)
    rows = SAMPLES * np.float32(10.0 ** random.uniform(-25, 25, (1, 2)))
    edges = [0, *np.sort(random.choice(np.arange(1, 1000), 3, replace=False)), 1000]

    def of(piece):
        if not traced:
            return tally((piece, Joint(piece), Total(np.float32(len(piece)))))
        # A batch's spare lanes may hold anything.
        padded = jnp.pad(piece, ((0, 1000 - len(piece)), (0, 0)), constant_values=np.nan)
        counted = jnp.arange(1000) < len(piece)
        return tally((padded, Joint(padded), Total(jnp.float32(len(piece)))), counted)

    def whole(rows):
        return merged(*(of(rows[a:b]) for a, b in zip(edges, edges[1:], strict=False)))

    each, joint, total = (jax.jit(whole) if traced else whole)(rows)
    exact = rows.astype(float)
    assert each.count == total.value == 1000
    assert_allclose(each.mean, exact.mean(0), rtol=1e-5)
    assert_allclose(each.error(), stats.sem(exact), rtol=1e-5)
    slopes = np.float32([1, -2] / exact.mean(0))
    assert_allclose(joint.error_along(slopes), stats.sem(exact @ slopes), rtol=1e-4)
