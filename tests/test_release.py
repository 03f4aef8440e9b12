"""What was written against a release, or stored by it, still works. See `release.py`."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import release

import lowrank_lif as ll

RECORDS = sorted((Path(__file__).parent / "data").glob("release_*"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")
each_record = pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.name)


def recorded_files(name):
    """Return this file of each release that could write it; at least one could."""
    paths = [record / name for record in RECORDS if (record / name).exists()]
    assert paths, f"no release has recorded {name}"
    return paths


def recorded_results(record, prefix):
    with np.load(record / "results.npz") as results:
        return {name: results[name] for name in results if name.startswith(prefix)}


def assert_agree(found, recorded, name, tol=release.TOL):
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


@pytest.fixture(scope="module")
def today():
    return release.public_names()


@each_record
def test_names_and_signatures(record, today):
    recorded = json.loads((record / "names.json").read_text())
    assert len(recorded) > 300
    assert [name for name in recorded if name not in today] == []
    called = {name: old for name, old in recorded.items() if old is not None}
    assert len(called) > 100 and [name for name in called if today[name] is None] == []
    assert [(name, x) for name, old in called.items() for x in breaks_of(old, today[name])] == []


@pytest.mark.parametrize("results", release.RESULTS, ids=lambda function: function.__name__)
def test_results(results):
    found, compared = release.values_of(results), set()
    for record in RECORDS:
        for name, recorded in recorded_results(record, f"{results.__name__}: ").items():
            assert_agree(found[name], recorded, f"{record.name}, {name}", release.RESULTS[results])
            compared.add(name)
    assert found and compared == set(found)


@each_record
def test_every_recorded_result_is_still_computed(record):
    functions = {name.partition(":")[0] for name in recorded_results(record, "")}
    assert functions and functions <= {function.__name__ for function in release.RESULTS}


def test_populations_open():
    for name, build in {
        "population.json": release.mixed,
        "extended.json": release.extended,
    }.items():
        for path in recorded_files(name):
            assert ll.Population.from_json(path) == build()


@each_record
def test_states_open(record):
    state, fixed = ll.load(record / "state.npz"), ll.load(record / "fixed.npz")
    assert (state.population, state.tol) == (release.group(2), release.TOL)
    name = "pair_results: covariance"
    assert_agree(state.covariance(0, 1, 20.0).values, recorded_results(record, name)[name], name)
    assert (fixed.population, fixed.tol) == (release.mixed(), 0.02)
    assert fixed.reduced(0, 2).ranks == (6, 6)
    assert np.diff(fixed.voltages(0)[:5:2]) == pytest.approx([1.0, 1.0])


@pytest.mark.parametrize("kind", release.PAIRS)
def test_states_of_each_kind_open(kind):
    for path in recorded_files(f"state_{kind}.npz"):
        state = ll.load(path, custom={"tiring": release.tiring})
        assert (state.population, state.tol) == (release.PAIRS[kind](), release.LOOSE)
        recorded = recorded_results(path.parent, "stored_results")
        for statistic, found in release.statistics(state).items():
            name = f"stored_results: {kind} {statistic}"
            assert_agree(getattr(found, "values", found), recorded[name], name, release.LOOSE)


@pytest.mark.parametrize("kind", [ll.Tucker, ll.TensorTrain])
def test_tensors_open_unchanged(kind):
    for path in recorded_files(f"{kind.__name__}.npz"):
        tensor = ll.load(path)
        assert type(tensor) is kind and set(tensor.ranks) == {2}
        parts = [*tensor.factors, tensor.core] if kind is ll.Tucker else tensor.cores
        with np.load(path) as arrays, zipfile.ZipFile(path) as archive:
            assert len(parts) == len(arrays) - 1
            assert all(np.array_equal(part, arrays[str(k)]) for k, part in enumerate(parts))
            assert tensor.error == json.loads(archive.read("lowrank_lif.json"))["content"]["error"]
        assert 0 < np.linalg.norm(tensor.to_dense() - release.entries()) <= tensor.error < 0.1
