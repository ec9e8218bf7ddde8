"""Every experiment runs with `--quick`, and the benchmark compares fairly."""

import contextlib
import csv
import importlib
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.benchmarks import device, gpu_check, run
from experiments.validation import gradient_spread, gradients, random_problems

ROOT = Path(__file__).parents[2]
NAMES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts[1:])
    for path in sorted((ROOT / "experiments").rglob("*.py"))
    if re.search(r"^def main\(|__main__", path.read_text(encoding="utf-8"), re.M)
]


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_every_folder_has_experiments():
    folders = {name.split(".")[0] for name in NAMES}
    assert folders >= {"paper", "studies", "validation", "benchmarks"}


# These compile the most.
COSTLY = {
    "studies.design_flow",
    "studies.ice_crystals",
    "studies.tangents",
    "paper.sparse_solution",
    "paper.stopped_position",
    "paper.paper_settings",
    "studies.elasticities",
    "studies.fit_survival",
    "studies.inference",
    "validation.gradients",
    "validation.random_problems",
    "validation.coverage",
    "validation.gradient_spread",
    "benchmarks.run",
    "benchmarks.device",
    "benchmarks.gpu_check",
    "benchmarks.obstacle_cost",
    "benchmarks.elements",
    "benchmarks.motion_cost",
    "benchmarks.mixture_cost",
    "benchmarks.path_statistics",
    "studies.settling",
    "studies.frequency",
}


@pytest.mark.example
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x in COSTLY)) for x in NAMES]
)
def test_each_experiment_runs_quickly(name, tmp_path, capsys):
    if name == "benchmarks.gpu_check":
        pytest.importorskip("jax_plugins.xla_cuda13", reason="`make gpu-check` runs it")
    main = importlib.import_module(f"experiments.{name}").main
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    assert "--quick" in capsys.readouterr().out
    main(["--quick", "--seed", "1", "--out", str(tmp_path)])
    written = list(tmp_path.iterdir())
    assert written
    assert all(path.stat().st_size for path in written)


def test_launches_are_counted_through_loops():
    def program(x):
        x = jax.lax.fori_loop(0, 7, lambda _, x: jnp.sin(x), x)
        return jax.lax.while_loop(lambda x: x[0] < 9, lambda x: jnp.exp(x), x)

    text = jax.jit(program).lower(np.ones(10**5, np.float32)).compile().as_text()
    tree = gpu_check.loops(text)
    known, unknown = sorted(
        (x for x in tree.every() if x.turns != 1), key=lambda x: not x.turns
    )
    assert (known.turns, unknown.turns, tree.waits) == (7, None, 1)
    assert tree.launches >= 7 * known.kernels + unknown.kernels >= 8


@pytest.mark.parametrize(("off", "fails"), [(0.002, False), (0.02, True), (np.nan, True)])
def test_a_device_that_gives_a_wrong_value_fails(monkeypatch, off, fails):
    def timed(seed):
        times = {"seconds": 1.0, "cpu": 1.0, "memory": 1.0}
        return times | {"value": 1 + off, "error": 0.002, "truth": 1.0, "sampled": False}

    each = contextlib.nullcontext([timed])
    monkeypatch.setattr(device, "in_fresh_processes", lambda *_: each)
    assert bool(device.checked("γ, r = 1: growth_rate", ["cpu"], 0, True)[1]) == fails


@pytest.mark.slow
def test_the_spread_of_one_gradient_is_tabulated(tmp_path):
    gradient_spread.main(["--quick", "--per-call", "--out", str(tmp_path)])
    (row,) = table(tmp_path / "gradient_spread_per_call.csv")
    assert 0 < float(row["radius"]) < 5


@pytest.mark.parametrize(
    ("scores", "failure"),
    [
        ([0.3] * 36 + [-3] * 4, None),
        ([0.3] * 35 + [-3] * 5, "Only 35 of 40"),
        ([0.45] * 40, "mean score is"),
        ([0.0] * 39 + [np.nan], "mean score is"),
    ],
)
def test_the_verdict_on_gradients(scores, failure):
    found = gradients.verdict(np.array(scores))
    assert found is None if failure is None else failure in found


@pytest.mark.parametrize(("bias", "fails"), [(0.0, False), (0.03, True), (-0.03, True)])
def test_a_bias_in_autodiff_is_measured_through_a_noisy_truth(bias, fails):
    random = np.random.default_rng(0)
    exact = random.normal(size=4000)
    truth, found = (x * exact + 0.2 * random.normal(size=4000) for x in (1, 1 + bias))
    errors = {"autodiff_error": 0.2, "truth_error": 0.2}
    rows = [{"autodiff": x, "truth": y} | errors for x, y in zip(found, truth, strict=True)]
    measured, error = gradients.bias_of(rows)
    assert abs(measured - bias) < 3 * error < 0.015
    assert bool(gradients.verdict(np.zeros(10), {"all": (measured, error)})) == fails


@pytest.mark.parametrize(
    ("scores", "failure"),
    [
        ([0.5] * 186 + [3] * 14, None),
        ([0.5] * 185 + [3] * 15, "Only 185 of 200"),
        ([0.5] * 199 + [-5.1], "5.1 errors apart"),
        ([0.5] * 199 + [np.nan], "nan errors apart"),
        ([], "No problem"),
    ],
)
def test_the_verdict_on_random_problems(scores, failure):
    verdict = random_problems.verdict(np.array(scores), strict=True)
    assert verdict is None if failure is None else failure in verdict


def test_without_a_compiler_the_benchmark_skips_c(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("CC", str(tmp_path / "absent"))
    monkeypatch.setattr(run, "QUICK", [*run.IN_C, "ā to 1e-8: sparse LU"])
    run.main(["--quick", "--out", str(tmp_path)])
    assert "The rows in C are skipped. No C compiler" in capsys.readouterr().out
    assert [row["Method"] for row in table(tmp_path / "benchmark.csv")] == ["sparse LU"]


@pytest.mark.slow
def test_the_benchmark_runs_the_other_checkouts_own_package(tmp_path):
    (tmp_path / "jaxsausage").mkdir()
    (tmp_path / "jaxsausage" / "__init__.py").write_text("""
import types, numpy
Diffusion = TaylorGreen = lambda *arguments: None
def effective_diffusivity(process, rtol):
    return types.SimpleNamespace(value=numpy.eye(3), error=1e-3 * numpy.eye(3))
""")
    options = ["--against", str(tmp_path), "--only", "1e-8", "--out", str(tmp_path)]
    with pytest.raises(SystemExit, match="disagree on: ā to 1e-8"):
        run.main(["--quick", *options])
    (row,) = table(tmp_path / "comparison.csv")
    assert row["Values differ by"] == "-62.05% ± 0.10%"
    assert float(row["Warm ratio"]) > 1


def summary(values, error, seconds=1.0):
    fixed = {
        "seconds": seconds,
        "cpu": seconds,
        "sampled": True,
        "truth": None,
        "memory": 1,
    }
    return run.summarise([fixed | {"value": x, "error": error} for x in values])


@pytest.mark.parametrize(
    ("shift", "error", "agree"),
    [(0.02, 0.01, "yes"), (0.03, 0.01, "NO"), (0.05, None, "yes"), (0.1, None, "NO")],
)
def test_values_agree_within_their_errors(shift, error, agree):
    values = [0.99, 1.01, 0.99, 1.01]
    ours, other = summary([x + shift for x in values], error), summary(values, error)
    assert run.comparison("task: method", ours, other)["Agree"] == agree


def test_times_are_compared_at_equal_error():
    row = run.comparison("a: b", summary([1, 1], 0.01, 2.0), summary([1, 1], 0.02, 1.0))
    assert (row["Warm ratio"], row["At equal error"]) == ("2.00", "0.50")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--against", str(ROOT / "docs")], "holds no package"),
        (["--only", "nothing"], "no row's name"),
        (["--against", str(ROOT), "--only", "numba"], "no row's name"),
    ],
)
def test_the_benchmark_refuses_bad_options(options, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        run.main(options)
    assert message in capsys.readouterr().err
