"""Populations to and from dicts and JSON."""

import io
import json

import numpy as np
import pytest
from cases import DATA
from scipy import stats

import lowrank_lif as ll
from lowrank_lif.model.exchange import serialise

CELL = {"tau_m": 10, "v_th": 15, "v_reset": 0}


@pytest.fixture(scope="module")
def mixed():
    return ll.Population(
        [ll.LIF(10 / 3, 15, 0, v_min=-5), ll.EIF(10, 0, 10, 2, 30, 0), ll.QIF(9, 0, 8, 30, 0)],
        [
            ll.Poisson(900, (0.1, -0.2), (2, 0)),
            ll.Poisson(10, ll.Exponential(-1), 1),
            ll.Poisson(10, ll.Discrete([0.1, 0.2], [1 / 3, 2 / 3]), 1, reversal=-10),
            ll.Poisson(10, stats.truncnorm(0, np.inf, scale=0.4), 1),
            ll.Poisson(10, stats.binom(5, 0.3), 1),
            ll.MIP(100, 0.5, (0, 1, 2), 0.3),
        ],
        dt=0.05,
    )


def test_round_trip(mixed):
    assert json.loads(mixed.to_json()) == mixed.to_dict()
    assert ll.Population.from_json(mixed.to_json()) == mixed


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_as_editors_save_them(mixed, tmp_path, encoding):
    path = tmp_path / "três células.json"
    path.write_text(mixed.to_json(), encoding=encoding, newline="\r\n")
    assert ll.Population.from_json(path) == mixed
    assert ll.Population.from_json("\ufeff" + mixed.to_json()) == mixed


def test_untagged_entries_are_lif_and_poisson():
    case = str(np.load(DATA / "triple_c06.npz")["case"])
    triple = ll.Population.from_json(case)
    assert triple.neurons == (ll.LIF(15, 15, 0, 1),) * 3
    np.testing.assert_allclose(triple.mu, [11, 12, 13])


def test_custom_code_is_named_and_taken_back():
    custom = {"drift": lambda v: -v, "drift_2": lambda v: 0}
    cells = [ll.Neuron(custom[name], **CELL) for name in ("drift", "drift_2", "drift")]
    custom["distribution"] = stats.rv_histogram(([1, 2], [0, 1, 2]))
    population = ll.Population(cells, [ll.Poisson(10, custom["distribution"], 0)])
    with pytest.raises(TypeError, match=r"neurons\[0\].drift.*never stored"):
        population.to_dict()

    data = json.loads(json.dumps(serialise.write(population, placeholders=True)))
    assert ll.Population(**serialise.read(data, custom)) == population
    with pytest.raises(ValueError, match=r"custom=\{'drift': "):
        ll.Population.from_dict(data)
    for wrong in ({"drift": lambda v: -2 * v}, {"distribution": stats.uniform(0, 2)}):
        with pytest.raises(ValueError, match="other values"):
            serialise.read(data, custom | wrong)


def with_weight(weight):
    return {"neurons": [CELL], "sources": [{"rate": 1, "weight": weight, "targets": [0.0]}]}


def test_whole_numbers_may_have_a_point():
    assert ll.Population.from_dict(with_weight(1)).sources == (ll.Poisson(1, 1, 0),)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ([], TypeError, "must be a dict"),
        ({}, ValueError, "lacks neurons"),
        ({"neurons": [CELL], "source": []}, ValueError, "unknown keys.*source"),
        ({"neurons": CELL}, TypeError, "neurons must be a list"),
        ({"neurons": [CELL | {"tref": 2}]}, ValueError, r"neurons\[0\].*tref"),
        ({"neurons": [CELL | {"type": "HH"}]}, ValueError, "type='HH'"),
        ({"neurons": [CELL | {"tau_m": "10"}]}, TypeError, r"neurons\[0\]: tau_m='10'"),
        ({"neurons": [CELL], "dt": {"value": 1, "unit": "s"}}, ValueError, "unit='s'"),
        (with_weight(float("nan")), ValueError, r"sources\[0\]: weight=nan"),
        (
            with_weight({"type": "scipy.stats", "name": "describe", "parameters": {}}),
            ValueError,
            "no distribution",
        ),
        (
            with_weight({"type": "scipy.stats", "name": "gamma", "parameters": {}}),
            ValueError,
            "lacks a",
        ),
    ],
)
def test_bad_content_is_located(data, error, message):
    with pytest.raises(error, match=message):
        ll.Population.from_json(json.dumps(data))


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"dt": 1, "dt": 2}', "twice"), ('{"dt": 1,', "line 1"), ("pair.json", "pathlib.Path")],
)
def test_bad_text_is_explained(text, message):
    with pytest.raises(ValueError, match=message):
        ll.Population.from_json(text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_from_a_path_as_text_and_from_open_files(tmp_path, encoding):
    population, path = ll.Population(ll.LIF(15.0, 15.0, 0.0)), tmp_path / "{a} cell.json"
    path.write_text(population.to_json(), encoding)
    assert ll.Population.from_json(str(path)) == population
    assert ll.Population.from_json(io.StringIO(population.to_json())) == population
    for options in ({"mode": "rb"}, {"encoding": encoding}, {"encoding": "cp1252"}):
        with open(path, **options) as file:
            assert ll.Population.from_json(file) == population


@pytest.mark.parametrize("data", [{"neurons": [{"tau_m": 10, "V_th": -55}]}, {"E_L": -70}])
def test_nests_names_point_to_from_nest(data):
    with pytest.raises(ValueError, match=r"unknown keys.*LIF\.from_nest"):
        ll.Population.from_dict(data)
