"""Stationary distributions of chains that are not neurons, against dense solves."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from chain_models import kanban, overflow, throughput
from chains import (
    CALM,
    assert_within,
    cycle,
    events,
    factory,
    independent,
    line,
    null_vector,
    product,
    separate_queues,
    two_wells,
    up,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import lowrank_lif as ll
from lowrank_lif import tuning

FORMATS = ["tucker", "train"]
MIXING = np.array([[0.9, 0.3], [0.1, 0.7]])
ALTERNATING = np.array([[0, 0, 0.3, 0.6], [0, 0, 0.7, 0.4], [0.1, 0.5, 0, 0], [0.9, 0.5, 0, 0]])


def queues(count, size, closed=False):
    """A line of finite queues. Its terms are sparse, signed, and far from stochastic."""
    up, same = scipy.sparse.eye_array(size, k=-1), scipy.sparse.eye_array(size)
    events = [{i: up.T, i + 1: up} for i in range(count - 1)]
    events += [{count - 1: up.T, 0: up}] if closed else [{0: 0.8 * up}, {count - 1: up.T}]
    weights, terms = [1.0], [[same] * count]
    for event in events:
        possible = {i: scipy.sparse.diags_array(move.sum(axis=0)) for i, move in event.items()}
        weights += [1 / len(events), -1 / len(events)]
        terms += [[moves.get(i, same) for i in range(count)] for moves in (event, possible)]
    return ll.SumOfKronecker(weights, terms)


def assert_solves(operator, tol, format):
    matrix = np.eye(operator.shape[0]) - operator.to_dense()
    matrix[0] += 1
    expected = np.linalg.solve(matrix, np.eye(len(matrix))[0])
    found = ll.stationary_distribution(operator, tol=tol, format=format)
    assert isinstance(found, ll.Tucker if format == "tucker" else ll.TensorTrain)
    assert np.linalg.norm(found.to_dense().ravel() - expected) <= found.error + 1e-13
    assert found.error <= tol * found.norm()
    assert found.sum() == pytest.approx(1, abs=1e-12)


@settings(max_examples=settings().max_examples // 2)
@given(
    ll.testing.stochastic_operators(),
    st.sampled_from([1e-2, 1e-6, 1e-12]),
    st.sampled_from(FORMATS),
)
def test_random_chains(either_route, operator, tol, format):
    assert_solves(operator, tol, format)


@pytest.mark.parametrize(
    ("operator", "format"),
    [
        (queues(3, 6), "tucker"),
        (queues(5, 3), "train"),
        (product(ALTERNATING, MIXING, cycle(3)), "train"),
        (product(*[np.array([[1, 0.5], [0, 0.5]])] * 3), "tucker"),
        (
            0.5 * product(MIXING, MIXING, MIXING.T[::-1].T)
            + 0.5 * product(cycle(2), MIXING, cycle(2)),
            "tucker",
        ),
    ],
    ids=["long queues", "many queues", "periodic", "absorbing", "coupled past a bystander"],
)
def test_hard_chains(either_route, operator, format):
    assert_solves(operator, 1e-8, format)


def test_a_chain_too_large_for_dense_has_its_closed_form():
    # All 16 modes are redrawn at once, from one of two laws, or else all stay.
    laws = [np.array([0.7, 0.2, 0.1]), np.array([0.3, 0.3, 0.4])]
    redraws = [product(*[np.outer(law, np.ones(3))] * 16) for law in laws]
    chain = 0.1 * redraws[0] + 0.3 * redraws[1] + 0.6 * product(*[np.eye(3)] * 16)
    first, second = (ll.TensorTrain([law[None, :, None]] * 16) for law in laws)
    found, expected = ll.stationary_distribution(chain), 0.25 * first + 0.75 * second
    assert (found - expected).norm() < 1e-6 * expected.norm()
    np.testing.assert_allclose(found.marginal(7).to_dense(), 0.25 * laws[0] + 0.75 * laws[1])


@pytest.mark.parametrize(
    ("operator", "words"),
    [
        (product(MIXING, np.ones((1, 3))), "square"),
        (0.99 * product(MIXING, MIXING), "miss that by 0.01"),
        (product(MIXING, MIXING).T, "give operator.T"),
        (line(2, 3).T, "generator the other way round.*transpose"),
        (line(2, 3) - 0.01 * ll.SumOfKronecker.identity((3, 3)), "must sum to 0.*by 0.01"),
        (-line(2, 3), "sign the wrong way"),
        (product([[1.5, -0.5], [-0.5, 1.5]], MIXING), "negative entries"),
        (product([[1.1, 0.5], [-0.1, 0.5]], MIXING), "negative entries"),
        (product(MIXING, np.eye(3)), "mode 1 has 3 sets"),
        (product(ALTERNATING, MIXING, cycle(4)), "periods 2 and 4"),
        (queues(3, 4, closed=True), "no unique"),
    ],
)
def test_what_is_no_chain_with_one_fixed_point_is_refused(either_route, operator, words):
    with pytest.raises(ValueError, match=words):
        ll.stationary_distribution(operator)


@pytest.mark.slow
def test_so_many_skewed_modes_that_round_off_would_hide_their_mass():
    found = ll.stationary_distribution(
        product(*[np.eye(9)[:, :1] * 0.91 + np.full((9, 9), 0.01)] * 40)
    )
    assert_within(found, independent([[92] + [1] * 8] * 40), 1e-6)
    assert set(found.ranks) == {1}


@pytest.mark.parametrize("load", [0.5, 1e-3])
def test_separate_queues_have_their_product(load):
    found = ll.stationary_distribution(separate_queues(8, 11, load))
    assert_within(found, independent([load ** np.arange(11)] * 8), 1e-6)


@pytest.mark.slow
def test_a_large_factory_has_the_marginals_of_a_small_one():
    machines = 45
    found = ll.stationary_distribution(factory(machines), tol=1e-4)
    assert found.marginal(machines // 2)[1] == pytest.approx(0.128540, rel=1e-4)
    three = null_vector(factory(3) - ll.SumOfKronecker.identity((2, 2, 2)))
    np.testing.assert_allclose(found.marginal(0, 9, machines - 1), three, rtol=1e-3)
    # A machine is down with a chance that depends on the surges alone.
    down, chances = np.array([0.1]), np.ones(1)
    for _ in range(70):
        later = np.append(0.01 + 0.79 * down, 0.4 + 0.4 * down)
        weights, bins = np.append(0.95 * chances, 0.05 * chances), (1e4 * later).astype(int)
        chances, sums = np.bincount(bins, weights), np.bincount(bins, weights * later)
        down, chances = sums[chances > 0] / chances[chances > 0], chances[chances > 0]
    assert found[(0,) * machines] == pytest.approx(chances @ (1 - down) ** machines, rel=2e-4)


def test_a_generator_has_the_law_of_its_uniformised_step(either_route):
    generator = line(4, 3)
    step = np.eye(81) + generator / 10
    for operator in generator, 1e-20 * generator, 1e20 * generator, step:
        assert_within(ll.stationary_distribution(operator), null_vector(generator), 1e-6)


@pytest.mark.parametrize(("e", "modes"), [(1e-9, 1), (1e-15, 1), (1e-15, 12)])
def test_rare_switches(e, modes):
    found = ll.stationary_distribution(product(*[[[1 - e, 3 * e], [e, 1 - 3 * e]]] * modes))
    assert_within(found, independent([[3, 1]] * modes), 1e-6)


def modulated(rate):
    """A line whose arrivals switch at this `rate`, and its law if that is 0."""
    switch = (rate, {0: np.array([[0, 3], [1, 0]])}), (1.0, {0: np.diag([0.5, 2]), 1: up(6)})
    services = [(1.5, {k: up(6).T, k + 1: up(6)}) for k in (1, 2)]
    limit = [0.75 * null_vector(line(3, 6, 0.5)), 0.25 * null_vector(line(3, 6, 2.0))]
    return events(*switch, *services, (1.5, {3: up(6).T})), np.array(limit)


def test_fast_and_slow_modes_together(either_route):
    operator, limit = modulated(1e-9)
    assert np.abs(ll.stationary_distribution(operator) - limit).max() < 1e-6 * limit.max()


def test_a_chain_too_stiff_for_sweeps_is_eliminated_or_called_stiff(monkeypatch):
    operator, limit = modulated(1e-16)
    monkeypatch.setattr("lowrank_lif.tensor.chains.structure.QUICK_ELIMINATION", 0)
    monkeypatch.setattr("lowrank_lif.tensor.chains.long_run.QUICK_ELIMINATION", 0)
    assert_within(ll.stationary_distribution(operator), limit, 1e-6)
    monkeypatch.setattr(tuning, "MAX_ELIMINATION", 0)
    with pytest.raises(ll.AccuracyError, match="stiff: its rates range from 1e-16"):
        ll.stationary_distribution(operator)


@pytest.mark.parametrize(("barrier", "tol"), [(10, 1e-2), (10, 1e-6), (40, 1e-2), (400, 1e-6)])
def test_two_wells_get_their_weights_or_are_called_stiff(request, barrier, tol):
    chain, law = two_wells(barrier, 2, 5)
    assert_within(ll.stationary_distribution(chain, tol), law, tol)
    request.getfixturevalue("sweeps")
    if barrier == 10:
        assert_within(ll.stationary_distribution(chain, tol), law, tol)
    else:
        with pytest.raises(
            ll.AccuracyError, match=r"round-off.*stiff.*\(3, 0, 0\) and \(37, 0, 0\)"
        ):
            ll.stationary_distribution(chain, tol)


def test_single_precision_is_enough(either_route):
    matrix = np.random.default_rng(0).random((7, 7)).astype(np.float32)
    matrix /= matrix.sum(axis=0)
    law = null_vector(product(matrix.astype(float) - np.eye(7)))
    found = ll.stationary_distribution(product(matrix, matrix, matrix))
    np.testing.assert_allclose(found, independent([law] * 3), rtol=1e-5)
    with pytest.raises(ValueError, match="Divide each column"):
        ll.stationary_distribution(product(CALM * (1 - 1e-7)))


@pytest.mark.slow
def test_large_modes_stay_sparse():
    tracemalloc.start()
    found = ll.stationary_distribution(separate_queues(2, 2000, 0.5), tol=1e-2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 8 * 2000**2  # mostly room for Krylov vectors
    assert_within(found, independent([0.5 ** np.arange(2000)] * 2), 1e-2)


def test_overflow_queues():
    found = ll.stationary_distribution(overflow(4, 9), tol=1e-5)
    assert found.marginal(3).to_dense() @ np.arange(9) == pytest.approx(5.166383, rel=1e-5)


@pytest.mark.parametrize(
    ("tokens", "expected"),
    [(1, 0.09258463), (3, 0.23307117)],
)
def test_kanban(tokens, expected):
    found = ll.stationary_distribution(kanban(tokens), tol=1e-4, start=(0, 0, 0, 0))
    assert throughput(found.marginal(0).to_dense(), tokens) == pytest.approx(expected, rel=1e-4)
    assert abs(found[:, 0, 1, :].sum()) < 1e-6  # cells 2 and 3 hold equally many parts


@pytest.mark.slow
def test_a_cascade_whose_rare_events_unsettle_the_sweeps():
    counts = np.arange(16.0)
    decay, drive = up(16).T @ np.diag(counts), np.diag(counts / (counts + 3))

    def cascade(length):
        made = [(6.0, {k: drive, k + 1: up(16)}) for k in range(length - 1)]
        return events((3.0, {0: up(16)}), *made, *[(1.0, {k: decay}) for k in range(length)])

    found = ll.stationary_distribution(cascade(12), tol=1e-3)
    np.testing.assert_allclose(found.marginal(0, 1), null_vector(cascade(2)), atol=2e-5)


def test_bad_arguments():
    with pytest.raises(TypeError, match="SumOfKronecker"):
        ll.stationary_distribution(MIXING)
    for options in ({"tol": 0}, {"tol": 1}, {"tol": float("nan")}, {"format": "dense"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            ll.stationary_distribution(product(MIXING), **options)
    with pytest.raises(MemoryError, match='format="train"'):
        ll.stationary_distribution(product(*[MIXING] * 50), format="tucker")
