"""Are the error bars honest, and is the bias within its allowance, on the known values?

An honest error bar covers the truth 95% of the time. A score here leaves out the truth's
own error, which so counts against us. The bias is that of the mean over keys, and its error
does count the truth's. This exits with a failure unless 90% of a row's scores are within
two, and its bias is within its allowance plus two errors.
"""

import functools
import math
import re
import sys

import numpy as np
from scipy.spatial.transform import Rotation

import jaxsausage as js

from ..common import parser, processes, save_table
from . import known

COVERED = 0.9


def cells(epsilon=0.25, **motion):
    return js.Diffusion(js.TaylorGreen(), epsilon, **motion)


def ball(r):
    return cells(), js.Ball(r), np.multiply(r, known.TAYLOR_GREEN[r])


def moving(name, velocity):
    return cells(obstacle_velocity=velocity), js.Ball(), known.ADAPTIVE[name]


def oscillating():
    flow = js.TaylorGreen().oscillating([1, 0, 0], 1)
    return js.Diffusion(flow, 0.25), js.Ball(), known.ADAPTIVE["oscillating"]


def thin(name, shape):
    value, error = known.ADAPTIVE[name]
    return cells(), shape, (value, math.hypot(error, known.THIN_BIAS * value))


def wire(radius=1e-3):
    value = known.slender_cylinder(radius)
    truth = value, value / math.log(2 / radius) ** 3
    return js.Diffusion(js.Still(), 1), js.Cylinder(radius, 2), truth


def balls(radii, weights):
    shares = np.divide(weights, np.sum(weights))
    each = np.array([ball(r)[2] for r in radii])
    return cells(), js.Mixture(map(js.Ball, radii), weights), shares @ each


def turned_ellipsoid(semi_axes):
    covariance = np.diag([1, 0.25, 4])
    mixture = js.Mixture([js.Ellipsoid(semi_axes)], orientation="random")
    truth = known.turned_ellipsoid(semi_axes, covariance)
    return js.Diffusion(js.Still(), covariance=covariance), mixture, truth


def turned_in_cells(shape):
    """Its truth is a quadrature over fixed axes, in one sixteenth of the sphere."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    tilts, mean = (nodes + 1) * math.pi / 4, 0
    for i, weight in enumerate(weights * np.sin(tilts) * math.pi / 4):
        for j, angle in enumerate(np.array([1, 3]) * math.pi / 16):
            turn = Rotation.from_euler("yz", [tilts[i], angle])
            options = {"key": 10**6 + 2 * i + j, "rtol": 0.002}
            mean += weight / 2 * js.growth_rate(cells(), shape.rotated(turn), **options)
    truth = float(mean.value), float(mean.error)
    return cells(), js.Mixture([shape], orientation="random"), truth


# Each gives a process, a shape, and γ with its error.
RATES = {
    **{f"r = {r}": functools.partial(ball, r) for r in (0.01, 0.03, 0.1, 0.3, 3, 10, 30)},
    "r = 1": lambda: (cells(), js.Ball(), known.TIGHT[0.25]),
    "ε = 0.1": lambda: (cells(0.1), js.Ball(), known.TIGHT[0.1]),
    "ε = 0.5, r = 0.5": lambda: (cells(0.5), js.Ball(0.5), known.HALVES),
    "ABC": lambda: (js.Diffusion(js.ABC(), 1), js.Ball(), known.ABC),
    "shear": lambda: (js.Diffusion(js.Shear(), 1), js.Ball(), known.SHEAR),
    "settling": lambda: moving("settling", [0, 0, -0.1]),
    "crosswind": lambda: moving("crosswind", [0.3, 0, 0]),
    "oscillating": oscillating,
    "disc": lambda: thin("disc", js.Ellipsoid([1, 1, 0])),
    "needle": lambda: thin("needle", js.Cylinder(0.02, 2)),
    "wire, in still fluid": wire,
    "mixture, r = 0.1 to 30": lambda: balls([0.1, 0.3, 1, 3, 30], [200, 50, 10, 3, 0.2]),
    "mixture of 16, r = 0.1 to 3": lambda: balls([0.1, 0.3, 1, 3] * 4, np.ones(16)),
    "mixture of 16, ε = 0.1": lambda: (
        cells(0.1),
        js.Mixture([js.Ball()] * 16),
        known.TIGHT[0.1],
    ),
    "mixture, turned plate in still fluid": lambda: turned_ellipsoid([1, 0.5, 0.1]),
    "mixture, turned spindle in still fluid": lambda: turned_ellipsoid([1, 0.1, 0.1]),
    "mixture, turned disc": lambda: turned_in_cells(js.Ellipsoid([1, 1, 0])),
    "mixture, turned needle": lambda: turned_in_cells(js.Cylinder(0.05, 4)),
}
SLOPES = {
    "amplitude": (known.BY_AMPLITUDE, known.SLOPE_ERROR),
    "radius": (known.BY_RADIUS, known.SLOPE_ERROR),
    "epsilon": (known.BY_EPSILON, 8 * known.SLOPE_ERROR),
}


def summary(name, rtol, estimates, truth):
    parts = [(x.value, x.error, x.settings["bias"]) for x in estimates]
    values, errors, allowances = np.array(parts, float).T / truth[0]
    scores, count = (values - 1) / errors, len(values)
    row = {
        "quantity": name,
        "rtol": rtol,
        "keys": count,
        "within_two_errors": int(np.sum(abs(scores) <= 2)),
        "rms_score": math.sqrt(np.mean(scores**2)),
        "bias": values.mean() - 1,
        "bias_error": math.hypot(values.std(ddof=1) / count**0.5, truth[1] / truth[0]),
        "allowance": allowances.mean(),
    }
    line = "{0} at {1}: {3} of {2}, rms {4:.2f}, bias {5:+.2%} ± {6:.2%}, allowed {7:.2%}"
    print(line.format(*row.values()), flush=True)
    return row


def rows_of(name, keys):
    if name == "slopes":
        found = [js.sensitivity(cells(), js.Ball(), key=key, rtol=0.05) for key in keys]
        each = ((x, [getattr(s, x) for s in found], truth) for x, truth in SLOPES.items())
        return [summary(f"slope in {x}", 0.05, *rest) for x, *rest in each]
    *model, truth = RATES[name]()
    rate = functools.partial(js.growth_rate, *model)
    return [
        summary(name, rtol, [rate(key=key, rtol=rtol) for key in keys], truth)
        for rtol in (0.1, 0.01)
    ]


def holds(row):
    is_unbiased = abs(row["bias"]) <= row["allowance"] + 2 * row["bias_error"]
    return is_unbiased and row["within_two_errors"] >= COVERED * row["keys"]


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--keys", type=int, default=200, help="(default 200)")
    options.add_argument("--only", default="", help="run the rows whose name matches this")
    options.add_argument("--jobs", type=int, default=1, help="processes, each on one core")
    args = options.parse_args(argv)
    count, names = (3, ["r = 1"]) if args.quick else (args.keys, list(RATES))
    if not (names := [x for x in ("slopes", *names) if re.search(args.only, x)]):
        options.error(f"no row's name matches {args.only!r}")
    run = functools.partial(rows_of, keys=range(args.seed * count, (args.seed + 1) * count))
    with processes(args.jobs) as each:
        rows = [row for group in each(run, names) for row in group]
    save_table(rows, args.out / "coverage.csv")
    failed = [f"{x['quantity']} at rtol = {x['rtol']}" for x in rows if not holds(x)]
    if failed and not args.quick:
        sys.exit(f"The errors do not hold for: {'; '.join(failed)}.")


if __name__ == "__main__":
    main()
