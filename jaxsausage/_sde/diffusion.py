"""The process dX = (v(X, t) + U) dt + ε dW, its checks, and its parameters by name."""

import contextlib
import math
import operator
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arithmetic import norm
from .._core.checks import (
    all_finite,
    as_floats,
    as_positive,
    as_square,
    as_vector,
    expect,
    quote,
)
from .._core.compiling import jit
from .._core.printing import AbstractModel, call_text
from .._core.transforms import detached, is_abstract
from .._core.types import Numbers, Point, Scalar
from .._flows.base import AbstractFlow
from .._flows.grid import GridFlow
from .._flows.oscillating import Oscillating, pattern_of
from .._shapes.base import AbstractShape
from .._shapes.mixture import Mixture
from .._shapes.solids import Ball
from .noise import NOISES, converted, mark_of, one_noise

_ASYMMETRY = 1e-5  # This allows for a matrix product's rounding in float32.

PARAMETERS = ("amplitude", "radius", "scale", "epsilon", "settling_speed", "frequency")


class Diffusion(AbstractModel):
    """A particle carried by `flow` and shaken by noise: dX = (v + U) dt + ε dW.

    Give the noise in exactly one way. That is the leaf which `eqx.tree_at` replaces, and in
    which a gradient is taken. `epsilon` and `kappa` are each converted from the other, but
    are `None` where the conversion might be that of a gradient.

    Attributes:
        flow: The velocity field v.
        epsilon: ε. The generator is (ε²/2)Δ + v·∇.
        kappa: The molecular diffusivity κ = ε²/2, as in ∂c/∂t = κΔc.
        covariance: A symmetric positive definite matrix a, in place of ε²I.
        drift: The mean velocity U, or `None`. ā is the covariance about the mean.
        obstacle_velocity: The velocity w of all obstacles through the cells, or `None`.
            The sausage is then swept by X − w t. Paths and ā do not depend on w.
    """

    flow: AbstractFlow
    _kappa_mark: Float[Array, " 1"] | None = eqx.field(init=False, default=None)
    epsilon: Scalar | None
    kappa: Scalar | None
    covariance: Float[Array, "d d"] | None
    drift: Point | None
    obstacle_velocity: Point | None

    def __init__(
        self,
        flow: AbstractFlow,
        epsilon: Numbers | None = None,
        *,
        kappa: Numbers | None = None,
        covariance: Numbers | None = None,
        drift: Numbers | None = None,
        obstacle_velocity: Numbers | None = None,
    ):
        self.flow = expect("flow", flow, AbstractFlow, "a flow, such as TaylorGreen()")
        epsilon, kappa, covariance = one_noise(epsilon, kappa, covariance)
        self._kappa_mark = None
        self.epsilon = None if epsilon is None else as_positive("epsilon", epsilon)
        self.kappa = None if kappa is None else as_positive("kappa", kappa)
        dim = flow.dim
        self.covariance = None if covariance is None else as_covariance(covariance, dim)

        self.drift = as_velocity("drift", drift, flow.dim)
        self.obstacle_velocity = as_velocity("obstacle_velocity", obstacle_velocity, dim)

    def __check_init__(self):
        # Equinox would warn of a float that `__init__` sets and does not take.
        object.__setattr__(self, "_kappa_mark", mark_of(given_noise(self)))

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            value = super().__getattribute__(name)
            if value is None and name in ("epsilon", "kappa"):
                return converted(given_noise(self), self._kappa_mark)
            return value

    def __repr__(self) -> str:
        motions = {"drift": self.drift, "obstacle_velocity": self.obstacle_velocity}
        return call_text(
            type(self).__name__, flow=self.flow, **given_noise(self), **motions
        )

    @property
    def relative_velocity(self) -> Point | None:
        """Return U − w, a path's mean velocity past the obstacles, if either was given."""
        if self.obstacle_velocity is None:
            return self.drift
        return (0 if self.drift is None else self.drift) - self.obstacle_velocity

    @property
    def is_steady(self) -> bool:
        """Return whether the flow is steady, with no drift and fixed obstacles."""
        motions = self.drift, self.obstacle_velocity, self.flow.turn_rate
        return all(x is None for x in motions)

    @property
    def dim(self) -> int:
        return self.flow.dim

    @property
    def is_isotropic(self) -> bool:
        """Return whether the noise was given as a single number."""
        return self.covariance is None

    @property
    def variance(self) -> Scalar:
        """Return ε², or the mean of a full covariance's eigenvalues."""
        given = given_noise(self)
        if "epsilon" in given:
            return given["epsilon"] ** 2
        if "kappa" in given:
            return 2 * given["kappa"]
        return jnp.trace(self.noise_covariance) / self.dim

    @property
    def noise_covariance(self) -> Float[Array, "d d"]:
        """Return the matrix a, however the noise was given."""
        if self.covariance is None:
            return self.variance * np.eye(self.dim, dtype=self.variance.dtype)
        return (self.covariance + self.covariance.T) / 2

    def is_valid(self) -> Bool[Array, ""]:
        """Return whether values hidden by `jit` or an optimiser pass the input checks."""
        valid = self.flow.is_valid() & all_finite((self.drift, self.obstacle_velocity))
        if self.covariance is not None:
            return valid & is_covariance(self.covariance)
        strength = given_noise(self).get("epsilon", self.variance)
        return valid & (strength > 0) & all_finite(strength)


def given_noise(process: Diffusion) -> dict[str, Any]:
    """Return the one leaf that holds the noise, by its name."""
    leaves = vars(process)
    return {name: leaves[name] for name in NOISES if leaves.get(name) is not None}


def as_velocity(name: str, value: Numbers | None, dim: int) -> Point | None:
    return None if value is None else as_vector(name, value, dim)


def is_covariance(matrix: Float[Array, "d d"]) -> Bool[Array, ""]:
    """Return whether `matrix` is symmetric positive definite, also under `jit`."""
    unit = matrix / jnp.abs(matrix).max()
    symmetric = jnp.abs(unit - unit.T).max() <= _ASYMMETRY
    return symmetric & all_finite(jnp.linalg.cholesky(unit))


def as_covariance(covariance: Numbers, dim: int) -> Float[Array, "d d"]:
    remedy = "matrix, or a number as epsilon or kappa"
    matrix = as_square("covariance", covariance, dim, remedy)
    if not is_abstract(covariance):
        values = np.asarray(detached(covariance), np.float64)
        if np.abs(values - values.T).max() > _ASYMMETRY * np.abs(values).max():
            raise ValueError(
                f"covariance = {quote(values)} is not symmetric. Pass a symmetric "
                "positive definite matrix: σσᵀ, if the noise is σ dW."
            )
        least = np.linalg.eigvalsh(values)[0]
        if least <= 0:
            raise ValueError(
                f"covariance = {quote(values)} is not positive definite: it has the "
                f"eigenvalue {least:.3g}. Pass a matrix with noise in every direction."
            )
    return matrix


def check_process(process: Diffusion) -> None:
    expect("process", process, Diffusion, "Diffusion(flow, epsilon=...)")
    _refuse_stack("process", process)
    if isinstance(flow := pattern_of(process.flow), GridFlow):
        a = process.noise_covariance
        least = process.variance if process.is_isotropic else a.diagonal().min()
        flow.warn_of_projection(least, process.drift is not None)


def require_steady(caller: str, process: Diffusion) -> None:
    """Raise, and name the motion, unless every motion is known to be zero."""
    flow = process.flow
    sways = isinstance(flow, Oscillating)
    oscillation = flow.displacement * flow.frequency if sways else flow.turn_rate
    motions = {
        "a drift": process.drift,
        "an obstacle_velocity": process.obstacle_velocity,
        "a flow that varies in time, whether oscillating or an UnsteadyFlow": oscillation,
    }
    for name, size in motions.items():
        if size is not None and (is_abstract(size) or np.any(detached(size))):
            raise ValueError(
                f"{caller} does not serve {name}. Use survival or hitting_times, or solve "
                "the equation that homogenize gives."
            )


def check_shape(shape: AbstractShape | Mixture, may_mix: bool = False) -> None:
    if isinstance(shape, Mixture):
        if not may_mix:
            raise TypeError(
                "The shape is a Mixture, which this function does not serve. Call it on "
                "each of mixture.shapes, or use growth_rate, capacity or homogenize."
            )
        return _refuse_stack("shape", shape)
    expect("shape", shape, AbstractShape, "a shape, such as Ball(1.0)")
    _refuse_stack("shape", shape)


def stack_size(model: object) -> int:
    """Return how many models were stacked along the first axis of each leaf, or zero."""
    if isinstance(model, Diffusion):
        return (*np.shape(model.flow.amplitude), 0)[0]
    if isinstance(model, Mixture):
        return (*model.weights.shape[:-1], 0)[0]
    counts = {(*x.shape, 0)[0] for x in jax.tree.leaves(eqx.filter(model, eqx.is_array))}
    if not isinstance(model, AbstractShape) or len(counts) != 1 or 0 in counts:
        return 0
    # One box has a number for each axis, as a stack of balls might, so only a trial tells.
    with contextlib.suppress(TypeError, ValueError, IndexError):
        if eqx.filter_eval_shape(_distance_of_corner, model).shape == ():
            return 0
    return counts.pop()


@jit
def _distance_of_corner(shape: AbstractShape) -> Scalar:
    return shape.distance(shape.bounds()[0])


def _refuse_stack(name: str, model: object) -> None:
    if count := stack_size(model):
        raise ValueError(
            f"{name} is a stack of {count} models. Map over it with jax.vmap, as in "
            "jax.vmap(lambda p, s: growth_rate(p, s, key=0))(processes, shapes)."
        )


def check_pair(
    process: Diffusion, shape: AbstractShape | Mixture, may_mix: bool = False
) -> None:
    check_process(process)
    check_shape(shape, may_mix)
    if process.dim != shape.dim:
        raise ValueError(
            f"shape has dim = {shape.dim}, but the flow has dim = {process.dim}. "
            "Build both with the same dim."
            + " A planar GridFlow takes dim=3."
            * isinstance(process.flow, GridFlow)
        )


def check_transient(quantity: str, dim: int) -> None:
    if dim < 3:
        raise ValueError(
            f"{quantity} needs dim ≥ 3, but dim = {dim}: in fewer dimensions a path "
            "returns to every obstacle. Build the model with dim=3."
        )


def parameter(process: Diffusion, shape: AbstractShape | Mixture, name: str) -> Scalar:
    """Return the model's value of a parameter, or raise if it has no such parameter."""
    if name == "amplitude":
        return process.flow.amplitude
    if name == "scale":
        return jnp.ones(())
    if name == "radius":
        if not isinstance(shape, Ball):
            raise ValueError(
                f"radius is for a Ball, but shape is a {type(shape).__name__}. "
                "Use scale, the factor in shape.scaled."
            )
        return shape.radius
    if name == "epsilon":
        if not process.is_isotropic:
            raise ValueError(
                "epsilon is not defined for a full covariance. "
                "Build the Diffusion with epsilon= or kappa=."
            )
        given = given_noise(process)
        return given["epsilon"] if "epsilon" in given else jnp.sqrt(process.variance)
    if name == "settling_speed":
        w = process.obstacle_velocity
        return jnp.zeros(()) if w is None else norm(tuple(w))
    if name == "frequency":
        if (rate := process.flow.turn_rate) is None:
            raise ValueError(
                "frequency is for a flow that varies in time. Build the Diffusion with "
                "flow.oscillating(displacement, frequency), or with an UnsteadyFlow."
            )
        return getattr(process.flow, "frequency", math.tau * rate)
    raise ValueError(f"{name!r} cannot be varied. Pass one of {PARAMETERS}.")


def with_parameter(
    process: Diffusion, shape: AbstractShape, name: str, value: Numbers
) -> tuple[Diffusion, AbstractShape]:
    """Return the model with one parameter replaced."""
    parameter(process, shape, name)
    if name == "amplitude":
        amplitude = as_floats("amplitude", value, 0)
        return eqx.tree_at(lambda p: p.flow.amplitude, process, amplitude), shape
    if name == "epsilon":
        motion = {"drift": process.drift, "obstacle_velocity": process.obstacle_velocity}
        return Diffusion(process.flow, epsilon=value, **motion), shape
    if name == "settling_speed":
        return _settling(process, as_floats(name, value, 0)), shape
    if name == "frequency":
        if isinstance(process.flow, Oscillating):
            frequency = as_floats(name, value, 0)
            return eqx.tree_at(lambda p: p.flow.frequency, process, frequency), shape
        time = math.tau / as_positive(name, value)
        return eqx.tree_at(lambda p: p.flow.time_period, process, time), shape
    return process, Ball(value, shape.dim) if name == "radius" else shape.scaled(value)


def _settling(process: Diffusion, speed: Scalar) -> Diffusion:
    """Return the process with obstacles at `speed`, their own way or down the last axis."""
    w, down = process.obstacle_velocity, jnp.zeros(process.dim).at[-1].set(-1)
    if w is not None:
        size = norm(tuple(w))
        down = jnp.where(size > 0, w / jnp.where(size > 0, size, 1), down)
    where = operator.attrgetter("obstacle_velocity")
    return eqx.tree_at(where, process, speed * down, is_leaf=lambda x: x is None)
