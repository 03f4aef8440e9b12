"""A neuron of the user's own: closed forms, other neurons beside it, files, and bad input."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from cases import CELL, assert_matches_simulation
from dense import Dense
from scipy import stats
from scipy.special import expit

import lowrank_lif as ll


def binary(jump):
    up = expit(2 * jump - 3)
    return np.array([[1 - up, 0.6], [up, 0.4]])


def adapting(jump):
    """States (fatigue, fired). A spike raises the fatigue, which makes the next less likely."""
    matrix = np.zeros((6, 2, 6, 2))
    for level in range(6):
        fires = expit(2 * jump - 1.5 - 1.2 * level)
        matrix[min(level + 1, 5), 1, level] += fires
        matrix[level, 0, level] += 0.95 * (1 - fires)
        matrix[max(level - 1, 0), 0, level] += 0.05 * (1 - fires)
    return matrix.reshape(12, 12)


def threshold(level):
    return ll.MarkovNeuron(lambda jump: np.eye(2)[[int(jump >= level)] * 2].T, 1)


def counter(size):
    return ll.MarkovNeuron(lambda jump: np.roll(np.eye(size), round(jump), axis=0), 0)


BINARY, ADAPTING = ll.MarkovNeuron(binary, [1]), ll.MarkovNeuron(adapting, range(1, 12, 2))


def together(*neurons, private=600.0):
    sources = [ll.Poisson(600.0, 0.9, range(len(neurons)))]
    sources += [ll.Poisson(private, 0.7, i) for i in range(len(neurons))]
    return ll.Population(neurons, sources, dt=0.5)


@pytest.mark.slow
def test_adaptation_makes_intervals_correlate_and_the_fano_factor_follow():
    state = ll.solve(together(ADAPTING), 1e-6)
    correlations = [state.interval_correlation(0, lag) for lag in range(40)]
    assert correlations[0] == 1 and correlations[1] < -0.01
    assert state.fano_factor(0) == pytest.approx(state.cv[0] ** 2 * (2 * sum(correlations) - 1))
    assert state.interval_correlation(0, 10**15) == pytest.approx(0, abs=1e-12)
    trials = [np.diff(x) for x in ll.simulate(state.population, 4e6, seed=1).spike_times(0)]
    pairs = np.hstack([[intervals[1:], intervals[:-1]] for intervals in trials])
    assert 4 / np.sqrt(pairs.shape[1]) < abs(correlations[1])
    assert np.corrcoef(pairs)[0, 1] == pytest.approx(
        correlations[1], abs=4 / np.sqrt(pairs.shape[1])
    )


def test_a_voltage_neuron_renews():
    state = ll.solve(together(CELL))
    assert (state.interval_correlation(0), state.interval_correlation(0).error) == (0, 0)
    assert state.cv[0] ** 2 == pytest.approx(state.fano_factor(0), rel=2e-3)
    with pytest.raises(ValueError, match="like a clock"):
        ll.solve(ll.Population(replace(CELL, drive=20.0))).interval_correlation(0)
    with pytest.raises(ValueError, match="never fires"):
        ll.solve(ll.Population(CELL)).interval_correlation(0)
    with pytest.raises(TypeError, match="lag"):
        state.interval_correlation(0, 1.5)


def test_the_cv_of_a_very_low_rate_keeps_its_digits():
    rare = ll.MarkovNeuron(lambda _: [[1 - 1e-11, 0.5], [1e-11, 0.5]], 1)
    # Half of the intervals are one step, and the rest are exponential and far longer.
    assert ll.solve(ll.Population(rare)).cv[0] == pytest.approx(np.sqrt(3), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("neurons", [(ADAPTING, BINARY), (CELL, ADAPTING)], ids=["two", "mixed"])
def test_it_matches_a_simulation(neurons):
    assert_matches_simulation(together(*neurons), 4e5, max_lag=5.0)


def test_equal_chains_under_equal_input_are_no_copies():
    population = together(BINARY, BINARY, private=0.0)
    expected = Dense(population).covariance(0, 1, [0]) * 2000**2
    assert ll.solve(population).covariance(0, 1, 0.0).values == pytest.approx(expected, rel=1e-4)


def test_many_chains_go_as_a_train():
    state = ll.solve(together(*[BINARY] * 24), 1e-2)
    joint, pair = state.joint(), Dense(together(BINARY, BINARY)).stationary
    assert isinstance(joint, ll.TensorTrain)
    assert joint.marginal(0, 23).to_dense().ravel() == pytest.approx(pair, abs=3e-3)


@pytest.mark.slow
def test_a_step_that_is_discontinuous_in_drawn_input():
    sources = [ll.Poisson(500.0, ll.Exponential(0.8), (0, 1))]
    state = ll.solve(ll.Population([threshold(1.3), threshold(2.9)], sources, dt=1.0), 3e-3)
    counts = np.arange(1, 30)
    low, high = (
        stats.poisson.pmf(counts, 0.5) @ stats.gamma.sf(x / 0.8, counts) for x in (1.3, 2.9)
    )
    assert state.rates == pytest.approx([1000 * low, 1000 * high], rel=3e-3)
    assert state.covariance(0, 1, 0.0).synchrony == pytest.approx(1000 * high, rel=3e-3)


def test_jumps_that_add_up_to_a_threshold_reach_it():
    population = ll.Population(threshold(2.1), ll.Poisson(2000.0, 0.7, 0), dt=1.0)
    expected = 1000 * stats.poisson.sf(2, 2.0)
    assert ll.solve(population).rates[0] == pytest.approx(expected)
    assert ll.simulate(population, 2e4, seed=1).rates[0] == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("basis", ["balanced", "eigen", "right_singular", np.eye(12)], ids=range(4))
def test_any_basis_of_full_rank_is_exact(basis):
    population = together(ADAPTING, ADAPTING)
    state, rank = ll.solve(population), 6 if isinstance(basis, str) and basis == "eigen" else 12
    if rank == 6:  # the step forgets whether it has just fired, so half of its eigenvalues are 0
        assert ll.solve(population, basis=basis, rank=rank).rates == pytest.approx(state.rates)
        return
    reduced = ll.solve(population, basis=basis, rank=rank)
    expected = state.covariance(0, 1, 5.0).values
    assert reduced.covariance(0, 1, 5.0).values == pytest.approx(
        expected, abs=1e-4 * expected.max()
    )
    assert reduced.reduced().residual < 1e-2


def test_sparse_and_single_precision_matrices_are_read():
    expected = ll.solve(together(BINARY)).rates
    for form in (scipy.sparse.csr_array, np.float32, np.ndarray.tolist):
        neuron = ll.MarkovNeuron(lambda jump, form=form: form(binary(jump)), np.array([1]))
        assert ll.solve(together(neuron)).rates == pytest.approx(expected, rel=1e-6)


def test_it_is_saved_by_name_and_pickled(tmp_path):
    state = ll.solve(together(BINARY, CELL), 1e-2)
    expected = state.correlation(0, 1)
    state.save(tmp_path / "state")
    assert ll.load(tmp_path / "state", {"binary": binary}).correlation(0, 1) == expected
    assert pickle.loads(pickle.dumps(state)).correlation(0, 1) == expected
    with pytest.raises(ValueError, match=r"custom=.'binary'"):
        ll.load(tmp_path / "state")
    with pytest.raises(ValueError, match="other values"):
        ll.load(tmp_path / "state", {"binary": lambda jump: binary(jump + 1)})
    with pytest.raises(TypeError, match="custom code"):
        state.population.to_json()


MIXED = together(CELL, BINARY)


@pytest.mark.parametrize(
    "ask",
    [
        lambda: ll.solve(MIXED).density(1),
        lambda: ll.solve(MIXED).cumulative(0, 1),
        lambda: ll.solve(MIXED).voltage_moment(0, 1),
        lambda: ll.solve(MIXED).voltage_correlation(0, 1),
        lambda: ll.solve(MIXED).voltages(1),
        lambda: ll.solve(MIXED).chain(1).voltages,
        lambda: ll.evolve([(MIXED, 1.0)]).density(1, time=1.0),
        lambda: ll.evolve([(MIXED, 1.0)]).voltages(1),
        lambda: ll.evolve([(MIXED, 1.0)], start=0.0),
        lambda: ll.simulate(MIXED, 10.0, warm_up=0.0).density(1),
        lambda: ll.Population(BINARY, ll.Poisson(10.0, 0.1, 0, reversal=0.0)),
        lambda: ll.Population.from_moments([CELL, BINARY], 10.0, 5.0),
    ],
)
def test_it_has_no_voltage(ask):
    with pytest.raises(ValueError, match=r"MarkovNeuron.* has no voltage"):
        ask()


@pytest.mark.slow
def test_its_spikes_condition_the_voltage_of_another():
    state = ll.solve(MIXED, 1e-2)
    free, given = state.density(0), state.density(0, given=1)
    assert given.values @ given.voltages > 1.01 * free.values @ free.voltages


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda x: np.ones((2, 3)) / 2, r"step\(0.0\).*wrong shape, \(2, 3\)"),
        (lambda x: [0.5, 0.5], r"step\(0.0\).*wrong shape, \(2,\)"),
        (lambda x: binary(x) if x < 1.5 else np.eye(3), r"1.6 mV.*wrong shape, \(3, 3\)"),
        (lambda x: binary(x).T, "do not sum to 1.*transpose"),
        (lambda x: binary(x) * (1 if x < 0.8 else 0.5), r"0.9 mV.*column 0 sums to 0.5"),
        (lambda x: [[1 - x, 0.5], [x, 0.5]], r"1.4 mV.*entry -0.4"),
        (lambda x: binary(x if x < 0.5 else np.nan), r"0.7 mV.*NaN"),
        (lambda x: np.eye(2), r"no unique stationary state under a summed input from 0 to"),
    ],
)
def test_a_bad_step_is_named_with_its_input(step, message):
    with pytest.raises(ValueError, match=message):
        ll.solve(together(ll.MarkovNeuron(step, 1)))


@pytest.mark.parametrize("spiking", [[], [2], [-1], [0.5], [True, False], "1", None])
def test_bad_spiking_states_are_refused(spiking):
    with pytest.raises((TypeError, ValueError), match="spiking"):
        ll.MarkovNeuron(binary, spiking)


@pytest.mark.parametrize("size", [2, 12])
def test_counters_of_the_same_events_have_no_unique_state_together(size):
    def population(*neurons):
        return ll.Population(neurons, ll.Poisson(500.0, 1.0, range(len(neurons))), dt=1.0)

    with pytest.raises(ValueError, match="no unique stationary state together"):
        ll.solve(population(*[counter(4)] * size), 1e-2).joint()
    assert ll.solve(population(counter(2), counter(3))).joint().to_dense() == pytest.approx(1 / 6)


def test_its_states_stay_through_an_evolution():
    for other, message in ((ADAPTING, "states=12"), (CELL, "keep to one kind")):
        with pytest.raises(ValueError, match=message):
            ll.evolve([(together(BINARY), 1.0), (together(other), 1.0)])


def slow(switching):
    """It switches rarely between two ways of firing, and a little more often under input."""

    def step(jump):
        up, fires = switching * expit(jump), expit(jump - 2)
        modes = np.kron([[1 - up, switching], [up, 1 - switching]], np.ones((2, 2)))
        return modes * np.array(
            [[0.98, 0.98, 1 - fires, 1 - fires], [0.02, 0.02, fires, fires]] * 2
        )

    return ll.MarkovNeuron(step, [1, 3])


@pytest.mark.parametrize("basis", [None, "balanced"])
def test_what_a_slow_variable_adds_up_is_right_or_owned_up_to(basis):
    population = together(slow(2e-5), slow(2e-5))
    expected = 2000 * Dense(population).spectrum(0, 1, 0.0).real
    assert ll.solve(population, basis=basis).count_cumulant(0, 1) == pytest.approx(expected, 1e-3)
    with pytest.warns(ll.AccuracyWarning):
        ll.solve(together(slow(1e-6), BINARY), basis=basis).correlation(0, 1)
    with pytest.raises(ll.AccuracyError, match="slowly"):
        ll.solve(together(slow(1e-7), slow(1e-7)), basis=basis).count_cumulant(0, 1)


@pytest.mark.slow
def test_a_short_window_of_a_very_slow_chain():
    state = ll.solve(together(slow(1e-9)))
    assert state.fano_factor(0, 0.5) == pytest.approx(1 - state.rates[0] / 2000)
    with pytest.warns(ll.AccuracyWarning, match="change slowly"):
        ll.simulate(replace(together(slow(1e-6)), dt=5.0), 10.0, seed=1)


ON_BEATS = ll.MarkovNeuron(lambda x: [[0, 1, 1], [1 - expit(x - 1), 0, 0], [expit(x - 1), 0, 0]], 2)
CLOCK = ll.MarkovNeuron(lambda _: np.roll(np.eye(3), 1, axis=0), 0)
CONSTANT = ll.MarkovNeuron(lambda _: [[1.0]], 0)


@pytest.mark.parametrize("other", [BINARY, CLOCK, CONSTANT], ids=["binary", "clock", "constant"])
@pytest.mark.parametrize("basis", [None, "balanced"])
def test_periodic_chains_without_a_common_period(other, basis):
    state = ll.solve(population := together(ON_BEATS, other), basis=basis)
    dense = Dense(population)
    expected = dense.covariance(0, 1, range(-4, 5)) * 2000**2
    assert state.covariance(0, 1, 2.0).values == pytest.approx(expected, rel=1e-3, abs=1e-3)
    expected = 2000 * dense.spectrum(0, 0, 2 * np.pi * 10 / 2000)
    assert state.spectrum(0, 0, [10.0]).values == pytest.approx([expected])
    with pytest.raises(ValueError, match="sharp lines"):
        state.spectrum(0, 0, [1000.0])


def test_a_constant_train_has_no_coherence():
    with pytest.raises(ValueError, match="no power"):
        ll.solve(together(CONSTANT, BINARY)).coherence(0, 1, [0.0, 10.0])


def test_its_chain_and_reduction_can_be_pickled():
    state = ll.solve(together(BINARY, ADAPTING))
    chain, reduced = pickle.loads(pickle.dumps((state.chain(1), state.reduced())))
    assert (chain.step.shape, reduced.ranks) == ((12, 12), (2, 12))
