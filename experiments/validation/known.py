"""Known values, from the independent programs in `experiments/reference`.

`python -m experiments.validation.reproduce` computes them again. A pair is a value and its
standard error. Unless a comment says otherwise, the flow is Taylor–Green with A = 1, ε is
0.25, and the shape is the unit ball.
"""

import numpy as np
from scipy import special
from scipy.spatial.transform import Rotation

BIAS = 0.002  # The relative bias that a growth rate below may hold, beyond its error.

# r: (γ/r, error), for a ball of radius r
TAYLOR_GREEN = {
    0.01: (0.4323, 0.0002),
    0.03: (0.5018, 0.0003),
    0.1: (0.6924, 0.0004),
    0.3: (0.9944, 0.0006),
    1: (1.2502, 0.0010),
    3: (1.3522, 0.0017),
    10: (1.390, 0.0015),
    30: (1.402, 0.005),
}
# r: (Δt, T)
TAYLOR_GREEN_RUNS = {
    0.01: (1.6e-5, 16),
    0.03: (1.44e-4, 64),
    0.1: (0.0016, 400),
    0.3: (0.01, 1600),
    1: (0.025, 3200),
    3: (0.05, 12_800),
    10: (0.05, 51_200),
    30: (0.1, 320_000),
}

# ε: (γ, error), with the finite-time law solved bin by bin
TIGHT = {0.25: (1.2495, 0.0004), 0.1: (0.4151, 0.0003)}
# ε: (Δt, T)
TIGHT_RUNS = {0.25: (0.04, 12_800), 0.1: (0.04, 25_600)}

# γ at ε = 0.5 and r = 0.5. `reproduce` does not run it.
HALVES = (1.2880, 0.0005)

# γ at ε = 1. Their Δt and T are not on record, so `reproduce` has its own.
ABC = (12.794, 0.005)
SHEAR = (7.949, 0.005)

# ∂γ/∂A and ∂γ/∂r by central differences, and ∂γ/∂ε from A ∂γ/∂A + ε² ∂γ/∂ε² = γ.
BY_AMPLITUDE, BY_RADIUS, SLOPE_ERROR = 0.51, 1.389, 0.005
BY_EPSILON = 2 * (TAYLOR_GREEN[1][0] - BY_AMPLITUDE) / 0.25
# ∂γ/∂δ for ChildressSoward at δ = 0.5, by extrapolated differences of values.
BY_DELTA = (2.08, 0.02)
# h: the derivative in h of Cylinder(1, h)'s capacity at ε = 1, by boundary elements.
BY_HEIGHT = {0.2: 2.339, 0.02: 3.685, 0.002: 5.13, 0.0002: 6.59}

# γ from adaptive.c. The first two may hold a bias of THIN_BIAS.
THIN_BIAS = 0.003
ADAPTIVE = {
    "disc": (0.5652, 0.0007),  # of radius 1, across z
    "needle": (0.1935, 0.0003),  # a cylinder of radius 0.02 and height 2, along z
    "settling": (2.117, 0.003),  # obstacles move at (0, 0, −0.1)
    "crosswind": (2.578, 0.003),  # obstacles move at (0.3, 0, 0)
    "oscillating": (1.646, 0.003),  # x in the flow is replaced by x + sin t
}
# name: (the longest Δt, the shortest step's standard deviation, T)
ADAPTIVE_RUNS = {
    "disc": (0.05, 0.001, 3200),
    "needle": (0.05, 0.001, 1600),
    "settling": (0.04, 0.1, 1600),
    "crosswind": (0.04, 0.1, 3200),
    "oscillating": (0.04, 0.1, 3200),
}

# The rest have no sampling error, and are good to about their last digit.

# ε: ā₁₁, where ā = diag(ā₁₁, ā₁₁, ε²)
DIFFUSIVITIES = {
    1: 1.403505764930563,
    0.5: 0.76295626608728,
    0.25: 0.37952672873162,
    0.1: 0.15101384916,
    0.05: 0.07539759089,
}
DIFFUSIVITY = DIFFUSIVITIES[0.25]
# The same, from a sparse LU with too many modes for `reproduce`
HIGH_PECLET_DIFFUSIVITIES = {0.03: 0.045219, 0.02: 0.030141, 0.01: 0.01507}
# ε: ∂ā₁₁/∂A
DIFFUSIVITY_SLOPES = {1: 0.65743616, 0.5: 0.39363178, 0.25: 0.18820868, 0.1: 0.07526080}
# ε: the unit ball's capacity for ā, which is the limit of γ/r for large r
EFFECTIVE_CAPACITIES = {1: 7.8965328, 0.5: 3.39825432, 0.25: 1.40514878, 0.1: 0.45088150}
# ε: that capacity's derivative in A
EFFECTIVE_CAPACITY_SLOPES = {1: 2.5220152, 0.5: 1.25620623, 0.25: 0.51973112}
# ε: ā₁₁ for ABC, where ā is a multiple of I
ABC_DIFFUSIVITIES = {1: 3.74198275, 0.5: 6.80235456}
# ε: (ā₁₁, ā₂₂), with x in the flow replaced by x + sin t
OSCILLATING_DIFFUSIVITIES = {0.5: (0.9740308, 0.6845806), 0.25: (1.2603613, 0.3358330)}
# (drift, ε): (ā₁₁, ā₂₂, ā₁₂), from a sparse LU that `reproduce` does not run
DRIFTING_DIFFUSIVITIES = {
    ((0.06, 0, 0), 0.1): (0.598035163, 0.114754019, 0),
    ((0.3, 0.1, 0), 0.25): (1.37419676, 0.299135958, 0.314468775),
}


def large_ball(r: float) -> float:
    """γ for r ≥ 3. In `TAYLOR_GREEN`, γ/r falls short of its limit by 0.155/r."""
    return EFFECTIVE_CAPACITIES[0.25] * r - 0.155


# cap/2π at ε = 1. These are published values, and do not come from our programs.
CAPACITIES = {
    "cube": 0.66067815,  # of side 1
    "box": 1.27578,  # 1 × 2 × 3, from ZENO's validation tables
    "unequal balls": 1.01992,  # touching, of radii 1 and ¼, from the same
}


def slender_cylinder(radius, length=2.0):
    """γ in still fluid at ε = 1, by Maxwell's series in Λ. It errs by a share of Λ⁻³."""
    log, loss = np.log(length / radius), 1 - np.log(2)
    return np.pi * length / log * (1 + loss / log + (1 + loss**2 - np.pi**2 / 12) / log**2)


def ball_at_speed(speed, epsilon=1.0, radius=1.0):
    """γ in still fluid, by its exact series. The terms cancel badly beyond p = 10."""
    p, n = speed * radius / epsilon**2, np.arange(60)
    terms = (-1.0) ** n * (2 * n + 1) * special.iv(n + 0.5, p) / special.kv(n + 0.5, p)
    return np.pi**2 * epsilon**2 * radius / p * terms.sum()


def turned_ellipsoid(semi_axes, covariance):
    """An ellipsoid's capacity and its error, over 200,000 of SciPy's random rotations.

    Each is Carlson's integral, for the ellipsoid that the whitened noise sees.
    """
    turns = Rotation.random(200_000, np.random.default_rng(0)).as_matrix()
    root = np.linalg.cholesky(covariance)
    widths = np.linalg.svd(np.linalg.inv(root) @ turns * semi_axes, compute_uv=False)
    each = 2 * np.pi * np.linalg.det(root) / special.elliprf(*widths.T**2)
    return each.mean(), each.std() / len(each) ** 0.5
