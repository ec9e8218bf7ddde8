"""The checks on `build` and on the ranges, which precede any run."""

import jax
import numpy as np
import pytest

import jaxsausage as js
from jaxsausage._surface import study

from ..support.surfaces import RADII, cells, replace_runs

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize(
    ("build", "ranges", "error", "message"),
    [
        (cells, {}, ValueError, "has 0 parameters"),
        (cells, dict.fromkeys("abcde", (1, 2)), ValueError, "has 5 parameters"),
        (cells, [(1, 2)], TypeError, "Pass a dict"),
        (cells, {1: (1, 2)}, TypeError, "Pass a string"),
        (cells, {"radius": (1, 1)}, ValueError, "is empty"),
        (cells, {"radius": (2, 1)}, ValueError, "is reversed"),
        (cells, {"radius": ()}, ValueError, "Pass a pair"),
        (cells, {"radius": (1, 2, 3)}, ValueError, "Pass a pair"),
        (cells, {"radius": (1, np.inf)}, ValueError, "not finite"),
        (cells, {"radius": (1, 1 + 1e-6)}, ValueError, "too narrow"),
        (cells, {"radius": (0, 1)}, ValueError, "not positive"),
        (
            cells,
            RADII | {"amplitud": (1, 2)},
            ValueError,
            "'amplitud', but build makes no use",
        ),
        (
            lambda at: cells({"radius": at["size"]}),
            RADII,
            ValueError,
            "build asks for 'size'",
        ),
        (lambda at: cells(at)[0], RADII, TypeError, "returns a Diffusion"),
        (cells({}), RADII, TypeError, "build is a tuple"),
    ],
)
def test_bad_input_is_refused_before_any_run(
    monkeypatch, tmp_path, build, ranges, error, message
):
    monkeypatch.setattr(study, "growth_rate", pytest.fail)
    with pytest.raises(error, match=message):
        js.response_surface(build, ranges, key=0, store=tmp_path / "a.nc")
    assert not [*tmp_path.iterdir()]


def test_a_parameter_inside_a_users_function_counts_as_used(monkeypatch):
    def build(at):
        flow = js.CustomFlow(
            lambda x: jax.numpy.sin(x[::-1]) * np.array([at["x"], 0, 1], x.dtype)
        )
        return js.Diffusion(flow, 1.0, obstacle_velocity=[0, 0, 0]), js.Ball()

    replace_runs(monkeypatch)
    assert js.response_surface(build, {"x": (1, 2)}, key=0).status == js.Status.successful
    with pytest.raises(ValueError, match="'y', but build makes no use"):
        js.response_surface(build, {"x": (1, 2), "y": (1, 2)}, key=0)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_the_runs_cannot_be_traced(transform):
    def made(epsilon):
        return js.response_surface(
            lambda at: cells(at | {"epsilon": epsilon}), RADII, key=0
        )

    with pytest.raises(ValueError, match="under jit or vmap|traced model"):
        transform(made)(0.5)
