"""A small chain that counts its events, followed through many steps by repeated squaring.

With z for each event, the transition is a polynomial in z whose coefficients are matrices. It is
held as an array (degree + 1, m, m) that acts on rows. Its powers hold the generating function of
the count.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ... import tuning

_BLOWN_UP = 1e3  # no norm of a distribution grows so much, unless its projected chain is unstable


class Snapshot(NamedTuple):
    """The `parts` (counts, m) of a vector that have each count from `first` on, after `time`."""

    time: int
    first: int
    parts: np.ndarray


class _TransitionPower(NamedTuple):
    """The transition's `power` for so many `steps`. Counts rarer than `least` are then dropped."""

    power: np.ndarray
    steps: int
    least: float


class Counted:
    """A distribution followed `forward`, the mass followed `backward`, and the count's `laws`.

    All three are lists, with one entry for each of the same growing times, from 0 on.
    """

    def __init__(
        self, forward: list[Snapshot], mass: np.ndarray, strides: list[_TransitionPower]
    ) -> None:
        self.forward, self._mass, self._strides = forward, mass, strides
        self.laws = [np.pad(x.parts @ mass, (x.first, 0)) for x in forward]

    @cached_property
    def backward(self) -> list[Snapshot]:
        """The mass, followed backward until it blows up. It costs as much as `forward`."""
        found = [Snapshot(0, 0, self._mass[None])]
        for stride in self._strides:
            if not (later := _after(found, stride._replace(power=stride.power.swapaxes(1, 2)))):
                break
            found.append(later)
        return found

    def weighted(
        self, snapshots: list[Snapshot], smallest: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
        """Yield each later snapshot's parts, their effects, and the steps for which it stands.

        An effect is the relative change of the last law, summed over its entries, for a unit of
        probability. An entry counts as at least `smallest`.
        """
        times = np.array([snapshot.time for snapshot in self.forward])
        sensitivity = 1 / np.maximum(np.abs(self.laws[-1]), smallest)
        for (time, first, parts), stride in zip(snapshots[1:], self._strides, strict=False):
            later = np.abs(self.laws[np.argmin(np.abs(times[-1] - time - times))])
            end = first + len(parts) + len(later) - 1
            padded = np.pad(sensitivity, (0, end), "edge")
            yield parts, np.correlate(padded[first:end], later), stride.steps


def counted(
    transition: np.ndarray,
    start: np.ndarray,
    mass: np.ndarray,
    steps: int,
    negligible: float,
    tol: float = 0.0,
) -> Counted:
    """Follow a chain for `steps`, or until it blows up. It may lose a `negligible` probability.

    It goes over to single precision once the strides are too few to add up to an error of `tol`.
    """
    forward, strides, stride = [Snapshot(0, 0, start[None])], [], 1
    rate = abs(np.arange(len(transition)) @ (start @ transition @ mass))
    counts = 4 + 8 * np.sqrt(rate * steps)  # that matter at a time, on average
    # Each product also has an overhead, which is that of so many further rows.
    rows = counts + tuning.PRODUCT_OVERHEAD / (2 * len(start) ** 2)
    while (left := steps - (time := forward[-1].time)) > 0:
        least = negligible * stride / steps
        if left / stride * tuning.SINGLE_PRECISION < tol:
            transition = transition.astype(np.float32, copy=False)
        squaring_pays = 2 * len(transition) * len(start) < left / stride * rows
        if squaring_pays and time >= stride and not left // stride % 2:
            with np.errstate(over="ignore", invalid="ignore"):
                transition, stride = _product(transition, transition), 2 * stride
            transition = transition[
                : 1 + np.flatnonzero(~(np.abs(transition).max(axis=(1, 2)) <= least))[-1]
            ]
            continue
        if not (ahead := _after(forward, taken := _TransitionPower(transition, stride, least))):
            break
        forward.append(ahead)
        strides.append(taken)
    return Counted(forward, mass, strides)


def _after(known: list[Snapshot], stride: _TransitionPower) -> Snapshot | None:
    """Return the next snapshot, or None if it blows up."""
    time, first, parts = known[-1]
    with np.errstate(over="ignore", invalid="ignore"):
        parts = _product(parts[:, None].astype(stride.power.dtype), stride.power)[:, 0]
        sizes = np.linalg.norm(parts, axis=1) / np.linalg.norm(known[0].parts)
    if not 1 / _BLOWN_UP < sizes.sum() < _BLOWN_UP:
        return None
    low, high = np.flatnonzero(sizes >= stride.least)[[0, -1]]
    return Snapshot(time + stride.steps, int(first + low), parts[low : high + 1])


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Multiply two polynomials whose coefficients are matrices."""
    found, rows = (
        np.zeros((len(first) + len(second) - 1, *first.shape[1:]), first.dtype),
        first.reshape(-1, first.shape[2]),
    )
    for k, matrix in enumerate(second):
        found[k : k + len(first)] += (rows @ matrix).reshape(first.shape)
    return found
