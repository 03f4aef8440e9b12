"""The NumPy simulator against stored runs, closed forms and a literal reading of the step rule."""

import json

import numpy as np
import pytest
from cases import DATA, slow
from scipy import stats

import lowrank_lif as ll
from lowrank_lif.reference.simulator.flow import DriftTable
from lowrank_lif.reference.simulator.inputs import Input, LookupSampler

CELL = ll.LIF(tau_m=15.0, v_th=15.0, v_reset=0.0, t_ref=1.0)
PAIR = ll.Population.from_moments([CELL, CELL], mu=12.0, sigma=5.0, c=0.9)


def assert_within_errors(found, expected, error):
    assert np.all(np.abs(found - np.asarray(expected)) < 4 * error)


@pytest.mark.parametrize(
    "case", [slow("pair_c09"), slow("pair_mu"), "pair_vth", slow("triple_c06")]
)
def test_stored_runs(case):
    stored = np.load(DATA / f"{case}.npz")
    run = ll.simulate(ll.Population.from_dict(json.loads(str(stored["case"]))), 1e6, seed=1)
    assert_within_errors(run.rates, stored["direct_rate"], run.rates_error)
    assert_within_errors(run.cv, stored["direct_cv"], run.cv_error)
    correlation = run.correlation(0, 1, window=2000)
    assert_within_errors(
        correlation, stored["direct_count_correlation_2s"][0, 1], correlation.error
    )
    covariance = run.covariance(0, 1, max_lag=50)
    z = (covariance.values - stored["direct_covariance_01"]) / covariance.error
    assert 0.85 < np.sqrt(np.mean(z**2)) < 1.25


def test_tables_draw_their_distribution_with_its_rare_values():
    p = np.array([0.7, 0.2995, 4e-4, 1e-4])
    drawn = LookupSampler(np.arange(4.0), p).draw(np.random.default_rng(0), 2_000_001)
    assert stats.chisquare(np.bincount(drawn.astype(int)), p * len(drawn)).pvalue > 1e-3


def test_input_has_the_moments_of_its_sources():
    sources = [
        ll.Poisson(20_000, (0.15, -0.4), (0, 1)),
        ll.Poisson(1e6, -0.01 * np.sqrt(2), 0),
        ll.Poisson(1e6, 0.01, 0),
        ll.Poisson(3000, ll.Exponential(0.5), (0, 1)),
        ll.MIP(5000, (0.3, 0.6), (0, 1), p_copy=0.4),
    ]
    population = ll.Population([CELL, CELL], sources)
    jumps = Input(population, np.zeros(2)).draw(np.random.default_rng(0), 400_000, 1)[0, :, :, 0]
    shared = 2 * 0.15 * -0.4 + 0.3 * 2 * 0.5**2 + 0.5 * 0.4**2 * 0.18
    np.testing.assert_allclose(jumps.mean(axis=0), population.mu / 150, atol=0.005)
    np.testing.assert_allclose(jumps.var(axis=0), population.sigma**2 / 150, rtol=0.02)
    assert np.cov(jumps.T)[0, 1] == pytest.approx(shared, abs=0.004)


def test_flow_is_that_of_the_quadratic_neuron():
    flow = DriftTable(ll.Neuron(lambda v: v**2, tau_m=1.0, v_th=30.0, v_reset=0.0), dt=0.1)
    start = np.array([-5000, -40, -3.21, 0.123, 7.7, 10.1, 29.9, np.nan])
    v = start.copy()
    flow.apply(v)
    np.testing.assert_allclose(v[:5], start[:5] / (1 - 0.1 * start[:5]), rtol=1e-5)
    assert np.all(v[5:7] > 1e50)
    assert np.isnan(v[7])


def literal_run(cell, sources, dt, trials, steps):
    """Rate and mean free voltage in each trial, by the step rule as the manual words it."""
    rng = np.random.default_rng(0)
    v, held = np.zeros(trials), np.zeros(trials)
    spikes, voltage = np.zeros(trials), np.zeros(trials)
    for step in range(-200, steps):
        for _ in range(4):
            half = np.minimum(v + dt / 8 * cell._drift(v) / cell.tau_m, 100)
            v = np.minimum(v + dt / 4 * cell._drift(half) / cell.tau_m, 100)
        events = [(rng.poisson(s.rate * dt / 1000, trials), s) for s in sources]
        g = [(-n * np.log(1 - s.weight), s.reversal) for n, s in events if s.reversal is not None]
        total = sum(size for size, _ in g)
        target = sum(size * reversal for size, reversal in g) / np.maximum(total, 1e-30)
        v = target + (v - target) * np.exp(-total)
        v = np.maximum(v + sum(n * s.weight for n, s in events if s.reversal is None), cell.v_min)
        fired = (v >= cell.v_th) & (held <= 0)
        free = (held <= 0) & ~fired
        v, held = np.where(free, v, cell.v_reset), np.where(fired, round(cell.t_ref / dt), held - 1)
        spikes += fired * (step >= 0)
        voltage += v * free * (step >= 0)
    return spikes / (steps * dt / 1000), voltage / steps


@pytest.mark.parametrize(
    "cell",
    [
        ll.LIF(10, 15, 3, t_ref=2, v_rest=-2, drive=4, v_min=0),
        slow(ll.EIF(10, v_rest=0, v_t=10, delta_t=2, v_th=20, v_reset=3, t_ref=2, v_min=0)),
    ],
    ids=["LIF", "EIF"],
)
def test_step_order_with_conductances_and_a_floor(cell):
    sources = [
        ll.Poisson(800, 0.06, 0, reversal=60),
        ll.Poisson(400, 0.3, 0, reversal=-8),
        ll.Poisson(300, -3.0, 0),
        ll.Poisson(500, 2.0, 0),
    ]
    rates, voltages = literal_run(cell, sources, dt=1.0, trials=900, steps=500)
    run = ll.simulate(ll.Population(cell, sources, dt=1.0), 2e6, seed=1)
    assert_within_errors(run.rates, rates.mean(), np.hypot(run.rates_error, rates.std() / 30))
    density = run.density(0, bins=1000)
    mean = density.values @ density.voltages * np.diff(density.voltages)[0]
    assert mean == pytest.approx(voltages.mean(), abs=5 * voltages.std() / 30)


def test_exponential_amplitudes_near_the_richardson_swarbrick_rate():
    cell, source = ll.LIF(20.0, 20.0, 0.0), ll.Poisson(100.0, ll.Exponential(5.0), 0)
    run = ll.simulate(ll.Population(cell, source), 2e6, seed=1)
    assert_within_errors(run.rates, 8.66878, run.rates_error)


def test_a_perfect_integrator_counts_to_threshold():
    cell = ll.Neuron(lambda v: 0, tau_m=10.0, v_th=1.0, v_reset=0.0)
    run = ll.simulate(ll.Population(cell, ll.Poisson(100, 0.1, 0), dt=0.5), 1e6, seed=1)
    # Ten events, and on average half a step's further events are lost in the reset.
    assert_within_errors(run.rates, 100 / (10 + 0.025), run.rates_error)
    assert_within_errors(run.cv, 0.1**0.5, run.cv_error)


@pytest.mark.filterwarnings("ignore:.*drive=10000")
def test_refractory_steps_and_the_shortest_interval():
    cells = [ll.LIF(10.0, 15.0, 0.0, t_ref=t_ref, drive=1e4) for t_ref in (0.0, 0.3, 2.04)]
    run = ll.simulate(ll.Population(cells), 44.0, warm_up=5.0, seed=1)
    np.testing.assert_allclose(run.rates, 1e4 / np.array([1, 4, 22]))
    np.testing.assert_array_equal(run.cv, 0)
    assert run.density(1).refractory == 1


def test_regular_neurons_are_stationary_from_the_first_step():
    population = ll.Population.from_moments(CELL, mu=25.0, sigma=1.5, h=0.05, dt=0.5)
    run = ll.simulate(population, 2000 * 15.0, trials=2000, seed=1)
    counts, _ = np.histogram(np.concatenate(run.spike_times(0)) + 0.25, 10, (0, 15))
    assert stats.chisquare(counts).pvalue > 1e-3


def test_a_neuron_slower_than_a_trial_has_the_cv_of_poisson_firing():
    run = ll.simulate(ll.Population(CELL, ll.Poisson(0.1, 20.0, 0), dt=1.0), 1.6e7, seed=1)
    assert run.duration / run.trials < 10_000
    assert_within_errors(run.rates, 0.1, run.rates_error)
    assert run.cv[0] == pytest.approx(1, abs=0.01)


def test_a_neuron_without_a_stationary_state_warns():
    cell = ll.Neuron(lambda v: 0, tau_m=10.0, v_th=15.0, v_reset=0.0)
    population = ll.Population(cell, ll.Poisson(100.0, -0.1, 0), dt=10.0)
    with pytest.warns(ll.AccuracyWarning, match="remember"):
        ll.simulate(population, 100.0, seed=1)


def test_densities():
    silent = ll.LIF(tau_m=15.0, v_th=50.0, v_reset=0.0)
    population = ll.Population.from_moments([CELL, silent, silent], 12.0, 5.0, c=0.6, dt=0.5)
    run = ll.simulate(population, 5e5, seed=1)
    single, joint = run.density(0), run.density(1, 2, bins=np.linspace(-10, 35, 91))
    assert single.refractory == pytest.approx(run.rates[0] * 1.5e-3, rel=0.05)
    assert single.values.sum() * np.diff(single.voltages)[0] == pytest.approx(1 - single.refractory)
    points = np.array(np.meshgrid(*joint.voltages, indexing="ij")).reshape(2, -1)
    variance = 25 / 30 / -np.expm1(-1 / 15)
    found = np.cov(points, aweights=joint.values.ravel())
    np.testing.assert_allclose(found, variance * np.array([[1, 0.6], [0.6, 1]]), rtol=0.04)
    with pytest.raises(ValueError, match="two different"):
        run.density(0, 0)


def test_the_seed_decides():
    a, b, c = (ll.simulate(PAIR, 300, seed=seed, warm_up=0).spike_times(0)[0] for seed in (1, 1, 2))
    assert np.array_equal(a, b)
    assert not np.array_equal(a, c)


@pytest.mark.parametrize(
    "bad",
    [
        {"duration": 0},
        {"duration": np.inf},
        {"engine": "brian"},
        {"seed": -1},
        {"trials": 0},
        {"trials": 10**6},
        {"warm_up": -1},
        {"population": CELL},
    ],
    ids=lambda bad: next(iter(bad)),
)
def test_bad_input(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        ll.simulate(**{"population": PAIR, "duration": 100.0, **bad})
