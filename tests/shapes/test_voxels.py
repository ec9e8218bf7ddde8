import tracemalloc

import jax
import numpy as np
import pytest
import xarray

import jaxsausage as js
from jaxsausage._shapes import voxel_runs

from ..support.assertions import assert_agrees
from ..support.shapes import assert_is_distance, distances, gradients, to_voxels

CUBE = 2 * np.pi * 0.66067815


@pytest.mark.parametrize(("seed", "share"), [*enumerate([0.003, 0.02, 0.5, 0.97])])
def test_the_distance_is_that_to_the_nearest_voxel(seed, share):
    random, spacing = np.random.default_rng(seed), np.array([0.5, 0.7, 0.9])
    mask = random.random((13, 9, 11)) < share
    shape = js.Voxels(mask, spacing, origin=[1, 0, -2])
    points = random.uniform(-3, 12, (6000, 3))
    assert_is_distance(shape, points + [1, 0, -2], to_voxels(mask, points, spacing))
    directions = random.normal(size=(20, 3))
    corners = np.argwhere(mask) * spacing + [1, 0, -2]
    reach = (corners @ directions.T).max(0) + np.maximum(directions * spacing, 0).sum(1)
    np.testing.assert_allclose(jax.vmap(shape.support)(directions), reach, atol=1e-5)


def test_a_solid_block_has_a_depth_and_unit_normals():
    shape, box = js.Voxels(np.ones((32, 32, 32)), 1 / 32, -0.5), js.Box([1, 1, 1])
    points = np.random.default_rng(0).uniform(-0.6, 0.6, (1000, 3))
    found, truth = distances(shape, points), distances(box, points)
    np.testing.assert_allclose(*np.clip([found, truth], -1 / 32, 1), atol=1e-6)
    normals = gradients(shape, points)[1]
    np.testing.assert_allclose(np.linalg.norm(normals, axis=1), 1, atol=1e-5)


def test_the_capacity_of_a_far_tiny_cube_and_its_derivative():
    def capacity(spacing):
        return js.capacity(js.Voxels(np.ones((2, 2, 2), bool), spacing, 1e-3), 0, 0.005)

    assert_agrees(capacity(5e-10), CUBE * 1e-9, rtol=0.005)
    assert jax.grad(lambda x: capacity(x).value)(5e-10) == pytest.approx(2 * CUBE, rel=0.02)


def test_a_solid_mask_builds_in_a_few_times_its_memory():
    mask = np.ones((300, 300, 300), bool)
    tracemalloc.start()
    shape, peak = js.Voxels(mask), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * mask.nbytes
    assert "count=27000000" in repr(shape)


@pytest.mark.parametrize("share", [0.01, 0.5])
def test_a_porous_mask_is_refused_below_the_memory_that_it_takes(share, monkeypatch):
    monkeypatch.setattr(
        voxel_runs, "_BATCH", 2**9
    )  # A small mask then has many batches too.
    mask = np.random.default_rng(0).random((64, 64, 64)) < share
    js.Voxels(mask[:1] | True)
    tracemalloc.start()
    _, peak = js.Voxels(mask), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with pytest.raises(ValueError, match="max_bytes"):
        js.Voxels(mask, max_bytes=peak)
    js.Voxels(mask, max_bytes=3 * peak)


@pytest.mark.parametrize(("seed", "share"), [*enumerate([0.05, 0.5, 0.95])])
def test_volume_and_area_count_the_voxels_and_their_bare_faces(seed, share, monkeypatch):
    mask, spacing = np.random.default_rng(seed).random((13, 9, 11)) < share, [0.5, 2, 3]
    whole = js.Voxels(mask, spacing)
    monkeypatch.setattr(voxel_runs, "_BATCH", 16)
    shape = js.Voxels(mask, spacing)
    faces = [np.diff(mask, axis=i, prepend=False, append=False).sum() for i in range(3)]
    truth = 3 * mask.sum(), np.dot(faces, [6, 1.5, 1])
    found = jax.jit(lambda x: (x.volume, x.area))(shape)
    np.testing.assert_allclose(found, truth, rtol=1e-6)
    points = np.random.default_rng(0).uniform(0, [7, 18, 33], (500, 3))
    np.testing.assert_array_equal(distances(shape, points), distances(whole, points))
    assert shape.shape.checksum == whole.shape.checksum
    slopes = jax.grad(lambda x: js.Voxels(mask, x).volume)(np.array(spacing))
    np.testing.assert_allclose(slopes, truth[0] / np.array(spacing), rtol=1e-5)


def test_axes_are_found_by_name():
    mask = xarray.DataArray(np.ones((3, 2, 1), bool), dims=["z", "y", "x"])
    np.testing.assert_array_equal(js.Voxels(mask).bounds()[1], [1, 2, 3])
    with pytest.raises(ValueError, match="has coordinates"):
        js.Voxels(mask.assign_coords(y=[0, 5]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((2, 2)),), r"shape \(2, 2\)"),
        ((np.zeros((2, 2, 2)),), "false everywhere"),
        ((np.full((2, 2, 2), 0.5),), "neither 0 nor 1 at 8"),
        ((np.ma.masked_all((2, 2, 2), bool),), "masked"),
        ((np.ones((1, 1, 1)), [1, 0, 1]), "spacing"),
        ((np.ones((1, 1, 1)), [1, 1]), "spacing"),
        ((np.ones((1, 1, 1)), 1, [0, 0]), "origin"),
        ((np.ones((1, 1, 1)), 1, np.float32(1e7)), "too far"),
    ],
)
def test_bad_voxels(arguments, message):
    with pytest.raises(ValueError, match=message):
        js.Voxels(*arguments)
