"""From neurons with synapses to their `CircuitSystem`."""

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import TYPE_CHECKING, NamedTuple

from .. import tuning
from .._memo import Memo
from ..circuit.axon import AxonTarget
from ..circuit.explicit import operator_on_states
from ..circuit.modes import Arrivals, CircuitMode, circuit_mode, with_synapses
from ..circuit.system import CircuitSystem
from ..inputs.connections import Connections, Link, too_large
from ..inputs.wiring import Subsystem
from ..joint import costs
from ..joint.assembly import couple
from ..joint.system import JointSystem
from ..neuron.level import Level
from ..neuron.protocol import NeuronChain
from ..reduction.balanced import BalancedTruncation
from ..reduction.full_model import FullModel, LargeModel, Member
from ..reduction.reductor import Target
from ..tensor.operators.kronecker import SumOfKronecker
from ..tuning import Fitted

# A factor on the Hankel tail. A synapse meets only one neuron's basis, so the error is not squared.
CIRCUIT_TAIL: Fitted[float] = 0.1
# Without shared input, a further factor on the tail: so few vectors would miss the state that an
# arrival meets.
UNSHARED_TAIL: Fitted[float] = 0.1
# No basis for a voltage has fewer vectors, so that a chain of so few states is not reduced.
LEAST_RANK: Fitted[int] = 12
# Products with a circuit's step that its solve and its lags take together.
CIRCUIT_PRODUCTS: Fitted[int] = 200

if TYPE_CHECKING:
    from .engine import Engine, Meshes, Purpose


class CircuitKey(NamedTuple):
    """All that a circuit's system depends on. The `subsystem` has the surrogates for neurons.

    Each neuron's spikes are followed for its entry of `delays`, in steps.
    """

    subsystem: Subsystem
    level: Level
    meshes: "Meshes"
    links: tuple[Link, ...]
    delays: tuple[int, ...]
    purpose: "Purpose"
    ranks: tuple[int, ...] | None


class Circuits:
    """Builds the circuits of an `engine`, from its chains and caches, and keeps `modes` there."""

    def __init__(self, engine: "Engine", modes: Memo) -> None:
        self._engine, self._modes = engine, modes

    def key(
        self, indices: Sequence[int], level: Level, purpose: "Purpose", meshes: "Meshes"
    ) -> CircuitKey:
        """Describe the closed circuit of the neurons `indices`."""
        engine = self._engine
        subsystem, connections = self.described(indices)
        delays = purpose.delays or connections.longest_delays(len(indices))
        given = None if engine.basis == "full" else engine.ranks
        ranks = tuple(given[i] for i in indices) if given else None
        purpose = purpose._replace(partners=1.0)
        return CircuitKey(subsystem, level, meshes, connections.links, delays, purpose, ranks)

    def described(self, indices: Sequence[int]) -> tuple[Subsystem, Connections]:
        """Return the surrogates with their sources, and the links from those that ever fire."""
        wiring, surrogates = self._engine.wiring, self._engine.surrogates
        links = wiring.connections.among(indices).links
        return (
            wiring.subsystem(indices)._replace(neurons=tuple(map(surrogates, indices))),
            Connections(link for link in links if surrogates.rate(indices[link.pre])),
        )

    def require_room(self, named: Sequence[int], part: Sequence[int], dense: bool = True) -> None:
        """Refuse a circuit by the least size that it can have, before any work is done on it."""
        wiring, sizes, patterns = self._engine.wiring, [], 1.0
        connections = wiring.connections.among(part)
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

    def require_dense_room(self, part: Sequence[int], system: JointSystem) -> None:
        """Refuse a circuit whose system is known, before it is solved."""
        sizes = [mode.size for mode in system.modes]
        work = CIRCUIT_PRODUCTS * system.operator.plan().flops
        if prod(map(float, sizes)) > tuning.MAX_CORE or work > tuning.MAX_WORK:
            shape = " × ".join(map(str, sizes))
            reason = f"Its state of {shape} entries is past the limit of about a minute's work."
            raise too_large(part, part, f"{reason} A looser tol makes it smaller.")

    def system(self, key: CircuitKey) -> CircuitSystem:
        """Return the system of `key`."""
        engine, size = self._engine, len(key.delays)
        levels = engine.mesh_levels(key.meshes or [key.level] * size)
        chains = list(map(engine.chain, key.subsystem.neurons, levels))
        members, coupling = couple(key.subsystem, levels, chains)
        modes = []
        for k, (member, chain) in enumerate(zip(members, chains, strict=True)):
            needs = AxonTarget(
                key.delays[k], key.level.accuracy, key.purpose.voltages, key.purpose.repeats
            )
            own = (
                member,
                chain,
                needs,
                key.purpose.refires,
                key.ranks[k] if key.ranks else None,
                size > 1,
            )
            modes.append(self._modes(own, partial(self._mode, *own)))
        tol = engine.tolerance(key.level, chains) * min(member.evenness for member in members)
        return CircuitSystem(coupling, modes, max(tol, 1e-13), Connections(key.links))

    def operator(self, indices: Sequence[int], levels: Sequence[Level]) -> SumOfKronecker:
        """Return the step of a closed circuit on the states of each neuron's own of `levels`."""
        engine, (subsystem, connections) = self._engine, self.described(indices)
        chains = list(map(engine.chain, subsystem.neurons, levels := engine.mesh_levels(levels)))
        members, coupling = couple(subsystem, levels, chains)
        models, known = list(map(engine.full_model, members, chains)), Memo()

        def receiving(k: int, arrivals: Arrivals) -> FullModel:
            return known((k, arrivals), partial(models[k].receiving, members[k], arrivals))

        def given(arrivals: list[Arrivals]) -> SumOfKronecker:
            own = [receiving(*each) for each in enumerate(arrivals)]
            return costs.operator_on_states(coupling, own, engine.mesh is not None)._as_sum()

        return operator_on_states(chains, connections, given)

    def _mode(
        self,
        member: Member,
        chain: NeuronChain,
        needs: AxonTarget,
        refires: bool,
        rank: int | None,
        has_partners: bool,
    ) -> CircuitMode:
        engine, level = self._engine, Level(needs.accuracy)
        model = engine.full_model(with_synapses(member, chain), chain)
        reduced, tol = model.mode, engine.step_tol(member, chain, level)
        if rank or self._reduces(model, has_partners):
            fires = refires or needs.steps > 0
            balancing = BalancedTruncation(engine.bases.in_modes, needs.voltages, fires, fires)
            accuracy = CIRCUIT_TAIL * needs.accuracy
            if member.neuron.synaptic and not member.shares:
                accuracy *= UNSHARED_TAIL
            reduced = engine.reduced(balancing, model, Target(accuracy, tol, rank))
        return circuit_mode(member, model, reduced, tol, needs)

    def _reduces(self, model: FullModel, has_partners: bool) -> bool:
        if isinstance(model, LargeModel) or self._engine.basis is not None:
            return isinstance(model, LargeModel) or self._engine.basis == "balanced"
        return has_partners and model.chain.size > LEAST_RANK
