"""A perfect integrator through stages, against its exact chain on a grid of 0.01 mV."""

import numpy as np
import pytest
from cases import slow
from scipy import sparse, stats

import lowrank_lif as ll
from lowrank_lif import tuning

UNIT, THRESHOLD, DEPTH = 0.01, 1500, 8000
# A stage is its weight in units, its events a step up and down, and its drift in units a step.
REST = (100, 0.4, 0.2, 0)


def population(weight, up, down, drift, size=1, synapses=()):
    cell = ll.Neuron(drift=lambda v: 0.0, tau_m=10.0, v_th=15.0, v_reset=0.0, drive=float(drift))
    sources = [
        ll.Poisson(1e4 * events, sign * UNIT * weight, k)
        for events, sign in ((up, 1), (down, -1))
        for k in range(size)
    ]
    return ll.Population([cell] * size, sources, synapses=synapses)


def exact_step(sites, weight, up, down, drift):
    """Return the step between `sites`, and each one's probability of a spike."""
    counts, reset = np.arange(-12, 13), np.searchsorted(sites, 0)
    chances = stats.skellam.pmf(counts, up, down) if up else 1.0 * (counts == 0)
    ends = sites + weight * counts[:, None] + drift
    rows = np.where(ends >= THRESHOLD, reset, np.searchsorted(sites, ends))
    places = rows.ravel(), np.tile(np.arange(len(sites)), len(counts))
    step = sparse.csr_array((np.repeat(chances, len(sites)), places), shape=(len(sites),) * 2)
    return step, chances @ (ends >= THRESHOLD)


def exact_rates(stages):
    sites, rates = np.arange(-DEPTH, THRESHOLD), []
    on_lattice, masses = sites % REST[0] == 0, np.zeros(len(sites))
    lasting = np.linalg.matrix_power(exact_step(sites[on_lattice], *REST)[0].toarray(), 2**16)
    masses[on_lattice] = lasting[:, -1] / lasting[:, -1].sum()
    for stage, steps in stages:
        step, spike = exact_step(sites, *stage)
        for _ in range(steps):
            rates.append(1e4 * spike @ masses)
            masses = step @ masses
    return np.array(rates)


def evolved(stages):
    return ll.evolve([(population(*x), steps / 10) for x, steps in stages], population(*REST), 3e-3)


@pytest.mark.parametrize(
    "stages",
    [
        [((100, 0.1, 0.4, 0), 100), ((100, 0.9, 0.1, 0), 100)],
        slow([((100, 0.0, 0.0, 0), 5100), ((100, 0.9, 0.1, 0), 50)]),
        slow([((100, 0.4, 0.2, 10), 5100)]),
        slow([((100, 0.4, 0.2, 1), 40)]),
        slow([((33, 0.6, 0.2, 0), 20), (REST, 20)]),
    ],
    ids=["it sinks and returns", "a pause", "a long drive", "a faint drive", "another weight"],
)
def test_rates_equal_those_of_the_exact_chain(stages):
    found, right = evolved(stages).rates, exact_rates(stages)
    assert abs(found.values[0] - right).max() <= found.error <= 3e-3 * right.max()


@pytest.mark.slow
def test_a_lattice_that_cannot_be_followed_to_the_end_warns(monkeypatch):
    monkeypatch.setattr(tuning, "MAX_FIRST_STEPS", 5)
    stages = [(REST, 10), ((33, 0.6, 0.2, 0), 20)]
    with pytest.warns(ll.AccuracyWarning, match="lattice"):
        found = evolved(stages).rates
    assert abs(found.values[0] - exact_rates(stages)).max() <= found.error


def test_a_circuit_stays_in_its_stationary_state():
    circuit = population(*REST, size=2, synapses=[ll.Synapse(0, 1, 2.5, 0.2)])
    found = ll.evolve([(circuit, 1.0)], tol=1e-2).rates.values
    np.testing.assert_allclose(found / ll.solve(circuit, 1e-2).rates[:, None], 1.0, rtol=1e-2)
