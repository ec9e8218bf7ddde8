"""How many steps does γ take for a given error? Unlike a time, that fits any machine.

Each figure is all of a run's steps, times the square of its relative error, as a mean over
keys. So an error of 0.2% takes 250,000 times as many steps. This uses released arguments
only: put another checkout first on `PYTHONPATH`, and run Python with `-P`, for its figures.
"""

import numpy as np

import jaxsausage as js

from ..common import parser, save_table

PROCESSES = {
    "Taylor–Green, ε = 0.25": js.Diffusion(js.TaylorGreen(), 0.25),
    "ABC, ε = 0.5": js.Diffusion(js.ABC(), 0.5),
}
RADII = 0.1, 0.3, 1, 3


def unit_steps(process, radius, key, rtol):
    rate = js.growth_rate(process, js.Ball(radius), key=key, rtol=rtol)
    return rate.settings["total_steps"] * float(rate.error / rate.value) ** 2


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    rtol, count = (0.05, 1) if args.quick else (0.002, 2)
    rows, keys = [], range(count * args.seed, count * (args.seed + 1))
    for name, process in PROCESSES.items():
        means = [np.mean([unit_steps(process, r, x, rtol) for x in keys]) for r in RADII]
        figures = {f"r = {r}": round(x) for r, x in zip(RADII, means, strict=True)}
        rows.append({"flow": name} | figures)
        print(rows[-1], flush=True)
    save_table(rows, args.out / "steps.csv")


if __name__ == "__main__":
    main()
