import math

import numpy as np
import pytest

import jaxsausage as js
from jaxsausage._growth import calibrate
from jaxsausage._sde.diffusion import parameter, with_parameter

from ..support.assertions import assert_agrees
from ..support.growth import BALL, CELLS


@pytest.mark.parametrize(
    ("vary", "start", "bounds", "truth"),
    [
        ("amplitude", (3, 0.25, 1), None, 1),
        ("amplitude", (0, 0.25, 1), (-4, 0), -1),
        ("radius", (1, 0.25, 0.2), None, 1),
        ("scale", (1, 0.25, 0.4), None, 2.5),
        ("epsilon", (1, 0.6, 1), (0.2, 1), 0.25),
    ],
)
def test_calibrate_recovers_what_was_planted(vary, start, bounds, truth):
    process, shape = js.Diffusion(js.TaylorGreen(start[0]), start[1]), js.Ball(start[2])
    planted = js.growth_rate(CELLS, BALL, key=77, rtol=0.005)
    found = js.calibrate(process, shape, rate=planted, vary=vary, bounds=bounds, key=0)
    # Both rates have an error of 0.5%, which the root has over γ's elasticity in it.
    elasticity = {"amplitude": 0.41, "epsilon": 1.18}.get(vary, 1.11)
    assert_agrees(found, truth, rtol=1.25 * math.hypot(0.005, 0.005) / elasticity)
    assert 0.003 < found.error / abs(truth) < 0.03


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rate": 0.2}, "not reached.*closest was γ = 0.39"),
        ({"rate": 3, "bounds": (0.5, 2)}, "not reached for amplitude from 0.5 to 2"),
        ({"rate": -1}, "rate = -1 is not positive"),
        ({"rate": 1, "vary": "period"}, "'period' cannot be varied"),
        ({"rate": 1, "bounds": (2, 1)}, "low < high"),
    ],
)
def test_calibrate_refuses(settings, message):
    with pytest.raises(ValueError, match=message):
        js.calibrate(CELLS, BALL, key=0, **settings)


# The law of γ in the parameter, the start, and the root at which the search should end.
LAWS = {
    "flat at first": ("amplitude", lambda a: (1 + (5 * a) ** 2) ** 0.2, 0.02, 1.0),
    "steep": ("radius", lambda r: r**1.4 / (1 + r) ** 0.4, 30.0, 0.7),
    "falling": ("epsilon", lambda e: 1 / e + e**2, 0.1, 0.3),
    "rising beyond a minimum": ("epsilon", lambda e: 1 / e + e**2, 5.0, 2.0),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_error_holds_and_each_trial_is_one_run(name, monkeypatch):
    vary, law, start, root = LAWS[name]
    random, runs = np.random.default_rng(list(LAWS).index(name)), []

    def stand_in(process, shape, *, rtol, **_):
        runs.append(law(float(parameter(process, shape, vary))))
        value, error = runs[-1] * (1 + rtol * random.normal()), rtol * runs[-1]
        return js.Estimate(value, error, js.Status.successful, {"bias": 0.0})

    monkeypatch.setattr(calibrate, "growth_rate", stand_in)
    model = with_parameter(CELLS, BALL, vary, start)
    found = [js.calibrate(*model, rate=law(root), vary=vary, key=0) for _ in range(50)]
    scores = np.array([(x.value - root) / x.error for x in found])
    assert abs(scores.mean()) < 3 / 50**0.5
    assert 0.6 < scores.std() < 1 + 3 / 100**0.5
    assert len(runs) == sum(x.settings["iterations"] for x in found) < 50 * 12
