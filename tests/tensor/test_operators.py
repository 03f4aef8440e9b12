"""Kronecker operators against dense algebra."""

from functools import reduce

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

import lowrank_lif as ll
from lowrank_lif.tensor.operators.compression import select_terms
from lowrank_lif.tensor.operators.network import KroneckerNetwork
from lowrank_lif.tensor.operators.quadrature import Rule, shortest_rule

shapes = st.lists(st.integers(1, 4), min_size=1, max_size=4).map(tuple)
seeds = st.integers(0, 2**32)


def matrix_of(weights, terms):
    return sum(w * reduce(np.kron, term) for w, term in zip(weights, terms, strict=True))


def random_terms(rng, rows, columns, count=3):
    terms = [
        [rng.normal(size=size) for size in zip(rows, columns, strict=True)] for _ in range(count)
    ]
    return rng.normal(size=count), terms


def dense_sum(rng, rows, columns):
    weights, terms = random_terms(rng, rows, columns)
    return ll.SumOfKronecker(weights, terms), matrix_of(weights, terms)


def sparse_sum(rng, rows, columns):
    weights, terms = random_terms(rng, rows, columns)
    mixed = [[scipy.sparse.csr_array(term[0]), *term[1:]] for term in terms]
    return ll.SumOfKronecker(weights, mixed), matrix_of(weights, terms)


def network(rng, rows, columns):
    core = rng.normal(size=rng.integers(1, 4, len(rows)))
    factors = [rng.normal(size=size) for size in zip(core.shape, rows, columns, strict=True)]
    terms = [[f[a] for f, a in zip(factors, at, strict=True)] for at in np.ndindex(core.shape)]
    return KroneckerNetwork(core, factors), matrix_of(core.ravel(), terms)


every_operator = pytest.mark.parametrize("build", [dense_sum, sparse_sum, network])


@every_operator
@given(shape=shapes, seed=seeds)
def test_application_equals_numpy_kron(build, shape, seed):
    rng = np.random.default_rng(seed)
    rows = tuple(rng.integers(1, 5, len(shape)))
    operator, matrix = build(rng, rows, shape)
    x = rng.normal(size=shape)
    expected = (matrix @ x.ravel()).reshape(rows)
    np.testing.assert_allclose(operator.to_dense(), matrix, atol=1e-12)
    np.testing.assert_allclose(operator @ x, expected, atol=1e-11)
    np.testing.assert_allclose(operator @ x.ravel(), expected.ravel(), atol=1e-11)
    for form in (ll.Tucker, ll.TensorTrain):
        product = operator @ form.from_dense(x)
        assert isinstance(product, form)
        np.testing.assert_allclose(product.to_dense(), expected, atol=1e-10)


@every_operator
@given(shape=shapes, seed=seeds)
def test_algebra_equals_dense_algebra(build, shape, seed):
    rng = np.random.default_rng(seed)
    (a, dense_a), (b, dense_b) = build(rng, shape, shape), dense_sum(rng, shape, shape)
    combined = (np.float64(2.0) * a - b.T / 4) @ a + -b
    expected = (2 * dense_a - dense_b.T / 4) @ dense_a - dense_b
    scale = np.abs(expected).max()
    np.testing.assert_allclose(combined.to_dense(), expected, atol=1e-12 * scale)
    np.testing.assert_allclose(combined.compress().to_dense(), expected, atol=1e-10 * scale)
    np.testing.assert_allclose(a.T.to_dense(), dense_a.T, atol=1e-12)


def smooth_chain(rng, shape, count=25):
    """A stochastic operator whose terms are a smooth family, as shared input gives."""
    bases = [rng.normal(size=(2, size, size)) for size in shape]
    terms = []
    for s in np.linspace(-1, 1, count):
        matrices = [np.exp(base[0] + 0.5 * s * base[1]) for base in bases]
        terms.append([matrix / matrix.sum(axis=0) for matrix in matrices])
    return ll.SumOfKronecker(rng.dirichlet(np.ones(count)), terms)


@given(shape=shapes, seed=seeds, tol=st.sampled_from([1e-2, 1e-4, 1e-7]))
def test_compression_meets_tol_and_conserves_probability(shape, seed, tol):
    operator = smooth_chain(np.random.default_rng(seed), shape)
    compressed = operator.compress(tol)
    before, after = operator.to_dense(), compressed.to_dense()
    assert len(compressed.weights) < 20
    assert np.linalg.norm(after - before) <= tol * np.linalg.norm(before)
    np.testing.assert_allclose(after.sum(axis=0), 1, rtol=0, atol=1e-12)


def test_compression_merges_repeated_terms():
    operator, matrix = sparse_sum(np.random.default_rng(0), (3, 4, 2), (3, 4, 2))
    doubled = (operator + operator).compress()
    assert len(doubled.weights) == 3
    np.testing.assert_allclose(doubled.to_dense(), 2 * matrix, atol=1e-11)


def test_selected_terms_stand_for_all():
    s = np.linspace(-3, 3, 400)
    weights, blocks = np.exp(-(s**2)), [np.cos(np.outer(s, [0, 0.3 * k, 0.7])) for k in (1, 2, 3)]
    picks, fitted = select_terms(weights, blocks, 1e-6)
    whole = np.einsum("s,sa,sb,sc->abc", weights, *blocks)
    part = np.einsum("s,sa,sb,sc->abc", fitted, *(block[picks] for block in blocks))
    assert len(picks) < 15
    assert np.linalg.norm(part - whole) < 1e-6 * np.linalg.norm(whole)


@pytest.mark.parametrize("tol", [1e-3, 1e-5, 5e-7])
def test_a_gaussian_rule_is_as_close_with_fewer_terms(tol):
    s = np.linspace(-4, 4, 200)
    weights = np.exp(-(s**2)) / np.exp(-(s**2)).sum()
    blocks = [np.column_stack([s**0, np.sin(k * s), np.cos(k * s)]) for k in (0.5, 0.7, 0.9)]
    blocks = [block - np.append(0, weights @ block[:, 1:]) for block in blocks]
    rule = shortest_rule(Rule(weights, blocks), tol)
    whole = np.einsum("s,sa,sb,sc->abc", weights, *blocks)
    part = np.einsum("s,sa,sb,sc->abc", rule.weights, *rule.coordinates)
    assert np.linalg.norm(part - whole) < tol * np.linalg.norm(whole)
    assert len(rule.weights) <= len(select_terms(weights, blocks, tol)[0]) - 2


def test_a_gaussian_rule_is_short_where_the_leading_function_is_even():
    s, tol = np.linspace(-4, 4, 200), 1e-4
    weights = np.exp(-(s**2)) / np.exp(-(s**2)).sum()
    block = np.column_stack(
        [s**0, 2 * np.cos(0.7 * s), 0.2 * np.sin(0.7 * s), 0.2 * np.cos(1.4 * s)]
    )
    blocks = [block - np.append(0, weights @ block[:, 1:])] * 3
    rule = shortest_rule(Rule(weights, blocks), tol)
    whole = np.einsum("s,sa,sb,sc->abc", weights, *blocks)
    part = np.einsum("s,sa,sb,sc->abc", rule.weights, *rule.coordinates)
    assert np.linalg.norm(part - whole) < tol * np.linalg.norm(whole)
    assert len(rule.weights) <= len(select_terms(weights, blocks, tol)[0]) - 2


def test_plans_are_reused_and_state_their_cost():
    operator, _ = dense_sum(np.random.default_rng(0), (30, 20, 10), (30, 20, 10))
    plan = operator.plan(np.zeros((30, 20, 10)))
    assert plan.flops == 3 * 2 * 6000 * (30 + 20 + 10)
    assert 8 * 6000 <= plan.memory <= 8 * 6000 * 6
    assert (2 * operator).plan()._products is plan._products
    low_rank = ll.Tucker.from_dense(np.ones((30, 20, 10)))
    assert 0 < operator.plan(low_rank).flops < plan.flops


def test_a_network_costs_less_than_its_terms():
    operator = KroneckerNetwork(np.ones((12, 12, 12)), [np.ones((12, 20, 20))] * 3)
    assert operator.plan().flops < operator._as_sum().plan().flops / 1.5


def test_scipy_solves_with_the_linear_operator():
    operator = smooth_chain(np.random.default_rng(1), (3, 4, 2))
    value, vector = scipy.sparse.linalg.eigs(operator.as_linear_operator(), k=1, v0=np.ones(24))
    assert value[0] == pytest.approx(1)
    np.testing.assert_allclose(operator.to_dense() @ vector, vector, atol=1e-10)
    np.testing.assert_allclose(operator.as_linear_operator().T @ np.ones(24), 1)


@pytest.mark.parametrize(
    ("weights", "terms", "words"),
    [
        ([1.0], [], "empty"),
        ([1.0, 2.0], [[np.eye(2)]], "one weight a term"),
        ([np.nan], [[np.eye(2)]], "finite"),
        ([1.0], [[np.full((2, 2), np.inf)]], "finite"),
        ([1.0], [[np.ones(3)]], "matrix"),
        ([1.0, 1.0], [[np.eye(2)], [np.eye(3)]], r"terms\[1\]"),
    ],
)
def test_bad_terms_are_refused(weights, terms, words):
    with pytest.raises(ValueError, match=words):
        ll.SumOfKronecker(weights, terms)


def test_bad_operands_are_refused():
    operator = ll.SumOfKronecker([1.0], [[np.eye(2), np.eye(3)]])
    other = ll.SumOfKronecker([1.0], [[np.eye(3), np.eye(2)]])
    for attempt in (
        lambda: operator @ np.ones((3, 2)),
        lambda: operator @ other,
        lambda: operator + other,
    ):
        with pytest.raises(ValueError, match=r"\(2, 3\)|shapes"):
            attempt()
    with pytest.raises(ValueError, match="NaN"):
        operator @ np.full((2, 3), np.nan)
    with pytest.raises(MemoryError, match="GB"):
        ll.SumOfKronecker([1.0], [[np.eye(100)] * 4]).to_dense()
