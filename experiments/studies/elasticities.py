"""Where stirring matters and where size does: γ's elasticities over both.

For Taylor–Green at ε = 0.25 and a ball. A small ball sees only the noise, so its elasticity
in the amplitude is 0. A large one sees only ā, and has that of its capacity for ā. In the
radius, both limits have the elasticity 1.
"""

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from tqdm.contrib.itertools import product

import jaxsausage as js

from ..common import parser, save_figure, save_table


def process(amplitude):
    return js.Diffusion(js.TaylorGreen(amplitude), epsilon=0.25)


def homogenized_elasticities(amplitude):
    """Of ā₁₁, and of the limit of large balls."""

    def logs(log_amplitude):
        diffusivity = js.effective_diffusivity(process(jax.numpy.exp(log_amplitude))).value
        limit = js.capacity(js.Ball(), covariance=diffusivity).value
        return jax.numpy.log(diffusivity[0, 0]), jax.numpy.log(limit)

    return np.array(jax.jvp(logs, (np.log(amplitude),), (1.0,))[1])


def measure(amplitude, radius, key, rtol):
    found = js.sensitivity(
        process(amplitude), js.Ball(radius), key=key, rtol=rtol
    ).elasticity
    row = {"amplitude": amplitude, "radius": radius}
    for name in ("amplitude", "radius"):
        estimate = getattr(found, name)
        row |= {f"in_{name}": float(estimate), f"in_{name}_error": float(estimate.error)}
    return row


def draw_map(ax, values, amplitudes, radii, title):
    image = ax.imshow(values.T, origin="lower", cmap="viridis", aspect="auto")
    for (i, j), value in np.ndenumerate(values):
        colour = "black" if image.norm(value) > 0.6 else "white"
        ax.text(i, j, f"{value:.2f}", ha="center", va="center", color=colour)
    ax.set_xticks(range(len(amplitudes)), [f"{x:g}" for x in amplitudes])
    ax.set_yticks(range(len(radii)), [f"{x:g}" for x in radii])
    ax.set(xlabel="amplitude A", ylabel="radius r", title=title)


def draw_curves(ax, xs, values, errors, labels):
    colours = colormaps["plasma"](np.linspace(0, 0.85, len(labels)))
    for *curve, colour, label in zip(values, errors, colours, labels, strict=True):
        ax.errorbar(
            xs, *curve, fmt="o-", color=colour, markersize=3, linewidth=1, label=label
        )
    ax.set_xscale("log")


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    amplitudes = [0.3, 1] if args.quick else [0.03, 0.1, 0.3, 1, 3]
    radii = [1] if args.quick else [0.03, 0.1, 0.3, 1, 3, 30]
    rtol, points = 0.3 if args.quick else 0.05, product(amplitudes, radii, disable=None)
    rows = [measure(*x, 1000 * args.seed + i, rtol) for i, x in enumerate(points)]
    table = {n: np.reshape([x[n] for x in rows], (len(amplitudes), -1)) for n in rows[0]}

    figure = Figure(figsize=(11, 8), layout="constrained")
    maps, (in_amplitude, in_radius) = figure.subplots(2, 2)
    draw_map(maps[0], table["in_amplitude"], amplitudes, radii, "∂ log γ / ∂ log A")
    draw_map(maps[1], table["in_radius"], amplitudes, radii, "∂ log γ / ∂ log r")
    curves = table["in_amplitude"].T, table["in_amplitude_error"].T
    draw_curves(in_amplitude, amplitudes, *curves, [f"r = {r:g}" for r in radii])
    dense = np.geomspace(amplitudes[0], amplitudes[-1], 2 if args.quick else 25)
    of_diffusivity, of_limit = np.transpose([homogenized_elasticities(a) for a in dense])
    in_amplitude.plot(dense, of_diffusivity, ":", color="0.2", label="ā₁₁")
    in_amplitude.plot(dense, of_limit, "--", color="0.2", label="γ as r → ∞")
    in_amplitude.axhline(0, color="0.6", linestyle="-.", label="γ as r → 0")
    in_amplitude.set(xlabel="amplitude A", ylabel="elasticity in A")
    curves = table["in_radius"], table["in_radius_error"]
    draw_curves(in_radius, radii, *curves, [f"A = {a:g}" for a in amplitudes])
    in_radius.axhline(1, color="0.2", linestyle="--", label="both limits")
    in_radius.set(xlabel="radius r", ylabel="elasticity in r")
    for ax in (in_amplitude, in_radius):
        ax.legend(fontsize="small")
    figure.suptitle("Taylor–Green flow, ε = 0.25, a ball")
    save_figure(figure, args.out / "elasticities.png")
    save_table(rows, args.out / "elasticities.csv")


if __name__ == "__main__":
    main()
