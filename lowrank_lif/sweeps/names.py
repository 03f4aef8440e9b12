"""The names under which a store keeps points: digests of their values.

Numbers, text, containers, arrays, quantities and this library's descriptions have the same name
in every Python and release. The earlier formats named them likewise, and held nothing but names.
"""

import copyreg
import dataclasses
import hashlib
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from itertools import chain, combinations, islice, product
from typing import Any

import numpy as np

from .._units import has_units
from ..results.scatter import ArrayWithScatter
from .digests import Digests, definition_of, digest_of
from .grid import ParameterGrid
from .sources import is_installed

Name = tuple[str, int]  # a value's digest, and how often it has come before on its axis

_MOST_TRIED = 3_000_000  # entries of the lists that are tried for one axis: a second's work
_FIELDS_SINCE_FORMAT_2 = ("tau_syn", "psc", "adaptation", "synapses")
# The digests in formats 1 and 2 of the function that makes plain objects, such as SciPy's frozen
# distributions, by the minor version of Python.
_NEW_OBJECT = {
    11: ("2f9ce45de4aa827d75148a110541aff1", "f26067273943df6806a347bfe517a0e8"),
    12: ("eae1cad31cdf2436e2c7e57e49719034", "6d785c34adf325154b4861afabd842ce"),
    13: ("3832eebc4dcf5324ddc3f6149e23b173", "db7b7c3456c6a8c860eec513807de178"),
}


class Names:
    """Digests of values, as that `version` of the store's format has them.

    They are lasting unless one needed pickle, and complete if that served. Versions 1 and 2 knew
    code by its bytecode, so for a value with code in it they raise LookupError.
    """

    def __init__(self, version: int = 3, is_remote: bool = False) -> None:
        self._version, self._is_remote = version, is_remote
        self.are_lasting = self.are_complete = True

    def __call__(self, value: object) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float):
            return repr(float(value))
        if value is None or type(value) in (bool, int, complex, str):
            return repr(value)
        if isinstance(value, bytes):
            return hashlib.sha256(value).hexdigest()[:32]
        if self._version < 3 and value is vars(copyreg)["__newobj__"]:
            return _NEW_OBJECT[sys.version_info.minor][self._version - 1]
        return digest_of(
            self._parts(np.asarray(value) if isinstance(value, ArrayWithScatter) else value)
        )

    def of_axis(self, values: Iterable[object]) -> list[Name]:
        """Name each of `values`. One that repeats another is a run of its own."""
        seen: Counter[str] = Counter()
        names = []
        for digest in map(self, values):
            names.append((digest, seen[digest]))
            seen[digest] += 1
        return names

    def _parts(self, value: object) -> list[str]:
        # A subclass can have code and attributes of its own, which earlier versions overlooked.
        is_plain = self._version < 3 or type(value) in (list, tuple, set, frozenset, dict)
        if is_plain and isinstance(value, list | tuple):
            return [*map(self, value), *self._order(getattr(value, "_fields", ()))]
        if is_plain and isinstance(value, Set):
            return sorted(map(self, value))
        if is_plain and isinstance(value, Mapping):
            entries = sorted(f"{self(key)}:{self(item)}" for key, item in value.items())
            return entries + self._order(map(self, value))
        fields = (value.dtype.names or ()) if isinstance(value, np.ndarray) else ()
        return [type(value).__qualname__, self(self._content(value)), *self._order(fields)]

    def _content(self, value: Any) -> object:
        if (definition := definition_of(value)) is not None:
            return definition
        if has_units(value) and type(value).__name__ == "Quantity":
            unit = str(value.units if hasattr(value, "units") else value.dim)
            content = np.asarray(getattr(value, "magnitude", value)), unit
            return (content, {}) if isinstance(value, np.ndarray) and self._version > 1 else content
        if type(value) is np.ndarray:
            entries = value.tolist() if value.dtype.hasobject else value.tobytes()
            return value.shape, value.dtype.str, entries
        if dataclasses.is_dataclass(value) and type(value).__module__.startswith("lowrank_lif."):
            return self._description(value)
        if self._version < 3:
            return _earlier_content(value)
        digests = Digests()
        found = digests(value), digests.trees(self._is_remote)
        self.are_lasting, self.are_complete = False, self.are_complete and digests.is_complete
        return found

    def _order(self, keys: Iterable[str]) -> list[str]:
        return list(keys) if self._version > 1 else []

    def _description(self, value: Any) -> object:
        fields = [(each, getattr(value, each.name)) for each in dataclasses.fields(value)]
        if self._version == 1:
            since = _FIELDS_SINCE_FORMAT_2
            return type(value), [x for f, x in fields if f.name not in since or x != f.default]
        # Without the defaults, a later release can add a field and leave the name alone.
        return {
            field.name: x
            for field, x in fields
            if field.compare
            and (field.default is dataclasses.MISSING or self(x) != self(field.default))
        }


def point_name(names: Mapping[str, Sequence[object]]) -> str:
    """Return the name of the point that has, for each keyword, the value of that `Name`."""
    return Names()(sorted(names.items()))


def _earlier_content(value: object) -> object:
    if isinstance(value, type) and is_installed(value.__module__):
        return value.__module__.partition(".")[0], value.__qualname__
    if value is np.random.mtrand._rand:
        return None
    if not isinstance(value, type):
        with suppress(TypeError):  # as for any function
            return [list(x) if isinstance(x, Iterator) else x for x in value.__reduce_ex__(4)]
    raise LookupError(value)


def earlier_labels(index: dict[str, Any], grid: ParameterGrid) -> dict[int, str]:
    """Return what a store in format 1 or 2 calls each point of `grid`, unless that holds code.

    Format 1 numbers the points of one grid, and has a digest of each axis.
    """
    try:
        if "grid" in index:
            axes = {key: _earlier_axis(grid.axes[key], x) for key, x in dict(index["grid"]).items()}
            numbers = np.arange(grid.size).reshape(grid.shape)
            numbers = numbers.transpose([list(grid.axes).index(key) for key in axes])
            points = numbers[np.ix_(*axes.values())].ravel().tolist()
            return {point: f"{k:06d}" for k, point in enumerate(points)}
        names = product(*map(Names(2).of_axis, grid.axes.values()))
        labels = [point_name(dict(zip(grid.axes, each, strict=True))) for each in names]
    except (LookupError, RecursionError):
        return {}
    moved = {x: f"{k:06d}" for k, x in enumerate(index.get("numbered", {}).get("points", ()))}
    return {point: moved.get(label, label) for point, label in enumerate(labels)}


def _earlier_axis(values: Sequence[object], digest: str) -> Sequence[int]:
    """Return the places among `values` of the list that has `digest`, if they are found.

    The likeliest lists are tried first: shorter at one end, coarser, and then any other.
    """
    entries, size = list(map(Names(1), values)), len(values)
    shorter = (range(k, k + length) for length in range(size, 0, -1) for k in {0, size - length})
    coarser = (range(0, size, stride) for stride in range(2, size))
    others = (x for count in range(size - 1, 0, -1) for x in combinations(range(size), count))
    tried = islice(chain(shorter, coarser, others), 1 + _MOST_TRIED // size)
    return next((x for x in tried if digest_of([entries[k] for k in x]) == digest), ())
