"""The forms in which users hold spikes: lists, dicts by neuron, tables and recorders."""

import reprlib
from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..._units import has_units
from ...model.checks import numbers
from ...model.exchange.nest_parameters import is_node
from .spike_recorders import (
    Span,
    is_monitor,
    is_pynapple,
    read_group,
    read_monitor,
    read_recorder,
    read_series,
)
from .spike_tables import flat_column, is_table, split_table

DOUBLE = float(np.finfo(np.float64).eps)


class Train(NamedTuple):
    """One neuron's `times` in one trial (ms), and what else is known of them.

    `precision` is the relative round-off of the numbers that held them, if that was coarser than
    double. `span` is the time in which it was recorded, if its form tells that.
    """

    name: str
    times: np.ndarray
    precision: float
    has_unit: bool
    span: Span | None


class _Trial(NamedTuple):
    """Each neuron's train as it was given, by label; and the `span` of them all, if it is known."""

    trains: dict[Hashable, object]
    span: Span | None
    has_own_order: bool


def read_trials(trials: object, neurons: object) -> tuple[tuple[Hashable, ...], list[list[Train]]]:
    """Return the neurons' labels, and their trains by ``[trial][neuron]``."""
    given = _listed("trials", trials)
    read = [_trial(trains, neurons is not None) for trains in given]
    sizes = [len(x.trains) for x, trains in zip(read, given, strict=True) if _is_list(trains)]
    if len(set(sizes)) > 1:
        raise ValueError(
            f"The trials differ in their neurons: {reprlib.repr(sizes)}. Give each the same."
        )
    known = list(dict.fromkeys(label for trial in read for label in trial.trains))
    if neurons is not None:
        labels = _labels(neurons, known, any(map(_is_events, given)))
    elif not known:
        raise ValueError("trains is empty: give at least one, or name silent ones with neurons=.")
    elif read[0].has_own_order and len(read[0].trains) == len(known):
        labels = known
    elif all(isinstance(label, Integral) for label in known):
        labels = np.sort(np.array(known, object)).tolist()
    else:
        labels = known
    found = [[_train(f"trains[{k!r}]", x.trains.get(k, []), x.span) for k in labels] for x in read]
    return tuple(labels), found


def round_off(trains: Iterable[Train], time: float) -> float:
    """Return how far a `time` may be off (ms), in the coarsest precision of the `trains`."""
    return max(2 * DOUBLE, *(train.precision for train in trains)) * abs(time)


def precise_time(name: str, given: Any) -> float:
    """One time in ms, with all its digits: counted from 1970, it needs them."""
    found = numbers(name, np.atleast_1d(1.0 * given) if has_units(given) else given, "ms")
    if found.size != 1:
        raise TypeError(f"{name} must be a single number, not {reprlib.repr(given)}.")
    return found.item()


def _listed(name: str, given: object) -> list[object]:
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a list, not {reprlib.repr(given)}.")
    if not (found := list(given)):
        raise ValueError(f"{name}={given!r} is empty: give at least one.")
    return found


def _is_list(trains: object) -> bool:
    return not (_is_events(trains) or is_monitor(trains) or hasattr(trains, "keys"))


def _is_events(trains: object) -> bool:
    return is_node(trains) or is_table(trains)


def _trial(trains: object, is_picked: bool) -> _Trial:
    """Read one trial. `is_picked` tells whether the user names neurons by their labels."""
    span, has_own_order = None, False
    labelled: Mapping[Hashable, object]
    if is_node(trains):
        events, span = read_recorder(trains)
        labelled = split_table(events)
    elif is_monitor(trains):
        labelled, span = read_monitor(trains)
    elif is_pynapple(trains) and isinstance(trains, Mapping):
        labelled, span = read_group(trains)
    elif is_table(trains):
        labelled = split_table(trains)
    elif isinstance(trains, Mapping):
        labelled = dict(trains)
    else:
        listed, has_own_order = _listed("trains", trains), True
        labels = _index(trains, is_picked) or range(len(listed))
        labelled = dict(zip(labels, listed, strict=True))
    return _Trial({_plain(k): train for k, train in labelled.items()}, span, has_own_order)


def _index(trains: object, is_picked: bool) -> list[Hashable]:
    """Return the index of a pandas Series, if it tells the trains apart."""
    labels = list(trains.keys()) if hasattr(trains, "keys") else []
    if len(set(labels)) == len(labels):
        return labels
    if is_picked:
        raise ValueError(
            f"The index {reprlib.repr(labels)} of trains has a label twice, so neurons= cannot "
            "pick by it. Give each train a label of its own, or pick by position from list(trains)."
        )
    return []


def _plain(label: object) -> object:
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _labels(neurons: object, known: list[object], may_be_silent: bool) -> list[object]:
    labels = list(
        map(_plain, neurons.tolist() if is_node(neurons) else _listed("neurons", neurons))
    )
    if len(set(labels)) < len(labels):
        raise ValueError(f"neurons={reprlib.repr(labels)} names a neuron twice: name it once.")
    missing = set(labels) - set(known)
    # Events do not list a neuron that never fired. If none did, the labels are of another kind.
    if missing and known and (not may_be_silent or len(missing) == len(labels)):
        raise ValueError(
            f"neurons names {reprlib.repr([x for x in labels if x in missing])}, but the trains "
            f"are those of {reprlib.repr(known)}."
        )
    return labels


def _train(name: str, given: Any, span: Span | None) -> Train:
    if is_pynapple(given):
        times, span = read_series(given)
        return Train(name, times, 0.0, True, span)
    sample = given[0] if isinstance(given, list | tuple) and given else given
    dtype = getattr(sample, "dtype", None)
    if dtype == np.dtype(bool) or isinstance(sample, bool):
        raise TypeError(
            f"{name} holds True and False, as a raster does, but must be spike times in ms: "
            "give np.flatnonzero(row) * dt for each row."
        )
    precision = 0.0
    if isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8:
        precision = float(np.finfo(dtype).eps)
    if hasattr(given, "t_start") and hasattr(given, "t_stop"):
        span = Span(precise_time("t_start", given.t_start), precise_time("t_stop", given.t_stop))
    # Units are converted in double precision, which adds no round-off of its own.
    if precision and given is sample:
        given = getattr(given, "times", given).astype(float)  # a Neo train cannot change its own
    times = flat_column(numbers(name, given, "ms"))
    if times.ndim != 1:
        raise ValueError(
            f"{name} has shape {times.shape}, but must be one neuron's spike times. Put "
            "a single train in a list; for several trials use SpikeTrains.from_trials."
        )
    # Whatever tells its span also says what its unit is.
    return Train(name, times, precision, has_units(sample) or span is not None, span)
