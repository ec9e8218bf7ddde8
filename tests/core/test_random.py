import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import jaxsausage as js
from jaxsausage._core.random import Stream, as_key, normals, subkey, threefry, uniforms

KEY = jax.random.key(0)


@jax.jit
def draw(index, step, key=KEY):
    return jnp.stack(normals(key, jnp.uint32(index), jnp.uint32(step), 4))


def test_threefry_is_jaxs_own():
    key, x0, x1 = np.random.default_rng(0).integers(0, 2**32, (3, 500), np.uint32)
    ours = np.concatenate(threefry(jnp.asarray(key[:2]), jnp.asarray(x0), jnp.asarray(x1)))
    np.testing.assert_array_equal(ours, threefry_2x32(key[:2], np.concatenate([x0, x1])))


@pytest.mark.parametrize("first", [0, 10**8, 2**32 - 2**18])
def test_each_axis_is_standard_normal(first):
    for axis in draw(7, np.arange(first, first + 2**18, dtype=np.uint32)):
        assert stats.kstest(np.asarray(axis), "norm").pvalue > 1e-4


@pytest.mark.slow
def test_law_and_independence_over_1e8_steps_of_one_path():
    chunk, chunks = 10**6, 100
    steps = jnp.arange(chunk, dtype=jnp.uint32)

    @jax.jit
    def sums(first):
        z, beside = draw(3, first + steps), draw(4, first + steps)
        # The next step, a block on, a step that float32 would confuse, and the next path.
        others = [draw(3, first + steps + lag)[0] for lag in (1, 64, 2**24)] + [beside[0]]
        pairs = [(z[0], other) for other in (*z[1:], *others)]
        products = [a * b for a, b in pairs] + [
            (a * a - 1) * (b * b - 1) / 2 for a, b in pairs
        ]
        moments = [
            z[0],
            (z[0] ** 2 - 1) / 2**0.5,
            z[0] ** 3 / 15**0.5,
            (z[0] ** 4 - 3) / 96**0.5,
        ]
        return jnp.stack([x.sum() for x in products + moments]), (jnp.abs(z) > 4.5).sum()

    scores, tails = zip(*(sums(np.uint32(i * chunk)) for i in range(chunks)), strict=True)
    scores = np.array(scores, np.float64) / chunk**0.5
    assert np.abs(scores.sum(0) / chunks**0.5).max() < 4
    # A stretch of noise that came back would give its chunks the same sums.
    assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-4
    assert len(np.unique(scores, axis=0)) == chunks
    expected = 4 * chunk * chunks * 2 * stats.norm.sf(4.5)
    assert abs(sum(map(int, tails)) - expected) < 4 * expected**0.5


def test_streams_and_keys_are_independent():
    index = jnp.arange(2**16, dtype=jnp.uint32)
    keys = KEY, jax.random.fold_in(KEY, 1), as_key(jax.random.key(0, impl="rbg"))
    streams = Stream.STARTS, Stream.LATTICE_SHIFTS
    draws = np.concatenate([uniforms(key, index, 2, s) for key in keys for s in streams])
    assert min(stats.kstest(u, "uniform").pvalue for u in draws) > 1e-4
    assert np.abs(np.corrcoef(draws) - np.eye(len(draws))).max() < 4.5 / 2**8


def test_keys_as_people_give_them():
    wanted = jax.random.key_data(jax.random.key(7))
    for key in (7, np.int64(7), jnp.array(7), jax.random.PRNGKey(7), jax.random.key(7)):
        np.testing.assert_array_equal(jax.random.key_data(as_key(key)), wanted)
    assert np.any(jax.random.key_data(as_key(7 + 2**32)) != wanted)
    for key in (None, 1.0, True, "7", jax.random.split(jax.random.key(0))):
        with pytest.raises(TypeError, match="not one random key"):
            as_key(key)


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg", "unsafe_rbg"])
@pytest.mark.parametrize("x64", [False, True])
def test_a_key_means_the_same_traced_or_not(generator, x64):
    def words(key):
        return jax.random.key_data(as_key(key))

    with jax.default_prng_impl(generator), jax.enable_x64(x64):
        seeds = [0, 7, -1, -(2**31), np.int8(-1), np.uint32(2**32 - 1)]
        seeds += [2**40, -(2**40), np.uint64(2**64 - 1)] * x64
        for key in (*seeds, jax.random.key(7), jax.random.PRNGKey(7)):
            np.testing.assert_array_equal(jax.jit(words)(key), words(key))
            np.testing.assert_array_equal(jax.vmap(words)(jnp.stack([key]))[0], words(key))
        np.testing.assert_array_equal(
            words(jax.random.PRNGKey(7)), words(jax.random.key(7))
        )
        assert np.any(words(jax.random.key(7)) != words(jax.random.key(8)))


def test_a_seed_gives_the_same_paths_traced_or_not_under_any_generator():
    def ends(key):
        process = js.Diffusion(js.Still(), 1)
        return js.sample_paths(process, key=key, horizon=1, dt=1).xs

    wanted = ends(-1)
    with jax.default_prng_impl("rbg"):
        for found in (ends(-1), jax.jit(ends)(-1)):
            np.testing.assert_allclose(found, wanted, atol=1e-5)


def test_a_subkey_is_the_same_in_numpy_and_under_jit():
    key = as_key(2**40 + 5)
    traced = jax.jit(lambda: subkey(key, Stream.LIMIT))()
    assert subkey(key, Stream.LIMIT) == traced == jax.random.fold_in(key, int(Stream.LIMIT))
