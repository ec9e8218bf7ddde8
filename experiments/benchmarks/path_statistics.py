"""The memory for the ends of many paths, and the cost of a step of `expectation`.

The memory is the peak of this whole process, which stores the ends first. A step's cost is
warm time, over that of a step of γ for the unit ball. All take the same steps in
Taylor–Green, turn by turn.
"""

import functools
import resource
import sys
import time

import jax.numpy as jnp
import numpy as np

import jaxsausage as js

from ..common import parser, save_table

CELLS = js.Diffusion(js.TaylorGreen(), 0.25)
DT = 0.05


def wave(x):
    return jnp.cos(x[0]) * x[1]


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    paths, time_ = (64, 20) if args.quick else (100_000, 8000 * DT)
    js.sample_paths(CELLS, key=args.seed, times=[time_], dt=DT, paths=paths)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    rows = [
        {"quantity": "peak MB", "value": peak / (1e6 if sys.platform == "darwin" else 1e3)}
    ]

    horizon, sizes = 1600, {"dt": DT, "paths": 64 if args.quick else 3072}
    mean = functools.partial(js.expectation, CELLS, wave, horizon, **sizes)
    calls = {
        "γ": functools.partial(js.growth_rate, CELLS, js.Ball(), horizon=horizon, **sizes),
        "at the end": mean,
        "integrated": functools.partial(mean, integrated=True),
    }
    seconds = {name: [] for name in calls}
    for repeat in range(2 if args.quick else 6):
        for name, call in calls.items():
            start = time.perf_counter()
            call(key=args.seed + repeat)
            seconds[name].append(time.perf_counter() - start)
    unit = np.median(seconds.pop("γ")[1:])
    rows += [
        {"quantity": name, "value": np.median(x[1:]) / unit} for name, x in seconds.items()
    ]
    print(*(f"{row['quantity']}: {row['value']:.3g}" for row in rows), sep="\n")
    save_table(rows, args.out / "path_statistics.csv")


if __name__ == "__main__":
    main()
