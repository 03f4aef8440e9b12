"""Petrov–Galerkin projection of a neuron's transition on any trial and test basis.

It works on sparse or factored matrices, so that the states may be many. Such a basis need not
conserve mass. The reduced transition is divided by its leading eigenvalue, whose eigenvectors then
stand for the stationary distribution and for the total mass.

In a circuit the loss would depend on the spikes that arrive, so that no one number makes up for it.
There, whatever a transition loses is put back in proportion to the stationary distribution.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.linalg

from .._errors import AccuracyError, warn
from .._memo import Memo
from .._resources import check_memory
from ..neuron.conditional_transition import ConditionalTransition, Expansion
from ..neuron.protocol import NeuronChain
from ..neuron.transition_table import TransitionTable
from ..tensor.linalg import qr
from ..tensor.solvers.marginal_chain import MarginalChain
from .bases import NAMED, Basis, Maker, leading_eigenpairs, own_basis, own_matrices
from .full_model import FullModel, LargeModel
from .modes import Mode, dropped_share
from .reductor import Target
from .twins import Twins


class Projection:
    """A chain with a basis. States that the basis leaves out are kept exactly, after its vectors.

    The solver gets an orthonormal `trial` (n, r), whatever the basis. `triangle` (r, r) takes the
    basis's own coordinates to the solver's.
    """

    def __init__(self, chain: NeuronChain, basis: Basis) -> None:
        self.chain, self.basis = chain, basis
        kept = np.eye(chain.size - len(basis.trial))
        self.trial, self.triangle = qr(scipy.linalg.block_diag(basis.trial, kept))
        test = qr(scipy.linalg.block_diag(basis.test, kept))[0]
        self.test = np.linalg.solve(test.T @ self.trial, test.T).T

    @cached_property
    def mean(self) -> np.ndarray:
        """The reduced transition (r, r), averaged over the input."""
        return self.mean_of(self.chain)

    def mean_of(self, chain: NeuronChain) -> np.ndarray:
        """Return that of a `chain` on the same states, whose input may be another."""
        return self.test.T @ (chain.mean @ self.trial - self._loss(chain)(None))

    def expansion(self, model: FullModel, tol: float) -> Expansion:
        """Return how shared input changes the reduced transition, less a share `tol` of that."""
        size = self.trial.shape[1]
        if isinstance(model, LargeModel):
            return model.mode.expansion_in(self.trial, self.test, np.ones(size), tol)
        return model.expansion(size, partial(self._by_jumps, model.chain, tol))

    def _by_jumps(self, chain: NeuronChain, tol: float, step: ConditionalTransition) -> Expansion:
        """Reduce the transition of each jump, and expand those."""
        table, size, points = step.table, self.trial.shape[1], step.table.nodes.points
        job = f"A basis of {size} vectors, with {len(points)} jumps,"
        check_memory(32.0 * len(points) * size**2, job, "Take a lower rank.")
        values, loss = np.empty((len(points), size**2)), self._loss(chain)
        for k, point in enumerate(points):
            matrix = table.sparse(np.eye(1, len(points), k)[0] @ table.values)
            values[k] = (self.test.T @ (matrix @ self.trial - loss(point))).ravel()
        table = TransitionTable(table.nodes, values, *np.divmod(np.arange(size**2), size), size)
        return step._replace(table=table).expansion(np.ones(size), tol)

    def residual(self, stationary: np.ndarray) -> float:
        """Return the share of a reduced fixed point (r,) that the chain moves in a time constant.

        It extrapolates from one step, and is at most 1.
        """
        masses = self.trial @ stationary
        moved = np.abs(self.chain.mean @ masses - masses).sum() / np.abs(masses).sum()
        return min(float(moved) * max(self.chain.time_constant, 1.0), 1.0)

    def _loss(self, chain: NeuronChain) -> Callable[[np.ndarray | None], np.ndarray | float]:
        """Return what a jump, or for None the mean one, loses by a projection within the step."""
        if not self.basis.staged:
            return lambda jump: 0.0
        return chain.view()._splitting_loss(self.trial, self.test)


class PetrovGalerkin:
    """The `Reductor` of a named basis, or of the user's. Growth beyond `tol` warns."""

    def __init__(self, given: object, tol: float) -> None:
        self._tol, self._projections, self._modes = tol, Memo(), Memo()
        self.given = given if isinstance(given, str) or callable(given) else own_matrices(given)
        self._make: Maker = partial(own_basis, self.given)
        self._name = "your basis"
        if isinstance(given, str):
            self._make, self._name = NAMED[given], f'basis="{given}"'

    def projection(self, chain: NeuronChain, rank: int | None) -> Projection:
        """Return the basis of `chain`."""
        return self._projections(
            (chain, rank), lambda: Projection(chain, self._make(chain.view(), rank))
        )

    def reduce(self, model: FullModel, target: Target) -> Mode:
        projection = self.projection(model.chain, target.rank)
        what = f"The reduced model of {target.name}, with {self._name} at rank "
        what += f"{projection.basis.trial.shape[1]},"

        def make() -> tuple[Mode, float]:
            mode, growth = _mode(projection, model, target.tol, what)
            is_short = mode.rank < (target.rank or 0)
            return replace(mode, shortfall="the basis has no more vectors" * is_short), growth

        mode, growth = self._modes((projection, model.member, target.tol), make)
        exponent = np.log(growth) * projection.chain.time_constant
        message = (
            f"{what} is unstable: it grows by a factor of {growth:.7g} in each step. "
            'Take another rank, or basis="balanced".'
        )
        if exponent > 1:
            raise AccuracyError(message)
        if exponent > self._tol:
            warn(message)
        return _conserving(mode) if target.in_circuit else mode

    def reduce_alike(
        self, other: FullModel, model: FullModel, reduced: Mode, target: Target
    ) -> Mode:
        projection, known = self.projection(model.chain, target.rank), reduced.marginal
        marginal = MarginalChain(projection.mean_of(other.chain), known.stationary, known.mass)
        found = projection.expansion(other, target.tol)._asdict()
        return _conserving(replace(reduced, marginal=marginal, **found))


def _conserving(mode: Mode) -> Mode:
    """Put back the mass that each transition loses, in proportion to the stationary distribution.

    That is a change of rank one, which puts the constant function among the test vectors. It moves
    the leading eigenvalue to 1, and leaves its eigenvector and all other eigenvalues as they are.
    """
    fixed, mass = mode.marginal.stationary, mode.trial.sum(axis=0)
    matrix, directions = mode.gain * mode.dense_marginal.matrix, mode.gain * mode.dense_directions
    return replace(
        mode,
        marginal=MarginalChain(matrix + np.outer(fixed, mass - mass @ matrix), fixed, mass),
        directions=directions - fixed[:, None] * (mass @ directions)[:, None],
        test=mode.test + np.outer(1 - mode.test @ mass, fixed),
        gain=1.0,
    )


def _mode(projection: Projection, model: FullModel, tol: float, what: str) -> tuple[Mode, float]:
    """Return the mode, and the factor by which its fastest disturbance grows in a step."""
    basis, (gain, stationary, mass) = projection.basis, _fixed_point(projection, what)
    found = projection.expansion(model, tol)
    found = found._replace(directions=found.directions / gain)
    marginal = MarginalChain(projection.mean / gain, stationary, mass)
    frames = projection.trial, projection.test, basis.values
    given = projection.triangle, basis.trial.shape[1]
    dropped = dropped_share(projection.residual(stationary), len(mass) < model.chain.size)
    mode = Mode(model.chain, marginal, *found, *frames, gain, given, dropped=dropped)
    # The paper's orthogonal projections cannot amplify as oblique ones can, so they are spared.
    if basis.staged or not len(mode.variances):
        return mode, gain
    # Shared input can destabilise a stable mean transition. No partner does so more than a twin, by
    # the Cauchy–Schwarz inequality.
    twins = Twins(mode).operator.as_linear_operator()
    return mode, gain * float(np.abs(leading_eigenpairs(twins, 1, 1e-7)[0][0])) ** 0.5


def _fixed_point(projection: Projection, what: str) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the leading eigenvalue, its eigenvector of mass 1, and the dual of that."""
    values, lefts, rights = scipy.linalg.eig(projection.mean, left=True)
    # A periodic chain has several eigenvalues of one modulus, and the positive one is meant.
    k = np.argmax(np.abs(values) + 1e-9 * values.real)
    value, left, right = values[k], lefts[:, k].real, rights[:, k].real
    states = projection.trial @ right
    if value.imag or value.real <= 0:
        reason = f"its leading eigenvalue is {value:.6g}, where 1 is right"
    elif abs(states.sum()) < 1e-6 * np.abs(states).sum() or abs(left @ right) < 1e-12:
        reason = f"the eigenvector of its leading eigenvalue, {value.real:.6g}, is no distribution"
    else:
        right = right / states.sum()
        return float(value.real), right, left / (left @ right)
    verdict = "is unstable" if abs(value) > 1 else "has no stationary state"
    raise AccuracyError(f'{what} {verdict}: {reason}. Take another rank, or basis="balanced".')
