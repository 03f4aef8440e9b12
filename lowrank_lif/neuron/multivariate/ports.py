"""What one step's events do along one axis: to a synaptic variable, or at once to the voltage."""

import numpy as np

from ...inputs.interpolation import JumpNodes
from ...inputs.jumps import Maps, StepInput
from ...inputs.streams import Stream
from ...inputs.wiring import DrivenNeuron
from ..level import Level
from ..matrix_chain import MatrixChain
from ..step_table import Entries
from ..voltage.cells import Cells


class Jumps(MatrixChain):
    """The map from `before` to `after` that multiplies by `decay`, and then applies a jump.

    Each has some `held` states after its cells, which jumps leave alone. What passes the top of
    `after` goes to the first of them. The states are those of `after`, and then those of `before`.
    """

    def __init__(
        self,
        neuron: DrivenNeuron,
        level: Level,
        before: Cells,
        after: Cells,
        decay: float,
        held: int,
    ) -> None:
        self._before, self._after, self._decay, self._held = before, after, max(decay, 1e-12), held
        self.rows, self.is_positive = after.size + held, False
        found = StepInput.of(neuron.streams, neuron.v_th, level.atoms)
        super().__init__(neuron, level, found, self.rows + before.size + held, [])

    def under(self, streams: tuple[Stream, ...]) -> "Jumps":
        neuron = self.neuron._replace(streams=streams)
        return Jumps(neuron, self.level, self._before, self._after, self._decay, self._held)

    def entries(self, jumps: np.ndarray) -> list[Entries]:
        maps, after, decay = Maps.of(jumps, self.neuron.v_th), self._after, self._decay
        preimages = maps.before(after.edges[:, None]).T / decay
        moved = after.transport(
            self._before, preimages, lambda k, x: maps.picked(k).after(decay * x)
        )
        held = np.arange(self._held)
        places = after.size + held, self.size - self._held + held
        stays = Entries(np.arange(len(jumps))[:, None], *places, np.ones((len(jumps), self._held)))
        return [moved._replace(columns=moved.columns + self.rows), stays]

    def interpolation(self) -> JumpNodes:
        return JumpNodes.interpolating(self.input.law, self.level.atoms, False)

    def spread_out(self, masses: np.ndarray, lasting: bool) -> np.ndarray:
        before, after = self._before, self._after
        densities = after.densities(masses)
        same = np.interp(before.voltages, after.voltages, densities[after.owners]) * before.volumes
        held = masses[after.size :]
        return np.concatenate([densities[after.owners] * after.volumes, held, same, held])
