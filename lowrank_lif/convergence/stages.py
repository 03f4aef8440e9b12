"""From a population's stages to its distribution at any step, each piece of work done once."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from .. import tuning
from .._memo import Memo
from ..inputs.connections import Connections
from ..joint.costs import require_dense_room
from ..joint.transient import represented, stepped, with_marginals
from ..neuron.level import Level
from ..neuron.transient import History, NeuronTransient
from ..tensor.formats.independent import tucker_of_parts
from ..tensor.formats.tensors import Tucker
from .circuit_stages import StagedCircuit, stage_of
from .engine import Engine
from .systems import VOLTAGES, SystemKey


class StagedEngine:
    """`engines` and `steps` have one entry a stage, as a `History` has; `voltages` one a neuron.

    Distributions are of the neurons in `meshes`, which says at which level each has its states.
    """

    def __init__(
        self, engines: Sequence[Engine], steps: Sequence[int], voltages: Sequence[float] | None
    ) -> None:
        self.engines, self.steps, self.voltages = engines, tuple(steps), voltages
        #: The synapses of any stage.
        self.connections = Connections(
            {x for e in set(engines) for x in e.wiring.connections.links}
        )
        self._histories, self._circuits = Memo(), Memo(tuning.MAX_LEVELS // 2)
        self._transients, self._ends = Memo(2 * tuning.CACHED_ITEMS), Memo(tuning.CACHED_ITEMS)

    def history(self, neuron: int) -> History:
        """Return a neuron's input in each stage; with synapses, that of its surrogate."""

        def make() -> History:
            voltage = None if self.voltages is None else self.voltages[neuron]
            quiet = 0 if voltage is None else 2  # no spike arrives in the first step from a point
            inputs = (
                engine.wiring.neurons[neuron]
                if k < quiet
                else engine.chains.surrogate(neuron, lasting=False)
                for k, engine in enumerate(self.engines)
            )
            return History(tuple(inputs), self.steps, voltage)

        return self._histories(neuron, make)

    def circuit(self, meshes: dict[int, Level], level: Level) -> StagedCircuit:
        """Return the way of a closed circuit through the stages."""

        def make() -> StagedCircuit:
            delays = self.connections.among(tuple(meshes)).longest_delays(len(meshes))
            own = [self.transient(*item) for item in meshes.items()]
            first_step = partial(self._follow, meshes, level, 1, 1) if self.voltages else None
            return StagedCircuit(self.engines, self.steps, own, delays, meshes, level, first_step)

        return self._circuits((tuple(meshes.items()), level), make)

    def closed(self, neurons: Sequence[int]) -> list[int]:
        """Return `neurons` with all that reach them, unless those make too large a circuit."""
        self.connections.require_few(neurons)
        for engine in dict.fromkeys(self.engines):
            engine.parts(neurons)
        return self.connections.upstream(neurons)

    def transient(self, neuron: int, level: Level) -> NeuronTransient:
        """Return one neuron's way through the stages; with synapses, that of its surrogate."""
        history, make = self.history(neuron), self.engines[0].neuron(neuron).transient
        return self._transients((history, level), lambda: make(history, level))

    def locate(self, step: int) -> tuple[int, int]:
        """Return the stage that takes step number `step`, and its steps up to that one."""
        stage = int(np.searchsorted(np.cumsum(self.steps), step))
        return stage, step - sum(self.steps[:stage])

    def at(self, meshes: dict[int, Level], level: Level, stage: int, steps: int) -> Tucker:
        """Return the distribution after `steps` steps of `stage`."""
        neurons = self.closed(list(meshes))
        linked = np.eye(len(neurons), dtype=bool)
        for engine in dict.fromkeys(self.engines[: stage + 1]):
            for part in engine.wiring.components(neurons):
                linked[neurons.index(part[0]), np.isin(neurons, part)] = True
        for link in self.connections.among(neurons).links:
            linked[link.pre, link.post] = True
        count, labels = connected_components(linked, directed=False)
        parts, places = [], []
        for members in (np.flatnonzero(labels == label).tolist() for label in range(count)):
            own = {neurons[k]: meshes.get(neurons[k], level) for k in members}
            places.append([k for k in members if k < len(meshes)])  # the named come first
            if self.connections.incoming.keys() & own and (self.voltages is None or stage > 1):
                found = self.circuit(own, level).at(stage, steps)
            else:
                found = self._follow(own, level, stage, steps)
            parts.append(
                found.marginal(*range(len(places[-1]))) if places[-1] != members else found
            )
        return _product(parts, places)

    def _follow(self, meshes: dict[int, Level], level: Level, stage: int, steps: int) -> Tucker:
        lengths = [*self.steps[:stage], steps]
        keys = [(tuple(meshes.items()), level, *place) for place in enumerate(lengths)]
        known = max((k for k, key in enumerate(keys) if key in self._ends.known), default=0)
        found = self._ends(keys[known], lambda: self._start(meshes, level))
        for k in range(known + 1, stage + 1):
            found = self._ends(keys[k], partial(self._advance, found, meshes, level, k, lengths[k]))
        return found

    def _start(self, meshes: dict[int, Level], level: Level) -> Tucker:
        own = {neuron: self.transient(neuron, mesh) for neuron, mesh in meshes.items()}
        starts, engine, found = {n: own[n].start() for n in own}, self.engines[0], []
        parts = [(n,) for n in own] if self.voltages else engine.wiring.components(meshes)
        for part in parts:
            if len(part) == 1:  # its own distribution is all there is to know
                found.append(Tucker._of([starts[part[0]][:, None], np.ones(1)]))
                continue
            levels = tuple(meshes[neuron] for neuron in part)
            fixed = None if set(levels) == {level} else levels
            solved = engine.solved(part, level, VOLTAGES, fixed)
            joint, pairs = solved.distribution, zip(part, solved.system.modes, strict=True)
            found.append(joint.map_modes([own[n].chain(0).transfer(m.chain) for n, m in pairs]))
        places = [[list(meshes).index(neuron) for neuron in part] for part in parts]
        return with_marginals(_product(found, places), list(starts.values()))

    def _advance(
        self, before: Tucker, meshes: dict[int, Level], level: Level, stage: int, steps: int
    ) -> Tucker:
        engine, own = self.engines[stage], [self.transient(*item) for item in meshes.items()]
        subsystem = engine.wiring.subsystem(list(meshes))
        joint = before.map_modes([each.entry(stage) for each in own])
        if subsystem.groups:
            key = SystemKey(subsystem, tuple(meshes.values()), level.accuracy, level.accuracy)
            system = engine.systems.build(key, stage_of(joint, own, stage, steps))
            core = stepped(system, represented(system, joint), steps, level.accuracy)
            joint = system.distribution(core)
        else:
            pairs = zip(own, joint.factors, strict=True)
            factors = [each.powers(stage).advance(factor.T, steps).T for each, factor in pairs]
            joint = Tucker._of([*factors, joint.core])
        return with_marginals(joint, [each.at(stage, steps) for each in own])


def _product(parts: Sequence[Tucker], places: Sequence[Sequence[int]]) -> Tucker:
    require_dense_room([rank for part in parts for rank in part.ranks])
    return tucker_of_parts(parts, places)
