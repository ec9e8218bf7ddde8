"""Helpers that the tests of shapes share."""

import itertools

import equinox as eqx
import jax
import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

TURN = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()


@eqx.filter_jit
def distances(shape, points):
    return jax.vmap(shape.distance)(points)


@eqx.filter_jit
def gradients(shape, points):
    """Of the summed distance: in the shape's leaves, and in each point."""
    return eqx.filter_grad(lambda both: distances(*both).sum())((shape, points))


def scatter(count, dim=3, spread=1.5, seed=0):
    return spread * np.random.default_rng(seed).normal(size=(count, dim))


def sphere_mesh(triangles):
    """The hull of evenly spread points on the unit sphere. Its winding is mixed."""
    turns = np.arange(triangles // 2 + 2) + 0.5
    z, angle = 1 - 2 * turns / len(turns), np.pi * (1 + 5**0.5) * turns
    points = np.stack(
        [np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z], 1
    )
    return points, ConvexHull(points).simplices


def cube_mesh(side=1.0, centre=0.0):
    points = np.array(list(itertools.product([-0.5, 0.5], repeat=3)))
    return side * points + centre, ConvexHull(points).simplices


def faces_of(mask):
    """The surface of some voxels, with three vertices of its own for each triangle."""
    triangles, square = [], np.array([[0, 0], [1, 0], [1, 1], [0, 0], [1, 1], [0, 1]])
    for axis in range(3):
        walls = np.argwhere(np.diff(mask, axis=axis, prepend=False, append=False))
        triangles.append(walls[:, None] + np.insert(square, axis, 0, 1))
    points = np.concatenate(triangles).reshape(-1, 3).astype(float)
    return points, np.arange(len(points)).reshape(-1, 3)


def to_voxels(mask, points, spacing=1.0):
    """The distance from points to voxels, by testing each."""
    low = np.argwhere(mask) * spacing
    gaps = points[:, None] - np.clip(points[:, None], low, low + spacing)
    return np.linalg.norm(gaps, axis=2).min(1)


def assert_is_distance(shape, points, truth):
    """Exact within reach, a useful lower bound beyond, and ≤ 0 just where it should be."""
    found, reach = np.asarray(distances(shape, points)), 3 * float(shape.feature_size())
    size = 1e-6 * np.abs(points).max()
    assert (truth < reach).sum() > 20
    np.testing.assert_allclose(
        np.clip(found, 0, reach), np.minimum(truth, reach), atol=size
    )
    assert np.all(
        (found <= truth + size) & (found >= np.where(truth, 0.1 * truth - size, -np.inf))
    )
