"""Exchange with Neo, and agreement with Elephant."""

import neo
import numpy as np
import pytest
import quantities as pq
from elephant.conversion import BinnedSpikeTrain
from elephant.spike_train_correlation import correlation_coefficient, cross_correlation_histogram

import lowrank_lif as ll


@pytest.fixture(scope="module")
def run():
    cells = [ll.LIF(10.0, 15.0, 0.0, t_ref=1.0), ll.LIF(20.0, 12.0, 0.0)]
    pair = ll.Population.from_moments(cells, mu=15.0, sigma=8.0, c=0.7)
    return ll.simulate(pair, 3000.0, seed=1, trials=1)


def test_the_cross_correlation_histogram_is_our_covariance_with_the_neurons_swapped(run):
    first, second = (BinnedSpikeTrain(train, bin_size=0.1 * pq.ms) for train in run.to_neo()[0])
    histogram, lags = cross_correlation_histogram(first, second, window=[-200, 200])
    chances = first.n_bins - np.abs(lags)
    theirs = histogram.magnitude.ravel() / chances / 1e-4**2 - run.rates.prod()
    ours = run.covariance(1, 0, max_lag=20.0)
    np.testing.assert_allclose(ours.lags, lags * 0.1)
    np.testing.assert_allclose(ours.values, theirs)
    assert not np.allclose(ours.values[::-1], theirs, rtol=0.1)


def test_count_correlation(run):
    theirs = correlation_coefficient(BinnedSpikeTrain(run.to_neo()[0], bin_size=20 * pq.ms))
    assert run.correlation(0, 1, window=20.0) == pytest.approx(theirs[0, 1])


def test_neo_trains_in_seconds_shifted_and_shuffled(run):
    rng = np.random.default_rng(0)
    trains = [
        neo.SpikeTrain(rng.permutation(run.spike_times(i)[0]) / 1000 + 7, 10, "s", t_start=7)
        for i in range(2)
    ]
    found = ll.SpikeTrains(trains, dt=0.1 * pq.ms)
    np.testing.assert_array_equal(found.covariance(0, 1).values, run.covariance(0, 1).values)
    with pytest.raises(ValueError, match="differ in t_stop"):
        ll.SpikeTrains([trains[0], trains[1].time_slice(7 * pq.s, 9 * pq.s)], dt=0.1)


def test_trials_go_to_neo_and_back():
    trains = ll.SpikeTrains.from_trials([[[0.3, 5], []], [[9.9], [0]]], dt=0.1, t_stop=10)
    exported = trains.to_neo()
    assert exported[1][0].annotations == {"trial": 1, "neuron": 0}
    again = ll.SpikeTrains.from_trials(exported, dt=0.1)
    assert again.duration == pytest.approx(20)
    assert [times.round(9).tolist() for times in again.spike_times(0)] == [[0.3, 5], [9.9]]


@pytest.mark.parametrize("width", [1.0, 0.7])
def test_a_binned_covariance_is_the_histogram_of_binned_trains(run, width):
    trains = run.to_neo()[0]
    first, second = (BinnedSpikeTrain(train, bin_size=width * pq.ms) for train in trains)
    histogram, lags = cross_correlation_histogram(first, second, window=[-20, 20])
    rates = [each.to_array().mean() * 1000 / width for each in (first, second)]
    theirs = histogram.magnitude.ravel() / (first.n_bins - np.abs(lags)) * (1000 / width) ** 2
    for side in (run, ll.SpikeTrains(trains, dt=0.1)):
        ours = side.covariance(1, 0, max_lag=20 * width, bin_width=width)
        np.testing.assert_allclose(ours.lags, lags * width)
        np.testing.assert_allclose(ours.values, theirs - np.prod(rates))
