"""Digests of functions and values that stay the same when the process is restarted.

Pickles will not do: they hold line numbers, file names, caches and the order of sets.
"""

import dataclasses
import dis
import hashlib
import pickle
import sys
from collections.abc import Iterator, Mapping, Set
from contextlib import suppress
from functools import partial
from itertools import pairwise
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from .._errors import warn
from .._pickling import packed
from ..evolution import Evolution
from ..model.scipy_laws import is_random_variable
from ..model.units import has_units
from ..reference.spike_trains import SpikeTrains
from ..state.solving import State
from .imports import is_installed, is_missing, modules_of, users_sources

_LOGGING = ("append", "add")
_METHODS = (FunctionType, staticmethod, classmethod, property)
# What Python 3.13 adds to a class's body: its line, and some names in no fixed order.
_CLASS_NOTES = ("__firstlineno__", "__static_attributes__")
_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_ATTR")
_UNIT_ATTRIBUTES = ("_dimensionality", "dim")


def digest(value: Any) -> str:
    """Return a digest of what `value` is, wherever it lies in memory or in a file."""
    return Digests()(value)


def function_digests(function: Any) -> dict[str, str]:
    """Return a digest of the function's code, and one of each value that it refers to."""
    return {name: digest(part) for name, part in Digests().named_parts(function).items()}


def digest_of_list(digests: list[str]) -> str:
    """Return the digest of a list, from those of its entries."""
    return hashlib.sha256(repr(digests).encode()).hexdigest()[:32]


class Digests:
    """Digests of values, which may refer to each other in circles."""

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
        if isinstance(value, bytes):
            return hashlib.sha256(value).hexdigest()[:32]
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "itself"
            self._seen[id(value)] = value, digest_of_list(self._parts(value))
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> list[str]:
        if isinstance(value, list | tuple):
            return [*map(self, value), *self.layout(value)]
        if isinstance(value, Set):
            return sorted(map(self, value))
        if isinstance(value, Mapping):
            entries = sorted(self(key) + ":" + self(item) for key, item in value.items())
            return entries + self.layout(value)
        kind = type(value).__qualname__
        try:
            return [kind, self(self.content(value)), *self.layout(value)]
        except Warning:  # the user's filters have made it an error
            raise
        except Exception:  # locks, open files, connections: they define no computation
            return [kind]

    def layout(self, value: Any) -> list[str]:
        """Spell the order of a dict's keys, or the names of a tuple's or an array's fields."""
        if isinstance(value, Mapping):
            return list(map(self, value))
        fields = value.dtype.names if isinstance(value, np.ndarray) else None
        return list(
            map(str, getattr(value, "_fields", ()) if isinstance(value, tuple) else fields or ())
        )

    def content(self, value: Any) -> Any:
        """Return simpler values that determine `value`."""
        is_ours = type(value).__module__.startswith("lowrank_lif.")
        if isinstance(value, FunctionType) and is_library_function(value):
            return value.__qualname__  # so that a store outlasts an upgrade
        if isinstance(value, CodeType):
            steps = [(step.opname, step.argval) for step in instructions(value)]
            notes = {k - 1 for k, (_, name) in enumerate(steps) if _is_class_note(name)}
            return value.co_varnames, [step for k, step in enumerate(steps) if k not in notes]
        if isinstance(value, ModuleType) and _is_users(value):  # handed on, so any part may count
            return value.__name__, _members(value)
        if is_random_variable(value):  # it keeps what it has been asked, so a copy is asked
            value = pickle.loads(packed(value))
            return str(value), [value.icdf(share) for share in (0.1, 0.5, 0.9)]
        if isinstance(value, Evolution):
            return value._arguments
        if isinstance(value, SpikeTrains):
            return {name: x for name, x in vars(value).items() if name not in ("_rates", "_cv")}
        if isinstance(value, np.ndarray) and has_units(value):  # a Neo train has its span there
            extras = {k: x for k, x in vars(value).items() if k not in _UNIT_ATTRIBUTES}
            return self.plain_content(value), extras
        if is_ours and dataclasses.is_dataclass(value):
            # Without the defaults, a later release can add a field and leave the digest alone.
            fields = [(each, getattr(value, each.name)) for each in dataclasses.fields(value)]
            return {f.name: x for f, x in fields if f.compare and self(x) != self(f.default)}
        return self.plain_content(value)

    def plain_content(self, value: Any) -> Any:
        """Return `content` for the kinds that every format version treats alike."""
        if isinstance(value, FunctionType):
            return self.function_parts(value)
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
        # SciPy's distributions refer to NumPy's global generator, and a registry is all caches.
        if value is np.random.mtrand._rand or type(value).__name__.endswith("Registry"):
            return None
        reduced = value.__reduce_ex__(4)
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]

    def named_parts(self, function: Any) -> dict[str, Any]:
        """Return `function_parts`, or for another callable, all of it as its code."""
        return (
            self.function_parts(function)
            if isinstance(function, FunctionType)
            else {"code": function}
        )

    def function_parts(self, function: FunctionType) -> dict[str, Any]:
        """Return the function's code and all that it refers to, by what a message calls them."""
        code = function.__code__
        steps = [step for each in _nested(code) for step in instructions(each)]
        names = {step.argval for step in steps if step.opcode in dis.hasname}
        is_users = not is_installed(function.__globals__.get("__name__", ""))
        used = {}
        if is_users:
            read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
            used = {name: function.__globals__[name] for name in read & function.__globals__.keys()}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not yet assigned
                used[name] = cell.cell_contents
        # A list that the function only adds to is its log, and no input.
        loads = [(a.argval, b.argval) for a, b in pairwise(steps) if a.opname.startswith("LOAD")]

        def is_log(name: str, value: Any) -> bool:
            uses = [then for loaded, then in loads if loaded == name]
            return isinstance(value, list | set) and bool(uses) and set(uses) <= set(_LOGGING)

        used = {name: value for name, value in used.items() if not is_log(name, value)}
        handed_on = {
            a.argval
            for a, b in pairwise(step for step in steps if step.opname != "EXTENDED_ARG")
            if a.opname in _LOADS and b.opname not in ("LOAD_ATTR", "LOAD_METHOD")
        }
        used = self.with_members(used, names, handed_on)
        parts = {
            "code": code,
            "default arguments": (function.__defaults__, function.__kwdefaults__),
        } | {f"value of {name}": used[name] for name in sorted(used)}
        if is_users:
            # An attribute that it sets or adds to is a counter or a log.
            own = names - {step.argval for step in steps if step.opname == "STORE_ATTR"}
            attributes = {k: x for k, x in vars(function).items() if k in own and not is_log(k, x)}
            parts |= self.further_parts(function, steps, used, attributes)
        return parts

    def with_members(
        self, used: dict[str, Any], names: Set[str], handed_on: Set[str]
    ) -> dict[str, Any]:
        """Replace the user's modules by their members in `names`, or by all if `handed_on`."""
        found, queue, seen = {}, sorted(used.items()), set()
        for name, value in queue:
            found[name] = value.__name__ if _is_users(value) else value
            if _is_users(value) and id(value) not in seen:
                seen.add(id(value))
                members = _members(value)
                is_whole = name.rpartition(".")[2] in handed_on or "__dict__" in names
                keys = members.keys() if is_whole else names & members.keys()
                queue += [(f"{name}.{key}", members[key]) for key in sorted(keys)]
        return found

    def further_parts(
        self,
        function: FunctionType,
        steps: list[dis.Instruction],
        used: dict[str, Any],
        attributes: dict[str, Any],
    ) -> dict[str, Any]:
        """Return the attributes of a function of the user's, and the modules that it imports."""
        called = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"} - used.keys()
        if hidden := sorted(called & {"globals", "eval", "exec"}):
            _warn_of_blind_spot(function, f"calls {hidden[0]}()", "what that reads")
        modules, package = [], function.__globals__.get("__package__")
        steps = [step for step in steps if step.opname != "EXTENDED_ARG"]
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                found = modules_of(step.argval, level.argval, members.argval or (), package)
                if found and is_missing(found[0]):
                    cause = f"imports {found[0]!r}, which is not on this process's sys.path"
                    _warn_of_blind_spot(function, cause, "that module")
                modules += found
        if {"import_module", "__import__"} & {x.argval for x in steps if x.opcode in dis.hasname}:
            texts = [step.argval for step in steps if step.opname == "LOAD_CONST"]
            texts += [*used.values(), *(function.__defaults__ or ())]
            modules += [
                m for x in texts if isinstance(x, str) and x for m in modules_of(x, 0, (), package)
            ]
        return {f"attribute {name}": value for name, value in attributes.items()} | {
            f"module {name}": (source.statements, _outdated(name, source.code))
            for name, source in users_sources(modules).items()
        }


def is_library_function(function: FunctionType) -> bool:
    """Tell whether it is a function or method of this library, and no closure."""
    is_ours = function.__globals__.get("__name__", "").startswith("lowrank_lif.")
    return is_ours and "<locals>" not in function.__qualname__


def instructions(code: CodeType) -> list[dis.Instruction]:
    """Return the bytecode, without what only marks a line."""
    return [step for step in dis.get_instructions(code) if step.opname != "NOP"]


def _warn_of_blind_spot(function: FunctionType, cause: str, what: str) -> None:
    warn(f"{function.__name__} {cause}. The store will not notice if {what} changes.", UserWarning)


def _outdated(module: str, code: CodeType) -> list[CodeType]:
    """Return the loaded functions that a module's file lacks. Threads would run those."""
    members = list(getattr(sys.modules.get(module), "__dict__", {}).values())
    members += [x for cls in members if isinstance(cls, type) for x in vars(cls).values()]
    loaded = [x.__code__ for x in members if isinstance(x, FunctionType)]
    current = set(map(digest, _nested(code))) if loaded else set()
    return [x for x in loaded if x.co_filename == code.co_filename and digest(x) not in current]


def _is_class_note(name: Any) -> bool:
    return isinstance(name, str) and name in _CLASS_NOTES


def _is_users(value: Any) -> bool:
    return isinstance(value, ModuleType) and not is_installed(value.__name__)


def _members(module: ModuleType) -> dict[str, Any]:
    return {name: member for name, member in vars(module).items() if not name.startswith("__")}


def _class_parts(cls: type) -> Any:
    if is_installed(cls.__module__):
        return cls.__module__.partition(".")[0], cls.__qualname__
    members = {
        name: member
        for name, member in vars(cls).items()
        if isinstance(member, _METHODS) or not name.startswith(("__", "_abc_"))
    }
    return cls.__name__, cls.__bases__, members


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)
