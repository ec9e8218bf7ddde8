"""Fitting the obstacles' radius and intensity to a noisy survival curve, with optax.

The late decay fixes only the product ργ(r). The volume that the obstacles fill, and the
quick loss beside them at early times, tell the two apart. This exits with a failure if
either is more than three errors from the value that made the data.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from tqdm import trange

import jaxsausage as js

from ..common import parser, save_figure, save_table

PROCESS = js.Diffusion(js.TaylorGreen(), epsilon=0.25)
TIMES = np.array([0, 1, 2, 4, 8, 16, 24, 32, 48, 64])
TRUTH, GUESS = np.array([1.0, 0.03]), np.array([0.7, 0.06])
NOISE = 0.01  # Of each measurement.


def curve(logs, key, paths):
    radius, intensity = jnp.exp(logs)
    obstacles = js.Obstacles(js.Ball(radius), intensity)
    return js.survival(PROCESS, obstacles, TIMES, key=key, paths=paths)


def jacobian(logs, key, paths):
    return np.asarray(jax.jacfwd(lambda x: curve(x, key, paths).value)(logs), float)


def fit(data, keys, paths):
    """The mean of the later iterates, and its error from their gradients' noise."""
    logs, steps = jnp.log(GUESS), len(keys) - 1
    # Without this the valley along ργ(r) = constant takes hundreds of steps.
    slopes = jacobian(logs, keys[-1], 4 * paths) / NOISE
    scaling = jnp.asarray(np.linalg.inv(slopes.T @ slopes), float)
    optimiser = optax.chain(
        optax.stateless(lambda gradient, _: scaling @ gradient),
        optax.clip_by_global_norm(0.5),
        optax.sgd(0.6),
    )

    def loss(logs, key):
        return jnp.sum(((curve(logs, key, paths).value - data) / NOISE) ** 2) / 2

    state, visited, gradients = optimiser.init(logs), [], []
    for step in trange(steps, disable=None):
        gradients.append(jax.grad(loss)(logs, keys[step]))
        visited.append(logs)
        update, state = optimiser.update(gradients[-1], state)
        logs = optax.apply_updates(logs, update)
    later = slice(steps // 2, None)
    return np.mean(visited[later], 0), np.array(gradients[later], float)


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    steps, paths = (4, 512) if args.quick else (24, 8192)
    keys = jax.random.split(jax.random.key(args.seed), steps + 4)
    exact = curve(jnp.log(TRUTH), keys[0], 16 * paths).value
    data = exact + NOISE * np.random.default_rng(args.seed).normal(size=len(TIMES))
    logs, gradients = fit(jnp.asarray(data), keys[3:], paths)

    slopes = jacobian(jnp.asarray(logs), keys[1], 4 * paths) / NOISE
    covariance = np.linalg.inv(slopes.T @ slopes)
    # The optimiser's own noise, and how far it still is from the least, add to the data's.
    moves = gradients @ covariance
    own = moves.var(0, ddof=1) / len(moves) + moves.mean(0) ** 2
    values = np.exp(logs)
    errors = values * np.sqrt(covariance.diagonal() + own)
    columns = ("radius", "intensity"), TRUTH, GUESS, values, errors
    names = "parameter", "truth", "guess", "fit", "error"
    rows = [dict(zip(names, x, strict=True)) for x in zip(*columns, strict=True)]
    for row in rows:
        print("{parameter}: {fit:.4g} ± {error:.2g}, made with {truth:g}".format(**row))

    figure = Figure(figsize=(6, 4))
    ax = figure.subplots()
    ax.errorbar(TIMES, data, NOISE, fmt="o", color="black", markersize=3, label="data")
    for label, at in (("first guess", GUESS), ("fit", values)):
        survival = curve(jnp.log(at), keys[2], 4 * paths).value
        ax.plot(TIMES, survival, label=f"{label}: r = {at[0]:.2f}, ρ = {at[1]:.3f}")
    ax.set(xlabel="time", ylabel="survival", title="Taylor–Green flow, ε = 0.25")
    ax.legend()
    save_figure(figure, args.out / "fit_survival.png")
    save_table(rows, args.out / "fit_survival.csv")
    if not args.quick and np.any(abs(values - TRUTH) > 3 * errors):
        sys.exit("The fit is more than three errors from the truth.")


if __name__ == "__main__":
    main()
