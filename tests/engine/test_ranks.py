"""Each rank and basis gets its own results, and a rank that is asked for is delivered or named."""

from dataclasses import replace

import numpy as np
import pytest
from cases import CELL, paper_neurons

import lowrank_lif as ll
from lowrank_lif import tuning

pytestmark = pytest.mark.filterwarnings("ignore:With your:lowrank_lif.AccuracyWarning")

TOL, COARSE = 0.05, {"c": 0.6, "h": 0.5, "dt": 1.0}
PAIR, TRIPLE = paper_neurons(2, **COARSE), paper_neurons(3, **COARSE)
CIRCUIT = paper_neurons(2, **COARSE, synapses=[ll.Synapse(0, 1, 2.0, delay=2.0)])
FILTERED = replace(PAIR, neurons=[replace(CELL, tau_syn=2.0)] * 2)


@pytest.mark.parametrize(
    ("population", "statistic"),
    [
        (PAIR, lambda state: state.spike_counts(2.0)),
        pytest.param(TRIPLE, lambda state: state.joint(format="train"), marks=pytest.mark.slow),
        (CIRCUIT, lambda state: state.spike_counts(2.0)),
    ],
    ids=["counts", "train", "circuit"],
)
def test_each_rank_of_a_study_has_its_own_error_in_any_order(population, statistic):
    def errors(ranks):
        study = ll.convergence_study(population, ranks, "balanced", tol=TOL, statistic=statistic)
        return {row.rank: row.statistic_error for row in study}

    found = errors([2, 8])
    assert found == errors([8, 2])
    assert found[8] < 0.5 * found[2] < 0.5


def test_counts_in_a_file_are_not_used_with_another_basis(tmp_path):
    def solved(rank):
        reduced = ll.solve(PAIR, TOL, mesh=mesh, rank=rank).reduced()
        return ll.solve(
            PAIR, TOL, mesh=mesh, basis=lambda *_: (*reduced.trial[:1], reduced.test[0])
        )

    mesh = ll.Mesh.uniform(1.0, -10.0)
    low, high = solved(1), solved(8)
    before = low.spike_counts(2.0).values
    low.save(tmp_path / "low.npz")
    loaded = ll.load(tmp_path / "low.npz", {"basis": high._settings()[3]})
    found = loaded.spike_counts(2.0).values
    assert np.array_equal(found, high.spike_counts(2.0).values) and found[2] != before[2]


def test_a_neuron_with_further_variables_gets_the_rank_asked_for():
    state = ll.solve(FILTERED, TOL, rank=[30, 20])
    reduced = state.reduced()
    assert (reduced.ranks, reduced.note) == ((30, 20), "")
    assert np.linalg.matrix_rank(reduced.trial[0]) == 30
    right = ll.solve(FILTERED, TOL, basis="balanced").covariance(0, 1, 5.0)
    assert abs(state.covariance(0, 1, 5.0).values - right.values).max() < right.error


def test_a_rank_past_the_limit_of_work_is_named(monkeypatch):
    monkeypatch.setattr(tuning, "MAX_GRAMIAN_WORK", 3e8)
    with pytest.warns(UserWarning, match=r"rank \d+ in place of 200: .* limit of work") as caught:
        reduced = ll.solve(FILTERED, TOL, rank=200).reduced()
    assert any(f"rank {reduced.ranks[0]} in" in str(each.message) for each in caught)
    assert "limit of work" in repr(reduced)


def test_a_study_gives_the_rank_that_was_reached_and_the_reason():
    states = len(
        ll.solve(PAIR, TOL, basis="full", mesh=(mesh := ll.Mesh.uniform(1, -9))).voltages(0)
    )
    for row in ll.convergence_study(PAIR, 500, ["balanced", "eigen"], mesh=mesh, tol=TOL):
        assert row.rank <= states and f"rank {row.rank} in place of 500: " in row.note
        assert row.covariance_error < 1e-5
    (row,) = ll.convergence_study(PAIR, 3, "balanced", tol=TOL, statistic=lambda state: state.cv)
    assert "rank has no effect" in row.note
    assert "not reduced" in ll.solve(PAIR, TOL, rank=3).reduced(0).note


def test_the_distribution_of_a_neuron_with_an_autapse_states_what_its_rank_costs():
    lone = paper_neurons(1, **COARSE, synapses=[ll.Synapse(0, 0, 6.0, delay=3.0)])
    mesh = ll.Mesh.uniform(1.0, -10.0)
    cut, full = (ll.solve(lone, TOL, mesh=mesh, rank=rank).joint() for rank in (2, None))
    assert cut.error >= 0.99 * (cut - full).norm() > 0
