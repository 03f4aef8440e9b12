"""A lone neuron's next steps, on a mesh fine enough for the comb that starts at its reset.

Jumps of fixed size keep the voltage on a comb until the leak has blurred it. While the teeth pass
threshold, the chance of firing ripples from step to step. Cells wider than the teeth miss that on
every rung alike, so that the ladder would not see it. A joint system cannot afford narrower ones,
but a single neuron's sparse step can.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy.sparse

from .breaks import threshold_breaks
from .cells import Cells
from .motion import Motion
from .neuron import NeuronChain
from .refractory import delay_line
from .runs import Walker

# On the rung that aims at 1e-3; each rung doubles both.
_CELLS = 60  # over the way that the comb travels
_MOST_WORK = 1e8  # entries of the step, times the steps


class FineChain:
    """Refines `chain` for as long as a comb lasts. `motion` is its neuron's, on a higher rung."""

    def __init__(self, chain: NeuronChain, motion: Motion) -> None:
        walker, rung = Walker(motion), chain.motion.resolution.rung
        refractory = len(chain.delay.ages) - 1
        delay = delay_line(refractory, min(2 * len(chain.delay.volumes), 600))
        if len(delay.volumes) < len(chain.delay.volumes):
            delay = chain.delay
        self._coarse = chain
        self._fine = NeuronChain(motion, _fine_cells(chain.cells, motion, walker, rung), delay)
        rate = max(chain.stationary[chain.fired], 0.0)
        self._step = self._fine.sparse_mean(0.1 * motion.resolution.accuracy * rate)
        self._lasting = int(max(2 * walker.lasting, 8 / walker.eventful) * 1.2**rung) + 1
        self._affordable = int(_MOST_WORK * 2**rung / self._step.nnz) + 1
        self._quiet_spell = refractory + self._lasting
        self._rows, self._asked = np.zeros((0, chain.size)), 0

    def firing(self, count: int) -> np.ndarray:
        """Return each coarse state's chance of a spike 0, 1, … steps later, one row a step.

        There are `count` rows, or fewer if the coarse chain will do for the rest.
        """
        if self._asked < count:
            self._rows, self._asked = np.array(list(islice(self._firing(), count))), count
        return self._rows[:count]

    def _firing(self) -> Iterator[np.ndarray]:
        """Yield rows until, for a whole spell, a spike's echo has been alike on both meshes."""
        fine, coarse = self._fine, self._coarse
        backward, restrict = self._step.T.tocsr(), self._lift().T.tocsr()
        row, own = (np.eye(1, chain.size, chain.fired)[0] for chain in (fine, coarse))
        allowed = coarse.motion.resolution.accuracy
        highest, last_ripple = coarse.stationary[coarse.fired], 0
        for step in range(self._affordable):
            yield (restricted := restrict @ row)
            gap = restricted - own
            highest = max(highest, own[coarse.fired] if step else 0.0)
            if abs(gap[coarse.fired] - gap @ coarse.stationary) > allowed * highest:
                last_ripple = step
            if step > last_ripple + self._quiet_spell:
                return
            row, own = backward @ row, own @ coarse.mean
            row *= np.abs(row) > 1e-100

    def first_passage(self, count: int) -> np.ndarray:
        """See `NeuronChain.first_passage`."""
        fine, coarse = self._fine, self._coarse
        state, early = np.eye(1, fine.size, fine.size - 1)[0], []
        for _ in range(min(count, 2 * self._lasting, self._affordable)):
            state = self._step @ state
            early.append(state[fine.fired])
            state[fine.fired :] = 0.0
            state *= np.abs(state) > 1e-100
        step, firing, _ = coarse.waiting()
        left = coarse.cells.projection(fine.cells) @ state[: fine.fired]
        return np.append(early, step.sequence(firing[: coarse.fired], left[None], count))[:count]

    def _lift(self) -> scipy.sparse.csr_array:
        fine, coarse = self._fine, self._coarse
        found = fine.cells.recut(coarse.cells)
        cells = scipy.sparse.csr_array(
            (found.values, (found.rows, found.columns)), (fine.fired + 1, coarse.fired)
        )
        return scipy.sparse.block_diag([cells[:-1], fine.delay.projection(coarse.delay)])


def _fine_cells(cells: Cells, motion: Motion, walker: Walker, rung: float) -> Cells:
    """Cut `cells` at more breaks, and then into pieces that narrow toward threshold."""
    model = motion.model
    extent = model.v_th - cells.edges[0]
    way = min(model.v_th - model.v_reset, walker.reach) + 2 * walker.jump
    breaks = threshold_breaks(motion)
    gap = 1e-7 * extent
    inside = cells.find(breaks)
    breaks = np.sort(
        breaks[(breaks > cells.edges[inside] + gap) & (breaks < cells.edges[inside + 1] - gap)]
    )
    fixed = np.union1d(cells.edges, breaks[np.diff(breaks, prepend=-np.inf) > gap])
    wanted = np.diff(np.arctan((fixed - model.v_th) / way)) * _CELLS * 2**rung
    counts = np.ceil(wanted).astype(np.intp)
    owners = np.repeat(np.arange(len(counts)), counts)
    places = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    edges = fixed[owners] + np.diff(fixed)[owners] * places / counts[owners]
    sizes = np.minimum(cells.sizes[cells.find(edges)] + 1, 4)
    return Cells(np.append(edges, model.v_th), sizes)
