"""An integrate-and-fire neuron's transition matrix on given cells.

The states are those of the cells, from low voltage to high, and then those of the delay line.
The line's first state, number `fired`, means "fired in this step".
"""

from functools import cached_property

import numpy as np
import scipy.sparse

from ... import tuning
from ..._resources import check_memory
from ...inputs.interpolation import JumpNodes
from ...inputs.jumps import Maps
from ...inputs.laws import ROUND_OFF, Law
from ...inputs.streams import Stream, sign_of
from ...model.neurons import late_release, refractory_steps
from ...model.variables import receiver
from ...tuning import Fitted
from ..level import UNIFORM_SHARE
from ..matrix_chain import Matrix, MatrixChain
from ..transition_table import Entries, flattened
from .cells import Cells, for_voltage, with_edges
from .flow import Flow
from .motion import Motion
from .observables import CellVoltage
from .refractory import delay_line
from .splitting import SplitChain

# In the norm, a density counts as at most this many times the uniform one, so that an atom does not
# make light of all voltages below it. At 1, a reduced chain was unstable, and another too rough.
DENSEST: Fitted[float] = 3.0


class VoltageChain(MatrixChain):
    """The Galerkin projection of `motion` on `cells`.

    The refractory period gets about `delay_states` states, or with None one for each step.
    """

    def __init__(self, motion: Motion, cells: Cells, delay_states: int | None) -> None:
        self.dead_steps = steps = refractory_steps(motion.model, motion.dt)
        self.late = late_release(motion.model, motion.dt)
        self.delay = delay_line(steps, delay_states or steps + 1, self.late)
        self.motion, self.cells, self.fired = motion, for_voltage(cells, motion.model), cells.size
        self.delay_states = delay_states
        self.is_positive, self.countdown = cells.are_bins, self.delay.matrix
        size = cells.size + len(self.delay.volumes)
        super().__init__(motion.neuron, motion.level, motion.input, size, [self.fired])

    @property
    def flow(self) -> Flow:
        """The drift of one step, over the whole mesh."""
        return self.motion.flow(float(self.cells.edges[0]))

    @property
    def signature(self) -> np.ndarray:
        return self.cells.edges

    @property
    def time_constant(self) -> float:
        return self.motion.model.tau_m / self.motion.dt

    @property
    def voltage(self) -> CellVoltage:
        return CellVoltage(self.cells, self.size, self.neuron.model)

    @property
    def anchor(self) -> int:
        # The lowest state matters least to the rate, but most to a moment of the voltage.
        at_reset = self.cells.starts[self.cells.find(np.array(self.motion.model.v_reset))]
        return int(at_reset) if self.level.detail.power else 0

    def view(self) -> SplitChain:
        return SplitChain(self)

    def under(self, streams: tuple[Stream, ...]) -> "VoltageChain":
        return VoltageChain(self.motion.under(streams), self.cells, self.delay_states)

    def takes(self, stream: Stream) -> bool:
        return not receiver(self.motion.model, sign_of(stream, 0), stream.reversal)

    def driven(self, extra: float) -> "VoltageChain":
        motion = Motion(self.neuron.driven(extra), self.level)
        return VoltageChain(motion, self.cells, self.delay_states)

    def entries(self, jumps: np.ndarray) -> list[Entries]:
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
            share = cells.point(model.v_reset)[(moved := flattened(moved)).columns]
            weighted = moved._replace(values=share * moved.values)
            released = Entries(*(array[share > 0] for array in weighted))
        return [moved, released._replace(columns=np.array(self.size - 1))]

    def interpolation(self) -> JumpNodes:
        # From the reset, the transition is discontinuous at the jump that just reaches threshold.
        law, model = self.input.law, self.motion.model
        firing = [] if law.points[:, 1].any() else [model.v_th - self._release]
        return JumpNodes.interpolating(law, self.level.atoms, self.is_positive, firing)

    def corrected(self, mean: Matrix) -> Matrix:
        """Take the column of the reset, and each state's probability of firing, from a finer law.

        Under a quadrature of the input, that probability is a staircase in the voltage. A smooth
        density averages the stairs out, but the point mass that leaves the reset does not. What
        the quadrature puts on the wrong side of threshold is moved back from just beside it.
        """
        if not (self._is_quadrature and any(map(self.motion.may_fire_from, self._point_masses()))):
            return mean
        law = self._finer_law
        cells, fired, v_th = self.cells, self.fired, self.motion.model.v_th
        spike, last = np.eye(1, self.size, fired)[0], np.eye(1, self.size, self.size - 1)[0]
        firing = cells.above(self.flow.inverse(Maps.of(law.points, v_th).before(v_th)), law.masses)
        held = self.size - fired
        missed = np.pad(firing - (spike @ mean)[:fired], (0, held)) * self.motion.model._fires
        crossing = spike - np.pad(cells.point(v_th - 2 * ROUND_OFF), (0, held))
        released = np.pad(self._finer_release(), (0, held - 1)) - mean @ last
        left, right = np.stack([crossing, released], axis=1), np.stack([missed, last])
        if isinstance(mean, np.ndarray):
            return mean + left @ right
        return mean + scipy.sparse.csr_array(left) @ scipy.sparse.csr_array(right)

    def exact_release(self) -> np.ndarray | None:
        """Return the transition from the reset (fired + 1,), if that needs a finer law."""
        is_needed = self._is_quadrature and self.motion.may_fire_from(self._release)
        return self._finer_release() if is_needed else None

    @property
    def _is_quadrature(self) -> bool:
        """Whether a finer law would do better. Bins are left as they are, and so stay positive."""
        return self.input.is_thinned and not self.cells.are_bins

    @property
    def _release(self) -> float:
        """Where the first step after the refractory period drifts to from the reset, mV."""
        return float(self.flow(self.motion.model.v_reset))

    def _point_masses(self) -> list[float]:
        """Return where the point mass from the reset starts, and about how high it gets, mV."""
        (points, masses), model = self.input.law, self.motion.model
        if not any(stream.amplitude for stream in self.neuron.streams):
            return [self._release]  # the edges at discontinuities serve jumps of fixed size
        # It follows the likeliest jump until it has faded to the aim, or has come to rest.
        life = min(np.log(self.level.accuracy) / np.log(masses.max()), self.time_constant)
        rise = self._release - model.v_reset + points[np.argmax(masses), 0]
        return [self._release, min(model.v_reset + life * rise, model.v_th - 2 * ROUND_OFF)]

    @cached_property
    def _finer_law(self) -> Law:
        return self.motion.finer_law(self._release)

    def _finer_release(self) -> np.ndarray:
        points, masses = self._finer_law
        ends = Maps.of(points, self.motion.model.v_th).after(self._release)
        return self.cells.gathered(ends, masses)

    def released(self) -> np.ndarray:
        last = np.eye(1, self.size, self.size - 1)[0]
        return (1 - self.late) * (self.mean @ last) + self.late * last

    def transfer(self, source: "VoltageChain") -> np.ndarray:
        if source is self:
            return np.eye(self.size)
        matrix = np.zeros((self.size, source.size))
        matrix[: self.fired, : source.fired] = self.cells.projection(source.cells)
        matrix[self.fired :, source.fired :] = self.delay.projection(source.delay)
        return matrix

    def spread_out(self, masses: np.ndarray, lasting: bool) -> np.ndarray:
        cells, volumes = self.cells, self.delay.volumes
        densities = np.abs(cells.densities(masses))
        if lasting:
            # Low voltages are rare too, but lead to no spikes. So they count as the bulk does.
            held, below = max(self.rate, 1e-14), np.cumsum(densities * cells.widths)
            extent = cells.edges[-1] - cells.edges[np.argmax(below > 0.05 * below[-1])]
            densities = np.maximum.accumulate(densities[::-1])[::-1]
            densities = np.clip(densities, held / extent, DENSEST / extent)
            if self.level.detail.power:
                densities /= self._moment_weights(masses)
        else:
            held = masses[self.fired :].sum() / volumes.sum() + 0.1 * UNIFORM_SHARE
            densities += UNIFORM_SHARE / cells.widths.sum()
        return np.append(densities[cells.owners] * cells.volumes, held * volumes)

    @cached_property
    def range_error(self) -> float:
        return self.range_error_of(self.stationary[None], np.inf)

    def range_error_of(self, distributions: np.ndarray, longest: float) -> float:
        """Return the largest relative error that the mesh's foot causes in `distributions` (k, n).

        The foot stops a voltage that would land a depth d below it. That spares the neuron the
        d / m steps of the climb back, where m is the mean rise in a step there, but no more than
        the `longest` time. The flux times those steps is the share of the time that is cut off.
        The rate is too high by that share, and a moment lacks it, weighted by its power.
        """
        cells, model, law = self.cells, self.motion.model, self.motion.law
        foot, top = cells.edges[[0, -1]]
        if model.v_min is not None and foot <= model.v_min:
            return 0.0
        # Only the voltages within a jump of the foot count, and a jump may be far below a cell.
        edges = with_edges(cells.edges, foot + (top - foot) * 0.5 ** np.arange(14), ROUND_OFF)
        fine = Cells(edges, np.full(len(edges) - 1, cells.sizes.max()))
        starts = np.append(fine.voltages, model.v_reset)
        ends = Maps.of(law.points, model.v_th).after(self.flow(starts)[:, None])
        origins, jumps = np.nonzero(ends < foot - ROUND_OFF)
        if not len(origins):
            return 0.0
        ends, rise = ends[origins, jumps], self.motion.rough_displacement(cells.edges[:1]).mean[0]
        lost = law.masses[jumps] * np.minimum((foot - ends) / max(rise, ROUND_OFF), longest)
        power, values = self.level.detail.power, self.voltage.values
        mean = (last := distributions[-1]) @ values
        moment = max(last @ np.abs(values - mean) ** power, tuning.STILL_VOLTAGE**power)
        lost *= np.abs(ends - mean) ** power / moment
        lost = np.bincount(origins, lost, len(starts))
        on_cells = distributions[:, : self.fired] @ (lost[:-1] @ fine.projection(cells))
        return float(np.abs(on_cells + distributions[:, -1] * lost[-1]).max())

    def _moment_weights(self, masses: np.ndarray) -> np.ndarray:
        """Return how much more than the bulk each cell counts in the level's voltage moments."""
        values, centres = self.voltage.values, self.cells.edges[:-1] + self.cells.widths / 2
        mean = masses @ values
        variance = abs(masses @ (values - mean) ** 2) + tuning.STILL_VOLTAGE**2
        return (1 + (centres - mean) ** 2 / variance) ** (self.level.detail.power / 2)
