"""Spikes as a table with one row a spike: NEST's events and files, and the like."""

import reprlib
from collections.abc import Hashable
from typing import Any

import numpy as np

from ..._masks import unmasked
from ..._units import has_units

# The columns of a spike_recorder's events, and of its files.
_SENDERS, _TIMES = ("senders", "sender"), ("times", "time_ms")
_STEPS = ("offsets", "time_step")
_BRIAN = ("i", "t")


def is_table(given: Any) -> bool:
    """Tell whether `given` has a column of times, or is a table that should have one."""
    columns = _columns(given)
    if _is_frame(given) or not columns.keys().isdisjoint(_TIMES + _STEPS):
        return True
    if not columns.keys() >= set(_BRIAN):
        return False
    # Two neurons may be called "i" and "t" too. Their trains are no whole numbers without a unit.
    senders = given[columns["i"]]
    return not has_units(senders) and np.asarray(senders).dtype.kind in "iu"


def split_table(table: Any) -> dict[Hashable, np.ndarray]:
    """Return the times of each sender, with the senders ascending."""
    columns = _columns(table)
    if not columns.keys().isdisjoint(_STEPS):
        raise ValueError(
            "These events count time in steps, as with time_in_steps=True. Give "
            '{"senders": senders, "times": steps * nest.resolution - offsets}.'
        )
    pairs = [*((sender, time) for sender in _SENDERS for time in _TIMES), _BRIAN]
    names = next((pair for pair in pairs if columns.keys() >= set(pair)), None)
    if names is None or "v_m" in columns:
        raise ValueError(
            f"trains has the columns {reprlib.repr(list(columns.values()))}, which are not the "
            'events of one spike_recorder: those have "senders" and "times", or "sender" and '
            '"time_ms". For one train a neuron, give a list, or a dict with other keys. Read a '
            'file of NEST by pandas.read_csv(path, sep="\\t", comment="#").'
        )
    senders, times = (table[columns[name]] for name in names)
    senders = flat_column(unmasked(senders, "senders"))
    times = times if isinstance(times, np.ndarray) or has_units(times) else np.asanyarray(times)
    if senders.ndim != 1 or len(senders) != len(times):
        raise ValueError(f"The events have {senders.size} senders and {len(times)} times.")
    if len(unnamed := np.flatnonzero(senders != senders)):
        raise ValueError(f"Row {unnamed[0]} of the events has no sender: drop such rows.")
    order = np.argsort(senders, kind="stable")
    labels, starts = np.unique(senders[order], return_index=True)
    rows = np.split(order, starts[1:])
    return {label: times[own] for label, own in zip(labels, rows, strict=False)}


def flat_column(values: np.ndarray) -> np.ndarray:
    """Return a column of shape (n, 1), or an empty one as MATLAB writes it, with one axis."""
    is_column = values.ndim == 2 and (values.shape[1] == 1 or not values.size)
    return values.reshape(-1) if is_column else values


def _is_frame(given: object) -> bool:
    return hasattr(given, "columns")


def _columns(given: Any) -> dict[str, Hashable]:
    """Return the names of a table's columns, by their spelling without case and blanks."""
    if isinstance(given, np.ndarray):
        names = given.dtype.names or ()
    elif _is_frame(given):
        names = given.columns
    else:
        names = given.keys() if hasattr(given, "keys") else ()
    return {str(name).strip().casefold(): name for name in names}
