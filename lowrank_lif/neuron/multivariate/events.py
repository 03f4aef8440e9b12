"""Which events go to which of a neuron's variables, and what they do along its axis.

A synaptic variable is held as what it has yet to deliver: a current as mV, and a conductance as its
integral over time. An event then adds its own weight, however short `tau_syn` is.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from ...inputs.interpolation import JumpNodes
from ...inputs.jumps import Maps, Routes, StepInput
from ...inputs.streams import Stream, as_increments, sign_of
from ...inputs.wiring import DrivenNeuron
from ...model.neurons import VoltageModel
from ...model.variables import Variable, further_variables, receiver
from ..level import Level
from ..matrix_chain import MatrixChain
from ..transition_table import Entries
from ..voltage.cells import Cells


def variables(neurons: Sequence[DrivenNeuron]) -> tuple[Variable, ...]:
    """Return the further variables that one neuron needs, under any of these inputs."""
    events = [(s.weights[0], s.amplitude, s.reversal) for own in neurons for s in own.streams]
    adapts = (n.model for n in neurons if n.model.adaptation and further_variables(n.model, []))
    return further_variables(next(adapts, neurons[0].model), events)


def routes(
    model: VoltageModel, own: Sequence[Variable], streams: Iterable[Stream], position: int
) -> Routes:
    """Return each stream's port: 0 for the voltage, or 1 + its variable's place among `own`."""
    found = []
    for stream in streams:
        variable = receiver(model, sign_of(stream, position), stream.reversal)
        found.append(own.index(variable) + 1 if variable in own else 0)
    return Routes(model.v_th, 1 + len(own), tuple(found))


def arriving(
    model: VoltageModel, own: Sequence[Variable], streams: tuple[Stream, ...], port: int
) -> tuple[Stream, ...]:
    """Return those of a neuron's `streams` that go to `port`, as what they add there."""
    pairs = zip(streams, routes(model, own, streams, 0).ports, strict=True)
    return tuple(as_increments(stream) if port else stream for stream, at in pairs if at == port)


def delay(variable: Variable) -> float:
    """Return the mean time (ms) in which an event at this synaptic variable reaches the voltage."""
    return variable.tau * (1 + (variable.kind == "rise"))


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
        before, after, decay = self._before, self._after, self._decay
        maps = Maps.of(jumps, self.neuron.v_th)
        preimages = maps.before(after.edges[:, None]).T / decay
        moved = after.transport(before, preimages, lambda k, x: maps.picked(k).after(decay * x))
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
