"""Stationary distributions of chains that are not neurons, against dense solves."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import lowrank_lif as ll

formats = pytest.mark.parametrize("format", ["tucker", "train"])
MIXING = np.array([[0.9, 0.3], [0.1, 0.7]])
ALTERNATING = np.array([[0, 0, 0.3, 0.6], [0, 0, 0.7, 0.4], [0.1, 0.5, 0, 0], [0.9, 0.5, 0, 0]])


def product(*factors):
    return ll.SumOfKronecker([1.0], [factors])


def cycle(length):
    return np.roll(np.eye(length), 1, axis=0)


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


@formats
@given(ll.testing.stochastic_operators(), st.sampled_from([1e-2, 1e-6, 1e-12]))
def test_random_chains(format, operator, tol):
    assert_solves(operator, tol, format)


@formats
@pytest.mark.parametrize(
    "operator",
    [
        queues(3, 8),
        queues(5, 4),
        product(ALTERNATING, MIXING, cycle(3)),
        product(*[np.array([[1, 0.5], [0, 0.5]])] * 3),
        0.5 * product(MIXING, MIXING, MIXING.T[::-1].T) + 0.5 * product(cycle(2), MIXING, cycle(2)),
    ],
    ids=["long queues", "many queues", "periodic", "absorbing", "coupled past a bystander"],
)
def test_hard_chains(operator, format):
    assert_solves(operator, 1e-8, format)


def test_a_chain_too_large_for_dense_has_its_closed_form():
    # All 30 modes are redrawn at once, from one of two laws, or else all stay.
    laws = [np.array([0.7, 0.2, 0.1]), np.array([0.3, 0.3, 0.4])]
    redraws = [product(*[np.outer(law, np.ones(3))] * 30) for law in laws]
    chain = 0.1 * redraws[0] + 0.3 * redraws[1] + 0.6 * product(*[np.eye(3)] * 30)
    first, second = (ll.TensorTrain([law[None, :, None]] * 30) for law in laws)
    found, expected = ll.stationary_distribution(chain), 0.25 * first + 0.75 * second
    assert (found - expected).norm() < 1e-6 * expected.norm()
    np.testing.assert_allclose(found.marginal(7).to_dense(), 0.25 * laws[0] + 0.75 * laws[1])


@formats
@pytest.mark.parametrize(
    ("operator", "words"),
    [
        (product(MIXING, np.ones((1, 3))), "square"),
        (0.99 * product(MIXING, MIXING), "miss that by 0.01"),
        (product(MIXING, MIXING).T, "give operator.T"),
        (product(MIXING - np.eye(2)), "generator"),
        (product([[1.5, -0.5], [-0.5, 1.5]], MIXING), "negative entries"),
        (product([[1.1, 0.5], [-0.1, 0.5]], MIXING), "negative entries"),
        (product(MIXING, np.eye(3)), "mode 1 has 3 sets"),
        (product(ALTERNATING, MIXING, cycle(4)), "periods 2 and 4"),
        (queues(3, 4, closed=True), "no unique"),
    ],
)
def test_what_is_no_chain_with_one_fixed_point_is_refused(operator, words, format):
    with pytest.raises(ValueError, match=words):
        ll.stationary_distribution(operator, format=format)


def test_bad_arguments():
    with pytest.raises(TypeError, match="SumOfKronecker"):
        ll.stationary_distribution(MIXING)
    for options in ({"tol": 0}, {"tol": 1}, {"tol": float("nan")}, {"format": "dense"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            ll.stationary_distribution(product(MIXING), **options)
    with pytest.raises(MemoryError, match='format="train"'):
        ll.stationary_distribution(product(*[MIXING] * 50), format="tucker")
