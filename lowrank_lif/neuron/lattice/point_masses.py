"""Point masses that are followed through a neuron's steps without any mesh (a particle method).

A step takes n points to n times the number of jumps, so close ones are merged again.
"""

from typing import NamedTuple

import numpy as np

from ...inputs.jumps import Maps
from ..voltage.flow import Flow


class Points(NamedTuple):
    """`masses` at `voltages` (mV), both of shape (n,)."""

    voltages: np.ndarray
    masses: np.ndarray

    def picked(self, index: np.ndarray) -> "Points":
        """Return some of them."""
        return Points(self.voltages[index], self.masses[index])

    def merged(self, labels: np.ndarray) -> "Points":
        """Gather those of one label at their mean. The labels count from 0, without gaps."""
        masses = np.bincount(labels, self.masses)
        return Points(np.bincount(labels, self.masses * self.voltages) / masses, masses)

    def merged_in_order(self, keys: np.ndarray) -> tuple[np.ndarray, "Points"]:
        """Gather those of one of the ascending `keys` at their mean; also return those keys."""
        opens = np.ones(len(keys), dtype=bool)
        np.not_equal(keys[1:], keys[:-1], out=opens[1:])
        masses = np.add.reduceat(self.masses, starts := opens.nonzero()[0])
        moments = np.add.reduceat(self.masses * self.voltages, starts)
        return keys[starts], Points(moments / masses, masses)


class DriftAndJumps(NamedTuple):
    """Steps made of the drift `flow`, and one of `maps` with the probabilities `masses`."""

    flow: Flow
    maps: Maps
    masses: np.ndarray

    def forward(self, points: Points) -> Points:
        """Return where each jump takes each point, point by point."""
        ends = self.maps.after(self.flow(points.voltages)[:, None])
        return Points(ends.ravel(), np.outer(points.masses, self.masses).ravel())

    def likely(self, points: Points, least: float, forward: bool) -> Points:
        """Return where jumps take points, or from where they reach them, above a `least` mass."""
        masses = self.masses[:, None] * points.masses
        jumps, starts = (is_likely := masses > least).nonzero()
        maps = self.maps.picked(jumps)
        if forward:
            return Points(maps.after(self.flow(points.voltages)[starts]), masses[is_likely])
        return Points(self.flow.inverse(maps.before(points.voltages[starts])), masses[is_likely])
