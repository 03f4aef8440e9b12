"""MkDocs hooks: the pages of the site that are not files in docs/.

Those are the README, the changelog, the reference, and a listing of each file outside docs/ that a
page links to.
"""

import json
import re
from pathlib import Path

import griffe
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parents[2]
PACKAGE = "lowrank_lif"
TOP_PAGES = {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}
# Each page of the reference, with its names. One with a dot is a class that users get but never
# import, so it is shown without its module.
REFERENCE = {
    "Descriptions": "Population LIF EIF QIF Neuron Adaptation MarkovNeuron Poisson MIP WhiteNoise "
    "Exponential Discrete Synapse Composite Switching",
    "Solving": "solve evolve Evolution fit fitting.fit.Fit sweep load AccuracyWarning "
    "AccuracyError ErrorBudget show_progress",
    "State": "State api.own_statistics.Discretised",
    "Results": "results.classes.*",
    "Tensors and chains": "Tucker TensorTrain SumOfKronecker "
    "tensor.operators.network.KroneckerNetwork tensor.operators.plan.Plan "
    "stationary_distribution propagate Iteration",
    "Studying truncation": "Mesh convergence_study results.study.ConvergenceStudy "
    "neuron.chain_view.Chain api.reduction.Reduction",
    "Independent answers": "simulate reference.simulator.simulation.Simulation SpikeTrains "
    "diffusion",
    "Strategies and checks": "testing",
}
RESULTS = """These classes are returned, and not imported. A single number is an `Estimate`. Every
other result has the members of `Result`, and the axes that its own entry names."""
# Users get these from a function, so their constructors are private.
NOT_CONSTRUCTED = {"State", "Evolution", "Mesh"}
# The start of a link that is neither an address nor an anchor.
RELATIVE = re.compile(r"(?<=\]\()(?!\w+:|#)")
# A link from a page in docs/ to a file outside it.
OUTSIDE = re.compile(r"(?<=\]\()\.\./([^)#]+)")


def uri_of(title):
    return f"reference/{title.lower().replace(' ', '-')}.md"


def on_config(config):
    section = config.nav[-1]["API"][-1]["Reference"]
    section[:] = [{"Index": "reference.md"}, *({title: uri_of(title)} for title in REFERENCE)]


def on_files(files, config):
    def add(uri, content, **options):
        files.append(File.generated(config, uri, content=content, **options))

    for path, uri in TOP_PAGES.items():
        text = RELATIVE.sub("../", (ROOT / path).read_text("utf-8"))
        add(uri, text.replace("](../docs/", "]("))

    linked = set()
    for page in files.documentation_pages():
        linked.update(OUTSIDE.findall(page.content_string))
        page.content_string = OUTSIDE.sub(lambda link: page_of(link[1]), page.content_string)
    # A missing file gets no page, so MkDocs reports the link.
    for path in sorted(x for x in linked - TOP_PAGES.keys() if (ROOT / x).is_file()):
        add(page_of(path), listing(path), inclusion=InclusionLevel.NOT_IN_NAV)

    pages = reference_pages()
    index = files.get_file_from_path("reference.md")
    text = index.content_string + "\n| Page | Names |\n|---|---|\n"
    for title, names in pages.items():
        add(uri_of(title), reference_page(title, names))
        text += f"| [{title}]({uri_of(title)}) | {', '.join(map(link_to, names))} |\n"
    index.content_string = text


def page_of(path):
    """Return the page that stands for a file outside docs/."""
    return TOP_PAGES.get(path, f"source/{path}.md")


def listing(path):
    language, code = Path(path).suffix[1:], (ROOT / path).read_text("utf-8")
    return f"---\nsearch:\n  exclude: true\n---\n# {path}\n\n````{language}\n{code}````\n"


def reference_pages():
    """Return the names on each page, and fail if a public one is on none."""
    package = griffe.load(PACKAGE, search_paths=[ROOT])
    pages = {title: names.split() for title, names in REFERENCE.items()}
    classes = package["results.classes"].classes
    pages["Results"] = [
        f"results.classes.{name}"
        for name, found in classes.items()
        if not (found.is_alias or name.startswith("_") or name == "Axis")
    ]
    if missing := set(package.exports).difference(*pages.values()):
        raise PluginError(f"Add {', '.join(sorted(missing))} to REFERENCE in {__file__}.")
    return pages


def reference_page(title, names):
    parts = [f"# {title}", RESULTS if title == "Results" else ""]
    for name in names:
        options = {}
        if "." in name:
            options["show_root_full_path"] = False
            parts.append(f"[](){{#{PACKAGE}.{name.rpartition('.')[2]}}}")  # for docstrings' links
        if "." in name or name in NOT_CONSTRUCTED:
            options["merge_init_into_class"] = False
        if name in ("diffusion", "testing"):
            options["show_root_members_full_path"] = True
        if title == "Results" or name.endswith((".Simulation", ".KroneckerNetwork")):
            options["inherited_members"] = False  # they are on the same page already
        if name.startswith("Accuracy"):
            options["show_bases"] = True
        parts.append(f"::: {PACKAGE}.{name}\n    options: {json.dumps(options)}")
    return "\n\n".join(parts) + "\n"


def link_to(name):
    short = name.rpartition(".")[2]
    return f"[`{short}`][{PACKAGE}.{short}]"
