"""What a function refers to, read from its bytecode."""

import dis
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from types import CodeType, FunctionType, ModuleType
from typing import Any

from .._errors import warn
from .imports import is_installed, is_missing, modules_of

_LOGGING = {"append", "add"}
_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_ATTR")
# What Python 3.13 adds to a class's body: its line, and some names in no fixed order.
_CLASS_NOTES = ("__firstlineno__", "__static_attributes__")


class References:
    """The names in a function's code, that of the functions and classes within it included."""

    def __init__(self, function: FunctionType) -> None:
        self._function = function
        self._steps = [step for code in nested(function.__code__) for step in instructions(code)]
        self._pairs = list(pairwise(self._steps))
        self.names = {step.argval for step in self._steps if step.opcode in dis.hasname}
        self.is_users = not is_installed(function.__globals__.get("__name__", ""))

    def values(self) -> dict[str, Any]:
        """Return the enclosed values that it reads, and if it is the user's, the global ones."""
        function, found = self._function, {}
        if self.is_users:
            read = self._named_by("LOAD_GLOBAL", "LOAD_NAME") & function.__globals__.keys()
            found = {name: function.__globals__[name] for name in read}
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        for name, cell in cells:
            with suppress(ValueError):  # not yet assigned
                found[name] = cell.cell_contents
        return {name: value for name, value in found.items() if not self._is_log(name, value)}

    def values_by_member(self) -> dict[str, Any]:
        """Return `values`, with each of the user's modules as the members that it can reach."""
        handed_on = {
            load.argval
            for load, then in self._pairs
            if load.opname in _LOADS and then.opname not in ("LOAD_ATTR", "LOAD_METHOD")
        }
        found, queue, seen = {}, sorted(self.values().items()), set()
        for name, value in queue:
            found[name] = value.__name__ if is_users_module(value) else value
            if is_users_module(value) and id(value) not in seen:
                seen.add(id(value))
                members = members_of(value)
                is_whole = name.rpartition(".")[2] in handed_on or "__dict__" in self.names
                keys = members.keys() if is_whole else self.names & members.keys()
                queue += [(f"{name}.{key}", members[key]) for key in sorted(keys)]
        return found

    def attributes(self) -> dict[str, Any]:
        """Return its own attributes that it reads. One that it also sets is a counter."""
        read, own = self.names - self._named_by("STORE_ATTR"), vars(self._function)
        return {name: x for name, x in own.items() if name in read and not self._is_log(name, x)}

    def imported_modules(self) -> list[str]:
        """Return the modules that it may import when it runs."""
        function, modules = self._function, []
        package = function.__globals__.get("__package__")
        steps = [step for step in self._steps if step.opname != "EXTENDED_ARG"]
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                found = modules_of(step.argval, level.argval, members.argval or (), package)
                if found and is_missing(found[0]):
                    cause = f"imports {found[0]!r}, which is not on this process's sys.path"
                    self._warn_of_blind_spot(cause, "that module")
                modules += found
        if self.names & {"import_module", "__import__"}:  # any text that it has may name one
            texts = [step.argval for step in steps if step.opname == "LOAD_CONST"]
            texts += [*self.values().values(), *(function.__defaults__ or ())]
            for text in sorted(text for text in texts if isinstance(text, str) and text):
                modules += modules_of(text, 0, (), package)
        return modules

    def warn_of_hidden_reads(self) -> None:
        """Warn if it can read values that its code does not name."""
        builtins = self._named_by("LOAD_GLOBAL") - self._function.__globals__.keys()
        if hidden := sorted(builtins & {"globals", "eval", "exec"}):
            self._warn_of_blind_spot(f"calls {hidden[0]}()", "what that reads")

    def _warn_of_blind_spot(self, cause: str, what: str) -> None:
        name = self._function.__name__
        warn(f"{name} {cause}. The store will not notice if {what} changes.", UserWarning)

    def _named_by(self, *operations: str) -> set[str]:
        return {step.argval for step in self._steps if step.opname in operations}

    def _is_log(self, name: str, value: Any) -> bool:
        """Tell a list that the function only adds to, which is no input."""
        if not isinstance(value, list | set):
            return False
        loads = ((load, then) for load, then in self._pairs if load.opname.startswith("LOAD"))
        uses = {then.argval for load, then in loads if load.argval == name}
        return bool(uses) and uses <= _LOGGING


def instructions(code: CodeType) -> list[dis.Instruction]:
    """Return the bytecode, without what only marks a line."""
    return [step for step in dis.get_instructions(code) if step.opname != "NOP"]


def without_class_notes(steps: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    """Drop the (operation, argument) that load the values of a class's notes on its source."""
    stores = {
        k for k, (_, name) in enumerate(steps) if isinstance(name, str) and name in _CLASS_NOTES
    }
    return [step for k, step in enumerate(steps) if k + 1 not in stores]


def nested(code: CodeType) -> Iterator[CodeType]:
    """Yield `code`, and all code that it defines."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def is_users_module(value: Any) -> bool:
    """Tell a module of the user's own from a library, and from anything else."""
    return isinstance(value, ModuleType) and not is_installed(value.__name__)


def members_of(module: ModuleType) -> dict[str, Any]:
    """Return what a module defines or imports."""
    return {name: member for name, member in vars(module).items() if not name.startswith("__")}
