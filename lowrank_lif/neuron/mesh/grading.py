"""The adaptive mesh: where cells must be narrow, and where their edges must lie."""

import numpy as np

from ..lattice.diagnosis import Lattice
from ..lattice.discontinuities import discontinuities
from ..voltage.cells import Cells
from ..voltage.flow import Flow
from ..voltage.motion import Motion
from ..voltage.rheobase import bottleneck

STATES_PER_CELL = 4
# Widths on the rung that aims at 1e-3. Each is a multiple of the length in its comment.
_GROWTH, _PLAIN_GROWTH = 0.6, 1.4  # the distance from where narrower cells are needed
_AT_THRESHOLD = 1.0  # one step's noise
_AT_RESET, _AT_PLAIN_RESET = 3.0, 6.0  # one step's noise
_AT_FLOOR = 0.5  # one step's noise
_AT_BOTTLENECK = 0.4  # its length, plus the distance from it
_BULK = 1.2  # the spread of the free voltage
_RIDGE = 3.0  # the private part of that spread: the width of a pair's ridge
_STEEP = 3.0  # the distance over which the density falls by a factor of e
_COMB = 1.1  # the period of a comb that travels from the reset to threshold
_LOCKED = 0.06  # a jump, over the share of the time that two voltages are locked together
_USELESS = 1.3  # the period, for cells too wide to hold any of a comb
_MOST_COMB_CELLS = 45
_SLIVER = 0.003  # of the width asked for; a narrower cell is a bin


def graded_cells(motion: Motion, input_correlation: float) -> Cells:
    """Return cells for a neuron whose input is correlated by `coherence` with another's."""
    flow, diagnosis, widest = motion.flow(motion.lowest), motion.diagnosis, motion.level.widest
    plain = widest is None and not diagnosis.atoms_arrive
    probes, widths = cell_widths(motion, flow, input_correlation, widest or np.inf, plain)
    if diagnosis.lattice:
        widths = np.minimum(widths, lattice_widths(motion, probes, diagnosis.lattice))
    return cells_for(probes, widths, discontinuities(motion))


def lattice_widths(motion: Motion, probes: np.ndarray, lattice: Lattice) -> np.ndarray:
    """Return widths that hold `comb`. Wider cells erase it on every rung, unseen by the ladder."""
    model, scale = motion.model, motion.level.cell_scale
    foot = (
        model.v_reset
        - lattice.period
        - 1.5 * motion.diagnosis.noise * min(lattice.life, 2.0) ** 0.5
    )
    width = max(_COMB * lattice.period, (model.v_th - foot) / _MOST_COMB_CELLS) * scale
    if width > _USELESS * lattice.period:
        return np.full(len(probes), np.inf)
    return width + _GROWTH * scale * np.maximum(foot - probes, 0.0)


def cells_for(probes: np.ndarray, widths: np.ndarray, edges_at: np.ndarray) -> Cells:
    """Lay cells of about `widths` over the range of `probes`, with an edge at each of `breaks`."""
    count = np.cumsum(np.append(0.0, np.diff(probes) * 2 / (widths[1:] + widths[:-1])))
    gap = min(1e-6 * (probes[-1] - probes[0]), _SLIVER * widths.min())
    edges_at = np.sort(edges_at[(edges_at > probes[0] + gap) & (edges_at < probes[-1] - gap)])
    fixed = np.concatenate(
        [probes[:1], edges_at[np.diff(edges_at, prepend=-np.inf) > gap], probes[-1:]]
    )
    marks = np.interp(fixed, probes, count)
    edges, sizes = [fixed[:1]], []
    for start, end, last in zip(marks[:-1], marks[1:], fixed[1:], strict=True):
        cells = max(1, int(np.ceil(end - start - 0.1)))
        inner = np.interp(start + (end - start) * np.arange(1, cells) / cells, count, probes)
        edges += [inner, last[None]]
        # A cell far narrower than asked for gets by with a lower degree.
        fill = (end - start) / cells
        sizes += [
            int(
                np.clip(np.ceil(STATES_PER_CELL * fill**0.6), 1 + (fill > _SLIVER), STATES_PER_CELL)
            )
        ] * cells
    return Cells(np.concatenate(edges), np.array(sizes))


def cell_widths(
    motion: Motion, flow: Flow, input_correlation: float, widest: float, plain: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return voltages from the foot of the mesh to threshold, and the width wanted at each.

    The reset is `plain` if the density's shape there is neither asked for nor carried to threshold.
    """
    model, lowest = motion.model, motion.lowest
    top = max(float(flow.inverse(model.v_th)), model.v_reset)
    near = np.geomspace(1e-5, 1.0, 40) * (model.v_th - lowest)
    around = [centre + side * near for centre in (top, model.v_reset, lowest) for side in (-1, 1)]
    if slow := bottleneck(model, motion.dt, flow, motion.law, motion.level.accuracy):
        near = np.geomspace(0.1 * slow.length, model.v_th - lowest, 100)
        around += [slow.voltage - near, np.array([slow.voltage]), slow.voltage + near]
    probes = np.concatenate([np.linspace(lowest, model.v_th, 150), *around])
    probes = np.unique(np.clip(probes, lowest, model.v_th))
    step = motion.displacement(probes, flow(probes))
    noise = np.sqrt(step.variance)
    spread = noise * np.sqrt(0.5 * model.tau_m / motion.dt)

    # The voltage dwells from where the mean motion first stops, or from the reset, upward.
    resting = probes[np.argmax(np.append(step.mean[:-1] <= 0, True))]
    home = min(resting, model.v_reset)
    extent = model.v_th - home
    layer = np.maximum(noise, 3e-3 * extent)
    ridge = min(_BULK, _RIDGE * np.sqrt(max(1 - input_correlation, 0.004)))
    bulk = np.minimum(np.maximum(ridge * spread, extent / 30), widest)
    if motion.locked > 0.01:  # on a ridge that has no width at all
        jump = np.maximum(step.rise, step.fall)
        narrow = np.maximum(_LOCKED * jump / motion.locked, extent / 60) * motion.level.cell_scale
        bulk = np.minimum(bulk, narrow)
    dwelling = min(home, resting - np.interp(resting, probes, spread))
    climb = np.where((probes > resting) & (step.most > 0), np.maximum(step.steepness(+1), 0), 0)
    # A climb so steep that the neuron is as good as silent needs no more cells than any other.
    climb *= min(1.0, 40 / (np.trapezoid(climb, probes) + 1e-9))
    at_floor = _AT_FLOOR * min(layer[0], widest) if lowest == model.v_min else np.inf
    at_reset, away = (_AT_PLAIN_RESET, _PLAIN_GROWTH) if plain else (_AT_RESET, _GROWTH)
    widths = np.min(
        [
            _AT_THRESHOLD * np.interp(top, probes, layer) + _GROWTH * np.abs(probes - top),
            at_reset * np.interp(model.v_reset, probes, layer)
            + away * np.abs(probes - model.v_reset),
            bulk + away * np.maximum(dwelling - probes, 0),
            _STEEP / np.maximum(climb, 1e-9),
            at_floor + _GROWTH * (probes - lowest),
        ],
        axis=0,
    )
    if slow:
        widths = np.minimum(widths, _AT_BOTTLENECK * (slow.length + np.abs(probes - slow.voltage)))
    return probes, widths * motion.level.cell_scale
