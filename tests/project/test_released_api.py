"""Every released name and signature still works. Additions are welcome."""

import dataclasses
from pathlib import Path
from types import SimpleNamespace

import pytest

import jaxsausage as js

from ..support.api import broken_promises, incompatibilities, parse_signature

RELEASES = sorted((Path(__file__).parents[1] / "data").glob("api_*.txt"))
LINES = sorted({x for path in RELEASES for x in path.read_text("utf-8").splitlines()})
SETTINGS = [line for line in LINES if line.startswith("settings of ")]


def test_every_released_name_and_signature_holds():
    names = [line for line in LINES if line not in SETTINGS]
    assert len(RELEASES) >= 2
    assert len(names) > 400
    assert {line: faults for line in names if (faults := broken_promises(line))} == {}


@pytest.mark.parametrize("line", SETTINGS, ids=lambda line: line.split(":")[0])
def test_results_keep_their_released_settings(line):
    assert broken_promises(line) == []


OLD = "(a, b=1, *, key, rtol=0.01)"


@pytest.mark.parametrize(
    ("new", "faults"),
    [
        (OLD, []),
        ("(a, b=1, c=2, *, dt=None, rtol=0.01, key, **more)", []),
        ("(a=0, b=1, *, key=None, rtol=0.01)", []),
        ("(a, b=1, *, key)", ["rtol is gone"]),
        ("(x, b=1, *, key, rtol=0.01)", ["a is gone", "x is new and required"]),
        ("(a, *, b=1, key, rtol=0.01)", ["b is now keyword-only"]),
        ("(a, /, b=1, *, key, rtol=0.01)", ["a is now positional-only"]),
        ("(a, b=1, rtol=0.01, *, key)", ["rtol is now positional or keyword"]),
        ("(a, c=2, b=1, *, key, rtol=0.01)", ["b has moved"]),
        ("(a, b=1, *, key, rtol=0.02)", ["rtol has another default"]),
        ("(a, b, *, key, rtol=0.01)", ["b has another default"]),
        ("(a, b=1, *, key, dt, rtol=0.01)", ["dt is new and required"]),
    ],
)
def test_the_check_tells_a_break_from_an_addition(new, faults):
    assert incompatibilities(parse_signature(OLD), parse_signature(new)) == faults


@dataclasses.dataclass
class Disc:
    radius: float

    def area(self, scale=1):
        return scale * self.radius**2

    @property
    def dim(self):
        return 2


@pytest.mark.parametrize(
    ("line", "faults"),
    [
        ("Disc(radius)", []),
        ("Disc.radius", []),
        ("Disc.dim", []),
        ("Disc.area()", []),
        ("Ball(radius)", ["Ball is gone"]),
        ("Ball.radius", ["Ball.radius is gone"]),
        ("Disc.height", ["Disc.height is gone"]),
        ("Disc.__call__(x)", ["Disc.__call__ is gone"]),
        ("Disc(radius=1)", ["radius has another default"]),
        ("Disc.area(factor=1)", ["factor is gone"]),
        ("Disc.area", ["Disc.area is now a method"]),
        ("Disc.dim()", ["Disc.dim is no longer callable"]),
        ("settings of capacity: colour", ["colour is gone"]),
    ],
)
def test_the_check_finds_names_and_members(line, faults):
    assert broken_promises(line, SimpleNamespace(Disc=Disc)) == faults


def test_the_pin_notices_a_break_in_the_package_itself(monkeypatch):
    monkeypatch.delattr(js, "read_bod")
    monkeypatch.delattr(js.Obstacles, "sample")
    monkeypatch.setitem(js.calibrate.__kwdefaults__, "rtol", 0.01)
    faults = {x for line in LINES if line not in SETTINGS for x in broken_promises(line)}
    assert sorted(faults) == [
        "Obstacles.sample is gone",
        "read_bod is gone",
        "rtol has another default",
    ]
