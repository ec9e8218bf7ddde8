import jax
import numpy as np
import pytest

from jaxsausage._core import arithmetic

both = jax.jit(lambda x: (arithmetic.sin(x), arithmetic.cos(x)))


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


def pairs(x):
    """Our sine and cosine, each with the true one."""
    wide = x.astype(np.longdouble)
    return zip(map(np.asarray, both(x)), (np.sin(wide), np.cos(wide)), strict=True)


def test_values_are_right_to_a_few_roundings(dtype):
    sizes = np.geomspace(1e-30, 6e3 if dtype is np.float32 else 2e8, 50_000)
    x = np.concatenate([sizes, -sizes, np.linspace(-20, 20, 100_000)]).astype(dtype)
    for ours, true in pairs(x):
        assert ours.dtype == dtype
        assert np.abs(ours - true).max() < 16 * np.finfo(dtype).eps
        assert np.abs(ours).max() <= 1


def test_small_values_keep_their_digits(dtype):
    x = np.append(np.arange(1, 17) * np.pi / 2, [1e-30, -1e-8]).astype(dtype)
    for ours, true in pairs(x):
        assert np.abs(ours / true - 1).max() < 1e-6


def test_a_large_angle_errs_by_no_more_than_its_own_rounding(dtype):
    x = np.geomspace(1e3, np.finfo(dtype).max / 2, 200_000).astype(dtype)
    x[::2] *= -1
    for ours, true in pairs(x):
        assert np.all(np.abs(ours - true) <= np.spacing(np.abs(x)))
        assert np.abs(ours).max() <= 1


def test_what_is_not_finite_gives_nan(dtype):
    assert np.isnan(both(np.array([np.nan, np.inf, -np.inf], dtype))).all()
