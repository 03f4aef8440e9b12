"""From a population to its solved systems, each piece of work done once.

Everything here is a function of its key alone, so results do not depend on the order of requests,
and an interrupted request leaves nothing half-made behind.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from .. import tuning
from .._errors import warn
from .._memo import Memo
from .._resources import PicklableLock
from ..inputs.wiring import DrivenNeuron, Subsystem, Wiring, decorrelation
from ..joint import costs
from ..joint.assembly import Coupling, couple
from ..joint.system import JointSystem, Solved
from ..joint.tensor_trains import length_share, stationary_train
from ..model.population import Population
from ..model.variables import require_one_variable
from ..neuron.level import Level
from ..neuron.protocol import Discretisation, NeuronChain
from ..neuron.registry import Mesh, discretise
from ..reduction.balanced import BalancedTruncation
from ..reduction.bases import NAMED
from ..reduction.full_model import FullModel, LargeModel, Member, full_model
from ..reduction.modes import Mode
from ..reduction.projection import PetrovGalerkin
from ..reduction.reductor import NoReduction, Reductor, Target
from ..tensor.formats.tensors import TensorTrain
from ..tensor.linalg import mode_products
from ..tensor.operators.kronecker import KroneckerOperator
from ..tuning import Fitted
from .circuits import CircuitKey, Circuits
from .solutions import Solutions
from .surrogates import Surrogates

# The neurons of a group beyond which volleys make up its voltages' norm, and need a longer basis.
VOLLEY_NEURONS: Fitted[float] = 4.0
# A train's tolerance, in aims; and the length beyond which it and those weights shrink.
TRAIN_SHARE: Fitted[float] = 1.0
# The same for the rates of a circuit, whose other statistics need the dense solution anyway.
DENSE_CIRCUIT_FLOPS: Fitted[float] = 3e9

Meshes = tuple[Level, ...] | None

_ADAPTIVE_BASES = ("balanced", "full")


def is_adaptive_basis(basis: Any) -> bool:
    """Tell whether a level improves `basis`, as `solve` takes it."""
    return basis is None or (isinstance(basis, str) and basis in _ADAPTIVE_BASES)


class Purpose(NamedTuple):
    """Whether a system is wanted for its voltages too, and with how many `partners` each.

    A neuron `refires` if a statistic follows it from one of its spikes to the next. Spikes in
    flight must also allow for its `repeats`: further spikes of one neuron before the last spike.
    Later stages in time may need each neuron's spikes for `delays` of their own, in steps. Spikes
    may be counted in a `window` of so many steps.
    """

    voltages: bool = False
    partners: float = 1.0
    refires: bool = False
    repeats: int = 0
    delays: tuple[int, ...] = ()
    window: int = 0


SPIKES, VOLTAGES = Purpose(), Purpose(voltages=True)
INTERVALS = Purpose(refires=True, repeats=1)


class _SystemKey(NamedTuple):
    """All that a system depends on.

    `balancing` is its ranks, if fixed, and then what `BalancedTruncation` is to keep.
    A projected system alone depends on the neurons' `numbers`.
    """

    subsystem: Subsystem
    level: Level
    meshes: Meshes
    balancing: tuple[Any, ...] | None = None
    numbers: tuple[int, ...] = ()


Key = _SystemKey | CircuitKey


class Engine:
    """Builds and solves a population's subsystems.

    `mesh`, `basis` and `ranks` (one a neuron) are the user's choices, as `solve` takes them. A
    reduced model that grows by more than `tol` warns. One that is `like` another, whose parameters
    are nearly the same, keeps that one's meshes.

    The keys of its `solutions` leave out those choices, so no other engine may share them. Only
    the balanced bases hold for every rank, and may be kept in `shared_bases`.
    """

    def __init__(
        self,
        population: Population,
        mesh: Mesh | None = None,
        basis: Any = None,
        ranks: Sequence[int] | None = None,
        tol: float = 0.0,
        solutions: Solutions | None = None,
        like: "Engine | None" = None,
        shared_bases: Solutions | None = None,
    ) -> None:
        if isinstance(basis, str) and basis not in (names := (*_ADAPTIVE_BASES, *NAMED)):
            raise ValueError(f"basis={basis!r} is not known: choose from {names}, or your own.")
        adapts = is_adaptive_basis(basis)
        self.projector = None if adapts else PetrovGalerkin(basis, tol)
        self.basis = self.projector.given if self.projector else basis
        self.population, self.wiring = population, Wiring(population)
        self.mesh, self.ranks, self.solutions = mesh, ranks, solutions or Solutions(population)
        #: Whether a finer level improves every part of the discretisation.
        self.is_adaptive = adapts and mesh is None and ranks is None
        self._balanced, self.bases = Memo(), shared_bases or self.solutions
        #: The ranks that its bases have reached, and a note on each that is not the user's.
        self.reached_ranks: dict[int, str] = {}
        if mesh or self.projector:
            require_one_variable(population, "a mesh" if mesh else "that basis")
        if self.projector and self.wiring.connections.links:
            raise ValueError(
                "That basis serves neurons without synapses. Leave it out, and choose tol or rank."
            )
        self._like = like
        self._surrogate_rates: Memo = like._surrogate_rates if like else Memo()
        self._circuit_modes = Memo(tuning.CACHED_BYTES, attrgetter("footprint"))
        self._neurons, self._keys = Memo(), Memo(tuning.CACHED_ITEMS)
        self._models = Memo(tuning.CACHED_BYTES, attrgetter("footprint"))
        self._systems = Memo(tuning.CACHED_BYTES, attrgetter("footprint"))
        # Chains and solvers fill their buffers as they go, so threads take turns at a result.
        self.lock = PicklableLock()

    # These two are made on use: if the engine held them, only the cycle collector could free it.
    @property
    def surrogates(self) -> Surrogates:
        """What stands in for each neuron with synapses, where a chain of its own is needed."""
        return Surrogates(self.wiring, self.chain, self._surrogate_rates)

    @property
    def circuits(self) -> Circuits:
        """What builds the systems that have synapses."""
        return Circuits(self, self._circuit_modes)

    def neuron(self, which: int | DrivenNeuron) -> Discretisation:
        """Return a neuron's chains, which equal neurons share; with synapses, its surrogate's."""
        key = which if isinstance(which, DrivenNeuron) else self.surrogates(which)
        return self._neurons(key, partial(self._discretised, key))

    def _discretised(self, neuron: DrivenNeuron) -> Discretisation:
        found = discretise(neuron, self.mesh, self.is_adaptive)
        own = neuron._replace(streams=neuron.streams[: len(neuron.streams) - len(neuron.synaptic)])
        if self._like and own in self.wiring.neurons:
            found.hold(self._like.neuron(self.wiring.neurons.index(own)))
        return found

    def chain(self, which: int | DrivenNeuron, level: Level) -> NeuronChain:
        """Return a neuron's chain."""
        return self.neuron(which).chain(level)

    def full_models(
        self, subsystem: Subsystem, levels: Sequence[Level]
    ) -> tuple[list[FullModel], Coupling]:
        """Return each neuron at its own of `levels`, not reduced, and how they are tied."""
        levels = self.mesh_levels(levels)
        chains = list(map(self.chain, subsystem.neurons, levels))
        members, coupling = couple(subsystem, levels, chains)
        return list(map(self.full_model, members, chains)), coupling

    def mesh_levels(self, levels: Sequence[Level]) -> Sequence[Level]:
        """Return the levels of the chains that stand for `levels`: on the user's mesh, just one."""
        return [Level(tuning.FIXED_MESH_ACCURACY)] * len(levels) if self.mesh else levels

    def full_model(self, member: Member, chain: NeuronChain) -> FullModel:
        """Return `member` on the states of its `chain`."""
        tol = partial(self.step_tol, member, chain, member.level)
        return self._models(member, lambda: full_model(member, chain, tol()))

    def operator(self, indices: Sequence[int], levels: Sequence[Level]) -> KroneckerOperator:
        """Return the step of the neurons `indices` on their own states."""
        if self.wiring.is_reached(*indices):
            return self.circuits.operator(indices, levels)
        models, coupling = self.full_models(self.wiring.subsystem(indices), levels)
        return costs.operator_on_states(coupling, models, self.mesh is not None)

    def system(
        self, indices: Sequence[int], level: Level, purpose: Purpose = SPIKES, meshes: Meshes = None
    ) -> JointSystem:
        """Return the system of the neurons `indices` and no others, not yet solved.

        `meshes` holds each neuron's states fixed, so that `level` refines only the rest.
        """
        return self._system(self._key(indices, level, purpose, meshes))

    def solved(
        self, indices: Sequence[int], level: Level, purpose: Purpose = SPIKES, meshes: Meshes = None
    ) -> Solved:
        """Return that system, solved by nested iteration: from the solution of the level below."""
        key = self._key(indices, level, purpose, meshes)
        if len(indices) > 2 and level.lateness and isinstance(key, _SystemKey):
            last_two = (self.system(indices, x, purpose, meshes) for x in level.below[-2:])
            costs.require_room_to_grow(*last_two)
        system = self._system(key)

        def solve() -> np.ndarray:
            if isinstance(key, CircuitKey):
                self.circuits.require_dense_room(indices, system)
            costs.require_dense_room([mode.size for mode in system.modes])  # before any level
            if level.coarser is None or system.is_independent:
                return system.solve()
            before, rough = self.solved(indices, level.coarser, purpose, meshes)
            return system.solve(mode_products(rough, system.transfers(before)))

        core = self.solutions.in_modes(key, system.modes, [system.tol], solve)
        return Solved(system, core)

    def train(
        self, indices: tuple[int, ...], level: Level, purpose: Purpose, meshes: Meshes = None
    ) -> TensorTrain:
        """Return the core of that solution as a train, solved likewise."""
        name = "train" if purpose.voltages else "train for spikes"
        key: tuple[object, ...] = name, indices, level, meshes
        key += (purpose,) * (purpose not in (SPIKES, VOLTAGES))  # files spell those two by name
        system = self.system(indices, level, purpose, meshes)

        def solve() -> TensorTrain:
            start = None
            if level.coarser is not None:
                place = indices, level.coarser, purpose, meshes
                start = self.train(*place).map_modes(system.transfers(self.system(*place)))
            outputs = [mode.outputs(purpose.voltages) for mode in system.modes]
            # A train's error grows with its length.
            tol = TRAIN_SHARE * level.accuracy * length_share(len(indices)) ** 2
            is_plain = purpose.voltages and not self.wiring.is_reached(*indices)
            norm = tuning.VOLTAGE_TRAIN_NORM if is_plain else tuning.TRAIN_NORM
            return stationary_train(system, outputs, tol, start, norm)

        return self.solutions.in_modes(key, system.modes, [system.tol], solve)

    def probability(self, neuron: int, level: Level) -> float:
        """Return that of a spike in a step, from the system of the neuron and all that reach it."""
        if not (self.projector or self.wiring.is_reached(neuron)):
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
            self.circuits.require_room(named, part, dense)
        return parts

    def alone(self, neuron: int, level: Level, purpose: Purpose = SPIKES) -> Any:
        """Return the least chain that has a neuron's spikes, as `Solved.alone` does."""
        if not self.wiring.is_reached(neuron):
            return self.system([neuron], level).modes[0]
        (part,) = self.parts([neuron])
        return self.solved(part, level, purpose).alone(part.index(neuron))

    def tolerance(self, level: Level, chains: Sequence[NeuronChain]) -> float:
        """Return the tolerance of operators and solves, whose errors grow as 1 / (1 − c)."""
        tol = level.accuracy * decorrelation([chain.neuron for chain in chains])
        tol /= max(chain.memory for chain in chains) ** 2
        # Where the user has given the states or the basis, nothing else may blur their effect;
        # unless they are so many, and not reduced, that only a plain solve is within reach.
        is_given = not self.is_adaptive or any(chain.is_exact for chain in chains)
        is_plain = not (self.projector or self.ranks or self.basis == "balanced")
        is_large = is_plain and max(x.view().mesh_states for x in chains) > tuning.SMALL_MESH
        return max(tuning.GIVEN_SHARE * tol if is_given and not is_large else tol, 1e-13)

    def _key(self, indices: Sequence[int], level: Level, purpose: Purpose, meshes: Meshes) -> Key:
        request = tuple(indices), level, purpose, meshes
        return self._keys(request, lambda: self._choose(*request))

    def _choose(self, indices: Any, level: Level, purpose: Purpose, meshes: Meshes) -> Key:
        if purpose.delays or self.wiring.is_reached(*indices):
            return self.circuits.key(indices, level, purpose, meshes)
        key = _SystemKey(self.wiring.subsystem(indices), level, meshes)
        if self.projector:
            return key._replace(numbers=tuple(indices))
        if len(indices) == 1:  # a lone neuron has nothing to balance for
            return key
        if self.basis == "full":
            require_one_variable(self.population, 'basis="full", with partners,', indices)
            return key
        models, _ = self.full_models(key.subsystem, meshes or [level] * len(indices))
        refires = (True,) * (purpose.refires and any(isinstance(x, LargeModel) for x in models))
        if self.ranks:
            return key._replace(balancing=(tuple(self.ranks[i] for i in indices), False, *refires))
        if purpose.window:
            kept = purpose.voltages, purpose.refires, False, purpose.window  # it sends no spikes
            return key._replace(balancing=(None, *kept))
        reduces = self.basis == "balanced" or costs.reduction_pays(models, purpose.partners)
        return key._replace(balancing=(None, purpose.voltages, *refires)) if reduces else key

    def _system(self, key: Key) -> JointSystem:
        if isinstance(key, CircuitKey):
            return self._systems(key, partial(self.circuits.system, key))
        subsystem, level, meshes, balancing, numbers = key

        def make() -> JointSystem:
            size = len(subsystem.neurons)
            models, coupling = self.full_models(subsystem, meshes or [level] * size)
            reductor: Reductor = self.projector or NoReduction()
            ranks = [self.ranks[i] for i in numbers] if self.ranks else None
            if balancing:
                make = partial(BalancedTruncation, self.bases.in_modes, *balancing[1:])
                reductor, ranks = self._balanced(balancing[1:], make), list(balancing[0] or ())
            aimed = level.lagging() if size > 2 else level
            modes, aim = [], aimed.accuracy
            if balancing and balancing[1]:  # volleys make up the norm of many neurons' voltages
                largest = max((len(group.members) for group in subsystem.groups), default=1)
                aim *= min(1.0, VOLLEY_NEURONS / largest) ** 2
            for k, model in enumerate(models):
                tol = self.step_tol(model.member, model.chain, aimed)
                rank, name = ranks[k] if ranks else None, f"neuron {numbers[k] if numbers else k}"
                modes.append(self.reduced(reductor, model, Target(aim, tol, rank, name)))
            evenness = min(model.member.evenness for model in models)
            tol = self.tolerance(aimed, [model.chain for model in models]) * evenness
            return JointSystem(coupling, modes, max(tol, 1e-13))

        return self._systems(key, make)

    def reduced(self, reductor: Reductor, model: FullModel, target: Target) -> Mode:
        """Return `model` in the reductor's basis, and tell if that misses the user's rank."""
        mode = reductor.reduce(model, target)
        if target.rank and not self.reached_ranks.get(mode.rank):
            note = f"A basis has rank {mode.rank} in place of {target.rank}: {mode.shortfall}."
            self.reached_ranks[mode.rank] = note if mode.shortfall else ""
            # That a rank is clipped to the states, or to the columns given, surprises nobody.
            if mode.shortfall and not self.projector and mode.rank != model.chain.size:
                warn(note, UserWarning)
        return mode

    def step_tol(self, member: Member, chain: NeuronChain, level: Level) -> float:
        """Return the share of its step's variance that a mode may drop."""
        return 0.5 * self.tolerance(level, [chain]) * member.strictness
