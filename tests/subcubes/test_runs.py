"""When a path's points are sorted, and into what order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsausage._subcubes.runs import Runs

from .test_volume import draw_points


@jax.jit
def runs_of(points):
    box = jnp.concatenate([(-points).max(0), points.max(0)])[None]
    reach, valid = jnp.ones((1, 3)), jnp.ones(1, bool)
    return Runs.of(points[None], jnp.int32(len(points)), box, reach, valid)


def test_sorting_puts_neighbours_in_a_row():
    grid = np.random.default_rng(0).permutation(np.indices((8, 8, 8)).reshape(3, -1).T)
    rows = np.asarray(runs_of(np.float32(grid)).points)
    assert np.all(np.sort(np.ptp(rows, axis=2).T) == [1, 3, 3])


@pytest.mark.parametrize(
    ("kind", "is_sorted"),
    [("walk", False), ("line", False), ("shuffled", True), ("orbit", True)],
)
def test_only_points_that_need_it_are_sorted(kind, is_sorted):
    points = draw_points(np.random.default_rng(0), kind, count=5120)
    assert np.any(points != np.reshape(runs_of(points).points, (3, -1)).T) == is_sorted
