"""Some neurons of a `Composite`, and then the user's modes, as a system in dense coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import tuning
from ..joint.assembly import Coupling
from ..joint.interacting import InteractingSystem
from ..neuron.level import UNIFORM_SHARE
from ..reduction.balancing import stabilised
from ..reduction.modes import Mode
from ..tensor.linalg import dense, each_once
from ..tensor.operators.kronecker import KroneckerOperator, SumOfKronecker
from ..tensor.operators.terms import Family
from ..tensor.solvers.dense_solver import FixedPointSolver
from ..tensor.solvers.marginal_chain import MarginalChain
from ..tuning import Limit

# The rounds in which each mode's chain is solved in the mean field of the others. Those chains only
# precondition the solver, so they need not converge.
MEAN_FIELD_ROUNDS: Limit[int] = 3


@dataclass(frozen=True, eq=False)
class UsersMode(Mode):
    """A mode that the user has added. It has no neuron's chain, and no spikes."""

    chain: None  # type: ignore[assignment]

    def spiking_part(self, states: np.ndarray, transposed: bool = False) -> np.ndarray:
        return np.zeros_like(states)

    def transfer(self, old: Mode) -> np.ndarray:
        if old.size == self.size:
            return np.diag(self.test * old.trial)
        return np.outer(self.marginal.stationary, old.marginal.mass)


class Projected(NamedTuple):
    """A `mode` with its factor in each term, (terms, r, r)."""

    mode: Mode
    factors: np.ndarray

    @classmethod
    def of(cls, mode: Mode, factors: Family) -> "Projected":
        """Write `factors`, which act on the states, in the coordinates of `mode`."""
        if mode.trial.ndim == 1:
            return cls(mode, np.array(each_once(dense, factors)) * np.outer(mode.test, mode.trial))
        return cls(mode, np.array(each_once(lambda x: mode.test.T @ (x @ mode.trial), factors)))

    @classmethod
    def of_users(cls, factors: Family) -> "Projected":
        """Return a mode of the user's, on all its states."""
        ones = np.ones(size := factors[0].shape[0])
        marginal = MarginalChain(np.eye(size), ones / size, ones)
        unshared = np.zeros((0, size, size)), np.zeros(0), np.zeros(0)
        return cls.of(UsersMode(None, marginal, *unshared, ones, ones), factors)

    def shares(self) -> np.ndarray:
        """Return the mass that each factor leaves of the mode's stationary distribution."""
        return self.factors @ self.mode.marginal.stationary @ self.mode.marginal.mass

    def in_field(self, weights: np.ndarray) -> "Projected":
        """Return it with the sum of its factors under these `weights` as its own chain."""
        matrix, old = np.tensordot(weights, self.factors, 1), self.mode.marginal
        if self.mode.dropped:  # a reduced chain can be unstable; the preconditioner must not be
            own = MarginalChain(matrix, old.stationary, old.mass)
            matrix = stabilised(replace(self.mode, marginal=own)).dense_marginal.matrix
        # It is the mean over 1 / SINGULAR steps from the old state, which exists for any chain.
        shifted = np.eye(len(matrix)) * (1 + 1 / tuning.SINGULAR) - matrix
        fixed = np.linalg.solve(shifted, old.stationary)
        marginal = MarginalChain(matrix, fixed / (old.mass @ fixed), old.mass)
        return self._replace(mode=replace(self.mode, marginal=marginal))

    def weighed(self) -> "Projected":
        """Scale a mode of the user's so that its rare states count, as those of neurons do."""
        if not isinstance(mode := self.mode, UsersMode):
            return self
        fixed = mode.marginal.stationary
        trial = np.sqrt(np.abs(fixed) + UNIFORM_SHARE / len(fixed))
        ratios = trial / trial[:, None]
        marginal = MarginalChain(mode.dense_marginal.matrix * ratios, fixed / trial, trial)
        found = replace(mode, marginal=marginal, trial=trial, test=1 / trial)
        return Projected(found, self.factors * ratios)


def in_mean_field(weights: np.ndarray, parts: Sequence[Projected]) -> list[Projected]:
    """Give each of `parts` its chain in the mean field of the others. Equal ones stay one."""
    found = list(parts)
    for _ in range(MEAN_FIELD_ROUNDS):
        for k in reversed(range(len(found))):  # the user's modes first, as they start from nothing
            if all(part is not found[k] for part in found[k + 1 :]):
                shares = [part.shares() for j, part in enumerate(found) if j != k]
                old, new = found[k], found[k].in_field(weights * np.prod(shares, axis=0))
                found = [new if part is old else part for part in found]
    return [part.weighed() for part in found]


class CompositeSystem(InteractingSystem):
    """The sum of the `parts`' factors under `weights`. Those at `acting` act on other modes."""

    _not_unique = (
        "This joint step has no unique stationary state, or none that double precision can find: "
        "where its modes end up depends on where they start. Connect their states by higher "
        "rates, or give the neurons private input."
    )

    def __init__(
        self, weights: np.ndarray, parts: Sequence[Projected], acting: Sequence[int], tol: float
    ) -> None:
        super().__init__(Coupling(((),) * len(parts), {}, 1.0), [x.mode for x in parts], tol)
        self._weights, self._projected = weights, parts
        self._users = [k for k, mode in enumerate(self.modes) if isinstance(mode, UsersMode)]
        self._acting = list(acting)

    @property
    def footprint(self) -> float:
        return super().footprint + sum(part.factors.nbytes for part in self._projected)

    @property
    def neurons(self) -> range:
        return range(len(self.modes) - len(self._users))

    @property
    def has_loop(self) -> bool:
        return bool(self._acting) or len(self._users) > 1

    @property
    def _may_last(self) -> bool:
        exact = sum(not mode.chain or mode.chain.is_exact for mode in self.modes)
        return self.has_loop or exact > 1 or not all(x.marginal.mixes for x in self.modes)

    @cached_property
    def _operators(self) -> tuple[KroneckerOperator, KroneckerOperator | None]:
        found = SumOfKronecker._trusted(self._weights, [x.factors for x in self._projected])
        # Only round-off is dropped, as a term of tiny weight may be all that joins two states.
        return found._compressed(1e-14), None

    @cached_property
    def solver(self) -> FixedPointSolver:
        return FixedPointSolver(self.operator, [mode.dense_marginal for mode in self.modes])

    def upstream(self, positions: Sequence[int]) -> list[int]:
        return sorted({*positions, *self._acting, *self._users})

    def is_reached(self, position: int) -> bool:
        return True

    def keeping(self, positions: Sequence[int]) -> "CompositeSystem":
        """Return the system of some modes, which must include all that act on others."""
        if (key := tuple(positions)) == tuple(range(len(self.modes))):
            return self

        def make() -> CompositeSystem:
            gone = [part.shares() for k, part in enumerate(self._projected) if k not in key]
            kept, acting = [self._projected[k] for k in key], list(map(key.index, self._acting))
            return CompositeSystem(self._weights * np.prod(gone, axis=0), kept, acting, self.tol)

        return self._parts(key, make)
