"""A known response in place of the paths, so that many surfaces can be fitted quickly."""

import types

import jax
import numpy as np

import jaxsausage as js
from jaxsausage._surface import study

RADII = {"radius": (0.05, 10)}
PLANE = {"amplitude": (0.1, 4), "radius": (0.05, 10)}
NOISE, BIAS = 0.85, 0.2  # These are shares of a run's rtol, much as in `growth_rate`.


def cells(at):
    flow = js.TaylorGreen(at.get("amplitude", 1.0))
    velocity = [at.get("wind", 0.0), 0, at.get("speed", 0.0)]
    process = js.Diffusion(flow, at.get("epsilon", 0.4), obstacle_velocity=velocity)
    return process, js.Ball(at.get("radius", 1.0))


def smooth_rate(amplitude=1.0, radius=1.0, epsilon=0.4, speed=0.0, xp=np):
    """It has the limits and the crossovers of a true γ."""
    peclet = amplitude / epsilon**2
    size = radius * (1 + peclet**2) ** 0.25
    gain = 1 + ((1 + peclet**2 / 4) ** 0.18 - 1) * size / (size + 1.5)
    return 2 * np.pi * epsilon**2 * radius * gain * xp.sqrt(1 + speed * radius)


def smooth_diffusivity(amplitude=1.0, epsilon=0.4, **others):
    gain = (1 + amplitude**2 / epsilon**4) ** 0.25
    return epsilon**2 * np.array(
        [[gain, (gain - 1) / 3, 0], [(gain - 1) / 3, gain, 0], [0, 0, 1]]
    )


def numbers_of(process, shape=None):
    at = {"amplitude": process.flow.amplitude, "epsilon": process.epsilon}
    at["speed"] = np.linalg.norm(process.obstacle_velocity)
    return {
        k: float(x) for k, x in (at | ({"radius": shape.radius} if shape else {})).items()
    }


def replace_runs(
    patch, rate=smooth_rate, lean=-0.4, cost=lambda **at: 1.0, bias=BIAS, least_bias=0
):
    """Make each run draw `rate` with noise, and `lean` times its allowance for bias.

    It returns a list that gains each run's numbers.
    """
    calls = []

    def growth_rate(process, shape, *, key, rtol, max_steps, **options):
        at = numbers_of(process, shape)
        if (steps := int(300 * cost(**at) / rtol**2)) > max_steps:
            raise study.LimitError(f"It is beyond max_steps = {max_steps:g}.")
        calls.append(at | {"rtol": rtol})
        random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        noise, allowance = (
            min(NOISE, np.sqrt(1 - bias**2)) * rtol,
            max(bias * rtol, least_bias),
        )
        value = rate(**at) * (1 + noise * random.normal() + lean * allowance)
        settings = {"bias": allowance * value, "total_steps": steps}
        error = np.hypot(noise, allowance) * value
        return types.SimpleNamespace(value=value, error=error, settings=settings)

    def effective_diffusivity(process, **options):
        value = smooth_diffusivity(**numbers_of(process))
        return types.SimpleNamespace(value=value, error=1e-6 * value[0, 0] + 0 * value)

    patch.setattr(study, "growth_rate", growth_rate)
    patch.setattr(study, "effective_diffusivity", effective_diffusivity)
    return calls


def random_points(ranges, count, seed=0):
    random = np.random.default_rng(seed)

    def drawn(low, high):
        if low * high > 0:
            return low * (high / low) ** random.uniform(size=count)
        return random.uniform(low, high, count)

    return {name: drawn(*x) for name, x in ranges.items()}


def scores(estimate, truth):
    return (np.asarray(estimate.value, float) - truth) / np.asarray(estimate.error, float)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
