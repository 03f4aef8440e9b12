"""A circuit through stages of different input, and perhaps of different synapses.

Each neuron's spikes stay in flight for its longest delay in any stage. So a spike arrives by the
synapses of the stage in which it is due, whenever it was fired.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._memo import Memo
from ..circuit.modes import CircuitMode
from ..joint.interacting import SEQUENCE_SHARE
from ..joint.system import JointSystem, Solved
from ..joint.transient import represented, stepped
from ..neuron.transient import NeuronTransient
from ..tensor.formats.tensors import Tucker
from ..tensor.linalg import mode_products, outer
from ..tensor.solvers.joint_chain import affordable_products, strides
from .engine import Engine
from .resolution import Resolution
from .systems import Purpose, Stage, SystemKey


def stage_of(start: Tucker, own: Sequence[NeuronTransient], stage: int, steps: int) -> Stage:
    """Return the first `steps` steps of `stage`, for neurons that are in `start` before them."""
    chains = [each.chain(stage) for each in own]
    return Stage(start, steps, chains, [each.occupation(stage, steps) for each in own])


class StagedCircuit:
    """A closed circuit of `neurons`, each on the states of its entry of `transients`.

    From a start at voltages, nothing arrives in the first time step, which ends in `after_first`.
    """

    def __init__(
        self,
        engines: Sequence[Engine],
        steps: Sequence[int],
        neurons: tuple[int, ...],
        transients: Sequence[NeuronTransient],
        delays: tuple[int, ...],
        resolution: Resolution,
        after_first: Tucker | None,
    ) -> None:
        self._engines, self._steps, self._transients = engines, steps, transients
        self._neurons, self._resolution, self._after_first = neurons, resolution, after_first
        self._purpose, self._known = Purpose(voltages=True, delays=delays), Memo(3)
        self._first = 1 if after_first is None else 2
        self._latest: tuple[int, Solved] | None = None

    def at(self, stage: int, steps: int) -> Tucker:
        """Return the distribution over the states after `steps` steps of `stage`."""
        if stage:
            return self._after(stage, steps).distribution
        system, core = self._stationary()
        pairs = zip(self._transients, system.modes, strict=True)
        moves = [own.chain(0).transfer(x.chain) for own, x in pairs]
        return system.distribution(core).map_modes(moves)

    def firing(self, longest: int) -> np.ndarray:
        """Return each neuron's probability of a spike in each stage's first `longest` steps."""

        def make() -> np.ndarray:
            found = [self._firing(k, min(n, longest)) for k, n in enumerate(self._steps) if k]
            return np.hstack(found)

        return self._known(min(longest, max(self._steps)), make)

    def _firing(self, stage: int, count: int) -> np.ndarray:
        if stage < self._first:
            own = self._transients
            return np.array([[each.chain(1).spike @ each.at(1, 1)] for each in own])
        system, core = self._entered(stage, self._steps[stage])
        masses = [mode.marginal.mass for mode in system.modes]
        spikes = map(system.spike_factors, range(len(masses)))
        rows = np.array([outer(own).ravel() for own in (masses, *spikes)])
        way = strides(
            lambda x: system.step(x.reshape(core.shape)).ravel(),
            core.ravel(),
            count + 1,
            SEQUENCE_SHARE * system.tol,
            affordable_products(system.operator),
        )
        found = np.hstack([rows @ basis.T @ coefficients.T for coefficients, basis, _ in way])
        return found[1:, 1:] / found[0, 1:]

    def _stationary(self) -> Solved:
        return self._engines[0].solved(self._neurons, self._resolution, self._purpose)

    def _after(self, stage: int, steps: int) -> Solved:
        system, core = self._entered(stage, steps)
        return Solved(system, stepped(system, core, steps, self._resolution.solver))

    def _end(self, stage: int) -> Solved:
        """Return the state after a whole stage, going on from the latest that is known."""
        if not self._latest or self._latest[0] > stage:
            self._latest = self._first, self._after(self._first, self._steps[self._first])
        for later in range(self._latest[0] + 1, stage + 1):
            self._latest = later, self._after(later, self._steps[later])
        return self._latest[1]

    def _entered(self, stage: int, steps: int) -> Solved:
        """Return a system for the first `steps` steps of `stage`, with the state before them."""
        return self._known((stage, steps), partial(self._enter, stage, steps))

    def _enter(self, stage: int, steps: int) -> Solved:
        own = self._transients
        entries = [each.entry(stage) for each in own]
        if self._after_first is not None and stage == self._first:
            start = self._after_first.map_modes(entries)
            system = self._system(start, stage, steps)
            return Solved(system, represented(system, start))
        old, core = before = self._end(stage - 1) if stage > 1 else self._stationary()
        if stage == 1:
            entries = [x.chain(1).transfer(y.chain) for x, y in zip(own, old.modes, strict=True)]
        system = self._system(before.distribution.map_modes(entries), stage, steps)
        parts = zip(system.modes, old.modes, entries, strict=True)
        moves = [x.transfer(y, entry) for x, y, entry in parts if isinstance(x, CircuitMode)]
        return Solved(system, mode_products(core, moves))

    def _system(self, start: Tucker, stage: int, steps: int) -> JointSystem:
        engine, neurons, resolution = self._engines[stage], self._neurons, self._resolution
        key = SystemKey(
            engine.wiring.subsystem(neurons),
            resolution.levels(neurons),
            resolution.solver,
            resolution.basis,
            purpose=self._purpose,
            links=engine.wiring.connections.among(neurons).links,
        )
        return engine.systems.build(key, stage_of(start, self._transients, stage, steps))
