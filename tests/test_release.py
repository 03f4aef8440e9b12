"""What was written against a release, or stored by it, still works. See `release.py`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import release

import lowrank_lif as ll

RECORDS = sorted((Path(__file__).parent / "data").glob("release_*"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")
TOL = 1e-3

pytestmark = pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.name)


def assert_agree(found, recorded, name, tol=TOL):
    """Both are within `tol` of the truth, a curve's middle and its rest each on their own scale."""
    assert np.shape(found) == np.shape(recorded), name
    found, recorded = np.ravel(found), np.ravel(recorded)
    is_middle = np.arange(len(found)) == len(found) // 2
    for part in (is_middle, ~is_middle) if "covariance" in name else (slice(None),):
        assert abs(found - recorded)[part].max() <= 2 * tol * abs(recorded[part]).max(), name


def breaks_of(old, new):
    """Yield the ways in which a call that fitted the `old` parameters may not fit the `new`."""
    before, now = ([name for name, kind, _ in each if kind in POSITIONAL] for each in (old, new))
    if now[: len(before)] != before:
        yield f"the positional parameters were {before}"
    known = {name: (kind, default) for name, kind, default in new}
    for name, kind, default in old:
        new_kind, new_default = known.pop(name, (None, None))
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD") or default not in (None, new_default):
            yield f"{name} was {kind}, with the default {default}"
    for name, (kind, default) in known.items():
        if default is None and not kind.startswith("VAR_"):
            yield f"{name} is new, and required"


def test_names_and_signatures(record):
    recorded, today = json.loads((record / "names.json").read_text()), release.public_names()
    assert len(recorded) > 300
    assert [name for name in recorded if name not in today] == []
    called = {name: old for name, old in recorded.items() if old is not None}
    assert [name for name in called if today[name] is None] == []
    assert [(name, x) for name, old in called.items() for x in breaks_of(old, today[name])] == []


@pytest.mark.parametrize("results", release.RESULTS, ids=lambda function: function.__name__)
def test_results(record, results):
    with np.load(record / "results.npz") as recorded:
        today = release.values_of(results)
        for name in (name for name in recorded if name.startswith(results.__name__)):
            assert_agree(today[name], recorded[name], name)


def test_a_population_opens(record):
    assert ll.Population.from_json(record / "population.json") == release.mixed()


def test_states_open(record):
    state, fixed = ll.load(record / "state.npz"), ll.load(record / "fixed.npz")
    assert (state.population, state.tol) == (release.group(2), TOL)
    with np.load(record / "results.npz") as recorded:
        name = "pair_results: covariance"
        assert_agree(state.covariance(0, 1, 20.0).values, recorded[name], name)
    assert (fixed.population, fixed.tol) == (release.mixed(), 0.02)
    assert fixed.reduced(0, 2).ranks == (6, 6)
    assert np.diff(fixed.voltages(0)[:5:2]) == pytest.approx([1.0, 1.0])


def test_a_sweep_resumes_without_computing(record, tmp_path):
    if not (record / release.STORE).exists():
        pytest.skip("no store was recorded with this version of Python")
    store = shutil.copytree(record / release.STORE, tmp_path / "store")
    release.COMPUTED.clear()
    found = release.sweep(store)
    assert release.COMPUTED == []
    assert found.rho.shape == (2, 2)
    point, fresh = found.sel(mu=12.0, c=0.2), release.swept(12.0, 0.2)
    assert_agree(point.rho, fresh["rho"], "correlation", 0.02)
    assert_agree(point.curve, fresh["curve"].values, "covariance", 0.02)
    assert point.state.item().population == fresh["state"].population
