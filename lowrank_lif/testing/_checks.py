"""Checks of what must hold for Markov chains in Kronecker form, and for their distributions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import AccuracyError, warn
from .._resources import TooLargeError
from ..tensor.arguments import distinct_modes, non_negative
from ..tensor.chains.nearby_fixed_point import ROUND_OFF, nearby_fixed_point
from ..tensor.formats.lowrank import LowRank
from ..tensor.formats.tensors import TensorTrain, Tucker
from ..tensor.operators.kronecker import KroneckerOperator
from ..tensor.trains.columns import worst_column


def check_conserves_probability(operator: KroneckerOperator, tol: float = 1e-12) -> None:
    """Assert that each column of `operator` sums to 1 within `tol`, without forming the matrix."""
    _require(KroneckerOperator, tol, operator=operator)
    state, defect = worst_column(operator._as_train())
    if abs(defect) <= tol:
        return
    message = (
        f"{operator!r} does not conserve probability: its columns' sums miss 1 by up to "
        f"{abs(defect):.3g}, where tol={tol:g}. A step from state {state} leaves a mass of "
        f"{1 + defect:.12g}."
    )
    if abs(worst_column(operator.T._as_train())[1]) <= tol:
        message += " Its rows sum to 1: is it transposed?"
    raise AssertionError(message)


def check_non_negative(operator: KroneckerOperator, tol: float = 1e-12) -> None:
    """Assert that no entry of `operator` is below ``-tol``.

    Unless all its weights and factors are non-negative, this forms the dense matrix. A state's
    operator passes on a uniform mesh of bins; on polynomial cells it has negative entries.
    """
    _require(KroneckerOperator, tol, operator=operator)
    terms = operator._as_sum()
    if terms.weights.min() >= 0 and all(a.min() >= 0 for term in terms.terms for a in term):
        return
    matrix = operator.to_dense().reshape(*operator.output_shape, *operator.input_shape)
    if matrix[worst := _argmax(-matrix)] < -tol:
        raise AssertionError(
            f"{operator!r} has negative entries: the step from state {worst[operator.ndim :]} to "
            f"{worst[: operator.ndim]} has the probability {matrix[worst]:.3g}, where tol={tol:g}."
        )


def check_distribution(tensor: Tucker | TensorTrain, tol: float = 1e-12) -> None:
    """Assert that `tensor` sums to 1 and that no one-mode marginal is negative, within `tol`.

    A polynomial cell can hold an atom of the voltage only with negative masses beside it. So a
    `joint`, and what is made of it, may go as far below zero as its neurons' own chains do.
    """
    _require(LowRank, tol, tensor=tensor)
    if not abs((mass := tensor.sum()) - 1) <= tol:
        raise AssertionError(
            f"{tensor!r} is not a distribution: it sums to {mass:.15g}, which misses 1 by more "
            f"than tol={tol:g}. Some step before it made or lost probability."
        )
    for mode in range(tensor.ndim):
        if (marginal := tensor.marginal(mode).to_dense()).min() < -tol - tensor._undershoot:
            raise AssertionError(
                f"{tensor!r} is not a distribution: state {marginal.argmin()} of mode {mode} has "
                f"the probability {marginal.min():.3g}, where tol={tol:g}."
            )


def check_fixed_point(
    operator: KroneckerOperator, tensor: Tucker | TensorTrain, tol: float = 1e-6
) -> None:
    """Assert that `tensor` is within `tol` times its Frobenius norm of a fixed point.

    It solves for the fixed point of the same mass, starting from `tensor`, so it costs about as
    much as `stationary_distribution` does.

    Warns
    -----
    AccuracyWarning
        If that solve is out of reach. Then only the change in one step is held to `tol`, which a
        chain that takes n steps to mix passes with a tensor that is off by n times as much.
    """
    _require(KroneckerOperator, tol, operator=operator)
    _require(LowRank, tol, tensor=tensor)
    operator._check_operand(tensor.shape)
    if operator.output_shape != tensor.shape:
        raise ValueError(f"{operator!r} is not square in every mode, so it has no fixed point.")
    try:
        fixed, how = nearby_fixed_point(operator, tensor, min(max(0.1 * tol, ROUND_OFF), 0.01)), ""
    except (AccuracyError, TooLargeError) as obstacle:
        fixed, how = operator.apply(tensor, tol=min(0.01 * tol, 0.01)), "at least about "
        if 10 * ROUND_OFF < _distance(fixed, tensor) <= tol:
            warn(f"Only one step of {operator!r} was checked, and no distance: {obstacle}")
    if (distance := _distance(fixed, tensor)) > tol:
        raise AssertionError(
            f"{tensor!r} is not a fixed point of {operator!r}: it lies {how}{distance:.3g} of its "
            f"norm from one, where tol={tol:g}. {_largest_change(tensor, fixed, tol)}"
        )


def check_marginal(whole: Any, part: Any, modes: Sequence[int], tol: float = 1e-6) -> None:
    """Assert that `part` is what remains of `whole` when all but `modes` are summed out.

    Parameters
    ----------
    whole, part : two low-rank tensors, or two operators
        For operators, stepping and then summing must equal summing and then stepping, so that
        `modes` are a closed system. That is tried on a random distribution, the same each time.
    modes : sequence of int
        For each mode of `part`, its position in `whole`.
    tol : float, default 1e-6
        The Frobenius distance allowed, relative to the norm.
    """
    kind = KroneckerOperator if isinstance(whole, KroneckerOperator) else LowRank
    _require(kind, tol, whole=whole, part=part)
    kept, claim = distinct_modes(modes, whole.ndim), f"{part!r} is not the marginal of {whole!r}"
    shapes = [x.input_shape if kind is KroneckerOperator else x.shape for x in (whole, part)]
    if (sizes := tuple(shapes[0][mode] for mode in kept)) != shapes[1]:
        raise AssertionError(f"{claim}: modes {kept} have the sizes {sizes}, not {shapes[1]}.")
    if kind is KroneckerOperator:
        rng = np.random.default_rng(0)
        probe = Tucker(np.ones((1,) * whole.ndim), [rng.random((n, 1)) ** 4 for n in shapes[0]])
        start = (probe / probe.sum()).to_train()
        whole, part = whole @ start, part @ start.marginal(*kept)
    found = whole.marginal(*kept)
    if (distance := _distance(found, part)) > tol:
        when = "after one step they differ" if kind is KroneckerOperator else "they differ"
        raise AssertionError(
            f"{claim} on modes {kept}: {when} by {distance:.3g} of the norm, where tol={tol:g}. "
            f"{_largest_change(found, part, tol)}"
        )


def _require(kind: type, tol: float, **arguments: object) -> None:
    non_negative(tol, "tol")
    for name, value in arguments.items():
        if not isinstance(value, kind):
            wanted = "a Tucker or a TensorTrain" if kind is LowRank else "a SumOfKronecker"
            raise TypeError(f"{name} must be {wanted}, got {type(value).__name__}.")


def _argmax(values: np.ndarray) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(values.argmax(), values.shape)))


def _distance(found: Any, expected: Any) -> float:
    if type(found) is not type(expected):
        found, expected = (x.to_train() if isinstance(x, Tucker) else x for x in (found, expected))
    return (found - expected).norm() / (expected.norm() or 1.0)


def _largest_change(found: LowRank, expected: LowRank, tol: float) -> str:
    """Say which one-mode marginal differs most."""
    pairs = [[x.marginal(mode).to_dense() for x in (found, expected)] for mode in range(found.ndim)]
    mode = int(np.argmax([abs(a - b).max() for a, b in pairs]))
    got, wanted = pairs[mode]
    if np.linalg.norm(got - wanted) <= max(0.5 * tol, 1e-9) * np.linalg.norm(wanted):
        return "Each mode alone agrees, so the fault lies in how the modes depend on each other."
    state = abs(got - wanted).argmax()
    return f"State {state} of mode {mode} differs most: {got[state]:.6g}, not {wanted[state]:.6g}."
