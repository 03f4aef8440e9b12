"""The number of spikes that a circuit fires in a window.

Its state is carried through the window with one more axis, the count so far. That is dense in all
the neurons, as a spike in flight ties one neuron's count to another's state.
"""

from collections.abc import Sequence

import numpy as np

from .. import tuning
from .._resources import TooLargeError, check_memory, with_progress
from ..convergence.engine import INTERVALS, Engine
from ..joint.embedded import Embedded
from ..neuron.level import Level


def circuit_counts(
    engine: Engine, part: Sequence[int], copies: Sequence[int], steps: int, level: Level
) -> np.ndarray:
    """Return the law of the count in `steps` steps. Each neuron's spike counts for its `copies`."""
    # Rare counts need a larger basis than the covariances do, but no finer mesh.
    system, core = engine.solved(part, level.finer(), INTERVALS, (level,) * len(part))
    counted = [(Embedded(system, core, k), own) for k, own in enumerate(copies) if own]
    counts = 2 + len(counted) + 2 * steps * sum(neuron.rate * own for neuron, own in counted)
    job, shorter = f"Counting a circuit's spikes through {steps} steps", "Take a shorter window."
    if steps * counts * system.operator.plan().flops > tuning.MAX_WORK:
        raise TooLargeError(f"{job} is past the limit of about a minute's work. {shorter}")
    check_memory(80.0 * counts * core.size, job, shorter)
    mass, states = system.solver.mass.ravel(), core.reshape(1, -1)
    negligible = 0.1 * level.accuracy * tuning.SMALLEST_COUNT / steps
    for _ in with_progress(range(steps), steps, "window"):
        states = np.array([system.step(state.reshape(core.shape)).ravel() for state in states])
        for neuron, own in counted:
            fired = neuron.spiking_part(states)
            states = np.pad(states - fired, ((0, own), (0, 0)))
            states[own:] += fired
        states = states[: 1 + np.flatnonzero(np.abs(states @ mass) > negligible)[-1]]
    return states @ mass
