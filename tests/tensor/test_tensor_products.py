"""Operators on low-rank tensors, against numpy.kron and against sums of single terms."""

from functools import reduce

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm

from lowrank_lif import TensorTrain, Tucker
from lowrank_lif.tensor.linalg import mode_products, outer
from lowrank_lif.tensor.operators.products import apply_network, apply_terms

formats = pytest.mark.parametrize("form", [Tucker, TensorTrain])
sizes = st.lists(st.tuples(st.integers(1, 4), st.integers(1, 4)), min_size=1, max_size=5)
generators = st.integers(0, 2**32).map(np.random.default_rng)
controls = [{"tol": 1e-2}, {"tol": 1e-6}, {"tol": 1e-12}, {"rank": 3}, {"tol": 1e-9, "rank": 4}]


def stochastic(rng, count, size):
    return rng.dirichlet(np.full(size, 0.3), size=(count, size)).swapaxes(1, 2)


def mixture(rng, shape, count):
    return sum(0.3**k * outer(rng.dirichlet(np.full(n, 0.3)) for n in shape) for k in range(count))


def assert_accurate(y, expected, control):
    error = norm(y.to_dense() - expected)
    assert error <= y.error
    assert y.sum() == pytest.approx(expected.sum(), rel=1e-12, abs=0)
    if "rank" in control:
        assert max(y.ranks) <= control["rank"]
        assert error <= 1.2 * y.from_dense(expected, **control).error
    else:
        assert y.error <= control["tol"] * norm(expected)


@formats
@given(sizes, st.integers(1, 4), st.booleans(), generators)
def test_terms_equal_numpy_kron(form, sizes, count, sparse, rng):
    rows, columns = zip(*sizes, strict=True)
    weights, dense = rng.normal(size=count), rng.normal(size=columns)
    factors = [rng.normal(size=(count, *size)) for size in sizes]
    matrix = sum(w * reduce(np.kron, term) for w, *term in zip(weights, *factors, strict=True))
    if sparse:
        factors = [[scipy.sparse.csr_array(m) for m in family] for family in factors]
    expected = (matrix @ dense.ravel()).reshape(rows)
    y = apply_terms(weights, factors, form.from_dense(dense))
    assert type(y) is form
    np.testing.assert_allclose(y.to_dense(), expected, atol=1e-10)
    assert all(np.less_equal(y.ranks, form.from_dense(rng.normal(size=rows)).ranks))
    rough = apply_terms(weights, factors, form.from_dense(dense, rank=1))
    assert norm(rough.to_dense() - expected) <= rough.error


@given(sizes.filter(lambda sizes: len(sizes) < 5), generators)
def test_network_equals_numpy_kron(sizes, rng):
    rows, columns = zip(*sizes, strict=True)
    core, dense = rng.normal(size=rng.integers(1, 4, len(sizes))), rng.normal(size=columns)
    factors = [rng.normal(size=(n, *size)) for n, size in zip(core.shape, sizes, strict=True)]
    matrix = sum(
        weight * reduce(np.kron, [family[i] for family, i in zip(factors, index, strict=True)])
        for index, weight in np.ndenumerate(core)
    )
    expected = (matrix @ dense.ravel()).reshape(rows)
    y = apply_network(core, factors, Tucker.from_dense(dense))
    np.testing.assert_allclose(y.to_dense(), expected, atol=1e-10)
    rough = apply_network(core, factors, Tucker.from_dense(dense, rank=1))
    assert norm(rough.to_dense() - expected) <= rough.error


@formats
@pytest.mark.parametrize("control", controls)
@pytest.mark.parametrize("decay", [0.1, 0.9])
def test_sampled_terms_meet_their_bound(form, control, decay):
    rng, shape = np.random.default_rng(0), (50, 36, 44)
    weights, factors = decay ** np.arange(20), [stochastic(rng, 20, n) for n in shape]
    dense = mixture(rng, shape, 3)
    expected = sum(w * mode_products(dense, t) for w, *t in zip(weights, *factors, strict=True))
    x = form.from_dense(dense, rank=3)
    y = apply_terms(weights, factors, x, **control)
    assert_accurate(y, expected, control)
    np.testing.assert_array_equal(
        y.to_dense(), apply_terms(weights, factors, x, **control).to_dense()
    )


@pytest.mark.parametrize("control", controls)
def test_sampled_network_meets_its_bound(control):
    rng, shape = np.random.default_rng(1), (60, 45)
    core = rng.random((14, 12)) * outer([0.1 ** np.arange(14), 0.1 ** np.arange(12)])
    factors = [stochastic(rng, count, n) for count, n in zip(core.shape, shape, strict=True)]
    dense = mixture(rng, shape, 3)
    expected = np.einsum("ab,aik,bjl,kl->ij", core, *factors, dense, optimize=True)
    y = apply_network(core, factors, Tucker.from_dense(dense, rank=3), **control)
    assert_accurate(y, expected, control)


@pytest.mark.parametrize("control", [{}, {"tol": 1e-3}, {"tol": 1e-10}, {"rank": 4}])
def test_long_train(control):
    rng = np.random.default_rng(2)
    first, second = (TensorTrain(rng.dirichlet(np.ones(5), 24)[:, None, :, None]) for _ in range(2))
    x = first + second
    weights, factors = 0.2 ** np.arange(20), [stochastic(rng, 20, 5) for _ in range(24)]
    terms = [w * x.map_modes(term) for w, *term in zip(weights, *factors, strict=True)]
    expected = sum(terms[1:], terms[0])
    y = apply_terms(weights, factors, x, **control)
    assert (y - expected).norm() <= y.error
    assert "rank" in control or y.error <= control.get("tol", 1e-12) * expected.norm()
    assert y.sum() == pytest.approx(2 * weights.sum(), rel=1e-12, abs=0)


def test_a_product_too_large_to_form_is_sampled():
    rng = np.random.default_rng(3)
    x = Tucker(np.ones((1,) * 5), [rng.dirichlet(np.ones(200))[:, None] for _ in range(5)])
    weights = np.full(200, 1 / 200)
    factors = [[scipy.sparse.eye_array(200, format="csr")] * 200] * 5
    with pytest.raises(MemoryError, match="tol"):
        apply_terms(weights, factors, x)
    y = apply_terms(weights, factors, x, tol=1e-8)
    assert y.ranks == x.ranks
    assert (y - x).norm() <= 1e-13 * x.norm()


@formats
def test_bad_input(form):
    x, good = form.from_dense(np.ones((2, 3))), [np.ones((1, 2, 2)), np.ones((1, 3, 3))]
    for weights, factors, message in [
        ([1.0], good[:1], "1 modes"),
        ([1.0], good[::-1], "2 columns"),
        ([1.0, 1.0], good, "2 matrices"),
        ([np.nan], good, "weights must be finite"),
        ([1.0], [good[0], np.nan * good[1]], "factors must be finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            apply_terms(weights, factors, x)
    with pytest.raises(TypeError, match="Tucker"):
        apply_terms([1.0], good, x.to_dense())
