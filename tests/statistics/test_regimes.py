"""Populations far from the stored ones, against a simulation and with nothing tuned."""

import numpy as np
import pytest
from cases import CELL, assert_matches_simulation, paper_neurons, rms_z

import lowrank_lif as ll
from lowrank_lif import LIF, Poisson, Population

NEST_DEFAULT = LIF(tau_m=10.0, v_th=-55.0, v_reset=-70.0, t_ref=2.0, v_rest=-70.0)
BOTH = (0, 1)

REGIMES = {
    "low rate": paper_neurons(c=0.8, mu=2.0, sigma=7.0, h=0.5, dt=0.5),
    "mean-driven": paper_neurons(c=0.7, mu=[22.0, 25.0], sigma=2.0),
    "large weights": Population(
        [CELL, LIF(10.0, 12.0, 3.0)],
        [Poisson(200.0, 4.3, BOTH), Poisson(60.0, -5.0, BOTH), Poisson(90.0, 2.0, 0)],
        dt=0.5,
    ),
    "weights off any lattice, and per target": Population(
        [CELL, LIF(8.0, 14.0, 5.0, t_ref=0.3, v_rest=-2.0)],
        [
            Poisson(9000.0, (0.15, 0.31), BOTH),
            Poisson(1500.0, (-0.47, -0.61), BOTH),
            Poisson(800.0, 0.2137, 0),
            Poisson(700.0, 0.33, 1),
        ],
    ),
    "NEST's defaults": Population.from_moments(
        [NEST_DEFAULT] * 2, mu=12.0, sigma=5.0, c=0.8, h=1.0, g=4.0
    ),
    "opposite weights": Population(
        [CELL, CELL],
        [
            Poisson(3000.0, (0.5, -0.5), BOTH),
            Poisson(3000.0, (-0.5, 0.5), BOTH),
            Poisson(2000.0, 0.5, 0),
            Poisson(2000.0, 0.5, 1),
        ],
    ),
    "long refractory periods": Population.from_moments(
        [LIF(5.0, 15.0, 10.0, t_ref=12.0), LIF(5.0, 15.0, 10.0, t_ref=7.0)], 14.0, 5.0, c=0.8, h=0.3
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REGIMES)
def test_pair_agrees_with_simulation(name):
    assert_matches_simulation(REGIMES[name], duration=4e6 if name == "low rate" else 1e6)


def test_autocovariance_agrees_with_simulation():
    population = paper_neurons(1, c=0.0, mu=18.0)
    solved = ll.solve(population).covariance(0, 0, max_lag=40.0)
    seen = ll.simulate(population, 1e6, seed=2).covariance(0, 0, max_lag=40.0)
    likely = np.abs(solved.lags) > 8
    assert rms_z(solved.values[likely], seen.values[likely], seen.error[likely]) < 1.3
    refractory = (np.abs(solved.lags) > 0.05) & (np.abs(solved.lags) < 1.05)
    np.testing.assert_allclose(
        solved.values[refractory], -(ll.solve(population).rates[0] ** 2), 1e-3
    )


@pytest.mark.slow
def test_densities_agree_with_simulated_histograms():
    population = paper_neurons(mu=[10.0, 13.0])
    state, run = ll.solve(population), ll.simulate(population, 2e6, seed=3)
    one, two = state.density(0), state.density(0, 1)
    assert np.trapezoid(one.values, one.voltages) + one.refractory == pytest.approx(1, abs=1e-4)
    assert one.refractory == pytest.approx(state.rates[0] * 1.1e-3, rel=1e-3)
    inner = np.trapezoid(np.trapezoid(two.values, two.voltages[1]), two.voltages[0])
    assert inner + two.refractory == pytest.approx(1, abs=1e-3)

    edges = np.arange(-3.0, 15.1, 2.0)
    seen = run.density(0, 1, bins=edges)
    weights = [
        np.clip(np.minimum(v - edges[:-1, None], edges[1:, None] - v) / (v[1] - v[0]) + 0.5, 0, 1)
        * (v[1] - v[0])
        / 2.0
        for v in two.voltages
    ]
    binned = weights[0] @ two.values @ weights[1].T
    assert np.abs(binned - seen.values).max() < 0.03 * binned.max()
    assert two.refractory == pytest.approx(seen.refractory, rel=0.03)
