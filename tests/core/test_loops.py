import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsausage._core import loops
from jaxsausage._core.compiling import stored
from jaxsausage._core.loops import as_one_function
from jaxsausage._core.writes import chosen, scatter

X = np.random.default_rng(0).uniform(size=(64, 64)).astype(np.float32)
BODIES = {
    "plain": lambda x: jnp.sin(x) + x.sum(0, keepdims=True) / 64,
    "a write": lambda x: scatter(x.ravel(), x[0].argmax()[None], x[0, :1]).reshape(x.shape),
    # XLA fails on each of these in a marked call.
    "a product": lambda x: jnp.tanh(x @ x / 64),
    "a scatter": lambda x: x.at[x.argmax(0), 0].add(0.25),
    "a long sum": lambda x: x + jnp.tile(x, (8, 1)).sum(0, keepdims=True) / 4096,
    "a factorisation": lambda x: x + jnp.linalg.cholesky(x[:1, :1]),
}


def repeated(body):
    return lambda x: jax.lax.fori_loop(0, 3, lambda _, x: body(x), x)


@pytest.mark.parametrize("name", BODIES)
def test_any_loop_gives_its_own_result_and_a_plain_one_is_marked(name):
    loop = repeated(BODIES[name])
    lowered = jax.jit(lambda x: as_one_function(loop, x)).lower(X)
    assert_allclose(lowered.compile()(X), loop(X), rtol=1e-5)
    is_plain = name in ("plain", "a write")
    expected = is_plain and loops._NEEDS_MARK and jax.default_backend() == "cpu"
    assert ("xla_cpu_small_call" in lowered.as_text()) == expected


LARGE = {
    "the whole": lambda x: jnp.sin(x) + x.T,
    "a stored part": lambda x: stored(lambda: jnp.sin(x) + x.T) * x.T,
    "half of a stored part": lambda x: stored(lambda: (jnp.sin(x) + x.T, -x))[0] * x.T,
    "a branch": lambda x: jax.lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x) * x.T,
    "a loop": lambda x: jax.lax.while_loop(lambda x: x[0, 0] < 2, jnp.exp, x) * x.T,
}


@pytest.mark.parametrize("name", LARGE)
def test_a_result_may_be_large_enough_for_xla_to_split_it_among_cores(name):
    x, fn = np.tile(X, (16, 16)), LARGE[name]
    assert_allclose(jax.jit(lambda x: as_one_function(fn, x))(x), fn(x), rtol=1e-5)


@pytest.mark.parametrize("transform", [jax.vmap, lambda f: jax.vmap(jax.grad(f))])
def test_a_batch_or_a_derivative_loses_the_mark(transform):
    loop, stack = repeated(BODIES["a write"]), np.stack([X, X.T])
    found = jax.jit(transform(lambda x: (as_one_function(loop, x) ** 2).sum()))(stack)
    assert_allclose(found, transform(lambda x: (loop(x) ** 2).sum())(stack), rtol=1e-5)


@pytest.mark.parametrize("size", [0, 3, 2**14])
@pytest.mark.parametrize("is_overwritten", [False, True])
def test_an_unused_argument_does_not_end_the_process(size, is_overwritten):
    def fn(x, unused):
        return repeated(jnp.cos)(x), jnp.ones_like(unused) if is_overwritten else None

    found = jax.jit(lambda *x: as_one_function(fn, *x))(X, np.zeros(size, np.float32))
    assert_allclose(found[0], np.cos(np.cos(np.cos(X))), rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_writes_and_choices_are_numpys(seed, each_variant):
    random = np.random.default_rng(seed)
    entries, values = random.integers(64, size=(3, 13), dtype=np.int32), X[:3, :13]
    for how in ("add", "multiply"):
        getattr(np, how).at(expected := X[0].copy(), entries, values)
        assert_allclose(scatter(jnp.asarray(X[0]), entries, values, how), expected, 1e-6)
    mask = random.random((2, 19)) < seed / 2
    order, count = chosen(jnp.asarray(mask), mask.size)
    assert_array_equal(order[:count], np.flatnonzero(mask))
