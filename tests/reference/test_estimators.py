"""The estimators against dense calculations on binned trains, and against closed forms."""

from itertools import product

import numpy as np
import pytest
from cases import slow

import lowrank_lif as ll

DT = 0.1
PER_SECOND = 1000 / DT


def from_counts(counts):
    """Spike trains from counts (trial, neuron, bin)."""
    times = np.arange(counts.shape[2]) * DT
    trials = [[np.repeat(times, row)[::-1] for row in trial] for trial in counts]
    return ll.SpikeTrains.from_trials(trials, dt=DT, t_stop=counts.shape[2] * DT)


def dense_moment(counts, neurons, lags):
    low, high = min(lags), max(lags)
    shifted = [
        counts[:, i, lag - low : counts.shape[2] - high + lag] * PER_SECOND
        for i, lag in zip(neurons, lags, strict=True)
    ]
    return np.prod(shifted, axis=0).mean()


@pytest.fixture(params=[(1, 400), (3, 101), (45, 23)], ids=str)
def counts(request):
    trials, bins = request.param
    rng = np.random.default_rng(0)
    return rng.poisson(0.3, (trials, 3, bins)) + rng.poisson(0.2, (trials, 1, bins))


@pytest.mark.parametrize("pair", [(0, 1), (2, 2)])
def test_covariance(counts, pair):
    rates = counts.mean(axis=(0, 2)) * PER_SECOND
    moments = np.array([dense_moment(counts, pair, (lag, 0)) for lag in range(-3, 4)])
    trains = from_counts(counts)
    found = trains.covariance(*pair, max_lag=0.3)
    np.testing.assert_allclose(trains.rates, rates)
    np.testing.assert_allclose(found.lags, np.arange(-3, 4) * DT)
    np.testing.assert_allclose(found.values, moments - rates[pair[0]] * rates[pair[1]])
    assert found.synchrony == pytest.approx(moments[3] / PER_SECOND)


@pytest.mark.parametrize("neurons", [(0, 1, 2), (0, 0, 1), (1, 0, 1), (2, 2, 2)])
def test_third_order(counts, neurons):
    trains, (i, j, k) = from_counts(counts), neurons
    moment = trains.third_moment(*neurons, max_lag=0.2).values
    cumulant = trains.third_cumulant(*neurons, max_lag=0.2).values
    r = trains.rates
    for a, b in product(range(-2, 3), repeat=2):
        expected = dense_moment(counts, neurons, (a, b, 0))
        assert moment[a + 2, b + 2] == pytest.approx(expected)
        expected -= r[i] * dense_moment(counts, (j, k), (b, 0)) - 2 * r[i] * r[j] * r[k]
        expected -= r[j] * dense_moment(counts, (i, k), (a, 0))
        expected -= r[k] * dense_moment(counts, (i, j), (a, b))
        assert cumulant[a + 2, b + 2] == pytest.approx(expected)


def test_counts_in_windows(counts):
    whole = counts[..., : counts.shape[2] // 7 * 7]
    x = whole.transpose(1, 0, 2).reshape(3, -1, 7).sum(axis=2)
    trains = from_counts(counts)
    assert trains.correlation(0, 2, window=0.7) == pytest.approx(np.corrcoef(x)[0, 2])
    assert trains.fano_factor(1, window=0.7) == pytest.approx(x[1].var(ddof=1) / x[1].mean())
    expected = np.bincount(x.sum(axis=0)) / x.shape[1]
    np.testing.assert_allclose(trains.spike_counts(window=0.7).values, expected)


def test_a_positive_lag_means_that_the_first_neuron_fires_later():
    found = ll.SpikeTrains([[12.0, 52.0], [10.0, 50.0]], dt=DT, t_stop=100).covariance(0, 1, 5)
    assert found.lags[found.values.argmax()] == pytest.approx(2.0)


@pytest.mark.parametrize("p", [slow(0.1), slow(0.01), 0.003])
def test_short_trials_do_not_bias_intervals(p):
    trains = from_counts((np.random.default_rng(1).random((4000, 1, 200)) < p).astype(int))
    assert trains.cv[0] == pytest.approx(np.sqrt(1 - p), abs=4 * trains.cv_error[0])
    assert trains.cv_error[0] < 1.5 / np.sqrt(4000 * 200 * p)
    found = trains.intervals(0)
    expected = p * (1 - p) ** (np.round(found.times / DT) - 1)
    assert found.values.sum() * DT == pytest.approx(expected.sum(), rel=0.1)
    np.testing.assert_allclose(trains.intervals(0, max_interval=0.3).values, found.values[:3])


def test_the_error_of_the_cv_allows_for_short_intervals_not_yet_seen():
    trials = [[[5.0] if trial % 20 == 0 else []] for trial in range(400)]
    trains = ll.SpikeTrains.from_trials(trials, dt=DT, t_stop=10)
    assert trains.cv[0] == pytest.approx(1, abs=4 * trains.cv_error[0])


@pytest.mark.slow
def test_cv_of_regular_intervals_in_trials_of_three_intervals():
    rng = np.random.default_rng(2)
    times = rng.gamma(4.0, 5.0, (3000, 40)).cumsum(axis=1) - 300
    trials = [[row[(row >= 0) & (row < 70)]] for row in times]
    trains = ll.SpikeTrains.from_trials(trials, dt=DT, t_stop=70)
    assert trains.cv[0] == pytest.approx(0.5, abs=4 * trains.cv_error[0])


@pytest.mark.slow
def test_standard_errors_match_the_scatter():
    rng = np.random.default_rng(3)
    scores = []
    for _ in range(40):
        trains = from_counts(rng.poisson(0.1, (1, 2, 8000)))
        covariance, third = trains.covariance(0, 1, 0.0), trains.third_cumulant(0, 0, 1, 0.0)
        correlation, fano = trains.correlation(0, 1, 1.0), trains.fano_factor(0, 1.0)
        scores.append(
            [
                (trains.rates[0] - 0.1 * PER_SECOND) / trains.rates_error[0],
                covariance.values.item() / covariance.error.item(),
                third.values.item() / third.error.item(),
                correlation / correlation.error,
                (fano - 1) / fano.error,
            ]
        )
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(scores), axis=0)), 1.05, atol=0.35)


def test_a_silent_neuron_spoils_no_other():
    trains = ll.SpikeTrains([[], np.arange(0.0, 1000.0, 10.0)], dt=DT, t_stop=1000)
    np.testing.assert_allclose(trains.rates, [0, 100])
    np.testing.assert_allclose(trains.cv, [np.nan, 0])
    assert not trains.covariance(0, 1, max_lag=1).values.any()
    assert np.isnan(trains.correlation(0, 1, window=5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: t.covariance(0, 2), "j=2"),
        (lambda t: t.covariance(0, 1, max_lag=-1), "max_lag"),
        (lambda t: t.covariance(0, 1, max_lag=1e300), "too long"),
        (lambda t: t.third_moment(0, 1, 1, max_lag=60), "too long"),
        (lambda t: t.correlation(0, 1, window=0.25), "multiple of dt"),
        (lambda t: t.fano_factor(0, window=100), "too long"),
        (lambda t: ll.SpikeTrains([[1.0]], dt=DT), "t_stop"),
        (lambda t: ll.SpikeTrains([[11.0]], dt=DT, t_stop=10), "outside"),
        (lambda t: ll.SpikeTrains([[np.nan]], dt=DT, t_stop=10), "finite"),
        (lambda t: ll.SpikeTrains([1.0, 2.0], dt=DT, t_stop=10), "in a list"),
        (lambda t: ll.SpikeTrains([], dt=DT, t_stop=10), "empty"),
        (lambda t: ll.SpikeTrains.from_trials([[[1]], [[1], [2]]], dt=DT, t_stop=10), "differ"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(ll.SpikeTrains([[1.0], [2.0]], dt=DT, t_stop=100))
