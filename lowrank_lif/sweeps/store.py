"""Which of a store's points a sweep may use: those that its own function would compute today."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import product
from pathlib import Path

from .. import _container as container
from .._errors import warn
from .._units import has_units
from ..storage.parameters import encoded
from . import files
from .comparison import Compute, disagreement
from .digests import digest_of
from .files import INDEX, Index, Parameters, StoredPoint, label_of, point_path
from .grid import ParameterGrid, in_our_units
from .identity import Identity, identity_of, own_changes
from .names import Name, Names, earlier_labels
from .point import Outcome, reason


class Store:
    """The points of `grid` in the directory `path`.

    `is_remote` says that the workers may find other modules than this process does.
    """

    def __init__(
        self, path: container.PathLike, grid: ParameterGrid, is_remote: bool = False
    ) -> None:
        self.folder, self._grid = Path(container.checked_path("store", path)), grid
        self._problems: list[str] = []
        self._names, self._stamp, self._is_remote = Names(is_remote=is_remote), "", is_remote
        self._axes = {
            keyword: list(map(_entry, self._names.of_axis(values), values))
            for keyword, values in grid.axes.items()
        }
        self._points: list[Parameters] = [
            dict(zip(grid.axes, each, strict=True)) for each in product(*self._axes.values())
        ]

    @contextmanager
    def resumed(
        self, function: Callable[..., object], compute: Compute
    ) -> Iterator[dict[int, Outcome]]:
        """Yield the stored points. Another function's raise ValueError, and no file is changed."""
        identity = identity_of(function, self._is_remote)
        self._stamp = digest_of([part.digest for part in identity.parts.values()])
        self._begin(self._updated(files.new_index(list(self._axes)), identity))
        index = files.read_index(self.folder)
        changed = self._changed_parts(index, identity)
        is_vouched = identity.is_complete and self._names.are_complete and not changed
        self._stamp = index["stamp"] if is_vouched else self._stamp

        # Points are in one group once they are known to come from the same function.
        found, groups = self.stored(index), defaultdict[str, dict[int, Outcome]](dict)
        for point, (outcome, stamp, _) in found.items():
            groups[index["groups"].setdefault(stamp, stamp)][point] = outcome
        for group, outcomes in groups.items():
            if not (is_vouched and group == self._stamp):
                self._confirm(outcomes, compute)
        if not found and "code" in changed:
            self._require_nothing_to_confirm()
        index["groups"] = {k: self._stamp if x in groups else x for k, x in index["groups"].items()}
        index["function"] = {k: x for k, x in index["function"].items() if k not in changed}
        self._write(index := self._updated(index, identity))

        try:
            yield {point: each.outcome for point, each in found.items()}
        finally:
            further = own_changes(function, identity)
            for name, digest in further.items():
                if digest not in (known := index["function"][name]["digests"]):
                    known.append(digest)
            if further:
                self._write(index)

    def stored(self, index: Index) -> dict[int, StoredPoint]:
        """Return the grid's points that the store has, and note in `index` the earlier files."""
        if index["keywords"] != sorted(self._axes):
            there = ", ".join(index["keywords"])
            raise self._refusal(f"which differs in the grid's keywords (there: {there}).")
        with container.blaming(self.folder / INDEX):
            located = {label_of(x): label for label, x in index["located"].items()}
            # The points of format 1 are all located at once, and the search takes a while.
            is_done = not index["earlier"] or ("grid" in index["earlier"] and located)
            earlier = {} if is_done else earlier_labels(index["earlier"], self._grid)
        found = {}
        for point, parameters in enumerate(self._points):
            labels = (own := label_of(parameters)), located.get(own), earlier.get(point)
            label = next((x for x in labels if x and point_path(self.folder, x).exists()), None)
            if label is None:
                continue
            read, problems = files.read_points([point_path(self.folder, label)])
            self._problems += [f"A point was computed again: {each}" for each in problems]
            for stored in read.values():
                if stored.parameters is None:
                    index["located"][label] = parameters
                # The earlier format gave one name to some values that differ.
                if stored.parameters is None or label == own:
                    found[point] = stored
        return found

    def keep(self, point: int, outcome: Outcome) -> None:
        """Write a point, unless it failed. Trouble with the store does not stop the sweep."""
        if outcome.failure:
            return
        try:
            files.write_point(self.folder, outcome, self._stamp, self._points[point])
        except (OSError, TypeError, ValueError) as error:
            self._problems.append(f"A point is in the dataset, but was not kept: {reason(error)}")

    def report(self) -> None:
        """Warn of the points that could not be read or written."""
        if self._problems:
            count = f"{len(self._problems)} of its points"
            warn(
                f"store={str(self.folder)!r} had trouble with {count}. {self._problems[0]}",
                UserWarning,
            )

    def _begin(self, index: Index) -> None:
        """Give a new store its index. Of two sweeps that begin it at once, the first does."""
        there = [path.name for path in self.folder.glob("[!.]*")]
        if self.folder.is_file() or (there and not (self.folder / INDEX).exists()):
            raise ValueError(
                f"store={str(self.folder)!r} holds other data, and is no sweep's store: "
                "name a new or empty directory."
            )
        self.folder.mkdir(parents=True, exist_ok=True)
        files.write_index(self.folder, index, unless_there=True)

    def _updated(self, index: Index, identity: Identity) -> Index:
        """Return `index` with this run's grid and stamp, and the digests that it lacks."""
        parts = {k: {"digests": [x[0]], "releases": x[1]} for k, x in identity.parts.items()}
        return index | {
            "axes": self._axes,
            "function": parts | index["function"],
            "stamp": self._stamp,
            "groups": index["groups"] | {self._stamp: self._stamp},
        }

    def _write(self, index: Index) -> None:
        with suppress(OSError, ValueError):  # at worst, the points are confirmed again next time
            if Names()(index) != Names()(files.read_index(self.folder)):
                files.write_index(self.folder, index)

    def _changed_parts(self, index: Index, identity: Identity) -> set[str]:
        """Return the parts for which no digest vouches. Refuse if one has certainly changed."""
        kept, own, proven = index["function"], identity.parts, []
        with container.blaming(self.folder / INDEX):
            changed = own.keys() ^ kept.keys()
            for name in (x for x in own if x in kept and own[x].digest not in kept[x]["digests"]):
                changed.add(name)
                now, then = own[name].releases, kept[name]["releases"]
                # A part that has had several digests is one that the function itself changes.
                if now | then == then | now and len(kept[name]["digests"]) == 1:
                    proven.append(f"function's {name}")
        if proven and index["keywords"] == sorted(self._axes):
            named = proven[:1] if proven[0] == "function's code" else proven
            raise self._refusal(f"which differs in the {' and the '.join(named)}.")
        return changed

    def _confirm(self, stored: dict[int, Outcome], compute: Compute) -> None:
        if found := disagreement(stored, compute):
            raise self._refusal(
                f"or to a release of a library that gave other results. Computed again at "
                f"{self._grid.label(found[0])}, {found[1]} in the store. ll.load still reads it."
            )

    def _require_nothing_to_confirm(self) -> None:
        """Keep a function of which nothing can be checked from taking over another's store."""
        if self._problems or not any(self.folder.glob("point-*")):
            return
        if self._names.are_lasting:
            raise self._refusal(
                "as far as can be told: it is from an earlier release or another Python, and has "
                "no point of this grid to confirm the function by. Run it once with its own grid, "
                "and it takes any other."
            )
        warn(
            f"store={str(self.folder)!r} is from an earlier release or another Python, which had "
            "other names for values of the grid that hold code. Their points are computed again.",
            UserWarning,
        )

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"store={str(self.folder)!r} belongs to another sweep, {cause} "
            "Name another directory, or delete this one."
        )


def _entry(name: Name, value: object) -> files.StoredValue:
    if has_units(value) and getattr(value, "ndim", 0) == 0 and (found := in_our_units(value)):
        return {"name": name, "value": encoded(found[0][()]), "units": str(found[1]["units"])}
    return {"name": name, "value": encoded(value)}
