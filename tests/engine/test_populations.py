"""Correlation matrices of many neurons, and silent neurons."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from cases import CELL, paper_neurons, solved
from stepping import overlapping

import lowrank_lif as ll
from lowrank_lif.convergence.engine import Engine
from lowrank_lif.neuron.protocol import NeuronChain

TOL = 1e-2


@pytest.fixture
def work(monkeypatch):
    """Count the chains that are built and the joint systems that are solved, by resolution."""
    chains, systems = Counter(), Counter()
    build, solve = NeuronChain.__init__, Engine._solved

    def counted_build(self, neuron, level, *others):
        chains[level] += 1
        build(self, neuron, level, *others)

    def counted_solve(self, neurons, keys):
        known = len(self.solutions.known)
        found, key = solve(self, neurons, keys), keys[-1]
        if len(neurons) > 1 and len(self.solutions.known) > known:
            systems[len(neurons), (key.levels[0], key.basis, key.solver)] += 1
        return found

    monkeypatch.setattr(NeuronChain, "__init__", counted_build)
    monkeypatch.setattr(Engine, "_solved", counted_solve)
    return chains, systems


@pytest.mark.parametrize("window", [None, 20.0])
def test_the_matrix_holds_the_pairs(window):
    state = solved(overlapping(), TOL)
    expected = [[state.correlation(i, j, window) for j in range(3)] for i in range(3)]
    np.testing.assert_allclose(state.correlation_matrix(window).values, expected, rtol=TOL)


def test_each_neurons_work_is_done_once(work):
    population = paper_neurons(8, c=0.5, mu=np.linspace(10, 15, 8))
    matrix = ll.solve(population, TOL).correlation_matrix()
    chains, systems = work
    assert max(chains.values()) == 8 and max(systems.values()) == 28
    assert {size for size, _ in systems} == {2}
    exact = ll.solve(population)
    for i, j in combinations((0, 3, 7), 2):
        expected = exact.correlation(i, j)
        assert abs(matrix.values[j, i] - expected) < 3 * (matrix.error + expected.error)


def test_hundreds_of_neurons_of_two_kinds_take_three_systems(work):
    kinds = np.random.default_rng(0).integers(2, size=300)
    mu = np.array([11.0, 14.0])
    found = ll.solve(paper_neurons(300, c=0.4, mu=mu[kinds]), TOL).correlation_matrix().values
    chains, systems = work
    assert max(chains.values()) == 2 and max(systems.values()) == 3
    small = ll.solve(paper_neurons(4, c=0.4, mu=mu[[0, 1, 0, 1]]), TOL)
    table = np.array([[small.correlation(i, j) for j in (2, 3)] for i in (0, 1)])
    expected = table[np.ix_(kinds, kinds)]
    np.fill_diagonal(expected, 1.0)
    np.testing.assert_allclose(found, expected, rtol=TOL)


def test_a_chain_of_neighbours_takes_one_system(work):
    sources = [ll.Poisson(400.0, 1.1, (i, (i + 1) % 20)) for i in range(20)]
    sources += [ll.Poisson(3000.0, weight, i) for i in range(20) for weight in (0.4, -0.37)]
    found = ll.solve(ll.Population([CELL] * 20, sources), TOL).correlation_matrix().values
    assert max(work[1].values()) == 1 and found[0, 1] > 0.05
    ring = np.roll(np.eye(20), 1, axis=0)
    np.testing.assert_allclose(found, np.eye(20) + found[0, 1] * (ring + ring.T), atol=1e-12)


@pytest.fixture(scope="module")
def one_silent():
    """Neuron 3 shares a source with neuron 0, but only ever gets inhibition."""
    active = overlapping()
    sources = [*active.sources, ll.Poisson(300.0, -0.7, (0, 3)), ll.Poisson(2000.0, -0.3, 3)]
    return ll.solve(ll.Population([*active.neurons, CELL], sources, dt=1.0), TOL)


@pytest.mark.slow
def test_a_silent_neuron_spoils_nothing_else(one_silent):
    assert one_silent.rates[3] == 0
    with pytest.warns(UserWarning, match="Neuron 3 never fires"):
        assert np.isnan(one_silent.cv).tolist() == [False, False, False, True]
    with pytest.warns(UserWarning, match=r"neurons \[3\]"):
        matrix = one_silent.correlation_matrix()
    assert np.isnan(matrix.values[3]).all() and np.isnan(matrix.values[:, 3]).all()
    assert np.isfinite(matrix.values[:3, :3]).all() and np.isfinite(matrix.error)
    assert matrix.values[0, 1] == pytest.approx(one_silent.correlation(0, 1))
    assert not one_silent.third_moment(0, 3, 1, max_lag=3.0).values.any()
    assert not one_silent.spectrum(0, 3, [0.0, 10.0]).values.any()
    assert one_silent.voltage_correlation(0, 3) > 0.02
    rates = ll.evolve([(one_silent.population, 10.0)], tol=TOL).rates.values[:, -1]
    np.testing.assert_allclose(rates, one_silent.rates, rtol=TOL, atol=1e-9)


@pytest.mark.parametrize(
    "attempt",
    [
        lambda s: s.correlation(0, 3),
        lambda s: s.fano_factor(3),
        lambda s: s.intervals(3),
        lambda s: s.coherence(0, 3, 10.0),
        lambda s: s.conditional_rate(0, 3),
        lambda s: s.density(0, given=3),
    ],
)
def test_what_does_not_exist_says_so(one_silent, attempt):
    with pytest.raises(ValueError, match="neuron 3 never fires"):
        attempt(one_silent)
