"""Both low-rank formats against dense arrays."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import tensorly
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose

from lowrank_lif import AccuracyWarning, TensorTrain, Tucker
from lowrank_lif.tensor.linalg import mode_product, outer, svd

formats = pytest.mark.parametrize("form", [Tucker, TensorTrain])
quick = settings(max_examples=2 * settings().max_examples)
shapes = st.lists(st.integers(1, 6), min_size=1, max_size=5).map(tuple)
generators = st.integers(0, 2**32).map(np.random.default_rng)


def random_tensor(form, shape, rng, rank=3, draw="normal"):
    """A tensor with skew factors, whose ranks may exceed its sizes, and its entries by einsum."""
    sample, n = getattr(rng, draw), len(shape)
    ranks = rng.integers(1, rank + 1, n).tolist()
    if form is Tucker:
        core = sample(size=ranks)
        factors = [sample(size=pair) for pair in zip(shape, ranks, strict=True)]
        operands = [item for k, f in enumerate(factors) for item in (f, [k, n + k])]
        dense = np.einsum(core, range(n, 2 * n), *operands, range(n), optimize=True)
        return Tucker(core, factors), dense
    ranks = [1, *ranks[1:], 1]
    cores = [sample(size=(ranks[k], shape[k], ranks[k + 1])) for k in range(n)]
    operands = [item for k, c in enumerate(cores) for item in (c, [n + k, k, n + k + 1])]
    return TensorTrain(cores), np.einsum(*operands, range(n), optimize=True)


def marginal(x, *modes):
    return np.einsum(x, range(x.ndim), modes)


@st.composite
def arrays(draw):
    """Decaying spectra: distributions, signed tensors, and those whose sums (nearly) vanish."""
    shape, rng = draw(shapes), draw(generators)
    kind = draw(st.sampled_from(["positive", "signed", "zero sum", "hidden mass"]))
    decay = draw(st.sampled_from([1.0, 0.3, 0.01]))
    sample = (lambda n: rng.random(n) ** 4) if kind == "positive" else rng.standard_normal
    x = sum(decay**k * outer(map(sample, shape)) for k in range(8))
    if kind == "zero sum":
        x = x - x.mean()
    if kind == "hidden mass":
        for mode in range(x.ndim):
            x = x - x.mean(axis=mode, keepdims=True)
        x = x + 1e-3
    return x * draw(st.sampled_from([1.0, 1e-30, 1e30]))


def assert_sums_kept(y, x, marginals):
    dense, allowed = y.to_dense(), 1e-12 * abs(x).sum()
    assert abs(dense.sum() - x.sum()) <= allowed
    for mode in range(x.ndim if marginals else 0):
        assert_allclose(marginal(dense, mode), marginal(x, mode), rtol=0, atol=allowed)


@formats
@quick
@given(arrays(), st.sampled_from([0.5, 1e-1, 1e-3, 1e-8, 1e-12]), st.booleans())
def test_tolerance_bounds_the_error_and_keeps_the_sums(form, x, tol, marginals):
    exact = form.from_dense(x)
    for y, inherited in (
        (form.from_dense(x, tol=tol, keep_marginals=marginals), 0.0),
        (exact.truncate(tol=tol, keep_marginals=marginals), exact.error),
    ):
        assert norm(y.to_dense() - x) <= y.error <= tol * norm(x) + inherited
        assert_sums_kept(y, x, marginals)


@formats
@quick
@given(arrays(), st.integers(1, 7), st.booleans())
def test_rank_cap_keeps_the_sums_with_orthonormal_frames(form, x, rank, marginals):
    marginals = marginals and (rank > 1 or x.min() >= 0)
    y = form.from_dense(x, rank=rank, keep_marginals=marginals)
    assert max(y.ranks, default=1) <= rank
    assert norm(y.to_dense() - x) <= y.error
    assert_sums_kept(y, x, marginals)
    for frame in y.factors if form is Tucker else y.cores[:-1]:
        columns = frame.reshape(-1, frame.shape[-1])
        assert_allclose(columns.T @ columns, np.eye(columns.shape[1]), atol=1e-13)


@formats
@quick
@given(shapes, generators, st.integers(1, 3), st.booleans())
def test_true_rank_is_found_and_exact(form, shape, rng, rank, marginals):
    x = sum(outer(map(rng.random, shape)) for _ in range(rank))
    for control in ({"rank": rank}, {"rank": 50}, {"tol": 1e-12}):
        y = form.from_dense(x, keep_marginals=marginals, **control)
        assert max(y.ranks, default=1) <= rank
        assert norm(y.to_dense() - x) <= 1e-13 * norm(x)


@formats
@pytest.mark.parametrize("rank", [1, 2, 4, 8])
def test_keeping_mass_costs_little_accuracy(form, rank):
    a, b, c = np.ix_(*(np.linspace(-5, 4, size) for size in (30, 25, 20)))
    x = np.exp(-((a - b) ** 2) - (b - c) ** 2 - (a + c) ** 2 / 4)
    decompose = tensorly.decomposition
    plain = (
        decompose.tucker(x, [rank] * 3, n_iter_max=0)
        if form is Tucker
        else decompose.tensor_train(x, rank)
    )
    assert form.from_dense(x, rank=rank).error <= 1.2 * norm(plain.to_tensor() - x)


@formats
def test_zero_and_zero_sum_tensors(form):
    zero = form.from_dense(np.zeros((3, 4, 2)), tol=0.1, keep_marginals=True)
    assert set(zero.ranks) == {1}
    assert zero.norm() == zero.error == 0
    x = outer([np.array([0.1, 0.2, -0.3])] * 3)
    assert_allclose(form.from_dense(x, rank=1).to_dense(), x, atol=1e-16)
    y = form.from_dense(x[:1, 0]).truncate(tol=0.5, keep_marginals=True)
    assert_allclose(y.to_dense(), x[:1, 0], atol=1e-16)
    with pytest.raises(ValueError, match="rank of at least 2"):
        form.from_dense([[1.0, 2.0], [0.0, -3.0]], rank=1, keep_marginals=True)


@formats
@quick
@given(shapes, generators)
def test_algebra_equals_dense_algebra(form, shape, rng):
    (x, a), (y, b) = random_tensor(form, shape, rng), random_tensor(form, shape, rng)
    order = rng.permutation(len(shape)).tolist()
    kept = order[: rng.integers(1, len(shape) + 1)]
    vectors = {mode: rng.normal(size=shape[mode]) for mode in order}
    weighted = a * outer(np.ones(n) if m == order[0] else vectors[m] for m, n in enumerate(shape))
    other = x.to_train() if form is Tucker else x.to_tucker()
    assert type(other) is not form
    for tensor, dense in [
        (x, a),
        (other, a),
        (np.float64(2) * x - y / 4 + -x * 3, -a - b / 4),
        (x.transpose(*order), a.transpose(order)),
        (x.transpose(), a.T),
        (x.marginal(*kept), marginal(a, *kept)),
        (x.contract({m: vectors[m] for m in order[1:]}), marginal(weighted, order[0])),
    ]:
        assert tensor.shape == dense.shape
        assert_allclose(tensor.to_dense(), dense, atol=1e-10)
    total = np.vdot(a, outer(vectors[mode] for mode in sorted(vectors)))
    assert_allclose(
        [x.sum(), x.norm(), x.inner(y), x.contract(vectors)],
        [a.sum(), norm(a), np.vdot(a, b), total],
        atol=1e-9,
    )


@formats
def test_map_modes_is_the_kronecker_product_and_errors_stay_bounds(form):
    rng = np.random.default_rng(0)
    a = rng.random((4, 3, 5))
    x = form.from_dense(a, rank=2)
    first, last = 3 * rng.normal(size=(2, 4)), 3 * rng.normal(size=(6, 5))
    mapped = (np.kron(np.kron(first, np.eye(3)), last) @ a.ravel()).reshape(2, 3, 6)
    for tensor, dense in [
        (x.map_modes([first, None, scipy.sparse.csr_array(last)]), mapped),
        (x + x * 2, 3 * a),
        (x.marginal(2, 0), marginal(a, 2, 0)),
        (x.truncate(rank=1), a),
    ]:
        assert 0 < norm(tensor.to_dense() - dense) <= tensor.error
    exact = form.from_dense(a).map_modes([scipy.sparse.csr_matrix(first), None, last])
    assert_allclose(exact.to_dense(), mapped, atol=1e-12)


@formats
def test_norm_resolves_a_tiny_difference(form):
    rng = np.random.default_rng(1)
    (x, _), (y, b) = (random_tensor(form, (9, 8, 7), rng) for _ in range(2))
    assert ((x + 1e-11 * y).truncate() - x).norm() == pytest.approx(1e-11 * norm(b), rel=1e-2)


@pytest.mark.parametrize("control", [{"tol": 1e-12}, {"tol": 1e-2}, {"rank": 1}, {"rank": 3}])
@pytest.mark.parametrize("marginals", [False, True])
def test_long_train(control, marginals):
    rng = np.random.default_rng(2)
    products = rng.dirichlet(np.full(8, 0.5), size=(6, 30))
    weights = 0.1 ** np.arange(6)
    first, *others = (TensorTrain(product[:, None, :, None]) for product in products)
    x = sum((w * term for w, term in zip(weights[1:], others, strict=True)), first)
    y = x.truncate(keep_marginals=marginals, **control)
    assert y.sum() == pytest.approx(weights.sum(), rel=1e-12, abs=0)
    assert (y - x).norm() <= y.error <= control.get("tol", np.inf) * x.norm()
    for mode in (0, 13, 29) if marginals else ():
        expected = weights @ products[:, mode]
        assert_allclose(y.marginal(mode).to_dense(), expected, rtol=0, atol=1e-12)
    expected = np.einsum("t,ti,tj,tk->ijk", weights, *products[:, [20, 3, 11]].swapaxes(0, 1))
    assert_allclose(x.marginal(20, 3, 11).to_dense(), expected, atol=1e-13)


def peak_and_plateau(modes, size):
    rng = np.random.default_rng(0)
    products = [rng.dirichlet(np.full(size, spread), modes) for spread in (0.01, 100, 1)]
    peak, plateau, between = (TensorTrain(product[:, None, :, None]) for product in products)
    return (peak + plateau + between) / 3, np.mean(products, axis=0)


@pytest.mark.parametrize("tol", [1e-2, 1e-12])
def test_mass_that_the_norm_hardly_sees_stays_in_the_marginals(tol):
    x, marginals = peak_and_plateau(30, 8)
    y = x.truncate(tol=tol, keep_marginals=True)
    assert_allclose([y.marginal(m).to_dense() for m in range(30)], marginals, rtol=0, atol=1e-12)


def test_mass_below_round_off_is_not_lost_quietly():
    with pytest.warns(AccuracyWarning, match="spread so thinly"):
        peak_and_plateau(40, 30)[0].truncate(tol=1e-2, keep_marginals=True)


@formats
def test_exchange_with_tensorly(form):
    x, dense = random_tensor(form, (4, 3, 5), np.random.default_rng(3))
    assert_allclose(x.to_tensorly().to_tensor(), dense)
    assert_allclose(form.from_tensorly(x.to_tensorly()).to_dense(), dense)
    with pytest.raises(TypeError, match="from_dense"):
        form.from_tensorly(dense)


def test_tensors_are_immutable_and_leave_the_users_arrays_alone():
    data = np.ones((1, 3, 1))
    tensors = [
        TensorTrain([data]),
        TensorTrain.from_dense(data[0, :, 0]),
        Tucker(data[0, 0], [data[0]]),
        Tucker([1], [scipy.sparse.csr_array(data[0])]),
    ]
    data[:] = 7
    for x in tensors + pickle.loads(pickle.dumps(tensors)):
        x.to_dense()[:] = 5
        assert_allclose(x.to_dense(), np.ones(3))
        parts = (x.core, *x.factors) if isinstance(x, Tucker) else x.cores
        assert not any(part.flags.writeable for part in parts)
        with pytest.raises(AttributeError):
            x.error = 1.0
    assert repr(tensors[2]) == "Tucker(shape=(3,), ranks=(1,), error=0)"


@formats
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: x.from_dense([[1, np.nan]]), ValueError, r"nan at index \(0, 1\)"),
        (lambda x: x.from_dense([1j]), TypeError, "real numbers"),
        (lambda x: x.from_dense(np.ones((2, 0))), ValueError, "empty"),
        (lambda x: x.truncate(tol=np.nan), ValueError, "tol"),
        (lambda x: x.truncate(5), ValueError, "rank="),
        (lambda x: x.truncate(rank=0), ValueError, "at least 1"),
        (lambda x: x.truncate(rank=0.1), TypeError, "tol="),
        (lambda x: x.truncate(rank=[1] * 4), ValueError, "one integer or"),
        (lambda x: x + x.transpose(), ValueError, "shapes"),
        (lambda x: x.inner(np.ones(x.shape)), TypeError, "Convert"),
        (lambda x: x * np.inf, ValueError, "finite"),
        (lambda x: x * x.transpose(), ValueError, "shapes"),
        (lambda x: x.marginal(3), ValueError, "0 to 2"),
        (lambda x: x.marginal(2, -1), ValueError, "once"),
        (lambda x: x.marginal(), ValueError, "sum"),
        (lambda x: x.transpose(1, 0), ValueError, "all 3"),
        (lambda x: x.contract({0: np.ones(3)}), ValueError, "length 3"),
        (lambda x: x.map_modes([None, np.eye(2), None]), ValueError, "3 columns"),
        (lambda x: x.map_modes([None]), ValueError, "each of the 3"),
    ],
)
def test_bad_input(form, call, error, message):
    with pytest.raises(error, match=message):
        call(form.from_dense(np.ones((2, 3, 4))))


def test_bad_parts_and_sizes_are_refused():
    with pytest.raises(ValueError, match="core has shape"):
        Tucker(np.ones((2, 2)), [np.ones((3, 2)), np.ones((3, 1))])
    with pytest.raises(ValueError, match="neighbours agree"):
        TensorTrain([np.ones((1, 3, 2)), np.ones((3, 3, 1))])
    with pytest.raises(ValueError, match=r"cores\[0\] must be finite"):
        TensorTrain([np.full((1, 3, 1), np.inf)])
    for huge in (
        Tucker(np.ones((1,) * 5), [np.ones((1000, 1))] * 5),
        TensorTrain([np.ones((1, 100, 1))] * 200),
    ):
        with pytest.raises(MemoryError, match="marginal"):
            huge.to_dense()


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("mode", [0, 1, 2])
def test_mode_product_keeps_the_dtype(dtype, mode):
    x = np.arange(24).reshape(2, 3, 4).astype(dtype)
    matrix = np.arange(5 * x.shape[mode]).reshape(5, -1).astype(dtype)
    expected = np.moveaxis(np.tensordot(matrix, x, (1, mode)), 0, mode)
    for operand in (matrix, scipy.sparse.csr_array(matrix)):
        np.testing.assert_array_equal(mode_product(x, operand, mode), expected, strict=True)


def test_svd_falls_back_when_the_fast_driver_fails(monkeypatch):
    real = scipy.linalg.svd

    def failing(matrix, lapack_driver="gesdd", **options):
        if lapack_driver == "gesdd":
            raise np.linalg.LinAlgError("SVD did not converge")
        return real(matrix, lapack_driver=lapack_driver, **options)

    monkeypatch.setattr(scipy.linalg, "svd", failing)
    assert_allclose(svd(np.diag([1.0, -3.0]))[1], [3.0, 1.0])


def correlated_bell():
    a, b, c = np.ix_(*[np.linspace(-3, 3, 10)] * 3)
    return np.exp(-(a**2 + b**2 + c**2) + 0.8 * (a * b + b * c))


def assert_keeps_mass_and_sign(cut, x):
    parts = cut.cores if isinstance(cut, TensorTrain) else (*cut.factors, cut.core)
    assert min(part.min() for part in parts) >= 0
    assert cut.sum() == pytest.approx(x.sum(), rel=1e-12)
    missed = norm(cut.to_dense() - x) if isinstance(x, np.ndarray) else (cut - x).norm()
    assert missed <= cut.error <= missed + 1e-11 * cut.norm()


@formats
def test_non_negative_truncation_is_close_to_the_svd(form):
    tensor = form.from_dense(x := correlated_bell())
    cut, plain = tensor.truncate(rank=2, non_negative=True), tensor.truncate(rank=2)
    assert plain.to_dense().min() < 0 and set(cut.ranks) == {2}
    assert_keeps_mass_and_sign(cut, x)
    assert cut.error < 1.2 * plain.error


@formats
def test_non_negative_truncation_meets_its_tolerance(form):
    tensor, weights = form.from_dense(x := correlated_bell()), [np.linspace(1, 3, 10)] * 3
    cut = tensor.truncate(0.05, non_negative=True)
    assert_keeps_mass_and_sign(cut, x)
    assert cut.error <= 0.05 * norm(x) and max(cut.ranks) <= 4
    cut = tensor.truncate(0.05, non_negative=True, weights=weights)
    assert_keeps_mass_and_sign(cut, x)
    assert norm((cut.to_dense() - x) * outer(weights)) <= 0.05 * norm(x * outer(weights))


@formats
@pytest.mark.parametrize("shape", [(4,), (3, 2), (2, 3, 1, 4)])
def test_negative_entries_bound_what_a_non_negative_tensor_can_meet(form, shape, rng):
    x = rng.random(shape)
    x.flat[0] = -0.1
    with pytest.warns(AccuracyWarning, match="non-negative result misses tol=0.001"):
        cut = form.from_dense(x).truncate(1e-3, non_negative=True)
    assert_keeps_mass_and_sign(cut, x)
    assert_allclose(cut.to_dense(), x.clip(0) * x.sum() / x.clip(0).sum(), atol=1e-12)
    with pytest.raises(ValueError, match="which no non-negative tensor has"):
        form.from_dense(-x).truncate(rank=1, non_negative=True)
    with pytest.raises(ValueError, match="leave out keep_marginals"):
        cut.truncate(keep_marginals=True, non_negative=True)
    assert_keeps_mass_and_sign(form.from_dense(0 * x).truncate(non_negative=True), 0 * x)


@pytest.mark.slow
def test_non_negative_ranks_are_raised_past_those_of_the_svd():
    # This matrix has the rank 3, and no non-negative factors of that rank.
    matrix = np.kron(scipy.linalg.circulant([1, 1, 0, 0]), np.ones((5, 5)))
    cut = TensorTrain.from_dense(matrix).truncate(0.01, non_negative=True)
    assert_keeps_mass_and_sign(cut, matrix)
    assert cut.error <= 0.01 * norm(matrix) and 3 < cut.ranks[0] < 20


def test_non_negative_truncation_of_a_train_too_large_to_write_out(rng):
    products = [TensorTrain(list(1 + rng.random((12, 1, 30, 1)))) for _ in range(3)]
    mixture = (products[0] + products[1] + 1e-3 * products[2]).truncate()
    cut = (exact := TensorTrain(mixture.cores)).truncate(0.01, non_negative=True)
    assert_keeps_mass_and_sign(cut, exact)
    assert cut.error <= 0.01 * exact.norm() and max(cut.ranks) <= 3
