"""Known values on a GPU or a TPU, and their times beside the same machine's CPU.

Each row runs in a fresh process for each platform, and the two take turns call by call.
"First" includes compilation, and "warm" is the median of the later calls. The run fails if
a value is further from the known one than their errors allow. With no accelerator, it
checks and times the CPU alone.
"""

import math
import os
import subprocess
import sys
from importlib.metadata import version

from ..common import parser
from ..validation import known
from .run import Effort, figure, measure, processor, share, show
from .timing import ROOT, in_fresh_processes

EFFORT = Effort(3, 4)
# Each row, and the relative error that its known value may have.
ROWS = {
    "16,384 paths of 2,000 steps: sample_paths": 1e-4,
    "four of the paper's sausages: vmap of sausage_volume": 1e-5,
    "γ, r = 1: growth_rate": known.BIAS,
    "γ to 0.05%: growth_rate": 0.001,
    "γ to 0.3%: needle": known.THIN_BIAS,
    "60 balls to 1%: jit(vmap)": 2 * known.BIAS,
    "∂γ/∂A + ∂γ/∂r, at rtol = 0.5%: jax.grad": 0.01,
    "ā to 1e-8: effective_diffusivity": 1e-12,
    "a cube's capacity to 0.05%: capacity": 1e-7,
}


def default_device():
    """Its platform and name. Another process asks, since a TPU serves only one at once."""
    code = "import jax; x = jax.devices()[0]; print(x.platform, x.device_kind)"
    return subprocess.check_output([sys.executable, "-c", code], text=True).split(
        maxsplit=1
    )


def checked(name, platforms, seed, quick):
    """A row of the table, and the platforms whose value is wrong."""
    with in_fresh_processes(name, quick, [ROOT] * len(platforms), platforms) as each:
        results = dict(zip(platforms, measure(each, seed, EFFORT, quick), strict=True))
    row, wrong = {"Task": name}, []
    for platform, x in results.items():
        row[f"{platform.upper()} first (s)"] = figure(x.first)
        row[f"{platform.upper()} warm (s)"] = figure(x.warm)
        off = f"{share(x.value / x.truth - 1)} ± {share(x.error / x.truth)[1:]}"
        row[f"{platform.upper()} off the known value"] = off
        if not abs(x.value - x.truth) <= math.hypot(x.margin, ROWS[name] * x.truth):
            wrong.append(f"{name}, on the {platform.upper()}")
    if len(platforms) > 1:
        row["Warm ratio"] = f"{results[platforms[0]].warm / results['cpu'].warm:.2g}"
    return row, wrong


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--only", default="", help="run the rows whose name holds this")
    args = options.parse_args(argv)
    if not (names := [name for name in ROWS if args.only in name]):
        options.error(f"no row's name holds {args.only!r}: {'; '.join(ROWS)}")
    platform, kind = default_device()
    platforms = list(dict.fromkeys([platform, "cpu"]))
    device = "no accelerator" if platform == "cpu" else kind.strip()
    print(f"jax {version('jax')}, {device}, {os.cpu_count()} cores of {processor()}")
    rows, failures = [], []
    for name in names:
        row, wrong = checked(name, platforms, args.seed, args.quick)
        print(*row.values(), sep=" | ", file=sys.stderr, flush=True)
        rows.append(row)
        failures += wrong
    show(rows, args.out / "device.csv")
    if failures:
        sys.exit(f"These disagree with the known values: {'; '.join(failures)}")


if __name__ == "__main__":
    main()
