"""Whether an operator conserves probability, and if not, in which state and through which term.

Only the terms' total is bound to a value, so a wrong column alone convicts none of them. A term is
blamed if one plain change to it would put the column right. Pairs of terms that cancel, as those
of an event in a generator do, are never blamed.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...tuning import Derived, Limit
from ..linalg import EPS, each_once
from ..operators.kronecker import KroneckerOperator
from ..trains.columns import column_defects
from ..trains.operator_train import OperatorTrain

# The round-off of a sum of products, relative to the sum of their magnitudes.
ROUNDING: Derived[float] = 64 * EPS
# The most terms that a message lists.
_LISTED: Limit[int] = 4


class LeakError(ValueError):
    """An operator makes or loses probability."""


class Column(NamedTuple):
    """The column of `state`, and by how much its sum exceeds the one that it should have."""

    state: tuple[int, ...]
    defect: float


def require_conserving(operator: KroneckerOperator, what: str, tol: float = 1e-9) -> None:
    """Raise a `ValueError` unless each column sums to 1 within `tol`. Entries may be negative.

    `what` names the operator at the start of the message, as in "The step that build returned".
    """
    sums = ColumnSums(operator)
    if not abs((worst := sums.worst(1.0, tol)).defect) <= tol:
        raise LeakError(f"{what} does not conserve probability: {sums.report(worst, 1.0, tol)}")


class ColumnSums:
    """The sums of an operator's columns, term by term. No matrix is formed."""

    def __init__(self, operator: KroneckerOperator) -> None:
        terms = operator._as_sum()
        self._weights = terms.weights
        #: For each mode, an array (terms, states).
        self._sums = [np.array(each_once(lambda a: a.sum(axis=0), f)) for f in terms._factors]

    def worst(self, target: float, tol: float) -> Column:
        """Return the column whose sum is farthest from `target`, or nearly so."""
        # Most terms of a joint step only correlate the modes, and their columns sum to round-off.
        # The search is much quicker without them, and together they are far below `tol`.
        bounds = np.prod([abs(sums).max(axis=1) for sums in self._sums], axis=0)
        weights = self._weights * (abs(self._weights) * bounds > 1e-3 * tol / len(bounds))
        train = OperatorTrain.of_terms(weights, [sums[:, None] for sums in self._sums])
        defects = column_defects(train, target)
        state = defects.largest(defects.telling_states())
        return Column(tuple(state.tolist()), defects.at(state[None]).item())

    def report(self, column: Column, target: float, tol: float) -> str:
        """Say how `column` misses `target`, which is 1 for a step and 0 for a generator."""
        state, defect = column
        effect = (
            f"A step from state {state} leaves a mass of {1 + defect:.12g}."
            if target
            else f"State {state} {'gains' if defect > 0 else 'loses'} mass at the rate "
            f"{abs(defect):.6g}."
        )
        return (
            f"its columns' sums miss {target:g} by up to {abs(defect):.3g}, where {tol:.3g} is "
            f"allowed. {effect} {self._blame(state, target)}"
        )

    def _blame(self, state: tuple[int, ...], target: float) -> str:
        """Name the terms that make the column of `state` miss `target`."""
        # Each term is read in the state, and in a random mixture of all states. The mixture tells
        # what holds in every column from what holds in this one by chance.
        rng = np.random.default_rng(0)
        readings = np.array(
            [
                [sums[:, index], sums @ rng.dirichlet(np.ones(sums.shape[1]))]
                for sums, index in zip(self._sums, state, strict=True)
            ]
        )  # (modes, 2, terms)
        products = readings.prod(axis=0).T
        shares = self._weights[:, None] * products
        defects = shares.sum(axis=0) - target
        slack = ROUNDING * (abs(shares).sum(axis=0) + target)
        suspects = uncancelled(shares)

        def whole_terms() -> Iterator[tuple[int, str]]:
            for t in suspects:
                if np.all(abs(defects - shares[t]) <= slack):
                    yield t, f"it adds {shares[t, 0]:.6g}, and without it the column is right"
                elif np.all(abs(defects - shares[t] + products[t]) <= slack):
                    yield t, f"its weight is {self._weights[t]:.12g}, where 1 would be right"

        def single_columns() -> Iterator[tuple[int, str]]:
            for mode, (sums, index) in enumerate(zip(self._sums, state, strict=True)):
                others = self._weights * np.delete(readings[:, 0], mode, axis=0).prod(axis=0)
                for t in suspects:
                    own, usual = sums[t, index], np.append(1.0, sums[t])
                    for right in usual[abs(defects[0] + others[t] * (usual - own)) <= slack[0]][:1]:
                        where = f"column {index} of its matrix for mode {mode}"
                        yield t, f"{where} sums to {own:.12g}, where {right:.12g} would be right"

        if abs(defects[0]) <= slack[0]:
            return "That is within the round-off of the terms, so none is at fault."
        if blamed := dict(whole_terms()) or dict(single_columns()):
            return at_fault(blamed)
        if not (present := [t for t in suspects if abs(shares[t, 0]) > slack[0]]):
            return "No term adds anything to that column's sum, so one is missing."
        adding = largest(shares[:, 0], present, digits=12)
        return f"The fault is in the terms that add to that sum: {adding}."


def at_fault(reasons: Mapping[int, str]) -> str:
    """Return a sentence that blames one of the terms in `reasons`, ``{term: why}``."""
    causes = [f"{term} is at fault: {why}" for term, why in reasons.items()]
    return f"Term {listed(causes, '; or term ')}."


def largest(shares: np.ndarray, terms: Iterable[int], digits: int = 6) -> str:
    """List those of `terms` whose `shares` are largest, with the shares."""
    order = sorted(terms, key=lambda t: -abs(shares[t]))
    return listed([f"term {t} adds {shares[t]:.{digits}g}" for t in order], ", ")


def listed(phrases: Sequence[str], joint: str) -> str:
    """Join the first few `phrases`, and count the rest."""
    rest = len(phrases) - _LISTED
    return joint.join(phrases[:_LISTED]) + f" (and {rest} more)" * (rest > 0)


def paired(shares: np.ndarray) -> list[tuple[int, ...]]:
    """Return all terms: in pairs where their rows of `shares` cancel, and otherwise alone."""
    pairs, alone = list[tuple[int, ...]](), list[int]()
    for t, own in enumerate(shares):
        is_opposite = np.all(abs(shares[alone] + own) <= ROUNDING * abs(own), axis=1)
        if own.any() and is_opposite.any():
            pairs.append((alone.pop(is_opposite.argmax()), t))
        else:
            alone.append(t)
    return sorted([*pairs, *((t,) for t in alone)])


def uncancelled(shares: np.ndarray) -> list[int]:
    """Return the terms whose rows of `shares` no other term cancels."""
    return [t for t, *others in paired(shares) if not others]
