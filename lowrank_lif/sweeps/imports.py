"""The user's modules that a function imports when it runs, read from their source.

Workers import such a module afresh, so its file says what will run, and not any copy that this
process holds. Nothing is imported here.
"""

import ast
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Set
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_SCALARS = (bool, int, float, str)
# With one of these, any member of a module may be used without being named.
REFLECTION = frozenset({"getattr", "vars", "globals", "eval", "__dict__"})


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


def used_sources(modules: Iterable[str], names: Set[str]) -> dict[str, list[str]]:
    """Spell what `names` can reach of the user's `modules`, and of those that they import.

    Comments, docstrings, and functions that nothing names are left out.
    """
    wanted, names = set(modules), set(names)
    trees: dict[str, tuple[list[ast.stmt], str | None]] = {}
    while True:
        trees |= {module: _parsed(module) for module in wanted - trees.keys()}
        used = {m: [s for s in body if _is_used(s, names)] for m, (body, _) in trees.items()}
        before = len(wanted), len(names)
        for module, statements in used.items():
            for node in (node for statement in statements for node in ast.walk(statement)):
                names.update(_names(node))
                wanted.update(_imports(node, trees[module][1]))
        if (len(wanted), len(names)) == before:
            return {
                module: [*map(ast.dump, statements), *_reassigned(module, statements)]
                for module, statements in used.items()
                if statements
            }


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


def _parsed(module: str) -> tuple[list[ast.stmt], str | None]:
    """Return the statements of a module of the user's, and the package that it is in."""
    spec = _spec(module)
    if not (spec and spec.origin and spec.origin.endswith(".py")) or _is_library(
        module, spec.origin
    ):
        return [], None
    tree = ast.parse(Path(spec.origin).read_bytes(), spec.origin)
    for node in ast.walk(tree):
        if isinstance(node, (ast.Module, *_DEFINITIONS)) and ast.get_docstring(node) is not None:
            del node.body[0]
    return tree.body, spec.parent


def _is_used(statement: ast.stmt, names: Set[str]) -> bool:
    if isinstance(statement, ast.FunctionDef) and not statement.decorator_list:
        return (
            statement.name in names or statement.name.startswith("__") or bool(names & REFLECTION)
        )
    is_script = isinstance(statement, ast.If) and not statement.orelse
    return not (is_script and ast.unparse(statement).startswith("if __name__ == '__main__':"))


def _names(node: ast.AST) -> Iterator[str]:
    match node:
        case ast.Name(id=name) | ast.Attribute(attr=name) | ast.alias(name=name):
            yield name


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
            case ast.Assign([ast.Name(name)], ast.Constant(value)) if stored.count(name) == 1:
                if isinstance(now := loaded.get(name), _SCALARS) and now != value:
                    yield f"{name} = {now!r}"
