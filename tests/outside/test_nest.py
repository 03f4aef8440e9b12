"""The NEST engine, with the real NEST."""

import sys

import nest
import numpy as np
import pytest

import lowrank_lif as ll

CELL = ll.LIF(tau_m=10.0, v_th=15.0, v_reset=0.0, t_ref=2.04)


@pytest.mark.slow
def test_both_engines_agree():
    cells = [CELL, ll.LIF(20.0, -55.0, -62.0, t_ref=0.3, v_rest=-70.0, drive=6.0, v_min=-64.0)]
    sources = [
        ll.MIP(500.0, (3.0, 2.0), (0, 1), p_copy=0.6),
        ll.Poisson(300.0, (2.0, -1.5), (0, 1)),
        ll.Poisson(100.0, ll.Discrete([-4.0, 6.0], [0.6, 0.4]), (0, 1)),
        ll.Poisson(400.0, 0.5, 1),
    ]
    population = ll.Population(cells, sources, dt=0.5)
    theirs = ll.simulate(population, 6e5, seed=1, engine="nest", trials=2)
    ours = ll.simulate(population, 3e6, seed=1)
    assert np.all(
        abs(theirs.rates - ours.rates) < 4 * np.hypot(theirs.rates_error, ours.rates_error)
    )
    assert np.all(abs(theirs.cv - ours.cv) < 4 * np.hypot(theirs.cv_error, ours.cv_error))
    for statistic in (
        lambda run: run.covariance(0, 1, max_lag=20.0),
        lambda run: run.density(1, bins=np.linspace(-64.01, -55, 41)),
    ):
        a, b = statistic(theirs), statistic(ours)
        assert np.mean((a.values - b.values) ** 2 / (a.error**2 + b.error**2)) < 1.4**2
    assert theirs.density(0).refractory == pytest.approx(ours.density(0).refractory, rel=0.03)


def test_it_rounds_as_nest_does_quietly_and_leaves_the_kernel_alone(capfd):
    nest.ResetKernel()
    cell = nest.Create("iaf_psc_delta", params={"I_e": 500.0, "t_ref": 2.04})
    recorder = nest.Create("spike_recorder")
    nest.Connect(cell, recorder)
    capfd.readouterr()
    population = ll.Population(ll.LIF.from_nest(cell))
    runs = [ll.simulate(population, 100.0, engine=name, warm_up=0) for name in ("nest", "numpy")]
    assert capfd.readouterr() == ("", "")
    assert (nest.network_size, nest.biological_time) == (2, 0.0)
    nest.Simulate(100.0)
    interval = np.diff(recorder.events["times"])[-1]
    nest.ResetKernel()
    for run in runs:
        np.testing.assert_allclose(np.diff(run.spike_times(0)[0])[-3:], [interval] * 3)


def test_it_lists_what_nest_cannot_express():
    sources = [ll.Poisson(10.0, 0.1, 0, reversal=50.0), ll.Poisson(10.0, ll.Exponential(1.0), 0)]
    population = ll.Population(ll.QIF(10.0, 0.0, 10.0, 30.0, 0.0), sources, dt=0.0125)
    with pytest.raises(ValueError, match=r"QIF.*conductance.*amplitudes.*dt=0\.0125.*numpy"):
        ll.simulate(population, 100.0, engine="nest")


def test_it_says_that_currents_cannot_stand_beside_conductances():
    sources = [ll.Poisson(100.0, 1.0, 0), ll.Poisson(100.0, 0.1, 0, reversal=-5.0)]
    population = ll.Population(ll.LIF(10.0, 15.0, 0.0, 2.0, tau_syn=2.0), sources)
    with pytest.raises(ValueError, match="currents beside conductances"):
        ll.simulate(population, 100.0, engine="nest")


@pytest.mark.parametrize("t_ref", [2.0004, 2.0005, 2.0006, 1.9996, 0.3, 0.1 * 3, 2.04])
def test_from_nest_counts_the_refractory_steps_as_nest_does(t_ref):
    nest.ResetKernel()
    parameters = {"I_e": 500.0, "t_ref": t_ref}
    node, recorder = nest.Create("iaf_psc_delta", params=parameters), nest.Create("spike_recorder")
    nest.Connect(node, recorder)
    nest.Simulate(50.0)
    interval = np.diff(recorder.events["times"])[-1]
    for given in (node, parameters):
        assert ll.solve(ll.Population(ll.LIF.from_nest(given))).rates == pytest.approx(
            1000 / interval
        )
    nest.ResetKernel()


@pytest.mark.slow
def test_jumps_that_land_on_threshold_fire_in_both_engines(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", [*sys.path, tmp_path])  # a Path there is common, if ignored
    cells = [ll.LIF(10.0, v_th, -70.0, v_rest=-70.0) for v_th in (-54.9, -55.3, -54.8999)]
    population = ll.Population(cells, ll.Poisson(20.0, (15.1, 14.7, 15.1), (0, 1, 2)), dt=1.0)
    solved = ll.solve(population).rates
    assert solved[:2] == pytest.approx(-1000 * np.expm1(-0.02)) and solved[2] < 15
    for engine in ("numpy", "nest"):
        run = ll.simulate(population, 1e5, seed=1, engine=engine)
        assert np.all(abs(run.rates - solved) < 4 * run.rates_error)
