"""Reduction of a neuron's step by any trial and test basis, from its sparse parts.

Such a basis need not conserve mass. The reduced step is divided by its leading eigenvalue, whose
eigenvectors then stand for the stationary distribution and for the total mass.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg

from .._errors import AccuracyError, warn
from .._memo import Memo
from .._resources import check_memory
from ..convergence.engine import Engine
from ..joint.assembly import twin_operators
from ..joint.members import Member
from ..neuron.conditional_step import ConditionalStep
from ..neuron.voltage.chain import NeuronChain, StepParts
from ..neuron.voltage.splitting import Chain, decay_matrix, jump_law, jump_matrix
from ..tensor.linalg import qr
from ..tensor.solvers.marginal import MarginalChain
from .bases import NAMED, Basis, Maker, leading_eigenpairs, own_basis, own_matrices
from .modes import Mode

_BUILT_IN = ("balanced", "full")


class Projection:
    """A chain with a basis. States that the basis leaves out are kept exactly, after its vectors.

    The solver gets an orthonormal `trial`, whatever the basis. `triangle` takes the basis's own
    coordinates to the solver's.
    """

    def __init__(self, chain: NeuronChain, basis: Basis) -> None:
        self.chain, self.basis = chain, basis
        kept = np.eye(chain.size - len(basis.trial))
        self.trial, self.triangle = qr(scipy.linalg.block_diag(basis.trial, kept))
        test = qr(scipy.linalg.block_diag(basis.test, kept))[0]
        self.test = np.linalg.solve(test.T @ self.trial, test.T).T

    @cached_property
    def mean(self) -> np.ndarray:
        """The reduced step, averaged over the input."""
        images = self.chain.mean @ self.trial
        if self.basis.staged:
            cells = self.chain.cells
            jumps = sum(
                probability * jump_matrix(self.chain, point, cells, cells)
                for point, probability in zip(*jump_law(self.chain), strict=True)
            )
            images[: cells.size + 1] -= jumps @ self._dropped
        return self.test.T @ images

    def parts(self, parts: StepParts) -> StepParts:
        """Reduce the step of each jump."""
        cells, size, points = self.chain.cells, self.trial.shape[1], parts.nodes.points
        job = f"A basis of {size} vectors, with {len(points)} jumps,"
        check_memory(32.0 * len(points) * size**2, job, "Take a lower rank.")
        values = np.empty((len(points), size**2))
        for k, point in enumerate(points):
            images = parts.sparse(np.eye(1, len(points), k)[0] @ parts.values) @ self.trial
            if self.basis.staged:
                jump = jump_matrix(self.chain, point, cells, cells)
                images[: cells.size + 1] -= jump @ self._dropped
            values[k] = (self.test.T @ images).ravel()
        return StepParts(parts.nodes, values, *np.divmod(np.arange(size**2), size), size)

    @cached_property
    def _dropped(self) -> np.ndarray:
        """What a projection after the decay removes from each trial vector.

        Taking its jump away from the whole step gives the paper's product of projected stages, and
        stays right on meshes where the step is not a product of square stages.
        """
        trial, test = self.trial[: self.chain.fired], self.test[: self.chain.fired]
        decayed = decay_matrix(self.chain, self.chain.cells) @ self.trial
        return decayed - trial @ (test.T @ decayed)


@dataclass(frozen=True, eq=False)
class ProjectedMode(Mode):
    """A mode whose step has been divided by `eigenvalue`."""

    projection: Projection
    eigenvalue: float

    @cached_property
    def growth(self) -> float:
        """The factor by which the fastest disturbance grows in a step, beside a twin if coupled.

        Shared input can destabilise a mode whose mean step is stable. No other partner does so more
        than a twin, by the Cauchy–Schwarz inequality.
        """
        # The paper's orthogonal projections cannot amplify as oblique ones can, so they are spared.
        if self.projection.basis.staged or not len(self.variances):
            return self.eigenvalue
        twins = twin_operators(self, 1.0)[0].as_linear_operator()
        return self.eigenvalue * float(np.abs(leading_eigenpairs(twins, 1, 1e-7)[0][0])) ** 0.5


class Projector:
    """The `Reductor` of a named basis, or of the user's. Equal neurons share all its work."""

    def __init__(self, given: Any, ranks: Sequence[int] | None, tol: float) -> None:
        self._ranks, self._tol = ranks, tol
        self._projections, self._modes = Memo(), Memo()
        self.given = given if isinstance(given, str) or callable(given) else own_matrices(given)
        named = isinstance(given, str)
        self._make: Maker = NAMED[given] if named else partial(own_basis, self.given)
        self._name = f'basis="{given}"' if named else "your basis"

    def projection(self, chain: NeuronChain, neuron: int) -> Projection:
        """Return the basis of `chain`, at the rank of `neuron`."""
        rank = self._ranks[neuron] if self._ranks else None
        return self._projections(
            (chain, rank), lambda: Projection(chain, self._make(Chain(chain), rank))
        )

    def __call__(self, engine: Engine, member: Member, neuron: int, tol: float) -> Mode:
        projection = self.projection(engine.chain(member.neuron, member.level), neuron)
        what = f"The reduced model of neuron {neuron}, with {self._name} at rank "
        what += f"{projection.basis.trial.shape[1]},"
        mode = self._modes(
            (projection, member, tol),
            lambda: _mode(projection, engine.conditional_step(member), tol, what),
        )
        # Growth is judged over a membrane time constant, in which the neuron forgets its past.
        exponent = np.log(mode.growth) * member.neuron.model.tau_m / member.neuron.dt
        message = (
            f"{what} is unstable: it grows by a factor of {mode.growth:.7g} in each step. "
            'Take another rank, or basis="balanced".'
        )
        if exponent > 1:
            raise AccuracyError(message)
        if exponent > self._tol:
            warn(message)
        return mode


def engine_basis(basis: Any, ranks: Sequence[int] | None, tol: float) -> Any:
    """Check the user's `basis`, and return it as `Engine` takes it."""
    if isinstance(basis, str) and basis not in (names := (*_BUILT_IN, *NAMED)):
        raise ValueError(f"basis={basis!r} is not known: choose from {names}, or give your own.")
    if basis is None or (isinstance(basis, str) and basis in _BUILT_IN):
        return basis
    return Projector(basis, ranks, tol)


def _mode(
    projection: Projection, conditional_step: ConditionalStep | None, tol: float, what: str
) -> ProjectedMode:
    eigenvalue, stationary, mass = _fixed_point(projection, what)
    size = len(mass)
    directions, coefficients, variances = np.zeros((0, size, size)), np.zeros(0), np.zeros(0)
    if conditional_step is not None:
        reduced = conditional_step._replace(parts=projection.parts(conditional_step.parts))
        entries, coefficients = reduced.directions(np.ones(size), 0.5 * tol)
        directions = reduced.parts.dense(entries) / eigenvalue
        variances = np.tensordot(
            conditional_step.probabilities, coefficients**2, conditional_step.probabilities.ndim
        )
    return ProjectedMode(
        chain=projection.chain,
        marginal=MarginalChain(projection.mean / eigenvalue, stationary, mass),
        directions=directions,
        coefficients=coefficients,
        variances=variances,
        trial=projection.trial,
        test=projection.test,
        projection=projection,
        eigenvalue=eigenvalue,
    )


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
