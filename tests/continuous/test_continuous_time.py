"""Results at dt=0 against closed forms, and against simulations on fine steps or without any.

The tabulated spectra are from the formulas of Lindner & Schimansky-Geier (2001), and of Droste &
Lindner (2017).
"""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from cases import CELL, SHOT_NOISE, paper_neurons, rms_z, slow, solved
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.integrate import cumulative_trapezoid

import lowrank_lif as ll

PAIR = paper_neurons(h=0, dt=0)


@pytest.fixture(scope="module")
def pair():
    return ll.solve(PAIR)


def white(cell, mu, sigma, count=1, c=0.0):
    return ll.solve(ll.Population.from_moments([cell] * count, mu, sigma, c, h=0, dt=0))


def test_the_table_for_white_noise(pair):
    assert pair.rates == pytest.approx(18.639515, rel=1e-4)
    assert np.all(abs(pair.rates - 18.639515) < pair.rates_error)
    power = pair.spectrum(0, 0, [10.0, 50.0, 200.0]).values
    assert power == pytest.approx([9.319793, 19.280822, 18.639500], rel=1e-3)
    assert pair.correlation(0, 1) == pytest.approx(0.7550, rel=1e-3)
    assert pair.population is PAIR


@pytest.mark.slow
def test_the_table_for_exponential_amplitudes():
    state = solved(SHOT_NOISE)
    assert state.rates[0] == pytest.approx(8.521042, rel=1e-3)
    assert state.spectrum(0, 0, [10.0, 50.0]).values == pytest.approx([7.440842, 8.379262], 1e-3)
    sources = [
        ll.Poisson(500.0, ll.Exponential(1.5), 0),
        ll.Poisson(200.0, ll.Exponential(-1.0), 0),
    ]
    both = ll.Population([ll.LIF(20.0, 10.0, 5.0, 2.0)], sources, 0)
    assert ll.solve(both).rates[0] == pytest.approx(42.449348, rel=1e-3)


@settings(max_examples=settings.default.max_examples // 2)
@given(
    tau_m=st.floats(5, 30),
    v_reset=st.floats(-5, 12),
    t_ref=st.just(0.0) | st.floats(0.02, 10),
    mu=st.floats(0, 35),
    sigma=st.floats(1, 8),
)
def test_rate_and_cv_are_siegerts(tau_m, v_reset, t_ref, mu, sigma):
    cell = ll.LIF(tau_m, 15.0, v_reset, t_ref)
    assume((rate := ll.diffusion.rate(cell, mu, sigma)) > 1e-4)
    state = white(cell, mu, sigma)
    assert state.rates[0] == pytest.approx(rate, rel=1e-3)
    assert state.cv[0] == pytest.approx(ll.diffusion.cv(cell, mu, sigma), rel=1e-3)


@pytest.mark.parametrize(
    ("mu", "sigma", "t_ref"), [slow(12, 5, 1.0), slow(7, 3, 0.0), (22, 2, 2.0371)]
)
def test_a_weak_correlation_is_that_of_linear_response(mu, sigma, t_ref):
    cell = replace(CELL, t_ref=t_ref)
    up, down = (white(cell, mu, sigma, 2, c).correlation(0, 1) for c in (2e-3, -2e-3))
    assert (up - down) / 4e-3 == pytest.approx(
        ll.diffusion.correlation_slope(cell, mu, sigma), 1e-3
    )


@pytest.mark.parametrize(
    ("cell", "drift"),
    [
        (replace(CELL, v_min=0.0), lambda v: -v),
        (replace(CELL, v_min=-3.0, drive=-6.0), lambda v: -v - 6),
        (ll.QIF(10.0, 0.0, 15.0, 40.0, 0.0, 1.234), lambda v: v * (v - 15) / 15),
        (ll.EIF(10.0, 0.0, 12.0, 2.0, 20.0, 0.0, 2.0), lambda v: 2 * np.exp(v / 2 - 6) - v),
        (ll.Neuron(lambda v: 0, 10.0, 15.0, 0.0), lambda v: 0 * v),
    ],
    ids=["floor at the reset", "floor", "QIF", "EIF", "perfect"],
)
def test_other_neurons_have_the_mean_passage_time_of_their_diffusion(cell, drift):
    v = np.linspace(-30.0 if cell.v_min is None else cell.v_min, cell.v_th, 200_001)
    potential = cumulative_trapezoid(2 * (drift(v) + 8) / 25, v, initial=0)
    inner = np.exp(-potential) * cumulative_trapezoid(np.exp(potential), v, initial=0)
    times = 2 * cell.tau_m / 25 * cumulative_trapezoid(inner, v, initial=0)
    right = 1000 / (cell.t_ref + times[-1] - np.interp(cell.v_reset, v, times))
    assert white(cell, 8.0, 5.0).rates[0] == pytest.approx(right, rel=1e-3)


def test_a_perfect_integrator_has_inverse_gaussian_intervals():
    found = white(ll.Neuron(lambda v: 0, 10.0, 15.0, 0.0, 1.37), 8.0, 5.0).intervals(0, 80.0)
    t = np.maximum(found.times - 1.37, 1e-9)
    right = 15 / np.sqrt(2 * np.pi * 2.5 * t**3) * np.exp(-((15 - 0.8 * t) ** 2) / (5 * t))
    assert found.times == pytest.approx(0.1 * np.arange(1, 801))
    assert found.values == pytest.approx(right, abs=1e-3 * right.max())


def test_the_voltage_has_the_density_of_the_diffusion(pair):
    found, v = pair.density(0), np.linspace(-20.0, 15.0, 70_001)
    flux = cumulative_trapezoid(np.exp(((v - 12) / 5) ** 2) * (v >= 0), v, initial=0)
    right = 2 * 18.639515 * 0.015 / 25 * np.exp(-(((v - 12) / 5) ** 2)) * (flux[-1] - flux)
    smooth = (abs(found.voltages) > 0.5) & (found.voltages < 14.5)
    assert found.voltages[-1] == 15.0
    assert found.values[smooth] == pytest.approx(
        np.interp(found.voltages[smooth], v, right), abs=2e-4
    )
    assert found.refractory == pytest.approx(0.018639515, rel=1e-3)
    assert pair.voltage_moment(0) == pytest.approx(np.trapezoid(v * right, v), rel=1e-3)


def test_bins_windows_and_spectra_tell_one_story(pair):
    for i in (0, 1):
        curve = pair.covariance(i, 0, 240.0, bin_width=2 / 3)
        assert curve.values.sum() * 2 / 3000 == pytest.approx(pair.count_cumulant(i, 0), rel=3e-3)
        assert curve.synchrony == pytest.approx(pair.rates[0] * (i == 0), rel=1e-3)
    counts = pair.spike_counts(12.3, [0]).cumulants(2)
    assert counts[0] == pytest.approx(0.0123 * 18.639515, rel=1e-3)
    assert counts[1] / counts[0] == pytest.approx(pair.fano_factor(0, 12.3), rel=2e-3)


def test_a_neuron_without_noise_has_its_exact_period():
    state = white(replace(CELL, t_ref=1.234), 20.0, 0.0)
    period = 1.234 + 15 * np.log(4)
    assert state.rates[0] == pytest.approx(1000 / period, rel=1e-9)
    assert state.fano_factor(0, period / 4) == pytest.approx(0.75)


@pytest.mark.slow
def test_a_strong_correlation_matches_a_simulation_on_fine_steps(pair):
    # Even these steps would lower the rate by 2 %, so the threshold makes up for their overshoot.
    cell = replace(CELL, v_th=15 - 0.5826 * 5 * np.sqrt(0.02 / 15))
    run = ll.simulate(replace(PAIR, neurons=[cell] * 2, dt=0.02), 3e6, seed=1)
    found, seen = (x.covariance(0, 1, 30.0, bin_width=1.0) for x in (pair, run))
    assert rms_z(found.values, seen.values, seen.error) < 1.4
    assert abs(found.values[30] - seen.values[30]) < 4 * seen.error[30]
    counted = run.correlation(0, 1, 100.0)
    assert abs(pair.correlation(0, 1, 100.0) - counted) < 4 * counted.error


def from_event_to_event(population, trials, duration, rng):
    """Simulate leaky neurons without a drive exactly, and return their spikes after 200 ms."""
    rates = np.array([source.rate / 1000 for source in population.sources])
    weights = np.array([[x.weight * (k in x.targets) for x in population.sources] for k in (0, 1)])
    cell, spikes = population.neurons[0], []
    now, voltages, free = np.zeros(trials), np.zeros((2, trials)), np.zeros((2, trials))
    while now.min() < duration:
        now = now + (wait := rng.exponential(1 / rates.sum(), trials))
        jumps = weights[:, rng.choice(len(rates), trials, p=rates / rates.sum())]
        voltages = (voltages * np.exp(-wait / cell.tau_m) + jumps) * (now >= free)
        neuron, trial = fired = np.nonzero(voltages >= cell.v_th)
        voltages[fired], free[fired] = 0.0, now[trial] + cell.t_ref
        spikes.append([trial, neuron, now[trial]])
    trial, neuron, time = np.hstack(spikes)
    trains = [
        [time[(trial == k) & (neuron == i) & (time < duration)] for i in (0, 1)]
        for k in range(trials)
    ]
    return ll.SpikeTrains.from_trials(trains, dt=0.001, t_start=200.0, t_stop=duration)


@pytest.mark.slow
def test_jumps_match_a_simulation_without_steps():
    population = ll.Population.from_moments([replace(CELL, t_ref=1.234)] * 2, 12, 5, 0.6, 0.7, dt=0)
    state = ll.solve(population, 3e-3)
    seen = from_event_to_event(population, 640, 8200.0, np.random.default_rng(1))
    assert np.all(abs(state.rates - seen.rates) < 4 * seen.rates_error)
    assert np.all(abs(state.cv - seen.cv) < 4 * seen.cv_error)
    found, counted = (x.covariance(0, 1, 20.0, bin_width=1.0) for x in (state, seen))
    assert rms_z(found.values, counted.values, counted.error) < 1.4
    assert found.synchrony == pytest.approx(
        counted.synchrony, abs=4 * (found.synchrony / 5120) ** 0.5
    )


@pytest.mark.slow
def test_a_refractory_period_off_the_steps_only_adds_its_time():
    sources = [ll.Poisson(900.0, 1.0, 0)]
    states = [
        ll.solve(ll.Population([replace(CELL, t_ref=t)], sources, 0), 3e-3) for t in (1, 1.13)
    ]
    assert 1000 / states[1].rates[0] - 1000 / states[0].rates[0] == pytest.approx(0.13, abs=5e-3)
    curves = [state.intervals(0, 400.0, bin_width=0.4) for state in states]
    means = [x.times @ x.values / x.values.sum() for x in curves]
    assert means[1] - means[0] == pytest.approx(0.13, abs=0.01)


@pytest.mark.slow
def test_filtered_noise_has_its_variance():
    cell = ll.LIF(10.0, 40.0, 0.0, tau_syn=4.0)
    state = ll.solve(ll.Population.from_moments([cell], 12.0, 5.0, h=0, dt=0), 3e-3)
    assert state.voltage_moment(0, 0, central=True) == pytest.approx(12.5 * 10 / 14, rel=3e-3)
    current = state.density(0, variable="synaptic")
    assert current.voltages @ current.values / current.values.sum() == pytest.approx(12.0, rel=3e-3)


def test_synchrony_is_unknown_where_shared_jumps_meet_white_noise():
    sources = [*paper_neurons(c=0.0, h=0).sources, ll.Poisson(100.0, 1.0, (0, 1))]
    state = ll.solve(ll.Population([CELL] * 2, sources, 0), 3e-2)
    assert np.isnan(state.covariance(0, 1, 5.0, bin_width=1.0).synchrony)


def test_it_is_saved_with_its_solutions(pair, tmp_path, monkeypatch):
    correlation = pair.correlation(0, 1)
    pair.save(tmp_path / "state")
    monkeypatch.delattr("lowrank_lif.joint.system.JointSystem.solver")
    for copy in (ll.load(tmp_path / "state"), pickle.loads(pickle.dumps(pair))):
        assert copy.population == PAIR and copy.correlation(0, 1) == correlation


@pytest.mark.parametrize(
    "ask",
    [
        lambda x: x.covariance(0, 1),
        lambda x: x.conditional_rate(0, 1),
        lambda x: x.third_cumulant(0, 1, 1),
        lambda x: x.moment(0, 1, times=[0, 1]),
        lambda x: x.joint(),
        lambda x: x.operator(),
        lambda x: x.voltages(0),
        lambda x: x.chain(0),
        lambda x: x.reduced(),
        lambda x: ll.solve(PAIR, rank=10),
        lambda x: ll.solve(PAIR, mesh=ll.Mesh.uniform(0.1, -10.0)),
        lambda x: ll.solve(replace(PAIR, synapses=[ll.Synapse(0, 1, 1.0)])),
        lambda x: ll.Population([ll.MarkovNeuron(lambda _: np.eye(1), 0)], dt=0),
        lambda x: ll.simulate(PAIR, 10.0),
        lambda x: ll.evolve([(PAIR, 10.0)]),
        lambda x: ll.convergence_study(PAIR, [5]),
    ],
)
def test_what_needs_steps_says_so(pair, ask):
    with pytest.raises(ValueError, match="dt=0"):
        ask(pair)


@pytest.mark.parametrize(
    "ask",
    [
        lambda: ll.solve(paper_neurons(h=0.005, dt=0)),
        lambda: ll.solve(PAIR).spectrum(0, 0, 1e7),
        lambda: ll.solve(paper_neurons(5, h=0, dt=0)).spike_counts(100.0),
        lambda: ll.solve(paper_neurons(c=-1.0, h=0, dt=0)).correlation(0, 1),
    ],
)
def test_what_is_out_of_reach_is_refused_before_any_pair_is_solved(ask, monkeypatch):
    monkeypatch.delattr("lowrank_lif.joint.system.JointSystem.solver")
    with pytest.raises(MemoryError, match="out of reach"):
        ask()


def test_a_limit_that_has_not_settled_warns(monkeypatch):
    monkeypatch.setattr("lowrank_lif.tuning.MAX_STEPS", 3)
    monkeypatch.setattr("lowrank_lif.convergence.time_steps.STEP_EVENTS", 500.0)
    with pytest.warns(ll.AccuracyWarning, match="time step"):
        assert ll.solve(paper_neurons(1, h=0.1, dt=0), 1e-4).rates_error[0] > 1e-4 * 18


@pytest.mark.slow
def test_a_weak_correlation_of_a_nearly_periodic_pair_is_not_lost_in_the_solvers_residual():
    cell = ll.LIF(4.96, 20.0, 0.0, 1.34)
    found = white(cell, 41.4, 1.3, 2, 1e-4).correlation(0, 1) / 1e-4
    assert found == pytest.approx(ll.diffusion.correlation_slope(cell, 41.4, 1.3), 3e-4)
