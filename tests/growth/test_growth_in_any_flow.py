import subprocess
import sys
from pathlib import Path

import pytest

import jaxsausage as js

from ..support.assertions import assert_agrees
from ..support.flows import abc_as


@pytest.mark.parametrize("kind", ["fourier", "custom", "grid"])
def test_abc_in_other_forms_has_its_growth_rate(kind):
    rate = js.growth_rate(js.Diffusion(abc_as(kind), 1), js.Ball(), key=0, rtol=0.005)
    assert_agrees(rate, 12.794, 0.005, bias=0.002, rtol=0.005)


ROUGH_GRID = """
import resource, sys
import jaxsausage as js
from tests.support.flows import random_samples

process = js.Diffusion(js.GridFlow(random_samples((64, 64, 64), -11 / 6)), 0.7)
diffusivity = js.effective_diffusivity(process)
rate = js.growth_rate(process, js.Ball(), key=0, rtol=0.02)
assert diffusivity.status == rate.status == js.Status.successful
far = js.capacity(js.Ball(), covariance=diffusivity).value
assert js.capacity(js.Ball(), epsilon=0.7).value < rate.value < far * 1.06
unit = 1 if sys.platform == "darwin" else 1024
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit)
"""


@pytest.mark.slow
def test_a_random_grid_of_64_cubed_fits_in_4_gb():
    root = Path(__file__).parents[2]
    # A child on Linux inherits its parent's peak, so a small shell stands between them.
    command = ["sh", "-c", '"$@"; exit', "sh", sys.executable, "-c", ROUGH_GRID]
    peak = subprocess.check_output(command, cwd=root)
    assert int(peak) < 4e9
