import math
from types import SimpleNamespace

import numpy as np

from experiments.validation import known

from ..support.assertions import assert_agrees

GRID = {"amplitude": [0, 1], "radius": [0.3, 1, 3], "key": 0}
ROW = {"amplitude": [0], "radius": GRID["radius"], "key": 0}


def estimate_of(results, name):
    return SimpleNamespace(value=results[name], error=results[f"{name}_error"])


def assert_holds_the_known_values(results):
    radii = np.array(GRID["radius"])
    molecular = math.tau * 0.25**2 * radii
    truth = [molecular, [r * known.TAYLOR_GREEN[r][0] for r in radii]]
    assert results.growth_rate.dims == ("amplitude", "radius")
    assert_agrees(estimate_of(results, "growth_rate"), truth, errors=3.5)
    np.testing.assert_allclose(results.molecular_capacity, [molecular] * 2, rtol=1e-5)
    np.testing.assert_allclose(
        results.effective_capacity, [molecular, 1.40515 * radii], rtol=1e-4
    )
    np.testing.assert_allclose(
        results.effective_diffusivity[1, 0, 0, 0], known.DIFFUSIVITY, rtol=1e-4
    )
    np.testing.assert_allclose(results.dt * results.steps, results.horizon)
    assert results.met_rtol.all()
