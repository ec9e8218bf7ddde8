"""Does γ's error bar hold on problems that no rule was fitted on?

Each seeded problem runs at default settings, and is compared with an exact twin, an exact
rate or the C program. About half have a drift, settling obstacles or an oscillation.
A twin shares the problem's biases, so unless it is costly it runs with half the step and
twice the horizon. If γ was interpolated, the twin runs directly. Every third problem runs
under `jit`, with its whole model traced. This exits with a failure unless 93% of the pairs
lie within two errors and all within five.
"""

import functools
import math
import sys
import warnings

import equinox as eqx
import jax
import numpy as np
from scipy import stats

import jaxsausage as js

from ..common import parser, processes, save_table
from ..reference import growth, programs
from . import problems

COVERED, WORST = 0.93, 5
COSTLY = 1e7  # Steps.


def second_opinion(problem, rate, key, max_steps):
    """The problem's γ by its other route, and the error of that."""
    (process, shape), settings = problem.model, rate.settings
    if isinstance(problem.twin, float):
        return problem.twin, 0.0
    if problem.pairing == "exact rate":
        exact = js.capacity(shape, key, 0.003, covariance=process.covariance)
        return float(exact), float(exact.error)
    cheap = settings["total_steps"] < COSTLY
    dt, horizon = settings["dt"] / 2, 2 * settings["horizon"]
    if copies := settings.get("copies"):  # The shape itself takes longer to cross.
        horizon = settings["horizon"] / copies[-1] ** 2
    if problem.pairing == "C program":
        # Heun's method needs a shorter step, to keep paths from spiralling out.
        dt = min(dt, (0.01 / problem.peclet) ** (1 / 3))
        bins = 1 if problem.flow == "abc" else 6
        paths = max(settings["paths"] // 2, 128)
        return growth.growth_rate(*problem.twin, dt, horizon, paths, key, bins=bins)
    sharper = {"dt": dt, "horizon": horizon} if cheap else {}
    sharper = {"horizon": horizon} if copies else sharper
    twin = js.growth_rate(*problem.twin, key=key, max_steps=4 * max_steps, **sharper)
    return problem.factor * float(twin), problem.factor * float(twin.error)


def growth_rate(model, key, max_steps, traced):
    if not traced:
        return js.growth_rate(*model, key=key, max_steps=max_steps)
    compiled = eqx.filter_jit(js.growth_rate, compiler_options=js.compiler_options())
    rate = compiled(*model, key=key, max_steps=max_steps, throw=False)
    if rate.status == js.Status.invalid_input:  # Every model is valid.
        raise ValueError("The traced run is beyond max_steps.")
    return rate


def compare(problem, key, max_steps, traced=False):
    """One row of the table. A problem that is refused for its cost has no score."""
    names = "pairing", "motion", "flow", "shape", "peclet", "size", "ratio"
    row = {name: getattr(problem, name) for name in names}
    row |= dict.fromkeys(("value", "error", "bias", "steps", "refined", "score"), math.nan)
    row |= {"interpolated": False, "traced": traced}
    try:
        with warnings.catch_warnings(action="ignore"):  # The errors must hold regardless.
            rate = growth_rate(problem.model, 2 * key, max_steps, traced)
            other, doubt = second_opinion(problem, rate, 2 * key + 1, max_steps)
    except programs.NoCompiler:
        return row | {"outcome": "no compiler"}
    except ValueError as error:
        if "max_steps" not in str(error) and "2³²" not in str(error):
            raise
        return row | {"outcome": "too costly"}
    value, error, settings = float(rate), float(rate.error), rate.settings
    return row | {
        "value": value,
        "error": error,
        "bias": float(settings["bias"]),
        "steps": settings["total_steps"],
        "refined": settings["total_steps"] > 1.5 * settings["paths"] * settings["steps"],
        "interpolated": "copies" in settings,
        "score": (value - other) / math.hypot(error, doubt),
        "outcome": "met rtol" if rate.status == js.Status.successful else "warned",
    }


def summary(name, rows):
    scores = np.array([row["score"] for row in rows if np.isfinite(row["score"])])
    some = scores if len(scores) else np.full(1, np.nan)
    return {
        "Problems": name,
        "Drawn": len(rows),
        "Compared": len(scores),
        "Within two errors": int(np.sum(np.abs(scores) <= 2)),
        "Mean score": f"{some.mean():+.2f}",
        "RMS": f"{np.sqrt(np.mean(some**2)):.2f}",
        "Largest": f"{np.abs(some).max():.1f}",
    }


def verdict(scores, strict):
    """Why the scores fail, if they do. A short run is judged by the binomial law."""
    sizes = np.abs(scores)
    if not len(sizes):
        return "No problem was compared."
    if not sizes.max() <= WORST:
        return f"A pair lies {sizes.max():.1f} errors apart."
    least = COVERED * len(sizes) if strict else stats.binom.ppf(0.002, len(sizes), 0.95)
    if np.sum(sizes <= 2) < least:
        return f"Only {np.sum(sizes <= 2)} of {len(sizes)} pairs lie within two errors."
    return None


def of_one_kind(numbers, seed, max_steps, quick):
    """The rows of problems that share their compiled code, which is then let go."""
    rows = {}
    for number in numbers:
        problem, traced = problems.draw(seed, number), number % 3 == 2
        row = rows[number] = compare(problem, 1000 * seed + number, max_steps, traced)
        cells = (f"{x:.3g}" if isinstance(x, float) else x for x in row.values())
        print("  ".join(map(str, (number, *cells))), flush=True)
    if not quick:
        jax.clear_caches()
    return rows


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--count", type=int, help="problems (default 200, or 3 if quick)")
    options.add_argument("--jobs", type=int, default=1, help="processes, each on one core")
    args = options.parse_args(argv)
    count, max_steps = args.count or (3 if args.quick else 200), 3e7 if args.quick else 1e9
    kinds, rows = {}, {}
    for number in range(count):
        kinds.setdefault(_kind(problems.draw(args.seed, number)), []).append(number)
    run = functools.partial(
        of_one_kind, seed=args.seed, max_steps=max_steps, quick=args.quick
    )
    with processes(args.jobs) as each:
        for found in each(run, kinds.values()):
            rows |= found
    rows = [{"number": number} | rows[number] for number in range(count)]
    save_table(rows, args.out / "random_problems.csv")

    groups = {name: [x for x in rows if x["pairing"] == name] for name in problems.PAIRINGS}
    groups |= {name: [x for x in rows if x["motion"] == name] for name in problems.MOTIONS}
    groups |= {
        "Pe above 100": [x for x in rows if x["peclet"] > 100],
        "size below 0.02": [x for x in rows if x["size"] < 0.02],
        "size above 1": [x for x in rows if x["size"] > 1],
        "interpolated": [x for x in rows if x["interpolated"]],
        "ratio above 100": [x for x in rows if x["ratio"] > 100],
        "under jit": [x for x in rows if x["traced"]],
        "all": rows,
    }
    table = [summary(*group) for group in groups.items()]
    for line in (table[0].keys(), ["---"] * len(table[0]), *(x.values() for x in table)):
        print("|", " | ".join(map(str, line)), "|")
    save_table(table, args.out / "random_problems_summary.csv")
    skipped = sum(row["outcome"] == "too costly" for row in rows)
    print(f"{skipped} were skipped, as they would take over {max_steps:g} steps.")
    scores = [row["score"] for row in rows if row["outcome"] in ("met rtol", "warned")]
    if failure := verdict(np.array(scores), strict=count >= 100):
        sys.exit(failure)


def _kind(problem):
    return problem.flow, problem.motion, problem.shape, problem.pairing


if __name__ == "__main__":
    main()
