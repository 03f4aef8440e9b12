"""A sweep's identity: digests of what a worker would run, which stay the same after a restart.

The digests follow what cloudpickle sends. Its bytes themselves will not do, because they hold line
numbers, random ids of classes, the order of sets, and which equal strings are one object.
"""

import hashlib
import io
import pickle
import sys
from collections import ChainMap
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache, cached_property
from importlib.util import find_spec
from inspect import CO_OPTIMIZED
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from .._optional import require
from .._pickling import packed
from ..api.evolution import Evolution
from ..api.state import State
from ..model.scipy_laws import is_random_variable
from ..reference.estimators.spike_trains import SpikeTrains
from ..results.scatter import Estimates
from .sources import imported_by, is_installed, release_of, spec_of, syntax_trees

_PYTHON = f"{sys.implementation.name} {sys.version_info[:3]}"
_CODE_FIELDS = (
    *("co_code", "co_exceptiontable", "co_flags", "co_names", "co_varnames", "co_freevars"),
    *("co_cellvars", "co_argcount", "co_posonlyargcount", "co_kwonlyargcount"),
)
# What Python notes in a class or a module for its own use.
_NOTES = {
    *("__dict__", "__weakref__", "__doc__", "__module__", "__slotnames__", "_abc_impl"),
    *("__firstlineno__", "__static_attributes__", "__annotations__", "__warningregistry__"),
    *("__builtins__", "__file__", "__cached__", "__loader__", "__spec__", "__path__"),
}
# With these, code reaches values and modules that it does not name.
_DYNAMIC = {"eval", "exec", "globals", "import_module", "__import__"}


class Part(NamedTuple):
    """The `digest` of one part of a function, and the `releases` of the packages that spelled it.

    Another Python or release may spell the same thing otherwise. So two digests that differ prove
    a change only if their releases agree.
    """

    digest: str
    releases: dict[str, str]


class Identity(NamedTuple):
    """A function's `parts`, by what a message calls them, and whether they are all that it uses."""

    parts: dict[str, Part]
    is_complete: bool


def digest_of(digests: list[str]) -> str:
    """Return one digest for several."""
    return hashlib.sha256(repr(digests).encode()).hexdigest()[:32]


def identity_of(function: Callable[..., object]) -> Identity:
    """Return the digests of the function's code, values and modules, and of the libraries."""
    if not find_spec("cloudpickle"):
        return Identity({}, False)
    walk = Walk()
    own = walk.function_parts(function) if isinstance(function, FunctionType) else {}
    own = own or {"value of self": function}
    parts = {name: walk.part(value) for name, value in own.items()}
    # Apart from the values that hold it, a change of code is proven even after an upgrade.
    parts = {"code": walk.part(sorted(walk.code))} | parts
    trees = syntax_trees(sorted(walk.homes | walk.modules))
    parts |= {f"module {name}": walk.part(tree) for name, tree in trees.items()}
    # A change in the rest need not change a result. As their own releases, they prove nothing.
    libraries = sorted({"lowrank_lif", "numpy", "scipy", *walk.installed})
    hints = {"libraries": digest_of(list(map(release_of, libraries)))}
    loaded: dict[str, str] = {}  # a script may have changed the settings of a module
    while name := min(walk.modules - loaded.keys(), default=None):
        module = sys.modules.get(name)
        loaded[name] = walk.part(module and _members(module)).digest
    hints["loaded modules"] = walk.part(loaded).digest
    parts |= {name: Part(digest, {name: digest}) for name, digest in hints.items()}
    return Identity(parts, walk.is_complete)


def own_changes(function: Callable[..., object], before: Identity) -> dict[str, list[str]]:
    """Return further digests for the values that `function` has changed by running.

    A log that it appends to, or a cache that it fills, does not make it another function. Nor does
    emptying the log.
    """
    if not before.parts:
        return {}
    empty = Walk().part([]).digest
    return {
        name: [part.digest, empty]
        for name, part in identity_of(function).parts.items()
        # Files that have changed meanwhile were not changed by the function.
        if part != before.parts.get(name, part)
        and not name.startswith(("code", "module", "libraries"))
    }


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


class Walk:
    """Digests values as cloudpickle takes them apart, and notes which modules they need.

    The user's own functions and classes go by value, even where a worker would import them:
    threads run them as this process has them.
    """

    def __init__(self) -> None:
        self._pickler = require("cloudpickle", "sweep").Pickler(io.BytesIO())
        #: Modules: the user's that are used whole, or define what is used; and installed ones.
        self.modules: set[str] = set()
        self.homes: set[str] = set()
        self.installed: set[str] = set()
        #: The digests of the user's code, wherever it was met.
        self.code: set[str] = set()
        self.is_complete, self._is_installed = True, cache(is_installed)
        self._pickled: set[str] = set()  # the installed packages whose objects were taken apart
        # The values are held too, so that their ids are not given out again.
        self._seen: ChainMap[int, tuple[object, str]] = ChainMap()
        self._depth = 0

    def part(self, value: object) -> Part:
        """Digest `value` on its own."""
        self._pickled, self._seen = set(), ChainMap()
        digest = self(value)
        releases = {"Python": _PYTHON} | {x: release_of(x) for x in sorted(self._pickled)}
        return Part(digest_of([digest, *releases.values()]), releases)

    def __call__(self, value: object) -> str:
        if value is None or type(value) in (bool, int, float, complex, str):
            return repr(value)
        if isinstance(value, np.number):  # long lists of them are slow to take apart
            return f"{value.dtype} {value.item()!r}"
        if isinstance(value, Estimates):  # a worker gets it as a plain array
            value = np.asarray(value)
        if type(value) is bytes:
            return hashlib.sha256(value).hexdigest()[:32]
        if id(value) not in self._seen:
            self._seen[id(value)] = value, f"the enclosing value at depth {self._depth}"
            self._depth += 1
            try:
                parts = self._parts(value)
            except Warning:  # the user's filters have made it an error
                raise
            except Exception:  # it cannot be pickled, like a lock or an open connection
                parts, self.is_complete = [], False
            self._depth -= 1
            self._seen[id(value)] = value, digest_of([type(value).__name__, *parts])
        return self._seen[id(value)][1]

    def function_parts(self, function: FunctionType) -> dict[str, object]:
        """Return a function's code and all that it refers to, by what a message calls them."""
        code, scope = function.__code__, function.__globals__
        if self._is_importable(function) and not is_installed(function.__module__):
            self.homes.add(function.__module__)
        # A copy cannot be imported, so cloudpickle says which globals it would send along.
        copy = FunctionType(code, scope, closure=function.__closure__)
        sent = self._pickler.reducer_override(copy)[2][1]
        values = dict(sent["__globals__"])
        submodules = [module.__name__ for module in sent["_cloudpickle_submodules"]]
        for inner in _nested(code):
            self.is_complete &= _DYNAMIC.isdisjoint(inner.co_names)
            if not inner.co_flags & CO_OPTIMIZED:  # cloudpickle overlooks the body of a class
                values |= {x: scope[x] for x in inner.co_names if x in scope and x != "__name__"}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # it has no value yet
                values[name] = cell.cell_contents
        for module in (*submodules, *imported_by(code, scope.get("__package__"))):
            if spec_of(module) and not is_installed(module):
                self.modules.add(module)
            self.is_complete &= "." in module or bool(spec_of(module))
        if function.__doc__ and code.co_consts[:1] == (function.__doc__,):
            code = code.replace(co_consts=("", *code.co_consts[1:]))
        if is_installed(home := scope.get("__name__", "__main__")):
            self._pickled.add(home.partition(".")[0])
        else:
            self.code.add(self(code))
        defaults = function.__defaults__, function.__kwdefaults__
        own = {"own code": code, "default arguments": defaults, "attributes": vars(function)}
        return own | {f"value of {name}": values[name] for name in sorted(values)}

    def _parts(self, value: Any) -> list[str]:
        kind = type(value)
        if kind in (list, tuple):
            return list(map(self, value))
        if kind is dict:
            return [self(x) for item in value.items() for x in item]
        if isinstance(value, set | frozenset):
            return [self(kind), *sorted(map(self._apart, value))]
        return [self(self._content(value))]

    def _apart(self, member: object) -> str:
        """Return the digest of a set's member, whichever members came before it."""
        self._seen = self._seen.new_child()
        digest, self._seen = self(member), self._seen.parents
        return digest

    def _content(self, value: Any) -> object:
        """Return simpler values that determine `value`."""
        if isinstance(value, CodeType):
            return [getattr(value, name) for name in _CODE_FIELDS], _constants(value)
        if isinstance(value, ModuleType):
            if not spec_of(name := value.__name__) and name != "__main__":
                return name if is_installed(name) else _members(value)
            (self.installed if is_installed(name) else self.modules).add(name)
            return name
        if isinstance(value, FunctionType | type):
            if self._is_importable(value):
                if is_installed(module := value.__module__):
                    self.installed.add(module)
                    return module.partition(".")[0], value.__qualname__
                self.homes.add(module)
            if isinstance(value, FunctionType):
                return self.function_parts(value)
            return value.__name__, type(value), value.__bases__, _members(value)
        return self._instance_content(value)

    def _instance_content(self, value: Any) -> object:
        kind, package = type(value), type(value).__module__.partition(".")[0]
        if self._is_installed(package):
            self._pickled.add(package)
        if (definition := definition_of(value)) is not None:
            return kind, definition
        if package == "lowrank_lif" and is_dataclass(value):
            return kind, [getattr(value, field.name) for field in fields(value)]
        # SciPy's distributions refer to NumPy's global generator, and Pint's registry is caches.
        if value is np.random.mtrand._rand or (package == "pint" and "Registry" in kind.__name__):
            return None
        if kind is cached_property:  # it holds a lock
            return value.func
        if package == "numba" and hasattr(value, "py_func"):  # it holds a random id
            return value.py_func
        if package == "xarray" and hasattr(value, "to_dict"):  # so does one that is in a file
            return value.to_dict(data="array")
        if reducer := self._pickler.dispatch_table.get(kind):
            self._pickled.add("cloudpickle")
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(reduced, str):  # it goes by its name, like a function under `lru_cache`
            return reduced, getattr(value, "__wrapped__", None)
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]

    def _is_importable(self, value: FunctionType | type) -> bool:
        # What goes by value has a state; the type of None, say, has only a recipe.
        reduced = self._pickler.reducer_override(value)
        return reduced is NotImplemented or len(reduced) == 2


def _members(owner: type | ModuleType) -> dict[str, object]:
    return {name: x for name, x in vars(owner).items() if name not in _NOTES}


def _nested(code: CodeType) -> list[CodeType]:
    return [code, *(x for c in code.co_consts if isinstance(c, CodeType) for x in _nested(c))]


def _constants(code: CodeType) -> list[object]:
    """Return them without what Python 3.13 adds to a class: its line, and names in no order."""
    constants = list(code.co_consts)
    if "__static_attributes__" in code.co_names:
        last = max(k for k, x in enumerate(constants) if type(x) is tuple)
        constants[last] = frozenset(constants[last])
        constants[constants.index(code.co_firstlineno)] = None
    return constants
