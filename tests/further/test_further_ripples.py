"""Jumps of one size leave ripples after a spike, also in a neuron with further variables."""

import numpy as np
import pytest
from cases import rms_z

import lowrank_lif as ll

pytestmark = pytest.mark.slow

TOL = 1e-2
CELL = {"tau_m": 13.0, "v_th": -50.0, "v_reset": -56.4, "t_ref": 2.0, "v_rest": -65.0}
# Each neuron with its rates of excitation and inhibition.
CASES = {
    "adaptation": (ll.LIF(**CELL, adaptation=ll.Adaptation(120.0, 1.0)), 2000.0, 300.0),
    "filtered inhibition": (ll.LIF(**CELL, tau_syn=(0.0, 10.0)), 1500.0, 50.0),
}


@pytest.fixture(scope="module", params=list(CASES))
def solved_and_simulated(request):
    neuron, excitation, inhibition = CASES[request.param]
    sources = [ll.Poisson(excitation, 1.18, 0), ll.Poisson(inhibition, -3.6, 0)]
    population = ll.Population([neuron], sources, 0.1)
    return ll.solve(population, TOL), ll.simulate(population, 3e6, seed=1)


def test_the_shortest_intervals_ripple_as_in_a_simulation(solved_and_simulated):
    found, seen = (each.intervals(0, 8.0) for each in solved_and_simulated)
    likely = seen.values > 0.1 * seen.values.max()
    assert rms_z(found.values[likely], seen.values[likely], seen.error[likely]) < 1.4


def test_the_autocovariance_ripples_as_in_a_simulation(solved_and_simulated):
    found, seen = (each.covariance(0, 0, 8.0) for each in solved_and_simulated)
    later = np.flatnonzero(found.lags > 2.5)
    assert rms_z(found.values[later], seen.values[later], seen.error[later]) < 1.4
