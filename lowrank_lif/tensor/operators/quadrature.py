"""A mean of Kronecker products in the fewest terms, by a generalised Gaussian rule.

A term is known by its coordinates, one vector a mode, whose first entry is 1. Choosing among the
given terms is interpolation. Terms that are free to lie between them, as the nodes of a Gaussian
rule do, reach the same error with about half as many.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import tuning
from ...tuning import Derived
from .compression import select_terms

# The errors of rules are found from inner products, which keep only half of the digits.
FINEST_TOL: Derived[float] = 1e-7


class Rule(NamedTuple):
    """The `weights` (terms,) of a sum, and its `coordinates`: one array (terms, K) a mode."""

    weights: np.ndarray
    coordinates: Sequence[np.ndarray]

    def inner(self, other: "Rule") -> float:
        """Return the Frobenius inner product of the two sums."""
        return float(self.weights @ _kernel(self.coordinates, other.coordinates) @ other.weights)


def shortest_rule(mean: Rule, tol: float) -> Rule:
    """Return few terms within `tol` of `mean`, whose weights are probabilities."""
    picks, weights = select_terms(*mean, tol)
    best = Rule(weights, [block[picks] for block in mean.coordinates])
    if tol < FINEST_TOL or len(mean.weights) > tuning.GAUSSIAN_OUTCOMES or len(picks) <= 2:
        return best
    functions, norm2 = _principal_functions(mean), mean.inner(mean)
    # Nodes need a variable that tells the terms apart. Their order does where they are sorted by
    # one number; the leading function may fold back on itself, but needs no order.
    for variable in (np.arange(len(mean.weights)), functions[1] / functions[0]):
        count = 2
        while count < len(best.weights):
            rule, square = _tried(mean, functions[:count], variable)
            if (excess := (norm2 + square) / (tol**2 * norm2)) <= 1:
                return rule
            # A further node gains a digit at most. No bisection: too many nodes can fail again.
            count += max(1, int(0.5 * np.log10(excess))) if np.isfinite(excess) else 1
    return best


def _tried(mean: Rule, functions: np.ndarray, variable: np.ndarray) -> tuple[Rule, float]:
    """Return a rule with a node for each function, and its squared error less the mean's norm²."""
    with np.errstate(all="ignore"):
        try:
            rule = _refitted(_gaussian(mean, functions, variable), mean)
        except np.linalg.LinAlgError:
            return mean, np.inf
        # With positive weights, no round-off is magnified by terms that cancel.
        is_stable = rule.weights.min() > 0
        return rule, rule.inner(rule) - 2 * rule.inner(mean) if is_stable else np.inf


def _kernel(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> np.ndarray:
    found = np.ones((len(first[0]), len(second[0])))
    for a, b in zip(first, second, strict=True):
        found *= a @ b.T
    return found


def _principal_functions(mean: Rule) -> np.ndarray:
    """Return orthonormal functions of the term's number, each times the root of the term's weight.

    The first is constant. The others are the principal components of what ties one half of the
    modes to the other, largest first.
    """
    roots, half = np.sqrt(mean.weights), (len(mean.coordinates) + 1) // 2
    sides = mean.coordinates[:half], mean.coordinates[-half:]
    gram = sum(_kernel(side, side) for side in sides) * np.outer(roots, roots)
    gram -= np.outer(roots, roots @ gram)
    gram -= np.outer(gram @ roots, roots)
    return np.vstack([roots, np.linalg.eigh(gram)[1].T[:0:-1]])


def _gaussian(mean: Rule, functions: np.ndarray, variable: np.ndarray) -> Rule:
    """Diagonalise the product with `variable` among `functions`, as Golub & Welsch (1969) do."""
    roots = functions[0]
    cardinal = np.linalg.eigh(functions * variable @ functions.T)[1].T @ functions
    sums = cardinal @ roots
    return Rule(sums**2, [cardinal * roots / sums[:, None] @ x for x in mean.coordinates])


def _refitted(rule: Rule, mean: Rule) -> Rule:
    """Improve `rule` by one sweep of alternating least squares. Further sweeps save no term."""
    weights, own = rule.weights, list(rule.coordinates)
    grams = np.array([x @ x.T for x in own])
    overlaps = np.array([x @ y.T for x, y in zip(own, mean.coordinates, strict=True)])
    for k in range(len(own)):
        others, given = np.arange(len(own)) != k, mean.coordinates[k]
        target = overlaps[others].prod(axis=0) * mean.weights @ given
        scaled = np.linalg.solve(grams[others].prod(axis=0), target)
        weights, own[k] = scaled[:, 0], scaled / scaled[:, :1]
        grams[k], overlaps[k] = own[k] @ own[k].T, own[k] @ given.T
    # Modes that were given the same array stay exchangeable.
    alike = [
        [x for x, y in zip(own, mean.coordinates, strict=True) if y is z] for z in mean.coordinates
    ]
    return Rule(weights, [np.mean(each, axis=0) for each in alike])
