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
from .counting_chain import CORRECTION_ITERATIONS, CountingChain

# The mean count of each mode from which a small subspace is likely to hold the law. With 1, that of
# a pair with 1.8 events each is tried and given up, which doubles the time.
RECURRING: Fitted[float] = 2.0
# The share of its size by which the subspace grows at a time, on each side. A round costs the cube
# of that size, so far smaller shares are slow. A fixed 12 vectors took up to twice as long.
CORRECTION_SHARE: Fitted[float] = 0.12
# What is left of the law's error after such a growth, as a share of the change that it made. With
# 1, counts take 1.1 to 2.3 times as long. With 1/4, the law scatters by up to 3 times its aim,
# which the error control takes for an error of the mesh.
GROWTH_GAIN: Fitted[float] = 0.5
# The operations that finding a subspace of m vectors takes, over m³. It sets the size at which a
# subspace is given up: too low a value wastes time on it, and too high a one takes the slow steps.
SUBSPACE_COST: Fitted[float] = 7e3

_SHORTER = "Take a shorter window or a looser tol."


def count_law(chain: CountingChain, steps: int, tol: float, smallest: float) -> np.ndarray:
    """Return the law of the count in `steps` steps.

    Each probability is right to a few `tol` of itself, or of `smallest` if that is more.
    """
    counts = 2 + chain.most + (mean := steps * chain.rate) / 4 + 3.5 * np.sqrt(mean)
    product = chain.solver.operator.plan().flops + tuning.PRODUCT_OVERHEAD
    work = steps * counts * product
    most = _affordable_vectors(work, product, events_recur=mean > RECURRING * chain.most)
    try:
        return _projected(chain, steps, tol / GROWTH_GAIN, smallest, most)
    except TooLargeError:
        if work > tuning.MAX_WORK:
            raise
    check_memory(80.0 * counts * chain.core.size, f"Counting through {steps} steps", _SHORTER)
    return _stepped(chain, steps, tol, smallest)


def _affordable_vectors(work: float, product: float, events_recur: bool) -> int:
    """Return the size of a subspace that is worth a try, in place of steps that take `work`.

    Until each mode's events recur, rare counts pass through ever new states. A small subspace
    seldom holds those, so the try must then cost next to nothing, unless there is no other way.
    """
    share = 1.0 if events_recur or work > tuning.MAX_WORK else tuning.NEGLIGIBLE_SHARE
    allowed = share * min(work, tuning.MAX_WORK)
    # A vector takes a product and its residual, and each iteration one with its preconditioner.
    products = 2 + 2 * CORRECTION_ITERATIONS
    return int(min(np.cbrt(allowed / SUBSPACE_COST), allowed / (products * product)))


def _stepped(chain: CountingChain, steps: int, tol: float, smallest: float) -> np.ndarray:
    """Carry the distribution forward and the mass backward, to meet with fewer counts each."""
    # Single precision will not do: in a basis, a rare count is a small difference of common ones.
    core, mass = chain.core.ravel(), chain.solver.mass.ravel()
    forward, backward = core[None], mass[None]
    negligible = tuning.NEGLIGIBLE_SHARE * tol * smallest / steps
    for step in with_progress(range(steps), steps, "window"):
        if step % 2:
            backward = chain.T.advance(_trimmed(chain.T.counting(backward), core, negligible))
        else:
            forward = _trimmed(chain.counting(chain.advance(forward)), mass, negligible)
    both, law = forward @ backward.T, np.zeros(len(forward) + len(backward) - 1)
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
    """Return the law on a subspace whose last growth changes it by under `tol`.

    It raises a `TooLargeError` if that takes more than `most` vectors.
    """
    space, rng, last = _ProjectedChain(chain), np.random.default_rng(0), None
    negligible, change = tuning.NEGLIGIBLE_SHARE * tol * smallest, np.inf
    # With these two, mass is conserved and the mean count is exact on any subspace.
    ends = np.array([chain.core.ravel(), chain.solver.mass.ravel()])
    space.extend(ends)
    while True:
        start, mass = ends @ space.basis.T
        found = counted(space.transition, start, mass, steps, negligible, GROWTH_GAIN * tol)
        law = found.laws[-1] if found.forward[-1].time == steps else None
        before, change = change, _change(law, last, smallest)
        # Two laws can agree by luck, so the change before must foretell a small one too.
        if law is not None and max(change, GROWTH_GAIN * before) <= tol:
            return law
        width = max(int(CORRECTION_SHARE * len(mass)), 1)
        if len(mass) + 2 * width > most:
            break
        forward, backward = (
            _mixtures(found, snapshots, chain.most, width, smallest, rng)
            for snapshots in (found.forward, found.backward)
        )
        if not space.extend(space.corrections(forward, backward)):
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


class _ProjectedChain:
    """An orthonormal `basis` (m, n), and the chain's `transition` in it, as a polynomial in z."""

    def __init__(self, chain: CountingChain) -> None:
        self._chain, self.transition = chain, np.zeros((chain.most + 1, 0, 0))
        self.basis, self._images = np.zeros((2, 0, chain.core.size))

    def extend(self, rows: np.ndarray) -> int:
        """Add what is new in `rows`, and return the number of vectors that this takes."""
        held = 3 * len(self.basis) + 6 * len(self.transition) * len(rows)
        check_memory(8.0 * held * rows.shape[1], "A subspace for the counts", _SHORTER)
        rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
        for least in (1e-6, 0.5):  # the second pass mends the round-off of the first
            rows = self._outside(rows)
            values, vectors = np.linalg.eigh(rows @ rows.T)
            kept = values > least**2
            if not len(rows := (vectors[:, kept] / np.sqrt(values[kept])).T @ rows):
                return 0
        chain, self.basis = self._chain, np.vstack([self.basis, rows])
        images = chain.advance(rows)
        columns = self._images @ chain.T.counting(rows[None]).swapaxes(1, 2)
        below = chain.counting(images[None]) @ self.basis.T
        self.transition = np.concatenate(
            [np.concatenate([self.transition, columns], axis=2), below], axis=1
        )
        self._images = np.vstack([self._images, images])
        return len(rows)

    def corrections(self, forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
        """Return what it lacks for a time step from each of the two `_mixtures`, preconditioned."""
        chain, adjoint = self._chain, self._chain.T
        # Only the count `chain.most` gets a contribution from every entry of a mixture.
        later = chain.counting(forward[::-1] @ self._images)[chain.most]
        earlier = adjoint.advance(adjoint.counting(backward[::-1] @ self.basis)[chain.most])
        pairs = (chain, later), (adjoint, earlier)
        return np.vstack([own.roughly_summed(_principal(self._outside(x))) for own, x in pairs])

    def _outside(self, rows: np.ndarray) -> np.ndarray:
        return rows - (rows @ self.basis.T) @ self.basis


def _principal(rows: np.ndarray) -> np.ndarray:
    """Return orthogonal rows of the same span, so that a rough solve keeps the weak ones."""
    return np.linalg.eigh(rows @ rows.T)[1].T @ rows
