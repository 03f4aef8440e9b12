"""A neuron's chain, on a mesh and a delay line that its own solution has confirmed."""

from collections.abc import Collection

import numpy as np

from ... import tuning
from ..._resources import TooLargeError
from ...model.neurons import VoltageModel
from ..lattice.diagnosis import diagnose
from ..lattice.discontinuities import discontinuities
from ..lattice.fine_chain import STATES_PER_CELL
from ..lattice.lasting import LatticeChain, lattice_bins, lattice_period
from ..level import SIZE_GROWTH
from ..voltage.cells import Cells
from ..voltage.chain import VoltageChain
from ..voltage.motion import Motion
from ..voltage.refractory import states_for_band
from .grading import GAIN_PER_STATE, cell_widths, graded_cells


def adaptive_chain(motion: Motion, kind: type[VoltageChain]) -> VoltageChain:
    """Grade a mesh, refine it where the solution asks for that, and lengthen the delay line."""
    if bins := lattice_bins(motion, lattice_period([motion.neuron]), tuning.LATTICE_BINS):
        return _with_delay_line(LatticeChain(motion, bins, motion.level.delay_states))
    level = motion.level
    widest = level.detail.widest or (np.inf if diagnose(motion).atoms_arrive else None)
    wanted = cell_widths(motion, widest)

    def on(cells: Cells) -> VoltageChain:
        return within(tuning.MAX_STATES, kind(motion, cells, level.delay_states))

    chain = on(graded_cells(motion, wanted, diagnose(motion).periods < tuning.SHORT_LATTICE))
    # A long lattice takes ten times the states, so it gets them only if blurring it does harm.
    if chain.shared_noise > level.accuracy:
        chain = on(graded_cells(motion, wanted, holds_lattice=True))
    # Refinement may give it the states that the graded mesh has two levels on.
    most = min(SIZE_GROWTH**2 * chain.cells.size, 0.5 * tuning.MAX_STATES)
    while finer := _refined(chain, most):
        chain = on(finer)
    return _with_delay_line(chain)


def _with_delay_line(chain: VoltageChain) -> VoltageChain:
    """Return `chain`, with more states for its refractory period if sharp intervals need them."""
    level = chain.level
    if len(chain.delay.volumes) == len(chain.delay.ages):
        return chain
    longest = int(tuning.LONGEST_DELAY * SIZE_GROWTH**level.number)
    needed = min(states_for_band(chain.dead_steps, _bandwidth(chain)), longest)
    if needed <= level.delay_states:
        return chain
    return within(tuning.MAX_STATES, type(chain)(chain.motion, chain.cells, needed))


def held_chain(motion: Motion, like: VoltageChain) -> VoltageChain:
    """Return the chain of `motion` on the cells of one `like` it, moved with discontinuities."""
    cells, old, new = like.cells, np.zeros(0), np.zeros(0)
    if diagnose(like.motion).smoothness:
        old, new = (np.sort(discontinuities(x)) for x in (like.motion, motion))
    if len(old) and len(new):  # those that are each other's nearest are the same
        distances = np.abs(np.subtract.outer(old, new))
        nearest = distances.argmin(axis=1)
        are_same = distances.argmin(axis=0)[nearest] == np.arange(len(old))
        old, new = old[are_same], new[nearest[are_same]]
    old, new = old[: len(new)], new[: len(old)]  # if either has none, no edge moves with them
    edges = moved_edges(cells.edges, like.motion.model, motion.model, old, new)
    return type(like)(motion, Cells(edges, cells.sizes), like.delay_states)


def moved_edges(
    edges: np.ndarray,
    before: VoltageModel,
    now: VoltageModel,
    old: Collection[float] = (),
    new: Collection[float] = (),
) -> np.ndarray:
    """Return `edges` as they follow the model's threshold and floor, and points `old` to `new`."""
    foot = min(edges[0], now.v_reset - (before.v_reset - edges[0]))
    foot = now.v_min if before.v_min == edges[0] and now.v_min is not None else foot
    sources, images = np.array([edges[0], *old, edges[-1]]), np.array([foot, *new, now.v_th])
    inside = (sources > edges[0]) & (sources < edges[-1]) & (images > foot) & (images < now.v_th)
    inside[[0, -1]] = True
    return np.interp(edges, sources[inside], images[inside])


def within(limit: int, chain: VoltageChain) -> VoltageChain:
    """Return `chain`, unless it has more than `limit` states."""
    if chain.size > limit:
        raise TooLargeError(
            f"A neuron would need {chain.size} states, and the limit is {limit}. Take a looser tol."
        )
    return chain


def _refined(chain: VoltageChain, most: float) -> Cells | None:
    """Refine the cells that spoil the rate, up to `most` states; None if there is no need or room.

    This is hp-refinement by the dual-weighted residual: a cell's share of the error is the product
    of what it fails to resolve of the distribution, and of the number of spikes to come.
    """
    cells, allowed, inside = chain.cells, chain.level.accuracy * chain.rate, slice(chain.fired)
    if chain.rate < 1e-14 or cells.size >= most:
        return None
    rough = cells.roughness(chain.stationary[inside], chain.future_spikes[inside], cells.sizes - 1)
    full = cells.sizes >= STATES_PER_CELL
    # On a smooth solution, the first degree that is left out adds less than the last that is kept.
    if GAIN_PER_STATE * rough[full].sum() < allowed and not diagnose(chain.motion).smoothness:
        return None
    richer = VoltageChain(chain.motion, Cells(cells.edges, cells.sizes + 2), chain.delay_states)
    richer.negligible = tuning.NEGLIGIBLE_SHARE**3 * allowed  # hundreds of them may add up
    lifted, inside = richer.transfer(chain) @ chain.stationary, slice(richer.fired)
    residual = (richer.mean @ lifted - lifted)[inside]
    errors = richer.cells.roughness(residual, richer.future_spikes[inside], cells.sizes)
    if errors.sum() <= allowed:
        return None
    order = np.argsort(-errors)
    order = order[np.cumsum(errors[order][::-1])[::-1] > 0.5 * allowed]
    costs = np.where(full, cells.sizes, 1)[order]
    marked = np.isin(np.arange(len(errors)), order[np.cumsum(costs) - costs < most - cells.size])
    return cells.split(1 + (marked & full), cells.sizes + (marked & ~full))


def _bandwidth(chain: VoltageChain) -> float:
    """Return the frequency (radians a step) up to which the intervals' density has structure."""
    count = int(np.clip(100 / chain.motion.dt, 256, 2**14))
    density = VoltageChain.first_passage(chain, count)  # the mesh's own, without corrections
    density *= np.exp(-((5 * np.arange(count) / count) ** 2))
    tails = np.cumsum(np.abs(np.fft.rfft(density))[::-1])[::-1] * 2 / count
    scale = max(density.max(), chain.rate)
    return 2 * np.pi / count * float(np.sum(tails > chain.level.accuracy * scale))
