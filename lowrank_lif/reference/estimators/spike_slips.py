"""Warnings about spike data that can be binned, but probably are not what they are taken for."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from ...model.slips import ask, with_unit
from .spike_formats import Train, round_off

Span = tuple[float, float]

_ENOUGH = 10  # spikes, or rows, to judge by
_FINEST_BIN = 1e-3  # ms
_LONGEST_IN_SECONDS = 5000.0  # recordings are rarely longer
_EMPTY_SPAN = 300  # the span over the part of it that has spikes; seconds in ms make it 1,000


def question(
    trials: Sequence[Sequence[Train]], spans: Sequence[Span], dt: float, dt_has_unit: bool
) -> None:
    """Warn of the first doubt that there is about ``trials[trial][neuron]``."""
    trains = [train for trial in trials for train in trial]
    are_plain = not all(train.has_unit for train in trains if len(train.times))
    pooled = "as in a train of several neurons, give those apart or filter this warning"
    unit, times = with_unit("each train"), "confirm it by giving each train's .times"
    doubts = chain(
        ((doubt, unit) for trial in trials if are_plain for doubt in _tables(trial)),
        ((doubt, pooled) for doubt in _repeats(trains)),
        ((doubt, times) for doubt in _wider_spans(trials, spans, dt)),
        ((doubt, unit) for doubt in (_scales(trials, spans, dt, dt_has_unit) if are_plain else ())),
    )
    if first := next(doubts, None):
        ask(*first)


def _wider_spans(
    trials: Sequence[Sequence[Train]], spans: Sequence[Span], dt: float
) -> Iterator[str]:
    for trains, (start, stop) in zip(trials, spans, strict=True):
        slack = 1e-6 * dt + round_off(trains, max(abs(start), abs(stop)))
        for train in trains:
            if train.span and (start < train.span[0] - slack or stop > train.span[1] + slack):
                yield (
                    f"The span from t_start={start:.15g} to t_stop={stop:.15g} ms is wider than "
                    f"that of {train.name}, {train.span[0]:.15g} to {train.span[1]:.15g} ms, and "
                    "the rest counts as silence. Did you mean its own? Then leave them out."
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
        is_enough and rate > _fastest(times, dt, spans[0])
    ):
        yield (
            f"With dt={dt:g} and t_stop={stop:g} in ms, the neurons fire at {rate:,.0f} Hz. Are "
            f"these seconds? Then multiply the times by 1000, and give dt={1000 * dt:g} and "
            f"t_stop={1000 * stop:g}."
        )


def _fastest(times: np.ndarray, dt: float, span: Span) -> float:
    """Return the rate (Hz) above which seconds are the likelier reading."""
    if dt <= 2 * _FINEST_BIN:  # usual in seconds, and finer than any recording in ms
        return 100.0
    places = (times - span[0]) / dt
    is_binned = np.allclose(places, np.rint(places), rtol=0, atol=0.01)
    if dt < 0.05 or (span[1] - span[0] < _LONGEST_IN_SECONDS and not is_binned):
        return 1000.0  # no neuron fires faster
    return 10_000.0  # a train that pools many neurons does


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
