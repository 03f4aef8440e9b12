"""Likely slips are questioned, and can be confirmed. Ordinary input is left in peace."""

import dataclasses
import re
import warnings

import numpy as np
import pint
import pytest
from cases import CELL
from hypothesis import given, settings
from scipy import stats

import lowrank_lif as ll
from lowrank_lif import LIF, Poisson, Population

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MV = pint.get_application_registry().mV
ABSOLUTE = LIF(10.0, -50.0, -65.0, 2.0, -65.0)
from_moments = Population.from_moments


def adex(*adaptation, **changes):
    fields = {"tau_m": 9.4, "v_rest": -70, "v_t": -50, "delta_t": 2, "v_th": 0, "v_reset": -60}
    return ll.EIF(**fields | changes, adaptation=ll.Adaptation(*adaptation) if adaptation else None)


# Each takes the unit, or 1 for a plain number.
SLIPS = {
    r"v_th=15 .* distances .* v_th=-50": lambda mv: Population(LIF(10, 15 * mv, 0, v_rest=-65)),
    r"v_th=50 .* v_th=-50": lambda mv: Population(LIF(10, 50 * mv, -65, v_rest=-65)),
    r"v_rest=65 .* v_rest=-65": lambda mv: Population(LIF(10, -50 * mv, -65, v_rest=65)),
    r"mu=-55 .* mu=10": lambda mv: from_moments(ABSOLUTE, mu=-55 * mv, sigma=5),
    r"mu=-55 .* absolute": lambda mv: from_moments(CELL, mu=-55 * mv, sigma=5),
    r"weight=87.8 .* pA.* 0.176 mV": lambda mv: Population(ABSOLUTE, Poisson(8e3, 87.8 * mv, 0)),
    r"weight=20.68 .* pA": lambda mv: Population(ABSOLUTE, Poisson(17e3, 20.68 * mv, 0)),
    r"weight=21 .* pA": lambda mv: Population(ABSOLUTE, [Poisson(80.0, 21 * mv, 0)] * 20),
    r"mu=-56 .* mu=9": lambda mv: from_moments(ABSOLUTE, mu=-56 * mv, sigma=15),
    r"weight=-351 .* pA": lambda mv: Population(
        [CELL] * 2, Poisson(10, [1, -351] * np.ones(2) * mv, (0, 1))
    ),
    r"weight=90 .* pA": lambda mv: Population(CELL, Poisson(10, ll.Exponential(90 * mv), 0)),
    r"weight=80 .* pA": lambda mv: Population(
        CELL, ll.MIP(10, ll.Discrete([60 * mv, 100 * mv], [0.5, 0.5]), 0, 0.5)
    ),
    r"drive=400 .* pA.* 24 mV": lambda mv: Population(dataclasses.replace(CELL, drive=400 * mv)),
    r"drive=-55 .* drive=10": lambda mv: Population(dataclasses.replace(ABSOLUTE, drive=-55 * mv)),
    r"sigma=0.005 .* volts.* sigma=5": lambda mv: Population(
        CELL, ll.WhiteNoise(0.005 * mv, 0, mu=0.012)
    ),
    r"sigma=0.004 .* volts": lambda mv: from_moments(ABSOLUTE, 0.012, 0.004 * mv, h=0),
    r"weight=0.0001 .* volts": lambda mv: Population(CELL, Poisson(1e4, 1e-4 * mv, 0)),
    r"weight=0.002 .* volts": lambda mv: Population(
        CELL, Poisson(500, ll.Exponential(0.002 * mv), 0)
    ),
    r"drive=0.02 .* volts": lambda mv: Population(LIF(10, 15, 0, drive=0.02 * mv)),
    r"reversal=-0.08 .* reversal=-80": lambda mv: Population(
        ABSOLUTE, Poisson(100, 0.005, 0, -0.08 * mv)
    ),
    r"synapses.* reversal=70": lambda mv: Population(
        CELL, synapses=ll.Synapse(0, 0, 0.1, reversal=0.07 * mv)
    ),
    r"delta_t=0.002 .* delta_t=2": lambda mv: Population(adex(delta_t=0.002 * mv)),
    r"v_t=-0.05 .* v_t=-50": lambda mv: Population(adex(v_t=-0.05 * mv)),
    r"v_th=-0.05 .* v_th=-50": lambda mv: Population(LIF(10, -0.05 * mv, -65, v_rest=-65)),
    r"jump=80.5 .* pA.* jump=2.68": lambda mv: Population(adex(144, 80.5 * mv, 4)),
    r"jump=60 .* pA": lambda mv: Population(adex(300, 60 * mv, 2)),
    r"coupling=4\..* nS.* coupling=0.133": lambda mv: Population(adex(144, 0 * mv, 4)),
}


@pytest.mark.parametrize("words", SLIPS)
def test_a_slip_is_questioned_until_it_is_confirmed(words):
    with pytest.warns(UserWarning, match=rf"{words}.* confirm it by .* unit") as caught:
        plain = SLIPS[words](1)
    assert [warning.filename for warning in caught] == [__file__]
    confirmed = SLIPS[words](MV)
    assert confirmed == plain
    parts = "neurons", "sources", "synapses"
    copies = {name: list(map(dataclasses.replace, getattr(confirmed, name))) for name in parts}
    assert Population(**copies) == plain
    assert Population.from_json(confirmed.to_json()) == plain


def test_a_forgotten_rest():
    with pytest.warns(UserWarning, match=r"v_rest was left at 0.*v_rest=-65.*giving v_rest=0"):
        cell = LIF(10, -50, -65, t_ref=2)
    assert cell == LIF(10, -50, -65, t_ref=2, v_rest=0) == dataclasses.replace(cell)
    assert type(cell.v_rest) is float
    with pytest.warns(UserWarning, match="v_rest was left"):
        Population.from_dict({"neurons": [{"tau_m": 10, "v_th": -50, "v_reset": -65}]})


def test_the_diffusion_formulas_ask_too_but_not_of_a_scan():
    with pytest.warns(UserWarning, match="mu=-55"):
        ll.diffusion.rate(ABSOLUTE, -55, 5)
    assert ll.diffusion.rate(ABSOLUTE, np.arange(-60, 20), 5)[-1] > 0


def test_a_saved_state_is_not_questioned_again(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        population = Population(CELL, Poisson(10.0, 87.8, 0))
    ll.solve(population).save(tmp_path / "state")
    assert ll.load(tmp_path / "state").population == population


ORDINARY = {
    "a rest just above threshold": lambda: LIF(20, -50, -60, 5, v_rest=-49),
    "the same, counted from rest": lambda: LIF(20, -1, -11, 5),
    "the rest as a drive": lambda: Population(LIF(10, -50, -65, drive=-52)),
    "no threshold to speak of": lambda: [LIF(10, v, -70, v_rest=-70) for v in (0, 20, 1e3, 1e9)],
    "an absolute mean from a rest of 0": lambda: from_moments(LIF(10, -50, -65, v_rest=0), -55, 5),
    "net inhibition": lambda: from_moments([ABSOLUTE, CELL], mu=[-20, -40], sigma=5),
    "inhibition against a drive": lambda: from_moments(LIF(10, -50, -65, 2, -65, drive=65), -55, 5),
    "a large drive in balance": lambda: from_moments(LIF(10, 15, 0, drive=300), -290, 10),
    "a relay": lambda: Population(CELL, Poisson(20.0, 40.0, 0)),
    "a reset to the floor": lambda: Population(LIF(10, 15, 0, v_min=0), Poisson(5.0, -100.0, 0)),
    "a threshold of 1": lambda: Population(LIF(10, 1, 0), Poisson(2000.0, 5.0, 0)),
    "weak noise on a drive": lambda: Population(LIF(10, 15, 0, drive=16), ll.WhiteNoise(0.01, 0)),
    "weak noise beside events": lambda: Population(
        CELL, [ll.WhiteNoise(0.01, 0), Poisson(1e3, 1.0, 0)]
    ),
    "many small jumps": lambda: from_moments(CELL, 12, 5, h=0.001),
    "small input on a small scale": lambda: Population(LIF(10, 1, 0), ll.WhiteNoise(0.05, 0)),
    "strong adaptation": lambda: Population(adex(100, 30, 2.7)),
    "AdEx from NEST": lambda: Population(ll.EIF.from_nest({"a": 200.0, "b": 2000.0})),
    "a current from NEST": lambda: Population(LIF.from_nest({"I_e": 5000.0})),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_input_is_not_questioned(name):
    assert ORDINARY[name]()


@settings(max_examples=settings.default.max_examples // 2)
@given(ll.testing.populations())
def test_drawn_populations_are_ordinary(population):
    assert Population(population.neurons, population.sources, population.dt) == population


ABSURD = {
    "sigma=1e+200": lambda: ll.WhiteNoise(1e200, 0),
    "mu[1]=-1e+200": lambda: ll.WhiteNoise(1, (0, 1), mu=[0, -1e200]),
    "sigma=1e+160": lambda: from_moments(CELL, 10, 1e160),
    "h=1e+200": lambda: from_moments(CELL, 0, 5, h=1e200),
    "weight=1e+200": lambda: Poisson(10, 1e200, 0),
    "weight=-1e+200": lambda: ll.Synapse(0, 0, -1e200),
    "reversal=1e+200": lambda: Poisson(10, 0.1, 0, 1e200),
    "mean=1e+200": lambda: ll.Exponential(1e200),
    "amplitudes[1]=1e+200": lambda: ll.Discrete([1, 1e200], [0.5, 0.5]),
    "size=1e+100": lambda: Poisson(10, stats.norm(0, 1e100), 0),
    "coupling=1e+09": lambda: ll.Adaptation(100, 1, 1e9),
    "coupling=-1000": lambda: ll.Adaptation(100, 1, -1000),
    "jump=1e+200": lambda: ll.Adaptation(100, 1e200),
    "tau_syn=1e+200": lambda: LIF(10, 15, 0, tau_syn=1e200),
    "v_reset=-1e+200": lambda: LIF(10, 15, -1e200),
}


@pytest.mark.parametrize("words", ABSURD)
def test_an_absurd_value_is_refused_by_name(words):
    with pytest.raises(ValueError, match=rf"{re.escape(words)}.* is not allowed"):
        ABSURD[words]()


def test_a_type_in_json_may_be_spelled_as_people_type_it():
    neuron = {"type": "lif", "tau_m": 10, "v_th": 15, "v_reset": 0}
    noise = {"type": "white_noise", "sigma": 5, "targets": [0]}
    events = {"type": "POISSON", "rate": 9, "weight": {"type": "exponential", "mean": 1}}
    typed = {"neurons": [neuron], "sources": [noise, events | {"targets": [0]}]}
    sources = [ll.WhiteNoise(5, 0), Poisson(9, ll.Exponential(1), 0)]
    assert Population.from_dict(typed) == Population(LIF(10, 15, 0), sources)
    with pytest.raises(ValueError, match="type='life': choose from LIF"):
        Population.from_dict({"neurons": [neuron | {"type": "life"}]})
