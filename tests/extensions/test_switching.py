"""Input that switches: against a stored simulation, its limits, dense algebra and the simulator."""

import ast
import inspect
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from cases import CELL, DATA, rms_z, slow, solved
from scipy.linalg import expm
from scipy.stats import poisson

import lowrank_lif as ll

STORED = np.load(DATA / "up_down.npz")
CASE = json.loads(str(STORED["case"]))
UP_DOWN = ll.Switching.from_dict({key: CASE[key] for key in ("populations", "rates")})
DOWN, UP = UP_DOWN.populations
RATES = [[0, 10.0], [15.0, 0]]
moments = ll.Population.from_moments


def test_up_and_down_states_agree_with_the_stored_simulation():
    state = solved(UP_DOWN)
    found = {
        "rate": state.rates,
        "cv": state.cv,
        "covariance_01": state.covariance(0, 1, bin_width=1.0).values,
        "correlation_100ms": state.correlation(0, 1, 100.0),
    }
    right, errors = (np.hstack([STORED[f"direct_{k}{x}"] for k in found]) for x in ("", "_se"))
    assert rms_z(np.hstack(list(found.values())), right, errors) < 1.3


STATISTICS = {
    "rates": lambda s: s.rates,
    "cv": lambda s: s.cv,
    "covariance": lambda s: s.covariance(0, 1, 10.0).values[101:],
    "autocovariance": lambda s: s.covariance(0, 0, 10.0).values[101:],
    "fano_factor": lambda s: s.fano_factor(0, 50.0),
    "correlation_matrix": lambda s: s.correlation_matrix().values[0, 1],
    "coherence": lambda s: s.coherence(0, 1, [1.0, 30.0]),
    "intervals": lambda s: s.intervals(0, 60.0),
    "susceptibility": lambda s: s.susceptibility(0, [0.0, 30.0]),
    "count_cumulant": lambda s: s.count_cumulant(0, 0, 1),
    "density": lambda s: s.density(0, given=1, resolution=1.0).values[-12:],
    "voltage_correlation": lambda s: s.voltage_correlation(0, 1),
    "spike_counts": lambda s: s.spike_counts(1.0).values[:3],
}


@pytest.mark.parametrize("name", STATISTICS)
def test_equal_populations_give_the_plain_results(name):
    found, right = (
        np.asarray(STATISTICS[name](solved(x, 3e-3))) for x in (ll.Switching([UP] * 2, RATES), UP)
    )
    assert found == pytest.approx(right, abs=3e-3 * np.abs(right).max())


def test_slow_switching_tends_to_the_weighted_mixture():
    state, shares = ll.solve(ll.Switching([DOWN, UP], 1e-4 * np.array(RATES))), np.array([0.4, 0.6])
    rates = np.array([solved(x).rates[0] for x in (DOWN, UP)])
    assert state.rates == pytest.approx([shares @ rates] * 2, rel=1e-3)
    own = np.array([solved(x).covariance(0, 1, 5.0).values for x in (DOWN, UP)])
    mixed = shares @ own + shares @ rates**2 - (shares @ rates) ** 2
    assert state.covariance(0, 1, 5.0).values == pytest.approx(mixed, rel=2e-3)


def test_fast_switching_tends_to_the_averaged_input_as_the_step_shrinks():
    def miss(dt):
        each = [ll.Population(CELL, ll.Poisson(x, 1.0, 0), dt) for x in (400.0, 1600.0, 1000.0)]
        fast = ll.Switching(each[:2], [[0, 1e4 / dt], [1e4 / dt, 0]])
        return ll.solve(fast).rates[0] / ll.solve(each[2]).rates[0] - 1

    # What is left is the extra variance of one step's input, which goes with dt.
    coarse, fine = miss(0.5), miss(0.05)
    assert coarse > 0.01 and fine == pytest.approx(coarse / 10, abs=2e-3)


def tiring(jump):
    fires = 1 / (1 + np.exp(3 - jump))
    return np.array([[1 - fires, 0.3, 0], [0, 0.7, 1], [fires, 0, 0]])


def relay(jump):
    return np.outer([jump < 0.5, jump >= 0.5], [1.0, 1.0])


def chains(count):
    cells = [ll.MarkovNeuron(tiring, [2])] * count
    return [ll.Population(cells, ll.Poisson(x, 1.0, range(count)), 1.0) for x in (200.0, 1500.0)]


def test_the_hidden_chain_moves_first_as_in_dense_algebra():
    rates = np.array([[0, 100.0], [300.0, 0]])
    moves = expm((rates - np.diag(rates.sum(axis=0))) / 1000)
    step = sum(
        poisson.pmf(n, mean) * np.kron(np.kron(tiring(n), tiring(n)), np.diag(end) @ moves)
        for mean, end in zip((0.2, 1.5), np.eye(2), strict=True)
        for n in range(25)
    )
    masses = np.linalg.matrix_power(step, 2**10)[:, 0]
    first, second = (np.indices((3, 3, 2))[k].ravel() == 2 for k in (0, 1))
    later = [first @ np.linalg.matrix_power(step, k) @ (second * masses) for k in range(6)]
    state = ll.solve(ll.Switching(chains(2), rates), 1e-5)
    right = 1e6 * (np.array(later) - (first @ masses) ** 2)
    assert state.covariance(0, 1, 5.0).values[5:] == pytest.approx(right, abs=1e-5 * right[0])
    assert state.operator().to_dense() == pytest.approx(step, abs=1e-6)
    assert state.joint().to_dense() == pytest.approx(masses.reshape(3, 3, 2).sum(axis=2), abs=1e-5)


def adapting(jump, tau):
    return replace(CELL, adaptation=ll.Adaptation(tau=tau, jump=jump))


DIFFERENT = {
    "neurons and noise": [
        moments([CELL], 8.0, 4.0, h=0.5, dt=0.5),
        moments([replace(CELL, tau_m=8.0, drive=3.0, v_rest=1.0)], 12.0, 5.0, h=0, dt=0.5),
    ],
    "no input": [ll.Population(CELL, dt=0.5), moments([CELL], 14.0, 5.0, dt=0.5)],
    "chains": chains(1),
    "synapses": [
        moments([CELL] * 2, 12.0, 5.0, 0.2, dt=0.5, synapses=[ll.Synapse(*x)])
        for x in ((0, 1, 5.0, 1.5), (1, 0, -5.0, 1.0))
    ],
    "adaptation": [
        moments([adapting(*own)], mu, 5.0, dt=0.5) for own, mu in (((1, 50), 10), ((2, 80), 18))
    ],
    "filters": [
        ll.Population(replace(CELL, tau_syn=(2.0, 5.0), drive=8.0), sources, 0.5)
        for sources in ([ll.Poisson(1500, 0.5, 0)], [ll.Poisson(900, w, 0) for w in (1.0, -0.5)])
    ],
}


@pytest.mark.parametrize("name", [*list(DIFFERENT)[:2], *map(slow, list(DIFFERENT)[2:5])])
def test_populations_that_differ_agree_with_the_simulator(name):
    switching = ll.Switching(DIFFERENT[name], RATES)
    state, run = ll.solve(switching, 1e-2), ll.simulate(switching, 1e6, seed=1, warm_up=400.0)
    assert np.all(np.abs(state.rates - run.rates) < 4 * run.rates_error + state.rates_error)
    assert np.all(np.abs(state.cv - run.cv) < 4 * run.cv_error + state.cv_error)


def test_a_simulation_keeps_the_variables_that_only_one_population_drives():
    # The inhibitory current must decay, and not vanish, while the first population has its turn.
    free = [replace(x, neurons=replace(x.neurons[0], v_th=np.inf)) for x in DIFFERENT["filters"]]
    run = ll.simulate(ll.Switching(free, [[0, 200.0], [200.0, 0]]), 2e5, seed=1, warm_up=200.0)
    density = run.density(0, bins=200)
    mean = np.average(density.voltages, weights=density.values)
    assert mean == pytest.approx(8.0 + np.mean([x.mu[0] for x in free]), abs=0.1)


def test_a_reset_at_the_foot_of_the_range_is_no_error_of_the_range():
    each = [
        ll.Population(ll.LIF(10.0, 10.0, 0.0), ll.Poisson(x, 1.0, 0), 0.5) for x in (1e3, 1.2e3)
    ]
    assert ll.solve(ll.Switching(each, RATES), 1e-2).rates_budget[0].ranges < 1e-6


def test_a_sender_that_is_a_copy_in_one_population_keeps_its_own_synapse():
    cells, synapse = [ll.MarkovNeuron(relay, [1])] * 3, ll.Synapse(1, 2, 1.0, 1.0)
    together = ll.Population(cells, ll.Poisson(100.0, 1.0, (0, 1)), 1.0, synapse)
    apart = replace(together, sources=ll.Poisson(900.0, 1.0, 0))
    rates = ll.solve(ll.Switching([together, apart], RATES)).rates
    assert rates[2] == pytest.approx(rates[1], rel=1e-3) and rates[0] > 5 * rates[1]


def test_copies_in_every_population_count_as_one():
    each = [moments([CELL] * 2, mu, 5.0, 1.0, dt=0.5) for mu in (10.0, 14.0)]
    state = ll.solve(ll.Switching(each, RATES), 1e-2)
    assert state.correlation(0, 1, 20.0) == pytest.approx(1.0)
    with pytest.raises(ValueError, match="c = 1"):
        state.joint()


def test_each_neuron_gets_its_own_rank():
    with pytest.warns(ll.AccuracyWarning):
        rates = ll.solve(UP_DOWN, 1e-2, rank=(3, 25)).rates
    assert rates[1] == pytest.approx(solved(UP_DOWN).rates[1], rel=1e-2) != rates[0]


def test_a_generator_serves_as_rates():
    assert ll.Switching([DOWN, UP], [[-2.5, 4.0], [2.5, -4.0]]) == UP_DOWN


def test_it_is_saved_pickled_and_written_to_json(tmp_path):
    (state := ll.solve(UP_DOWN, 1e-2)).save(tmp_path / "state")
    for again in (ll.load(tmp_path / "state"), pickle.loads(pickle.dumps(state))):
        assert again.population == UP_DOWN and again.rates == pytest.approx(state.rates, rel=1e-9)
    (tmp_path / "text").write_text(UP_DOWN.to_json(), "utf-8-sig")
    assert ll.Switching.from_json(tmp_path / "text") == UP_DOWN != ll.Switching([DOWN, UP], RATES)


def test_two_functions_of_one_name_are_both_restored(tmp_path):
    steps = [lambda jump: tiring(jump), lambda jump: tiring(jump + 1)]
    each = [replace(chains(1)[0], neurons=ll.MarkovNeuron(x, [2])) for x in steps]
    (state := ll.solve(ll.Switching(each, RATES))).save(tmp_path / "state")
    again = ll.load(tmp_path / "state", custom={"step": steps[0], "step_2": steps[1]})
    assert again.rates == pytest.approx(state.rates)


@pytest.mark.parametrize(
    ("populations", "rates", "message"),
    [
        ([DOWN, UP], [[0, 1.0]], r"shape \(1, 2\)"),
        ([DOWN, UP], [[0, -1.0], [1.0, 0]], r"rates\[0, 1\]"),
        ([DOWN, UP], [[0, np.nan], [1.0, 0]], "finite"),
        ([DOWN, UP], np.zeros((2, 2)), "never forgets"),
        ([], [], "empty"),
        ([DOWN, replace(UP, dt=0.2)], RATES, r"populations\[1\] has dt"),
        ([DOWN, moments([CELL], 9.0, 5.0)], RATES, "has 1 neurons"),
        ([DOWN, replace(UP, neurons=[replace(CELL, v_th=16.0)] * 2)], RATES, "v_th=16"),
        ([replace(UP, dt=0)] * 2, RATES, "needs time steps"),
    ],
)
def test_bad_descriptions_are_refused(populations, rates, message):
    with pytest.raises(ValueError, match=message):
        ll.Switching(populations, rates)


def test_what_does_not_take_it_says_so():
    with pytest.raises(ValueError, match="NEST"):
        ll.simulate(UP_DOWN, 100.0, engine="nest")
    with pytest.raises(ValueError, match="own basis"):
        ll.solve(UP_DOWN, basis="eigen")
    with pytest.raises(ValueError, match="sources of its own"):
        solved(UP_DOWN).susceptibility(0, [1.0], source=0)
    with pytest.raises(TypeError, match="Composite"):
        ll.evolve([(UP, 1.0)], solved(UP_DOWN))


def test_it_is_short_and_uses_no_private_member():
    source = inspect.getsource(inspect.getmodule(ll.Switching))
    members = {x.attr for x in ast.walk(ast.parse(source)) if isinstance(x, ast.Attribute)}
    assert len(source.splitlines()) < 80 and {x for x in members if x[0] == "_"} == {"__init__"}
