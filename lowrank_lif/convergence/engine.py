"""From a population to its solved systems, each piece of work done once.

Everything here is a function of its key alone, so results do not depend on the order of requests,
and an interrupted request leaves nothing half-made behind.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from operator import attrgetter
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from .._memo import Memo
from .._resources import PicklableLock, TooLargeError
from ..inputs.jumps import Share, shares
from ..inputs.wiring import DrivenNeuron, Subsystem, Wiring
from ..joint.members import Member, couple, decorrelation
from ..joint.system import JointSystem
from ..model.neurons import refractory_steps
from ..model.population import Population
from ..neuron.conditional_step import ConditionalStep, conditional_step
from ..neuron.lattice.fine_chain import FineChain, rate_excess
from ..neuron.level import Level
from ..neuron.mesh.refinement import adaptive_chain
from ..neuron.mesh.uniform import Mesh
from ..neuron.voltage.chain import NeuronChain
from ..neuron.voltage.motion import Motion
from ..neuron.voltage.refractory import delay_line
from ..reduction.balanced import Balance, balance
from ..reduction.modes import Mode, full_mode
from .solutions import Solutions, mode_fingerprint

T = TypeVar("T")

_MAX_STATES_ALONE = 2500
_MAX_STATES_COUPLED = 1100
MAX_CORE = 6_000_000
_MOST_STUDIED = 400  # states of a fixed mesh that is solved far below tol without reduction
_KEPT_BYTES = 1.5e8  # of each kind of thing that is large, and quick to make again
_KEPT_FINE_CHAINS = 6
# On the user's mesh, jumps and flow are resolved so well that the mesh alone matters.
_ON_FIXED_MESH = Level(1e-6)


class Purpose(Enum):
    """What a system is wanted for, which decides whether and how it is reduced."""

    SPIKES = auto()
    VOLTAGES = auto()
    MANY_PAIRS = auto()


class Reductor(Protocol):
    """A basis of the user's choice. It reduces every system, that of a single neuron too."""

    def __call__(self, engine: "Engine", member: Member, neuron: int, tol: float) -> Mode:
        """Reduce `member`, which is the population's neuron number `neuron`."""


class _Balancing(NamedTuple):
    """How a system's modes are reduced to their balanced bases."""

    ranks: tuple[int, ...] | None
    for_voltages: bool


class _SystemKey(NamedTuple):
    """All that a system depends on. A `Reductor` alone is told the neurons' `numbers`."""

    subsystem: Subsystem
    level: Level
    meshes: tuple[Level, ...] | None
    balancing: _Balancing | None = None
    numbers: tuple[int, ...] = ()


class Solved(NamedTuple):
    """A system and its stationary distribution."""

    system: JointSystem
    core: np.ndarray


class Engine:
    """Builds and solves a population's subsystems.

    `mesh`, `basis` and `ranks` (one a neuron) are the user's choices, or None. A basis is
    "balanced", "full", or a `Reductor`.
    """

    def __init__(
        self,
        population: Population,
        mesh: Mesh | None = None,
        basis: Any = None,
        ranks: Sequence[int] | None = None,
    ) -> None:
        self.population, self.wiring = population, Wiring(population)
        self.mesh, self.basis, self.ranks = mesh, basis, ranks
        self._motions, self._chains, self._reduced, self._cores = Memo(), Memo(), Memo(), Memo()
        self._full = Memo(_KEPT_BYTES, attrgetter("footprint"))
        self._balances = Memo(_KEPT_BYTES, attrgetter("mode.footprint"))
        self._systems = Memo(_KEPT_BYTES, attrgetter("footprint"))
        self._fine_chains, self._excesses = Memo(_KEPT_FINE_CHAINS), Memo()
        self.solutions = Solutions(population)
        # Chains and solvers fill their buffers as they go, so threads take turns at a result.
        self.lock = PicklableLock()

    @property
    def is_adaptive(self) -> bool:
        """Whether a finer resolution improves every part of the discretisation."""
        named = self.basis is None or self.basis in ("balanced", "full")
        return named and self.mesh is None and self.ranks is None

    def motion(self, neuron: DrivenNeuron, level: Level) -> Motion:
        """Return the neuron's drift and jumps."""
        return self._motions((neuron, level), lambda: Motion(neuron, level))

    def chain(self, neuron: DrivenNeuron, level: Level) -> NeuronChain:
        """Return the neuron's chain."""
        level = _ON_FIXED_MESH if self.mesh else level

        def make() -> NeuronChain:
            motion, steps = (
                self.motion(neuron, level),
                refractory_steps(neuron.model, neuron.dt),
            )
            if self.mesh:
                delay = delay_line(steps, steps + 1)
                return NeuronChain(motion, self.mesh._cells(neuron.model), delay)
            return adaptive_chain(motion, neuron.input_correlation, steps, _MAX_STATES_ALONE)

        return self._chains((neuron, level), make)

    def fine_chain(self, neuron: DrivenNeuron, level: Level) -> FineChain | None:
        """Return the neuron's chain on a much finer mesh, if it ripples and the mesh adapts."""
        if not (self.is_adaptive and self.motion(neuron, level).diagnosis.ripples):
            return None

        def make() -> FineChain:
            motion = self.motion(neuron, level.finer().finer())
            return FineChain(self.chain(neuron, level), motion)

        return self._fine_chains((neuron, level), make)

    def period(self, neuron: int, level: Level) -> int | None:
        """Return the steps between a noise-free neuron's spikes, unless the mesh is the user's."""
        motion = self.motion(self.wiring.neurons[neuron], level)
        return motion.period if self.is_adaptive else None

    def rate_excess(self, neuron: DrivenNeuron, level: Level) -> float:
        """Return the share by which atoms that are too fine for its chain inflate the rate."""
        if not self.is_adaptive:
            return 0.0
        return self._excesses((neuron, level), lambda: rate_excess(self.chain(neuron, level)))

    def members(
        self, subsystem: Subsystem, level: Level, meshes: Sequence[Level] | None
    ) -> list[Member]:
        """Describe each neuron, on the mesh of `resolution` or on its own of `meshes`."""
        found: list[list[Share]] = [[] for _ in subsystem.neurons]
        for group in subsystem.groups:
            thresholds = tuple(subsystem.neurons[k].model.v_th for k in group.members)
            for k, share in zip(group.members, shares(group.streams, thresholds), strict=True):
                found[k].append(share)
        if self.mesh or not meshes:
            meshes = [_ON_FIXED_MESH if self.mesh else level] * len(found)
        # A neuron's scenarios are the product of its groups', so several groups get fewer each.
        budget = max(mesh.atoms for mesh in meshes) // max(1, 2 * max(map(len, found)) - 1)
        # In larger groups each further term costs too much.
        unequal = len(set(subsystem.neurons)) > 1 and len(subsystem.neurons) <= 3
        return [
            Member(neuron, mesh, private, tuple(own), budget, unequal)
            for neuron, mesh, private, own in zip(
                subsystem.neurons, meshes, subsystem.private, found, strict=True
            )
        ]

    def conditional_step(self, member: Member) -> ConditionalStep | None:
        """Return how the member's step depends on what it shares, if it shares anything."""
        if not member.shares:
            return None
        chain = self.chain(member.neuron, member.level)
        return conditional_step(chain, member.private, member.shares, member.budget)

    def full_mode(self, member: Member) -> Mode:
        """Return the member, unreduced."""

        def make() -> Mode:
            chain = self.chain(member.neuron, member.level)
            if member.shares and chain.size > _MAX_STATES_COUPLED:
                raise TooLargeError(
                    f"A neuron has {chain.size} states here, and the limit for joint statistics is "
                    f"{_MAX_STATES_COUPLED}. Take a looser tol or a coarser mesh; on a fine mesh, "
                    'reduce with basis="right_singular" and a rank.'
                )
            tol = 0.5 * self.tolerance(member.level, [member.neuron]) * member.strictness
            return full_mode(chain, self.conditional_step(member), tol)

        return self._full(member, make)

    def balance(self, member: Member, for_voltages: bool) -> Balance:
        """Return the member's balanced bases."""

        def make() -> Balance:
            sharing = member.twin_sharing
            tol = 0.3 * member.level.accuracy**0.5
            mode = self.full_mode(member)
            bases = self.solutions(
                ("balance", member, for_voltages),
                mode_fingerprint([mode], sharing, tol),
                lambda: balance(mode, sharing, for_voltages, tol)[1:],
            )
            return Balance(mode, *bases)

        return self._balances((member, for_voltages), make)

    def system(
        self,
        indices: Sequence[int],
        level: Level,
        purpose: Purpose = Purpose.SPIKES,
        meshes: tuple[Level, ...] | None = None,
    ) -> JointSystem:
        """Return the system of the neurons `indices`, not yet solved.

        `meshes` holds each neuron's mesh fixed, so that `resolution` refines only the rest.
        """
        return self._system(self._key(indices, level, purpose, meshes))

    def solved(
        self,
        indices: Sequence[int],
        level: Level,
        purpose: Purpose = Purpose.SPIKES,
        meshes: tuple[Level, ...] | None = None,
    ) -> Solved:
        """Return the system of the neurons `indices` with its stationary distribution."""
        key = self._key(indices, level, purpose, meshes)
        system = self._system(key)

        def solve() -> np.ndarray:
            if (entries := np.prod([float(mode.size) for mode in system.modes])) > MAX_CORE:
                raise TooLargeError(
                    f"The joint distribution of these {len(indices)} neurons would have "
                    f"{entries:.3g} entries, and the limit is {MAX_CORE:.3g}. "
                    "Take a looser tol or a lower rank."
                )
            if level.coarser is None or len(indices) == 1:
                return system.solve()
            before = self.solved(indices, level.coarser, purpose, meshes)
            return system.solve(system.adopt(before.core, before.system.modes))

        return Solved(system, self.kept(key, lambda: system.fingerprint, solve))

    def kept(
        self, key: tuple[Any, ...], fingerprint: Callable[[], list[float]], solve: Callable[[], T]
    ) -> T:
        """Return what `solve` finds, and keep it, for saved states too.

        A saved solution serves only if it has the `fingerprint` of today's discretisation.
        """
        return self._cores(key, lambda: self.solutions(key, fingerprint(), solve))

    def _key(
        self,
        indices: Sequence[int],
        level: Level,
        purpose: Purpose,
        meshes: tuple[Level, ...] | None,
    ) -> _SystemKey:
        key = _SystemKey(self.wiring.subsystem(indices), level, meshes)
        if callable(self.basis):
            return key._replace(numbers=tuple(indices))
        ranks = tuple(self.ranks[i] for i in indices) if self.ranks else None
        # For a pair, the Gramians cost more than the solve that they would shorten.
        pays = len(indices) > 2 or purpose is Purpose.MANY_PAIRS
        reduces = (pays or ranks or self.basis == "balanced") and self.basis != "full"
        if not reduces or len(indices) == 1:
            return key
        return key._replace(balancing=_Balancing(ranks, purpose is Purpose.VOLTAGES and not ranks))

    def _system(self, key: _SystemKey) -> JointSystem:
        subsystem, level, meshes, balancing, numbers = key

        def make() -> JointSystem:
            members = self.members(subsystem, level, meshes)
            tol = self.tolerance(level, subsystem.neurons)
            tol = max(tol * min(member.evenness for member in members), 1e-12)
            if callable(self.basis):
                pairs = zip(members, numbers, strict=True)
                modes = [self.basis(self, member, neuron, tol) for member, neuron in pairs]
            elif balancing is None:
                modes = [self.full_mode(member) for member in members]
            else:
                ranks, for_voltages = balancing
                modes = [
                    self._balanced_mode(member, level, ranks[k] if ranks else None, for_voltages)
                    for k, member in enumerate(members)
                ]
            return JointSystem(couple(subsystem, members, modes), tol)

        return self._systems(key, make)

    def _balanced_mode(
        self, member: Member, level: Level, rank: int | None, for_voltages: bool
    ) -> Mode:
        def make() -> Mode:
            found = self.balance(member, for_voltages)
            tol = 0.5 * self.tolerance(level, [member.neuron]) * member.strictness
            return found.reduced(
                rank or found.rank_for(5 * level.accuracy * member.evenness**0.5), tol
            )

        return self._reduced((member, level, rank, for_voltages), make)

    def tolerance(self, level: Level, neurons: Sequence[DrivenNeuron]) -> float:
        """Return the tolerance of operators and solves, whose errors grow as 1 / (1 − c)."""
        tol = level.accuracy * decorrelation(neurons)
        # A fixed discretisation is asked for to be studied, so nothing else may blur it; unless it
        # is so large, and not reduced, that only a plain solve is within the limit on work.
        unreduced = self.mesh if self.basis in (None, "full") and not self.ranks else None
        large = unreduced and any(unreduced._cells(n.model).size > _MOST_STUDIED for n in neurons)
        return max(tol if self.is_adaptive or large else 1e-4 * tol, 1e-12)
