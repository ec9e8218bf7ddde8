"""Redraw the paper's pictures: a path, its cube, and its sub-cubes for m = 1 to 4.

The path is a Taylor–Green diffusion with ε = 0.25, and the shape is the unit ball. A last
picture has the solid sausage of a ball half as large, up to T = 200.
"""

from matplotlib.figure import Figure

import jaxsausage as js
from jaxsausage import plot

from ..common import parser, save_figure, save_table


def main(argv=None):
    arguments = parser(__doc__).parse_args(argv)
    horizon, deepest = (100, 0) if arguments.quick else (1e4, 4)
    process, ball = js.Diffusion(js.TaylorGreen(), epsilon=0.25), js.Ball(1.0)
    points = js.sample_paths(process, key=arguments.seed, horizon=horizon, dt=0.01).xs[0]

    figure = Figure(figsize=(12, 4 * ((deepest + 4) // 3)), layout="constrained")
    axes = figure.subplots((deepest + 4) // 3, 3).ravel()
    plot.sausage(points, ball, None, ax=axes[0]).set_title(f"The path, T = {horizon:g}")
    rows = []
    for levels, ax in enumerate(axes[1 : deepest + 2]):
        mask = js.sausage_mask(points, ball, levels)
        kept, side = int(mask.cells.sum()), float(mask.side)
        title = f"m = {levels}, I = {kept}" if levels else f"Its cube, L = {side:.1f}"
        plot.sausage(points, ball, levels, ax=ax).set_title(title)
        rows.append({"levels": levels, "sub_cubes": kept, "side": side / 2**levels})
        print(title)
    save_figure(figure, arguments.out / "sub_cubes.png")
    save_table(rows, arguments.out / "sub_cubes.csv")

    ax = Figure(figsize=(6, 4.2), layout="constrained").add_subplot(projection="3d")
    plot.sausage(points[:20_001], ball.scaled(0.5), None, ax=ax)
    save_figure(ax.figure, arguments.out / "solid_sausage.png")


if __name__ == "__main__":
    main()
