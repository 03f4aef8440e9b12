"""Amplitude distributions against their closed forms."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy import stats

import lowrank_lif as ll


class Ramp(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x

    def _ppf(self, q):
        return np.sqrt(q)


def law(weight, **options):
    return ll.Poisson(1.0, weight, 0, **options)._amplitude


@pytest.mark.parametrize(
    ("weight", "mean", "variance"),
    [
        (ll.Exponential(0.5), 0.5, 0.25),
        (ll.Exponential(-2), -2, 4),
        (ll.Discrete([2, -1, 2, 7], [0.25, 0.5, 0.25, 0]), 0.5, 2.25),
        (ll.Discrete(np.arange(1000), np.full(1000, 1e-3)), 499.5, (1000**2 - 1) / 12),
        (stats.lognorm(1), np.exp(0.5), np.e * (np.e - 1)),
        (stats.norm(-1, 0.3), -1, 0.09),
        (stats.gamma(0.1, scale=2), 0.2, 0.4),
        (stats.beta(0.5, 0.5), 0.5, 0.125),
        (stats.pareto(2.5), 5 / 3, 20 / 9),
        (stats.poisson(400, loc=0.3), 400.3, 400),
        (stats.geom(0.01), 100, 9900),
        (stats.rv_discrete(values=([0.5, 1.5], [0.5, 0.5])), 1, 0.25),
        (stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3])), 1.5, 13 / 12),
        (Ramp(a=0, b=1)(scale=3), 2, 0.5),
    ],
)
def test_tables_and_draws_keep_mean_and_variance(weight, mean, variance):
    amplitude = law(weight)
    assert amplitude._moments() == pytest.approx((mean, variance), rel=1e-10)
    for count in (8, 100):
        values, probabilities = amplitude._table(count)
        assert len(values) <= count
        assert np.all(np.diff(values) > 0) and np.all(probabilities > 0)
        found = [probabilities @ (values - mean) ** order for order in range(3)]
        assert found == pytest.approx([1, 0, variance], rel=1e-10, abs=1e-10)
    draws = amplitude._sample(np.random.default_rng(1), 100_000)
    assert abs(draws.mean() - mean) < 4 * np.sqrt(variance / draws.size)


def test_a_measured_histogram_keeps_its_lone_bins():
    draws = np.random.default_rng(0).lognormal(size=20_000)
    histogram = stats.rv_histogram(np.histogram(draws, 300), density=False)
    assert law(histogram)._moments() == pytest.approx(histogram.stats(), rel=1e-9)


def test_a_short_table_is_exact():
    values, probabilities = ll.Discrete([2, -1, 2], [0.25, 0.5, 0.25])._table(50)
    assert (values.tolist(), probabilities.tolist()) == ([-1, 2], [0.5, 0.5])


@pytest.mark.parametrize(
    ("weight", "exact"), [(ll.Exponential(1), stats.expon()), (stats.lognorm(1), stats.lognorm(1))]
)
def test_tails_are_resolved(weight, exact):
    values, probabilities = law(weight)._table(200)
    for level in 10.0 ** -np.arange(1, 12):
        assert level / 4 < probabilities[values > exact.isf(level)].sum() < level * 4


def test_equal_parameters_give_equal_sources():
    one = ll.Poisson(1, stats.lognorm(0.5, 0, 2), 0)
    other = ll.Poisson(1, stats.lognorm(scale=2.0, s=0.5), 0)
    assert len({one, other, pickle.loads(pickle.dumps(one)), dataclasses.replace(one)}) == 1
    assert one != ll.Poisson(1, stats.lognorm(0.5, 0, 3), 0)


def test_fractions_stay_inside_the_unit_interval():
    amplitude = law(stats.beta(2, 0.05), reversal=0)
    for values in (amplitude._table(50)[0], amplitude._sample(np.random.default_rng(0), 1000)):
        assert values.min() > 0 and values.max() < 1


@pytest.mark.parametrize(
    ("source", "mu", "variance"),
    [
        (ll.Poisson(100, ll.Exponential(5), 0), 10, 100),
        (ll.MIP(1000, 0.5, 0, p_copy=0.2), 2, 1),
        (ll.Poisson(1000, 0.01, 0, reversal=60), 12, 7.2),
        # A volley's size has mean 1 and mean square 1.99.
        (ll.Poisson.volleys(500, 0.2, 100, 0.01, 0), 2, 0.4 * 1.99),
        (ll.Poisson.volleys(500, 0.2, 100, 0, 0), 0, 0),
        # Two afferents that always join: 1 - 0.9² = 0.19 of the way.
        (ll.Poisson.volleys(50, 0.1, 2, 1, 0, reversal=100), 19, 361),
    ],
)
def test_input_moments(source, mu, variance):
    population = ll.Population([ll.LIF(20, 20, 0)], [source])
    assert (population.mu[0], population.sigma[0] ** 2) == pytest.approx((mu, variance))


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: ll.Exponential(0), ValueError, "mean=0"),
        (lambda: ll.Discrete([1, 2], [0.5, 0.4]), ValueError, "sum to 0.9"),
        (lambda: ll.Discrete([1, 2], [1.5, -0.5]), ValueError, r"probabilities\[1\]=-0.5"),
        (lambda: ll.Discrete([1, 2], [1]), ValueError, "one length"),
        (lambda: law(stats.cauchy()), ValueError, "cauchy.*finite variance"),
        (lambda: law(stats.zipf(2.5)), ValueError, "finite variance"),
        (lambda: law(stats.norm(0, -1)), ValueError, "scale=-1.*does not allow"),
        (lambda: law(stats.norm([0, 1])), TypeError, "loc must be a single"),
        (lambda: law(stats.norm), TypeError, "not a frozen"),
        (lambda: law(Ramp(a=0, b=2)), ValueError, "sum to 4"),
        (lambda: law([ll.Exponential(1)]), TypeError, "single distribution"),
        (lambda: law(ll.Exponential(0.01), reversal=0), ValueError, "between 0 and 1"),
        (lambda: law(stats.uniform(0.5, 1), reversal=0), ValueError, "between 0 and 1"),
        (lambda: law(ll.Discrete([0.5, 1], [0.5, 0.5]), reversal=0), ValueError, "between 0 and 1"),
        (lambda: ll.Poisson.volleys(1, 1, 0, 0.5, 0), ValueError, "afferents=0"),
    ],
)
def test_bad_distributions_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()
