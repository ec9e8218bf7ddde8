"""The reader that picks a file's format by its suffix."""

import functools
import os
from pathlib import Path

from .._core.checks import MAX_INPUT_BYTES
from .._shapes.base import AbstractShape
from .._shapes.octree import BuildOptions
from .bod import bod_shape
from .meshes import read_mesh
from .molecules import read_pdb, read_pqr
from .text import File
from .voxel_lists import read_voxel_list
from .voxels import read_fits, read_npy

_READERS = {
    "bod": functools.partial(bod_shape, unit=None, snapshot=None),
    "pqr": read_pqr,
    **dict.fromkeys(["pdb", "ent", "cif", "mmcif"], read_pdb),
    **{x: functools.partial(read_mesh, kind=x) for x in ("stl", "obj", "ply", "off")},
    **dict.fromkeys(["fits", "fit", "fts"], read_fits),
    "npy": read_npy,
    **dict.fromkeys(["txt", "csv", "tsv", "dat", "geom", "out", "shp"], read_voxel_list),
}


def read_shape(
    path: str | os.PathLike[str],
    *,
    max_bytes: float = MAX_INPUT_BYTES,
    progress: bool | None = None,
) -> AbstractShape:
    """Return the shape in a file, in the file's own lengths. The suffix gives the format.

    Meshes are `.stl`, `.obj`, `.ply` and `.off`. Masks of voxels are `.fits` and `.npy`.
    Lists of voxels, DDSCAT's and ADDA's too, are `.txt`, `.csv`, `.tsv`, `.dat`, `.geom`,
    `.out` and `.shp`. Molecules are `.pqr`, `.pdb`, `.ent`, `.cif` and `.mmcif`, and `.bod`
    is as in `read_bod`. Any may be compressed, as `.gz`. FITS, PDB, mmCIF and polygons that
    are not convex need the `files` extra.

    Args:
        path: The file.
        max_bytes: A file that would take more memory is refused.
        progress: Whether to show a bar. By default on a terminal, if reading is long.

    Raises:
        ValueError: With the line and the cause, if the file is bad.
    """
    suffix = Path(path).name.lower().removesuffix(".gz").rpartition(".")[2]
    if suffix not in _READERS:
        raise ValueError(
            f"{path} has no suffix that tells its format. End its name with one of "
            f".{', .'.join(_READERS)}."
        )
    options = BuildOptions("read_shape", max_bytes, progress)
    return _READERS[suffix](File.open(path, options))
