"""Imports run down the layers only."""

import ast
from pathlib import Path

import pytest

import lowrank_lif

PACKAGE = Path(lowrank_lif.__file__).parent
LAYERS = [
    {"tensor"},
    {"model"},
    {"chain"},
    {"statistics"},
    {"reference", "diffusion"},
    {"state", "evolution", "study"},
    {"interop", "plot", "simulation", "storage", "sweeps", "testing"},
]
LEVEL = {room: level for level, rooms in enumerate(LAYERS, 1) for room in rooms}
# Methods such as plot() and save() reach up for the outside world, when they are called.
ON_USE = {"interop", "plot", "storage"}
FILES = [path.relative_to(PACKAGE) for path in sorted(PACKAGE.rglob("*.py"))]


def level(room):
    return 0 if room.startswith("_") else LEVEL[room]


def rooms_imported(path):
    """Yield each room of the package that a file imports, and whether a function does it."""
    tree = ast.parse((PACKAGE / path).read_text(encoding="utf-8"))
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    late = {node for function in functions for node in ast.walk(function)}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*path.parts[: -node.level], *filter(None, (node.module or "").split("."))]
            for alias in node.names:
                yield [*base, alias.name][0], node in late


@pytest.mark.parametrize("path", [p for p in FILES if p != Path("__init__.py")], ids=str)
def test_imports_run_downward(path):
    own = path.parts[0].removesuffix(".py")
    for room, on_use in rooms_imported(path):
        assert level(room) <= level(own) or (on_use and room in ON_USE), f"{path} imports {room}"
        assert (own, room) != ("reference", "chain"), "the simulator must not lean on the solver"


def test_the_reference_names_everything_public():
    reference = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*lowrank_lif.__all__, *(n for n in dir(lowrank_lif.State) if not n.startswith("_"))]
    assert [name for name in names if f"`{name}" not in reference] == []
