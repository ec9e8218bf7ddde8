"""ā and γ against the frequency at which Taylor–Green cells sway.

The flow is v(x + sin ωt, y), at ε = 0.25, and the obstacle is the unit ball. Slow cells
are as good as steady. Fast ones average to the steady flow with the amplitude J₀(1). The
paper's theorems do not cover a flow that varies in time.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import j0

import jaxsausage as js

from ..common import parser, save_figure, save_table

EPSILON = 0.25


def draw(results, limits):
    figure, omega = Figure(figsize=(10, 4), layout="constrained"), results.frequency
    left, right = figure.subplots(1, 2, sharex=True)
    for i, name in enumerate(["ā₁₁, along the sway", "ā₂₂, across it"]):
        left.plot(omega, results.effective_diffusivity[:, i, i], ".-", label=name)
    right.errorbar(omega, results.growth_rate, results.growth_rate_error, fmt=".-")
    names = {"steady": "--", "steady, with the amplitude J₀(1)": ":"}
    for i, (label, style) in enumerate(names.items()):
        line = {"color": "0.3", "linestyle": style, "label": label}
        left.axhline(limits.effective_diffusivity[i, 0, 0], **line)
        right.axhline(limits.growth_rate[i], **line)
    for ax, name in [(left, "ā"), (right, "γ")]:
        ax.set(xscale="log", xlabel="frequency ω", ylabel=name, ylim=(0, None))
        ax.legend(loc="lower left", ncols=2, fontsize="small")
    return figure


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    frequencies = [1, 10] if args.quick else np.round(np.geomspace(0.01, 10, 19), 4)
    options = {"key": args.seed, "rtol": 0.05 if args.quick else 0.005}
    swaying = js.Diffusion(js.TaylorGreen().oscillating([1, 0, 0], 1), EPSILON)
    results = js.sweep(swaying, js.Ball(), frequency=frequencies, **options)
    steady = js.Diffusion(js.TaylorGreen(), EPSILON)
    options["rtol"] /= 3
    limits = js.sweep(steady, js.Ball(), amplitude=[1, j0(1)], **options)
    rows = [
        {
            "frequency": float(point.frequency),
            "growth_rate": f"{point.growth_rate:.4f}",
            "error": f"{point.growth_rate_error:.4f}",
            "along": f"{point.effective_diffusivity[0, 0]:.4f}",
            "across": f"{point.effective_diffusivity[1, 1]:.4f}",
        }
        for point in (results.isel(frequency=i) for i in range(len(frequencies)))
    ]
    save_table(rows, args.out / "frequency.csv")
    save_figure(draw(results, limits), args.out / "frequency.png")


if __name__ == "__main__":
    main()
