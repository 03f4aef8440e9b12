"""Which discretisation serves which model. A new kind of neuron is entered here."""

from collections.abc import Callable

from ..inputs.wiring import DrivenNeuron
from ..model.markov import MarkovNeuron
from ..model.neurons import VoltageModel
from .integrate_and_fire import integrate_and_fire
from .markov import MarkovDiscretisation
from .mesh.uniform import Mesh
from .protocol import Discretisation

_KINDS: dict[type, Callable[[DrivenNeuron, Mesh | None, bool], Discretisation]] = {
    VoltageModel: integrate_and_fire,
    MarkovNeuron: MarkovDiscretisation,
}


def discretise(neuron: DrivenNeuron, mesh: Mesh | None, corrected: bool) -> Discretisation:
    """Return the neuron's chains: on the user's `mesh`, if any, and `corrected` for its faults."""
    kind = next(_KINDS[base] for base in type(neuron.model).__mro__ if base in _KINDS)
    return kind(neuron, mesh, corrected)
