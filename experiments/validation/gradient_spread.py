"""The spread per path of ∂γ/∂A as the horizon grows: plain autodiff beside ours.

Plain autodiff differentiates the count of sites along each chaotic path, so this script
reaches below the public interface, which never does that.

With --per-call it tabulates instead how much one call of jax.grad varies between keys.
"""

import warnings
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxsausage as js
from jaxsausage._growth.gradients import difference
from jaxsausage._sausage.lattice import Lattice, SiteCount
from jaxsausage._sde.discretisation import Schedule
from jaxsausage._sde.integrate import Simulation
from jaxsausage._sde.stepper import BLOCK, Stepper

from ..common import parser, save_figure, save_table
from . import known

DT, SPACING, PATHS = 0.05, 2.75, 256


def process(amplitude):
    return js.Diffusion(js.TaylorGreen(amplitude), epsilon=0.25)


def plain_spreads(blocks, key):
    """Of ∂(|S_T|/T)/∂A, after each number of `blocks`."""

    def rates(amplitude):
        lattice = Lattice(js.Ball(), jnp.full(3, SPACING))
        stepper = Stepper(process(amplitude), js.Splitting(), key)
        times = np.array(blocks) * BLOCK * DT
        schedule = Schedule.over(np.diff(times, prepend=0), DT)
        simulation = Simulation(SiteCount(lattice), stepper, schedule)
        hits = simulation(jnp.arange(PATHS, dtype="uint32")).values
        return hits * (SPACING**3 / times[None]).astype(hits.dtype)

    return np.asarray(jax.jvp(rates, (1.0,), (1.0,))[1], np.float64).std(0)


def our_spread(horizon, keys):
    """From the spread of `jax.grad` over keys, and the paths that its differences walk."""
    paths, near = [], difference._rate_near

    def counted(*arguments):
        paths.append((found := near(*arguments)).sizes.paths)
        return found

    def rate(amplitude, key):
        settings = {"dt": DT, "horizon": horizon, "paths": PATHS}
        return js.growth_rate(process(amplitude), js.Ball(), key=key, **settings).value

    # The horizons are short on purpose.
    with (
        warnings.catch_warnings(action="ignore"),
        patch.object(difference, "_rate_near", counted),
    ):
        slopes = [jax.grad(rate)(1.0, key) for key in keys]
    return np.std(slopes, ddof=1) * (sum(paths) / len(keys)) ** 0.5


def spread_per_call(rtol, keys):
    """The spread in each elasticity of one `jax.grad` call, over `rtol`."""

    def rate(amplitude, epsilon, radius, key):
        model = js.Diffusion(js.TaylorGreen(amplitude), epsilon), js.Ball(radius)
        return js.growth_rate(*model, key=key, rtol=rtol).value

    at, row = (1.0, 0.25, 1.0), {"rtol": rtol, "keys": len(keys)}
    for i, name in enumerate(("amplitude", "ε", "radius")):
        slopes = [jax.grad(rate, i)(*at, key) for key in keys]
        spread = np.std(slopes, ddof=1) * at[i] / known.TAYLOR_GREEN[1][0]
        row[name] = f"{spread / rtol:.1f}"
    return row


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--per-call", action="store_true", help="the table, not the plot")
    args = options.parse_args(argv)
    if args.per_call:
        runs = {0.03: 3} if args.quick else {0.01: 40, 0.004: 16}
        key = jax.random.key(args.seed)
        rows = [spread_per_call(x, jax.random.split(key, n)) for x, n in runs.items()]
        print(*rows, sep="\n")
        save_table(rows, args.out / "gradient_spread_per_call.csv")
        return
    blocks = [8, 16] if args.quick else [8, 16, 32, 64, 128]
    horizons, key = np.array(blocks) * BLOCK * DT, jax.random.key(args.seed)
    plain = plain_spreads(blocks, key)
    ours = [our_spread(t, jax.random.split(key, 4 if args.quick else 40)) for t in horizons]
    rows = [
        {"horizon": f"{t:g}", "plain": f"{a:.3g}", "ours": f"{b:.3g}"}
        for t, a, b in zip(horizons, plain, ours, strict=True)
    ]
    print(*rows, sep="\n")
    figure = Figure(figsize=(6, 4))
    ax = figure.subplots()
    ax.semilogy(horizons, plain, "o-", color="C3", label="plain autodiff along the paths")
    ax.semilogy(horizons, ours, "o-", label="jax.grad of growth_rate")
    ax.axhline(
        known.BY_AMPLITUDE, color="0.3", linestyle=":", label="the derivative itself"
    )
    ax.set(xlabel="horizon T", ylabel="spread per path of ∂γ/∂A")
    ax.set_title("Taylor–Green flow, ε = 0.25, the unit ball")
    ax.legend()
    save_figure(figure, args.out / "gradient_spread.png")
    save_table(rows, args.out / "gradient_spread.csv")


if __name__ == "__main__":
    main()
