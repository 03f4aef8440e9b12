"""Filtered input that leaves atoms: a filter far briefer than a step, or lone synaptic events."""

from dataclasses import replace

import numpy as np
import pytest

import lowrank_lif as ll
from lowrank_lif.convergence.engine import Engine
from lowrank_lif.neuron.level import Level

CELL, DT = ll.LIF(10.0, 15.0, 0.0, 2.0), 0.5


def brief_and_plain(size, sigma, h):
    """Return neurons with a vanishing filter, and unfiltered ones that fire just as those do."""
    plain = ll.Population.from_moments([CELL] * size, 12.0, sigma, 0.5, h, dt=DT)
    leaked = [replace(x, weight=x.weight * np.exp(-DT / CELL.tau_m)) for x in plain.sources]
    brief = replace(plain, neurons=[replace(CELL, tau_syn=1e-6)] * size)
    return brief, replace(plain, sources=leaked)


@pytest.mark.parametrize(("sigma", "h"), [(3.0, 0.5), (5.0, 0.25)])
def test_a_brief_filter_keeps_the_sizes_of_its_jumps(sigma, h):
    brief, plain = (Engine(x, None).neuron(0) for x in brief_and_plain(2, sigma, h))
    level = Level(1.5e-4)
    right = plain.chain(Level(1e-5)).rate
    assert brief.chain(level).rate == pytest.approx(right, rel=level.accuracy)


@pytest.mark.slow
def test_a_pair_with_brief_filters_has_the_covariance_of_unfiltered_neurons():
    brief, plain = brief_and_plain(2, 3.0, 0.5)
    found, right = (
        ll.solve(x, tol).covariance(0, 1, 20.0).values for x, tol in ((brief, 1e-3), (plain, 2e-4))
    )
    assert np.abs(found - right).max() < 1e-3 * right.max()


@pytest.mark.parametrize("accuracy", [0.3, 2.5e-3])
def test_a_noiseless_relay_states_the_blur_of_its_path(accuracy):
    # Each arrival takes it 1.5 mV past its threshold, once, and arrivals are rare.
    relay = ll.LIF(20.0, 20.0, 0.0, 2.0, tau_syn=3.0)
    sender, synapse = replace(relay, tau_syn=0.0), ll.Synapse(0, 1, 30.0, 3.0)
    population = ll.Population([sender, relay], ll.Poisson(1400, 0.5, 0), DT, synapse)
    chain = Engine(population, None).neuron(1).chain(Level(accuracy))
    error = abs(chain.rate / chain.neuron.streams[0].events - 1)
    overlapping = 1e-2  # the share of arrivals that come within 10 ms of another
    assert error < 2 * chain.rate_noise + overlapping
    assert chain.rate_noise < 2 * error + overlapping
    assert error < 4 * accuracy
