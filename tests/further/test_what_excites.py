"""Which time constant a conductance takes does not depend on where a spike is cut off."""

import json
from dataclasses import replace

import numpy as np
import pytest
from cases import DATA

import lowrank_lif as ll
from lowrank_lif.interop.nest_models import NestNeuron

SHARED = {"tau_m": 10, "v_rest": -65, "v_th": 0, "v_reset": -60, "t_ref": 2, "tau_syn": (2, 10)}
EIF = ll.EIF(v_t=-53, delta_t=2, **SHARED)
CELLS = {
    "EIF": EIF,
    "QIF": ll.QIF(v_t=-53, **SHARED),
    "an exponential drift": ll.Neuron(lambda v: -65 - v + 2 * np.exp((v + 53) / 2), **SHARED),
}


def driven(cell, reversal=0.0):
    return ll.Population(cell, ll.Poisson(200, 0.05, 0, reversal=reversal))


def spikes(population):
    run = ll.simulate(population, 3000.0, seed=1, trials=100, warm_up=10.0)
    return np.concatenate(run.spike_times(0)).tolist()


@pytest.mark.slow
def test_the_rate_under_the_usual_excitatory_conductance():
    state = ll.solve(driven(EIF), tol=1e-2)
    assert state.rates[0] == pytest.approx(1.275, rel=1e-2)
    assert state.density(0, variable="excitatory").values.max() > 0


@pytest.mark.parametrize("name", CELLS)
def test_a_reversal_between_onset_and_cut_off_takes_the_excitatory_time(name):
    cell = replace(CELLS[name], drive=8)
    found = spikes(driven(cell, -10))
    assert found and found == spikes(driven(replace(cell, tau_syn=2), -10))


@pytest.mark.parametrize(
    ("cell", "reversal"),
    [(EIF, -55), (ll.LIF(**SHARED), -10), (ll.Neuron(lambda v: 1.0, **SHARED), -10)],
)
def test_a_reversal_below_the_onset_is_inhibitory(cell, reversal):
    with pytest.raises(ValueError, match="choose from 'voltage', 'synaptic', 'inhibitory'"):
        ll.solve(driven(cell, reversal)).density(0, variable="excitatory")


def test_nest_gets_it_as_its_excitatory_conductance():
    cell = replace(EIF, adaptation=ll.Adaptation(100, 1))
    exported = NestNeuron(cell, {(1.0, 0.0)}, 0.1)
    assert exported.parameters["E_ex"] == 0 and exported.weight(0.05, 0.0) > 0


def test_a_saved_state_with_too_many_variables_names_the_cause_and_gives_its_description():
    path = DATA / "refused_1ccdcaa" / "state.npz"
    with pytest.raises(ValueError, match=r"intact.*takes the excitatory tau_syn.*from_dict"):
        ll.load(path)
    with np.load(path) as archive:
        described = json.loads(archive["lowrank_lif.json"])["content"]["population"]
    del described["neurons"][0]["adaptation"]
    assert ll.Population.from_dict(described).sources[1].reversal == 0


def test_a_stored_point_with_such_a_state_keeps_its_results():
    with pytest.warns(UserWarning, match="JSON text.*takes the excitatory tau_syn"):
        found = ll.load(DATA / "refused_1ccdcaa" / "sweep", custom={"grid": {"rate": [2000.0]}})
    assert found.mu.item() == pytest.approx(13.3)
    assert json.loads(found.state.item())["sources"][0]["rate"] == 2000
