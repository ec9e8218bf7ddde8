"""Inferring an amplitude and a radius from noisy measurements of γ and ā₁₁.

The measurements come from direct runs, and the model of them from one response surface.
L-BFGS finds the likeliest values, and BlackJAX's NUTS samples their posterior from there.
This exits with a failure if either is over three deviations from the value that made the
data, or if the sampler diverges.
"""

import sys

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy import optimize

import jaxsausage as js

from ..common import parser, save_figure, save_table

RANGES = {"amplitude": (0.1, 4), "radius": (0.05, 10)}
TRUTH = {"amplitude": 1.3, "radius": 0.6}
NOISE, REPEATS = (
    0.05,
    6,
)  # Each quantity is measured so many times, with this relative noise.


def build(at):
    return js.Diffusion(js.TaylorGreen(at["amplitude"]), epsilon=0.4), js.Ball(at["radius"])


def measurements(seed, rtol):
    """The logarithms of γ and of ā₁₁, with a row for each repeat."""
    process, ball = build(TRUTH)
    rate = js.growth_rate(process, ball, key=seed + 1, rtol=rtol)
    exact = np.log([rate.value, js.effective_diffusivity(process).value[0, 0]])
    return exact + NOISE * np.random.default_rng(seed).normal(size=(REPEATS, 2))


def parameters(free):
    """The parameters for any two real numbers, so that no step leaves the ranges."""
    shares = zip(RANGES.items(), jax.nn.sigmoid(free), strict=True)
    return {name: low * (high / low) ** share for (name, (low, high)), share in shares}


def log_likelihood(free, surface, data):
    at = parameters(free)
    rate, diffusivity = surface.growth_rate(at), surface.effective_diffusivity(at)
    gaps = jnp.log(jnp.array([rate.value, diffusivity.value[0, 0]])) - data.mean(0)
    # Every repeat shares the surface's error, so it is added to that of their mean.
    variance = NOISE**2 / REPEATS + surface.settings["largest_error"] ** 2
    return -(gaps**2).sum() / variance / 2


def likeliest(surface, data):
    slope = jax.jit(jax.value_and_grad(lambda x: -log_likelihood(x, surface, data)))
    return optimize.minimize(
        lambda x: jax.tree.map(np.float64, slope(x)), [0, 0], jac=True, method="L-BFGS-B"
    )


def sampled(surface, data, start, key, count):
    """Draws from the posterior, for a prior that is uniform in the logarithms."""

    def log_density(free):
        log_prior = jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        return log_likelihood(free, surface, data) + log_prior.sum()

    warming, drawing = jax.random.split(key)
    warmup = blackjax.window_adaptation(blackjax.nuts, log_density)
    (state, tuned), _ = warmup.run(warming, jnp.asarray(start, float), num_steps=count // 4)
    step = blackjax.nuts(log_density, **tuned).step

    def draw(state, key):
        state, info = step(key, state)
        return state, (state.position, info.is_divergent)

    return jax.lax.scan(draw, state, jax.random.split(drawing, count))[1]


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    rtol, count = (0.05, 400) if args.quick else (0.005, 4000)
    surface = js.response_surface(build, RANGES, key=args.seed, rtol=rtol)
    data = jnp.asarray(measurements(args.seed, rtol / 2), float)
    best = likeliest(surface, data)
    print(f"L-BFGS took {best.nfev} evaluations.")
    # BlackJAX mixes integers and floats, and arrays of different ranks.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        free, diverged = sampled(surface, data, best.x, jax.random.key(args.seed), count)
        size = blackjax.diagnostics.effective_sample_size(free[None]).min()
    print(f"NUTS made {count} draws, worth {size:.0f}, and {diverged.sum()} diverged.")
    draws, peak = jax.vmap(parameters)(free), parameters(best.x)
    rows = [
        {"parameter": name, "truth": TRUTH[name], "likeliest": float(peak[name])}
        | {"mean": float(x.mean()), "deviation": float(x.std())}
        for name, x in draws.items()
    ]
    for row in rows:
        text = "{parameter} = {truth}: {likeliest:.3f}, and {mean:.3f} ± {deviation:.3f}"
        print(text.format(**row))

    figure = Figure(figsize=(11, 4), layout="constrained")
    whole, near = figure.subplots(1, 2)
    js.plot.surface(surface, ax=whole)
    for ax in (whole, near):
        ax.plot(*draws.values(), ".", color="C1", markersize=2, alpha=0.4, label="NUTS")
    near.plot(*peak.values(), "o", color="C0", label="L-BFGS")
    near.plot(*TRUTH.values(), "k+", markersize=12, label="truth")
    near.set(xlabel="amplitude", ylabel="radius")
    near.legend()
    figure.suptitle("Taylor–Green flow, ε = 0.4, a ball")
    save_figure(figure, args.out / "inference.png")
    save_table(rows, args.out / "inference.csv")
    gaps = [
        abs(x[y] - x["truth"]) / x["deviation"] for x in rows for y in ("mean", "likeliest")
    ]
    if not max(gaps) <= 3 or diverged.any():
        sys.exit("The values are over three deviations from the truth, or a draw diverged.")


if __name__ == "__main__":
    main()
