"""From users' spike times to a recording."""

import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..model.checks import floor_steps, number, numbers
from .recording import Recording


def bin_trials(trials: Any, dt: float, t_start: float | None, t_stop: float | None) -> Recording:
    """Check and bin ``trials[trial][neuron]``."""
    dt = number("dt", dt, "ms", above=0)
    binned = [_bin_trial(trains, dt, t_start, t_stop) for trains in _listed("trials", trials)]
    shapes = sorted({(len(trains), steps) for trains, steps in binned})
    if len(shapes) > 1:
        raise ValueError(
            f"The trials differ in their (neurons, bins): {reprlib.repr(shapes)}. "
            "Give each the same neurons, and cut them to one length."
        )
    neurons, steps = shapes[0]
    spikes = tuple(
        np.concatenate([trains[i] + n * steps for n, (trains, _) in enumerate(binned)])
        for i in range(neurons)
    )
    return Recording(spikes, len(binned), steps, dt)


def _listed(name: str, given: Any) -> list[Any]:
    if isinstance(given, str | dict) or not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a list, not {reprlib.repr(given)}.")
    if not (found := list(given)):
        raise ValueError(f"{name}={given!r} is empty: give at least one.")
    return found


def _bin_trial(
    trains: Any, dt: float, t_start: float | None, t_stop: float | None
) -> tuple[list[np.ndarray], int]:
    trains = _listed("trains", trains)
    times = [numbers(f"trains[{i}]", train, "ms") for i, train in enumerate(trains)]
    for i, train in enumerate(times):
        if train.ndim != 1:
            raise ValueError(
                f"trains[{i}] has shape {train.shape}, but must be one neuron's spike times. Put "
                "a single train in a list; for several trials use SpikeTrains.from_trials."
            )
    start = _limit("t_start", t_start, trains) or 0.0
    stop = _limit("t_stop", t_stop, trains)
    if stop is None:
        raise TypeError("t_stop is missing: plain arrays need the end of the recording, in ms.")
    steps = int(floor_steps(stop - start, dt))
    if steps < 1:
        raise ValueError(f"t_stop={stop} ms must lie at least dt={dt} ms after t_start={start} ms.")
    binned = []
    for i, train in enumerate(times):
        outside = (train < start - 1e-6 * dt) | (train > stop + 1e-6 * dt)
        if outside.any():
            raise ValueError(
                f"trains[{i}] has a spike at {train[outside][0]} ms, outside t_start={start} to "
                f"t_stop={stop} ms: widen the span, or cut the train."
            )
        bins = np.sort(floor_steps(train - start, dt).clip(0))
        binned.append(bins[bins < steps])
    return binned, steps


def _limit(name: str, given: float | None, trains: list[Any]) -> float | None:
    """One end of the span: as given, or else as the Neo trains state it."""
    if given is not None:
        return number(name, given, "ms")
    stated = {number(name, getattr(train, name), "ms") for train in trains if hasattr(train, name)}
    if len(stated) > 1:
        raise ValueError(
            f"The trains differ in {name}: {reprlib.repr(sorted(stated))} ms. "
            "Cut them to one span, with time_slice."
        )
    return stated.pop() if stated else None
