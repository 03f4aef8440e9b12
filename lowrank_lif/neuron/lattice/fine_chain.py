"""A lone neuron's next steps, resolved finely enough for the lattice that starts at its reset.

While the lattice passes threshold, the probability of firing ripples from step to step. Cells wider
than its period miss that on every level alike, so that error control would not see it. A joint
system cannot afford much narrower ones, but a single neuron's sparse transition matrix can.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice

import numpy as np
import scipy.sparse

from ... import tuning
from ..._resources import check_memory
from ...inputs.jumps import Maps
from ...inputs.laws import ROUND_OFF
from ...tuning import Fitted
from ..voltage.cells import Cells, with_edges
from ..voltage.chain import VoltageChain
from ..voltage.motion import Motion
from ..voltage.refractory import skipping
from .diagnosis import diagnose
from .discontinuities import discontinuities
from .point_masses import DriftAndJumps, Points

# The most states of a cell, which then holds a cubic. A higher degree gains little between the
# kinks that finite jumps make, and a lower one needs far more cells where the density is smooth.
STATES_PER_CELL: Fitted[int] = 4
# The cells on the lattice's way on level 0, times the root of the number of jumps: few jumps make a
# sharper lattice and a cheaper step. With half as many, covariances had up to six times the error.
FINE_CELLS: Fitted[int] = 250
# The atoms from the reset that are followed at once on level 0. With a quarter as many, interval
# densities under sparse input were off by up to 8e-3 in place of 4e-4.
FINE_ATOMS: Fitted[int] = 500

_SUBNORMAL = 1e-100  # smaller entries are dropped, before they make the arithmetic slow
_FEW_WAITING = 1e-12  # the probability of no spike yet, below which no step matters


class FineChain:
    """Refines `chain` for as long as a lattice matters.

    If it is to follow the neuron `from_reset` to its next spikes, it takes its jumps, edges and
    atoms from two levels up. Otherwise most ripples cancel, and those of the chain's level will do.

    Its states are those of the cells, one for each step from a spike to the release, and one for
    each of the `followed` steps after that, in which the heaviest atoms keep their exact voltages.
    """

    def __init__(self, chain: VoltageChain, from_reset: bool) -> None:
        motion = chain.motion.on_level(chain.level.finer().finer()) if from_reset else chain.motion
        traits, number = diagnose(chain.motion), motion.level.number - 2
        self._coarse, self._cells = chain, _fine_cells(chain, motion, from_reset)
        self._fading = traits.fading

        negligible = tuning.NEGLIGIBLE_SHARE * motion.level.accuracy * max(chain.rate, 0.0)
        fine = VoltageChain(motion, self._cells, chain.level.delay_states)
        free = fine.sparse_mean(negligible)[: fine.fired + 1, : fine.fired]
        longest = min(self._fading, tuning.MAX_RUN) if traits.reach > traits.gap else 0
        runs = _runs(fine, negligible, longest, FINE_ATOMS * 2**number)
        leaving, staying = zip(*runs, strict=True)
        self._held = len(chain.delay.ages) - 1
        self._transition = _assembled(free, self._held, leaving, staying[:-1])
        if chain.late:
            early = skipping(self._transition.shape[0], fine.fired, chain.late)
            self._transition = self._transition @ early
        work = min(tuning.FINE_WORK * 3**number, tuning.MAX_FINE_WORK)
        self.followed = len(leaving)
        cost = self._transition.nnz + tuning.STEP_OVERHEAD
        self._affordable = max(int(work / cost), self.followed)
        self._rows, self._asked = np.zeros((0, chain.size)), 0

    def firing(self, count: int) -> np.ndarray:
        """See `NeuronChain.refined_firing`."""
        if self._asked < count:
            most = min(count, self._coarse.dead_steps + self._affordable)
            job = f"Following a lattice for {most} steps"
            check_memory(24.0 * most * self._coarse.size, job, "Ask for shorter lags.")
            self._rows, self._asked = np.array(list(islice(self._firing(), count))), count
        return self._rows[:count]

    def after_release(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the probability of a first spike in each of the `most` steps after a release.

        It stops once the lattice has faded. The second array is the distribution that has not
        fired by then, on the coarse chain's states.
        """
        coarse, fired, early, waiting = self._coarse, self._cells.size, [], 1.0
        state = np.eye(1, self._transition.shape[0], fired + self._held)[0]
        for _ in range(min(most, 2 * self._fading, self._affordable)):
            state = self._transition @ state
            early.append(state[fired])
            waiting, state[fired] = waiting - state[fired], 0.0
            if abs(waiting) < _FEW_WAITING:
                break
            state *= np.abs(state) > _SUBNORMAL
        left = coarse.cells.recut(self._cells) @ state[:fired]
        return np.array(early), np.pad(left, (0, coarse.size - coarse.fired))

    def _firing(self) -> Iterator[np.ndarray]:
        """Yield rows until both chains have agreed on the rate after a spike for a `fading`."""
        coarse, dead, fired = self._coarse, self._coarse.dead_steps, self._coarse.fired
        lifts = self._cells.recut(coarse.cells), scipy.sparse.csr_array(coarse.delay.ages)
        restrict, backward = scipy.sparse.block_diag(lifts).T.tocsr(), self._transition.T.tocsr()
        row, own = np.eye(1, backward.shape[0], self._cells.size)[0], coarse.spike
        free = max(coarse.stationary[:fired].sum(), coarse.level.accuracy)
        highest, last_ripple, total = coarse.rate, 0, 0.0
        for step in range(dead + self._affordable):
            restricted = restrict @ row[: restrict.shape[1]]
            rate = restricted @ coarse.stationary
            ripple = abs(restricted[fired] - rate - (own[fired] - coarse.rate))
            # The coarse stationary state is not quite stationary here, so its `rate` ripples. That
            # is the cells' error, and must not be charged to the exact way from a spike.
            total += rate
            restricted[:fired] += (total / (step + 1) - rate) / free
            yield restricted
            highest = max(highest, own[fired] if step else 0.0)
            if ripple > coarse.level.accuracy * highest:
                last_ripple = step
            if step > last_ripple + dead + self._fading:
                return
            row, own = backward @ row, own @ coarse.mean
            row *= np.abs(row) > _SUBNORMAL


#: Fine chains are large, so chains do not hold on to them.
fine_chain = lru_cache(maxsize=6)(FineChain)


def refined_cells(cells: Cells, edges: np.ndarray, width: float, depth: float) -> Cells:
    """Cut `cells` at `edges`, which include their own, and then into pieces of a higher degree.

    The pieces are `width` mV wide at threshold, and twice that at a `depth` below it.
    """
    counts = np.ceil(depth / width * np.diff(np.arctan((edges - edges[-1]) / depth)))
    sizes = np.minimum(cells.sizes[cells.find(edges[:-1])] + 1, STATES_PER_CELL)
    return Cells(edges, sizes).split(counts.astype(np.intp), sizes)


def _fine_cells(chain: VoltageChain, motion: Motion, from_reset: bool) -> Cells:
    """Return cells with edges at the discontinuities of `motion`, and narrow where atoms go."""
    cells, level, traits = chain.cells, chain.level, diagnose(chain.motion)
    # Without leak or drive, runs are long to follow, and end on the edges that `cells` has.
    wanted = np.zeros(0) if traits.is_static or not from_reset else discontinuities(motion, 1)
    edges = with_edges(cells.edges, wanted, 1e-7 * cells.widths.sum())
    way = min(traits.gap, traits.reach) + 2 * max(traits.jump, traits.noise)
    width = way * np.sqrt(np.sum(motion.law.masses > 1e-8)) / (FINE_CELLS * 2**level.number)
    # Cells that are wider than a period at the reset would erase the lattice on all levels alike.
    needed = traits.lattice.period / 2 if traits.lattice and from_reset else 0.0
    if needed * tuning.FINE_LATTICE_CELLS >= way:
        width = min(width, needed * level.cell_scale)
    return refined_cells(cells, edges, width, way)


def _runs(
    fine: VoltageChain, negligible: float, longest: int, most: float
) -> Iterator[tuple[np.ndarray, float]]:
    """Follow the heaviest atoms from the reset, so that no cell blurs where they are.

    For each step, yield how a unit mass on them is left to the cells or fires, and what stays.
    At `most` so many atoms stay, for the `longest` number of steps.
    """
    if (released := fine.exact_release()) is not None:  # it has too many atoms to follow
        yield released, 0.0
        return
    motion, cells, model, law = fine.motion, fine.cells, fine.motion.model, fine.motion.law
    likely = law.masses > negligible
    masses = law.masses[likely] / law.masses[likely].sum()
    jumps = DriftAndJumps(fine.flow, Maps.of(law.points[likely], model.v_th), masses)
    lightest = fine.level.accuracy * diagnose(motion).faintness
    most = min(most, tuning.MAX_FIRST_PAIRS / (longest + 1) / len(masses))
    points, mass = Points(np.array([model.v_reset]), np.ones(1)), 1.0
    for step in range(longest + 1):
        are_real = np.tile(motion.is_atom[likely], len(points.masses))
        ends = jumps.forward(points)
        are_atoms = are_real & (ends.voltages > cells.edges[0])
        are_atoms &= ends.voltages < model.v_th - ROUND_OFF
        # Only atoms that coincide are merged, as a hair may decide in which step one fires.
        atoms = ends.picked(are_atoms)
        atoms = atoms.merged(np.unique(atoms.voltages.round(11), return_inverse=True)[1])
        kept = mass * atoms.masses > lightest
        kept[np.argsort(-atoms.masses)[int(most) if step < longest else 0 :]] = False
        staying = float(atoms.masses[kept].sum())
        left = map(np.append, ends.picked(~are_atoms), atoms.picked(~kept))
        yield cells.gathered(*left), staying
        if not staying:
            return
        points, mass = Points(atoms.voltages[kept], atoms.masses[kept] / staying), mass * staying


def _assembled(
    free: scipy.sparse.csr_array,
    refractory: int,
    leaving: Sequence[np.ndarray],
    staying: Sequence[float],
) -> scipy.sparse.csr_array:
    """Join the transition from the cells with one line of states, from a spike to the last run."""
    line = np.append(np.ones(refractory), staying)
    size = free.shape[0] + len(line)
    blocks = free, scipy.sparse.csr_array((free.shape[0], refractory)), np.transpose(leaving)
    matrix = scipy.sparse.hstack([scipy.sparse.csr_array(block) for block in blocks], format="csr")
    matrix.resize(size, size)
    places = free.shape[1] + np.arange(len(line))
    return matrix + scipy.sparse.csr_array((line, (places + 1, places)), (size, size))
