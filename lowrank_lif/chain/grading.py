"""The adaptive mesh: where cells must be narrow, and where their edges must lie."""

import numpy as np

from .cells import Cells
from .flow import Flow
from .motion import Motion

_STATES_PER_CELL = 4
_GROWTH = 0.6
_AT_THRESHOLD = 1.0
_AT_RESET = 3.0
_BULK = 1.2
_RIDGE = 3.0
_STEEP = 3.0
_EDGE = 2.0


def graded_cells(motion: Motion, coherence: float, widest: float = np.inf) -> Cells:
    """Return cells for a neuron whose input is correlated by `coherence` with another's."""
    flow = motion.flow(motion.lowest)
    probes, widths = _widths(motion, flow, coherence, widest)
    return cells_for(probes, widths, threshold_breaks(motion))


def cells_for(probes: np.ndarray, widths: np.ndarray, breaks: np.ndarray) -> Cells:
    """Lay cells of about `widths` over the range of `probes`, with an edge at each of `breaks`."""
    count = np.cumsum(np.append(0.0, np.diff(probes) * 2 / (widths[1:] + widths[:-1])))
    gap = 1e-6 * (probes[-1] - probes[0])
    breaks = np.sort(breaks[(breaks > probes[0] + gap) & (breaks < probes[-1] - gap)])
    fixed = np.concatenate(
        [probes[:1], breaks[np.diff(breaks, prepend=-np.inf) > gap], probes[-1:]]
    )
    marks = np.interp(fixed, probes, count)
    edges, sizes = [fixed[:1]], []
    for start, end, last in zip(marks[:-1], marks[1:], fixed[1:], strict=True):
        cells = max(1, int(np.ceil(end - start - 0.1)))
        inner = np.interp(start + (end - start) * np.arange(1, cells) / cells, count, probes)
        edges += [inner, last[None]]
        # A cell far narrower than asked for gets by with a lower degree.
        fill = (end - start) / cells
        sizes += [int(np.clip(np.ceil(_STATES_PER_CELL * fill**0.6), 2, _STATES_PER_CELL))] * cells
    return Cells(np.concatenate(edges), np.array(sizes))


def _widths(
    motion: Motion, flow: Flow, coherence: float, widest: float
) -> tuple[np.ndarray, np.ndarray]:
    model, lowest = motion.model, motion.lowest
    top = max(float(flow.inverse(model.v_th)), model.v_reset)
    near = np.geomspace(1e-5, 1.0, 40) * (model.v_th - lowest)
    around = [centre + side * near for centre in (top, model.v_reset) for side in (-1, 1)]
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
    ridge = min(_BULK, _RIDGE * np.sqrt(max(1 - coherence, 0.004)))
    bulk = np.minimum(np.maximum(ridge * spread, extent / 30), widest)
    dwelling = min(home, resting - np.interp(resting, probes, spread))
    climb = np.where((probes > resting) & (step.most > 0), np.maximum(step.steepness(+1), 0), 0)
    # A climb so steep that the neuron is as good as silent needs no more cells than any other.
    climb *= min(1.0, 40 / (np.trapezoid(climb, probes) + 1e-9))
    widths = np.min(
        [
            _AT_THRESHOLD * np.interp(top, probes, layer) + _GROWTH * np.abs(probes - top),
            _AT_RESET * np.interp(model.v_reset, probes, layer)
            + _GROWTH * np.abs(probes - model.v_reset),
            bulk + _GROWTH * np.maximum(dwelling - probes, 0),
            _STEEP / np.maximum(climb, 1e-9),
        ],
        axis=0,
    )
    return probes, widths * motion.resolution.cell_scale


def threshold_breaks(motion: Motion) -> np.ndarray:
    """Return the voltages from which a likely run of jumps lands exactly on threshold.

    The chance of firing has a step at each. Unless an edge lies there, convergence stalls.
    """
    model, resolution, flow = motion.model, motion.resolution, motion.flow(motion.lowest)
    least = _EDGE * np.sqrt(resolution.accuracy)
    order = np.argsort(-motion.law.masses)[:60]
    (shifts, totals), masses = motion.law.points[order].T, motion.law.masses[order]
    # A rare jump has many steps in which to happen, so it counts by its share among all jumps.
    chances = np.append(masses[0], masses[1:] / max(1 - masses[0], 1e-12))
    points = np.array([model.v_th])
    weights: np.ndarray = np.ones(1)
    found_points, found_weights = [], []
    limits = flow(np.array([motion.lowest, model.v_th]))
    for generation in range(1, 9):
        landing = (points[:, None] - model.v_th - shifts) * np.exp(np.minimum(totals, 30.0))
        landing += model.v_th
        weights = weights[:, None] * chances * ((generation - 1) / generation or 1.0) ** 1.5
        kept = (landing > limits[0]) & (landing < limits[1]) & (weights > 0.05 * least)
        if not kept.any():
            break
        points, labels = np.unique(flow.inverse(landing[kept]), return_inverse=True)
        opens = np.diff(points, prepend=-np.inf) > 1e-9
        points, weights = points[opens], np.bincount(np.cumsum(opens)[labels] - 1, weights[kept])
        best = np.argsort(-weights)[:60]
        points, weights = points[best], weights[best]
        found_points.append(points)
        found_weights.append(weights)
    points, weights = np.concatenate([[], *found_points]), np.concatenate([[], *found_weights])
    best = np.argsort(-weights)[: int(10 / resolution.cell_scale**1.5)]
    return points[best[weights[best] > least]]
