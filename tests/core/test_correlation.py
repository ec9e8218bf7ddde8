"""Arithmetic never understates an error, and still averages the noise of different keys."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsausage as js
from jaxsausage._core.estimate import make_estimate
from jaxsausage._core.origin import SYSTEMATIC
from jaxsausage._core.random import as_key

from ..support.growth import BALL, CELLS

UNKNOWN = js.Estimate(jnp.ones(()), jnp.ones(()), js.Status.successful, {})


def drawn(key, error=1.0, bias=0.0):
    return make_estimate(jnp.ones(np.shape(error)), error, bias=bias, origin=as_key(key))


def stack(estimates):
    return jax.tree.map(lambda *x: jnp.stack(x), *estimates)


CASES = {
    "two keys": (lambda a, b: a - b, 2**0.5),
    "itself": (lambda a, b: a + a, 2),
    "chain": (lambda a, b: (a + b) + a, 5**0.5),
    "two sums": (lambda a, b: (a + 2 * b) + (b * 2 + 2 * a), 5),
    "unknown": (lambda a, b: a + b + UNKNOWN, 2**0.5 + 1),
}


@pytest.mark.parametrize("name", CASES)
def test_each_key_adds_up_in_full_and_keys_add_in_quadrature(name):
    fn, error = CASES[name]
    assert_allclose(fn(drawn(0), drawn(1)).error, error, 1e-6)
    assert_allclose(fn(drawn(0, [1, 1]), drawn(1)).error[0], error, 1e-6)


def test_traced_keys_are_told_apart():
    def chain(first, second):
        return drawn(first) + drawn(second) + drawn(first)

    found = jax.jit(jax.vmap(chain, (None, 0)))(7, jnp.array([7, 8]))
    assert_allclose(found.error, [3, 5**0.5], 1e-6)
    assert_allclose((found + drawn(8)).error, [10**0.5, 8**0.5], 1e-6)


def test_a_batch_that_is_sharded_over_a_mesh():
    mesh = jax.make_mesh((1,), ("x",))
    keys = jax.device_put(jnp.array([7, 8]), jax.NamedSharding(mesh, jax.P("x")))
    found = jax.jit(lambda keys: jax.vmap(drawn)(keys) + drawn(7))(keys)
    assert_allclose(found.error, [2, 2**0.5], 1e-6)


def test_a_key_is_the_same_in_any_form():
    for key in 3, np.int64(3), jax.random.key(3), jax.random.PRNGKey(3):
        assert (drawn(3) + drawn(key)).error == 2
    assert_allclose((drawn(3) + drawn(3 + 2**32)).error, 2**0.5, 1e-6)


@pytest.mark.parametrize("unit", [1, 1e-30, 1e30])
def test_biases_and_truncation_do_not_average_away(unit):
    mean = sum(drawn(key, 5 * unit, 3 * unit) for key in range(16)) / 16
    assert_allclose([mean.error / unit, mean.settings["bias"] / unit], [10**0.5, 3], 1e-5)
    exact = make_estimate(1, 3 * unit, origin=SYSTEMATIC)
    mean = sum(drawn(key, 4 * unit) + exact for key in range(16)) / 16
    assert_allclose(mean.error / unit, 10**0.5, 1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_no_error_is_below_the_true_spread(seed):
    """Each error is a known vector, with an axis for the bias and two for each key."""
    rng, keys = np.random.default_rng(seed), [3, 40][seed % 2]
    labels, pool = rng.integers(2**63, size=keys), []
    for _ in range(2 * keys):
        vector, key, kind = np.zeros(1 + 2 * keys), rng.integers(keys), rng.integers(8)
        vector[[0, 1 + 2 * key, 2 + 2 * key]] = rng.uniform(size=3) * [0.3, 1, 0.1]
        error, bias = np.linalg.norm(vector), vector[0]
        if kind == 0:
            pool.append((error * UNKNOWN, vector))
        elif kind == 1:
            pool.append(
                (make_estimate(1, bias, origin=SYSTEMATIC), vector * (vector == bias))
            )
        else:
            pool.append((drawn(labels[key], error, bias), vector))
    for _ in range(60):
        (x, u), (y, v) = pool[-1], pool[rng.integers(len(pool))]
        weight = rng.uniform(0.5, 1.5)
        found, vector = x + weight * y, u + weight * v
        assert np.linalg.norm(vector) <= found.error * (1 + 1e-5)
        assert found.error <= (x.error + weight * y.error) * (1 + 1e-5)
        # This rebuilds the pytree, as `jit` does, and keeps every error near one.
        size = float(found.error)
        pool.append((jax.tree.map(lambda z: z, found / size), vector / size))


def test_any_number_of_keys_average():
    keys = jax.random.split(jax.random.key(0), 101)
    assert_allclose(sum(map(drawn, keys)).error, 101**0.5, 1e-5)
    batch = jax.vmap(drawn)(keys)
    assert_allclose(np.sum(batch).error, 101**0.5, 1e-5)
    assert_allclose(sum(batch[:20]).error, 20**0.5, 1e-5)
    assert_allclose((np.sum(batch) + batch[50]).error, 104**0.5, 1e-5)


def test_a_scan_carries_a_total():
    def add(total, key):
        return total + drawn(key), None

    total, _ = jax.lax.scan(add, drawn(0) + drawn(1), jnp.arange(2, 100))
    assert_allclose(total.error, 10, 1e-5)
    assert_allclose((total + drawn(100)).error, 101**0.5, 1e-5)
    assert (total + drawn(5)).error >= 0.9999 * 103**0.5


def test_sums_and_means_follow_the_axes():
    batch = stack([drawn(key, [1, 2]) for key in (0, 1, 1)])
    assert_allclose(np.sum(batch, 0).error, np.array([1, 2]) * 5**0.5, 1e-6)
    assert_allclose(np.mean(batch, -1, keepdims=True).error, [[1.5]] * 3, 1e-6)
    assert_allclose(np.sum(np.sum(batch, 1)).error, 3 * 5**0.5, 1e-6)
    assert_allclose(jax.jit(lambda x: np.mean(x))(batch).error, 5**0.5 / 2, 1e-6)
    assert_allclose((batch[0, 0] + batch[..., 1][2]).error, 5**0.5, 1e-6)
    assert (batch[1, 0] + batch[2][1]).error == np.sum(drawn(0, [1, 2])).error == 3
    wide = np.ones((2, 1)) * batch[:, 0]
    assert_allclose(np.sum(wide, 1).error, [5**0.5] * 2, 1e-6)
    assert_allclose(np.sum(wide, 0).error, [2] * 3, 1e-6)
    assert np.sum(batch[:0]) == 0
    assert np.sum(batch, where=np.eye(3, 2, dtype=bool)) == 2


def test_a_sum_has_the_worst_status_and_a_derivative():
    names = "biased", "not_finite", "successful"
    batch = stack([js.Estimate(1.0, 0.1, getattr(js.Status, x), {}) for x in names])
    assert np.sum(batch).status == js.Status.not_finite
    assert np.sum(batch[::2]).status == js.Status.biased
    assert jax.grad(lambda x: np.mean(x * drawn(0, [1, 2])).value)(3.0) == 1


def test_maps_over_a_batch_keep_its_keys_or_forget_them():
    batch = jax.vmap(drawn)(jnp.array([0, 0, 1, 1]))
    square = jax.tree.map(lambda x: x.reshape(2, 2), batch)
    assert_allclose([np.sum(square, i).error[0] for i in (0, 1)], [2**0.5, 2], 1e-6)
    averaged = jax.tree.map(lambda x: x.astype(float).mean(), batch)
    averaged = eqx.tree_at(lambda x: x.status, averaged, js.Status.successful)
    assert (averaged + drawn(9)).error == 2


def test_a_mean_over_sizes_at_one_key_covers_its_spread_over_keys():
    def mean(key):
        shapes = (js.HexPrism(x, 0.2 * x) for x in np.linspace(1, 2, 4))
        return sum(js.capacity(x, key=key, rtol=0.03) for x in shapes) / 4

    runs = [mean(key) for key in range(20)]
    ratio = np.std([x.value for x in runs], ddof=1) / np.mean([x.error for x in runs])
    assert abs(ratio - 1) < 3 / 38**0.5


LAW, POINT = js.Obstacles(BALL, 0.01), [2, 0, 0]
RUNS = {
    "calibrate": lambda key: js.calibrate(CELLS, BALL, rate=1.25, key=key, rtol=0.02),
    "capacity": lambda key: js.capacity(js.Box([1, 1, 1]), key, 0.05),
    "capacity in a noise": lambda key: js.capacity(
        BALL, covariance=np.eye(3) * drawn(key, 0.01)
    ),
    "diffusivity": lambda key: js.effective_diffusivity(
        CELLS, method="monte-carlo", key=key, rtol=0.1
    )[2, 2],
    "gradient": lambda key: js.growth_rate_gradient(
        lambda r: (CELLS, js.Ball(r)), 1, key=key, rtol=0.1
    ),
    "growth_rate": lambda key: js.growth_rate(CELLS, BALL, key=key),
    "homogenize": lambda key: (
        js.homogenize(CELLS, js.Obstacles(BALL, 1e-4), key=key).loss_rate
    ),
    "mean_overlap": lambda key: js.mean_overlap(CELLS, BALL, 5, key=key, rtol=0.2),
    "mean_solution": lambda key: js.mean_solution(
        CELLS, LAW, jnp.sum, 5, POINT, key=key, rtol=0.1
    ),
    "mean_volume": lambda key: js.mean_volume(CELLS, BALL, 5, key=key, rtol=0.1),
    "sausage_volume": lambda key: js.sausage_volume([POINT], BALL, key=key),
    "sensitivity": lambda key: (
        js.sensitivity(CELLS, BALL, key=key, rtol=0.1).elasticity.radius
    ),
    "solution": lambda key: js.solution(
        CELLS, LAW.sample(0), jnp.sum, 5, POINT, key=key, rtol=0.1
    ),
    "survival": lambda key: js.survival(CELLS, LAW, 5, key=key, rtol=0.1),
}
QUICK = "capacity", "capacity in a noise", "growth_rate"


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in RUNS]
)
def test_every_result_knows_its_key(name):
    found = RUNS[name](5)
    same, other = (drawn(key, found.error) for key in (5, 6))
    assert found.error > 0
    assert_allclose((found + same).error, 2 * found.error, 1e-3)
    assert_allclose((found + other).error, 2**0.5 * found.error, 1e-3)


def test_the_error_of_the_cell_problem_is_systematic():
    found = js.effective_diffusivity(CELLS)[0, 0]
    assert_allclose((found + found).error, 2 * found.error, 1e-6)
    assert_allclose((found + drawn(0, found.error)).error, 2**0.5 * found.error, 1e-6)
