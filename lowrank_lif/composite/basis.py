"""A neuron's basis in a `Composite`, by balanced truncation.

Nothing is known of the user's step but its matrices. So the basis starts from the distributions
that the last solution has, and follows them under each population's input and under the kicks of
the step's own terms. Each refinement thus learns from the one before, whatever the step does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..reduction.balancing import Balancing, Gramians
from ..reduction.full_model import FullModel, LargeModel
from ..reduction.modes import Mode
from ..reduction.reductor import Target
from ..tensor.linalg import Matrix, qr, svd
from ..tensor.operators.kronecker import SumOfKronecker
from ..tensor.solvers.marginal_chain import MarginalChain
from .gramians import Visits, dense_gramians, low_rank_gramians


@dataclass(frozen=True, eq=False)
class VisitedBasis(Balancing):
    """Keeps what shows of a neuron's `visits`, whose start is given on its states.

    It has one of `models` in each population. They are all weighed by the same `occupation` (n,).
    """

    models: Sequence[FullModel]
    occupation: np.ndarray
    visits: Visits

    def reduce(self, model: FullModel, target: Target) -> Mode:
        """Return the basis, with its vectors made orthonormal under the occupation's weights.

        The solver's norm is then that of the states. The mode's own chain is left to be found.
        """
        mode, roots = super().reduce(model, target), np.sqrt(self.occupation)[:, None]
        if model.mode.is_large and not target.rank:
            # Low-rank Gramians are too rough to keep an oblique projection stable under every
            # population. An orthogonal one on both bases together is, and loses nothing of either.
            span = qr(np.hstack([mode.trial / roots, mode.test[:, 1:] * roots]))[0]
            trial, test = span * roots, span / roots
        else:
            span, triangle = qr(mode.trial / roots)
            trial, test = span * roots, mode.test @ triangle.T
        marginal = MarginalChain(np.eye(span.shape[1]), self.occupation @ test, trial.sum(axis=0))
        return replace(mode, marginal=marginal, trial=trial, test=test)

    def _gramians(self, model: FullModel, tol: float) -> Gramians:
        span, triangle = qr(model.mode.represent(self.visits.start.T).T)
        left, values, _ = svd(triangle)
        kept = values > tol * values[0] / len(values)
        visits = self.visits._replace(start=span @ left[:, kept] * np.sqrt(values[kept]))
        if large := [own for own in self.models if isinstance(own, LargeModel)]:
            return low_rank_gramians(large, visits, tol)
        return dense_gramians(self.models, visits)


def kicks_of(step: SumOfKronecker, position: int, known: Sequence[np.ndarray]) -> list[Matrix]:
    """Return `Visits.kicks` for a mode of `step`, whose first modes have the distributions `known`.

    Further modes count as evenly spread.
    """
    masses = [*known, *(np.full(size, 1 / size) for size in step.input_shape[len(known) :])]
    kept = [[np.sum(x @ p) for x in own] for own, p in zip(step._factors, masses, strict=True)]
    weights = step.weights * np.prod(np.delete(kept, position, axis=0), axis=0)
    terms = list(zip(weights, step._factors[position], kept[position], strict=True))
    mean = sum(weight * factor for weight, factor, _ in terms)
    return [abs(weight) ** 0.5 * (factor - share * mean) for weight, factor, share in terms]
