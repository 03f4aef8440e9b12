"""A circuit through stages of different input, and perhaps of different synapses.

Each neuron's spikes stay in flight for its longest delay in any stage. So a spike arrives by the
synapses of the stage in which it is due, whenever it was fired.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._memo import Memo
from ..circuit.axon import AxonTarget
from ..circuit.modes import circuit_mode, with_synapses
from ..circuit.system import SEQUENCE_SHARE, CircuitSystem
from ..joint.assembly import couple
from ..joint.costs import reduction_pays, require_dense_room
from ..joint.system import Solved
from ..joint.transient import snapshot_bases, stepped
from ..neuron.level import Level
from ..neuron.transient import NeuronTransient
from ..reduction.full_model import LargeModel, full_model
from ..reduction.reductor import NoReduction, Reductor, Target
from ..tensor.formats.tensors import Tucker
from ..tensor.linalg import mode_products, outer
from ..tensor.solvers.joint_chain import affordable_products, strides
from ..tuning import Fitted
from .circuits import LEAST_RANK
from .engine import Purpose

# The first factor for the bases of a stage in time.
STAGE_TAIL: Fitted[float] = 0.2

if TYPE_CHECKING:
    from .stages import StagedEngine


class StagedCircuit:
    """The closed circuit of the neurons in `meshes`, each on the states of its level there.

    From a start at voltages, nothing arrives in the first step. `first_step` gives its end.
    """

    def __init__(
        self,
        staged: "StagedEngine",
        meshes: dict[int, Level],
        level: Level,
        first_step: Callable[[], Tucker],
    ) -> None:
        self._staged, self._meshes, self._level = staged, meshes, level
        self._part, self._first_step, self._known = tuple(meshes), first_step, Memo(3)
        self._delays = staged.connections.among(self._part).longest_delays(len(meshes))
        self._first = 1 if staged.voltages is None else 2
        self._latest: tuple[int, Solved] | None = None

    def at(self, stage: int, steps: int) -> Tucker:
        """Return the distribution over the states after `steps` steps of `stage`."""
        if stage:
            return self._after(stage, steps).distribution
        system, core = self._stationary()
        pairs = zip(self._transients(), system.modes, strict=True)
        moves = [own.chain(0).transfer(x.chain) for own, x in pairs]
        return system.distribution(core).map_modes(moves)

    def firing(self, longest: int) -> np.ndarray:
        """Return each neuron's probability of a spike in each stage's first `longest` steps."""

        def make() -> np.ndarray:
            found = [
                self._firing(k, min(n, longest)) for k, n in enumerate(self._staged.steps) if k
            ]
            return np.hstack(found)

        return self._known(min(longest, max(self._staged.steps)), make)

    def _transients(self) -> list[NeuronTransient]:
        return [self._staged.transient(*item) for item in self._meshes.items()]

    def _firing(self, stage: int, count: int) -> np.ndarray:
        if stage < self._first:
            own = self._transients()
            return np.array([[each.chain(1).spike @ each.at(1, 1)] for each in own])
        system, core = self._entered(stage, self._staged.steps[stage])
        masses = [mode.marginal.mass for mode in system.modes]
        spikes = ([*masses[:k], x.spike, *masses[k + 1 :]] for k, x in enumerate(system.modes))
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
        meshes, purpose = tuple(self._meshes.values()), Purpose(True, delays=self._delays)
        fixed = None if set(meshes) == {self._level} else meshes
        return self._staged.engines[0].solved(self._part, self._level, purpose, fixed)

    def _after(self, stage: int, steps: int) -> Solved:
        system, core = self._entered(stage, steps)
        return Solved(system, stepped(system, core, steps, self._level.accuracy))

    def _end(self, stage: int) -> Solved:
        """Return the state after a whole stage, going on from the latest that is known."""
        if not self._latest or self._latest[0] > stage:
            self._latest = self._first, self._after(self._first, self._staged.steps[self._first])
        for later in range(self._latest[0] + 1, stage + 1):
            self._latest = later, self._after(later, self._staged.steps[later])
        return self._latest[1]

    def _entered(self, stage: int, steps: int) -> Solved:
        """Return a system for the first `steps` steps of `stage`, with the state before them."""
        return self._known((stage, steps), partial(self._enter, stage, steps))

    def _enter(self, stage: int, steps: int) -> Solved:
        own = self._transients()
        entries = [each.entry(stage) for each in own]
        if stage == self._first == 2:
            start = self._first_step().map_modes(entries)
            system = self._system(start, stage, steps)
            moves = [x.test.T @ f for x, f in zip(system.modes, start.factors, strict=True)]
            return Solved(system, mode_products(start.core, moves))
        old, core = before = self._end(stage - 1) if stage > 1 else self._stationary()
        if stage == 1:
            entries = [x.chain(1).transfer(y.chain) for x, y in zip(own, old.modes, strict=True)]
        system = self._system(before.distribution.map_modes(entries), stage, steps)
        parts = zip(system.modes, old.modes, entries, strict=True)
        return Solved(system, mode_products(core, [x.transfer(y, entry) for x, y, entry in parts]))

    def _system(self, start: Tucker, stage: int, steps: int) -> CircuitSystem:
        engine, accuracy = self._staged.engines[stage], self._level.accuracy
        own = self._transients()
        chains = [each.chain(stage) for each in own]
        subsystem = engine.wiring.subsystem(self._part)._replace(
            neurons=tuple(chain.neuron for chain in chains)
        )
        members, coupling = couple(subsystem, list(self._meshes.values()), chains)
        tol = 0.5 * engine.tolerance(self._level, chains)
        models = [
            full_model(with_synapses(member, chain), chain, tol, each.occupation(stage, steps))
            for member, chain, each in zip(members, chains, own, strict=True)
        ]
        reductors: Sequence[Reductor] = [NoReduction()] * len(models)
        if any(isinstance(x, LargeModel) for x in models) or (
            models[1:] and reduction_pays(models)
        ):
            reductors = snapshot_bases(start, models, steps, for_spikes=True)
        target, modes = Target(STAGE_TAIL * accuracy, tol), []
        for member, model, each, delay in zip(
            members, models, reductors, self._delays, strict=True
        ):
            is_small = model.chain.size <= LEAST_RANK
            reduced = model.mode if is_small else each.reduce(model, target)
            needs = AxonTarget(delay, accuracy, True, 0)
            modes.append(circuit_mode(member, model, reduced, tol, needs))
        require_dense_room([mode.size for mode in modes])
        return CircuitSystem(coupling, modes, 2 * tol, engine.wiring.connections.among(self._part))
