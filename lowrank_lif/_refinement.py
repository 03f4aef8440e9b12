"""The error budget, and the one loop that refines a result until its budget meets a tolerance.

A result's error is the sum of parts, one for each approximation that was made. A method says what
each part is, and how to make one of them smaller. The loop refines the part that is largest. It
knows nothing of neurons, and serves the solvers of users' own chains too.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass, fields
from itertools import count
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np

from . import tuning
from ._progress import status
from .tuning import Fitted

T = TypeVar("T")
Part = Literal["mesh", "basis", "ranges", "solver", "time step"]
#: One number, or one for each entry of a result.
Sizes = float | np.ndarray

# The share of its error that one refinement is taken to leave, at the least, of a part that
# converges regularly. It aims at a quarter. With 1/2, as for other parts, the everyday covariance
# takes a third mesh that it does not need.
REGULAR_RATIO: Fitted[float] = 0.4
# The same share at the most, whatever is observed. Nearer to 1, changes that merely scatter would
# be taken for a series that hardly converges.
SLOWEST_RATIO: Fitted[float] = 0.6


@dataclass(frozen=True, repr=False)
class ErrorBudget:
    """Where a result's ``error`` comes from. The parts are in the result's units, and add up to it.

    Attributes
    ----------
    mesh : float
        From each neuron's cells, and from the finite law that stands for its input.
    basis : float
        From reducing each neuron's states, and its spikes in flight, to a basis.
    ranges : float
        From ending the range of the voltage, and of any further variable.
    solver : float
        From compressing the joint operator, and from stopping its iterative solvers.
    time_step : float
        In continuous time, from the extrapolation to a time step of 0.
    """

    mesh: float = 0.0
    basis: float = 0.0
    ranges: float = 0.0
    solver: float = 0.0
    time_step: float = 0.0

    @property
    def total(self) -> float:
        """The sum of the parts."""
        return float(sum(astuple(self)))

    @property
    def largest(self) -> str:
        """The name of the largest part."""
        return fields(self)[int(np.argmax(astuple(self)))].name

    def __repr__(self) -> str:
        parts = (f"{field.name}={getattr(self, field.name):.2g}" for field in fields(self))
        return f"ErrorBudget({', '.join(parts)})"


class Budgeted(NamedTuple, Generic[T]):
    """A result with the parts of its error.

    Attributes
    ----------
    values
        The result.
    scales
        The magnitudes that the errors of its entries are judged against.
    parts
        Each part's absolute errors. They are infinite until that part has been measured.
    obstacles
        For each part that can be refined no further, a sentence that says why.
    provisional
        For each part that has been refined, the errors that its changes suggest, trusted or not.
        They serve only the line of progress.
    """

    values: T
    scales: Sizes
    parts: Mapping[Part, Sizes]
    obstacles: Mapping[Part, str] = {}
    provisional: Mapping[Part, Sizes] = {}

    @property
    def errors(self) -> np.ndarray:
        """The absolute error of each entry."""
        return np.asarray(sum(self.parts.values(), np.zeros(np.shape(self.scales))))

    @property
    def miss(self) -> float:
        """The largest relative error."""
        return worst(self.errors, self.scales)

    @property
    def shares(self) -> dict[Part, float]:
        """Each part's largest relative error; 0 if it has an obstacle, but is not in `parts`."""
        found = {part: worst(errors, self.scales) for part, errors in self.parts.items()}
        return found | {part: 0.0 for part in self.obstacles if part not in found}

    @property
    def progress(self) -> str:
        """The relative error so far, of those parts that have shown any, in words."""
        finite = {part: own for part, own in self.parts.items() if np.isfinite(own).all()}
        known = {**self.provisional, **finite}
        return f"error {self._replace(parts=known).miss:.1e}" if known else "error not yet known"

    def budget(self, entries: slice = slice(None)) -> ErrorBudget:
        """Return the parts at that one of `entries` which has the largest error."""
        errors = self.errors
        at = int(np.argmax(errors.ravel()[entries]))
        parts = {
            part.replace(" ", "_"): float(np.broadcast_to(own, errors.shape).ravel()[entries][at])
            for part, own in self.parts.items()
        }
        return ErrorBudget(**parts)


def refined(
    found: Budgeted[T], finer: Callable[[Part], Budgeted[T]], tol: float, what: str
) -> Budgeted[T]:
    """Refine the largest part of `found` until its relative error is within `tol`.

    ``finer(part)`` returns the result with that part refined, or with an obstacle to it. Parts that
    each miss `tol` alone, or have not been measured, must all be refined. They go in their own
    order, so that the error of an earlier one does not blur the measurement of a later one. The
    result is returned however large its error, once the parts without an obstacle do not matter.
    """
    with status(what) as report:
        for level in count(1):
            shares = found.shares
            stuck = sum(shares.pop(part) for part in found.obstacles)
            part = max(shares, key=lambda each: min(shares[each], tol), default=None)
            least = stuck if stuck >= tol else tuning.NEGLIGIBLE_SHARE * stuck
            if found.miss <= tol or part is None or max(shares.values()) <= least:
                break
            report(f"level {level} ({part}), {found.progress}")
            found = finer(part)
    return found


def remaining_error(changes: Sequence[Sizes], scales: Sizes, is_regular: bool = False) -> Sizes:
    """Estimate what is left of a part's error, from the `changes` that refining it has made.

    If each refinement leaves a share q of the error, the changes still to come add up to the last
    one times q / (1 − q). Two changes show q, which is the observed order of the grid convergence
    index (Roache 1994). It is taken for at least 1/2, unless the part `is_regular`.
    """
    last, ratio = changes[-1], REGULAR_RATIO if is_regular else 0.5
    if len(changes) > 1:
        observed = worst(last, scales) / (worst(changes[-2], scales) or 1e-300)
        ratio = min(max(observed, ratio), SLOWEST_RATIO)
        # A change that is smaller than the refinement aimed at is an agreement by luck.
        last = np.maximum(last, changes[-2] / tuning.LEVEL_GAIN)
    return last * ratio / (1 - ratio)


def worst(errors: Sizes, scales: Sizes) -> float:
    """Return the largest relative error."""
    with np.errstate(over="ignore"):
        return float(np.max(errors / np.maximum(scales, 1e-290)))
