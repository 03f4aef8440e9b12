"""One script serves the solver and the estimators: binned covariances, spectra and matrices."""

import numpy as np
import pytest
import scipy.signal
from cases import CELL, rms_z

import lowrank_lif as ll

SOURCES = [
    ll.Poisson(1500.0, (0.5, 0.4), (0, 1)),
    ll.Poisson(600.0, -0.3, 0),
    ll.Poisson(900.0, 0.3, 1),
]
PAIR = ll.Population([CELL, ll.LIF(8.0, 8.0, 0.0, 2.0)], SOURCES, dt=0.5)
FREQUENCIES = np.linspace(0.0, 400.0, 81)


@pytest.fixture(scope="module")
def state():
    return ll.solve(PAIR)


@pytest.fixture(scope="module")
def run():
    return ll.simulate(PAIR, 4e6, seed=1)


@pytest.mark.parametrize(
    "statistic",
    [
        lambda x: x.covariance(0, 1, 100.0, bin_width=2.5),
        lambda x: x.covariance(1, 1, 200.0, bin_width=5.0),
        lambda x: x.conditional_rate(0, 1, 30.0),
        lambda x: x.spectrum(0, 1, FREQUENCIES),
        lambda x: x.spectrum(1, 1, FREQUENCIES),
    ],
)
def test_the_estimates_agree_with_the_solver(state, run, statistic):
    solved, seen = statistic(state), statistic(run)
    assert type(solved) is type(seen) and solved.values.dtype == seen.values.dtype
    assert 0.7 < rms_z(np.abs(solved.values - seen.values), 0.0, seen.error) < 1.4


def test_the_matrix_holds_the_pairs(state, run):
    found, pair = run.correlation_matrix(window=50.0), run.correlation(0, 1, 50.0)
    np.testing.assert_allclose(found.values, [[1, pair], [pair, 1]])
    np.testing.assert_allclose(found.error, [[0, pair.error], [pair.error, 0]], atol=1e-9)
    assert abs(state.correlation_matrix(window=50.0).values[0, 1] - pair) < 4 * pair.error


def test_the_matrix_of_sparse_and_silent_trains():
    counts = np.random.default_rng(0).poisson(0.02, (5, 4000)) * [[1], [1], [0], [1], [1]]
    trains = [np.repeat(np.arange(4000) + 0.5, row) for row in counts]
    found = ll.SpikeTrains(trains, dt=1.0, t_stop=4000).correlation_matrix(1.0).values
    assert np.isnan(found[2]).all() and np.isnan(found[:, 2]).all()
    active = [0, 1, 3, 4]
    np.testing.assert_allclose(found[np.ix_(active, active)], np.corrcoef(counts[active]))


@pytest.mark.parametrize(("pair", "width"), [((0, 1), 1), ((0, 1), 4), ((1, 0), 7), ((0, 0), 4)])
def test_bins_average_over_their_pairs_of_steps(state, pair, width):
    fine, found = (
        state.covariance(*pair, 30.0),
        state.covariance(*pair, 21.0, bin_width=0.5 * width),
    )
    bins = np.arange(-(42 // width), 42 // width + 1)
    np.testing.assert_allclose(found.lags, 0.5 * width * bins)
    within = np.subtract.outer(np.arange(width), np.arange(width))
    expected = [fine.values[60 + k * width + within].mean() for k in bins]
    assert np.abs(found.values - expected).max() <= found.error <= 1e-3 * max(expected)
    assert found.synchrony == pytest.approx(fine.synchrony, rel=1e-3)


def test_one_wide_bin_gives_the_count_statistics(state):
    (variance,) = state.covariance(0, 0, 0.0, bin_width=200.0).values
    assert variance * 0.2 / state.rates[0] == pytest.approx(state.fano_factor(0, 200.0), rel=2e-3)


@pytest.mark.parametrize("width", [0.75, 0.0, 1e12])
def test_a_bad_width_is_refused(state, run, width):
    for side in (state, run):
        with pytest.raises(ValueError, match="bin_width"):
            side.covariance(0, 1, bin_width=width)


def test_the_spectrum_is_welchs():
    counts = np.random.default_rng(0).poisson(0.03, (2, 20_000))
    counts[0] += np.roll(counts[1], 3)
    trains = ll.SpikeTrains([np.repeat(np.arange(20_000), x) for x in counts], dt=1.0, t_stop=2e4)
    signals = 1000.0 * (counts - counts.mean(axis=1, keepdims=True))
    hann = np.sin(np.pi * (np.arange(200) + 0.5) / 200) ** 2
    options = {"window": hann, "detrend": False, "return_onesided": False}
    frequencies, expected = scipy.signal.csd(signals[1], signals[0], 1000.0, **options)
    np.testing.assert_allclose(trains.spectrum(0, 1, frequencies, window=200.0).values, expected)


def test_the_spectrum_uses_the_times_as_given():
    times = np.random.default_rng(0).gamma(16, 25 / 16, 4000).cumsum()
    wide, narrow = (ll.SpikeTrains([times[times < 9e4]], dt=dt, t_stop=9e4) for dt in (10.0, 0.1))
    found = [trains.spectrum(0, 0, [0.0, 20.0, 40.0]).values for trains in (wide, narrow)]
    np.testing.assert_allclose(*found, rtol=1e-5)
