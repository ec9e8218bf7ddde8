"""Our count of sites for Taylor–Green and a ball, in numba, with a thread for each core."""

import math

import numba
import numpy as np

_SLOTS = 2**14


@numba.njit(fastmath=True)
def _shear(x, y, sign, dt):
    push = dt / 4 * math.sin(x + sign * y)
    return x - push, y + sign * push


@numba.njit(fastmath=True)
def _window_hits(epsilon, radius, dt, steps, spacing):
    names, survival = np.zeros(_SLOTS, np.int64), np.ones(_SLOTS)
    x, y, z = 2 * np.pi * np.random.random(), 2 * np.pi * np.random.random(), 0.0
    shift, kick = spacing * np.random.random(3), epsilon * math.sqrt(dt)
    hits, used = 0.0, 0
    for step in range(steps):
        start = x, y, z
        x, y = _shear(*_shear(x, y, 1, dt), -1, dt)
        x, y = x + kick * np.random.randn(), y + kick * np.random.randn()
        x, y = _shear(*_shear(x, y, -1, dt), 1, dt)
        z += kick * np.random.randn()
        name, before, after = 1, 0.0, 0.0
        for axis, end in enumerate((x, y, z)):
            a, b = start[axis] - shift[axis], end - shift[axis]
            site = np.rint((a + b) / 2 / spacing[axis])
            before += (a - site * spacing[axis]) ** 2
            after += (b - site * spacing[axis]) ** 2
            name = name << 20 | (int(site) & 0xFFFFF)
        gaps = max(math.sqrt(before) - radius, 0.0) * max(math.sqrt(after) - radius, 0.0)
        if gaps < 6 * kick**2:
            slot = (name * 0x9E3779B97F4A7C1 >> 40) % _SLOTS
            while names[slot] != 0 and names[slot] != name:
                slot = (slot + 1) % _SLOTS
            used += names[slot] == 0
            if used == _SLOTS - 1:
                return np.nan
            hit = survival[slot] * math.exp(-2 * gaps / kick**2)
            names[slot], survival[slot] = name, survival[slot] - hit
            hits += hit * (step >= steps // 8)
    return hits


@numba.njit(parallel=True)
def _all_hits(seed, epsilon, radius, dt, steps, spacing, paths):
    hits = np.empty(paths)
    for path in numba.prange(paths):
        np.random.seed(seed * paths + path)
        hits[path] = _window_hits(epsilon, radius, dt, steps, spacing)
    return hits


def growth_rate(seed, epsilon, radius, determinant, dt, steps, spacing, paths):
    """γ and its standard error, by the finite-time law, given det ā."""
    hits = _all_hits(seed, epsilon, radius, dt, steps, np.array(spacing), paths)
    volumes, t0, t1 = hits * np.prod(spacing), steps // 8 * dt, steps * dt
    returns = 4 * (t1**0.5 - t0**0.5) / math.sqrt(math.tau**3 * determinant)
    root = math.sqrt((t1 - t0) ** 2 + 4 * returns * volumes.mean())
    return (root - (t1 - t0)) / (2 * returns), volumes.std(ddof=1) / paths**0.5 / root
