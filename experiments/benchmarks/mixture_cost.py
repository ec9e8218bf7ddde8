"""What a mixture's γ costs, over that of one shape at the same `rtol`.

A random orientation is set against the shape as it was given, and 16 sizes against the
dearest of them. Each ratio is of medians over some keys, in steps and in warm time.
"""

import time

import numpy as np

import jaxsausage as js

from ..common import parser, save_table

CELLS = js.Diffusion(js.TaylorGreen(), 0.25)
UNEVEN = js.Diffusion(js.Still(), covariance=np.diag([1, 0.25, 4]))


def turned(process, shape):
    return process, js.Mixture([shape], orientation="random"), [shape]


def sizes(shape, least, most):
    shapes = [shape.scaled(x) for x in np.geomspace(least, most, 16)]
    return CELLS, js.Mixture(shapes), shapes[::5]


# Each gives a process, a mixture, and the shapes of which the dearest is its peer.
CASES = {
    "16 balls, r = 0.25 to 2": lambda: sizes(js.Ball(), 0.25, 2),
    "16 balls, r = 0.01 to 1": lambda: sizes(js.Ball(), 0.01, 1),
    "16 plates, side 0.1 to 1": lambda: sizes(js.HexPrism(1, 0.1), 0.1, 1),
    "turned plate": lambda: turned(CELLS, js.HexPrism(1, 0.1)),
    "turned needle": lambda: turned(CELLS, js.Cylinder(0.02, 2)),
    "turned ellipsoid, anisotropic noise": lambda: turned(
        UNEVEN, js.Ellipsoid([1, 0.5, 0.1])
    ),
}


def cost(process, shape, rtol, keys):
    """The median steps and seconds of a warm call."""
    js.growth_rate(process, shape, key=keys[0], rtol=rtol)
    found = []
    for key in keys:
        start = time.perf_counter()
        rate = js.growth_rate(process, shape, key=key, rtol=rtol)
        found.append([rate.settings["total_steps"], time.perf_counter() - start])
    return np.median(found, 0)


def main(argv=None):
    args, rows = parser(__doc__).parse_args(argv), []
    for name in list(CASES)[: 1 if args.quick else None]:
        process, mixture, peers = CASES[name]()
        for rtol, count in {0.05: 1}.items() if args.quick else {0.01: 5, 0.002: 3}.items():
            keys = range(args.seed, args.seed + count)
            own = cost(process, mixture, rtol, keys)
            ratios = own / np.max([cost(process, x, rtol, keys) for x in peers], 0)
            figures = {"steps": ratios[0], "time": ratios[1], "seconds": own[1]}
            rows.append(
                {"case": name, "rtol": rtol} | {k: f"{x:.2f}" for k, x in figures.items()}
            )
            print(*rows[-1].values(), sep="\t", flush=True)
    save_table(rows, args.out / "mixture_cost.csv")


if __name__ == "__main__":
    main()
