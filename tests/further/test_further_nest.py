"""Filtered synapses and AdEx against the real NEST."""

from dataclasses import replace

import nest
import numpy as np
import pytest
from cases import CELL, rms_z, slow_except

import lowrank_lif as ll

# The conductance-based neuron of Vogels & Abbott (2005), with their 6 and 67 nS.
VOGELS_ABBOTT = {"C_m": 200.0, "g_L": 10.0, "E_L": -60.0, "V_th": -50.0, "V_reset": -60.0}
VOGELS_ABBOTT |= {"t_ref": 5.0, "tau_syn_ex": 5.0, "tau_syn_in": 10.0, "E_ex": 0.0, "E_in": -80.0}
TIMES = {"tau_syn_ex": 1.5, "tau_syn_in": 4.0}
# For each model: its parameters, and the rate (Hz) and NEST's weight of each input.
MODELS = {
    "iaf_psc_exp": (TIMES | {"I_e": 100.0}, [(3000.0, 90.0), (300.0, -120.0)]),
    "iaf_psc_alpha": ({"tau_syn_ex": 1.5, "tau_syn_in": 1.5}, [(3000.0, 45.0), (300.0, -100.0)]),
    "iaf_cond_exp": (VOGELS_ABBOTT, [(800.0, 6.0), (100.0, -67.0)]),
    "aeif_psc_delta": ({"V_peak": -40.0, "t_ref": 1.0}, [(9000.0, 0.4), (500.0, -1.2)]),
}


def source(status, rate, weight):
    """An input in our units, by the manual's table."""
    model, side = status["model"], "ex" if weight > 0 else "in"
    if model.endswith("delta"):
        return ll.Poisson(rate, weight, 0)
    charge = weight * status[f"tau_syn_{side}"] / status["C_m"]
    if "cond" in model:
        return ll.Poisson(rate, -np.expm1(-abs(charge)), 0, reversal=status[f"E_{side}"])
    return ll.Poisson(rate, charge * (np.e if model.endswith("alpha") else 1.0), 0)


@pytest.mark.parametrize("model", slow_except(MODELS, "iaf_psc_exp"))
def test_a_node_fires_as_the_neuron_that_is_read_from_it(model):
    parameters, inputs = MODELS[model]
    nest.ResetKernel()
    nodes, recorder = nest.Create(model, 10, parameters), nest.Create("spike_recorder")
    for rate, weight in inputs:
        generator = nest.Create("poisson_generator", params={"rate": rate})
        nest.Connect(generator, nodes, syn_spec={"weight": weight, "delay": 10.0})
    nest.Connect(nodes, recorder, syn_spec={"delay": 10.0})
    nest.Simulate(20_500.0)
    events, cell, status = recorder.events, ll.LIF.from_nest(nodes[0]), nodes[0].get()
    nest.ResetKernel()
    gaps = np.concatenate(
        [
            np.diff(events["times"][(events["senders"] == k + 1) & (events["times"] > 500)])
            for k in range(10)
        ]
    )
    state = ll.solve(ll.Population(cell, [source(status, *x) for x in inputs]), 1e-2)
    error = 4 * state.cv[0] / np.sqrt(len(gaps))
    assert len(gaps) > 1500 and 1000 / gaps.mean() == pytest.approx(state.rates[0], rel=error)
    assert gaps.std() / gaps.mean() == pytest.approx(state.cv[0], rel=0.07)


def test_parameters_that_are_left_out_are_nests_own():
    for model in MODELS:
        assert ll.LIF.from_nest({"model": model}) == ll.LIF.from_nest(nest.Create(model))
    nest.ResetKernel()
    adex = ll.EIF.from_nest({})
    assert (adex.v_t, adex.v_th, adex.tau_m) == (-50.4, 0.0, pytest.approx(281 / 30))
    assert (adex.adaptation.jump, adex.adaptation.coupling) == pytest.approx((80.5 / 30, 4 / 30))


@pytest.mark.slow
def test_the_nest_engine_runs_adex_pairs_as_numpy_does():
    """`test_circuit_simulation` compares the engines on filtered synapses."""
    model = "aeif_psc_delta"
    parameters, inputs = MODELS[model]
    status = nest.GetDefaults(model) | parameters | {"model": model}
    cell, sources = ll.LIF.from_nest(parameters | {"model": model}), []
    for own in (source(status, rate / 2, weight) for rate, weight in inputs):
        sources += [replace(own, targets=targets) for targets in ((0, 1), 0, 1)]
    population = ll.Population([cell] * 2, sources)
    theirs = ll.simulate(population, 1.5e5, seed=1, engine="nest", warm_up=500.0)
    ours = ll.simulate(population, 3e5, seed=1, warm_up=500.0, trials=300)
    errors = np.hypot(theirs.rates_error, ours.rates_error)
    assert np.all(np.abs(theirs.rates - ours.rates) < 4 * errors)
    a, b = (run.covariance(0, 1, 50.0, bin_width=2.0) for run in (theirs, ours))
    assert rms_z(a.values, b.values, np.hypot(a.error, b.error)) < 1.4


@pytest.mark.parametrize(
    ("further", "message"),
    [({"tau_syn": (0.0, 5.0)}, "only some of its input"), ({"tau_syn": 2, "v_min": -5}, "floor")],
)
def test_what_nest_has_no_model_for_is_named(further, message):
    population = ll.Population.from_moments([replace(CELL, **further)], 12.0, 5.0, c=0.0)
    with pytest.raises(ValueError, match=message):
        ll.simulate(population, 100.0, engine="nest")
