"""One neuron under the input of several populations, on states that serve them all."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from .. import tuning
from .._errors import AccuracyError
from .._memo import Memo
from ..inputs.wiring import DrivenNeuron
from ..neuron.level import UNIFORM_SHARE, Level
from ..neuron.protocol import Discretisation, NeuronChain, Smoothness
from ..neuron.transient import History, NeuronTransient
from ..tuning import Limit

# For how long a population's input is followed at a stretch, ms. The ranges of the variables and
# the bases are laid out for what it does in that time.
LONGEST_STAY: Limit[float] = 1000.0


class CommonChains:
    """A neuron's chain in each population, on one level. The `corrected` ones know their errors."""

    def __init__(self, corrected: Sequence[NeuronChain]) -> None:
        self._corrected = corrected
        # A correction holds for one population's own stationary state, and for no mixture.
        plain = {chain: chain.under(chain.neuron.streams) for chain in corrected}
        self.chains = [plain[chain] for chain in corrected]
        self.stay = round(LONGEST_STAY / corrected[0].neuron.dt) + 1

    @cached_property
    def distributions(self) -> np.ndarray:
        """(n, populations) Where a long stay in each population leaves the neuron."""
        return np.transpose([self._after_stay(chain) for chain in self._corrected])

    @cached_property
    def occupation(self) -> np.ndarray:
        """(n,) A positive distribution by which errors are weighed.

        It covers those, and the ways from their mean to each, at times that double.
        """
        visited = [np.abs(self.distributions).mean(axis=1)]
        for chain in dict.fromkeys(self.chains) if len({*self.chains}) > 1 else ():
            way, powers, done = [self.distributions.mean(axis=1)], chain.powers(), 0
            while done < self.stay:
                way.append(powers.advance(way[-1], done + 1))
                done += done + 1
                if done > chain.time_constant and np.abs(way[-1] - way[-2]).sum() < UNIFORM_SHARE:
                    break
            visited.append(np.abs(way).mean(axis=0))
        found = self.chains[0].spread_out(np.mean(visited, axis=0), False)
        return found / found.sum()

    @property
    def rates(self) -> np.ndarray:
        """The probability of a spike in a time step of each population."""
        return np.abs(self.chains[0].spike @ self.distributions)

    def blur(self, measure: str) -> float:
        """Return the largest of a chain's own error `measure`, weighed by that chain's rate."""
        found, shares = [0.0], self.rates / max(self.rates.max(), tuning.SILENT)
        for chain, share in zip(self._corrected, shares, strict=True):
            with suppress(ValueError, AccuracyError):  # it need not have a stationary state
                found.append(share * abs(getattr(chain, measure)))
        return max(found)

    def at_ends(self, masses: np.ndarray) -> float:
        """Return the probability in `masses` (n,) that the voltage's range holds back."""
        chain = self.chains[0]
        return 0.0 if chain.is_exact else abs(float(masses @ chain.voltage.ends))

    def _after_stay(self, chain: NeuronChain) -> np.ndarray:
        with suppress(ValueError, AccuracyError):
            return chain.stationary
        even = chain.spread_out(np.zeros(chain.size), False)
        return chain.powers().advance(even / even.sum(), self.stay)


class CommonStates(Discretisation):
    """A neuron with each of `inputs`, of which `own` has the discretisations on their own states.

    If those are `on_users_mesh`, they have their states in common already.
    """

    def __init__(
        self, inputs: Sequence[DrivenNeuron], own: Sequence[Discretisation], on_users_mesh: bool
    ) -> None:
        self._inputs, self._own, self._on_users_mesh = tuple(inputs), own, on_users_mesh
        self._levels = Memo(tuning.CACHED_ITEMS)

    @property
    def fires(self) -> bool:
        return any(each.fires for each in self._own)

    def check(self, level: Level) -> None:
        self.on(level)

    def smoothness(self, level: Level) -> Smoothness:
        return Smoothness.ERRATIC  # the cells know nothing of any jumps that the user adds

    def chain(self, level: Level) -> NeuronChain:
        return self.on(level).chains[0]

    def on(self, level: Level) -> CommonChains:
        """Return its chains on one level."""
        return self._levels(level, partial(self._on, level))

    def transient(self, history: History, level: Level) -> NeuronTransient:
        return self._own[0].transient(history, level)

    def _on(self, level: Level) -> CommonChains:
        if self._on_users_mesh:
            return CommonChains([each.chain(level) for each in self._own])
        # A variable can overshoot on the way from one population to the next, there and back.
        inputs = (*self._inputs, *(self._inputs[-2::-1] or self._inputs))
        stays = (0, *[round(LONGEST_STAY / inputs[0].dt) + 1] * (len(inputs) - 1))
        way = self.transient(History(inputs, stays, None, is_mixed=True), level)
        return CommonChains([way.chain(k) for k in range(len(self._inputs))])
