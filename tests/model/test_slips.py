"""Likely slips are questioned, and can be confirmed. Ordinary input is left in peace."""

import dataclasses
import warnings

import numpy as np
import pint
import pytest
from cases import CELL
from hypothesis import given

import lowrank_lif as ll
from lowrank_lif import LIF, Poisson, Population

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MV = pint.get_application_registry().mV
ABSOLUTE = LIF(10.0, -50.0, -65.0, 2.0, -65.0)
from_moments = Population.from_moments

# Each takes the unit, or 1 for a plain number.
SLIPS = {
    r"v_th=15 .* distances .* v_th=-50": lambda mv: Population(LIF(10, 15 * mv, 0, v_rest=-65)),
    r"v_th=50 .* v_th=-50": lambda mv: Population(LIF(10, 50 * mv, -65, v_rest=-65)),
    r"v_rest=65 .* v_rest=-65": lambda mv: Population(LIF(10, -50 * mv, -65, v_rest=65)),
    r"mu=-55 .* mu=10": lambda mv: from_moments(ABSOLUTE, mu=-55 * mv, sigma=5),
    r"mu=-55 .* absolute": lambda mv: from_moments(CELL, mu=-55 * mv, sigma=5),
    r"weight=87.8 .* pA.* 0.176 mV": lambda mv: Population(ABSOLUTE, Poisson(8e3, 87.8 * mv, 0)),
    r"weight=20.68 .* pA": lambda mv: Population(ABSOLUTE, Poisson(17e3, 20.68 * mv, 0)),
    r"weight=21 .* pA": lambda mv: Population(ABSOLUTE, [Poisson(8.0, 21 * mv, 0)] * 200),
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
}


@pytest.mark.parametrize("words", SLIPS)
def test_a_slip_is_questioned_until_it_is_confirmed(words):
    with pytest.warns(UserWarning, match=rf"{words}.* confirm it by .* unit") as caught:
        plain = SLIPS[words](1)
    assert [warning.filename for warning in caught] == [__file__]
    confirmed = SLIPS[words](MV)
    assert confirmed == plain
    copies = [dataclasses.replace(each) for each in confirmed.neurons + confirmed.sources]
    assert Population(copies[: len(plain)], copies[len(plain) :]) == plain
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
    "a current from NEST": lambda: Population(LIF.from_nest({"I_e": 5000.0})),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_input_is_not_questioned(name):
    assert ORDINARY[name]()


@given(ll.testing.populations())
def test_drawn_populations_are_ordinary(population):
    assert Population(population.neurons, population.sources, population.dt) == population
