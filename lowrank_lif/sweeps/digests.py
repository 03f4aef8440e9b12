"""Digests of functions and values that stay the same when the process is restarted.

Pickles will not do: they hold line numbers, file names, caches and the order of sets.
"""

import dataclasses
import hashlib
import pickle
import sys
from collections.abc import Iterator, Mapping, Set
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from .._pickling import packed
from ..api.evolution import Evolution
from ..api.state import State
from ..model.scipy_laws import is_random_variable
from ..model.units import has_units
from ..reference.estimators.spike_trains import SpikeTrains
from ..results.scatter import Estimates
from .bytecode import (
    References,
    instructions,
    is_users_module,
    members_of,
    nested,
    without_class_notes,
)
from .imports import is_installed, users_sources

_METHODS = (FunctionType, staticmethod, classmethod, property)
_UNIT_ATTRIBUTES = ("_dimensionality", "dim")


def digest(value: Any) -> str:
    """Return a digest of what `value` is, wherever it lies in memory or in a file."""
    return Digests()(value)


def function_digests(function: Any) -> dict[str, str]:
    """Return a digest of the function's code, and one of each value that it refers to."""
    return {name: digest(part) for name, part in Digests().function_parts(function).items()}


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
        if isinstance(value, Estimates):  # older stores know them as plain arrays
            value = np.asarray(value)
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
        if isinstance(value, np.ndarray):
            return list(value.dtype.names or ())
        return list(getattr(value, "_fields", ())) if isinstance(value, tuple) else []

    def content(self, value: Any) -> Any:
        """Return simpler values that determine `value`."""
        is_ours = type(value).__module__.startswith("lowrank_lif.")
        if isinstance(value, FunctionType) and is_library_function(value):
            return value.__qualname__  # so that a store outlasts an upgrade
        if isinstance(value, CodeType):
            steps = [(step.opname, step.argval) for step in instructions(value)]
            return value.co_varnames, without_class_notes(steps)
        if is_users_module(value):  # no code says which members are used, so all count
            return value.__name__, members_of(value)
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

    def function_parts(self, function: Any) -> dict[str, Any]:
        """Return a function's code and all that it refers to, by what a message calls them."""
        if not isinstance(function, FunctionType):
            return {"code": function}
        defaults = function.__defaults__, function.__kwdefaults__
        own = {"code": function.__code__, "default arguments": defaults}
        return own | self.referred_to(References(function))

    def referred_to(self, references: References) -> dict[str, Any]:
        """Return the values that a function reads and, if it is the user's, what it imports."""
        parts = {f"value of {name}": x for name, x in references.values_by_member().items()}
        if references.is_users:
            references.warn_of_hidden_reads()
            parts |= {f"attribute {name}": x for name, x in references.attributes().items()}
            for name, source in users_sources(references.imported_modules()).items():
                parts[f"module {name}"] = source.statements, _outdated(name, source.code)
        return parts


def is_library_function(function: FunctionType) -> bool:
    """Tell whether it is a function or method of this library, and no closure."""
    is_ours = function.__globals__.get("__name__", "").startswith("lowrank_lif.")
    return is_ours and "<locals>" not in function.__qualname__


def _outdated(module: str, code: CodeType) -> list[CodeType]:
    """Return the loaded functions that a module's file lacks. Threads would run those."""
    members = list(getattr(sys.modules.get(module), "__dict__", {}).values())
    members += [x for cls in members if isinstance(cls, type) for x in vars(cls).values()]
    loaded = [x.__code__ for x in members if isinstance(x, FunctionType)]
    current = set(map(digest, nested(code))) if loaded else set()
    return [x for x in loaded if x.co_filename == code.co_filename and digest(x) not in current]


def _class_parts(cls: type) -> Any:
    if is_installed(cls.__module__):
        return cls.__module__.partition(".")[0], cls.__qualname__
    members = {
        name: member
        for name, member in vars(cls).items()
        if isinstance(member, _METHODS) or not name.startswith(("__", "_abc_"))
    }
    return cls.__name__, cls.__bases__, members
