"""Sparse LU factors that nearly invert I − K and I + K for a planar flow.

Only a high Péclet number repays the time to import this module.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np
from jaxtyping import Complex, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .advection import Advection
from .cost import MAX_MESH, MESH_RATIO, SparseModes

_Fields: TypeAlias = Complex[np.ndarray, "c m n"]
# An inverse applies (I − K)⁻¹ for "N", and its transpose (I + K)⁻¹ for "T".
Inverse: TypeAlias = Callable[[_Fields, Literal["N", "T"]], _Fields]


def galerkin_inverse(advect: Advection, stencil: SparseModes, tolerance: float) -> Inverse:
    """Return an inverse from a few Fourier modes. It is exact if the flow has no others.

    The Galerkin unknowns are the half spectrum's real and imaginary parts. A symmetric flow
    couples most of them to no forcing over `tolerance`, and those unknowns are left out.
    """
    (top, right), shape = advect.limits, np.shape(advect.band)[1:]
    smoothing = np.real(advect.out_of * advect.into)[0] ** 0.5
    m, n = (x.ravel() for x in np.mgrid[-top : top + 1, : right + 1])
    m, n = (x[(n > 0) | (m > 0)] for x in (m, n))
    number = np.full(shape, -1, np.int32)
    number[m, n] = np.arange(len(m))
    weight = np.where(n, 1, 2**0.5)
    forcing = np.asarray(advect.forcing)[:, m, n] * weight

    entries = []
    for wave, vector in zip(stencil.waves, stencil.vectors, strict=True):
        p, q = m - wave[0], n - wave[1]
        row = np.flatnonzero((abs(p) <= top) & (abs(q) <= right) & ((p != 0) | (q != 0)))
        p, q = p[row], q[row]
        # A mode outside the half spectrum is the conjugate of one within it.
        sign = np.where((q > 0) | ((q == 0) & (p > 0)), 1, -1)
        source = sign * p, sign * q
        scale, column = smoothing[m[row], n[row]] * smoothing[source], number[source]
        if vector.imag.any():
            value = scale * (vector.imag[0] * p + vector.imag[1] * q)
            entries += [(value, 2 * row, 2 * column)]
            entries += [(sign * value, 2 * row + 1, 2 * column + 1)]
        if vector.real.any():
            value = scale * (vector.real[0] * p + vector.real[1] * q)
            entries += [(sign * value, 2 * row, 2 * column + 1)]
            entries += [(-value, 2 * row + 1, 2 * column)]
    matrix = _assembled(entries, 2 * len(m))

    _, labels = connected_components(matrix, directed=False)
    squares = (np.ascontiguousarray(forcing).view(float) ** 2).sum(0)
    # Modes outside an inexact stencil may couple any unknowns, so all are kept.
    least = (tolerance / 10) ** 2 if stencil.is_exact else 0
    forced = np.flatnonzero(np.bincount(labels, squares)[labels] >= least)
    matrix = matrix[forced][:, forced] + sparse.eye_array(len(forced))
    factors = _factorised(matrix, "MMD_AT_PLUS_A")

    def inverse(fields: _Fields, transpose: str) -> _Fields:
        parts = np.ascontiguousarray(fields[:, m, n] * weight).view(float)
        parts[:, forced] = factors.solve(parts[:, forced].T, transpose).T
        result = np.zeros_like(fields)
        result[:, m, n] = parts.view(complex) / weight
        result[:, -top:, 0] = result[:, top:0:-1, 0].conj()
        return result

    return inverse


def finite_element_inverse(advect: Advection) -> Inverse:
    """Return an inverse from bilinear elements on a mesh that holds the band, for any flow.

    With their mass matrix the elements advect to fourth order on nine points. If the mesh
    would be too large, the highest modes are not preconditioned, which slows GMRES tenfold.
    """
    band = 2 * np.array(advect.limits) + 1
    ratio = min(MESH_RATIO, math.sqrt(MAX_MESH / band.prod()))
    mesh = tuple(max(8 * round(ratio * modes / 8), 8) for modes in band)
    top, right = (min(k, (n - 1) // 2) for k, n in zip(advect.limits, mesh, strict=True))
    m, n = np.ix_(np.arange(-top, top + 1), np.arange(right + 1))

    def on_mesh(coefficients: np.ndarray) -> np.ndarray:
        spectrum = np.zeros((len(coefficients), mesh[0], mesh[1] // 2 + 1), complex)
        spectrum[:, m, n] = coefficients
        return np.fft.irfft2(spectrum, mesh, norm="forward")

    order = _dissected(np.arange(math.prod(mesh)).reshape(mesh))
    place = np.argsort(order).astype(np.int32).reshape(mesh)
    u, v = on_mesh(np.asarray(advect.analysed(advect.velocity))[:, m, n])
    u, v = u + advect.mean[0], v + advect.mean[1]
    (xx, xy), (_, yy) = advect.rates
    dx, dy = math.tau / np.array(mesh)
    mass, slope, stiffness = [1 / 6, 2 / 3, 1 / 6], [-0.5, 0, 0.5], [-1, 2, -1]
    entries = []
    for i, j in itertools.product(range(3), repeat=2):
        far_u, far_v, far = (np.roll(x, (1 - i, 1 - j), (0, 1)) for x in (u, v, place))
        value = (
            xx * stiffness[i] * mass[j] / dx**2
            + yy * mass[i] * stiffness[j] / dy**2
            - 2 * xy * slope[i] * slope[j] / (dx * dy)
            # The mean of both ends keeps this part skew.
            - (u + far_u) / 2 * slope[i] * mass[j] / dx
            - (v + far_v) / 2 * mass[i] * slope[j] / dy
            + 1e-4 * min(xx, yy) * mass[i] * mass[j]  # Constants would make it singular.
        )
        entries.append((value.ravel(), place.ravel(), far.ravel()))
    factors = _factorised(_assembled(entries, len(order)), "NATURAL")

    into, out_of = (np.asarray(x)[:, m, n] for x in (advect.into, advect.out_of))
    before, after = (np.divide(1, x, 0 * x, where=x != 0) for x in (out_of, into))
    before *= (2 + np.cos(m * dx)) * (2 + np.cos(n * dy)) / 9

    def inverse(fields: _Fields, transpose: str) -> _Fields:
        loads = on_mesh(before * fields[:, m, n]).reshape(len(fields), -1)
        values = factors.solve(loads[:, order].T, transpose).T[:, place]
        result = fields.copy()
        result[:, m, n] = after * np.fft.rfft2(values, norm="forward")[:, m, n]
        return result

    return inverse


def _dissected(nodes: Int[np.ndarray, "m n"]) -> Int[np.ndarray, " nodes"]:
    """Return the nodes in nested dissection, which is twice as fast as SuperLU's orders."""

    def cut(block: np.ndarray) -> list[np.ndarray]:
        if block.size <= 16:
            return [block.ravel()]
        block = block.T if len(block) < len(block.T) else block
        middle = len(block) // 2
        return [*cut(block[:middle]), *cut(block[middle + 1 :]), block[middle]]

    return np.concatenate([*cut(nodes[1:, 1:]), nodes[0], nodes[1:, 0]])


def _assembled(entries: list[tuple[np.ndarray, ...]], size: int) -> Any:
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csc_array((values, (rows, columns)), (size, size))


def _factorised(matrix: Any, order: str) -> Any:
    # The symmetric part is positive definite, so no pivoting need spoil the order.
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), order, diag_pivot_thresh=0, options=options)
