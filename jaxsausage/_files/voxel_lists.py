"""The readers of lists of voxels: plain tables, and the shape files of ADDA and DDSCAT."""

import array
import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Sequence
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
_AXES = "xyz", "ijk", ("ix", "iy", "iz")
_OTHER_ORDER = re.compile(r"\b(?!x\W+y\W+z)([xyz]\W+){2}[xyz]\b", re.I)
_COUNTERS = "", "id", "index", "n", "no", "row"  # Such columns may start from zero.
_ZERO = re.compile(r"0\.?0*|false", re.I)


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
    found, zeros, header = array.array("q"), Counter(), _Header(lines.file)
    for line in lines:
        if len(words := _fields(line, header.separator)) != header.width:
            words = _fields(line)
        if not any(words) or not found and header.is_title(words):
            header.read(line, is_comment=not any(words))
            continue
        if not found:
            header.end(len(words))
        while len(words) > header.width and not words[-1]:
            words.pop()
        if len(words) != header.width:
            raise Fault(
                f"found {len(words)} values, where a row has {header.width}. Write a "
                "voxel's x y z, and name the columns in a first line if there are more"
            )
        if (most := header.materials) and not 1 <= whole(words[3]) <= most:
            raise Fault(f"the material {words[3]} is not from 1 to Nmat = {most}")
        if words[0].lower() in ("total", "totals", "sum", "mean", "average"):
            raise Fault("this row sums up the others, and is no voxel. Remove it")
        found.extend(whole(words[i]) for i in header.axes)
        zeros.update(name for i, name in header.others if _ZERO.fullmatch(words[i]))
    for name in (x for x in zeros if zeros[x] < len(found) // 3):
        header.skip(f"zeros in its column {name!r}", "Remove any rows of empty space")
    return np.array(found).reshape(-1, 3), header.spacing


@dataclasses.dataclass
class _Header:
    """What a table's titles and comments have said so far."""

    file: File
    spacing: Any = 1.0
    materials: int = 0
    separator: str = ""
    width: int = 3
    axes: Sequence[int] = range(3)
    others: Sequence[tuple[int, str]] = ()  # These columns may mark a voxel as empty.
    is_named: bool = False
    remark: str = ""  # NumPy writes the columns' names as the last comment.

    def is_title(self, words: list[str]) -> bool:
        """Return whether the words are a title, and not a row with one spoilt number."""
        flags = [*map(is_number, " ".join(words).replace(",", " ").split()), False]
        most = 1 if self.is_named else max(2, (len(flags) - 1) / 2)
        return not flags[0] and sum(flags) < most

    def read(self, line: str, is_comment: bool) -> None:
        if match := _SPACINGS.search(line):
            self.spacing = _spacings(_fields(match[1]))
        elif not is_comment and (match := _MATERIALS.search(line)):
            self.materials, self.width = int(match[1]), 4
        elif not is_comment and (named := _named_columns(line)):
            self._name(*named)
        elif _FRAME.search(line):
            self.skip(repr(line.strip()[:80]), "Only # lattice spacings: dx dy dz is read")
        elif len(names := _fields(line.lower())) < 5 and len({*"xyz"} & {*names}) == 2:
            raise Fault("the columns lack one of x, y and z")
        elif line.strip():
            self.remark = _COMMENT.sub(" ", line)

    def end(self, width: int) -> None:
        """Take the last comment for the columns' names, if it has as many as a row."""
        if self.is_named:
            return
        if (named := _named_columns(self.remark)) and len(named[0]) == width:
            self._name(*named)
        elif _OTHER_ORDER.search(self.remark):
            self.skip(repr(self.remark.strip()[:80]), "Rows were read as x, y and z")

    def _name(self, names: list[str], separator: str, axes: list[int]) -> None:
        if {"r", "radius"} & {*names}:
            raise Fault("rows with a radius are no voxels. Pass them to Balls")
        self.separator, self.width, self.axes = separator, len(names), axes
        others = [x for x in enumerate(names) if x[0] not in axes and x[1] not in _COUNTERS]
        self.others, self.is_named = others, True

    def skip(self, what: str, remedy: str) -> None:
        warn(f"{self.file.path} has {what}, which was skipped. {remedy}.", UserWarning)


def _named_columns(line: str) -> tuple[list[str], str, list[int]] | None:
    """Return the columns' names, their separator, and which of them are x, y and z."""
    line = re.sub(r" *[(\[][^()\[\]]*[)\]]", "", line.lower())  # A unit may follow each.
    separator = next((mark for mark in ";|,\t" if line.count(mark) > 1), "")
    # If no name is an axis, then part of one may be, as in pos_x.
    for in_parts, mark, wanted in itertools.product((False, True), (separator, ""), _AXES):
        names = _fields(line, mark)
        words = [re.split("[_.]", x) if in_parts else [x] for x in names]
        axes = [next((i for i, x in enumerate(words) if a in x), -1) for a in wanted]
        if len({*axes} - {-1}) == 3:
            return names, mark, axes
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
