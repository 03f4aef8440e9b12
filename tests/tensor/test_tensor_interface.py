"""Entries, products, draws, spectra, weights and files: one set of properties for both formats."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tensorly
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from test_tensor_formats import formats, generators, marginal, random_tensor, shapes

import lowrank_lif as ll
from lowrank_lif import TensorTrain, Tucker, _container
from lowrank_lif.tensor.linalg import outer, unfold


def test_the_formats_differ_only_in_their_parts():
    tucker, train = ({x for x in dir(form) if x[0] != "_"} for form in (Tucker, TensorTrain))
    assert tucker ^ train == {"core", "factors", "cores"}


@formats
@given(shapes, generators, st.data())
def test_indices_are_numpys(form, shape, rng, data):
    x, dense = random_tensor(form, shape, rng)
    rows = rng.integers(-np.array(shape), shape, (2, 3, len(shape))).T
    keys = [data.draw(basic_indices(shape)), tuple(rows), (..., [0, -1, 0])]
    for key in [*keys, np.arange(shape[0]) % 2 == 0]:
        if not dense[key].size:
            with pytest.raises(IndexError, match="nothing"):
                x[key]
            continue
        assert np.shape(x[key]) == dense[key].shape
        assert_allclose(x[key], dense[key], atol=1e-10)


@pytest.mark.parametrize("other", [Tucker, TensorTrain])
@formats
@given(shapes, generators)
def test_any_two_formats_combine(form, other, shape, rng):
    (x, a), (y, b) = random_tensor(form, shape, rng), random_tensor(other, shape, rng)
    for found, expected in (x * y, a * b), (x - y, a - b), (sum([x, y, x]), 2 * a + b):
        assert type(found) is (form if form is other else TensorTrain)
        assert_allclose(found, expected, atol=1e-9)
    for found in x.to_tucker().to_tucker(), x.to_train().to_train(), b * x - (b - 1) * a:
        assert_allclose(found, a, atol=1e-9)
    assert x.inner(y) == pytest.approx(np.vdot(a, b), abs=1e-8)


@formats
def test_errors_stay_bounds(form):
    a, b = np.random.default_rng(0).random((2, 5, 6, 4))
    x, y = form.from_dense(a, rank=2), form.from_dense(b, rank=2)
    for found, expected in (x * y, a * b), (x[2, 1:], a[2, 1:]), (x[[1] * 40], a[[1] * 40]):
        assert 0 < norm(found.to_dense() - expected) <= found.error


@formats
@given(shapes, generators)
def test_singular_values_are_those_of_the_unfoldings(form, shape, rng):
    x, dense = random_tensor(form, shape, rng)
    found = x.singular_values()
    assert tuple(map(len, found)) == x.ranks
    for k, values in enumerate(found):
        cut = unfold(dense, k) if form is Tucker else dense.reshape(np.prod(shape[: k + 1]), -1)
        expected = np.append(np.linalg.svd(cut, compute_uv=False), np.zeros(3))
        assert_allclose(values, expected[: len(values)], atol=1e-10)


@formats
def test_draws_follow_the_entries(form):
    dense = np.random.default_rng(0).random((3, 4, 2)) ** 3
    dense[1, :2] = 0
    x, count = form.from_dense(5 * dense), 200_000
    rows, seen, expected = x.sample(count, seed=1), np.zeros(dense.shape), dense / dense.sum()
    np.add.at(seen, tuple(rows.T), 1 / count)
    assert (abs(seen - expected) <= 4 * np.sqrt(expected / count)).all()
    assert_array_equal(x.sample(5, seed=1), rows[:5])
    assert x.sample(0).shape == (0, 3)


def test_draws_of_many_modes_and_of_negative_entries():
    zeros, ones = (TensorTrain([np.reshape(x, (1, 2, 1))] * 2000) for x in ([1, 0], [0, 1]))
    rows = (zeros + ones).sample(20, seed=0)
    assert set(rows.sum(axis=1)) == {0, 2000}
    with pytest.warns(ll.AccuracyWarning, match="negative"):
        assert 1 not in Tucker.from_dense([1.0, -0.02, 1.0]).sample(50, seed=0)
    with pytest.raises(ValueError, match="no distribution"):
        Tucker.from_dense([1.0, -2.0]).sample(1)


@formats
@given(shapes, generators, st.sampled_from([0.3, 1e-3]), st.booleans())
def test_weights_set_the_norm_of_the_tolerance(form, shape, rng, tol, marginals):
    weights = [10 ** rng.uniform(-2, 2, size) for size in shape]
    dense = sum(0.1**k * outer(map(rng.random, shape)) for k in range(5)) / outer(weights)
    exact, scale = form.from_dense(dense), norm(dense * outer(weights))
    assert exact.norm(weights) == pytest.approx(scale, rel=1e-2)
    cut = form.from_dense(dense, tol, None, marginals, weights=weights)
    uncut = form.from_dense(dense, weights=weights)
    for found in cut, uncut.truncate(tol, None, marginals, weights=weights):
        assert norm((found.to_dense() - dense) * outer(weights)) <= tol * scale
        assert norm(found.to_dense() - dense) <= found.error
        assert found.sum() == pytest.approx(dense.sum(), rel=1e-10)
        if marginals:
            assert_allclose(found.marginal(0), marginal(dense, 0), atol=1e-10 * dense.sum())


@formats
def test_weights_save_a_rare_corner(form):
    common, rare = np.array([1, 0.5, 1e-7, 1e-8]), np.array([0, 0, 1e-4, 1e-4])
    dense, weights = outer([common] * 3) + outer([rare] * 3), [[1, 1, 1e4, 1e4]] * 3
    assert form.from_dense(dense, tol=1e-3)[3, 3, 3] != pytest.approx(1e-12, rel=0.5, abs=0)
    found = form.from_dense(dense, tol=1e-3, weights=weights)
    assert found[3, 3, 3] == pytest.approx(1e-12, rel=1e-3, abs=0)


@pytest.mark.parametrize("has_own", [True, False])
def test_a_capped_tucker_leaves_tensorlys_backends_alone(has_own):
    x = Tucker.from_dense(np.random.default_rng(0).random((4, 4, 4)))
    shared = tensorly.backend.current_backend()
    own, later = type(shared)(), type(shared)()

    def truncate():
        if has_own:
            tensorly.set_backend(own, local_threadsafe=True)
        x.truncate(rank=2)

    def in_new_thread(function):
        with ThreadPoolExecutor(1) as other:
            return other.submit(function).result()

    try:
        with ThreadPoolExecutor(1) as thread:
            thread.submit(truncate).result()
            assert in_new_thread(tensorly.backend.current_backend) is shared
            tensorly.set_backend(later)  # which a thread without its own must still follow
            assert thread.submit(tensorly.backend.current_backend).result() is (
                own if has_own else later
            )
    finally:
        tensorly.set_backend(shared)


def test_a_capped_tucker_is_as_close_as_tensorlys_and_keeps_its_sum():
    rng = np.random.default_rng(0)
    dense = sum(0.8**k * outer(rng.normal(size=(4, 12))) for k in range(30))
    swept = norm(tensorly.decomposition.tucker(dense, [5] * 4, n_iter_max=0).to_tensor() - dense)
    iterated = norm(tensorly.decomposition.tucker(dense, [5] * 4).to_tensor() - dense)
    for found in Tucker.from_dense(dense, rank=5), Tucker.from_dense(dense).truncate(rank=5):
        assert norm(found.to_dense() - dense) <= found.error < min(1.02 * iterated, 0.97 * swept)
        assert found.sum() == pytest.approx(dense.sum())


def test_a_sum_that_overflows():
    ones = TensorTrain([np.ones((1, 10, 1))] * 308)
    found = (ones + ones).truncate(tol=1e-3)
    assert set(found.ranks) == {1}
    assert found[(3,) * 308] == pytest.approx(2)
    longer = TensorTrain(ones.cores * 3)
    thin, large = TensorTrain([np.full((1, 10, 1), 0.1)] * 700), ones[(0,) * 307] * 1e200
    calls = [found.sum, longer.norm, longer.truncate, lambda: longer.inner(longer), thin.truncate]
    for call in *calls, lambda: longer.marginal(0), lambda: large * large, lambda: large * 1e200:
        with pytest.raises(OverflowError, match=r"(ov|und)erflows"):
            call()
    with pytest.raises(ValueError, match="60 axes"):
        ones.to_tucker()


@formats
def test_a_file_keeps_every_digit(form, tmp_path):
    x = form.from_dense(np.random.default_rng(0).random((4, 5, 6)), rank=2)
    x.save(path := tmp_path / "x")
    loaded = ll.load(path)
    assert (type(loaded), loaded.error, loaded.ranks) == (form, x.error, x.ranks)
    assert loaded.nbytes == 8 * (8 + 30 if form is Tucker else 8 + 20 + 12)
    assert_array_equal(loaded, x)
    content = _container.read(path, "tensor")
    for damage in {"parts": content["parts"][1:]}, {"format": "cp"}, {"error": -1}:
        _container.write(path, "tensor", content | damage)
        with pytest.raises(ValueError, match="damaged"):
            ll.load(path)


@formats
@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda x: x[0, 3], IndexError, "mode 1, of size 3"),
        (lambda x: x[:, [0, 3]], IndexError, "out of range"),
        (lambda x: x[0, 0, 0, 0], IndexError, "too many"),
        (lambda x: x[0.5], IndexError, "takes an integer"),
        (lambda x: x[None], IndexError, "takes an integer"),
        (lambda x: x[[0], [1], :], IndexError, "two steps"),
        (lambda x: x[0, :, [1]], IndexError, "two steps"),
        (lambda x: x.sample(-1), ValueError, "zero or more"),
        (lambda x: x.sample(1e3), TypeError, "integer"),
        (lambda x: x.norm([None] * 2), ValueError, "each of the 3"),
        (lambda x: x.truncate(weights=[[1, 0], None, None]), ValueError, "positive"),
    ],
)
def test_bad_input(form, call, error, words):
    with pytest.raises(error, match=words):
        call(form.from_dense(np.ones((2, 3, 4))))
