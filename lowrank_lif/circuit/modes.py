"""A neuron of a circuit as a mode: its transition for any spikes that arrive, and its axon.

Its states and its basis are those of a surrogate, which gets each synapse's events at random, at
about their rate. That decides only how well the mode converges. The transitions are the true ones.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np
import scipy.linalg

from .._memo import Memo
from ..inputs.connections import Connections
from ..inputs.jumps import shares
from ..inputs.streams import Stream
from ..neuron.protocol import NeuronChain
from ..reduction.full_model import FullModel, Member
from ..reduction.modes import Mode
from ..reduction.reductor import Reductor, Target
from ..tensor.linalg import Matrix
from ..tensor.solvers.marginal_chain import MarginalChain
from ..tuning import Fitted
from .axon import Axon, AxonTarget, axon_of

# For each spike that arrives in a time step, so many times more may be dropped of the terms that
# shared input adds to its transition, as such steps are rare. With 1, a pair takes a fifth longer.
# If all of those terms are dropped, a covariance is off by up to 5 tol.
RARE_ARRIVAL: Fitted[float] = 60.0

Arrivals = tuple[Stream, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class CircuitMode(Mode):
    """A `Mode` whose `marginal` is the surrogate's, and whose expansion is for no arrivals.

    The coordinates of its `axon` follow the neuron's own, and stand for no states.
    """

    axon: Axon
    _make_receiving: Callable[[Arrivals], Mode]
    _received: Memo

    @property
    def footprint(self) -> float:
        return 2 * super().footprint + sum(age.part.nbytes for age in self.axon.ages)

    def receiving(self, arrivals: Arrivals) -> Mode:
        """Return the mode whose `marginal` and expansion hold when these events arrive."""
        return self._received(arrivals, lambda: self._make_receiving(arrivals))

    def spiking_part(self, states: np.ndarray, transposed: bool = False) -> np.ndarray:
        return states @ (self.axon.part(0) if transposed else self.axon.part(0).T)

    def outputs(self, voltages: bool) -> np.ndarray:
        own, flight = super().outputs(voltages), np.eye(self.size)[len(self.axon.ages[0].part) :]
        return np.vstack([own, flight * np.linalg.norm(own @ self.marginal.stationary)])

    def transfer(self, old: Mode, states: Matrix | None = None) -> np.ndarray:
        """Return the map from another mode of this neuron. `states` is that between the chains."""
        assert isinstance(old, CircuitMode)
        states = self.chain.transfer(old.chain) if states is None else states
        own, older = (len(mode.axon.ages[0].part) for mode in (self, old))
        return self.axon.transfer(old.axon, self.test[:, :own].T @ (states @ old.trial[:, :older]))

    def departures(self, delays: Sequence[int]) -> dict[tuple[int, ...], np.ndarray]:
        """Split the mode's states by which of its synapses deliver a spike in the next time step.

        Each key is a subset of `delays`, and its value keeps the states in which just those
        synapses do. The matrices add up to the identity.
        """
        together: dict[tuple[int, ...], np.ndarray] = {(): np.eye(self.size)}
        for delay in delays:
            for some, part in list(together.items()):
                if not some or delay - some[-1] > self.chain.dead_steps:
                    together[*some, delay] = self.axon.part(delay - 1) @ part
        found = {some: np.zeros((self.size, self.size)) for some in together}
        for some, part in together.items():  # by inclusion and exclusion
            for count in range(len(some) + 1):
                for fewer in combinations(some, count):
                    found[fewer] += (-1) ** (len(some) - count) * part
        return found


def with_synapses(member: Member, chain: NeuronChain) -> Member:
    """Return `member` with its synaptic events counted as shared input, as the senders know it."""
    if not (synaptic := member.neuron.synaptic):
        return member
    return member._replace(shares=member.shares + shares(synaptic, (chain.routes(synaptic, 0),)))


def arrivals_of(connections: Connections, due: Sequence[tuple[int, ...]]) -> list[Arrivals]:
    """Return the events that each neuron gets, if the synapses with the delays `due` deliver."""
    incoming = (connections.incoming.get(k, ()) for k in range(len(due)))
    return [tuple(x.stream() for x in links if x.steps in due[x.pre]) for links in incoming]


def circuit_mode(
    member: Member,
    model: FullModel,
    reductor: Reductor,
    reduced: Mode,
    target: Target,
    flight: AxonTarget,
) -> CircuitMode:
    """Return `member` in the basis of `reduced`, which `reductor` has made of its `model`.

    That model counts the synapses as shared input, and was reduced for `target`.
    """
    axon = axon_of(reduced, flight)
    mean = axon.steps(reduced.dense_marginal.matrix)
    extra = axon.size - reduced.size
    marginal = MarginalChain(
        mean,
        axon.settled(mean, reduced.marginal.stationary),
        np.pad(reduced.marginal.mass, (0, extra)),
    )
    receiving = partial(_receiving, member, model, reductor, reduced, target, axon, marginal)
    received = Memo()
    quiet = received((), partial(receiving, ()))
    trial, test = (
        np.pad(np.diag(x) if x.ndim == 1 else x, ((0, 0), (0, extra)))
        for x in (reduced.trial, reduced.test)
    )
    own = reduced.given[0] if reduced.given else np.eye(reduced.size)
    return CircuitMode(
        reduced.chain,
        marginal,
        quiet.directions,
        quiet.coefficients,
        quiet.variances,
        trial,
        test,
        reduced.values,
        given=(scipy.linalg.block_diag(own, np.eye(extra)), reduced.rank),
        shortfall=reduced.shortfall,
        dropped=reduced.dropped + axon.dropped,
        axon=axon,
        _make_receiving=receiving,
        _received=received,
    )


def _receiving(
    member: Member,
    model: FullModel,
    reductor: Reductor,
    reduced: Mode,
    target: Target,
    axon: Axon,
    surrogate: MarginalChain,
    arrivals: Arrivals,
) -> Mode:
    """Return the mode of `circuit_mode`, with its axon, for a time step with these `arrivals`."""
    own = reduced
    if member.neuron.synaptic:
        looser = min(target.tol * RARE_ARRIVAL ** len(arrivals), 0.5)
        other = model.receiving(member, arrivals, looser)
        own = reductor.reduce_alike(other, model, reduced, target._replace(tol=looser))
    mean = axon.steps(own.dense_marginal.matrix)
    chain = MarginalChain(mean, surrogate.stationary, surrogate.mass)
    return replace(own, marginal=chain, directions=axon.steps(own.dense_directions))
