"""A `MarkovNeuron` whose step has a narrow feature in a continuous input."""

import numpy as np
import pytest
from scipy import stats

import lowrank_lif as ll

COUNTS = np.arange(1, 40)
EXPONENTIAL = ll.Poisson(1000.0, ll.Exponential(1.0), 0)


def rate(firing, *sources):
    neuron = ll.MarkovNeuron(lambda x: [[1 - firing(x)] * 2, [firing(x)] * 2], 1)
    return ll.solve(ll.Population([neuron], sources, dt=1.0)).rates[0]


def between(low, high):
    """The probability that a step's sum of exponential amplitudes lies there."""
    shares = stats.gamma.cdf(high, COUNTS) - stats.gamma.cdf(low, COUNTS)
    return stats.poisson.pmf(COUNTS, 1.0) @ shares


def test_a_narrow_window():
    found = rate(lambda x: 1.0 if 1 < x < 1.005 else 1e-3, EXPONENTIAL)
    assert found == pytest.approx(1 + 999 * between(1.0, 1.005), rel=1e-4)


@pytest.mark.slow
def test_a_narrow_smooth_bump():
    found = rate(lambda x: 1e-3 + 0.9 * np.exp(-(((x - 2) / 0.002) ** 2)), EXPONENTIAL)
    density = between(1.9999, 2.0001) / 0.0002
    assert found == pytest.approx(1 + 900 * 0.002 * np.pi**0.5 * density, rel=1e-4)


@pytest.mark.slow
def test_a_window_that_holds_an_atom_at_its_edge():
    sources = ll.Poisson(1000.0, ll.Exponential(-1.0), 0), ll.Poisson(300.0, -0.5, 0)
    found = rate(lambda x: 1.0 if -0.5 <= x < -0.497 else 1e-3, *sources)
    inside = np.exp(-0.3) * between(0.497, 0.5) + 0.3 * np.exp(-1.3)
    assert found == pytest.approx(1 + 999 * inside, rel=1e-4)


@pytest.mark.slow
def test_a_pair_that_shares_its_input_knows_its_error():
    def step(x):
        firing = 1.0 if 1 < x < 1.005 else 1e-3
        return [[1 - firing] * 2, [firing] * 2]

    shared = ll.Poisson(1000.0, ll.Exponential(1.0), (0, 1))
    state = ll.solve(ll.Population([ll.MarkovNeuron(step, 1)] * 2, [shared], dt=1.0), 3e-2)
    inside = between(1.0, 1.005)
    assert state.rates[0] == pytest.approx(1 + 999 * inside, rel=1e-3)
    with pytest.warns(ll.AccuracyWarning, match="covariance"):
        found = state.covariance(0, 1, max_lag=1.0)
    assert abs(found.values[1] - 999**2 * inside * (1 - inside)) <= found.error
