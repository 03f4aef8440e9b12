"""One neuron as a mode of a joint tensor: its step in some basis, as a function of the scenario."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._resources import TooLargeError, check_memory
from ..neuron.conditional_step import ConditionalStep, principal_axes
from ..neuron.voltage.chain import NeuronChain
from ..tensor.solvers.marginal import MarginalChain

_MOST_ENTRIES = 6e7


@dataclass(frozen=True, eq=False)
class Mode:
    """In scenario s the step is ``marginal.matrix + Σ_a coefficients[s, a] · directions[a]``.

    `trial` takes coordinates to the chain's states, and ``test.T`` takes them back. Without
    reduction both are diagonal, and are held as vectors. `variances` are the coefficients' own.
    """

    chain: NeuronChain
    marginal: MarginalChain
    directions: np.ndarray
    coefficients: np.ndarray
    variances: np.ndarray
    trial: np.ndarray
    test: np.ndarray

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.marginal.matrix)

    @property
    def footprint(self) -> float:
        """About the bytes that it keeps alive, once the powers of its step are known."""
        return 8.0 * self.size**2 * (len(self.variances) + 20) + 2e6

    def to_states(self) -> np.ndarray:
        """Return `trial` as a matrix."""
        return np.diag(self.trial) if self.trial.ndim == 1 else self.trial

    def observe(self, functions: np.ndarray) -> np.ndarray:
        """Write functions of the state (the last axis) as functionals on the coordinates."""
        return functions * self.trial if self.trial.ndim == 1 else functions @ self.trial

    def represent(self, masses: np.ndarray) -> np.ndarray:
        """Write distributions over the states (the last axis) in the coordinates."""
        return masses * self.test if self.test.ndim == 1 else masses @ self.test

    def transfer(self, old: "Mode") -> np.ndarray:
        """Return the map from another mode of this neuron, which keeps mass and fixed point."""
        same = self.chain is old.chain
        states = old.to_states() if same else old.observe(self.chain.projection(old.chain))
        move = self.represent(states.T).T
        gap = self.marginal.stationary - move @ old.marginal.stationary
        return move + np.outer(gap, old.marginal.mass)

    @cached_property
    def spike(self) -> np.ndarray:
        """The functional that gives the probability of having fired in this step."""
        return self.observe(np.eye(1, self.chain.size, self.chain.fired)[0])

    @cached_property
    def fired(self) -> np.ndarray:
        """The state of having fired in this step."""
        return self.represent(np.eye(1, self.chain.size, self.chain.fired)[0])

    @cached_property
    def rate(self) -> float:
        """The stationary probability of a spike in one step."""
        return float(self.spike @ self.marginal.stationary)

    @cached_property
    def conserves(self) -> bool:
        """Whether every scenario's step keeps the mass, as a one-sided projection does not."""
        mass = self.marginal.mass
        losses = np.append(mass @ self.marginal.matrix - mass, mass @ self.directions)
        return bool(np.abs(losses).max() < 1e-9 * np.abs(mass).max())

    def recompressed(self, weights: np.ndarray, tol: float) -> "Mode":
        """Keep fewer directions, judging entry (i, j) by ``weights[i] · weights[j]``."""
        if not len(self.variances):
            return self
        spreads = np.sqrt(self.variances)
        entries = (self.directions * np.outer(weights, weights)).reshape(len(spreads), -1)
        entries = entries * spreads[:, None]
        variances, axes = principal_axes(entries @ entries.T, tol)
        mixtures = axes.T * spreads / np.sqrt(variances)[:, None]
        return replace(
            self,
            directions=np.tensordot(mixtures, self.directions, axes=1),
            coefficients=self.coefficients @ (axes * np.sqrt(variances) / spreads[:, None]),
            variances=variances,
        )


def full_mode(chain: NeuronChain, conditional_step: ConditionalStep | None, tol: float) -> Mode:
    """Return the unreduced mode, dropping a share `tol` of the step's variance."""
    size, scaling = chain.size, chain.scaling
    check_memory(
        8.0 * size**2 * (30 if conditional_step is None else 150),
        f"A neuron of {size} states, not reduced,",
        'Take a coarser mesh, or reduce it, as with basis="right_singular", rank=50.',
    )
    marginal = MarginalChain(
        scaling[:, None] * chain.dense_mean / scaling, scaling * chain.stationary, 1 / scaling
    )
    directions, coefficients, variances = np.zeros((0, size, size)), np.zeros(0), np.zeros(0)
    if conditional_step is not None:
        entries, coefficients = conditional_step.directions(scaling, tol)
        if len(entries) * size**2 > _MOST_ENTRIES:
            raise TooLargeError(
                f"A neuron's step has {len(entries)} terms on {size} states, past the limit of "
                f"{_MOST_ENTRIES:.0e} entries. Take a looser tol or a coarser mesh."
            )
        directions = conditional_step.parts.dense(entries)
        variances = np.tensordot(
            conditional_step.probabilities, coefficients**2, conditional_step.probabilities.ndim
        )
    return Mode(chain, marginal, directions, coefficients, variances, 1 / scaling, scaling)


def projected(mode: Mode, trial: np.ndarray, test: np.ndarray) -> Mode:
    """Reduce an unreduced mode, by bases whose first vectors are its fixed point and its mass."""
    first = np.eye(1, trial.shape[1])[0]
    return replace(
        mode,
        marginal=MarginalChain(test.T @ mode.marginal.matrix @ trial, first, first),
        directions=test.T @ (mode.directions @ trial),
        trial=mode.trial[:, None] * trial,
        test=mode.test[:, None] * test,
    )
