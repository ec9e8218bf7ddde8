"""Lists of voxels: plain rows of indices, and the shape files of DDSCAT and ADDA."""

import array
import itertools
import re
from typing import Any

import numpy as np
from jaxtyping import Int

from .._shapes.voxels import Listed, Voxels
from .text import Fault, File, Lines, is_number, numbers, unglued, whole

# Not a spreadsheet's error, such as #DIV/0!, which stands where a number should.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|(?<!\S)[!%]|//")
_MATERIALS = re.compile(r"nmat\s*=\s*(\d+)", re.I)
# The numbers at the start of each line: a count, two axes, by version the spacing and the
# offset, none among the names of the columns, and a dipole.
_DDSCAT = re.compile(r"\d{0,2}?(?P<count>[12])3{2,4}0[4-9]")
_AXIS_NAMES = "x y z", "i j k", "ix iy iz"


def read_voxel_list(file: File) -> Voxels:
    with file.lines() as lines:
        head = itertools.islice(filter(str.strip, lines.all), 10)
        layout = _DDSCAT.match("".join(str(min(len(_leading(x)), 9)) for x in head))
        found = _ddscat(lines, layout.start("count")) if layout else (_rows(lines),)
    return from_rows(file, *found)


def from_rows(
    file: File, rows: Int[np.ndarray, "n 3"], spacing: Any = 1.0, origin: Any = 0.0
) -> Voxels:
    if not len(rows):
        raise file.error("holds no shape. Give each voxel a row of three whole numbers")
    low = rows.min(0)
    listed, corner = Listed(tuple((rows - low).T)), origin + spacing * low.astype(float)
    return Voxels(listed, spacing, corner, **file.allowance.keywords)


def _fields(line: str) -> list[str]:
    """Split at the first of these that the line has, so that a decimal comma shows."""
    line = _COMMENT.split(line, 1)[0].replace('"', "").strip()
    for mark in ";|,":
        cells = line.split(mark)
        if len(cells) > 1 and (mark != "," or all(len(x.split()) < 2 for x in cells)):
            return [x.strip() for x in cells]
    return unglued(line).split()


def _rows(lines: Lines) -> Int[np.ndarray, "n 3"]:
    """Titles, and the names of the columns, may come before the first row."""
    found, columns, width, materials = array.array("q"), None, 3, None
    for line in lines:
        words = _fields(line)
        if not any(words):
            continue
        if not found and _is_title(words):
            if match := _MATERIALS.search(line):
                materials, width = int(match[1]), 4
            elif named := _named_columns(words):
                columns, width = named, len(words)
            continue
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
    return np.array(found).reshape(-1, 3)


def _is_title(words: list[str]) -> bool:
    """A first row with one spoilt number is none."""
    flags = list(map(is_number, " ".join(words).replace(",", " ").split())) or [False]
    return not flags[0] and (sum(flags) < 2 or 2 * sum(flags) < len(flags))


def _named_columns(words: list[str]) -> list[int] | None:
    lower = [x.lower() for x in words]
    if {"r", "radius"} & {*lower}:
        raise Fault("rows with a radius are no voxels. Pass the centres and radii to Balls")
    for names in map(str.split, _AXIS_NAMES):
        if {*names} <= {*lower}:
            return list(map(lower.index, names))
    if len(words) < 5 and len({*"xyz"} & {*lower}) == 2:
        raise Fault("the columns lack one of x, y and z")
    return None


def _leading(line: str) -> list[str]:
    words = re.split(r"[\s,=]+", unglued(line).strip().replace("=", " : "))
    return list(itertools.takewhile(is_number, words))


def _ddscat(lines: Lines, titles: int) -> tuple[Int[np.ndarray, "n 3"], Any, Any]:
    """The indices, the spacing, and the lowest corner of the voxel at index zero."""
    rows = itertools.islice(filter(str.strip, lines), titles, None)
    total, frame = whole(_leading(next(rows))[0]), [np.ones(3), np.zeros(3)]
    for i, words in enumerate(itertools.takewhile(bool, map(_leading, rows)), -2):
        if i >= 0:
            frame[i] = np.array(numbers(words, "x y z"))
        if frame[0].min() <= 0:
            raise Fault("the lattice's spacings must be positive")
    found, seen, (spacing, offset) = array.array("q"), 0, frame
    for words in filter(any, map(_fields, rows)):
        if len(words) != 7:
            raise Fault(f"found {len(words)} values. Write JA IX IY IZ and three materials")
        values, seen = list(map(whole, words)), seen + 1
        if any(values[4:]):  # The material 0 is vacuum.
            found.extend(values[1:4])
    if seen != total:
        raise Fault(f"the file ends after {seen:,} dipoles, but it counts {total:,}")
    # An index names a dipole, at its voxel's centre.
    sides = spacing if np.ptp(spacing) else spacing[0]
    return np.array(found).reshape(-1, 3), sides, (offset - 0.5) * spacing
