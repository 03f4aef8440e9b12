"""The first steps after a spike under sparse jumps of drawn size, against a fine uniform grid."""

from functools import cache

import numpy as np
import pytest

import lowrank_lif as ll
from lowrank_lif.inputs.wiring import Wiring
from lowrank_lif.neuron.level import Level
from lowrank_lif.neuron.registry import discretise

CELL = ll.LIF(15.5, -50.0, -60.0, 0.0, v_rest=-65.0)
EVENTS = [(355.0, 1.91), (13.0, -7.64)]  # Hz, and mV on average
SPARSE = ll.Population([CELL], [ll.Poisson(r, ll.Exponential(a), 0) for r, a in EVENTS])
DT, STEPS = SPARSE.dt, 40


@cache
def first_passage(size=2**15, width=0.008):
    """The voltage is a point until the first event, and from then on a histogram."""
    jumps = width * (np.arange(size + 1) - size // 2 - 0.5)
    exponent, quiet = 0.0, 1.0
    for rate, mean in EVENTS:
        single = np.abs(np.diff(np.exp(-np.maximum(jumps / mean, 0.0))))
        exponent += rate * DT / 1000 * (np.fft.rfft(np.fft.ifftshift(single)) - 1)
        quiet *= np.exp(-rate * DT / 1000)
    eventful = np.append(0.0, np.fft.fftshift(np.fft.irfft(np.exp(exponent) - quiet)).cumsum())
    below, decay = 3 * size // 4, np.exp(-DT / CELL.tau_m)
    edges = CELL.v_th - CELL.v_rest + width * (np.arange(size + 1) - below)
    masses, found = np.zeros(size), []
    for step in range(STEPS):
        masses = np.diff(np.interp(edges / decay, edges, np.append(0.0, masses.cumsum())))
        masses = np.fft.irfft(np.fft.rfft(masses) * np.exp(exponent))
        point = (CELL.v_reset - CELL.v_rest) * decay ** (step + 1)
        masses += quiet**step * np.diff(np.interp(edges - point, jumps, eventful))
        found.append(masses[below:].sum())
        masses[below:] = 0.0
    return np.array(found)


@pytest.mark.parametrize("accuracy", [1e-3, 6e-5])
def test_a_level_meets_its_aim(accuracy):
    chain = discretise(Wiring(SPARSE).neurons[0], None, True).chain(Level(accuracy))
    right = first_passage()
    assert np.abs(chain.first_passage(STEPS) - right).max() < accuracy * right.max()


@pytest.mark.slow
def test_the_interval_density_meets_a_tight_tolerance():
    found, right = ll.solve(SPARSE, 1e-4).intervals(0, STEPS * DT), first_passage() / DT
    assert np.abs(found.values - right).max() < 1e-4 * right.max()
