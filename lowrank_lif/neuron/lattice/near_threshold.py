"""A neuron's next steps on cells that are far narrower near threshold.

A partner's spike, or the arrival of one, finds the density shifted, so that its discontinuities no
longer lie on the edges of the cells. Jumps of fixed size then take them to threshold one by one.
Averaged over time those ripples cancel, but a covariance looks at the steps after one such event.
Unlike a `FineChain`, this follows no atoms.
"""

from functools import lru_cache
from typing import cast

import numpy as np

from ... import tuning
from ...inputs.jumps import StepInput
from ...inputs.streams import Stream
from ..level import REACH, SHARP_STEPS
from ..voltage.chain import VoltageChain
from .diagnosis import diagnose
from .fine_chain import refined_cells


class NearThreshold:
    """Refines `chain` for as long as the ripples from a discontinuity of its density last."""

    def __init__(self, chain: VoltageChain) -> None:
        traits, level = diagnose(chain.motion), chain.level
        law = StepInput.of(chain.neuron.synaptic, chain.neuron.v_th, level.atoms).law
        depth = max(-law.points[:, 0].min(), 0.0) + REACH * traits.noise + 1e-3
        # On level 0, a cell at threshold is as wide as a single event's jump.
        width = max(traits.least_jump, depth / tuning.ARRIVAL_CELLS) / 2 ** min(level.number, 3)
        cells = refined_cells(chain.cells, chain.cells.edges, width, depth)
        self._fine = VoltageChain(chain.motion, cells, chain.delay_states)
        self._lift = self._fine.transfer(chain)
        self._negligible = tuning.NEGLIGIBLE_SHARE * level.accuracy * max(chain.rate, 0.0)
        self._mean, rows = self._fine.sparse_mean(self._negligible), [self._fine.spike]
        backward = self._mean.T.tocsr()
        for _ in range(np.clip(traits.fading, SHARP_STEPS, tuning.MAX_RUN)):
            rows.append(backward @ rows[-1])
        self._rows = np.array(rows)

    def firing(self, count: int) -> np.ndarray:
        """See `NeuronChain.refined_firing`."""
        return self._rows[:count] @ self._lift

    def arrival_effect(self, arrivals: tuple[Stream, ...]) -> np.ndarray:
        """See `NeuronChain.arrival_effect`."""
        transition = cast(VoltageChain, self._fine.receiving(arrivals)).sparse_mean(
            self._negligible
        )
        return self._rows @ (transition - self._mean) @ self._lift


#: They are large, so chains do not hold on to them.
near_threshold = lru_cache(maxsize=8)(NearThreshold)
