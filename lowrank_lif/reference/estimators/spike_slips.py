"""Warnings about spike data that can be binned, but probably are not what they are taken for."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from ...model.slips.asking import ask, with_unit
from .spike_formats import Train, round_off

Span = tuple[float, float]

_ENOUGH = 10  # spikes, or rows, to judge by
_FINEST_BIN = 1e-3  # ms
_LONGEST_IN_SECONDS = 5000.0  # recordings are rarely longer
_EMPTY_SPAN = 300  # the span over the part of it that has spikes; seconds in ms make it 1,000
_MANY = 100  # spikes, to judge their rate and their gaps by
_SLOWEST_IN_WHOLE_MS = 1.0  # Hz; sample numbers at 30 kHz make 30 Hz look like this
# A silent end of the span is doubted if it is so many times the longest gap between any two spikes,
# and this share of the span, by which it biases the rates.
_SILENT_GAPS, _SILENT_SHARE = 5.0, 0.01


def question(
    trials: Sequence[Sequence[Train]],
    spans: Sequence[Span],
    dt: float,
    dt_has_unit: bool,
    are_ends_given: tuple[bool, bool],
) -> None:
    """Warn of the first doubt that there is about ``trials[trial][neuron]``.

    `are_ends_given` tells whether the user gave `t_start`, and `t_stop`.
    """
    trains = [train for trial in trials for train in trial]
    are_plain = not all(train.has_unit for train in trains if len(train.times))
    pooled = "as in a train of several neurons, give those apart or filter this warning"
    unit, times = (
        with_unit("each train"),
        "confirm it by giving the times alone, such as a Neo train's .times",
    )
    doubts = chain(
        ((doubt, unit) for trial in trials if are_plain for doubt in _tables(trial)),
        ((doubt, pooled) for doubt in _repeats(trains)),
        ((doubt, times) for doubt in _wider_spans(trials, spans, dt)),
        ((doubt, unit) for doubt in (_scales(trials, spans, dt, dt_has_unit) if are_plain else ())),
        _silent_ends(trials, spans, are_ends_given, are_plain),
    )
    if first := next(doubts, None):
        ask(*first)


def _wider_spans(
    trials: Sequence[Sequence[Train]], spans: Sequence[Span], dt: float
) -> Iterator[str]:
    for trains, (start, stop) in zip(trials, spans, strict=True):
        # People add a bin, to keep a spike that NEST stamps with the end of the simulation.
        slack = min(1.001 * dt, 1e-3 * (stop - start))
        slack += round_off(trains, max(abs(start), abs(stop)))
        for train in trains:
            own = train.span
            if own and own.is_stated and (start < own.start - slack or stop > own.stop + slack):
                yield (
                    f"The span from t_start={start:.15g} to t_stop={stop:.15g} ms is wider than "
                    f"that of {train.name}, {own.start:.15g} to {own.stop:.15g} ms, and "
                    "the rest counts as silence. Did you mean its own? Then leave them out."
                )


def _silent_ends(
    trials: Sequence[Sequence[Train]],
    spans: Sequence[Span],
    are_ends_given: tuple[bool, bool],
    are_plain: bool,
) -> Iterator[tuple[str, str]]:
    """Doubt a span at whose start or end all neurons are silent, as if nothing was recorded."""
    pairs = list(zip(trials, spans, strict=True))
    times = np.concatenate([x.times - span[0] for trains, span in pairs for x in trains])
    start, stop = spans[0]
    times = times[(times >= 0) & (times <= stop - start)]
    longest = _SILENT_SHARE * (stop - start)
    if len(times) < _MANY or max(times.min(), stop - start - times.max()) <= longest:
        return
    times.sort()
    longest = max(longest, _SILENT_GAPS * np.diff(times).max())
    effect = "That silence lowers the rates, and makes the neurons look correlated."
    if times[0] > longest and not are_ends_given[0]:
        yield (
            f"No neuron fires from t_start={start:.15g} until {start + times[0]:.15g} ms. {effect} "
            "Did the recording begin later? Then give that time as t_start.",
            f"confirm it by giving t_start={start:.15g}",
        )
    if stop - start - times[-1] > longest and (are_plain or not are_ends_given[1]):
        yield (
            f"No neuron fires from {start + times[-1]:.15g} until t_stop={stop:.15g} ms. {effect} "
            "Did the recording end earlier? Then give that time as t_stop.",
            with_unit("each train") if are_plain else f"confirm it by giving t_stop={stop:.15g}",
        )


def _scales(
    trials: Sequence[Sequence[Train]], spans: Sequence[Span], dt: float, dt_has_unit: bool
) -> Iterator[str]:
    """Doubt times that do not fit their span or their bins, as those in seconds do not."""
    times = np.concatenate([train.times for trial in trials for train in trial])
    (start, stop), first, last = spans[0], times.min(), times.max()
    is_enough = len(np.unique(times[: 100 * _ENOUGH])) >= _ENOUGH
    place = (
        f"The spikes lie from {first:.15g} to {last:.15g} ms, in a span from t_start={start:.15g} "
        f"to t_stop={stop:.15g} ms that is all but empty."
    )
    if is_enough and (last < start or _EMPTY_SPAN * np.abs(times).max() < max(-start, stop)):
        yield f"{place} Are the times in seconds? Then multiply them by 1000."
    if is_enough and not start and _EMPTY_SPAN * (stop - first) < stop:
        yield f"{place} Did you mean t_start={first:.15g}?"
    counts = np.sum([[np.sum(train.times >= start) for train in trial] for trial in trials], axis=0)
    rate = (
        1000 * np.median(counts[counts > 0] if counts.any() else 0) / len(trials) / (stop - start)
    )
    if (dt < _FINEST_BIN and not dt_has_unit) or (
        is_enough and rate > _fastest(times, dt, spans[0], len(trials[0]))
    ):
        yield (
            f"With dt={dt:g} and t_stop={stop:g} in ms, the neurons fire at {rate:,.0f} Hz. Are "
            f"these seconds? Then multiply the times by 1000, and give dt={1000 * dt:g} and "
            f"t_stop={1000 * stop:g}."
        )
    if len(times) >= _MANY and rate < _SLOWEST_IN_WHOLE_MS and np.all(times == np.round(times)):
        yield (
            f"The times are all whole numbers, and in ms the neurons fire at {rate:.2g} Hz. Are "
            "these sample numbers, or time steps? Then divide the times, t_stop and dt by the "
            f"sampling rate in kHz: at 30 kHz, the neurons fire at {30 * rate:.2g} Hz."
        )


def _fastest(times: np.ndarray, dt: float, span: Span, neurons: int) -> float:
    """Return the rate (Hz) above which seconds are the likelier reading."""
    if dt <= 2 * _FINEST_BIN:  # usual in seconds, and finer than any recording in ms
        return 100.0
    places = (times - span[0]) / dt
    is_binned = np.allclose(places, np.rint(places), rtol=0, atol=0.01)
    # No neuron fires above 1,000 Hz, but a train that pools many does. A simulator's lies on its
    # grid. A recorded one is long and alone, and has intervals too short for a neuron in seconds.
    is_long = span[1] - span[0] >= _LONGEST_IN_SECONDS
    is_recorded = is_long and neurons == 1 and dt >= 0.1 and np.diff(np.sort(times)).min() < 1e-3
    may_pool = (is_binned and dt >= 0.05) or is_recorded
    return 10_000.0 if may_pool else 1000.0


def _tables(trains: Sequence[Train]) -> Iterator[str]:
    if len({len(train.times) for train in trains}) > 1:
        return
    table = np.array([train.times for train in trains])
    if table.size < _ENOUGH:
        return
    are_counts = np.all((table == np.round(table)) & (table >= 0))
    if are_counts and (table.max() <= 1 or (table.max() < 10 and np.mean(table == 0) > 0.5)):
        yield (
            f"trains has shape {table.shape} and only the values 0 to {table.max():g}, so it looks "
            "like a raster of counts. Did you mean spike times? For one neuron's row of counts, "
            "they are np.repeat(np.arange(len(row)), row) * dt."
        )
    if table.shape[1] == 1 and len(np.unique(table)) > _MANY and np.all(np.diff(table[:, 0]) >= 0):
        yield (
            f"trains has shape {table.shape}, so it counts as {len(table)} neurons with one spike "
            "each. Did you mean one neuron's column of times? Then put it in a list."
        )
    for columns, picks in ((table.T, "rows[:, {}]"), (table, "rows[{}]")):
        if len(columns) in (2, 3) and columns.shape[1] >= _ENOUGH:
            kinds = [len(np.unique(column)) for column in columns]
            whole = [bool(np.all(column == np.round(column))) for column in columns]
            time = max(range(len(columns)), key=lambda k: (not whole[k], kinds[k]))
            sender = int(time == 0)
            # Senders are whole numbers. Two real trains may be too, but not the same ones again.
            recur, are_rows = 1.5 * kinds[sender] < columns.shape[1], len(table) >= _ENOUGH
            if (
                whole[sender]
                and kinds[time] >= _ENOUGH
                and (recur or (are_rows and not whole[time]))
            ):
                yield (
                    f"trains has shape {table.shape}, so it counts as {len(table)} neurons, but it "
                    "looks like rows of (sender, time). Did you mean "
                    f'{{"senders": {picks.format(sender)}, "times": {picks.format(time)}}}?'
                )


def _repeats(trains: Sequence[Train]) -> Iterator[str]:
    for train in trains:
        distinct, copies = np.unique(train.times, return_counts=True)
        repeats, gaps = len(train.times) - len(distinct), np.diff(distinct)
        if repeats < max(3, 0.05 * len(train.times)):
            continue
        if copies.max() >= max(_ENOUGH, 0.9 * repeats) and not distinct[copies.argmax()]:
            yield (
                f"{train.name} has {copies.max()} spikes at the time 0, which look like padding. "
                "Did you mean each train at its own length? Then leave the zeros out."
            )
        # Spikes that meet on a clock's tick by chance lie on neighbouring ticks twice as often.
        neighbours = np.count_nonzero(gaps < 1.5 * gaps.min(initial=np.inf))
        if repeats > 3 * neighbours + 10 or np.mean(copies == 1) < 0.1:
            yield (
                f"{train.name} has {len(train.times)} spikes at only {len(distinct)} times, so "
                "spikes look duplicated, as when a neuron is connected twice to its recorder. "
                "Did you mean each once? Then give np.unique(train)."
            )
