"""A lattice that lasts for ever, since no leak blurs it.

Any threshold between the same two of its points then gives the same spikes. Cells that are too wide
for the lattice spread each point evenly to both sides, and stay right only for the one midway.
"""

from copy import copy
from math import ceil, gcd

import numpy as np

from ... import tuning
from ...inputs.laws import ROUND_OFF
from ...inputs.streams import amplitudes
from ...inputs.wiring import DrivenNeuron
from ...model.checks import store

_UNIT = 1e-6  # mV; a finer lattice moves no result


def with_threshold_midway(neuron: DrivenNeuron) -> DrivenNeuron:
    """Return `neuron` with its threshold midway, if it has such a lattice of many points."""
    if not (period := _period(neuron)):
        return neuron
    model = copy(neuron.model)
    points = ceil((model.v_th - ROUND_OFF - model.v_reset) / period)
    if points <= tuning.LATTICE_CELLS:  # each then gets an edge, which is more accurate still
        return neuron
    store(model, v_th=model.v_reset + (points - 0.5) * period)
    return neuron._replace(model=model)


def _period(neuron: DrivenNeuron) -> float:
    """Return the greatest common divisor (mV) of all that moves the voltage, or 0."""
    model = neuron.model
    if not neuron.streams or any(stream.reversal is not None for stream in neuron.streams):
        return 0.0
    gap, ends = model.v_th - model.v_reset, np.array([model.v_reset, model.v_th])
    if np.ptp(model._drift(ends)):
        return 0.0
    floor = model.v_reset - gap if model.v_min is None else model.v_min
    if np.ptp(drifts := model._drift(np.linspace(floor, model.v_th + gap, 200))):
        return 0.0
    moves = [stream.weights[0] * amplitudes(stream.amplitude, 100)[0] for stream in neuron.streams]
    moves.append(drifts[:1] * neuron.dt / model.tau_m)
    moves += [] if model.v_min is None else [np.array([model.v_reset - floor])]
    units = np.concatenate(moves) / _UNIT
    if np.abs(units - np.round(units)).max() > 1e-6:
        return 0.0
    return _UNIT * gcd(*map(int, np.round(units)))
