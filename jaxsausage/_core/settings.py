"""The choices behind a result."""

import sys
from collections.abc import Iterator, Mapping
from typing import Any

import jax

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

    def with_bias(self, bias: Any, is_measured: bool) -> "Settings":
        choices = _Choices(self._choices)
        choices.has_bias = is_measured
        return Settings(choices, bias)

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
