"""Sweeps: their datasets, their workers and their stores."""

import importlib
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from importlib.machinery import PathFinder
from types import ModuleType

import neo
import numpy as np
import pint
import pytest
import quantities as pq
import release
import scipy.stats
import threadpoolctl
import xarray as xr
from cases import CELL, DATA, paper_neurons

import lowrank_lif as ll
from lowrank_lif.sweeps.digests import function_digests

GRID = {"c": [0.2, 0.4], "mu": [11.0, 12.0, 13.0]}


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


def make_troubled():
    def troubled(x):
        if x == 1:
            raise ValueError("no good")
        if x == 2:
            os._exit(3)
        if x >= 4:
            warnings.warn(f"off by {x}", ll.AccuracyWarning, stacklevel=1)
        threads = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
        return {"square": x**2, "threads": threads, "process": os.getpid()}

    return troubled


@pytest.mark.parametrize("own", [True, False], ids=["default", "process pool"])
def test_failures_crashes_and_warnings_lose_no_other_point(own, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "2")
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(UserWarning) as caught,
    ):
        found = ll.sweep(make_troubled(), {"x": range(6)}, None if own else pool)
    np.testing.assert_array_equal(found.square, [0, np.nan, np.nan, 9, 16, 25])
    assert found.failure[1] == "ValueError: no good"
    assert "crashed" in found.failure[2].item()
    assert found.threads.max() == 1
    assert os.getpid() not in found.process
    assert found.warnings[5] == "AccuracyWarning: off by 5"
    (repeated,) = [w for w in caught if w.category is ll.AccuracyWarning]
    assert "off by 4 (At x=4, and 1 more" in str(repeated.message)
    assert "2 of 6 points failed" in str(caught[-1].message)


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
def local_cluster(workers):
    from dask.distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, processes=True, **local) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_a_dask_cluster_equals_the_serial_sweep_when_a_worker_is_killed(expected, tmp_path):
    pair, marker = make_pair(), tmp_path / "killed"

    def killing(c, mu):
        if (c, mu) == (0.4, 11.0) and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return pair(c, mu)

    with local_cluster(2) as client:
        xr.testing.assert_identical(ll.sweep(pair, GRID, client), expected)
        xr.testing.assert_identical(ll.sweep(killing, GRID, client), expected)
    assert marker.exists()


SCRIPT = """
import os, time
from pathlib import Path
import lowrank_lif as ll

OFFSETS = {"a": 1, "b": 2}

def square(x):
    while x >= 3 and Path("hold").exists():
        time.sleep(0.05)
    with open("log", "a") as log:
        print(x, file=log)
    return x * x + sum(OFFSETS[key] for key in {"a", "b"})

print(ll.sweep(square, {"x": range(6)}, store="kept points é").value.values.tolist())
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
    printed = subprocess.check_output(command, cwd=tmp_path, env=env, text=True)
    assert printed.strip() == "[3, 4, 7, 12, 19, 28]"
    assert sorted((tmp_path / "log").read_text().split()) == ["3", "4", "5"]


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
        serial(curve, {"span": [1, 2, 3]}, store=store)
    broken.unlink()
    max(store.glob("point-*"), key=lambda path: path.stat().st_size).write_bytes(b"PK")  # span 3
    with pytest.warns(UserWarning, match="again"), pytest.warns(ll.AccuracyWarning, match="rough"):
        found = serial(curve, {"span": [1, 2, 3]}, store=store)
    assert calls == [1, 2, 3, 2, 3]
    assert found.state[0].item().population == state.population
    with pytest.warns(ll.AccuracyWarning):
        direct = serial(curve, {"span": [1, 2, 3]})
    xr.testing.assert_identical(found.drop_vars("state"), direct.drop_vars("state"))


def test_what_needs_pickle_is_returned_but_not_stored(tmp_path):
    with pytest.warns(UserWarning, match="not kept"):
        assert serial(lambda x: CELL, {"x": [1]}, store=tmp_path).value.item() == CELL


def test_another_sweeps_store_is_refused(tmp_path):
    def scaled(factor):
        return lambda x: factor * x

    serial(scaled(2), {"x": [1.0, 2.0]}, store=tmp_path / "store")
    assert serial(scaled(2), {"x": np.array([1.0, 2.0])}, store=tmp_path / "store").value[1] == 4
    for function, values, message in [
        (scaled(3), [1.0, 2.0], "value of factor"),
        (lambda x: 2 + x, [1.0, 2.0], "function's code"),
    ]:
        with pytest.raises(ValueError, match=f"another sweep.*{message}"):
            serial(function, {"x": values}, store=tmp_path / "store")
    with pytest.raises(ValueError, match=r"another sweep.*grid's keywords"):
        serial(lambda x, y=1: x, {"x": [1.0], "y": [1]}, store=tmp_path / "store")
    with pytest.raises(ValueError, match="other data"):
        serial(scaled(2), {"x": [1.0]}, store=tmp_path)


@pytest.mark.parametrize(
    "source",
    [
        "def f(x): return x + {}",
        "def f(x, y={}): return x + y",
        "A = np.full(5000, 0.0); A[2500] = {}\ndef f(x): return A.sum()",
        "def g(x): return g(x - {}) if x else 0\ndef f(x): return [g(y) for y in x]",
        "f = partial(lambda x, y: x * y, y={})",
        "class F:\n def __call__(self, x): return {}\nf = F()",
        "class F:\n def m(self, x): return self.y\no = F(); o.y = {}; f = o.m",
        "s = ll.solve(paper_neurons(mu=11 + {}))\ndef f(x): return s.rates",
        "u = pint.UnitRegistry(); t = {} * u.ms\ndef f(x): return t + x * u.s",
        "d = scipy.stats.gamma({}); np.random.random()\ndef f(x): return d.mean()",
    ],
)
def test_a_function_is_known_by_what_it_computes(source):
    def digests(number):
        names = {"np": np, "ll": ll, "pint": pint, "scipy": scipy, "partial": partial}
        names |= {"__name__": "script", "paper_neurons": paper_neurons}
        exec(source.format(number), names)
        return function_digests(names["f"])

    assert digests(1) == digests(1) != digests(2)


def test_a_store_computes_only_the_points_that_are_new(tmp_path):
    calls = []

    def product(x, y):
        calls.append((x, y))
        return x * y

    serial(product, {"x": [1.0, 3.0], "y": [10, 20]}, store=tmp_path)
    calls.clear()
    found = serial(product, {"y": [20, 10], "x": [1.0, 2.0, 3.0, 3.0]}, store=tmp_path)
    assert found.value.values.tolist() == [[20, 40, 60, 60], [10, 20, 30, 30]]
    assert calls == [(2.0, 20), (3.0, 20), (2.0, 10), (3.0, 10)]  # a repeat is a run of its own
    assert serial(product, {"x": [2.0], "y": [10]}, store=tmp_path).value == 20 and len(calls) == 4


@pytest.mark.parametrize("mu", [[10.0, 11.0, 12.0], [9.0, 10.0, 12.0]])
def test_a_store_of_format_1_grows_too(tmp_path, mu):
    kept = DATA / "release_9306d63" / release.STORE
    if not kept.exists():
        pytest.skip("no store was recorded with this version of Python")
    store = shutil.copytree(kept, tmp_path / "store")
    with pytest.raises(ValueError, match=r"grid's values of mu.*with its own grid"):
        serial(release.swept, release.GRID | {"mu": [10.0, 13.0]}, store=store)
    with pytest.raises(ValueError, match="function's code"):
        serial(lambda mu, c: 0, release.GRID, store=store)
    release.COMPUTED.clear()
    grown = serial(release.swept, release.GRID | {"mu": mu}, store=store)
    assert len(release.COMPUTED) == 2 and not {10.0, 12.0} & set(dict(release.COMPUTED))
    part = serial(release.swept, {"c": [0.5], "mu": [12.0]}, store=store)
    assert len(release.COMPUTED) == 2 and part.rho.item() == grown.rho.sel(mu=12.0, c=0.5)
    assert part.state.item().population == release.group(2, 12.0, 0.5)


def digests_of(source, **names):
    exec(source, names := names | {"__name__": "script"})
    return function_digests(names["f"])


def test_a_comment_above_a_class_changes_nothing():
    source = "def f(x):\n class A:\n  def m(self): self.a = self.b = {}\n return A()"
    assert digests_of(source.format(1)) == digests_of("# Note\n" + source.format(1))
    assert digests_of(source.format(1)) != digests_of(source.format(2))


HELPER = '''"""{}"""
from . import settings

def gain():
    return settings.GAIN * {}
'''


@pytest.mark.parametrize(
    "body",
    [
        "import lab.helper; return lab.helper.gain()",
        "from lab import helper; return helper.gain()",
        "from lab.helper import gain as g; return g()",
        "import importlib; return importlib.import_module('lab.helper').gain()",
        "import importlib; return importlib.import_module(NAME).gain()",
    ],
)
def test_a_module_that_the_body_imports_counts_by_its_source(tmp_path, monkeypatch, body):
    def digests(note="", factor=1, setting=1):
        (tmp_path / "lab" / "helper.py").write_text(HELPER.format(note, factor))
        (tmp_path / "lab" / "settings.py").write_text(f"GAIN = {setting}  # {note}")
        return digests_of(f"def f(x):\n {body}", NAME="lab.helper")

    (tmp_path / "lab").mkdir()
    (tmp_path / "lab" / "__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    assert digests() == digests(note="New words.")
    assert digests(factor=2) != digests() != digests(setting=2)
    assert "lab" not in sys.modules


def test_a_setting_changed_at_run_time_and_a_module_that_is_missing(tmp_path, monkeypatch):
    source = "def f(x):\n import knobs\n return knobs.GAIN"
    with pytest.warns(UserWarning, match=r"'knobs'.*will not notice"):
        digests_of(source)
    with pytest.warns(UserWarning, match=r"eval.*will not notice"):
        digests_of("def f(x): return eval('G')")
    (tmp_path / "knobs.py").write_text("GAIN = 1")
    monkeypatch.syspath_prepend(tmp_path)
    before = digests_of(source)
    monkeypatch.setitem(sys.modules, "knobs", module := ModuleType("knobs"))
    vars(module).update(GAIN=1, __spec__=PathFinder.find_spec("knobs"))
    assert digests_of(source) == before
    module.GAIN = 2
    assert digests_of(source) != before


@pytest.mark.parametrize(
    "source",
    [
        "t = neo.SpikeTrain([0.5], {}, 's')\ndef f(x): return t.t_stop",
        "t = [neo.SpikeTrain([0.5], 3, 's', unit={})]\ndef f(x): return t",
        "t = neo.AnalogSignal([0.5], 'mV', sampling_rate={} * pq.Hz)\ndef f(x): return t",
        "a, a.b = M('a'), M('a.b'); a.b.k = {}\ndef f(x): return a.b.k",
        "a = M('a'); a.k = {}\ndef f(x): return getattr(a, x)",
        "a = M('a'); a.k = {}\ndef f(x, module=a): return module.k",
        "a = M('a'); a.k = {}\ndef g(m): return m.k\ndef f(x): return g(a)",
        "d = dict(sorted(dict(a=1, b=2).items(), reverse={} > 1))\ndef f(x): return list(d)",
        "import collections as c; t = c.namedtuple('T', 'a{}')(1)\ndef f(x): return t",
        "import numpy as np; a = np.zeros(1, [('a{}', float)])\ndef f(x): return a",
        "def f(x): return f.k\nf.k = {}",
        "e = ll.evolve([(paper_neurons(1), {})])\ndef f(x): return e",
        "t = ll.SpikeTrains([[0.{}]], dt=1, t_stop=9)\ndef f(x): return t.cv",
    ],
)
def test_more_that_a_function_reads(source):
    names = {"neo": neo, "pq": pq, "M": ModuleType, "ll": ll, "paper_neurons": paper_neurons}
    first, again, other = (digests_of(source.format(k), **names) for k in (1, 1, 2))
    assert first == again != other


def test_a_loaded_module_that_is_older_than_its_file(tmp_path, monkeypatch):
    source, path = "def f(x):\n import gains\n return gains.gain()", tmp_path / "gains.py"
    path.write_text("def gain(): return 1")
    monkeypatch.syspath_prepend(tmp_path)
    before = digests_of(source)
    importlib.import_module("gains")
    path.write_text("# A comment.\ndef gain(): return 1")
    assert digests_of(source) == before
    path.write_text("def gain(): return 300")
    stale = digests_of(source)
    del sys.modules["gains"]
    assert before != stale != digests_of(source)


def test_what_an_object_has_computed_changes_nothing():
    trains, course = ll.SpikeTrains([[1.0]], dt=1, t_stop=9), ll.evolve([(paper_neurons(1), 1.0)])
    before = function_digests(lambda x: (trains, course))
    assert trains.rates.all() and course.rates
    assert function_digests(lambda x: (trains, course)) == before


def test_a_list_of_results_keeps_its_labels(state):
    found = serial(lambda x: [state.covariance(0, 1, 0.2)] * 2, {"x": [0]})
    assert found.value.item()[0].lags[-1] == pytest.approx(0.2)


def test_a_point_that_always_kills_its_dask_worker_runs_twice(tmp_path):
    def killing(x):
        with open(tmp_path / "log", "a") as log:
            print(x, file=log)
        if x == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        return x * x

    with local_cluster(1) as client, pytest.warns(UserWarning, match="1 of 5 points failed"):
        found = ll.sweep(killing, {"x": range(5)}, client)
    np.testing.assert_array_equal(found.value, [0, 1, np.nan, 9, 16])
    assert "crashed" in found.failure[2].item()
    assert sorted((tmp_path / "log").read_text().split()) == list("012234")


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
