"""Digests of functions and values that stay the same when the process is restarted.

Pickles will not do: they hold line numbers, file names, caches and the order of sets.
"""

import dataclasses
import dis
import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Set
from contextlib import suppress
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ..model.units import has_units
from ..state.solving import State

_LOGGING = ("append", "add")
_METHODS = (FunctionType, staticmethod, classmethod, property)


def digest(value: Any) -> str:
    """Return a digest of what `value` is, wherever it lies in memory or in a file."""
    return _Digests()(value)


def function_digests(function: Any) -> dict[str, str]:
    """Return a digest of the function's code, and one of each value that it refers to."""
    parts = _function_parts(function) if isinstance(function, FunctionType) else {"code": function}
    return {name: digest(part) for name, part in parts.items()}


class _Digests:
    def __init__(self) -> None:
        # The values are held too, so that their ids are not given out again.
        self._seen: dict[int, tuple[Any, str]] = {}

    def __call__(self, value: Any) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float):
            return repr(float(value))
        if value is None or type(value) in (bool, int, complex, str):
            return repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "itself"
            content = value if isinstance(value, bytes) else repr(self._parts(value)).encode()
            self._seen[id(value)] = value, hashlib.sha256(content).hexdigest()[:32]
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> list[str]:
        if isinstance(value, list | tuple):
            return list(map(self, value))
        if isinstance(value, Set):
            return sorted(map(self, value))
        if isinstance(value, Mapping):
            return sorted(self(key) + ":" + self(item) for key, item in value.items())
        kind = type(value).__qualname__
        try:
            return [kind, self(_content(value))]
        except Exception:  # locks, open files, connections: they define no computation
            return [kind]


def _content(value: Any) -> Any:
    """Return simpler values that determine `value`."""
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, CodeType):
        steps = [(step.opname, step.argval) for step in _instructions(value)]
        return value.co_varnames, steps
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, type):
        return _class_parts(value)
    if isinstance(value, property):
        return value.fget
    if isinstance(value, staticmethod | classmethod) or (
        callable(value) and "__wrapped__" in getattr(value, "__dict__", ())
    ):
        return value.__wrapped__
    if isinstance(value, State):  # what it has solved so far changes no result
        return value._settings()
    if has_units(value):
        unit = str(value.units if hasattr(value, "units") else value.dim)
        return np.asarray(getattr(value, "magnitude", value)), unit
    if type(value) is np.ndarray:
        entries = value.tolist() if value.dtype.hasobject else value.tobytes()
        return value.shape, value.dtype.str, entries
    if dataclasses.is_dataclass(value):
        return type(value), [getattr(value, field.name) for field in dataclasses.fields(value)]
    # Every distribution of SciPy refers to NumPy's global generator, and a registry is all caches.
    if value is np.random.mtrand._rand or type(value).__name__.endswith("Registry"):
        return None
    reduced = value.__reduce_ex__(4)
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _function_parts(function: FunctionType) -> dict[str, Any]:
    code = function.__code__
    steps = [step for each in _nested(code) for step in _instructions(each)]
    names = {step.argval for step in steps if step.opcode in dis.hasname}
    used = {}
    if not _is_installed(function.__globals__.get("__name__", "")):
        read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        used = {name: function.__globals__[name] for name in read & function.__globals__.keys()}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            used[name] = cell.cell_contents
    # A list that the function only adds to is its log, and no input.
    loads = [(a.argval, b.argval) for a, b in pairwise(steps) if a.opname.startswith("LOAD")]
    for name, value in list(used.items()):
        uses = [then for loaded, then in loads if loaded == name]
        if isinstance(value, list | set) and uses and all(use in _LOGGING for use in uses):
            del used[name]
        elif isinstance(value, ModuleType) and not _is_installed(value.__name__):
            used |= {f"{name}.{key}": vars(value)[key] for key in names & vars(value).keys()}
    return {
        "code": code,
        "default arguments": (function.__defaults__, function.__kwdefaults__),
    } | {f"value of {name}": used[name] for name in sorted(used)}


def _class_parts(cls: type) -> Any:
    if _is_installed(cls.__module__):
        return cls.__module__.partition(".")[0], cls.__qualname__
    members = {
        name: member
        for name, member in vars(cls).items()
        if isinstance(member, _METHODS) or not name.startswith(("__", "_abc_"))
    }
    return cls.__name__, cls.__bases__, members


def _instructions(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname != "NOP"]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


@cache
def _is_installed(module: str) -> bool:
    """Tell a library, which goes by its name, from the user's own code, which is followed."""
    package = module.partition(".")[0]
    if package == "lowrank_lif" or package in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(module), "__file__", None)
    if module == "__main__" or not file:
        return False
    folders = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return bool(folders) or Path(file).is_relative_to(sysconfig.get_path("purelib"))
