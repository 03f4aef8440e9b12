"""A neuron of a circuit as a mode: its step for any spikes that arrive, and its own in flight.

Its states and its basis are those of a surrogate, which gets each synapse's events at random, at
about their rate. That decides only how well the mode converges. The steps are the true ones.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np

from .._memo import Memo
from ..inputs.connections import Connections
from ..inputs.jumps import shares
from ..inputs.streams import Stream
from ..neuron.protocol import NeuronChain
from ..reduction.full_model import FullModel, Member
from ..reduction.hankel import stabilised
from ..reduction.modes import Mode
from ..tensor.solvers.marginal_chain import MarginalChain
from ..tuning import Fitted
from .axon import Axon, AxonTarget, axon_of

# For each spike that arrives in it, so many times more may be dropped of a step's shared terms.
RARE_ARRIVAL: Fitted[float] = 60.0

Arrivals = tuple[Stream, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class CircuitMode(Mode):
    """A `Mode` whose `marginal` is the surrogate's, and whose expansion is for no arrivals.

    The coordinates of its `axon` follow the neuron's own, and stand for no states.
    """

    axon: Axon
    stepping: Callable[[Arrivals], Mode]
    _steps: Memo = field(default_factory=Memo)

    @property
    def footprint(self) -> float:
        return 2 * super().footprint + sum(age.part.nbytes for age in self.axon.ages)

    def receiving(self, arrivals: Arrivals) -> Mode:
        """Return its step when these events arrive, as the `marginal` and expansion of a mode."""
        return self._steps(arrivals, lambda: self.stepping(arrivals))

    def spiking_part(self, states: np.ndarray, transposed: bool = False) -> np.ndarray:
        return states @ (self.axon.part(0) if transposed else self.axon.part(0).T)

    def outputs(self, voltages: bool) -> np.ndarray:
        own, flight = super().outputs(voltages), np.eye(self.size)[len(self.axon.ages[0].part) :]
        return np.vstack([own, flight * np.linalg.norm(own @ self.marginal.stationary)])

    def transfer(self, old: Any, states: Any = None) -> np.ndarray:
        """Return the map from another mode of this neuron, given that of their `states`."""
        states = self.chain.transfer(old.chain) if states is None else states
        own, older = (len(mode.axon.ages[0].part) for mode in (self, old))
        return self.axon.transfer(old.axon, self.test[:, :own].T @ (states @ old.trial[:, :older]))

    def departures(self, delays: Sequence[int]) -> dict[tuple[int, ...], np.ndarray]:
        """Split it by those of `delays` whose spikes arrive next. The matrices add up to 1."""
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
    """Return `member` as its basis must see it: partners know of its synapses' events too."""
    if not (synaptic := member.neuron.synaptic):
        return member
    return member._replace(shares=member.shares + shares(synaptic, (chain.routes(synaptic, 0),)))


def arrivals_of(connections: Connections, due: Sequence[tuple[int, ...]]) -> list[Arrivals]:
    """Return the events of each neuron, if each has fired the delays that are `due` of it ago."""
    incoming = (connections.incoming.get(k, ()) for k in range(len(due)))
    return [tuple(x.stream() for x in links if x.steps in due[x.pre]) for links in incoming]


def rarity(arrivals: int) -> float:
    """Return how many times more may be dropped of a step in which so many spikes arrive."""
    return RARE_ARRIVAL**arrivals


def circuit_mode(
    member: Member, model: FullModel, reduced: Mode, tol: float, needs: AxonTarget
) -> CircuitMode:
    """Return `member` in the basis that is `reduced` from its `model` with synapses.

    A share `tol` of its step's variance may be dropped.
    """
    reduced = reduced if reduced.trial.ndim == 1 else stabilised(reduced)
    axon = axon_of(reduced, needs)
    mean = axon.steps(reduced.dense_marginal.matrix)
    extra = axon.size - reduced.size
    marginal = MarginalChain(
        mean,
        axon.settled(mean, reduced.marginal.stationary),
        np.pad(reduced.marginal.mass, (0, extra)),
    )

    def stepping(arrivals: Arrivals) -> Mode:
        own = reduced
        if member.neuron.synaptic:
            looser = min(tol * rarity(len(arrivals)), 0.5)
            own = _projected(
                model.receiving(member, arrivals, looser).mode, model.mode, reduced, looser
            )
        step = MarginalChain(
            axon.steps(own.dense_marginal.matrix), marginal.stationary, marginal.mass
        )
        return replace(own, marginal=step, directions=axon.steps(own.dense_directions))

    quiet = stepping(())
    trial, test = (
        np.pad(np.diag(x) if x.ndim == 1 else x, ((0, 0), (0, extra)))
        for x in (reduced.trial, reduced.test)
    )
    return CircuitMode(
        reduced.chain,
        marginal,
        quiet.directions,
        quiet.coefficients,
        quiet.variances,
        trial,
        test,
        dropped=reduced.dropped + axon.dropped,
        axon=axon,
        stepping=lambda arrivals: stepping(arrivals) if arrivals else quiet,
    )


def _projected(step: Mode, full: Mode, reduced: Mode, tol: float) -> Mode:
    """Write another `step` on the states of `full` in the basis of `reduced`."""
    if reduced.trial.ndim == 1:
        return step
    trial, test = reduced.trial / full.trial[:, None], reduced.test / full.test[:, None]
    found = step.projected(trial, test, reduced.weights, tol)
    # What the reduction has done to keep the mean step stable holds for this one too.
    mended = reduced.marginal.matrix - test.T @ (full.marginal.matrix @ trial)
    first = reduced.marginal.mass
    return replace(found, marginal=MarginalChain(found.marginal.matrix + mended, first, first))
