"""A chain of so few states that its matrix can be written out.

Nothing here subtracts, so each probability is found to full relative accuracy, however stiff the
chain is. Entry (i, j) of `moves` leads from j to i, and the diagonal is ignored.
"""

import math

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ..linalg import EPS, Matrix, off_diagonal

_NO_TRANSITION = 1e-14  # the round-off in a computed transition matrix
_TAYLOR_TERMS = 20  # 1 / 20! is below the round-off


def classes(pattern: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return each state's communicating class, and the classes that are never left."""
    graph = scipy.sparse.csr_array(pattern)
    count, labels = scipy.sparse.csgraph.connected_components(graph, connection="strong")
    targets, origins = labels[np.array(graph.nonzero())]
    return labels, np.setdiff1d(np.arange(count), origins[targets != origins])


def closed_classes(moves: Matrix, floor: float = _NO_TRANSITION) -> list[np.ndarray]:
    """Return the states of each class that is never left. Moves up to `floor` do not count."""
    labels, closed = classes(abs(moves) > floor)
    members = _members(labels)
    return [members[label] for label in closed]


def narrow_order(moves: scipy.sparse.csr_array) -> tuple[np.ndarray, int]:
    """Return an order of the states in which moves go a short way, and the longest way."""
    orders = [np.arange(moves.shape[0]), scipy.sparse.csgraph.reverse_cuthill_mckee(moves)]
    widths = [_bandwidth(moves[order][:, order]) for order in orders]
    return orders[np.argmin(widths)], min(widths)


def long_run(moves: scipy.sparse.csr_array, start: np.ndarray) -> np.ndarray:
    """Return the mean over all times of the distribution that begins as `start`.

    The sparse `moves` have no diagonal. The work is the states times their bandwidth squared.
    """
    labels, closed = classes(moves)
    is_recurrent, found = np.isin(labels, closed), np.zeros(len(start))
    if len(closed) > 1 and start[transient := np.flatnonzero(~is_recurrent)].any():
        times = _occupation(moves, transient, start[transient])[0]
        arriving = is_recurrent * (moves[:, transient] @ times)
        start = start * is_recurrent + arriving * (start[transient].sum() / arriving.sum())
    masses = np.bincount(labels, start) if len(closed) > 1 else np.full(len(labels), start.sum())
    members = _members(labels)
    for label in closed[masses[closed] != 0]:
        states, own = members[label], np.ones(1)
        if len(states) > 1:
            within = moves[states][:, states]
            times, first = _occupation(within, np.arange(1, len(states)), within[1:, [0]].toarray())
            own = np.append(first, times)
        found[states] = masses[label] * own / own.sum()
    return found


def settling_time(moves: scipy.sparse.csr_array) -> float:
    """Return the mean time from any state to the likeliest one of a closed class, up to 1e100."""
    labels, closed = classes(moves)
    law, members = long_run(moves, np.ones(len(labels))), _members(labels)
    ends = [states[law[states].argmax()] for states in (members[label] for label in closed)]
    if not len(others := np.setdiff1d(np.arange(len(labels)), ends)):
        return 0.0
    times, factor = _occupation(moves, others, np.full(len(others), 1 / len(others)))
    return float(times.sum()) if factor == 1 else 1e100


def after(moves: np.ndarray, start: np.ndarray, time: float, is_generator: bool) -> np.ndarray:
    """Return `start` after so many steps or so much `time`, by repeated squaring."""
    moves = off_diagonal(moves)
    mean = time * (rate := (is_generator and moves.sum(axis=0).max()) or 1.0)
    # Products of tiny chances are slow denormals. A chance is dropped only if it cannot add up to
    # round-off over the whole time.
    floor = min(1e-150, EPS / max(mean, 1.0))
    if is_generator:
        squarings = max(math.frexp(mean)[1], 0)
        transition = _with_diagonal(moves / rate, floor)
        moves, term = np.zeros_like(moves), np.eye(len(moves))
        mean = math.ldexp(mean, -squarings)
        for count in range(1, _TAYLOR_TERMS):  # uniformisation
            term = transition @ term * (mean / count)
            moves += math.exp(-mean) * term
        time = 2**squarings
    for bit in range(int(time).bit_length()):
        before, moves = moves, _with_diagonal(moves @ moves if bit else moves, floor)
        # Once a square changes nothing, all later powers are the same.
        if bit and np.allclose(off_diagonal(moves), off_diagonal(before), 1e-11, 0.0):
            return moves @ start
        if int(time) >> bit & 1:
            start = moves @ start
    return start


def _with_diagonal(moves: np.ndarray, floor: float) -> np.ndarray:
    moves = off_diagonal(moves)
    moves[abs(moves) < floor] = 0.0
    return moves + np.diag(1 - moves.sum(axis=0))


def _members(labels: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels)))


def _bandwidth(moves: scipy.sparse.csr_array) -> int:
    return int(abs(np.subtract(*moves.nonzero(), dtype=int)).max(initial=0))


def _occupation(
    moves: scipy.sparse.csr_array, states: np.ndarray, entering: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the times that the mass `entering` the `states` spends in each, and a factor.

    The times are multiplied by that factor, which is below 1 only where they would overflow.
    The states are bypassed one by one, from the last. A pivot is the sum of the rates that leave,
    which is the method of Grassmann, Taksar & Heyman (1985).
    """
    is_outside = np.ones(moves.shape[0])
    is_outside[states] = 0.0
    exits, entering = (is_outside @ moves)[states], entering.ravel().copy()
    inner, count = moves[states][:, states].tocoo(), len(states)
    # Only the band is stored. Entries beside it would share its memory, and are never touched.
    width = _bandwidth(inner)
    pitch = min(2 * width, count)
    band = np.zeros(count * (pitch + 1))
    table = np.lib.stride_tricks.as_strided(band, (count, count), (8 * pitch, 8))
    table[inner.row, inner.col], leaving = inner.data, np.empty(count)
    for k in range(count - 1, -1, -1):
        near = slice(max(k - width, 0), k)
        leaving[k] = max(exits[k] + table[near, k].sum(), 1e-300)
        chances = table[near, k] / leaving[k]
        table[near, near] += np.outer(chances, table[k, near])
        exits[near] += exits[k] / leaving[k] * table[k, near]
        entering[near] += entering[k] * chances
    times, factor = np.zeros(count), 1.0
    for k in range(count):
        near = slice(max(k - width, 0), k)
        if abs(inflow := factor * entering[k] + table[k, near] @ times[near]) > 1e100 * leaving[k]:
            shrinking = leaving[k] / abs(inflow)  # the times could overflow
            times, factor, inflow = times * shrinking, factor * shrinking, inflow * shrinking
        times[k] = inflow / leaving[k]
    return times, factor
