"""The readers of molecules in PQR, PDB and mmCIF files."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._core.status import warn
from .._shapes.base import AbstractShape
from .._shapes.octree import BuildOptions
from .._shapes.solids import Ball
from .._shapes.unions import Balls
from .text import Fault, File, Lines, is_number, number, require, space_minus

Spheres = list[list[float]]  # Each row holds x, y, z and r.

_ATOM = re.compile(r"(?:ATOM|HETATM)(?=[\d\s]|$)")
_RESIDUE = re.compile(r"[A-Z]?-?\d+[A-Z]?|[A-Z0-9]{3,4}[A-Z]-?\d+[A-Z]?", re.I)
# These records belong to the Protein Data Bank's format.
_RECORDS = re.compile(
    "HEADER|OBSLTE|TITLE|SPLIT|CAVEAT|COMPND|SOURCE|KEYWDS|EXPDTA|NUMMDL|MDLTYP|AUTHOR|"
    "REVDAT|SPRSDE|JRNL|REMARK|DBREF|SEQADV|SEQRES|MODRES|HET |HETNAM|HETSYN|FORMUL|HELIX|"
    "SHEET|TURN|SSBOND|LINK|CISPEP|SITE|CRYST|ORIGX|SCALE|MTRIX|MODEL|ANISOU|TER|END|"
    "CONECT|MASTER|SIGATM|SIGUIJ|TVECT|FTNOTE|HYDBND|SLTBRG|USER|#|$"
)
# In a PDB file, z is followed by an occupancy, a temperature factor and perhaps an element.
_PDB_TAIL = re.compile(r"\.\d{3}\s+([01]\.\d\d)\s*(\d+\.\d\d)(?!\d)(\s.*[A-Z])?")
_LARGEST_ATOM = 4.0  # In ångströms, this exceeds the radius of any element.
_WATERS = {"HOH", "DOD", "WAT", "H2O", "SOL", "SPC", "TIP", "TP3", "T3P", "T4P", "T5P"}


def read_pqr(file: File) -> AbstractShape:
    with file.lines() as lines:
        if is_pdb(file, lines.all):
            return read_pdb(file)
        spheres = [
            pqr_atom(_ATOM.sub("", line, 1)) for line in _atom_lines(lines, "ENDMDL")
        ]
    return _molecule(file, spheres)


def is_pdb(file: File, lines: list[str]) -> bool:
    """Return whether these atoms are a PDB file's, and not a PQR file's. Doubt raises."""
    lines = [x.strip().upper() for x in lines]
    tails = [_PDB_TAIL.search(x) for x in lines if _ATOM.match(x)]
    if not tails or not all(tails):
        return False
    occupancies, factors, elements = zip(*(x.groups() for x in tails if x), strict=True)
    occupancy, factor = max(map(float, occupancies)), max(map(float, factors))
    is_labelled = any(elements) or any(x.startswith(("HEADER", "CRYST1")) for x in lines)
    are_radii = 0 < factor < _LARGEST_ATOM
    if 0 < occupancy <= 1 and is_labelled and not are_radii:
        return True
    # Neutral beads of any size, and a lone ion, are common in PQR files.
    is_beads = occupancy == 0 and (are_radii or not is_labelled)
    is_ion = len(tails) == 1 and are_radii and not is_labelled
    if occupancy <= 1 and not (is_beads or is_ion):
        raise file.error(
            "has atoms that end like a PDB file's, in an occupancy and a temperature "
            "factor. If so, end its name with .pdb. If these are charges and radii, write "
            "them with three decimals"
        )
    return False


def pqr_atom(fields: str) -> list[float]:
    """Return a sphere's x, y, z and r, from the fields that follow ATOM."""
    # A coordinate of 1000 or more fills its columns.
    words = re.sub(r"(\.\d{3})(?=\d{4}\.\d{3})", r"\1 ", space_minus(fields)).split()
    for _ in range(2):  # A segment and an element may follow.
        if words and not is_number(words[-1]) and words[-1].lower() not in ("nan", "inf"):
            words.pop()
    if len(words) < 8 or not _RESIDUE.fullmatch(words[-6]):
        raise Fault(
            "a field is missing or spare. Write ATOM serial name residue [chain] number "
            "x y z charge radius"
        )
    *centre, _, radius = map(number, words[-5:])
    return [*centre, checked_size(radius)]


def _atom_lines(lines: Lines, end: str) -> Iterator[str]:
    """Yield the lines of the atoms of a file's one model, in upper case."""
    has_begun = has_ended = False
    for line in (x.strip().upper() for x in lines):
        is_atom = bool(_ATOM.match(line))
        if has_begun and line.startswith("MODEL") or has_ended and is_atom:
            raise Fault("a second model starts here. Keep one model to a file")
        if is_atom:
            has_begun = True
            yield line
        elif not _RECORDS.match(line):
            raise Fault("this is no PDB or PQR record. Start with ATOM, HETATM or REMARK")
        has_ended |= has_begun and line.startswith(end)


def read_pdb(file: File) -> AbstractShape:
    """Return the van der Waals balls of a PDB or an mmCIF file."""
    gemmi, text = require("gemmi", file), file.text()
    if not (is_cif := re.search(r"^\s*data_", text, re.I | re.M)):
        with file.lines(text) as lines:
            for line in _atom_lines(lines, "END"):
                _check_columns(line)
        # Gemmi counts columns in bytes, and takes an old file's label for a charge.
        text = "\n".join(x.strip().upper()[:78] for x in lines.all)
        text = re.sub(r"[^ -~\n]", " ", text)
    try:
        if is_cif:
            found = list(map(gemmi.make_structure_from_block, gemmi.cif.read_string(text)))
        else:
            found = [gemmi.read_pdb_string(text)]
    except (RuntimeError, ValueError) as error:
        raise file.error(f"cannot be read as a molecule: {str(error)[:200]}") from None
    if (models := sum(map(len, found))) > 1:
        raise file.error(f"holds {models} models. Keep one model to a file")
    structure = max(found, key=len)
    generators = (x for assembly in structure.assemblies for x in assembly.generators)
    copies = [y.transform for x in generators for y in x.operators]
    copies += [x.tr for x in structure.ncs if not x.given]
    if not all(x.is_identity() for x in copies):
        warn(
            f"{file.path} builds its molecule from symmetry copies, which were skipped. "
            "For the whole of it, read the file of its assembly.",
            UserWarning,
        )
    return _molecule(file, [x for model in structure for x in _spheres(file, model)])


def _check_columns(line: str) -> None:
    """Raise where gemmi would read a bad number as zero, or might guess an element."""
    cells = (line.ljust(54)[i : i + 8] for i in (30, 38, 46))
    if not all(re.fullmatch(r" *-?\d*\.\d+", x) for x in cells):
        raise Fault("a PDB file has x, y and z in columns 31 to 54, eight for each")
    # With no element, a name's alignment tells calcium from an alpha carbon.
    name, residue = line[12:16], line[17:21].strip()
    letters = 1 + (name[:2].isalpha() and (name[0] != "H" or name[3] == " "))
    if name.strip() == residue:
        is_plain = letters == len(residue)
    else:
        is_plain = letters == 1 or line.startswith("HETATM") and name[0] not in "CHNOPS"
    if not (is_plain or line[76:78].strip().isalpha() or residue[:3] in _WATERS):
        raise Fault("the atom's element is in doubt. Give it in columns 77 and 78")


def _spheres(file: File, model: Any) -> Iterator[list[float]]:
    """Yield the atoms that are in no water, each in the first of its locations."""
    for chain in model:
        first_locations = {}
        for residue in chain:
            has_carbon = any(atom.element.name == "C" for atom in residue)
            if residue.name.upper() in _WATERS and not has_carbon:
                continue
            for atom in residue:
                place, altloc = str(residue.seqid), atom.altloc
                if (
                    atom.has_altloc()
                    and first_locations.setdefault(place, altloc) != altloc
                ):
                    continue
                # Gemmi gives an element that it does not know a radius of 1 Å.
                sphere = [*atom.pos.tolist(), round(atom.element.vdw_r, 2)]
                if sphere[3] == 1 or not np.isfinite(sphere).all():
                    lack = "known element" if sphere[3] == 1 else "position"
                    raise file.error(
                        f"gives atom {atom.serial}, {atom.name} of {residue.name}, no "
                        f"{lack}. Mend or remove it"
                    )
                yield sphere


def _molecule(file: File, spheres: Spheres) -> AbstractShape:
    if (shape := balls(spheres, file.options)) is None:
        raise file.error(
            "holds no shape: it has only waters, or no atom with a radius and Cartesian "
            "coordinates"
        )
    return shape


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
