"""Binary PLY files whose faces are not all triangles.

Trimesh takes every face to have as many corners as the first, and makes a fan of each
whether or not it is convex. So such a file is turned into text, which is checked.
"""

import re
import struct

from .text import File

_NAMES = "char uchar short ushort int uint float double"
_SIZED_NAMES = "int8 uint8 int16 uint16 int32 uint32 float32 float64"
_CODES: dict[str, str] = dict(
    zip(f"{_NAMES} {_SIZED_NAMES}".split(), 2 * "bBhHiIfd", strict=True)
)


def face_count(data: bytes) -> int | None:
    """As the header gives it."""
    found = re.search(rb"^element\s+face\s+(\d+)", _header(data), re.M)
    return found and int(found[1])


def as_text(file: File) -> File:
    header = _header(file.data)
    order, offset = ">" if b"binary_big_endian" in header else "<", len(header)
    lines = header.decode("ascii", "replace").splitlines()

    def take(kind: str, count: int = 1) -> tuple:
        nonlocal offset
        layout = f"{order}{count}{_CODES[kind]}"
        values = struct.unpack_from(layout, file.data, offset)
        offset += struct.calcsize(layout)
        return values

    try:
        for total, properties in _elements(lines):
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


def _header(data: bytes) -> bytes:
    end = re.search(rb"^end_header[ \r]*\n", data, re.M)
    return data[: end.end()] if end else b""


def _elements(lines: list[str]) -> list[tuple[int, list[list[str]]]]:
    """Each one's count, and its properties' types. A list has its length's type first."""
    elements = []
    for keyword, *words in filter(None, map(str.split, lines)):
        if keyword == "element":
            elements.append((int(words[1]), []))
        elif keyword == "property":
            elements[-1][1].append(words[1:3] if words[0] == "list" else words[:1])
    return elements
