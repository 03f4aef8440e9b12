"""The numbers that a fit compares: data and predictions of any form, as flat arrays."""

import reprlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from .._memo import Memo
from ..model.units import has_units
from ..reference.estimators.spike_trains import SpikeTrains
from ..results.classes import Estimate, Result
from ..results.scatter import Estimates, Scatter, scatter_of, with_scatter


class Part(NamedTuple):
    """One statistic as it was `given`, at the `place` that indexes it, and its real `values`."""

    place: str
    given: Any
    values: np.ndarray


def parts_of(name: str, nested: Any, place: str = "") -> list[Part]:
    """Split a number, array or result, or lists and dicts of those. Dicts go by sorted keys."""
    if isinstance(nested, Mapping):
        items = [(repr(key), nested[key]) for key in sorted(nested, key=repr)]
    elif isinstance(nested, list | tuple):
        items = [(str(k), item) for k, item in enumerate(nested)]
    else:
        if (
            has_units(nested)
            or np.ma.is_masked(nested)
            or np.asarray(nested).dtype.kind not in "iufc"
        ):
            raise TypeError(
                f"{name}{place}={reprlib.repr(nested)} is not allowed: give plain numbers, arrays "
                "or results, or a list or dict of them."
            )
        return [Part(place, nested, _real(np.ravel(np.asarray(nested))))]
    return [part for key, item in items for part in parts_of(name, item, f"{place}[{key}]")]


def _real(values: np.ndarray) -> np.ndarray:
    """Return floats; along the last axis, each complex number becomes its two parts."""
    kind = complex if np.iscomplexobj(values) else float
    return np.ascontiguousarray(values, dtype=kind).view(float)


def joined(parts: list[Part]) -> np.ndarray:
    """Return the values of all `parts`."""
    return np.concatenate([np.zeros(0), *(part.values for part in parts)])


def magnitudes(parts: list[Part]) -> np.ndarray:
    """Return for each value the largest of its part, which a tolerance is relative to."""
    return joined([x._replace(values=0 * x.values + abs(x.values).max(initial=0)) for x in parts])


class Data:
    """The `values` to be matched, with their standard `errors`; None if they all weigh alike."""

    def __init__(self, data: Any, error: Any, measure: Callable[[Any], Any]) -> None:
        self.parts = (
            _measured(data, measure) if isinstance(data, SpikeTrains) else parts_of("data", data)
        )
        self.values = joined(self.parts)
        for part in (part for part in self.parts if not np.isfinite(part.values).all()):
            raise ValueError(f"data{part.place} has values that are not finite: leave them out.")
        self._scatters = [_flat_scatter(part.given) for part in self.parts]
        self.errors = self._own_errors() if error is None else self._given_errors(error)
        self._is_given = error is not None

    def require_fit(self, predicted: list[Part]) -> None:
        """Refuse what `measure` has returned, unless it is of the same statistics."""
        if (size := len(joined(predicted))) != len(self.values):
            raise ValueError(
                f"measure returns {size} numbers, and data has {len(self.values)}: give both the "
                "same statistics, with the same bin_width, max_lag and max_interval."
            )
        for own, other in zip(self.parts, predicted, strict=False):
            if len(self.parts) != len(predicted):
                return
            if len(own.values) != len(other.values) or _differ(own.given, other.given):
                raise ValueError(
                    f"data{own.place} is {own.given!r:.200}, but measure returns "
                    f"{other.given!r:.200} there: give both the same statistics, on the same axes."
                )

    def variances(self, weights: np.ndarray) -> np.ndarray:
        """Return those of ``weights @ values``. Estimates from one recording are correlated."""
        assert self.errors is not None
        together: dict[int, Any] = {}
        apart, start = self.errors**2, 0
        for part, scatter in zip(self.parts, self._scatters, strict=True):
            own = slice(start, start := start + len(part.values))
            if scatter and scatter.deviations is not None and not self._is_given:
                blocks = len(scatter.deviations)
                together[blocks] = (
                    together.get(blocks, 0.0) + scatter.deviations @ weights[:, own].T
                )
                apart[own] = np.maximum(apart[own] - np.sum(scatter.deviations**2, axis=0), 0.0)
        # A value whose error came out too small by chance gets too much weight (Meier 1953).
        joint = ((1 + 4 / (n - 1)) * np.sum(x**2, axis=0) for n, x in together.items())
        return weights**2 @ apart + sum(joint)

    def _own_errors(self) -> np.ndarray | None:
        if not any(self._scatters):
            return None
        found = []
        for part, scatter in zip(self.parts, self._scatters, strict=True):
            if not scatter or not np.isfinite(scatter.error).all() or not scatter.error.any():
                raise ValueError(
                    f"data{part.place} has no standard error, and other data have. Give error=, or "
                    "give the SpikeTrains themselves as data, with enough spikes for everything."
                )
            # A bin in which nothing was counted is no surer than one with a single count.
            unseen = scatter.error <= 1e-6 * scatter.error.max()
            found.append(np.where(unseen, scatter.error[~unseen].min(), scatter.error))
        return np.concatenate(found)

    def _given_errors(self, error: Any) -> np.ndarray:
        given = [np.ravel(np.asarray(part.given)) for part in parts_of("error", error)]
        sizes = [np.size(np.asarray(part.given)) for part in self.parts]
        if len(given) == len(sizes):
            given = [
                np.repeat(x, n) if len(x) == 1 else x for x, n in zip(given, sizes, strict=True)
            ]
        found = np.concatenate(given)
        if len(found) not in (1, sum(sizes)):
            raise ValueError(
                f"error has {len(found)} numbers, and data has {sum(sizes)}: give one for all, one "
                "for each statistic, or one for each value."
            )
        if np.iscomplexobj(found) or not np.all(np.isfinite(found) & (found > 0)):
            raise ValueError(
                "error must be positive and finite: leave out the data that have none."
            )
        # That of a complex number is of its two parts together.
        halves = np.repeat([1 + np.iscomplexobj(np.asarray(x.given)) for x in self.parts], sizes)
        return np.repeat(found / np.sqrt(halves), halves)


def _differ(first: Any, second: Any) -> bool:
    if not (isinstance(first, Result) and isinstance(second, Result)):
        return False
    axes = zip(first._axes(), second._axes(), strict=True)
    return type(first) is not type(second) or not all(
        len(a.points) == len(b.points) and (not a.unit or np.allclose(a.points, b.points))
        for a, b in axes
    )


def _flat_scatter(given: Any) -> Scatter | None:
    if not (scatter := scatter_of(given)):
        has_errors = isinstance(given, Result) and np.shape(given.error) == given.values.shape
        if not has_errors:
            return None
        scatter = Scatter(given.error, None)
    halves = 1 + np.iscomplexobj(np.asarray(given))
    error = np.repeat(np.ravel(scatter.error), halves) / np.sqrt(halves)
    if scatter.deviations is None:
        return Scatter(error, None)
    deviations = _real(scatter.deviations.reshape(len(scatter.deviations), -1))
    return Scatter(np.linalg.norm(deviations, axis=0) if halves > 1 else error, deviations)


def _measured(trains: SpikeTrains, measure: Callable[[Any], Any]) -> list[Part]:
    """Apply `measure` to the `trains`, and carry their scatter through whatever it computes."""
    estimates = Memo()
    parts = parts_of("measure(data)", measure(_Deviating(trains, estimates, None)))
    if all(scatter_of(part.given) for part in parts):
        return parts
    blocks = range(trains._record.blocks)
    others = [parts_of("measure(data)", measure(_Deviating(trains, estimates, k))) for k in blocks]
    for k, part in enumerate(parts):
        if not scatter_of(part.given):
            plain = np.asarray(part.given)
            deviations = np.array([np.asarray(other[k].given) for other in others]) - plain
            scatter = Scatter(np.linalg.norm(deviations, axis=0), deviations)
            parts[k] = part._replace(given=with_scatter(plain.view(Estimates), scatter))
    return parts


class _Deviating:
    """Spike trains whose estimates, each made once, deviate as they do without one `block`."""

    def __init__(self, trains: SpikeTrains, estimates: Memo, block: int | None) -> None:
        self._trains, self._estimates, self._block = trains, estimates, block
        self._calls: Iterator[int] = count()

    def __len__(self) -> int:
        return len(self._trains)

    def __getattr__(self, name: str) -> Any:
        if not callable(found := getattr(self._trains, name)):
            return self._moved(found)
        return lambda *a, **k: self._moved(
            self._estimates(next(self._calls), lambda: found(*a, **k))
        )

    def _moved(self, estimate: Any) -> Any:
        if self._block is None or not (scatter := scatter_of(estimate)):
            return estimate
        if scatter.deviations is None:
            raise ValueError("measure computes with too large an estimate: return that as it is.")
        values = np.asarray(estimate) + scatter.deviations[self._block]
        if isinstance(estimate, Result):
            return replace(estimate, values=values)
        return Estimate(values, estimate.error) if isinstance(estimate, Estimate) else values
