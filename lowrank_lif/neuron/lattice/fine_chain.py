"""A lone neuron's next steps, resolved finely enough for the lattice that starts at its reset.

While the lattice passes threshold, the probability of firing ripples from step to step. Cells wider
than its period miss that on every level alike, so that error control would not see it. A joint
system cannot afford much narrower ones, but a single neuron's sparse step can.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse

from ... import tuning
from ..._resources import check_memory
from ...inputs.jumps import Maps
from ...inputs.laws import ROUND_OFF
from ...inputs.streams import Stream
from ...tuning import Fitted
from ..voltage.cells import Cells, with_edges
from ..voltage.chain import VoltageChain
from ..voltage.motion import Motion
from ..voltage.refractory import skipping
from ..voltage.rheobase import period_without_input
from .diagnosis import diagnose
from .discontinuities import discontinuities
from .near_threshold import FINE_RUN, near_threshold
from .point_masses import Jumps, Points

# Cubics: a higher degree gains little between the kinks that finite jumps make.
STATES_PER_CELL: Fitted[int] = 4
# Its cells on the way that the lattice travels.
FINE_CELLS: Fitted[int] = 50
# With fewer jumps than this, the lattice is sharper and a step cheaper, so it gets more cells.
FEW_JUMPS: Fitted[int] = 70
# The atoms that it follows at once, for how many steps, and in how many pairs with a jump.
FINE_ATOMS: Fitted[int] = 500
FINE_PAIRS: Fitted[float] = 4e5
# A factor on its cells where ripples from the reset cancel, as it then stays on the chain's level.
MORE_CELLS: Fitted[float] = 2.0
# Atoms merge within this share of the finest lattice, unless their mass is so many aims.
FINE_MERGING: Fitted[float] = 1 / 3
HEAVY_ATOM: Fitted[float] = 100.0
# It runs for so many lives of the lattice: if atoms arrive from the reset, and if they do not.
ECHO_LIFETIMES: Fitted[float] = 2.0
STEP_LIFETIMES: Fitted[float] = 0.6
# It goes on while it differs from the mesh by so many aims. A rate needs fewer steps.
RIPPLE: Fitted[float] = 3.0

_FEW_WAITING = 1e-12  # the probability of no spike yet, below which no step matters


class CorrectedChain(VoltageChain):
    """A chain whose lone statistics come from a `FineChain`, where a lattice matters."""

    def refined_firing(self, count: int) -> np.ndarray:
        if not diagnose(self.motion).ripples:
            return super().refined_firing(count)
        if self.neuron.synaptic and not self.level.detail.from_reset:
            return near_threshold(self).firing(count)
        return _fine_chain(self, self.level.detail.from_reset).firing(count)

    def arrival_effect(self, arrivals: tuple[Stream, ...]) -> np.ndarray:
        if diagnose(self.motion).ripples:
            return near_threshold(self).arrival_effect(arrivals)
        return super().arrival_effect(arrivals)

    def first_passage(self, count: int) -> np.ndarray:
        if not diagnose(self.motion).ripples:
            return super().first_passage(count)
        early, left = _fine_chain(self, True).after_release(count)
        later = self.taboo().sequence(self.spike, (self.mean @ left)[None], count)[0]
        return np.convolve(np.append(early, later), [1 - self.late, self.late])[:count]

    @cached_property
    def rate_excess(self) -> float:  # type: ignore[override]
        if period := period_without_input(self.neuron._replace(model=self.motion.model)):
            return self.rate * period - 1
        if not ((traits := diagnose(self.motion)).lattice or traits.is_clocklike):
            return 0.0
        # Ripples mostly cancel in a rate, so that far fewer cells will do than for a curve.
        fine, future = _fine_chain(self, False), self.future_spikes
        early, left = fine.after_release(max(tuning.STEPS_FOR_RATE, fine.followed))
        waited = np.arange(1, len(early) + 1) @ early + len(early) * left.sum()
        waited += self.dead_steps + self.late
        # The mean wait for the next spike, times the rate, is the spikes to come that are lacking.
        excess = float(self.rate * waited + (future[self.fired] - future) @ left - 1)
        # The rare jumps that the fine chain leaves out account for this much.
        return excess if abs(excess) > 2 * tuning.NEGLIGIBLE_SHARE * self.level.accuracy else 0.0


@lru_cache(maxsize=6)
def _fine_chain(chain: VoltageChain, is_for_echoes: bool) -> "FineChain":
    """Fine chains are large, so chains do not hold on to them."""
    return FineChain(chain, is_for_echoes)


class FineChain:
    """Refines `chain` for as long as a lattice matters.

    It lies two levels up if it `is_for_echoes` of a spike, and else on the chain's own level.
    Its states are those of the cells, one for each step since a spike until the release, and one
    for each of the later steps on which the likeliest runs of jumps are still `followed` exactly.
    """

    def __init__(self, chain: VoltageChain, is_for_echoes: bool) -> None:
        echoing = chain.level.finer().finer()
        motion = chain.motion.on_level(echoing) if is_for_echoes else chain.motion
        traits, level = diagnose(motion), motion.level.number - 2
        # On the chain's own level, it serves only where ripples mostly cancel.
        least = _cells_for_lattice(motion, level) if is_for_echoes else 0.0
        self._coarse, self._cells = chain, _fine_cells(chain.cells, motion, level, least)
        self._echoes = traits.atoms_arrive
        # Unless atoms arrive from the reset, only the steps below threshold have to fade.
        lifetimes = ECHO_LIFETIMES if self._echoes else STEP_LIFETIMES
        self._lasting = int(max(traits.lasting, 4 / traits.eventful) * lifetimes * 1.2**level) + 1

        negligible = tuning.NEGLIGIBLE_SHARE * motion.level.accuracy * max(chain.rate, 0.0)
        fine = VoltageChain(motion, self._cells, chain.level.delay_states)
        free = fine.sparse_mean(negligible)[: fine.fired + 1, : fine.fired]
        longest = min(self._lasting, int(FINE_RUN * 2**level)) * (traits.reach > traits.gap)
        leaving, staying = zip(*_runs(fine, negligible, longest, level), strict=True)
        self._held = len(chain.delay.ages) - 1
        self._step = _assembled(free, self._held, leaving, staying[:-1])
        if chain.late:
            self._step = self._step @ skipping(self._step.shape[0], fine.fired, chain.late)
        work = min(tuning.FINE_WORK * 3**level, tuning.MAX_FINE_WORK)
        self.followed = len(leaving)
        self._affordable = max(int(work / (self._step.nnz + tuning.STEP_OVERHEAD)), self.followed)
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
        """Return the probability of a first spike in each early step, and the rest, coarsely."""
        coarse, fired, early, waiting = self._coarse, self._cells.size, [], 1.0
        state = np.eye(1, self._step.shape[0], fired + self._held)[0]
        for _ in range(min(most, 2 * self._lasting, self._affordable)):
            state = self._step @ state
            early.append(state[fired])
            waiting, state[fired] = waiting - state[fired], 0.0
            if abs(waiting) < _FEW_WAITING:
                break
            state *= np.abs(state) > 1e-100
        left = coarse.cells.recut(self._cells)[:-1] @ state[:fired]
        return np.array(early), np.pad(left, (0, coarse.size - coarse.fired))

    def _firing(self) -> Iterator[np.ndarray]:
        """Yield rows until a spike's echo has been alike on both meshes for a lattice's life."""
        coarse, dead = self._coarse, self._coarse.dead_steps
        lifts = self._cells.recut(coarse.cells)[:-1], scipy.sparse.csr_array(coarse.delay.ages)
        restrict, backward = scipy.sparse.block_diag(lifts).T.tocsr(), self._step.T.tocsr()
        row, own = np.eye(1, backward.shape[0], self._cells.size)[0], coarse.spike
        highest, last_ripple = coarse.rate, 0
        for step in range(dead + self._affordable if self._echoes else self._lasting + 1):
            yield (restricted := restrict @ row[: restrict.shape[1]])
            gap = restricted - own
            highest = max(highest, own[coarse.fired] if step else 0.0)
            ripple = abs(gap[coarse.fired] - gap @ coarse.stationary)
            if ripple > RIPPLE * coarse.level.accuracy * highest:
                last_ripple = step
            if step > last_ripple + dead + self._lasting:
                return
            row, own = backward @ row, own @ coarse.mean
            row *= np.abs(row) > 1e-100


def _way_and_cells(motion: Motion, level: float) -> tuple[float, float]:
    """Return the span (mV) below threshold that needs narrow cells, and about their number."""
    traits, share = diagnose(motion), 0.5
    way = min(traits.gap, traits.reach) + 2 * max(traits.jump, traits.noise)
    if traits.atoms_arrive:
        share = np.clip(FEW_JUMPS / np.sum(motion.law.masses > 1e-8), 0.5, 3.0)
    share *= 1.0 if motion.level.detail.from_reset else MORE_CELLS
    return way, share * FINE_CELLS * 2**level


def _cells_for_lattice(motion: Motion, level: float) -> float:
    """Return how many hold a lattice that arrives. Fewer would erase it on several levels alike."""
    if not ((traits := diagnose(motion)).lattice and traits.atoms_arrive):
        return 0.0
    # At the far end of the way, cells are twice as wide as at threshold.
    needed = 2 * _way_and_cells(motion, level)[0] / traits.lattice.period
    return needed if needed <= tuning.FINE_LATTICE_CELLS else 0.0


def _fine_cells(cells: Cells, motion: Motion, level: float, least: float) -> Cells:
    """Cut `cells` at more discontinuities, and then into pieces that narrow toward threshold."""
    # Without leak or drive, runs are long to follow, and end on the edges that `cells` has.
    wanted = np.zeros(0) if diagnose(motion).is_static else discontinuities(motion)
    edges = with_edges(cells.edges, wanted, 1e-7 * cells.widths.sum())
    way, count = _way_and_cells(motion, level)
    shares = np.diff(np.arctan((edges - edges[-1]) / way))
    counts = np.ceil(shares * max(count, least)).astype(np.intp)
    sizes = np.minimum(cells.sizes[cells.find(edges[:-1])] + 1, STATES_PER_CELL)
    return Cells(edges, sizes).split(counts, sizes)


def _runs(
    fine: VoltageChain, negligible: float, longest: int, level: float
) -> Iterator[tuple[np.ndarray, float]]:
    """Follow the heaviest atoms from the reset, so that no cell blurs where they are.

    For each step, yield how a unit mass on them is left to the cells or fires, and what stays.
    """
    if (released := fine.exact_release()) is not None:  # it has too many atoms to follow
        yield released, 0.0
        return
    motion, cells, accuracy = fine.motion, fine.cells, fine.level.accuracy
    model, law, traits = motion.model, motion.law, diagnose(motion)
    likely = law.masses > negligible
    masses = law.masses[likely] / law.masses[likely].sum()
    jumps = Jumps(fine.flow, Maps.of(law.points[likely], model.v_th), masses)
    # A weak leak splits each lattice point into a finer lattice, whose own are followed as atoms.
    split, (way, count) = traits.leak * traits.least_jump, _way_and_cells(motion, level)
    close = max(FINE_MERGING * min(split / 2**level, 0.09 * way / count), 1e-11)
    points, mass, pairs = Points(np.array([model.v_reset]), np.ones(1)), 1.0, 0
    for step in range(longest + 1):
        are_real = np.tile(motion.is_atom[likely], len(points.masses))
        ends = jumps.forward(points)
        pairs += len(ends.masses)
        fires = ends.voltages >= model.v_th - ROUND_OFF
        are_atoms = are_real & (ends.voltages > cells.edges[0]) & ~fires
        leaving = cells.gathered(*ends.picked(~are_atoms & ~fires))
        leaving[-1] += ends.masses[fires].sum()
        # A heavy atom stays where it is: a hair may decide on which step it fires.
        ends = ends.picked(are_atoms)
        widths = np.where(mass * ends.masses > HEAVY_ATOM * accuracy, 1e-11, close)
        bins = (np.floor(ends.voltages / widths) + 0.5) * widths
        ends = ends.merged(np.unique(bins, return_inverse=True)[1])
        kept = mass * ends.masses > accuracy * fine.level.faintness
        kept &= step < longest and pairs < FINE_PAIRS * 2**level
        kept[np.argsort(-ends.masses)[int(FINE_ATOMS * 2**level) :]] = False
        staying = float(ends.masses[kept].sum())
        yield leaving + cells.gathered(*ends.picked(~kept)), staying
        if not staying:
            return
        points, mass = Points(ends.voltages[kept], ends.masses[kept] / staying), mass * staying


def _assembled(free: Any, refractory: int, leaving: Any, staying: Any) -> scipy.sparse.csr_array:
    """Join the step from the cells with one line of states, from the spike to the last run."""
    line = np.append(np.ones(refractory), staying)
    size = free.shape[0] + len(line)
    blocks = free, scipy.sparse.csr_array((free.shape[0], refractory)), np.transpose(leaving)
    step = scipy.sparse.hstack([scipy.sparse.csr_array(block) for block in blocks], format="csr")
    step.resize(size, size)
    places = free.shape[1] + np.arange(len(line))
    return step + scipy.sparse.csr_array((line, (places + 1, places)), (size, size))
