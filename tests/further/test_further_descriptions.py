"""Describing filtered synapses and adaptation: checks, JSON, files and strategies."""

import pickle
from dataclasses import replace

import numpy as np
import pint
import pytest
from cases import CELL
from hypothesis import given
from hypothesis import strategies as st

import lowrank_lif as ll
from lowrank_lif import testing

ADAPTS = ll.Adaptation(tau=50.0, jump=2.0, coupling=0.1)
BOTH_SIGNS = [ll.Poisson(3000.0, 0.5, 0), ll.Poisson(500.0, -1.0, 0)]


def pair(**further):
    cells = [replace(CELL, **further)] * 2
    return ll.Population.from_moments(cells, mu=14.0, sigma=5.0, c=0.4, h=0.5, dt=0.5)


@pytest.mark.parametrize(
    ("further", "message"),
    [
        ({"tau_syn": -1.0}, "tau_syn"),
        ({"tau_syn": (2.0, -6.0)}, "tau_syn"),
        ({"tau_syn": np.nan}, "tau_syn"),
        ({"tau_syn": (1.0, 2.0, 3.0)}, "one time, or two"),
        ({"tau_syn": 0.002}, "tau_syn.*seconds"),
        ({"tau_syn": (2.0, 0.006)}, "tau_syn.*seconds"),
        ({"tau_syn": 2.0, "psc": "beta"}, "psc='beta'"),
        ({"psc": "alpha"}, "needs a time"),
        ({"tau_syn": 2.0, "psc": "alpha", "adaptation": ADAPTS}, "3 variables.*adaptation.*rise"),
    ],
)
def test_a_wrong_neuron_is_refused_by_name(further, message):
    with pytest.raises(ValueError, match=message):
        replace(CELL, **further)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((-5.0,), "tau"), ((0.0,), "tau"), ((0.1, 2.0), "tau.*seconds"), ((50.0, np.inf), "jump")],
)
def test_a_wrong_adaptation_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        ll.Adaptation(*arguments)


@pytest.mark.parametrize(
    ("further", "sources", "message"),
    [
        ({"tau_syn": (2.0, 6.0), "adaptation": ADAPTS}, BOTH_SIGNS, "3 .*adaptation.*=2 .*=6 "),
        ({"tau_syn": (2.0, 6.0), "psc": "alpha"}, BOTH_SIGNS, "4 variables"),
        (
            {"tau_syn": 2.0},
            [*BOTH_SIGNS, ll.Poisson(9.0, 0.01, 0, 60.0), ll.Poisson(9.0, 0.01, 0, -10.0)],
            "3 .*conductance to -10 mV",
        ),
    ],
)
def test_a_third_variable_is_refused_with_all_three(further, sources, message):
    with pytest.raises(ValueError, match=f"Neuron 0 would have {message}"):
        ll.Population(replace(CELL, **further), sources)


def test_a_synapse_without_input_takes_no_variable():
    cell = replace(CELL, tau_syn=(0.0, 6.0))
    found, plain = (ll.solve(ll.Population(x, BOTH_SIGNS[0])).rates for x in (cell, CELL))
    assert found == plain


def test_times_may_have_units_which_confirm_them():
    units = pint.UnitRegistry()
    assert replace(CELL, tau_syn=(0.002 * units.s, 6 * units.ms)).tau_syn == (2.0, 6.0)
    assert ll.Adaptation(0.05 * units.s, 2 * units.mV, 0.1) == ADAPTS
    short = ll.Population(replace(CELL, tau_syn=(0.002 * units.ms, 1.0)))
    assert ll.Population.from_json(short.to_json()) == short


def test_the_inputs_moments_do_not_depend_on_the_filter():
    for name in ("mu", "sigma"):
        assert np.array_equal(getattr(pair(tau_syn=(2.0, 6.0)), name), getattr(pair(), name))


@given(
    testing.populations(
        models=[ll.LIF, ll.EIF, ll.QIF],
        tau_syn=st.sampled_from([0.0, 2.0, (0.0, 5.0), (1.0, 5.0)]),
        adaptation=st.sampled_from([None, ADAPTS]),
    )
)
def test_json_gives_back_an_equal_population(population):
    assert ll.Population.from_json(population.to_json()) == population


def test_json_of_a_plain_neuron_has_no_new_keys():
    assert not {"tau_syn", "psc", "adaptation"} & set(pair().to_dict()["neurons"][0])


def test_a_saved_state_needs_no_new_gramians(tmp_path, monkeypatch):
    state = ll.solve(pair(tau_syn=2.0), tol=1e-2)
    before = state.covariance(0, 1, 5.0).values
    state.save(tmp_path / "state.npz")
    assert pickle.loads(pickle.dumps(state)).rates == pytest.approx(state.rates)
    monkeypatch.delattr("lowrank_lif.reduction.low_rank_gramians.Series.followed")
    loaded = ll.load(tmp_path / "state.npz")
    assert loaded.population == state.population
    assert loaded.covariance(0, 1, 5.0).values == pytest.approx(before)


def test_what_serves_a_voltage_alone_says_so():
    population = pair(tau_syn=2.0)
    with pytest.raises(ValueError, match=r"Neuron 0 has the current.*a voltage alone"):
        ll.solve(population, mesh=ll.Mesh.uniform(0.1, -15.0))
    with pytest.raises(ValueError, match="with a partner"):
        ll.solve(population, 1e-2).reduced(0)
    with pytest.raises(ValueError, match='reference="adaptive"'):
        ll.convergence_study(population, [5], ["balanced"])
    with pytest.raises(ValueError, match="tau_syn"):
        ll.diffusion.rate(population.neurons[0], 12.0, 5.0)
    with pytest.raises(ValueError, match="tau_syn"):
        ll.evolve([(population, 1.0), (pair(tau_syn=3.0), 1.0)])
    with pytest.raises(ValueError, match="variable='adaptation': choose from 'voltage', 'synap"):
        ll.solve(population).density(0, variable="adaptation")
