"""A graded mesh: how narrow cells must be at each voltage, and cells of those widths."""

from typing import NamedTuple

import numpy as np

from ... import tuning
from ...tuning import Derived, Fitted
from ..lattice.diagnosis import diagnose
from ..lattice.discontinuities import discontinuities
from ..lattice.fine_chain import STATES_PER_CELL
from ..level import REACH
from ..voltage.cells import Cells, with_edges
from ..voltage.motion import Motion
from ..voltage.rheobase import bottleneck
from ..voltage.tails import LEAST_SPAN

# All widths are those of level 0. A cell is as wide as one step's noise at threshold, and as wide
# as the spread of the free voltage in the bulk.

# The width of a cell over the length on which a smooth feature varies: the noise of the step from
# the reset, the private spread across a pair's ridge, or the distance in which a tail falls by a
# factor of e. Without that rule on the ridge, covariances at c = 0.9 had twice the error.
SMOOTH_WIDTH: Fitted[float] = 3.0
# The width at a floor, in units of one step's noise. At 1, the rate and the intervals of a neuron
# with its floor at the reset had 15 times the error.
AT_FLOOR: Fitted[float] = 0.5
# One step's noise counts as at least this share of the voltage's range. Without that, a neuron
# with hardly any noise would get ever more cells toward threshold. At 3e-3, the short time steps of
# continuous time left the reset unresolved, and three levels agreed on a power that missed tol.
THINNEST_LAYER: Fitted[float] = 1e-4
# A cell is wider than the one at a feature by this share of its distance from the feature.
# Faster growth leaves the boundary layer at threshold unresolved, and biases the rate.
GROWTH: Fitted[float] = 0.6
# A factor on that growth, and on the width at the reset, where the shape of the density does not
# matter. With 1 at the reset alone, meshes were 4 % larger for errors that were 3 % smaller.
PLAIN_WIDENING: Fitted[float] = 2.3
# That growth along the way of a narrow packet of probability: from a release that is followed in
# time, or through a bottleneck. At 0.6, densities in time had two to three times the error.
PACKET_GROWTH: Fitted[float] = 0.4
# The bulk asks for no cells narrower than the voltage's range over this number.
# Without that, the cells of a neuron with little noise would grow in number without bound.
BULK_CELLS: Fitted[int] = 30
# The width where two voltages often move as one, in units of a jump divided by that share of time.
# Without it, a covariance under sparse input at c = 0.93 converged at first order, from 5 % off.
WHEN_LOCKED: Fitted[float] = 0.06
# The relative error of a cell of the wanted width, which is the aim of level 0.
_CELL_ERROR: Derived[float] = 1e-3
# The factor by which each state of such a cell lowers its error.
GAIN_PER_STATE = _CELL_ERROR ** (1 / STATES_PER_CELL)


class Widths(NamedTuple):
    """The `widths` wanted at the `probes`, which run from the mesh's foot to threshold (mV)."""

    probes: np.ndarray
    widths: np.ndarray


def graded_cells(motion: Motion, wanted: Widths, holds_lattice: bool) -> Cells:
    """Equidistribute cells by the `wanted` widths, with an edge at each of the discontinuities."""
    probes, widths = wanted
    if holds_lattice:
        widths = np.minimum(widths, lattice_widths(motion, probes))
    return equidistributed(Widths(probes, widths), discontinuities(motion))


def equidistributed(wanted: Widths, needed: np.ndarray) -> Cells:
    """Return cells of the `wanted` widths, with an edge at each of the `needed` ones."""
    probes, widths = wanted
    count = np.cumsum(np.append(0.0, np.diff(probes) * 2 / (widths[1:] + widths[:-1])))
    gap = min(1e-6 * (probes[-1] - probes[0]), _CELL_ERROR * widths.min())
    fixed = with_edges(probes[[0, -1]], needed, gap)
    marks, most = np.interp(fixed, probes, count), STATES_PER_CELL
    counts = np.maximum(np.ceil(np.diff(marks) - 0.1), 1).astype(np.intp)
    # A cell with a share x of the wanted width and p states has an error of (x · gain)^p.
    shares = np.clip(np.diff(marks) / counts, _CELL_ERROR, 1.0)
    sizes = np.minimum(np.ceil(np.log(_CELL_ERROR) / np.log(shares * GAIN_PER_STATE)), most)
    even = Cells(marks, np.ones_like(counts)).split(counts, sizes.astype(np.intp))
    edges = np.interp(even.edges, count, probes)
    edges[np.append(0, np.cumsum(counts))] = fixed
    return Cells(edges, even.sizes)


def lattice_widths(motion: Motion, probes: np.ndarray) -> np.ndarray | float:
    """Return widths that resolve the lattice of voltages from the reset, if that is affordable.

    Wider cells would erase it on every level alike, so that no comparison of levels shows it.
    """
    model, scale, traits = motion.model, motion.level.cell_scale, diagnose(motion)
    if not traits.lattice:
        return np.inf
    period, life = traits.lattice
    foot = model.v_reset - period - 1.5 * traits.noise * min(life, 2.0) ** 0.5
    width = max(period, (model.v_th - foot) / tuning.LATTICE_CELLS) * scale
    if width * tuning.CELL_SHRINKAGE > period:  # not even the next level would hold it
        return np.inf
    return width + GROWTH * scale * np.maximum(foot - probes, 0.0)


def cell_widths(motion: Motion, widest: float | None, at_threshold: float = 1.0) -> Widths:
    """Return the widths that a neuron's density needs.

    `widest` caps those of the bulk. None means that the density's shape does not matter, but only
    the spikes. `at_threshold` is a factor on the widths that grow from the threshold.
    """
    model, neuron, foot = motion.model, motion.neuron, motion.lowest
    flow = motion.flow(foot)
    widening, widest = (PLAIN_WIDENING, np.inf) if widest is None else (1.0, widest)
    top = max(float(flow.inverse(model.v_th)), model.v_reset)
    near = np.geomspace(1e-5, 1.0, 40) * (model.v_th - foot)
    around = [centre + side * near for centre in (top, model.v_reset, foot) for side in (-1, 1)]
    if slow := bottleneck(motion, 1 / BULK_CELLS):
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
    narrowest = extent / BULK_CELLS
    layer = np.maximum(noise, THINNEST_LAYER * extent)
    ridge = SMOOTH_WIDTH * np.sqrt(max(1 - neuron.input_correlation, 0.004))
    bulk = np.minimum(np.maximum(min(ridge, 1.0) * spread, narrowest), widest)
    # Until a private event comes, two voltages move as one: on a ridge that has no width at all.
    events = sum(stream.events for stream in neuron.streams) * model.tau_m / motion.dt
    locked = neuron.alike_correlation * np.exp(-2 * (1 - neuron.alike_correlation) * events)
    if locked > 0.01:
        narrow = WHEN_LOCKED * np.maximum(step.rise, step.fall) / locked
        narrow = np.maximum(narrow, 0.5 * narrowest) * motion.level.cell_scale
        bulk = np.minimum(bulk, narrow)
    dwelling = min(home, resting - np.interp(resting, probes, spread))
    climb = np.where((probes > resting) & (step.most > 0), np.maximum(step.steepness(+1), 0), 0)
    at_reset = SMOOTH_WIDTH * np.interp(model.v_reset, probes, layer)
    wanted = [
        widening * (at_reset + GROWTH * np.abs(probes - model.v_reset)),
        bulk + widening * GROWTH * np.abs(probes - np.clip(probes, dwelling, highest)),
    ]
    on_slope = _slope_widths(probes, climb)
    is_between = (probes > resting) & (probes < last) & (step.least < 0) & (step.most > 0)
    if (step.mean[is_between] > 0).any():
        # The errors on both sides of a barrier add up in how two wells share the probability.
        slopes = np.maximum(step.steepness(-1), step.steepness(+1))
        wanted.append(0.5 * _slope_widths(probes, is_between * slopes))
    if model._fires:
        at_top = np.interp(top, probes, layer) + GROWTH * np.abs(probes - top)
        wanted += [on_slope, at_threshold * at_top]
    else:  # no spike comes from the upper tail, which needs no narrower cells than the bulk
        wanted.append(np.maximum(on_slope, bulk))
    if motion.level.detail.power:
        # A wider cell's polynomial does not vanish at the foot, which then pushes the voltage up.
        fall = np.where(probes < home, step.steepness(-1), 0.0)
        wanted.append(np.maximum(SMOOTH_WIDTH / np.maximum(fall, 1e-9), bulk))
    if foot == model.v_min:
        wanted.append(AT_FLOOR * min(layer[0], widest) + GROWTH * (probes - foot))
    if neuron.synaptic and (traits := diagnose(motion)).ripples:
        # An arriving spike moves the density's discontinuities to threshold, or away from it.
        below = np.maximum(model.v_th - traits.noise - probes, 0.0)
        width = max(traits.least_jump, 0.5 * np.interp(top, probes, layer))
        wanted.append(width + PLAIN_WIDENING * GROWTH * below)
    if slow:
        wanted.append(PACKET_GROWTH * (slow.length + np.abs(probes - slow.voltage)))
    return Widths(probes, np.min(wanted, axis=0) * motion.level.cell_scale)


def _slope_widths(probes: np.ndarray, steepness: np.ndarray) -> np.ndarray:
    """Return the widths that follow a density which decays at the rate `steepness` (1/mV)."""
    # A density that falls by more than e^40 is lost in round-off, and needs no further cells.
    steepness = steepness * min(1.0, 40 / (np.trapezoid(steepness, probes) + 1e-9))
    return SMOOTH_WIDTH / np.maximum(steepness, 1e-9)
