"""Fits: their parameters, their errors, and what they say when they cannot be trusted."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from cases import CELL, slow
from matplotlib.figure import Figure

import lowrank_lif as ll

TRUTH, START = {"mu": 12.0, "sigma": 5.0, "c": 0.4}, {"mu": 10.0, "sigma": 6.0, "c": 0.2}


def build(mu=12.0, sigma=5.0, c=0.4, h=0.15, dt=0.5, **cell):
    return ll.Population.from_moments([replace(CELL, **cell)] * 2, mu, sigma, c, h, dt=dt)


def measure(side):
    return [side.rates, side.cv, side.covariance(0, 1, 20.0, bin_width=2.0)]


def alone(side):
    return [side.rates[0], side.cv[0]]


@pytest.fixture(scope="module")
def recording():
    return ll.simulate(build(), 2e5, seed=1)


@pytest.fixture(scope="module")
def fitted(recording):
    return ll.fit(build, measure, recording, START)


def test_a_recording_gives_its_input_back(fitted, recording):
    for name, truth in TRUTH.items():
        assert abs(fitted.parameters[name] - truth) < 3 * fitted.errors[name] < 0.2 * truth
    residuals = np.hstack(measure(fitted.state)) - np.hstack(measure(recording))
    errors = np.hstack([recording.rates_error, recording.cv_error, measure(recording)[2].error])
    assert fitted.chi2 == pytest.approx(np.sum((residuals / errors) ** 2))
    assert fitted.converged and fitted.state.population == build(**fitted.parameters)
    assert pickle.loads(pickle.dumps(fitted)).parameters == fitted.parameters


def test_estimates_carry_their_errors_in_any_form(fitted, recording):
    def by_name(side):
        rates, cv, curve = measure(side)
        return {"curve": curve, "first": (rates[0], cv[:1]), "second": [rates[1], cv[1]]}

    for own, data in ((by_name, by_name(recording)), (lambda x: np.hstack(measure(x)), recording)):
        found = ll.fit(build, own, data, fitted.parameters)
        assert found.parameters == pytest.approx(fitted.parameters, rel=1e-3)
        assert found.errors == pytest.approx(fitted.errors, rel=2e-2)


def test_a_number_that_is_given_twice_is_no_surer(recording):
    once, twice = (
        ll.fit(build, lambda x, n=n: [x.rates[0]] * n, recording, {"mu": 11.0}) for n in (1, 2)
    )
    assert twice.errors == pytest.approx(once.errors, rel=1e-2)
    slope = once.state.susceptibility(0, 0.0).values[0].real
    assert once.errors["mu"] == pytest.approx(1.06 * recording.rates_error[0] / slope, rel=0.05)


def test_errors_are_those_of_the_closed_form():
    def continuous(mu, sigma):
        return build(mu, sigma, h=0, dt=0, t_ref=1.234)

    def formulas(mu, sigma):
        cell = replace(CELL, t_ref=1.234)
        return np.array([ll.diffusion.rate(cell, mu, sigma), ll.diffusion.cv(cell, mu, sigma)])

    found = ll.fit(continuous, alone, formulas(12, 5), {"mu": 11.0, "sigma": 6.0}, [0.1, 0.01])
    assert found.parameters == pytest.approx({"mu": 12.0, "sigma": 5.0}, rel=1e-3)
    slopes = np.transpose([formulas(12.001, 5), formulas(12, 5.001)] - formulas(12, 5)) / 0.001
    right = np.linalg.norm(np.linalg.inv(slopes) * [0.1, 0.01], axis=1)
    assert list(found.errors.values()) == pytest.approx(right, rel=0.03)


def test_without_errors_the_residuals_give_them():
    rates = ll.solve(build()).rates[0] + np.array([-0.3, 0.1, 0.2])
    found = ll.fit(build, lambda x: [x.rates[0]] * 3, rates, {"mu": 10.0})
    weighted = ll.fit(build, lambda x: [x.rates[0]] * 3, rates, {"mu": 10.0}, rates.std(ddof=1))
    assert found.errors == pytest.approx(weighted.errors, rel=1e-2)
    assert found.chi2 == pytest.approx(0.14, rel=1e-2)


@pytest.mark.parametrize(
    ("fixed", "truth", "start"),
    [
        ({}, {"v_th": 15.0, "tau_m": 15.0}, {"v_th": 13.0, "tau_m": 20.0}),
        slow({"h": 0, "dt": 0}, {"t_ref": 4.0, "v_reset": 5.0}, {"t_ref": 1.0, "v_reset": 0.0}),
        slow({"tau_syn": 2.0}, {"tau_syn": 3.0}, {"tau_syn": 1.5}),
    ],
)
def test_a_neurons_own_parameters_can_be_fitted(fixed, truth, start):
    def response(state):
        return [state.rates[0], state.susceptibility(0, [5.0, 30.0, 80.0])]

    data = response(ll.solve(build(**fixed | truth)))
    found = ll.fit(lambda **x: build(**fixed | x), response, data, start, 0.01, tol=3e-3)
    assert found.parameters == pytest.approx(truth, rel=1e-2)


@pytest.mark.parametrize(
    ("fixed", "name", "value"),
    [
        ({}, "sigma", 5.0),
        ({"h": 0.8}, "v_th", 15.0),
        ({"h": 0, "dt": 0}, "tau_m", 15.0),
        ({"tau_syn": 2.0}, "mu", 12.0),
    ],
)
def test_differences_keep_the_discretisation(fixed, name, value):
    """Even a rough solution is then smooth on a scale far below its tolerance."""
    state = ll.solve(build(**fixed, **{name: value}), 3e-2)
    base = state.rates[0]
    changes = np.array([1e-5, 1e-4, 1e-3])
    nearby = [state._nearby(build(**fixed, **{name: value + x})) for x in changes]
    slopes = (np.array([x.rates[0] for x in nearby]) - base) / changes
    up, down = (ll.solve(build(**fixed, **{name: value + x}), 1e-4).rates[0] for x in (0.1, -0.1))
    assert slopes == pytest.approx((up - down) / 0.2, rel=0.03)
    engines = (
        x._control.engine for x in (state, state._nearby(build(**fixed, **{name: 1.5 * value})))
    )
    assert len({engine.chain(0, state._control.usual.level).size for engine in engines}) == 1


@pytest.mark.parametrize(
    "curve",
    [
        lambda x: x.intervals(0, 200.0),
        slow(lambda x: x.intervals(0, 200.0, bin_width=2.5)),
        slow(lambda x: x.conditional_rate(0, 0, 60.0)),
        slow(lambda x: x.spike_counts(5.0)),
    ],
)
def test_bins_with_few_counts_do_not_bias_it(curve):
    def single(mu):
        return ll.Population.from_moments([CELL], mu, 5.0, h=0)

    found = ll.fit(single, curve, ll.simulate(single(12.0), 1e5, seed=3), {"mu": 10.0})
    assert abs(found.parameters["mu"] - 12) < 3 * found.errors["mu"] < 0.4


def test_such_bins_as_plain_numbers_are_warned_of(recording):
    with pytest.warns(ll.AccuracyWarning, match="biased"):
        ll.fit(build, lambda x: x.intervals(0, 200.0).values, recording, {"mu": 11.0})


@pytest.mark.slow
def test_a_sweep_resumes_whether_or_not_rates_know_their_errors(recording, tmp_path):
    for rates in (np.array(recording.rates), recording.rates):
        found = ll.sweep(lambda b, r=rates: {"total": b * r.sum()}, {"b": [2.0]}, store=tmp_path)
        assert found.total.item() == pytest.approx(2 * rates.sum())


def test_errors_do_not_outlive_a_change_in_place(recording):
    rates = recording.rates
    rates[:] = rates / 1000
    with pytest.raises(ValueError, match="no standard error"):
        ll.fit(build, lambda x: [x.rates / 1000, x.cv], [rates, recording.cv], {"mu": 11.0})

    def divided(side, in_place):
        values = side.covariance(0, 1, 10.0, bin_width=2.0).values
        return np.divide(values, side.rates[0], out=values if in_place else None)

    fits = [ll.fit(build, partial(divided, in_place=x), recording, {"c": 0.3}) for x in (0, 1)]
    assert fits[0].errors == fits[1].errors and fits[0].chi2 == fits[1].chi2


@pytest.mark.parametrize(
    ("data", "error"),
    [
        ([18.0, 0.6], None),
        ({"Rate": 18.0, "cv": 0.6}, None),
        ({"rate": 18.0, "cv": 0.6}, [0.4, 0.02]),
        ({"rate": 18.0, "cv": 0.6}, {"rate": 0.4}),
    ],
)
def test_named_statistics_meet_only_their_own_names(data, error):
    with pytest.raises(ValueError, match="same keys"):
        ll.fit(build, lambda x: {"rate": x.rates[0], "cv": x.cv[0]}, data, {"mu": 11.0}, error)


def test_a_very_light_statistic_still_tells_parameters_apart():
    data, start = alone(ll.solve(build())), {"mu": 11.0, "sigma": 6.0}
    found = ll.fit(build, alone, data, start, np.array([0.02, 0.4]))
    assert 1 < found.errors["sigma"] < 20


def test_an_edge_that_moves_with_other_parameters_is_no_minimum():
    def inside_a_disc(mu, sigma):
        if np.hypot(mu - 10, sigma - 4) > 1:
            raise ValueError("Outside.")
        return build(mu, sigma)

    with pytest.warns(ll.AccuracyWarning, match="did not converge.*Outside"):
        ll.fit(inside_a_disc, alone, [18.0, 0.63], {"mu": 9.5, "sigma": 4.5}, [0.1, 0.1])


def test_an_infeasible_trial_does_not_end_it():
    refused, data = [], alone(ll.solve(build()))

    def narrow(mu, sigma):
        if mu > 10.5 and len(refused) < 3:
            refused.append(mu)
            raise ll.AccuracyError("Not here.")
        return build(mu, sigma)

    found = ll.fit(narrow, alone, data, {"mu": 8.5, "sigma": 7.0})
    assert refused and found.parameters == pytest.approx({"mu": 12.0, "sigma": 5.0}, rel=2e-3)


def test_it_slides_along_the_edge_of_what_can_be_built():
    data = [18.0, 0.6, -0.1]
    with pytest.warns(ll.AccuracyWarning, match="bound c = 0,"):
        found = ll.fit(build, lambda x: [*alone(x), x.correlation(0, 1)], data, START, 0.01)
    assert alone(found.state) == pytest.approx(data[:2], rel=2e-3)


def test_it_says_when_it_ends_on_a_bound(recording):
    with pytest.warns(ll.AccuracyWarning, match="bound mu = 11,"):
        found = ll.fit(build, alone, recording, {"mu": 9.0}, bounds={"mu": (None, 11.0)})
    assert found.parameters["mu"] == pytest.approx(11.0, abs=0.01)


def test_it_says_when_it_does_not_converge(recording, monkeypatch):
    monkeypatch.setattr("lowrank_lif.tuning.MAX_TRIALS", 1)
    with pytest.warns(ll.AccuracyWarning, match="did not converge"):
        assert not ll.fit(build, alone, recording, {"mu": 4.0}).converged


def test_it_says_what_the_data_do_not_determine(recording):
    def summed(a, b, sigma, c):
        return build(a + 2 * b, sigma, c)

    with pytest.warns(ll.AccuracyWarning) as caught:
        found = ll.fit(summed, alone, recording, {"a": 5.0, "b": 3.0, "sigma": 6.0, "c": 0.2})
    said = " ".join(str(warning.message) for warning in caught)
    assert "cannot tell a and b apart" in said and "cannot determine c:" in said
    right = ll.fit(build, alone, recording, {"mu": 11.0, "sigma": 6.0}).errors["sigma"]
    assert found.errors == pytest.approx(dict.fromkeys("abc", np.inf) | {"sigma": right}, rel=0.05)


def test_the_picture_has_the_fit_over_the_data(fitted, recording):
    curve, singles = fitted.plot(Figure().subplots(1, 2))
    assert curve.get_ylabel() == "covariance (Hz²)" and len(singles.get_yticks()) == 4
    drawn = [curve.lines[k].get_ydata() for k in (0, -1)]
    assert np.allclose(
        np.array(drawn, float), [measure(x)[2].values for x in (recording, fitted.state)]
    )


def test_it_shows_its_progress(recording, monkeypatch):
    counted = []
    monkeypatch.setattr(
        "lowrank_lif._progress._ShownTask.advance", lambda x, _: counted.append(x.label)
    )
    ll.fit(build, alone, recording, {"mu": 11.0})
    assert counted.count("evaluations") > 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": {}}, "start is empty"),
        ({"start": [11.0]}, "must be a dict"),
        ({"start": {"mu": -20.0, "sigma": 2.0}}, "not finite at start"),
        ({"start": {"c": 2.0}}, "c=2.0"),
        ({"bounds": {"m": (0, 1)}}, "start lacks"),
        ({"bounds": {"mu": (12, 13)}}, "within its bounds"),
        ({"data": [18.0]}, "measure returns 2 numbers"),
        ({"data": [18.0, np.nan]}, "not finite"),
        ({"data": ["18", 0.6]}, "not allowed"),
        ({"error": [1.0, 1.0, 1.0]}, "error has 3"),
        ({"error": [1.0, 0.0]}, "positive"),
        ({"build": lambda mu: None}, "must return a Population"),
    ],
)
def test_bad_input_is_refused(changes, message):
    arguments = {"build": build, "measure": alone, "data": [18.0, 0.6], "start": {"mu": 11.0}}
    with pytest.raises((TypeError, ValueError), match=message):
        ll.fit(**arguments | changes)


def test_data_that_do_not_match_are_refused(recording):
    other = [recording.rates, recording.cv, recording.covariance(0, 1, 10.0, bin_width=1.0)]
    with pytest.raises(ValueError, match="same axes"):
        ll.fit(build, measure, other, START)
    with pytest.raises(ValueError, match=r"data\[1\] has no standard error"):
        ll.fit(build, alone, [recording.rates[0], 0.6], START)
