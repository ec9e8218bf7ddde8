"""Do the errors of `growth_rate_gradient` hold?

Each seeded case is compared with an exact derivative, or with central differences of γ at
two steps, extrapolated, and run to half of the gradient's error. A score is the gap over
the gradient's own error alone, so the other's noise counts against it. This exits with a
failure unless 90% of the scores are within two, and their mean is within 0.4 of zero.

The differences cost some 25 times what the gradient does. So a small derivative, for which
they would take over --steps, runs at a looser rtol than the default.
"""

import math
import sys
import time

import jax
import numpy as np

import jaxsausage as js

from ..common import parser, save_table
from .gradient_cases import FAMILIES, draw

COVERED, MEAN = 0.9, 0.4
SHARE = 0.5  # The error of a difference, over the gradient's.
RTOL, LOOSEST = 0.05, 0.5
PILOT = 0.01  # The rtol of the γ from which costs are predicted.


def exact(case):
    def capacity(theta):
        process, shape = case.build(theta, None)
        return js.capacity(shape, covariance=process.noise_covariance).value

    return float(jax.grad(capacity)(0.0)), 0.0


def stencil(case):
    """The nodes, their weights, and their errors at the least cost for a unit error."""
    weights = np.array([-8, 8, 1, -1]) / (12 * case.step)
    errors = 1 / np.sqrt(abs(weights) * abs(weights).sum())
    return case.step * np.array([-1, 1, -2, 2]), weights, errors


def rate(case, theta, key, rtol):
    return js.growth_rate(*case.build(theta, None), key=key, rtol=rtol)


def gradient(case, key, rtol):
    at = 0.0, case.extra
    return js.growth_rate_gradient(lambda x: case.build(*x), at, key=key, rtol=rtol)[0]


def by_differences(case, pilot, error, key):
    nodes, weights, errors = stencil(case)
    rtols = np.minimum(errors * error / float(pilot), PILOT)
    rates = [rate(case, nodes[i], 8 * key + i, rtols[i]) for i in range(4)]
    values, errors = np.array([(x.value, x.error) for x in rates]).T
    return float(weights @ values), math.hypot(*weights * errors)


def affordable_rtol(case, pilot, key, steps):
    """For the gradient, so that no value of the differences takes many more `steps`."""
    # A tighter value also has a shorter step, so its cost rises faster than the square.
    least = float(pilot.error) * (pilot.settings["total_steps"] / steps) ** (1 / 2.3)
    rough = gradient(case, 8 * key + 6, LOOSEST)
    size = math.hypot(rough.value, rough.error)
    return float(np.clip(least / stencil(case)[2][0] / SHARE / size, RTOL, LOOSEST))


def compare(case, key, steps):
    pilot = None if case.is_exact else rate(case, 0.0, 8 * key + 4, PILOT)
    rtol = RTOL if case.is_exact else affordable_rtol(case, pilot, key, steps)
    start = time.perf_counter()
    slope = gradient(case, 8 * key + 5, rtol)
    value, error, seconds = float(slope), float(slope.error), time.perf_counter() - start
    truth, doubt = (
        exact(case) if case.is_exact else by_differences(case, pilot, SHARE * error, key)
    )
    return {
        "family": case.family,
        "radius": case.radius,
        "rtol": rtol,
        "value": value,
        "error": error,
        "bias": float(slope.settings["bias"]),
        "truth": truth,
        "truth_error": doubt,
        "score": (value - truth) / error,
        "seconds": seconds,
    }


def verdict(scores):
    """Why the scores fail, if they do."""
    if not abs(scores.mean()) <= MEAN:
        return f"The mean score is {scores.mean():+.2f}."
    if (within := np.sum(abs(scores) <= 2)) < COVERED * len(scores):
        return f"Only {within} of {len(scores)} scores are within two."
    return None


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--count", type=int, default=5, help="of each family (default 5)")
    options.add_argument("--steps", type=float, default=8e7, help="(default 8e7)")
    args = options.parse_args(argv)
    families, count = (FAMILIES[:2], 1) if args.quick else (FAMILIES, args.count)
    rows = []
    for family in families:
        for number in range(count):
            case, key = draw(args.seed, family, number, count), 1000 * args.seed + len(rows)
            rows.append(row := compare(case, key, 1e5 if args.quick else args.steps))
            cells = (f"{x:.4g}" if isinstance(x, float) else x for x in row.values())
            print(*cells, sep="  ", flush=True)
    save_table(rows, args.out / "gradients.csv")
    scores = np.array([row["score"] for row in rows])
    print(
        f"{np.sum(abs(scores) <= 2)} of {len(scores)} scores are within two. Their mean is "
        f"{scores.mean():+.2f}, their rms {np.sqrt(np.mean(scores**2)):.2f} and the "
        f"largest {abs(scores).max():.1f}."
    )
    if not args.quick and (failure := verdict(scores)):
        sys.exit(failure)


if __name__ == "__main__":
    main()
