"""The readers of molecules as balls, from PQR files or XYZ snapshots with radii."""

import re
from typing import TypeAlias

import numpy as np

from .._shapes.base import AbstractShape
from .._shapes.octree import BuildOptions
from .._shapes.solids import Ball
from .._shapes.unions import Balls
from .text import Fault, File, number, numbers, space_minus, split_rows, whole

Spheres: TypeAlias = list[list[float]]  # Each row holds x, y, z and r.

ATOM = re.compile(r"(?:ATOM|HETATM)(?=[\d\s]|$)", re.I)
_RESIDUE = re.compile(r"[A-Z]?-?\d+[A-Z]?|[A-Z0-9]{3,4}[A-Z]-?\d+[A-Z]?", re.I)
# These records belong to the Protein Data Bank's format.
_RECORDS = re.compile(
    "HEADER|OBSLTE|TITLE|SPLIT|CAVEAT|COMPND|SOURCE|KEYWDS|EXPDTA|NUMMDL|MDLTYP|AUTHOR|"
    "REVDAT|SPRSDE|JRNL|REMARK|DBREF|SEQADV|SEQRES|MODRES|HET |HETNAM|HETSYN|FORMUL|HELIX|"
    "SHEET|TURN|SSBOND|LINK|CISPEP|SITE|CRYST|ORIGX|SCALE|MTRIX|MODEL|ANISOU|TER|END|"
    "CONECT|MASTER|#|$",
    re.I,
)


def read_pqr(file: File) -> AbstractShape:
    spheres = []
    with file.lines() as lines:
        for line in map(str.strip, lines):
            if keyword := ATOM.match(line):
                spheres.append(atom(line[keyword.end() :]))
            elif not _RECORDS.match(line):
                raise Fault("this is no PQR record. Start with ATOM, HETATM or REMARK")
            elif spheres and line.upper().startswith("MODEL"):
                raise Fault("a second model starts here. Keep one model to a file")
    if (shape := balls(spheres, file.options)) is None:
        raise file.error("holds no shape: it has no ATOM line with a radius above zero")
    return shape


def atom(fields: str) -> list[float]:
    """Return a sphere's x, y, z and r, from the fields that follow ATOM."""
    words = space_minus(fields).split()
    if words and words[-1].isalpha() and words[-1].lower() not in ("nan", "inf"):
        words.pop()  # The element's symbol is optional.
    if len(words) < 8 or not _RESIDUE.fullmatch(words[-6]):
        raise Fault(
            "a field is missing or spare. Write ATOM serial name residue [chain] number "
            "x y z charge radius"
        )
    *centre, _, radius = map(number, words[-5:])
    return [*centre, checked_size(radius)]


def checked_size(size: float) -> float:
    if size < 0:
        raise Fault(f"the size {size:g} is negative. Give a size ≥ 0")
    return size


def balls(spheres: Spheres, options: BuildOptions) -> AbstractShape | None:
    """Return the union of the spheres, less those of radius zero, which no path hits."""
    rows = np.array([row for row in spheres if row[3] > 0])
    if len(rows) < 2:
        return Ball(rows[0, 3]).translated(rows[0, :3]) if len(rows) else None
    return Balls(rows[:, :3], rows[:, 3], **options.keywords)


def snapshots(positions: File, table: File) -> list[Spheres]:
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
