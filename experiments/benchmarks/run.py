"""Speed and memory beside the peers, in one run. Let nothing else run meanwhile.

Each row runs in a fresh process. "First" is its first call, compilation included; "warm"
is the median of the later calls, on new keys; "memory" is the Python process's peak. A
Monte Carlo row's warm time is also scaled to an error of 0.2%, as 1/error². The rows of
one task take turns call by call, so that all meet the same load, and a second table gives
their ratios.

With --against, our main rows run on this checkout and on another, and the peers do not
run. Then the two checkouts take turns. A ratio is this one over the other, so below 1 is
better. The run fails if their values disagree.
"""

import contextlib
import itertools
import math
import os
import platform
import re
import statistics
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from scipy import stats
from tqdm import tqdm

from ..common import parser, save_table
from ..reference import programs
from .cases import MOLECULE
from .ratios import RATIOS
from .rows import CASES, COMPARED, IN_C, PEERS, QUICK, SCRIPT
from .timing import ROOT, in_fresh_processes, in_this_process

VECTORS = {"avx512f": "AVX-512", "avx2": "AVX2"}
MAX_CALLS = 16
TARGET = 0.002  # The relative error to which times are scaled.
ERRORS = 3  # Values agree if they are within so many combined errors.
BIAS_SHARE = 1 / 4  # Of a reported error. That part does not average out over calls.


class Effort(NamedTuple):
    """A row ends after `calls` calls, once its warm ones have also taken `seconds`."""

    calls: int
    seconds: float


ALONE, IN_TURNS = Effort(2, 3), Effort(4, 8)  # The seconds are for all of the rows.


class Summary(NamedTuple):
    """One contestant's calls.

    Attributes:
        cpu: The CPU time of a warm call, over all threads.
        scaled: The warm time at an error of `TARGET`, if the error sets the cost.
        value: The mean over the calls.
        error: Its error.
        margin: As far as `value` can plausibly be from the truth.
    """

    first: float
    warm: float
    cpu: float
    scaled: float | None
    value: float
    error: float
    margin: float
    truth: float | None
    memory: float


def summarise(calls):
    values, count = [call["value"] for call in calls], len(calls)
    value = statistics.fmean(values)
    warm = statistics.median(call["seconds"] for call in calls[1:])
    scaled, errors = None, ERRORS
    if calls[0]["error"] is None:  # The spread of a few calls is rough, hence Student's t.
        error = statistics.stdev(values) / math.sqrt(count)
        errors = stats.t.isf(stats.norm.sf(ERRORS), count - 1)
    else:
        error = statistics.fmean(call["error"] for call in calls)
        if calls[0]["sampled"]:
            scaled = warm * (error / value / TARGET) ** 2
            error *= math.sqrt((1 - BIAS_SHARE**2) / count + BIAS_SHARE**2)
    return Summary(
        first=calls[0]["seconds"],
        warm=warm,
        cpu=statistics.median(call["cpu"] for call in calls[1:]),
        scaled=scaled,
        value=value,
        error=error,
        margin=errors * error,
        truth=calls[0]["truth"],
        memory=calls[-1]["memory"],
    )


def measure(contestants, seed, effort, quick):
    """A summary for each of `contestants`, which take turns at going first."""
    turns = [(timed, []) for timed in contestants]
    for number in range(MAX_CALLS):
        for timed, calls in turns[:: -1 if number % 2 else 1]:
            calls.append(timed(100 * seed + number))
        spent = sum(call["seconds"] for _, calls in turns for call in calls[1:])
        if number + 1 >= effort.calls and (quick or spent > effort.seconds):
            break
    return [summarise(calls) for _, calls in turns]


def task_of(name):
    return name.split(": ")[0]


def together(names, seed, quick):
    """A summary of each of one task's rows."""
    with contextlib.ExitStack() as stack:
        contestants = [
            in_this_process(name, quick)
            if quick
            else stack.enter_context(in_fresh_processes(name, quick, [ROOT]))[0]
            for name in names
        ]
        effort = ALONE if quick or len(names) == 1 else IN_TURNS
        return dict(zip(names, measure(contestants, seed, effort, quick), strict=True))


def described(name, result):
    task, method = name.split(": ")
    return {
        "Task": task,
        "Method": method,
        "First (s)": figure(result.first),
        "Warm (s)": figure(result.warm),
        "Scaled to 0.2% (s)": figure(result.scaled) if result.scaled else "",
        "Off the known value": share(result.value / result.truth - 1)
        if result.truth
        else "",
        "Memory (MB)": "" if name in IN_C or task == SCRIPT else round(result.memory),
    }


def ratio_of(ratio, results):
    ours, peer = (getattr(results[name], ratio.time) for name in ratio[:2])
    return {
        "Ours": ratio.ours,
        "Against": ratio.peer.split(": ")[1],
        "Time": ratio.time,
        "Seconds": f"{figure(ours)} / {figure(peer)}",
        "Ratio": f"{ours / peer:.2g}",
        "Goal": ratio.goal or "",
    }


def compared(name, seed, quick, checkout):
    with in_fresh_processes(name, quick, [ROOT, checkout]) as contestants:
        return comparison(name, *measure(contestants, seed, IN_TURNS, quick))


def comparison(name, ours, other):
    gap, error = ours.value / other.value - 1, math.hypot(ours.error, other.error)
    # The second term is rounding, for a value that reports no error and has no spread.
    allowed = math.hypot(ours.margin, other.margin) + 1e-12 * abs(other.value)
    return {
        "Task": task_of(name),
        "First (s)": f"{figure(ours.first)} / {figure(other.first)}",
        "First ratio": f"{ours.first / other.first:.2f}",
        "Warm (s)": f"{figure(ours.warm)} / {figure(other.warm)}",
        "Warm ratio": f"{ours.warm / other.warm:.2f}",
        "CPU ratio": f"{ours.cpu / other.cpu:.2f}",
        "At equal error": f"{ours.scaled / other.scaled:.2f}" if other.scaled else "",
        "Memory ratio": f"{ours.memory / other.memory:.2f}",
        "Values differ by": f"{share(gap)} ± {share(error / abs(other.value))[1:]}",
        "Agree": "yes" if abs(ours.value - other.value) <= allowed else "NO",
    }


def figure(seconds):
    return f"{seconds:.3g}" if seconds < 100 else f"{seconds:,.0f}"


def share(x):
    return f"{x:+.1e}" if 0 < abs(x) < 1e-4 else f"{x:+.2%}"


def without_c_if_no_compiler(names):
    try:
        if IN_C.intersection(names):
            programs.compiler()
    except programs.NoCompiler as reason:
        print(f"The rows in C are skipped. {reason}")
        return [name for name in names if name not in IN_C]
    return names


def show(rows, path):
    print()
    for cells in [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]:
        print("|", " | ".join(map(str, cells)), "|")
    save_table(rows, path)


def against_peers(names, args):
    results, tasks = {}, [list(x) for _, x in itertools.groupby(names, task_of)]
    for rows in tqdm(tasks, disable=None):
        results |= together(rows, args.seed, args.quick)
    show([described(*x) for x in results.items()], args.out / "benchmark.csv")
    if ratios := [ratio_of(x, results) for x in RATIOS if {x.ours, x.peer} <= {*results}]:
        show(ratios, args.out / "ratios.csv")


def against_a_checkout(names, args):
    print(f"{ROOT} over {args.against.resolve()}")
    rows = [
        compared(x, args.seed, args.quick, args.against) for x in tqdm(names, disable=None)
    ]
    show(rows, args.out / "comparison.csv")
    if apart := [row["Task"] for row in rows if row["Agree"] == "NO"]:
        raise SystemExit(f"The two checkouts disagree on: {'; '.join(apart)}")


def processor():
    """The CPU's name, since ratios differ with its vector instructions."""
    with contextlib.suppress(OSError, TypeError):
        facts = Path("/proc/cpuinfo").read_text()
        name = re.search(r"model name\s*: (.*)", facts)[1]
        found = (x for flag, x in VECTORS.items() if re.search(rf"\b{flag}\b", facts))
        return f"{name}, with {next(found, 'neither AVX2 nor AVX-512')}"
    return platform.machine()


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--only", help="of all the rows, run those whose name holds this")
    options.add_argument(
        "--against", type=Path, metavar="PATH", help="another checkout of jaxsausage"
    )
    options.add_argument(
        "--molecule",
        type=Path,
        metavar="FILE",
        help="a ZENO file of balls, for one more row",
    )
    args = options.parse_args(argv)
    if args.molecule:
        if not args.molecule.is_file():
            options.error(f"{args.molecule} is no file")
        os.environ[MOLECULE] = str(args.molecule.resolve())
    if args.against and not (args.against / "jaxsausage" / "__init__.py").is_file():
        options.error(f"{args.against} holds no package jaxsausage")
    if args.only is None:
        names = COMPARED if args.against else QUICK if args.quick else list(CASES)
    else:
        candidates = [name for name in CASES if not (args.against and name in PEERS)]
        names = [name for name in candidates if args.only in name]
        if not names:
            options.error(f"no row's name holds {args.only!r}: {'; '.join(candidates)}")
    names = [name for name in names if args.molecule or not name.endswith("molecule")]
    if not (names := without_c_if_no_compiler(names)):
        return
    print(f"Python {platform.python_version()}, jax {version('jax')}, {processor()}")
    for name in {"CC", "XLA_FLAGS"} & os.environ.keys():  # Either may narrow the vectors.
        print(f"{name}={os.environ[name]}")
    if args.quick:
        print("With --quick the tasks are smaller than named, and the times mean little.")
    (against_a_checkout if args.against else against_peers)(names, args)


if __name__ == "__main__":
    main()
