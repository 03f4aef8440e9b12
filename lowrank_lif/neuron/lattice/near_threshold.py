"""A neuron's next steps on cells that are far narrower near threshold, for use in circuits.

The arrival of a spike moves the density, with its edge and its steps, away from the cells that hold
those. Jumps of fixed size then bring them back one by one. Over all arrivals those ripples cancel,
but a covariance looks at the steps after one. Unlike a `FineChain`, this follows no atoms.
"""

from functools import lru_cache

import numpy as np

from ... import tuning
from ...inputs.jumps import StepInput
from ...inputs.streams import Stream
from ...tuning import Fitted
from ..level import REACH, SHARP_STEPS
from ..voltage.chain import VoltageChain
from .diagnosis import diagnose

# The atoms that it follows at once, for how many steps, and in how many pairs with a jump.
FINE_RUN: Fitted[int] = 200
# The cells that follow the steps after an arrival: their width in jumps, and the most on its way.
AFTER_ARRIVAL: Fitted[float] = 0.6


class NearThreshold:
    """Refines `chain` for as long as the ripples from a step in its density last."""

    def __init__(self, chain: VoltageChain) -> None:
        traits, level, cells = diagnose(chain.motion), chain.level, chain.cells
        law = StepInput.of(chain.neuron.synaptic, chain.neuron.v_th, level.atoms).law
        depth = max(-law.points[:, 0].min(), 0.0) + REACH * traits.noise + 1e-3
        width = max(AFTER_ARRIVAL * traits.least_jump, depth / tuning.ARRIVAL_CELLS)
        heights = depth * np.arctan((cells.edges - cells.edges[-1]) / depth)
        counts = np.ceil(np.diff(heights) / width * 2 ** min(level.number, 3)).astype(np.intp)
        self._fine = VoltageChain(
            chain.motion, cells.split(counts, cells.sizes), chain.delay_states
        )
        self._lift = self._fine.transfer(chain)
        self._negligible = tuning.NEGLIGIBLE_SHARE * level.accuracy * max(chain.rate, 0.0)
        self._mean, rows = self._fine.sparse_mean(self._negligible), [self._fine.spike]
        backward = self._mean.T.tocsr()
        lasting = 2 * max(traits.lasting, 4 / traits.eventful)
        for _ in range(int(np.clip(lasting, SHARP_STEPS, FINE_RUN))):
            rows.append(backward @ rows[-1])
        self._rows = np.array(rows)

    def firing(self, count: int) -> np.ndarray:
        """See `NeuronChain.refined_firing`."""
        return self._rows[:count] @ self._lift

    def arrival_effect(self, arrivals: tuple[Stream, ...]) -> np.ndarray:
        """See `NeuronChain.arrival_effect`."""
        step = self._fine.receiving(arrivals).sparse_mean(self._negligible)
        return self._rows @ (step - self._mean) @ self._lift


#: They are large, so chains do not hold on to them.
near_threshold = lru_cache(maxsize=8)(NearThreshold)
