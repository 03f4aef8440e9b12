"""A small chain that counts its events, followed through many steps by repeated squaring.

With z for each event, a step is a polynomial in z whose coefficients are matrices. It is held as an
array (degree + 1, m, m) that acts on rows. Its powers hold the generating function of the count.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_BLOWN_UP = 1e3  # no norm of a distribution grows so much, unless its projected step is unstable


class Snapshot(NamedTuple):
    """The `parts` (counts, m) of a vector that have each count from `first` on, after `time`."""

    time: int
    first: int
    parts: np.ndarray


class Counted(NamedTuple):
    """A distribution followed `forward`, the mass followed `backward`, and the count's `laws`.

    Each has one entry for each of the same growing times, from 0 on.
    """

    forward: list[Snapshot]
    backward: list[Snapshot]
    laws: list[np.ndarray]

    def effects(self, snapshots: list[Snapshot], smallest: float) -> Iterator[np.ndarray]:
        """Yield, for each snapshot but the first, how much its counts matter to the last law.

        That is the relative change, summed over the law's entries, for a unit of probability. An
        entry counts as at least `smallest`.
        """
        times = np.array([snapshot.time for snapshot in snapshots])
        sensitivity = 1 / np.maximum(np.abs(self.laws[-1]), smallest)
        for time, first, parts in snapshots[1:]:
            later = np.abs(self.laws[np.argmin(np.abs(times[-1] - time - times))])
            end = first + len(parts) + len(later) - 1
            yield np.correlate(np.pad(sensitivity, (0, end), "edge")[first:end], later)

    @property
    def spans(self) -> np.ndarray:
        """The steps for which each snapshot but the first stands."""
        return np.diff([snapshot.time for snapshot in self.forward])


def counted(
    step: np.ndarray, start: np.ndarray, mass: np.ndarray, steps: int, negligible: float
) -> Counted:
    """Follow a chain for `steps`, or until it blows up. It may lose a `negligible` probability."""
    forward, backward, stride = [Snapshot(0, 0, start[None])], [Snapshot(0, 0, mass[None])], 1
    rate = abs(np.arange(len(step)) @ (start @ step @ mass))
    counts = 4 + 8 * np.sqrt(rate * steps)  # that matter at a time, on average
    while (left := steps - (time := forward[-1].time)) > 0:
        least = negligible * stride / steps
        squaring_pays = 2 * len(step) * len(start) < left / stride * counts
        if squaring_pays and time >= stride and not left // stride % 2:
            with np.errstate(over="ignore", invalid="ignore"):
                step, stride = _product(step, step), 2 * stride
            step = step[: 1 + np.flatnonzero(~(np.abs(step).max(axis=(1, 2)) <= least))[-1]]
            continue
        ahead = _after(forward, step, stride, least)
        behind = _after(backward, step.swapaxes(1, 2), stride, least)
        if not (ahead and behind):
            break
        forward.append(ahead)
        backward.append(behind)
    return Counted(forward, backward, [np.pad(x.parts @ mass, (x.first, 0)) for x in forward])


def _after(known: list[Snapshot], step: np.ndarray, stride: int, least: float) -> Snapshot | None:
    """Return the next snapshot, without the counts below a share `least`; None if it blows up."""
    time, first, parts = known[-1]
    with np.errstate(over="ignore", invalid="ignore"):
        parts = _product(parts[:, None], step)[:, 0]
        sizes = np.linalg.norm(parts, axis=1) / np.linalg.norm(known[0].parts)
    if not 1 / _BLOWN_UP < sizes.sum() < _BLOWN_UP:
        return None
    low, high = np.flatnonzero(sizes >= least)[[0, -1]]
    return Snapshot(time + stride, int(first + low), parts[low : high + 1])


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Multiply two polynomials whose coefficients are matrices."""
    found, rows = (
        np.zeros((len(first) + len(second) - 1, *first.shape[1:])),
        first.reshape(-1, first.shape[2]),
    )
    for k, matrix in enumerate(second):
        found[k : k + len(first)] += (rows @ matrix).reshape(first.shape)
    return found
