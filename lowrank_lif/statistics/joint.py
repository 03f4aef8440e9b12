"""The joint distribution over the chains' states, as a low-rank tensor."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ..chain.engine import Engine, Purpose
from ..chain.resolution import Resolution
from ..tensor.tucker import Tucker
from .ladder import Ladder, Measured


def joint(ladder: Ladder, neurons: Sequence[int], meshes: dict[int, Resolution]) -> Tucker:
    """Return the stationary distribution of `neurons`, each on its mesh of `meshes`."""
    parts = ladder.engine.wiring.components(neurons)
    order = [neuron for part in parts for neuron in part]

    def measure(engine: Engine, resolution: Resolution) -> Measured:
        cores, factors = [], []
        for part in parts:
            own = tuple(meshes[neuron] for neuron in part)
            system, core = engine.solved(part, resolution, Purpose.VOLTAGES, own)
            cores.append(core)
            factors += [mode.to_states() for mode in system.modes]
        found = Tucker(reduce(np.multiply.outer, cores), factors)
        return Measured(found, found.norm())

    found, error, _ = ladder.refine(
        f"the joint distribution of neurons {tuple(neurons)}", measure, lambda a, b: (a - b).norm()
    )
    found = Tucker(found.core / found.sum(), found.factors, error=float(error))
    room = max(ladder.tol - error / found.norm(), 0.0)
    if ladder.engine.is_adaptive:
        found = found.truncate(tol=0.1 * room, keep_marginals=True)
    return found.transpose(*(order.index(neuron) for neuron in neurons))
