"""Interval statistics that the length of a trial does not bias.

An interval of x steps fits in ``steps - x`` places of a trial, so it is weighted by the inverse.
Intervals longer than half a trial are counted, but too few are seen whole to give their lengths.
Their excess is taken as geometric, with the hazard measured in all silences that long. That is
exact for a neuron that forgets its last spike within half a trial.
"""

from typing import NamedTuple

import numpy as np

from ..._resources import check_memory
from .recording import JackknifeEstimate, Recording, jackknife


class _ObservedIntervals(NamedTuple):
    ends: np.ndarray  # of the short intervals
    lengths: np.ndarray
    long: np.ndarray  # per block, the spikes that end a long silence
    waited: np.ndarray  # per block, the steps spent in long silences, past the horizon
    horizon: int


def cv(record: Recording, i: int) -> JackknifeEstimate:
    """The coefficient of variation and its standard error; NaN with fewer than three spikes."""
    if len(record.spikes[i]) < 3:
        return JackknifeEstimate(np.array(np.nan), np.array(np.nan))
    found = _collect(record, i)
    weights = 1 / (record.steps - found.lengths)
    # Moments about a typical interval keep the variance of regular firing clear of round-off.
    centre = np.median(found.lengths) if len(found.lengths) else 0.0
    powers = [weights * (found.lengths - centre) ** n for n in range(3)]
    short = np.stack([record.per_block(found.ends, power) for power in powers], axis=1)

    def statistic(short: np.ndarray, long: np.ndarray, waited: np.ndarray) -> np.ndarray:
        excess = waited / max(float(long), 1.0)
        typical = found.horizon + excess - centre
        tail = np.array([1.0, typical, typical**2 + excess * (excess - 1)])
        mass, first, second = short + tail * long / (record.steps - found.horizon)
        return np.sqrt(np.maximum(second / mass - (first / mass) ** 2, 0)) / (centre + first / mass)

    value, error, deviations = jackknife(statistic, short, found.long, found.waited)
    if found.long.any():
        # A slow neuron may show no short interval at all, and the jackknife then misses their
        # scatter: count the effect of one more.
        one_more = short.sum(axis=0) + (-centre) ** np.arange(3) / record.steps
        error = np.hypot(error, statistic(one_more, found.long.sum(), found.waited.sum()) - value)
    return JackknifeEstimate(value, error, deviations)


def density(record: Recording, i: int, longest: int | None, width: int) -> JackknifeEstimate:
    """That (1/ms) of intervals of k bins of `width` steps, from 1 to `longest` or the longest seen.

    An interval goes to the nearest bin, and to two by halves if it lies between them.
    """
    found = _collect(record, i)
    up, down = ((found.lengths + half // 2) // width for half in (width, width - 1))
    size = int(up.max(initial=longest or 1)) + 1
    check_memory(32.0 * record.blocks * size, f"A histogram of {size} bins", "Use a larger dt.")
    seen = (record.histogram(found.ends, up, size) + record.histogram(found.ends, down, size)) / 2
    short = seen / np.maximum(record.steps - width * np.arange(size), width)
    long = found.long / (record.steps - found.horizon)
    shown, span = slice(1, size if longest is None else longest + 1), width * record.dt
    return jackknife(lambda short, long: short[shown] / (short.sum() + long) / span, short, long)


def _collect(record: Recording, i: int) -> _ObservedIntervals:
    spikes, steps, horizon = record.spikes[i], record.steps, record.steps // 2
    trial, step = np.divmod(spikes, steps)
    first = np.diff(trial, prepend=-1) > 0
    # A trial's first spike follows a silence of at least this length.
    ages = np.where(first, step + 1, np.diff(spikes, prepend=0))
    short, long = ~first & (ages <= horizon), ages > horizon

    last = np.full(record.trials, -1)
    np.maximum.at(last, trial, step)
    trial_ends = np.arange(1, record.trials + 1) * steps - 1
    waited = record.per_block(spikes[long], ages[long] - horizon)
    waited += record.per_block(trial_ends, np.maximum(steps - 1 - last - horizon, 0))
    return _ObservedIntervals(
        spikes[short], ages[short], record.per_block(spikes[long]), waited, horizon
    )
