import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxsausage._core.statistics import Joint, Total, mean_and_error, merged, tally

SAMPLES = np.random.default_rng(0).normal([3, 5], [1, 2], (1000, 2)).astype(np.float32)


def controlled(folds, controls):
    served = np.ones(folds.mean.shape[1] - controls, bool)
    return folds.controlled(controls, served).pooled()


def joint(rows, controls=None):
    """Rows in their own order, by default with one control that explains nothing."""
    controls = jnp.zeros((len(rows), 1)) if controls is None else controls
    xp = jnp if isinstance(rows, jax.Array) else np
    return Joint(xp.concatenate([rows, controls], 1), xp.arange(len(rows)))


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
    noise = controlled(tally(joint(SAMPLES)), 1).error_along(slopes)
    assert_allclose(noise**2, slopes @ np.cov(x, y) @ slopes / len(x), rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("traced", [False, True])
def test_tallies_of_any_pieces_add_up_to_that_of_the_whole(seed, traced):
    random = np.random.default_rng(seed)
    rows = SAMPLES * np.float32(10.0 ** random.uniform(-25, 25, (1, 2)))
    edges = [0, *np.sort(random.choice(np.arange(1, 1000), 3, replace=False)), 1000]

    def of(piece):
        if not traced:
            return tally((piece, joint(piece), Total(np.float32(len(piece)))))
        # A batch's spare lanes may hold anything.
        padded = jnp.pad(piece, ((0, 1000 - len(piece)), (0, 0)), constant_values=np.nan)
        counted = jnp.arange(1000) < len(piece)
        return tally((padded, joint(padded), Total(jnp.float32(len(piece)))), counted)

    def whole(rows):
        return merged(*(of(rows[a:b]) for a, b in zip(edges, edges[1:], strict=False)))

    each, folds, total = (jax.jit(whole) if traced else whole)(rows)
    exact = rows.astype(float)
    assert each.count == total.value == 1000
    assert_allclose(each.mean, exact.mean(0), rtol=1e-5)
    assert_allclose(each.error(), stats.sem(exact), rtol=1e-5)
    slopes = np.float32([1, -2] / exact.mean(0))
    error = controlled(jax.device_get(folds), 1).error_along(slopes)
    assert_allclose(error, stats.sem(exact @ slopes), rtol=1e-4)


def skewed(random, rows):
    """Samples of mean 1, and controls on which they depend, but not linearly."""
    controls = random.exponential(size=(rows, 6)) - 1
    noise = random.normal(size=rows)
    samples = 1 + controls.sum(1) + 0.2 * (controls**2 - 1).sum(1) + noise
    return samples[:, None], controls


def test_fitted_weights_leave_no_bias_and_count_in_the_error():
    random, found, naive = np.random.default_rng(0), [], []
    for _ in range(2000):
        samples, controls = skewed(random, 64)
        moments = controlled(tally(joint(samples, controls)), 6)
        found.append((moments.mean[0], moments.error_along(np.ones(1))))
        naive.append(np.linalg.lstsq(np.c_[np.ones(64), controls], samples)[0][0, 0])
    means, errors = np.transpose(found)
    assert abs(means.mean() - 1) < 3 * stats.sem(means)
    assert abs(np.mean(naive) - 1) > 10 * stats.sem(means)  # Weights from the same rows.
    assert means.std() == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.06)
    assert means.std() < 0.5 * skewed(random, 10**5)[0].std() / 8


def test_traced_controls_agree_with_the_hosts():
    rows = [x.astype(np.float32) for x in skewed(np.random.default_rng(1), 300)]
    control = lambda *x: controlled(tally(joint(*x)), 6)  # noqa: E731
    for ours, theirs in zip(jax.jit(control)(*rows), control(*rows), strict=True):
        assert_allclose(ours, theirs, rtol=1e-3)


@pytest.mark.parametrize("rows", [2, 5, 9, 1000])
def test_rounding_or_a_few_rows_are_not_fitted(rows):
    samples, controls = skewed(np.random.default_rng(2), rows)
    controls = controls if rows < 10 else 1e-7 + 1e-9 * controls
    found = controlled(tally(joint(samples, controls)), 6)
    assert found.mean[0] == pytest.approx(samples.mean(), abs=1e-6)
