"""The readers of voxels in FITS and `.npy` files."""

import io
import itertools
import math
import re
import warnings
from typing import Any

import numpy as np

from .._core.checks import located
from .._core.status import warn
from .._shapes.voxels import Voxels
from .text import File, require
from .voxel_lists import from_rows

_FITS_BLOCK = 2880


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
        return from_rows(file, array.astype(np.int64))
    return _from_mask(file, array)


def read_fits(file: File) -> Voxels:
    fits = require("astropy.io.fits", file)
    try:
        # ZENO's own files break the standard in small ways: their last block is short.
        with warnings.catch_warnings(action="ignore"):
            stream = io.BytesIO(file.data + bytes(-len(file.data) % _FITS_BLOCK))
            units = fits.open(
                stream, ignore_missing_simple=True, do_not_scale_image_data=True
            )
            image = next((x for x in units if x.is_image and x.header.get("NAXIS")), None)
            if image is None:
                raise ValueError("it holds no image")
            header, place = image.header, image.fileinfo()
            if isinstance(image, fits.CompImageHDU):
                size = 12 * math.prod(image.shape)
                file.options.check(f"an image of shape {image.shape}", size)
            elif place["datLoc"] + image.size > len(file.data):
                raise ValueError("it ends before its image does")
            spacing, origin = _fits_frame(
                header, file.data[place["hdrLoc"] : place["datLoc"]]
            )
            mask = _labels(
                np.asarray(image.data), header
            ).T  # FITS counts its first axis fastest.
    except Exception as error:
        raise file.error(f"cannot be read as a FITS image: {error}".rstrip(".")) from None
    if mask.ndim > 3 and mask.size == math.prod(mask.shape[:3]):
        mask = mask.reshape(mask.shape[:3])
    if mask.ndim == 3:
        origin += np.minimum(spacing, 0) * mask.shape
        mask = np.flip(mask, tuple(np.flatnonzero(spacing < 0).tolist()))
    sides = abs(spacing[0]) if len(set(abs(spacing))) == 1 else abs(spacing)
    return _from_mask(file, mask, sides, origin)


def _labels(stored: np.ndarray, header: Any) -> np.ndarray:
    """Return an image's labels, with zero where it is blank."""
    is_float = stored.dtype.kind == "f"
    is_blank = np.isnan(stored) if is_float else stored == header.get("BLANK", np.nan)
    scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    if (scale, zero) != (1, 0):
        stored = stored * np.result_type(stored, np.float32).type(scale) + zero
    elif header["BITPIX"] == 16:  # FITS has no unsigned type, but ZENO reads these as one.
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    return np.where(is_blank, 0, stored)


def _fits_frame(header: Any, cards: bytes) -> tuple[np.ndarray, np.ndarray]:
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
    # ZENO gives the units as CTYPE, with no quotes, which astropy cannot read.
    units = {x.decode() for x in re.findall(rb"CTYPE\d *= *'? *([numc]?m)\b", cards)}
    if len(units := {header.get(f"CUNIT{i}") for i in axes} - {None, ""} or units) > 1:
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

    def is_faulty(x: np.ndarray) -> np.ndarray:
        return ~(x >= 0) | (np.floor(x) != x)

    if array.dtype.kind in "if" and any(is_faulty(x).any() for x in array):
        raise file.error(
            f"holds neither zero nor a whole label{located(is_faulty(array))}. "
            "Choose a threshold, and pass the booleans to Voxels"
        )
    if not array.any():
        raise file.error("holds no shape: its mask is zero everywhere")
    if 0 < (least := array.min()) < array.max():
        warn(
            f"{file.path} holds labels from {least} to {array.max()} and no zero, so it "
            "was read as a solid box. If a label means empty space, pass booleans to "
            f"Voxels, such as mask > {least}.",
            UserWarning,
        )
    return Voxels(array.astype(bool, copy=False), *frame, **file.options.keywords)
