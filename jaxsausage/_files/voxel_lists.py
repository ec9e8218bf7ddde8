"""The readers of lists of voxels: plain tables, and the shape files of ADDA and DDSCAT."""

import array
import itertools
import re
from collections import Counter
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._core.status import warn
from .._shapes.voxels import SparseMask, Voxels
from .text import Fault, File, Lines, is_number, numbers, space_minus, whole

_Indices = Int[np.ndarray, "n 3"]

# A spreadsheet's error, such as #DIV/0!, is no comment: it stands where a number should.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|(?<!\S)[!%]|//")
_QUOTED = re.compile(r'"([^"]*)"')
_MATERIALS = re.compile(r"nmat\s*=\s*(\d+)", re.I)
_SPACINGS = re.compile(r"lattice\s+spacings\s*[:=](.*)", re.I)
_FRAME = re.compile(
    r"\b(spacings?|(voxel|cell|dipole)[\s_]*size|resolution|scale|pitch|origin|offset|d[xyz])"
    r"\b.*\d",
    re.I,
)
# A line is a dipole's row, r, or else the count of the numbers that start it. DDSCAT writes
# a title, a count, two axes, perhaps a spacing and an offset, and one line of any kind.
_DDSCAT = re.compile(r".{0,2}?(?P<count>[1-9])(?P<vectors>3{2,4})\d?r")
_AXIS_NAMES = "x y z", "i j k", "ix iy iz"


def read_voxel_list(file: File) -> Voxels:
    with file.lines() as lines:
        head = itertools.islice(filter(str.strip, lines.all), 10)
        kinds = ("r" if _is_dipole(x) else str(min(len(_leading(x)), 9)) for x in head)
        layout = _DDSCAT.match("".join(kinds))
        found = _ddscat(lines, layout) if layout else _table(lines)
    return from_rows(file, *found)


def from_rows(file: File, rows: _Indices, spacing: Any = 1.0, origin: Any = 0.0) -> Voxels:
    if not len(rows):
        raise file.error("holds no shape. Give each voxel a row of three whole numbers")
    low = rows.min(0)
    sides = spacing if np.ptp(spacing) else np.max(spacing)
    corner = origin + spacing * low.astype(float)
    return Voxels(SparseMask(rows - low), sides, corner, **file.options.keywords)


def _fields(line: str, separator: str = "") -> list[str]:
    """Return a line's fields. One kind of separator splits it, so decimal commas show."""
    if not _QUOTED.fullmatch(line.strip()):  # Nothing within quotes separates.
        line = _QUOTED.sub(lambda x: re.sub(r"[\s,;|#!%/]", "_", x[1].strip()), line)
    line = _COMMENT.split(line, 1)[0].replace('"', "")
    for mark in separator or ";|,":
        cells = line.split(mark)
        is_plain = mark != "," or separator or all(len(x.split()) < 2 for x in cells)
        if len(cells) > 1 and is_plain:
            return [x.strip() for x in cells]
    return space_minus(line).split()


def _table(lines: Lines) -> tuple[_Indices, Any]:
    """Return a table's indices and spacing. Titles and names may precede the first row."""
    found, zeros, spacing, materials = array.array("q"), Counter(), 1.0, None
    names, separator, columns, width, remark = [], "", None, 3, []
    for line in lines:
        words = _fields(line, separator)
        if separator and len(words) != width:
            words = _fields(line)
        is_row = any(words) and (
            any(map(is_number, words)) if names else not _is_title(words)
        )
        if not found and not is_row:
            if match := _SPACINGS.search(line):
                spacing = _spacings(_fields(match[1]))
            elif any(words) and (match := _MATERIALS.search(line)):
                materials, width = int(match[1]), 4
            elif any(words) and (header := _header(line)):
                (names, separator, columns), width = header, len(header[0])
            elif _FRAME.search(line):
                warn(
                    f"{lines.file.path} has the line {line.strip()[:80]!r}, which was skipped. "
                    "To set the voxels' sides, write # lattice spacings: dx dy dz.",
                    UserWarning,
                )
            elif comment := _fields(_COMMENT.sub(" ", line).replace(",", " ")):
                remark = comment
            continue
        if not any(words):
            continue
        # NumPy writes the names in a comment, just before the rows.
        if not (found or names) and (columns := _axes(last := remark[-len(words) :])):
            names, width = last, len(last)
        while len(words) > width and not words[-1]:
            words.pop()
        if len(words) != width:
            raise Fault(
                f"found {len(words)} values, where a row has {width}. Write a voxel's "
                "x y z, and name the columns in a first line if there are more"
            )
        if materials and not 1 <= whole(words[3]) <= materials:
            raise Fault(f"the material {words[3]} is not from 1 to Nmat = {materials}")
        found.extend(whole(words[i]) for i in columns or range(3))
        if width > 3:
            zeros.update(
                i for i, x in enumerate(words) if re.fullmatch(r"(?i)0\.?0*|false", x)
            )
    for i in {*zeros} - {0, *(columns or range(3))}:
        if zeros[i] < len(found) // 3 and names[i].lower() not in ("id", "index"):
            warn(
                f"{lines.file.path} has zeros in its column {names[i]!r}, which was skipped. "
                "Every row is a voxel, so remove any that stand for empty space.",
                UserWarning,
            )
    return np.array(found).reshape(-1, 3), spacing


def _is_title(words: list[str]) -> bool:
    """Return whether the words are a title, and not a row with one spoilt number."""
    flags = list(map(is_number, " ".join(words).replace(",", " ").split())) or [False]
    return not flags[0] and (sum(flags) < 2 or 2 * sum(flags) < len(flags))


def _header(line: str) -> tuple[list[str], str, list[int]] | None:
    """Return the columns' names, their separator, and which of them are the axes."""
    line = re.sub(r"\s*[(\[][^()\[\]]*[)\]]", "", line)  # A unit may follow each name.
    separator = next((mark for mark in ";|,\t" if line.count(mark) > 1), "")
    for names in (_fields(line, separator), _fields(line)):
        if columns := _axes(names):
            return names, separator, columns
    return None


def _axes(names: list[str]) -> list[int] | None:
    """Return which columns are x, y and z, which may be part of a name such as pos_x."""
    exact = [[x.lower()] for x in names]
    if ["r"] in exact or ["radius"] in exact:
        raise Fault("rows with a radius are no voxels. Pass the centres and radii to Balls")
    for parts in (exact, [re.split("[_.]", x.lower()) for x in names]):
        for axes in map(str.split, _AXIS_NAMES):
            columns = [next((i for i, x in enumerate(parts) if a in x), -1) for a in axes]
            if len({*columns} - {-1}) == 3:
                return columns
    if len(names) < 5 and sum([x] in exact for x in "xyz") == 2:
        raise Fault("the columns lack one of x, y and z")
    return None


def _spacings(words: list[str]) -> Float[np.ndarray, " 3"]:
    if min(sides := numbers(words, "dx dy dz")) <= 0:
        raise Fault("the lattice's spacings must be positive")
    return np.array(sides)


def _leading(line: str) -> list[str]:
    words = re.split(r"[\s,=]+", space_minus(line).strip().replace("=", " : "))
    return list(itertools.takewhile(is_number, words))


def _is_dipole(line: str) -> bool:
    return sum(map(is_number, _fields(line)[1:7])) == 6


def _ddscat(lines: Lines, layout: re.Match) -> tuple[_Indices, Any, Any]:
    """Return the indices, the spacing, and the lowest corner of the voxel at index 0."""
    rows = itertools.islice(filter(str.strip, lines), layout.start("count"), None)
    total, spacing, offset = whole(_leading(next(rows))[0]), np.ones(3), 0.0
    for i in range(len(layout["vectors"])):
        words = _leading(next(rows))
        spacing = _spacings(words) if i == 2 else spacing
        offset = np.array(numbers(words, "x y z")) if i == 3 else offset
    rows = itertools.islice(rows, layout.end() - 1 - layout.end("vectors"), None)
    found, seen = array.array("q"), 0
    for words in filter(any, map(_fields, rows)):
        if len(words) < 7:
            raise Fault(f"found {len(words)} values. Write JA IX IY IZ and three materials")
        values, seen = list(map(whole, words[1:7])), seen + 1
        if any(values[3:]):  # The material 0 is vacuum.
            found.extend(values[:3])
    if seen != total:
        raise Fault(f"the file ends after {seen:,} dipoles, but it counts {total:,}")
    # An index names a dipole, at its voxel's centre.
    return np.array(found).reshape(-1, 3), spacing, (offset - 0.5) * spacing
