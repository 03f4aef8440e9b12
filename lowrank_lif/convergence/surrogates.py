"""For a neuron with synapses, one with random input in their place, which sets its mesh and basis.

The rates come from a few rounds of mean-field iteration on rough chains. They need not be right.
"""

from collections.abc import Callable
from contextlib import suppress

from .. import tuning
from .._errors import AccuracyError
from .._memo import Memo
from ..inputs.wiring import DrivenNeuron, Wiring
from ..neuron.level import PILOT_ACCURACY, Detail, Level
from ..neuron.protocol import NeuronChain
from ..tuning import Fitted

# A surrogate's rounds of mean-field iteration; in Hz, the rate that they start from, and the least.
SURROGATE_ROUNDS: Fitted[int] = 2
USUAL_RATE: Fitted[float] = 10.0
LEAST_RATE: Fitted[float] = 1.0


class Surrogates:
    """Those of the neurons of `wiring`, whose chains `chain` makes. It keeps its `rates` there."""

    def __init__(
        self, wiring: Wiring, chain: Callable[[DrivenNeuron, Level], NeuronChain], rates: Memo
    ) -> None:
        self._wiring, self._chain, self._rates = wiring, chain, rates

    def __call__(
        self, neuron: int, rounds: int = SURROGATE_ROUNDS, lasting: bool = True
    ) -> DrivenNeuron:
        """Return the neuron with all its input. One that no synapse reaches stays as it is.

        Only in a `lasting` state does nothing come from a neuron whose input never makes it fire.
        """
        own = self._wiring.neurons[neuron]
        if not (links := self._wiring.connections.incoming.get(neuron)):
            return own
        self._wiring.connections.require_few([neuron])
        least = 0.0 if lasting else LEAST_RATE * own.dt / 1000
        streams = (x.stream(rate) for x in links if (rate := self.rate(x.pre, rounds) or least))
        return own._replace(streams=(*own.streams, *streams))

    def rate(self, neuron: int, rounds: int = SURROGATE_ROUNDS) -> float:
        """Return about the probability of a spike in a step; 0 only if it never fires."""
        return self._rates((neuron, rounds), lambda: self._rate(neuron, rounds))

    def _rate(self, neuron: int, rounds: int) -> float:
        per_step = self._wiring.population.dt / 1000
        found = USUAL_RATE * per_step
        if rounds or neuron not in self._wiring.connections.incoming:
            with suppress(ValueError, AccuracyError):  # a stage need not have a stationary state
                rough = Level(PILOT_ACCURACY, detail=Detail(from_reset=False))
                found = self._chain(self(neuron, rounds - 1), rough).rate
        if abs(found) <= tuning.SILENT:
            return 0.0
        # Few digits, so that machines that differ by round-off lay the same cells.
        return float(f"{min(max(found, LEAST_RATE * per_step), 0.5):.2g}")
