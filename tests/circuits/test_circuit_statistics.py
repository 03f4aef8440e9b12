"""Circuits of integrate-and-fire neurons against NEST, the simulator, and what must hold."""

import pickle
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
from cases import assert_matches_simulation, rms_z, simulations, slow, solved, stored
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

import lowrank_lif as ll
from lowrank_lif import testing

CELL = ll.LIF(20.0, 20.0, 10.0, 2.0)
few = settings(max_examples=settings.default.max_examples // 5, phases=[Phase.generate])


def circuit(*synapses, cells=(CELL, CELL), mu=18.0, sigma=5.0, c=0.3, h=0.1, dt=0.5):
    links = [ll.Synapse(*each) for each in synapses]
    return ll.Population.from_moments(cells, mu, sigma, c, h, dt=dt, synapses=links)


@pytest.mark.parametrize(
    "name",
    [
        "reciprocal",
        *map(slow, ("one_way", "long_delay", "one_step_delay", "autapse")),
        *map(slow, ("triple_circuit", "exp_circuit")),
    ],
)
def test_stored_cases(name):
    population, data = stored(name)
    state = ll.solve(population)
    curves = {(i, j): state.covariance(i, j) for i, j in combinations(range(len(population)), 2)}
    single = {"rate": state.rates, "cv": state.cv}
    if name == "reciprocal":
        single["serial_correlation"] = np.array([state.interval_correlation(i) for i in (0, 1)])
    for method in simulations(data):
        for key, values in single.items():
            expected, error = data[f"{method}_{key}"], data[f"{method}_{key}_se"]
            assert np.all(np.abs(values - expected) < 3 * error), key
        for (i, j), curve in curves.items():
            key = f"{method}_covariance_{i}{j}"
            assert rms_z(curve.values, data[key], data[f"{key}_se"]) < 1.3


def escaping(jump):
    chance = 1 / (1 + 80 * np.exp(-jump))
    return np.array([[1 - chance, 1 - chance], [chance, chance]])


EIF = ll.EIF(tau_m=20.0, v_rest=0.0, v_t=18.0, delta_t=2.0, v_th=30.0, v_reset=10.0, t_ref=2.0)
ADAPTING = replace(CELL, adaptation=ll.Adaptation(100.0, 2.0))
SIMULATED = {
    "conductances": circuit((0, 1, 0.05, 1.0, 70.0), (1, 0, 0.1, 1.5, -10.0), cells=[EIF, CELL]),
    "two synapses from one neuron": circuit((0, 1, 3.0, 1.0), (0, 1, -3.0, 4.0), (0, 1, 1.0, 1.0)),
    "no refractory time": circuit((0, 1, 3.0, 5.0), cells=[replace(CELL, t_ref=0.0)] * 2, mu=25.0),
    "adaptation": circuit((0, 1, 2.0, 1.0), (1, 0, -2.0, 3.0), cells=[ADAPTING, CELL], mu=21.0),
    "filtered conductance": ll.Population(
        [CELL, replace(CELL, tau_syn=(0.0, 5.0))],
        [ll.Poisson(750.0, 0.6, (0, 1)), ll.Poisson(1000.0, 0.6, 0), ll.Poisson(1000.0, 0.6, 1)],
        1.0,
        [ll.Synapse(0, 1, 0.1, 1.0, -10.0)],
    ),
    "chains beside voltages": replace(
        circuit((0, 1, 3.0, 2.0), (1, 0, 2.0, 1.0), h=0.25),
        neurons=[ll.MarkovNeuron(escaping, 1), CELL],
    ),
    "nearly a rhythm": circuit((0, 1, 9.0, 3.0), (1, 0, 9.0, 3.0), c=0.0),
    "two states": circuit((0, 1, -12.0, 0.5), (1, 0, -12.0, 0.5), mu=26.0, sigma=3.0, c=0.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SIMULATED)
def test_other_neurons_and_synapses_match_the_simulator(name):
    assert_matches_simulation(SIMULATED[name], 4e6)


@pytest.mark.slow
def test_voltages_intervals_and_counts_are_the_circuits_own():
    population = circuit((0, 1, 4.0, 3.0), (1, 0, -3.0, 1.0))
    state, run = ll.solve(population, 5e-3), ll.simulate(population, 2e6, seed=2)
    density = state.density(1, resolution=0.25)
    seen = run.density(1, bins=np.arange(4.125, 19.0, 0.25))
    expected = np.interp(seen.voltages, density.voltages, density.values)
    is_smooth = np.abs(seen.voltages - CELL.v_reset) > 1
    assert rms_z(expected[is_smooth], seen.values[is_smooth], seen.error[is_smooth]) < 1.4
    assert density.refractory == pytest.approx(5 * state.rates[1] * 0.5 / 1000, rel=2e-3)

    found, seen = state.intervals(0, 60.0), run.intervals(0, 60.0)
    assert rms_z(found.values[20:], seen.values[20:], seen.error[20:]) < 1.4
    found, seen = state.covariance(0, 0, 30.0), run.covariance(0, 0, 30.0)
    assert rms_z(found.values[80:], seen.values[80:], seen.error[80:]) < 1.4
    found, seen = state.third_moment(0, 1, 1, 8.0), run.third_moment(0, 1, 1, 8.0)
    is_seen = found.values > 0.1 * 18**3
    assert rms_z(found.values[is_seen], seen.values[is_seen], seen.error[is_seen]) < 1.4

    mean, variance = state.spike_counts(10.0).cumulants()[:2]
    fanos = np.array([state.fano_factor(i, 10.0) for i in (0, 1)])
    spreads = np.sqrt(fanos * state.rates / 100)
    assert mean == pytest.approx(state.rates.sum() / 100, rel=1e-3)
    shared = 2 * state.correlation(0, 1, 10.0) * spreads.prod()
    assert variance == pytest.approx(spreads @ spreads + shared, rel=2e-3)


def test_a_relay_repeats_its_input_after_the_delay():
    population = replace(circuit((0, 1, 25.0, 3.0)), sources=circuit(cells=[CELL]).sources)
    state = ll.solve(population)
    own, across = state.covariance(0, 0, 30.0).values, state.covariance(1, 0, 30.0).values
    assert state.rates[1] == pytest.approx(state.rates[0], rel=1e-3)
    assert np.abs(across[6:] - own[:-6]).max() < 1e-3 * own.max()


@pytest.mark.slow
def test_ripples_after_an_arrival_are_those_of_fine_bins():
    """A sender that fires at random is one more source, so one neuron on bins gives the answer."""
    cell, chance, width = ll.LIF(15.0, 20.0, 0.0, 2.0), 1e-3, 0.002
    sender = ll.MarkovNeuron(lambda jump: np.tile([[1 - chance], [chance]], 2), 1)
    sources = [ll.Poisson(3500.0, 0.4, 1), ll.Poisson(700.0, -0.4, 1)]
    population = ll.Population([sender, cell], sources, 0.1, [ll.Synapse(0, 1, -1.5, 0.7)])
    found = ll.solve(population).covariance(1, 0, 4.0).values[47:]

    centres = np.arange(-6 + width / 2, 20, width)
    places = (centres * np.exp(-0.1 / 15) - centres[0]) / width
    lower, size = places.astype(int), len(centres)
    counts = np.arange(-4, 7)
    law = stats.skellam.pmf(counts, 0.35, 0.07)
    law /= law.sum()

    def step(masses, held, arriving):
        shares = masses * (places - lower)
        moved = np.bincount(lower, masses - shares, size) + np.bincount(lower + 1, shares, size)
        moved[2999:3001] += held[-1] / 2
        after = np.zeros(size + 6000)
        for (count, p), (shift, q) in product(zip(counts, law, strict=True), arriving):
            after[2000 + 200 * count + shift :][:size] += p * q * moved
        after[2000] += after[:2000].sum()
        return after[2000:][:size], np.append(after[2000 + size :].sum(), held[:-1])

    state, usual = (np.full(size, 1 / size), np.zeros(21)), [(0, 1 - chance), (-750, chance)]
    for _ in range(1500):
        state = step(*state, usual)
    rate, state, right = state[1][0], step(*state, [(-750, 1.0)]), []
    for _ in found:
        right.append(1e8 * chance * (state[1][0] - rate))
        state = step(*state, usual)
    assert np.abs(found - right).max() < 2e-4 * np.abs(right).max()


@pytest.mark.slow
def test_a_senders_basis_keeps_its_slow_directions():
    """With rough Gramians, three levels agreed on a correlation that was 3e-3 too high."""
    cells = [
        ll.LIF(15.778412218395339, 20.0, 10.0, 2.0),
        ll.LIF(12.673868680870516, 20.0, 10.0, 1.0),
    ]
    rates = [(132876.04382241433, 121974.71985989463), (163199.74762981507, 154078.30730393162)]
    sources = [ll.Poisson(rates[i][k], (0.11, -0.11)[k], i) for i in (0, 1) for k in (0, 1)]
    population = ll.Population(cells, sources, 0.1, [ll.Synapse(0, 1, 1.738118113739327, 2.7)])
    found, right = (ll.solve(population, basis=x).correlation(0, 1) for x in (None, "full"))
    assert abs(found - right) < found.error


@pytest.mark.slow
def test_a_weak_synapse_without_shared_input_meets_tol():
    """Two levels of a few vectors agreed here, and both were off. Rounded numbers hide that."""
    cells = [ll.LIF(tau_m, 20.0, 0.0, 2.0) for tau_m in (16.180192732440382, 18.35913257315257)]
    sources = [
        ll.Poisson(28307.040518196492, 0.11, 0),
        ll.Poisson(3659.366082690868, -0.55, 0),
        ll.Poisson(23796.21730268194, 0.11, 1),
        ll.Poisson(3271.1059076457527, -0.55, 1),
    ]
    synapses = [
        ll.Synapse(0, 0, -0.5438888458302993, 2.0),
        ll.Synapse(0, 1, -0.33335020323765285, 4.5),
    ]
    population = ll.Population(cells, sources, 0.1, synapses)
    found = ll.solve(population).covariance(0, 1, 50.0).values
    right = ll.solve(population, basis="full").covariance(0, 1, 50.0).values
    assert np.abs(found - right).max() < 1e-3 * np.abs(right).max()


def test_a_weight_of_zero_changes_nothing():
    population = circuit((0, 1, 2.0, 1.0), (1, 1, 0.05, 3.0, -10.0))
    idle = replace(population, synapses=[replace(x, weight=0.0) for x in population.synapses])
    with_idle, without = ll.solve(idle, 1e-2), ll.solve(replace(population, synapses=()), 1e-2)
    assert np.array_equal(with_idle.rates, without.rates)
    assert np.array_equal(with_idle.covariance(0, 1).values, without.covariance(0, 1).values)


def test_a_vanishing_weight_changes_next_to_nothing():
    faint, without = ll.solve(circuit((0, 1, 1e-7, 3.0), (1, 0, 1e-7, 1.0))), ll.solve(circuit())
    np.testing.assert_allclose(faint.rates, without.rates, rtol=1e-3)
    found, right = (state.covariance(0, 1).values for state in (faint, without))
    assert np.abs(found - right).max() < 1e-3 * np.sort(right)[-2]


@pytest.mark.slow
@few
@given(testing.populations(2, models=ll.LIF, kinds="fixed"), st.floats(1, 3), st.integers(1, 8))
def test_a_synapse_leaves_what_is_upstream_alone_and_conserves_probability(pair, weight, steps):
    state = ll.solve(replace(pair, synapses=[ll.Synapse(0, 1, weight, steps * pair.dt)]), 1e-2)
    without = ll.solve(pair, 1e-2)
    assert state.rates[0] == without.rates[0] and state.rates[1] > without.rates[1]
    assert np.array_equal(state.covariance(0, 0).values, without.covariance(0, 0).values)
    # The same holds within the circuit's own solution, where nothing enforces it.
    joint, operator = state.joint(), state.operator()
    testing.check_marginal(joint, without.joint(0), [0], tol=1e-3)
    testing.check_distribution(joint)
    testing.check_conserves_probability(operator)


def test_the_joint_distribution_is_the_operators_fixed_point():
    state = ll.solve(circuit((0, 1, 3.0, 2.5), (1, 0, -3.0, 0.5)))
    testing.check_fixed_point(state.operator(), state.joint(), 1e-3)
    assert state.joint().shape == tuple(len(state.voltages(i)) for i in (0, 1))
    assert ll.solve(circuit((0, 1, 3.0, 4.0))).operator().ndim == 3


def test_a_statistic_takes_only_the_neurons_that_reach_it():
    ring = [(k, 2 + (k - 1) % 198, 1.0) for k in range(2, 200)]
    large = ll.solve(circuit((0, 1, 2.0, 1.5), (1, 2, 2.0, 1.5), *ring, cells=[CELL] * 200))
    found, right = large.covariance(0, 1), ll.solve(circuit((0, 1, 2.0, 1.5))).covariance(0, 1)
    assert np.array_equal(found.values, right.values)
    with pytest.raises(MemoryError, match=r"neurons \[2\] and the 199 that reach them, \[0, 1, 3,"):
        large.covariance(2, 2)
    with pytest.raises(MemoryError, match="too large a circuit"):
        _ = large.rates


@pytest.mark.slow
def test_a_chain_as_a_train_has_the_rates_of_a_simulation():
    population = circuit(*((k, k + 1, 3.0, 1.0) for k in range(4)), cells=[CELL] * 5)
    state, run = ll.solve(population, 1e-2), ll.simulate(population, 2e6, seed=1)
    assert np.all(np.abs(state.rates - run.rates) < 4 * run.rates_error + state.rates_error)
    train = state.joint()
    assert isinstance(train, ll.TensorTrain)
    testing.check_marginal(train, state.joint(0, 1), [0, 1], tol=1e-2)
    mean = train.contract({4: state.voltages(4)}).sum()
    density = run.density(4, bins=200)
    seen = density.values @ density.voltages * np.diff(density.voltages)[0]
    assert mean == pytest.approx(seen + density.refractory * CELL.v_reset, abs=0.03)


@pytest.mark.slow
def test_an_evolution_starts_and_ends_in_the_stationary_states():
    before, after = circuit((0, 1, 3.0, 4.0)), circuit((0, 1, -2.0, 1.0), (1, 0, 3.0, 3.0), mu=21.0)
    evolution = ll.evolve([(before, 5.0), (after, 300.0)], tol=1e-2)
    rates = evolution.rates.values
    np.testing.assert_allclose(rates[:, :10].T, [ll.solve(before).rates] * 10, rtol=1e-2)
    np.testing.assert_allclose(rates[:, -1], (end := ll.solve(after)).rates, rtol=1e-2)
    found, right = evolution.density(0, time=305.0, resolution=1.0), end.density(0, resolution=1.0)
    assert np.abs(found.values[-20:] - right.values[-20:]).max() < 1e-2 * right.values.max()


@pytest.mark.parametrize(
    "cell", [CELL, slow(replace(CELL, t_ref=0.0)), slow(replace(CELL, tau_syn=2.0))]
)
def test_from_voltages_a_relay_follows_its_sender(cell):
    sender = circuit(cells=[cell], mu=24.0)
    relay = replace(CELL, t_ref=0.0)
    population = ll.Population([cell, relay], sender.sources, 0.5, [ll.Synapse(0, 1, 25.0, 3.0)])
    rates = ll.evolve([(population, 30.0)], start=[16.0, 0.0], tol=1e-2).rates.values
    assert np.abs(rates[1] - np.append(np.zeros(6), rates[0, :-6])).max() < 1e-2 * rates.max()


@pytest.mark.slow
def test_a_first_stage_may_end_before_any_spike():
    population = circuit((0, 1, 2.0, 1.0), mu=16.0, h=0.5)
    short, long = (ll.evolve([(population, x)], 10.0, tol=1e-2).rates for x in (10.0, 50.0))
    assert np.abs(short.values - long.values[:, :20]).max() <= short.error + long.error


@pytest.mark.slow
def test_a_plane_of_moments_that_are_all_but_zero_ends():
    state = ll.solve(circuit((0, 1, 2.0, 1.0), mu=16.0, h=0.5), 1e-2)
    apart = state.third_moment(1, 0, 0, 3.0).values[:, 7:]
    assert np.abs(apart).max() < 1e-2 * state.rates[1] * state.rates[0] ** 2


@pytest.mark.slow
def test_a_filtered_relay_that_barely_fires_meets_a_loose_tol():
    cells, synapse = [CELL, replace(CELL, tau_syn=3.0)], ll.Synapse(0, 1, 30.0, 3.0)
    sent, repeated = ll.solve(
        ll.Population(cells, ll.Poisson(1800, 0.5, 0), 0.5, synapse), 0.03
    ).rates
    assert repeated == pytest.approx(sent, rel=0.03)


def test_a_saved_circuit_is_not_solved_again(tmp_path, monkeypatch):
    state = ll.solve(circuit((0, 1, 3.0, 4.0), (1, 0, 0.05, 1.0, -10.0)), 1e-2)
    before = state.covariance(0, 1)
    state.save(tmp_path / "circuit")
    monkeypatch.setattr("lowrank_lif.circuit.system.CircuitSystem.solve", None)
    for loaded in (ll.load(tmp_path / "circuit"), pickle.loads(pickle.dumps(state))):
        assert loaded.population == state.population
        assert np.array_equal(loaded.covariance(0, 1).values, before.values)


@pytest.mark.slow
def test_a_silent_neuron_sends_nothing_and_inhibition_alone_makes_no_spike():
    sources = [ll.Poisson(4000.0, 0.3, 0)]
    state = ll.solve(
        ll.Population([CELL] * 3, sources, 0.5, [ll.Synapse(1, 0, 5.0), ll.Synapse(0, 2, -2.0)]),
        1e-2,
    )
    alone = ll.solve(ll.Population([CELL], sources, 0.5), 1e-2).rates[0]
    np.testing.assert_allclose(state.rates, [alone, 0, 0], rtol=1e-2)
    assert not state.covariance(0, 2).values.any()
    assert state.voltage_moment(2) == pytest.approx(
        -2 * alone * 0.5e-3 / -np.expm1(-0.5 / 20), 1e-2
    )


def test_neurons_with_the_same_sender_and_nothing_else_are_copies():
    population = replace(
        circuit((0, 1, 25.0, 1.0), (0, 2, 25.0, 1.0), (2, 3, 25.0, 1.0), cells=[CELL] * 4),
        sources=circuit(cells=[CELL]).sources,
    )
    state = ll.solve(population, 1e-2)
    assert state.correlation(1, 2) == pytest.approx(1.0)
    assert state.covariance(3, 1, 2.0).values.argmax() == 6
    with pytest.raises(ValueError, match="always equal"):
        state.density(1, 2)
    with pytest.raises(ValueError, match="but not from the start"):
        ll.evolve([(population, 5.0)], start=[0.0, 0.0, 5.0, 0.0])


@pytest.mark.parametrize("noise", [False, True], ids=["rest or a rhythm", "one of several rhythms"])
def test_a_circuit_that_never_forgets_its_start_says_so(noise):
    population = circuit((0, 1, 30.0, 5.0), (1, 0, 30.0, 5.0), c=0.0)
    with pytest.raises(ll.AccuracyError, match="depends on how it started"):
        _ = ll.solve(population if noise else replace(population, sources=())).rates


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (lambda x: ll.solve(x).reduced(1), r"from the neurons \[0\]: name those too"),
        (lambda x: ll.solve(x).operator(1), r"from the neurons \[0\]: name those too"),
        (lambda x: ll.solve(circuit((0, 1, 1.0, 500.0))).rates, "each step of a delay takes one"),
        (
            lambda x: (
                ll.solve(circuit(*((k, k + 1, 1.0, 5.0) for k in range(6)), cells=[CELL] * 7)).cv
            ),
            r"neurons \[5\] and the 5 that reach them, \[0, 1, 2, 3, 4\]",
        ),
    ],
)
def test_what_a_circuit_does_not_have_is_refused(request_, message):
    with pytest.raises(ValueError, match=message):
        request_(circuit((0, 1, 2.0, 1.0)))


@pytest.mark.parametrize("options", [{"basis": "full"}, {"rank": 25}])
def test_a_basis_of_the_users_serves_a_circuit(options):
    population = circuit((0, 1, 2.0, 3.0))
    found, right = (
        ll.solve(population, **options).covariance(0, 1),
        solved(population).covariance(0, 1),
    )
    assert 0 < np.abs(found.values - right.values).max() < 1e-3 * right.values.max()
