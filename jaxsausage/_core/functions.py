"""A user's function as it was when a model was built from it.

`jit` knows a function by its identity. It would miss a change in a global variable, and
compile again for each new lambda. So a model keeps the function's trace, in two parts: a
program, which is compared by its structure, and the constants that the program reads.

To the user the constants are no leaves, so that no optimiser trains a 2π. `lifted` makes
them leaves where a model enters the package, so that new ones compile nothing.
"""

import contextlib
import dataclasses
import functools
import hashlib
import operator
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array, PyTree

from .compiling import age_kernels
from .control import at_once
from .jaxprs import bind, interpret, key_of
from .manual_axes import varying_axes
from .transforms import has_tracers

_T = TypeVar("_T")
Shapes: TypeAlias = tuple[tuple[int, ...], ...]  # The shape of each float argument.

_FEW_INDICES = 64  # XLA gains from knowing so few integers, which may pick components.


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    """A jaxpr of parameters, constants and arguments. Equal programs are one object."""

    closed: ClosedJaxpr


_programs: "weakref.WeakValueDictionary[Hashable, _Program]" = weakref.WeakValueDictionary()


class Function(eqx.Module):
    """A traced function whose numbers are all leaves."""

    parameters: list[Array]  # The user's own leaves, and any tracers that were read.
    constants: list[Array]  # Floats are held as their bits, which have no derivative.
    program: _Program = eqx.field(static=True)

    @property
    def result(self) -> Any:
        """Return the shape and dtype of the result."""
        return self.program.closed.out_avals[0]

    def takes(self, *args: Any) -> bool:
        """Return whether these arguments are arrays of the shapes that were traced."""
        forms = self.program.closed.in_avals[len(self.parameters) + len(self.constants) :]
        return [getattr(x, "shape", None) for x in args] == [x.shape for x in forms]  # pyright: ignore

    def __call__(self, *args: Array) -> Array:
        closed, inputs = self.program.closed, (*self.parameters, *self.constants, *args)
        pairs = zip(inputs, closed.in_avals, strict=True)
        arrays = [jnp.asarray(x, form.dtype) for x, form in pairs]  # pyright: ignore
        # The trace does not know how its arrays are spread, so each device gets plain ones.
        is_spread = varying_axes(arrays) or jax.sharding.get_abstract_mesh().explicit_axes
        return (at_once(_run) if is_spread else _run)(self.program, arrays)


def _run(program: _Program, arrays: list[Array]) -> Array:
    return jnp.asarray(*interpret(program.closed, arrays, _on_any_mesh))


def _on_any_mesh(eqn: JaxprEqn, *args: Array) -> Sequence[Array]:
    """Return an equation's results, whichever devices it was traced for."""
    return args if eqn.primitive.name == "pvary" else bind(eqn, *args, in_context=False)


@dataclasses.dataclass(frozen=True)
class Trace:
    """A `Function` without its parameters, which may stand in a tree's structure."""

    program: _Program
    constants: list[Array] = dataclasses.field(compare=False)
    digest: bytes  # It stands for the constants in comparisons.
    is_parameter: Callable[[Any], bool]
    signature: tuple = dataclasses.field(hash=False)

    def of(self, tree: PyTree) -> Function | None:
        """Return the function of this tree's parameters, unless it differs in more."""
        if _signature(tree, self.is_parameter) != self.signature:
            return None
        leaves = filter(self.is_parameter, jax.tree.leaves(tree))
        parameters = [np.asarray(x, _dtype(x)) if type(x) is float else x for x in leaves]
        return Function(parameters, self.constants, self.program)  # pyright: ignore

    def __deepcopy__(self, memo: dict) -> Self:
        return self

    def __reduce__(self) -> tuple:
        return type(None), ()  # A jaxpr cannot be pickled, so the function is read anew.


class KeptFunction(eqx.Module):
    """A user's function, with its trace. One that replaces it is traced at each use."""

    fn: Callable[..., Any]
    trace: Trace | None = eqx.field(static=True)
    shapes: Shapes = eqx.field(static=True)

    def lifted(self) -> Function:
        kept = self.trace and self.trace.of(self.fn)
        return kept or traced(operator.call, self.fn, self.shapes)[0]

    def __call__(self, *args: Array) -> Array:
        return self.lifted()(*args)


def source_of(function: KeptFunction | Function) -> Callable[..., Any]:
    """Return what the user gave, unless it read a tracer and so had to be replaced."""
    return function.fn if isinstance(function, KeptFunction) else function


def lifted(model: _T) -> _T:
    """Return the model with a `Function` in place of each `KeptFunction`.

    It does not enter a part that `_is_sealed`, whose leaves must stay as they are.
    """

    def stops(x: object) -> bool:
        return isinstance(x, KeptFunction) or getattr(x, "_is_sealed", False)

    leaves, structure = jax.tree.flatten(model, stops)
    if not any(isinstance(x, KeptFunction) for x in leaves):
        return model
    return structure.unflatten(
        x.lifted() if isinstance(x, KeptFunction) else x for x in leaves
    )


def as_function(
    name: str,
    fn: Callable,
    dim: int,
    axes: tuple[int, ...] | None,
    hint: str = "",
    timed: bool = False,
) -> KeptFunction | Function:
    """Return `fn` as it is now, or raise if it is unfit.

    Its results must have the shape `axes`, or with `None` any shape. If `timed`, it takes a
    time after the point.
    """
    require_callable(name, fn, hint)
    shapes = ((dim,), ())[: 1 + timed]
    fn = jax.tree_util.Partial(fn) if jax.tree_util.all_leaves([fn]) else copied(fn)
    with explaining_tracers(name, hint):
        function, trace = traced(operator.call, fn, shapes)
    check_result(name, function.result, dim, axes)
    return KeptFunction(fn, trace, shapes) if trace else function


def copied(tree: _T) -> _T:
    """Return a copy that shares no NumPy array, list or dictionary with the `tree`."""
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, tree)


def require_callable(name: str, fn: object, hint: str = "") -> None:
    if not callable(fn):
        kind = type(fn).__name__
        raise TypeError(f"{name} is a {kind}. Pass a function of one point{hint}.")


@contextlib.contextmanager
def explaining_tracers(name: str, hint: str = "") -> Iterator[None]:
    try:
        yield
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy in place of numpy or "
            f"math, and jnp.where in place of if, min and max{hint}."
        ) from error


def check_result(
    name: str, result: Any, dim: int, axes: tuple[int, ...] | None, kinds: str = "f"
) -> None:
    """Raise unless a result has the shape `axes`, and a scalar one of the dtype `kinds`."""
    if axes is None:
        if result.dtype.kind not in "biuf" or not result.size:
            raise ValueError(
                f"{name} returns {result.str_short()}. Return one real number or more, "
                "and stack a complex value's two parts."
            )
    elif result.shape != axes or result.dtype.kind not in ("iuf" if axes else kinds):
        wanted = "one float" if kinds == "f" else "one real number"
        wanted = f"{dim} real components" if axes else wanted
        raise ValueError(
            f"{name} returns {result.str_short()}, but dim = {dim}. "
            f"Return {wanted} for one point, or pass another dim."
        )


def traced(method: Callable, tree: PyTree, shapes: Shapes) -> tuple[Function, Trace | None]:
    """Return `method(tree, *args)` as it is now, and its trace unless it read a tracer."""
    leaves, structure = jax.tree.flatten(tree)
    args = [jax.ShapeDtypeStruct(x, jnp.result_type(float)) for x in shapes]

    def jaxpr(is_parameter: Callable[[Any], bool]) -> ClosedJaxpr:
        def call(parameters: list[Array], *args: Array) -> Array:
            each = iter(parameters)
            own = structure.unflatten(next(each) if is_parameter(x) else x for x in leaves)
            return jnp.asarray(method(own, *args))

        forms = [jax.ShapeDtypeStruct(*_form(x)) for x in filter(is_parameter, leaves)]
        return jax.make_jaxpr(call)(forms, *args)

    try:
        closed = jaxpr(is_parameter := _is_array_or_float)
    except Exception:
        # `jax.jit` and `jax.grad` would trace a Python float, but not all code allows that.
        if float not in map(type, leaves):
            raise
        closed = jaxpr(is_parameter := eqx.is_array)
    program, tracers, constants = _separated(closed, len(args))
    digest = hashlib.blake2b(b"".join(x.tobytes() for x in constants)).digest()
    with jax.core.eval_context():
        constants = jax.device_put(constants)
    trace = Trace(program, constants, digest, is_parameter, _signature(tree, is_parameter))
    function: Any = trace.of(tree)
    if not tracers:
        return function, trace
    return Function([*function.parameters, *tracers], constants, program), None


def _is_array_or_float(leaf: Any) -> bool:
    return eqx.is_array(leaf) or type(leaf) is float


def _dtype(leaf: Any) -> Any:
    return jax.typeof(leaf).dtype


def _form(leaf: Any) -> tuple[tuple[int, ...], Any]:
    return np.shape(leaf), _dtype(leaf)


def _signature(tree: PyTree, is_parameter: Callable[[Any], bool]) -> tuple:
    """Return all that a trace takes for granted."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, _dtype(0.0), *(_form(x) if is_parameter(x) else x for x in leaves)


def _separated(closed: ClosedJaxpr, arguments: int) -> tuple[_Program, list, list]:
    """Return a jaxpr's program, the tracers that it reads, and its packed constants."""
    tracers: list[Array] = []
    groups: dict[Hashable, list[np.ndarray]] = {}

    def collect(value: Any, form: Any, eqn: JaxprEqn | None) -> Callable:
        """Return the function that finds this constant among the program's inputs."""
        if has_tracers(value):
            tracers.append(value)
            return functools.partial(_read_tracer, len(tracers) - 1)
        if not _is_data(value, form, eqn):
            own = copied(value)
            return lambda *_: own
        # Scalars share one array, since each array costs time in every call of a kernel.
        name = len(groups) if form.shape else form.dtype
        (group := groups.setdefault(name, [])).append(np.array(value, form.dtype))
        return functools.partial(_read_data, list(groups).index(name), len(group) - 1, form)

    readers = []
    interpret(
        closed,
        closed.in_avals,
        lambda eqn, *_: eqn.outvars,
        lambda *constant: readers.append(collect(*constant)),
    )
    constants = [np.stack(x).view(f"u{x[0].itemsize}") for x in groups.values()]

    def run(parameters: list, tracers: list, constants: list, args: list) -> list[Array]:
        each = iter(readers)
        inputs = [*parameters, *args]
        return interpret(
            closed, inputs, _on_any_mesh, lambda *_: next(each)(tracers, constants)
        )

    own = len(closed.in_avals) - arguments
    inputs = closed.in_avals[:own], tracers, constants, closed.in_avals[own:]
    forms = [[jax.ShapeDtypeStruct(x.shape, x.dtype) for x in xs] for xs in inputs]  # pyright: ignore
    return _interned(jax.make_jaxpr(run)(*forms)), tracers, constants


def _is_data(value: Any, form: Any, eqn: JaxprEqn | None) -> bool:
    """Return whether XLA loses nothing by not knowing a constant."""
    if jnp.issubdtype(form.dtype, jnp.integer):
        return form.size > _FEW_INDICES
    if not jnp.issubdtype(form.dtype, jnp.floating):
        return False
    is_exponent = eqn is not None and eqn.primitive is jax.lax.pow_p
    return form.size > 0 if form.shape else not is_exponent and bool(np.asarray(value) != 0)


def _read_tracer(index: int, tracers: Sequence[Array], constants: Sequence[Array]) -> Array:
    return tracers[index]


def _read_data(group: int, row: int, form: Any, _: Any, constants: list[Array]) -> Array:
    return jax.lax.bitcast_convert_type(constants[group][row], form.dtype)


def _interned(closed: ClosedJaxpr) -> _Program:
    rules: set[str] = set()
    try:
        key = key_of(closed, rules)
        if rules:
            # A rule is traced only when it is needed. To do so now fixes what it reads.
            key = key, key_of(_derivative(closed, "custom_vjp_call" in rules), rules)
        program = _programs.get(key)
    except Exception:  # What cannot be compared is compiled anew.
        key, program = object(), None
    if program is None:
        program = _programs[key] = _Program(closed)
        age_kernels()
    return program


def _derivative(closed: ClosedJaxpr, is_reverse: bool) -> ClosedJaxpr:
    def slope(inputs: list[Array]) -> PyTree:
        floats, others = eqx.partition(inputs, eqx.is_inexact_array)

        def run(floats: list[Array]) -> list[Array]:
            return interpret(closed, eqx.combine(floats, others))

        if not is_reverse:
            return jax.jvp(run, (floats,), (floats,))
        results, transpose = jax.vjp(run, floats)
        return transpose(results)

    forms: list[Any] = closed.in_avals
    return jax.make_jaxpr(slope)([jax.ShapeDtypeStruct(x.shape, x.dtype) for x in forms])
