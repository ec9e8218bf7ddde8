import pytest

import jaxsausage as js

from ..support.growth import BALL, CELLS
from .common import GRID


@pytest.fixture(scope="package")
def unbroken():
    return js.sweep(CELLS, BALL, **GRID)


@pytest.fixture
def at_each_point(monkeypatch):
    """Calls a function of the radius before each point's work."""

    def install(hook):
        def growth_rate(process, shape, **options):
            hook(round(float(shape.radius), 3))
            return js.growth_rate(process, shape, **options)

        monkeypatch.setattr("jaxsausage._sweep.sweep.growth_rate", growth_rate)

    return install
