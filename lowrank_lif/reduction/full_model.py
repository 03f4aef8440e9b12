"""A neuron of a joint system before any reduction: the full-order model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse

from .. import tuning
from .._resources import TooLargeError, check_memory
from ..inputs.jumps import Share
from ..inputs.streams import ONCE, Stream
from ..inputs.wiring import DrivenNeuron
from ..neuron.conditional_transition import ConditionalTransition, Expansion, conditional_transition
from ..neuron.kronecker_chain import KroneckerChain
from ..neuron.level import Level
from ..neuron.matrix_chain import MatrixChain
from ..neuron.protocol import NeuronChain
from ..tensor.solvers.large_chain import LargeChain
from ..tensor.solvers.marginal_chain import MarginalChain
from ..tuning import Fitted
from .modes import Mode

# The factor on the share of its variance that a transition may drop, where rare shared events count
# for more than their variance. With 1, the covariance of a pair of which one fires rarely is off by
# up to 7 times the level's accuracy, and four levels agree on a third cumulant that misses tol.
RARE_EVENTS: Fitted[float] = 0.02

#: Transition matrices: an array (count, n, n), or for many states a list of sparse ones.
Transitions = np.ndarray | list[scipy.sparse.csr_array]


class Member(NamedTuple):
    """A neuron at some `level`, with its input split as a subsystem splits it.

    Each of its `shares` has `quota` outcomes at most. It does not name its partners, so that work
    on it serves with any of them. They show only in `rare_power`, the power of `RARE_EVENTS`.
    """

    neuron: DrivenNeuron
    level: Level
    private: tuple[Stream, ...]
    shares: tuple[Share, ...]
    quota: int
    rare_power: int

    @property
    def strictness(self) -> float:
        """A factor on the share of its transition's variance that may be dropped."""
        return self.evenness * RARE_EVENTS**self.rare_power

    @property
    def evenness(self) -> float:
        """The variance of its weakest group of shared input, over that of its strongest.

        Truncations are tighter by this factor, so that the weakest group is not lost.
        """
        if len(self.shares) < 2:
            return 1.0
        variances = [share.variance(self.quota) for share in self.shares]
        return float(np.clip(min(variances) / max(variances), 1e-4, 1.0))

    @property
    def twin_sharing(self) -> float:
        """A factor below 1 on its coupling to a twin, if the two would otherwise move as one."""
        if any(share.p_copy < 1 for share in self.shares) or not self.shares:
            return 1.0
        streams, v_th = self.neuron.streams, self.neuron.v_th
        private = _power(self.private, v_th) / (_power(streams, v_th) or 1.0)
        least = max(0.5 * (1 - self.neuron.input_correlation), 0.002)
        return min(1.0, (1 - least) / max(1 - private, 1e-9))


class FullModel:
    """A `member` on all states of `chain`.

    Its `mode` drops a share `tol` of the variance that shared input gives the transition matrix.
    There, states weigh by the stationary distribution, or in a stage by an `occupation` (n,).
    """

    def __init__(
        self, member: Member, chain: NeuronChain, tol: float, occupation: np.ndarray | None = None
    ) -> None:
        self.member, self.chain, self._tol, self._occupation = member, chain, tol, occupation
        self._weighed_as = chain

    @property
    def footprint(self) -> float:
        """About the bytes that it keeps alive."""
        return sum(x.footprint for x in vars(self).values() if isinstance(x, Mode))

    def conditional_transition(self) -> ConditionalTransition:
        """Return how its transition depends on the shared input, of which it must have some."""
        member = self.member
        return conditional_transition(
            cast(MatrixChain, self.chain), member.private, member.shares, member.quota
        )

    def expansion(self, size: int, of: Callable[[ConditionalTransition], Expansion]) -> Expansion:
        """Return ``of(conditional_transition())``; if it shares nothing, no matrices of `size`."""
        if self.member.shares:
            return of(self.conditional_transition())
        return Expansion(np.zeros((0, size, size)), np.zeros(0), np.zeros(0))

    @cached_property
    def mode(self) -> Mode:
        """The neuron as an unreduced mode."""
        chain = cast(MatrixChain, self.chain)
        size, masses = chain.size, self._occupation
        limit = tuning.MAX_JOINT_STATES if masses is None else tuning.MAX_JOINT_EVOLVING_STATES
        if self.member.shares and size > limit:
            raise TooLargeError(
                f"A neuron has {size} states here, and the limit for joint statistics is {limit}. "
                "Take a looser tol, a coarser mesh or fewer states; or reduce it with "
                'basis="right_singular" and a rank.'
            )
        check_memory(
            8.0 * size**2 * (150 if self.member.shares else 30),
            f"A neuron of {size} states, not reduced,",
            'Take a coarser mesh, or reduce it, as with basis="right_singular", rank=50.',
        )
        # Under an occupation's own weights, it and the total mass are one and the same vector.
        weighed = cast(MatrixChain, self._weighed_as)
        scale = weighed.scaling if masses is None else masses**-0.5
        fixed = scale * (weighed.stationary if masses is None else masses)
        marginal = MarginalChain(scale[:, None] * chain.dense_mean / scale, fixed, 1 / scale)
        expansion = self.expansion(size, lambda step: step.expansion(scale, self._tol))
        return Mode(chain, marginal, *expansion, 1 / scale, scale)

    @property
    def dense_mode(self) -> Mode:
        """The neuron as an unreduced mode whose transitions are dense matrices."""
        return self.mode

    def receiving(
        self, member: Member, arrivals: tuple[Stream, ...], tol: float | None = None
    ) -> "FullModel":
        """Return `member` with `arrivals` for its synapses, in this one's coordinates."""
        if self._occupation is None:
            _ = self.chain.stationary  # which the other chain is weighed by
        chain = self.chain.receiving(arrivals)
        member = member._replace(private=member.private + arrivals)
        found = full_model(member, chain, tol or self._tol, self._occupation)
        found._weighed_as = self.chain
        return found

    def steps(self, outcomes: np.ndarray, weights: np.ndarray) -> Transitions:
        """Return its transition in each of `outcomes`, on its states and with nothing dropped."""
        chain = cast(MatrixChain, self.chain)
        count, is_dense = len(outcomes), chain.size <= tuning.SMALL_MESH
        if not self.member.shares:
            if isinstance(chain.mean, np.ndarray):
                return np.broadcast_to(chain.mean, (count, *chain.mean.shape))
            return [chain.mean] * count
        step = self.conditional_transition()
        table, mixtures = step.table, step.per_outcome(step.mixtures)[outcomes]
        job = f"An operator of {count} terms on {chain.size} states"
        check_memory(24.0 * count * len(table.rows), job, "Take a coarser mesh or a looser tol.")
        constant = chain.constant
        if chain.input.is_thinned and not chain.is_positive:
            # Its mean transition has a finer law of the input, and is the mean of these too.
            mean = table.sparse(weights @ mixtures @ table.values)
            constant = scipy.sparse.csr_array(chain.mean - mean)
        if is_dense:
            return table.dense(mixtures @ table.values) + constant.toarray()
        return [table.sparse(mixture @ table.values) + constant for mixture in mixtures]


class LargeModel(FullModel):
    """The full model of a `KroneckerChain`. Its mode's coordinates are its probabilities."""

    chain: KroneckerChain

    @cached_property
    def likelihood(self) -> np.ndarray:
        """(n,) A positive distribution like its own, which weighs the squares of functionals."""
        if self._occupation is not None:
            return self._occupation
        return self.chain.spread_out(self.chain.stationary, True)

    @cached_property
    def marginal(self) -> LargeChain:
        """The chain of its mean transition."""
        chain, ones = self.chain, np.ones(self.chain.size)
        if self._occupation is None:
            return LargeChain(chain.stationary_powers(), chain.stationary, ones)
        return LargeChain(chain.powers(), self._occupation, ones)

    @cached_property
    def mode(self) -> Mode:
        chain, member, ones = self.chain, self.member, self.marginal.mass
        found = chain.expansion(
            member.private, member.shares, member.quota, self.likelihood, self._tol
        )
        return Mode(chain, self.marginal, *found, ones, ones)

    @cached_property
    def dense_mode(self) -> Mode:
        # The solvers' norms weigh each state by its likelihood, as in any other dense mode.
        mode, roots = self.mode, np.sqrt(self.likelihood)
        matrix = self.chain.mean @ np.diag(roots) / roots[:, None]
        marginal = MarginalChain(matrix, mode.marginal.stationary / roots, roots)
        directions = mode.directions @ np.diag(roots) / roots[:, None]
        return replace(mode, marginal=marginal, directions=directions, trial=roots, test=1 / roots)

    def steps(self, outcomes: np.ndarray, weights: np.ndarray) -> Transitions:
        if not self.member.shares:
            return [self.chain.view().step] * len(outcomes)
        return self.mode.mixed(self.mode.rows(outcomes), weights)


def full_model(
    member: Member, chain: NeuronChain, tol: float, occupation: np.ndarray | None = None
) -> FullModel:
    """Return the `FullModel` of the kind that `chain` needs."""
    kind = LargeModel if isinstance(chain, KroneckerChain) else FullModel
    return kind(member, chain, tol, occupation)


def _power(streams: Sequence[Stream], voltage: float) -> float:
    """Return the variance (mV²) of the jumps that `streams` cause in a time step at `voltage`."""
    total = 0.0
    for stream in streams:
        mean, variance = stream.amplitude._moments() if stream.amplitude else (1.0, 0.0)
        force = 1.0 if stream.reversal is None else stream.reversal - voltage
        square = variance + mean**2 * (stream.events != ONCE)
        total += stream.events * (stream.weights[0] * force) ** 2 * square
    return total
