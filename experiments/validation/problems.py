"""Seeded random problems, each with a second way to its growth rate."""

import dataclasses
import math

import numpy as np
from scipy.spatial.transform import Rotation

import jaxsausage as js

from . import known

PAIRINGS = ("stretch", "rotation", "doubled period", "reversal", "exact rate", "C program")
MOTIONS = ("steady", "drift", "settling", "oscillation", "all three")
_MOTION_SHARES = (0.4, 0.15, 0.15, 0.15, 0.15)
_SHARES = (0.25, 0.15, 0.15, 0.15, 0.15, 0.15)
# The axes that a flow varies along, and its most waves in a period.
_FLOWS = (((0, 1, 2), 1), ((0, 1, 2), 4), ((0, 1), 3))
_MODES = 3
_SHAPES = {
    "stretch": ("ball", "ellipsoid", "box"),
    "rotation": ("ball", "cylinder"),
    "doubled period": ("ball", "prism"),
    "reversal": ("beads",),
    "exact rate": ("ball", "ellipsoid", "box", "cylinder"),
    "C program": ("ball", "cube"),
}


@dataclasses.dataclass(frozen=True)
class Problem:
    """γ of `model` is `factor` times that of `twin`, which may be a model or a recipe.

    `peclet` is U/κk for the rms speed, the mean diffusivity and k = 2π/period. `size` is
    the shape's half-width in periods, and `ratio` that of the noise's extreme variances.
    For a stretch, the first two describe the twin. For a ball that moves in still fluid,
    `twin` is its exact rate.
    """

    pairing: str
    flow: str
    shape: str
    peclet: float
    size: float
    ratio: float
    model: tuple
    twin: tuple | float | None
    factor: float = 1.0
    motion: str = "steady"


def draw(seed, number):
    random = np.random.default_rng([seed, number])
    pairing = str(random.choice(PAIRINGS, p=_SHARES))
    kind = str(random.choice(_SHAPES[pairing]))
    peclet, size = _log_uniform(random, 0.1, 1000), _log_uniform(random, 0.002, 5)
    ratio = _log_uniform(random, 1, 1000)
    if pairing == "C program":
        return _named(random, kind)
    # Units must not matter either.
    period, variance = _log_uniform(random, 0.01, 100), _log_uniform(random, 0.01, 100)
    variances = ratio ** random.permutation([0, random.random(), 1])
    variances /= variances.mean()
    turn, tilt = Rotation.random(2, random).as_matrix()
    covariance = variance * (turn * variances) @ turn.T
    widths = size * period * 3 ** random.uniform(-0.5, 0.5, 3)
    shape = _shape(kind, widths, random)
    extra = np.random.default_rng([seed, number, 1])
    motion = str(extra.choice(MOTIONS, p=_MOTION_SHARES))
    if pairing == "exact rate" and motion != "steady":
        return _moving_ball(extra, motion, covariance, widths[0], size, ratio)
    if pairing == "exact rate":
        process = js.Diffusion(js.Still(), covariance=covariance)
        return Problem(
            pairing, "still", kind, 0, size, ratio, (process, shape.rotated(tilt)), None
        )

    axes, most = _FLOWS[random.integers(len(_FLOWS))]
    waves, cos, sin = _modes(random, axes, most)
    amplitude = peclet * variance / 2 * math.tau / period
    periods = np.full(3, period)

    drift, settling, sway, frequency = _motions(extra, amplitude, period)

    def process(waves=waves, map=np.eye(3), periods=periods, sign=1, covariance=None):  # noqa: B008
        flow = js.FourierFlow(
            waves, cos @ map.T, sin @ map.T, periods, amplitude=sign * amplitude
        )
        options = {
            "covariance": covariance,
            "epsilon": variance**0.5 if covariance is None else None,
        }
        if motion in ("oscillation", "all three"):
            flow = flow.oscillating(map @ sway, sign * frequency)
        if motion in ("drift", "all three"):
            options["drift"] = sign * map @ drift
        if motion in ("settling", "all three"):
            options["obstacle_velocity"] = sign * map @ settling
        return js.Diffusion(flow, **options)

    twin, factor = (process(), shape), 1.0
    if pairing == "stretch":
        s = variances**0.5
        stretched = (
            js.Box(2 * widths * s)
            if kind == "box"
            else js.Ellipsoid(np.asarray(shape.half_widths()) * s)
        )
        model = (
            process(
                map=np.diag(s), periods=periods * s, covariance=variance * np.diag(s**2)
            ),
            stretched,
        )
        factor = s.prod()
    elif pairing == "rotation":  # A quarter turn maps the period cell onto itself.
        q = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
        twin = process(covariance=covariance), shape.rotated(tilt)
        model = (
            process(waves @ q.T, q, covariance=q @ covariance @ q.T),
            shape.rotated(q @ tilt),
        )
    elif pairing == "doubled period":
        model, ratio = (process(2 * waves, periods=2 * periods), shape), 1
    else:
        model, ratio = (process(sign=-1), shape.reflected()), 1
    name = f"{len(axes)} axes, {most} waves"
    return Problem(pairing, name, kind, peclet, size, ratio, model, twin, factor, motion)


def _motions(random, speed, period):
    """A drift, the obstacles' velocity, a displacement and a frequency."""
    directions = Rotation.random(3, random).as_matrix()[:, 0]
    sizes = [
        _log_uniform(random, *x) for x in [(0.01, 3), (0.01, 3), (0.01, 0.3), (0.1, 10)]
    ]
    drift, settling, sway = directions * np.c_[sizes[:3]] * np.c_[[speed, speed, period]]
    return drift, settling, sway, sizes[3] * speed * math.tau / period


def _moving_ball(random, motion, covariance, width, size, ratio):
    """An ellipsoid that is a ball where the noise is the identity."""
    variances, axes = np.linalg.eigh(covariance)
    radius, peclet = width / variances.mean() ** 0.5, _log_uniform(random, 0.001, 10)
    shape = js.Ellipsoid(radius * variances**0.5).rotated(axes)
    direction, other = Rotation.random(2, random).as_matrix()[:, 0]
    u, w = (axes * variances**0.5 @ x * peclet / radius for x in (direction, other))
    motion = "drift" if motion == "oscillation" else motion
    options = {
        "drift": {"drift": u},
        "settling": {"obstacle_velocity": u},
        "all three": {"drift": u + w, "obstacle_velocity": w},
    }[motion]
    flow = js.Still().oscillating(w, 1) if motion == "all three" else js.Still()
    exact = variances.prod() ** 0.5 * known.ball_at_speed(peclet / radius, 1, radius)
    model = js.Diffusion(flow, covariance=covariance, **options), shape
    return Problem(
        "exact rate", "still", "ellipsoid", 0, size, ratio, model, exact, 1, motion
    )


def _named(random, kind):
    """What the C program can run in a few seconds: a named flow, and a ball or a cube."""
    name = str(random.choice(["taylor-green", "abc", "shear"]))
    flow, speed = {
        "taylor-green": (js.TaylorGreen, 0.5**0.5),
        "abc": (js.ABC, 3**0.5),
        "shear": (js.Shear, 0.5**0.5),
    }[name]
    peclet, size = _log_uniform(random, 0.1, 100), _log_uniform(random, 0.01, 1)
    epsilon, r = (2 * speed / peclet) ** 0.5, size * math.tau
    shape = js.Ball(r) if kind == "ball" else js.Box([2 * r] * 3)
    model = js.Diffusion(flow(), epsilon), shape
    return Problem(
        "C program", name, kind, peclet, size, 1, model, (name, 1, epsilon, kind, r)
    )


def _log_uniform(random, low, high):
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _modes(random, axes, most):
    """Wavevectors and coefficients, from the longest wave to the shortest. ⟨|v|²⟩ = 1."""
    waves = np.zeros((_MODES, 3), int)
    for row, reach in enumerate((1, (most + 1) // 2)):
        while not waves[row].any():
            waves[row, axes] = random.integers(-reach, reach + 1, len(axes))
    waves[-1, axes] = most * random.choice([-1, 1], len(axes))
    lengths = np.linalg.norm(waves, axis=1, keepdims=True)
    weights = lengths ** -random.uniform(0, 1.5)
    vectors = np.cross(random.normal(size=(2, _MODES, 3)), waves / lengths) * weights
    return waves, *vectors / np.sqrt((vectors**2).sum() / 2)


def _shape(kind, widths, random):
    a, b, _ = widths
    if kind == "beads":  # With no symmetry.
        return js.Balls(a * random.normal(size=(3, 3)) / 2, widths / 2)
    return {
        "ball": lambda: js.Ball(a),
        "ellipsoid": lambda: js.Ellipsoid(widths),
        "box": lambda: js.Box(2 * widths),
        "cylinder": lambda: js.Cylinder(a, 2 * b),
        "prism": lambda: js.HexPrism(a, 2 * b),
    }[kind]()
