"""Times the calls of one row of the benchmark, in this process or in a fresh one."""

import contextlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .rows import CASES

ROOT = Path(__file__).resolve().parents[2]


def in_this_process(name, quick):
    """A function from a seed to the record of one call."""
    case = CASES[name](quick)

    def timed(seed):
        start, cpu_start = time.perf_counter(), time.process_time()
        value, error = (x if x is None else float(x) for x in case.call(seed))
        seconds = time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return {
            "seconds": seconds,
            "cpu": time.process_time() - cpu_start,
            "value": value,
            "error": error,
            "truth": case.truth,
            "sampled": case.sampled,
            "memory": peak / (1e6 if sys.platform == "darwin" else 1e3),
        }

    return timed


@contextlib.contextmanager
def in_fresh_processes(name, quick, checkouts, platforms=None):
    """Such a function for each checkout. Its process is idle between the calls."""
    settings = zip(checkouts, platforms or [None] * len(checkouts), strict=True)
    with contextlib.ExitStack() as stack:
        children = [stack.enter_context(_child(name, quick, *x)) for x in settings]
        for child, checkout in zip(children, checkouts, strict=True):
            imported = Path(_reply(child, name))
            if imported != (wanted := (checkout / "jaxsausage").resolve()):
                raise RuntimeError(f"{imported} was imported in place of {wanted}.")

        def timed(child, seed):
            print(seed, file=child.stdin, flush=True)
            return _reply(child, name)

        yield [lambda seed, child=child: timed(child, seed) for child in children]


@contextlib.contextmanager
def _child(name, quick, checkout, platform):
    # Only the package comes from `checkout`: its own experiments would shadow these.
    # -P keeps the working folder from coming first on the path.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "jaxsausage").symlink_to((checkout / "jaxsausage").resolve())
        paths = filter(None, [folder, str(ROOT), os.environ.get("PYTHONPATH")])
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
        if platform == "cpu":  # JAX prefers any accelerator of its own accord.
            environment["JAX_PLATFORMS"] = platform
        if not quick:  # A first call must compile.
            environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        code = f"from {__name__} import serve; serve({name!r}, {quick})"
        with subprocess.Popen(
            [sys.executable, "-P", "-c", code],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as child:
            yield child


def _reply(child, name):
    if line := child.stdout.readline():
        return json.loads(line)
    raise RuntimeError(f"The row {name!r} ended with status {child.wait()}.")


def serve(name, quick):
    """The fresh process: it names the package that it imported, then answers each seed."""
    import jaxsausage

    replies, sys.stdout = sys.stdout, sys.stderr
    timed = in_this_process(name, quick)
    package = Path(jaxsausage.__file__).resolve().parent
    print(json.dumps(str(package)), file=replies, flush=True)
    for line in sys.stdin:
        print(json.dumps(timed(int(line))), file=replies, flush=True)
