"""A lattice that lasts for ever, since no leak blurs it.

Any threshold between the same two of its points then gives the same spikes. With the one midway, a
bin around each point makes the chain exact. Where the points are too many, wider cells spread each
point evenly to both sides, which changes no spike as long as the threshold is midway.
"""

from collections.abc import Collection, Sequence
from copy import copy
from itertools import pairwise
from math import ceil, gcd

import numpy as np

from ...inputs.laws import ROUND_OFF
from ...inputs.streams import amplitudes
from ...inputs.wiring import DrivenNeuron
from ...model.checks import store
from ...model.neurons import VoltageModel
from ..voltage.cells import Cells
from ..voltage.chain import VoltageChain
from ..voltage.motion import Motion
from ..voltage.observables import PointVoltage

_UNIT = 1e-6  # mV; a finer lattice moves no result


def lattice_period(inputs: Collection[DrivenNeuron], start: float | None = None) -> float:
    """Return the period (mV) of the lattice that all `inputs` keep, or 0 if there is none.

    It passes through the reset, and through a voltage `start`.
    """
    if not any(neuron.streams for neuron in inputs):
        return 0.0
    moves = []
    for neuron in inputs:
        if (own := _moves(neuron)) is None:
            return 0.0
        moves += [*own, 0.0 if start is None else start - neuron.model.v_reset]
    units = np.array(moves) / _UNIT
    if np.abs(units - np.round(units)).max() > 1e-6:
        return 0.0
    return _UNIT * gcd(*map(int, np.round(units)))


def with_threshold_midway(neuron: DrivenNeuron, period: float) -> DrivenNeuron:
    """Return `neuron` with its threshold midway between two points, unless `period` is 0."""
    if not period:
        return neuron
    model = copy(neuron.model)
    points = ceil((model.v_th - ROUND_OFF - model.v_reset) / period)
    store(model, _stated_v_th=model.v_th, v_th=model.v_reset + (points - 0.5) * period)
    return neuron._replace(model=model)


def broken_lattices(inputs: Sequence[DrivenNeuron]) -> dict[DrivenNeuron, float]:
    """Return the period (mV) of each of successive `inputs` whose lattice the next one leaves."""
    periods = {neuron: lattice_period([neuron]) for neuron in set(inputs)}
    pairs = (pair for pair in set(pairwise(inputs)) if periods[pair[0]])
    return {old: periods[old] for old, new in pairs if lattice_period([old, new]) < periods[old]}


def lattice_bins(motion: Motion, period: float, most: int) -> Cells | None:
    """Return a bin around each point, if the threshold is midway and `most` bins are enough."""
    model = motion.model
    if model._stated_v_th is None or not period:
        return None
    if (count := ceil((model.v_th - motion.lowest) / period)) > most:
        return None
    return Cells(model.v_th - period * np.arange(count, -1, -1), np.ones(count, np.intp))


class LatticeChain(VoltageChain):
    """A chain on `lattice_bins`, whose probabilities lie at their centres."""

    @property
    def voltage(self) -> PointVoltage:
        return PointVoltage(self.cells, self.size, self.neuron.model)

    def drive_effect(self, masses: np.ndarray) -> np.ndarray:
        raise ValueError(
            "This neuron has no leak, and its jumps keep it on a lattice, so its rate is no smooth "
            "function of a faint drive. Name a source, or give it white noise."
        )


def _moves(neuron: DrivenNeuron) -> list[float] | None:
    """Return all that moves the voltage (mV), unless some of it depends on the voltage."""
    model = neuron.model
    if any(stream.reversal is not None for stream in neuron.streams):
        return None
    if (drift := _constant_drift(model)) is None:
        return None
    jumps = [stream.weights[0] * amplitudes(stream.amplitude, 100)[0] for stream in neuron.streams]
    floor = 0.0 if model.v_min is None else model.v_reset - model.v_min
    return [*np.concatenate([[], *jumps]), drift * neuron.dt / model.tau_m, floor]


def _constant_drift(model: VoltageModel) -> float | None:
    """Return the drift (mV), if it is the same from far below the reset up to threshold."""
    gap = model.v_th - model.v_reset
    if np.ptp(drifts := model._drift(model.v_reset + gap * np.linspace(0, 1, 200))):
        return None
    below = model.v_reset - gap * np.geomspace(1e-2, 1e3, 200)
    try:
        deep = model._drift(below if model.v_min is None else np.maximum(below, model.v_min))
    except ValueError:  # a user's function need not hold down there
        return None
    return float(drifts[0]) if np.all(deep == drifts[0]) else None
