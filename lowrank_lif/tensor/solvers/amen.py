"""The fixed point of a Markov chain in Kronecker form, as a tensor train whose ranks adapt.

This is the alternating minimal energy method (AMEn). A sweep solves for one core at a time, cuts
its rank to the tolerance, and widens its basis by directions of the residual. Every basis holds the
functional that the chain conserves. So each core's problem is a chain again, of three modes (all
to the left, its own, all to the right), and the dense solver serves for it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import tuning
from ..._errors import AccuracyError
from ..._resources import TooLargeError, with_progress
from ..arguments import check_entries
from ..formats.train import TensorTrain, right_orthogonalised
from ..formats.truncation import Cutter
from ..linalg import frobenius, mode_product, qr
from ..operators.kronecker import SumOfKronecker
from .dense_solver import Effort
from .mean_field import QUICK, improved


class _Side(NamedTuple):
    """All modes on one side of a bond, seen in that bond's basis."""

    #: Each term, between the basis and itself.
    terms: np.ndarray
    #: Each term, and last the identity, between the residual's basis and this one.
    probes: np.ndarray
    mass: np.ndarray


def train_fixed_point(
    operator: SumOfKronecker,
    masses: Sequence[np.ndarray],
    start: TensorTrain,
    tol: float,
    effort: Effort = QUICK,
) -> TensorTrain:
    """Return the fixed point of `operator`, which conserves the outer product of `masses`.

    The factors must be dense. The result has mass 1, and the last sweep changed it by at most
    `tol` times its norm.
    """
    sweeper = _Sweeper(operator, masses, start, effort)
    cut, change, before = tuning.SWEEP_CUTS * tol, 1.0, start
    # While the train is far from its goal, fine cuts and exact solves would be wasted.
    rough = tuning.ROUGH_CUTS if max(start.ranks, default=1) == 1 else 4 * cut
    for _ in with_progress(range(tuning.MAX_SWEEPS), 0, "sweeps"):
        now = sweeper.sweep(max(cut, rough))
        last, change, before = change, (now - before).norm() / now.norm(), now
        if change <= tol and rough <= cut:
            return now
        if 0.8 * last < change < 10 * tol and rough <= cut:
            cut *= 0.6  # what is cut in one sweep comes back in the next
        rough = min(0.7 * rough, tuning.ROUGH_CUTS * change)
    raise AccuracyError(
        f"The train did not converge: after {tuning.MAX_SWEEPS} sweeps it still changes by "
        f"{change:.2g}, where {tol:.2g} is allowed. The chain may mix very slowly, or have no "
        "unique fixed point."
    )


class _Sweeper:
    """A train and its sides. It always sweeps from left to right, and then turns round."""

    def __init__(
        self,
        operator: SumOfKronecker,
        masses: Sequence[np.ndarray],
        start: TensorTrain,
        effort: Effort,
    ) -> None:
        self.effort = effort
        self.weights, self.families = operator.weights, list(operator._factors)
        self.masses, self.cores = list(masses), right_orthogonalised(start.cores)
        self.turned, self.rng = False, np.random.default_rng(0)
        count = len(self.weights)
        end = _Side(np.ones((count, 1, 1)), np.ones((count + 1, 1, 1)), np.ones(1))
        self.sides = [end] * (start.ndim + 1)
        for mode in range(start.ndim - 1):
            core = self.cores[mode]
            mass = np.kron(self.sides[mode].mass, self.masses[mode])
            self._advance(mode, core, np.column_stack([mass, core.reshape(len(mass), -1)]), None)
        self._turn()

    def sweep(self, tol: float) -> TensorTrain:
        """Improve each core in turn, cutting a share `tol` of the norm in all."""
        ndim = len(self.cores)
        tol /= math.sqrt(max(ndim - 1, 1))
        for mode in range(ndim):
            left, right, core = self.sides[mode], self.sides[mode + 1], self.cores[mode]
            self._check_size(core)
            local = SumOfKronecker._trusted(
                self.weights, [left.terms, self.families[mode], right.terms]
            )
            core = improved(
                local, [left.mass, self.masses[mode], right.mass], core, tol, self.effort
            )
            self.cores[mode] = core
            if mode + 1 < ndim:
                cutter = Cutter(tol * frobenius(core), [None], True, True)
                mass = np.kron(left.mass, self.masses[mode])
                basis, rest = cutter(core.reshape(len(mass), -1), mass, right.mass)
                self._advance(mode, (basis @ rest).reshape(core.shape), basis, right.probes)
        self._turn()
        return TensorTrain._of([c.T for c in self.cores[::-1]] if self.turned else self.cores)

    def _check_size(self, core: np.ndarray) -> None:
        job, way_out = f"A train with a core of shape {core.shape}", "Take a looser tol."
        if core.size > tuning.MAX_TRAIN_CORE:
            raise TooLargeError(
                f"{job} is past the limit of {tuning.MAX_TRAIN_CORE} entries. {way_out}"
            )
        check_entries(4 * len(self.weights) * core.size, job, way_out)

    def _advance(
        self, mode: int, core: np.ndarray, basis: np.ndarray, probes: np.ndarray | None
    ) -> None:
        """Make `basis`, widened by the residual, the core of `mode`; the rest moves to the next."""
        left, family, size = self.sides[mode], self.families[mode], core.shape[1]
        family = np.concatenate([family, np.eye(size)[None]])
        width = tuning.LEAST_WIDENING + int(tuning.WIDENING * basis.shape[1])
        residual = self.rng.standard_normal((left.probes.shape[1] * size, width))
        if probes is not None:
            weighted = probes.swapaxes(1, 2) * np.append(self.weights, -1.0)[:, None, None]
            images = (core.reshape(-1, core.shape[2]) @ weighted).reshape(
                len(family), len(core), size, -1
            )
            images = (family[:, None] @ images).reshape(len(family), len(core), -1)
            missing = (left.terms @ images[:-1]).sum(axis=0) + images[-1]
            basis = np.hstack([basis, missing.reshape(len(basis), -1)])
            seen = (left.probes @ images).sum(axis=0).reshape(len(residual), -1)
            residual[:, : seen.shape[1]] = seen[:, :width]
        basis, residual = qr(basis)[0], qr(residual)[0]
        rest = basis.T @ core.reshape(len(basis), -1)
        self.cores[mode] = basis.reshape(len(core), size, -1)
        self.cores[mode + 1] = mode_product(self.cores[mode + 1], rest, 0)
        images = (family[:, None] @ self.cores[mode]).reshape(len(family), len(core), -1)
        self.sides[mode + 1] = _Side(
            basis.T @ (left.terms @ images[:-1]).reshape(-1, *basis.shape),
            residual.T @ (left.probes @ images).reshape(len(family), len(residual), -1),
            np.kron(left.mass, self.masses[mode]) @ basis,
        )

    def _turn(self) -> None:
        self.cores = [np.ascontiguousarray(core.T) for core in self.cores[::-1]]
        for each in (self.families, self.masses, self.sides):
            each.reverse()
        self.turned = not self.turned
