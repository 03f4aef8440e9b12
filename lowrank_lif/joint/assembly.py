"""The joint step of several modes: the mean, over the scenarios, of their steps' product."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
import opt_einsum

from .._resources import check_memory
from ..reduction.modes import Mode
from ..tensor.linalg import svd
from ..tensor.operators.compression import select_terms
from ..tensor.operators.kronecker import SumOfKronecker
from ..tensor.operators.network import KroneckerNetwork
from ..tensor.operators.operator import KroneckerOperator

_LARGEST_CORE = 4  # modes
_FEW_OUTCOMES = 20_000  # to select from in a fraction of a second
_ROUGH = 0.05  # the share of the coupling that a rough operator drops, per unit of slack


class Coupling(NamedTuple):
    """Modes, the groups that each one's coefficients run over, and each group's probabilities.

    `slack` is 1 − c: errors of the operator come out amplified by its inverse.
    """

    modes: tuple[Mode, ...]
    memberships: tuple[tuple[int, ...], ...]
    probabilities: tuple[np.ndarray, ...]
    decorrelation: float

    def keeping(self, positions: Sequence[int]) -> "Coupling":
        """Return the coupling of some of the modes."""
        modes = tuple(self.modes[k] for k in positions)
        return self._replace(modes=modes, memberships=tuple(self.memberships[k] for k in positions))

    def operators(self, tol: float) -> tuple[KroneckerOperator, KroneckerOperator | None]:
        """Return the joint step, within `tol` of its coupling, and perhaps a cheaper, rough one."""
        means = [mode.marginal.matrix[None] for mode in self.modes]
        if len(self.modes) == 1 or not self._groups():
            return SumOfKronecker._trusted(np.ones(1), means), None
        if len(self.modes) == 2:
            return self._by_singular_values(tol)
        if self._suits_network():
            stacks = [
                np.concatenate([m, mode.directions])
                for m, mode in zip(means, self.modes, strict=True)
            ]
            return KroneckerNetwork(self._core(), stacks), None
        return self._by_selection(tol), None

    def _suits_network(self) -> bool:
        """Tell whether to keep overlapping groups in a core, and not to list their outcomes."""
        groups = self._groups()
        if len(groups) < 2 or len(self.modes) > _LARGEST_CORE:
            return False
        # Four modes mostly need a train, which takes only a list of terms.
        outcomes = prod(len(self.probabilities[group]) for group in groups)
        return len(self.modes) < _LARGEST_CORE or outcomes > _FEW_OUTCOMES

    def _groups(self) -> list[int]:
        return sorted(set().union(*self.memberships))

    def _core(self) -> np.ndarray:
        """Return the mixed moments of the coefficients, each mode's led by a constant 1."""
        first_free = len(self.probabilities)
        operands: list[object] = []
        for group in self._groups():
            operands += [self.probabilities[group], [group]]
        for k, (mode, groups) in enumerate(zip(self.modes, self.memberships, strict=True)):
            operands += [_with_ones(mode.coefficients), [*groups, first_free + k]]
        output = list(range(first_free, first_free + len(self.modes)))
        return opt_einsum.contract(*operands, output)

    def _by_singular_values(self, tol: float) -> tuple[SumOfKronecker, SumOfKronecker]:
        """With two modes the core is a matrix, and its SVD gives the fewest terms."""
        first, second = self.modes
        if first is second and self.memberships[0] == self.memberships[1]:
            return twin_operators(first, 1.0, self.decorrelation)
        core = self._core()[1:, 1:]
        left, values, right = svd(core) if core.size else (core[:, :0], np.zeros(0), core[:0])
        count = _terms_for(values, tol)
        roots = np.sqrt(values[:count, None])
        stacks = [_stack(first, roots * left.T[:count]), _stack(second, roots * right[:count])]
        return _with_rough(values[:count], stacks, self.decorrelation)

    def _by_selection(self, tol: float) -> SumOfKronecker:
        """Keep a few scenarios, with weights that make them stand for all."""
        groups = self._groups()
        shape = [len(self.probabilities[group]) for group in groups]
        check_memory(
            8.0 * prod(shape) * (1000 + sum(len(mode.variances) for mode in self.modes)),
            f"The joint step of {len(self.modes)} neurons in {len(groups)} groups of sharing",
            f"Ask for at most {_LARGEST_CORE} of them at once.",
        )
        outcomes = np.indices(shape).reshape(len(shape), -1)
        probabilities = np.prod(
            [self.probabilities[g][s] for g, s in zip(groups, outcomes, strict=True)], axis=0
        )
        likely = probabilities > 1e-16
        outcomes, probabilities = outcomes[:, likely], probabilities[likely]
        rows = [
            np.broadcast_to(
                mode.coefficients[tuple(outcomes[groups.index(g)] for g in own)],
                (len(probabilities), len(mode.variances)),
            )
            for mode, own in zip(self.modes, self.memberships, strict=True)
        ]
        # At this scale the coupling and the independent part weigh alike, for any number of modes.
        coordinates = [
            _with_ones(block / np.sqrt(0.5 * len(rows) * mode.variances.sum() + 1e-300))
            for block, mode in zip(rows, self.modes, strict=True)
        ]
        picks, weights = select_terms(probabilities, coordinates, tol)
        weights /= weights.sum()
        stacks = []
        for block, mode in zip(rows, self.modes, strict=True):
            centred = block[picks] - weights @ block[picks]  # keeps each marginal chain exact
            stacks.append(mode.marginal.matrix + np.tensordot(centred, mode.directions, axes=1))
        return SumOfKronecker._trusted(weights, stacks)


def _with_ones(coefficients: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ones((*coefficients.shape[:-1], 1)), coefficients], axis=-1)


def twin_operators(
    mode: Mode, sharing: float, decorrelation: float = 0.2
) -> tuple[SumOfKronecker, SumOfKronecker]:
    """Return the joint step of `mode` and a copy, coupled `sharing` times as strongly."""
    stack = _stack(mode, np.sqrt(sharing * mode.variances))
    return _with_rough(mode.variances, [stack, stack], decorrelation)


def _stack(mode: Mode, mixtures: np.ndarray) -> np.ndarray:
    """Return the mean step, then mixtures or multiples of the directions.

    Each matrix is laid out by columns, as the operator reads it, so that it is never copied.
    """
    rows, columns = mode.marginal.matrix.shape
    stack = np.empty((1 + len(mixtures), rows * columns))
    directions = mode.directions.swapaxes(1, 2).reshape(-1, rows * columns)
    stack[0] = mode.marginal.matrix.T.ravel()
    if mixtures.ndim == 1:
        np.multiply(mixtures[:, None], directions, out=stack[1:])
    else:
        np.matmul(mixtures, directions, out=stack[1:])
    return stack.reshape(-1, columns, rows).swapaxes(1, 2)


def _terms_for(values: np.ndarray, tol: float) -> int:
    return int(np.sum(np.cumsum(values[::-1]) > tol * values.sum()))


def _with_rough(
    values: np.ndarray, stacks: Sequence[np.ndarray], decorrelation: float
) -> tuple[SumOfKronecker, SumOfKronecker]:
    """Return the sum of all terms, and of the leading ones; `values` are the terms' sizes."""
    weights, few = np.ones(1 + len(values)), 1 + _terms_for(values, _ROUGH * decorrelation)
    leading = {id(stack): stack[:few] for stack in stacks}
    rough = SumOfKronecker._trusted(weights[:few], [leading[id(stack)] for stack in stacks])
    return SumOfKronecker._trusted(weights, stacks), rough
