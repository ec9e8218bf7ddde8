"""The reader of ZENO's `.bod` files, and of the XYZ snapshots that they may name."""

import dataclasses
import os
import re
from collections.abc import Iterator

import numpy as np

from .._core.checks import MAX_INPUT_BYTES, as_count
from .._core.status import warn
from .._shapes.base import AbstractShape
from .._shapes.octree import FEW, BuildOptions
from .._shapes.solids import Box
from .._shapes.unions import Cuboids, Union
from .molecules import Spheres, balls, checked_size, is_pdb, pqr_atom
from .text import Fault, File, number, numbers, split_rows, whole
from .voxels import read_fits

_FIELDS = {"SPHERE": "x y z r", "CUBE": "x y z L", "CUBOID": "x1 y1 z1 x2 y2 z2"}
# These leave the geometry alone. Each takes at most so many values.
_SETTINGS = dict.fromkeys(["HUNITS", "TEMP", "MASS", "VISCOSITY"], 2)
_SETTINGS |= dict.fromkeys(["BF", "RLAUNCH", "ST", "UNITS"], 1)
_ATOMS = {"ATOM", "HETATM"}
_KEYWORDS = {*_FIELDS, *_SETTINGS, *_ATOMS, "S", "VOXELS", "TRAJECTORY"}
_METRES = {"m": 1, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9, "a": 1e-10, "å": 1e-10}
_METRES |= dict.fromkeys(["um", "\u00b5m", "\u03bcm"], 1e-6)
_COMMENT = re.compile(r"/\*.*?\*/|(?:[#!%]|//)[^\n]*", re.S)
_THIN_SKIN = 1e-4  # A skin below this share of the shape's width gives no warning.


def read_bod(
    path: str | os.PathLike[str],
    unit: str | None = None,
    *,
    snapshot: int | None = None,
    max_bytes: float = MAX_INPUT_BYTES,
    progress: bool | None = None,
) -> AbstractShape:
    """Return the union of the balls, boxes and voxels in a ZENO `.bod` file.

    Letter case, spacing, line endings and Unicode encodings do not matter. A setting that
    is skipped, and would change ZENO's result, warns. `max_bytes` and `progress` are as in
    `read_shape`.

    Args:
        path: The file.
        unit: `"m"`, `"cm"`, `"mm"`, `"um"`, `"nm"` or `"A"`, to convert to by the file's
            `HUNITS`. By default lengths are the file's own numbers.
        snapshot: Which one of a `TRAJECTORY` to read, from zero.

    Raises:
        ValueError: If a line is bad, or the file holds no single shape.
    """
    if unit is not None and str(unit).lower() not in _METRES:
        raise ValueError(f"unit = {unit!r}. Pass 'm', 'cm', 'mm', 'um', 'nm' or 'A'.")
    snapshot = None if snapshot is None else as_count("snapshot", snapshot, 0)
    file = File.open(path, BuildOptions("read_bod", max_bytes, progress))
    return bod_shape(file, unit, snapshot)


def bod_shape(file: File, unit: str | None, snapshot: int | None) -> AbstractShape:
    contents = _Contents(file, snapshot)
    text = _COMMENT.sub(lambda x: " " + "\n" * x[0].count("\n"), file.text())
    with file.lines(text) as lines:
        if is_pdb(file, lines.all):
            raise file.error(
                "holds a PDB file's atoms. End its name with .pdb, for read_shape"
            )
        for line in lines:
            for keyword, words in _commands(line.split()):
                contents.add(keyword, words)
    if snapshot is not None and not contents.has_trajectory:
        raise file.error(f"has no TRAJECTORY, so snapshot = {snapshot} has no use")
    shape, (factor, own), skin = contents.shape(), contents.units, contents.skin
    if skin and skin > _THIN_SKIN * np.ptp(shape.bounds(), axis=0).max():
        warn(
            f"{file.path} sets ST {skin:g}, which was skipped. ZENO would thicken the "
            "shape by that skin, and so find a larger capacity.",
            UserWarning,
        )
    if unit is not None:
        if own.lower() not in _METRES:
            raise file.error(
                f"names no unit of length, so unit = {unit!r} cannot be applied. Add a "
                "line such as HUNITS 1 nm, or use scaled"
            )
        return shape.scaled(factor * _METRES[own.lower()] / _METRES[unit.lower()])
    if factor != 1:
        warn(
            f"{file.path} sets HUNITS {factor:g} {own}, which was skipped: lengths are the "
            "file's own numbers. To apply it, pass unit= to read_bod.",
            UserWarning,
        )
    return shape


def _commands(words: list[str]) -> Iterator[tuple[str, list[str]]]:
    """Yield each keyword of a line, with the words up to the next keyword."""
    while words:
        keyword, *words = words
        if (keyword := keyword.upper()) not in _KEYWORDS:
            raise Fault(
                f"{keyword[:20]!r} is no keyword. Start with SPHERE, CUBE, CUBOID, ATOM or "
                "VOXELS, put spaces between the values, and start a comment with #"
            )
        # An atom's name, chain or element may be S.
        ends = _KEYWORDS - {"S"} if keyword in _ATOMS else _KEYWORDS
        first = 5 if keyword in _ATOMS else 0
        stops = (i for i, x in enumerate(words) if i >= first and x.upper() in ends)
        stop = next(stops, len(words))
        yield "SPHERE" if keyword == "S" else keyword, words[:stop]
        words = words[stop:]


@dataclasses.dataclass
class _Contents:
    """The parts and settings that have been read from a file so far."""

    file: File
    snapshot: int | None
    spheres: Spheres = dataclasses.field(default_factory=list)
    cuboids: list[list[float]] = dataclasses.field(default_factory=list)
    images: list[AbstractShape] = dataclasses.field(default_factory=list)
    units: tuple[float, str] = (1.0, "L")
    skin: float = 0.0
    has_trajectory: bool = False

    def add(self, keyword: str, words: list[str]) -> None:
        if keyword in _FIELDS:
            values = numbers(words, _FIELDS[keyword], keyword)
            if keyword == "CUBOID":
                self.cuboids.append(values)
            elif checked_size(size := values[3]) and keyword == "CUBE":
                self.cuboids.append([*values[:3], *(x + size for x in values[:3])])
            elif keyword == "SPHERE":
                self.spheres.append(values)
        elif keyword in _ATOMS:
            self.spheres.append(pqr_atom(" ".join(words)))
        elif keyword == "VOXELS":
            self.images.append(read_fits(self.file.sibling(" ".join(words))))
        elif keyword == "TRAJECTORY":
            self._add_snapshot(words)
        elif len(words) > _SETTINGS[keyword]:
            raise Fault(f"too many values follow {keyword}")
        elif keyword == "ST" and words:
            self.skin = number(words[0])
        elif keyword.endswith("UNITS") and words:
            factor = 1.0 if keyword == "UNITS" or words[0].isalpha() else number(words[0])
            if factor <= 0:
                raise Fault(f"the factor {factor:g} is not positive")
            self.units = factor, words[-1]

    def _add_snapshot(self, words: list[str]) -> None:
        if len(words) != 2:
            raise Fault("write TRAJECTORY, the XYZ file, and the file of radii")
        found, self.has_trajectory = _snapshots(*map(self.file.sibling, words)), True
        chosen = self.snapshot or 0
        if (self.snapshot is None and len(found) != 1) or chosen >= len(found):
            raise Fault(
                f"it holds {len(found)} snapshots. Choose one, by passing snapshot= from 0 "
                f"to {len(found) - 1} to read_bod"
            )
        self.spheres += found[chosen]

    def shape(self) -> AbstractShape:
        file = self.file
        parts = [balls(self.spheres, file.options), *self._boxes(), *self.images]
        if not (parts := [x for x in parts if x is not None]):
            raise file.error("holds no shape. Add a SPHERE, CUBE or CUBOID of some size")
        return parts[0] if len(parts) == 1 else Union(*parts, **file.options.keywords)

    def _boxes(self) -> list[AbstractShape]:
        corners = np.sort(np.reshape(self.cuboids, (-1, 2, 3)), axis=1)
        sides = np.count_nonzero(corners[:, 1] - corners[:, 0], axis=1)
        corners = corners[sides >= 2]  # No path can hit a line.
        if len(corners) <= FEW and 2 not in sides:
            return [Box(high - low).translated((low + high) / 2) for low, high in corners]
        middle = (corners.min((0, 1)) + corners.max((0, 1))) / 2
        return [Cuboids(corners - middle, self.file.options).translated(middle)]


def _snapshots(positions: File, table: File) -> list[Spheres]:
    radii, found = {}, []
    with table.lines() as lines:
        for name, *rest in split_rows(lines):
            radii[name] = checked_size(*numbers(rest, "radius", "type"))
    with positions.lines() as lines:
        for line in filter(str.strip, lines):
            size, spheres = whole(line.strip()), []
            next(lines, None)  # The second line of a snapshot is a comment.
            while len(spheres) < size:
                if not (words := next(lines, "").split()):
                    raise Fault(f"the snapshot ends after {len(spheres)} of {size} atoms")
                if words[0] not in radii:
                    raise Fault(f"{table.path.name} gives {words[0][:20]!r} no radius")
                spheres.append([*numbers(words[1:4], "x y z", "type"), radii[words[0]]])
            found.append(spheres)
    return found
