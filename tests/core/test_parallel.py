from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsausage._core import platforms
from jaxsausage._core.parallel import PADDING, batch_width, map_rows
from jaxsausage._core.statistics import Total


def multiples(factor, index):
    rows = factor * index
    return rows, Total(jnp.where(index == PADDING, 0, rows).sum())


@pytest.mark.parametrize(("count", "width"), [(1, 4), (8, 4), (37, 16)])
def test_rows_do_not_depend_on_the_batches(count, width):
    def run(factor):
        return map_rows(eqx.Partial(multiples, factor), count, width=width, first=5)

    expected = 2 * np.arange(5, 5 + count)
    for rows, total in (run(jnp.uint32(2)), jax.jit(run)(jnp.uint32(2))):
        np.testing.assert_array_equal(rows, expected)
        assert int(total.value) == expected.sum()


def test_an_accelerator_gets_wide_batches_that_fit(monkeypatch):
    with platforms.target("cpu"):
        assert batch_width(256, 1e3, 1e6) == 256
        assert batch_width(256, 2**24, 1e6) == 16
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**32})
    monkeypatch.setattr(jax, "local_devices", lambda: [gpu])
    assert batch_width(256, 1e3, 1e6) == 2**18
    assert batch_width(256, 2**20, 1e6) == 2**10
    assert {batch_width(256, 1e3, rows) for rows in range(1, 4096, 97)} == {2**12}
    with jax.default_device("cpu"):
        monkeypatch.undo()
        assert batch_width(256, 1e3, 1e6) == 256


@pytest.mark.parametrize(
    ("context", "value"),
    [
        (jax.enable_x64, True),
        (jax.default_device, "cpu"),
        (jax.default_matmul_precision, "highest"),
        (jax.default_prng_impl, "rbg"),
        (jax.numpy_dtype_promotion, "standard"),
        (jax.numpy_rank_promotion, "allow"),
        (jax.debug_nans, True),
        (platforms.target, "tpu"),
    ],
    ids=lambda x: getattr(x, "name", ""),
)
def test_the_callers_contexts_reach_the_worker_threads(context, value):
    def kernel(index):
        return np.full(index.shape, context.value == value)

    assert not map_rows(kernel, 8, width=2).any()
    with context(value):
        assert map_rows(kernel, 8, width=2).all()
