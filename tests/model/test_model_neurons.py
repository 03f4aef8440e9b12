"""Non-linear neurons, and neurons taken from NEST."""

import math

import numpy as np
import pytest

import lowrank_lif as ll


def custom(drift, **options):
    return ll.Neuron(drift, tau_m=10, v_th=15, v_reset=0, **options)


@pytest.mark.parametrize(
    ("neuron", "expected"),
    [
        (ll.LIF(10, 15, 0, v_rest=2, drive=1), [3, -7]),
        (ll.EIF(10, 0, 10, 2, 30, 0, drive=1), [1 + 2 * math.exp(-5), -7]),
        (ll.QIF(10, 2, 6, 30, 0, drive=1), [4, 9]),
        (custom(lambda v: 0, drive=1), [1, 1]),
        (custom(np.polynomial.Polynomial([1, 0, 1])), [1, 101]),
        (custom(lambda v: np.negative(v, out=v)), [0, -10]),
    ],
)
def test_drift(neuron, expected):
    voltages = np.array([[0.0], [10.0]])
    np.testing.assert_allclose(neuron._drift(voltages), np.transpose([expected]))
    assert voltages.tolist() == [[0], [10]]
    assert neuron in {neuron}


def test_exponential_drift_does_not_overflow():
    with np.errstate(over="raise"):
        drift = ll.EIF(10, 0, 10, 0.01, 30, 0)._drift(np.array([30, 1e6]))
    assert np.all(np.isfinite(drift) & (drift > 1e50))


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: ll.EIF(10, 0, 10, 0, 30, 0), ValueError, "delta_t=0"),
        (lambda: ll.QIF(10, 0, 0, 30, 0), ValueError, "v_t=0.0.*above v_rest"),
        (lambda: custom(0), TypeError, "must be a function"),
        (lambda: custom(lambda v: np.log(v - 1)), ValueError, "NaN at V=0 mV"),
        (lambda: custom(np.sqrt)._drift(np.array([-2.0])), ValueError, "NaN at V=-2 mV"),
        (lambda: custom(math.exp), TypeError, "not vectorised"),
        (lambda: custom(lambda v: max(v, 0)), TypeError, "not vectorised"),
        (lambda: custom(np.max), TypeError, "not vectorised"),
        (lambda: custom(lambda v: None), TypeError, "returned object"),
        (lambda: ll.LIF.from_nest({"tau_syn_ex": 2.0}), ValueError, "tau_syn_ex"),
        (lambda: ll.LIF.from_nest({"C_m": 0}), ValueError, "C_m"),
        (lambda: ll.LIF.from_nest("iaf_psc_delta"), TypeError, "node or a dict"),
    ],
)
def test_bad_neurons_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.fixture
def nest():
    import nest

    nest.ResetKernel()
    yield nest
    nest.ResetKernel()


@pytest.mark.parametrize("parameters", [{}, {"E_L": -60.0, "V_min": -80.0, "I_e": 100.0}])
def test_nodes_and_their_parameters_agree(nest, parameters):
    nest.CopyModel("iaf_psc_delta", "copied", parameters)
    node = nest.Create("iaf_psc_delta", params=parameters)
    forms = [parameters, node, node.get(), nest.Create("copied"), nest.GetDefaults("copied")]
    assert len({ll.LIF.from_nest(form) for form in forms}) == 1


def test_drive_is_where_nest_settles(nest):
    node = nest.Create("iaf_psc_delta", params={"I_e": 100.0, "C_m": 200.0, "tau_m": 4.0})
    nest.Simulate(100.0)
    cell = ll.LIF.from_nest(node)
    assert cell.v_rest + cell.drive == pytest.approx(node.V_m, abs=1e-8)
    assert cell.v_min is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("iaf_cond_beta",), "iaf_cond_beta"),
        (("iaf_psc_delta_ps",), "iaf_psc_delta_ps"),
        (("iaf_psc_delta", 2), "one node, not 2"),
        (("iaf_psc_delta", 1, {"refractory_input": True}), "refractory_input"),
    ],
)
def test_what_has_no_counterpart_is_refused(nest, arguments, message):
    with pytest.raises(ValueError, match=message):
        ll.LIF.from_nest(nest.Create(*arguments))
