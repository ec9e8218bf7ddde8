"""Does stirring or settling set the rate at which falling crystals take up vapour?

A unit ball falls at the speed w through Taylor–Green cells of amplitude A, at ε = 0.25.
The loss rate is ργ. It is mapped over both, as a multiple of its value in still fluid at
rest, beside the share of it that is lost when either is taken away. The paper's theorems
do not cover a moving obstacle, and the flow still passes through it.
"""

import math

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import jaxsausage as js

from ..common import parser, save_figure, save_table

EPSILON = 0.25
KAPPA = EPSILON**2 / 2


def draw(speeds, amplitudes, rates):
    """`rates` are indexed [amplitude, speed], and the first of each is zero."""
    figure = Figure(figsize=(13, 4), layout="constrained")
    gain, shares = rates[1:, 1:] / rates[0, 0], {"vmin": 0, "vmax": 1, "cmap": "magma"}
    panels = [
        ("loss rate, over that at rest", gain, {"norm": LogNorm()}),
        ("share lost without the stirring", 1 - rates[:1, 1:] / rates[1:, 1:], shares),
        ("share lost without the settling", 1 - rates[1:, :1] / rates[1:, 1:], shares),
    ]
    x, y = speeds[1:] / KAPPA, amplitudes[1:] / KAPPA
    balance = np.log(rates[1:, :1] / rates[:1, 1:])
    for ax, (title, values, style) in zip(figure.subplots(1, 3), panels, strict=True):
        image = ax.pcolormesh(np.log10(x), np.log10(y), values, shading="nearest", **style)
        ax.contour(np.log10(x), np.log10(y), balance, [0], colors="c", linestyles="--")
        for (i, j), value in np.ndenumerate(values):
            text = f"{value:.1f}" if values is gain else f"{value:z.0%}"
            colour = "k" if image.norm(value) > 0.6 else "w"
            place = np.log10([x[j], y[i]])
            ax.text(*place, text, color=colour, ha="center", va="center", fontsize=8)
        ax.set_xticks(np.log10(x), [f"{value:.3g}" for value in x])
        ax.set_yticks(np.log10(y), [f"{value:.3g}" for value in y])
        ax.set(title=title, xlabel="settling, w r/κ", ylabel="stirring, A r/κ")
    return figure


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    peclets = np.array([0, 1, 30] if args.quick else [0, 0.1, 0.3, 1, 3, 10, 30, 100])
    results = js.sweep(
        js.Diffusion(js.TaylorGreen(), EPSILON),
        js.Ball(),
        amplitude=KAPPA * peclets,
        settling_speed=KAPPA * peclets,
        key=args.seed,
        rtol=0.05 if args.quick else 0.005,
    )
    rates, errors = results.growth_rate.values, results.growth_rate_error.values
    at_rest = math.tau * EPSILON**2
    rows = [
        {
            "stirring": peclets[i],
            "settling": peclets[j],
            "gain": f"{rate / at_rest:.4f}",
            "error": f"{errors[i, j] / at_rest:.4f}",
        }
        for (i, j), rate in np.ndenumerate(rates)
    ]
    save_table(rows, args.out / "settling.csv")
    save_figure(draw(KAPPA * peclets, KAPPA * peclets, rates), args.out / "settling.png")


if __name__ == "__main__":
    main()
