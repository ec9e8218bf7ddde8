import contextlib
import gc
import os
import platform
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import pytest

# The kernels' own code generator, for every other program too.
QUICK_COMPILE = (
    "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
)


def pytest_addoption(parser):
    parser.addoption(
        "--quick-compile",
        action="store_true",
        help="compile with XLA flags that save time, in place of those that users get",
    )


def pytest_configure(config):
    """Workers and child processes inherit these settings from the first process."""
    gc.set_threshold(100_000)  # Tracing makes many objects, and few of them are garbage.
    set_everywhere("jax_numpy_rank_promotion", "raise")
    set_everywhere("jax_numpy_dtype_promotion", "strict")
    if hasattr(config, "workerinput"):
        return
    # The workers already fill the cores, where BLAS's threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if config.getoption("quick_compile") and xla_accepts(QUICK_COMPILE):
        os.environ["XLA_FLAGS"] = f"{QUICK_COMPILE} {os.environ.get('XLA_FLAGS', '')}"
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        # All share what they compile, and keep it for the next run on this machine.
        folder = config.rootpath / ".jax_cache" / platform.node()
        set_everywhere("jax_compilation_cache_dir", str(folder))
        set_everywhere("jax_persistent_cache_min_compile_time_secs", 0)


def set_everywhere(name, value):
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)


def xla_accepts(flags):
    """XLA aborts the process on a flag that it has dropped, so another process tries."""
    command = [sys.executable, "-c", "import jax; jax.jit(abs)(1)"]
    run = subprocess.run(
        command, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True
    )
    return run.returncode == 0


@pytest.fixture(autouse=True, scope="module")
def few_memory_maps():
    """The tests' own compiled code adds up, and Linux ends a process with too many maps."""
    with contextlib.suppress(OSError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > 0.6 * limit:
            eqx.clear_caches()
            jax.clear_caches()
            gc.collect()


@pytest.fixture
def x64():
    """Runs a test in float64. All others run in float32, as users do by default."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def as_accelerator(monkeypatch):
    """Runs an accelerator's variants, in batches that are narrow enough for a CPU."""
    from jaxsausage._core import parallel, platforms, scanning

    if jax.default_backend() == "cpu":
        monkeypatch.setattr(parallel, "_FREE_LANES", 128)
        monkeypatch.setattr(parallel, "_BUSY_LANES", 128)
        monkeypatch.setattr(parallel, "_MOST_LANES", 128)
        monkeypatch.setattr(scanning, "_MOST_STEPS", 2)
    with platforms.target("gpu"):
        yield


@pytest.fixture(params=["cpu", "accelerator"])
def each_variant(request):
    if request.param == "accelerator":
        request.getfixturevalue("as_accelerator")


@pytest.fixture
def lengthen_first_step(monkeypatch):
    """Makes the step rule wrong: it takes a step so many times too long for a good one."""
    from jaxsausage._sde import step_size

    def lengthen(factor):
        biases = step_size.StepRule.biases
        monkeypatch.setattr(
            step_size.StepRule, "biases", lambda x, dt: biases(x, dt / factor)
        )
        monkeypatch.setattr(step_size, "_LONGEST", step_size._LONGEST * factor**0.5)

    return lengthen
