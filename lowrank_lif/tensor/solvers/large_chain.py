"""One mode's own Markov chain, where its matrix is too large to square or factor.

These classes do by steps and by GMRES what those of `marginal_chain` do by dense algebra.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from ... import tuning
from ..._errors import AccuracyError
from ..._resources import TooLargeError
from ..krylov.gmres import gmres
from ..krylov.krylov_steps import KRYLOV_SPACE, after_steps

_CHECKED = 64  # steps between two tests of whether a sequence has settled


class LargePowers:
    """The powers of a `matrix` (n, n) that is only applied.

    Iterations take `stride` steps at once, in which the fast modes die. A functional that starts
    with entries of about 1 is followed until the rest of its way is known to `negligible`.
    """

    def __init__(self, matrix: Any, stride: int, negligible: float) -> None:
        self.matrix, self.stride, self.negligible = matrix, stride, negligible

    def _stepped(self, columns: np.ndarray, steps: int) -> np.ndarray:
        for _ in range(steps):
            columns = self.matrix @ columns
        return columns

    def advance(self, states: np.ndarray, steps: int) -> np.ndarray:
        """Apply the matrix `steps` times to each row of `states`."""
        strides, columns = int(steps) // self.stride, states.T
        if strides > KRYLOV_SPACE:
            columns = after_steps(lambda x: self._stepped(x, self.stride), columns, strides, 1e-8)
            steps = int(steps) % self.stride
        return self._stepped(columns, int(steps)).T

    def _followed(self, functional: np.ndarray) -> Iterator[tuple[np.ndarray, float | None]]:
        """Yield `functional` after 0, 1, … steps. The last has the factor of all further steps."""
        backward, size = self.matrix.T, len(functional)
        for _ in range(int(tuning.MAX_STATE_STEPS / (size + tuning.STEP_STATES)) // _CHECKED):
            earlier = functional
            for _ in range(_CHECKED):
                yield functional, None
                functional = backward @ functional
            factor = float(np.clip(functional @ earlier / (earlier @ earlier or 1.0), 0.0, 1.0))
            if np.abs(functional - factor * earlier).max() <= self.negligible:
                yield functional, factor ** (1 / _CHECKED)
                return
        raise TooLargeError(
            f"A neuron of {size} states remembers its past for more steps than can be followed. "
            "Ask for shorter times, or take a looser tol or a larger dt."
        )

    def _read(self, functional: np.ndarray, states: np.ndarray, count: Any) -> tuple[Any, Any]:
        """Return up to `count` columns of `sequence`, and the factor by which the rest goes on."""
        found = [(states @ x, factor) for x, factor in islice(self._followed(functional), count)]
        return np.transpose([values for values, _ in found]), found[-1][1]

    def sequence(self, functional: np.ndarray, states: np.ndarray, count: int) -> np.ndarray:
        """Return `functional` of each row of `states` after 0, 1, … `count` − 1 steps."""
        values, factor = self._read(functional, states, count)
        later = np.outer(values[:, -1], (factor or 0.0) ** np.arange(1, count + 1 - len(values.T)))
        return np.hstack([values, later])

    def outlasting(self, state: np.ndarray, share: float, limit: int) -> int:
        """Return the most steps below `limit` after which over a `share` of `state` is left."""
        return max(
            int(np.sum(self.sequence(np.ones(len(state)), state[None], limit) > share)) - 1, 0
        )

    def solve(self, source: np.ndarray, goal: float) -> np.ndarray:
        """Return x with ``x − matrix @ x = source``, up to a residual of norm `goal`.

        Where that is singular, the source must lie in its range. It is GMRES with a polynomial
        preconditioner, the sum of the powers within a stride.
        """
        found, residual, before = np.zeros_like(source), source, np.inf
        limit = int(np.clip(tuning.KRYLOV_ENTRIES // 4 // len(source), 30, tuning.RESTART))
        while (size := float(np.linalg.norm(residual))) > goal:
            if not size < 0.7 * before:
                if size < 1e-13 * np.linalg.norm(found) + 1e-15:  # it is round-off
                    break
                raise AccuracyError(
                    f"The solver for a neuron's own {len(source)} states did not converge. It may "
                    "fire almost periodically, or have no stationary state."
                )
            gain = max(0.5 * goal / size, 1e-11)
            part, _ = gmres(lambda x: x - self._stepped(x, self.stride), residual, gain, limit)
            for _ in range(self.stride):
                found += part
                part = self.matrix @ part
            residual, before = source - found + self.matrix @ found, size
        return found


class LargeChain(LargePowers):
    """A large chain with its fixed point, and the functional that it conserves."""

    #: One that did not would have kept the solver from its fixed point.
    mixes = True

    def __init__(self, powers: LargePowers, stationary: np.ndarray, mass: np.ndarray) -> None:
        super().__init__(powers.matrix, powers.stride, powers.negligible)
        self.stationary, self.mass = stationary, mass

    @cached_property
    def T(self) -> "LargeChain":
        """The adjoint chain."""
        powers = LargePowers(self.matrix.T, self.stride, self.negligible)
        return LargeChain(powers, self.mass, self.stationary)

    def updated(self, change: Any, transposed: Any) -> "LargeChain":
        """Return the chain that applies `change` after each step; see `MarginalChain`."""
        matrix = self.matrix.followed_by(change, transposed)
        powers = LargePowers(matrix, self.stride, self.negligible)
        return LargeChain(powers, self.stationary, self.mass)

    def summed(self, functional: np.ndarray) -> np.ndarray:
        """Sum a functional (n,) of zero mean over all later steps."""
        source = functional @ self.matrix
        source = source - (source @ self.stationary) * self.mass
        found = self.T.solve(source, tuning.SUMMED_TOL * float(np.linalg.norm(source)))
        return found - (found @ self.stationary) * self.mass

    def tapered(self, functional: np.ndarray, steps: int) -> np.ndarray:
        """Sum a functional of zero mean over the steps k > 0, weighted by ``1 − k / steps``."""
        total = np.zeros_like(functional)
        for k, (later, factor) in enumerate(islice(self._followed(functional), 1, steps), 1):
            weight = 1 - k / steps
            if factor:  # the geometric series of all that is left
                left, rate = steps - k, max(1 - factor, 1e-9)
                weight = (left + factor * np.expm1(left * np.log1p(-rate)) / rate) / (rate * steps)
            total += weight * (later - (later @ self.stationary) * self.mass)
        return total

    def transformed(self, functional: np.ndarray, states: np.ndarray, angles: Any) -> np.ndarray:
        """Sum `sequence` over the steps k > 0, weighted by exp(−i·angle·k); one column an angle."""
        values, factor = self._read(functional, states, None)
        turns, found = np.exp(-1j * angles), values[:, -1:]
        found = found / (1 - min(factor, 1 - 1e-9) * turns)
        for column in values.T[-2:0:-1]:  # Horner's rule
            found = found * turns + column[:, None]
        return found * turns
