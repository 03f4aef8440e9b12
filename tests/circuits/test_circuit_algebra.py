"""Circuits of small chains equal dense algebra on their states and all spikes in flight."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from cases import slow
from dense import Dense, depths_of
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

import lowrank_lif as ll
from lowrank_lif import testing, tuning

TOL, PER_SECOND = 1e-4, 2000.0
sizes = pytest.mark.parametrize("size", [1, 2, slow(3)])
# Shrinking a failure would take minutes.
few = settings(max_examples=settings.default.max_examples // 5, phases=[Phase.generate])


def drawn(data, size, synapses=2):
    """A circuit whose neuron 0 does not renew, and reaches the last one.

    Whole weights keep the values of a step's input few, and the dense algebra quick.
    """
    neurons = [data.draw(testing.markov_neurons(spiking=2))]
    neurons += [data.draw(testing.markov_neurons()) for _ in range(size - 1)]
    rate, ends = data.draw(st.floats(200, 800)), st.integers(0, size - 1)
    sources = [ll.Poisson(rate, 1.0, range(size)), ll.Poisson(300.0, -1.0, size - 1)]
    weights, delays = st.sampled_from([2.0, -3.0, 1.0]), st.sampled_from([0.5, 1.0, 2.0])
    links = [ll.Synapse(0, size - 1, data.draw(weights), 1.5)]
    for k in range(synapses):  # Hypothesis starts from the simplest draws, which here close a loop
        pre, post = (size - 1 - data.draw(ends), (k + data.draw(ends)) % size)
        links.append(ll.Synapse(pre, post, data.draw(weights), data.draw(delays)))
    population = ll.Population(neurons, sources, 0.5, links)
    states = np.prod([len(neuron.step(0.0)) for neuron in neurons])
    assume(states * 2 ** sum(depths_of(population)) < 1000)
    return population


def assert_close(found, expected, floor=0.0, tol=TOL):
    values = np.asarray(getattr(found, "values", found))
    assert np.abs(values - expected).max() <= tol * max(np.abs(expected).max(), floor)


def assert_second_order(state, dense, i, j, tol=TOL):
    curve = dense.covariance(i, j, range(-12, 13)) * PER_SECOND**2
    assert_close(state.rates, PER_SECOND * dense.rates, tol=tol)
    assert_close(state.covariance(i, j, 6.0), curve, tol=tol)
    frequencies = np.array([0.0, 70.0, 900.0])
    cross = [dense.spectrum(i, j, x) for x in 2 * np.pi * frequencies / PER_SECOND]
    assert_close(state.spectrum(i, j, frequencies), PER_SECOND * np.array(cross), tol=tol)
    assert_close(state.fano_factor(i), dense.spectrum(i, i, 0.0) / dense.rates[i], tol=tol)
    table = [dense.window_covariance(a, b, 9) for a, b in ((i, j), (i, i), (j, j))]
    assert_close(state.correlation(i, j, 4.5), table[0] / np.sqrt(table[1] * table[2]), tol=tol)


def assert_intervals(state, dense, i, tol=TOL):
    mean, variance, covariance = dense.interval_moments(i, 2)
    assert_close(state.cv[i], np.sqrt(variance) / mean, tol=tol)
    assert_close(state.interval_correlation(i, 2), covariance / variance, 1e-3, tol)
    assert_close(state.intervals(i, 10.0), 2 * dense.intervals(i, 20), tol=tol)


def assert_third_order(state, dense, neurons, tol=TOL):
    plane = [dense.moment(neurons, (*pair, 0), True) for pair in product(range(-4, 5), repeat=2)]
    expected = np.reshape(plane, (9, 9)) * PER_SECOND**3
    assert_close(state.third_cumulant(*neurons, 2.0), expected, tol=tol)


def assert_spike_statistics(state, dense, size):
    last = size - 1
    assert_second_order(state, dense, last, 0)
    assert_intervals(state, dense, last)
    for neurons in ((0, 0, last), (last, size // 2, 0)):
        assert_third_order(state, dense, neurons)
    steps = np.array([0, 2, 2, 5])
    expected = dense.moment((0, last, 0, last), steps) * PER_SECOND**4
    assert_close(state.moment(0, last, 0, last, times=steps / 2), expected)
    expected = PER_SECOND * dense.third_count_cumulant((0, last, last))
    assert_close(state.count_cumulant(0, last, last), expected, 1e-3)


def assert_distributions(state, dense, size):
    assert_close(state.joint().to_dense(), dense.joint())
    assert_close(state.joint(size - 1).to_dense(), dense.joint().sum(axis=tuple(range(size - 1))))
    counts = state.spike_counts(2.0).values
    np.testing.assert_allclose(counts, dense.spike_counts(4)[: len(counts)], TOL, 1e-6 * TOL)

    operator = state.operator()
    testing.check_conserves_probability(operator)
    matrix = operator.to_dense()
    fixed = np.linalg.solve(np.eye(len(matrix)) - matrix + 1, np.ones(len(matrix)))
    assert_close(fixed.reshape(*dense.shape, -1).sum(axis=-1), dense.joint())


@sizes
@few
@given(data=st.data())
def test_spike_statistics_and_distributions(size, data):
    population = drawn(data, size)
    state, dense = ll.solve(population, TOL), Dense(population)
    assert_spike_statistics(state, dense, size)
    assert_distributions(state, dense, size)


@pytest.mark.slow
@sizes
@few
@given(data=st.data())
def test_evolution_with_synapses_that_change(size, data):
    before = drawn(data, size, synapses=0)
    after = replace(before, synapses=[ll.Synapse(size - 1, 0, 3.0, 1.0), ll.Synapse(0, 0, -1, 2.0)])
    apart = replace(before, synapses=())
    stages = [(after, 3.0), (apart, 0.5), (before, 4.0)]
    evolution, depths = ll.evolve(stages, start=apart, tol=TOL), depths_of(before, after)
    start, rates = Dense(apart, depths), []
    masses = start.stationary
    for population, duration in stages:
        step = Dense(population, depths).step
        for _ in range(round(2 * duration)):
            rates.append(start.spikes @ (masses := step @ masses))
    assert_close(evolution.rates, PER_SECOND * np.transpose(rates))
    assert_close(evolution.joint(time=7.5).to_dense(), start.joint(masses))


def counter(states, gain):
    """A chain that its input pushes up a ladder, from whose top it fires."""

    def step(jump):
        up = 1 / (1 + np.exp(0.5 - gain * jump))
        matrix = up * np.eye(states, k=-1) + 0.2 * (1 - up) * np.eye(states, k=1)
        matrix[:, -1] = np.eye(states)[0]
        return matrix + np.diag(1 - matrix.sum(axis=0))

    return ll.MarkovNeuron(step, states - 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("states", "synapses"),
    [
        ((4, 5), [ll.Synapse(0, 1, 3.0, 3.5)]),
        ((4, 5), [ll.Synapse(0, 1, 3.0, 2.5), ll.Synapse(1, 0, -4.0, 1.5)]),
        ((15, 14), [ll.Synapse(0, 1, 3.0, 1.0), ll.Synapse(1, 0, -4.0, 1.0)]),
    ],
    ids=["several spikes in flight", "in a loop", "reduced"],
)
def test_truncated_axons_and_iterative_solvers_meet_tol(monkeypatch, states, synapses):
    monkeypatch.setattr(tuning, "WHOLE_AXON", 0)
    monkeypatch.setattr(tuning, "SMALL_MESH", 0)
    sources = [ll.Poisson(600.0, 1.0, (0, 1)), ll.Poisson(300.0, -1.0, 1)]
    population = ll.Population([counter(n, 1.0) for n in states], sources, 0.5, synapses)
    state, dense = ll.solve(population), Dense(population)
    assert_second_order(state, dense, 1, 0, 1e-3)
    assert_intervals(state, dense, 1, 1e-3)
    assert_third_order(state, dense, (0, 0, 1), 1e-3)
