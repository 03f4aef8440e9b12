"""The one place that builds a system: for any neurons, synapses, stage, window and basis.

    M = Σ_e Σ_s p(s) · A_1(s, e) P_1(e) ⊗ … ⊗ A_N(s, e) P_N(e)

Here s is the outcome of the shared input in a time step, and e the pattern of spikes that arrive by
synapses; without synapses there is just one pattern. `Systems.key` decides what is to be built.
`Systems.build` reads only that key and the user's choices, so that equal keys give equal systems.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from .. import tuning
from .._errors import warn
from .._memo import Memo
from .._resources import TooLargeError
from ..circuit.axon import AxonTarget
from ..circuit.explicit import operator_on_states
from ..circuit.modes import Arrivals, CircuitMode, circuit_mode, with_synapses
from ..circuit.system import CircuitSystem
from ..inputs.connections import Connections, Link
from ..inputs.wiring import Subsystem, Wiring, decorrelation
from ..joint import costs
from ..joint.assembly import Coupling, couple
from ..joint.system import JointSystem
from ..joint.transient import snapshot_bases
from ..neuron.level import Level
from ..neuron.protocol import NeuronChain
from ..reduction.balanced import BalancedTruncation
from ..reduction.full_model import FullModel, LargeModel, Member, full_model
from ..reduction.modes import Mode
from ..reduction.reductor import NoReduction, Reductor, Target
from ..tensor.formats.tensors import Tucker
from ..tensor.operators.kronecker import KroneckerOperator
from ..tuning import Fitted
from .chains import Chains
from .choices import Choices
from .solutions import Solutions

# The number of neurons in a shared group beyond which the aim of a basis for voltages tightens, as
# the square of their number. Volleys then make up the norm of the joint distribution, and without
# this a long train has to be solved again on several further bases.
VOLLEY_NEURONS: Fitted[float] = 4.0
# In a circuit, the aim of a neuron's basis and axon is multiplied by its input correlation, or by
# this if that is less. What synapses alone cause can be a thousandth of a neuron's variance, and
# under the plain aim two bases in a row then leave out the same part of it.
LEAST_CORRELATION: Fitted[float] = 0.01
# The fewest vectors that a basis for a voltage has in practice. A circuit does not reduce a chain
# of so few states, and is refused at once if it would be too large even at this rank.
LEAST_RANK: Fitted[int] = 12
# About how many products with its transition operator a circuit's solve and its lags take together.
# It turns the limit on work into one on size. Without it, a refusal would come only after a minute.
CIRCUIT_PRODUCTS: Fitted[int] = 200


class Purpose(NamedTuple):
    """What the bases of a system must keep, beside the spikes.

    Attributes
    ----------
    voltages
        All states of each neuron.
    refires
        A neuron's way from one of its spikes to the next.
    repeats
        So many further spikes of one neuron while an earlier one is in flight.
    window
        The states through which a neuron's count passes in so many time steps.
    delays
        Each neuron's spikes for so many time steps, if later stages need longer than its synapses.
    order
        The most neurons that a statistic sees fire together, which takes ever rarer events.
    """

    voltages: bool = False
    refires: bool = False
    repeats: int = 0
    window: int = 0
    delays: tuple[int, ...] = ()
    order: int = 2


SPIKES, VOLTAGES = Purpose(), Purpose(voltages=True)


class SystemKey(NamedTuple):
    """All that a system depends on. A field that has no effect keeps its default.

    Attributes
    ----------
    subsystem
        The neurons with their sources; for a neuron that synapses reach, its surrogate.
    levels
        The level of each neuron's chain.
    solver, basis
        The relative errors that the operator with its solver, and the bases, aim at.
    reduced
        Whether each neuron gets a balanced basis, or under basis="full", is written out densely.
    purpose
        What those bases keep. Its `delays` are given for every circuit, and only for a circuit.
    links
        The synapses, between positions in the subsystem.
    ranks, numbers
        The user's ranks; and for the user's basis, the neurons' numbers, which its messages name.
    dropped
        The share of a transition's variance that may be dropped, if the level is not to set it.
    """

    subsystem: Subsystem
    levels: tuple[Level, ...]
    solver: float
    basis: float = 0.0
    reduced: tuple[bool, ...] = ()
    purpose: Purpose = SPIKES
    links: tuple[Link, ...] = ()
    ranks: tuple[int, ...] = ()
    numbers: tuple[int, ...] = ()
    dropped: float | None = None


class Stage(NamedTuple):
    """A stretch of so many `steps` from the distribution `start`, in place of a stationary state.

    Each neuron has its entry of `chains`, and spends the time as its entry of `occupations` says.
    """

    start: Tucker
    steps: int
    chains: Sequence[NeuronChain]
    occupations: Sequence[np.ndarray]


class Systems:
    """Builds the systems of the neurons of `wiring`, and keeps its balanced bases in `bases`."""

    def __init__(self, wiring: Wiring, choices: Choices, chains: Chains, bases: Solutions) -> None:
        self._wiring, self._choices, self._chains, self.bases = wiring, choices, chains, bases
        #: The ranks that its bases have reached, and a note on each that is not the user's.
        self.reached_ranks: dict[int, str] = {}
        self._models, self._modes, self._systems = (
            Memo(tuning.CACHED_BYTES, attrgetter("footprint")) for _ in range(3)
        )

    def key(
        self,
        neurons: Sequence[int],
        levels: Sequence[Level],
        basis: float,
        solver: float,
        purpose: Purpose,
    ) -> SystemKey:
        """Decide on the stationary system of `neurons`, which must include all that reach them."""
        choices, key = self._choices, self.unreduced(neurons, levels, solver, purpose.delays)
        key = key._replace(purpose=key.purpose._replace(order=purpose.order))
        ranks = tuple(choices.ranks[i] for i in neurons) if choices.ranks else ()
        delays = key.purpose.delays
        in_circuit = purpose._replace(delays=delays) if delays else key.purpose
        if choices.projector:
            numbers = tuple(neurons)
            return key._replace(basis=basis, purpose=in_circuit, ranks=ranks, numbers=numbers)
        if not delays and len(neurons) == 1:  # a lone neuron has no partner to be balanced for
            return key
        models = list(map(self._model, *self._coupled(key)[:2]))
        large = tuple(isinstance(model, LargeModel) for model in models)
        if choices.basis == "full":
            if not (delays or any(large)):
                return key
            if any(large):
                _require_few_states(models, is_circuit=bool(delays))
            return key._replace(basis=basis, reduced=large, purpose=in_circuit)
        is_asked = bool(choices.basis or ranks or purpose.window)
        if delays:  # an axon multiplies the size of its neuron's basis, which therefore always pays
            pays = [models[1:] and x.chain.size > LEAST_RANK for x in models]
            reduced = tuple(bool(is_asked or a or b) for a, b in zip(large, pays, strict=True))
            kept = in_circuit
        elif is_asked or costs.reduction_pays(models):
            reduced = (True,) * len(neurons)
            # Only low-rank Gramians leave out the way from a spike to the next, unless it is named.
            kept = Purpose(purpose.voltages and not ranks, purpose.refires and any(large))
            kept = kept._replace(window=0 if ranks else purpose.window, order=purpose.order)
        else:
            return key
        return key._replace(basis=basis, reduced=reduced, purpose=kept, ranks=ranks)

    def unreduced(
        self,
        neurons: Sequence[int],
        levels: Sequence[Level],
        solver: float = 0.0,
        delays: tuple[int, ...] = (),
    ) -> SystemKey:
        """Describe `neurons` on all their states, with the synapses of those that ever fire."""
        if self._choices.mesh:
            levels = [Level(tuning.FIXED_MESH_ACCURACY)] * len(levels)
        key = SystemKey(self._wiring.subsystem(neurons), tuple(levels), solver)
        if not (delays or self._wiring.is_reached(*neurons)):
            return key
        links = self._wiring.connections.among(neurons).links
        active = Connections(x for x in links if self._chains.rough_rate(neurons[x.pre]))
        return key._replace(
            subsystem=key.subsystem._replace(neurons=tuple(map(self._chains.surrogate, neurons))),
            purpose=Purpose(delays=delays or active.longest_delays(len(neurons))),
            links=active.links,
        )

    def stationary(self, key: SystemKey) -> JointSystem:
        """Return the system of `key`, the same object while it is remembered."""
        return self._systems(key, partial(self.build, key))

    def build(self, key: SystemKey, stage: Stage | None = None) -> JointSystem:
        """Return the system of `key`: for its stationary state, or else for a `stage`."""
        members, chains, coupling = self._coupled(key, stage)
        tol = self._tolerance(key.solver, chains)
        if stage:
            seen = map(with_synapses, members, chains)
            models = list(map(full_model, seen, chains, [tol / 2] * len(chains), stage.occupations))
            reductors = _snapshot_reductors(stage, models, bool(key.purpose.delays))
            target = Target(key.basis, tol / 2)
            each = zip(members, models, reductors, strict=True)
            modes = [self._mode(key, k, *own, target) for k, own in enumerate(each)]
            costs.require_dense_room([mode.size for mode in modes])
        else:
            modes = [
                self._stationary_mode(key, k, *own)
                for k, own in enumerate(zip(members, chains, strict=True))
            ]
            tol = max(tol * min(member.evenness for member in members), 1e-13)
        if key.purpose.delays:
            with_axons = [mode for mode in modes if isinstance(mode, CircuitMode)]
            return CircuitSystem(coupling, with_axons, tol, Connections(key.links))
        return JointSystem(coupling, modes, tol)

    def operator(self, neurons: Sequence[int], levels: Sequence[Level]) -> KroneckerOperator:
        """Return the transition operator of `neurons` on their own states, as users see it."""
        key = self.unreduced(neurons, levels)
        given = self.operators(key)
        if not key.purpose.delays:
            return given(None)
        chains, connections = self._coupled(key)[1], Connections(key.links)
        return operator_on_states(chains, connections, lambda each: given(each)._as_sum())

    def operators(self, key: SystemKey) -> Callable[[list[Arrivals] | None], KroneckerOperator]:
        """Return the transition operator on the states, as a function of each neuron's arrivals.

        Those are None where there are no synapses.
        """
        members, chains, coupling = self._coupled(key)
        models, known = list(map(self._model, members, chains)), Memo()

        def receiving(k: int, arrivals: Arrivals) -> FullModel:
            return known((k, arrivals), partial(models[k].receiving, members[k], arrivals))

        def given(arrivals: list[Arrivals] | None) -> KroneckerOperator:
            own = [receiving(*each) for each in enumerate(arrivals)] if arrivals else models
            return costs.operator_on_states(coupling, own, bool(self._choices.mesh))

        return given

    def _coupled(
        self, key: SystemKey, stage: Stage | None = None
    ) -> tuple[list[Member], Sequence[NeuronChain], Coupling]:
        """Return each neuron with what it shares, its chain, and how the neurons are tied."""
        subsystem = key.subsystem
        if stage:
            chains = stage.chains
            subsystem = subsystem._replace(neurons=tuple(chain.neuron for chain in chains))
        else:
            chains = list(map(self._chains.chain, subsystem.neurons, key.levels))
        members, coupling = couple(subsystem, key.levels, chains, key.purpose.order)
        return members, chains, coupling

    def _model(self, member: Member, chain: NeuronChain, dropped: float | None = None) -> FullModel:
        """Return `member` on the states of its `chain`."""
        if dropped is None:
            dropped = self._droppable(member.level.accuracy, member, chain)
        return self._models((member, dropped), partial(full_model, member, chain, dropped))

    def _stationary_mode(self, key: SystemKey, k: int, member: Member, chain: NeuronChain) -> Mode:
        """Return the neuron at position `k` in its basis. Equal neurons get the same object."""
        purpose, aim = key.purpose, key.basis
        is_listed, is_full = bool(key.reduced and key.reduced[k]), self._choices.basis == "full"
        reductor: Reductor = NoReduction(written_out=is_listed)
        if key.numbers and self._choices.projector:
            reductor = self._choices.projector
        sends = bool(purpose.delays) and (purpose.refires or purpose.delays[k] > 0)
        kept = purpose.voltages, purpose.refires or sends, sends, purpose.window
        if is_balanced := is_listed and not is_full:
            reductor = BalancedTruncation(self.bases.in_modes, *kept)
        if purpose.delays:
            aim *= max(member.neuron.input_correlation, LEAST_CORRELATION)
        elif purpose.voltages:  # volleys make up the norm of many neurons' voltages
            largest = max((len(group.members) for group in key.subsystem.groups), default=1)
            aim *= min(1.0, VOLLEY_NEURONS / largest) ** 2
        target = Target(
            aim,
            self._droppable(key.basis, member, chain),
            key.ranks[k] if key.ranks else None,
            f"neuron {key.numbers[k]}" if key.numbers else "a neuron",
        )
        model = self._model(with_synapses(member, chain), chain, key.dropped)
        if not (is_balanced or purpose.delays):  # the model and the projector remember their modes
            return self._mode(key, k, member, model, reductor, target)
        axon = purpose.delays and (purpose.delays[k], purpose.repeats)
        make = partial(self._mode, key, k, member, model, reductor, target)
        return self._modes((member, is_balanced, kept, target, axon), make)

    def _mode(
        self,
        key: SystemKey,
        k: int,
        member: Member,
        model: FullModel,
        reductor: Reductor,
        target: Target,
    ) -> Mode:
        """Reduce `model`, and in a circuit add the coordinates of its spikes in flight."""
        purpose = key.purpose
        target = target._replace(in_circuit=bool(purpose.delays))
        mode = reductor.reduce(model, target)
        if target.rank and not self.reached_ranks.get(mode.rank):
            note = f"A basis has rank {mode.rank} in place of {target.rank}: {mode.shortfall}."
            self.reached_ranks[mode.rank] = note if mode.shortfall else ""
            # That a rank is clipped to the states, or to the columns given, surprises nobody.
            if mode.shortfall and not self._choices.projector and mode.rank != model.chain.size:
                warn(note, UserWarning)
        if not purpose.delays:
            return mode
        flight = AxonTarget(purpose.delays[k], target.accuracy, purpose.voltages, purpose.repeats)
        return circuit_mode(member, model, reductor, mode, target, flight)

    def _tolerance(self, aim: float, chains: Sequence[NeuronChain]) -> float:
        """Return the tolerance of operators and solves, whose errors grow as 1 / (1 − c)."""
        choices, tol = self._choices, aim * decorrelation([chain.neuron for chain in chains])
        tol /= max(chain.memory for chain in chains) ** 2
        # Where the user has given the states or the basis, nothing else may blur their effect;
        # unless they are so many, and not reduced, that only a plain solve is within reach.
        is_given = not choices.is_adaptive or any(chain.is_exact for chain in chains)
        is_plain = not (choices.projector or choices.ranks or choices.basis == "balanced")
        if is_given and is_plain:
            is_given = max(chain.view().mesh_states for chain in chains) <= tuning.SMALL_MESH
        return max(tuning.GIVEN_SHARE * tol if is_given else tol, 1e-13)

    def _droppable(self, aim: float, member: Member, chain: NeuronChain) -> float:
        """Return the share of its transition's variance that a neuron may drop."""
        return 0.5 * self._tolerance(aim, [chain]) * member.strictness


def _require_few_states(models: Sequence[FullModel], is_circuit: bool) -> None:
    """Refuse to write out neurons with further variables, before any work is done on that."""
    sizes = [model.chain.size for model in models]
    limit = f"{tuning.MAX_JOINT_STATES} states a neuron"
    if max(sizes) <= tuning.MAX_JOINT_STATES:
        # Steps in which no spike arrives take about these terms, and all others at least as many.
        terms = 2 * (1 + min(len(model.mode.variances) for model in models))
        work = CIRCUIT_PRODUCTS * terms * 2 * costs.term_cost(sizes)
        if not (is_circuit and work > tuning.MAX_WORK):
            return
        limit = "about a minute's work"
    raise TooLargeError(
        f'With basis="full", these neurons have {" × ".join(map(str, sizes))} states, and the '
        f"limit is {limit}. Take a looser tol, or another basis."
    )


def _snapshot_reductors(
    stage: Stage, models: Sequence[FullModel], is_circuit: bool
) -> Sequence[Reductor]:
    """Return what finds each neuron's basis for a `stage`."""
    is_lone = len(models) == 1 and not isinstance(models[0], LargeModel)
    if is_lone or not costs.reduction_pays(models):
        return [NoReduction()] * len(models)
    found = snapshot_bases(stage.start, models, stage.steps, for_spikes=is_circuit)
    return [
        NoReduction() if is_circuit and model.chain.size <= LEAST_RANK else own
        for model, own in zip(models, found, strict=True)
    ]
