"""From users' spike times to a recording."""

import math
import reprlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import warn
from ...model.checks import is_stated, number
from . import spike_slips
from .recording import Recording
from .spike_formats import DOUBLE, Train, precise_time, round_off

_ON_EDGE = 1e-6  # of a bin
# So many times do not all lie this near an edge by chance.
_SCATTERED, _NEAR_EDGE = 10, 0.02
_FINEST_TIME = 1e-6  # ms; what times between the edges of bins are kept to
_MOST_POSITIONS = 2**56  # so that sums over a record's blocks fit in 64 bits


class _Binned(NamedTuple):
    """One trial: each neuron's bins, and how far into its bin each spike lies, from 0 to 1."""

    bins: list[np.ndarray]
    offsets: list[np.ndarray]
    steps: int


def bin_trials(
    trials: Sequence[Sequence[Train]], dt: object, t_start: object, t_stop: object
) -> tuple[Recording, Recording]:
    """Return ``trials[trial][neuron]`` in bins of `dt`, and on a grid that keeps the times."""
    width = number("dt", dt, "ms", above=0)
    spans = [_span(trains, t_start, t_stop, width) for trains in trials]
    spike_slips.question(
        trials, spans, width, is_stated(dt), (t_start is not None, t_stop is not None)
    )
    binned = [
        _bin_trial(trains, width, *span, drops_early=t_start is not None)
        for trains, span in zip(trials, spans, strict=True)
    ]
    if len(lengths := sorted({trial.steps for trial in binned})) > 1:
        raise ValueError(
            f"The trials differ in their bins: {reprlib.repr(lengths)}. Cut them to one length."
        )
    coarse = _recording(binned, width, 1)
    if not any(offsets.any() for trial in binned for offsets in trial.offsets):
        return coarse, coarse
    most = min(width / _FINEST_TIME, _MOST_POSITIONS / (len(binned) * lengths[0]))
    return coarse, _recording(binned, width, 2 ** max(int(math.log2(most)), 0))


def _recording(binned: Sequence[_Binned], dt: float, parts: int) -> Recording:
    """Return the trials end to end, with each bin cut into `parts`."""

    def positions(trial: int, neuron: int) -> np.ndarray:
        bins, offsets, steps = binned[trial]
        within = np.minimum(np.rint(offsets[neuron] * parts).astype(np.int64), parts - 1)
        return (bins[neuron] + trial * steps) * parts + within

    spikes = tuple(
        np.concatenate([positions(trial, neuron) for trial in range(len(binned))])
        for neuron in range(len(binned[0].bins))
    )
    return Recording(spikes, len(binned), binned[0].steps * parts, dt / parts)


def _span(
    trains: Sequence[Train], t_start: object, t_stop: object, dt: float
) -> tuple[float, float]:
    """Return the ends of the span: as given, or else as the trains tell them."""
    ends = []
    spans = [x.span for x in trains if x.span and (x.span.is_stated or t_stop is None)]
    for k, (name, given) in enumerate({"t_start": t_start, "t_stop": t_stop}.items()):
        stated = sorted({span[k] for span in spans})
        if given is not None:
            stated = [precise_time(name, given)]
        if stated and stated[-1] - stated[0] > _ON_EDGE * dt + round_off(trains, stated[-1]):
            raise ValueError(
                f"The trains differ in {name}: {reprlib.repr(stated)} ms. "
                f"Cut them to one span, by giving {name}."
            )
        ends.append(stated[0] if stated else None)
    start, stop = ends[0] or 0.0, ends[1]
    if stop is None:
        raise TypeError("t_stop is missing: plain arrays need the end of the recording, in ms.")
    if (stop - start) / dt > _MOST_POSITIONS:
        raise ValueError(f"t_stop={stop} ms is too many bins to count: take a larger dt={dt} ms.")
    if _steps(trains, dt, start, stop) < 1:
        raise ValueError(f"t_stop={stop} ms must lie at least dt={dt} ms after t_start={start} ms.")
    return start, stop


def _steps(trains: Sequence[Train], dt: float, start: float, stop: float) -> int:
    slack = min(_ON_EDGE + round_off(trains, abs(start) + abs(stop)) / dt, 0.5)
    return math.floor(max(stop - start, 0.0) / dt + slack)


def _bin_trial(
    trains: Sequence[Train], dt: float, start: float, stop: float, drops_early: bool
) -> _Binned:
    found = _Binned([], [], steps := _steps(trains, dt, start, stop))
    for train in trains:
        times = np.sort(train.times)
        places, tolerances = (times - start) / dt, _tolerances(train, times, dt, start)
        early, late = places < -tolerances, times > stop + dt * tolerances
        # Where a train knows its own span, a narrower one is meant to cut it.
        outside = (early & (not drops_early)) | (late & (not train.span))
        if outside.any():
            raise ValueError(
                f"{train.name} has a spike at {times[outside][0]} ms, outside t_start={start} to "
                f"t_stop={stop} ms. Give all of them in ms, not in sample numbers, and widen the "
                "span or cut the train; a t_start that is given drops the spikes before it."
            )
        kept = ~early & (places + tolerances < steps)
        bins = np.floor((places + tolerances)[kept])
        offsets = places[kept] - bins
        found.bins.append(bins.astype(np.int64))
        found.offsets.append(np.where(offsets > tolerances[kept], offsets, 0.0))
    # Neighbouring floats lie between a half of their round-off and all of it apart.
    if (blur := round_off(trains, max(abs(start), abs(stop)))) > 1.25 * dt:
        warn(
            f"The spike times have too few digits for dt={dt:g} ms: near t_stop={stop:.15g} ms "
            f"they lie up to {blur:.2g} ms apart. Take a larger dt, or keep times in float64."
        )
    return found


def _tolerances(train: Train, times: np.ndarray, dt: float, start: float) -> np.ndarray:
    """Return how far below an edge each time may lie by round-off alone, in bins.

    That of the numbers as they are stored is certain. More, from their past, is granted only if
    every time lies that close to an edge.
    """
    sizes, places = (np.abs(times) + abs(start)) / dt, (times - start) / dt
    double, misses = _ON_EDGE + 2 * DOUBLE * sizes, places - np.rint(places)
    if np.all(times == np.round(times)) and not train.span:  # whole numbers have no round-off
        return double
    stored, pasts = double + 0.5 * train.precision * sizes, []
    if np.all((computed := double + 2 * train.precision * sizes) < 0.4):
        pasts.append(computed)
    for unit in (1.0, 1000.0):  # they may have been held in single precision, in ms or in s
        with np.errstate(over="ignore"):
            single = (times / unit).astype(np.float32)
        if np.allclose(unit * single.astype(float), times, rtol=4 * DOUBLE, atol=0):
            pasts.append(double + 0.5 * unit * np.abs(np.spacing(single)) / dt)
    # Or have had a large start taken off, whose round-off scatters them to both sides.
    if len(times) >= _SCATTERED and 0.2 < np.mean(misses < 0) < 0.8:
        pasts.append(double + _NEAR_EDGE)
    granted = next((past for past in pasts if np.all(np.abs(misses) <= past)), stored)
    return np.minimum(np.maximum(granted, stored), 0.5)
