"""Chains whose long run depends on their start, against closed forms and dense calculations."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.csgraph
from chains import assert_within, cycle, events, gordon_newell, independent, line, product, ring, up
from hypothesis import given, settings
from hypothesis import strategies as st

import lowrank_lif as ll
from lowrank_lif import tuning
from lowrank_lif.tensor.chains import wells
from lowrank_lif.tensor.chains.state_sets import StateSets
from lowrank_lif.tensor.chains.subspace import Subspace

generators = st.integers(0, 2**32).map(np.random.default_rng)


def random_events(rng):
    """A few sparse moves, which mostly leave several classes and transient states."""
    shape = rng.integers(1, 5, rng.integers(1, 5)).tolist()
    modes = (rng.permutation(len(shape))[: rng.integers(1, 4)] for _ in range(rng.integers(1, 6)))
    moves = [{int(k): rng.random((shape[k],) * 2) < 0.35 for k in some} for some in modes]
    operator = ll.SumOfKronecker.from_events(0.5 + rng.random(len(moves)), moves, shape)
    return operator, [int(rng.integers(size)) for size in shape]


@given(generators)
def test_diagrams_reach_what_a_graph_search_does(rng):
    operator, state = random_events(rng)
    shape, sets = operator.input_shape, StateSets(operator._as_train())
    matrix, first = operator.to_dense() > 1e-9, np.ravel_multi_index(state, shape)
    for search, graph in (sets.reached, matrix.T), (sets.reaching, matrix):
        subspace = Subspace(shape, sets.arcs(search(sets.single(state)))).listed()
        found = subspace.named(np.arange(subspace.shape[0])[:, None])
        expected = scipy.sparse.csgraph.breadth_first_order(graph, first, True, False)
        assert np.ravel_multi_index(np.transpose(found), shape).tolist() == sorted(expected)


@pytest.mark.parametrize("route", ["listed", "searched", "swept"])
@settings(max_examples=settings().max_examples // 2)
@given(generators)
def test_the_long_run_of_random_reducible_chains(monkeypatch, route, rng):
    if route != "listed":
        monkeypatch.setattr("lowrank_lif.tensor.chains.structure.QUICK_ELIMINATION", 0)
        monkeypatch.setattr("lowrank_lif.tensor.chains.long_run.QUICK_ELIMINATION", 0)
    if route == "swept":
        monkeypatch.setattr(tuning, "MAX_ELIMINATION", 0)
    operator, state = random_events(rng)
    first = np.ravel_multi_index(state, operator.input_shape)
    later = scipy.linalg.expm(1e5 * operator.to_dense())[:, first].reshape(operator.input_shape)
    found = ll.stationary_distribution(operator, tol=1e-4, start=state)
    assert np.linalg.norm(found.to_dense() - later) <= found.error + 1e-9


@pytest.mark.parametrize("joined", [0, 5000], ids=["sectors", "one mode"])
def test_a_closed_network(sweeps, monkeypatch, joined):
    monkeypatch.setattr(tuning, "MAX_JOINED_STATES", joined)
    found = ll.stationary_distribution(ring(4, 6), start=(6, 0, 0, 0))
    assert_within(found, gordon_newell(4, 6), 1e-6)


def test_a_parity_is_conserved(sweeps, monkeypatch):
    monkeypatch.setattr(tuning, "MAX_JOINED_STATES", 0)
    flips = events(*[(1.0 + k, {k: cycle(2), k + 1: cycle(2)}) for k in range(6)])
    found = ll.stationary_distribution(flips, tol=1e-3, start=[1] + [0] * 6)
    assert_within(found, np.indices((2,) * 7).sum(axis=0) % 2 / 2**6, 1e-3)


def test_modes_that_cycle_keep_their_phase(either_route):
    expected = np.zeros((4, 6))
    expected[np.arange(12) % 4, (np.arange(12) + 1) % 6] = 1 / 12
    found = ll.stationary_distribution(product(cycle(4), cycle(6)), start=(0, 1))
    assert_within(found, expected, 1e-6)


@pytest.mark.parametrize("form", [np.asarray, ll.Tucker.from_dense, ll.TensorTrain.from_dense])
def test_a_start_weighs_its_classes(form):
    start, few = np.zeros((2, 7, 7, 7, 7))
    start[6, 0, 0, 0], start[1, 1, 2, 2], start[0, 1, 1, 0] = 1.0, 2.0, 7.0
    few[:3, :3, :3, :3] = gordon_newell(4, 2)
    found = ll.stationary_distribution(ring(4, 6), start=form(start))
    assert_within(found, 0.3 * gordon_newell(4, 6) + 0.7 * few, 1e-6)


def test_three_gamblers_are_ruined_or_win(either_route):
    bets = (up(11) + up(11).T) @ np.diag([0, *[1] * 9, 0])
    found = ll.stationary_distribution(
        events(*[(1.0 + k, {k: bets}) for k in range(3)]), tol=1e-4, start=(2, 5, -2)
    )
    assert_within(found, independent([[10 - k, *[0] * 9, k] for k in (2, 5, 9)]), 1e-4)


def test_a_start_does_not_matter_to_a_chain_with_one_class():
    found = ll.stationary_distribution(line(4, 4), tol=1e-8, start=(3, 0, 3, 0))
    assert (found - ll.stationary_distribution(line(4, 4), tol=1e-8)).norm() < 2e-8 * found.norm()


def test_a_search_that_gives_up_leaves_a_test(sweeps, monkeypatch):
    monkeypatch.setattr(tuning, "MAX_DIAGRAM_WORK", 10)
    monkeypatch.setattr(wells, "_MAX_WORK", 100)
    with pytest.raises(ValueError, match=r"no unique.*around the states"):
        ll.stationary_distribution(ring(3, 9))
    found = ll.stationary_distribution(ring(3, 4), tol=1e-3, start=(4, 0, 0))
    assert_within(found, gordon_newell(3, 4), 1e-3)


@pytest.mark.parametrize(
    ("start", "error", "words"),
    [
        (None, ValueError, r"never leads to .* conserved quantity.* start="),
        ((0, 0), ValueError, "2 entries"),
        ((0, 0, 0, 7), IndexError, "7 is out of range for mode 3"),
        ((0, 0, 0, 0.5), TypeError, "must be an integer"),
        (np.ones((7, 7)), ValueError, "start has shape"),
        (np.zeros((7,) * 4), ValueError, "no distribution"),
        ("empty", TypeError, "real numbers"),
    ],
)
def test_a_bad_start(start, error, words):
    with pytest.raises(error, match=words):
        ll.stationary_distribution(ring(4, 6), start=start)
