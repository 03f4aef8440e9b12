"""A modest set of jumps that stands for any other, exactly or by interpolation."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from ..tuning import Fitted
from . import laws
from .laws import ROUND_OFF, Law

# The atoms of a law's quota for each panel in which the shift is interpolated. Beside a
# conductance it is the square of this. Wider panels blur the probability of firing.
ATOMS_PER_PANEL: Fitted[float] = 3.0
# The same for each panel of the conductance, on which a transition depends far more smoothly. With
# two panels on every level, an interval density under drawn conductances was 8 times further off.
ATOMS_PER_CONDUCTANCE_PANEL: Fitted[float] = 120.0


class JumpNodes:
    """Some exact `atoms`, and a grid with the given panel `edges` on each axis (or no grid).

    A point that is no atom is spread over the grid by quadratic interpolation, which keeps its
    mean and variance; or if the weights must be `positive`, by linear interpolation, which keeps
    its mean. Without a grid it goes to a neighbouring atom.
    """

    def __init__(self, atoms: np.ndarray, edges: list[np.ndarray], positive: bool = False) -> None:
        keys = laws.sort_keys(atoms)
        order = np.argsort(keys)
        self._keys, self._edges, self._positive = keys[order], edges, positive
        self.points = atoms[order]
        if edges:
            axes = [np.interp(np.arange(2 * len(e) - 1) / 2, np.arange(len(e)), e) for e in edges]
            grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(edges))
            self.points = np.vstack([self.points, grid])

    @classmethod
    def interpolating(
        cls, law: Law, quota: int, positive: bool, discontinuities: Sequence[float] = ()
    ) -> "JumpNodes":
        """Return the law's heavy atoms and a grid, fine on the first axis and coarse on others.

        No panel of the first axis reaches across one of the `discontinuities`.
        """
        edges, varied = [], np.ptp(law.points, axis=0) > 0
        for axis, values in enumerate(law.points.T):
            first = ATOMS_PER_PANEL ** (1 + varied[1:].any())
            count = max(2, int(quota / (ATOMS_PER_CONDUCTANCE_PANEL if axis else first)))
            edges.append(np.unique(laws.panel_edges(values, law.masses, count)))
        inside = [shift for shift in discontinuities if edges[0][0] < shift < edges[0][-1]]
        edges[0] = np.union1d(edges[0], np.subtract.outer(inside, ROUND_OFF * np.array([1.5, 0.5])))
        return cls(law.points[laws.heaviest(law.masses, quota)], edges, positive)

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's nearest atom, and whether it is that atom."""
        if not len(self._keys):
            return np.zeros(len(points), dtype=np.intp), np.zeros(len(points), dtype=bool)
        keys = laws.sort_keys(points)
        nearest = np.searchsorted(0.5 * (self._keys[1:] + self._keys[:-1]), keys)
        return nearest, np.abs(self._keys[nearest] - keys) < 1e-9

    def weights(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes that stand for each of `points` (n, d), and their weights, (n, k)."""
        nearest, hit = self.locate(points)
        nodes, weights = np.zeros((len(points), 1), dtype=np.intp), np.ones((len(points), 1))
        if not self._edges:
            return nearest[:, None], weights
        for values, edges in zip(points.T, self._edges, strict=True):
            if len(edges) == 1:
                continue
            panel = np.searchsorted(edges[1:-1], values)
            t = np.clip((values - edges[panel]) / np.diff(edges)[panel], 0.0, 1.0)
            if self._positive:
                local = np.maximum(1 - np.abs(2 * t[:, None] - np.arange(3)), 0.0)
            else:
                local = np.stack([(1 - t) * (1 - 2 * t), 4 * t * (1 - t), t * (2 * t - 1)], axis=1)
            first = nodes * (2 * len(edges) - 1) + 2 * panel[:, None]
            nodes = (first[:, :, None] + np.arange(3)).reshape(len(points), -1)
            weights = (weights[:, :, None] * local[:, None, :]).reshape(len(points), -1)
        nodes += len(self._keys)
        weights[hit] = 0.0
        nodes[hit, 0], weights[hit, 0] = nearest[hit], 1.0
        return nodes, weights

    def masses(self, law: Law) -> np.ndarray:
        """Return the weight that `law` gives to each node."""
        nodes, weights = self.weights(law.points)
        shares = (weights * law.masses[:, None]).ravel()
        return np.bincount(nodes.ravel(), shares, len(self.points))

    def spread(self, points: np.ndarray) -> scipy.sparse.csr_array:
        """Return `weights` as a sparse matrix, points by nodes."""
        nodes, weights = self.weights(points)
        starts = np.arange(len(points) + 1) * nodes.shape[1]
        shape = (len(points), len(self.points))
        return scipy.sparse.csr_array((weights.ravel(), nodes.ravel(), starts), shape)
