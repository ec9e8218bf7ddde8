"""Flows and shapes that a user subclasses, kept as they were when they were built."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, PyTree

from .functions import Shapes, Trace, check_result, copied, explaining_tracers, traced
from .printing import AbstractModel

_PACKAGE = f"{__name__.split('.')[0]}."


def is_own(kind: type) -> bool:
    """Return whether a class is the package's, and not a user's."""
    return kind.__module__.startswith(_PACKAGE)


class AbstractExtensible(AbstractModel):
    """A model whose `_defining` methods a user may write. Each then runs from its trace."""

    _traces: tuple[tuple[str, Trace | None], ...] = eqx.field(
        static=True, init=False, default=(), repr=False
    )
    _defining: ClassVar[tuple[str, ...]]
    # The package solves its named classes by their formulas, and would miss an override.
    _has_shortcuts: ClassVar[bool] = True

    def __init_subclass__(cls, **kwargs: Any):
        super().__init_subclass__(**kwargs)
        for name in () if is_own(cls) else cls._defining:
            if _is_users(cls, name) and inspect.isfunction(
                inspect.getattr_static(cls, name)
            ):
                setattr(cls, name, _from_trace(cls, name))

    def __check_init__(self):
        # Equinox expects every field to be set, and does not set this one itself.
        vars(self).setdefault("_traces", ())

    @property
    def _is_sealed(self) -> bool:
        return bool(self._traces)  # The methods were traced with the leaves that it has.

    def refuse_overrides(self, base: str, *names: str) -> None:
        """Raise if a subclass of a concrete class changes what that class stands for."""
        parent = next(filter(is_own, type(self).__mro__))
        changed = [name for name in names if _is_users(type(self), name)]
        if changed and self._has_shortcuts and not inspect.isabstract(parent):
            raise TypeError(
                f"{type(self).__name__} overrides {changed[0]}, but a {parent.__name__} is "
                f"solved by formulas that would not see the change. Subclass {base}, and "
                f"keep the {parent.__name__} as a field."
            )

    def keep_methods(self, dim: int, **forms: tuple[Shapes, tuple[int, ...]]) -> bool:
        """Return whether the methods read no tracer, and keep them as they are now.

        `forms` has the shapes of each method's arguments, and that of its result.
        """
        for name, value in _fields(self).items():
            object.__setattr__(self, name, copied(value))
        traces = {}
        for name, (shapes, axes) in forms.items():
            if not _is_users(type(self), name):
                continue
            label = f"{type(self).__name__}.{name}"
            with explaining_tracers(label):
                call = functools.partial(_call_with, self, name)
                function, traces[name] = traced(call, _fields(self), shapes)
            check_result(label, function.result, dim, axes, "f" if shapes else "iuf")
        object.__setattr__(self, "_traces", tuple(traces.items()))
        return all(traces.values())


def _is_users(kind: type, name: str) -> bool:
    return not is_own(next(x for x in kind.__mro__ if name in vars(x)))


def _fields(model: eqx.Module) -> dict[str, PyTree]:
    fields = (x for x in dataclasses.fields(model) if not x.metadata.get("static"))
    return {x.name: getattr(model, x.name) for x in fields}


def _call_with(
    model: eqx.Module, name: str, fields: dict[str, PyTree], *args: Array
) -> Any:
    other = object.__new__(type(model))
    vars(other).update(vars(model) | fields, _traces=())
    return getattr(other, name)(*args)


def _from_trace(owner: type, name: str) -> Callable:
    written = vars(owner).get(name)

    @functools.wraps(getattr(owner, name))
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        # A call through `super()` wants the parent's formula, which has no trace.
        trace = dict(self._traces).get(name) if type(self) is owner else None
        function = trace and not kwargs and trace.of(_fields(self))
        if function and function.takes(*args):
            return function(*args)
        method = written.__get__(self) if written else getattr(super(owner, self), name)
        return method(*args, **kwargs)

    return call
