"""The memory and CPU time to build a large `Mesh` or `Voxels`, and one a tenth the size.

A mask of 512³ should take under 1 GB and 200,000 triangles under 0.8 GB, in a process that
holds JAX and the input too. Ten times the input should take at most 12 times as long.
Only a mask of noise takes more memory.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import jaxsausage as js

from ..common import parser, save_table
from .elements import triangles


def sphere(count):
    """Like the next three, it gives a function that builds the shape."""
    return triangles(count, None)


def ball(count):
    return voxels(count, lambda x, y, z: x**2 + y**2 + z**2 < 1)


def gyroid(count):
    """A porous solid with eight periods to a side, and so with a great deal of surface."""

    def is_solid(*x):
        return sum(np.sin(25 * x[i]) * np.cos(25 * x[i - 1]) for i in range(3)) > 0

    return voxels(count, is_solid)


def noise(count):
    """Half of its voxels are solid, at random. No mask has much more surface."""
    random = np.random.default_rng(0)
    return voxels(count, lambda x, y, z: random.random((len(y), len(z))) < 0.5)


def voxels(count, is_solid):
    axis = np.linspace(-1, 1, round(count ** (1 / 3)))
    mask = np.empty((len(axis),) * 3, bool)
    for layer, x in zip(mask, axis, strict=True):
        layer[:] = is_solid(x, axis[:, None], axis)
    return lambda: js.Voxels(mask)


def measure(kind, count):
    """The first build compiles, and sets the peak of memory."""
    build, times = kind(count), [time.process_time()]
    build()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    times.append(time.process_time())
    build()
    first, again = np.diff([*times, time.process_time()]).round(2).tolist()
    megabytes = round(peak * (1 if sys.platform == "darwin" else 1024) / 1e6)
    return {"first_s": first, "again_s": again, "peak_mb": megabytes}


def main(argv=None):
    args, rows = parser(__doc__).parse_args(argv), []
    sizes = {sphere: 200_000} | dict.fromkeys([ball, gyroid, noise], 512**3)
    sizes = {ball: 1000} if args.quick else sizes
    for kind, size in sizes.items():
        for count in (size,) if args.quick else (size // 10, size):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                row = pool.submit(measure, kind, count).result()
            rows.append({"kind": kind.__name__, "elements": count, **row})
            print(rows[-1], flush=True)
    save_table(rows, args.out / "build_cost.csv")


if __name__ == "__main__":
    main()
