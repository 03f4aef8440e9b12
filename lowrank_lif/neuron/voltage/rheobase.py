"""Neurons with little or no noise whose drive only just makes them fire.

Such a voltage creeps through a bottleneck: toward a resting point just above threshold, or past
the place where a non-linear drift almost vanishes. It spends equal times on each halving of its
distance from there, so the mesh must narrow toward it, however short the last distance is.
"""

from collections.abc import Callable
from math import ceil, log
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from ...inputs.jumps import Maps
from ...inputs.laws import Law
from ...inputs.wiring import DrivenNeuron
from ...model.neurons import Unrounded, refractory_steps
from .motion import Motion

_SHORTEST = 1e-8  # mV; ten times the distance at which two voltages count as one
_NO_DRIFT = 1e-12  # mV; the round-off of a drift, at voltages of some 100 mV
_OFFSETS = np.geomspace(1e-15, 1.0, 200)


class Bottleneck(NamedTuple):
    """The `voltage` at which the motion is slowest, and the `length` over which it doubles (mV)."""

    voltage: float
    length: float


def bottleneck(motion: Motion, narrow: float) -> Bottleneck | None:
    """Return the bottleneck on the way to threshold, if there is one that a mesh would miss.

    The mesh holds one that is wider than the share `narrow` of the way from reset to threshold.
    """
    model, flow, accuracy = motion.model, motion.flow(motion.lowest), motion.level.accuracy
    steps, span = model.tau_m / motion.dt, model.v_th - model.v_reset
    # With ν events in a time constant, a share (d / span)^ν of the voltages gets as close as d. So
    # events are rare enough to leave a narrow bottleneck up to ν = log(accuracy) / log(narrow).
    usual, rare_events = _without_rare(motion.law, min(log(accuracy, narrow) / steps, 0.5))
    shifts = usual.points[:, 0]
    noise = np.sqrt(usual.masses @ (shifts - usual.masses @ shifts) ** 2)
    if (spread := noise * np.sqrt(0.5 * steps)) > narrow * span:
        return None
    maps = Maps.of(usual.points, model.v_th)

    def drift(voltages: np.ndarray) -> np.ndarray:
        return (maps.after(flow(voltages)[:, None]) @ usual.masses - voltages) * steps

    voltage, least = minimum(drift, model.v_reset, model.v_th)
    if not _NO_DRIFT - 6 * spread < least < narrow * span:
        return None  # it never gets there, or never slows
    around = np.clip(voltage + np.outer([-1, 1], span * _OFFSETS), model.v_reset, model.v_th)
    faster = drift(around.ravel()) > least + max(abs(least), spread)
    length = np.abs(around.ravel() - voltage)[faster].min(initial=span)
    reached = span * accuracy ** (1 / max(rare_events * steps, 1e-3))
    return Bottleneck(voltage, max(length, reached, _SHORTEST))


def period_without_input(neuron: DrivenNeuron) -> float | None:
    """Return the steps from spike to spike, by Gauss quadrature, if it fires and has no input."""
    if neuron.streams:
        return None
    model, dt = neuron.model, neuron.dt
    voltage, least = minimum(model._drift, model.v_reset, model.v_th)
    if least <= _NO_DRIFT:
        return None
    span = model.v_th - model.v_reset
    around = voltage + np.outer([-1, 1], span * _OFFSETS)
    edges = np.append(around, np.linspace(model.v_reset, model.v_th, 1001))
    edges = np.unique(np.clip(edges, model.v_reset, model.v_th))
    (nodes, weights), widths = leggauss(8), np.diff(edges)
    drifts = model._drift(edges[:-1, None] + widths[:, None] * (nodes + 1) / 2)
    if drifts.min() <= 0:  # a barrier too narrow for the scan
        return None
    time = model.tau_m * widths @ (1 / drifts) @ weights / 2
    if isinstance(model.t_ref, Unrounded):
        return float(time + model.t_ref) / dt
    # A voltage that lands on threshold but for round-off has reached it.
    return max(ceil(time / dt * (1 - 1e-11)), 1) + refractory_steps(model, dt)


def _without_rare(law: Law, share: float) -> tuple[Law, float]:
    """Drop the most outlying jumps, of a probability up to `share`; also return theirs."""
    shifts = law.points[:, 0]
    order = np.argsort(shifts)
    median = shifts[order[np.searchsorted(np.cumsum(law.masses[order]), 0.5)]]
    order = np.argsort(-np.abs(shifts - median))
    kept = order[np.cumsum(law.masses[order]) > share]
    total = law.masses[kept].sum()
    return Law(law.points[kept], law.masses[kept] / total), float(1 - total)


def minimum(
    function: Callable[[np.ndarray], np.ndarray], low: float, high: float
) -> tuple[float, float]:
    """Return where `function` is least, and its value, by ever finer scans of the whole range."""
    for count in (257, 65, 65, 65, 65):
        points = np.linspace(low, high, count)
        best = int(np.argmin(values := function(points)))
        low, high = points[max(best - 1, 0)], points[min(best + 1, count - 1)]
    return float(points[best]), float(values[best])
