"""The cost of a sphere as triangles, as voxels and as CUBE lines, at sizes ten apart.

Building should take time and memory in proportion to the elements. A walk past 100,000
triangles should cost at most three times as much as one past 1,000.
"""

import math
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull

import jaxsausage as js

from ..common import parser, save_table


def triangles(count, folder):
    """Like the next two, it gives a function that builds the shape."""
    turns = np.arange(count // 2 + 2) + 0.5
    z, angle = 1 - 2 * turns / len(turns), math.pi * (1 + 5**0.5) * turns
    points = np.stack([*np.sqrt(1 - z**2) * [np.cos(angle), np.sin(angle)], z], 1)
    faces = ConvexHull(points).simplices
    return lambda: js.Mesh(points, faces)


def ball_mask(count):
    radius = (3 * count / (4 * math.pi)) ** (1 / 3)
    x, y, z = np.ix_(*[np.arange(-math.ceil(radius), radius) + 0.5] * 3)
    return x**2 + y**2 + z**2 < radius**2


def voxels(count, folder):
    mask = ball_mask(count)
    return lambda: js.Voxels(mask)


def cubes(count, folder):
    path = Path(folder, "cubes.bod")
    np.savetxt(path, np.argwhere(ball_mask(count)), "CUBE %d %d %d 1")
    return lambda: js.read_shape(path)


def measure(build, walks, seed):
    """Once compiled. The memory is NumPy's and Python's, at its peak."""
    tracemalloc.start()
    shape, peak = build(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    js.capacity(shape, seed, walks=2**12)
    times = [time.perf_counter()]
    build()
    times.append(time.perf_counter())
    walks = js.capacity(shape, seed, walks=walks).settings["walks"]
    seconds = np.diff([*times, time.perf_counter()])
    return {
        "build_s": f"{seconds[0]:.2g}",
        "build_mb": round(peak / 1e6),
        "walk_us": f"{1e6 * seconds[1] / walks:.3g}",
    }


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    sizes = {
        triangles: (10**3, 10**4, 10**5),
        voxels: (10**6, 10**7),
        cubes: (20_000, 200_000),
    }
    rows, walks = [], 2**12 if args.quick else 2**17
    with tempfile.TemporaryDirectory() as folder:
        for kind, counts in sizes.items():
            for count in (200,) if args.quick else counts:
                row = measure(kind(count, folder), walks, args.seed)
                rows.append({"kind": kind.__name__, "elements": count, **row})
                print(rows[-1], flush=True)
    save_table(rows, args.out / "elements.csv")


if __name__ == "__main__":
    main()
