"""Time evolution, against simulations, closed forms and the stationary solver."""

from dataclasses import replace

import numpy as np
import pytest
from cases import CELL, paper_neurons, rms_z, slow, slow_except
from scipy.stats import poisson, skellam
from stepping import assert_density_matches, mean_and_error, overlapping, run

import lowrank_lif as ll
from lowrank_lif.tensor.krylov.krylov_steps import krylov_steps

TRIALS = 60_000
STAGES = [(overlapping(1.5, 0.0), 4.0), (overlapping(0.4, 3.0), 6.0), (overlapping(), 10.0)]
STARTS = {"voltages": [7.5, -6.0, 2.0], "stationary": overlapping(0.8, 1.5)}


def assert_rates_match(rates, fired, dt):
    chances = rates.values * dt / 1000
    trials = fired.shape[-1]
    error = np.sqrt(chances * (1 - chances) / trials) * (chances * trials > 10)
    assert rms_z(chances, fired.mean(axis=-1).T, error) < 1.35


@pytest.fixture(scope="module", params=slow_except(STARTS, "stationary"))
def both(request):
    """An evolution, and its simulated voltages, refractoriness and spikes (step, neuron, trial)."""
    start = STARTS[request.param]
    if request.param == "voltages":
        steps = list(run(STAGES, start, TRIALS))
    else:
        steps = list(run([(start, 50.0), *STAGES], [0.0] * 3, TRIALS))[50:]
    return ll.evolve(STAGES, start, tol=1e-2), *map(np.array, zip(*steps, strict=True))


def test_rates_match_a_simulation(both):
    evolution, _, _, fired = both
    np.testing.assert_allclose(evolution.rates.times, np.arange(1, 21))
    assert_rates_match(evolution.rates, fired, 1.0)


@pytest.mark.parametrize(("neurons", "time"), [((1,), 3), slow((1, 0), 9), slow((1, 2), 13)])
def test_densities_match_a_simulation(both, neurons, time):
    evolution, voltages, held, _ = both
    density = evolution.density(*neurons, time=time, resolution=1.0)
    assert_density_matches(density, voltages[time - 1], held[time - 1])


@pytest.mark.slow
def test_the_joint_of_three_matches_a_simulation(both):
    evolution, voltages, _, _ = both
    joint = evolution.joint(time=9.0)
    assert joint.sum() == pytest.approx(1, abs=1e-12)
    pair = evolution.joint(2, 0, time=9.0)
    assert (joint.marginal(2, 0) - pair).norm() < 1e-2 * pair.norm()
    centred = [evolution.voltages(i) - voltages[8, i].mean() for i in range(3)]
    samples = voltages[8] - voltages[8].mean(axis=1, keepdims=True)
    for powers in [(1, 0, 0), (1, 1, 0), (0, 1, 1), (1, 0, 1), (1, 1, 1), (2, 1, 1)]:
        found = joint.contract({i: centred[i] ** power for i, power in enumerate(powers)})
        seen, error = mean_and_error(np.mean, np.prod(samples.T**powers, axis=1))
        assert abs(found - seen) < 4 * error


@pytest.mark.parametrize("start", [slow(13.0), 13.7, slow(14.5)])
def test_the_first_steps_from_a_voltage_match_an_enumeration(start):
    # Equal jumps make a lattice, whose points ripple the rate by several per cent.
    sources = [ll.Poisson(14_000.0, 0.1, 0), ll.Poisson(3_000.0, -0.1, 0)]
    rates = ll.evolve([(ll.Population(CELL, sources), 1.0)], start).rates
    counts = np.arange(-6, 13)
    voltages, masses, expected = np.array([start]), np.ones(1), []
    for _ in range(10):
        voltages = (voltages[:, None] * np.exp(-0.1 / 15) + 0.1 * counts).ravel()
        masses = np.outer(masses, skellam.pmf(counts, 1.4, 0.3)).ravel()
        below = voltages < 15
        expected.append(1e4 * masses[~below].sum())
        _, bins = np.unique(((15 - voltages[below]) / 2e-4).astype(int), return_inverse=True)
        moments, masses = (np.bincount(bins, x[below]) for x in (masses * voltages, masses))
        voltages = moments / masses
    assert np.abs(rates.values[0] - expected).max() < 1e-3 * max(expected)


@pytest.mark.slow
def test_a_neuron_without_input_fires_like_a_clock():
    rates = ll.evolve([(ll.Population(replace(CELL, drive=20.0)), 70.0)], start=5.0).rates
    first, period = np.ceil(150 * np.log([15 / 5, 20 / 5])) + np.array([0, 10])
    expected = np.isin(np.arange(1, 701), first + period * np.arange(4))
    np.testing.assert_allclose(rates.values[0], 1e4 * expected, atol=1e-6)


def test_a_stage_needs_no_stationary_state():
    cell = ll.Neuron(drift=lambda v: 0 * v, tau_m=10.0, v_th=15.0, v_reset=0.0)
    sinking = ll.Population(cell, ll.Poisson(2000.0, -0.3, 0), dt=0.5)
    with pytest.raises(ValueError, match="give start as voltages"):
        ll.evolve([(sinking, 50.0)])
    evolution = ll.evolve([(sinking, 50.0)], start=3.0)
    masses, voltages = evolution.joint(time=50.0).to_dense(), evolution.voltages(0)
    mean, variance = poisson.stats(100)
    assert masses @ voltages == pytest.approx(3 - 0.3 * mean, rel=1e-4)
    assert masses @ (voltages - masses @ voltages) ** 2 == pytest.approx(0.09 * variance, rel=1e-3)
    assert evolution.rates.values.max() < 1e-6


def test_a_first_stage_of_dense_input_needs_no_stationary_state():
    cell = ll.Neuron(drift=lambda v: 0 * v, tau_m=10.0, v_th=15.0, v_reset=0.0)
    sinking = ll.Population(cell, ll.Poisson(40_000.0, -0.05, 0), dt=0.5)
    evolution = ll.evolve([(sinking, 5.0)], start=3.0, tol=1e-2)
    mean = evolution.joint(time=5.0).to_dense() @ evolution.voltages(0)
    assert mean == pytest.approx(3 - 0.05 * 200, rel=1e-4)


@pytest.mark.slow
def test_the_error_covers_large_jumps_after_a_smooth_start():
    rough = ll.Population(CELL, ll.Poisson(540.0, 3.5, 0))
    smooth = ll.Population.from_moments(CELL, mu=8.0, sigma=4.0)
    rates = ll.evolve([(rough, 30.0)], smooth, tol=1e-2).rates

    # The same on points 2 µV apart, from -10 mV to the threshold.
    counts = np.arange(-20, 21)
    small = skellam.pmf(counts, *(source.rate / 1e4 for source in smooth.sources))
    stages = [(1500, 50 * counts, small), (300, 1750 * np.arange(5), poisson.pmf(range(5), 0.054))]
    below, part = np.divmod(5000 + np.arange(-5000, 7500) * np.exp(-0.1 / 15), 1)
    below, masses, fired = below.astype(int), np.zeros(12_500), [1.0] + [0.0] * 10
    for steps, shifts, chances in stages:
        for _ in range(steps):
            masses[5000] += fired[-11]
            decayed = np.bincount(
                np.r_[below, below + 1], np.r_[masses * (1 - part), masses * part]
            )
            landed = np.zeros(20_500)
            for shift, chance in zip(1000 + shifts, chances / chances.sum(), strict=True):
                landed[shift : shift + len(decayed)] += chance * decayed
            masses = landed[1000:13_500]
            fired.append(landed[13_500:].sum() - landed[13_500] / 2)
            masses[-1] += landed[13_500] / 2
    assert np.abs(rates.values[0] - 1e4 * np.array(fired[-300:])).max() < rates.error


def test_the_neurons_own_parameters_may_change():
    before = ll.Population(ll.LIF(6.0, 10.0, 0.0, 2.0), ll.Poisson(1500.0, 0.77, 0), dt=1.0)
    cell = ll.LIF(12.0, 10.0, 0.0, 2.0, v_rest=-20.0)
    stages = [
        (replace(before, neurons=[cell]), 30.0),
        (replace(before, neurons=[replace(cell, drive=25.0)]), 40.0),
    ]
    fired = np.array([step[2] for step in run([(before, 60.0), *stages], [0.0], TRIALS)])[60:]
    assert_rates_match(ll.evolve(stages, ll.solve(before), tol=3e-3).rates, fired, 1.0)


def test_the_default_start_stays_where_it_is():
    population = paper_neurons(c=0.5, mu=[12.0, 14.0])
    rates, state = ll.evolve([(population, 20.0)]).rates, ll.solve(population)
    assert np.ptp(rates.values, axis=1).max() < 1e-8
    np.testing.assert_allclose(rates.values[:, 0], state.rates, rtol=1e-3)


def test_a_stage_of_a_day_ends_in_the_stationary_state():
    population, day = paper_neurons(c=0.6), 86_400_000.0
    evolution = ll.evolve([(population, day)], paper_neurons(c=0.1, mu=8.0), tol=1e-2)
    found = evolution.density(0, 1, time=day, resolution=0.5)
    expected = ll.solve(population).density(0, 1, resolution=0.5)
    gap = np.abs(found.values[-40:, -40:] - expected.values[-40:, -40:]).max()
    assert gap < 3 * (found.error + expected.error)


@pytest.mark.slow
def test_time_zero_is_the_start():
    evolution = ll.evolve([(overlapping(), 1.0)], STARTS["voltages"], tol=1e-2)
    joint = evolution.joint(time=0)
    assert joint.ranks == (1, 1, 1)
    means = [joint.marginal(i).to_dense() @ evolution.voltages(i) for i in range(3)]
    np.testing.assert_allclose(means, STARTS["voltages"], atol=1e-6)


def test_the_comb_in_a_joint_distribution_is_owned_up_to():
    evolution = ll.evolve([(paper_neurons(c=0.6, mu=16.0, h=0.15), 1.0)], start=5.0, tol=1e-3)
    with pytest.warns(ll.AccuracyWarning, match="comb"):
        joint = evolution.joint(time=0.5)
    assert joint.error > 1e-3 * joint.norm()


@pytest.mark.parametrize("steps", [1, 59, 61, 700, slow(10**9)])
def test_krylov_steps_equal_the_matrix_power_at_bounded_cost(steps):
    ring = np.roll(np.eye(150), 1, axis=0)
    matrix, products = 0.5 * ring + 0.3 * np.eye(150) + 0.2 * ring.T, []
    start = np.exp(-np.arange(150) / 3)

    def step(x):
        products.append(1)
        return matrix @ x

    # Another BLAS kernel is other round-off, and the cost must not hang on that.
    for noise in 1e-15 * np.random.default_rng(0).normal(size=(3, 150)):
        products.clear()
        *_, (taken, found) = krylov_steps(step, start * (1 + noise), steps, 1e-7)
        assert taken == steps and len(products) < min(steps + 3, 1000)
        np.testing.assert_allclose(found, np.linalg.matrix_power(matrix, steps) @ start, atol=1e-6)


PAIR = paper_neurons()


def changed(**fields):
    return [(PAIR, 1.0), (replace(PAIR, neurons=[CELL, replace(CELL, **fields)]), 1.0)]


@pytest.mark.parametrize(
    ("stages", "start", "error", "words"),
    [
        ([], None, ValueError, "empty"),
        (PAIR, None, TypeError, "list of pairs"),
        ((PAIR, 5.0), None, TypeError, r"stages\[0\]"),
        ([(PAIR, -1.0)], None, ValueError, "duration=-1"),
        ([(PAIR, 0.25)], None, ValueError, "whole number of steps"),
        ([(PAIR, 1e30)], None, ValueError, "shorter"),
        ([(PAIR, 1.0), (paper_neurons(3), 1.0)], None, ValueError, "3 neurons"),
        ([(PAIR, 1.0), (paper_neurons(dt=0.5), 1.0)], None, ValueError, "dt=0.5"),
        (changed(v_th=16.0), None, ValueError, "Neuron 1 has v_th=16"),
        (changed(v_reset=1.0), None, ValueError, "v_reset=1"),
        (changed(t_ref=2.0), None, ValueError, "t_ref=2"),
        (changed(v_min=-5.0), None, ValueError, "v_min=-5"),
        (changed(v_min=-5.0)[1:], -6.0, ValueError, "floor"),
        ([(PAIR, 1.0)], paper_neurons(3), ValueError, "start has 3 neurons"),
        ([(PAIR, 1.0)], [0.0, 15.0], ValueError, "neuron 1's v_th"),
        ([(PAIR, 1.0)], [0.0, 1.0, 2.0], ValueError, "one a neuron"),
        ([(PAIR, 1.0)], "rest", TypeError, "start"),
    ],
)
def test_stages_that_do_not_fit_are_refused(stages, start, error, words):
    with pytest.raises(error, match=words):
        ll.evolve(stages, start)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda e: e.density(0, time=20.5), "whole number"),
        (lambda e: e.density(0, time=21.0), "ends at 20"),
        (lambda e: e.density(0, time=-1.0), "time=-1"),
        (lambda e: e.density(0, time=0.0), "no density"),
        (lambda e: e.density(time=1.0), "one or two"),
        (lambda e: e.joint(0, 0, time=1.0), "twice"),
        (lambda e: e.joint(3, time=1.0), "neuron=3"),
    ],
)
def test_bad_requests_are_refused(attempt, words):
    with pytest.raises(ValueError, match=words):
        attempt(ll.evolve(STAGES, 0.0))


def test_neurons_that_merge_have_rates_but_no_joint_density():
    evolution = ll.evolve([(PAIR, 1.0), (paper_neurons(c=1.0), 1.0)], tol=1e-2)
    np.testing.assert_allclose(evolution.rates.values, ll.solve(PAIR).rates[0], rtol=1e-2)
    with pytest.raises(ValueError, match="c = 1"):
        evolution.density(0, 1, time=2.0)


def test_random_amplitudes_fire_in_the_first_step_as_a_compound_poisson_sum():
    population = ll.Population(CELL, ll.Poisson(100.0, ll.Exponential(5.0), 0))
    rates, counts = ll.evolve([(population, 0.5)], start=8.0, tol=1e-2).rates, np.arange(1, 9)
    distance = 15.0 - 8.0 * np.exp(-0.1 / 15)
    expected = 1e4 * poisson.pmf(counts, 0.01) @ poisson.cdf(counts - 1, distance / 5.0)
    assert rates.values[0, 0] == pytest.approx(expected, rel=1e-2)
