"""A derivative at zero from four noisy values, and what that leaves out."""

from typing import Any, NamedTuple, Self

import numpy as np

from ..._core.transforms import namespace
from ..._core.types import ScalarLike
from ..._sde.discretisation import as_array

_OFFSETS = -1, 1, -2, 2
_CONVERGING = 0.03  # At this share of the slope, a correction may be wholly wrong.


class Stencil(NamedTuple):
    """The cubic through four `nodes`, of which the two inner nodes come first."""

    nodes: Any
    step: Any

    @classmethod
    def of(cls, step: ScalarLike, least: ScalarLike = -np.inf) -> Self:
        """Return a central stencil, shifted up if a node would fall below `least`."""
        shift = namespace(least).maximum(least + 2 * step, 0)
        return cls(step * as_array(_OFFSETS) + shift, step)

    def _others(self) -> list[list[Any]]:
        return [[x for j, x in enumerate(self.nodes) if j != i] for i in range(4)]

    @property
    def _cubic(self) -> Any:
        """Return the weights that give the cubic's leading coefficient."""
        pairs = zip(self.nodes, self._others(), strict=True)
        gaps = [(x - a) * (x - b) * (x - c) for x, (a, b, c) in pairs]
        return 1 / namespace(self.nodes).stack(gaps)

    @property
    def weights(self) -> Any:
        products = [a * b + b * c + c * a for a, b, c in self._others()]
        return namespace(self.nodes).stack(products) * self._cubic

    def truncation(
        self, values: np.ndarray, errors: np.ndarray, scale: float
    ) -> tuple[float, float]:
        """Return an allowance for the higher terms, and the part of it that is not noise.

        The cubic term is measured, and each further term is taken to be nearly as large. If
        the cubic term is not small beside the slope's `scale`, the series may not converge.
        """
        weights = self._cubic * self.step**2
        measured, noise = abs(weights @ values), np.linalg.norm(weights * errors)
        signal, nodes = max(measured - 2 * noise, 0), self.nodes / self.step
        fourth = abs(sum(a * b * c for a, b, c in self._others())) / self.step**3 / 4
        share = np.hypot(fourth + abs(nodes.prod()) / 20, signal / (_CONVERGING * scale))
        return float(share * measured), float(share * signal)
