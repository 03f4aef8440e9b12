"""The transition operator of several neurons, as a mean over the outcomes s of the shared input.

    M = Σ_s p(s) · A_1(s) ⊗ … ⊗ A_N(s)

A_i(s) is the transition matrix of neuron i in that outcome. `Coupling` can write this sum in four
ways, among which `costs` chooses.
"""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
import opt_einsum

from .. import tuning
from .._resources import check_memory
from ..inputs.jumps import Share, shares
from ..inputs.wiring import Subsystem, decorrelation
from ..neuron.level import Level
from ..neuron.protocol import NeuronChain
from ..reduction.full_model import FullModel, Member
from ..reduction.modes import Mode
from ..reduction.twins import Twins, pair_operators, terms_for
from ..tensor.linalg import outer, svd
from ..tensor.operators.kronecker import SumOfKronecker
from ..tensor.operators.network import KroneckerNetwork
from ..tensor.operators.quadrature import Rule, shortest_rule
from ..tuning import Fitted

# In the norm in which terms are dropped, the rarest outcome's square may grow by e to this power
# from three modes to all. Without that bound, a rare large jump hides all other outcomes among ten
# neurons, whose pairs are then wrong by 750 tol. With 1, a fourth cumulant's error grows tenfold.
RARE_OUTCOME_EXPONENT: Fitted[float] = 8.0


class Coupling(NamedTuple):
    """The groups of shared input that each neuron is in, and their outcomes' `probabilities`.

    An outcome of all groups together is known by its number, in C order. `decorrelation` is 1 − c
    for the most correlated neurons.
    """

    memberships: tuple[tuple[int, ...], ...]
    probabilities: dict[int, np.ndarray]
    decorrelation: float

    @property
    def outcomes(self) -> int:
        """The number of outcomes."""
        return prod(map(len, self.probabilities.values()))

    def keeping(self, positions: Sequence[int]) -> "Coupling":
        """Return the coupling of some of the neurons."""
        kept = tuple(self.memberships[k] for k in positions)
        groups = {g: self.probabilities[g] for g in sorted(set().union(*kept))}
        return Coupling(kept, groups, self.decorrelation)

    def listed(self, models: Sequence[FullModel]) -> SumOfKronecker:
        """Return one term for each outcome. Equal `models` share their matrices."""
        outcomes, weights = np.arange(self.outcomes), outer(self.probabilities.values()).ravel()
        keys = list(zip(models, self.memberships, strict=True))
        found = {key: key[0].steps(self._within(key[1], outcomes), weights) for key in set(keys)}
        return SumOfKronecker._trusted(weights, [found[key] for key in keys])

    def quadrature(self, modes: Sequence[Mode], tol: float) -> SumOfKronecker:
        """Return a few terms whose sum is within `tol` of that over all outcomes."""
        check_memory(
            8.0 * self.outcomes * (1000 + sum(len(mode.variances) for mode in modes)),
            f"The operator of {len(modes)} neurons in {len(self.probabilities)} shared groups",
            "Ask for at most four of them at once.",
        )
        probabilities = outer(self.probabilities.values()).ravel()
        likely = np.flatnonzero(probabilities > 1e-16)
        keys = list(zip(modes, self.memberships, strict=True))
        rows = {key: key[0].rows(self._within(key[1], likely)) for key in set(keys)}
        # At this scale the coupling and the independent part weigh alike, for any number of modes.
        scales = {x: np.sqrt(0.5 * len(modes) * x.variances.sum() + 1e-300) for x in modes}
        # But a rare outcome's norm then grows exponentially with that number, and hides all others.
        largest = max(np.sum((own / scales[x]) ** 2, axis=1).max() for (x, _), own in rows.items())
        damping = max(1.0, (len(modes) - 3) * largest / RARE_OUTCOME_EXPONENT)
        scales, tol = {x: damping**0.5 * own for x, own in scales.items()}, tol / damping
        given = {key: _with_ones(own / scales[key[0]]) for key, own in rows.items()}
        rule = shortest_rule(Rule(probabilities[likely], [given[key] for key in keys]), tol)
        weights = rule.weights / rule.weights.sum()
        found = {
            (mode, groups): mode.mixed(scales[mode] * own[:, 1:], weights)
            for (mode, groups), own in dict(zip(keys, rule.coordinates, strict=True)).items()
        }
        return SumOfKronecker._trusted(weights, [found[key] for key in keys])

    def network(self, modes: Sequence[Mode]) -> KroneckerNetwork:
        """Sum the outcomes into a core, which ties the modes' directions together."""
        stacks = [mode.stack(np.ones(len(mode.variances))) for mode in modes]
        return KroneckerNetwork(self._core(modes), stacks)

    def diagonalised(
        self, modes: Sequence[Mode], tol: float
    ) -> tuple[SumOfKronecker, SumOfKronecker]:
        """Return the fewest terms for two modes, by the SVD of their core; and a rough operator."""
        first, second = modes
        if first is second and len(set(self.memberships)) == 1:  # the core is diagonal already
            twins = Twins(first, 1.0, self.decorrelation)
            return twins.operator, twins.rough
        core = self._core(modes)[1:, 1:]
        left, values, right = svd(core) if core.size else (core[:, :0], np.zeros(0), core[:0])
        count = terms_for(values, tol)
        roots = np.sqrt(values[:count, None])
        stacks = [first.stack(roots * left.T[:count]), second.stack(roots * right[:count])]
        return pair_operators(values[:count], stacks, self.decorrelation)

    def _within(self, groups: tuple[int, ...], outcomes: np.ndarray) -> np.ndarray:
        """Return the numbers that `outcomes` have when only `groups` are counted."""
        found, stride = np.zeros_like(outcomes), self.outcomes
        for group, own in self.probabilities.items():
            stride //= len(own)
            found = found * len(own) + outcomes // stride % len(own) if group in groups else found
        return found

    def _core(self, modes: Sequence[Mode]) -> np.ndarray:
        """Return the mixed moments of the coefficients, of shape (1 + R_1, …, 1 + R_N)."""
        operands: list[object] = [x for g, own in self.probabilities.items() for x in (own, [g])]
        for k, (mode, groups) in enumerate(zip(modes, self.memberships, strict=True)):
            operands += [_with_ones(mode.coefficients), [*groups, -1 - k]]
        return opt_einsum.contract(*operands, [-1 - k for k in range(len(modes))])


def couple(
    subsystem: Subsystem, levels: Sequence[Level], chains: Sequence[NeuronChain], order: int = 2
) -> tuple[list[Member], Coupling]:
    """Return each neuron with the input that it shares, on its entry of `levels`; and the ties.

    The result will be read for spikes of up to `order` different neurons at once.
    """
    found: list[dict[int, Share]] = [{} for _ in subsystem.neurons]
    for g, group in enumerate(subsystem.groups):
        routes = tuple(chains[k].routes(group.streams, at) for at, k in enumerate(group.members))
        for k, share in zip(group.members, shares(group.streams, routes), strict=True):
            found[k][g] = share
    # A neuron's outcomes are the product of its groups', so several groups get fewer each.
    quota = max(chain.atoms for chain in chains)
    if (groups := max(map(len, found))) > 1:
        quota = max(level.atoms for level in levels) // (2 * groups - 1)
    # For a pair of equal neurons, the error is just the variance that is dropped. But a rare event
    # counts with one more power of its size for each further neuron that it makes fire, and it may
    # be all that makes a quieter partner fire.
    is_mixed = len(set(subsystem.neurons)) > 1 and len(found) <= tuning.MAX_STRICT_NEURONS
    rare_power = max(order - 2, int(is_mixed))
    members = [
        Member(neuron, level, private, tuple(own.values()), quota, rare_power)
        for neuron, level, private, own in zip(
            subsystem.neurons, levels, subsystem.private, found, strict=True
        )
    ]
    probabilities = {
        g: found[group.members[0]][g].latent.law(quota).masses
        for g, group in enumerate(subsystem.groups)
    }
    coupling = Coupling(tuple(map(tuple, found)), probabilities, decorrelation(subsystem.neurons))
    return members, coupling


def _with_ones(coefficients: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ones((*coefficients.shape[:-1], 1)), coefficients], axis=-1)
