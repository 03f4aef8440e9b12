"""The edges of the model: the right answer, or an error that names the cause."""

import numpy as np
import pytest
from cases import CELL, paper_neurons
from scipy.stats import skellam

import lowrank_lif as ll
from lowrank_lif import LIF, Poisson, Population
from lowrank_lif.tensor.solvers import dense_solver as solver

BOTH = (0, 1)


def test_copies_with_all_input_shared_fire_together():
    state = ll.solve(paper_neurons(c=1.0))
    np.testing.assert_array_equal(state.covariance(0, 1).values, state.covariance(0, 0).values)
    assert state.correlation(0, 1) == pytest.approx(1)
    assert state.voltage_correlation(0, 1) == pytest.approx(1)
    with pytest.raises(ValueError, match="always equal"):
        state.density(0, 1)


@pytest.mark.slow
def test_unequal_neurons_with_all_input_shared():
    population = Population([CELL, LIF(8.0, 10.0, 0.0, 1.0)], paper_neurons(c=1.0).sources)
    seen = ll.simulate(population, 5e5, seed=1).covariance(0, 1, max_lag=1.0)
    solved = ll.solve(population, tol=1e-2).covariance(0, 1, max_lag=1.0)
    assert np.all(np.abs(solved.values - seen.values) < 4.5 * seen.error + solved.error)


@pytest.mark.parametrize("sources", [[], [Poisson(1000.0, -0.5, BOTH)]], ids=["none", "inhibition"])
def test_neurons_that_never_fire(sources):
    state = ll.solve(Population([CELL, CELL], sources))
    assert not state.rates.any() and not state.covariance(0, 1).values.any()
    assert state.voltage_moment(0) == pytest.approx(-7.525 * len(sources), abs=1e-3)
    with pytest.raises(ValueError, match="never fires"):
        state.correlation(0, 1)


def test_a_neuron_without_noise_is_a_clock():
    state = ll.solve(
        Population([LIF(15.0, 15.0, 0.0, 1.0, drive=20.0), CELL], [Poisson(1e4, 0.1, 1)])
    )
    period = 10 + int(np.ceil(150 * np.log(4)))
    assert state.rates[0] == pytest.approx(1e4 / period, rel=1e-9)
    assert state.cv[0] == 0
    intervals = state.intervals(0)
    assert intervals.values[period - 1] * 0.1 == pytest.approx(1)
    with pytest.raises(ValueError, match="clock"):
        state.correlation(0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("weight", [1e-4, 2e-3])
def test_a_neuron_with_almost_no_noise(weight):
    population = Population([LIF(5.0, 15.0, 0.0, 1.0, drive=20.0)], [Poisson(2e4, weight, 0)])
    rng, voltages, steps = np.random.default_rng(1), np.zeros(20_000), np.full(20_000, 10)
    while (waiting := voltages < 15).any():
        moved = 20 + (voltages - 20) * np.exp(-0.02) + weight * rng.poisson(2.0, len(steps))
        voltages, steps = np.where(waiting, moved, voltages), steps + waiting
    state, noise = ll.solve(population), steps.std() / steps.mean() / np.sqrt(len(steps))
    assert abs(state.rates[0] - 1e4 / steps.mean()) < 4 * noise * state.rates + state.rates_error
    assert state.cv[0] == pytest.approx(steps.std() / steps.mean(), rel=0.05, abs=1e-4)


def test_neurons_that_fire_at_every_chance():
    state = ll.solve(Population([CELL, LIF(15.0, 15.0, 0.0, 2.0)], [Poisson(1e6, 1.0, BOTH)]))
    np.testing.assert_allclose(state.rates, [1e4 / 11, 1e4 / 21], rtol=1e-9)
    with pytest.raises(ll.AccuracyError, match="periodically"):
        state.covariance(0, 1)


@pytest.mark.slow
def test_jumps_from_rest_onto_threshold_have_a_closed_form():
    cell = LIF(15.0, 15.0, 0.0)
    sources = [Poisson(20.0, 15.0, BOTH), Poisson(10.0, 15.0, 0), Poisson(5.0, 20.0, 1)]
    state = ll.solve(Population([cell, cell], sources))
    silent = np.exp(-1e-4 * np.array([30.0, 25.0]))
    np.testing.assert_allclose(state.rates, 1e4 * (1 - silent), rtol=1e-9)
    covariance = state.covariance(0, 1, max_lag=0.1)
    together = 1e8 * (np.exp(-1e-4 * 35) - silent.prod())
    np.testing.assert_allclose(covariance.values, [0, together, 0], atol=1e-6 * together)


def test_an_atom_of_the_voltage_is_resolved():
    state = ll.solve(Population([LIF(15.0, 15.0, 0.0)], [Poisson(30.0, 15.0, 0)]), tol=1e-2)
    density = state.density(0, resolution=0.5)
    assert density.values.max() == pytest.approx((1 - density.refractory) * 2 / 3 / 0.5, rel=1e-2)


@pytest.mark.parametrize(("rate", "weight"), [(2e4, 0.1), (5e3, 0.15), (1e6, 0.01), (30.0, -4.0)])
def test_the_free_voltage_keeps_the_mean_and_variance_of_its_input(rate, weight):
    cells = [LIF(tau_m, 500.0, 0.0) for tau_m in (5.0, 20.0)]
    state, events = ll.solve(Population(cells, [Poisson(rate, weight, BOTH)])), rate * 1e-4
    for i, decay in enumerate(np.exp(-0.1 / np.array([5.0, 20.0]))):
        assert state.voltage_moment(i) == pytest.approx(events * weight / (1 - decay), rel=1e-3)
        variance = state.voltage_moment(i, i, central=True)
        assert variance == pytest.approx(events * weight**2 / (1 - decay**2), rel=1e-3)


def test_first_intervals_after_a_reset_near_threshold_equal_an_enumeration():
    sources = [Poisson(14000.0, 0.1, 0), Poisson(6000.0, -0.1, 0)]
    solved = ll.solve(Population([LIF(20.0, 15.0, 14.5)], sources), 1e-2).intervals(0, 0.4)
    counts = np.arange(-10, 15)
    voltages, masses, exact = np.array([14.5]), np.ones(1), []
    for _ in range(4):
        voltages = np.add.outer(voltages * np.exp(-0.005), 0.1 * counts).ravel()
        masses = np.outer(masses, skellam.pmf(counts, 1.4, 0.6)).ravel()
        exact.append(masses[voltages >= 15].sum() / 0.1)
        voltages, masses = voltages[voltages < 15], masses[voltages < 15]
    assert np.abs(solved.values - exact).max() <= min(3 * solved.error, 1e-2 * max(exact))


HARD = {
    "a low rate at a coarse step": Population.from_moments(
        [LIF(3.0, 11.4, 0.0, 2.0)], mu=1.0, sigma=3.8, h=0.07, dt=1.0
    ),
    "a reset just under threshold": Population.from_moments(
        [LIF(10.0, 15.0, 14.6, 2.0)], mu=10.5, sigma=2.1, h=0.05, dt=0.05
    ),
    "few heavy atoms beside threshold": Population(
        [LIF(12.0, 7.2, 7.1)], [Poisson(1960.0, 0.345, 0)], dt=1.0
    ),
    "sparse jumps on a drive": Population(
        [LIF(6.0, 15.0, 2.1, 2.0, drive=12.0)], [Poisson(40.0, 3.15, 0), Poisson(10.0, -3.15, 0)]
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_the_error_covers_the_distance_to_a_tighter_solve(name):
    loose, tight = ll.solve(HARD[name], tol=3e-3), ll.solve(HARD[name], tol=2e-4)
    assert abs(loose.rates - tight.rates) <= min(3 * loose.rates_error, 3e-3 * tight.rates)
    assert abs(loose.cv - tight.cv) <= min(3 * loose.cv_error, 3e-3 * tight.cv)


@pytest.mark.slow
def test_a_long_refractory_period_keeps_sharp_bursts():
    population = Population.from_moments([LIF(3.0, 13.8, 12.5, 8.0)], mu=17.0, sigma=2.0, h=0.02)
    state = ll.solve(population)
    covariance, intervals = state.covariance(0, 0, max_lag=16.0), state.intervals(0, 16.0)
    # Until a second interval fits in, the conditional rate is the interval density.
    expected = state.rates[0] * (1000 * intervals.values - state.rates[0])
    assert np.abs(covariance.values[161:] - expected).max() < 2e-3 * expected.max()


def test_results_do_not_depend_on_the_order_of_calls():
    population = paper_neurons(3, c=0.5, mu=[11.0, 12.0, 13.0])
    calls = [
        lambda s: s.covariance(0, 1).values,
        lambda s: s.third_cumulant(0, 1, 2, 2.0).values,
        lambda s: s.density(1, 2).values,
        lambda s: s.rates,
        lambda s: s.correlation_matrix().values,
    ]
    forward, backward = ll.solve(population, 1e-2), ll.solve(population, 1e-2)
    first, second = [call(forward) for call in calls], [call(backward) for call in calls[::-1]]
    for a, b in zip(first, second[::-1], strict=True):
        np.testing.assert_array_equal(a, b)


def test_an_interrupt_leaves_the_state_usable(monkeypatch):
    state, cycles, gmres = ll.solve(paper_neurons()), [], solver.gmres

    def interrupted(*arguments):
        cycles.append(1)
        if len(cycles) == 3:
            raise KeyboardInterrupt
        return gmres(*arguments)

    monkeypatch.setattr(solver, "gmres", interrupted)
    with pytest.raises(KeyboardInterrupt):
        state.covariance(0, 1)
    expected = ll.solve(paper_neurons()).covariance(0, 1).values
    np.testing.assert_array_equal(state.covariance(0, 1).values, expected)


@pytest.mark.slow
@pytest.mark.parametrize("floor", [None, 0.0])
def test_the_atom_at_the_foot_of_the_mesh_is_seen(floor):
    sources = [Poisson(1000.0, 7.6, 0), Poisson(0.0 if floor is None else 300.0, -9.0, 0)]
    population = Population([LIF(15.0, 15.0, 0.0, 1.0, v_min=floor)], sources)
    state, run = ll.solve(population), ll.simulate(population, 6e6, seed=1)
    assert abs(state.rates - run.rates) < 4 * run.rates_error + state.rates_error
