"""Which code is the user's, what its files say, and which release of all other code is there."""

import ast
import hashlib
import os
import sys
import sysconfig
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, lru_cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from modulefinder import ModuleFinder
from pathlib import Path
from types import CodeType

_DOCUMENTED = (ast.Module, ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_STARTED = time.time()


def spec_of(module: str) -> ModuleSpec | None:
    """Find a module without importing it or its package."""
    parent = module.rpartition(".")[0]
    with suppress(ImportError, ValueError, KeyError):
        if not parent:
            return find_spec(module)
        if (package := spec_of(parent)) and package.submodule_search_locations:
            return PathFinder.find_spec(module, list(package.submodule_search_locations))
    return None


def is_installed(module: str) -> bool:
    """Tell a module of Python, of this library or of an installed package from the user's own."""
    package = module.partition(".")[0]
    if package == "__main__" or not (spec := spec_of(package)):
        return False
    place = Path(spec.origin or next(iter(spec.submodule_search_locations or ()), ""))
    return (
        package == "lowrank_lif"
        or spec.origin in ("built-in", "frozen")
        or not {"site-packages", "dist-packages"}.isdisjoint(place.parts)
        or place.is_relative_to(sysconfig.get_path("stdlib"))
    )


def release_of(module: str) -> str:
    """Return an installed module's version with a digest of its file, as versions can stand still.

    For this library, the digest is of all its files.
    """
    package = module.partition(".")[0]
    if package in sys.stdlib_module_names:
        return ""
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    files = _own_files() if package == "lowrank_lif" else (file,) * file.endswith(".py")
    changed = max(map(_time_of_change, files), default=0.0)
    version = getattr(sys.modules.get(package), "__version__", "")
    return f"{version} {_digest_of_files(files, changed)}"


def _time_of_change(file: str) -> float:
    with suppress(OSError):
        return os.path.getctime(file)
    return 0.0


@cache
def _own_files() -> tuple[str, ...]:
    return tuple(sorted(map(str, Path(__file__).parents[1].rglob("*.py"))))


@cache
def _digest_of_files(files: tuple[str, ...], changed: float) -> str:
    content = b"".join(Path(file).read_bytes() for file in files if os.path.isfile(file))
    # After an upgrade without a restart, this process runs other code than new workers do.
    return hashlib.sha256(content).hexdigest()[:16] + f" since {_STARTED}" * (changed > _STARTED)


def imported_by(code: CodeType, package: str | None) -> Iterator[str]:
    """Yield each module that the import statements of `code`, which is in `package`, may run."""
    for kind, arguments in ModuleFinder().scan_opcodes(code):
        if kind != "store":
            *level, members, name = arguments
            with suppress(ImportError):
                parts = resolve_name("." * sum(level) + name, package).split(".")
                yield from (".".join(parts[: k + 1]) for k in range(len(parts)))
                yield from (".".join([*parts, member]) for member in members or ())
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from imported_by(constant, package)


def syntax_trees(modules: Iterable[str]) -> dict[str, str | bytes]:
    """Return those of the user's `modules`, and of the user's modules that they import in turn.

    A worker imports a module afresh, so its file says what runs there. Docstrings are left out,
    and so is what runs only in a script. A compiled or a broken module is given by its bytes.
    """
    queue = list(dict.fromkeys(modules))
    found: dict[str, str | bytes] = {}
    for module in queue:
        if module == "__main__" or is_installed(module) or not (spec := spec_of(module)):
            continue
        if spec.origin and os.path.isfile(spec.origin):
            found[module], imported = _parsed(Path(spec.origin).read_bytes(), spec.parent)
            queue += sorted(imported - set(queue))
    return found


@lru_cache(maxsize=256)
def _parsed(text: bytes, package: str | None) -> tuple[str | bytes, frozenset[str]]:
    """Return the syntax tree of a module in `package`, and what it imports."""
    try:
        tree = ast.parse(text)
        tree.body = [statement for statement in tree.body if not _is_main_guard(statement)]
        code = compile(tree, "<module>", "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return text, frozenset()
    for node in ast.walk(tree):
        if isinstance(node, _DOCUMENTED) and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.dump(tree), frozenset(imported_by(code, package))


def _is_main_guard(statement: ast.stmt) -> bool:
    is_plain_if = isinstance(statement, ast.If) and not statement.orelse
    return is_plain_if and ast.unparse(statement).startswith("if __name__ == '__main__':")
