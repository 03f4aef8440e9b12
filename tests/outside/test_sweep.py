"""Sweeps: their datasets and their workers."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pint
import pytest
import threadpoolctl
import xarray as xr
from cases import CELL, paper_neurons

import lowrank_lif as ll

GRID = {"c": [0.2, 0.4], "mu": [11.0, 12.0]}


def serial(function, grid, **options):
    with ThreadPoolExecutor(1) as executor:
        return ll.sweep(function, grid, executor, **options)


def make_pair():
    """Return a closure, which reaches workers without their importing this file."""
    cell = CELL

    def pair(c, mu):
        population = ll.Population.from_moments([cell] * 2, mu=mu, sigma=5.0, c=c, h=0.1)
        state = ll.solve(population, 0.05)
        curve = state.covariance(0, 1, 2.0)
        return {"rates": state.rates, "rho": state.correlation(0, 1), "covariance": curve}

    return pair


@pytest.fixture(scope="module")
def expected():
    return serial(make_pair(), GRID)


@pytest.fixture(scope="module")
def state():
    return ll.solve(paper_neurons(c=0.3), 0.05)


def test_the_dataset_holds_what_the_function_returns(expected):
    direct, found = make_pair()(c=0.4, mu=12.0), expected.sel(c=0.4, mu=12.0)
    assert expected.covariance.dims == ("c", "mu", "lag")
    assert (found.rho, found.rho_error) == (direct["rho"], direct["rho"].error)
    assert np.array_equal(found.rates, direct["rates"])
    curve = direct["covariance"]
    assert np.array_equal(found.covariance, curve.values)
    assert np.array_equal(found.lag, curve.lags)
    assert (found.covariance_error, found.covariance_synchrony) == (curve.error, curve.synchrony)
    assert (found.covariance.units, found.lag.units) == ("Hz²", "ms")
    assert (expected.failure == "").all()


def test_the_dataset_goes_to_netcdf(expected, tmp_path):
    expected.to_netcdf(tmp_path / "sweep.nc", engine="scipy")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "sweep.nc"), expected)


def test_axes_that_differ_are_merged(state):
    def curves(span):
        return {"a": state.covariance(0, 1, span), "b": state.covariance(0, 0, 0.5).to_xarray()}

    found = serial(curves, {"span": [0.3, 1.0]})
    assert (found.a.dims, found.b.dims) == (("span", "lag"), ("span", "b_lag"))
    short, direct = found.a.sel(span=0.3).dropna("lag"), state.covariance(0, 1, 0.3)
    assert np.array_equal(short, direct.values)
    assert np.allclose(short.lag, direct.lags)
    assert found.b_error.sel(span=1.0) == state.covariance(0, 0, 0.5).error


def test_axes_with_nothing_in_common_stay_side_by_side(state):
    def spectrum(low):
        return state.spectrum(0, 1, low + np.array([0.0, 10.0]))

    found = serial(spectrum, {"low": range(1, 7)})
    assert found.value.dims == ("low", "frequency_index")
    assert found.frequency.sel(low=3).values.tolist() == [3.0, 13.0]
    assert np.array_equal(found.value.sel(low=3), spectrum(3).values)


def test_other_things_that_a_function_returns():
    units = pint.get_application_registry()

    def odd(n):
        mixed = np.ones(2) if n == 1 else 5.0
        more = {"time": n * units.s, "word": "x" * n, "some": None if n == 1 else 7}
        return {"n": 10 * n, "ragged": np.arange(n), "mixed": mixed, "more": more}

    found = serial(odd, {"n": [1, 2]})
    assert found.n_.values.tolist() == [10, 20]
    np.testing.assert_array_equal(found.ragged, [[0, np.nan], [0, 1]])
    assert found.mixed.values[0].tolist() == [1, 1] and found.mixed.values[1] == 5
    assert (found.more_time.values.tolist(), found.more_time.units) == ([1000, 2000], "ms")
    assert found.more_word.values.tolist() == ["x", "xx"]
    np.testing.assert_array_equal(found.more_some, [np.nan, 7])


def test_grid_values_may_be_anything(tmp_path):
    other = ll.LIF(10.0, 15.0, 0.0)
    grid = {
        "name": ["a", "bcd"],
        "time": pint.get_application_registry().Quantity([0.01, 0.02], "s"),
        "cell": [CELL, other],
        "pair": [(0, 1), (2, 3)],
        "options": [{"k": 1}, None],
    }

    def total(name, time, cell, pair, options):
        return len(name) + time.m_as("s") + cell.tau_m + sum(pair) + bool(options)

    found = serial(total, grid, store=tmp_path)
    assert found.value.sel(name="bcd", time=20.0, cell=other)[1, 0] == pytest.approx(19.02)
    assert (found.time.units, found.pair.values[1]) == ("ms", (2, 3))
    xr.testing.assert_identical(serial(total, grid, store=tmp_path), found)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((3, {"x": [1]}), TypeError, "callable"),
        ((lambda x: x, [1]), TypeError, "grid must be a dict"),
        ((lambda x: x, {}), ValueError, "empty"),
        ((lambda x: x, {"x": []}), ValueError, "empty"),
        ((lambda x: x, {"x": 1.0}), TypeError, "in a list"),
        ((lambda x: x, {"x": "abc"}), TypeError, "in a list"),
        ((lambda x: x, {"y": [1]}), TypeError, "does not fit"),
        ((lambda failure: 0, {"failure": [1]}), ValueError, "rename"),
        ((lambda x: x, {"x": [1]}, 4), TypeError, "executor=4"),
        ((lambda x: x, {"x": [1]}, None, 4), TypeError, "store must be"),
    ],
)
def test_bad_input_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        ll.sweep(*arguments)


def make_troubled(crash_once):
    def troubled(x):
        if x == 1:
            raise ValueError("no good")
        if x == 2 and not (crash_once and crash_once.exists()):
            if crash_once:
                crash_once.touch()
            os._exit(3)
        if x >= 4:
            warnings.warn(f"off by {x}", ll.AccuracyWarning, stacklevel=1)
        threads = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
        return {"square": x**2, "threads": threads, "process": os.getpid()}

    return troubled


@pytest.mark.parametrize("own", [True, False], ids=["default", "process pool"])
def test_failures_crashes_and_warnings_lose_no_other_point(own, monkeypatch, tmp_path):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    # On the sweep's own workers a point crashes for good, and in the pool only at its first try.
    troubled = make_troubled(None if own else tmp_path / "crashed")
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(UserWarning) as caught,
    ):
        found = ll.sweep(troubled, {"x": range(6)}, None if own else pool)
    np.testing.assert_array_equal(found.square, [0, np.nan, np.nan if own else 4, 9, 16, 25])
    assert found.failure[1] == "ValueError: no good"
    assert ("crashed" in found.failure[2].item()) == own
    assert found.threads.max() == 1
    assert os.getpid() not in found.process
    assert found.warnings[5] == "AccuracyWarning: off by 5"
    (repeated,) = [w for w in caught if w.category is ll.AccuracyWarning]
    assert "off by 4 (At x=4, and 1 more" in str(repeated.message)
    assert f"{1 + own} of 6 points failed" in str(caught[-1].message)


def test_threads_keep_their_warnings_apart_and_restore_the_process():
    barrier = threading.Barrier(2)

    def noisy(word):
        barrier.wait(30)
        warnings.warn(word, ll.AccuracyWarning, stacklevel=1)
        barrier.wait(30)
        return 0

    before = threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(2) as pool, pytest.warns(ll.AccuracyWarning):
        filters = list(warnings.filters)
        found = ll.sweep(noisy, {"word": ["a", "b"]}, pool)
        assert warnings.filters == filters
    assert found.warnings.values.tolist() == ["AccuracyWarning: a", "AccuracyWarning: b"]
    assert threadpoolctl.threadpool_info() == before


def test_a_function_that_cannot_travel_runs_here():
    lock = threading.Lock()
    with pytest.warns(UserWarning, match="one core"):
        assert ll.sweep(lambda x: x + lock.locked(), {"x": [4]}).value == 4


def test_xarray_alone_is_enough(monkeypatch):
    for name in ("joblib", "cloudpickle"):
        monkeypatch.setitem(sys.modules, name, None)
    assert ll.sweep(lambda x: os.getpid(), {"x": [0]}).value == os.getpid()


@contextmanager
def local_cluster(workers, processes=True):
    from dask.distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    local |= {"processes": processes, "protocol": "tcp://"}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_a_dask_cluster_equals_the_serial_sweep(expected, tmp_path):
    with local_cluster(2, processes=False) as client:
        xr.testing.assert_identical(ll.sweep(make_pair(), GRID, client, tmp_path), expected)
    xr.testing.assert_identical(ll.load(tmp_path), expected)


@pytest.mark.slow
def test_a_point_that_always_kills_its_dask_worker_runs_twice(tmp_path):
    log = tmp_path / "log"

    def killing(x):
        with open(log, "a") as file:
            print(x, file=file)
        if x == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        return x * x

    with local_cluster(1) as client, pytest.warns(UserWarning, match="1 of 5 points failed"):
        found = ll.sweep(killing, {"x": range(5)}, client)
    np.testing.assert_array_equal(found.value, [0, 1, np.nan, 9, 16])
    assert "crashed" in found.failure[2].item()
    assert sorted(log.read_text().split()) == list("012234")


SCRIPT = """
import os, sys, time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
import lowrank_lif as ll

OFFSETS = {"a": 1, "b": 2}

def square(x):
    while x >= 3 and Path("hold").exists():
        time.sleep(0.05)
    with open("log", "a") as log:
        print(x, file=log)
    return x * x + sum(OFFSETS[key] for key in {"a", "b"})

executor = ThreadPoolExecutor(1) if sys.argv[1:] else None
print(ll.sweep(square, {"x": range(6)}, executor, store="kept points é").value.values.tolist())
"""


@pytest.mark.slow
def test_a_killed_script_resumes_with_the_missing_points(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT, "utf-8")
    (tmp_path / "hold").touch()
    command = [sys.executable, "script.py"]
    env = os.environ | {"LOKY_MAX_CPU_COUNT": "1"}
    with subprocess.Popen(command, cwd=tmp_path, env=env, stdout=subprocess.PIPE) as first:
        try:
            while len(list(tmp_path.glob("kept*/point-*"))) < 3:
                assert first.poll() is None
                time.sleep(0.05)
        finally:
            first.kill()
        first.communicate(timeout=60)  # ends once the workers, which share the pipe, are gone too
    (tmp_path / "hold").unlink()
    (tmp_path / "log").unlink()
    (tmp_path / "script.py").write_text("# A comment moves every line.\n" + SCRIPT, "utf-8")
    printed = subprocess.check_output([*command, "threads"], cwd=tmp_path, env=env, text=True)
    assert printed.strip() == "[3, 4, 7, 12, 19, 28]"
    assert sorted((tmp_path / "log").read_text().split()) == ["3", "4", "5"]


def test_a_list_of_results_keeps_its_labels(state):
    found = serial(lambda x: [state.covariance(0, 1, 0.2)] * 2, {"x": [0]})
    assert found.value.item()[0].lags[-1] == pytest.approx(0.2)


@pytest.mark.slow
def test_a_cluster_that_has_lost_its_workers_ends_the_sweep(monkeypatch):
    monkeypatch.setattr("lowrank_lif.sweeps.dask_executor._PATIENCE", 1.0)

    def killing(x):
        return os.kill(os.getpid(), signal.SIGKILL) if x else x

    with local_cluster(0) as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address]
        options = ["--no-nanny", "--no-dashboard", "--nthreads=1", "--host=127.0.0.1"]
        with subprocess.Popen(command + options), pytest.warns(UserWarning, match="no worker"):
            found = ll.sweep(killing, {"x": [0, 1]}, client)
    assert "cluster is lost" in found.failure[1].item()
