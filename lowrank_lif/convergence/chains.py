"""Each neuron's Markov chains, which equal neurons share.

A neuron that synapses reach has no chain of its own, as its input depends on the other neurons.
It takes its states and its basis from a surrogate, which gets each synapse's events at random. The
surrogate's input rates come from mean-field iteration on rough chains, and need not be right.
"""

from contextlib import suppress
from functools import partial

from .. import tuning
from .._errors import AccuracyError
from .._memo import Memo
from ..inputs.wiring import DrivenNeuron, Wiring
from ..neuron.level import PILOT_ACCURACY, Detail, Level
from ..neuron.protocol import Discretisation, NeuronChain
from ..neuron.registry import discretise
from ..tuning import Fitted
from .choices import Choices

# The rounds of mean-field iteration. With one, a neuron that its synapses drive gets a basis for a
# rate that is far from its own, and needs further refinements.
ROUNDS: Fitted[int] = 2
# Hz. The least rate of a surrogate's synapse, at which the iteration also starts. With less, the
# surrogate's range and basis leave out the states to which an arriving spike leads.
LEAST_RATE: Fitted[float] = 1.0


class Chains:
    """The chains of the neurons of `wiring`.

    If they are `like` others, whose parameters are nearly the same, they keep those meshes.
    """

    def __init__(self, wiring: Wiring, choices: Choices, like: "Chains | None" = None) -> None:
        self._wiring, self._choices, self._like = wiring, choices, like
        self._rates: Memo = like._rates if like else Memo()
        self._neurons = Memo()

    def neuron(self, which: int | DrivenNeuron) -> Discretisation:
        """Return a neuron's chains on all levels; with synapses, those of its surrogate."""
        key = which if isinstance(which, DrivenNeuron) else self.surrogate(which)
        return self._neurons(key, partial(self._discretised, key))

    def chain(self, which: int | DrivenNeuron, level: Level) -> NeuronChain:
        """Return its chain on one level."""
        return self.neuron(which).chain(level)

    def surrogate(self, neuron: int, rounds: int = ROUNDS, lasting: bool = True) -> DrivenNeuron:
        """Return the neuron with all its input. One that no synapse reaches stays as it is.

        A sender whose input never makes it fire is left out only for a `lasting` state, since it
        may still fire on the way there.
        """
        own = self._wiring.neurons[neuron]
        if not (links := self._wiring.connections.incoming.get(neuron)):
            return own
        self._wiring.connections.require_few([neuron])
        least = 0.0 if lasting else LEAST_RATE * own.dt / 1000
        rates = ((link, self.rough_rate(link.pre, rounds) or least) for link in links)
        return own._replace(streams=(*own.streams, *(x.stream(rate) for x, rate in rates if rate)))

    def rough_rate(self, neuron: int, rounds: int = ROUNDS) -> float:
        """Return about the probability of a spike in a step; 0 only if the neuron never fires."""
        return self._rates((neuron, rounds), partial(self._rough_rate, neuron, rounds))

    def _rough_rate(self, neuron: int, rounds: int) -> float:
        per_step = self._wiring.population.dt / 1000
        found = LEAST_RATE * per_step
        if rounds or not self._wiring.is_reached(neuron):
            with suppress(ValueError, AccuracyError):  # a stage need not have a stationary state
                rough = Level(PILOT_ACCURACY, detail=Detail(from_reset=False))
                found = self.chain(self.surrogate(neuron, rounds - 1), rough).rate
        if abs(found) <= tuning.SILENT:
            return 0.0
        # Few digits, so that machines that differ by round-off lay the same cells.
        return float(f"{min(max(found, LEAST_RATE * per_step), 0.5):.2g}")

    def _discretised(self, neuron: DrivenNeuron) -> Discretisation:
        found = discretise(neuron, self._choices.mesh, self._choices.is_adaptive)
        own = neuron._replace(streams=neuron.streams[: len(neuron.streams) - len(neuron.synaptic)])
        if self._like and own in self._wiring.neurons:
            found.hold(self._like.neuron(self._wiring.neurons.index(own)))
        return found
