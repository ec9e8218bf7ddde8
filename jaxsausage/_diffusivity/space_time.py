"""The axes of the cell problem's grid. A flow that varies in time adds one, the last."""

from typing import NamedTuple, Self

import numpy as np

from .._flows.base import AbstractFlow


class Domain(NamedTuple):
    """The `dim` axes of a flow's grid, which has more than one point only along `axes`."""

    flow: AbstractFlow
    dim: int
    axes: tuple[int, ...]

    @classmethod
    def of(cls, flow: AbstractFlow) -> Self:
        if flow.turn_rate is None or not flow.axes:
            return cls(flow, flow.dim, flow.axes)
        return cls(flow, flow.dim + 1, (*flow.axes, flow.dim))

    @property
    def has_time(self) -> bool:
        return self.dim > self.flow.dim

    def bandwidth(self, axis: int) -> int | None:
        bandwidth = self.flow.bandwidth
        return bandwidth[axis] if bandwidth and axis < self.flow.dim else None

    def with_time(self, points: np.ndarray) -> np.ndarray:
        """Return the numbers of `points` in space, and then in time if time is an axis."""
        if not self.has_time:
            return points
        return np.append(points, self.flow.least_instants(points))  # pyright: ignore
