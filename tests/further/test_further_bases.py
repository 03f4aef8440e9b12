"""Bases of the user's, the named ones and "full", for neurons with further variables."""

from dataclasses import replace

import numpy as np
import pytest
from cases import CELL

import lowrank_lif as ll
from lowrank_lif import tuning

pytestmark = pytest.mark.filterwarnings(
    "ignore:With your mesh:lowrank_lif.AccuracyWarning",
    "ignore:The reduced model:lowrank_lif.AccuracyWarning",
)

TOL = 0.05
FILTERED, ADAPTING = replace(CELL, tau_syn=2.0), replace(CELL, adaptation=ll.Adaptation(30.0, 1.0))


def pair(*cells, **others):
    return ll.Population.from_moments(cells, mu=12.0, sigma=5.0, c=0.5, h=0.5, dt=1.0, **others)


ONTO_FILTERED = pair(CELL, FILTERED, synapses=[ll.Synapse(0, 1, 2.0, 1.0)])


def shuffled_states(chain, rank):
    """A complete basis, with neither side orthogonal."""
    size, rng = len(chain.stationary), np.random.default_rng(0)
    return tuple(np.eye(size) + rng.normal(0, 0.3 / size**0.5, (2, size, size)))


def test_a_users_pair_is_a_petrov_galerkin_projection_and_is_saved(tmp_path):
    population = pair(FILTERED, FILTERED)
    balanced = ll.solve(population, TOL, rank=8).reduced()
    # Without the fixed point and the constant among the vectors, mass is not conserved.
    slope = np.linspace(1.0, 1.03, len(balanced.trial[0]))[:, None]
    trial, test = slope * balanced.trial[0], slope * balanced.test[0]
    state = ll.solve(population, TOL, basis=(trial, test))
    reduced, step = state.reduced(), state.operator()
    dual = np.linalg.solve(test.T @ trial, test.T)
    image = dual @ (step @ (trial @ reduced.coupling @ trial.T)) @ dual.T
    assert abs(reduced.eigenvalue - 1) > 1e-6
    for found in (reduced.operator @ reduced.coupling, reduced.eigenvalue * reduced.coupling):
        assert np.abs(found - image).max() < 1e-7 * np.abs(image).max()

    found, right = state.covariance(0, 1, 5.0), ll.solve(population, TOL).covariance(0, 1, 5.0)
    assert np.abs(found.values - right.values).max() <= found.error < 0.05 * right.values.max()
    state.save(tmp_path / "state.npz")
    assert np.array_equal(ll.load(tmp_path / "state.npz").covariance(0, 1, 5.0), found)


@pytest.mark.slow
def test_a_complete_basis_gives_the_unreduced_result():
    bases = [shuffled_states, "right_singular"]
    for row in ll.convergence_study(pair(ADAPTING, CELL), 1000, bases, max_lag=5.0, tol=TOL):
        assert row.rate_error < 1e-6 and row.covariance_error < 1e-5


def test_the_balanced_basis_of_a_circuit_can_be_handed_back():
    balanced = ll.solve(ONTO_FILTERED, TOL, rank=10)
    reduced = balanced.reduced()
    by_size = {len(x): (x, y) for x, y in zip(reduced.trial, reduced.test, strict=True)}
    again = ll.solve(
        ONTO_FILTERED, TOL, basis=lambda chain, _: by_size[len(chain.voltages)], rank=10
    )
    assert np.abs(again.reduced().coupling - reduced.coupling).max() < 1e-5


def test_the_full_basis_gives_the_fixed_point_of_the_unreduced_step():
    state = ll.solve(pair(ADAPTING, CELL), TOL, basis="full")
    reduced = state.reduced()
    assert reduced.ranks == tuple(len(trial) for trial in reduced.trial)
    assert reduced.residual < 1e-4


@pytest.mark.parametrize(
    ("population", "message"),
    [
        (pair(replace(FILTERED, psc="alpha"), CELL), r"\d{4} × \d\d states.* 1100 states"),
        (
            pair(FILTERED, FILTERED, synapses=[ll.Synapse(0, 1, 2.0, 3.0)]),
            r"\d{3} × \d{3} states.* a minute's work",
        ),
    ],
    ids=["states", "work"],
)
def test_too_large_a_full_basis_is_refused_before_any_work(population, message, monkeypatch):
    monkeypatch.delattr("lowrank_lif.reduction.full_model.LargeModel.dense_mode")
    with pytest.raises(ValueError, match=f'{message}.*reference="adaptive"'):
        ll.convergence_study(population, 5, tol=4e-3)


@pytest.mark.parametrize("basis", ["right_singular", "left_singular", "eigen"])
def test_many_states_get_the_same_named_basis_from_products_alone(basis, monkeypatch):
    lone = ll.Population.from_moments([ADAPTING], mu=12.0, sigma=5.0, h=0.5, dt=1.0)
    rank = 4 if basis == "eigen" else 34
    dense = ll.solve(lone, TOL, basis=basis, rank=rank).reduced()
    monkeypatch.setattr(tuning, "DENSE_STATES", 100)
    state = ll.solve(lone, TOL, basis=basis, rank=rank)
    assert np.allclose(state.reduced().basis_values[0], dense.basis_values[0])
    assert state.reduced().eigenvalue == pytest.approx(dense.eigenvalue)
    if basis == "eigen":
        moduli = np.sort(np.abs(np.linalg.eigvals(state.chain(0).step.toarray())))[::-1]
        assert np.allclose(dense.basis_values[0][:rank], moduli[:rank])


@pytest.mark.slow
@pytest.mark.parametrize(
    "population", [pair(ADAPTING, CELL), ONTO_FILTERED], ids=["shared", "synapse"]
)
def test_errors_fall_as_the_rank_grows(population):
    for basis, ranks in (("balanced", [3, 6, 12]), ("right_singular", [30, 80, 160])):
        study = ll.convergence_study(population, ranks, basis, max_lag=5.0, tol=TOL)
        low, middle, high = (row.covariance_error for row in study)
        assert low > middle > high and high < 2e-3
