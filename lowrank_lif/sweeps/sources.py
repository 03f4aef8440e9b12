"""Which code is the user's, what its files say, and which release of all other code is there."""

import ast
import hashlib
import linecache
import os
import sys
import sysconfig
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import cache, lru_cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from itertools import accumulate, chain
from pathlib import Path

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
    files = tuple(filter(os.path.isfile, files))
    changed = max(map(os.path.getctime, files), default=0.0)
    version = getattr(sys.modules.get(package), "__version__", "")
    return f"{version} {_digest_of_files(files, changed)}"


@cache
def _own_files() -> tuple[str, ...]:
    return tuple(sorted(map(str, Path(__file__).parents[1].rglob("*.py"))))


@cache
def _digest_of_files(files: tuple[str, ...], changed: float) -> str:
    content = b"".join(Path(file).read_bytes() for file in files)
    # After an upgrade without a restart, this process runs other code than new workers do.
    return hashlib.sha256(content).hexdigest()[:16] + f" since {_STARTED}" * (changed > _STARTED)


def imports_of(
    file: str, names: set[str], held: set[str], is_remote: bool
) -> tuple[set[str], bool]:
    """Return the modules that a function may import or reach, and whether all are to be found.

    They are those imports of its `file` that are among its `names`, and the submodules that it
    names of those and of the `held` modules. Without a source, any name may be an import, and
    workers that have a path of their own (`is_remote`) may find modules that this process cannot.
    """
    linecache.checkcache(file)
    if file != "<string>" and (lines := linecache.getlines(file)):
        found = list(names & _parsed("".join(lines), None)[1])
        are_found = all(map(spec_of, found))
    else:
        found = [name for name in names if spec_of(name) and not is_installed(name)]
        are_found = not (is_remote or {"sys", "path"} <= names)
    found += held
    for module in found:
        if not is_installed(module):
            found += [inner for name in names if spec_of(inner := f"{module}.{name}")]
    return set(found), are_found


def syntax_trees(modules: Iterable[str]) -> dict[str, str | bytes]:
    """Return those of the user's `modules`, and of the user's modules that they import in turn.

    A worker imports a module afresh, so its file says what runs there. Docstrings are left out,
    and so is what runs only in a script. A compiled or a broken module is given by its bytes.
    """
    queue = sorted(modules)
    script = os.path.realpath(getattr(sys.modules["__main__"], "__file__", None) or "")
    found: dict[str, str | bytes] = {}
    for module in queue:
        if module == "__main__" or is_installed(module) or not (spec := spec_of(module)):
            continue
        if spec.origin and os.path.isfile(spec.origin) and os.path.realpath(spec.origin) != script:
            found[module], imported = _parsed(Path(spec.origin).read_bytes(), spec.parent)
            queue += sorted(imported - set(queue))
    return found


@lru_cache(maxsize=256)
def _parsed(text: str | bytes, package: str | None) -> tuple[str | bytes, frozenset[str]]:
    """Return the syntax tree of a module in `package`, or of a script, and all that it imports."""
    try:
        tree = ast.parse(text)
    except (SyntaxError, ValueError):
        return text, frozenset()
    if package is not None:
        tree.body = [statement for statement in tree.body if not _is_main_guard(statement)]
    imported: list[str] = []
    for node in ast.walk(tree):
        if isinstance(node, _DOCUMENTED) and ast.get_docstring(node) is not None:
            del node.body[0]
        elif isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                parent = resolve_name("." * node.level + (node.module or ""), package)
                imported += [f"{parent}.{alias.name}" for alias in node.names]
    paths = (accumulate(name.split("."), "{}.{}".format) for name in imported)
    return ast.dump(tree), frozenset(chain(*paths))


def _is_main_guard(statement: ast.stmt) -> bool:
    is_plain_if = isinstance(statement, ast.If) and not statement.orelse
    return is_plain_if and ast.unparse(statement).startswith("if __name__ == '__main__':")
