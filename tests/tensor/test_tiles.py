"""The solver's kernel for two modes, against plain matrix products."""

import numpy as np
import pytest
from cases import paper_neurons

from lowrank_lif import SumOfKronecker, solve


def family(rng, terms, size, idle):
    """Bands with a stripe. All but the first leave `idle` states alone, as a delay line."""
    near = np.abs(np.subtract.outer(np.arange(size), np.arange(size))) < 5
    near[size // 3 : size // 2, -1] = True
    matrices = rng.normal(size=(terms, size, size)) * near
    matrices[1:, size - idle :] = matrices[1:, :, size - idle - 1 : -1] = 0.0
    return matrices


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("sizes", [(3, 2), (20, 130), (150, 97), (140, 140)])
@pytest.mark.parametrize("terms", [1, 7])
def test_tiles_give_the_product_of_the_whole_matrices(dtype, sizes, terms):
    rng = np.random.default_rng(terms)
    first, second = (family(rng, terms, size, size // 8) for size in sizes)
    operator = SumOfKronecker(rng.normal(size=terms), list(zip(first, second, strict=True)))
    x = rng.normal(size=sizes)
    for either in (operator, operator.T):
        expected = sum(
            w * a @ x @ b.T for w, (a, b) in zip(either.weights, either.terms, strict=True)
        )
        found = either._other_kernels(dtype, False)[0].apply(x.astype(dtype))
        assert found.dtype == dtype
        np.testing.assert_allclose(found, expected, atol=2000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("size", [12, 140])
def test_twins_need_only_half_of_a_symmetric_product(size):
    rng = np.random.default_rng(size)
    both, x = family(rng, 6, size, 4), rng.normal(size=(size, size))
    operator, x = SumOfKronecker._trusted(np.ones(6), [both, both]), x + x.T
    for either in (operator, operator.T):
        found = either._other_kernels(np.float64, True)[0].apply(x)
        np.testing.assert_allclose(found, sum(a @ x @ a.T for a, _ in either.terms), atol=1e-11)


def test_the_plan_picks_tiles_only_where_they_save_work():
    rng = np.random.default_rng(0)
    banded, full = family(rng, 7, 140, 10), rng.normal(size=(7, 140, 140))
    tiled, plain = (SumOfKronecker(np.ones(7), [[a, a] for a in x]) for x in (banded, full))
    assert (tiled.plan().kernel, plain.plan().kernel) == ("tiles", "einsum")
    assert tiled.plan().flops < plain.plan().flops / 3
    x = rng.normal(size=(140, 140))
    np.testing.assert_allclose(tiled @ x, sum(a @ x @ a.T for a in banded), atol=1e-10)


def test_the_covariance_of_a_pair_runs_a_plan_that_users_can_read():
    operator = solve(paper_neurons()).reduced().operator
    assert operator.plan().kernel == "tiles"
