"""From a population to its solved systems, each piece of work done once.

Everything here is a function of its key alone, so results do not depend on the order of requests,
and an interrupted request leaves nothing half-made behind.
"""

from collections.abc import Iterable, Sequence
from math import prod
from typing import Any

import numpy as np

from .. import tuning
from .._memo import Memo
from .._resources import PicklableLock
from ..inputs.connections import too_large
from ..inputs.wiring import Wiring
from ..joint import costs
from ..joint.system import JointSystem, Solved
from ..joint.tensor_trains import length_share, stationary_train
from ..model.population import Population
from ..neuron.level import Level
from ..tensor.formats.tensors import TensorTrain
from ..tensor.linalg import mode_products
from ..tuning import Fitted
from .chains import Chains
from .choices import Choices
from .solutions import Solutions
from .systems import LEAST_RANK, SPIKES, Purpose, SystemKey, Systems

# The same for the rates of a circuit, whose other statistics need the dense solution anyway.
DENSE_CIRCUIT_FLOPS: Fitted[float] = 3e9
# Products with a circuit's step that its solve and its lags take together.
CIRCUIT_PRODUCTS: Fitted[int] = 200

Meshes = tuple[Level, ...] | None


class Engine:
    """Solves a population's subsystems, under the user's `choices`.

    One that is `like` another, whose parameters are nearly the same, keeps that one's meshes.

    The keys of its `solutions` leave out the choices, so no other engine may share them. Only the
    balanced bases hold for every rank, and may be kept in `shared_bases`.
    """

    def __init__(
        self,
        population: Population,
        choices: Choices | None = None,
        like: "Engine | None" = None,
        shared_bases: Solutions | None = None,
    ) -> None:
        self.population, self.wiring = population, Wiring(population)
        self.choices, self.solutions = choices or Choices(), Solutions(population)
        self.choices.require_fit(population)
        self.chains: Chains = Chains(self.wiring, self.choices, like.chains if like else None)
        self.systems = Systems(
            self.wiring, self.choices, self.chains, shared_bases or self.solutions
        )
        self.neuron, self.chain = self.chains.neuron, self.chains.chain
        self._keys = Memo(tuning.CACHED_ITEMS)
        # Chains and solvers fill their buffers as they go, so threads take turns at a result.
        self.lock = PicklableLock()

    def system(
        self, indices: Sequence[int], level: Level, purpose: Purpose = SPIKES, meshes: Meshes = None
    ) -> JointSystem:
        """Return the system of the neurons `indices` and no others, not yet solved.

        `meshes` holds each neuron's states fixed, so that `level` refines only the rest.
        """
        return self.systems.stationary(self._key(indices, level, purpose, meshes))

    def solved(
        self, indices: Sequence[int], level: Level, purpose: Purpose = SPIKES, meshes: Meshes = None
    ) -> Solved:
        """Return that system, solved by nested iteration: from the solution of the level below."""
        key = self._key(indices, level, purpose, meshes)
        if len(indices) > 2 and level.lateness and not key.purpose.delays:
            last_two = (self.system(indices, x, purpose, meshes) for x in level.below[-2:])
            costs.require_room_to_grow(*last_two)
        system = self.systems.stationary(key)

        def solve() -> np.ndarray:
            if key.purpose.delays:
                _require_dense_circuit(indices, system)
            costs.require_dense_room([mode.size for mode in system.modes])  # before any level
            if level.coarser is None or system.is_independent:
                return system.solve()
            before, rough = self.solved(indices, level.coarser, purpose, meshes)
            return system.solve(mode_products(rough, system.transfers(before)))

        core = self.solutions.in_modes((key, level), system.modes, [system.tol], solve)
        return Solved(system, core)

    def train(
        self, indices: tuple[int, ...], level: Level, purpose: Purpose, meshes: Meshes = None
    ) -> TensorTrain:
        """Return the core of that solution as a train, solved likewise."""
        key = "train", indices, level, meshes, purpose
        system = self.system(indices, level, purpose, meshes)

        def solve() -> TensorTrain:
            start = None
            if level.coarser is not None:
                place = indices, level.coarser, purpose, meshes
                start = self.train(*place).map_modes(system.transfers(self.system(*place)))
            outputs = [mode.outputs(purpose.voltages) for mode in system.modes]
            # A train's error grows with its length.
            tol = level.accuracy * length_share(len(indices)) ** 2
            is_plain = purpose.voltages and not self.wiring.is_reached(*indices)
            norm = tuning.VOLTAGE_TRAIN_NORM if is_plain else tuning.TRAIN_NORM
            return stationary_train(system, outputs, tol, start, norm)

        return self.solutions.in_modes(key, system.modes, [system.tol], solve)

    def probability(self, neuron: int, level: Level) -> float:
        """Return that of a spike in a step, from the system of the neuron and all that reach it."""
        if not (self.choices.projector or self.wiring.is_reached(neuron)):
            return self.chain(neuron, level).rate
        (part,) = self.parts([neuron], dense=False)
        system = self.system(part, level)
        if not costs.needs_train([system], None, DENSE_CIRCUIT_FLOPS):
            return self.alone(neuron, level).rate
        rows = [
            x.spike if i == neuron else x.marginal.mass
            for i, x in zip(part, system.modes, strict=True)
        ]
        return self.train(part, level, SPIKES).map_modes([row[None] for row in rows]).sum()

    def parts(self, neurons: Iterable[int], dense: bool = True) -> list[tuple[int, ...]]:
        """Return the independent systems that `neurons` need, unless a circuit is too large."""
        self.wiring.connections.require_few(named := list(dict.fromkeys(neurons)))
        parts = self.wiring.components(named)
        for part in (part for part in parts if self.wiring.is_reached(*part)):
            _require_small_circuit(self.wiring, named, part, dense)
        return parts

    def alone(self, neuron: int, level: Level, purpose: Purpose = SPIKES) -> Any:
        """Return the least chain that has a neuron's spikes, as `Solved.alone` does."""
        if not self.wiring.is_reached(neuron):
            return self.system([neuron], level).modes[0]
        (part,) = self.parts([neuron])
        return self.solved(part, level, purpose).alone(part.index(neuron))

    def _key(
        self, indices: Sequence[int], level: Level, purpose: Purpose, meshes: Meshes
    ) -> SystemKey:
        is_late = len(indices) > 2 and not (purpose.delays or self.wiring.is_reached(*indices))
        aim = (level.lagging() if is_late else level).accuracy
        request = tuple(indices), meshes or (level,) * len(indices), aim, aim, purpose
        return self._keys(request, lambda: self.systems.key(*request))


def _require_small_circuit(
    wiring: Wiring, named: Sequence[int], part: Sequence[int], dense: bool
) -> None:
    """Refuse a circuit by the least size that it can have, before any work is done on it."""
    connections, sizes, patterns = wiring.connections.among(part), [], 1.0
    for k, neuron in enumerate(part):
        delays, model = connections.delays(k), wiring.neurons[neuron].model
        sizes.append(getattr(model, "_size", LEAST_RANK) + max(delays, default=1) - 1)
        patterns *= 2.0 ** len(delays)
    if max(sizes) > tuning.MAX_AXON:
        limit = f"{tuning.MAX_AXON} coordinates a neuron, and each step of a delay takes one"
    elif patterns > tuning.MAX_PATTERNS:
        limit = f"{tuning.MAX_PATTERNS} patterns of arriving spikes, and it has {patterns:.3g}"
    elif dense and (entries := prod(map(float, sizes))) > tuning.MAX_CORE:
        limit = f"{tuning.MAX_CORE:.3g} entries, and its state has at least {entries:.3g}"
    elif dense and entries * patterns * sum(sizes) * CIRCUIT_PRODUCTS > tuning.MAX_WORK:
        limit = f"about a minute's work, and its state has at least {entries:.3g} entries"
    else:
        return
    raise too_large([i for i in named if i in part], part, f"The limit is {limit}.")


def _require_dense_circuit(part: Sequence[int], system: JointSystem) -> None:
    """Refuse a circuit whose system is known, before it is solved."""
    sizes = [mode.size for mode in system.modes]
    work = CIRCUIT_PRODUCTS * system.operator.plan().flops
    if prod(map(float, sizes)) > tuning.MAX_CORE or work > tuning.MAX_WORK:
        shape = " × ".join(map(str, sizes))
        reason = f"Its state of {shape} entries is past the limit of about a minute's work."
        raise too_large(part, part, f"{reason} A looser tol makes it smaller.")
