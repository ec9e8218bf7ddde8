"""The command line and the output files that all experiments share."""

import argparse
import contextlib
import csv
import multiprocessing
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

matplotlib.use("Agg")


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with `--seed`, `--out` and `--quick`."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0, help="random seed (default 0)")
    parser.add_argument(
        "--out", type=Path, default=Path("results"), help="folder (default results/)"
    )
    parser.add_argument(
        "--quick", action="store_true", help="a small, rough run, to see that it works"
    )
    return parser


def save_figure(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130, bbox_inches="tight")
    print(f"wrote {path}")


def save_table(rows: Sequence[Mapping[str, object]], path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    print(f"wrote {path}")


def _take_a_core(cores):
    if hasattr(os, "sched_setaffinity"):
        allowed = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [allowed[cores.get() % len(allowed)]])


@contextlib.contextmanager
def processes(jobs):
    """Gives a `map` that runs on so many processes."""
    if jobs == 1:
        yield map
        return
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each process has one core.
    context = multiprocessing.get_context("spawn")
    cores = context.Queue()
    for core in range(jobs):
        cores.put(core)
    with ProcessPoolExecutor(jobs, context, _take_a_core, (cores,)) as pool:
        yield pool.map
