"""γ and ā against the amplitude, and γ against the radius, with autodiff's tangents."""

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxsausage as js

from ..common import parser, save_figure


def process(amplitude):
    return js.Diffusion(js.TaylorGreen(amplitude), epsilon=0.25)


def draw(ax, estimate, xs, touching):
    """The curve of `estimate(x)`, and its tangents at the points `touching`."""
    curve = [estimate(x) for x in xs]
    values, errors = (
        [float(getattr(y, part)) for y in curve] for part in ("value", "error")
    )
    ax.errorbar(xs, values, errors, fmt="o-", markersize=3, capsize=2, linewidth=1)
    reach = np.array([-1, 1]) * np.ptp(xs) / 7
    for x in touching:
        value, slope = jax.value_and_grad(lambda x: estimate(x).value)(x)
        (line,) = ax.plot(x + reach, value + slope * reach, color="C3", linewidth=2)
        ax.annotate(
            f"{slope:.3g}",
            (x, float(value)),
            (6, -14),
            textcoords="offset points",
            color="C3",
        )
    ax.legend([line], ["slope by jax.grad"])


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    rtol, points = (0.03, 2) if args.quick else (0.003, 13)

    def rate(amplitude, radius):
        return js.growth_rate(process(amplitude), js.Ball(radius), key=args.seed, rtol=rtol)

    def diffusivity(amplitude):
        return js.effective_diffusivity(process(amplitude))[0, 0]

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    axes = figure.subplots(1, 3)
    amplitudes = np.linspace(*((0.5, 1) if args.quick else (0, 3)), points)
    radii = np.linspace(0.7 if args.quick else 0.05, 1, points)
    touching = [1.0] if args.quick else [0.25, 1.0, 2.5]
    draw(axes[0], lambda a: rate(a, 1.0), amplitudes, touching)
    draw(axes[1], diffusivity, amplitudes, touching)
    draw(axes[2], lambda r: rate(1.0, r), radii, [0.2, 0.7][-len(touching) :])
    axes[0].set(xlabel="amplitude A", ylabel="γ", title="unit ball")
    axes[1].set(xlabel="amplitude A", ylabel="ā₁₁", title="effective diffusivity")
    axes[2].set(xlabel="radius r", ylabel="γ", title="A = 1")
    figure.suptitle("Taylor–Green flow, ε = 0.25")
    save_figure(figure, args.out / "tangents.png")


if __name__ == "__main__":
    main()
