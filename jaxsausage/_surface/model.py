"""A user's `build` over a surface's ranges, with the checks that precede any run."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._core.functions import lifted
from .._core.transforms import has_tracers
from .._growth.growth_rate import Build, built
from .._sde.diffusion import Diffusion
from .._shapes.base import AbstractShape
from .corner import corner_of
from .design import spread
from .ranges import Ranges


class Model:
    """The process and the shape at each point of the `ranges`."""

    def __init__(self, build: Build, ranges: Ranges):
        self._build, self.ranges, k = build, ranges, len(ranges)
        # A range that leaves the model's own is likeliest to show that at a vertex.
        vertices = spread(k, 2**k)
        dims = {self(x)[0].dim for x in ranges.points(vertices)}
        if len(dims) > 1:
            raise ValueError(f"build gives the dimensions {sorted(dims)}. Keep to one.")
        (self.dim,) = dims
        self._refuse_unused()
        self.corner = corner_of(self._velocity, ranges, spread(k, 2**k + 8))

    def __call__(self, point: Float[np.ndarray, " k"]) -> tuple[Diffusion, AbstractShape]:
        try:
            model = built(self._build, self.ranges.at(point))
        except KeyError as error:
            raise ValueError(
                f"build asks for {error}, but ranges has only {[*self.ranges.as_dict()]}."
            ) from error
        except Exception as error:
            error.add_note(f"build was called at {self.ranges.text(point)}.")
            raise
        if has_tracers(model):
            raise ValueError(
                "build gives a traced model. Differentiate the finished surface instead."
            )
        return model

    def _refuse_unused(self) -> None:
        point = self.generic(1)
        usual = lifted(self(point))
        for j, axis in enumerate(self.ranges):
            is_moved = np.arange(len(point)) == j
            moved = (np.where(is_moved, x, point) for x in (axis.low, axis.high))
            if all(eqx.tree_equal(lifted(self(x)), usual) for x in moved):
                raise ValueError(
                    f"ranges has {axis.name!r}, but build makes no use of it. Check its "
                    "name, or leave it out."
                )

    def generic(self, multiple: int) -> Float[np.ndarray, " k"]:
        """Return one of a sequence of points, at which no parameter should hide another."""
        low, high = np.transpose([*self.ranges.as_dict().values()])
        return low + (high - low) * (multiple * np.sqrt([2, 3, 5, 7])[: len(low)] % 1)

    def _velocity(self, point: Float[np.ndarray, " k"]) -> Float[np.ndarray, " d"]:
        velocity = self(point)[0].relative_velocity
        return np.zeros(self.dim) if velocity is None else np.asarray(velocity, float)
