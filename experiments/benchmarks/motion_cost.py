"""The cost of a step of γ with a drift, settling or an oscillation, over a steady one's.

All take the same steps past the unit ball in Taylor–Green, turn by turn. Settling should
cost at most twice as much, and an oscillation three times.
"""

import time

import jax.numpy as jnp
import numpy as np

import jaxsausage as js

from ..common import parser, save_table


def swaying_cells(x, t):
    a, b = x[0] + jnp.sin(t), x[1]
    return [-jnp.sin(a) * jnp.cos(b), jnp.cos(a) * jnp.sin(b), 0]


def main(argv=None):
    args, cells = parser(__doc__).parse_args(argv), js.TaylorGreen()
    processes = {
        "steady": js.Diffusion(cells, 0.25),
        "settling": js.Diffusion(cells, 0.25, obstacle_velocity=[0, 0, -0.1]),
        "drift": js.Diffusion(cells, 0.25, drift=[0.1, 0, 0]),
        "oscillating": js.Diffusion(cells.oscillating([1, 0, 0], 1), 0.25),
        "UnsteadyFlow": js.Diffusion(js.UnsteadyFlow(swaying_cells), 0.25),
    }
    sizes = {"dt": 0.05, "horizon": 1600, "paths": 64 if args.quick else 2048}
    costs = {name: [] for name in processes}
    for repeat in range(2 if args.quick else 4):
        for name, process in processes.items():
            start = time.perf_counter()
            rate = js.growth_rate(process, js.Ball(), key=args.seed + repeat, **sizes)
            costs[name].append((time.perf_counter() - start) / rate.settings["total_steps"])
    warm = {name: np.median(x[1:]) for name, x in costs.items()}
    rows = [
        {"process": name, "step_ns": f"{1e9 * x:.1f}", "ratio": f"{x / warm['steady']:.2f}"}
        for name, x in warm.items()
    ]
    print(*rows, sep="\n")
    save_table(rows, args.out / "motion_cost.csv")


if __name__ == "__main__":
    main()
