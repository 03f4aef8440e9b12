"""A graded mesh: how narrow cells must be at each voltage, and cells of those widths."""

from typing import NamedTuple

import numpy as np

from ... import tuning
from ...tuning import Fitted
from ..lattice.diagnosis import diagnose
from ..lattice.discontinuities import discontinuities
from ..lattice.fine_chain import STATES_PER_CELL
from ..level import REACH
from ..voltage.cells import Cells, with_edges
from ..voltage.motion import Motion
from ..voltage.rheobase import bottleneck
from ..voltage.tails import LEAST_SPAN

# Widths in units of one step's noise: at threshold, at a floor, and at the reset, if the density
# there matters, if it does not, and if it is followed in time.
AT_THRESHOLD: Fitted[float] = 1.0
AT_FLOOR: Fitted[float] = 0.5
AT_RESET: Fitted[float] = 3.0
AT_PLAIN_RESET: Fitted[float] = 6.0
# That noise counts as at least this share of the voltage's range.
THINNEST_LAYER: Fitted[float] = 3e-3
# Widths grow by these shares of the distance from there, in the same three cases.
GROWTH: Fitted[float] = 0.6
PLAIN_GROWTH: Fitted[float] = 1.4
# Widths in units of the free voltage's spread, and of its private part, which is a pair's ridge.
IN_BULK: Fitted[float] = 1.2
ON_RIDGE: Fitted[float] = 3.0
# The most cells that those two ask for.
BULK_CELLS: Fitted[int] = 30
# The width in units of the distance over which the density falls by a factor of e.
ON_SLOPE: Fitted[float] = 3.0
# The most cells that this asks for below the reset and the rest.
TAIL_CELLS: Fitted[int] = 6
# The width in jumps, over the share of the time that two voltages move as one.
WHEN_LOCKED: Fitted[float] = 0.06
# The width in units of a bottleneck's length plus the distance from it.
AT_BOTTLENECK: Fitted[float] = 0.4
# Widths in a lattice's periods: the one wanted, and the one that holds nothing of it.
ON_LATTICE: Fitted[float] = 1.1
OFF_LATTICE: Fitted[float] = 1.3
# A cell with a share x of its width gets x to this power of the states; below that share, one.
DEGREE_POWER: Fitted[float] = 0.6
SLIVER: Fitted[float] = 0.003
# For so many steps' noise below threshold, the cells of a neuron with synapses hold a lattice.
ARRIVAL_DEPTH: Fitted[float] = 2.0


class Widths(NamedTuple):
    """The `widths` wanted at the `probes`, which run from the mesh's foot to threshold (mV)."""

    probes: np.ndarray
    widths: np.ndarray


def graded_cells(motion: Motion, wanted: Widths, holds_lattice: bool) -> Cells:
    """Equidistribute cells by the `wanted` widths, with an edge at each of the discontinuities."""
    probes, widths = wanted
    if holds_lattice:
        widths = np.minimum(widths, _lattice_widths(motion, probes))
    return equidistributed(Widths(probes, widths), discontinuities(motion))


def equidistributed(wanted: Widths, needed: np.ndarray) -> Cells:
    """Return cells of the `wanted` widths, with an edge at each of the `needed` ones."""
    probes, widths = wanted
    count = np.cumsum(np.append(0.0, np.diff(probes) * 2 / (widths[1:] + widths[:-1])))
    gap = min(1e-6 * (probes[-1] - probes[0]), SLIVER * widths.min())
    fixed = with_edges(probes[[0, -1]], needed, gap)
    marks, most = np.interp(fixed, probes, count), STATES_PER_CELL
    counts = np.maximum(np.ceil(np.diff(marks) - 0.1), 1).astype(np.intp)
    # A cell far narrower than asked for gets by with a lower degree.
    fill = np.diff(marks) / counts
    sizes = np.clip(np.ceil(most * fill**DEGREE_POWER), 1 + (fill > SLIVER), most)
    even = Cells(marks, np.ones_like(counts)).split(counts, sizes.astype(np.intp))
    edges = np.interp(even.edges, count, probes)
    edges[np.append(0, np.cumsum(counts))] = fixed
    return Cells(edges, even.sizes)


def _lattice_widths(motion: Motion, probes: np.ndarray) -> np.ndarray | float:
    """Return widths that hold the lattice. Wider cells erase it on every level alike, unseen."""
    model, scale, traits = motion.model, motion.level.cell_scale, diagnose(motion)
    if not traits.lattice:
        return np.inf
    period, life = traits.lattice
    foot = model.v_reset - period - 1.5 * traits.noise * min(life, 2.0) ** 0.5
    width = max(ON_LATTICE * period, (model.v_th - foot) / tuning.LATTICE_CELLS) * scale
    if width > OFF_LATTICE * period:
        return np.inf
    return width + GROWTH * scale * np.maximum(foot - probes, 0.0)


def cell_widths(motion: Motion, widest: float | None, at_threshold: float = 1.0) -> Widths:
    """Return the widths that a neuron's density needs.

    `widest` caps them. None means that the density's shape at the reset does not matter.
    `at_threshold` is a factor on the width there.
    """
    model, neuron, foot = motion.model, motion.neuron, motion.lowest
    flow = motion.flow(foot)
    at_reset, away = AT_RESET, GROWTH
    if widest is None:
        at_reset, away, widest = AT_PLAIN_RESET, PLAIN_GROWTH, np.inf
    top = max(float(flow.inverse(model.v_th)), model.v_reset)
    near = np.geomspace(1e-5, 1.0, 40) * (model.v_th - foot)
    around = [centre + side * near for centre in (top, model.v_reset, foot) for side in (-1, 1)]
    if slow := bottleneck(model, motion.dt, flow, motion.law, motion.level.accuracy):
        near = np.geomspace(0.1 * slow.length, model.v_th - foot, 100)
        around += [slow.voltage - near, np.array([slow.voltage]), slow.voltage + near]
    probes = np.concatenate([np.linspace(foot, model.v_th, 150), *around])
    probes = np.unique(np.clip(probes, foot, model.v_th))
    step = motion.displacement(probes, flow(probes))
    noise = np.sqrt(step.variance)
    spread = noise * np.sqrt(0.5 * model.tau_m / motion.dt)

    # The voltage dwells from where the mean motion first stops, or from the reset, upward.
    resting = probes[np.argmax(np.append(step.mean[:-1] <= 0, True))]
    home = min(resting, model.v_reset)
    # It starts anew from the reset, and also lingers at any higher rest.
    turns = probes[1:][(step.mean[:-1] > 0) & (step.mean[1:] <= 0)]
    last, highest = turns.max(initial=model.v_reset), model.v_th
    if not model._fires:  # it dwells up to a few spreads above there
        reach = REACH * float(np.interp(last, probes, spread))
        highest = min(highest, last + max(reach, LEAST_SPAN))
    extent = highest - home
    layer = np.maximum(noise, THINNEST_LAYER * extent)
    ridge = ON_RIDGE * np.sqrt(max(1 - neuron.input_correlation, 0.004))
    bulk = np.maximum(min(IN_BULK, ridge) * spread, extent / BULK_CELLS)
    bulk = np.minimum(bulk, widest)
    # Until a private event comes, two voltages move as one: on a ridge that has no width at all.
    events = sum(stream.events for stream in neuron.streams) * model.tau_m / motion.dt
    locked = neuron.alike_correlation * np.exp(-2 * (1 - neuron.alike_correlation) * events)
    if locked > 0.01:
        narrow = WHEN_LOCKED * np.maximum(step.rise, step.fall) / locked
        narrow = np.maximum(narrow, 0.5 * extent / BULK_CELLS) * motion.level.cell_scale
        bulk = np.minimum(bulk, narrow)
    dwelling = min(home, resting - np.interp(resting, probes, spread))
    climb = np.where((probes > resting) & (step.most > 0), np.maximum(step.steepness(+1), 0), 0)
    wanted = [
        at_reset * np.interp(model.v_reset, probes, layer) + away * np.abs(probes - model.v_reset),
        bulk + away * np.abs(probes - np.clip(probes, dwelling, highest)),
    ]
    on_slope = _slope_widths(probes, climb)
    is_between = (probes > resting) & (probes < last) & (step.least < 0) & (step.most > 0)
    if (step.mean[is_between] > 0).any():
        # The errors on both sides of a barrier add up in how two wells share the probability.
        slopes = np.maximum(step.steepness(-1), step.steepness(+1))
        wanted.append(0.5 * _slope_widths(probes, is_between * slopes))
    if model._fires:
        at_top = at_threshold * AT_THRESHOLD * np.interp(top, probes, layer)
        wanted += [on_slope, at_top + GROWTH * np.abs(probes - top)]
    else:  # no spike comes from the upper tail, which matters no more than the lower one
        wanted.append(np.maximum(on_slope, (model.v_th - last) / TAIL_CELLS))
    if motion.level.detail.power:
        # A wider cell's polynomial does not vanish at the foot, which then pushes the voltage up.
        fall = np.where(probes < home, step.steepness(-1), 0.0)
        steep = ON_SLOPE / np.maximum(fall, 1e-9)
        wanted.append(np.maximum(steep, (home - foot) / TAIL_CELLS) + 1e-3 * extent)
    if foot == model.v_min:
        wanted.append(AT_FLOOR * min(layer[0], widest) + GROWTH * (probes - foot))
    if neuron.synaptic and (traits := diagnose(motion)).ripples:
        # An arrival takes the density's steps below threshold across it, or lays them bare.
        below = np.maximum(model.v_th - ARRIVAL_DEPTH * traits.noise - probes, 0.0)
        width = max(ON_LATTICE * traits.least_jump, 0.5 * np.interp(top, probes, layer))
        wanted.append(width + PLAIN_GROWTH * below)
    if slow:
        wanted.append(AT_BOTTLENECK * (slow.length + np.abs(probes - slow.voltage)))
    return Widths(probes, np.min(wanted, axis=0) * motion.level.cell_scale)


def _slope_widths(probes: np.ndarray, steepness: np.ndarray) -> np.ndarray:
    """Return the widths that follow a density which decays at the rate `steepness` (1/mV)."""
    # A climb so steep that it is as good as never made needs no more cells than any other.
    steepness = steepness * min(1.0, 40 / (np.trapezoid(steepness, probes) + 1e-9))
    return ON_SLOPE / np.maximum(steepness, 1e-9)
