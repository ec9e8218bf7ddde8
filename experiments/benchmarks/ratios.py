"""Which rows of the benchmark are set against which."""

from typing import Literal, NamedTuple

from .cases import C_RUNS
from .rows import (
    BATCH,
    BOTH,
    COEFFICIENTS,
    FIRST,
    LARGE,
    NEEDLE,
    PAPERS_VOLUME,
    PECLET,
    SCRIPT,
    SHAPES,
    STUDY,
    TUNED,
    VOLUMES,
)


class Ratio(NamedTuple):
    """The `time` of one row over that of its `peer`, which should be at most `goal`."""

    ours: str
    peer: str
    time: Literal["first", "warm", "cpu", "scaled"]
    goal: float | None = None


def _within(task, ours, peer, time, goal=None):
    return Ratio(f"{task}: {ours}", f"{task}: {peer}", time, goal)


RATIOS = [
    *(_within(f"γ, r = {r}", "growth_rate", "sausage.c", "scaled", 0.25) for r in C_RUNS),
    *(_within(f"γ, r = {r}", "growth_rate", "numba", "scaled") for r in C_RUNS),
    Ratio("γ, r = 1: growth_rate", "the paper's recipe: diffeqsolve and cKDTree", "scaled"),
    *(_within(SHAPES, x, "ball", "warm", 10) for x in ("disc", "needle", "ball and speck")),
    _within(SHAPES, "molecule", "ball", "warm", 30),
    _within(SHAPES, "needle a tenth as thick", "needle", "warm", 2),
    _within(SHAPES, "ball in a CustomFlow", "ball", "warm", 3),
    *(_within(LARGE, f"r = {r}", "r = 3", "warm", 4) for r in ("100", "10,000")),
    _within(STUDY, TUNED, "a Python loop", "cpu", 1.1),
    _within(STUDY, "jit(vmap)", "a Python loop", "cpu", 2.2),
    *(_within(STUDY, x, "a Python loop", "first", 4) for x in (TUNED, "jit(vmap)")),
    *(_within(FIRST, x, "a Python loop", "first", 4) for x in (TUNED, "jit(vmap)")),
    *(_within(x, "effective_diffusivity", "sparse LU", "first", 1.5) for x in PECLET),
    _within("ā to 1e-8", "effective_diffusivity", "sparse LU", "warm"),
    _within(SCRIPT, "print γ", "import jax", "warm", 3.5),
    _within(SCRIPT, "print ∂γ/∂A", "import jax", "warm", 5),
    *(_within(x, "sausage_volume", "cKDTree", "cpu") for x in VOLUMES),
    _within(PAPERS_VOLUME, "sausage_volume", "cKDTree", "warm"),
    _within(PAPERS_VOLUME, "sausage_volume", "cKDTree", "first"),
    _within(PAPERS_VOLUME, "under jit", "sausage_volume", "first"),
    _within(BATCH, "jit(vmap)", "a Python loop", "cpu", 1.3),
    _within(COEFFICIENTS, "γ and its gradient", "γ", "warm", 4),
    _within(NEEDLE, "jax.grad in its radius", "γ", "warm", 20),
    _within(BOTH, "jit", "eager", "first", 1.5),
]
