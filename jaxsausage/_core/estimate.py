"""The result of every computation: a value, its error, and how it was obtained."""

import math
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .status import Status, raise_or_nan
from .transforms import detached, is_abstract, undefined

_TREE_MAP = jax.tree_util.tree_map.__code__


class _Choices(dict[str, Any]):
    """The part of `Settings` that belongs to an estimate's tree structure."""

    has_bias = False

    def __eq__(self, other: Any) -> bool:
        # `jit` must tell choices apart, or it would hand back those of an earlier call,
        # while `jax.tree.map` must not. JAX asks both questions through this method, so
        # the asker decides.
        asker = sys._getframe(1).f_code
        if asker in (_TREE_MAP, *_TREE_MAP.co_consts) and asker.co_name != "<genexpr>":
            return True
        return super().__eq__(other) and self.has_bias == other.has_bias

    __ne__ = object.__ne__

    def __hash__(self) -> int:  # pyright: ignore
        return hash(frozenset(self))


@jax.tree_util.register_pytree_node_class
class Settings(Mapping[str, Any]):
    """The choices behind a result, and its `"bias"`.

    That is a result and no choice. So it is a leaf, which `jit` may trace, and iteration
    leaves it out, so that `**settings` can still be passed as arguments.
    """

    def __init__(self, choices: _Choices, bias: Any):
        self._choices, self._bias = choices, bias

    @classmethod
    def of(cls, items: Mapping[str, Any]) -> "Settings":
        return items if isinstance(items, Settings) else cls(_Choices(items), None)

    def tree_flatten(self) -> tuple[tuple[Any], _Choices]:
        return (self._bias,), self._choices

    @classmethod
    def tree_unflatten(cls, choices: _Choices, leaves: Any) -> "Settings":
        return cls(choices, *leaves)

    def __getitem__(self, name: str) -> Any:
        return (
            self._bias if name == "bias" and self._choices.has_bias else self._choices[name]
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self._choices)

    def __len__(self) -> int:
        return len(self._choices)

    def __hash__(self) -> int:
        return hash(self._choices)

    def __repr__(self) -> str:
        return repr({name: self[name] for name in (*self, "bias") if name in self})


class Estimate(eqx.Module):
    """A computed quantity with its error. It prints like `1.250 ± 0.003`.

    Attributes:
        value: The quantity.
        error: One standard error for a Monte Carlo result, and otherwise an estimate of
            the truncation error. It has the shape of `value`. Its derivative is NaN.
        status: `Status.successful`, or what went wrong.
        settings: The choices that produced the value, by name. `jax.tree.map` over
            several estimates keeps those of the first. `settings["bias"]`, where there is
            one, is the allowance for bias that `error` includes in quadrature.
    """

    value: Float[Array, "..."]
    error: Float[Array, "..."]
    status: Status
    settings: Mapping[str, Any] = eqx.field(converter=Settings.of)

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        if is_abstract(self):
            return f"Estimate(traced, shape {self.value.shape})"
        value, error = (np.asarray(detached(x)) for x in (self.value, self.error))
        pairs = np.vectorize(_plus_minus, otypes=[object])(value, error)
        text = np.array2string(pairs, separator=", ", formatter={"all": str})
        for name in ("short_of_rtol", "biased", "unresolved"):
            if np.any(self.status == getattr(Status, name)):
                return f"{text} ({name.replace('_', ' ')})"
        return text


def _plus_minus(value: float, error: float) -> str:
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.7g} ± {error:.1g}"
    place = math.floor(math.log10(error))
    if error < 2 * 10.0**place:  # One digit of a leading 1 could be a third out.
        place -= 1
    power = math.floor(math.log10(max(abs(value), error)) + 1e-6)
    if -3 <= power < 6:
        digits = max(-place, 0)
        return f"{value:z.{digits}f} ± {error:.{digits}f}"
    digits, unit = power - place, 10.0**power
    return f"({value / unit:z.{digits}f} ± {error / unit:.{digits}f})e{power}"


@jax.custom_jvp
def _error_of(value: Array, error: Array) -> Array:
    return error


@_error_of.defjvp
def _error_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]):
    # An error bar's derivative is not estimated, and zero would pass for a result.
    return _error_of(*primals), undefined(tangents[0])


def make_estimate(
    value: ArrayLike,
    error: ArrayLike,
    status: Status = Status.successful,
    *,
    throw: bool = True,
    bias: ArrayLike | None = None,
    **settings: Any,
) -> Estimate:
    """The last step of a public function: act on `status` and build the result."""
    dtype = jnp.result_type(float)
    values = jnp.asarray(value, dtype)
    errors, biases = (
        jnp.broadcast_to(jnp.asarray(detached(x), dtype), values.shape)
        for x in (error, 0 if bias is None else bias)
    )
    values, errors, biases = raise_or_nan((values, errors, biases), status, throw, errors)
    choices = _Choices(settings)
    choices.has_bias = bias is not None
    return Estimate(values, _error_of(values, errors), status, Settings(choices, biases))
