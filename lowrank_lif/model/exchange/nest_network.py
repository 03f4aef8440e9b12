"""From the running NEST kernel to a population: where each spike goes, and what stands for it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter

from ..checks import Stated
from ..neurons import NeuronModel
from ..population_base import PopulationFields
from ..sources import EventSource
from ..synapses import Synapse
from .nest_kernel import Connection, NestKernel
from .nest_neurons import ReadNeuron
from .nest_refusals import Refusals
from .nest_sources import Train, merged, mip_sources, poisson_sources


def read_network(nodes: object) -> PopulationFields:
    """The keyword arguments of the `Population` of these `nodes`."""
    return _Reader(nodes).fields()


class _Reader:
    def __init__(self, nodes: object) -> None:
        self.refusals = Refusals()
        self.kernel = NestKernel(nodes, self.refusals)
        self.positions = {node: k for k, node in enumerate(self.kernel.chosen)}
        self.neurons: dict[int, ReadNeuron] = {}
        for node, k in self.positions.items():
            with self._refusing(node):
                self.neurons[k] = ReadNeuron(self.kernel, node)
        # For each parrot, the paths from there to the neurons, each as one connection.
        self.paths: dict[int, Counter[Connection]] = {}
        self._follow_parrots()

    def fields(self) -> PopulationFields:
        sources: list[EventSource] = []
        synapses: list[Synapse] = []
        for sender, connections in sorted(self.kernel.outgoing.items()):
            model, status = self.kernel.model[sender], self.kernel.status[sender]
            if sender in self.positions:
                synapses += [x for own in connections for x in self._synapses(sender, own)]
            elif model == "poisson_generator" and status["rate"]:
                sources += [x for own in connections for x in self._poisson(sender, own)]
            elif model == "mip_generator" and status["rate"] * status["p_copy"]:
                sources += self._mip(sender, connections)
            elif model == "dc_generator":
                for target, weight, _ in (x for own in connections for x in self._arrivals(own)):
                    self.neurons[target].add_current(weight * status["amplitude"])
        neurons: list[NeuronModel] = []
        for k, neuron in self.neurons.items():
            with self._refusing(self.kernel.chosen[k]):
                neurons.append(neuron.neuron())
        self.refusals.raise_if_any()
        synapses.sort(key=lambda x: (x.pre, x.post, x.delay, x.weight))
        dt = Stated(self.kernel.dt)
        return {"neurons": neurons, "sources": [*merged(sources)], "dt": dt, "synapses": synapses}

    @contextmanager
    def _refusing(self, *nodes: int) -> Iterator[None]:
        """Go on after a ValueError, so that the user learns of everything at once."""
        try:
            yield
        except ValueError as error:
            self.refusals.add(str(error), *nodes)

    def _follow_parrots(self) -> None:
        kernel = self.kernel
        parrots = {node for node, model in kernel.model.items() if model == "parrot_neuron"}
        parrots -= self.positions.keys()
        onward = {node: {x.target for x in kernel.outgoing[node]} & parrots for node in parrots}
        while True:
            try:
                order = list(TopologicalSorter(onward).static_order())
                break
            except CycleError as error:
                for node in error.args[1]:
                    self.refusals.add("a loop of parrots, which repeats each spike for ever", node)
                    onward[node] = set()
        for node in order:
            paths = Counter[Connection]()
            for connection in kernel.outgoing[node]:
                paths.update(self._paths(connection))
            self.paths[node] = paths

    def _paths(self, connection: Connection) -> Counter[Connection]:
        """All paths that begin with `connection`, and how many there are of each."""
        if connection.target in self.positions:
            return Counter([connection])
        # A parrot repeats each spike in the step of its arrival, whatever its weight.
        onward = self.paths.get(connection.target, Counter())
        return Counter({x._replace(steps=x.steps + connection.steps): onward[x] for x in onward})

    def _arrivals(self, connection: Connection) -> list[Connection]:
        """The same by position in the list of neurons, without those that have been refused."""
        return sorted(
            Connection(self.positions[path.target], count * path.weight, path.steps)
            for path, count in self._paths(connection).items()
            if self.positions[path.target] in self.neurons
        )

    def _synapses(self, sender: int, connection: Connection) -> list[Synapse]:
        found = []
        for post, own, steps in self._arrivals(connection):
            with self._refusing(sender, self.kernel.chosen[post]):
                weight, reversal = self.neurons[post].event([own])
                delay = float(f"{steps * self.kernel.dt:.15g}")  # 0.3, not 0.30000000000000004
                found.append(Synapse(self.positions[sender], post, weight, delay, reversal))
        return found

    def _trains(self, connections: list[Connection]) -> list[Train]:
        """What each of `connections` carries, if all of it arrives at once.

        A common delay only shifts stationary input, and so has no effect.
        """
        arrivals = [[x for x in self._arrivals(own) if x.weight] for own in connections]
        if len({x.steps for own in arrivals for x in own}) > 1:
            raise ValueError("shared spikes that reach their targets after unequal delays")
        return [tuple((x.target, x.weight) for x in own) for own in arrivals if own]

    def _poisson(self, generator: int, connection: Connection) -> list[EventSource]:
        rate = self.kernel.status[generator]["rate"]
        with self._refusing(generator, connection.target):
            return poisson_sources(rate, sum(self._trains([connection]), ()), self.neurons)
        return []

    def _mip(self, generator: int, connections: list[Connection]) -> list[EventSource]:
        status = self.kernel.status[generator]
        with self._refusing(generator):
            trains = self._trains(connections)
            return mip_sources(status["rate"], status["p_copy"], trains, self.neurons)
        return []
