"""The readers of voxel masks (FITS, `.npy`) and lists (DDSCAT, ADDA and others)."""

import array
import io
import itertools
import math
import re
import warnings
from typing import Any

import numpy as np
from jaxtyping import Int

from .._core.checks import located
from .._shapes.voxels import SparseMask, Voxels
from .text import Fault, File, Lines, is_number, numbers, require, space_minus, whole

_Indices = Int[np.ndarray, "n 3"]

_FITS_BLOCK = 2880
# A spreadsheet's error, such as #DIV/0!, is no comment: it stands where a number should.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|(?<!\S)[!%]|//")
_MATERIALS = re.compile(r"nmat\s*=\s*(\d+)", re.I)
# Each digit counts the numbers that start a line. DDSCAT writes a count, two axes, perhaps
# a spacing and an offset, the names of the columns, and then a dipole.
_DDSCAT = re.compile(r"\d{0,2}?(?P<count>[12])3{2,4}0[4-9]")
_AXIS_NAMES = "x y z", "i j k", "ix iy iz"


def read_npy(file: File) -> Voxels:
    stream, layout = io.BytesIO(file.data), np.lib.format
    try:
        old = layout.read_magic(stream) == (1, 0)
        read = layout.read_array_header_1_0 if old else layout.read_array_header_2_0
        shape, _, dtype = read(stream)
        # NumPy would first allocate whatever the header claims.
        if math.prod(shape) * dtype.itemsize > len(file.data) - stream.tell():
            raise ValueError(f"it ends before the array of shape {shape} does")
        array = np.load(io.BytesIO(file.data), allow_pickle=False)
    except Exception as error:
        raise file.error(f"cannot be read as a NumPy array: {error}") from None
    if array.shape[1:] == (3,) and array.dtype.kind in "iuf" and not np.any(array % 1):
        return _from_rows(file, array.astype(np.int64))
    return _from_mask(file, array)


def read_fits(file: File) -> Voxels:
    fits = require("astropy.io.fits", file)
    try:
        # ZENO's own files break the standard in small ways: their last block is short.
        with warnings.catch_warnings(action="ignore"):
            stream = io.BytesIO(file.data + bytes(-len(file.data) % _FITS_BLOCK))
            units = fits.open(stream, ignore_missing_simple=True)
            image = next((x for x in units if x.is_image and x.header.get("NAXIS")), None)
            if image is None:
                raise ValueError("it holds no image")
            header, place = image.header, image.fileinfo()
            if isinstance(image, fits.CompImageHDU):
                size = 12 * math.prod(image.shape)
                file.options.check(f"an image of shape {image.shape}", size)
            elif place["datLoc"] + image.size > len(file.data):
                raise ValueError("it ends before its image does")
            spacing, origin = _fits_frame(header)
            mask = np.asarray(image.data).T  # FITS counts its first axis fastest.
    except Exception as error:
        raise file.error(f"cannot be read as a FITS image: {error}".rstrip(".")) from None
    if mask.ndim > 3 and mask.size == math.prod(mask.shape[:3]):
        mask = mask.reshape(mask.shape[:3])
    if mask.ndim == 3:
        origin += np.minimum(spacing, 0) * mask.shape
        mask = np.flip(mask, tuple(np.flatnonzero(spacing < 0).tolist()))
    sides = abs(spacing[0]) if len(set(abs(spacing))) == 1 else abs(spacing)
    return _from_mask(file, mask, sides, origin)


def _fits_frame(header: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the signed sides of a voxel, and the outer corner of the first voxel."""
    axes = 1, 2, 3

    def matrix(name: str, diagonal: float) -> np.ndarray:
        pairs = itertools.product(axes, axes)
        entries = [header.get(f"{name}{i}_{j}", diagonal * (i == j)) for i, j in pairs]
        return np.array(entries, float).reshape(3, 3)

    def vector(name: str, default: float) -> np.ndarray:
        return np.array([header.get(f"{name}{i}", default) for i in axes], float)

    steps = matrix("CD", 0)
    steps = steps if steps.any() else vector("CDELT", 1)[:, None] * matrix("PC", 1)
    spacing = np.diag(steps)
    if np.count_nonzero(steps) != 3 or not spacing.all() or vector("CROTA", 0).any():
        raise ValueError("its voxels are turned, or have a side of zero")
    if len(units := {header.get(f"CUNIT{i}") for i in axes} - {None, ""}) > 1:
        raise ValueError(f"its axes have different units, {sorted(units)}")
    # A pixel's number is that of its centre. With no reference, the corner is at zero.
    placed = np.array([f"CRPIX{i}" in header or f"CRVAL{i}" in header for i in axes])
    return spacing, placed * (vector("CRVAL", 0) + (0.5 - vector("CRPIX", 0)) * spacing)


def _from_mask(file: File, array: np.ndarray, *frame: Any) -> Voxels:
    """Return the voxels of a mask, in which any label but zero is solid."""
    if array.ndim != 3 or array.dtype.kind not in "biuf":
        raise file.error(
            f"holds an array of shape {array.shape} and type {array.dtype}. Save a mask "
            "with three axes"
        )
    is_signed = array.dtype.kind in "if"
    if is_signed and (faulty := ~(array >= 0) | (np.floor(array) != array)).any():
        raise file.error(
            f"holds neither zero nor a whole label{located(faulty)}. Choose a threshold, "
            "and pass the booleans to Voxels"
        )
    if not array.any():
        raise file.error("holds no shape: its mask is zero everywhere")
    return Voxels(array != 0, *frame, **file.options.keywords)


def read_voxel_list(file: File) -> Voxels:
    with file.lines() as lines:
        head = itertools.islice(filter(str.strip, lines.all), 10)
        layout = _DDSCAT.match("".join(str(min(len(_leading(x)), 9)) for x in head))
        found = _ddscat(lines, layout.start("count")) if layout else (_rows(lines),)
    return _from_rows(file, *found)


def _from_rows(file: File, rows: _Indices, spacing: Any = 1.0, origin: Any = 0.0) -> Voxels:
    if not len(rows):
        raise file.error("holds no shape. Give each voxel a row of three whole numbers")
    low = rows.min(0)
    listed, corner = SparseMask(rows - low), origin + spacing * low.astype(float)
    return Voxels(listed, spacing, corner, **file.options.keywords)


def _fields(line: str) -> list[str]:
    """Return a line's fields. One kind of separator splits it, so decimal commas show."""
    line = _COMMENT.split(line, 1)[0].replace('"', "").strip()
    for mark in ";|,":
        cells = line.split(mark)
        if len(cells) > 1 and (mark != "," or all(len(x.split()) < 2 for x in cells)):
            return [x.strip() for x in cells]
    return space_minus(line).split()


def _rows(lines: Lines) -> _Indices:
    """Return a list's voxel indices. Titles and column names may precede the first row."""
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
    """Return whether the words are a title, and not a row with one spoilt number."""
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
    words = re.split(r"[\s,=]+", space_minus(line).strip().replace("=", " : "))
    return list(itertools.takewhile(is_number, words))


def _ddscat(lines: Lines, titles: int) -> tuple[_Indices, Any, Any]:
    """Return the indices, the spacing, and the lowest corner of the voxel at index 0."""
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
