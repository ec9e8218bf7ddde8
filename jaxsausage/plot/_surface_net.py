"""A smooth surface around some voxels, after Gibson's surface nets (1998)."""

import numpy as np
from jaxtyping import Bool, Float

_SQUARE = np.array([[0, 0, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1]])


def surface_net(
    inside: Bool[np.ndarray, "x y z"],
) -> tuple[Float[np.ndarray, "faces 4 3"], Float[np.ndarray, "faces 3"]]:
    """Return the faces, where voxel i spans i to i + 1, and their outward normals."""
    padded, faces = np.pad(inside, 1).astype(np.int8), []
    for axis in range(3):
        change, square = np.diff(padded, axis=axis), np.roll(_SQUARE, axis, 1)
        corners = np.argwhere(change) - 1 + np.eye(3, dtype=int)[axis]
        # Seen from outside, each face's corners run anticlockwise.
        is_upper = change[change != 0][:, None, None] < 0
        faces.append(corners[:, None] + np.where(is_upper, square, square[::-1]))
    grid = np.add(inside.shape, 1)
    flat = np.ravel_multi_index(tuple(np.concatenate(faces).reshape(-1, 3).T), grid)
    shared, index = np.unique(flat, return_inverse=True)
    points, index = np.stack(np.unravel_index(shared, grid), 1), index.reshape(-1, 4)

    def at_corners(of_faces: np.ndarray) -> np.ndarray:
        """Return the mean over the faces that meet at each corner of each face."""
        sums = [np.bincount(index.ravel(), x.repeat(4)) for x in of_faces.T]
        return (np.stack(sums, 1) / np.bincount(index.ravel())[:, None])[index]

    quads = at_corners(points[index].mean(1))
    normals = np.cross(quads[:, 2] - quads[:, 0], quads[:, 3] - quads[:, 1])
    for _ in range(3):  # Or the shading would show the voxels' steps.
        normals = at_corners(normals).mean(1)
    return quads, normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-9)
