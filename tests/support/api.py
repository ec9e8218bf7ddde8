"""The public interface as lines of text, and whether it still honours a stored one.

`python -m tests.support.api > tests/data/api_X.txt` pins the jaxsausage that it imports.
"""

import dataclasses
import functools
import inspect
from inspect import Parameter

import jaxsausage as js
from jaxsausage._core.status import NAMES

# The members that are promised besides constructors, fields and properties.
METHODS = [
    "__call__",
    "__float__",
    "bounds",
    "centres",
    "distance",
    "feature_size",
    "from_components",
    "from_xarray",
    "grid",
    "is_valid",
    "oscillating",
    "random",
    "reflected",
    "rescaled",
    "rotated",
    "sample",
    "scaled",
    "solve",
    "support",
    "to_dict",
    "translated",
    "velocity",
]
# Attributes that are pinned whether they are fields, properties or class variables.
ATTRIBUTES = ["amplitude", "axes", "dim", "period"]
# Fields and properties that no page of the docs shows, which makes them internal.
INTERNAL = [
    "bandwidth",
    "feature",
    "fn_time",
    "function",
    "index",
    "indices",
    "is_ball",
    "is_convex",
    "least_resolution",
    "moved_axes",
    "rest",
    "rounding",
    "stacks",
    "term_compatible_contr_kwargs",
    "turn_rate",
]
_VARIADIC = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD


def _process():
    return js.Diffusion(js.TaylorGreen(), 0.25)


# Results whose classes are not exported, by the call that gives them.
RETURNED = {
    "<Ball.translated>": lambda: js.Ball().translated([1, 0, 0]),
    "<Sensitivity.elasticity>": lambda: inspect.get_annotations(
        js.Sensitivity, eval_str=True
    )["elasticity"],
}


# Cheap calls, for the keys of their results' `settings`.
RESULTS = {
    "growth_rate": lambda: js.growth_rate(_process(), js.Ball(), key=0),
    "growth_rate, large": lambda: js.growth_rate(_process(), js.Ball(100), key=0),
    "calibrate": lambda: js.calibrate(_process(), js.Ball(), rate=1.25, key=0),
    "mean_volume": lambda: js.mean_volume(_process(), js.Ball(), 10, key=0, paths=256),
    "effective_diffusivity": lambda: js.effective_diffusivity(_process()),
    "effective_diffusivity, sampled": lambda: js.effective_diffusivity(
        _process(), method="monte-carlo", key=0, rtol=0.1
    ),
    "capacity": lambda: js.capacity(js.Ball()),
    "capacity, by walks": lambda: js.capacity(js.Box([1, 1, 1]), key=0, rtol=0.01),
    "survival": lambda: js.survival(
        _process(), js.Obstacles(js.Ball(), 0.01), [0, 5, 20], key=0, paths=128
    ),
}


def signature_of(function):
    """The signature without annotations or `self`."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return inspect.Signature(bare)


def parse_signature(text):
    """The inverse of `str(signature_of(function))`, for defaults that are literals."""
    namespace = {}
    exec(f"def function{text}: pass", namespace)
    return inspect.signature(namespace["function"])


def incompatibilities(old, new):
    """Why a call that suits the signature `old` could fail or change under `new`."""
    faults, places = [], {name: i for i, name in enumerate(new.parameters)}
    for place, (name, was) in enumerate(old.parameters.items()):
        now = new.parameters.get(name)
        if now is None:
            faults.append(f"{name} is gone")
        elif now.kind != was.kind:
            faults.append(f"{name} is now {now.kind.description}")
        elif was.kind < Parameter.KEYWORD_ONLY and places[name] != place:
            faults.append(f"{name} has moved")
        elif was.default not in (now.default, Parameter.empty):
            faults.append(f"{name} has another default")
    return faults + [
        f"{name} is new and required"
        for name, now in new.parameters.items()
        if name not in old.parameters
        and now.default is now.empty
        and now.kind not in _VARIADIC
    ]


def _fields(cls):
    return (
        [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )


def _class_of(name):
    made = RETURNED[name]()
    return made if isinstance(made, type) else type(made)


def _describe_class(name, cls):
    properties = [
        member
        for member in dir(cls)
        if isinstance(inspect.getattr_static(cls, member, None), property)
    ]
    attributes = {*_fields(cls), *properties, *(x for x in ATTRIBUTES if hasattr(cls, x))}
    public = sorted(x for x in attributes if not x.startswith("_") and x not in INTERNAL)
    yield from (f"{name}.{x}" for x in public)
    for method in METHODS:
        if method in dir(cls) and method not in attributes:
            yield f"{name}.{method}{signature_of(getattr(cls, method))}"


def describe():
    """One line for each public name, with its signature if it is callable."""
    for name in sorted(x for x in dir(js) if not x.startswith("_") and x != "plot"):
        thing = getattr(js, name)
        if thing is js.Status:
            yield from (f"Status.{member}" for member in NAMES)
        elif isinstance(thing, type):
            yield f"{name}{signature_of(thing.__init__)}"
            yield from _describe_class(name, thing)
        else:
            yield f"{name}{signature_of(thing)}"
    for name in RETURNED:
        yield from _describe_class(name, _class_of(name))
    for name, thing in inspect.getmembers(js.plot, inspect.isfunction):
        if thing.__module__.startswith(js.plot.__name__) and not name.startswith("_"):
            yield f"plot.{name}{signature_of(thing)}"
    for name, call in RESULTS.items():
        yield f"settings of {name}: {' '.join(sorted(call().settings))}"


def broken_promises(line, package=js):
    """How `package` departs from one line of `describe`. Additions are no departure."""
    if line.startswith("settings of "):
        name, keys = line.removeprefix("settings of ").split(":")
        settings = RESULTS[name]().settings
        return [f"{key} is gone" for key in keys.split() if key not in settings]
    path, bracket, parameters = line.partition("(")
    root = next((name for name in RETURNED if path.startswith(name)), None)
    owner = _class_of(root) if root else package
    *parents, name = path.removeprefix(f"{root}.").split(".")
    try:
        owner = functools.reduce(getattr, parents, owner)
        if not bracket and name in _fields(owner):
            return []
        thing = getattr(owner, name)
    except AttributeError:
        return [f"{path} is gone"]
    if isinstance(owner, type) and name.startswith("__") and name not in dir(owner):
        return [f"{path} is gone"]  # Every class has its metaclass's `__call__`.
    if not bracket:
        return [f"{path} is now a method"] if inspect.isfunction(thing) else []
    if not callable(thing):
        return [f"{path} is no longer callable"]
    new = signature_of(thing.__init__ if isinstance(thing, type) else thing)
    return incompatibilities(parse_signature(bracket + parameters), new)


if __name__ == "__main__":
    print(*describe(), sep="\n")
