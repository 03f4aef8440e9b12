"""From a population to its solved systems, each piece of work done once.

Everything here is a function of its key alone, so results do not depend on the order of requests,
and an interrupted request leaves nothing half-made behind.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from math import prod

import numpy as np

from .. import tuning
from .._memo import Memo
from .._resources import PicklableLock
from ..inputs.connections import too_large
from ..inputs.wiring import DrivenNeuron, Wiring
from ..joint import costs
from ..joint.system import JointSystem, Solved
from ..joint.tensor_trains import length_share, stationary_train
from ..model.population import Population
from ..neuron.level import Level
from ..neuron.protocol import Discretisation, NeuronChain
from ..tensor.formats.tensors import TensorTrain
from ..tensor.linalg import mode_products
from ..tensor.operators.kronecker import KroneckerOperator
from .chains import Chains
from .choices import Choices
from .resolution import Resolution
from .solutions import Solutions
from .systems import CIRCUIT_PRODUCTS, LEAST_RANK, SPIKES, Purpose, SystemKey, Systems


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
        bases = shared_bases or self.solutions
        self.systems = Systems(self.wiring, self.choices, self.chains, bases)
        #: All populations whose input the neurons get.
        self.populations: Sequence[Population] = (population,)
        self._keys = Memo(tuning.CACHED_ITEMS * tuning.MAX_LEVELS)
        # Chains and solvers fill their buffers as they go, so threads take turns at a result.
        self.lock = PicklableLock()

    def neuron(self, which: int | DrivenNeuron) -> Discretisation:
        """Return a neuron's chains on all levels; with synapses, those of its surrogate."""
        return self.chains.neuron(which)

    def chain(self, which: int | DrivenNeuron, level: Level) -> NeuronChain:
        """Return its chain on one level."""
        return self.neuron(which).chain(level)

    def operator(self, neurons: Sequence[int], levels: Sequence[Level]) -> KroneckerOperator:
        """Return the transition operator of `neurons` on their states, as users see it."""
        return self.systems.operator(neurons, levels)

    def system(
        self, neurons: Sequence[int], resolution: Resolution, purpose: Purpose = SPIKES
    ) -> JointSystem:
        """Return the system of `neurons` and no others, not yet solved."""
        return self.systems.stationary(self._key(neurons, resolution, purpose))

    def solved(
        self, neurons: Sequence[int], resolution: Resolution, purpose: Purpose = SPIKES
    ) -> Solved:
        """Return that system, solved by nested iteration: from the solution that it refines."""
        return self._solved(neurons, self._keys_up_to(neurons, resolution, purpose))

    def train(
        self, neurons: Sequence[int], resolution: Resolution, purpose: Purpose = SPIKES
    ) -> TensorTrain:
        """Return the core of that solution as a train, solved likewise."""
        return self._train(self._keys_up_to(neurons, resolution, purpose), purpose.voltages)

    def groups(self, neurons: Iterable[int], dense: bool = True) -> list[tuple[int, ...]]:
        """Return the independent systems that `neurons` need, unless a circuit is too large."""
        self.wiring.connections.require_few(named := list(dict.fromkeys(neurons)))
        groups = self.wiring.components(named)
        for group in (group for group in groups if self.wiring.is_reached(*group)):
            _require_small_circuit(self.wiring, named, group, dense)
        return groups

    def _key(self, neurons: Sequence[int], resolution: Resolution, purpose: Purpose) -> SystemKey:
        levels, basis, solver = resolution.levels(neurons), resolution.basis, resolution.solver
        request = tuple(neurons), levels, basis, solver, purpose
        return self._keys(request, partial(self.systems.key, *request))

    def _keys_up_to(
        self, neurons: Sequence[int], resolution: Resolution, purpose: Purpose
    ) -> tuple[SystemKey, ...]:
        """Return the distinct systems on the way to `resolution`, from the coarsest on."""
        key, coarser = self._key(neurons, resolution, purpose), resolution.coarser
        if coarser is None or (len(neurons) == 1 and not key.purpose.delays):
            return (key,)  # a lone neuron's chain is solved already
        earlier = self._keys_up_to(neurons, coarser._replace(meshes=resolution.meshes), purpose)
        return earlier if earlier[-1] == key else (*earlier, key)

    def _solved(self, neurons: Sequence[int], keys: tuple[SystemKey, ...]) -> Solved:
        system = self.systems.stationary(keys[-1])

        def solve() -> np.ndarray:
            if keys[-1].purpose.delays:
                _require_dense_circuit(neurons, system)
            costs.require_dense_room([mode.size for mode in system.modes])  # before any coarser one
            if len(keys) == 1 or system.is_independent:
                return system.solve()
            before, rough = self._solved(neurons, keys[:-1])
            return system.solve(mode_products(rough, system.transfers(before)))

        if system.is_independent:  # there is nothing to keep
            return Solved(system, solve())
        return Solved(system, self.solutions.in_modes(keys, system.modes, [system.tol], solve))

    def _train(self, keys: tuple[SystemKey, ...], for_voltages: bool) -> TensorTrain:
        system = self.systems.stationary(key := keys[-1])

        def solve() -> TensorTrain:
            start = None
            if earlier := keys[:-1]:
                transfers = system.transfers(self.systems.stationary(earlier[-1]))
                start = self._train(earlier, for_voltages).map_modes(transfers)
            outputs = [mode.outputs(for_voltages) for mode in system.modes]
            # A train's error grows with its length.
            tol = key.solver * length_share(len(outputs)) ** 2
            return stationary_train(system, outputs, tol, start, for_voltages)

        name = "train", keys, for_voltages
        return self.solutions.in_modes(name, system.modes, [system.tol], solve)


def _require_small_circuit(
    wiring: Wiring, named: Sequence[int], group: Sequence[int], dense: bool
) -> None:
    """Refuse a circuit by the least size that it can have, before any work is done on it."""
    connections, sizes, patterns = wiring.connections.among(group), [], 1.0
    for k, neuron in enumerate(group):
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
    raise too_large([i for i in named if i in group], group, f"The limit is {limit}.")


def _require_dense_circuit(group: Sequence[int], system: JointSystem) -> None:
    """Refuse a circuit whose system is known, before it is solved."""
    sizes = [mode.size for mode in system.modes]
    work = CIRCUIT_PRODUCTS * system.operator.plan().flops
    if prod(map(float, sizes)) > tuning.MAX_CORE or work > tuning.MAX_WORK:
        shape = " × ".join(map(str, sizes))
        reason = f"Its state of {shape} entries is past the limit of about a minute's work."
        raise too_large(group, group, f"{reason} A looser tol makes it smaller.")
