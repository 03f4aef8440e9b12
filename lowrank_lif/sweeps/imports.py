"""The user's modules that a function imports when it runs, read from their source.

Workers import such a module afresh, so its file says what will run there, and not any copy that
this process holds. Nothing is imported here.
"""

import ast
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple

_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


@cache
def is_installed(module: str) -> bool:
    """Tell a library, which goes by its name, from the user's own code, which is followed."""
    file = getattr(sys.modules.get(module), "__file__", None)
    return _is_library(module, None if module == "__main__" else file)


def modules_of(name: str, level: int, members: Iterable[str], package: str | None) -> list[str]:
    """Return each module that an import statement in `package` may run."""
    try:
        parts = resolve_name("." * level + name, package).split(".")
    except ImportError:
        return []
    parents = [".".join(parts[: k + 1]) for k in range(len(parts))]
    return [*parents, *(f"{parents[-1]}.{member}" for member in members)]


def is_missing(module: str) -> bool:
    """Tell whether this process cannot find the top-level `module`."""
    return module not in sys.modules and module not in sys.stdlib_module_names and not _spec(module)


class Source(NamedTuple):
    """A module of the user's: its `statements`, spelled out, and its compiled `code`."""

    statements: list[str]
    code: CodeType


def users_sources(modules: Iterable[str]) -> dict[str, Source]:
    """Read those of `modules` that are the user's, and those that they import in turn."""
    queue, found = list(dict.fromkeys(modules)), {}
    for module in queue:
        spec = _spec(module)
        if (
            spec
            and (file := spec.origin)
            and file.endswith(".py")
            and not _is_library(module, file)
        ):
            tree = ast.parse(Path(file).read_bytes(), file)
            code, body = compile(tree, file, "exec", dont_inherit=True), _meaningful(tree)
            found[module] = Source([*map(ast.dump, body), *_reassigned(module, body)], code)
            for node in (node for statement in body for node in ast.walk(statement)):
                queue += [each for each in _imports(node, spec.parent) if each not in queue]
    return found


def _is_library(module: str, file: str | None) -> bool:
    package = module.partition(".")[0]
    if package == "lowrank_lif" or package in sys.stdlib_module_names:
        return True
    if not file:
        return False
    folders = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return bool(folders) or Path(file).is_relative_to(sysconfig.get_path("purelib"))


def _spec(module: str) -> ModuleSpec | None:
    parent, _, _ = module.rpartition(".")
    with suppress(ImportError, ValueError, KeyError):
        if not parent:
            return find_spec(module)
        if (package := _spec(parent)) and package.submodule_search_locations:
            return PathFinder.find_spec(module, list(package.submodule_search_locations))
    return None


def _meaningful(tree: ast.Module) -> list[ast.stmt]:
    """Return a module's statements without docstrings, and without what only a script runs."""
    for node in ast.walk(tree):
        if isinstance(node, (ast.Module, *_DEFINITIONS)) and ast.get_docstring(node) is not None:
            del node.body[0]
    return [statement for statement in tree.body if not _is_script(statement)]


def _is_script(statement: ast.stmt) -> bool:
    match statement:
        case ast.If(test=test, orelse=[]):
            return ast.unparse(test) == "__name__ == '__main__'"
    return False


def _imports(node: ast.AST, package: str | None) -> list[str]:
    if isinstance(node, ast.Import):
        return [module for alias in node.names for module in modules_of(alias.name, 0, (), package)]
    if isinstance(node, ast.ImportFrom):
        members = (alias.name for alias in node.names)
        return modules_of(node.module or "", node.level, members, package)
    return []


def _reassigned(module: str, statements: list[ast.stmt]) -> Iterator[str]:
    """Spell the module's settings that this process has since given other values."""
    loaded: dict[str, Any] = getattr(sys.modules.get(module), "__dict__", {})
    nodes = [node for statement in statements for node in ast.walk(statement)]
    stored = [n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]
    for statement in statements:
        match statement:
            case ast.Assign([ast.Name(name)], value) if stored.count(name) == 1 and name in loaded:
                with suppress(ValueError, TypeError):  # it is no literal
                    written = ast.literal_eval(value)
                    # What starts out empty or as None is a log or a cache.
                    if written not in (None, [], {}) and repr(loaded[name]) != repr(written):
                        yield f"{name} = {loaded[name]!r}"
