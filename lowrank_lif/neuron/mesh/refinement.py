"""A neuron's chain, on a mesh and a delay line that its own solution has confirmed."""

import numpy as np

from ..._resources import TooLargeError
from ..voltage.cells import Cells
from ..voltage.chain import NeuronChain
from ..voltage.motion import Motion
from ..voltage.refractory import delay_line, states_for_band
from .grading import STATES_PER_CELL, graded_cells

_ROUNDS = 3
# On a smooth solution, the error is under this share of what the highest degree contributes.
_LAST_DEGREE = 0.05
_MOST_GROWTH = 1.5


def adaptive_chain(motion: Motion, input_correlation: float, steps: int, limit: int) -> NeuronChain:
    """Return the chain of a neuron that is refractory for `steps`, in at most `limit` states."""

    def chain_on(cells: Cells, budget: int) -> NeuronChain:
        if (size := cells.size + min(budget, steps + 1)) > limit:
            raise TooLargeError(
                f"A neuron would need {size} states, and the limit is {limit}. Take a looser tol."
            )
        return NeuronChain(motion, cells, delay_line(steps, budget))

    level = motion.level
    chain = chain_on(graded_cells(motion, input_correlation), level.delay_states)
    most = min(_MOST_GROWTH * chain.cells.size, 0.5 * limit)
    for _ in range(_ROUNDS):
        cells = _refined(chain, most)
        if cells is None:
            break
        chain = chain_on(cells, level.delay_states)
    if len(chain.delay.volumes) > steps:
        return chain
    needed = min(states_for_band(steps, _bandwidth(chain)), int(250 * 1.3**level.number))
    return chain if needed <= level.delay_states else chain_on(chain.cells, needed)


def _refined(chain: NeuronChain, most: float) -> Cells | None:
    """Refine the cells that spoil the rate, up to `most` states; None if there is no need or room.

    A cell's share of the error is the product of what it fails to resolve of the distribution,
    and of the number of spikes to come.
    """
    cells, rate = chain.cells, chain.stationary[chain.fired]
    allowed = chain.motion.level.accuracy * rate
    if rate < 1e-14 or cells.size >= most:
        return None
    inside = slice(chain.fired)
    rough = cells.roughness(chain.stationary[inside], chain.future_spikes[inside], cells.sizes - 1)
    full = cells.sizes >= STATES_PER_CELL
    if _LAST_DEGREE * rough[full].sum() < allowed and not chain.motion.diagnosis.is_rough:
        return None
    richer = NeuronChain(chain.motion, Cells(cells.edges, cells.sizes + 2), chain.delay)
    lifted = richer.projection(chain) @ chain.stationary
    inside = slice(richer.fired)
    residual = (richer.mean @ lifted - lifted)[inside]
    errors = richer.cells.roughness(residual, richer.future_spikes[inside], cells.sizes)
    if errors.sum() <= allowed:
        return None
    order = np.argsort(-errors)
    order = order[np.cumsum(errors[order][::-1])[::-1] > 0.5 * allowed]
    costs = np.where(full, cells.sizes, 1)[order]
    marked = np.isin(np.arange(len(errors)), order[np.cumsum(costs) - costs < most - cells.size])
    middles = (cells.edges[:-1] + 0.5 * cells.widths)[marked & full]
    sizes = np.repeat(cells.sizes + (marked & ~full), 1 + (marked & full))
    return Cells(np.sort(np.append(cells.edges, middles)), sizes)


def _bandwidth(chain: NeuronChain) -> float:
    """Return the frequency (radians a step) up to which the intervals' density has structure."""
    count = int(np.clip(100 / chain.motion.dt, 256, 2**14))
    density = chain.first_passage(count) * np.exp(-((5 * np.arange(count) / count) ** 2))
    tails = np.cumsum(np.abs(np.fft.rfft(density))[::-1])[::-1] * 2 / count
    scale = max(density.max(), chain.stationary[chain.fired])
    return 2 * np.pi / count * float(np.sum(tails > chain.motion.level.accuracy * scale))
