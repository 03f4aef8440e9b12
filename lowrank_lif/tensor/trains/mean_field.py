"""Independent modes, of which each has settled in the mean field of all others.

That is a rough answer which cannot become unstable, and so a start for the sweeps. It is also cheap
enough to be found from many starts at once. Starts that end apart show where a chain may have
several wells, and where a linear system has a direction that it nearly takes to zero.

Arrays here have one row for each start.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ... import tuning
from ...tuning import Derived, Fitted
from ..linalg import EPS, Matrix, dense
from .amen import Arcs, free_arcs
from .columns import ColumnValues
from .operator_core import OperatorCore
from .operator_train import OperatorTrain
from .preconditioner import euler_step
from .refinement import ROUGH_AIM

# The length of an implicit step, in units of the fastest rate's time. Round-off allows little more.
_LONG_STEP: Derived[float] = 1e12
# The number of starts of each kind: along the diagonal, at random corners, and at random states.
# Those of one kind find a basin that holds a fifth of their range nine times in ten.
_STARTS: Derived[int] = 11
# The passes after which a small eigenvalue would have drawn a start to it. One that still wanders
# is then dropped. Otherwise it can end on a left and a right vector that are all but orthogonal,
# and a regular system of passage times is refused as singular.
FIRST_PASSES: Fitted[int] = 3

Product = list[np.ndarray]  # one vector a mode


class _Starts(NamedTuple):
    """Products of `states` and of `tests`, the `marginals` of both, and their last `changes`."""

    states: Product
    tests: Product
    marginals: Product
    changes: np.ndarray

    def chosen(self, rows: Sequence[int]) -> "_Starts":
        """Return some of them."""
        states, tests, marginals = ([x[rows] for x in part] for part in self[:3])
        return _Starts(states, tests, marginals, self.changes[rows])


def settled_starts(loss: OperatorTrain, arcs: Arcs | None) -> tuple[Product, Product]:
    """Return the weights and the marginals of the distinct products at which far starts settle.

    The first start is the even distribution. The fastest rate of `loss` is 1. With `arcs`, as in
    `Problem`, the chain and the products are confined to a set of states that is never left.
    """
    # Without a floor, a conserved quantity would leave a single mode nowhere to go.
    weights = [np.vstack([np.ones(x.shape[1]), x + EPS**0.5]) for x in _far_starts(loss, arcs)]
    found = _ModeByModeSolver(loss, arcs, True).settled(weights)
    return found.states, found.marginals


def are_drifting(loss: OperatorTrain, weights: Product, arcs: Arcs | None) -> np.ndarray:
    """Tell which of the settled `weights` go on changing at a steady pace, and so are no wells.

    That is so where fast moves nearly conserve a quantity, which a pass can change only a little.
    Long steps also leak over a barrier within one mode, so the pace must last under short ones.
    """
    is_drifting = np.ones(len(weights[0]), bool)
    # Under the short steps, a leak that has let the long ones settle stays below this.
    least = ROUGH_AIM * tuning.STIFF / _LONG_STEP
    for length in _LONG_STEP, tuning.STIFF:
        field, starts = _ModeByModeSolver(loss, arcs, True), _begun(weights, None)
        rows = np.flatnonzero(is_drifting)
        while len(rows):  # those whose pace still falls
            before = starts.changes[rows]
            for _ in range(tuning.MAX_PILOTS):
                field.sweep(starts, rows, length)
            is_drifting[rows] = starts.changes[rows] > least
            rows = rows[is_drifting[rows] & (starts.changes[rows] < 0.5 * before)]
    return is_drifting


def slow_directions(operator: OperatorTrain) -> list[tuple[Product, Product]]:
    """Return products that approximate left and right eigenvectors of the smallest eigenvalues.

    The norm of `operator` is at most 1. For a chain, one of the two is a well's distribution and
    the other is about 1 throughout its basin. Either may be the left one, so both are tried.
    """
    peaks, rng = _far_starts(operator, None), np.random.default_rng(0)
    if len(peaks) == 1:  # plain inverse iteration, which needs only one start
        peaks = [rng.random((1, operator.shape[0]))]
    states = [np.vstack([x, np.ones_like(x)]) for x in peaks]
    tests = [np.vstack([np.ones_like(x), x]) for x in peaks]
    with np.errstate(all="ignore"):  # starts that break down are dropped
        found = _ModeByModeSolver(operator, None, False).settled(states, tests)
    rows = np.flatnonzero(found.changes < ROUGH_AIM)
    return [([x[row] for x in found.tests], [x[row] for x in found.states]) for row in rows]


def _far_starts(operator: OperatorTrain, arcs: Arcs | None) -> Product:
    """Return single states, as rows of the identity. The first has the smallest diagonal entry."""
    rng, shape = np.random.default_rng(0), np.array(operator.shape)
    diagonal = ColumnValues(operator, lambda matrix: matrix.diagonal())
    telling = diagonal.telling_states()
    shares = [
        np.linspace(0, 1, _STARTS).repeat(len(shape)).reshape(_STARTS, -1),
        rng.integers(2, size=(_STARTS, len(shape))),
        rng.random((_STARTS, len(shape))),
    ]
    slowest = telling[abs(diagonal.at(telling)).argmin()]
    states = np.vstack([slowest, np.minimum(np.vstack(shares) * shape, shape - 1).astype(int)])
    if arcs is not None:
        states = _nearest_within(states, arcs)
    return [
        1.0 * (np.arange(size) == own[:, None]) for size, own in zip(shape, states.T, strict=True)
    ]


def _nearest_within(states: np.ndarray, arcs: Arcs) -> np.ndarray:
    """Move each of `states` into the set, by giving mode after mode the nearest index it allows."""
    found, nodes = states.copy(), np.zeros(len(states), int)
    for k, own in enumerate(arcs):
        gaps = np.where(own[:, 0] == nodes[:, None], abs(own[:, 1] - states[:, [k]]), np.inf)
        _, found[:, k], nodes = own[gaps.argmin(axis=1)].T
    return found


class _FieldMode:
    """One mode's blocks, and the arcs of its states. A last block and channel hold the identity.

    A side sums all modes on one side of a bond. It has the axes (node, start, channel).
    """

    def __init__(self, core: OperatorCore, arcs: np.ndarray) -> None:
        self.core, self.arcs, self._blocks = core, arcs, core.blocks
        if core.is_sparse:
            self._blocks = scipy.sparse.hstack(core.blocks, format="csr")
            if core.size <= tuning.SMALL_MODE:
                self._blocks = np.array(list(map(dense, core.blocks)))
        self._lefts, self._rights = np.append(core.lefts, -1), np.append(core.rights, -1)
        self._by_state, self._by_node = (_summing(arcs[:, k]) for k in (1, 2))

    def turned(self) -> "_FieldMode":
        """Return the same in the train of reversed modes."""
        return _FieldMode(self.core.turned, self.arcs[:, ::-1])

    def extended(self, left: np.ndarray, states: np.ndarray, tests: np.ndarray) -> np.ndarray:
        """Return the side that `left` becomes with this mode."""
        shares = np.array([*(tests @ block for block in self.core.blocks), tests]) * states
        paths = left[:, :, self._lefts][self.arcs[:, 0]] * shares.T[self.arcs[:, 1]]
        sums = (self._by_node @ paths.reshape(len(paths), -1)).reshape(-1, *paths.shape[1:])
        side = sums @ np.eye(self.core.ranks[1] + 1)[self._rights]
        return side / abs(side[:, :, -1:]).max(axis=0)

    def shares(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each block's mean factor (start, block, state), and the other modes' weight."""
        paths = (
            left[:, :, self._lefts][self.arcs[:, 0]] * right[:, :, self._rights][self.arcs[:, 2]]
        )
        sums = (self._by_state @ paths.reshape(len(paths), -1)).reshape(-1, *paths.shape[1:])
        sums = sums.transpose(1, 2, 0)
        others = np.where(abs(sums[:, -1]) < 1e-200, 1e-200, sums[:, -1])
        return sums[:, :-1] / others[:, None], others

    def stepped(self, shares: np.ndarray, sources: Product, length: float) -> Product:
        """Take an implicit step of the first of `sources`, and the transposed one of a second."""
        found, alike = [source.copy() for source in sources], defaultdict(list)
        for row, own in enumerate(shares):  # starts in the same field share one factorisation
            alike[own.astype(np.float32).tobytes()].append(row)
        for rows in alike.values():
            if (step := euler_step(self._field(shares[rows[0]]), length)) is not None:
                found[0][rows] = (step @ sources[0][rows].T).T
                for tests in found[1:]:
                    tests[rows] = (step.T @ tests[rows].T).T
        return found

    def _field(self, shares: np.ndarray) -> Matrix:
        if isinstance(self._blocks, np.ndarray):
            return np.einsum("bij,bj->ij", self._blocks, shares)
        return scipy.sparse.csr_array(self._blocks @ _stacked_diagonals(shares))


def _stacked_diagonals(rows: np.ndarray) -> scipy.sparse.csr_array:
    """Return the diagonal matrices of `rows`, one below the other."""
    places = np.arange(rows.size + 1)
    return scipy.sparse.csr_array((rows.ravel(), places[:-1] % rows.shape[1], places))


def _summing(groups: np.ndarray) -> scipy.sparse.csr_array:
    """Return the matrix that sums the entries of each group."""
    return scipy.sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


class _ModeByModeSolver:
    """Solves for one mode after the other, there and back. A chain's tests stay at 1."""

    def __init__(self, operator: OperatorTrain, arcs: Arcs | None, is_chain: bool) -> None:
        pairs = zip(operator.edges, arcs or map(free_arcs, operator.shape), strict=True)
        self._forward = [_FieldMode(OperatorCore(edges), own) for edges, own in pairs]
        self._backward = [mode.turned() for mode in self._forward]
        self._order, self._is_chain = range(len(self._forward)), is_chain

    def settled(self, states: Product, tests: Product | None = None) -> _Starts:
        """Sweep until all starts have settled, and merge those that meet."""
        starts = _begun(states, tests)
        for count in range(2 * tuning.MAX_PILOTS):
            # A start that has settled stays, even if the mean field is unstable there. The chain
            # itself may linger, as an epidemic does while nobody is ill.
            if not len(rows := np.flatnonzero(starts.changes >= ROUGH_AIM)):
                break
            values = self.sweep(starts, rows)
            kept = _distinct(starts.marginals, starts.changes < ROUGH_AIM)
            if count >= FIRST_PASSES and not self._is_chain:
                is_lost = (abs(values) > 1 / tuning.STIFF) & (starts.changes[rows] >= ROUGH_AIM)
                kept = [row for row in kept if row not in rows[is_lost]]
            starts = starts.chosen(kept)
        return starts

    def sweep(self, starts: _Starts, rows: np.ndarray, length: float = _LONG_STEP) -> np.ndarray:
        """Improve these `rows` of `starts` in place, and return their Rayleigh quotients."""
        states, tests, marginals, changes = starts
        left, changes[rows] = np.ones((1, len(rows), 2)), 0.0
        rights = [left]
        for k in self._order[:0:-1]:
            rights.append(self._backward[k].extended(rights[-1], states[k][rows], tests[k][rows]))
        for k in self._order:
            mode = self._forward[k]
            shares, others = mode.shares(left, rights.pop())
            later = _normalised(states[k][rows] * others)
            if self._is_chain:
                later = abs(mode.stepped(shares, [later], length)[0])
            else:
                later, tests[k][rows] = map(
                    _normalised, mode.stepped(shares, [later, tests[k][rows]], length)
                )
            states[k][rows] = _normalised(later / others)
            own = _normalised(abs(later * tests[k][rows]))
            changes[rows] = np.maximum(changes[rows], abs(own - marginals[k][rows]).sum(axis=1))
            marginals[k][rows] = own
            left = mode.extended(left, states[k][rows], tests[k][rows])
        self._forward, self._backward = self._backward, self._forward
        self._order = self._order[::-1]
        return left[0, :, 0] / left[0, :, 1]


def _begun(states: Product, tests: Product | None) -> _Starts:
    tests = tests or list(map(np.ones_like, states))
    marginals = [_normalised(x * y) for x, y in zip(states, tests, strict=True)]
    return _Starts([x.copy() for x in states], tests, marginals, np.ones(len(states[0])))


def _normalised(rows: np.ndarray) -> np.ndarray:
    return rows / abs(rows).sum(axis=1, keepdims=True)


def _distinct(marginals: Product, is_settled: np.ndarray) -> list[int]:
    """Return the starts that have met no earlier one, by the overlap of Bhattacharyya."""
    overlaps = np.ones((len(is_settled),) * 2)
    for roots in map(np.sqrt, marginals):
        overlaps *= roots @ roots.T
    # One that only passes a settled start must not carry it off.
    has_met = (overlaps > 1 - tuning.NEGLIGIBLE_SHARE) & (is_settled | ~is_settled[:, None])
    kept: list[int] = []
    for row in np.flatnonzero(np.isfinite(overlaps.diagonal())).tolist():
        if not has_met[row, kept].any():
            kept.append(row)
    return kept
