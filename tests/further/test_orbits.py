"""Adapting neurons without noise or with little, against their equations integrated by SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from cases import slow_except
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import lowrank_lif as ll

BURSTING = ll.EIF(
    10.0, -65.0, -50.0, 2.0, 0.0, -47.0, drive=11.0, adaptation=ll.Adaptation(90, 3, -1)
)
TONIC = ll.LIF(15.0, 15.0, 0.0, 2.0, drive=25.0, adaptation=ll.Adaptation(100.0, 2.0))
CELLS = {
    "bursts of four": (BURSTING, 0.1),
    "a quadratic burster": (
        ll.QIF(
            8.0, 0.0, 15.0, 40.0, 17.0, 1.0, drive=7.0, adaptation=ll.Adaptation(50.0, 2.0, 0.1)
        ),
        0.5,
    ),
    "self-excitation": (replace(TONIC, drive=20.0, adaptation=ll.Adaptation(30.0, -3.0, 0.3)), 0.5),
}


def integrated_intervals(cell, dt, count):
    """Return successive intervals (ms). A crossing counts at the end of its step."""
    own, w, found = cell.adaptation, 0.0, []
    top = min(cell.v_th, cell.v_t + 15 * cell.delta_t) if isinstance(cell, ll.EIF) else cell.v_th

    def slopes(_, state):
        pull = own.coupling * (state[0] - cell.v_rest)
        drift = cell._drift(np.minimum(state[:1], top + 1.0))[0]
        return (drift - state[1]) / cell.tau_m, (pull - state[1]) / own.tau

    def held(w, voltage, time):
        pull = own.coupling * (voltage - cell.v_rest)
        return pull + (w - pull) * np.exp(-time / own.tau)

    def crossing(_, state):
        return state[0] - top

    crossing.terminal = True
    for _ in range(count):
        start = [cell.v_reset, held(w, cell.v_reset, cell.t_ref)]
        path = solve_ivp(slopes, (0.0, 1e4), start, "LSODA", events=crossing, rtol=1e-8, atol=1e-8)
        time = np.ceil(path.t[-1] / dt) * dt
        w = held(path.y[1, -1], cell.v_th, time - path.t[-1]) + own.jump
        found.append(cell.t_ref + time)
    return np.array(found)


@pytest.mark.parametrize("name", slow_except(CELLS, "self-excitation"))
def test_spikes_without_input_are_those_of_the_orbit(name):
    cell, dt = CELLS[name]
    intervals = integrated_intervals(cell, dt, 160)[40:]  # whole bursts of up to six spikes
    state = ll.solve(ll.Population(cell, (), dt))
    assert state.rates[0] == pytest.approx(1000 / intervals.mean(), rel=2e-3)
    assert state.cv[0] == pytest.approx(intervals.std() / intervals.mean(), rel=3e-3, abs=1e-9)
    assert state.rates_error[0] < 1e-3 * state.rates[0]


@pytest.mark.slow
def test_the_other_statistics_of_bursts():
    intervals = integrated_intervals(BURSTING, 0.1, 160)[40:]
    state, times = ll.solve(ll.Population(BURSTING, ()), 1e-2), np.cumsum(intervals)
    serial = np.corrcoef(intervals, np.roll(intervals, 1))[0, 1]
    assert state.interval_correlation(0) == pytest.approx(serial, abs=5e-3)
    starts = times[0] + np.arange(0.05, times[100] - times[0], 0.1)
    counts = times.searchsorted(starts + 100.0) - times.searchsorted(starts)
    assert state.fano_factor(0, 100.0) == pytest.approx(counts.var() / counts.mean(), rel=1e-2)
    found = state.intervals(0, 100.0, bin_width=1.0)
    assert found.values[found.times < 20.0].sum() == pytest.approx(0.75, abs=1e-3)


@pytest.mark.slow
def test_the_period_in_continuous_time_has_a_closed_form():
    def overshoot(period):
        """The voltage less the threshold, one period after a spike of regular firing."""
        w, time = 2.0 * np.exp(-2.0 / 100) / -np.expm1(-period / 100), period - 2.0
        adapted = w * 100 / 85 * (np.exp(-time / 100) - np.exp(-time / 15))
        return -25.0 * np.expm1(-time / 15) - adapted - 15.0

    state = ll.solve(ll.Population(TONIC, (), dt=0))
    assert state.rates[0] == pytest.approx(1000 / brentq(overshoot, 3.0, 100.0), rel=1e-5)
    assert state.cv[0] == state.fano_factor(0) == 0


@pytest.mark.parametrize("v_th", [15.0, np.inf])
def test_a_neuron_that_stops_firing_rests_where_its_coupling_holds_it(v_th):
    cell = replace(TONIC, v_th=v_th, drive=13.0, adaptation=ll.Adaptation(30.0, 2.0, 0.3))
    state = ll.solve(ll.Population(cell, (), 0.5))
    assert state.rates[0] == 0 and state.voltage_moment(0) == pytest.approx(13.0 / 1.3, rel=1e-3)


@pytest.mark.slow
def test_the_simulator_weighs_the_upswing_in_the_step_of_a_spike():
    run = ll.simulate(ll.Population(BURSTING, ()), 16 * 700.0, trials=16, warm_up=400.0, seed=1)
    intervals = np.concatenate([np.diff(times)[:32] for times in run.spike_times(0)])
    assert 1000 / intervals.mean() == pytest.approx(55.325, rel=2e-3)


@pytest.mark.slow
def test_bursts_under_weak_noise():
    # 56.03 ± 0.04 Hz in 400 s of `examples/benchmarks/adapting_runs.py`.
    state = ll.solve(ll.Population(BURSTING, ll.WhiteNoise(0.1, 0)), 1e-2)
    assert state.rates[0] == pytest.approx(56.03, rel=1e-2)
