"""The solution of a linear system, or a chain's fixed point, as a train whose ranks adapt.

This is the alternating minimal energy method (AMEn) of Dolgov & Savostyanov (2014). A sweep solves
for one core at a time, cuts its rank to the tolerance, and widens its basis by directions of the
residual. For a chain, every basis holds the functional that it conserves, so that each core's
problem is a chain again.

A conserved quantity splits each bond into sectors, one for each value that it has on the left.
Every basis vector then lies in one sector, as in the density-matrix renormalisation group, so that
no cut can move mass to states with another value.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import tuning
from ..._errors import AccuracyError
from ..._progress import with_progress
from ..._resources import TooLargeError
from ...tuning import Fitted
from ..arguments import check_entries
from ..formats.rounding import OWN_ROUNDING, Rounding
from ..formats.tensors import TensorTrain
from ..formats.train import right_orthogonalised
from ..formats.truncation import NOISE, Cutter
from ..linalg import frobenius, qr, svd
from .local_system import CoreEffort, LocalSystem
from .operator_core import OperatorCore
from .operator_train import OperatorTrain
from .preconditioner import KeptSteps
from .refinement import ROUGH_AIM, relative_distance

# The least number of the residual's directions that a sweep adds to each bond. With 2, trains took
# a quarter more sweeps and ended less accurate. With 18, those of neurons took up to 45 % longer.
LEAST_WIDENING: Fitted[int] = 6
# The further directions, as a share of the bond's rank. With 0, the Kanban system took 21 sweeps
# instead of 16, and trains of neurons ended with twice the error.
WIDENING: Fitted[float] = 0.3
# The relative change in one sweep above which a train is still far from any solution. With 0.03,
# a cascade of 12 species took 34 sweeps instead of 21.
FAR_CHANGE: Fitted[float] = 0.1
# The number of entries up to which a core is solved far below the tolerance, which reveals slow
# modes. With 0, a passage time missed its tolerance without a warning. With no bound, the Kanban
# system of 5 tokens took twice as long.
CHEAP_CORE: Fitted[int] = 20_000

Arcs = Sequence[np.ndarray]  # a set of states, as `Problem` describes it


class Problem(NamedTuple):
    """``operator @ x = source``. Without a source, x is the null vector of mass 1.

    The mass is the inner product with the outer product of `masses`.
    """

    operator: OperatorTrain
    masses: Sequence[np.ndarray] | None
    source: TensorTrain | None = None
    #: A factor on the tolerance of all cuts, for a problem that is known to amplify their errors.
    cut_share: float = 1.0
    #: The states that a null vector is held to: for each mode, the rows (sector of the bond on its
    #: left, state, sector on its right). The state and either sector must decide the other.
    arcs: Arcs | None = None
    #: What earlier solves of the same operator have factored.
    kept: KeptSteps | None = None
    #: The limit on the entries of one core, if it is not `tuning.MAX_CORE`.
    largest_core: int | None = None
    #: What a user does with the train after each sweep.
    rounding: Rounding = OWN_ROUNDING


class _Side(NamedTuple):
    """All modes on one side of a bond, projected on that bond's basis.

    The `probed_` parts are tested with a basis of the residual instead.
    """

    operator: np.ndarray
    source: np.ndarray
    probed_operator: np.ndarray
    probed_source: np.ndarray
    mass: np.ndarray
    #: The sector of each basis vector.
    sectors: np.ndarray


def solved_train(
    problem: Problem,
    start: TensorTrain,
    tol: float,
    accuracy: float | None = None,
    is_patient: bool = True,
) -> TensorTrain:
    """Sweep until a sweep changes the train by at most `tol` times its norm.

    The `start` has about this relative `accuracy`. By default it is close, unless its rank is 1.
    Unless it `is_patient`, it gives up once the sweeps stall far from any solution.

    Where a user's rounding cuts more than a sweep may, the sweeps end once they gain little beside
    that cut. The train may then be far from the solution.
    """
    sweeper = Sweeper(problem, start, is_close=accuracy is not None and accuracy <= ROUGH_AIM)
    # Two trains that are each cut by half of `tol` can still agree to `tol`.
    cut = 0.5 * tol * problem.cut_share
    # While the train is far from its goal, fine cuts and exact solves would be wasted.
    rough = ROUGH_AIM if max(start.ranks, default=1) == 1 else 0.0
    if accuracy is not None:
        rough = ROUGH_AIM * accuracy * problem.cut_share
    change, before, least, stalled = 1.0, start, math.inf, 0
    for _ in with_progress(range(tuning.MAX_SWEEPS), 0, "sweeps"):
        allowed = max(cut, rough, NOISE)
        swept = sweeper.sweep(allowed)
        now, imposed = problem.rounding.of_train(swept, allowed), 0.0
        if now is not swept:
            imposed = relative_distance(swept, now)
            sweeper.resume(now)
        last, change, before = change, relative_distance(now, before), now
        if change <= tol and rough <= cut:
            return now
        least, stalled = (change, 0) if change < 0.9 * least else (least, stalled + 1)
        if imposed > allowed and (change <= tuning.NEGLIGIBLE_SHARE * imposed or stalled > 2):
            return now
        is_far = not is_patient and stalled and least > FAR_CHANGE
        if is_far or stalled > tuning.STALLED_SWEEPS:
            break
        if 0.8 * last < change < 10 * tol and rough <= cut:
            cut *= 0.6  # the change may be only what one sweep cuts and the next restores
        rough = min(0.7 * rough, ROUGH_AIM * change * problem.cut_share)
        if stalled > 2:  # a slow chain amplifies the errors of the cuts
            cut = rough = 0.2 * cut
            sweeper.effort = sweeper.effort.raised()
    raise AccuracyError(
        f"The train did not converge: a sweep still changes it by {change:.2g}, where "
        f"{tol:.2g} is allowed. The chain may mix very slowly."
    )


class Sweeper:
    """A train and its sides. It always sweeps from left to right, and then turns round.

    Its cores have the axes (size, left rank, right rank).
    """

    def __init__(self, problem: Problem, start: TensorTrain, is_close: bool = False) -> None:
        self.effort, self.turned, self.rng = CoreEffort(), False, np.random.default_rng(0)
        self.largest_core = problem.largest_core or tuning.MAX_CORE
        self.is_homogeneous, self.conserves = problem.source is None, problem.masses is not None
        self.operator = [OperatorCore(edges) for edges in problem.operator.edges]
        self.masses = list(problem.masses or map(np.zeros, start.shape))
        self.source = [np.zeros((size, 1, 1)) for size in start.shape]
        if problem.source is not None:
            self.source = [core.swapaxes(0, 1) for core in problem.source.cores]
        self.arcs = list(problem.arcs or map(free_arcs, start.shape))
        self.is_close, self.kept = is_close, problem.kept or KeptSteps()
        self._begin(start.cores)

    def resume(self, train: TensorTrain) -> None:
        """Go on from another `train`, in the direction that is next."""
        self._turn()
        self._begin([core.T for core in train.cores[::-1]] if self.turned else train.cores)

    def _begin(self, cores: Sequence[np.ndarray]) -> None:
        """Find the sides of these `cores` in one pass, and turn round for the first sweep."""
        self.cores = [core.swapaxes(0, 1) for core in right_orthogonalised(cores)]
        cube, square = np.ones((1, 1, 1)), np.ones((1, 1))
        end = _Side(cube, square, cube, square, np.ones(1), np.zeros(1, int))
        self.sides, self.is_new = [end] * (len(cores) + 1), True
        for mode in range(len(cores) - 1):
            self._advance(mode, 0.0, None)
        self._turn()

    def sweep(self, tol: float) -> TensorTrain:
        """Improve each core in turn, cutting a share `tol` of the norm in all."""
        ndim = len(self.cores)
        tol /= math.sqrt(max(ndim - 1, 1))
        for mode in range(ndim):
            self._check_size(mode)
            # The last sweep ended with the first core. A large one is not worth a second visit.
            if mode or self.is_new or ndim == 1 or len(self.cores[0]) <= tuning.SMALL_MODE:
                self.cores[mode] = self._improved(mode, tol)
            if mode + 1 < ndim:
                self._advance(mode, tol, self.sides[mode + 1])
        self._turn()
        self.is_new = False
        cores = [core.swapaxes(0, 1) for core in self.cores]
        return TensorTrain._of([core.T for core in cores[::-1]] if self.turned else cores)

    def _improved(self, mode: int, tol: float) -> np.ndarray:
        left, right, core = self.sides[mode], self.sides[mode + 1], self.cores[mode]
        local = LocalSystem(left.operator, self.operator[mode], right.operator, self.kept)
        masses, effort = [self.masses[mode], left.mass, right.mass], self.effort
        if self.is_close and core.size <= CHEAP_CORE:
            # What error is left may lie in a slow mode, which shows only far below the tolerance.
            tol, effort = 0.01 * tol, effort.raised()
        if self.is_homogeneous:
            allowed = None
            if self.arcs[mode][:, ::2].any():
                allowed = self._row_sectors(mode).reshape(len(core), -1, 1) == right.sectors
            core = local.toward_null_vector(core, masses, allowed, tol, effort)
        else:
            source = left.source @ self.source[mode] @ right.source.T
            core = local.toward_solution(
                core, masses if self.conserves else None, source, tol, effort
            )
        if not np.isfinite(core).all():
            raise AccuracyError("The train did not converge: its entries overflowed.")
        return core

    def _row_sectors(self, mode: int) -> np.ndarray:
        """Return the sector that each row of a core leads to, or −1."""
        before, states, after = self.arcs[mode].T
        table = np.full((len(self.cores[mode]), before.max() + 1), -1)
        table[states, before] = after
        return table[:, self.sides[mode].sectors].ravel()

    def _check_size(self, mode: int) -> None:
        size, left, right = self.cores[mode].shape
        job, way_out = f"A train with a core of shape {left, size, right}", "Take a looser tol."
        if (count := left * size * right) > (most := self.largest_core):
            raise TooLargeError(f"{job} is past the limit of {most} entries. {way_out}")
        copies = 2 * sum(self.operator[mode].ranks) + self.effort.iterations
        check_entries(copies * count, job, way_out)

    def _advance(self, mode: int, tol: float, right: _Side | None) -> None:
        """Cut a core, widen its basis by the residual, and move the rest on to the next.

        Before the first sweep there is no `right` side, and so no residual.
        """
        left, own, source = self.sides[mode], self.operator[mode], self.source[mode]
        shape, sectors = self.cores[mode].shape, self._row_sectors(mode)
        mass = np.outer(self.masses[mode], left.mass).ravel()
        rows = [np.flatnonzero(sectors == sector) for sector in range(sectors.max() + 1)]
        matrix, bases = self._cut(self.cores[mode].reshape(len(mass), -1), rows, mass, right, tol)
        sources = left.source @ source, left.probed_source @ source
        width = LEAST_WIDENING + int(WIDENING * sum(x.shape[1] for x in bases))
        probes = self.rng.standard_normal((shape[0] * len(left.probed_source), width))
        missing = np.zeros((len(mass), 0))
        if right is not None:
            missing, seen = (
                own.applied(side, matrix.reshape(shape), right.probed_operator)
                - b @ right.probed_source.T
                for side, b in zip((left.operator, left.probed_operator), sources, strict=True)
            )
            missing, seen = missing.reshape(len(mass), -1), seen.reshape(len(probes), -1)[:, :width]
            probes[:, : seen.shape[1]] = seen
        basis, sectors = _widened(bases, rows, missing)
        probes = qr(probes)[0]
        frame = self.cores[mode] = basis.reshape(*shape[:2], -1)
        self.cores[mode + 1] = (basis.T @ matrix) @ self.cores[mode + 1]
        self.sides[mode + 1] = _Side(
            own.extended(left.operator, frame, frame),
            basis.T @ sources[0].reshape(len(basis), -1),
            own.extended(
                left.probed_operator, frame, probes.reshape(shape[0], -1, probes.shape[1])
            ),
            probes.T @ sources[1].reshape(len(probes), -1),
            mass @ basis,
            sectors,
        )

    def _cut(
        self,
        matrix: np.ndarray,
        rows: list[np.ndarray],
        mass: np.ndarray,
        right: _Side | None,
        tol: float,
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return a core's `matrix` at a lower rank, and a basis for each sector's `rows`."""
        budget, cut, bases = tol * frobenius(matrix) / math.sqrt(len(rows)), 0 * matrix, []
        weights = np.zeros(matrix.shape[1]) if right is None else right.mass
        for own in rows:
            cutter = Cutter(budget, [None], self.conserves, self.conserves)
            basis, rest = cutter(matrix[own], mass[own], weights)
            cut[own], unseen = basis @ rest, mass[own] - basis @ (mass[own] @ basis)
            if (length := frobenius(unseen)) > 1e-9 * frobenius(mass[own]):  # it is empty so far
                basis = np.column_stack([basis, unseen / length])
            bases.append(basis)
        return cut, bases

    def _turn(self) -> None:
        self.cores, self.source = (
            [np.ascontiguousarray(core.swapaxes(1, 2)) for core in cores[::-1]]
            for cores in (self.cores, self.source)
        )
        self.operator = [core.turned for core in self.operator[::-1]]
        self.arcs = [arcs[:, ::-1] for arcs in self.arcs[::-1]]
        self.masses.reverse()
        self.sides.reverse()
        self.turned = not self.turned


def free_arcs(size: int) -> np.ndarray:
    """Return the arcs of a mode whose states go with all others."""
    return np.outer(np.arange(size), [0, 1, 0])


def _widened(
    bases: list[np.ndarray], rows: list[np.ndarray], residual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Join the sectors' `bases`, each with its share of the `residual`; also return the sectors."""
    ranks, parts = np.array([basis.shape[1] for basis in bases]), []
    counts = np.ceil(residual.shape[1] * ranks / ranks.sum()).astype(int)
    for basis, own, count in zip(bases, rows, counts, strict=True):
        directions = residual[own]
        if count < residual.shape[1]:
            directions = svd(directions - basis @ (basis.T @ directions))[0][:, :count]
        parts.append(qr(np.hstack([basis, directions]))[0])
    sectors = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    joined = np.zeros((len(residual), len(sectors)))
    for sector, (part, own) in enumerate(zip(parts, rows, strict=True)):
        joined[np.ix_(own, sectors == sector)] = part
    return joined, sectors
