"""Finding the corner that γ has where the obstacles rest in the mean flow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize

from .ranges import Ranges

_STEP = 0.02  # A velocity is compared at coordinates that are this far apart.


class Corner(NamedTuple):
    """A point of the corner and a sentence that names it, if there is one."""

    point: Float[np.ndarray, " k"] | None = None
    text: str = ""


def corner_of(
    velocity_at: Callable[[Float[np.ndarray, " k"]], Float[np.ndarray, " d"]],
    ranges: Ranges,
    probes: Float[np.ndarray, "n k"],
) -> Corner:
    """Return where the relative velocity passes through zero, if it does.

    γ grows there as the speed does. That corner is named however slight it is.
    """

    def velocity(coordinates: Float[np.ndarray, " k"]) -> Float[np.ndarray, " d"]:
        return velocity_at(ranges.points(coordinates))

    velocities = np.array([*map(velocity, probes)])
    if not (unit := np.ptp(velocities, axis=0).max()):
        return Corner()
    # SciPy's differences are relative, so the cube is moved away from the origin.
    start = 2 + 0.9 * probes[np.linalg.norm(velocities, axis=1).argmin()]
    options = {"bounds": (1, 3), "diff_step": 1e-3, "max_nfev": 30}
    rest = optimize.least_squares(lambda x: velocity(x - 2) / unit, start, **options).x - 2
    moves = _STEP * np.r_[np.eye(len(ranges)), -np.eye(len(ranges))]
    near = np.array([*map(velocity, rest + moves)])
    speeds = np.linalg.norm(near, axis=1)
    is_moving = speeds > 10 * np.linalg.norm(velocity(rest))
    directions = near[is_moving] / speeds[is_moving, None]
    # A speed that falls to zero and rises again has a corner too, if it does so linearly.
    nearer = np.linalg.norm([velocity(rest + x / 4) for x in moves], axis=1)
    rebounds = (is_moving & (nearer > speeds / 6)).reshape(2, -1).all(0).any()
    if not rebounds and (directions @ directions.T).min(initial=1) > 0.9:
        return Corner()
    point = ranges.points(rest)
    point *= abs(point) > 1e-2 * np.array([axis.scale for axis in ranges])
    where = ranges.text(point, is_moving.reshape(2, -1).any(0))
    text = f"γ has a corner at {where}, where the obstacles rest in the mean flow."
    return Corner(point, text)
