"""Both simulators with synapses, against a plain loop, stored runs and each other."""

from dataclasses import replace
from itertools import combinations
from math import ceil, exp, log

import numpy as np
import pytest
from cases import rms_z, slow, stored
from scipy.integrate import solve_ivp

import lowrank_lif as ll
from lowrank_lif.reference.simulator.ensemble import Ensemble
from lowrank_lif.reference.simulator.warm_up import warm_up_steps

CELL = ll.LIF(tau_m=10.0, v_th=15.0, v_reset=0.0, t_ref=1.0)
# It fires in each step in which its input is 1 mV or more.
RELAY = ll.MarkovNeuron(lambda jump: [[jump < 1] * 2, [jump >= 1] * 2], 1)


def steps_of(run, neuron, trial=0):
    return np.round(run.spike_times(neuron)[trial] / run.dt).astype(int)


def slopes(time, state, cell, is_held):
    """The manual's equations, for V, the adaptation, and an excitatory and inhibitory filter."""
    v, w, *filters = state
    drift = cell.v_rest - v
    if isinstance(cell, ll.QIF):
        drift = (v - cell.v_rest) * (v - cell.v_t) / (cell.v_t - cell.v_rest)
    current, conductance = filters[0], filters[1] * (-10.0 - v)
    return [
        0.0 if is_held else (drift + cell.drive + current - w) / cell.tau_m + conductance,
        -w / cell.adaptation.tau if cell.adaptation else 0.0,
        *(-x / cell.tau_syn if cell.tau_syn else 0.0 for x in filters),
    ]


def plain_loop(population, start, steps):
    """Each neuron's spikes. Filtered conductances must have their reversal at −10 mV."""
    dt, spikes = population.dt, [[] for _ in population.neurons]
    states = [np.array([v, 0.0, 0.0, 0.0]) for v in start]
    for step in range(steps):
        for i, cell in enumerate(population.neurons):
            events = [
                x
                for x in population.synapses
                if x.post == i and step - round(x.delay / dt) in spikes[x.pre]
            ]
            jump = sum(x.weight for x in events if x.reversal is None)
            pulls = [(-log(1 - x.weight), x.reversal) for x in events if x.reversal is not None]
            total = sum(g for g, _ in pulls)
            if cell is RELAY:
                spikes[i] += [step] * (jump >= 1)
                continue
            is_held = bool(spikes[i]) and step - spikes[i][-1] <= ceil(cell.t_ref / dt)
            solved = solve_ivp(slopes, (0, dt), states[i], args=(cell, is_held), first_step=dt)
            state = states[i] = solved.y[:, -1]
            if cell.tau_syn:
                state[2:] += np.array([jump * cell.tau_m, total]) / cell.tau_syn
            elif not is_held:
                if total:
                    mean = sum(g * reversal for g, reversal in pulls) / total
                    state[0] = mean + (state[0] - mean) * exp(-total)
                state[0] += jump
            if state[0] >= cell.v_th:
                spikes[i].append(step)
                state[0] = cell.v_reset
                state[1] += cell.adaptation.jump if cell.adaptation else 0.0
    return spikes


def tonic(drive, **others):
    return replace(CELL, drive=drive, **others)


CIRCUITS = {
    "loops, autapses and multapses": (
        [tonic(30.0), tonic(19.0, t_ref=0.0), tonic(0.0)],
        [
            *[(0, 1, 3.0, 0.5), (0, 1, 1.5, 0.5), (0, 1, -2.0, 7.0), (1, 0, -4.0, 1.5)],
            *[(0, 0, 5.0, 1.0), (0, 0, 2.0, 1.5), (1, 2, 9.0, 31.0), (0, 2, 8.0, 0.5)],
            (2, 1, 0.0, 1.0),
        ],
    ),
    "conductances that meet": (
        [tonic(40.0), tonic(17.0, v_rest=-2.0)],
        [(0, 1, 0.4, 1.0, 40.0), (0, 1, 0.5, 1.0, -10.0), (0, 1, 3.0, 1.0), (1, 0, 0.3, 2.0, -5.0)],
    ),
    "filters and adaptation": (
        [tonic(40.0, adaptation=ll.Adaptation(30.0, 3.0)), tonic(16.0, tau_syn=3.0)],
        [(0, 1, 7.0, 1.0), (0, 1, 0.2, 2.5, -10.0), (1, 0, 0.3, 0.5, -10.0), (1, 1, -2.0, 0.5)],
    ),
    "a chain and a quadratic neuron": (
        [tonic(35.0), RELAY, ll.QIF(10.0, 0.0, 10.0, 25.0, 0.0, drive=9.0)],
        [(0, 1, 0.6, 1.0), (0, 1, 0.6, 1.0), (2, 1, 1.0, 0.5), (1, 2, 4.0, 2.0), (1, 0, -3.0, 4.0)],
    ),
}


@pytest.mark.parametrize("name", CIRCUITS)
def test_deterministic_circuits_fire_as_in_a_plain_loop(name):
    cells, synapses = CIRCUITS[name]
    population = ll.Population(cells, dt=0.5, synapses=[ll.Synapse(*x) for x in synapses])
    # With so many trials input is drawn for 32 steps at a time, and spikes fly across the cuts.
    trials, found = 1000, []
    ensemble = Ensemble(population, trials, np.random.default_rng(1))
    start = ensemble.voltages()
    for first, steps in ((0, 107), (107, 133)):
        ensemble.run(steps, lambda times, cells, first=first: found.append([first + times, cells]))
    times, fired = np.hstack(found)
    for trial in (0, 777):
        expected = plain_loop(population, start[:, trial], 240)
        assert min(map(len, expected)) >= 3
        assert [times[fired == i * trials + trial].tolist() for i in range(len(cells))] == expected


def test_conductances_of_synapses_and_sources_act_together():
    """A spike in every step is a conductance; so, all but exactly, are very many small events."""
    cells = [ll.LIF(1.0, 15.0, 0.0, drive=90.0), CELL]
    source = ll.Poisson(1e9, 1e-6, 1, reversal=12.0)
    population = ll.Population(cells, source, 0.5, ll.Synapse(0, 1, 0.5, 0.5, reversal=-10.0))
    ensemble = Ensemble(population, 100, np.random.default_rng(1))
    ensemble.run(50)
    total = 0.5 + log(2)
    mean = (0.5 * 12.0 - 10.0 * log(2)) / total
    expected = mean * (1 - exp(-total)) / (1 - exp(-total - 0.05))
    assert ensemble.voltages()[1].mean() == pytest.approx(expected, abs=3e-3)


@pytest.mark.parametrize(("engine", "seconds"), [("numpy", 500), slow("nest", 300)])
def test_a_stored_loop(engine, seconds):
    population, data = stored("reciprocal")
    trials = 500 if engine == "numpy" else 1
    run = ll.simulate(population, 1e3 * seconds, seed=1, engine=engine, trials=trials, warm_up=300)
    assert np.all(np.abs(run.rates - data["direct_rate"]) < 4 * run.rates_error)
    assert np.all(np.abs(run.cv - data["direct_cv"]) < 4 * run.cv_error)
    # The stored errors are scaled, since a bin with few events has no reliable one of its own.
    error = data["direct_covariance_01_se"] * np.sqrt(1 + data["direct_seconds"] / seconds)
    assert rms_z(run.covariance(0, 1, 50.0).values, data["direct_covariance_01"], error) < 1.2


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["one_way", "long_delay", "one_step_delay", "autapse", "triple_circuit"]
)
def test_circuits_that_were_stored_from_nest(name):
    population, data = stored(name)
    run = ll.simulate(population, 3e6, seed=1, warm_up=300.0, trials=1000)
    errors = np.hypot(run.rates_error, data["nest_rate_se"])
    assert np.all(np.abs(run.rates - data["nest_rate"]) < 4 * errors)
    for i, j in combinations(range(len(population)), 2):
        found, key = run.covariance(i, j, 50.0), f"nest_covariance_{i}{j}"
        z = (found.values - data[key]) / np.hypot(found.error, data[f"{key}_se"])
        assert np.sqrt(np.mean(z**2)) < 1.15 and np.abs(z).max() < 5


def test_the_warm_up_outlasts_the_delays_to_neurons_that_only_synapses_drive():
    synapses = [ll.Synapse(i, i + 1, 20.0, 300.0) for i in range(3)]
    population = ll.Population([CELL] * 4, ll.Poisson(400.0, 4.0, 0), 2.0, synapses)
    run = ll.simulate(population, 2e4, seed=1, trials=200)
    assert np.all(np.abs(run.rates - run.rates[0]) < 6 * run.rates_error[0]) and run.rates[0] > 20


@pytest.mark.slow
def test_the_warm_up_outlasts_spikes_that_go_round_a_loop():
    """Each spike comes back with probability 0.95, and no state of the neuron shows it."""

    def step(jump):
        fires = 0.95 if jump else 0.002
        return [[1 - fires] * 2, [fires] * 2]

    population = ll.Population(ll.MarkovNeuron(step, 1), (), 1.0, ll.Synapse(0, 0, 1.0, 20.0))
    run = ll.simulate(population, 1e5, seed=1, trials=2000)
    assert abs(run.rates[0] - 1000 * 0.002 / (1 - 0.95 + 0.002)) < 4 * run.rates_error[0]


def test_a_chain_that_only_synapses_move_is_not_taken_for_slow():
    def step(jump):
        leaves = 0.5 if jump else 1e-7
        return [[1 - leaves, leaves], [leaves, 1 - leaves]]

    cells = [CELL, ll.MarkovNeuron(step, 1)]
    population = ll.Population(cells, ll.Poisson(400.0, 4.0, 0), 2.0, ll.Synapse(0, 1, 1.0, 2.0))
    assert 100 < 2.0 * warm_up_steps(population, 1e4, np.random.default_rng(1)) < 2000


@pytest.mark.slow
def test_a_circuit_that_keeps_its_phases_is_warned_of():
    population = ll.Population([tonic(20.0)] * 2, (), 1.0, ll.Synapse(0, 1, 0.01))
    with pytest.warns(ll.AccuracyWarning, match=r"Neurons \[1\] still remember"):
        ll.simulate(population, 100.0, seed=1)


def test_a_synapse_without_weight_changes_nothing():
    population = ll.Population([CELL] * 2, ll.Poisson(400.0, 4.0, (0, 1)), 1.0)
    idle = replace(population, synapses=[ll.Synapse(0, 1, 0.0), ll.Synapse(1, 0, 0.0, 1.0, -9.0)])
    first, second = (ll.simulate(x, 500.0, seed=1) for x in (population, idle))
    np.testing.assert_array_equal(steps_of(first, 1), steps_of(second, 1))


@pytest.mark.parametrize("has_loop", [True, slow(False)])
def test_nest_delays_each_spike_by_the_same_steps(has_loop):
    synapses = [(0, 1, 9.0, 0.1), (0, 1, 9.0, 0.1), (1, 2, 20.0, 123.4), (0, 3, 20.0, 2.0)]
    synapses += [(3, 3, 20.0, 1.0)] * has_loop  # it arrives in the last refractory step
    cells = [tonic(20.0), CELL, CELL, CELL]
    population = ll.Population(cells, synapses=[ll.Synapse(*x) for x in synapses])
    run = ll.simulate(population, 600.0, seed=1, engine="nest", trials=2, warm_up=200.0)
    for trial in range(2):
        first = steps_of(run, 0, trial)
        assert len(first) > 15
        for neuron, delay in ((1, 1), (2, 1235), (3, 20)):
            expected = np.arange((first[0] + delay) % 149, 3000, 149)  # the period is 149 steps
            np.testing.assert_array_equal(steps_of(run, neuron, trial), expected)
    # Voltages are sampled at the same moments in all neurons: 1 is held one step after 0 is.
    moments, voltages = run._samples
    since = (moments - steps_of(run, 0)[0])[moments < 3000] % 149
    for neuron in range(2):
        is_held = np.isnan(voltages[neuron, moments < 3000])
        np.testing.assert_array_equal(is_held, (since >= neuron) & (since <= 10 + neuron))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("further", "up", "down"),
    [
        ({"tau_syn": (1.0, 4.0)}, (6.0, None), (-8.0, None)),
        ({"tau_syn": 1.0, "psc": "alpha"}, (6.0, None), (-8.0, None)),
        ({"tau_syn": (1.0, 4.0)}, (0.12, 60.0), (0.4, -10.0)),
    ],
    ids=["exp", "alpha", "conductance"],
)
def test_both_engines_agree_on_filtered_synapses(further, up, down):
    """Neuron 0 has its only inhibition from a synapse."""
    sources = [ll.Poisson(1500.0, up[0] / 6, i, up[1]) for i in range(2)]
    synapses = [ll.Synapse(0, 1, up[0], 2.0, up[1]), ll.Synapse(1, 0, down[0], 1.0, down[1])]
    population = ll.Population([replace(CELL, **further)] * 2, sources, 0.5, synapses)
    theirs = ll.simulate(population, 2e5, seed=1, engine="nest", warm_up=200.0)
    ours = ll.simulate(population, 6e5, seed=1, warm_up=200.0, trials=600)
    errors = np.hypot(theirs.rates_error, ours.rates_error)
    assert np.all(np.abs(theirs.rates - ours.rates) < 4 * errors)
    a, b = (run.covariance(0, 1, 20.0) for run in (theirs, ours))
    assert rms_z(a.values, b.values, np.hypot(a.error, b.error)) < 1.4


@pytest.mark.parametrize(
    ("cell", "synapse", "message"),
    [
        (CELL, (0.1, 1.0, -10.0), r"neurons\[1\] has conductance jumps that act at once"),
        (replace(CELL, tau_syn=(2.0, 0.0)), (-1.0,), r"neurons\[1\] filters only some"),
        (ll.QIF(10.0, 0.0, 10.0, 25.0, 0.0), (0.1, 1.0, 50.0), r"QIF.*synapses\[0\] has conduct"),
    ],
)
def test_synapses_that_nest_cannot_express_are_listed(cell, synapse, message):
    sources = ll.Poisson(400.0, 4.0, (0, 1))
    population = ll.Population([CELL, cell], sources, synapses=ll.Synapse(0, 1, *synapse))
    with pytest.raises(ValueError, match=message):
        ll.simulate(population, 100.0, engine="nest")
