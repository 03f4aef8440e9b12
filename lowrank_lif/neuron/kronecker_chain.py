"""A chain of several variables, whose transition operator is held in factors.

Its states are the product of one axis for each variable. A step first moves all variables as their
equations say, which is a sparse matrix, and the same in every step. Then events arrive, each at one
variable's port. That is a small matrix along each axis, so shared input acts on those alone.
"""

from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from functools import cached_property
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._resources import check_memory
from ..inputs.jumps import Share
from ..inputs.streams import Stream
from ..inputs.wiring import DrivenNeuron
from ..tensor.operators.factored import Applied, FactoredStack, FactoredStep
from ..tensor.solvers.large_chain import LargePowers
from ..tuning import Fitted
from .chain_view import Chain
from .conditional_transition import Expansion, conditional_transition
from .level import UNIFORM_SHARE, Level
from .matrix_chain import MatrixChain
from .protocol import NeuronChain

# The private share of the input, 1 − c, below which the cells near threshold and the dropped
# Hankel singular values shrink in proportion to it. Without that, pairs at c = 0.9 take one or two
# levels more, or stop with the peak of their covariance still off.
TIGHTENS_BELOW: Fitted[float] = 0.3
# The private share at which that shrinking ends. Without it, states and ranks would pass their
# limits on the first level as c nears 1.
TIGHTEST_AT: Fitted[float] = 0.08
# The time steps in one iteration of a Krylov solver, as a share of the chain's time constant. With
# fewer, orthogonalising takes most of the time; with more, steps are spent on modes that have died.
STRIDE: Fitted[float] = 0.15
# The norm of the stationary residual, as a share of the aim times the rate. Slow adaptation
# magnifies a residual by the spikes in its time constant, which may be hundreds.
RESIDUAL_SHARE: Fitted[float] = 1e-3
# What a sum over later steps may leave out in each state, as a share of the error that it is
# allowed. At 0.1, an adjoint solution misses slow adaptation, and is up to 14 times too small.
SETTLED: Fitted[float] = 1e-2


class Port(NamedTuple):
    """The transition along one axis, for any events that arrive at the port `number`.

    It need not be square, so it is the upper right block of `chain`'s matrix, with so many `rows`.
    """

    number: int
    chain: MatrixChain
    rows: int

    def block(self, matrices: np.ndarray) -> np.ndarray:
        """Cut its block out of `matrices` (..., size, size) on the states of `chain`."""
        return np.ascontiguousarray(matrices[..., : self.rows, self.rows :])


class KroneckerChain(NeuronChain):
    """The sparse `drifts`, and then one of `ports` or nothing along each axis of `sizes`."""

    def __init__(
        self,
        neuron: DrivenNeuron,
        level: Level,
        sizes: Sequence[int],
        spiking: np.ndarray,
        drifts: Sequence[csr_array],
        ports: Sequence[Port | None],
    ) -> None:
        super().__init__(neuron, level, prod(sizes), spiking)
        self.sizes, self.ports = tuple(sizes), ports
        self.mean = self._mean(drifts)
        self.stride = int(np.clip(STRIDE * self.time_constant, 1, 1000))

    def _mean(self, drifts: Sequence[csr_array]) -> FactoredStep:
        factors = [port and port.block(port.chain.dense_mean) for port in self.ports]
        return FactoredStep(drifts, factors, self.sizes)

    def under(self, streams: tuple[Stream, ...]) -> "KroneckerChain":
        found = copy(self)  # it keeps a stationary state that is known, which weighs its errors
        found.ports = [
            port and port._replace(chain=port.chain.under(self.arriving(streams, port.number)))
            for port in self.ports
        ]
        found.mean = found._mean(self.mean.drifts)
        return found

    @abstractmethod
    def arriving(self, streams: tuple[Stream, ...], port: int) -> tuple[Stream, ...]:
        """Return those of its own `streams` that arrive at `port`, as its chain has them."""

    @property
    @abstractmethod
    def uniform(self) -> np.ndarray:
        """(n,) A positive distribution that is spread evenly over its states."""

    @property
    @abstractmethod
    def guess(self) -> np.ndarray:
        """(n,) A distribution near the stationary one, from which the solver starts."""

    @property
    def step_cost(self) -> int:
        return 100 * len(self.mean.drifts) + sum(self.sizes)  # sparse products are ten times slower

    def view(self) -> Chain:
        return _Assembled(self)

    @cached_property
    def stationary(self) -> np.ndarray:
        return self._solved(RESIDUAL_SHARE)

    def _solved(self, share: float) -> np.ndarray:
        """Return the stationary distribution, to a residual of this `share` of aim times rate."""
        # The residual must be small beside the rate, which is known only afterwards.
        found, rate, powers = self.guess / self.guess.sum(), np.inf, self._powers(self.mean, 0.0)
        while rate > (seen := max(abs(found @ self.spike), 1e-3 * min(rate, 0.1), 1e-12)) * 3:
            goal = share * min(self.level.accuracy, 1e-4) * (rate := seen)
            found = found + powers.solve(self.mean @ found - found, goal)
        return found / found.sum()

    def _rough_adjoint(self, functional: np.ndarray) -> np.ndarray:
        """Return what a start from each state adds to the sum of `functional` over later steps.

        It is good to about one digit, which is enough to weigh an error.
        """
        source = functional - functional @ self.stationary
        goal = SETTLED * abs(float(functional @ self.stationary)) * self.size**0.5
        return self._powers(self.mean.T, 0.0).solve(source, goal)

    def powers(self) -> LargePowers:
        return self._powers(self.mean, 1e-3 / self.time_constant)

    def stationary_powers(self) -> LargePowers:
        """Return `powers`, followed far enough for results of the size of its rate."""
        return self._powers(self.mean, max(self.rate, 1e-9))

    def taboo(self) -> LargePowers:
        step, stays = self.mean, 1 - self.spike
        matrix = Applied(
            lambda x: step @ (x.T * stays).T, lambda x: (x.T @ step * stays).T, self.size
        )
        return self._powers(matrix, max(self.rate, 1e-9) ** 1.5)

    def _powers(self, matrix: Applied, scale: float) -> LargePowers:
        return LargePowers(matrix, self.stride, SETTLED * self.level.accuracy * scale)

    def spread_out(self, masses: np.ndarray, lasting: bool) -> np.ndarray:
        share = min(max(self.rate, 1e-14) * self.time_constant, 1.0) if lasting else 1.0
        return np.abs(masses) + UNIFORM_SHARE * share * self.uniform

    def expansion(
        self,
        private: tuple[Stream, ...],
        shares: tuple[Share, ...],
        quota: int,
        weights: np.ndarray,
        tol: float,
    ) -> Expansion:
        """Expand it over the shared outcomes, as `ConditionalTransition.expansion` does.

        Each port is expanded on its own, in the norm of the positive distribution `weights`.
        Ports receive different streams, so the products of their terms are uncorrelated too.
        """
        shape = [len(share.latent.law(quota).masses) for share in shares]
        options = []  # for each axis: a factor, its coefficients, and its share of the variance
        for axis, (port, mean) in enumerate(zip(self.ports, self.mean.factors, strict=True)):
            options.append([(mean, np.ones(shape), 1.0)])
            own = tuple(share.at(port.number) for share in shares) if port else ()
            if port and any(np.any(share.loadings) for share in own):
                masses = np.moveaxis(weights.reshape(self.sizes), axis, 0).reshape(port.rows, -1)
                scale = port.chain.spread_out(masses.sum(axis=1), False) ** -0.5
                step = conditional_transition(
                    port.chain, self.arriving(private, port.number), own, quota
                )
                directions, coefficients, variances = step.expansion(scale, tol)
                ratios = port.block(scale[:, None] / scale)
                options[-1] += zip(
                    port.block(directions) / ratios * np.linalg.norm(mean * ratios),
                    np.moveaxis(coefficients, -1, 0) / np.linalg.norm(mean * ratios),
                    variances / np.sum((mean * ratios) ** 2),
                    strict=True,
                )
        totals = [sum(share for *_, share in own[1:]) for own in options]
        least = tol * min((total for total in totals if total), default=0.0)
        terms = []
        for picks in list(product(*(range(len(own)) for own in options)))[1:]:
            factors, rows, parts = zip(*map(list.__getitem__, options, picks), strict=True)
            if np.count_nonzero(picks) == 1 or prod(parts) > least:
                terms.append((prod(parts), factors, prod(rows)))
        terms.sort(key=lambda term: -term[0])
        coefficients = np.moveaxis(np.reshape([x for *_, x in terms], (len(terms), *shape)), 0, -1)
        stack = FactoredStack(self.mean, [factors for _, factors, _ in terms])
        return Expansion(stack, coefficients, np.array([variance for variance, *_ in terms]))


class _Assembled(Chain):
    """A neuron's Markov chain with further variables, as `State.chain` returns it."""

    def __repr__(self) -> str:
        return f"<Chain: {' × '.join(map(str, self._chain.sizes))} states>"

    @property
    def step(self) -> csr_array:
        """The whole transition matrix, averaged over the input."""
        job = f"The step of {self._chain.size} states, written out,"
        check_memory(40.0 * self._chain.mean.filling, job, "Take a looser tol.")
        return self._chain.mean.assembled()


def tightening(neuron: DrivenNeuron) -> float:
    """Return a factor on what a large chain may neglect. A pair magnifies that by 1 / (1 − c)."""
    private = max(1 - neuron.input_correlation, TIGHTEST_AT)
    return min(private / TIGHTENS_BELOW, 1.0)
