"""Whether an operator is a Markov chain with one fixed point, as far as its factors show."""

import math
from itertools import combinations

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from ..linalg import frobenius, narrowed
from ..operators.kronecker import SumOfKronecker
from ..operators.operator import KroneckerOperator
from .mean_field import mean_field

_COLUMN_SUMS = 1e-9
_NO_TRANSITION = 1e-14
_NOT_UNIQUE = "operator has no unique stationary distribution"


def require_stochastic(operator: KroneckerOperator) -> None:
    """Refuse an operator that is not square, or whose columns do not sum to 1."""
    if operator.input_shape != operator.output_shape:
        raise ValueError(
            f"operator takes shape {operator.input_shape} to {operator.output_shape}, but a Markov "
            "chain's must be square in every mode."
        )
    if (defect := column_defect(operator)) > _COLUMN_SUMS:
        hint = "Divide each column by its sum."
        if column_defect(operator.T) <= _COLUMN_SUMS:
            hint = "Its rows do: give operator.T."
        elif column_defect(operator, 0.0) <= _COLUMN_SUMS:
            hint = "They sum to 0, as a generator's do: give I + operator / rate."
        raise ValueError(
            "operator is not stochastic: its columns must sum to 1, and miss that by "
            f"{defect:.2g} (root mean square). {hint}"
        )


def column_defect(operator: KroneckerOperator, target: float = 1.0) -> float:
    """Return the root mean square of the columns' sums less `target`, without listing them."""
    terms = operator._as_sum()
    carried = np.append(terms.weights, -target)[None]
    for family in terms._factors:
        sums = [np.asarray(a.sum(axis=0)).ravel() for a in family]
        block = np.column_stack([*sums, np.ones_like(sums[0])]) / math.sqrt(len(sums[0]))
        block = narrowed(block.T).T
        carried = narrowed(scipy.linalg.khatri_rao(carried, block).T).T
    return frobenius(carried.sum(axis=1))


def require_ergodic_modes(chain: SumOfKronecker) -> None:
    """Refuse growing powers, closed sets of a mode's states, and modes that cycle in step."""
    ones, periods = [np.ones(size) for size in chain.input_shape], []
    for mode, step in enumerate(mean_field(chain, ones, [x / len(x) for x in ones])):
        if step.min() < -_COLUMN_SUMS and (radius := abs(np.linalg.eigvals(step)).max()) > 1.001:
            raise negative_entries(f"mode {mode} has an eigenvalue of size {radius:.3g}")
        if len(closed := closed_classes(step)) > 1:
            raise ValueError(
                f"{_NOT_UNIQUE}: mode {mode} has {len(closed)} sets of states that it never "
                "leaves. Connect them, or solve for each on its own."
            )
        periods.append(_period(abs(step.T[np.ix_(closed[0], closed[0])]) > _NO_TRANSITION))
    for (first, a), (second, b) in combinations(enumerate(periods), 2):
        if math.gcd(a, b) > 1:
            raise ValueError(
                f"{_NOT_UNIQUE}: modes {first} and {second} have periods {a} and {b}, so they "
                "keep their relative phase for ever. Let one of them pause now and then."
            )


def closed_classes(step: np.ndarray) -> list[np.ndarray]:
    """Return the states of each communicating class that the chain `step` never leaves."""
    moves = abs(step.T) > _NO_TRANSITION
    count, labels = scipy.sparse.csgraph.connected_components(moves, connection="strong")
    origins, targets = labels[np.array(np.nonzero(moves))]
    closed = set(range(count)) - set(origins[targets != origins])
    return [np.flatnonzero(labels == label) for label in sorted(closed)]


def _period(moves: np.ndarray) -> int:
    """Return the period of a strongly connected graph."""
    depths = scipy.sparse.csgraph.dijkstra(moves, indices=0, unweighted=True).astype(int)
    origins, targets = np.nonzero(moves)
    return int(np.gcd.reduce(depths[origins] + 1 - depths[targets]))


def negative_entries(evidence: str) -> ValueError:
    """Return the error for an operator whose negative entries show in `evidence`."""
    return ValueError(
        f"operator is not stochastic: it has negative entries, and {evidence}. "
        "If it is I + Q / rate for a generator Q, raise the rate."
    )
