"""The rows of the benchmark, each named "task: method". `--against` runs those COMPARED."""

import functools

from ..validation import known
from . import cases

CASES, COMPARED, PEERS = {}, [], []
SHAPES, LARGE, SCRIPT = "γ to 0.3%", "γ of a large ball to 0.3%", "a whole script"
STUDY, FIRST = "64 unlike problems to 1%", "one problem to 1%"
TUNED = "jit(vmap) with compiler_options"
COEFFICIENTS = "102 Fourier coefficients, after plan"
NEEDLE, BOTH = "a needle to 1%", "value_and_grad of γ and ā"
PAPERS_VOLUME, BATCH = "volume, N = 1e6, J = 1e4", "volumes of 12 paths"
VOLUMES = {
    PAPERS_VOLUME: {},
    "volume, N = 1e7, J = 1e4": {"steps": 10**7},
    "volume, N = 1e6, J = 1e5": {"samples": 10**5},
    "volume, m = 5": {"levels": 5},
    "volume, shuffled points": {"shuffled": True},
    "volume, N = 1e4 up to T = 100": {"steps": 10**4, "horizon": 100},
    "volume, r = 10": {"radius": 10.0},
}
# task: (ε, about the fewest modes with which the sparse LU is right to 1e-4)
PECLET = {f"ā to 1e-4, ε = {x[0]}": x for x in [(0.03, 128), (0.02, 188)]}


def add(name, case, *arguments, to=None):
    CASES[name] = functools.partial(case, *arguments)
    if to is not None:
        to.append(name)


for r in cases.C_RUNS:
    add(f"γ, r = {r}: growth_rate", cases.ours, r, to=COMPARED)
    add(f"γ, r = {r}: numba", cases.in_numba, r, to=PEERS)
    add(f"γ, r = {r}: sausage.c", cases.in_c, r, to=PEERS)
add("the paper's recipe: diffeqsolve and cKDTree", cases.by_recipe, to=PEERS)
for method, build, truth in [
    ("ball", cases.of_shape("Ball"), cases.true_rate(1)),
    ("disc", cases.of_shape("Ellipsoid", [1, 1, 0]), known.ADAPTIVE["disc"][0]),
    ("needle", cases.of_shape("Cylinder", 0.02, 2), known.ADAPTIVE["needle"][0]),
    ("needle a tenth as thick", cases.of_shape("Cylinder", 0.002, 2), None),
    ("ball and speck", cases.of_shape("Balls", [[0, 0, 0], [1.5, 0, 0]], [1, 0.002]), None),
    ("molecule", lambda: (cases.taylor_green(), cases.molecule()), None),
    ("ball in a CustomFlow", cases.custom_taylor_green, cases.true_rate(1)),
]:
    add(f"{SHAPES}: {method}", cases.at_equal_rtol, build, truth)
for r in (3, 100, 10_000):
    truth = cases.true_rate(r) if r == 3 else known.large_ball(r)
    add(f"{LARGE}: r = {r:,}", cases.at_equal_rtol, cases.of_shape("Ball", r), truth)
for task, count in ((STUDY, 64), (FIRST, 1)):
    add(f"{task}: a Python loop", cases.study, count, False, False)
    add(f"{task}: {TUNED}", cases.study, count, True, True)
    add(f"{task}: jit(vmap)", cases.study, count, True, False)
add(f"{SCRIPT}: import jax", cases.script, "import jax", None, to=PEERS)
add(
    f"{SCRIPT}: print γ",
    cases.script,
    cases.GROWTH_SCRIPT + "print(rate(1.0))",
    cases.true_rate(1),
)
code = cases.GROWTH_SCRIPT + "print(jax.grad(rate)(1.0))"
add(f"{SCRIPT}: print ∂γ/∂A", cases.script, code, known.BY_AMPLITUDE)
for task, sizes in VOLUMES.items():
    add(f"{task}: sausage_volume", functools.partial(cases.volume, **sizes), "eager")
    if task == PAPERS_VOLUME:
        add(f"{task}: under jit", cases.volume, "under jit")
    add(f"{task}: cKDTree", functools.partial(cases.volume, **sizes), "cKDTree", to=PEERS)
add(
    "volume, N = 1e7, J = 1e5: sausage_volume",
    functools.partial(cases.volume, steps=10**7, samples=10**5),
    "eager",
)
add(f"{BATCH}: a Python loop", cases.many_volumes, False)
add(f"{BATCH}: jit(vmap)", cases.many_volumes, True)
add("ā to 1e-8: effective_diffusivity", cases.diffusivity, cases.EPSILON, 1e-8, to=COMPARED)
add("ā to 1e-8: sparse LU", cases.sparse_diffusivity, cases.EPSILON, 28, to=PEERS)
for task, (epsilon, cutoff) in PECLET.items():
    add(f"{task}: effective_diffusivity", cases.diffusivity, epsilon, 1e-4)
    add(f"{task}: sparse LU", cases.sparse_diffusivity, epsilon, cutoff, to=PEERS)
add("Monte Carlo ā to 1%: effective_diffusivity", cases.sampled_diffusivity, to=COMPARED)
add("a cube's capacity to 0.05%: capacity", cases.capacity, to=COMPARED)
add("three mean volumes to 0.5%: mean_volume", cases.mean_volume, to=COMPARED)
add("P(T > 800) to 0.5%: survival", cases.survival, to=COMPARED)
add("∂γ/∂A + ∂γ/∂r, at rtol = 0.5%: jax.grad", cases.gradient, to=COMPARED)
add("slopes to 5%: sensitivity", cases.sensitivity)
add(f"{COEFFICIENTS}: γ", cases.in_coefficients, False)
add(f"{COEFFICIENTS}: γ and its gradient", cases.in_coefficients, True)
add(f"{NEEDLE}: γ", cases.needle, False)
add(f"{NEEDLE}: jax.grad in its radius", cases.needle, True)
add(f"{BOTH}: eager", cases.both_gradients, False)
add(f"{BOTH}: jit", cases.both_gradients, True)
add("16,384 paths of 2,000 steps: sample_paths", cases.sheared_paths)
add("four of the paper's sausages: vmap of sausage_volume", cases.counted_volume, 4)
add("γ to 0.05%: growth_rate", cases.tight_rate)
add("60 balls to 1%: jit(vmap)", cases.many_radii)
IN_C = {name for name in CASES if name.endswith(".c")}
QUICK = [name for name in CASES if name.startswith(("γ, r = 1:", "the paper", "ā to 1e-8"))]
