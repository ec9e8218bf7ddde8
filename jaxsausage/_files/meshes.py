"""Meshes in STL, OBJ, PLY and OFF files, through trimesh."""

import contextlib
import io
import re
import struct

import numpy as np
from jaxtyping import Float, Int

from .._core.checks import LimitError
from .._shapes.mesh import Mesh
from . import binary_ply
from .mesh_text import plain_obj, plain_off, plain_ply, plain_stl
from .text import File, require

_Arrays = tuple[Float[np.ndarray, "n 3"], Int[np.ndarray, "m 3"]]

_PLAIN = {"stl": plain_stl, "obj": plain_obj, "ply": plain_ply, "off": plain_off}
_STL_HEADER, _STL_FACET = 84, 50


def read_mesh(file: File, kind: str) -> Mesh:
    require("trimesh", file)
    if (data := _binary(file, kind)) is None:
        vertices, faces = _from_text(file, kind)
    elif kind == "ply":
        vertices, faces = _from_binary_ply(file)
    else:
        vertices, faces = _load(file, data, kind)
    if not len(faces):
        raise file.error("holds no shape: it has no faces")
    try:
        return Mesh(vertices, faces, **file.allowance.keywords)
    except LimitError:
        raise
    except ValueError as error:
        raise ValueError(f"{file.path} holds a faulty mesh: {error}") from None


def _load(file: File, data: bytes, kind: str) -> _Arrays:
    options = {"force": "mesh", "process": False, "skip_materials": True}
    try:
        mesh = require("trimesh", file).load(io.BytesIO(data), kind, **options)
        return np.asarray(mesh.vertices), np.asarray(mesh.faces)
    except Exception as error:
        raise file.error(f"cannot be read as {kind.upper()}: {error!r}") from error


def _from_text(file: File, kind: str) -> _Arrays:
    with file.lines() as lines:
        data = "\n".join([*_PLAIN[kind](lines), ""]).encode()
    return _load(file, data, kind)


def _from_binary_ply(file: File) -> _Arrays:
    with contextlib.suppress(ValueError):  # The slower way names the cause.
        vertices, faces = _load(file, file.data, "ply")
        if len(faces) == binary_ply.face_count(file.data):
            return vertices, faces
    return _from_text(binary_ply.as_text(file), "ply")


def _binary(file: File, kind: str) -> bytes | None:
    """The data, unless they are text."""
    data = file.data
    if kind == "ply":
        return data if re.search(rb"format\s+binary", data[:4096]) else None
    if kind != "stl":
        return None
    # A binary file may start with "solid" too.
    facets = struct.unpack("<I", data[80:_STL_HEADER].ljust(4, b"\0"))[0]
    size = _STL_HEADER + _STL_FACET * facets
    head = file._replace(data=data[:4096]).text().lower()
    if size != len(data) and re.search(r"^\s*facet\s", head, re.M):
        return None
    if len(data) >= size and not data[size:].strip(b"\0\r\n "):
        return data[:size]
    if "\0" not in head:
        return None
    raise file.error(
        f"has {len(data):,} bytes, but a binary STL file with its count of {facets:,} "
        f"triangles has {size:,}. It may have been cut short"
    )
