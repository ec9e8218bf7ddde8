"""γ for hexagonal ice crystals: single ones by aspect ratio, a population, and a map.

Each single crystal has the unit ball's volume. Its axis is along z, across the planes of
the Taylor–Green flow, or else is random. In still fluid γ must equal the capacity, which
walk-on-spheres gives independently. The flow passes through the crystal, so the gain over
still fluid is no ventilation coefficient.

The population is three parts plates and one part columns. Their sizes are log-normal, and
are given as the radius of the ball of equal volume. It is compared with equal crystals of
the same mass, which is what a single shape would stand for.
"""

import itertools
import math

import jax
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import jaxsausage as js

from ..common import parser, save_figure, save_table

EPSILON = 0.25
STILL, CELLS = (js.Diffusion(f, EPSILON) for f in (js.Still(), js.TaylorGreen()))
HABITS = {0.1: 3, 5.0: 1}  # The weight of each ratio of height to width.
MASS_RADIUS = 0.3  # A crystal of the mean volume has this size.


def crystal(aspect: float) -> js.HexPrism:
    """The prism of the unit ball's volume whose height is `aspect` times its width."""
    side = (4 * math.pi / 3 / (3 * math.sqrt(3) * aspect)) ** (1 / 3)
    return js.HexPrism(side, 2 * aspect * side)


def population(spread: float, orientation: str, nodes: int = 5) -> js.Mixture:
    """Crystals whose log size has this standard deviation, by Gauss–Hermite quadrature."""
    scores, weights = np.polynomial.hermite_e.hermegauss(nodes if spread else 1)
    sizes = MASS_RADIUS * np.exp(spread * scores - 1.5 * spread**2)
    habits = js.Mixture(map(crystal, HABITS), [*HABITS.values()], orientation)
    return js.Mixture(map(habits.scaled, sizes), weights)


def as_row(estimates: dict[str, js.Estimate]) -> dict[str, float]:
    parts = {"": "value", "_error": "error"}.items()
    pairs = itertools.product(estimates.items(), parts)
    return {name + end: float(getattr(x, part)) for (name, x), (end, part) in pairs}


def single(aspect: float, key: jax.Array, rtol: float) -> dict[str, float]:
    shape, keys = crystal(aspect), jax.random.split(key, 4)
    turned = js.Mixture([shape], orientation="random")
    estimates = {
        "capacity": js.capacity(shape, keys[0], rtol / 3, process=STILL),
        "still": js.growth_rate(STILL, shape, key=keys[1], rtol=rtol),
        "fixed": js.growth_rate(CELLS, shape, key=keys[2], rtol=rtol),
        "random": js.growth_rate(CELLS, turned, key=keys[3], rtol=rtol),
    }
    return {"aspect": aspect} | as_row(estimates)


def mixed(spread: float, key: jax.Array, rtol: float) -> dict[str, float]:
    fixed, random = (population(spread, x) for x in ("fixed", "random"))
    keys = jax.random.split(key, 3)
    estimates = {
        "still": js.capacity(fixed, keys[0], rtol, process=STILL),
        "fixed": js.growth_rate(CELLS, fixed, key=keys[1], rtol=rtol),
        "random": js.growth_rate(CELLS, random, key=keys[2], rtol=rtol),
    }
    return {"spread": spread} | as_row(estimates)


LABELS = {
    "still": "still fluid",
    "fixed": "flow, axis along z",
    "random": "flow, random axis",
}


def draw(singles: list[dict], mixtures: list[dict], capacities: js.Estimate) -> Figure:
    figure = Figure(figsize=(12.5, 3.9), layout="constrained")
    panels = figure.subplots(1, 3)
    for ax, rows, along in zip(
        panels, (singles, mixtures), ("aspect", "spread"), strict=False
    ):
        table = {name: [row[name] for row in rows] for name in rows[0]}
        for name, label in LABELS.items():
            points = table[along], table[name], table[f"{name}_error"]
            ax.errorbar(*points, fmt="o", markersize=4, capsize=3, label=label)
        if "capacity" in table:
            ax.plot(table[along], table["capacity"], "k-", lw=1, label="capacity")
        ax.set(ylabel="γ", ylim=(0, None))
    panels[0].set(xscale="log", xlabel="plates  ←  height / width  →  columns")
    panels[0].set_title("One crystal of the unit ball's volume")
    panels[0].legend(loc="upper center", ncols=2, fontsize="small")
    panels[1].set(
        xlabel="standard deviation of log size", title="A population of fixed mass"
    )
    js.plot.local_capacity(capacities, CELLS.flow, ax=panels[2])
    panels[2].set_title("One of its plates, by its place")
    return figure


def main(argv: list[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    aspects = [1.0] if args.quick else np.geomspace(0.05, 20, 9)
    spreads = [0.3] if args.quick else np.linspace(0, 0.8, 5)
    rtol, key = 0.05 if args.quick else 0.005, jax.random.key(args.seed)
    keys = (jax.random.fold_in(key, i) for i in itertools.count())
    singles = [
        single(float(x), next(keys), rtol) for x in tqdm(aspects, "crystals", disable=None)
    ]
    mixtures = [
        mixed(float(x), next(keys), rtol) for x in tqdm(spreads, "mixtures", disable=None)
    ]
    plate, bins = crystal(0.1).scaled(MASS_RADIUS), 2 if args.quick else 24
    capacities = js.local_capacity(CELLS, plate, key=next(keys), bins=bins, rtol=4 * rtol)
    least, most = capacities.value.min(), capacities.value.max()
    print(f"The plate's capacity runs from {least:.3f} to {most:.3f}.")
    save_table(singles, args.out / "ice_crystals.csv")
    save_table(mixtures, args.out / "ice_population.csv")
    save_figure(draw(singles, mixtures, capacities), args.out / "ice_crystals.png")


if __name__ == "__main__":
    main()
