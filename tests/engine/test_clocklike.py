"""Neurons whose intervals jitter by less than a step, against the exact law of their voltage."""

import numpy as np
import pytest

import lowrank_lif as ll
from lowrank_lif.neuron.level import Level
from lowrank_lif.neuron.voltage.chain import VoltageChain

DT, EVENTS, WEIGHT = 0.1, 2.0, 2e-3
CELL = ll.LIF(5.0, 15.0, 0.0, 1.0, drive=20.0)
POPULATION = ll.Population([CELL], [ll.Poisson(1000 * EVENTS / DT, WEIGHT, 0)])
# From the release on, the voltage rises in every step, and gets to threshold in one of these.
FREE_STEPS = np.arange(66, 72)


def above_threshold(steps):
    """Invert the characteristic function of the free voltage, as Gil-Pelaez (1951) does."""
    left, waves = np.exp(-DT / CELL.tau_m * np.arange(steps + 1)), np.arange(0.5, 2000.0)
    mean = CELL.drive * (1 - left[-1]) - CELL.v_th
    jumps = np.expm1(1j * np.outer(waves, WEIGHT * left[:-1])).sum(axis=1)
    return 0.5 + np.sum(np.exp(EVENTS * jumps + 1j * waves * mean).imag / waves) / np.pi


@pytest.fixture(scope="module")
def intervals():
    """Their lengths in steps, and their probabilities."""
    return 10 + FREE_STEPS[1:], np.diff([above_threshold(steps) for steps in FREE_STEPS])


def test_statistics_of_its_spikes_meet_a_loose_tol_by_far(intervals):
    (steps, shares), state = intervals, ll.solve(POPULATION, tol=3e-2)
    rate = 1000 / DT / (period := steps @ shares)
    cv = np.sqrt((steps / period - 1) ** 2 @ shares)
    assert state.cv[0] == pytest.approx(cv, rel=1e-3)
    assert state.fano_factor(0) == pytest.approx(cv**2, rel=1e-3)

    frequencies = np.array([1.0, 127.0])
    phases = np.exp(2j * np.pi * np.outer(frequencies, steps) * DT / 1000) @ shares
    power = rate * ((1 + phases) / (1 - phases)).real
    np.testing.assert_allclose(state.spectrum(0, 0, frequencies).values, power, rtol=1e-3)

    found = state.covariance(0, 0, 10.0)
    after = found.values[found.lags > 0][steps - 1]
    np.testing.assert_allclose(after, rate * (1000 / DT * shares - rate), atol=1e-3 * after.max())


@pytest.mark.parametrize("window", [78, 158])
def test_independent_ones_are_counted_by_their_intervals(intervals, window):
    (steps, shares), sources = intervals, POPULATION.sources
    pair = ll.Population([CELL] * 2, [*sources, ll.Poisson(sources[0].rate, WEIGHT, 1)])
    # Each count is one of the two whole numbers beside its mean.
    whole, rest = divmod(window / (steps @ shares), 1)
    found = ll.solve(pair, tol=3e-2).spike_counts(window * DT).values[2 * int(whole) :]
    np.testing.assert_allclose(found[:3], np.convolve(*[[1 - rest, rest]] * 2), 1e-3)


@pytest.mark.slow
def test_the_rate_of_a_neuron_that_it_reaches_needs_no_exact_timing():
    noise = [ll.Poisson(3000.0, weight, 1) for weight in (0.5, -0.5)]
    cells, synapse = [CELL, ll.LIF(10.0, 15.0, 0.0, 1.0, drive=12.0)], ll.Synapse(0, 1, 0.3, DT)
    circuit = ll.Population(cells, [*POPULATION.sources, *noise], synapses=[synapse])
    right = ll.simulate(circuit, 5e5, seed=1, warm_up=200.0).rates
    np.testing.assert_allclose(ll.solve(circuit, tol=3e-2).rates, right, rtol=3e-2)


def test_a_quick_start_and_end_do_not_make_a_neuron_clocklike():
    cell = ll.QIF(10.0, 0.0, 10.0, 60.0, -50.0, drive=2.4)  # it lingers on the way
    state = ll.solve(ll.Population(cell, [ll.Poisson(1000.0, w, 0) for w in (0.2, -0.2)]), 3e-2)
    assert state.cv[0] == pytest.approx(0.687, rel=3e-2)


def test_cells_tell_how_far_they_blur_its_intervals(intervals):
    (steps, shares), chain = intervals, ll.solve(POPULATION)._control.engine.chain(0, Level(1e-3))
    on_cells = VoltageChain.first_passage(chain, 100)[steps - chain.dead_steps - 1]
    assert 0.05 < np.abs(on_cells - shares).sum() < chain.timing_error < 1
