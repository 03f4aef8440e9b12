"""Truncation to a tensor whose parts have no negative entries, and which therefore has none.

The parts start from the SVD's, and are fitted in turn by least squares under their signs and the
sum. Each such problem takes a few steps of the alternating direction method of multipliers (ADMM).
The fit finds a local minimum, and its error is measured afterwards.
"""

import math
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from ... import tuning
from ..._errors import warn
from ...tuning import Limit
from ..linalg import frobenius, mode_products, outer
from .alternating import NormalEquations, Parts, channel_lengths
from .stored import StoredTensor
from .truncation import round_off, truncated

Stored = TypeVar("Stored", bound=StoredTensor)

# The work at one set of ranks: so many rounds of so many sweeps, with the error measured after each
# round, and so many steps of ADMM for each part in a sweep.
_ROUNDS: Limit[int] = 30
_SWEEPS: Limit[int] = 10
_STEPS: Limit[int] = 5
# The entries of all parts, up to which a tensor is written out, and up to which ranks are raised.
_MOST_WRITTEN_OUT: Limit[int] = 2**23
_MOST_FITTED: Limit[int] = 2**18


def non_negative_fit(
    target: Stored,
    start: Stored,
    masses: Sequence[np.ndarray],
    mass: float,
    tol: float,
    caps: Sequence[int | None],
) -> Stored:
    """Return what `_RankSearch.best` finds, and warn if it misses `tol` below the caps."""
    if mass < 0:
        raise ValueError(f"The tensor's sum is {mass:.3g}, which no non-negative tensor has.")
    search = _RankSearch(target, masses, mass, start.error)
    found = search.best(start, tol, caps)
    is_capped = any(rank == cap for rank, cap in zip(found.ranks, caps, strict=True))
    if tol and found.error > tol * search.norm and not is_capped:
        warn(
            f"The non-negative result misses tol={tol:g}: its error is "
            f"{found.error / search.norm:.2g} of the norm. The tensor's own negative entries may "
            "be that large, or no closer fit was found. Take a looser tol."
        )
    return found


class _RankSearch(Generic[Stored]):
    """Finds tensors near `target` whose parts are non-negative.

    Their sum, weighted by one positive vector of `masses` a mode, is `mass`, which is not negative.
    Their `error` bounds their distance to the target. None is sought much closer than `least`.
    """

    def __init__(
        self, target: Stored, masses: Sequence[np.ndarray], mass: float, least: float
    ) -> None:
        self.format, self.target, self.masses, self.mass = target._fit, target, list(masses), mass
        sweep, self.norm = target._sweep_and_norm(masses)
        tol, caps = tuning.NEGLIGIBLE_SHARE * least / (self.norm or 1.0), [None] * len(target.ranks)
        swept, error = truncated(
            sweep, mass=mass, norm=self.norm, tol=tol, caps=caps, keep_marginals=False
        )
        #: The target without the ranks that no fit can follow, which would take most of the time.
        self.rough = target._of([*swept.frames, swept.centre], error)

    def best(self, start: Stored, tol: float, caps: Sequence[int | None]) -> Stored:
        """Return one within `caps` that meets `tol`, or else the closest that is found.

        The `start` is the SVD's truncation. Its ranks are raised by half until a fit meets `tol`,
        gains little, or is as large as a tensor that needs no fit.
        """
        goal = tol * self.norm
        if not self.mass:
            return self._measured([np.zeros(x) for x in self._shapes([1] * len(caps))], self.target)
        full = self.format.full_ranks(start.shape)
        most = [min(cap or rank, rank) for cap, rank in zip(caps, full, strict=True)]
        plain = self._without_fit(most)
        if plain is not None and plain.error >= goal:  # no fit can be any closer
            return plain
        parts = [np.maximum(part, 0.0) for part in self.format.interpolating(start._parts)]
        found = self._fitted(parts, goal)
        while found.error > goal:
            ranks = list(map(min, (math.ceil(1.5 * rank) for rank in found.ranks), most))
            size = sum(map(math.prod, self._shapes(ranks)))
            if ranks == list(found.ranks) or size > _MOST_FITTED:
                break
            if plain is not None and 8 * size >= plain.nbytes:
                break
            before, wider = found, self._fitted(self._widened(found._parts, ranks), goal)
            found = min(before, wider, key=lambda x: x.error)
            if found.error > (1 - tuning.NEGLIGIBLE_SHARE) * before.error:
                break
        found = self._measured(found._parts, self.target)
        return found if plain is None or found.error <= goal else plain

    def _without_fit(self, most: list[int]) -> Stored | None:
        """Return the target, or else its positive entries written out, if the ranks allow it."""
        target, full = self.target, self.format.full_ranks(self.target.shape)
        fits = all(rank <= cap for rank, cap in zip(target.ranks, most, strict=True))
        if fits and min(part.min() for part in target._parts) >= 0:
            return target._of(target._parts)
        if most == full and sum(map(math.prod, self._shapes(full))) <= _MOST_WRITTEN_OUT:
            entries = target._dense()
            kept = np.maximum(entries, 0.0)
            kept *= self.mass / (np.vdot(outer(self.masses), kept) or 1.0)
            return target._of(self.format.holding(kept), frobenius(kept - entries) + self._noise())
        return None

    def _fitted(self, parts: Parts, goal: float) -> Stored:
        """Improve `parts` until they are within `goal`, or the rounds left would gain little."""
        if not self.target._of(parts)._total(self.masses) > 0:
            parts = [np.ones(part.shape) for part in parts]
        best, improve = self._measured(parts, self.rough), _ConstrainedSteps(self.mass / self.norm)
        parts, target = (_scaled(x._parts, 1 / self.norm) for x in (best, self.rough))
        errors = [math.inf]
        for left in range(_ROUNDS, 0, -1):
            if best.error <= max(goal, 2 * (self._noise() + self.rough.error)):
                break
            for _ in range(_SWEEPS):
                parts = self.format.swept(parts, target, self.masses, improve)
            found = self._measured(parts, self.rough)
            best = min(best, found, key=lambda x: x.error)
            errors.append(found.error)
            if left * abs(errors[-2] - errors[-1]) < tuning.NEGLIGIBLE_SHARE * best.error:
                break
        return best

    def _measured(self, parts: Parts, target: Stored) -> Stored:
        """Return the tensor of `parts`, scaled to the mass, with its distance to `target`."""
        make = self.target._of
        parts = _scaled(parts, self.mass / (make(parts)._total(self.masses) or 1.0))
        difference = make(make(_scaled(parts, -1.0))._sum_parts(target))
        return make(parts, difference._sweep_and_norm()[1] + target.error + self._noise())

    def _widened(self, parts: Parts, ranks: Sequence[int]) -> list[np.ndarray]:
        """Return `parts` at higher `ranks`, by copies of channels, disturbed so that they differ.

        Channels that are new and small would mostly die out, at the old local minimum.
        """
        rng, widened = np.random.default_rng(0), []
        for part, shape in zip(parts, self._shapes(ranks), strict=True):
            copies = (np.arange(new) % old for new, old in zip(shape, part.shape, strict=True))
            widened.append(part[np.ix_(*copies)] * (1 + rng.random(shape)))
        return widened

    def _shapes(self, ranks: Sequence[int]) -> list[tuple[int, ...]]:
        return self.format.part_shapes(self.target.shape, ranks)

    def _noise(self) -> float:
        return round_off(self.target.ndim) * self.norm


class _ConstrainedSteps:
    """Improves one part under its sign and the tensor's `mass`, as `Improve` describes it."""

    def __init__(self, mass: float) -> None:
        self.mass = mass
        #: For each part, the multipliers of its constraints. A sweep changes them little.
        self.multipliers: dict[int, np.ndarray] = {}

    def __call__(self, number: int, part: np.ndarray, equations: NormalEquations) -> np.ndarray:
        # The equations are scaled to a diagonal of ones, and solved in their eigenvectors.
        lengths, values, vectors = zip(*map(_spectrum, equations.grams, part.shape), strict=True)
        scales, eigenvalues = outer(lengths), outer(values)
        turned = [None if basis is None else basis.T for basis in vectors]
        # The eigenvalues have the mean 1. The wider they spread, the weaker the penalty must be for
        # the small ones to converge.
        penalty = 1 / max(eigenvalues.max(), 1.0)

        def times(factors: np.ndarray, x: np.ndarray) -> np.ndarray:
            return mode_products(factors * mode_products(x, turned), vectors)

        masses, right_side = outer(equations.masses) / scales, equations.right_side / scales
        inverse, before = 1 / (eigenvalues + penalty), part * scales
        allowed, excess = before, self.multipliers.get(number, np.zeros(part.shape)) / penalty
        for _ in range(_STEPS):
            free = times(inverse, right_side + penalty * (allowed - excess)) + excess
            allowed = _projected(free, masses, self.mass)
            excess = free - allowed
        self.multipliers[number] = penalty * excess
        # So few steps can end farther from the target, so the best point on the way is taken.
        step = allowed - before
        curved = times(eigenvalues, step)
        slope, curvature = (
            np.vdot(step, right_side) - np.vdot(curved, before),
            np.vdot(curved, step),
        )
        share = min(slope / curvature, 1.0) if slope > 0 and curvature > 0 else 0.0
        return ((1 - share) * before + share * allowed) / scales


def _projected(x: np.ndarray, masses: np.ndarray, mass: float) -> np.ndarray:
    """Return the nearest array without negative entries that has `mass`, weighted by `masses`.

    It is ``max(x - shift * masses, 0)``. Newton's method finds the shift in a few steps, since the
    mass is a convex and piecewise linear function of it.
    """
    masses, mass = masses / masses.max(), mass / masses.max()
    weights, count = masses * (x > 0), masses.size + 1
    if not weights.any():
        weights = masses
    while True:
        shift = (np.vdot(weights, x) - mass) / np.vdot(weights, weights)
        found = np.maximum(x - shift * masses, 0.0)
        weights, last = masses * (found > 0), count
        # After the first step, entries only drop out.
        if not 0 < (count := int(np.count_nonzero(weights))) < last:
            return found


def _spectrum(
    gram: np.ndarray | None, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the roots of a Gram matrix's diagonal, and its eigenpairs once that is all ones."""
    if gram is None:
        return np.ones(size), np.ones(size), None
    lengths = channel_lengths(gram)
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    return lengths, values, vectors


def _scaled(parts: Parts, factor: float) -> Parts:
    return [*parts[:-1], factor * parts[-1]]
