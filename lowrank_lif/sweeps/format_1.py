"""Stores of format version 1, whose points go by their number in one fixed grid.

Such a store holds only digests, so it is recognised by digesting today's function and grid as
that version did.
"""

import dataclasses
import json
import sys
from collections.abc import Iterator, Sequence
from copy import copy
from functools import cache
from importlib.resources import files
from itertools import chain, combinations, islice, product
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from ..api.evolution import Evolution
from ..api.reduction import Reduction
from ..model.neurons import VoltageModel
from ..model.population import Population
from ..neuron.chain_view import Chain
from ..reference.estimators.spike_trains import SpikeTrains
from ..tensor.formats.lowrank import LowRank
from ..tensor.operators.operator import KroneckerOperator
from ..tensor.operators.plan import Plan
from .bytecode import References, instructions, is_users_module
from .digests import Digests, digest_of_list, is_library_function

_MOST_TRIED = 3_000_000  # entries of the lists that are tried for one axis: a second's work
_LATER_FIELDS = ("tau_syn", "psc", "adaptation", "synapses")


class _Format1(Digests):
    """That version's digests.

    It knew this library's functions by their bytecode, so those of the release may be `recorded`.
    It saw what spike trains had cached, which took in their rates `after_covariance` too.
    """

    def __init__(self, recorded: bool = True, after_covariance: bool = False) -> None:
        super().__init__()
        self._functions = _released_functions() if recorded else {}
        self._after_covariance = after_covariance
        # Whether it met what that version saw only in part, and what cannot be digested as it was.
        self.is_partial = self.is_unknowable = False

    def _parts(self, value: Any) -> list[str]:
        is_ours = isinstance(value, FunctionType) and is_library_function(value)
        if is_ours and (released := self._functions.get(value.__qualname__)):
            return ["function", released]
        return super()._parts(value)

    def layout(self, value: Any) -> list[str]:
        return []

    def content(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            return value.co_varnames, [(step.opname, step.argval) for step in instructions(value)]
        if isinstance(value, Evolution | Reduction | Chain):  # it went by that release's insides
            self.is_unknowable = True
            return None
        if isinstance(value, KroneckerOperator):  # it saw what earlier products had set up
            self.is_unknowable |= "_kernels" in vars(value)
        found = self.plain_content(value)
        if isinstance(value, Plan):
            found[1].pop()  # it had no kernel
        if isinstance(value, VoltageModel | Population) and dataclasses.is_dataclass(value):
            fields = zip(dataclasses.fields(value), found[1], strict=True)
            found[1][:] = [x for f, x in fields if f.name not in _LATER_FIELDS or x != f.default]
        self.is_partial |= isinstance(value, np.ndarray) and hasattr(value, "t_stop")
        if isinstance(value, LowRank):
            found[1] = found[1][:2]
        if isinstance(value, SpikeTrains):
            found[2] = {k: x for k, x in found[2].items() if k not in ("_finer", "_labels")}
            binned = copy(value)  # which computes both as that release did
            binned.__dict__ = {"_record": value._record}
            if self._after_covariance:
                found[2]["_rates"] = binned._rates
            if "_cv" in found[2]:
                found[2]["_cv"] = binned._cv
        return found

    def referred_to(self, references: References) -> dict[str, Any]:
        values = references.values()
        values |= {
            f"{name}.{key}": vars(module)[key]
            for name, module in values.items()
            if is_users_module(module)
            for key in references.names & vars(module).keys()
        }
        return {f"value of {name}": value for name, value in values.items()}


@cache
def _released_functions() -> dict[str, str]:
    tables = json.loads(files(__package__).joinpath("format_1_functions.json").read_bytes())
    return tables.get("{}.{}".format(*sys.version_info), {})


def digest_of_index(index: Any) -> str:
    """Return the digest by which a store's points name their sweep."""
    return _Format1()(index)


def digests_of_function(function: Any, kept: dict[str, str]) -> tuple[dict[str, str], list[str]]:
    """Return the function's digests, as they were `kept` where they fit; and those not checked."""
    found, unchecked = {}, []
    for name, part in _Format1().function_parts(function).items():
        for options in product((True, False), (False, True)):
            digests = _Format1(*options)
            found[name] = digests(part)
            if is_trusted := digests.is_unknowable and kept.get(name, found[name]) != found[name]:
                found[name] = kept[name]
            if found[name] == kept.get(name):
                unchecked += [name] if digests.is_partial or is_trusted else []
                break
    return found, unchecked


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
