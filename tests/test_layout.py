"""The package keeps to the layout that docs/architecture.md describes."""

import ast
import re
from collections import Counter, defaultdict
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from cases import ROOT

import lowrank_lif
from lowrank_lif import tuning

PACKAGE = Path(lowrank_lif.__file__).parent
# From the bottom up, and likewise for the folders inside a room.
ORDERS = {
    (): "tuning tensor model inputs neuron reduction joint circuit convergence composite results "
    "statistics reference diffusion interop storage api fitting testing sweeps",
    ("tensor",): "formats krylov trains operators solvers chains",
    ("neuron",): "voltage lattice mesh multivariate",
    ("reference",): "estimators simulator",
}
ENGINE = {"inputs", "neuron", "reduction", "joint", "circuit", "convergence", "statistics"}
ENGINE |= {"composite"}
MODULES = [path.relative_to(PACKAGE).with_suffix("").parts for path in PACKAGE.rglob("*.py")]


def source(module):
    return PACKAGE.joinpath(*module).with_suffix(".py").read_text(encoding="utf-8")


@cache
def syntax_of(module):
    return ast.parse(source(module))


@cache
def nodes_of(module):
    return list(ast.walk(syntax_of(module)))


def imported_by(module):
    """The package's modules that a file imports: at its top, in a function, or only for types."""
    found = set()
    for node in nodes_of(module):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            found |= {(*base, x.name) if (*base, x.name) in MODULES else base for x in node.names}
    return found


IMPORTS = {module: imported_by(module) for module in MODULES if module != ("__init__",)}


@pytest.mark.parametrize("room", ORDERS, ids=lambda room: "/".join(room) or "rooms")
def test_imports_run_downward(room):
    order, depth = ORDERS[room].split(), len(room)

    def height(module):
        name = module[depth] if module[:depth] == room else None
        if room:
            return order.index(name) if name in order else None
        return 0.5 if name.startswith("_") else order.index(name)  # just above tuning

    pairs = [(a, b, height(a), height(b)) for a in IMPORTS for b in IMPORTS[a]]
    pairs = [pair for pair in pairs if None not in pair]
    assert pairs and [(a, b) for a, b, above, below in pairs if below > above] == []


def test_no_imports_run_in_a_circle():
    TopologicalSorter(IMPORTS).prepare()
    # An import by the package's own name would escape that graph.
    absolute = r"^ *(from|import) lowrank_lif\b|import_module\(f?\"(lowrank_lif|\.)"
    assert [module for module in MODULES if re.search(absolute, source(module), re.M)] == []


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for module in MODULES:
        for node in nodes_of(module):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append("/".join(module))
    assert homes["Estimate"]
    assert {name: x for name, x in homes.items() if len(x) > 1} == {}


def test_no_folder_has_more_than_fifteen_files():
    files = [*PACKAGE.rglob("*.py"), *(ROOT / "tests").rglob("*.py")]
    counts = Counter(path.parent for path in files)
    assert {folder: count for folder, count in counts.items() if count > 15} == {}


def test_the_simulator_does_not_lean_on_the_solver():
    used = {b[0] for a in IMPORTS if a[0] == "reference" for b in IMPORTS[a]}
    assert "model" in used and not used & {*ENGINE, "tensor", "tuning"}


def test_a_neuron_is_known_only_through_the_protocol():
    private = {"voltage", "lattice", "mesh", "multivariate", "integrate_and_fire", "markov"}
    above = [module for module in IMPORTS if module[0] in ENGINE - {"neuron"}]
    assert len(above) > 30
    assert [a for a in above for b in IMPORTS[a] if b[0] == "neuron" and b[1] in private] == []
    assert [x for x in above if re.search(r"\.(cells|fired|delay|motion)\b", source(x))] == []


def test_each_tuned_constant_is_marked_explained_and_used():
    text, code = source(("tuning",)), "".join(source(module) for module in IMPORTS)
    names = [name for name in vars(tuning) if name.isupper() and name != "T"]
    assert len(names) > 50 and list(tuning.__annotations__) == names
    assert set(names) - set(re.findall(r"tuning\.(\w+)", code)) == set()
    assert re.findall(r"^\n[A-Z_]+:.*", text, re.M) == []


def fitted_constants():
    """The module and the name of each `Fitted` constant, and the comment directly above it."""
    pattern = r"^((?: *#.*\n)*) *(\w+): (?:tuning\.)?Fitted\b"
    found = [(x, *match) for x in MODULES for match in re.findall(pattern, source(x), re.M)]
    assert found
    return [(module, name, comment.strip()) for module, comment, name in found]


def test_each_fitted_constant_stands_beside_its_algorithm_with_a_comment_of_its_own():
    constants = fitted_constants()
    assert [name for module, name, _ in constants if module == ("tuning",)] == []
    copies = Counter(comment for *_, comment in constants)
    assert [name for _, name, comment in constants if not comment or copies[comment] > 1] == []


def test_each_fitted_constant_is_used():
    nodes = {x: [node for node in nodes_of(x) if isinstance(node, ast.Name)] for x in IMPORTS}
    read = {x: {node.id for node in nodes[x] if isinstance(node.ctx, ast.Load)} for x in IMPORTS}

    def is_used(module, name):
        return any(name in read[x] for x in IMPORTS if x == module or module in IMPORTS[x])

    assert [name for module, name, _ in fitted_constants() if not is_used(module, name)] == []


def test_at_most_130_constants_are_fitted():
    assert len(fitted_constants()) <= 130


def test_the_manual_names_every_room_and_everything_public():
    pages = {
        name: (ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "architecture.md")
    }
    names = [*lowrank_lif.__all__, *(n for n in dir(lowrank_lif.State) if not n.startswith("_"))]
    assert [name for name in names if f"`{name}" not in pages["api.md"]] == []
    assert [room for room in ORDERS[()].split() if f"`{room}" not in pages["architecture.md"]] == []


def test_the_gallery_shows_every_example_that_draws():
    gallery = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    shown = dict(re.findall(r"^python (\S+).*\n```\n\n!\[.+\]\((.+)\)$", gallery, re.M))
    scripts = (ROOT / "examples").rglob("*.py")
    drawing = [path for path in scripts if "savefig(" in path.read_text("utf-8")]
    assert drawing and set(shown) == {path.relative_to(ROOT).as_posix() for path in drawing}
    assert [image for image in shown.values() if not (ROOT / "docs" / image).is_file()] == []
