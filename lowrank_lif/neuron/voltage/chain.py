"""One neuron's step on its mesh.

The states are those of the cells, from low voltage to high, and then those of the delay line.
The line's first state means "fired in this step", so that a spike is a function of the state.
"""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from ..._resources import check_memory
from ...inputs.interpolation import JumpNodes
from ...inputs.jumps import Maps
from ...tensor.solvers.marginal import Powers
from .cells import Cells, Entries
from .flow import Flow
from .motion import Motion
from .refractory import DelayLine

_DENSE_UP_TO = 900


class StepParts(NamedTuple):
    """The step for each of some jumps, without the countdown: one row of `values` a jump.

    The columns of `values` are the matrix positions (`rows`, `columns`) that any of them fills.
    """

    nodes: JumpNodes
    values: Any
    rows: np.ndarray
    columns: np.ndarray
    size: int

    def dense(self, entries: np.ndarray) -> np.ndarray:
        """Lay each row of `entries` out as a matrix, stored by columns."""
        matrices = np.zeros((len(entries), self.size**2))
        matrices[:, self.columns * self.size + self.rows] = entries
        return matrices.reshape(-1, self.size, self.size).swapaxes(1, 2)

    def sparse(self, entries: np.ndarray) -> Any:
        """Lay `entries` out as one sparse matrix."""
        kept = entries != 0
        positions = self.rows[kept], self.columns[kept]
        return scipy.sparse.csr_array((entries[kept], positions), (self.size, self.size))


class NeuronChain:
    """The Markov chain of one neuron under its whole input."""

    def __init__(self, motion: Motion, cells: Cells, delay: DelayLine) -> None:
        self.motion, self.cells, self.delay = motion, cells, delay
        self.fired = cells.size
        self.size = cells.size + len(delay.volumes)

    @property
    def flow(self) -> Flow:
        """The drift of one step, over the whole mesh."""
        return self.motion.flow(float(self.cells.edges[0]))

    @property
    def exact_parts(self) -> StepParts | None:
        """The step for each jump that occurs, unless there are too many."""
        return _recent_parts(self, True) if self.motion.has_few_jumps else None

    @property
    def interpolating_parts(self) -> StepParts:
        """The step for jumps between which any other can be interpolated."""
        return _recent_parts(self, False)

    @cached_property
    def countdown(self) -> Any:
        """The part of the step that ignores the input, as a sparse matrix."""
        rows, columns = np.nonzero(self.delay.matrix)
        entries = self.delay.matrix[rows, columns], (rows + self.fired, columns + self.fired)
        return scipy.sparse.csr_array(entries, (self.size, self.size))

    @cached_property
    def mean(self) -> Any:
        """The step, averaged over the input: dense, or sparse if it is large."""
        released = self._released()
        if self.size > _DENSE_UP_TO:
            step = self.sparse_mean(0.0)
            if released is None:
                return step
            column = np.append(released, np.zeros(self.size - len(released)))[:, None]
            return scipy.sparse.hstack([step[:, :-1], scipy.sparse.csr_array(column)], format="csr")
        parts = self.exact_parts or self.interpolating_parts
        matrix = parts.dense((self._probabilities(parts.nodes) @ parts.values)[None])[0]
        if released is not None:
            matrix[: self.fired + 1, -1] = released
        matrix[self.fired :, self.fired :] += self.delay.matrix
        return matrix

    @property
    def dense_mean(self) -> np.ndarray:
        """`mean` as a dense matrix."""
        return self.mean.toarray() if scipy.sparse.issparse(self.mean) else self.mean

    def sparse_mean(self, negligible: float) -> Any:
        """Return `mean` as a sparse matrix, without the jumps that are no likelier than given."""
        nodes = self._nodes(self.motion.has_few_jumps)
        probabilities = self._probabilities(nodes)
        likely = np.abs(probabilities) > negligible
        found = self._entries(nodes.points[likely])
        values = found.values * (probabilities[likely] / probabilities[likely].sum())[found.maps]
        kept = values != 0
        entries = values[kept], (found.rows[kept], found.columns[kept])
        return scipy.sparse.csr_array(entries, (self.size, self.size)) + self.countdown

    @cached_property
    def _balance(self) -> tuple[np.ndarray, np.ndarray]:
        """Solve for the stationary state, and for the spikes to come from each, less the mean."""
        fired = np.zeros(self.size)
        fired[self.fired] = 1.0
        # The first equation follows from the others, so the total mass is added to it.
        source = np.zeros(self.size)
        source[0] = 1.0
        if scipy.sparse.issparse(self.mean):
            matrix = scipy.sparse.eye_array(self.size) - self.mean
            total = scipy.sparse.csr_array(source[:, None]) @ scipy.sparse.csr_array(
                np.ones((1, self.size))
            )
            factors = scipy.sparse.linalg.splu((matrix + total).tocsc())
            stationary, future = factors.solve(source), factors.solve(fired, trans="T")
        else:
            matrix = np.eye(self.size) - self.mean
            matrix[0] += 1.0
            packed, pivots, _ = scipy.linalg.lapack.dgetrf(matrix)
            stationary = scipy.linalg.lapack.dgetrs(packed, pivots, source)[0]
            future = scipy.linalg.lapack.dgetrs(packed, pivots, fired, trans=1)[0]
        if not np.abs(stationary).sum() < 1e3:
            raise ValueError(
                f"{self.motion.model!r} has no unique stationary state under its input: where its "
                "voltage ends up depends on where it starts. Give it a leak, or some noisy input."
            )
        return stationary / stationary.sum(), future - future @ stationary

    @property
    def stationary(self) -> np.ndarray:
        """The stationary probability of each state."""
        return self._balance[0]

    @property
    def future_spikes(self) -> np.ndarray:
        """How many more spikes than average are to come from each state."""
        return self._balance[1]

    @cached_property
    def scaling(self) -> np.ndarray:
        """A weight for each state, under which the Euclidean norm measures what matters.

        Rare states that lead to spikes weigh much, so that low rates keep their relative accuracy.
        """
        cells, stationary = self.cells, self.stationary
        rate = max(stationary[self.fired], 1e-14)
        masses = np.abs(np.add.reduceat(stationary[: self.fired], cells.starts))
        densities = np.maximum.accumulate((masses / cells.widths)[::-1])[::-1]
        extent = (
            self.motion.model.v_th - cells.edges[np.argmax(np.cumsum(masses) > 0.05 * masses.sum())]
        )
        densities = np.clip(densities, rate / extent, 3 / extent)
        likely = np.append(densities[cells.owners] * cells.volumes, rate * self.delay.volumes)
        future = np.abs(self.future_spikes)
        importance = np.hypot(1.0, future / max(future @ np.abs(stationary), rate))
        return np.sqrt(importance / likely)

    def waiting(self) -> tuple[Powers, np.ndarray, np.ndarray]:
        """Return the step among the cells, each state's chance to fire, and the first step."""
        mean, cells = self.dense_mean, slice(self.fired)
        return Powers(mean[cells, cells].copy()), mean[self.fired], mean[cells, -1]

    def first_passage(self, count: int) -> np.ndarray:
        """Return the chance that the next spike comes in each of `count` steps after release."""
        first = self.dense_mean[:, -1]
        return np.append(first[self.fired], self.passage_from(first[: self.fired], count))[:count]

    def passage_from(self, masses: np.ndarray, count: int) -> np.ndarray:
        """Return the chance that `masses` on the cells first fire in each of `count` steps."""
        step, firing, _ = self.waiting()
        return step.sequence(firing[: self.fired], masses[None], count)[0]

    def projection(self, source: "NeuronChain") -> np.ndarray:
        """Return the matrix that takes a distribution on `source`'s states to this chain's."""
        matrix = np.zeros((self.size, source.size))
        matrix[: self.fired, : source.fired] = self.cells.projection(source.cells)
        matrix[self.fired :, source.fired :] = self.delay.projection(source.delay)
        return matrix

    def _nodes(self, exact: bool) -> JumpNodes:
        law, atoms = self.motion.law, self.motion.level.atoms
        if exact:
            return JumpNodes(law.points, [])
        # From the reset, the step is discontinuous in the jump that just reaches threshold.
        model = self.motion.model
        discontinuity = (
            None if law.points[:, 1].any() else model.v_th - float(self.flow(model.v_reset))
        )
        return JumpNodes.interpolating(law, atoms, self.cells.are_bins, discontinuity)

    def _released(self) -> np.ndarray | None:
        """Return the step from the reset, if it needs more care than the other states'."""
        start = float(self.flow(self.motion.model.v_reset))
        if self.cells.are_bins or (law := self.motion.law_from(start)) is self.motion.law:
            return None
        ends = Maps.of(law.points, self.motion.model.v_th).after(start)
        return self.cells.gathered(ends, law.masses)

    def _probabilities(self, nodes: JumpNodes) -> np.ndarray:
        law = self.motion.law
        picks, weights = nodes.weights(law.points)
        shares = (weights * law.masses[:, None]).ravel()
        return np.bincount(picks.ravel(), shares, len(nodes.points))

    def _entries(self, jumps: np.ndarray) -> Entries:
        """Return the step for each of `jumps`, without the countdown."""
        cells, model = self.cells, self.motion.model
        check_memory(
            200.0 * len(jumps) * cells.size * int(cells.sizes.max()),
            f"The step of a neuron with {cells.size} states and {len(jumps)} jumps",
            "Take a coarser mesh or a looser tol.",
        )
        flow, maps = self.flow, Maps.of(jumps, model.v_th)
        preimages = flow.inverse(maps.before(cells.edges[:, None]).T)
        moved = cells.transport(cells, preimages, lambda k, v: maps.picked(k).after(flow(v)))
        if not cells.are_bins:
            released = cells.point_masses(maps.after(flow(model.v_reset)))
        else:
            share = cells.point(model.v_reset)[moved.columns]
            weighted = moved._replace(values=share * moved.values)
            released = Entries(*(array[share > 0] for array in weighted))
        released = released._replace(columns=np.full(len(released.rows), self.size - 1))
        return Entries(*map(np.concatenate, zip(moved, released, strict=True)))

    def _parts(self, nodes: JumpNodes) -> StepParts:
        count, (maps, rows, columns, values) = len(nodes.points), self._entries(nodes.points)
        positions = columns * self.size + rows
        if self.size > _DENSE_UP_TO:
            used, slots = np.unique(positions, return_inverse=True)
        else:
            filled = np.zeros(self.size**2, dtype=bool)
            filled[positions] = True
            used, slots = np.flatnonzero(filled), (np.cumsum(filled) - 1)[positions]
        table: Any
        if count * len(used) > 2**21:
            table = scipy.sparse.csr_array((values, (maps, slots)), (count, len(used)))
        else:
            table = np.bincount(maps * len(used) + slots, values, count * len(used))
            table = table.reshape(count, -1)
        return StepParts(nodes, table, used % self.size, used // self.size, self.size)


@lru_cache(maxsize=12)
def _recent_parts(chain: NeuronChain, exact: bool) -> StepParts:
    """Parts are large and quick to make, so chains do not hold on to them."""
    return chain._parts(chain._nodes(exact))
