"""The forms in which users hold spikes: lists, dicts by neuron, and NEST's events."""

import reprlib
from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..._masks import unmasked
from ...model.checks import numbers
from ...model.units import has_units

DOUBLE = float(np.finfo(np.float64).eps)


class Train(NamedTuple):
    """One neuron's `times` in one trial (ms), and what else is known of them.

    `precision` is the relative round-off of the numbers that held them, if that was coarser than
    double. `span` is the start and end (ms) that a Neo train states.
    """

    name: str
    times: np.ndarray
    precision: float
    has_unit: bool
    span: tuple[float, float] | None


def read_trials(trials: Any, neurons: Any) -> tuple[tuple[Hashable, ...], list[list[Train]]]:
    """Return the neurons' labels, and their trains by ``[trial][neuron]``."""
    given = _listed("trials", trials)
    labelled = [_by_neuron(trains) for trains in given]
    sizes = [len(each) for each, trains in zip(labelled, given, strict=True) if _is_list(trains)]
    if len(set(sizes)) > 1:
        raise ValueError(
            f"The trials differ in their neurons: {reprlib.repr(sizes)}. Give each the same."
        )
    known = list(dict.fromkeys(label for each in labelled for label in each))
    if neurons is not None:
        labels = _labels(neurons, known, any(map(_is_events, given)))
    elif not known:
        raise ValueError("trains is empty: give at least one, or name silent ones with neurons=.")
    else:
        labels = sorted(known) if all(isinstance(label, Integral) for label in known) else known
    found = [[_train(f"trains[{k!r}]", each.get(k, [])) for k in labels] for each in labelled]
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


def _listed(name: str, given: Any) -> list[Any]:
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a list, not {reprlib.repr(given)}.")
    if not (found := list(given)):
        raise ValueError(f"{name}={given!r} is empty: give at least one.")
    return found


def _is_nodes(given: Any) -> bool:
    return type(given).__name__ == "NodeCollection"


def _is_events(trains: Any) -> bool:
    return _is_nodes(trains) or (hasattr(trains, "keys") and "times" in trains)


def _is_list(trains: Any) -> bool:
    return not (_is_events(trains) or isinstance(trains, Mapping))


def _by_neuron(trains: Any) -> dict[Any, Any]:
    if _is_events(trains):
        return _split_events(trains.get("events") if _is_nodes(trains) else trains)
    if isinstance(trains, Mapping):
        return {_plain(label): train for label, train in trains.items()}
    return dict(enumerate(_listed("trains", trains)))


def _split_events(events: Any) -> dict[Any, Any]:
    if not hasattr(events, "keys") or "senders" not in events or "V_m" in events:
        raise ValueError(
            f"trains={reprlib.repr(events)} are not the events of one spike_recorder, which have "
            '"senders" and "times". For a dict by neuron, use other keys.'
        )
    if "offsets" in events:
        raise ValueError(
            "These events count time in steps, as with time_in_steps=True. Give "
            '{"senders": events["senders"], "times": events["times"] * nest.resolution - '
            'events["offsets"]}.'
        )
    senders, times = unmasked(events["senders"], "senders"), events["times"]
    times = times if isinstance(times, np.ndarray) or has_units(times) else np.asanyarray(times)
    if senders.ndim != 1 or len(senders) != len(times):
        raise ValueError(f"The events have {senders.size} senders and {len(times)} times.")
    order = np.argsort(senders, kind="stable")
    labels, starts = np.unique(senders[order], return_index=True)
    rows = np.split(order, starts[1:])
    return {_plain(label): times[own] for label, own in zip(labels, rows, strict=False)}


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _labels(neurons: Any, known: list[Any], may_be_silent: bool) -> list[Any]:
    labels = list(
        map(_plain, neurons.tolist() if _is_nodes(neurons) else _listed("neurons", neurons))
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


def _train(name: str, given: Any) -> Train:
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
    span = None
    if hasattr(given, "t_start") and hasattr(given, "t_stop"):
        span = precise_time("t_start", given.t_start), precise_time("t_stop", given.t_stop)
    # Units are converted in double precision, which adds no round-off of its own.
    if precision and given is sample:
        given = getattr(given, "times", given).astype(float)  # a Neo train cannot change its own
    times = numbers(name, given, "ms")
    if times.ndim != 1:
        raise ValueError(
            f"{name} has shape {times.shape}, but must be one neuron's spike times. Put "
            "a single train in a list; for several trials use SpikeTrains.from_trials."
        )
    return Train(name, times, precision, has_units(sample), span)
