"""Identities between statistics, for any population."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lowrank_lif as ll

TOL = 1e-2
few = settings(max_examples=max(3, settings.default.max_examples // 7))
neuron = st.integers(0, 2)


@st.composite
def triples(draw, groups=((0, 1, 2), (0, 1), (1, 2))):
    def between(low, high):
        return draw(st.floats(low, high))

    pauses = st.sampled_from([0.0, 1.0, 3.0])
    cells = [ll.LIF(between(6, 12), between(8, 11), between(-2, 2), draw(pauses)) for _ in range(3)]
    sources = [ll.Poisson(between(2500, 3000), between(0.6, 0.8), i) for i in range(3)]
    sources += [ll.Poisson(between(600, 900), -between(0.8, 1.1), i) for i in range(3)]
    for group in draw(st.lists(st.sampled_from(groups), min_size=1, max_size=2, unique=True)):
        sources.append(ll.Poisson(between(100, 400), [between(0.5, 1.3) for _ in group], group))
    return ll.Population(cells, sources, dt=1.0)


@pytest.mark.slow
@few
@given(triples(), st.permutations(range(3)) | st.tuples(neuron, neuron, neuron))
def test_the_third_moment_is_the_same_from_any_spike(population, neurons):
    state, (i, j, k) = ll.solve(population, TOL), neurons
    first, second = np.meshgrid(np.arange(-4, 5), np.arange(-4, 5), indexing="ij")
    expected = state.third_moment(i, j, k, max_lag=4.0).values
    from_i = state.third_moment(j, k, i, max_lag=8.0).values[8 + second - first, 8 - first]
    from_j = state.third_moment(k, i, j, max_lag=8.0).values[8 - second, 8 + first - second]
    for found in (from_i, from_j):
        np.testing.assert_allclose(found, expected, atol=TOL * np.abs(expected).max())


@pytest.mark.slow
@few
@given(triples(groups=((0, 1),)))
def test_the_third_cumulant_vanishes_when_one_neuron_shares_nothing(population):
    state = ll.solve(population, TOL)
    assert not state.third_cumulant(0, 2, 1, max_lag=5.0).values.any()
    assert state.count_cumulant(0, 1, 2) == 0
    pair = state.covariance(0, 1, max_lag=5.0).values + state.rates[0] * state.rates[1]
    found = state.third_moment(0, 2, 1, max_lag=5.0).values
    np.testing.assert_allclose(found, np.tile(pair[:, None] * state.rates[2], 11), rtol=TOL)


@pytest.mark.slow
@settings(max_examples=max(2, settings.default.max_examples // 10))
@given(triples(groups=((0, 1),)))
def test_the_third_cumulant_fades_with_one_neurons_share(population):
    # Here all three are solved together, so nothing is known to vanish beforehand.
    def cumulant(rate):
        sources = [*population.sources, ll.Poisson(rate, 1.0, (0, 1, 2))]
        return ll.solve(replace(population, sources=sources), TOL).third_cumulant(0, 1, 2, 3.0)

    weak, weaker = cumulant(2.0).values, cumulant(0.2).values
    np.testing.assert_allclose(10 * weaker, weak, atol=0.03 * np.abs(weak).max())


@few
@given(triples(), neuron, neuron)
def test_the_spectrum_is_the_transform_of_the_covariance(population, i, j):
    state, frequencies = ll.solve(population, TOL), np.array([0.0, 37.0, -120.0, 500.0])
    found, covariance = state.spectrum(i, j, frequencies).values, state.covariance(i, j, 600.0)
    waves = np.exp(-2j * np.pi * np.outer(frequencies, covariance.lags) / 1000)
    margin = TOL * np.abs(found).max()
    np.testing.assert_allclose(found, waves @ covariance.values / 1000, atol=margin)
    assert found[0] == pytest.approx(state.count_cumulant(i, j), abs=margin)


@pytest.mark.slow
@few
@given(triples(), neuron)
def test_the_power_tends_to_the_rate(population, i):
    state = ll.solve(replace(population, dt=0.1), TOL)
    power = state.spectrum(i, i, [2000.0, 5000.0]).values
    np.testing.assert_allclose(power, state.rates[i], rtol=TOL)


@pytest.mark.slow
@few
@given(triples(), neuron)
def test_the_fano_factor_tends_to_the_intervals_cv_squared(population, i):
    state = ll.solve(population, TOL)
    intervals = state.intervals(i, max_interval=3000.0)
    mean, square = (intervals.times**k @ intervals.values for k in (1, 2))
    for found in (state.fano_factor(i, 1e5), state.fano_factor(i), state.cv[i] ** 2):
        assert found == pytest.approx(square / mean**2 - 1, rel=TOL)
    assert state.fano_factor(i, 1.0) == pytest.approx(1 - state.rates[i] / 1000, rel=TOL)


@pytest.mark.slow
@few
@given(triples(), triples(), st.none() | st.floats(-5, 7), st.integers(5, 30))
def test_evolution_conserves_mass_and_ends_in_the_stationary_state(first, other, start, time):
    last = replace(first, sources=other.sources)
    evolution, state = ll.evolve([(first, 4.0), (last, 2000.0)], start, TOL), ll.solve(last, TOL)
    assert evolution.joint(1, time=time).sum() == pytest.approx(1, abs=1e-12)
    assert evolution.joint(1, 2, time=time + 20).sum() == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(evolution.rates.values[:, -1], state.rates, rtol=TOL)
    found = evolution.density(0, 1, time=2004.0, resolution=1.0)
    expected = state.density(0, 1, resolution=1.0)
    margin = 2 * TOL * expected.values.max()  # each of the two may be off by TOL
    np.testing.assert_allclose(found.values[-12:, -12:], expected.values[-12:, -12:], atol=margin)
    assert found.refractory == pytest.approx(expected.refractory, abs=TOL)
