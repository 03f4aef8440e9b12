"""The law of a population's spike count, against dense products, other statistics, simulation."""

from types import SimpleNamespace

import numpy as np
import pytest
from cases import CELL, paper_neurons, slow
from everyday_draws import everyday
from scipy.stats import binom, poisson

import lowrank_lif as ll
from lowrank_lif.convergence.needs import Needs
from lowrank_lif.joint import tensor_trains
from lowrank_lif.statistics import count_distribution
from lowrank_lif.tensor.solvers import event_counts

TOL = 1e-2
QUICK = {"h": 0.25, "dt": 0.5}


def assert_same_law(found, expected, tol):
    size = max(len(found), len(expected))
    found, expected = (np.pad(law, (0, size - len(law))) for law in (found, expected))
    assert np.max(np.abs(found - expected) / np.maximum(expected, 1e-6)) < tol


def allow_vectors(monkeypatch, most):
    """Send long windows to a subspace of at most so many vectors; with 0, through the steps."""
    monkeypatch.setattr(event_counts, "_affordable_vectors", lambda *_, **__: most)


def dense_law(state, steps):
    """Carry the dense joint distribution through the window, with one copy a count."""
    operator, joint = state.operator(), state.joint().to_dense()
    fired = []
    for i, cell in enumerate(state.population.neurons):
        voltages = state.voltages(i)
        fired.append(np.arange(len(voltages)) == np.argmax(voltages == cell.v_reset))
    spikes = sum(mask.astype(int) for mask in np.ix_(*map(np.int8, fired)))
    by_count = [joint]
    for _ in range(steps):
        stepped = [operator @ x for x in by_count]
        by_count = [np.zeros_like(joint) for _ in range(len(stepped) + joint.ndim)]
        for count, x in enumerate(stepped):
            for more in range(joint.ndim + 1):
                by_count[count + more] += x * (spikes == more)
        while abs(by_count[-1].sum()) < 1e-15:
            by_count.pop()
    return np.array([x.sum() for x in by_count])


@pytest.mark.slow
def test_repeated_spikes_equal_a_dense_calculation():
    cells = [ll.LIF(10.0, 15.0, 11.0), ll.LIF(15.0, 15.0, 8.0, t_ref=0.5)]
    pair = ll.Population.from_moments(cells, mu=12.0, sigma=5.0, c=0.6, h=0.5, dt=0.5)
    expected = dense_law(ll.solve(pair, 1e-3), 6)
    counts = ll.solve(pair, TOL).spike_counts(3.0)
    assert expected[4] > 1e-6
    assert_same_law(counts.values, expected, TOL)
    assert np.abs(counts.values[:4] - expected[:4]).max() < counts.error


@pytest.mark.parametrize("steps", [1, slow(4)])
def test_train_and_tucker_agree_in_the_tail(steps, monkeypatch):
    population, laws = paper_neurons(4, 0.6, mu=[9.0, 10.0, 11.0, 12.0], **QUICK), []
    for dense_flops in (0.0, np.inf):
        monkeypatch.setattr(tensor_trains, "DENSE_FLOPS", dense_flops)
        laws.append(ll.solve(population, TOL).spike_counts(steps * population.dt).values)
    train, tucker = laws
    assert 1e-6 < tucker[4] < 1e-3
    assert_same_law(train, tucker, TOL)


@pytest.mark.slow
def test_six_neurons_match_a_simulation_and_their_pairs():
    population = paper_neurons(6, 0.6, **QUICK)
    state = ll.solve(population, TOL)
    counts = state.spike_counts(2.0)
    seen = ll.simulate(population, 5e5, seed=1).spike_counts(2.0)
    assert np.all(np.abs(counts.values[:7] - seen.values[:7]) < 4.5 * seen.error[:7])
    mean = state.rates[0] * 2e-3
    variance = mean * state.fano_factor(0, 2.0) * (6 + 30 * state.correlation(0, 1, 2.0))
    np.testing.assert_allclose(counts.cumulants(2), [6 * mean, variance], rtol=TOL)
    assert (counts.window, counts.neurons) == (2.0, tuple(range(6)))
    assert counts.values.min() >= 0
    assert counts.values.sum() == pytest.approx(1, abs=1e-12)


def test_a_subset_in_one_step_gives_the_synchrony():
    state = ll.solve(paper_neurons(5, 0.6, **QUICK), TOL)
    counts = state.spike_counts(0.5, neurons=[3, 1])
    assert counts.values[2] == pytest.approx(state.covariance(1, 3, 0.5).synchrony * 5e-4, rel=TOL)


def test_a_long_window_of_one_neuron_has_its_fano_factor():
    state = ll.solve(paper_neurons(1, 0.0, **QUICK))
    mean, variance = state.spike_counts(300.0).cumulants(2)
    assert mean == pytest.approx(0.3 * state.rates[0], rel=1e-3)
    assert variance / mean == pytest.approx(state.fano_factor(0, 300.0), rel=2e-3)


@pytest.mark.parametrize("window", [40.0, slow(150.0)])
def test_a_long_window_of_a_pair_equals_a_dense_calculation(window, monkeypatch):
    allow_vectors(monkeypatch, 1000)
    pair = paper_neurons(2, 0.7, mu=[11.0, 13.0], h=0.25, dt=1.0)
    counts, expected = (
        ll.solve(pair, TOL).spike_counts(window),
        dense_law(ll.solve(pair), int(window)),
    )
    assert_same_law(counts.values, expected, TOL)


@pytest.mark.parametrize(
    "population",
    [
        paper_neurons(3, 0.5, **QUICK),
        slow(paper_neurons(2, 0.6, h=0, dt=0)),
    ],
    ids=["a triple", "continuous time"],
)
def test_a_window_of_a_second_has_the_moments_of_the_other_statistics(population):
    state, size = ll.solve(population, TOL), len(population)
    mean = size * state.rates[0]
    variance = mean * state.fano_factor(0, 1e3) * (1 + (size - 1) * state.correlation(0, 1, 1e3))
    np.testing.assert_allclose(state.spike_counts(1e3).cumulants(2), [mean, variance], rtol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1100, 1104])
def test_the_far_tails_of_a_long_window_meet_tol(seed):
    """In one, the error of the basis grows from the first level; in the other, the rate's lasts."""
    pair = everyday(seed)[1]
    found, right = (ll.solve(pair, tol).spike_counts(500.0).values for tol in (1e-3, 1e-4))
    assert_same_law(found, right, 1e-3)


@pytest.mark.slow
def test_a_subspace_has_the_law_of_the_steps_in_either_precision(monkeypatch):
    chains = []
    monkeypatch.setattr(
        count_distribution, "count_law", lambda x, *_: chains.append(x) or np.ones(1)
    )
    control, needs = ll.solve(everyday(2)[1])._control, Needs((0, 1), intervals=True, window=200.0)
    count_distribution._dense_law((0, 1), (1, 1), needs, 1, control.at(needs, control.first))
    allow_vectors(monkeypatch, 0)
    stepped = event_counts.count_law(chains[0], 2000, 1e-6, 1e-6)
    allow_vectors(monkeypatch, 1000)
    for tol in (1e-3, 2e-5):  # its errors scatter up to about 3 tol
        assert_same_law(event_counts.count_law(chains[0], 2000, tol, 1e-6), stepped, 5 * tol)


@pytest.mark.slow
def test_quick_repeated_spikes_meet_tol_where_the_basis_stalls():
    """The error of the rarest count, about 1 %, does not fall in one refinement of the basis."""
    pair = paper_neurons(2, 0.9, mu=9.0, h=0.2, dt=0.25)
    found = ll.solve(pair, 1e-3).spike_counts(30.0).values
    assert_same_law(found, dense_law(ll.solve(pair, 1e-4), 120), 1e-3)


def test_round_off_spares_the_rare_counts_of_a_circuit():
    """In single precision, the probability of four spikes scatters by 3e-10."""
    circuit = paper_neurons(2, 0.5, **QUICK, synapses=[ll.Synapse(0, 1, 1.0, delay=1.0)])
    control, needs = ll.solve(circuit)._control, Needs((0, 1), intervals=True, window=10.0)
    at = control.at(needs, control.first.finer("solver", "basis", "basis"))
    laws = [
        count_distribution._dense_law((0, 1), (1, 1), needs._replace(window=0.0), 1, each)
        for each in (at, control.at(needs, at.resolution.finer("solver", "solver")))
    ]
    assert abs(laws[0][4] - laws[1][4]) < 6e-11 < 1e-3 * laws[1][4]


def test_the_tails_magnify_an_unseen_error_of_the_rate():
    counts, mean, excess = np.arange(100), 30.0, 1e-5
    law, off = poisson.pmf(counts, mean), poisson.pmf(counts, mean * (1 + excess))
    found = count_distribution._unseen(SimpleNamespace(unseen=lambda: {"mesh": excess}), law, 0.0)
    assert found["mesh"] == pytest.approx(np.max(abs(off - law) / np.maximum(law, 1e-6)), rel=1e-3)


def test_copies_count_twice_beside_a_partner():
    sources = [
        ll.Poisson(900.0, 0.5, (0, 1, 2)),
        ll.Poisson(900.0, 0.5, (0, 1)),
        ll.Poisson(900.0, 0.5, 2),
    ]
    state = ll.solve(ll.Population([CELL] * 3, sources, dt=1.0), TOL)
    mean = 0.1 * state.rates[0]
    variance = mean * state.fano_factor(0, 100.0) * (5 + 4 * state.correlation(0, 2, 100.0))
    np.testing.assert_allclose(
        state.spike_counts(100.0).cumulants(2), [3 * mean, variance], rtol=TOL
    )


def test_independent_neurons_are_binomial_and_copies_fire_together():
    state = ll.solve(paper_neurons(20, 0.0, **QUICK))
    chance = state.rates[0] * 1e-3
    assert_same_law(state.spike_counts(1.0).values, binom.pmf(range(21), 20, chance), 2e-3)
    copies = ll.solve(paper_neurons(3, 1.0, **QUICK)).spike_counts(1.0)
    assert_same_law(copies.values, np.array([1 - chance, 0, 0, chance]), 2e-3)


def test_silent_neurons_add_nothing():
    sources = [ll.Poisson(1000.0, 1.0, 0), ll.Poisson(300.0, -0.5, (0, 1, 2))]
    state = ll.solve(ll.Population([CELL] * 3, sources, dt=0.5), TOL)
    assert_same_law(state.spike_counts(1.0).values, state.spike_counts(1.0, [0]).values, TOL)
    assert_same_law(state.spike_counts(1.0, [1, 2]).values, np.ones(1), TOL)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((0.0,), ValueError, "window=0.0"),
        ((0.25,), ValueError, "whole number of steps"),
        ((1.0, []), ValueError, "empty"),
        ((1.0, [0, 0]), ValueError, "twice"),
        ((1.0, [2]), ValueError, "does not exist"),
        ((1.0, 1), TypeError, "list of neuron numbers"),
    ],
)
def test_bad_input(arguments, error, words):
    with pytest.raises(error, match=words):
        ll.solve(paper_neurons()).spike_counts(*arguments)


@pytest.mark.slow
def test_a_rare_second_spike_needs_narrow_cells_at_the_reset():
    """On the usual cells, two levels are off by 2.7 and 1.7 times tol in the chance of three."""
    rates = {0.04: (3530.0, 89386.0), -0.04: (3430.0, 86839.0)}
    sources = [ll.Poisson(shared, w, (0, 1)) for w, (shared, _) in rates.items()]
    sources += [ll.Poisson(own, w, i) for w, (_, own) in rates.items() for i in (0, 1)]
    pair = ll.Population([ll.LIF(36.187, 13.8, 0.0, 8.0, drive=10.409)] * 2, sources, 0.25)
    found, right = (ll.solve(pair, tol).spike_counts(30.0).values for tol in (1e-3, 1e-4))
    assert_same_law(found, right, 1e-3)
