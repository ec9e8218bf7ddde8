"""A user's function must keep its values and derivatives when its sines are replaced."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsausage._core.jaxprs import with_polynomial_sines

POINTS = np.random.default_rng(0).uniform(-7, 7, (64, 3))
WAVES = np.array([[1, 0, 2], [0, -3, 1], [2, 1, 1]])


@jax.custom_jvp
def odd_rule(x):
    return jnp.sin(x)


odd_rule.defjvps(lambda tangent, _, x: 7 * tangent)  # Not the true slope, so that it shows.


def indexing(x, a):
    v = jnp.array([-jnp.sin(x[0]) * jnp.cos(a * x[1]), jnp.cos(x[::-1])[2], 0])
    return v.at[jnp.argmax(x)].add(jnp.sin(jnp.roll(x, 1))[0])


def modes(x, a):
    waves = WAVES.astype(x.dtype)
    return jnp.cos(waves @ x + jnp.sin(a)) @ waves


def branches(x, a):
    y = jnp.where(jnp.sin(x) > 0, jnp.cos(a * x), jnp.sinc(1 + jnp.abs(x)))
    return jax.lax.cond(x[0] > 0, jnp.sin, lambda y: a * jnp.cos(y), y)


def loop(x, a):
    weights = jnp.arange(3, dtype=x.dtype) / 3
    return jax.lax.scan(lambda y, w: (w * jnp.sin(a * y) + x, None), jnp.cos(x), weights)[0]


def own_rule(x, a):
    return odd_rule(a * x) * jnp.cos(jax.lax.stop_gradient(x)) + jax.nn.relu(jnp.sin(x))


def stream_function(x, a):
    slope = jax.grad(jax.jit(lambda x: jnp.tanh(jnp.sin(a * x[0]) * jnp.cos(x[1]))))(x)
    return jnp.array([-slope[1], slope[0], 0])


def other_types(x, a):
    complex_ = jnp.sin(jax.lax.complex(x, a * x / 10)).real
    drawn = jax.random.uniform(jax.random.key(0), (3,), x.dtype)
    return complex_ + jnp.cos(x.astype(jnp.float16)).astype(x.dtype) + drawn


def large_angles(x, a):
    return jnp.sin(512 * x) * jnp.cos(a * 2.0**40)


FUNCTIONS = [modes, branches, own_rule, stream_function]
SLOW_FUNCTIONS = [indexing, loop, other_types, large_angles]


def rewritten(fn):
    return lambda x, a: with_polynomial_sines(lambda x: fn(x, a), x)


def evaluate(fn, points=POINTS, a=1.25):
    dtype = jnp.result_type(float)
    return jax.jit(jax.vmap(fn, (0, None)))(points.astype(dtype), dtype.type(a))


def assert_same_to_rounding(fn):
    def derivatives(fn):
        return lambda x, a: (fn(x, a), jax.jacfwd(fn)(x, a), jax.jacrev(fn, 1)(x, a))

    ours, theirs = evaluate(derivatives(rewritten(fn))), evaluate(derivatives(fn))
    for x, y in zip(ours, theirs, strict=True):
        assert x.dtype == y.dtype
        rounding = np.finfo(y.dtype).eps * np.abs(y).max()
        np.testing.assert_allclose(x, y, rtol=0, atol=30 * rounding)


@pytest.mark.parametrize(
    "fn",
    [*FUNCTIONS, *(pytest.param(fn, marks=pytest.mark.slow) for fn in SLOW_FUNCTIONS)],
)
def test_values_and_derivatives_are_kept(fn):
    assert_same_to_rounding(fn)


@pytest.mark.slow
@pytest.mark.parametrize("fn", FUNCTIONS + SLOW_FUNCTIONS)
def test_values_and_derivatives_are_kept_in_float64(x64, fn):
    assert_same_to_rounding(fn)


def test_a_hash_of_a_seed_or_of_a_cell_keeps_every_digit():
    def hashes(x, a):
        cells = [jnp.floor(x[0]), x[1].astype(int).astype(x.dtype) + x[2] // 1]
        return jnp.sin(jnp.array([*cells, a]) * 1e9)

    np.testing.assert_array_equal(evaluate(rewritten(hashes)), evaluate(hashes))


def test_nan_arises_where_it_did():
    def roots(x, a):
        return jnp.sqrt(jnp.sin(x)) + jnp.arcsin(jnp.cos(x))

    points = np.concatenate([POINTS, [[np.nan, np.inf, 0]]])
    ours, theirs = evaluate(rewritten(roots), points), evaluate(roots, points)
    np.testing.assert_array_equal(np.isnan(ours), np.isnan(theirs))


def test_a_users_own_check_still_raises():
    def checked(x, a):
        return jnp.sin(eqx.error_if(x, a < 0, "a is negative"))

    with pytest.raises(Exception, match="a is negative"):
        jax.block_until_ready(evaluate(rewritten(checked), a=-1))


@pytest.mark.parametrize("fn", [indexing, stream_function])
def test_no_sine_is_left_to_xla(fn):
    def has_sine(fn):
        text = jax.jit(fn).lower(jnp.ones(3), 1.0).as_text()
        return "stablehlo.sine" in text or "stablehlo.cosine" in text

    assert has_sine(fn)
    assert not has_sine(rewritten(fn))
