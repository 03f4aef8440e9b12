"""A sweep's store: what it keeps, whom it refuses, and how it is read without its function."""

import os
import shutil
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pint
import pytest
import release
import xarray as xr
from cases import CELL, DATA, paper_neurons

import lowrank_lif as ll
from lowrank_lif import _container
from lowrank_lif.convergence import solutions
from lowrank_lif.joint.system import JointSystem
from lowrank_lif.results.classes import Estimate

RECORDS = [DATA / "release_9306d63", DATA / "release_1ccdcaa"]
RELEASED = [record / f"sweep_python_3.{minor}" for record in RECORDS for minor in (11, 12, 13)]
LONE = ll.Population([CELL], [ll.Poisson(900.0, ll.Exponential(1.0), 0)], dt=1.0)
X = {"x": [0.0, 1.0, 2.0, 3.0, 4.0]}


def serial(function, grid, store=None):
    with ThreadPoolExecutor(1) as executor:
        return ll.sweep(function, grid, executor, store)


def contents(store):
    return {path.name: path.read_bytes() for path in store.iterdir()}


def assert_refused(function, grid, store, message=""):
    before = contents(store)
    with pytest.raises(ValueError, match=f"another sweep.*{message}"):
        serial(function, grid, store)
    assert contents(store) == before


@pytest.fixture(scope="module")
def state():
    return ll.solve(paper_neurons(c=0.3), 0.05)


def test_a_store_retries_failed_and_damaged_points_only(state, tmp_path):
    calls, broken, store = [], tmp_path / "broken", tmp_path / "store"

    def curve(span):
        calls.append(span)
        if span == 2 and broken.exists():
            raise OSError("not now")
        if span == 1:
            warnings.warn("rough", ll.AccuracyWarning, stacklevel=1)
        return {"curve": state.covariance(0, 1, span), "state": state, "word": "é"}

    broken.touch()
    with pytest.warns(UserWarning):
        serial(curve, {"span": [1, 2, 3]}, store)
    broken.unlink()
    max(store.glob("point-*"), key=lambda path: path.stat().st_size).write_bytes(b"PK")  # span 3
    with pytest.warns(UserWarning, match="again"), pytest.warns(ll.AccuracyWarning, match="rough"):
        found = serial(curve, {"span": [1, 2, 3]}, store)
    assert calls == [1, 2, 3, 2, 3]
    assert found.state[0].item().population == state.population
    with pytest.warns(ll.AccuracyWarning):
        direct = serial(curve, {"span": [1, 2, 3]})
    xr.testing.assert_identical(found.drop_vars("state"), direct.drop_vars("state"))


def test_what_needs_pickle_is_returned_but_not_stored(tmp_path):
    with pytest.warns(UserWarning, match="not kept"):
        assert serial(lambda x: CELL, {"x": [1]}, tmp_path).value.item() == CELL


def test_another_sweeps_store_is_refused(tmp_path):
    def scaled(factor):
        return lambda x: factor * x

    serial(scaled(2), {"x": [1.0, 2.0]}, tmp_path / "store")
    assert serial(scaled(2), {"x": np.array([1.0, 2.0])}, tmp_path / "store").value[1] == 4
    for function, values, message in [
        (scaled(3), [1.0, 2.0], "value of factor"),
        (lambda x: 2 + x, [1.0, 2.0], "function's code"),
    ]:
        with pytest.raises(ValueError, match=f"another sweep.*{message}"):
            serial(function, {"x": values}, tmp_path / "store")
    with pytest.raises(ValueError, match=r"another sweep.*grid's keywords"):
        serial(lambda x, y=1: x, {"x": [1.0], "y": [1]}, tmp_path / "store")
    with pytest.raises(ValueError, match="other data"):
        serial(scaled(2), {"x": [1.0]}, tmp_path)


def test_a_store_computes_only_the_points_that_are_new(tmp_path):
    calls = []

    def product(x, y):
        calls.append((x, y))
        return x * y

    serial(product, {"x": [1.0, 3.0], "y": [10, 20]}, tmp_path)
    calls.clear()
    found = serial(product, {"y": [20, 10], "x": [1.0, 2.0, 3.0, 3.0]}, tmp_path)
    assert found.value.values.tolist() == [[20, 40, 60, 60], [10, 20, 30, 30]]
    assert calls == [(2.0, 20), (3.0, 20), (2.0, 10), (3.0, 10)]  # a repeat is a run of its own
    assert serial(product, {"x": [2.0], "y": [10]}, tmp_path).value == 20 and len(calls) == 4


@pytest.fixture
def upgrade(monkeypatch):
    """Return what starts another release, whose results the functions below read as `gain()`."""

    def upgraded(gain):
        monkeypatch.setattr(ll, "__version__", f"{ll.__version__}.1")
        monkeypatch.setenv("GAIN", str(gain))

    upgraded(1.0)
    return upgraded


def gain():
    return float(os.environ["GAIN"])


@pytest.mark.parametrize(
    ("result", "harmless", "corrected"),
    [
        (lambda x: Estimate(x * gain(), 1e-3 * x), 1.0009, 1.0011),
        (lambda x: [x * gain(), np.nan], 1 + 1e-9, 1 + 1e-5),
        (lambda x: {0: np.nan, 4: 0.0}.get(x, gain()), 1.0, 1.1),
        (lambda x: f"about {gain():.0f}", 1.1, 2.0),
        (lambda x: ll.solve(LONE, round(gain()) / 100), 1.1, 2.0),
        (lambda x: np.ones(round(gain())), 1.1, 2.0),
        (lambda x: 1 / (2 - round(gain())), 1.1, 2.0),
    ],
    ids=["with an error", "bare", "NaN and 0 at the ends", "text", "state", "shape", "failure"],
)
def test_after_an_upgrade_two_points_confirm_the_rest(
    result, harmless, corrected, upgrade, tmp_path
):
    calls = []

    def function(x):
        calls.append(x)
        return result(x)

    serial(function, X, tmp_path)
    upgrade(harmless)
    for expected in (2, 0):
        calls.clear()
        serial(function, X, tmp_path)
        assert len(calls) == expected
    upgrade(corrected)
    assert_refused(function, X, tmp_path, "other results")
    assert (ll.load(tmp_path).failure == "").all()


def test_points_outside_the_grid_are_confirmed_when_they_are_next_used(upgrade, tmp_path):
    def function(x):
        return gain() * x

    serial(function, X, tmp_path)
    upgrade(2.0)
    assert serial(function, {"x": [7.0]}, tmp_path).value == 14
    with pytest.warns(UserWarning, match="different releases"):
        ll.load(tmp_path)
    assert_refused(function, {"x": [7.0, 1.0]}, tmp_path, "x=1.0, 'value' is 2, for 1")


def test_a_point_from_another_store_is_not_taken_on_trust(tmp_path):
    def own(x):
        return 2 * x

    serial(own, X, tmp_path / "own")
    serial(lambda x: 3 * x, {"x": [2.0]}, tmp_path / "other")
    shutil.copy(*(tmp_path / "other").glob("point-*"), tmp_path / "own")
    assert_refused(own, X, tmp_path / "own", "x=2.0")
    with pytest.warns(UserWarning, match="not been confirmed"):
        ll.load(tmp_path / "own", {"grid": X})


def test_random_results_are_confirmed_within_their_scatter(upgrade, monkeypatch, tmp_path):
    def function(x):
        noise = np.random.normal(size=3)  # noqa: NPY002
        return {"noisy": 100 * gain() + noise, "noisy_error": 1.0, "stamp": str(time.time_ns())}

    monkeypatch.setattr(np.random, "normal", np.random.default_rng(0).normal)
    first = serial(function, X, tmp_path)
    upgrade(1.0)
    with pytest.warns(UserWarning, match="within that scatter"):
        assert serial(function, X, tmp_path).identical(first)
    upgrade(1.2)
    assert_refused(function, X, tmp_path, "'noisy'")


@pytest.mark.parametrize("factors", [(2, 3), (2, 2), (2, np.float64(3), 2)], ids=str)
def test_of_sweeps_that_begin_one_store_at_once_only_one_function_has_it(
    factors, tmp_path, monkeypatch
):
    def slowly(*arguments, write=_container.write):
        time.sleep(0.05)  # so that each looks at the directory before any index is in it
        write(*arguments)

    def attempt(factor):
        barrier.wait(30)
        try:
            return serial(lambda x: factor * x, {"x": [1.0]}, tmp_path / "store").value.item()
        except ValueError as error:
            assert "another sweep" in str(error)

    barrier = threading.Barrier(len(factors))
    monkeypatch.setattr(_container, "write", slowly)
    with ThreadPoolExecutor(len(factors)) as pool:
        found = list(pool.map(attempt, factors))
    winner = ll.load(tmp_path / "store").value.item()
    assert found == [winner if factor == winner else None for factor in factors]


def test_a_store_whose_first_sweep_was_killed_at_once_is_taken_over(tmp_path, monkeypatch):
    monkeypatch.setattr(_container, "_PATIENCE", 0.0)
    (tmp_path / "sweep.npz").touch()
    assert serial(lambda x: x, X, tmp_path).identical(ll.load(tmp_path))


def test_a_store_is_read_without_its_function(state, tmp_path):
    grid = {
        "span": [2.0, 1.0],
        "cell": [CELL, paper_neurons(1), ("é", {"$array": 1}), None],
        "time": pint.get_application_registry().Quantity([0.01], "s"),
        "single": np.float32([0.1]),
        "run": [1, 1],
    }
    found = serial(lambda span, **_: state.covariance(0, 1, span), grid, tmp_path)
    assert ll.load(tmp_path).identical(found) and found.time.units == "ms"


def test_a_loaded_store_has_the_points_of_all_its_grids(tmp_path):
    def scaled(x, rule):
        return rule(x)

    serial(scaled, {"x": [3, 1], "rule": [abs]}, tmp_path)
    serial(scaled, {"x": [2], "rule": [np.sign, abs]}, tmp_path)
    found = ll.load(str(tmp_path))
    assert (found.x.values.tolist(), found.rule.values[1]) == ([1, 2, 3], "abs")
    np.testing.assert_array_equal(found.value, [[np.nan, 1], [1, 2], [np.nan, 3]])
    assert "does not have" in found.failure[0, 0].item()
    assert ll.load(tmp_path, {"grid": {"rule": [abs], "x": [3]}}).value == 3
    min(tmp_path.glob("point-*")).write_bytes(b"PK")
    with pytest.warns(UserWarning, match="1 points .* left out.*damaged"):
        assert ll.load(tmp_path).value.count() == 3


@pytest.mark.parametrize("kept", RELEASED, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_released_store_resumes_and_gains_its_parameters(kept, tmp_path):
    store = shutil.copytree(kept, tmp_path / "store")
    with pytest.raises(ValueError, match=r"lack their parameters.*next runs"):
        ll.load(store)
    stored, points = ll.load(store, {"grid": release.GRID}), contents(store)
    del points["sweep.npz"]
    for expected in ([(10.0, 0.2), (12.0, 0.5)], []):
        release.COMPUTED.clear()
        found = release.sweep(store)
        assert expected == release.COMPUTED
    for other in (stored, ll.load(store)):
        xr.testing.assert_identical(found.drop_vars("state"), other.drop_vars("state"))
        assert other.state.sel(mu=12.0, c=0.2).item().population == release.group(2, 12.0, 0.2)
    assert points.items() < contents(store).items()


@pytest.mark.slow
@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.name)
def test_a_released_store_refuses_another_function_and_grows(record, tmp_path):
    store = shutil.copytree(record / "sweep_python_3.12", tmp_path / "store")
    assert_refused(lambda mu, c: release.swept(mu + 0.5, c), release.GRID, store, "other results")
    assert_refused(release.swept, {"mu": [13.0], "c": [0.2]}, store, "with its own grid")
    release.COMPUTED.clear()
    grown = serial(release.swept, {"c": [0.2, 0.5], "mu": [10.0, 11.0, 12.0]}, store)
    assert release.COMPUTED[2:] == [(11.0, 0.2), (11.0, 0.5)]
    part = serial(release.swept, {"c": [0.5], "mu": [10.0]}, store)
    assert len(release.COMPUTED) == 4 and part.rho.item() == grown.rho.sel(mu=10.0, c=0.5)
    assert part.state.item().population == release.group(2, 10.0, 0.5)


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.name)
def test_a_released_state_opens_whole_once_its_solutions_are_outdated(
    record, monkeypatch, tmp_path
):
    def counted(self, *start, solve=JointSystem.solve):
        solved.append(self)
        return solve(self, *start)

    solved = []
    monkeypatch.setattr(solutions, "_REVISION", solutions._REVISION + 1)
    monkeypatch.setattr(JointSystem, "solve", counted)
    state = ll.load(record / "state.npz")
    found = state.covariance(0, 1, 20.0)
    assert solved and state.population == release.group(2)
    with np.load(record / "results.npz") as recorded:
        assert abs(found.values - recorded["pair_results: covariance"]).max() < 2 * found.error
