"""A sweep's identity: digests of what a worker would run, which stay the same after a restart."""

import sys
from collections.abc import Callable
from importlib.util import find_spec
from typing import NamedTuple

from .digests import Digests, digest_of, members, parts_of
from .sources import is_installed, release_of

_PYTHON = f"{sys.implementation.name} {sys.version_info[:3]}"


class Ingredient(NamedTuple):
    """The `digest` of one part of a function, and the `releases` of the packages that spelled it.

    Another Python or release may spell the same thing otherwise. So two digests that differ prove
    a change only if their releases agree.
    """

    digest: str
    releases: dict[str, str]


class Identity(NamedTuple):
    """A function's `parts`, by what a message calls them, and whether they are all that it uses."""

    parts: dict[str, Ingredient]
    is_complete: bool


def identity_of(function: Callable[..., object], is_remote: bool = False) -> Identity:
    """Return the digests of the function's code, values and modules, and of the libraries."""
    if not find_spec("cloudpickle"):
        return Identity({}, False)
    whole = Digests()
    whole(function)
    trees = {f"module {name}": tree for name, tree in whole.trees(is_remote).items()}
    # Apart from the values that hold it, a change of code is proven even after an upgrade.
    code = {Digests()(parts_of(each)["own code"]) for each in whole.functions}
    own = parts_of(function) if function in whole.functions else {"value of self": function}
    parts = {name: _part(value) for name, value in ({"code": code} | own | trees).items()}

    # A change in the rest need not change a result. As their own releases, they prove nothing.
    used = {"lowrank_lif", "numpy", "scipy", *whole.modules, *whole.homes}
    loaded = Digests()  # a script may have changed the settings of a module
    settings: dict[str, str] = {}
    while name := min((whole.modules | loaded.modules) - settings.keys(), default=None):
        module = None if name == "__main__" or is_installed(name) else sys.modules.get(name)
        settings[name] = loaded(members(module)) if module else ""
    hints = {
        "libraries": digest_of([release_of(x) for x in sorted(used) if is_installed(x)]),
        "loaded modules": digest_of(list(settings.values())),
    }
    parts |= {name: Ingredient(digest, {name: digest}) for name, digest in hints.items()}
    return Identity(parts, whole.is_complete and loaded.is_complete)


def own_changes(function: Callable[..., object], before: Identity) -> dict[str, str]:
    """Return further digests for the values that `function` has changed by running.

    A log that it appends to, or a cache that it fills, does not make it another function.
    """
    return {
        name: part.digest
        for name, part in identity_of(function).parts.items()
        # Files that have changed meanwhile were not changed by the function.
        if part != before.parts.get(name, part)
        and not name.startswith(("code", "module", "libraries"))
    }


def _part(value: object) -> Ingredient:
    digest = (digests := Digests())(value)
    packages = sorted(filter(is_installed, {home.partition(".")[0] for home in digests.homes}))
    releases = {"Python": _PYTHON} | {package: release_of(package) for package in packages}
    return Ingredient(digest_of([digest, *releases.values()]), releases)
