"""The bounds of a fit: the user's, and those that it learns from what cannot be built.

Ever shorter moves would stall at such an edge. Once it is a bound, the search slides along it.
"""

from collections.abc import Callable

import numpy as np

from .._errors import AccuracyError, collected_warnings
from ..model.population import Population

Build = Callable[[np.ndarray], Population]

INFEASIBLE = ValueError, AccuracyError
_BISECTIONS = 30  # to a billionth of a move


class Bounds:
    """`given` and `current` have the shape (2, parameters): the lower bounds, and the upper."""

    def __init__(self, build: Build, given: np.ndarray) -> None:
        self._build, self.given, self.current = build, given, given.copy()

    def _can_build(self, x: np.ndarray, k: int, value: float) -> bool:
        """Tell whether `x`, with another `value` of parameter k, is a population."""
        try:
            with collected_warnings():
                self._build(np.where(np.arange(len(x)) == k, value, x))
        except INFEASIBLE:
            return False
        return True

    def learn(self, x: np.ndarray, infeasible: np.ndarray) -> bool:
        """Bound each parameter that alone makes `x` `infeasible`; tell whether there was one."""
        before = self.current.copy()
        for k in [k for k, value in enumerate(infeasible) if not self._can_build(x, k, value)]:
            ends = [x[k], infeasible[k]]
            for _ in range(_BISECTIONS):
                middle = 0.5 * sum(ends)
                ends[not self._can_build(x, k, middle)] = middle
            side = int(infeasible[k] > x[k])
            if ends[0] != self.current[1 - side, k]:
                self.current[side, k] = ends[0]
        return not np.array_equal(before, self.current)

    def passable(self, x: np.ndarray, met: np.ndarray, increments: np.ndarray) -> np.ndarray:
        """Mark those learnt bounds among the `met` ones that `x` can pass by its `increments`."""
        found = met & (self.current != self.given)
        for side, k in np.argwhere(found):
            beyond = self.current[side, k] + (2 * side - 1) * abs(increments[k])
            found[side, k] = self._can_build(x, k, beyond)
        return found

    def drop(self, marked: np.ndarray) -> bool:
        """Forget the `marked` learnt bounds, and tell whether there were any."""
        self.current[marked] = self.given[marked]
        return bool(marked.any())
