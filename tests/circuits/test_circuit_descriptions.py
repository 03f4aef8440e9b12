"""Synapses as descriptions: bad input, storage, and the strategy that draws them."""

import json
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from cases import CELL
from hypothesis import find, given, settings
from hypothesis import strategies as st

import lowrank_lif as ll
from lowrank_lif import testing
from lowrank_lif.model.checks import Stated

CHAIN = ll.MarkovNeuron(lambda jump: np.full((2, 2), 0.5), 1)
NEURONS = '"neurons": [{"tau_m": 15, "v_th": 15, "v_reset": 0, "t_ref": 1}]'


def circuit(*synapses, cell=CELL):
    """The given synapses, after one that is right."""
    return ll.Population([CELL, cell], synapses=[ll.Synapse(0, 1, 1.0), *synapses])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((2, 0, 1.0), ValueError, r"synapses\[1\] has pre=2, but neuron 2 does not exist.*0 to 1"),
        ((0, 7, 1.0), ValueError, r"synapses\[1\] has post=7, but neuron 7 does not exist"),
        ((-1, 0, 1.0), ValueError, "pre=-1"),
        ((0, 1.0, 1.0), TypeError, "post must be an integer"),
        ((0, [0, 1], 1.0), TypeError, "post must be an integer"),
        ((0, 1, 1.0, 0.25), ValueError, r"synapses\[1\]: delay=0.25 ms is not a whole.*dt=0.1"),
        ((0, 1, 1.0, 0.04), ValueError, r"synapses\[1\]: delay=0.04 ms.*such as 0.1 ms"),
        ((0, 1, 1.0, 0.0), ValueError, "delay=0.0 ms is not allowed"),
        ((0, 1, 1.0, np.inf), ValueError, "delay=inf"),
        ((0, 1, np.nan), ValueError, "weight=nan"),
        ((0, 1, ll.Exponential(1.0)), TypeError, "weight="),
        ((0, 1, 1.0, 1.0, 50.0), ValueError, "weight=1.0 must be at least 0 and below 1"),
        ((0, 1, -0.1, 1.0, -80.0), ValueError, "low reversal"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        circuit(ll.Synapse(*arguments))


def test_what_the_neurons_cannot_take_is_named():
    pull = ll.Synapse(0, 1, 0.1, reversal=-10.0)
    with pytest.raises(ValueError, match=r"no voltage: synapses\[1\]"):
        circuit(pull, cell=CHAIN)
    with pytest.raises(ValueError, match="Neuron 1 would have 3 variables"):
        circuit(pull, replace(pull, reversal=60.0), cell=replace(CELL, tau_syn=2.0))
    with pytest.raises(TypeError, match=r"synapses\[1\] must be a Synapse"):
        circuit((0, 1, 1.0))
    with pytest.raises(ValueError, match=r"synapses\[0\]: delay=1 ms.*dt=0.3"):
        replace(circuit(), dt=0.3)


def test_round_off_in_a_delay_is_forgiven():
    for delay in (0.3, 0.1 * 3, np.float32(0.3)):
        assert circuit(ll.Synapse(0, 1, 1.0, delay)).synapses[1]._steps(0.1) == 3


def test_a_weight_in_picoamperes_is_questioned_unless_it_was_confirmed():
    with pytest.warns(UserWarning, match=r"synapses\[1\] has weight=87.8 mV.*pA"):
        circuit(ll.Synapse(0, 1, 87.8))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        confirmed = circuit(ll.Synapse(0, 1, Stated(87.8)))
        assert ll.Population.from_json(confirmed.to_json()) == confirmed
        assert replace(pickle.loads(pickle.dumps(confirmed))) == confirmed


@given(testing.populations(models=[ll.LIF, ll.EIF], synapses=st.integers(0, 4), dt=0.1))
def test_json_and_pickle_give_back_an_equal_population(population):
    assert ("synapses" in population.to_dict()) == bool(population.synapses)
    text = population.to_json()
    for copy in (ll.Population.from_json(text), pickle.loads(pickle.dumps(population))):
        assert copy == population and hash(copy) == hash(population)
        assert copy.synapses == population.synapses


def test_typed_json_needs_no_types_and_no_defaults():
    entries = """{"pre": 0, "post": 0.0, "weight": 2},
        {"type": "Synapse", "pre": 0, "post": 0, "weight": 0.1, "delay": 2, "reversal": -10}"""
    synapses = [ll.Synapse(0, 0, 2.0, 1.0), ll.Synapse(0, 0, 0.1, 2.0, -10.0)]
    found = ll.Population.from_json(f'{{{NEURONS}, "synapses": [{entries}]}}')
    assert found == ll.Population(CELL, synapses=synapses)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"pre": 0, "weight": 1}, r"synapses\[0\] lacks post"),
        ({"source": 0, "post": 0, "weight": 1}, r"synapses\[0\] has unknown keys \['source'\]"),
        ({"pre": 0, "post": 1, "weight": 1}, r"synapses\[0\] has post=1"),
        ({"pre": 0.5, "post": 0, "weight": 1}, r"synapses\[0\]: pre must be an integer"),
        ({"pre": 0, "post": 0, "weight": 1, "delay": 0.15}, r"synapses\[0\]: delay=0.15"),
        ([0, 0, 1], r"synapses\[0\] must be a dict"),
    ],
)
def test_slips_in_typed_json_are_named(entry, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ll.Population.from_json(f'{{{NEURONS}, "synapses": [{json.dumps(entry)}]}}')


@settings(max_examples=10)
@given(testing.populations(), testing.populations(2, models=ll.MarkovNeuron, synapses=3))
def test_synapses_are_drawn_only_if_asked_for(plain, connected):
    assert plain.synapses == () and len(connected.synapses) == 3
    assert all(1 <= abs(x.weight) <= 3 and 0.5 <= x.delay <= 2 for x in connected.synapses)


@settings(max_examples=10)
@given(testing.populations(1, kinds="fixed", tau_syn=(1.0, 3.0), psc="alpha", synapses=4))
def test_drawn_synapses_bring_no_third_variable(population):
    assert len(population.synapses) == 4 and min(x.weight for x in population.synapses) > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "is_wanted",
    [
        lambda a, b: a.pre == a.post and b.weight < 0,
        lambda a, b: a.pre == b.post != a.post == b.pre,
        lambda a, b: a.reversal is not None and b.delay == 2.0,
    ],
)
def test_all_kinds_of_circuits_are_drawn(is_wanted):
    circuits = testing.populations(2, models=ll.LIF, kinds=["fixed", "conductance"], synapses=2)
    search = settings(max_examples=500, phases=["generate"])
    find(circuits, lambda x: is_wanted(*x.synapses), settings=search)


@pytest.mark.parametrize(("count", "error"), [(-1, ValueError), (True, TypeError)])
def test_a_bad_number_of_synapses_is_refused_at_once(count, error):
    with pytest.raises(error, match="synapses"):
        testing.populations(synapses=count)


def test_synapses_in_the_place_of_dt_are_pointed_out():
    with pytest.raises(TypeError, match="synapses="):
        ll.Population([CELL] * 2, [], [ll.Synapse(0, 1, 1.0)])
