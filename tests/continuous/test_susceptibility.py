"""Linear response against closed forms, the slope of the rate, and a sinusoidal input in time."""

from dataclasses import replace

import numpy as np
import pytest
from cases import CELL, SHOT_NOISE, paper_neurons, slow, slow_except, solved

import lowrank_lif as ll


def changed(population, source, amount):
    """The population with more drive, or with a higher rate of that source."""
    if source is None:
        return replace(
            population, neurons=[replace(x, drive=x.drive + amount) for x in population.neurons]
        )
    sources = list(population.sources)
    sources[source] = replace(sources[source], rate=sources[source].rate + amount)
    return replace(population, sources=sources)


def driven(cell, *more, dt=0.5):
    return ll.Population(
        [cell], [ll.Poisson(4000.0, 0.4, 0), ll.Poisson(1500.0, -0.5, 0), *more], dt
    )


def test_the_table_for_white_noise():
    found = ll.solve(paper_neurons(1, h=0, dt=0)).susceptibility(0, [10.0, 50.0, 200.0, -10.0])
    right = [3.874556 - 0.471921j, 2.160280 - 1.712833j, 0.916220 - 0.921325j, 3.874556 + 0.471921j]
    assert found.values == pytest.approx(right, rel=1e-3)
    assert found.unit == "Hz/mV" and found.error < 1e-3 * abs(right[0])


def test_a_nearly_periodic_neuron_gets_a_further_step():
    cell = ll.LIF(5.235654, 20.0, 0.0)
    state = ll.solve(ll.Population.from_moments([cell], 35.611047, 0.406523, h=0, dt=0))
    assert state.susceptibility(0, 500.0).values[0] == pytest.approx(11.36241 - 7.00721j, rel=1e-3)


@pytest.mark.slow
def test_the_table_for_exponential_amplitudes():
    """The voltage waits at its rest, where too few atoms of the amplitude hide the slope."""
    found = solved(SHOT_NOISE).susceptibility(0, [10.0, 50.0])
    assert found.values == pytest.approx([0.542125 - 0.362350j, 0.085453 - 0.220798j], rel=1e-3)


ADAPTING = replace(CELL, adaptation=ll.Adaptation(50.0, 2.0))
SLOPES = {
    "drive": (driven(CELL), None, 0.05),
    "inhibition": (driven(CELL), 1, 5.0),
    "EIF": (driven(ll.EIF(15.0, 0.0, 12.0, 2.0, 30.0, 0.0, 2.0)), None, 0.05),
    "conductance": (driven(CELL, ll.Poisson(300.0, 0.02, 0, reversal=-10.0)), 2, 5.0),
    "MIP": (driven(CELL, ll.MIP(200.0, ll.Exponential(0.7), 0, 0.4)), 2, 5.0),
    "a silent source": (driven(CELL, ll.Poisson(0.0, -25.0, 0)), 2, 0.1),
    "filtered drive": (driven(replace(CELL, tau_syn=3.0)), None, 0.05),
    "a silent filter": (
        ll.Population(
            [replace(CELL, tau_syn=(0, 3.0))],
            [ll.Poisson(2500.0, 0.4, 0), ll.Poisson(0.0, -2.0, 0)],
            0.5,
        ),
        1,
        2.0,
    ),
    "adapting": (driven(ADAPTING), 0, 5.0),
}


@pytest.mark.parametrize("name", slow_except(SLOPES, "drive", "inhibition", "adapting"))
def test_at_0_hz_it_is_the_slope_of_the_rate(name):
    population, source, step = SLOPES[name]
    rates = [ll.solve(changed(population, source, 4 * k * step), 2e-4).rates[0] for k in range(3)]
    slope = np.dot([-1.5, 2.0, -0.5], rates) / (4 * step)
    found = ll.solve(population).susceptibility(0, 0.0, source)
    assert found.values[0] == pytest.approx(slope, rel=5e-3)


@pytest.mark.parametrize(
    ("cell", "source", "size"),
    [
        (CELL, None, 0.1),
        slow(CELL, 1, 20.0),
        slow(replace(CELL, tau_syn=3.0), 0, 20.0),
        slow(ADAPTING, None, 0.1),
    ],
)
def test_it_is_the_response_to_a_sinusoid(cell, source, size):
    population, phases = driven(cell, dt=1.0), 2 * np.pi * np.arange(16) / 16
    period = [(changed(population, source, size * np.cos(phase)), 1.0) for phase in phases]
    rates = ll.evolve(period * 9, start=population).rates.values[0, -16:]
    right = rates @ np.exp(-1j * phases) / (8 * size)
    found = ll.solve(population).susceptibility(0, 62.5, source).values[0]
    assert found == pytest.approx(right, rel=5e-3)
    assert np.angle(found * np.sign(0.5 - (source == 1))) < -0.3  # it lags


def test_a_markov_neuron_responds_to_its_source():
    """It fires in each step that has an event, with the probability 1 − exp(−rate · dt)."""
    relay = ll.MarkovNeuron(lambda jump: np.tile([[jump == 0], [jump != 0]], 2), 1)
    state = ll.solve(ll.Population([relay, CELL], [ll.Poisson(500.0, 1.0, 0)], dt=1.0))
    assert state.susceptibility(0, [0.0, 100.0], 0).values == pytest.approx(np.exp(-0.5))
    assert state.susceptibility(1, 10.0, 0).values == 0
    with pytest.raises(ValueError, match="no drive"):
        state.susceptibility(0, 10.0)


@pytest.mark.parametrize(
    ("population", "source", "message"),
    [
        (paper_neurons(1, h=0), 0, "white noise"),
        (driven(CELL), 2, "does not exist"),
        (ll.Population([replace(CELL, drive=20.0)]), None, "clock"),
        (paper_neurons(synapses=[ll.Synapse(1, 0, 1.0)]), None, "synapse"),
    ],
)
def test_refusals(population, source, message):
    with pytest.raises(ValueError, match=message):
        ll.solve(population).susceptibility(0, 10.0, source)
