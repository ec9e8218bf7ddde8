"""The readers of meshes in STL, OBJ, PLY and OFF files, which use trimesh.

Trimesh names no line in its errors, and skips some lines that it cannot read. So a text
file is checked line by line, and reduced to what trimesh is sure to read. Trimesh also
takes every face of a binary PLY file to have as many corners as the first, and makes a fan
of each face even if it is not convex. So a file with other polygons becomes text first.
"""

import contextlib
import io
import itertools
import re
import struct
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from .._core.checks import LimitError
from .._shapes.mesh import Mesh
from .text import Fault, File, Lines, number, numbers, require, split_rows, whole

_Arrays = tuple[Float[np.ndarray, "n 3"], Int[np.ndarray, "m 3"]]

_STL_HEADER, _STL_FACET = 84, 50
_FACET = "facet", "outer", "vertex", "vertex", "vertex", "endloop", "endfacet"
_OBJ_SKIPPED = {"vt", "vn", "vp", "g", "o", "s", "l", "p", "mg", "mtllib", "usemtl"}
_OBJ_SKIPPED |= {"usemap", "maplib", "lod", "bevel", "c_interp", "d_interp"}
_PLY_TYPES = "char uchar short ushort int uint float double "
_PLY_TYPES += "int8 uint8 int16 uint16 int32 uint32 float32 float64"
_PLY_CODES: dict[str, str] = dict(zip(_PLY_TYPES.split(), 2 * "bBhHiIfd", strict=True))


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
        return Mesh(vertices, faces, **file.options.keywords)
    except LimitError:
        raise
    except ValueError as error:
        raise ValueError(f"{file.path} holds a faulty mesh: {error}") from None


def _load(file: File, data: bytes, kind: str) -> _Arrays:
    keywords = {"force": "mesh", "process": False, "skip_materials": True}
    try:
        mesh = require("trimesh", file).load(io.BytesIO(data), kind, **keywords)
        return np.asarray(mesh.vertices), np.asarray(mesh.faces)
    except Exception as error:
        raise file.error(f"cannot be read as {kind.upper()}: {error!r}") from error


def _from_text(file: File, kind: str) -> _Arrays:
    clean = {"stl": _clean_stl, "obj": _clean_obj, "ply": _clean_ply, "off": _clean_off}
    with file.lines() as lines:
        data = "\n".join([*clean[kind](lines), ""]).encode()
    return _load(file, data, kind)


def _from_binary_ply(file: File) -> _Arrays:
    with contextlib.suppress(ValueError):  # The slower way names the cause.
        vertices, faces = _load(file, file.data, "ply")
        count = re.search(rb"^element\s+face\s+(\d+)", _binary_header(file.data), re.M)
        if count and len(faces) == int(count[1]):
            return vertices, faces
    return _from_text(_ply_as_text(file), "ply")


def _binary(file: File, kind: str) -> bytes | None:
    """Return the data of a binary file, or `None` for a text file."""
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


def _clean_stl(lines: Lines) -> Iterator[str]:
    yield "solid"
    rows = (words for words in split_rows(lines) if not words[0].lower().endswith("solid"))
    for first in rows:
        for keyword in _FACET:
            words = first if keyword == "facet" else _next(rows, keyword)
            if words[0].lower() != keyword:
                raise Fault(f"expected {keyword}. A facet is {', '.join(_FACET)}")
            if keyword == "vertex":
                yield f"vertex {_joined(numbers(words[1:], 'x y z', keyword))}"
    if "endsolid" not in " ".join(lines.all[-64:]).lower().rpartition("endfacet")[2]:
        raise Fault("the file ends here, before endsolid")
    yield "endsolid"


def _clean_obj(lines: Lines) -> Iterator[str]:
    vertices = []
    for keyword, *words in (rows := split_rows(lines)):
        while words and words[-1] == "\\":
            words[-1:] = _next(rows, "the rest of this line")
        if (keyword := keyword.lower()) == "v":
            # A weight or a colour may follow.
            position = words[:3] if len(words) in (4, 6, 7) else words
            vertices.append(numbers(position, "x y z"))
            yield f"v {_joined(vertices[-1])}"
        elif keyword == "f":
            indices = [whole(word.split("/")[0]) for word in words]
            indices = [i + len(vertices) + 1 if i < 0 else i for i in indices]
            yield f"f {_joined(_polygon(indices, vertices, 1))}"
        elif keyword not in _OBJ_SKIPPED:
            raise Fault(f"{keyword[:20]!r} is no statement of a mesh. Export only polygons")


def _clean_off(lines: Lines) -> Iterator[str]:
    rows, vertices = split_rows(lines), []
    words = _next(rows, "OFF")
    kind, found, glued = words[0].upper().partition("OFF")
    if found:
        if kind.strip("STCN"):
            raise Fault("only points of three dimensions are read. Start with OFF")
        words = [*filter(None, [glued, *words[1:]])] or _next(rows, "the counts")
    if len(words) not in (2, 3):
        raise Fault("expected the counts of the vertices, faces and edges")
    points, faces = map(whole, words[:2])
    yield from ("OFF", f"{points} {faces} 0")
    for _ in range(points):
        words = _next(rows, f"all {points:,} vertices")
        vertices.append(numbers(words[:3] if kind else words, "x y z"))
        yield _joined(vertices[-1])
    for _ in range(faces):
        indices = _counted(iter(_next(rows, f"all {faces:,} faces")))
        yield _joined([len(indices), *_polygon(list(map(whole, indices)), vertices)])
    _expect_end(rows)


def _clean_ply(lines: Lines) -> Iterator[str]:
    rows, vertices = split_rows(lines), []
    elements = _ply_header(rows)
    yield from ("ply", "format ascii 1.0", f"element vertex {elements['vertex'][0]}")
    yield from (f"property double {axis}" for axis in "xyz")
    yield f"element face {elements['face'][0]}"
    yield from ("property list int int vertex_indices", "end_header")
    for element, (total, properties) in elements.items():
        for _ in range(total):
            words = iter(_next(rows, f"all {total:,} of its {element} elements"))
            row = {
                name: _counted(words) if is_list else list(itertools.islice(words, 1))
                for name, is_list in properties.items()
            }
            if next(words, None) or not all(row[x] or properties[x] for x in row):
                raise Fault(f"expected a {element}'s {', '.join(properties)}")
            if element == "vertex":
                vertices.append([number(row[axis][0]) for axis in "xyz"])
                yield _joined(vertices[-1])
            elif element == "face":
                indices = list(map(whole, row["vertex_indices"]))
                yield _joined([len(indices), *_polygon(indices, vertices)])
    _expect_end(rows)


def _ply_header(rows: Iterator[list[str]]) -> dict[str, tuple[int, dict[str, bool]]]:
    """Return each element's count, and whether each of its properties is a list."""
    elements, properties = {}, {}
    while (words := [x.lower() for x in _next(rows, "end_header")]) != ["end_header"]:
        if words[0] == "element" and len(words) == 3:
            elements[words[1]] = whole(words[2]), (properties := {})
        elif words[0] == "property" and len(words) > 2:
            properties[words[-1].replace("_index", "_indices")] = words[1] == "list"
        elif words[0] not in ("ply", "format", "comment", "obj_info"):
            raise Fault("expected an element, a property or end_header")
    vertex, face = (elements.get(name, (0, {}))[1] for name in ("vertex", "face"))
    if any(vertex.get(axis, True) for axis in "xyz") or not face.get("vertex_indices"):
        raise Fault("a mesh needs vertices with x, y and z, and faces with vertex_indices")
    return elements


def _next(rows: Iterator[list[str]], wanted: str) -> list[str]:
    if (words := next(rows, None)) is None:
        raise Fault(f"the file ends here, before {wanted}")
    return words


def _expect_end(rows: Iterator[list[str]]) -> None:
    if next(rows, None):
        raise Fault("this line is beyond the counts in the header")


def _counted(words: Iterator[str]) -> list[str]:
    total = whole(next(words, "nothing"))
    if len(items := list(itertools.islice(words, max(total, 0)))) != total:
        raise Fault(f"a list of {total} numbers has only {len(items)}")
    return items


def _joined(values: list) -> str:
    return " ".join(map(repr, values))


def _polygon(indices: list[int], vertices: list[list[float]], first: int = 0) -> list[int]:
    """Return the corners, from one that sees all others, since trimesh makes a fan."""
    if len(indices) < 3:
        raise Fault(f"the face has {len(indices)} corners. Give it three or more")
    for i in indices:
        if not first <= i < len(vertices) + first:
            raise Fault(
                f"there is no vertex {i}: {len(vertices):,} come before it, from {first}"
            )
    if len(indices) == 3:
        return indices
    corners = np.array([vertices[i - first] for i in indices])
    for start in range(len(indices)):
        diagonals = np.roll(corners, -start, 0)[1:] - corners[start]
        areas = np.cross(diagonals[:-1], diagonals[1:])
        if (areas @ (normal := areas.sum(0))).min() >= -1e-9 * (normal @ normal):
            return indices[start:] + indices[:start]
    raise Fault("no corner of this face sees all the others. Export it as triangles")


def _ply_as_text(file: File) -> File:
    header = _binary_header(file.data)
    order, offset = ">" if b"binary_big_endian" in header else "<", len(header)
    lines = header.decode("ascii", "replace").splitlines()

    def take(kind: str, count: int = 1) -> tuple:
        nonlocal offset
        layout = f"{order}{count}{_PLY_CODES[kind]}"
        values = struct.unpack_from(layout, file.data, offset)
        offset += struct.calcsize(layout)
        return values

    try:
        for total, properties in _binary_elements(lines):
            for _ in range(total if properties else 0):
                row = []
                for first, *items in properties:
                    row += take(first)
                    row += take(items[0], row[-1]) if items else ()
                lines.append(" ".join(map(repr, row)))
    except struct.error:
        raise file.error("has less data than its header counts") from None
    except (LookupError, ValueError):
        raise file.error("has a faulty element or property in its header") from None
    if file.data[offset:].strip():
        raise file.error("has more data than its header counts")
    name = file.path.with_name(f"{file.path.name} as text")
    return file._replace(path=name, data="\n".join(lines).encode())


def _binary_header(data: bytes) -> bytes:
    end = re.search(rb"^end_header[ \r]*\n", data, re.M)
    return data[: end.end()] if end else b""


def _binary_elements(lines: list[str]) -> list[tuple[int, list[list[str]]]]:
    """Return each element's count and property types. A list's length type comes first."""
    elements = []
    for keyword, *words in filter(None, map(str.split, lines)):
        if keyword == "element":
            elements.append((int(words[1]), []))
        elif keyword == "property":
            elements[-1][1].append(words[1:3] if words[0] == "list" else words[:1])
    return elements
