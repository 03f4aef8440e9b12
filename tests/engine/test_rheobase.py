"""Neurons whose drive only just makes them fire, against closed forms and simulation."""

import numpy as np
import pytest

import lowrank_lif as ll


def period(current, dt=0.1):
    """The steps between the spikes of NEST's default neuron."""
    drive = current * 10 / 250
    return round(2 / dt) + np.ceil(10 / dt * np.log(drive / (drive - 15)))


@pytest.mark.parametrize(
    ("current", "dt", "rate"),
    [
        (375.001, 0.1, 7.6687),
        (375.000025, 0.1, 5.9773),
        (375.00000001, 1.0, 4.0650),
        (376, 0.01, 16.3132),
    ],
)
def test_without_noise(current, dt, rate):
    state = ll.solve(ll.Population(ll.LIF.from_nest({"I_e": current}), dt=dt))
    steps = period(current, dt)
    assert (
        state.rates[0]
        == pytest.approx(1000 / dt / steps, rel=1e-12)
        == pytest.approx(rate, abs=1e-4)
    )
    assert state.cv[0] == 0
    intervals = state.intervals(0)
    assert intervals.times[intervals.values > 0] == pytest.approx([steps * dt])
    counts = (np.arange(steps) + round(300 / dt)) // steps
    assert state.fano_factor(0, 300.0) == pytest.approx(counts.var() / counts.mean())


def test_at_the_rheobase_it_never_fires():
    assert ll.solve(ll.Population(ll.LIF.from_nest({"I_e": 375.0}))).rates[0] == 0


def test_the_voltages_are_those_of_the_orbit():
    state = ll.solve(ll.Population(ll.LIF.from_nest({"I_e": 375.000025}), dt=1.0))
    rise = -70 - 15.000001 * np.expm1(-np.arange(period(375.000025, 1.0) - 2) / 10)
    orbit = np.append([-70.0, -70.0], rise)
    assert state.voltage_moment(0, 0, central=True) == pytest.approx(orbit.var(), rel=1e-3)


def test_a_quadratic_neuron_past_its_saddle_node():
    cell = ll.QIF(10.0, v_rest=0.0, v_t=10.0, v_th=30.0, v_reset=0.0, drive=2.5001)
    width = np.sqrt(10 * 1e-4)
    time = 100 / width * (np.arctan(25 / width) + np.arctan(5 / width))
    assert ll.solve(ll.Population(cell)).rates[0] == pytest.approx(1e4 / np.ceil(10 * time))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "weight", "excess"),
    [(1000.0, 1e-6, 0.0), (1000.0, 1e-4, -1e-3), (5.0, -1.0, 4e-5), (10.0, 0.01, 1e-4)],
    ids=["faint noise", "just below", "rare inhibition", "rare excitation"],
)
def test_with_little_noise(rate, weight, excess):
    cell = ll.LIF(10.0, -55.0, -70.0, 2.0, -70.0, drive=15 + excess)
    population = ll.Population(cell, ll.Poisson(rate, weight, 0), dt=1.0)
    state, run = ll.solve(population, 3e-3), ll.simulate(population, 1e7, seed=1, warm_up=6000.0)
    assert abs(state.rates - run.rates) < 4 * run.rates_error + state.rates_error
    assert abs(state.cv - run.cv) < 4 * run.cv_error + state.cv_error
