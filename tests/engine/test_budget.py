"""The error budget: each part is measured alone, and the largest is refined."""

import pickle
from contextlib import contextmanager
from dataclasses import astuple, replace

import numpy as np
import pytest
from cases import paper_neurons, solved

import lowrank_lif as ll
from lowrank_lif import _refinement
from lowrank_lif._refinement import remaining_error
from lowrank_lif._resources import TooLargeError
from lowrank_lif.convergence.needs import Needs
from lowrank_lif.convergence.statistic import Measured, Statistic
from lowrank_lif.neuron.protocol import Smoothness

TRIPLE = paper_neurons(3, c=0.5, h=0.25, dt=0.5)
PARTS = ["mesh", "basis", "ranges", "solver"]


def with_known_errors(factors, limit=0.0):
    """A statistic of value 1, whose error from each part is a factor times that part's aim."""

    def measure(at):
        at.parts_used |= {"basis", "solver"}
        aims = {part: at.resolution.aim(part) for part in factors}
        if "ranges" in aims:  # without what a finer mesh does for them
            aims["ranges"] *= 1.5e-4 / at.resolution.level.accuracy
        if min(aims.values()) < limit:
            raise TooLargeError("Past the limit.")
        errors = {part: factor * aims[part] for part, factor in factors.items()}
        return Measured(1 + sum(errors.values()), 1.0, lambda: {"ranges": errors.get("ranges", 0)})

    return Statistic("it", Needs((0,)), measure)


@pytest.mark.parametrize("part", PARTS)
def test_only_the_part_at_fault_is_refined(part):
    control = ll.solve(paper_neurons(1))._control
    found = control.converge(with_known_errors({part: 200.0}))
    assert found.values - 1 <= found.errors <= control.tol
    assert found.budget().largest == part
    reached = control.reached["it"][-1]
    # A finer mesh takes the ranges with it.
    expected = {part, "ranges"} if part == "mesh" else {part}
    assert {x for x in PARTS if reached.aim(x) < control.usual.aim(x)} == expected


@pytest.mark.parametrize("part", PARTS)
def test_a_warning_names_the_part_that_held_the_result_back(part):
    control = ll.solve(paper_neurons(1))._control
    with pytest.warns(ll.AccuracyWarning, match=f"comes from the {part}.*Past the limit"):
        found = control.converge(with_known_errors({part: 200.0}, limit=3e-5))
    assert control.tol < found.values - 1 <= found.errors


def test_a_higher_moment_takes_one_refinement_of_its_basis_where_two_are_out_of_reach():
    control, statistic = ll.solve(TRIPLE)._control, with_known_errors({"basis": 0.1}, limit=3e-4)
    found = control.converge(replace(statistic, needs=Needs.of_spikes(0, 1, 2)))
    assert found.values == pytest.approx(1 + 0.1 * control.first.basis, abs=1e-12)


def test_a_time_step_whose_meshes_scatter_is_not_tried_again_more_loosely():
    control = ll.solve(paper_neurons(1, h=0, dt=0))._control

    def measure(at):
        refinements = round(at.resolution.level.number - control.first.level.number)
        is_shortest = at.dt <= control.finest.population.dt
        scatter = 0.004 * (-1) ** refinements if refinements > 1 else 7e-4 * refinements
        return Measured(1 + is_shortest * scatter, 1.0, dict)

    with pytest.warns(ll.AccuracyWarning, match="comes from the mesh"):
        found = control.converge(Statistic("it", Needs((0,)), measure))
    assert abs(found.values - 1) < found.errors


@pytest.mark.parametrize("ratio", [0.1, 0.25, 0.5, 0.6])
def test_what_is_left_of_a_geometric_series_is_covered(ratio):
    changes = [1 - ratio, ratio * (1 - ratio)]
    assert ratio**2 <= remaining_error(changes, 1.0) * (1 + 1e-12) < 0.4


def test_a_last_change_of_nothing_is_taken_for_luck():
    assert remaining_error([1.0, 0.0], 1.0) >= 0.25


def test_each_result_shows_the_parts_that_it_depends_on():
    state = solved(TRIPLE, 1e-2)
    course = ll.evolve([(TRIPLE, 2.0)], tol=1e-2)
    lone, pair = {"mesh", "ranges"}, {"mesh", "ranges", "solver"}
    results = [
        (state.fano_factor(0), lone),
        (state.intervals(0, 20.0), lone),
        (course.rates, lone),
        (state.covariance(0, 1, 5.0), pair),
        (state.density(0, 1), pair),
        (state.correlation_matrix(), pair),
        (state.third_cumulant(0, 1, 2, 1.0), pair | {"basis"}),
        (ll.solve(paper_neurons(1, h=0, dt=0), 1e-2).fano_factor(0), lone | {"time_step"}),
    ]
    for result, parts in results:
        budget = pickle.loads(pickle.dumps(result)).budget
        assert sum(astuple(budget)) == pytest.approx(result.error, rel=1e-12)
        assert parts - {"ranges"} <= {name for name, x in vars(budget).items() if x} <= parts
    assert [budget.total for budget in state.rates_budget] == list(state.rates_error)
    assert [budget.total for budget in state.cv_budget] == list(state.cv_error)
    assert "mesh=" in repr(state.rates_budget[0])


def test_the_error_of_a_fixed_rank_is_that_of_the_basis():
    with pytest.warns(ll.AccuracyWarning, match="With your"):
        found = ll.solve(TRIPLE, 1e-2, rank=3).correlation(0, 1)
    assert found.budget.basis == found.error > 1e-2 * found


def test_an_obstacle_to_an_unseen_error_outlasts_a_change_that_grows():
    control = ll.solve(paper_neurons(1))._control

    def measure(at):
        at.parts_used.add("basis")
        refinements = round(np.log(control.first.basis / at.resolution.basis) / np.log(4))
        return Measured([1.0, 1.0005, 1.002][min(refinements, 2)], 1.0, lambda: {"mesh": 9e-4})

    needs = Needs((0,), meshes=((0, control.first.level),))
    found = control.converge(Statistic("it", needs, measure))
    assert found.values == 1.002 and "mesh" in found.obstacles and found.miss <= control.tol


@pytest.mark.parametrize("smoothness", [Smoothness.SMOOTH, Smoothness.ERRATIC])
def test_progress_tells_the_level_and_the_error_so_far(smoothness, monkeypatch):
    lines, control = [], ll.solve(paper_neurons(1))._control

    @contextmanager
    def status(_):
        yield lines.append

    monkeypatch.setattr(_refinement, "status", status)
    monkeypatch.setattr(control, "smoothness", lambda _: smoothness)
    control.converge(with_known_errors({"mesh": 30.0}))
    assert lines[0] == "level 1 (solver), error not yet known"
    assert lines[1] == "level 2 (basis), error 1.5e-05"
    # An erratic mesh is not trusted after one change, which shows all the same.
    error = "9.0e-03" if smoothness == Smoothness.SMOOTH else "1.4e-02"
    assert lines[3] == f"level 4 (mesh), error {error}"


@pytest.mark.parametrize("in_time", [False, True])
def test_a_weak_covariance_can_be_taken_from_a_joint_distribution(in_time):
    pair = paper_neurons(2, c=0.05, mu=[11.0, 13.0], h=0.25, dt=0.5)
    found = ll.evolve([(pair, 10.0)]) if in_time else ll.solve(pair)
    joint = found.joint(time=10.0) if in_time else found.joint()
    voltages = [found.voltages(k) for k in (0, 1)]
    deviations = [own - own @ joint.marginal(k).to_dense() for k, own in enumerate(voltages)]
    right = solved(pair, 1e-4).voltage_moment(0, 1, central=True)
    assert deviations[0] @ joint.to_dense() @ deviations[1] == pytest.approx(right, rel=1e-3)


@pytest.mark.slow
def test_a_weak_correlation_through_a_synapse_whose_sender_has_an_autapse():
    cells = [ll.LIF(11.37, 20.0, 10.0), ll.LIF(19.15, 20.0, 0.0, 2.0)]
    rates = [(183556.0, 172547.0), (109864.0, 101537.0)]
    sources = [
        ll.Poisson(rate, weight, i)
        for i in (0, 1)
        for rate, weight in zip(rates[i], (0.11, -0.11), strict=True)
    ]
    synapses = [ll.Synapse(0, 0, 0.2135, 2.5), ll.Synapse(0, 1, 0.02557, 1.6, reversal=-10.0)]
    circuit = ll.Population(cells, sources, synapses=synapses)
    found, right = (ll.solve(circuit, tol).voltage_correlation(0, 1) for tol in (1e-3, 3e-5))
    assert abs(found - right) < 1e-3 * max(abs(right), 1e-3)


# These powers are those of Lindner & Schimansky-Geier's (2001) closed form.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "mu", "sigma", "right"),
    [
        (ll.LIF(5.048868201, 20.0, 0.0), 27.04472943, 0.59036244, [0.3394708, 811.4984, 33.30099]),
        (
            ll.LIF(26.134165721, 20.0, 0.0, 0.25789537),
            31.260506346,
            0.527485579,
            [6.602918, 154.3145, 34.49169],
        ),
    ],
)
def test_the_power_of_a_nearly_periodic_neuron_in_continuous_time(cell, mu, sigma, right):
    pair = ll.Population.from_moments([cell] * 2, mu, sigma, 1e-4, h=0, dt=0)
    found = ll.solve(pair).spectrum(0, 0, [40.0, 150.0, 500.0])
    assert np.abs(found.values - right).max() < min(found.error, 1e-3 * max(right))
