"""Do a response surface's errors hold, and what does it cost?

A score is the gap from the truth over the surface's error, at seeded random points. Models
with an exact γ give scores for its derivatives too. The others are compared with fresh runs
of `growth_rate`. It fails unless each rms score lies between 0.5 and 1.3, up to its own
noise, and each surface meets its tolerance with no warning.
"""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

import jaxsausage as js

from ..common import parser, processes, save_table
from . import known

RTOL, POINTS = 0.005, 40
BOUNDS = 0.5, 1.3
STEP = 0.003  # The exact rates are differenced at this step in the logarithms.


class Case(NamedTuple):
    build: Callable
    ranges: dict
    keys: int
    exact: Callable | None = None


def settling(at):
    process = js.Diffusion(js.Still(), 1.0, obstacle_velocity=[0, 0, -at["speed"]])
    return process, js.Ball(at.get("radius", 1.0))


def settling_rate(at):
    return known.ball_at_speed(at["speed"], radius=at.get("radius", 1.0))


def spheroid(at):
    return js.Diffusion(js.Still(), 1.0), js.Ellipsoid([1, 1, at["aspect"]])


def spheroid_rate(at):
    return 2 * np.pi / special.elliprf(1, 1, at["aspect"] ** 2)


def cells(at):
    flow = (
        js.ChildressSoward(at["amplitude"], at["delta"])
        if "delta" in at
        else js.TaylorGreen(at["amplitude"])
    )
    return js.Diffusion(flow, at.get("epsilon", 0.4)), js.Ball(at.get("radius", 1.0))


def swaying(at):
    flow = js.TaylorGreen().oscillating([1, 0, 0], at["frequency"])
    return js.Diffusion(flow, 0.5), js.Ball()


def abc(at):
    return js.Diffusion(js.ABC(at["amplitude"]), 1.0), js.Ball(at["radius"])


def large(at):
    return js.Diffusion(js.TaylorGreen(), 0.5), js.Ball(at["radius"])


PLANE = {"amplitude": (0.1, 4), "radius": (0.05, 10)}
CASES = {
    "settling ball": Case(
        settling, {"speed": (0.1, 3), "radius": (0.3, 2)}, 20, settling_rate
    ),
    "settling from rest": Case(settling, {"speed": (0, 5)}, 20, settling_rate),
    "spheroid": Case(spheroid, {"aspect": (0.2, 5)}, 10, spheroid_rate),
    "amplitude from zero": Case(cells, {"amplitude": (0, 4)}, 2),
    "frequency": Case(swaying, {"frequency": (0.2, 5)}, 2),
    "large balls": Case(large, {"radius": (0.3, 1000)}, 2),
    "ABC": Case(abc, {"amplitude": (0.1, 1.5), "radius": (0.1, 3)}, 1),
    "A and r": Case(cells, PLANE, 2),
    "A, r and ε": Case(cells, PLANE | {"epsilon": (0.25, 1)}, 1),
    "A, r, ε and δ": Case(cells, PLANE | {"epsilon": (0.25, 1), "delta": (0, 0.5)}, 1),
}


def exact_elasticity(rate, at, names):
    if not names:
        return np.log(rate(at))
    ends = (at | {names[0]: at[names[0]] * np.exp(x)} for x in (STEP, -STEP))
    high, low = (exact_elasticity(rate, x, names[1:]) for x in ends)
    return (high - low) / (2 * STEP)


def random_points(ranges, count, random):
    def drawn(low, high):
        return (
            np.exp(random.uniform(*np.log([low, high])))
            if low
            else random.uniform(low, high)
        )

    return [{name: drawn(*x) for name, x in ranges.items()} for _ in range(count)]


def score(found, truth, truth_error=0.0):
    return np.ravel((found.value - truth) / np.hypot(found.error, truth_error))


def measure(name, key, rtol, points):
    """One surface's scores by their kind, and its settings."""
    case, random = CASES[name], np.random.default_rng(key)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "(γ|ā) (has|misfits)|The run ended|The surface")
        surface = js.response_surface(
            case.build, case.ranges, key=key, rtol=rtol, progress=False
        )
    scores = {"γ": [], "first": [], "second": [], "ā": []}
    for i, at in enumerate(random_points(case.ranges, points, random)):
        if case.exact is None:
            process, shape = case.build(at)
            rate = js.growth_rate(process, shape, key=10**6 * (key + 1) + i, rtol=rtol / 2)
            scores["γ"] += [*score(surface.growth_rate(at), rate.value, rate.error)]
            solved = js.effective_diffusivity(process, rtol=1e-4)[0, 0]
            scores["ā"] += [*score(surface.effective_diffusivity(at)[0, 0], solved.value)]
            continue
        scores["γ"] += [*score(surface.growth_rate(at), case.exact(at))]
        for order, kind in enumerate(["first", "second"], 1):
            for names in itertools.combinations_with_replacement(at, order):
                truth = exact_elasticity(case.exact, at, names)
                scores[kind] += [*score(surface.elasticity(at, *names), truth)]
    return scores, dict(surface.settings)


def summary(name, results):
    scores, settings = zip(*results, strict=True)
    row = {"case": name, "keys": len(results)}
    row |= {x: np.mean([y[x] for y in settings]) for x in ("runs", "total_steps")}
    for kind in scores[0]:
        squares = [np.mean(np.square(x[kind])) for x in scores if x[kind]]
        row[kind] = np.sqrt(np.mean(squares)) if squares else np.nan
    row["largest"] = max(abs(z) for x in scores for z in x["γ"])
    return row


def faults(row, points):
    """What is wrong with a row. ā's errors need only not be too small."""
    # A single surface's scores have few degrees of freedom, and so a noisy rms.
    noise = 0 if row["keys"] >= 10 else (2 * row["keys"] * min(points, 8)) ** -0.5
    for kind in ("γ", "first", "second", "ā"):
        low, high = (BOUNDS[0] - noise) * (kind != "ā"), BOUNDS[1] + 2 * noise
        if row[kind] < low or row[kind] > high:
            yield f"{row['case']}: the rms score of {kind} is {row[kind]:.2f}."


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--only", default="", help="run the cases whose name holds this")
    options.add_argument("--jobs", type=int, default=1, help="processes (default 1)")
    args = options.parse_args(argv)
    names = ["settling from rest"] if args.quick else [x for x in CASES if args.only in x]
    if not names:
        options.error(f"no case's name holds {args.only!r}")
    rtol, points, rows = *((0.03, 3) if args.quick else (RTOL, POINTS)), []
    with processes(args.jobs) as each:
        runs = {}
        for name in names:
            keys = 1000 * args.seed + np.arange(1 if args.quick else CASES[name].keys)
            runs[name] = each(
                functools.partial(measure, name, rtol=rtol, points=points), keys.tolist()
            )
        for name, results in runs.items():
            rows.append(row := summary(name, [*results]))
            print(
                ", ".join(f"{k} {x:.3g}" if k != "case" else x for k, x in row.items()),
                flush=True,
            )
    save_table(rows, args.out / "surfaces.csv")
    if found := [x for row in rows for x in faults(row, points)]:
        raise SystemExit("\n".join(found))


if __name__ == "__main__":
    main()
