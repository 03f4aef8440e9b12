"""From a population's stages to its distribution at any step, each piece of work done once."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from .. import tuning
from .._errors import AccuracyError
from .._memo import Memo
from .._refinement import Part
from ..inputs.connections import Connections
from ..joint.costs import require_dense_room
from ..joint.transient import represented, stepped, with_marginals
from ..neuron.level import Detail, Level
from ..neuron.protocol import Smoothness
from ..neuron.transient import History, NeuronTransient
from ..tensor.formats.independent import tucker_of_parts
from ..tensor.formats.tensors import Tucker
from .approximation import parts_of
from .circuit_stages import StagedCircuit, stage_of
from .engine import Engine
from .error_control import ErrorControl
from .needs import Needs, smoothness_of
from .resolution import Resolution
from .systems import VOLTAGES, SystemKey

_IN_CIRCUIT: frozenset[Part] = frozenset({"basis", "solver"})


class Followed(NamedTuple):
    """A `distribution`, and those of "basis" and "solver" that it depends on."""

    distribution: Tucker
    parts_used: frozenset[Part] = frozenset()


class Firing(NamedTuple):
    """A neuron's probability of a spike in each time step, and the `parts_used` as above."""

    probabilities: np.ndarray
    parts_used: frozenset[Part] = frozenset()


class StagedEngine:
    """`engines` and `steps` have one entry a stage, as a `History` has; `voltages` one a neuron."""

    def __init__(
        self, engines: Sequence[Engine], steps: Sequence[int], voltages: Sequence[float] | None
    ) -> None:
        self.engines, self.steps, self.voltages = engines, tuple(steps), voltages
        links = {link for engine in set(engines) for link in engine.wiring.connections.links}
        #: The synapses of any stage.
        self.connections = Connections(links)
        self._histories, self._circuits = Memo(), Memo(tuning.MAX_LEVELS)
        self._transients, self._ends = Memo(2 * tuning.CACHED_ITEMS), Memo(2 * tuning.CACHED_ITEMS)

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

    def has_own_course(self, neuron: int) -> bool:
        """Tell whether its `transient` is its true course: so it is unless a synapse reaches it."""
        return neuron not in self.connections.incoming

    def kind(self, neuron: int) -> History | int:
        """Return what neurons with the same rates have in common."""
        return self.history(neuron) if self.has_own_course(neuron) else neuron

    def closed(self, neurons: Sequence[int]) -> list[int]:
        """Return `neurons` with all that reach them, unless those make too large a circuit."""
        self.connections.require_few(neurons)
        for engine in dict.fromkeys(self.engines):
            engine.groups(neurons)
        return self.connections.upstream(neurons)

    def largest_first(self, neurons: Iterable[int]) -> list[int]:
        """Sort `neurons` by the size of their circuits, and refuse any that is too large."""
        for neuron in self.connections.incoming:
            self.closed([neuron])
        return self.connections.largest_first(neurons)

    def blurred_share(self, named: Sequence[int], neuron: int, stage: int) -> float:
        """Return how much of a mesh's blur of `neuron` the distribution of those `named` has.

        Each neuron's own distribution is put in without it, so that only their dependence has it.
        A circuit has no neuron's own distribution to go by.
        """
        if not all(map(self.has_own_course, named)):
            return 1.0
        inputs = self.history(neuron).inputs[: stage + 1]
        return max(own.input_correlation for own in inputs) if len(named) > 1 else 0.0

    def transient(self, neuron: int, level: Level) -> NeuronTransient:
        """Return one neuron's way through the stages; with synapses, that of its surrogate."""
        history, make = self.history(neuron), self.engines[0].neuron(neuron).transient
        return self._transients((history, level), lambda: make(history, level))

    def locate(self, step: int) -> tuple[int, int]:
        """Return the stage that takes step number `step`, and its steps up to that one."""
        stage = int(np.searchsorted(np.cumsum(self.steps), step))
        return stage, step - sum(self.steps[:stage])

    def firing(self, neuron: int, resolution: Resolution, longest: int) -> Firing:
        """Return a neuron's firing in each stage's first `longest` steps."""
        if self.has_own_course(neuron):
            own = self.transient(neuron, resolution.level)
            return Firing(np.concatenate(list(own.firing(longest))))
        closed = tuple(sorted(self.closed([neuron])))
        firing = self._circuit(closed, resolution).firing(longest)
        return Firing(firing[closed.index(neuron)], _IN_CIRCUIT)

    def unseen_in_firing(self, neuron: int, level: Level, floor: float) -> dict[Part, float]:
        """Return the errors of `firing` that no refinement shows, relative to its peak.

        A circuit runs on the chains alone, and misses what its neurons know better of the first
        steps from a point. Peaks count as at least `floor`.
        """
        own = [self.transient(k, level) for k in self.closed([neuron])]
        blurs = [each.bias for each in own]
        for each in (each for each in own if each.opening and not self.has_own_course(neuron)):
            peak = max(part.max(initial=floor) for part in each.firing(tuning.JUDGED_STEPS))
            blurs.append(each.opening_gap() / peak)
        return {"mesh": max(blurs), "ranges": max(each.range_error for each in own)}

    def at(self, named: Sequence[int], resolution: Resolution, stage: int, steps: int) -> Followed:
        """Return the distribution of the neurons `named` after `steps` steps of `stage`."""
        neurons = self.closed(named)
        linked = np.eye(len(neurons), dtype=bool)
        for engine in dict.fromkeys(self.engines[: stage + 1]):
            for part in engine.wiring.components(neurons):
                linked[neurons.index(part[0]), np.isin(neurons, part)] = True
        for link in self.connections.among(neurons).links:
            linked[link.pre, link.post] = True
        count, labels = connected_components(linked, directed=False)
        tensors, places, used = [], [], frozenset[Part]()
        for members in (np.flatnonzero(labels == label).tolist() for label in range(count)):
            own = tuple(neurons[k] for k in members)
            places.append([k for k in members if k < len(named)])  # the named come first
            if all(map(self.has_own_course, own)) or (self.voltages and stage <= 1):
                found, parts = self._follow(own, resolution, stage, steps)
            else:
                found, parts = self._circuit(own, resolution).at(stage, steps), _IN_CIRCUIT
            kept = range(len(places[-1]))
            tensors.append(found if places[-1] == members else found.marginal(*kept))
            used |= parts
        return Followed(_product(tensors, places), used)

    def _circuit(self, neurons: tuple[int, ...], resolution: Resolution) -> StagedCircuit:
        def make() -> StagedCircuit:
            delays = self.connections.among(neurons).longest_delays(len(neurons))
            own = list(map(self.transient, neurons, resolution.levels(neurons)))
            first = self._follow(neurons, resolution, 1, 1).distribution if self.voltages else None
            return StagedCircuit(self.engines, self.steps, neurons, own, delays, resolution, first)

        return self._circuits((neurons, resolution), make)

    def _follow(
        self, neurons: tuple[int, ...], resolution: Resolution, stage: int, steps: int
    ) -> Followed:
        """Follow neurons that no synapse reaches, from the latest end of a stage that is known."""
        lengths = [*self.steps[:stage], steps]
        keys = [(neurons, resolution, *place) for place in enumerate(lengths)]
        known = max((k for k, key in enumerate(keys) if key in self._ends.known), default=0)
        found = self._ends(keys[known], partial(self._start, neurons, resolution))
        for k in range(known + 1, stage + 1):
            advance = partial(self._advance, found, neurons, resolution, k, lengths[k])
            found = self._ends(keys[k], advance)
        return found

    def _start(self, neurons: tuple[int, ...], resolution: Resolution) -> Followed:
        levels = dict(zip(neurons, resolution.levels(neurons), strict=True))
        own = {neuron: self.transient(neuron, level) for neuron, level in levels.items()}
        starts, engine = {n: own[n].start() for n in own}, self.engines[0]
        groups = [(n,) for n in own] if self.voltages else engine.wiring.components(neurons)
        found, used = [], frozenset[Part]()
        for group in groups:
            if len(group) == 1:  # its own distribution is all there is to know
                found.append(Tucker._of([starts[group[0]][:, None], np.ones(1)]))
                continue
            solved = engine.solved(group, resolution, VOLTAGES)
            pairs = zip(group, solved.system.modes, strict=True)
            moves = [own[neuron].chain(0).transfer(mode.chain) for neuron, mode in pairs]
            found.append(solved.distribution.map_modes(moves))
            used |= parts_of(solved.system)
        places = [[neurons.index(neuron) for neuron in group] for group in groups]
        return Followed(with_marginals(_product(found, places), list(starts.values())), used)

    def _advance(
        self,
        before: Followed,
        neurons: tuple[int, ...],
        resolution: Resolution,
        stage: int,
        steps: int,
    ) -> Followed:
        engine, levels = self.engines[stage], resolution.levels(neurons)
        own = list(map(self.transient, neurons, levels))
        subsystem, used = engine.wiring.subsystem(neurons), before.parts_used
        joint = before.distribution.map_modes([each.entry(stage) for each in own])
        if subsystem.groups:
            key = SystemKey(subsystem, levels, resolution.solver, resolution.basis)
            system = engine.systems.build(key, stage_of(joint, own, stage, steps))
            core = stepped(system, represented(system, joint), steps, resolution.solver)
            joint, used = system.distribution(core), used | parts_of(system)
        else:
            pairs = zip(own, joint.factors, strict=True)
            factors = [each.powers(stage).advance(factor.T, steps).T for each, factor in pairs]
            joint = Tucker._of([*factors, joint.core])
        return Followed(with_marginals(joint, [each.at(stage, steps) for each in own]), used)


class StagedControl(ErrorControl):
    """Error control that is as cautious as the least smooth of the stages needs."""

    def __init__(self, staged: StagedEngine, tol: float) -> None:
        super().__init__(staged.engines[0], tol)
        self._staged = staged

    def smoothness(self, needs: Needs) -> Smoothness:
        engines = dict.fromkeys(self._staged.engines)
        with suppress(ValueError, AccuracyError):  # a stage need not have a stationary state
            if all(map(self._staged.has_own_course, needs.neurons)) and not any(
                smoothness_of(engine, needs, self.first.level) for engine in engines
            ):
                return Smoothness.SMOOTH
        return Smoothness.ERRATIC

    def _detail(self, needs: Needs) -> Detail:
        return Detail()  # a neuron's way in time lays its own cells


def _product(parts: Sequence[Tucker], places: Sequence[Sequence[int]]) -> Tucker:
    require_dense_room([rank for part in parts for rank in part.ranks])
    return tucker_of_parts(parts, places)
