"""Where stirring matters and where size does: γ's elasticities, from one response surface.

For Taylor–Green at ε = 0.25 and a ball. A small ball sees only the noise, so its elasticity
in the amplitude is 0. A large one sees only ā, and has that of its capacity for ā. In the
radius, both limits have the elasticity 1.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

import jaxsausage as js

from ..common import parser, save_figure, save_table


def build(at):
    return js.Diffusion(js.TaylorGreen(at["amplitude"]), epsilon=0.25), js.Ball(
        at["radius"]
    )


def homogenized_elasticities(surface, amplitudes):
    """Of ā₁₁, and of the limit of large balls."""

    def logs(log_amplitude):
        at = {"amplitude": jnp.exp(log_amplitude), "radius": 1}
        diffusivity = surface.effective_diffusivity(at).value
        limit = js.capacity(js.Ball(), covariance=diffusivity).value
        return jnp.log(diffusivity[0, 0]), jnp.log(limit)

    return jax.jit(jax.vmap(jax.jacfwd(logs)))(jnp.log(amplitudes))


def draw_curves(ax, surface, name, fixed, values):
    ax.set_prop_cycle(color=colormaps["plasma"](np.linspace(0, 0.85, len(values))))
    for value in values:
        label = f"{'r' if fixed == 'radius' else 'A'} = {value:g}"
        js.plot.surface(surface, {fixed: value}, elasticity=name, label=label, ax=ax)


def measure(surface, amplitude, radius):
    row = {"amplitude": amplitude, "radius": radius}
    found = {f"in_{name}": surface.elasticity(row, name) for name in row}
    for name, estimate in found.items():
        row |= {name: float(estimate), f"{name}_error": float(estimate.error)}
    return row


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    amplitudes = [0.3, 1] if args.quick else [0.03, 0.1, 0.3, 1, 3]
    radii = [0.5, 1] if args.quick else [0.03, 0.1, 0.3, 1, 3, 30]
    ranges = {"amplitude": (amplitudes[0], amplitudes[-1]), "radius": (radii[0], radii[-1])}
    surface = js.response_surface(
        build, ranges, key=args.seed, rtol=0.05 if args.quick else 0.005
    )

    figure = Figure(figsize=(11, 8), layout="constrained")
    maps, (in_amplitude, in_radius) = figure.subplots(2, 2)
    for ax, name in zip(maps, ranges, strict=True):
        js.plot.surface(surface, elasticity=name, ax=ax)
    draw_curves(in_amplitude, surface, "amplitude", "radius", radii)
    dense = np.geomspace(*ranges["amplitude"], 25)
    of_diffusivity, of_limit = homogenized_elasticities(surface, dense)
    in_amplitude.plot(dense, of_diffusivity, ":", color="0.2", label="ā₁₁")
    in_amplitude.plot(dense, of_limit, "--", color="0.2", label="γ as r → ∞")
    in_amplitude.axhline(0, color="0.6", linestyle="-.", label="γ as r → 0")
    draw_curves(in_radius, surface, "radius", "amplitude", amplitudes)
    in_radius.axhline(1, color="0.2", linestyle="--", label="both limits")
    in_amplitude.set_ylim(top=0.8)
    for ax in (in_amplitude, in_radius):
        ax.legend(fontsize="small", ncols=3 if ax is in_amplitude else 1)
    figure.suptitle(
        "Taylor–Green flow, ε = 0.25, a ball. The bands are one error wide each way."
    )
    save_figure(figure, args.out / "elasticities.png")
    rows = [measure(surface, *x) for x in itertools.product(amplitudes, radii)]
    save_table(rows, args.out / "elasticities.csv")


if __name__ == "__main__":
    main()
