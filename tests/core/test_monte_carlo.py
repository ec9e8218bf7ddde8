import contextlib
from types import SimpleNamespace

import numpy as np
import pytest

import jaxsausage as js
from jaxsausage._core import monte_carlo
from jaxsausage._core.monte_carlo import Budget, Cost, Progress

COST = Cost(steps=10, floats=1)


def budget(paths=None, rtol=None, max_steps=1e9, max_bytes=1e9):
    return Budget.of("test", rtol, paths, max_steps, max_bytes, False, True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("seconds", "is_long"), [(0.062, False), (1, True)])
def test_costly_steps_warn_by_their_pace_but_compiling_does_not(
    seconds, is_long, monkeypatch
):
    clock = iter(1000 + seconds * np.arange(100))  # The first batch took 1000 s.
    monkeypatch.setattr(monte_carlo, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    progress = Progress(budget())
    progress.expect(drawn=0, stop=5000, samples=100_000, cost=COST)
    told = pytest.warns(RuntimeWarning, match="16.6 minutes or more.* 1e\\+06 steps")
    with told if is_long else contextlib.nullcontext([0]) as caught:
        for _ in range(50):
            progress.update(100)
    assert len(caught) == 1


def test_a_refusal_names_each_limit_that_is_passed():
    budget(max_steps=1000, max_bytes=400).check("This", COST, 100)
    with pytest.raises(ValueError, match=r"This would take .* raise max_steps\.$"):
        budget(max_steps=1000).check("This", COST, 101)
    with pytest.raises(ValueError, match=r"raise max_steps and max_bytes\.$"):
        budget(max_steps=1000, max_bytes=400).check("This", COST, 101)


def test_the_bias_is_a_quarter_of_rtol_and_never_loose():
    biases = [budget(rtol=x).bias for x in (0.002, None, 0.04, 0.5)]
    assert biases == [0.0005, 0.0025, 0.005, 0.01]


@pytest.mark.parametrize("name", ["paths", "rtol", "max_steps", "max_bytes"])
@pytest.mark.parametrize("value", [0, np.nan])
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(ValueError, match=f"{name} = {value}"):
        budget(**{name: value})


def test_bars_are_silent_off_a_terminal_unless_asked_for(capsys):
    process = js.Diffusion(js.Still(), 1)
    js.sample_paths(process, key=0, horizon=1, dt=1)
    assert capsys.readouterr().err == ""
    js.sample_paths(process, key=0, horizon=1, dt=1, progress=True)
    assert "100%" in capsys.readouterr().err
