"""Do the errors of `growth_rate_gradient` hold?

Each seeded case runs at default settings. It is compared with an exact derivative, or with
central differences of γ at two steps, extrapolated, and run until their error is the
smaller. A score is the gap over the gradient's own error alone, so the other's noise
counts against it. This exits with a failure unless 90% of the scores are within two, and
their mean is within 0.4 of zero.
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
LEAST_RTOL = 5e-4


def exact(case):
    def capacity(theta):
        process, shape = case.build(theta, None)
        return js.capacity(shape, covariance=process.noise_covariance).value

    return float(jax.grad(capacity)(0.0)), 0.0


def by_differences(case, error, key):
    def rate(theta, rtol, number):
        return js.growth_rate(*case.build(theta, None), key=8 * key + number, rtol=rtol)

    steps = case.step * np.array([-1, 1, -2, 2])
    weights = np.array([-8, 8, 1, -1]) / (12 * case.step)
    relative = error / float(rate(0.0, 0.02, 4))
    rtols = relative / np.sqrt(abs(weights) * abs(weights).sum())
    nodes = zip(steps, np.clip(rtols, LEAST_RTOL, 0.01), range(4), strict=True)
    values, errors = np.array([(x.value, x.error) for x in (rate(*x) for x in nodes)]).T
    return float(weights @ values), math.hypot(*weights * errors)


def compare(case, key, rtol):
    start, at = time.perf_counter(), (0.0, case.extra)
    slope, _ = js.growth_rate_gradient(
        lambda x: case.build(*x), at, key=8 * key + 5, rtol=rtol
    )
    value, error, seconds = float(slope), float(slope.error), time.perf_counter() - start
    truth, doubt = (
        exact(case) if case.is_exact else by_differences(case, SHARE * error, key)
    )
    return {
        "family": case.family,
        "radius": case.radius,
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
    args = options.parse_args(argv)
    families, count = (FAMILIES[:2], 1) if args.quick else (FAMILIES, args.count)
    rows = []
    for family in families:
        for number in range(count):
            case, key = draw(args.seed, family, number, count), 1000 * args.seed + len(rows)
            rows.append(row := compare(case, key, 0.3 if args.quick else 0.05))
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
