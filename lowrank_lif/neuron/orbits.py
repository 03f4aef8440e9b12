"""The spikes of a neuron without input, which follows an orbit that no cells could hold."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import tuning

# Sums of so many intervals stand for an infinitely long window: far more than a burst has.
_LONG_WINDOW = 1024


@dataclass(frozen=True, eq=False)
class Orbits:
    """Successive `intervals` (orbits, count) in steps, along orbits from different starts.

    The intervals are whole numbers, unless the steps stand for continuous time. An orbit may be
    periodic, with bursts or without, or chaotic. Averages weigh the intervals with a bump, so that
    they hardly depend on where a cycle is cut off (a weighted Birkhoff average).
    """

    intervals: np.ndarray

    def _average(self, values: np.ndarray) -> np.ndarray:
        """Return the weighted average along the last axis of `values`."""
        return values @ _bump(values.shape[-1])

    @cached_property
    def period(self) -> float:
        """The mean interval, in steps."""
        first = self.intervals[0, 0]  # so that equal intervals give their value exactly
        return float(first + self._average(self.intervals - first).mean())

    @cached_property
    def _deviations(self) -> np.ndarray:
        """The intervals less their own orbit's mean, in periods."""
        return (self.intervals - self._average(self.intervals)[:, None]) / self.period

    @cached_property
    def ambiguity(self) -> float:
        """The share by which the mean interval depends on the start.

        Whole steps can lock two starts to neighbouring intervals for good. Such a difference is
        the same in both halves of the orbits, and one by chance is not.
        """
        if self.intervals.shape[1] < 2:
            return 0.0
        early, late = (self._average(x) for x in np.array_split(self.intervals, 2, axis=1))
        lasting = (early + late).var() / 4 - (early - late).var() / 2
        return float(2 * np.sqrt(max(lasting, 0.0)) / self.period)

    def covariance(self, lag: int) -> float:
        """Return the covariance of an interval with the one `lag` later, in squared periods."""
        count = self.intervals.shape[1]
        if lag > count // 2:
            raise ValueError(
                f"lag={lag} is too long for a neuron without input: take {count // 2}."
            )
        products = self._deviations[:, lag:] * self._deviations[:, : count - lag]
        return float(self._average(products).mean())

    def shares(self, width: int, bins: int) -> np.ndarray:
        """Return the share of the intervals nearest to each of 1 to `bins` times `width` steps."""
        weights = np.broadcast_to(_bump(self.intervals.shape[1]), self.intervals.shape).ravel()
        found = np.zeros(bins + 2)
        for tie in (-1e-9, 1e-9):  # one halfway between two bins goes to both
            nearest = np.minimum(np.round(self.intervals.ravel() / width + tie), bins + 1)
            found += np.bincount(nearest.astype(np.intp), weights, bins + 2)
        return found[1:-1] / found.sum()

    def fano_factor(self, window: int | None) -> float:
        """Return the Fano factor of the count in `window` steps; None is an infinite window."""
        if window is None:
            # The sum of many deviations keeps a variance only where the orbit's phase diffuses.
            length = min(self.intervals.shape[1], _LONG_WINDOW)
            whole = self.intervals[:, : self.intervals.shape[1] // length * length]
            sums = self._average(whole.reshape(len(whole), -1, length))
            found = sums.var(axis=1).mean() / np.sum(_bump(length) ** 2) / self.period**2
            return float(found) if found > tuning.REGULAR else 0.0
        if not np.ptp(self.intervals):
            # A window holds some whole periods, and the rest of one may hold a further spike.
            return (rest := window % self.period) * (1 - rest / self.period) / window
        return float(np.mean([_fano_factor(own, window) for own in self.intervals]))


def _bump(count: int) -> np.ndarray:
    """Return weights of sum 1 that vanish at both ends with all their derivatives."""
    places = np.arange(1, count + 1) / (count + 1)
    weights = np.exp(-1 / (places * (1 - places)))
    return weights / weights.sum()


def _fano_factor(intervals: np.ndarray, window: int) -> float:
    """Return one orbit's Fano factor. The count changes as a spike enters or leaves the window."""
    times = np.cumsum(intervals)
    if 2 * window > times[-1] - times[0]:
        raise ValueError("This window is too long for a neuron without input: take a shorter one.")
    ends = np.sort(np.concatenate([times, times - window]))
    ends = ends[(ends >= times[0]) & (ends <= times[-1] - window)]
    middles = 0.5 * (ends[1:] + ends[:-1])
    counts = times.searchsorted(middles + window) - times.searchsorted(middles)
    weights = np.diff(ends) * _bump(len(middles))
    mean = np.average(counts, weights=weights)
    return float(np.average((counts - mean) ** 2, weights=weights) / mean)
