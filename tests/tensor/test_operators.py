"""Kronecker operators against dense algebra."""

from functools import reduce

import numpy as np
import opt_einsum
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

import lowrank_lif as ll
from lowrank_lif import _container, tuning
from lowrank_lif.tensor.operators import exchange
from lowrank_lif.tensor.operators.compression import select_terms
from lowrank_lif.tensor.operators.network import KroneckerNetwork
from lowrank_lif.tensor.operators.plan import Plan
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


@every_operator
def test_kron_adds_modes_at_the_end(build, rng):
    (operator, matrix), (other, second) = build(rng, (2, 3), (3, 2)), sparse_sum(rng, (2,), (4,))
    single = rng.normal(size=(3, 2))
    for added, block in (single, single), (scipy.sparse.coo_array(single), single), (other, second):
        longer = operator.kron(added)
        assert longer.input_shape == (3, 2, block.shape[1])
        np.testing.assert_allclose(longer.to_dense(), np.kron(matrix, block), atol=1e-12)
    with pytest.raises(ValueError, match=r"^matrix has shape \(2,\)"):
        operator.kron([1.0, 2.0])


@every_operator
@pytest.mark.parametrize("shapes", [[(3,), (2,)], [(2, 3, 1), (4, 2, 2)]], ids=["one", "three"])
def test_sparse_matrices_tt_matrices_and_files_hold_the_same_operator(build, shapes, rng, tmp_path):
    operator, matrix = build(rng, *shapes)
    assert isinstance(operator.to_sparse(), scipy.sparse.csr_array)
    np.testing.assert_allclose(operator.to_sparse().toarray(), matrix, atol=1e-12)
    np.testing.assert_allclose(operator.to_tensorly().to_matrix(), matrix, atol=1e-12)
    back = ll.SumOfKronecker.from_tensorly(operator.to_tensorly())
    np.testing.assert_allclose(back.to_dense(), matrix, atol=1e-12)
    for saved in operator, operator.T:
        saved.save(tmp_path / "operator")
        loaded = ll.load(tmp_path / "operator")
        assert type(loaded) is type(saved) and np.array_equal(loaded.to_dense(), saved.to_dense())


def test_a_full_tt_matrix_is_read(rng):
    cores = [rng.normal(size=shape) for shape in [(1, 2, 3, 2), (2, 3, 2, 3), (3, 2, 2, 1)]]
    matrix = np.einsum("aijb,bklc,cmnd->ikmjln", *cores).reshape(12, 12)
    np.testing.assert_allclose(ll.SumOfKronecker.from_tensorly(cores).to_dense(), matrix)
    assert not ll.SumOfKronecker.from_tensorly([cores[0], 0 * cores[1], cores[2]]).to_dense().any()
    with pytest.raises(ValueError, match="neighbours agree on their rank"):
        ll.SumOfKronecker.from_tensorly(cores[:2])
    with pytest.raises(TypeError, match="must be TensorLy's TTMatrix"):
        ll.SumOfKronecker.from_tensorly(matrix)
    with pytest.raises(MemoryError, match="terms of this TT-matrix"):
        ll.SumOfKronecker.from_tensorly([cores[0], *[np.ones((2, 2, 2, 2))] * 60, cores[0].T])


def test_a_long_operator_keeps_its_structure(tmp_path):
    move = scipy.sparse.eye_array(50, k=1)
    operator = ll.SumOfKronecker(np.arange(1, 12), [{k: move, k + 1: move.T} for k in range(11)])
    assert max(operator.to_tensorly().rank) == 3
    assert len(ll.SumOfKronecker.from_tensorly(operator.to_tensorly()).terms) == 11
    with pytest.raises(MemoryError, match="sparse matrix of this operator"):
        operator.to_sparse()
    operator.save(tmp_path / "operator")
    for own, loaded in zip(operator.terms, ll.load(tmp_path / "operator").terms, strict=True):
        assert all(map(scipy.sparse.issparse, loaded))
        assert not any((a != b).nnz for a, b in zip(own, loaded, strict=True))


def test_a_file_whose_sparse_indices_are_out_of_range_is_refused(rng, tmp_path):
    sparse_sum(rng, (2, 2), (2, 2))[0].save(path := tmp_path / "operator")
    content = _container.read(path, exchange.KIND)
    content["factors"][0]["indices"][0] = 99
    _container.write(path, exchange.KIND, content)
    with pytest.raises(ValueError, match="damaged"):
        ll.load(path)


@pytest.fixture
def paths_run(monkeypatch):
    """The path of each plan that is run."""
    paths, run = [], Plan._run
    monkeypatch.setattr(Plan, "_run", lambda plan, *x: paths.append(plan.path) or run(plan, *x))
    return paths


@every_operator
def test_a_plan_of_opt_einsum_is_the_one_that_runs(build, rng, paths_run, monkeypatch):
    monkeypatch.setattr(tuning, "BLOCK_ENTRIES", 2 * 36)  # so that the last batch is shorter
    operator, matrix = build(rng, (2, 3, 4), (3, 2, 2))
    x, count = rng.normal(size=(3, 2, 2)), len(operator.plan().path) + 1
    backward = [(k - 1, k) for k in range(count - 1, 0, -1)]
    uneven = [(1,), (0, 1, 3), *[(0, 1)] * (count - 3)]
    optimizers = opt_einsum.DynamicProgramming(), opt_einsum.RandomGreedy(max_repeats=2)
    for optimize in "greedy", "optimal", True, False, backward, uneven, *optimizers:
        plan = operator.plan(x, optimize=optimize)
        paths_run.clear()
        np.testing.assert_allclose(operator.apply(x, plan=plan).ravel(), matrix @ x.ravel())
        np.testing.assert_allclose(operator.apply(1j * np.eye(12), plan=plan), 1j * matrix)
        assert set(paths_run) == {plan.path}
    assert operator.plan(optimize=backward).path == tuple(backward)
    assert operator.plan(optimize=backward).flops > operator.plan(optimize="optimal").flops


@every_operator
@pytest.mark.parametrize("form", [ll.Tucker, ll.TensorTrain])
def test_a_plan_for_a_low_rank_tensor_is_run_and_rounded(build, form, rng):
    operator, matrix = build(rng, (4, 3, 4), (3, 2, 2))
    x = form.from_dense(rng.normal(size=(3, 2, 2)))
    plan, right = operator.plan(x, optimize="greedy"), matrix @ x.to_dense().ravel()
    assert plan == operator.plan(x, optimize=plan.path)
    np.testing.assert_allclose(operator.apply(x, plan=plan).to_dense().ravel(), right, atol=1e-11)
    cut = operator.apply(x, rank=1, plan=plan)
    assert max(cut.ranks) == 1 and np.linalg.norm(cut.to_dense().ravel() - right) <= cut.error


def test_wrong_plans_are_refused(rng):
    (operator, _), (other, _) = (dense_sum(rng, (3, 3), (3, 3)) for _ in range(2))
    train = ll.TensorTrain.from_dense(x := rng.normal(size=(3, 3)))
    for plan, operand, message in [
        (other.plan(), x, "another operator"),
        (operator.plan(), train, "is for an array, but x is a TensorTrain"),
        (operator.plan(train.truncate(rank=1)), train, r"is for a TensorTrain of ranks \(1,\)"),
        (operator.plan(), np.ones((3, 4)), "x has shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            operator.apply(operand, plan=plan)
    with pytest.raises(TypeError, match="plan must be"):
        operator.apply(x, plan="greedy")
    for path in [(0, 1)], [(0, 0), (0, 1)], [(0, 3), (0, 1)], [0, 1]:
        with pytest.raises(ValueError, match="does not contract 3 operands"):
            operator.plan(optimize=path)
    for operand in x, train:
        with pytest.raises(ValueError, match="'gredy' is not known"):
            operator.plan(operand, optimize="gredy")
    with pytest.raises(TypeError, match="optimize must be"):
        operator.plan(optimize=3)
