"""The state's interface: results, bad input, and what happens when accuracy is out of reach."""

from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from cases import CELL, paper_neurons

import lowrank_lif as ll
from lowrank_lif import tuning
from lowrank_lif.tensor.solvers import dense_solver as solver

matplotlib.use("Agg")


@pytest.fixture(scope="module")
def state():
    return ll.solve(paper_neurons(3, c=0.5, mu=[11.0, 12.0, 14.0]), tol=1e-2)


def test_positive_lag_means_the_first_neuron_fires_later(state):
    forward, backward = state.covariance(0, 2), state.covariance(2, 0)
    np.testing.assert_allclose(forward.values, backward.values[::-1], rtol=1e-12)
    # The neuron with less drive needs longer to follow a shared rise.
    assert (
        forward.values[forward.lags > 0][:50].sum() > forward.values[forward.lags < 0][-50:].sum()
    )


def test_lags_survive_round_off(state):
    assert len(state.covariance(0, 1, max_lag=0.3).lags) == 7


@pytest.mark.parametrize(("t_ref", "steps"), [(0.0, 0), (0.3, 3), (2.04, 21)])
def test_refractory_steps(t_ref, steps):
    population = ll.Population([ll.LIF(10.0, 15.0, 0.0, t_ref)], [ll.Poisson(1e6, 1.0, 0)])
    assert ll.solve(population).rates[0] == pytest.approx(1e4 / (steps + 1), rel=1e-9)


RESULTS = {
    "covariance": (lambda s: s.covariance(0, 1), "Hz²"),
    "autocovariance": (lambda s: s.covariance(1, 1), "Hz²"),
    "conditional rate": (lambda s: s.conditional_rate(0, 1), "Hz"),
    "density": (lambda s: s.density(0), "1/mV"),
    "joint density": (lambda s: s.density(0, 1), "1/mV²"),
    "cumulative": (lambda s: s.cumulative(0, 1), ""),
    "third moment": (lambda s: s.third_moment(0, 1, 2, 3.0), "Hz³"),
    "third cumulant": (lambda s: s.third_cumulant(0, 0, 2, 3.0), "Hz³"),
    "spectrum": (lambda s: s.spectrum(0, 1, [0.0, 10.0]), "Hz"),
    "coherence": (lambda s: s.coherence(0, 1, [0.0, 10.0]), ""),
    "intervals": (lambda s: s.intervals(0), "1/ms"),
    "correlation matrix": (lambda s: s.correlation_matrix(), ""),
}


@pytest.mark.parametrize("name", RESULTS)
def test_results_describe_and_plot_themselves(state, name):
    compute, unit = RESULTS[name]
    result = compute(state)
    assert 0 < result.error <= state.tol * np.abs(result.values).max() * 1.001
    assert "error" in repr(result) and unit in repr(result) and len(repr(result)) < 250
    ax = result.plot()
    assert ax.get_xlabel() and ax.get_ylabel() and ax.has_data()
    matplotlib.pyplot.close(ax.figure)
    labelled = result.to_xarray()
    assert labelled.attrs["units"] == (unit or "1")
    np.testing.assert_array_equal(labelled, result.values)


@pytest.mark.parametrize(
    ("attempt", "error", "words"),
    [
        (lambda s: s.covariance(0, 3), ValueError, "j=3"),
        (lambda s: s.covariance(-1, 0), ValueError, "i=-1"),
        (lambda s: s.covariance(0.5, 0), TypeError, "i must be an integer"),
        (lambda s: s.covariance(0, 1, max_lag=np.nan), ValueError, "max_lag=nan"),
        (lambda s: s.covariance(0, 1, max_lag=1e12), MemoryError, "limit"),
        (lambda s: s.third_moment(0, 1, 2, max_lag=1e4), MemoryError, "GB"),
        (lambda s: s.correlation(0, 1, window=-1), ValueError, "window=-1"),
        (lambda s: s.correlation(0, 1, window=0.25), ValueError, "whole number of steps"),
        (lambda s: s.spectrum(0, 1, [10.0, 5001.0]), ValueError, "Nyquist"),
        (lambda s: s.density(0, 1, 2), ValueError, "one or two"),
        (lambda s: s.density(0, 0), ValueError, "twice"),
        (lambda s: s.joint(1, 1), ValueError, "twice"),
        (lambda s: s.moment(0, 1, times=[0.0]), ValueError, "one time for each"),
        (lambda s: ll.solve(s.population, tol=0), ValueError, "tol=0"),
        (lambda s: ll.solve([CELL]), TypeError, "Population"),
        (lambda s: ll.solve(s.population, basis="svd"), ValueError, "basis='svd'"),
        (lambda s: ll.solve(s.population, rank=[3, 4]), ValueError, "one a neuron"),
        (lambda s: ll.solve(s.population, mesh=ll.Mesh.uniform(0.1, 1.0)), ValueError, "v_reset"),
        (lambda s: ll.solve(s.population, mesh=ll.Mesh.uniform(1e-6, -1.0)), MemoryError, "limit"),
    ],
)
def test_bad_requests_name_their_cause(state, attempt, error, words):
    with pytest.raises(error, match=words):
        attempt(state)


def test_a_core_too_large_is_refused():
    with pytest.raises(MemoryError, match="limit"):
        ll.solve(paper_neurons(4), basis="full").joint(format="tucker")


def test_a_missed_tolerance_warns_and_says_so(monkeypatch):
    monkeypatch.setattr(tuning, "MAX_LEVELS", 2)
    with pytest.warns(ll.AccuracyWarning, match="within tol=0.001"):
        density = ll.solve(paper_neurons()).density(0, 1, resolution=0.05)
    assert density.error > 1e-3 * density.values.max()


def test_an_unknown_error_is_not_shown_as_zero(state):
    assert "error inf" in repr(replace(state.covariance(0, 2), error=np.inf))


def test_a_warning_points_at_the_users_module_whatever_its_name():
    script = compile("ll.solve(ll.Population(CELL)).cv", "script.py", "exec")
    with pytest.warns(UserWarning, match="never fires") as caught:
        exec(script, {"__name__": "lowrank_lif_trial", "ll": ll, "CELL": CELL})
    assert caught[0].filename == "script.py"


def test_a_solve_that_does_not_converge_raises(monkeypatch):
    monkeypatch.setattr(solver, "gmres", lambda apply, source, gain, limit: (0 * source, 1))
    with pytest.raises(ll.AccuracyError, match="did not converge"):
        ll.solve(paper_neurons()).covariance(0, 1)


@pytest.mark.parametrize(
    ("population", "words"),
    [
        (ll.Population([ll.LIF(15.0, 15.0, 0.0, t_ref=1e5)], []), "t_ref"),
        (ll.Population([CELL], [ll.Poisson(1e15, 1e-12, 0)]), "events a step"),
    ],
)
def test_descriptions_past_the_limits_are_refused(population, words):
    with pytest.raises(MemoryError, match=words):
        _ = ll.solve(population).rates


def test_too_many_neurons_at_once_are_refused():
    crowd = ll.solve(paper_neurons(40, c=0.5))
    for attempt in (crowd.joint, lambda: crowd.spike_counts(0.1)):
        with pytest.raises(MemoryError, match="ties 40"):
            attempt()


def test_a_joint_distribution_at_a_fixed_rank_owns_up_to_its_error():
    mesh = ll.Mesh.uniform(dv=1.0, v_min=-10.0)
    full = ll.solve(paper_neurons(), mesh=mesh, basis="full").joint()
    with pytest.warns(ll.AccuracyWarning, match="your basis and rank"):
        reduced = ll.solve(paper_neurons(), mesh=mesh, rank=4).joint()
    assert reduced.error == pytest.approx((reduced - full).norm(), rel=0.02)


def test_reduced_systems_of_neurons_that_share_little_keep_their_mass():
    apart = ll.solve(paper_neurons(3, c=0.0), tol=1e-2)
    assert apart.reduced().eigenvalue == pytest.approx(1)
    rates = {(0, 2): 900.0, 0: 200.0, 2: 100.0, 1: 1000.0}
    sources = [ll.Poisson(rate, 1.0, targets) for targets, rate in rates.items()]
    partly = ll.solve(ll.Population([CELL] * 3, sources), tol=1e-2)
    assert partly.reduced().eigenvalue == pytest.approx(1)


def test_a_format_string_is_not_taken_for_axes(state):
    with pytest.raises(TypeError, match="keywords"):
        state.covariance(0, 1).plot("r--")
