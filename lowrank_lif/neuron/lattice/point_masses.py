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


class Jumps(NamedTuple):
    """Steps made of the drift `flow`, and one of `maps` with the probabilities `masses`."""

    flow: Flow
    maps: Maps
    masses: np.ndarray

    def forward(self, points: Points) -> Points:
        """Return where each jump takes each point, point by point."""
        return self._spread(self.maps.after(self.flow(points.voltages)[:, None]), points)

    def backward(self, points: Points) -> Points:
        """Return from where each jump reaches each point."""
        return self._spread(self.flow.inverse(self.maps.before(points.voltages[:, None])), points)

    def _spread(self, ends: np.ndarray, points: Points) -> Points:
        return Points(ends.ravel(), np.outer(points.masses, self.masses).ravel())
