"""The readers of meshes in STL, OBJ, OFF and PLY files, as text or binary."""

import contextlib
import itertools
import math
import re
import struct
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._core.checks import LimitError
from .._shapes.mesh import Mesh
from .polygons import triangulate
from .text import Fault, File, Lines, number, numbers, split_rows, whole

_Polygons = tuple[Sequence, Sequence]  # The vertices, and each face's corners from zero.
_Rows = Iterator[list[str]]
_Take = Callable[[str, int], Sequence]  # It reads so many numbers with a `struct` code.
# Each element's count, and the codes of its properties. A list's length has a code too.
_Elements = dict[str, tuple[int, dict[str, list[str]]]]

_STL_HEADER = 84
_STL_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
_FACET = "facet", "outer", "vertex", "vertex", "vertex", "endloop", "endfacet"
_OBJ_SKIPPED = {"vt", "vn", "vp", "g", "o", "s", "l", "p", "mg", "mtllib", "usemtl"}
_OBJ_SKIPPED |= {"usemap", "maplib", "lod", "bevel", "c_interp", "d_interp"}
_OBJ_SKIPPED |= {"shadow_obj", "trace_obj", "ctech", "stech"}
_BINARY_OFF = re.compile(rb"\s*(?:#.*\n\s*)*(ST)?(C)?(N)?OFF +BINARY[^\n]*\n", re.I)
_PLY_TYPES = "char uchar short ushort int uint float double "
_PLY_TYPES += "int8 uint8 int16 uint16 int32 uint32 float32 float64"
_PLY_CODES: dict[str, str] = dict(zip(_PLY_TYPES.split(), 2 * "bBhHiIfd", strict=True))
_PLY_CODES |= {"int64": "q", "uint64": "Q", "float16": "e"}


def read_mesh(file: File, kind: str) -> Mesh:
    vertices, polygons = {"stl": _stl, "obj": _obj, "off": _off, "ply": _ply}[kind](file)
    vertices = np.array(vertices, float).reshape(-1, 3)
    if not np.isfinite(vertices).all():
        raise file.error("holds a vertex that is not finite")
    faces = triangulate(file, vertices, polygons)
    del polygons  # As lists they take more memory than the mesh.
    if not len(faces):
        raise file.error("holds no shape: it has no faces")
    try:
        return Mesh(vertices, faces, **file.options.keywords)
    except LimitError:
        raise
    except ValueError as error:
        raise ValueError(f"{file.path} holds a faulty mesh: {error}") from None


def _stl(file: File) -> _Polygons:
    data = file.data
    facets = int.from_bytes(data[80:_STL_HEADER], "little")
    size = _STL_HEADER + _STL_FACET.itemsize * facets
    head = file._replace(data=data[:4096]).text().lower()
    # A binary file may start with "solid" too, and may end with text or padding.
    is_text = size != len(data) and re.search(r"^\s*facet\s", head, re.M)
    tail = data[size:].strip(b"\0")
    is_spare = len(data) - size < _STL_FACET.itemsize or re.fullmatch(rb"[\s!-~]*", tail)
    if not is_text and size <= len(data) and is_spare:
        corners = np.frombuffer(data, _STL_FACET, facets, _STL_HEADER)["corners"]
    elif is_text or "\0" not in head:
        with file.lines() as lines:
            corners = np.fromiter(_stl_corners(lines), (float, 3))
    else:
        cause = "It may have been cut short" if len(data) < size else "Its count is too low"
        raise file.error(
            f"has {len(data):,} bytes, but a binary STL file with its count of {facets:,} "
            f"triangles has {size:,}. {cause}"
        )
    return corners, np.arange(corners.size // 3).reshape(-1, 3)  # pyright: ignore


def _stl_corners(lines: Lines) -> Iterator[list[float]]:
    joined = (re.sub(r"^\s*end\s+", "end", x.lower()) for x in lines)
    rows = (words for words in split_rows(joined) if not words[0].endswith("solid"))
    for first in rows:
        for keyword in _FACET:
            words = first if keyword == "facet" else _next(rows, keyword)
            if words[0].replace("outerloop", "outer") != keyword:
                raise Fault(f"expected {keyword}. A facet is {', '.join(_FACET)}")
            if keyword == "vertex":
                yield numbers(words[1:], "x y z", keyword)


def _obj(file: File) -> _Polygons:
    vertices, faces = [], []
    with file.lines() as lines:
        for keyword, *words in (rows := split_rows(lines)):
            keyword = keyword.lower()
            # A backslash continues a line, unless it ends the name of a folder.
            while words and re.fullmatch(r"[-+./\deE]*\\", words[-1]):
                words[-1:] = words[-1][:-1].split() + _next(rows, "the rest of this line")
            if keyword == "v":
                # A weight or a colour may follow.
                position = words[:3] if len(words) in (4, 6, 7) else words
                vertices.append(numbers(position, "x y z"))
            elif keyword == "f":
                indices = [whole(word.split("/")[0]) for word in words]
                indices = [i + len(vertices) + 1 if i < 0 else i for i in indices]
                faces.append(_corners(indices, len(vertices), 1))
            elif keyword not in _OBJ_SKIPPED:
                raise Fault(
                    f"{keyword[:20]!r} is no statement of a mesh. Export only polygons"
                )
    return vertices, faces


def _off(file: File) -> _Polygons:
    if header := _BINARY_OFF.match(file.data):
        # A vertex may also have texture coordinates, a colour and a normal.
        width = 3 + sum(n for n, x in zip((2, 4, 3), header.groups(), strict=True) if x)
        with _binary(file, header.end(), ">") as take:
            points, total, _ = take("I", 3)
            vertices, faces = [take("f", width)[:3] for _ in range(points)], []
            for _ in range(total):
                faces.append(_corners(_counted(take, "i", "i"), points))
                _counted(take, "i", "f")  # The face's colour follows.
        return vertices, faces
    with file.lines() as lines:
        words = _next(rows := split_rows(lines), "OFF")
        kind, found, glued = words[0].upper().partition("OFF")
        if found:
            if kind.strip("STCN"):
                raise Fault("only points of three dimensions are read. Start with OFF")
            words = [*filter(None, [glued, *words[1:]])] or _next(rows, "the counts")
        if len(words) not in (2, 3):
            raise Fault("expected the counts of the vertices, faces and edges")
        (points, total), vertices, faces = map(whole, words[:2]), [], []
        for _ in range(points):
            words = _next(rows, f"all {points:,} vertices")
            has_more = found and kind or len(words) in (6, 7)  # A colour may follow.
            vertices.append(numbers(words[:3] if has_more else words, "x y z"))
        for _ in range(total):
            take = _from_words(iter(_next(rows, f"all {total:,} faces")))
            faces.append(_corners(_counted(take, "i", "i"), points))
        _expect_end(rows)
    return vertices, faces


def _ply(file: File) -> _Polygons:
    order = re.search(rb"^\s*format\s+binary_(big)?", file.data[:4096], re.M | re.I)
    end = order and re.search(rb"end_header[ \r]*\n", file.data, re.I)
    with (file._replace(data=file.data[: end.end()]) if end else file).lines() as lines:
        rows = (x for x in split_rows(lines) if x[0].lower() not in ("comment", "obj_info"))
        elements = _ply_header(rows)

        def text_row(element: str) -> dict[str, Sequence]:
            total, properties = elements[element]
            words = iter(_next(rows, f"all {total:,} of its {element} elements"))
            row = _ply_row(_from_words(words), properties)
            if next(words, None):
                raise Fault(f"expected only a {element}'s {', '.join(properties)}")
            return row

        if not (order and end):
            found = _ply_body(elements, text_row)
            _expect_end(rows)
            return found
    with _binary(file, end.end(), ">" if order[1] else "<") as take:
        return _ply_body(elements, lambda element: _ply_row(take, elements[element][1]))


def _ply_header(rows: _Rows) -> _Elements:
    elements, properties = {}, {}
    while (words := [x.lower() for x in _next(rows, "end_header")]) != ["end_header"]:
        if words[0] == "element" and len(words) == 3 and words[1] not in elements:
            elements[words[1]] = whole(words[2]), (properties := {})
        elif words[0] == "property" and len(words) == (5 if "list" in words[1:2] else 3):
            types = words[1 + (words[1] == "list") : -1]
            if not {*types} <= {*_PLY_CODES}:
                raise Fault("this type is unknown. Use one such as uchar, int or float")
            name = words[-1].replace("vertex_index", "vertex_indices")
            properties[name] = [_PLY_CODES[x] for x in types]
        elif words[0] not in ("ply", "format"):
            raise Fault("expected a new element, a property or end_header")

    def has(element: str, name: str, codes: int) -> bool:
        return len(elements.get(element, (0, {}))[1].get(name, "")) == codes

    is_listed = [
        has(x, "vertex_indices", 2) for x in elements if x in ("face", "tristrips")
    ]
    if not (is_listed and all(is_listed) and all(has("vertex", x, 1) for x in "xyz")):
        raise Fault("a mesh needs vertices with x, y and z, and faces with vertex_indices")
    return {name: x for name, x in elements.items() if x[1]}


def _ply_row(take: _Take, properties: dict[str, list[str]]) -> dict[str, Sequence]:
    return {
        name: _counted(take, *codes) if codes[1:] else take(codes[0], 1)
        for name, codes in properties.items()
    }


def _ply_body(elements: _Elements, next_row: Callable[[str], dict]) -> _Polygons:
    vertices, faces, points = [], [], elements["vertex"][0]
    for element, (total, _) in elements.items():
        for _ in range(total):
            row = next_row(element)
            if element == "vertex":
                vertices.append([row[axis][0] for axis in "xyz"])
                if not all(map(math.isfinite, vertices[-1])):
                    raise Fault("a vertex is not finite")
            elif element == "face":
                faces.append(_corners(row["vertex_indices"], points))
            elif element == "tristrips":
                faces += [_corners(x, points) for x in _strips(row["vertex_indices"])]
    return vertices, faces


def _strips(indices: Sequence) -> Iterator[tuple]:
    """Yield the triangles of strips that each end at a −1, all wound one way."""
    for _, group in itertools.groupby(indices, lambda x: x == -1):
        strip = [x for x in group if x != -1]
        for i, (a, b, c) in enumerate(zip(strip, strip[1:], strip[2:], strict=False)):
            yield (b, a, c) if i % 2 else (a, b, c)


@contextlib.contextmanager
def _binary(file: File, offset: int, order: str) -> Iterator[_Take]:
    """Yield a reader of the data from an `offset`, which must be read to its end."""

    def take(code: str, count: int) -> Sequence:
        nonlocal offset
        values = struct.unpack_from(layout := f"{order}{count}{code}", file.data, offset)
        offset += struct.calcsize(layout)
        return values

    try:
        yield take
    except struct.error:
        raise file.error("has less data than its header counts") from None
    except Fault as error:
        raise file.error(f"has faulty data before byte {offset:,}: {error}") from None
    if file.data[offset:].strip():
        raise file.error("has more data than its header counts")


def _from_words(words: Iterator[str]) -> _Take:
    def take(code: str, count: int) -> Sequence:
        if len(items := list(itertools.islice(words, count))) < count:
            raise Fault("the line has too few numbers")
        # Scanners write nan for a normal that they lack.
        return [
            math.nan if re.fullmatch("(?i)-?(nan|inf)", x) else number(x) for x in items
        ]

    return take


def _counted(take: _Take, length: str, code: str) -> Sequence:
    """Return a list that begins with its length."""
    if not 0 <= (count := take(length, 1)[0]) < 2**31 or count % 1:
        raise Fault(f"{count:g} is no length of a list")
    return take(code, int(count))


def _corners(indices: Sequence, vertices: int, first: int = 0) -> list[int]:
    for i in indices:
        if not first <= i < vertices + first or i % 1:
            raise Fault(
                f"there is no vertex {i:.10g}: there are {vertices:,}, from {first}"
            )
    return [int(i) - first for i in indices]


def _next(rows: _Rows, wanted: str) -> list[str]:
    if (words := next(rows, None)) is None:
        raise Fault(f"the file ends here, before {wanted}")
    return words


def _expect_end(rows: _Rows) -> None:
    if next(rows, None):
        raise Fault("this line is beyond the counts in the header")
