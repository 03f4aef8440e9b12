"""The solver against stored values from a fine chain, a long simulation and NEST."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
from cases import PAIRS, rms_z, simulations, stored

import lowrank_lif as ll


@cache
def solved(name):
    population, data = stored(name)
    return ll.solve(population), data


@pytest.mark.parametrize("name", PAIRS)
def test_pairs_equal_the_fine_chain(name):
    state, data = solved(name)
    np.testing.assert_allclose(state.rates, data["fine_rate"], rtol=1e-3)
    assert np.all(np.abs(state.rates - data["fine_rate"]) <= 3 * state.rates_error)
    covariance, fine = state.covariance(0, 1, max_lag=50.0), data["fine_covariance_01"]
    np.testing.assert_allclose(covariance.lags, data["lags"], atol=1e-9)
    misses = np.abs(covariance.values - fine)
    assert misses[500] <= 1e-3 * abs(fine[500])
    assert np.delete(misses, 500).max() <= 1e-3 * np.abs(np.delete(fine, 500)).max()
    assert misses.max() <= 3 * covariance.error
    assert covariance.error <= 1e-3 * np.abs(fine).max()
    correlation = state.correlation(0, 1)
    assert correlation == pytest.approx(data["fine_correlation"], rel=1e-3)
    assert abs(correlation - data["fine_correlation"]) <= 3 * correlation.error


@pytest.mark.parametrize("name", [*PAIRS, "triple_c06"])
def test_all_agree_with_the_simulations(name):
    state, data = solved(name)
    for method in simulations(data):
        for key, values in (("rate", state.rates), ("cv", state.cv)):
            assert np.all(abs(values - data[f"{method}_{key}"]) < 4 * data[f"{method}_{key}_se"])
        for i, j in combinations(range(len(state.rates)), 2):
            key = f"{method}_covariance_{i}{j}"
            assert rms_z(state.covariance(i, j).values, data[key], data[f"{key}_se"]) < 1.25
            key = f"{method}_count_correlation_2s"
            miss = state.correlation(i, j, window=2000.0) - data[key][i, j]
            assert abs(miss) < 4 * data[f"{key}_se"][i, j]


def test_third_moment_agrees_with_the_simulations():
    state, data = solved("triple_c06")
    blocks = state.third_moment(0, 1, 2, max_lag=10.2).values.reshape(41, 5, 41, 5).mean((1, 3))
    for method in simulations(data):
        key = f"{method}_third_moment"
        assert rms_z(blocks, data[key], data[f"{key}_se"]) < 1.3


def test_synchrony_is_the_zero_lag_as_a_rate():
    state, data = solved("pair_c09")
    expected = (data["fine_covariance_01"][500] + np.prod(data["fine_rate"])) * 1e-4
    assert state.covariance(0, 1, max_lag=0).synchrony == pytest.approx(expected, rel=1e-3)
    assert state.covariance(0, 0).synchrony == pytest.approx(data["fine_rate"][0], rel=1e-3)
