"""Digests of the bytes that cloudpickle makes of a value, less what differs after a restart.

That is line numbers and file names, the random ids of classes, the order of sets, and which equal
objects are one object. These pickles are never loaded, so any stand-in will do for an object.
"""

import hashlib
import io
import pickle
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from inspect import CO_OPTIMIZED, getattr_static
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import numpy as np

from .._optional import require
from .._pickling import packed
from ..api.evolution import Evolution
from ..api.state import State
from ..model.scipy_laws import is_random_variable
from ..reference.estimators.spike_trains import SpikeTrains
from ..results.scatter import ArrayWithScatter
from .sources import imports_of, is_installed, spec_of, syntax_trees

_WRITTEN_IN_PLACE = {type(None), bool, int, float, complex, str, bytes, tuple}
# With these, code reaches values and modules that it does not name.
_DYNAMIC = {"eval", "exec", "globals", "import_module", "__import__"}
# What Python notes in a class or a module for its own use.
_NOTES = {
    *("__dict__", "__weakref__", "__doc__", "__module__", "__slotnames__", "_abc_impl"),
    *("__firstlineno__", "__static_attributes__", "__annotations__", "__warningregistry__"),
    *("__builtins__", "__file__", "__cached__", "__loader__", "__spec__", "__path__", "__name__"),
}


def digest_of(digests: list[str]) -> str:
    """Return one digest for several."""
    return hashlib.sha256(repr(digests).encode()).hexdigest()[:32]


class Digests:
    """Digests values, and notes the code that they hold or refer to."""

    def __init__(self) -> None:
        #: The modules that are among the values, and those that define a value or its class.
        self.modules: set[str] = set()
        self.homes: set[str] = set()
        #: The user's own functions among the values.
        self.functions: list[FunctionType] = []
        self.is_complete, self._depth = True, 0
        self._pickler, self._is_installed = _pickler_class(), cache(is_installed)
        # The values are held too, so that their ids are not given out again.
        self._seen: dict[int, tuple[object, str]] = {}

    def __call__(self, value: object) -> str:
        if id(value) not in self._seen:
            self._seen[id(value)] = value, f"the enclosing value at depth {self._depth}"
            self._depth += 1
            pickler = self._pickler(file := io.BytesIO(), protocol=4)
            pickler.fast = True  # no memo, which tells one string used twice from two equal ones
            pickler.digests = self
            try:
                # A cached function is pickled by its name, which says nothing of its code.
                wrapped = getattr_static(value, "__wrapped__", None) if callable(value) else None
                if isinstance(wrapped, FunctionType) and not is_installed(wrapped.__module__):
                    file.write(self(wrapped).encode())
                pickler.dump(self._stand_in(value, pickler))
            except Warning:  # the user's filters have made it an error
                raise
            except Exception:  # it cannot be pickled, like a lock or an open connection
                self.is_complete = False
            self._depth -= 1
            self._seen[id(value)] = value, hashlib.sha256(file.getbuffer()).hexdigest()[:32]
        return self._seen[id(value)][1]

    def trees(self, is_remote: bool) -> dict[str, str | bytes]:
        """Add what the `functions` import to `modules`, and return the user's syntax trees."""
        held = set(self.modules)
        for function in self.functions:
            names = _names_in(function.__code__)
            imported, are_found = imports_of(function.__code__.co_filename, names, held, is_remote)
            self.modules |= imported
            self.is_complete &= are_found and _DYNAMIC.isdisjoint(names)
        return syntax_trees(self.modules | self.homes)

    def _stand_in(self, value: object, pickler: pickle.Pickler) -> object:
        """Return what is pickled for `value`, which is mostly itself."""
        if isinstance(value, ArrayWithScatter):  # a worker gets it as a plain array
            value = np.asarray(value)
        if isinstance(value, ModuleType):
            self.modules.add(name := value.__name__)
            return "module", name if name == "__main__" or spec_of(name) else members(value)
        self.homes.add(home := str(getattr(value, "__module__", type(value).__module__)))
        if isinstance(value, FunctionType | type):
            # The user's own go by value even where a worker would import them, because threads
            # run them as this process has them. What cloudpickle sends by value has a state.
            reduced = pickler.reducer_override(value)
            if self._is_installed(home) and (reduced is NotImplemented or len(reduced) == 2):
                return value
            if isinstance(value, type):
                return "class", value.__name__, type(value), value.__bases__, members(value)
            if not self._is_installed(value.__globals__.get("__name__", "__main__")):
                self.functions.append(value)
            return "function", parts_of(value)
        if isinstance(value, CodeType):
            bare = value.replace(co_filename="", co_firstlineno=1, co_linetable=b"")
            return bare.replace(co_name="", co_qualname="", co_consts=_constants(value))
        if isinstance(value, set | frozenset):
            order = sorted(value, key=repr)  # where a cycle is cut depends on what comes first
            return type(value), sorted(map(self, order)), getattr(value, "__dict__", None)
        content = _lasting_content(value)
        return value if content is None else (type(value), content)


@cache
def _pickler_class() -> Any:
    base: Any = require("cloudpickle", "sweep").Pickler

    class DigestingPickler(base):
        """Writes one object, with a digest in place of each object that it holds."""

        has_begun = False

        def persistent_id(self, value: object) -> str | None:
            is_held, self.has_begun = self.has_begun, True
            is_plain = type(value) in _WRITTEN_IN_PLACE or isinstance(value, np.number)
            return self.digests(value) if is_held and not is_plain else None

    return DigestingPickler


def parts_of(function: FunctionType) -> dict[str, object]:
    """Return a function's code and all that it refers to, by what a message calls them."""
    code, scope, cells = function.__code__, function.__globals__, function.__closure__ or ()
    # A copy without values comes back from cloudpickle with just the globals that it uses.
    empty = dict.fromkeys(scope) | {"__name__": "__main__"}
    copy = FunctionType(code, empty, closure=tuple(CellType() for _ in cells))
    used = pickle.loads(packed(copy)).__globals__.keys() & _names_in(code)
    for inner in _nested(code):
        if not inner.co_flags & CO_OPTIMIZED:  # cloudpickle overlooks the body of a class
            used |= (set(inner.co_names) - _NOTES) & scope.keys()
    values = {name: scope[name] for name in used & scope.keys() - {"__name__"}}
    for name, cell in zip(code.co_freevars, cells, strict=True):
        with suppress(ValueError):  # it has no value yet
            values[name] = cell.cell_contents
    if function.__doc__ and code.co_consts[:1] == (function.__doc__,):
        code = code.replace(co_consts=("", *code.co_consts[1:]))
    defaults = function.__defaults__, function.__kwdefaults__
    own = {"own code": code, "default arguments": defaults, "attributes": vars(function)}
    return own | {f"value of {name}": values[name] for name in sorted(values)}


def members(owner: type | ModuleType) -> dict[str, object]:
    """Return what a class or a module defines."""
    return {name: x for name, x in vars(owner).items() if name not in _NOTES}


def definition_of(value: object) -> object:
    """Return what defines an object that keeps what it has computed, or None for any other."""
    if isinstance(value, State):
        return value._settings()
    if isinstance(value, Evolution):
        return value._arguments
    if isinstance(value, SpikeTrains):
        return {name: x for name, x in vars(value).items() if name not in ("_rates", "_cv")}
    if is_random_variable(value):
        copy = pickle.loads(packed(value))
        return str(copy), [copy.icdf(share) for share in (0.1, 0.5, 0.9)]
    return None


def _lasting_content(value: object) -> object:
    """Return the content of an object whose pickle would be refused after a restart, or None."""
    package = type(value).__module__.partition(".")[0]
    if package == "lowrank_lif" and is_dataclass(value):  # without what it has cached
        return [getattr(value, field.name) for field in fields(value)]
    # SciPy's distributions refer to NumPy's global generator, and Pint's registry is caches.
    if value is np.random.mtrand._rand or (
        package == "pint" and "Registry" in type(value).__name__
    ):
        return ()
    # The pickles of these three hold a random id.
    if isinstance(value, TypeVar):
        return value.__name__
    if package == "numba" and hasattr(value, "py_func"):
        return value.py_func
    if package == "xarray" and hasattr(value, "to_dict"):
        return value.to_dict(data="array")
    return definition_of(value)


def _names_in(code: CodeType) -> set[str]:
    """Return the names of the globals, attributes and imports in `code`."""
    return {x for inner in _nested(code) for name in inner.co_names for x in name.split(".")}


def _nested(code: CodeType) -> list[CodeType]:
    return [code, *(x for c in code.co_consts if isinstance(c, CodeType) for x in _nested(c))]


def _constants(code: CodeType) -> tuple[object, ...]:
    """Return them without what Python 3.13 adds to a class: its line, and names in no order."""
    constants = list(code.co_consts)
    if "__static_attributes__" in code.co_names:
        last = max(k for k, x in enumerate(constants) if type(x) is tuple)
        constants[last] = frozenset(constants[last])
        constants[constants.index(code.co_firstlineno)] = None
    return tuple(constants)
