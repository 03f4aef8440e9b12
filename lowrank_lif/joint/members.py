"""The neurons of a subsystem, each with what it shares, and how they are tied together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..inputs.jumps import Share
from ..inputs.streams import Stream
from ..inputs.wiring import DrivenNeuron, Subsystem
from ..neuron.level import Level
from ..reduction.modes import Mode
from .assembly import Coupling

_AMONG_OTHERS = 0.02
_DRIVING_FORCE = 30.0  # mV; a typical one, to weigh conductances against currents


class Member(NamedTuple):
    """A neuron on its mesh, with its input split as some subsystem splits it."""

    neuron: DrivenNeuron
    level: Level
    private: tuple[Stream, ...]
    shares: tuple[Share, ...]
    budget: int
    among_others: bool

    @property
    def strictness(self) -> float:
        """A factor on the share of its step's variance that may be dropped.

        What two equal neurons drop meets only itself, and costs its square. A neuron that fires
        more rarely, though, gives weight to just the rare events that this one would drop.
        """
        return self.evenness * (_AMONG_OTHERS if self.among_others else 1.0)

    @property
    def evenness(self) -> float:
        """How much tighter to truncate, so that the weakest group is not lost beside the others."""
        if len(self.shares) < 2:
            return 1.0
        variances = [share.variance(self.budget) for share in self.shares]
        return float(np.clip(3 * min(variances) / max(variances), 1e-4, 1.0))

    @property
    def twin_sharing(self) -> float:
        """The factor on what it shares with a twin, which would coalesce if it shared all."""
        if any(share.p_copy < 1 for share in self.shares):
            return 1.0
        private = _power(self.private) / _power(self.neuron.streams)
        least = max(0.5 * (1 - self.neuron.input_correlation), 0.002)
        return min(1.0, (1 - least) / max(1 - private, 1e-9))


def couple(subsystem: Subsystem, members: Sequence[Member], modes: Sequence[Mode]) -> Coupling:
    """Tie the members' modes together by the subsystem's groups."""
    return Coupling(tuple(modes), *outcomes(subsystem, members), decorrelation(subsystem.neurons))


def outcomes(
    subsystem: Subsystem, members: Sequence[Member]
) -> tuple[tuple[tuple[int, ...], ...], tuple[np.ndarray, ...]]:
    """Return the groups that each member is in, and the probabilities of each group's outcomes."""
    memberships: list[tuple[int, ...]] = [()] * len(members)
    for g, group in enumerate(subsystem.groups):
        for k in group.members:
            memberships[k] += (g,)
    probabilities = []
    for g, group in enumerate(subsystem.groups):
        k = group.members[0]
        share = members[k].shares[memberships[k].index(g)]
        probabilities.append(share.latent.law(members[k].budget).masses)
    return tuple(memberships), tuple(probabilities)


def decorrelation(neurons: Sequence[DrivenNeuron]) -> float:
    """Return 1 − c for the most correlated of `neurons`, but not zero."""
    return max(1 - max(neuron.input_correlation for neuron in neurons), 0.005)


def _power(streams: Sequence[Stream]) -> float:
    total = 0.0
    for stream in streams:
        mean, variance = stream.amplitude._moments() if stream.amplitude else (1.0, 0.0)
        force = 1.0 if stream.reversal is None else _DRIVING_FORCE
        total += stream.events * (stream.weights[0] * force) ** 2 * (mean**2 + variance)
    return total
