"""Every spike statistic of small chains equals dense algebra, for one to four neurons."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from cases import slow
from dense import Dense
from hypothesis import HealthCheck, Phase, find, given, settings
from hypothesis import strategies as st

import lowrank_lif as ll
from lowrank_lif import testing

TOL = 1e-4
PER_SECOND = 2000.0
sizes = pytest.mark.parametrize("size", [1, 2, slow(3), slow(4)])
# Shrinking a failure would take minutes.
few = settings(max_examples=settings.default.max_examples // 5, phases=[Phase.generate])


def drawn(data, size, count=0, grid=0.5, **options):
    """A state whose neuron 0 does not renew, its dense answer, and `count` of its neurons.

    Weights on a `grid` (mV) give a step's input tens of values, where free ones give thousands.
    """
    chains = testing.populations(size, models=ll.MarkovNeuron, kinds=["fixed", "mip"])
    population, remembering = data.draw(chains), data.draw(testing.markov_neurons(spiking=2))
    population = replace(population, neurons=[remembering, *population.neurons[1:]])
    if grid:
        weights = [grid * np.round(np.divide(x.weight, grid)) for x in population.sources]
        pairs = zip(population.sources, weights, strict=True)
        population = replace(population, sources=[replace(x, weight=w) for x, w in pairs])
    # Hypothesis starts from the simplest draws, so these are spread on purpose.
    shifts = [data.draw(st.integers(0, size - 1)) for _ in range(count)]
    neurons = [(k + shift) % size for k, shift in enumerate(shifts)]
    return ll.solve(population, TOL, **options), Dense(population), neurons


def assert_close(found, expected, floor=0.0):
    values = np.asarray(getattr(found, "values", found))
    assert np.abs(values - expected).max() <= TOL * max(np.abs(expected).max(), floor)


@sizes
@few
@given(data=st.data())
def test_rates_and_intervals(size, data):
    state, dense, (i,) = drawn(data, size, 1)
    assert_close(state.rates, PER_SECOND * dense.rates)
    assert_close(state.intervals(i, 10.0), 2 * dense.intervals(i, 20))
    for lag in (1, 3):
        mean, variance, covariance = dense.interval_moments(i, lag)
        assert_close(state.interval_correlation(i, lag), covariance / variance, 1e-3)
    assert_close(state.cv[i], np.sqrt(variance) / mean)


@pytest.mark.parametrize(
    ("size", "grid"), [(1, None), (2, 0.5), slow(2, None), slow(3, 0.5), slow(4, 0.5)]
)
@few
@given(data=st.data())
def test_second_order(size, grid, data):
    state, dense, (i, j) = drawn(data, size, 2, grid)
    curve = dense.covariance(i, j, range(-5, 6)) * PER_SECOND**2
    assert_close(state.covariance(i, j, 2.5), curve)
    binned = np.convolve(curve, [0.25, 0.5, 0.25], "valid")[::2]
    assert_close(state.covariance(i, j, 2.0, bin_width=1.0), binned)
    rates = PER_SECOND * dense.rates
    assert_close(state.conditional_rate(i, j, 2.5), curve / rates[j] + rates[i])

    frequencies = np.array([0.0, 70.0, 900.0])
    cross, first, second = (
        PER_SECOND
        * np.array([dense.spectrum(a, b, x) for x in 2 * np.pi * frequencies / PER_SECOND])
        for a, b in ((i, j), (i, i), (j, j))
    )
    assert_close(state.spectrum(i, j, frequencies), cross)
    assert_close(state.coherence(i, j, frequencies), abs(cross) ** 2 / (first * second))
    assert_close(state.count_cumulant(i, j), cross[0])
    assert_close(state.fano_factor(i), first[0] / rates[i])
    assert_close(state.correlation(i, j), cross[0] / np.sqrt(first[0] * second[0]))

    table = np.array([[dense.window_covariance(a, b, 4) for a in range(size)] for b in range(size)])
    assert_close(state.fano_factor(i, 2.0), table[i, i] / (4 * dense.rates[i]))
    assert_close(state.correlation_matrix(2.0), table / np.sqrt(np.outer(*[table.diagonal()] * 2)))


@sizes
@pytest.mark.parametrize("basis", [None, "balanced"])
@few
@given(data=st.data())
def test_higher_order(size, basis, data):
    state, dense, neurons = drawn(data, size, 5, basis=basis)
    for method, central in ((state.third_moment, False), (state.third_cumulant, True)):
        lags = product(range(-2, 3), repeat=2)
        plane = [dense.moment(neurons[:3], (*pair, 0), central) for pair in lags]
        assert_close(method(*neurons[:3], 1.0), np.reshape(plane, (5, 5)) * PER_SECOND**3)
    steps = np.array([0, 2, 2, 1, 4])
    expected = dense.moment(neurons, steps) * PER_SECOND**5
    assert_close(state.moment(*neurons, times=steps / 2), expected)
    expected = PER_SECOND * dense.third_count_cumulant(neurons[:3])
    assert_close(state.count_cumulant(*neurons[:3]), expected, 1e-3)


@sizes
@few
@given(data=st.data())
def test_distributions(size, data):
    state, dense, _ = drawn(data, size)
    np.testing.assert_allclose(state.operator().to_dense(), dense.step, atol=1e-6)
    testing.check_conserves_probability(state.operator())
    for format in ("tucker", "train"):
        found = state.joint(format=format).to_dense().ravel()
        assert np.linalg.norm(found - dense.stationary) < TOL * np.linalg.norm(found)
    found, expected = state.spike_counts(1.5).values, dense.spike_counts(3)
    np.testing.assert_allclose(found, expected[: len(found)], rtol=TOL, atol=1e-6 * TOL)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("vectors", [1000, 0], ids=["squared", "stepped"])
@settings(few, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(data=st.data())
def test_counts_in_long_windows(size, vectors, monkeypatch, data):
    limit = "lowrank_lif.tensor.solvers.event_counts._affordable_vectors"
    monkeypatch.setattr(limit, lambda *_, **__: vectors)
    state, dense, _ = drawn(data, size)
    found, expected = state.spike_counts(38.5).values, dense.spike_counts(77)
    found = np.pad(found, (0, len(expected) - len(found)))
    np.testing.assert_allclose(found, expected, rtol=TOL, atol=1e-6 * TOL)


@sizes
@few
@given(data=st.data())
def test_evolution(size, data):
    state, dense, _ = drawn(data, size)
    sources = [replace(source, rate=source.rate / 4) for source in state.population.sources]
    quiet = replace(state.population, sources=sources)
    evolution = ll.evolve([(quiet, 1.5), (state.population, 1.0)], state, TOL)
    course = [dense.stationary]
    for step in [Dense(quiet).step] * 3 + [dense.step] * 2:
        course.append(step @ course[-1])
    assert_close(evolution.rates, PER_SECOND * dense.spikes @ np.transpose(course[1:]))
    found = evolution.joint(time=2.0).to_dense().ravel()
    assert np.linalg.norm(found - course[4]) < TOL * np.linalg.norm(found)


def test_most_drawn_chains_do_not_renew():
    def has_memory(neuron):
        state = ll.solve(ll.Population(neuron, ll.Poisson(1000.0, 1.0, 0)))
        return abs(state.interval_correlation(0)) > 0.01

    search = settings(phases=[Phase.generate], max_examples=10)
    assert len(find(testing.markov_neurons(), has_memory, settings=search).spiking) > 1
