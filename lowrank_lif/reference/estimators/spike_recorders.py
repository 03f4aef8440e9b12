"""Other tools' objects that hold spikes, and know when they were recorded.

None of these tools is imported here: whoever holds one of their objects has loaded it.
"""

import reprlib
import sys
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from brian2 import SpikeMonitor
    from nest import NodeCollection
    from pynapple import IntervalSet, Ts, TsGroup


class Span(NamedTuple):
    """The time in which spikes were recorded, ms.

    It `is_stated` if the user set it in the other tool. Otherwise it is that tool's best guess,
    which a `t_stop` of the user's overrules.
    """

    start: float
    stop: float
    is_stated: bool = True


def read_recorder(recorder: "NodeCollection") -> tuple[dict[str, np.ndarray], Span]:
    """Return the events of a NEST spike_recorder, in ms, and its span up to the kernel's time."""
    nest = sys.modules["nest"]
    status = recorder.get() if len(recorder) == 1 else {}
    if not status or nest.GetDefaults(status["model"])["type_id"] != "spike_recorder":
        raise ValueError(f"trains={reprlib.repr(recorder)} is not one spike_recorder: give one.")
    if "events" not in status:
        raise ValueError(
            f"This spike_recorder has record_to={status['record_to']!r}, and holds no events. Read "
            'its files by pandas.read_csv(path, sep="\\t", comment="#"), and give that table.'
        )
    events = dict(status["events"])
    if status["time_in_steps"]:
        events["times"] = events["times"] * nest.resolution - events.pop("offsets")
    start, stop = (status["origin"] + status[end] for end in ("start", "stop"))
    if (stop := min(stop, nest.biological_time)) <= start:
        raise ValueError(
            f"This spike_recorder has recorded for no time: it starts at {start:g} ms, and it or "
            f"the simulation stops at {stop:g} ms."
        )
    return events, Span(start, stop)


def is_monitor(given: object) -> bool:
    """Tell whether `given` is a SpikeMonitor of Brian 2."""
    return "brian2" in sys.modules and isinstance(given, sys.modules["brian2"].SpikeMonitor)


def read_monitor(monitor: "SpikeMonitor") -> tuple[dict[Hashable, np.ndarray], Span | None]:
    """Return the trains of all its neurons, and the span from 0 to the time of its clock."""
    if not monitor.record:
        raise ValueError("This SpikeMonitor has only counted spikes: give it record=True.")
    # Networks share the clock, so another one may have set it back since.
    now = float(monitor.clock.t_[:])
    is_current = now > np.max(monitor.t_[:], initial=0.0)
    return monitor.spike_trains(), Span(0.0, 1000 * now, is_stated=False) if is_current else None


def is_pynapple(given: object) -> bool:
    """Tell whether `given` is a time series of pynapple, or a TsGroup of them."""
    return "pynapple" in sys.modules and hasattr(given, "time_support")


def read_group(group: "TsGroup") -> tuple[dict[Hashable, np.ndarray], Span | None]:
    """Return the trains of a TsGroup in ms, and its time support."""
    trains = {label: 1000 * np.asarray(train.t) for label, train in group.items()}
    return trains, _support(group.time_support, group.values())


def read_series(series: "Ts") -> tuple[np.ndarray, Span | None]:
    """Return the times of a Ts or Tsd in ms, and its time support if the user gave one."""
    span = _support(series.time_support, [series])
    return 1000 * np.asarray(series.t), span if span and span.is_stated else None


def _support(support: "IntervalSet", trains: Iterable["Ts"]) -> Span | None:
    ends = np.asarray(support.values)  # seconds, one row an epoch
    if not ends.size:
        return None
    # Without a support, pynapple takes each train's first and last spike, and joins those spans.
    outermost = [train.t[k] for train in trains if len(train) for k in (0, -1)]
    is_stated = not np.isin(ends, outermost).all()
    if is_stated and len(ends) > 1:
        raise ValueError(
            f"The time_support has {len(ends)} epochs, and the gaps between them would count as "
            "silence. Give one, as group.restrict(group.time_support[0]); or give several of one "
            "length to SpikeTrains.from_trials."
        )
    return Span(1000 * float(ends[0, 0]), 1000 * float(ends[-1, 1]), is_stated)
