"""Each statistic of neurons with further variables: limits, closed forms and simulations."""

from dataclasses import replace

import numpy as np
import pytest
from cases import CELL, paper_neurons, rms_z, slow, slow_except

import lowrank_lif as ll
from lowrank_lif.neuron.level import Detail, Level
from lowrank_lif.neuron.protocol import Grid

TOL, DT = 1e-2, 0.5
FILTERS = replace(CELL, tau_syn=2.0)
ADAPTS = replace(CELL, adaptation=ll.Adaptation(30.0, 2.0, 0.2))


def driven(cells, mu=14.0, c=0.5):
    return ll.Population.from_moments(cells, mu=mu, sigma=5.0, c=c, h=0.5, dt=DT)


def sharing(cells, *events):
    """Half of each kind of event, (rate, weight) or (rate, weight, reversal), is shared."""
    groups = ((0, 1), 0, 1)
    sources = [ll.Poisson(r / 2, w, x, *rest) for r, w, *rest in events for x in groups]
    return ll.Population(cells, sources, DT)


def assert_near(found, seen):
    assert abs(found - seen) < 4 * seen.error + found.error


def assert_same_pair(first, second, tol):
    first, second = ll.solve(first, tol), ll.solve(second, tol)
    assert first.rates == pytest.approx(second.rates, rel=tol)
    assert first.cv == pytest.approx(second.cv, rel=tol)
    found, expected = (state.covariance(0, 1, 10.0).values for state in (first, second))
    assert np.abs(found - expected).max() < tol * expected.max()


@pytest.mark.slow
@pytest.mark.parametrize(("psc", "tol"), [("exp", 1e-3), ("alpha", 1e-2)])
def test_a_vanishing_filter_is_a_jump_that_leaks_for_one_step(psc, tol):
    plain, leaked = paper_neurons(c=0.5, h=0.5), np.exp(-0.1 / CELL.tau_m)
    filtered = replace(plain, neurons=[replace(CELL, tau_syn=1e-6, psc=psc)] * 2)
    plain = replace(plain, sources=[replace(s, weight=s.weight * leaked) for s in plain.sources])
    assert_same_pair(filtered, plain, tol)


def test_a_vanishing_adaptation_changes_nothing():
    faint = replace(CELL, adaptation=ll.Adaptation(30.0, 1e-5))
    assert_same_pair(driven([faint] * 2), driven([CELL] * 2), 3e-3)


EXCITES, INHIBITS = (2600.0, 0.5), (300.0, -1.0)
SIMULATED = {
    "unequal": driven([FILTERS, ADAPTS]),
    "beside a plain neuron": driven([CELL, replace(CELL, tau_syn=CELL.tau_m)]),
    "sparse": sharing([FILTERS] * 2, (250.0, 4.0)),
    "drawn": sharing([FILTERS, ADAPTS], (800.0, ll.Exponential(1.5))),
    "mip": ll.Population([FILTERS, ADAPTS], ll.MIP(2000.0, 0.8, (0, 1), p_copy=0.7), DT),
    "conductance": sharing([FILTERS] * 2, (2400.0, 0.01, 60.0)),
    "inhibition alone filtered": sharing([replace(CELL, tau_syn=(0, 5))] * 2, EXCITES, INHIBITS),
    "filter and adaptation": driven([replace(ADAPTS, tau_syn=2.0)] * 2, mu=18.0),
    "floor": driven([replace(FILTERS, v_min=-0.5, t_ref=0.0)] * 2),
    "quadratic": driven([ll.QIF(10.0, 0.0, 20.0, 50.0, 0.0, 1.0, tau_syn=2.0)] * 2, mu=8.0),
}


@pytest.mark.parametrize("name", slow_except(SIMULATED, "unequal"))
def test_pairs_agree_with_simulation(name):
    state, run = ll.solve(SIMULATED[name], TOL), ll.simulate(SIMULATED[name], 2e6, seed=1)
    assert np.all(np.abs(state.rates - run.rates) < 4 * run.rates_error + state.rates_error)
    assert np.all(np.abs(state.cv - run.cv) < 4 * run.cv_error + state.cv_error)
    solved, seen = state.covariance(0, 1, 20.0), run.covariance(0, 1, 20.0)
    assert rms_z(solved.values, seen.values, np.hypot(seen.error, solved.error / 2)) < 1.3
    assert_near(state.correlation(0, 1, window=100.0), run.correlation(0, 1, window=100.0))


@pytest.mark.slow
def test_the_other_statistics_agree_with_simulation():
    population = driven([FILTERS, ADAPTS, FILTERS], mu=17.0)
    state, run = ll.solve(population, TOL), ll.simulate(population, 6e6, seed=2)
    for statistic in (
        lambda x: x.third_cumulant(0, 1, 2, max_lag=3.0),
        lambda x: x.third_moment(1, 0, 1, max_lag=40.0),
        lambda x: x.covariance(1, 1, max_lag=60.0),
        lambda x: x.conditional_rate(0, 1, max_lag=20.0),
        lambda x: x.intervals(1, max_interval=100.0),
    ):
        found, seen = statistic(state), statistic(run)
        often = seen.error > 0.3 * np.median(seen.error)  # rare events have no fair error
        spread = np.hypot(seen.error, found.error / 2) * often
        assert rms_z(found.values, seen.values, spread) < 1.3
    assert_near(state.fano_factor(1, window=200.0), run.fano_factor(1, window=200.0))


def test_adaptation_anticorrelates_intervals_as_the_fano_factor_says():
    state = ll.solve(driven([ADAPTS], mu=20.0))
    serial = [state.interval_correlation(0, lag) for lag in range(1, 7)]
    assert serial[0] < -0.03
    fano = state.fano_factor(0)
    assert fano == pytest.approx(state.cv[0] ** 2 * (1 + 2 * sum(serial)), rel=3e-3)
    assert state.spectrum(0, 0, [0.0]).values == pytest.approx(fano * state.rates, rel=3e-3)


@pytest.mark.parametrize("t_ref", [0.0, 2.0, slow(30.0)])
def test_the_interval_density_has_the_rates_mean_and_the_cvs_spread(t_ref):
    state = ll.solve(driven([replace(ADAPTS, t_ref=t_ref)], mu=20.0))
    found = state.intervals(0)
    mean, square = (DT * found.values @ found.times**power for power in (1, 2))
    assert mean == pytest.approx(1000 / state.rates[0], rel=2e-3)
    assert np.sqrt(square / mean**2 - 1) == pytest.approx(state.cv[0], rel=1e-2)


def moments(density):
    weights = density.values * (spacing := np.diff(density.voltages)[0])
    mean = weights @ density.voltages
    # The smoothing spline adds a third of the squared spacing.
    return weights.sum(), mean, weights @ (density.voltages - mean) ** 2 - spacing**2 / 3


@pytest.mark.parametrize(("weight", "reversal"), [(0.5, None), (0.01, 60.0)])
def test_a_synaptic_variable_has_campbells_moments(weight, reversal):
    state = ll.solve(ll.Population(FILTERS, ll.Poisson(2000.0, weight, 0, reversal), DT), TOL)
    jump = (-np.log1p(-weight) if reversal else weight * CELL.tau_m) / FILTERS.tau_syn
    events, left = 2.0 * DT, np.exp(-DT / FILTERS.tau_syn)
    expected = 1.0, events * jump / (1 - left), events * jump**2 / (1 - left**2)
    assert moments(state.density(0, variable="synaptic")) == pytest.approx(expected, rel=TOL)


def test_the_mean_adaptation_follows_from_the_rate():
    state = ll.solve(driven([replace(CELL, adaptation=ll.Adaptation(30.0, 2.0))], mu=20.0), TOL)
    expected = 2.0 * state.rates[0] * DT / 1000 / -np.expm1(-DT / 30.0)
    mass, mean, _ = moments(state.density(0, variable="adaptation"))
    assert (mass, mean) == pytest.approx((1.0, expected), rel=TOL)


@pytest.mark.slow
def test_free_voltages_have_the_moments_of_filtered_shot_noise():
    cells = [ll.LIF(15.0, 60.0, 0.0, tau_syn=2.0), ll.LIF(10.0, 60.0, 0.0, tau_syn=4.0)]
    state, times = ll.solve(sharing(cells, (1000.0, 0.5)), TOL), DT * np.arange(2000)
    first, second = (
        0.5
        * x.tau_m
        / (x.tau_m - x.tau_syn)
        * (np.exp(-times / x.tau_m) - np.exp(-times / x.tau_syn))
        for x in cells
    )
    assert state.voltage_moment(0) == pytest.approx(DT * first.sum(), rel=TOL)
    assert state.voltage_moment(0, 0, central=True) == pytest.approx(DT * first @ first, rel=TOL)
    shared = DT / 2 * first @ second
    assert state.voltage_moment(0, 1, central=True) == pytest.approx(shared, rel=TOL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell",
    [
        ll.Neuron(lambda v: 0 * v, 10.0, 15.0, 0.0, adaptation=ll.Adaptation(100.0, 3.0)),
        ll.LIF(10.0, 15.0, 0.0, 2.0, drive=20.0, adaptation=ll.Adaptation(20.0, 1.0, 3.0)),
    ],
    ids=["no leak", "strong coupling"],
)
def test_unusual_adaptation_agrees_with_simulation(cell):
    state, run = ll.solve(population := driven([cell])), ll.simulate(population, 1e7, seed=1)
    assert abs(state.rates - run.rates) < 4 * run.rates_error + state.rates_error
    assert abs(state.cv - run.cv) < 4 * run.cv_error + state.cv_error


@pytest.mark.slow
def test_joint_distributions_and_counts():
    state = ll.solve(population := driven([FILTERS] * 2), 3e-2)
    joint = state.joint()
    ll.testing.check_distribution(joint, 3e-2)
    ll.testing.check_marginal(joint, state.joint(1), [1], 3e-2)
    product = state.voltage_moment(0, 1)
    assert joint.contract({k: state.voltages(k) for k in (0, 1)}) == pytest.approx(product, rel=TOL)

    evolution = ll.evolve([(population, 3.0)], tol=3e-2)
    later = evolution.joint(time=3.0).contract({k: evolution.voltages(k) for k in (0, 1)})
    assert later == pytest.approx(product, rel=TOL)

    pair, single = state.spike_counts(2.0), state.spike_counts(50.0, [0])
    assert pair.cumulants(2) == pytest.approx(
        [
            2e-3 * state.rates.sum(),
            4e-3
            * state.rates[0]
            * state.fano_factor(0, window=2.0)
            * (1 + state.correlation(0, 1, window=2.0)),
        ],
        rel=TOL,
    )
    mean, variance = single.cumulants(2)
    assert variance / mean == pytest.approx(state.fano_factor(0, window=50.0), rel=TOL)


@pytest.mark.slow
def test_intervals_that_lock_to_whole_steps_warn():
    cell = replace(CELL, drive=40.0, adaptation=ll.Adaptation(20.0, 2.0))
    population = ll.Population(cell, ll.WhiteNoise(0.02, 0), dt=DT)
    state, run = (
        ll.solve(population),
        ll.simulate(population, 5000.0, trials=1, warm_up=300.0, seed=1),
    )
    with pytest.warns(ll.AccuracyWarning, match="vary by less than a step"):
        rate = state.rates[0]
    assert abs(rate - 1000 / np.diff(run.spike_times(0)[0]).mean()) < state.rates_error[0]


def test_gramians_past_the_limit_are_refused(monkeypatch):
    monkeypatch.setattr(ll.tuning, "MAX_GRAMIAN_WORK", 1e6)
    with pytest.raises(MemoryError, match="Gramians of rank"):
        ll.solve(driven([FILTERS] * 2), TOL).covariance(0, 1)


@pytest.mark.slow
def test_jumps_keep_their_lattice_beside_a_filter_that_is_often_idle():
    cells = [
        ll.LIF(11.1, -50.0, -59.3, 1.0, -65.0, tau_syn=(0.0, 0.4)),
        ll.LIF(11.8, -50.0, -58.4, 1.0, -65.0, tau_syn=(0.0, 1.71)),
    ]
    sources = [
        ll.Poisson(rate, weight, targets)
        for weight, shared, own in ((0.969, 824.0, 1413.0), (-1.931, 110.0, 189.0))
        for rate, targets in ((shared, (0, 1)), (own, 0), (own, 1))
    ]
    found = ll.solve(ll.Population(cells, sources)).covariance(0, 1, 1.0).values[11:]
    # Hz², from cells narrower than a jump. Wider ones agree with each other, and are 3e-3 off.
    right = [4025.8, 3258.7, 2694.3, 2261.3, 1923.3, 1662.2, 1458.3, 1338.2, 1245.0, 1144.4]
    assert found == pytest.approx(right, abs=1.5e-3 * right[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lowrank_lif.AccuracyWarning")
def test_two_levels_find_the_peak_of_a_pair_that_shares_most_of_its_input(monkeypatch):
    monkeypatch.setattr(ll.tuning, "MAX_LEVELS", 2)  # it may stop there, as the two may agree
    adaptation = ll.Adaptation(23.5, 0.447, 0.24)
    cell = ll.LIF(17.1, -50.0, -65.3, 0.0, -65.0, drive=17.0, adaptation=adaptation)
    pair = ll.Population.from_moments([cell] * 2, 0.0, 3.2, 0.9, 0.128)
    # Hz², at a tenth of the tolerance. With the usual cell at threshold, it is 4e-3 short.
    assert ll.solve(pair).covariance(0, 1, 1.0).values[10] == pytest.approx(13305.8, rel=1.5e-3)


def test_a_neuron_that_fires_in_half_of_its_steps_agrees_with_simulation():
    cell = ll.LIF(15.0, 15.0, 0.0, tau_syn=2.0)
    population = ll.Population.from_moments([cell], 150.0, 15.0, 0.0, 0.5, dt=1.0)
    state, run = ll.solve(population, 3e-4), ll.simulate(population, 2e6, seed=1, warm_up=100.0)
    assert abs(state.rates[0] - run.rates[0]) < state.rates_error[0] + 4 * run.rates_error[0]


def test_a_slow_filter_that_is_rarely_fed_keeps_its_cell_at_rest_on_fine_levels():
    cell = ll.LIF(11.8, -50.0, -65.3, 2.0, -65.0, tau_syn=(0.0, 1.69))
    population = ll.Population([cell], [ll.Poisson(577.0, 2.09, 0), ll.Poisson(10.3, -3.93, 0)])
    engine, grid = ll.solve(population)._control.engine, Grid(-50.0, 1.0, 24)
    chains = (engine.chain(0, Level(aim, detail=Detail(widest=2.0))) for aim in (2.3e-6, 5.9e-7))
    coarse, fine = (chain.voltage.smoothed(grid, False) @ chain.stationary for chain in chains)
    assert np.abs(fine - coarse).max() < 3e-4 * fine.max()
