"""Do the errors of `growth_rate_gradient` hold, and is `jax.grad` free of bias?

Each seeded case is compared with the derivative of a capacity, or with central differences
of γ at two steps, extrapolated. A score is the gap over the gradient's own error alone, so
the other's noise counts against it. `jax.grad` runs on fresh keys until its mean is as
precise as the truth. A family's bias is the relative gap of those means, by weighted least
squares.

This exits with a failure unless 90% of the scores are within two, their mean is within 0.4
of zero, and each family's bias is within 1% plus two standard errors.

The differences aim at 1%, but no value of theirs takes many more than --steps. Where that
leaves over half of the gradient's error, the gradient runs at a looser rtol.
"""

import functools
import math
import sys
import time
import warnings

import jax
import numpy as np

import jaxsausage as js

from ..common import parser, processes, save_table
from .gradient_cases import FAMILIES, draw

COVERED, MEAN, BIAS = 0.9, 0.4, 0.01
SHARE = 0.5  # The greatest error of a difference, over the gradient's.
RTOL, LOOSEST = 0.05, 0.5
PILOT = 0.01  # The rtol of the γ from which costs are predicted.
LEAST_KEYS, WALKS = 4, 8


def of_capacity(case):
    """The derivative and its error, which is zero for a closed form."""

    def capacity(theta, key):
        covariance = case.build(theta, None)[0].noise_covariance
        return js.capacity(case.solid(theta), key, covariance=covariance).value

    slopes = np.array([jax.grad(capacity)(0.0, key) for key in range(WALKS)], float)
    return slopes.mean(), slopes.std(ddof=1) / WALKS**0.5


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


def by_autodiff(case, key, error, most):
    """The mean of `jax.grad` over keys, its standard error, and their number."""

    @jax.grad
    def slope(at, key):
        return js.growth_rate(*case.build(*at), key=key).value

    slopes, first = [], jax.random.key(8 * key + 7)
    while len(slopes) < most:
        slopes.append(
            float(slope((0.0, case.extra), jax.random.fold_in(first, len(slopes)))[0])
        )
        # The spread of the first few fixes the count, so that no lucky run ends early.
        if len(slopes) == LEAST_KEYS:
            most = min(most, max(np.var(slopes, ddof=1) / error**2, 2 * LEAST_KEYS))
    return np.mean(slopes), np.std(slopes, ddof=1) / len(slopes) ** 0.5, len(slopes)


def compare(case, key, steps, keys):
    rtol = RTOL
    if not case.solid:
        pilot, rough = (
            rate(case, 0.0, 8 * key + 4, PILOT),
            gradient(case, 8 * key + 6, LOOSEST),
        )
        # A tighter value also has a shorter step, so its cost rises faster than the square.
        least = float(pilot.error) * (pilot.settings["total_steps"] / steps) ** (1 / 2.3)
        size = math.hypot(rough.value, rough.error)
        aim = max(least / stencil(case)[2][0], BIAS * size)
        rtol = float(np.clip(aim / SHARE / size, RTOL, LOOSEST))
    start = time.perf_counter()
    slope = gradient(case, 8 * key + 5, rtol)
    value, error, seconds = float(slope), float(slope.error), time.perf_counter() - start
    if case.solid:
        truth, uncertainty = of_capacity(case)
    else:
        truth, uncertainty = by_differences(case, pilot, min(aim, SHARE * error), key)
    with warnings.catch_warnings(action="ignore"):  # A noisy run must be unbiased too.
        found = by_autodiff(case, key, max(uncertainty, BIAS * abs(truth)), keys)
    return {
        "family": case.family,
        "radius": case.radius,
        "rtol": rtol,
        "value": value,
        "error": error,
        "bias": float(slope.settings["bias"]),
        "truth": truth,
        "truth_error": uncertainty,
        "score": (value - truth) / error,
        "seconds": seconds,
    } | dict(zip(("autodiff", "autodiff_error", "keys"), found, strict=True))


def of_family(family, seed, count, effort):
    """The rows of a family's cases, which share their compiled code."""
    rows = []
    for number in range(count):
        key = 1000 * seed + count * FAMILIES.index(family) + number
        rows.append(compare(draw(seed, family, number, count), key, *effort))
        cells = (f"{x:.4g}" if isinstance(x, float) else x for x in rows[-1].values())
        print(*cells, sep="  ", flush=True)
    return rows


def bias_of(rows):
    """The relative bias of `jax.grad`, and its standard error."""
    names = "autodiff", "autodiff_error", "truth", "truth_error"
    found, error, truth, uncertainty = (np.array([x[name] for x in rows]) for name in names)
    weights = 1 / (error**2 + uncertainty**2)
    # The truth's own noise would add to its square, and so shrink every ratio.
    precision = weights @ np.maximum(truth**2 - uncertainty**2, 1e-30)
    return weights @ ((found - truth) * truth + uncertainty**2) / precision, precision**-0.5


def summary(name, rows):
    scores = np.array([row["score"] for row in rows])
    return {
        "Derivative in": name,
        "Within two errors": f"{np.sum(abs(scores) <= 2)} of {len(scores)}",
        "Mean score": f"{scores.mean():+.2f}",
        "Median error": f"{np.median([abs(x['error'] / x['value']) for x in rows]):.1%}",
        "Bias of jax.grad": "{:+.1%} ± {:.1%}".format(*bias_of(rows)),
    }


def verdict(scores, biases=()):
    """Why the scores or the families' biases fail, if they do."""
    for name, (bias, error) in dict(biases).items():
        if not abs(bias) <= BIAS + 2 * error:
            return f"jax.grad is off by {bias:+.1%} ± {error:.1%} in {name}."
    if not abs(scores.mean()) <= MEAN:
        return f"The mean score is {scores.mean():+.2f}."
    if (within := np.sum(abs(scores) <= 2)) < COVERED * len(scores):
        return f"Only {within} of {len(scores)} scores are within two."
    return None


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--count", type=int, default=5, help="of each family (default 5)")
    options.add_argument("--steps", type=float, default=8e7, help="(default 8e7)")
    options.add_argument("--keys", type=int, default=32, help="at most (default 32)")
    options.add_argument("--only", default="", help="the families whose name holds this")
    options.add_argument("--jobs", type=int, default=1, help="processes, each on one core")
    args = options.parse_args(argv)
    families, count = (FAMILIES[:2], 1) if args.quick else (FAMILIES, args.count)
    effort = (1e5, 2) if args.quick else (args.steps, args.keys)
    run = functools.partial(of_family, seed=args.seed, count=count, effort=effort)
    with processes(args.jobs) as each:
        found = each(run, [x for x in families if args.only in x.__name__])
        groups = {rows[0]["family"]: rows for rows in found}
    if not groups:
        options.error(f"no family's name holds {args.only!r}")
    rows = [row for group in groups.values() for row in group]
    save_table(rows, args.out / "gradients.csv")
    table = [summary(*group) for group in (groups | {"all": rows}).items()]
    for line in (table[0].keys(), ["---"] * len(table[0]), *(x.values() for x in table)):
        print("|", " | ".join(line), "|")
    biases = {name: bias_of(group) for name, group in groups.items()}
    if not args.quick and (
        failure := verdict(np.array([x["score"] for x in rows]), biases)
    ):
        sys.exit(failure)


if __name__ == "__main__":
    main()
