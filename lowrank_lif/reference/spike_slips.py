"""Warnings about spike data that can be binned, but probably are not what they are taken for."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..model.slips import ask, with_unit
from .spike_formats import Train

_ENOUGH = 10  # spikes, or rows, to judge by
_FASTEST = 1000.0  # Hz; no neuron fires faster
_FINEST_BIN = 1e-3  # ms
_USUAL_BIN = 0.05  # ms; from here on, a pooled train may well have more than 1,000 Hz
_EMPTY_SPAN = 100  # the span over the part of it that has spikes


def question_layout(trains: Sequence[Train]) -> bool:
    """Doubt numbers that are no spike times, or are listed twice; return whether they are."""
    are_plain = not all(train.has_unit for train in trains)
    if doubt := are_plain and next(_tables(trains), None):
        ask(doubt, with_unit("each train"))
    elif doubt := next(_repeats(trains), None):
        ask(doubt, "as in a train of several neurons, give those apart or filter this warning")
    return bool(doubt)


def question_span(
    trains: Sequence[Train], dt: float, start: float, stop: float, dt_has_unit: bool
) -> bool:
    """Doubt plain times that do not fit the span or the bins, as those in seconds do not."""
    active = [train.times for train in trains if len(train.times)]
    if not active or all(train.has_unit for train in trains if len(train.times)):
        return False
    first, last = min(map(np.min, active)), max(map(np.max, active))
    count, span = sum(map(len, active)), stop - start
    rate = 1000 * float(np.median([np.count_nonzero(times >= start) for times in active])) / span
    fastest = max(_FASTEST, 1000 / dt * (dt >= _USUAL_BIN))
    if count >= _ENOUGH and (last < start or _EMPTY_SPAN * (last - first) < span):
        meant = (
            "Are the times in seconds? Then multiply them by 1000."
            if last < start or 100 * last < stop
            else f"Did you mean t_start={first:.15g} and t_stop={last:.15g}?"
        )
        ask(
            f"The spikes lie from {first:.15g} to {last:.15g} ms, in a span from t_start="
            f"{start:.15g} to t_stop={stop:.15g} ms that is all but empty. {meant}",
            with_unit("each train"),
        )
    elif (dt < _FINEST_BIN and not dt_has_unit) or (count >= _ENOUGH and rate > fastest):
        ask(
            f"With dt={dt:g} and t_stop={stop:g} in ms, the neurons fire at {rate:,.0f} Hz. Are "
            f"these seconds? Then multiply the times by 1000, and give dt={1000 * dt:g} and "
            f"t_stop={1000 * stop:g}.",
            with_unit("each train"),
        )
    else:
        return False
    return True


def question_stated_span(trains: Sequence[Train], start: float, stop: float, slack: float) -> bool:
    """Doubt a span that reaches beyond what a Neo train says was recorded."""
    for train in trains:
        if train.span and (start < train.span[0] - slack or stop > train.span[1] + slack):
            ask(
                f"The span from t_start={start:.15g} to t_stop={stop:.15g} ms is wider than that "
                f"of {train.name}, {train.span[0]:.15g} to {train.span[1]:.15g} ms, and the rest "
                "counts as silence. Did you mean the train's own? Then leave them out.",
                "confirm it by giving each train's .times, which have no span",
            )
            return True
    return False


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
        if len(columns) == 2 and columns.shape[1] >= _ENOUGH:
            kinds = [len(np.unique(column)) for column in columns]
            whole = [bool(np.all(column == np.round(column))) for column in columns]
            k = min((0, 1), key=lambda k: (not whole[k], kinds[k]))
            # Senders are whole numbers. Two real trains may be too, but not the same ones again.
            if whole[k] and (1.5 * kinds[k] < columns.shape[1] or len(table) > 2 > sum(whole)):
                yield (
                    f"trains has shape {table.shape}, so it counts as {len(table)} neurons, but it "
                    "looks like rows of (sender, time). Did you mean "
                    f'{{"senders": {picks.format(k)}, "times": {picks.format(1 - k)}}}?'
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
