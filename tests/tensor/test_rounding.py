"""A user's rule, cap and callback in the four routines that round, against dense algebra."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg
from chains import assert_within, events, gordon_newell, line, null_vector, ring
from numpy.linalg import norm

import lowrank_lif as ll
from lowrank_lif import tuning

TOL = 1e-3
QUEUES = line(3, 3)
Q, SHAPE = QUEUES.to_dense(), QUEUES.input_shape
DAMPED = 3 * ll.SumOfKronecker.identity(SHAPE) - 5 * QUEUES
STEP = ll.SumOfKronecker.identity(SHAPE) + QUEUES / 6
X = np.random.default_rng(0).random(SHAPE)


class Job(NamedTuple):
    """``run(format, **options)``, and its answer."""

    run: Callable
    right: np.ndarray


def stationary(form, **options):
    name = "tucker" if form is ll.Tucker else "train"
    return ll.stationary_distribution(QUEUES, TOL, name, **options)


JOBS = {
    "apply": Job(
        lambda form, **options: DAMPED.apply(form.from_dense(X), TOL, **options),
        DAMPED.to_dense() @ X.ravel(),
    ),
    "solve": Job(
        lambda form, **options: DAMPED.solve(form.from_dense(X), TOL, **options),
        np.linalg.solve(DAMPED.to_dense(), X.ravel()),
    ),
    "propagate": Job(
        lambda form, **options: ll.propagate(QUEUES, form.from_dense(X), 0.1, TOL, **options),
        scipy.linalg.expm(0.1 * Q) @ X.ravel(),
    ),
    "stationary": Job(stationary, null_vector(QUEUES).ravel()),
}
every_job = pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)


def every_job_in_turns(*forms):
    """Each job in one format. Two tests with the opposite `forms` cover every pair."""
    cases = zip(JOBS.values(), forms * 2, strict=True)
    return pytest.mark.parametrize(("job", "form"), list(cases), ids=JOBS)


def assert_honest(found, right):
    """The error covers the true one, which misses the tolerance, and is not far above it."""
    missed = norm(found.to_dense().ravel() - right.ravel())
    assert TOL * norm(right) < missed <= found.error <= 2 * missed


@every_job_in_turns(ll.TensorTrain, ll.Tucker)
def test_a_rule_rounds_each_iterate_and_its_last_result_is_returned(job, form):
    rounded, log = [], []

    def rule(tensor, tol):
        assert type(tensor) is form and tensor.shape == SHAPE and 0 < tol < 1
        rounded.append(tensor.truncate(tol))
        return rounded[-1]

    found = job.run(form, rounding=rule, callback=log.append)
    assert type(found) is form
    assert_within(found, job.right.reshape(SHAPE), TOL)
    assert [each.number for each in log] == list(range(1, len(rounded) + 1))
    assert len(log) == 1 if job is JOBS["apply"] else len(log) > 2
    for last in rounded[-1], log[-1].tensor:
        np.testing.assert_allclose(found.to_dense(), last.to_dense(), rtol=1e-12)


@every_job_in_turns(ll.Tucker, ll.TensorTrain)
def test_a_cap_that_misses_tol_warns_and_has_an_honest_error(job, form):
    log = []
    with pytest.warns(ll.AccuracyWarning, match="misses tol=0.001.*cap on the rank"):
        found = job.run(form, rank=2, callback=log.append)
    assert max(found.ranks) == max(each.rank for each in log) == 2
    assert found.sum() == pytest.approx(job.right.sum(), rel=0.01)
    assert_honest(found, job.right)


@every_job
def test_a_rule_that_hides_its_damage_is_found_out(job):
    def tilted(tensor, tol):
        return ll.TensorTrain(tensor.map_modes([np.diag([1.0, 1.0, 0.9]), None, None]).cores)

    with pytest.warns(ll.AccuracyWarning, match="misses tol.*rounding rule"):
        assert_honest(job.run(ll.TensorTrain, rounding=tilted), job.right)


@pytest.mark.slow
def test_a_rule_that_never_settles_ends(rng):
    job = JOBS["solve"]

    def noisy(tensor, tol):
        return ll.Tucker.from_dense(tensor.to_dense() * rng.uniform(0.95, 1.05, SHAPE))

    with pytest.warns(ll.AccuracyWarning, match="misses tol"):
        assert_honest(job.run(ll.TensorTrain, rounding=noisy), job.right)


@every_job
def test_a_callback_only_watches(job, sweeps):
    log = []
    found, alone = job.run(ll.TensorTrain, callback=log.append), job.run(ll.TensorTrain)
    assert np.array_equal(found.to_dense(), alone.to_dense()) and found.error == alone.error
    assert len(log) == 1 if job is JOBS["apply"] else len(log) > 2
    np.testing.assert_allclose(log[-1].tensor.to_dense(), found.to_dense(), rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "residual"),
    [
        ("solve", lambda x: norm(DAMPED.to_dense() @ x - X.ravel()) / norm(X)),
        ("stationary", lambda x: norm(Q @ x) / norm(x)),
    ],
)
def test_the_residual_is_that_of_the_iterate(name, residual):
    log = []
    JOBS[name].run(ll.TensorTrain, rank=9, callback=log.append)
    expected = [residual(each.tensor.to_dense().ravel()) for each in log]
    assert log and [each.residual for each in log] == pytest.approx(expected, abs=1e-12)


def test_the_mass_that_a_rule_loses_is_reported_and_stays_lost():
    log = []
    with pytest.warns(ll.AccuracyWarning):
        found = ll.propagate(STEP, X, 3, rounding=lambda x, tol: 0.9 * x, callback=log.append)
    # The start is rounded too.
    assert [each.lost_mass for each in log] == pytest.approx(0.1 * X.sum() * 0.9 ** np.arange(4))
    assert [each.residual for each in log] == pytest.approx([0.1] * 4)
    right = np.linalg.matrix_power(STEP.to_dense(), 3) @ X.ravel()
    np.testing.assert_allclose(found.to_dense().ravel(), 0.9**4 * right)
    assert_honest(found, right)


def test_a_rule_that_only_scales_leaves_a_stationary_distribution_right():
    found = stationary(ll.TensorTrain, rounding=lambda x, tol: 0.5 * x)
    assert_within(found, null_vector(QUEUES), TOL)


def test_a_rule_may_assume_a_mass_of_one_in_continuous_time():
    found = ll.propagate(QUEUES, X / X.sum(), 0.1, TOL, rounding=lambda x, tol: x / x.sum())
    assert_within(found, JOBS["propagate"].right.reshape(SHAPE) / X.sum(), TOL)


def test_a_rule_takes_an_array_to_a_train():
    found = DAMPED.apply(X, rounding=lambda x, tol: x.truncate(rank=1))
    assert found.ranks == (1, 1)
    assert_honest(found, JOBS["apply"].right)


def test_a_cap_holds_where_nothing_moves():
    with pytest.warns(ll.AccuracyWarning):
        found = ll.propagate(QUEUES, X, 0.0, TOL, rank=[1, 2])
    assert found.ranks == (1, 2)
    assert_honest(found, X)


@pytest.mark.slow
@pytest.mark.parametrize("joined", [0, 5000], ids=["sectors", "one mode"])
def test_a_rule_sees_the_users_modes_under_a_conserved_quantity(monkeypatch, sweeps, joined):
    def rule(tensor, tol):
        assert tensor.shape == (4,) * 4 and abs(tensor[0, 0, 0, 0]) < 1e-8
        return tensor.truncate(tol)

    monkeypatch.setattr(tuning, "MAX_JOINED_STATES", joined)
    arguments = ring(4, 3), TOL, "train", (3, 0, 0, 0)
    assert_within(ll.stationary_distribution(*arguments, rounding=rule), gordon_newell(4, 3), TOL)


@pytest.mark.slow
def test_a_cap_with_several_absorbing_states():
    # The two modes leave their first state together, and for the same one of the other two.
    moves = [np.outer(np.eye(3)[k], np.eye(3)[0]) for k in (1, 2)]
    chain = events((3.0, [moves[0]] * 2), (1.0, [moves[1]] * 2))
    right = np.diag([0, 0.75, 0.25])
    with pytest.warns(ll.AccuracyWarning):
        assert_honest(ll.stationary_distribution(chain, TOL, start=(0, 0), rank=1), right)


@pytest.mark.slow
def test_a_capped_transient_of_any_length_ends():
    with pytest.warns(ll.AccuracyWarning):
        assert_honest(ll.propagate(STEP, (0, 0, 0), 10**9, TOL, rank=2), null_vector(QUEUES))


def test_a_rule_does_not_hide_a_fault_of_the_problem():
    with pytest.raises(ValueError, match="no unique stationary distribution"):
        ll.stationary_distribution(ring(2, 2), TOL, rank=2)
    with pytest.raises(ll.AccuracyError, match="singular"):
        line(2, 2).solve(np.ones((2, 2)), TOL, rank=1)


def failing(tensor, tol):
    raise ll.AccuracyError("mine")


def overflowing(tensor, tol):
    with np.errstate(all="ignore"):
        return (tensor * 1e300).map_modes([1e300 * np.eye(3)] * 3)


@pytest.mark.parametrize("name", ["apply", "solve", "propagate"])
@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"rounding": failing}, RuntimeError, r"rule raised AccuracyError\('mine'\)"),
        ({"rounding": lambda x, tol: x.to_dense()}, TypeError, "must return a Tucker.*not ndarray"),
        ({"rounding": lambda x, tol: x[1:]}, ValueError, r"returned the shape \(2, 3, 3\)"),
        ({"rounding": overflowing}, ValueError, "returned entries that are NaN"),
        ({"rounding": "svd"}, TypeError, "rounding must be a function"),
        ({"callback": []}, TypeError, "callback must be a function"),
        ({"rank": [2, 2, 2]}, ValueError, "rank must be one integer or 2"),
    ],
    ids=["raises", "type", "shape", "nan", "no rule", "no callback", "caps"],
)
def test_faults_are_named(name, options, kind, message):
    with pytest.raises(kind, match=message):
        JOBS[name].run(ll.TensorTrain, **options)


def test_sweeps_that_diverge_give_way_to_the_rounded_reference():
    signs = iter([-1, 1])
    found = stationary(ll.TensorTrain, rounding=lambda x, tol: next(signs) * x)
    assert_within(found, null_vector(QUEUES), TOL)


def test_a_rule_that_leaves_no_mass_is_refused():
    with pytest.raises(ll.AccuracyError, match="likely cause is the rounding rule"):
        stationary(ll.TensorTrain, rounding=lambda x, tol: 0 * x)
