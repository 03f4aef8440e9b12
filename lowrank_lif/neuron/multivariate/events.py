"""Which events go to which of a neuron's variables.

A synaptic variable is held as what it has yet to deliver: a current as mV, and a conductance as its
integral over time. An event then adds its own weight, however short `tau_syn` is.
"""

from collections.abc import Iterable, Sequence

from ...inputs.jumps import Routes
from ...inputs.streams import Stream, as_increments, sign_of
from ...inputs.wiring import DrivenNeuron
from ...model.neurons import VoltageModel
from ...model.variables import Variable, further_variables, receiver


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
