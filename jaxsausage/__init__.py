"""Diffusion in a periodic flow among sparse random obstacles, in JAX."""

import importlib as _importlib
import typing as _typing

from ._capacity.capacity import capacity as capacity
from ._core.compiling import compiler_options as compiler_options
from ._core.estimate import Estimate as Estimate
from ._core.status import Status as Status
from ._diffusivity.effective_diffusivity import (
    effective_diffusivity as effective_diffusivity,
)
from ._files.bod import read_bod as read_bod
from ._files.read import read_shape as read_shape
from ._flows.base import AbstractFlow as AbstractFlow
from ._flows.fourier import FourierFlow as FourierFlow
from ._flows.functions import CustomFlow as CustomFlow, UnsteadyFlow as UnsteadyFlow
from ._flows.grid import GridFlow as GridFlow
from ._flows.named import (
    ABC as ABC,
    ChildressSoward as ChildressSoward,
    Shear as Shear,
    Still as Still,
    TaylorGreen as TaylorGreen,
)
from ._growth.calibrate import calibrate as calibrate
from ._growth.gradient import (
    Sensitivity as Sensitivity,
    growth_rate_gradient as growth_rate_gradient,
    sensitivity as sensitivity,
)
from ._growth.growth_rate import growth_rate as growth_rate, plan as plan
from ._growth.local_capacity import local_capacity as local_capacity
from ._growth.plan import Plan as Plan
from ._perforated.hitting import Hits as Hits, hitting_times as hitting_times
from ._perforated.homogenized import Homogenized as Homogenized, homogenize as homogenize
from ._perforated.obstacles import (
    ObstacleField as ObstacleField,
    Obstacles as Obstacles,
    PoissonField as PoissonField,
)
from ._perforated.solutions import (
    mean_solution as mean_solution,
    solution as solution,
    survival as survival,
)
from ._sausage.mean_volume import mean_overlap as mean_overlap, mean_volume as mean_volume
from ._sde.diffusion import Diffusion as Diffusion
from ._sde.expectation import expectation as expectation
from ._sde.sample import Paths as Paths, sample_paths as sample_paths
from ._sde.solvers import Splitting as Splitting, sde_terms as sde_terms
from ._shapes.base import AbstractShape as AbstractShape
from ._shapes.custom import CustomShape as CustomShape
from ._shapes.ellipsoid import Ellipsoid as Ellipsoid
from ._shapes.mesh import Mesh as Mesh
from ._shapes.mixture import Mixture as Mixture
from ._shapes.solids import (
    Ball as Ball,
    Box as Box,
    Cylinder as Cylinder,
    HexPrism as HexPrism,
)
from ._shapes.unions import Balls as Balls, Union as Union
from ._shapes.voxels import Voxels as Voxels
from ._subcubes.volume import (
    SausageMask as SausageMask,
    sausage_mask as sausage_mask,
    sausage_volume as sausage_volume,
)
from ._surface.response_surface import (
    load_surface as load_surface,
    response_surface as response_surface,
)
from ._surface.surface import ResponseSurface as ResponseSurface
from ._sweep.sweep import sweep as sweep

__version__ = "0.2.0"

# `plot` is left out, so that `from jaxsausage import *` needs no matplotlib.
__all__ = [
    "ABC",
    "AbstractFlow",
    "AbstractShape",
    "Ball",
    "Balls",
    "Box",
    "ChildressSoward",
    "CustomFlow",
    "CustomShape",
    "Cylinder",
    "Diffusion",
    "Ellipsoid",
    "Estimate",
    "FourierFlow",
    "GridFlow",
    "HexPrism",
    "Hits",
    "Homogenized",
    "Mesh",
    "Mixture",
    "ObstacleField",
    "Obstacles",
    "Paths",
    "Plan",
    "PoissonField",
    "ResponseSurface",
    "SausageMask",
    "Sensitivity",
    "Shear",
    "Splitting",
    "Status",
    "Still",
    "TaylorGreen",
    "Union",
    "UnsteadyFlow",
    "Voxels",
    "calibrate",
    "capacity",
    "compiler_options",
    "effective_diffusivity",
    "expectation",
    "growth_rate",
    "growth_rate_gradient",
    "hitting_times",
    "homogenize",
    "load_surface",
    "local_capacity",
    "mean_overlap",
    "mean_solution",
    "mean_volume",
    "plan",
    "read_bod",
    "read_shape",
    "response_surface",
    "sample_paths",
    "sausage_mask",
    "sausage_volume",
    "sde_terms",
    "sensitivity",
    "solution",
    "survival",
    "sweep",
]

if _typing.TYPE_CHECKING:
    from . import plot as plot
else:

    def __getattr__(name: str) -> object:
        # `plot` needs matplotlib, so it is loaded on first use.
        if name == "plot":
            return _importlib.import_module(".plot", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
