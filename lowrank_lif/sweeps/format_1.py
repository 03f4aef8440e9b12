"""Stores of format version 1, whose points go by their number in one fixed grid.

Such a store holds only digests, so it is recognised by digesting today's function and grid as
that version did.
"""

import json
import sys
from collections.abc import Iterator, Sequence, Set
from functools import cache
from importlib.resources import files
from itertools import chain, combinations, islice
from types import CodeType, FunctionType, ModuleType
from typing import Any

from ..reference.spike_trains import SpikeTrains
from .identity import (
    Digests,
    digest_of_list,
    function_digests,
    instructions,
    is_library_function,
)
from .imports import is_installed

_MOST_TRIED = 3_000_000  # entries of the lists that are tried for one axis: a second's work


class _Format1(Digests):
    def content(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            return value.co_varnames, [(step.opname, step.argval) for step in instructions(value)]
        found = self.plain_content(value)
        if isinstance(value, SpikeTrains):
            found[2] = {k: x for k, x in found[2].items() if k not in ("_finer", "_labels")}
        return found

    def with_members(self, used: dict[str, Any], names: Set[str]) -> dict[str, Any]:
        return used | {
            f"{name}.{key}": vars(module)[key]
            for name, module in used.items()
            if isinstance(module, ModuleType) and not is_installed(module.__name__)
            for key in names & vars(module).keys()
        }

    def further_parts(self, *_: Any) -> dict[str, Any]:
        return {}


class _AsReleased(_Format1):
    """That version knew this library's functions by their bytecode, which has changed since."""

    def _parts(self, value: Any) -> list[str]:
        is_ours = isinstance(value, FunctionType) and is_library_function(value)
        if is_ours and (released := _released_functions().get(value.__qualname__)):
            return ["function", released]
        return super()._parts(value)


@cache
def _released_functions() -> dict[str, str]:
    tables = json.loads(files(__package__).joinpath("format_1_functions.json").read_bytes())
    return tables.get("{}.{}".format(*sys.version_info), {})


def digests_of_function(function: Any, kept: Any) -> dict[str, str]:
    """Return the function's digests in version 1: those that were `kept`, if it is the same."""
    found = function_digests(function, _Format1)
    return found if found == kept else function_digests(function, _AsReleased)


def earlier_axis(values: Sequence[Any], kept: str) -> Sequence[int] | None:
    """Return the places among `values` of the list whose digest was `kept`, if they are found."""
    entries = list(map(_Format1(), values))
    tried = islice(_sublists(len(values)), 1 + _MOST_TRIED // len(values))
    return next(
        (picks for picks in tried if digest_of_list([entries[k] for k in picks]) == kept), None
    )


def _sublists(size: int) -> Iterator[Sequence[int]]:
    """Yield an axis's likeliest earlier forms first: shorter at its ends, coarser, or any other."""
    shorter = (range(k, k + length) for length in range(size, 0, -1) for k in {0, size - length})
    coarser = (range(0, size, stride) for stride in range(2, size))
    others = (
        picks for count in range(size - 1, 0, -1) for picks in combinations(range(size), count)
    )
    return chain(shorter, coarser, others)
