"""Checks of what must hold for Markov chains in Kronecker form, and for their distributions."""

from collections.abc import Sequence

import numpy as np

from .._errors import AccuracyError, warn
from .._resources import TooLargeError
from ..model.extensions.composite import Composite
from ..tensor.arguments import distinct_modes, non_negative
from ..tensor.chains.conservation import ColumnSums
from ..tensor.chains.nearby_fixed_point import ROUND_OFF, nearby_fixed_point
from ..tensor.formats.tensors import TensorTrain, Tucker
from ..tensor.operators.kronecker import KroneckerOperator, SumOfKronecker
from ._blame import moving_terms, negative_terms, random_product, telling_state
from ._entries import negative_entry
from ._subjects import (
    COMPRESSED,
    ROUGH,
    Neurons,
    is_generator,
    operator_of,
    rate_scale,
    state_of,
    tensor_of,
)


def check_conserves_probability(
    operator: KroneckerOperator | Neurons, tol: float = 1e-12, *, generator: bool | None = None
) -> None:
    """Assert that each column of a step sums to 1, or each column of a generator to 0.

    It forms no matrix. A failure names the worst state, and the term at fault.

    Parameters
    ----------
    operator : SumOfKronecker, Population, Composite or State
        Neurons stand for their step: a `State` for its own, a `Population` for that at
        ``tol=1e-2``, and a `Composite` for what its `build` returns on the first level.
    tol : float, default 1e-12
        The error allowed in a column's sum. For a generator it is relative to the scale of its
        rates, which is the sum of the terms' largest diagonal entries.
    generator : bool, optional
        Whether `operator` is a generator. By default it is one if its diagonal is nowhere positive
        and somewhere negative, unless its columns sum to 1.
    """
    non_negative(tol, "tol")
    operator = operator_of(operator, "operator")
    has_rates = is_generator(operator, generator)
    target, allowed = (0.0, tol * rate_scale(operator)) if has_rates else (1.0, tol)

    def sums_to(total: float, sums: ColumnSums) -> bool:
        return abs(sums.worst(total, allowed).defect) <= allowed

    if sums_to(target, columns := ColumnSums(operator)):
        return
    report = columns.report(columns.worst(target, allowed), target, allowed)
    if sums_to(target, ColumnSums(operator.T)):
        report += f" Its rows sum to {target:g}: is it transposed?"
    elif generator is None and sums_to(0.0, columns):
        report += " Its columns sum to 0: if it is a generator, give generator=True."
    raise AssertionError(f"{operator!r} does not conserve probability: {report}")


def check_non_negative(
    operator: KroneckerOperator | Neurons, tol: float = 1e-12, *, generator: bool | None = None
) -> None:
    """Assert that no entry of a step is negative, or none off the diagonal of a generator.

    It forms no matrix. A failure names a move between two states, and the term at fault.

    Parameters
    ----------
    operator : SumOfKronecker, Population, Composite or State
        Neurons stand for their step, which has negative entries on polynomial cells. So they are
        solved on coarse bins, and a `State` passes only on those of `Mesh.uniform`. Neurons with
        further variables take no bins, and do not pass.
    tol : float, default 1e-12
        How far below zero an entry may be; for a generator, relative to the scale of its rates.
        A `Composite` is allowed at least 1e-6, since the steps that it is built of are compressed.
    generator : bool, optional
        As for `check_conserves_probability`.

    Warns
    -----
    AccuracyWarning
        If the operator is so large, and its terms cancel so much, that the search is given up.
    """
    non_negative(tol, "tol")
    tol = max(tol, COMPRESSED) if isinstance(operator, Composite) else tol
    operator = operator_of(operator, "operator", on_bins=True)
    has_rates = is_generator(operator, generator)
    allowed = tol * rate_scale(operator) if has_rates else tol
    try:
        entry = negative_entry(operator, allowed, has_diagonal=not has_rates)
    except TooLargeError as obstacle:
        warn(f"Only some entries of {operator!r} were checked: {obstacle}")
        return
    if entry:
        move, measure = ("move", "rate") if has_rates else ("step", "probability")
        raise AssertionError(
            f"{operator!r} has negative entries: the {move} from state {entry.source} to "
            f"{entry.target} has the {measure} {entry.value:.3g}, where {-allowed:.3g} is allowed. "
            f"{negative_terms(operator, entry)}"
        )


def check_distribution(tensor: Tucker | TensorTrain | Neurons, tol: float = 1e-12) -> None:
    """Assert that `tensor` sums to 1 and that no one-mode marginal is negative.

    Parameters
    ----------
    tensor : Tucker, TensorTrain, Population, Composite or State
        Neurons stand for their `joint`. Unless they are a `State`, they are solved at ``tol=1e-2``.
    tol : float, default 1e-12
        The error allowed in the sum, and how far below zero a probability may be.

    Notes
    -----
    A polynomial cell can hold an atom of the voltage only with negative masses beside it. So a
    `joint`, and what is made of it, may go as far below zero as its neurons' own chains do.
    """
    non_negative(tol, "tol")
    tensor = tensor_of(tensor, "tensor")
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
    operator: KroneckerOperator | Neurons,
    tensor: Tucker | TensorTrain | None = None,
    tol: float = 1e-6,
    *,
    generator: bool | None = None,
) -> None:
    """Assert that `tensor` is close to one that a step, or a generator, leaves unchanged.

    It solves for the fixed point of the same mass, starting from `tensor`, so it costs about as
    much as `stationary_distribution` does.

    Parameters
    ----------
    operator : SumOfKronecker, Population, Composite or State
        Neurons stand for their step. Unless they are a `State`, they are solved at `tol`. Modes of
        the step that come after the neurons' own are summed out of its fixed point.
    tensor : Tucker or TensorTrain, optional
        With neurons, it is by default their `joint`.
    tol : float, default 1e-6
        The Frobenius distance allowed, relative to the norm.
    generator : bool, optional
        As for `check_conserves_probability`.

    Warns
    -----
    AccuracyWarning
        If that solve is out of reach. Then only the change in one step is held to `tol`, which a
        chain that takes n steps to mix passes with a tensor that is off by n times as much.
    """
    non_negative(tol, "tol")
    further: tuple[int, ...] = ()
    if isinstance(operator, Neurons):
        state = state_of(operator, min(tol, ROUGH))
        operator = operator_of(state, "operator")
        tensor = tensor_of(state, "tensor") if tensor is None else tensor
        further = operator.input_shape[len(state.population) :]
    operator, tensor = operator_of(operator, "operator"), tensor_of(tensor, "tensor")
    operator._check_operand((*tensor.shape, *further), "tensor")
    if operator.output_shape != operator.input_shape:
        raise ValueError(f"{operator!r} is not square in every mode, so it has no fixed point.")
    step, modes, start = operator, range(tensor.ndim), _with_even_modes(tensor, further)
    if has_rates := is_generator(operator, generator):
        step = SumOfKronecker.identity(operator.input_shape) + operator / rate_scale(operator)
    try:
        fixed, obstacle = nearby_fixed_point(step, start, min(max(0.1 * tol, ROUND_OFF), 0.01)), ""
    except (AccuracyError, TooLargeError) as error:
        fixed, obstacle = step.apply(start, tol=min(0.01 * tol, 0.01)), str(error)
    fixed = fixed.marginal(*modes) if further else fixed
    if (distance := _distance(fixed, tensor)) <= tol:
        if obstacle and distance > 10 * ROUND_OFF:
            warn(f"Only one step of {operator!r} was checked, and no distance: {obstacle}")
        return
    where, difference = _largest_difference(tensor, fixed, tol)
    image = tensor * float(not has_rates)  # a generator takes a fixed point to 0
    raise AssertionError(
        f"{tensor!r} is not a fixed point of {operator!r}: it lies "
        f"{'at least about ' * bool(obstacle)}{distance:.3g} of its norm from one, where "
        f"tol={tol:g}. {difference} {moving_terms(operator, start, image, modes, where)}"
    )


def check_marginal(
    whole: Tucker | TensorTrain | KroneckerOperator | Neurons,
    part: Tucker | TensorTrain | KroneckerOperator,
    modes: Sequence[int],
    tol: float = 1e-6,
) -> None:
    """Assert that `part` is what remains of `whole` when all but `modes` are summed out.

    Parameters
    ----------
    whole, part : two low-rank tensors, two steps, or two generators
        For operators, applying and then summing must equal summing and then applying, so that
        `modes` are a closed system. That is tried on a random distribution, the same each time.
        `whole` may be a `Population`, `Composite` or `State`, for its `joint` or its step.
    modes : sequence of int
        For each mode of `part`, its position in `whole`.
    tol : float, default 1e-6
        The Frobenius distance allowed, relative to the norm.
    """
    non_negative(tol, "tol")
    if isinstance(whole, KroneckerOperator) or isinstance(part, KroneckerOperator):
        _check_closed(operator_of(whole, "whole"), operator_of(part, "part"), modes, tol)
        return
    whole, part = tensor_of(whole, "whole"), tensor_of(part, "part")
    kept, claim = distinct_modes(modes, whole.ndim), f"{part!r} is not the marginal of {whole!r}"
    _check_sizes(claim, kept, whole.shape, part.shape)
    if (distance := _distance(found := whole.marginal(*kept), part)) > tol:
        raise AssertionError(
            f"{claim} on modes {kept}: they differ by {distance:.3g} of the norm, where "
            f"tol={tol:g}. {_largest_difference(found, part, tol)[1]}"
        )


def _check_closed(
    whole: KroneckerOperator, part: KroneckerOperator, modes: Sequence[int], tol: float
) -> None:
    """Assert that `whole` acts on `modes` as `part` does, whatever the other modes' state."""
    kept, claim = distinct_modes(modes, whole.ndim), f"{part!r} is not the marginal of {whole!r}"
    _check_sizes(claim, kept, whole.input_shape, part.input_shape)
    start = random_product(whole.input_shape)
    found, expected = (whole @ start).marginal(*kept), part @ start.marginal(*kept)
    if (distance := _distance(found, expected)) > tol:
        when = "their rates of change" if is_generator(whole, None) else "after one step they"
        where, difference = _largest_difference(found, expected, tol)
        raise AssertionError(
            f"{claim} on modes {kept}: {when} differ by {distance:.3g} of the norm, where "
            f"tol={tol:g}. {difference} {moving_terms(whole, start, expected, kept, where)}"
        )


def _check_sizes(
    claim: str, kept: Sequence[int], whole: tuple[int, ...], part: tuple[int, ...]
) -> None:
    if (sizes := tuple(whole[mode] for mode in kept)) != part:
        raise AssertionError(f"{claim}: modes {kept} have the sizes {sizes}, not {part}.")


def _with_even_modes(tensor: Tucker | TensorTrain, sizes: Sequence[int]) -> Tucker | TensorTrain:
    """Return `tensor` with further modes of `sizes`, in which all states are equally likely."""
    even = [np.full((1, size, 1), 1 / size) for size in sizes]
    return TensorTrain([*tensor.to_train().cores, *even]) if even else tensor


def _distance(found: Tucker | TensorTrain, expected: Tucker | TensorTrain) -> float:
    if type(found) is not type(expected):
        found, expected = found.to_train(), expected.to_train()
    return (found - expected).norm() / (expected.norm() or 1.0)


def _largest_difference(
    found: Tucker | TensorTrain, expected: Tucker | TensorTrain, tol: float
) -> tuple[tuple[int, ...], str]:
    """Return a state in which two tensors differ much, and sentences on it and on the marginals."""
    state = telling_state(found.to_train() - expected.to_train())
    text = f"State {state} has {found[state]:.6g}, not {expected[state]:.6g}."
    if found.ndim == 1:
        return state, text
    pairs = [[x.marginal(mode).to_dense() for x in (found, expected)] for mode in range(found.ndim)]
    mode = int(np.argmax([abs(a - b).max() for a, b in pairs]))
    got, wanted = pairs[mode]
    if np.linalg.norm(got - wanted) <= max(0.5 * tol, 1e-9) * np.linalg.norm(wanted):
        alone = "Each mode alone agrees, so the fault lies in how the modes depend on each other."
    else:
        alone = f"Of the modes alone, mode {mode} differs most."
    return state, f"{alone} {text}"
