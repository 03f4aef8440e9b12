"""A closed group of neurons at one level: its transition operator and stationary distribution."""

from collections.abc import Sequence
from functools import cached_property
from math import log
from typing import NamedTuple

import numpy as np

from .. import tuning
from .._errors import AccuracyError
from .._memo import Memo
from .._resources import TooLargeError
from ..reduction.modes import Mode
from ..tensor.formats.tensors import Tucker
from ..tensor.linalg import mode_products, outer
from ..tensor.operators.kronecker import KroneckerOperator, SumOfKronecker
from ..tensor.solvers.dense_solver import FixedPointSolver
from .assembly import Coupling
from .costs import cheapest_operator
from .embedded import Embedded


class JointSystem:
    """The transition operator of any number of modes, compressed and solved to about `tol`.

    All that is inexact in it tightens with `tol`, which is relative to the coupling between the
    modes. What the modes themselves leave out is not part of that.
    """

    def __init__(self, coupling: Coupling, modes: Sequence[Mode], tol: float) -> None:
        self.coupling, self.modes, self.tol, self._parts = coupling, tuple(modes), tol, Memo()
        #: A cache for small results that are slow to find from the stationary distribution.
        self.remembered = Memo(tuning.CACHED_ITEMS)

    @property
    def is_independent(self) -> bool:
        """Whether nothing ties its modes together."""
        return not self.coupling.probabilities

    @property
    def neurons(self) -> range:
        """The positions of the modes that are neurons. Any others come after them."""
        return range(len(self.modes))

    @cached_property
    def _operators(self) -> tuple[KroneckerOperator, KroneckerOperator | None]:
        return cheapest_operator(self.coupling, self.modes, 0.5 * self.tol)

    @property
    def operator(self) -> KroneckerOperator:
        """The transition operator, in the modes' coordinates."""
        return self._operators[0]

    @cached_property
    def terms(self) -> SumOfKronecker:
        """The transition operator as a list of terms, which the train solver needs."""
        if isinstance(self.operator, SumOfKronecker):
            return self.operator
        return self.coupling.quadrature(self.modes, 0.5 * self.tol)

    @property
    def footprint(self) -> float:
        """About the bytes that it keeps alive."""
        return 2 * sum(mode.footprint for mode in self.modes)

    @cached_property
    def solver(self) -> FixedPointSolver:
        """The solver for fixed points and resolvents of the transition operator."""
        marginals = [mode.dense_marginal for mode in self.modes]
        periodic = [mode.chain for mode in self.modes if not mode.marginal.mixes]
        if len(periodic) > 1 and not all(chain.is_exact for chain in periodic):
            raise AccuracyError(
                "These neurons fire periodically, so their relative timing depends on how they "
                "started, and they have no unique joint statistics. Give them noisier input."
            )
        return FixedPointSolver(self.operator, marginals, self._operators[1])

    def spike_factors(self, position: int) -> list[np.ndarray]:
        """Return a functional for each mode. Their product gives the firing of one of them."""
        return [x.spike if k == position else x.marginal.mass for k, x in enumerate(self.modes)]

    def step(self, state: np.ndarray) -> np.ndarray:
        """Return `state` (r_1, …, r_N) one time step later."""
        if len(self.modes) == 1:  # a lone mode may be too large for a dense matrix
            return self.modes[0].marginal.matrix @ state
        return self.operator._apply_dense(state)

    def summed(self, state: np.ndarray) -> np.ndarray:
        """Return the sum of `state`, without its mass, over all later time steps."""
        if len(self.modes) == 1:
            chain = self.modes[0].marginal
            return chain.T.summed(state - (chain.mass @ state) * chain.stationary)
        return self.solver.resolvent(self.step(state), self.tol)

    def solve(self, start: np.ndarray | None = None) -> np.ndarray:
        """Return the stationary distribution (r_1, …, r_N), in the modes' coordinates."""
        if self.is_independent:
            return outer(mode.marginal.stationary for mode in self.modes)
        self._require_affordable()
        self.require_unique()
        found = self.solver.stationary(self._residual_tol, start)
        return self._with_exact_marginals(found) if all(m.conserves for m in self.modes) else found

    @property
    def _residual_tol(self) -> float:
        """The tolerance of the stationary solve.

        `tol` allows for an amplification of errors by 1 / (1 − c). The solver measures about the
        root of that by itself, which is therefore taken out here.
        """
        return self.tol / self.coupling.decorrelation**0.5

    def _require_affordable(self) -> None:
        """Refuse a solve that would be too much work."""
        # GMRES gains a factor of e in about √κ iterations, at a condition number κ of 1 / (1 − c).
        iterations = -log(self._residual_tol) / self.coupling.decorrelation**0.5
        if self.solver.affordable_iterations < iterations:
            raise TooLargeError(
                f"A joint distribution of shape {self.operator.input_shape} is past the limit of "
                "about a minute's work at this correlation. Take a looser tol or a lower rank."
            )

    def forgets(self, tol: float) -> bool:
        """Tell whether a random disturbance dies out, solving to `tol`.

        If it does, its changes in all later time steps add up to its negative.
        """
        solver, rng = self.solver, np.random.default_rng(0)
        disturbance = rng.standard_normal(solver.mass.shape)
        disturbance -= np.vdot(solver.mass, disturbance) * solver.independent
        lasting = disturbance + solver.resolvent(self.operator @ disturbance - disturbance, tol)
        return bool(np.linalg.norm(lasting) <= 1e-4 * np.linalg.norm(disturbance))

    def require_unique(self) -> None:
        """Refuse chains that together conserve something, as two counters of the same events do.

        Only chains with exact states can do so, since a voltage forgets its start.
        """
        exact = sum(mode.chain.is_exact and mode.conserves for mode in self.modes)
        if exact > 1 and not self.forgets(1e-7):
            raise ValueError(
                "These neurons have no unique stationary state together, under the input that "
                "they share: some relation between their states is never forgotten. Give them "
                "private input, or some randomness of their own."
            )

    def _with_exact_marginals(self, core: np.ndarray) -> np.ndarray:
        """Correct `core` so that each marginal is the mode's own stationary distribution."""
        masses = [mode.marginal.mass[None] for mode in self.modes]
        fixed = [mode.marginal.stationary for mode in self.modes]
        for k, own in enumerate(fixed):
            found = mode_products(core, [*masses[:k], None, *masses[k + 1 :]]).ravel()
            core = core + outer([*fixed[:k], own - found, *fixed[k + 1 :]])
        return core

    def upstream(self, positions: Sequence[int]) -> list[int]:
        """Return `positions` with those of all modes that reach them, ascending."""
        return sorted(set(positions))

    def is_reached(self, position: int) -> bool:
        """Tell whether a synapse reaches a mode."""
        return False

    def keeping(self, positions: Sequence[int]) -> "JointSystem":
        """Return the system of some of the modes, in the same coordinates."""
        if (key := tuple(positions)) == tuple(range(len(self.modes))):
            return self
        modes = [self.modes[k] for k in key]
        return self._parts(key, lambda: JointSystem(self.coupling.keeping(key), modes, self.tol))

    def canonical(self, positions: Sequence[int]) -> tuple[int, ...]:
        """Renumber `positions` among exchangeable modes, so that equivalent requests are equal."""
        kinds = list(zip(self.modes, self.coupling.memberships, strict=True))
        renamed: dict[int, int] = {}
        for k in dict.fromkeys(positions):
            alike = (other for other, kind in enumerate(kinds) if kind == kinds[k])
            renamed[k] = next(other for other in alike if other not in renamed.values())
        return tuple(renamed[k] for k in positions)

    def transfers(self, old: "JointSystem") -> list[np.ndarray]:
        """Return the matrices that carry a fixed point over from the same neurons' `old` system."""
        return [new.transfer(mode) for new, mode in zip(self.modes, old.modes, strict=True)]

    def distribution(self, core: np.ndarray) -> Tucker:
        """Return `core`, in the modes' coordinates, as a distribution over the states."""
        if len(self.modes) == 1:
            return Tucker._of([self.modes[0].to_states(core[:, None]), np.ones(1)])
        return Tucker._of([*(mode.to_states() for mode in self.modes), core])


class Solved(NamedTuple):
    """A system and its stationary distribution, as a `core` in the modes' coordinates."""

    system: JointSystem
    core: np.ndarray

    @property
    def distribution(self) -> Tucker:
        """The stationary distribution over the neurons' states."""
        return self.system.distribution(self.core)

    def keeping(self, positions: Sequence[int]) -> "Solved":
        """Sum out all modes but `positions`, which ascend and include all that reach them."""
        masses = [
            None if k in positions else x.marginal.mass[None]
            for k, x in enumerate(self.system.modes)
        ]
        shape = [self.core.shape[k] for k in positions]
        return Solved(
            self.system.keeping(positions), mode_products(self.core, masses).reshape(shape)
        )

    def alone(self, position: int) -> Mode | Embedded:
        """Return a mode as one chain: on its own, or together with all modes that reach it."""
        if not self.system.is_reached(position):
            return self.system.modes[position]
        closed = self.system.upstream([position])
        return Embedded(*self.keeping(closed), closed.index(position))
