"""The ripples in a neuron's firing after a spike has arrived.

The arrival moves the density, with its edge and steps at threshold, away from the cells that hold
those. Jumps of fixed size then bring them back one by one. Over all arrivals that cancels, but a
covariance looks at the steps after one. They are followed on far narrower cells.
"""

import numpy as np

from ... import tuning
from ...inputs.jumps import StepInput
from ...inputs.streams import Stream
from ..voltage.chain import VoltageChain
from .diagnosis import diagnose


def arrival_gaps(chain: VoltageChain, arrivals: tuple[Stream, ...]) -> np.ndarray:
    """See `NeuronChain.arrival_gaps`."""
    traits, level, cells = diagnose(chain.motion), chain.level, chain.cells
    fall = StepInput.of(arrivals, chain.neuron.v_th, level.atoms).law.points[0, 0]
    depth = max(-fall, 0.0) + tuning.REACH * traits.noise + 1e-3
    width = max(tuning.AFTER_ARRIVAL * (traits.least_jump or depth), depth / tuning.ARRIVAL_CELLS)
    heights = np.arctan((cells.edges - cells.edges[-1]) / depth) * depth
    counts = np.ceil(np.diff(heights) / width * 2 ** min(level.number, 3)).astype(np.intp)
    fine = VoltageChain(chain.motion, cells.split(counts, cells.sizes), chain.delay_states)
    steps = int(min(2 * max(traits.lasting, 4 / traits.eventful), tuning.STEPS_FOR_RATE))
    negligible = tuning.NEGLIGIBLE_SHARE * level.accuracy * max(chain.rate, 0.0)
    found = []
    for own in (fine, chain):
        mean, rows = own.sparse_mean(negligible), [own.spike]
        backward = mean.T.tocsr()
        for _ in range(steps):
            rows.append(backward @ rows[-1])
        found.append(np.array(rows) @ (own.receiving(arrivals).sparse_mean(negligible) - mean))
    return found[0] @ fine.transfer(chain) - found[1]
