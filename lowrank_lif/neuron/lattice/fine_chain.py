"""A lone neuron's next steps, resolved finely enough for the comb that starts at its reset.

Jumps of fixed size keep the voltage on a comb until the leak has blurred it. While the teeth pass
threshold, the chance of firing ripples from step to step. Cells wider than the teeth miss that on
every rung alike, so that the ladder would not see it. A joint system cannot afford much narrower
ones, but a single neuron's sparse step can.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse

from ..._resources import check_memory
from ...inputs.jumps import Maps
from ..voltage.cells import ROUND_OFF, Cells
from ..voltage.chain import NeuronChain
from ..voltage.motion import Motion
from ..voltage.refractory import delay_line
from .discontinuities import discontinuities

# On level 0, which is two rungs above the one that aims at 1e-3. Each level doubles them.
_CELLS = 50  # over the way that the comb travels
_CELLS_PER_PERIOD = 2.0  # at least, as far as the comb has few enough periods
_ATOMS = 500  # followed at once
_LONGEST_RUN = 200  # steps for which they are followed
_MOST_PAIRS = 4e5  # of an atom and a jump
# Entries of the step, times the steps. Each level triples it, so that more steps fit in.
_WORK, _MOST_WORK = 1.5e8, 1e10
_STEPS_FOR_RATE = 2000
_FEW_WAITING = 1e-12  # the chance of no spike yet, below which no step matters
_OVERHEAD = 2e4  # of a step, as a number of entries
_HEAVY = 100  # the mass of an atom that is never merged, over the accuracy
_FEW_JUMPS = 70  # with fewer, the teeth are sharper and the step is cheaper: it gets more cells


class FineChain:
    """Refines `chain` for as long as a comb matters. `motion` is its neuron's, on any rung.

    Its states are those of the cells, one for each step since a spike until the release, and one
    for each later step on which the likeliest runs of jumps are still followed exactly.
    """

    def __init__(self, chain: NeuronChain, motion: Motion) -> None:
        diagnosis, level = motion.diagnosis, motion.level.number - 2
        self._coarse, self._cells = chain, _fine_cells(chain.cells, motion, level)
        self._fired, self._refractory = self._cells.size, len(chain.delay.ages) - 1
        self._echoes = diagnosis.atoms_arrive
        # Unless atoms arrive from the reset, only the steps below threshold have to fade.
        lasting = max(diagnosis.lasting, 4 / diagnosis.eventful) * (2.0 if self._echoes else 0.6)
        self._lasting = int(lasting * 1.2**level) + 1

        negligible = 0.1 * motion.level.accuracy * max(chain.stationary[chain.fired], 0.0)
        free = NeuronChain(motion, self._cells, delay_line(0, 1)).sparse_mean(negligible)[:, :-1]
        longest = min(self._lasting, int(_LONGEST_RUN * 2**level)) * (
            diagnosis.reach > diagnosis.gap
        )
        leaving, staying = zip(*_runs(motion, self._cells, negligible, longest, level), strict=True)
        self._step = _assembled(free, self._refractory, leaving, staying[:-1])
        work = self._step.nnz + _OVERHEAD
        self._affordable = max(int(min(_WORK * 3**level, _MOST_WORK) / work), len(leaving))
        self._followed = len(leaving)
        self._rows, self._asked = np.zeros((0, chain.size)), 0

    def firing(self, count: int) -> np.ndarray:
        """Return each coarse state's chance of a spike 0, 1, … steps later, one row a step.

        There are `count` rows, or fewer if the coarse chain will do for the rest.
        """
        if self._asked < count:
            most = min(count, self._refractory + self._affordable)
            check_memory(
                24.0 * most * self._coarse.size,
                f"Following a comb for {most} steps",
                "Ask for shorter lags.",
            )
            self._rows, self._asked = np.array(list(islice(self._firing(), count))), count
        return self._rows[:count]

    def first_passage(self, count: int) -> np.ndarray:
        """See `NeuronChain.first_passage`."""
        early, left = self._after_release(count)
        return np.append(early, self._coarse.passage_from(left, count))[:count]

    def rate_excess(self) -> float:
        """Return the coarse chain's rate over this one's, less 1."""
        coarse, (early, left) = (
            self._coarse,
            self._after_release(max(_STEPS_FOR_RATE, self._followed)),
        )
        rate, future = coarse.stationary[coarse.fired], coarse.future_spikes
        # The mean wait for the next spike, times the rate, is the spikes to come that are lacking.
        lacking = future[coarse.fired] - future[: coarse.fired]
        waited = np.arange(1, len(early) + 1) @ early + len(early) * left.sum()
        return float(rate * (self._refractory + waited) + lacking @ left - 1)

    def _after_release(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the chance of a first spike in each early step, and the rest, on coarse cells."""
        fired, early, waiting = self._fired, [], 1.0
        state = np.eye(1, self._step.shape[0], fired + self._refractory)[0]
        for _ in range(min(most, 2 * self._lasting, self._affordable)):
            state = self._step @ state
            early.append(state[fired])
            waiting, state[fired] = waiting - state[fired], 0.0
            if abs(waiting) < _FEW_WAITING:
                break
            state *= np.abs(state) > 1e-100
        return np.array(early), self._coarse.cells.recut(self._cells)[:-1] @ state[:fired]

    def _firing(self) -> Iterator[np.ndarray]:
        """Yield rows until a spike's echo has been alike on both meshes for a comb's lifetime."""
        coarse, fired = self._coarse, self._fired
        lifts = self._cells.recut(coarse.cells)[:-1], scipy.sparse.csr_array(coarse.delay.ages)
        restrict, backward = scipy.sparse.block_diag(lifts).T.tocsr(), self._step.T.tocsr()
        row, own = np.eye(1, backward.shape[0], fired)[0], np.eye(1, coarse.size, coarse.fired)[0]
        highest, last_ripple = coarse.stationary[coarse.fired], 0
        longest = self._refractory + self._affordable if self._echoes else self._lasting + 1
        for step in range(longest):
            yield (restricted := restrict @ row[: restrict.shape[1]])
            gap = restricted - own
            highest = max(highest, own[coarse.fired] if step else 0.0)
            ripple = abs(gap[coarse.fired] - gap @ coarse.stationary)
            if ripple > 3 * coarse.motion.level.accuracy * highest:
                last_ripple = step
            if step > last_ripple + self._refractory + self._lasting:
                return
            row, own = backward @ row, own @ coarse.mean
            row *= np.abs(row) > 1e-100


def rate_excess(chain: NeuronChain) -> float:
    """Return the share by which atoms that are too fine for `chain` inflate its rate."""
    motion = chain.motion
    if motion.period:
        return float(chain.stationary[chain.fired] * motion.period - 1)
    if not (motion.diagnosis.lattice or motion.diagnosis.is_clocklike):
        return 0.0
    # Ripples mostly cancel in a rate, so that far fewer cells will do than for a curve.
    excess = FineChain(chain, motion).rate_excess()
    # The rare jumps that the fine chain leaves out account for this much.
    return excess if abs(excess) > 0.2 * motion.level.accuracy else 0.0


def _way_and_cells(motion: Motion, level: float) -> tuple[float, float]:
    """Return the span (mV) below threshold that needs narrow cells, and about their number."""
    diagnosis, count = motion.diagnosis, 0.5 * _CELLS
    way = min(diagnosis.gap, diagnosis.reach) + 2 * max(diagnosis.jump, diagnosis.noise)
    if diagnosis.atoms_arrive:
        count = _CELLS * np.clip(_FEW_JUMPS / np.sum(motion.law.masses > 1e-8), 0.5, 3.0)
    if diagnosis.lattice:
        count = max(count, min(_CELLS_PER_PERIOD * way / diagnosis.lattice.period, 3 * _CELLS))
    return way, count * 2**level


def _fine_cells(cells: Cells, motion: Motion, level: float) -> Cells:
    """Cut `cells` at more breaks, and then into pieces that narrow toward threshold."""
    # Without leak or drive, runs are long to follow, and end on the edges that `cells` has.
    edges_at = np.zeros(0) if motion.diagnosis.is_static else np.sort(discontinuities(motion))
    v_th = motion.model.v_th
    gap, owners = 1e-7 * (v_th - cells.edges[0]), cells.find(edges_at)
    clear = np.minimum(edges_at - cells.edges[owners], cells.edges[owners + 1] - edges_at) > gap
    fixed = np.union1d(cells.edges, edges_at[clear & (np.diff(edges_at, prepend=-np.inf) > gap)])
    way, count = _way_and_cells(motion, level)
    wanted = np.diff(np.arctan((fixed - v_th) / way)) * count
    counts = np.ceil(wanted).astype(np.intp)
    owners = np.repeat(np.arange(len(counts)), counts)
    places = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    edges = fixed[owners] + np.diff(fixed)[owners] * places / counts[owners]
    return Cells(np.append(edges, v_th), np.minimum(cells.sizes[cells.find(edges)] + 1, 4))


def _runs(
    motion: Motion, cells: Cells, negligible: float, longest: int, level: float
) -> Iterator[tuple[np.ndarray, float]]:
    """Follow the heaviest atoms from the reset, so that no cell blurs where they are.

    For each step, yield how a unit mass on them is left to the cells or fires, and what stays.
    """
    model, flow = motion.model, motion.flow(float(cells.edges[0]))
    start = float(flow(model.v_reset))
    if (law := motion.law_from(start)) is not motion.law:  # it has too many atoms to follow
        yield cells.gathered(Maps.of(law.points, model.v_th).after(start), law.masses), 0.0
        return
    likely = law.masses > negligible
    maps = Maps.of(law.points[likely], model.v_th)
    probabilities, real = law.masses[likely], motion.is_atom[likely]
    # A weak leak splits each tooth into a finer comb, whose own teeth are followed as atoms.
    split, (way, count) = (
        motion.diagnosis.leak * motion.diagnosis.least_jump,
        _way_and_cells(motion, level),
    )
    close = max(min(split / (3 * 2**level), 0.03 * way / count), 1e-11)
    shares: np.ndarray = np.ones(1)
    voltages, mass, pairs = np.array([model.v_reset]), 1.0, 0
    for step in range(longest + 1):
        ends, weights = maps.after(flow(voltages)[:, None]), np.outer(shares, probabilities)
        weights /= weights.sum()
        pairs += weights.size
        fires = ends >= model.v_th - ROUND_OFF
        atoms = real & (ends > cells.edges[0]) & ~fires
        lost = ~atoms & ~fires
        leaving = cells.gathered(
            np.append(ends[lost], model.v_th), np.append(weights[lost], weights[fires].sum())
        )
        # A heavy atom stays where it is: a hair may decide on which step it fires.
        heavy = mass * weights[atoms] > _HEAVY * motion.level.accuracy
        voltages, shares = _merged(ends[atoms], weights[atoms], np.where(heavy, 1e-11, close))
        kept = mass * shares > motion.level.accuracy
        kept &= step < longest and pairs < _MOST_PAIRS * 2**level
        kept[np.argsort(-shares)[int(_ATOMS * 2**level) :]] = False
        staying = float(shares[kept].sum())
        yield leaving + cells.gathered(voltages[~kept], shares[~kept]), staying
        if not staying:
            return
        voltages, shares, mass = voltages[kept], shares[kept], mass * staying


def _merged(
    voltages: np.ndarray, masses: np.ndarray, close: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gather atoms that lie `close` together at their mean."""
    labels = np.unique((np.floor(voltages / close) + 0.5) * close, return_inverse=True)[1]
    totals = np.bincount(labels, masses)
    return np.bincount(labels, masses * voltages) / totals, totals


def _assembled(free: Any, refractory: int, leaving: Any, staying: Any) -> scipy.sparse.csr_array:
    """Join the step from the cells with one line of states, from the spike to the last run."""
    line = np.append(np.ones(refractory), staying)
    size = free.shape[0] + len(line)
    blocks = free, scipy.sparse.csr_array((free.shape[0], refractory)), np.transpose(leaving)
    step = scipy.sparse.hstack([scipy.sparse.csr_array(block) for block in blocks], format="csr")
    step.resize(size, size)
    places = free.shape[1] + np.arange(len(line))
    return step + scipy.sparse.csr_array((line, (places + 1, places)), (size, size))
