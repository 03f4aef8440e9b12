"""A linear system in Kronecker form, solved for a train with an estimate of its error.

A small residual means a small error only if the operator shrinks no direction by much. So the
directions that it shrinks most are sought first, and the residual along each is divided by its
eigenvalue.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ... import tuning
from ..._errors import AccuracyError
from ...tuning import Limit
from ..formats.lowrank import with_error
from ..formats.rounding import OWN_ROUNDING, Rounding, Tensor
from ..formats.sampling import train_samples
from ..formats.tensors import TensorTrain
from ..linalg import EPS, diagonal_like, frobenius, norm_bound
from .amen import Problem, solved_train
from .mean_field import Product, slow_directions
from .operator_core import OperatorCore, product
from .operator_train import OperatorTrain
from .refinement import (
    FINEST_TOL,
    ROUGH_AIM,
    ResultWithError,
    against_reference,
    converged,
    relative_distance,
    report,
    resumed,
)

_ADVICE = (
    " The operator may be singular, as a generator and I − P are, or so stiff that it needs a "
    "looser tol. For passage times, replace the target states' rows by the identity's."
)
# The largest residual, relative to the source, that is excused as round-off.
_MOST_RESIDUAL: Limit[float] = 0.1


class _Direction(NamedTuple):
    """Approximate eigenvectors and their `value`. The `right` has length 1; their product is 1."""

    left: TensorTrain
    right: TensorTrain
    value: float
    #: The eigenvalue as it would be if no entries cancelled, which sets its round-off.
    magnitude: float
    #: Where the product of the two is largest.
    state: tuple[int, ...]

    @property
    def is_slow(self) -> bool:
        """Whether its entries cancel so far that round-off takes half of the digits."""
        return abs(self.value) <= math.sqrt(EPS) * self.magnitude

    def residual(self, x: TensorTrain, residual: TensorTrain, source: TensorTrain) -> float:
        """Return the `residual` of `x` along this direction, in units of what is allowed."""
        size = x.norm()
        # As far as x is itself this direction, the source tells what the operator makes of it.
        share = abs(self.right._inner(x)) / (size or 1.0)
        image = abs(self.value) * size + share * abs(self.left._inner(source))
        floor = min(FINEST_TOL * self.magnitude * size, _MOST_RESIDUAL * image)
        found = abs(self.left._inner(residual)) + EPS * self.magnitude * size
        return found / (max(tuning.SOLVE_RESIDUAL * image, floor) or math.ulp(0.0))


def solution(operator: OperatorTrain, b: TensorTrain, tol: float, rounding: Rounding) -> Tensor:
    """Return x with ``operator @ x = b``, in the format of `rounding`. The source is not zero."""
    size = b.norm()
    source, share = with_error(b, 0.0) / size, b.error / size
    if rounding.callback:
        cores = [OperatorCore(edges) for edges in operator.edges]
        rounding = replace(rounding, residual=lambda x: (product(cores, x) - b).norm() / size)
    largest = operator.unsigned().path_sums(lambda _, a: norm_bound(a))[0][-1].item() or 1.0
    operator = operator * (1 / largest)
    directions = [_measured(operator, x, source) for x in _directions(operator)]

    def swept(tol: float, rounding: Rounding = OWN_ROUNDING) -> ResultWithError[TensorTrain]:
        rounding = rounding.through(lambda x: x / largest * size, lambda x: x / size * largest)
        found, error = _solved(operator, source, tol, directions, rounding)
        if math.isinf(error):
            if slow := [x for x in directions if x.is_slow]:
                raise _singular(slow[0], source)
            report(error, tol, lambda: _ADVICE)
        # The sweeps have widened the bases by directions that the solution may not need.
        spare, caps = 0.5 * max(tol - error, 0.0), [None] * len(found.ranks)
        return ResultWithError(found._truncated(found._sum(), spare, caps) / largest * size, error)

    if rounding.alters:
        iterate = partial(swept, tol, rounding)
        found, error = against_reference(iterate, swept, relative_distance, tol, rounding)
    else:
        train, error = swept(tol, rounding)
        found = train.to_tucker() if rounding.is_tucker else train
        rounding.report(found, tol, 0.0, train._sum() - found._sum())
    report(error, tol, lambda: rounding.advice() or _ADVICE)
    return with_error(found, found.error + (error + share) * found.norm())


def _solved(
    operator: OperatorTrain,
    source: TensorTrain,
    tol: float,
    directions: Sequence[_Direction],
    rounding: Rounding = OWN_ROUNDING,
) -> ResultWithError[TensorTrain]:
    """Sweep until the residual is small, also along the `directions`. A failure has error inf."""
    cores, size = [OperatorCore(edges) for edges in operator.edges], source.norm()

    def residual(x: TensorTrain) -> tuple[float, float]:
        """Return the residual's norm, and its largest part in units of what is allowed."""
        left = product(cores, x) - source
        norm, floor = left.norm(), min(FINEST_TOL * x.norm(), _MOST_RESIDUAL * size)
        along = [direction.residual(x, left, source) for direction in directions]
        return norm, max([norm / max(tuning.SOLVE_RESIDUAL * size, floor), *along])

    def distance(found: TensorTrain, other: TensorTrain) -> float:
        # Sweeps can stand still while they miss a slow mode, which only the residual shows.
        norm, excess = residual(found)
        return max(relative_distance(found, other), norm / (found.norm() or 1.0), tol * excess)

    def solve(x: TensorTrain, accuracy: float, aim: float) -> TensorTrain:
        # Begun at half of the last result, the sweeps must show that they find its size again.
        return solved_train(
            Problem(operator, None, source, rounding=rounding), 0.5 * x, aim, accuracy
        )

    try:
        found, error = converged(resumed(solve, source, 1.0), distance, tol)
    except AccuracyError:
        return ResultWithError(source, math.inf)
    is_lost = error > tol and (error >= tuning.MEANINGLESS or residual(found)[1] > 1)
    return ResultWithError(found, math.inf if is_lost else error)


def _measured(operator: OperatorTrain, direction: _Direction, source: TensorTrain) -> _Direction:
    """Correct a tiny eigenvalue by one step of inverse iteration, or refuse the operator.

    The mean field can miss it by many orders of magnitude, as it knows no joint rare events.
    A `source` that is mostly this direction makes that step itself.
    """
    if not direction.is_slow or abs(direction.right._inner(source)) > 0.5:
        return direction
    found, error = _solved(operator, direction.right, ROUGH_AIM, [direction])
    if math.isinf(error):
        raise _singular(direction, source)
    return direction._replace(value=1 / direction.left._inner(found))


def _directions(operator: OperatorTrain) -> list[_Direction]:
    """Return the directions in which the entries off the diagonal cancel most of the diagonal."""
    shape, found = operator.shape, []
    if math.prod(shape) <= tuning.DENSE_STATES:  # as one mode, its directions need not be products
        operator = OperatorTrain.of_terms(np.ones(1), [[operator.matrix()]])
    unsigned = operator.unsigned()
    diagonal = operator.mapped(lambda _, a: diagonal_like(a, a.diagonal()))
    for lefts, rights in slow_directions(operator):
        rights = [x / frobenius(x) for x in rights]
        overlaps = [x @ y for x, y in zip(lefts, rights, strict=True)]
        if not all(overlaps):
            continue
        lefts = [x / overlap for x, overlap in zip(lefts, overlaps, strict=True)]
        value = _between(lefts, operator, rights)
        if abs(value) < 0.5 * abs(_between(lefts, diagonal, rights)):
            magnitude = _between(list(map(abs, lefts)), unsigned, list(map(abs, rights)))
            peak = [abs(x * y).argmax() for x, y in zip(lefts, rights, strict=True)]
            if len(peak) < len(shape):
                peak = list(np.unravel_index(peak[0], shape))
            state = tuple(map(int, peak))
            found.append(
                _Direction(_train(lefts, shape), _train(rights, shape), value, magnitude, state)
            )
    return found


def _between(lefts: Product, operator: OperatorTrain, rights: Product) -> float:
    return operator.path_sums(lambda k, matrix: lefts[k] @ (matrix @ rights[k]))[0][-1].item()


def _train(vectors: Product, shape: Sequence[int]) -> TensorTrain:
    """Return the product of one vector a mode, or the one vector of all modes, as a train."""
    if len(vectors) < len(shape):
        return TensorTrain.from_dense(vectors[0].reshape(shape))
    return TensorTrain._of([x[None, :, None] for x in vectors])


def _singular(direction: _Direction, source: TensorTrain) -> AccuracyError:
    rng = np.random.default_rng(0)
    origin = train_samples(source._unsigned().cores, rng.random((1, source.ndim)))[0][0]
    return AccuracyError(
        f"The operator is singular, or so nearly that it takes a direction around the state "
        f"{direction.state} to almost zero. How much of the source, as at "
        f"{tuple(origin.tolist())}, acts there cannot be told. In a chain, that state lies in a "
        "well or a class that is all but never left. Fix the solution in one of its states, by "
        "replacing that row with the identity's."
    )
