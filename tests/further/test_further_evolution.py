"""Neurons with further variables through stages, and at rest."""

from dataclasses import replace

import numpy as np
import pytest
from cases import CELL, rms_z

import lowrank_lif as ll

TOL, DT = 1e-2, 0.5
ADAPTS = replace(CELL, adaptation=ll.Adaptation(30.0, 2.0))


def driven(cell, mu):
    return ll.Population.from_moments([cell], mu=mu, sigma=5.0, c=0.0, h=0.5, dt=DT)


def mean_voltage(evolution):
    return evolution.joint(time=evolution.duration).to_dense() @ evolution.voltages(0)


def euler(stages, start, trials=20_000, parts=10):
    """Each step's rate, and its mean and lowest voltage, from (v, w) = (`start`, 0)."""
    rng, v, w, found = np.random.default_rng(0), np.full(trials, start), np.zeros(trials), []
    for population, duration in stages:
        cell, h = population.neurons[0], DT / parts
        for _ in range(round(duration / DT)):
            for _ in range(parts):
                v += h * (cell.drive - v - w) / cell.tau_m
                w += h * (cell.adaptation.coupling * v - w) / cell.adaptation.tau
            v += sum(x.weight * rng.poisson(x.rate * DT / 1000, trials) for x in population.sources)
            fired = v >= cell.v_th
            v[fired], w[fired] = cell.v_reset, w[fired] + cell.adaptation.jump
            found.append((fired.mean() * 1000 / DT, v.mean(), v.min()))
    return np.transpose(found)


@pytest.mark.parametrize(
    "cell",
    [replace(CELL, tau_syn=2.0), replace(CELL, adaptation=ll.Adaptation(30.0, 2.0, 0.2))],
    ids=["filter", "adaptation"],
)
def test_an_evolution_from_rest_agrees_with_simulated_trials(cell):
    population, trials = driven(cell, 22.0), 20_000
    rates = ll.evolve([(population, 40.0)], start=0.0, tol=TOL).rates.values[0]
    run = ll.simulate(population, 40.0 * trials, seed=1, trials=trials, warm_up=0.0)
    counts = np.bincount(np.rint(np.concatenate(run.spike_times(0)) / DT).astype(int), None, 80)
    expected = rates * DT / 1000 * trials
    assert rms_z(counts, expected, np.sqrt(np.abs(expected) + 1)) < 1.3


@pytest.mark.slow
def test_an_evolution_goes_through_silence_to_the_stationary_state():
    on, off = driven(ADAPTS, 18.0), ll.Population(ADAPTS, dt=DT)
    rates = ll.evolve([(on, 5.0), (off, 20.0), (on, 400.0)], tol=TOL).rates.values[0]
    assert rates[[0, -1]] == pytest.approx([ll.solve(on).rates[0]] * 2, rel=TOL)
    assert np.abs(rates[10:50]).max() < TOL * rates.max()


def test_the_adaptation_may_leave_its_stationary_range():
    cell = ll.LIF(10.0, 15.0, 0.0, drive=20.0, adaptation=ll.Adaptation(50.0, 0.0, 1.0))
    stages = [(ll.Population(cell, [ll.Poisson(2000.0, w, 0) for w in (0.5, -0.5)], DT), 40.0)]
    found, seen = ll.evolve(stages, -20.0, TOL).rates.values[0], euler(stages, -20.0)[0]
    assert found.reshape(-1, 10).mean(1) == pytest.approx(seen.reshape(-1, 10).mean(1), abs=3.0)


@pytest.mark.slow
def test_the_voltage_falls_after_a_stimulus_by_the_adaptation_that_is_left():
    cell = ll.LIF(10.0, 15.0, 0.0, adaptation=ll.Adaptation(100.0, 5.0))
    noise = [ll.Poisson(2000.0, w, 0) for w in (0.8, -0.8)]
    on, off = (ll.Population(replace(cell, drive=x), noise, DT) for x in (100.0, 0.0))
    _, mean, lowest = euler([(on, 200.0), (off, 20.0)], 0.0, 8000, 5)[:, -1]
    evolution = ll.evolve([(off, 20.0)], on, TOL)
    assert mean_voltage(evolution) == pytest.approx(mean, rel=TOL)
    assert evolution.voltages(0).min() < lowest


@pytest.mark.slow
def test_slow_inhibition_outlasts_the_excitation_that_balanced_it():
    cell = ll.LIF(10.0, 15.0, 0.0, 2.0, tau_syn=(0.0, 6.0))
    on = ll.Population(cell, [ll.Poisson(37e3, 0.2, 0), ll.Poisson(7e3, -1.0, 0)], DT)
    off = ll.Population(cell, [ll.Poisson(1e3, 0.2, 0)], DT)
    current, leak = -7 * DT * 10 / 6 / -np.expm1(-DT / 6), np.exp(-0.8)
    expected = ll.solve(on).voltage_moment(0) * leak + current * 1.5 * (leak - np.exp(-8 / 6))
    expected += 0.2 * DT * (1 - leak) / -np.expm1(-DT / 10)
    assert mean_voltage(ll.evolve([(off, 8.0)], on, TOL)) == pytest.approx(expected, rel=TOL)


def test_without_input_an_adapting_neuron_rests():
    coupled = replace(CELL, drive=10.0, adaptation=ll.Adaptation(50.0, 1.0, 0.5))
    state = ll.solve(ll.Population([ADAPTS, coupled], dt=DT), TOL)
    assert not state.rates.any() and state.voltage_moment(1) == pytest.approx(10 / 1.5)
    stages = [(driven(ADAPTS, 22.0), 30.0)]
    found, expected = (ll.evolve(stages, x, TOL).rates for x in (ll.Population(ADAPTS, dt=DT), 0.0))
    assert np.abs(found.values - expected.values).max() < TOL * expected.values.max()
