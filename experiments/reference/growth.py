"""γ in three dimensions, from the volumes that the C programs measure.

Each function solves the finite-time law for γ, on the window from t₀ = T/4 to t₁ = T:

    E[V(t₁) − V(t₀)] = γ (t₁ − t₀) + 4 γ² (√t₁ − √t₀) / √((2π)³ det ā).

γ is the mean of an obstacle's capacity c over its place in the cell, and the true second
term has E[c²] where this has γ². So γ comes out too high by a term in T^(−½), and **these
functions rely on long horizons**. The errors are statistical: they leave out that bias, and
the step's. All raise `programs.NoCompiler` where there is no C compiler.
"""

import functools
import math

import numpy as np

from . import cell_problem, programs


def growth_rate(flow, amplitude, epsilon, shape, r, dt, horizon, paths, seed=1, *, bins=1):
    """γ and its standard error, from sausage.c. It uses every core.

    Args:
        flow: "taylor-green", "abc" or "shear".
        amplitude: The flow's A. With 0 the fluid is still.
        epsilon: The noise.
        shape: "ball", of radius `r`, or "cube", of half-side `r`.
        r: The shape's size.
        dt: The step.
        horizon: T, which must be long: see the module's docstring.
        paths: How many, rounded up to a multiple of 16.
        seed: A whole number.
        bins: Solves the law in each of bins² parts of the period in x and y, and averages.
            That restores most of E[c²] for a planar flow, if every part gets many hits.
    """
    return solve_law(
        *_binned(flow, amplitude, epsilon, shape, r, dt, horizon, paths, seed, bins)
    )


def local_capacity(flow, amplitude, epsilon, shape, r, dt, horizon, paths, seed=1, *, bins):
    """The capacity in each of bins × bins parts of the period in x and y, and its error.

    The arguments are those of `growth_rate`.
    """
    growth, *law = _binned(
        flow, amplitude, epsilon, shape, r, dt, horizon, paths, seed, bins
    )
    each = [solve_law(x[:, None], *law) for x in growth.T]
    return tuple(np.transpose(each).reshape(2, bins, bins))


def _binned(flow, amplitude, epsilon, shape, r, dt, horizon, paths, seed, bins):
    """The arguments of `solve_law`, from sausage.c."""
    _check_positive(epsilon=epsilon, r=r, dt=dt, horizon=horizon, paths=paths, bins=bins)
    problem = _index("flow", flow, list(cell_problem.FLOWS)), amplitude, epsilon
    body = _index("shape", shape, ["ball", "cube"]), r
    steps = round(horizon / dt)
    if steps < 16:
        raise ValueError(f"horizon / dt is {steps} steps. It must be at least 16.")
    rows = programs.run("sausage", *problem, *body, dt, horizon, int(paths), seed, bins)
    window = steps // 4 * dt, steps * dt
    return bins**2 * rows[:, 3:], *window, determinant(flow, amplitude, epsilon)


def adaptive_growth_rate(
    amplitude,
    epsilon,
    shape,
    size,
    dt,
    finest,
    horizon,
    paths,
    seed=1,
    *,
    obstacle_velocity=(0, 0, 0),
    oscillation=None,
):
    """γ and its standard error in Taylor–Green flow, from adaptive.c.

    Args:
        amplitude: The flow's A.
        epsilon: The noise.
        shape: "ball", "cylinder" (along z) or "balls".
        size: For those: a radius, (radius, height), or rows (x, y, z, radius).
        dt: The longest step.
        finest: The standard deviation of the shortest step.
        horizon: T. For moving obstacles, T/4 must be many times 2/(w·ā⁻¹w).
        paths: How many.
        seed: A whole number.
        obstacle_velocity: w, with no part along y.
        oscillation: (B, ω), which replaces x in the flow by x + B sin ωt.
    """
    _check_positive(epsilon=epsilon, dt=dt, finest=finest, horizon=horizon, paths=paths)
    kind = _index("shape", shape, ["ball", "cylinder", "balls"])
    wx, wy, wz = obstacle_velocity
    if wy:
        raise ValueError("adaptive.c moves obstacles along x and z only.")
    if shape == "balls":
        sizes, lines = (0, 0), "\n".join(f"{x} {y} {z} {r}" for x, y, z, r in size)
    else:
        sizes, lines = (size if shape == "cylinder" else (size, 0)), ""
    problem = amplitude, *(oscillation or (0, 0)), wx, wz, epsilon, kind, *sizes
    run = dt, finest, horizon, int(paths), seed
    rows = programs.run("adaptive", *problem, *run, stdin=lines)
    if wx or wz:
        det = math.inf  # Drift cuts off the law's second term exponentially.
    elif oscillation:
        det = np.linalg.det(
            cell_problem.oscillating_diffusivity(
                amplitude, *oscillation, epsilon, rtol=1e-4
            )
        )
    else:
        det = determinant("taylor-green", amplitude, epsilon)
    return solve_law(rows[:, 2:3] - rows[:, 1:2], horizon / 4, horizon, det)


@functools.cache
def determinant(flow, amplitude, epsilon):
    """det ā."""
    return np.linalg.det(cell_problem.diffusivity(flow, amplitude, epsilon))


def solve_law(growth, start, end, det):
    """γ and its standard error, from V(end) − V(start), indexed [path, bin]."""
    linear = end - start
    quadratic = 4 * (end**0.5 - start**0.5) / math.sqrt(math.tau**3 * det)
    mean = growth.mean(0)
    slope = np.sqrt(linear**2 + 4 * quadratic * mean)  # Of the law's right side, in γ.
    error = (growth / slope).mean(1).std(ddof=1) / math.sqrt(len(growth))
    return float(np.mean(2 * mean / (linear + slope))), float(error)


def _index(name, value, choices):
    if value not in choices:
        raise ValueError(f"{name} = {value!r}. Choose from {choices}.")
    return choices.index(value)


def _check_positive(**values):
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise ValueError(f"{name} = {value}. It must be positive and finite.")
