"""A neuron of a joint system before any reduction: the full-order model."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from .. import tuning
from .._resources import TooLargeError, check_memory
from ..inputs.jumps import Share
from ..inputs.streams import ONCE, Stream
from ..inputs.wiring import DrivenNeuron
from ..neuron.conditional_step import ConditionalStep, Expansion, conditional_step
from ..neuron.kronecker_chain import KroneckerChain
from ..neuron.level import Level
from ..neuron.matrix_chain import MatrixChain
from ..neuron.protocol import NeuronChain
from ..tensor.solvers.large_chain import LargeChain
from ..tensor.solvers.marginal_chain import MarginalChain
from ..tuning import Fitted
from .modes import Mode

# mV. A typical driving force, to weigh conductances against currents.
DRIVING_FORCE: Fitted[float] = 30.0
# Among unequal neurons, a step drops only this share of the usual variance; in larger groups, each
# further term costs too much.
AMONG_OTHERS: Fitted[float] = 0.02
# Groups of shared input within this factor of each other need no tighter truncation.
EVEN_GROUPS: Fitted[float] = 3.0
# Low-rank Gramians. In the norm of a step's terms, this share of the weight is spread evenly.
EVEN_SHARE: Fitted[float] = 0.02


class Member(NamedTuple):
    """A neuron at some `level`, with its input split as a subsystem splits it.

    Each of its `shares` has `budget` outcomes at most. It does not name its partners, so that work
    on it serves with any of them.
    """

    neuron: DrivenNeuron
    level: Level
    private: tuple[Stream, ...]
    shares: tuple[Share, ...]
    budget: int
    among_others: bool

    @property
    def strictness(self) -> float:
        """A factor on the share of its step's variance that may be dropped.

        For equal neurons the truncation error is quadratic in what is dropped. A partner that
        fires more rarely, though, depends on just the rare events that this neuron would drop.
        """
        return self.evenness * (AMONG_OTHERS if self.among_others else 1.0)

    @property
    def evenness(self) -> float:
        """How much tighter to truncate, so that the weakest group is not lost beside the others."""
        if len(self.shares) < 2:
            return 1.0
        variances = [share.variance(self.budget) for share in self.shares]
        return float(np.clip(EVEN_GROUPS * min(variances) / max(variances), 1e-4, 1.0))

    @property
    def twin_sharing(self) -> float:
        """The factor on what it shares with a twin, which would coalesce if it shared all."""
        if any(share.p_copy < 1 for share in self.shares) or not self.shares:
            return 1.0
        private = _power(self.private) / _power(self.neuron.streams)
        least = max(0.5 * (1 - self.neuron.input_correlation), 0.002)
        return min(1.0, (1 - least) / max(1 - private, 1e-9))


class FullModel:
    """A `member` on the states of `chain`, whose `mode` drops a share `tol` of the step's variance.

    It is weighed by its stationary distribution, or on its way in time by an `occupation` (n,).
    """

    def __init__(
        self, member: Member, chain: NeuronChain, tol: float, occupation: np.ndarray | None = None
    ) -> None:
        self.member, self.chain, self._tol, self._occupation = member, chain, tol, occupation
        self._weighed_as = chain

    @property
    def footprint(self) -> float:
        """About the bytes that it keeps alive."""
        return self.mode.footprint if "mode" in vars(self) else 0.0

    def conditional_step(self) -> ConditionalStep:
        """Return how its step depends on what it shares, which must be something."""
        member = self.member
        return conditional_step(
            cast(MatrixChain, self.chain), member.private, member.shares, member.budget
        )

    def expansion(self, size: int, of: Any) -> Expansion:
        """Return ``of(conditional_step())``, or if it shares nothing, no matrices of `size`."""
        if self.member.shares:
            return of(self.conditional_step())
        return Expansion(np.zeros((0, size, size)), np.zeros(0), np.zeros(0))

    @cached_property
    def mode(self) -> Mode:
        """The neuron as an unreduced mode."""
        chain: Any = self.chain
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
        weighed: Any = self._weighed_as
        scale = weighed.scaling if masses is None else masses**-0.5
        fixed = scale * (weighed.stationary if masses is None else masses)
        marginal = MarginalChain(scale[:, None] * chain.dense_mean / scale, fixed, 1 / scale)
        expansion = self.expansion(size, lambda step: step.expansion(scale, self._tol))
        return Mode(chain, marginal, *expansion, 1 / scale, scale)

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

    def steps(self, outcomes: np.ndarray, weights: np.ndarray) -> Any:
        """Return its step in each of `outcomes` on its states, with nothing dropped.

        They are an array (count, n, n), or for many states a list of sparse matrices.
        """
        chain = cast(MatrixChain, self.chain)
        count, is_dense = len(outcomes), chain.size <= tuning.SMALL_MESH
        if not self.member.shares:
            if isinstance(chain.mean, np.ndarray):
                return np.broadcast_to(chain.mean, (count, *chain.mean.shape))
            return [chain.mean] * count
        step = self.conditional_step()
        table, mixtures = step.table, step.per_outcome(step.mixtures)[outcomes]
        job = f"An operator of {count} terms on {chain.size} states"
        check_memory(24.0 * count * len(table.rows), job, "Take a coarser mesh or a looser tol.")
        if is_dense:
            return table.dense(mixtures @ table.values) + chain.constant.toarray()
        return [table.sparse(mixture @ table.values) + chain.constant for mixture in mixtures]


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
    def mode(self) -> Mode:
        chain, member, ones = self.chain, self.member, np.ones(self.chain.size)
        if self._occupation is None:
            marginal = LargeChain(chain.stationary_powers(), chain.stationary, ones)
        else:
            marginal = LargeChain(chain.powers(), self._occupation, ones)
        weights = self.likelihood + EVEN_SHARE * chain.uniform
        found = chain.expansion(member.private, member.shares, member.budget, weights, self._tol)
        return Mode(chain, marginal, *found, ones, ones)

    def steps(self, outcomes: np.ndarray, weights: np.ndarray) -> Any:
        if not self.member.shares:
            return [self.chain.view().step] * len(outcomes)
        return self.mode.mixed(self.mode.rows(outcomes), weights)


def full_model(
    member: Member, chain: NeuronChain, tol: float, occupation: np.ndarray | None = None
) -> FullModel:
    """Return the `FullModel` of the kind that `chain` needs."""
    kind = LargeModel if isinstance(chain, KroneckerChain) else FullModel
    return kind(member, chain, tol, occupation)


def _power(streams: Sequence[Stream]) -> float:
    total = 0.0
    for stream in streams:
        mean, variance = stream.amplitude._moments() if stream.amplitude else (1.0, 0.0)
        force = 1.0 if stream.reversal is None else DRIVING_FORCE
        square = variance + mean**2 * (stream.events != ONCE)
        total += stream.events * (stream.weights[0] * force) ** 2 * square
    return total
