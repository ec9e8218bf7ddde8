import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsausage._sausage.site_table import SiteTable, is_full, per_step, site_hash
from jaxsausage._sde.hits import NEGLIGIBLE

update = jax.jit(SiteTable.update)
pytestmark = pytest.mark.usefixtures("each_variant")


@pytest.mark.parametrize("seed", range(5))
def test_the_table_is_a_dictionary(seed):
    rng = np.random.default_rng(seed)
    pool = rng.integers(
        1, 2**32, 40, np.uint32
    )  # Crowds 64 slots, so that probes are long.
    table, dictionaries = SiteTable.empty(4, 64), [{} for _ in range(4)]
    for _ in range(6):
        names = rng.choice(pool, (16, 4))
        miss = rng.choice([0, 0.3, 0.9, 1], (16, 4)).astype(np.float32)
        table, hits, _ = update(table, names, miss)
        for path, survival in enumerate(dictionaries):
            expected = 0.0
            for name, chance in zip(names[:, path], miss[:, path], strict=True):
                if chance < 1:
                    expected += survival.get(name, 1) * (1 - chance)
                    survival[name] = survival.get(name, 1) * chance
            assert hits[path] == pytest.approx(expected, abs=1e-5)
            assert table.used[path] == len(survival)
    slots = per_step(lambda site: table.find(site)[0], jnp.asarray(names))
    found = table.look_up(table.survival, slots)
    expected = [
        [d.get(n, 1) for d, n in zip(dictionaries, row, strict=True)] for row in names
    ]
    np.testing.assert_allclose(found, expected, atol=1e-6)
    unhit, last = table.unhit(jnp.asarray(names))
    np.testing.assert_array_equal(unhit, np.array(expected) > NEGLIGIBLE)
    same = names[:, None] == names[None]
    lasts = (same * np.arange(16)[None, :, None]).max(1)
    np.testing.assert_array_equal(last, np.where(unhit, lasts, 0))


def test_a_full_table_says_so_and_nan_is_not_dropped():
    names = np.tile(np.arange(1, 17, dtype=np.uint32)[:, None], 3)
    miss = np.ones((16, 3), np.float32)
    miss[:, 0], miss[:2, 1], miss[5, 2] = 0, 0, np.nan
    table, hits, _ = update(SiteTable.empty(3, 8), names, miss)
    assert is_full(table.used, 8).tolist() == [True, False, False]
    assert hits[1] == 2
    assert np.isnan(hits[2])


def test_a_site_is_drawn_in_proportion_to_its_hits():
    paths, chances = 4096, np.float32([0.5, 0.1, 0.9, 0.5])
    sites = np.random.default_rng(0).integers(1, 2**32, (3, paths), np.uint32)
    miss = np.tile(chances[:, None], paths)
    _, hits, drawn = update(SiteTable.empty(paths, 16), sites[[0, 1, 2, 0]], miss)
    np.testing.assert_allclose(hits, 1.75, rtol=1e-5)
    shares = np.array([0.75, 0.9, 0.1]) / 1.75
    errors = np.sqrt(shares * (1 - shares) / paths)
    assert np.all(abs((np.asarray(drawn) == sites).mean(1) - shares) < 4 * errors)


@pytest.mark.parametrize(("dim", "side"), [(3, 200), (4, 50), (5, 22)])
def test_nearby_sites_have_different_names(dim, side):
    sites = np.indices((side,) * dim, np.int32).reshape(dim, -1) - side // 2
    names = np.sort(site_hash(tuple(jnp.asarray(sites))))
    assert np.all(np.diff(names) > 0)
