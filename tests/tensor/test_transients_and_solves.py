"""`propagate` and `solve`, and operators written by their modes, against SciPy and closed forms."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from chains import (
    CALM,
    assembled,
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

Sum = ll.SumOfKronecker


@given(st.data(), ll.testing.stochastic_operators(), st.integers(0, 12))
def test_steps_are_matrix_powers(either_route, data, operator, steps):
    x = 3 * data.draw(ll.testing.distributions(operator.input_shape))
    expected = np.linalg.matrix_power(operator.to_dense(), steps) @ x.to_dense().ravel()
    found = ll.propagate(operator, x, steps, tol=1e-4)
    assert type(found) is type(x)
    assert found.sum() == pytest.approx(3, rel=1e-10)
    assert_within(found, expected.reshape(x.shape), 1e-4)


@pytest.mark.parametrize(("time", "tol"), [(1e-3, 1e-9), (2.5, 1e-2), (1.0, 1e-9)])
def test_a_generator_gives_its_exponential(either_route, time, tol):
    generator, first = line(4, 4), np.eye(1, 256, 3)[0]
    expected = scipy.sparse.linalg.expm_multiply(time * assembled(generator), first)
    assert_within(ll.propagate(generator, (0, 0, 0, 3), time, tol), expected.reshape([4] * 4), tol)


def test_a_late_time_is_the_long_run(either_route):
    generator = line(3, 3)
    assert_within(ll.propagate(generator, (0, 0, 0), 1e9, 1e-3), null_vector(generator), 1e-3)


def test_a_cycle_never_settles():
    found = ll.propagate(product(cycle(5), cycle(7)), (0, 0), 10**15 + 3)
    assert found[3, (10**15 + 3) % 7] == pytest.approx(1)


def stiff_pair():
    return events((1e-12, {0: [[0, 3], [1, 0]]}), (1e3, {1: [[0, 1], [1, 0]]}))


def test_a_small_stiff_chain_is_followed():
    switched = 0.25 * -np.expm1(-2.0)
    expected = independent([[1 - switched, switched], [1, 1]])
    assert_within(ll.propagate(stiff_pair(), (0, 0), 5e11, 1e-12), expected, 1e-12)


def test_a_barrier_is_crossed_in_time_or_refused(monkeypatch):
    monkeypatch.setattr(tuning, "DENSE_STATES", 100)  # so that only its stiffness gets it squared
    chain, law = two_wells(25, 2, 2)
    assert_within(ll.propagate(chain, (3, 0, 0), 1e308, 1e-4), law, 1e-4)
    monkeypatch.setattr(tuning, "MAX_SQUARED", 100)
    with pytest.raises(ValueError, match="barrier"):
        ll.propagate(two_wells(40, 2, 2)[0], (3, 0, 0), 1e20)


def test_a_large_stiff_one_is_refused_at_once(sweeps):
    with pytest.raises(ValueError, match="stiff"):
        ll.propagate(stiff_pair(), (0, 0), 5e11)


def test_many_modes_keep_their_marginals():
    found = ll.propagate(factory(40), [0] * 40, 4, tol=1e-4)
    pair = np.linalg.matrix_power(factory(2).to_dense(), 4)[:, 0].reshape(2, 2)
    np.testing.assert_allclose(found.marginal(0, 39), pair, rtol=1e-3)


@pytest.mark.slow
def test_a_distribution_whose_norm_underflows_is_not_taken_for_zero():
    thin, shape = independent([np.ones(200)] * 285), [200] * 285
    moved = ll.propagate(Sum([1.0], [{0: np.eye(200, 1) * np.ones(200)}], shape), thin, 1, 1e-2)
    assert moved.marginal(0)[0] == pytest.approx(1)
    with pytest.raises(OverflowError, match="underflows"):
        Sum.identity(shape).solve(thin)


def test_a_difference_of_distributions_is_followed(either_route):
    generator, x = separate_queues(4, 3, 0.5), np.zeros([3] * 4)
    x[0, 0, 0, 0], x[2, 1, 0, 2] = 1, -1
    expected = scipy.sparse.linalg.expm_multiply(assembled(generator), x.ravel())
    assert_within(ll.propagate(generator, x, 1.0), expected.reshape(x.shape), 1e-6)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((product(CALM), [0], 1.5), ValueError, "whole number"),
        ((product(CALM), [0], -1), ValueError, "zero or more"),
        ((line(2, 3), (0, 0), np.inf), ValueError, "stationary_distribution"),
        ((line(2, 3), (0, 0), [1.0]), TypeError, "one number"),
        ((line(2, 3).T, (0, 0), 1.0), ValueError, "transpose"),
        ((-line(2, 3), (0, 0), 1.0), ValueError, "sign"),
        ((line(2, 3), np.ones((3, 2)), 1.0), ValueError, "x has shape"),
    ],
)
def test_a_bad_transient(arguments, error, words):
    with pytest.raises(error, match=words):
        ll.propagate(*arguments)


@settings(max_examples=settings().max_examples // 2)
@given(st.data(), ll.testing.stochastic_operators(), st.sampled_from([1e-2, 1e-10]))
def test_discounted_sums(data, step, tol):
    operator = Sum.identity(step.input_shape) - 0.9 * step
    b = data.draw(ll.testing.distributions(step.input_shape))
    found = operator.solve(b, tol)
    assert type(found) is type(b)
    expected = np.linalg.solve(operator.to_dense(), b.to_dense().ravel())
    assert_within(found, expected.reshape(b.shape), tol)


@pytest.mark.parametrize(
    ("arrival", "size", "tol", "sign"),
    [
        (1.0, 8, 1e-7, -1),
        (1.0, 8, 1e-7, 1),
        pytest.param(0.2, 9, 1e-4, -1, marks=pytest.mark.slow),
    ],
    ids=["usual", "indefinite", "rare"],
)
def test_mean_passage_times(arrival, size, tol, sign):
    generator = line(3, size, arrival)
    inside = Sum([1.0], [{2: np.diag(np.arange(size) == size - 1)}], generator.input_shape)
    outside = Sum.identity(generator.input_shape) - inside
    operator, b = inside + sign * outside @ generator.T, -sign * outside @ np.ones([size] * 3)
    expected = scipy.sparse.linalg.spsolve(assembled(operator), b.ravel())
    assert_within(operator.solve(b, tol), expected.reshape(b.shape), tol)


def test_a_laplacian_of_many_modes():
    second = 2 * scipy.sparse.eye_array(9) - up(9) - up(9).T
    waves = [independent([np.sin(k * np.pi * np.arange(1, 10) / 10)] * 20) for k in (1, 3)]
    waves = [wave / wave.norm() for wave in waves]
    values = [20 * (2 - 2 * np.cos(k * np.pi / 10)) for k in (1, 3)]
    found = Sum([1.0] * 20, [{k: second} for k in range(20)]).solve(waves[0] + waves[1])
    assert_within(found, waves[0] / values[0] + waves[1] / values[1], 1e-6)


def test_an_indefinite_operator():
    rng = np.random.default_rng(0)
    operator, x = Sum([1, 1], rng.normal(size=(2, 4, 4, 4))), rng.normal(size=[4] * 4)
    assert_within(operator.solve((operator @ x).ravel()), x, 1e-6)


def test_what_has_no_solution():
    with pytest.raises(ll.AccuracyError, match="singular"):
        line(3, 4).solve(np.ones([4] * 3))
    with pytest.raises(ValueError, match="square"):
        product(np.ones((2, 3))).solve(np.ones(2))
    with pytest.raises(ValueError, match="b has shape"):
        line(3, 4).solve(np.ones(5))
    assert line(3, 4).solve(np.zeros([4] * 3)).norm() == 0


def test_terms_that_name_their_modes():
    a, b, same = np.arange(4.0).reshape(2, 2), up(3), [np.eye(n) for n in (2, 4, 3)]
    written = Sum([2, 3, 5], [[a, *same[1:]], [a, same[1], b], same])
    for terms in [{0: a}, {-1: b, 0: a}, {}], [[a, None, None], {2: b, 0: a}, [None] * 3]:
        np.testing.assert_array_equal(Sum([2, 3, 5], terms, shape=(2, 4, 3)), written)
    np.testing.assert_array_equal(Sum.identity((2, 3)), np.eye(6))
    np.testing.assert_array_equal(sum([written, written]), 2 * written)
    moves = 2 * np.kron(a, b.toarray())
    np.testing.assert_array_equal(events((2, {0: a, 1: b})), moves - np.diag(moves.sum(axis=0)))


def test_sums_with_matrices():
    generator = line(2, 2)
    for identity in np.eye(4), scipy.sparse.eye_array(4):
        found = 2 * identity - generator
        assert isinstance(found, Sum)
        np.testing.assert_array_equal(found, 2 * np.eye(4) - generator.to_dense())
    assert isinstance(generator - np.ones((4, 4)), np.ndarray)
    for other in np.ones((4, 4)), np.eye(3), 1:
        with pytest.raises(TypeError, match=r"identity\(\(2, 2\)\)"):
            other + generator


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Sum([1], [{1: CALM}]), "mode 0.*give shape="),
        (lambda: Sum([1], [{2: CALM}], (2, 2)), "mode 2 does not exist"),
        (lambda: Sum([1], [{0: CALM}], (3,)), r"shape\[0\] asks for"),
        (lambda: Sum([1, 1], [{0: np.ones((2, 3))}, {1: CALM}]), "no identity"),
        (lambda: Sum.identity((2, 0)), "none of them empty"),
        (lambda: Sum.from_events([1, 2], [{0: CALM}]), "one rate an event"),
        (lambda: events((-1, {0: CALM})), "zero or more"),
        (lambda: events((1, {0: CALM - np.eye(2)})), "the moves alone"),
    ],
)
def test_a_badly_written_model(make, words):
    with pytest.raises(ValueError, match=words):
        make()
