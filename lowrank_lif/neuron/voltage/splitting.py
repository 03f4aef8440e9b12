"""Operator splitting: a transition matrix as the product of decay, jump and threshold."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse

from ..._resources import check_memory
from ...inputs.interpolation import JumpNodes
from ...inputs.jumps import Maps
from ..chain_view import Chain
from ..transition_table import Entries, flattened, sparse_matrix
from .cells import Cells

_SAME_EDGE = 1e-10  # mV


class SplitChain(Chain):
    """One neuron's Markov chain, as `State.chain` returns it.

    The first `mesh_states` states lie on the voltage mesh. The rest count down from the step of a
    spike to the end of the refractory period. Operators are SciPy sparse arrays that act on columns
    of probabilities, and ``step == threshold @ jump @ decay``.

    Where every jump is a whole number of bins, `decay` is square and `jump` adds bins above
    threshold, as in Deniz & Rotter. Otherwise `decay` maps to a finer mesh, cut wherever a jump
    would land on an edge, so that the product stays exact. (With a non-linear drift on polynomial
    cells, the two sides differ by their quadrature errors.)
    """

    def __repr__(self) -> str:
        edges, held = self._chain.cells.edges, self._chain.size - self.mesh_states
        return (
            f"<Chain: {self.mesh_states} states from {edges[0]:.4g} to {edges[-1]:.4g} mV, "
            f"and {held} held at the reset>"
        )

    @property
    def mesh_states(self) -> int:
        """The number of states on the voltage mesh."""
        return self._chain.fired

    @property
    def widths(self) -> np.ndarray:
        """The span of voltage that each state on the mesh stands for, mV."""
        return self._chain.cells.volumes.copy()

    @property
    def voltage_step(self) -> scipy.sparse.csr_array:
        """The transition on the mesh alone, where a spike leads to the reset (the paper's M)."""
        step, count = self.step, self.mesh_states
        reset = self._chain.cells.point(self._chain.motion.model.v_reset)[:, None]
        return step[:count, :count] + scipy.sparse.csr_array(reset) @ step[[count], :count]

    @property
    def decay(self) -> scipy.sparse.csr_array:
        """The drift over one step, and the countdown of the refractory states."""
        blocks = self._decay(self._between), self._chain.constant[self.mesh_states :]
        return scipy.sparse.vstack(blocks, format="csr")

    @property
    def jump(self) -> scipy.sparse.csr_array:
        """The input of one step, which may lift the voltage above threshold."""
        moved = self._jump(None, self._between, self._extended)[:-1]
        held = scipy.sparse.eye_array(self._chain.size - self.mesh_states)
        return scipy.sparse.csr_array(scipy.sparse.block_diag([moved, held]))

    @property
    def threshold(self) -> scipy.sparse.csr_array:
        """The move of all that is above threshold to the state "fired in this step"."""
        count, size = self.mesh_states, self._chain.size
        rows = np.append(np.minimum(np.arange(self._extended.size), count), np.arange(count, size))
        return scipy.sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))

    @cached_property
    def _between(self) -> Cells:
        """The cells after the decay: no jump takes one of them across an edge of the mesh."""
        cells, points = self._chain.cells, self._nodes.points
        foot, top = cells.edges[[0, -1]]
        low, high = self._chain.flow(cells.edges[[0, -1]])
        # An escaping voltage stops at the flow's ceiling, which must still be inside.
        ends = np.array([min(low, foot), high + 1e-6 if high > top else top])
        origins = Maps.of(points, self._chain.motion.model.v_th).before(cells.edges[:, None])
        edges = np.unique(np.clip(np.concatenate([ends, cells.edges, *origins]), *ends))
        edges = edges[np.diff(edges, prepend=-np.inf) > _SAME_EDGE]
        width = int(cells.sizes.max())
        check_memory(
            12.0 * len(points) * len(edges) * width**2,
            f"Splitting a step of {len(points)} jumps on {cells.size} states into its stages",
            "Take a coarser mesh, or bins that divide the jumps; `step` needs no splitting.",
        )
        return Cells(edges, np.full(len(edges) - 1, width))

    @cached_property
    def _extended(self) -> Cells:
        """The mesh, with bins above threshold for all that a jump can reach."""
        cells = self._chain.cells
        reach = self._between.edges[-1] - cells.edges[-1] + self._nodes.points[:, 0].max()
        width = max(cells.widths[-1], reach / 1000)
        above = cells.edges[-1] + width * np.arange(1, max(reach, 0.0) / width + 1.5)
        sizes = np.append(cells.sizes, np.ones(len(above), dtype=cells.sizes.dtype))
        return Cells(np.append(cells.edges, above), sizes)

    @cached_property
    def _nodes(self) -> JumpNodes:
        """The jumps that the mean transition matrix is made of."""
        return self._chain.nodes(self._chain.input.is_few)

    def _decay(self, target: Cells) -> scipy.sparse.csr_array:
        """Return the drift from the chain's states to `target`, less what passes its top.

        The last refractory state drifts from the reset, and the others take no part.
        """
        cells, flow, v_reset = self._chain.cells, self._chain.flow, self._chain.motion.model.v_reset
        found = target.transport(cells, flow.inverse(target.edges)[None], lambda _, v: flow(v))
        moved, held = _matrix(found, target, cells)[:-1], self._chain.size - cells.size
        start = moved @ cells.point(v_reset) if cells.are_bins else target.point(flow(v_reset))
        last = scipy.sparse.csr_array(start[:, None] * np.eye(1, held, held - 1))
        return scipy.sparse.hstack([moved, last], format="csr")

    def _jump(
        self, jump: np.ndarray | None, source: Cells, target: Cells
    ) -> scipy.sparse.csr_array:
        """Return one `jump`, or the mean of all, with a last row for what passes `target`'s top."""
        if jump is None:
            law = zip(self._nodes.points, self._nodes.masses(self._chain.input.law), strict=True)
            return sum(mass * self._jump(point, source, target) for point, mass in law)
        maps = Maps.of(jump, self._chain.motion.model.v_th)
        edges = maps.before(target.edges)[None]
        return _matrix(target.transport(source, edges, lambda _, v: maps.after(v)), target, source)

    def _on_mesh(self) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        return self.voltage_step, self.widths

    def _splitting_loss(
        self, trial: np.ndarray, test: np.ndarray
    ) -> Callable[[np.ndarray | None], np.ndarray | float]:
        # Taking this from the whole transition gives the paper's product of projected stages, and
        # stays right on meshes where the transition is no product of square stages.
        cells, count = self._chain.cells, self.mesh_states
        decayed = self._decay(cells) @ trial
        dropped = decayed - trial[:count] @ (test[:count].T @ decayed)
        padding = (0, len(trial) - count - 1), (0, 0)
        return lambda jump: np.pad(self._jump(jump, cells, cells) @ dropped, padding)


def _matrix(found: Entries, target: Cells, source: Cells) -> scipy.sparse.csr_array:
    _, rows, columns, values = flattened(found)
    # Edges that differ by round-off leave slivers, which would double the entries.
    kept = np.abs(values) * source.volumes[columns] > 1e-14
    return sparse_matrix(rows, columns, values * kept, (target.size + 1, source.size))
