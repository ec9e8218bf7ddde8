"""Pictures of flows, shapes, sausages and results. They need the `plot` extra, matplotlib.

Each function draws on `ax`, or on a new figure, and returns the Axes.
"""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "jaxsausage.plot needs matplotlib. Install it, or jaxsausage's `plot` extra: "
        "pip install matplotlib",
        name="matplotlib",
    ) from error

from ._flow import flow, local_capacity
from ._results import growth_curve, solution_slice, survival
from ._sausage import sausage
from ._shape import shape
from ._surface import surface

__all__ = [
    "flow",
    "growth_curve",
    "local_capacity",
    "sausage",
    "shape",
    "solution_slice",
    "surface",
    "survival",
]
