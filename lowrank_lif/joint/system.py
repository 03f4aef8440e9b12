"""A closed group of neurons at one resolution: its joint step, and the step's fixed point."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._errors import AccuracyError
from .._resources import TooLargeError
from ..convergence.solutions import mode_fingerprint
from ..reduction.modes import Mode
from ..tensor.linalg import mode_products, outer
from ..tensor.operators.operator import KroneckerOperator
from ..tensor.solvers.fixed_point import FixedPointSolver
from .assembly import Coupling


class JointSystem:
    """The joint step of any number of modes, compressed and solved to about `tol`."""

    def __init__(self, coupling: Coupling, tol: float) -> None:
        self.coupling, self.modes, self.tol = coupling, coupling.modes, tol
        self._parts: dict[tuple[int, ...], JointSystem] = {}

    @cached_property
    def _operators(self) -> tuple[KroneckerOperator, KroneckerOperator | None]:
        return self.coupling.operators(0.5 * self.tol)

    @property
    def operator(self) -> KroneckerOperator:
        """The joint step, in the modes' coordinates."""
        return self._operators[0]

    @property
    def footprint(self) -> float:
        """About the bytes that it keeps alive."""
        return 2 * sum(mode.footprint for mode in self.modes)

    @property
    def fingerprint(self) -> list[float]:
        """Numbers that change with anything that its solution depends on."""
        return mode_fingerprint(self.modes, self.tol)

    @cached_property
    def solver(self) -> FixedPointSolver:
        """The solver for the joint step."""
        marginals = [mode.marginal for mode in self.modes]
        if sum(not marginal.mixes for marginal in marginals) > 1:
            raise AccuracyError(
                "These neurons fire periodically, so their relative timing depends on how they "
                "started, and they have no unique joint statistics. Give them noisier input."
            )
        return FixedPointSolver(self.operator, marginals, self._operators[1])

    def solve(self, start: np.ndarray | None = None) -> np.ndarray:
        """Return the stationary distribution, in the modes' coordinates."""
        if len(self.modes) == 1:
            return self.modes[0].marginal.stationary
        if self.solver.affordable_iterations < 10 / np.sqrt(self.coupling.decorrelation):
            raise TooLargeError(
                f"A joint distribution of shape {self.operator.input_shape} is past the limit of "
                "about a minute's work at this correlation. Take a looser tol or a lower rank."
            )
        # The operator's errors come out amplified by 1 / slack, and a residual by less.
        leeway = np.clip(0.7 / np.sqrt(self.coupling.decorrelation), 1.0, 3.0)
        found = self.solver.stationary(leeway * self.tol, start)
        return self._with_exact_marginals(found) if all(m.conserves for m in self.modes) else found

    def _with_exact_marginals(self, core: np.ndarray) -> np.ndarray:
        """Take out the solver's error along each mode, where the answer is known."""
        masses = [mode.marginal.mass[None] for mode in self.modes]
        fixed = [mode.marginal.stationary for mode in self.modes]
        for k, own in enumerate(fixed):
            found = mode_products(core, [*masses[:k], None, *masses[k + 1 :]]).ravel()
            core = core + outer([*fixed[:k], own - found, *fixed[k + 1 :]])
        return core

    def keeping(self, positions: Sequence[int]) -> "JointSystem":
        """Return the system of some of the modes, in the same coordinates."""
        key = tuple(positions)
        if key == tuple(range(len(self.modes))):
            return self
        if key not in self._parts:
            self._parts[key] = JointSystem(self.coupling.keeping(key), self.tol)
        return self._parts[key]

    def adopt(self, core: np.ndarray, modes: Sequence[Mode]) -> np.ndarray:
        """Carry a fixed point over from other `modes` of the same neurons."""
        moves = [new.transfer(old) for new, old in zip(self.modes, modes, strict=True)]
        return mode_products(core, moves)
