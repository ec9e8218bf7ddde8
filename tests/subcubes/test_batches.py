"""What a call compiles, and how the paths of a batch share their lists of work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js
from jaxsausage._subcubes import batching
from jaxsausage._subcubes.lists import for_each_item, raveled, unravel

from ..support.assertions import compilations
from ..support.sub_cubes import PlainBall, subdivide
from .test_volume import (
    KINDS,
    BrokenBox,
    assert_same_count,
    draw_offsets,
    draw_points,
    volume,
)

OFFSETS = draw_offsets(np.random.default_rng(0))


def measure(points, radius=0.3, offsets=OFFSETS):
    return volume(points, js.Ball(radius), offsets=offsets, throw=False)


def draw_batch(count):
    rng = np.random.default_rng(count)
    return np.stack([draw_points(rng, KINDS[i % len(KINDS)]) for i in range(count)])


@pytest.fixture
def searched(monkeypatch):
    """The number of paths in each search that is traced."""
    counts, search = [], batching.search

    def spy(shape, used, paths, *others):
        counts.append(len(paths))
        return search(shape, used, paths, *others)

    monkeypatch.setattr(batching, "search", spy)
    return counts


@pytest.mark.parametrize("width", [None, 3])
def test_every_item_of_every_list_is_seen_once(width):
    @jax.jit
    def seen(sizes):
        def note(owner, rank, live, table):
            return table.at[owner, rank].add(live.astype(jnp.int32), mode="drop")

        owners = jnp.arange(16, dtype=jnp.int32)
        return for_each_item(owners, sizes, note, jnp.zeros((16, 50), jnp.int32), width)

    rng = np.random.default_rng(0)
    for share in (0, 0.1, 0.5, 1):
        sizes = (rng.integers(1, 51, 16) * (rng.uniform(size=16) < share)).astype(np.int32)
        np.testing.assert_array_equal(seen(sizes), np.arange(50)[None] < sizes[:, None])


@pytest.mark.parametrize("spans", [(7,), (3, 1, 5), (2, 9, 4, 6)])
def test_the_digits_of_a_rank(spans):
    ranks = np.random.default_rng(0).integers(2**30, size=50, dtype=np.int32)
    digits = unravel(ranks, np.int32([spans] * 50))
    np.testing.assert_array_equal(digits.T, np.unravel_index(ranks, (2**30, *spans)))
    np.testing.assert_array_equal(raveled(digits, (1, *spans)), ranks)


def test_a_path_of_another_length_compiles_nothing():
    rng = np.random.default_rng(0)
    measure(draw_points(rng))
    for count in (1, 31, 32, 33, 499, 513, 4097):
        points = draw_points(rng, count=5000)[:count]
        with compilations() as compiled:
            estimate = measure(points)
        assert compiled == []
        assert_same_count(estimate, subdivide(points, PlainBall(0.3), 3, OFFSETS), 3)


def test_a_batch_is_one_search_in_which_a_bad_path_spoils_no_other(each_variant, searched):
    rng = np.random.default_rng(0)
    points, offsets = draw_batch(9), np.stack([draw_offsets(rng) for _ in range(9)])
    points[3, 7, 1], points[5, 0, 0] = np.nan, np.inf
    batch = jax.vmap(lambda x, y: measure(x, offsets=y))(points, offsets)
    assert searched[-1] == 9
    assert list(batch.status == js.Status.invalid_input) == [i in (3, 5) for i in range(9)]
    for i in (0, 1, 2, 4, 6, 7, 8):
        plain = subdivide(points[i], PlainBall(0.3), 3, offsets[i])
        assert_same_count(jax.tree.map(lambda x, i=i: x[i], batch), plain, 3)


def test_masks_in_a_batch_and_a_nan_distance_is_blamed_on_its_own_path():
    # Only the second path has sub-cubes in which the distance is broken.
    points = np.float32([[[0, 0, 0], [1, 0, 1]], [[0, 0, 0], [9, 0, 0]]])
    shape = BrokenBox.beyond(3)
    masks = jax.vmap(lambda x: js.sausage_mask(x, shape, 1, throw=False))(points)
    assert list(masks.status == js.Status.not_finite) == [False, True]
    plain = js.sausage_mask(points[0], shape.box, 1)
    np.testing.assert_array_equal(masks.cells[0], plain.cells)


@pytest.mark.slow
def test_a_batch_that_is_too_large_for_one_search_goes_in_groups(monkeypatch, searched):
    monkeypatch.setattr(batching, "batch_width", lambda *_: 4)
    points = draw_batch(6)
    batch = jax.vmap(measure)(points)
    assert max(searched) == 3
    np.testing.assert_allclose(batch.value, [measure(x).value for x in points], rtol=1e-6)


@pytest.mark.parametrize(
    "inner", ["radii", pytest.param("offsets", marks=pytest.mark.slow)]
)
def test_a_batch_of_batches(inner):
    points, rng = draw_batch(2), np.random.default_rng(0)
    values, compute = np.float32([0.2, 0.4, 0.6]), measure
    if inner == "offsets":
        values = np.stack([draw_offsets(rng) for _ in range(3)])
        compute = lambda x, y: measure(x, offsets=y)  # noqa: E731
    table = jax.vmap(lambda x: jax.vmap(lambda y: compute(x, y).value)(values))(points)
    expected = [[compute(x, y).value for y in values] for x in points]
    np.testing.assert_allclose(table, expected, rtol=1e-6)


@pytest.mark.parametrize("kind", ["walk", "shuffled"])
def test_under_jit_the_last_row_may_be_partly_filled(kind):
    points = draw_points(np.random.default_rng(0), kind, count=2049)
    points[-1] = points.max(0) + 1  # No other point hits what this one does.
    estimate = jax.jit(measure)(points)
    assert_same_count(estimate, subdivide(points, PlainBall(0.3), 3, OFFSETS), 3)


def test_an_empty_batch():
    assert jax.vmap(measure)(draw_batch(1)[:0]).value.shape == (0,)
