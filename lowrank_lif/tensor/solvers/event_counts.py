"""The law of the number of events that a chain in Kronecker form has in a window of steps.

Through few steps, the distribution is carried with one more axis, the count so far. For many, the
chain is projected on a subspace that serves all counts at once, and squared there. The subspace
grows by the preconditioned residuals of the chain and of its adjoint, as in Davidson's method,
until the law stands still. That work grows with the count, and hardly with the steps.
"""

import numpy as np

from ... import tuning
from ..._progress import with_progress
from ..._resources import TooLargeError, check_memory
from ...tuning import Fitted
from .count_polynomials import Counted, Snapshot, counted
from .counting_chain import CountingChain

# Operations up to which it is stepped through the window: with fewer spikes a neuron than
# RECURRING, and with more. A call of a product costs as much as so many.
STEPPED_COUNTS: Fitted[tuple[float, float]] = (3e11, 4e10)
RECURRING: Fitted[float] = 2.0
# Beyond, its subspace grows on each side by so many vectors, or that share.
LEAST_CORRECTIONS: Fitted[int] = 8
CORRECTION_SHARE: Fitted[float] = 0.12
# What is left of the law's error after such a growth, as a share of the change that it made.
GROWTH_GAIN: Fitted[float] = 0.25
# Finding one of m vectors costs about so many times m³ of those operations.
SUBSPACE_COST: Fitted[float] = 7e3

_SHORTER = "Take a shorter window or a looser tol."
_SPARE_SAMPLES = 4  # with which random sums span the leading residuals


def count_law(chain: CountingChain, steps: int, tol: float, smallest: float) -> np.ndarray:
    """Return the law of the count in `steps` steps.

    Each probability is right to a few `tol` of itself, or of `smallest` if that is more.
    """
    counts = 2 + chain.most + (mean := steps * chain.rate) / 4 + 3.5 * np.sqrt(mean)
    product = chain.solver.operator.plan().flops + tuning.PRODUCT_OVERHEAD
    work = steps * counts * product
    # Until events recur, rare counts pass through ever new states, which no small subspace holds.
    recur = mean > RECURRING * chain.most
    if work > STEPPED_COUNTS[recur]:
        # A subspace is given up where it would cost more than the steps. A vector takes a
        # product, its share of those for residuals, and the preconditioner.
        allowed = min(work, tuning.MAX_WORK)
        most = int(min(np.cbrt(allowed / SUBSPACE_COST), allowed / (3 * product)))
        try:
            return _projected(chain, steps, tol / GROWTH_GAIN, smallest, most)
        except TooLargeError:
            if work > tuning.MAX_WORK:
                raise
    check_memory(80.0 * counts * chain.core.size, f"Counting through {steps} steps", _SHORTER)
    return _stepped(chain, steps, tol, smallest)


def _stepped(chain: CountingChain, steps: int, tol: float, smallest: float) -> np.ndarray:
    """Carry the distribution forward and the mass backward, to meet with fewer counts each."""
    # Each count has its own scale, so that rare ones keep their digits in single precision.
    dtype = np.float32 if (steps + 100) * tuning.SINGLE_PRECISION < 3 * tol else np.float64
    core, mass = chain.core.ravel(), chain.solver.mass.ravel()
    forward, backward = core[None].astype(dtype), mass[None].astype(dtype)
    negligible = tuning.NEGLIGIBLE_SHARE * tol * smallest / steps
    for step in with_progress(range(steps), steps, "window"):
        if step % 2:
            backward = chain.T.step(_trimmed(chain.T.counting(backward), core, negligible))
        else:
            forward = _trimmed(chain.counting(chain.step(forward)), mass, negligible)
    both, law = forward.astype(float) @ backward.T, np.zeros(len(forward) + len(backward) - 1)
    for count, row in enumerate(both):
        law[count : count + len(row)] += row
    return law


def _trimmed(parts: np.ndarray, total: np.ndarray, negligible: float) -> np.ndarray:
    """Drop the highest counts whose probability, the product with `total`, is `negligible`."""
    while abs(parts[-1] @ total) <= negligible:
        parts = parts[:-1]
    return parts


def _projected(
    chain: CountingChain, steps: int, tol: float, smallest: float, most: int
) -> np.ndarray:
    """Return the law on at `most` so many vectors, the last of which change it by under `tol`."""
    space, rng, last = _Subspace(chain), np.random.default_rng(0), None
    negligible, change = tuning.NEGLIGIBLE_SHARE * tol * smallest, np.inf
    # With these two, mass is conserved and the mean count is exact on any subspace.
    ends = np.array([chain.core.ravel(), chain.solver.mass.ravel()])
    space.extend(ends)
    while True:
        start, mass = ends @ space.basis.T
        found = counted(space.step, start, mass, steps, negligible, GROWTH_GAIN * tol)
        law = found.laws[-1] if found.forward[-1].time == steps else None
        before, change = change, _change(law, last, smallest)
        # Two laws can agree by luck, so the change before must foretell a small one too.
        if law is not None and max(change, GROWTH_GAIN * before) <= tol:
            return law
        width = max(LEAST_CORRECTIONS, int(CORRECTION_SHARE * len(mass)))
        if len(mass) + 2 * width > most:
            break
        forward, backward = (
            _mixtures(found, snapshots, chain.most, width + _SPARE_SAMPLES, smallest, rng)
            for snapshots in (found.forward, found.backward)
        )
        if not space.extend(space.corrections(forward, backward, width)):
            if law is None:
                break
            return law  # nothing is left outside
        last = law
    raise TooLargeError(f"The counts in {steps} steps have no small subspace. {_SHORTER}")


def _change(law: np.ndarray | None, last: np.ndarray | None, smallest: float) -> float:
    """Return the largest relative difference of two laws, if both are known."""
    if law is None or last is None:
        return np.inf
    length = max(len(law), len(last))
    law, last = (np.pad(each, (0, length - len(each))) for each in (law, last))
    return float(np.max(np.abs(law - last) / np.maximum(law, smallest)))


def _mixtures(
    found: Counted,
    snapshots: list[Snapshot],
    most: int,
    count: int,
    smallest: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return `count` random sums of the snapshots' parts, each weighted by its effect on the law.

    They have the shape (most + 1, count, m). Entry k has the parts from which k further events lead
    to the counts that are so weighted.
    """
    mixtures = np.zeros((most + 1, count, snapshots[0].parts.shape[1]))
    for parts, own, span in found.weighted(snapshots, smallest):
        weights = rng.standard_normal((count, len(own) + most)) * np.pad(own, (0, most), "edge")
        for k in range(most + 1):
            mixtures[k] += np.sqrt(span) * weights[:, k : k + len(parts)] @ parts
    return mixtures


class _Subspace:
    """An orthonormal `basis` (m, n), and the chain's `step` in it, as a polynomial in z."""

    def __init__(self, chain: CountingChain) -> None:
        self._chain, self.step = chain, np.zeros((chain.most + 1, 0, 0))
        self.basis, self._images = np.zeros((2, 0, chain.core.size))

    def extend(self, rows: np.ndarray) -> int:
        """Add what is new in `rows`, and return the number of vectors that this takes."""
        held = 3 * len(self.basis) + 6 * len(self.step) * len(rows)
        check_memory(8.0 * held * rows.shape[1], "A subspace for the counts", _SHORTER)
        rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
        for least in (1e-6, 0.5):  # the second pass mends the round-off of the first
            rows = self._outside(rows)
            values, vectors = np.linalg.eigh(rows @ rows.T)
            kept = values > least**2
            if not len(rows := (vectors[:, kept] / np.sqrt(values[kept])).T @ rows):
                return 0
        chain, self.basis = self._chain, np.vstack([self.basis, rows])
        images = chain.step(rows)
        columns = self._images @ chain.T.counting(rows[None]).swapaxes(1, 2)
        below = chain.counting(images[None]) @ self.basis.T
        self.step = np.concatenate([np.concatenate([self.step, columns], axis=2), below], axis=1)
        self._images = np.vstack([self._images, images])
        return len(rows)

    def corrections(self, forward: np.ndarray, backward: np.ndarray, count: int) -> np.ndarray:
        """Return `count` vectors that it lacks for a step from each of two `_mixtures`."""
        chain, adjoint, found = self._chain, self._chain.T, []
        # The entry to which all of a mixture's entries contribute.
        later = chain.counting(forward[::-1] @ self._images)[chain.most]
        earlier = adjoint.step(adjoint.counting(backward[::-1] @ self.basis)[chain.most])
        for own, images in ((chain, later), (adjoint, earlier)):
            residuals = self._outside(images)
            leading = np.linalg.eigh(residuals @ residuals.T)[1][:, -count:].T @ residuals
            found.append(own.roughly_summed(leading))
        return np.vstack(found)

    def _outside(self, rows: np.ndarray) -> np.ndarray:
        return rows - (rows @ self.basis.T) @ self.basis
