"""Which edits make a function another sweep, and which leave it the same."""

import importlib
import multiprocessing
import os
import shutil
import site
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest

import lowrank_lif as ll

IMPORTS = """
import collections, dataclasses, enum, functools, threading, types, typing
import neo, numpy as np, pint, quantities as pq, scipy.stats, xarray as xr
import lowrank_lif as ll
from cases import paper_neurons
"""


@pytest.fixture
def run(tmp_path):
    """Return what sweeps the function `f` of a script, with one store for the whole test."""

    def swept(source):
        names = {"__name__": "__main__"}
        exec(IMPORTS, names)
        exec(source, names)
        with ThreadPoolExecutor(1) as executor:
            return ll.sweep(names["f"], {"x": [1]}, executor, tmp_path / "store").value.item()

    return swept


def assert_told_apart(run, first, second, message="which differs in the function's"):
    assert run(first) == run(f"# A comment moves every line.\n{first}")
    with pytest.raises(ValueError, match=f"another sweep.*{message}"):
        run(second)


RATE = "def f(x): return ll.solve(ll.Population.from_moments([{}], 12, 5), 0.05).rates[0]"


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (RATE.format("ll.LIF(15, 15, 0, t_ref=2)"), RATE.format("ll.LIF(15, 15, 0, drive=2)")),
        ("f = lambda x: len((lambda *a: a)())", "f = lambda x: len((lambda **a: a)())"),
        ("f = lambda x: (lambda a, b=0: 0)(x)", "f = lambda x: (lambda a, /, b=0: 0)(x)"),
        (
            "def f(x):\n try:\n  x += 1\n  x += 2\n except OSError: pass\n return 0",
            "def f(x):\n x += 1\n try:\n  x += 2\n except OSError: pass\n return 0",
        ),
    ],
    ids=["keyword", "stars", "positional", "try"],
)
def test_an_edit_of_the_code(run, first, second):
    assert_told_apart(run, first, second, "function's code")


# In each, the function `f` uses `v`, and @ is 1 or 2.
VALUES = {
    "default": "def v(y=@): pass",
    "array": "v = np.zeros(5000); v[2500] = @",
    "fields": "v = np.zeros(1, [('a@', float)])",
    "recursion": "def v(x): return [v(y - @) for y in x]",
    "partial": "v = functools.partial(max, @)",
    "cached function": "v = functools.cache(lambda: @)",
    "callable": "class F:\n def __call__(self): return @\nv = F()",
    "method": "class F:\n def m(self): pass\no = F(); o.y = @; v = o.m",
    "class within": "def v():\n class A:\n  def m(self): self.a = self.b = @",
    "global in a class": "G = @\ndef v():\n class A: g = G",
    "attribute": "def v(): pass\nv.k = @",
    "named tuple": "class T(typing.NamedTuple):\n a: int\n def m(self): return @\nv = T(1)",
    "tuple's fields": "v = collections.namedtuple('T', 'a@')(1)",
    "dataclass": "class D:\n a: int = @\nv = dataclasses.dataclass(D)",
    "generic": "class G(typing.Generic[typing.TypeVar('T')]): a = @\nv = G()",
    "cycle": "v = [types.SimpleNamespace(a=@)]; v[0].owner = v",
    "beside a lock": "v = types.SimpleNamespace(lock=threading.Lock(), a=@)",
    "cached property": "class C: p = functools.cached_property(lambda self: @)\nv = C()",
    "enum": "v = set(enum.Enum('E', dict(a=0, b=@)))",
    "attrs": "v = xr.Dataset({'a': ('t', [1.0])}, attrs={'gain': @})",
    "factory": "v = collections.defaultdict(lambda: @)",
    "order": "v = dict(sorted(dict(a=1, b=2).items(), reverse=@ > 1))",
    "module": "v, v.b = types.ModuleType('a'), types.ModuleType('a.b'); v.b.k = @",
    "pint": "u = pint.get_application_registry(); v = u, @ * u.ms",
    "distribution": "v = scipy.stats.gamma(@); np.random.random()",
    "span": "v = neo.SpikeTrain([0.5], @, 's')",
    "annotation": "v = [neo.SpikeTrain([0.5], 3, 's', unit=@)]",
    "signal": "v = neo.AnalogSignal([0.5], 'mV', sampling_rate=@ * pq.Hz)",
    "state": "v = ll.solve(paper_neurons(mu=11 + @))",
    "evolution": "v = ll.evolve([(paper_neurons(1), @)])",
    "trains": "v = ll.SpikeTrains([[0.@]], dt=1, t_stop=9)",
}


@pytest.mark.parametrize("name", VALUES)
def test_an_edit_of_a_value_that_changes_no_stored_point(run, name):
    source = VALUES[name] + "\ndef f(x): return 0 if x else v"
    assert_told_apart(run, source.replace("@", "1"), source.replace("@", "2"))


def test_a_function_that_is_an_object(run):
    source = "f = functools.partial(lambda x, y: 0, y={})"
    assert_told_apart(run, source.format(1), source.format(2))


@pytest.mark.parametrize(
    "source",
    [
        "G = (n for n in iter(lambda: {}, 0))\ndef f(x): return next(G)",
        "G = threading.Lock(); {} > 1 and G.acquire()\ndef f(x): return G.locked()",
        "G = {}\ndef f(x): return eval('G')",
    ],
    ids=["generator", "lock", "eval"],
)
def test_what_no_digest_can_see_is_computed_again(run, source):
    assert_told_apart(run, source.format(1), source.format(2), "Computed again at x=1")


def test_without_cloudpickle_points_are_computed_again(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    assert_told_apart(run, "f = lambda x: 1", "f = lambda x: 2", "Computed again")


def test_a_docstring_and_what_an_object_has_computed_change_nothing(run):
    source = """
trains, course = ll.SpikeTrains([[1.0]], dt=1, t_stop=9), ll.evolve([(paper_neurons(1), 1.0)])
state = ll.solve(paper_neurons(), 0.05)
def f(x):
    'Words.'
    return np.random.random() if x else (trains, course, state)
"""
    used = "trains.rates, course.rates, state.correlation(0, 1)"
    assert run(source) == run(source.replace("Words", "Other words") + used)


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """Return what writes a package of the user's, and by default forgets that it was imported."""

    def write(note="", factor=1, setting=1, forget=True):
        helper = (
            f'"""{note}"""\nfrom . import settings\ndef gain(): return settings.GAIN * {factor}'
        )
        (tmp_path / "lab" / "helper.py").write_text(helper)
        (tmp_path / "lab" / "settings.py").write_text(f"GAIN = {setting}  # {note}")
        for name in ("lab", "lab.helper", "lab.settings") * forget:
            sys.modules.pop(name, None)

    (tmp_path / "lab").mkdir()
    (tmp_path / "lab" / "__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    write()
    yield write
    write()


@pytest.mark.parametrize(
    "source",
    [
        "def f(x): import lab.helper; return lab.helper.gain()",
        "def f(x): from lab import helper; return helper.gain()",
        "def f(x): import importlib; return importlib.import_module('lab.helper').gain()",
        "import lab.helper\ndef f(x): return lab.helper.gain()",
        "from lab.helper import gain\ndef f(x): return gain()",
    ],
)
def test_a_module_of_the_users_counts_by_its_source_and_its_settings(run, lab, source):
    assert run(source) == 1
    lab(note="New words.")
    assert run(source) == 1
    for edit in ({"factor": 2}, {"setting": 2}):
        lab(**edit)
        with pytest.raises(ValueError, match="another sweep"):
            run(source)
    lab()
    with pytest.raises(ValueError, match="another sweep"):
        run(f"import lab.settings; lab.settings.GAIN = 2\n{source}")


def test_a_loaded_module_that_is_older_than_its_file(run, lab):
    source = "def f(x): import lab.helper; return lab.helper.gain()"
    loaded = importlib.import_module("lab.helper")
    lab(factor=300, forget=False)
    assert run(source) == loaded.gain() == 1
    lab(factor=300)
    with pytest.raises(ValueError, match="another sweep"):
        run(source)


@pytest.fixture
def script(tmp_path, lab):
    """Return what compiles a source as the file of a script."""

    def compiled(source):
        (tmp_path / "script.py").write_text(source)
        return compile(source, tmp_path / "script.py", "exec")

    return compiled


def test_of_a_scripts_imports_only_those_of_the_function_count(run, lab, script, tmp_path):
    source = "import lab.plots\ndef f(x):\n from lab import helper\n return 0 if x.real else helper"
    for plots in ("A = 1", "A = 2"):
        (tmp_path / "lab" / "plots.py").write_text(plots)
        (tmp_path / "real.py").write_text(plots)  # it is named like an attribute
        assert run(script(source)) == 0
    sys.modules.pop("lab.plots")
    lab(setting=2)
    with pytest.raises(ValueError, match=r"another sweep.*module lab\.settings"):
        run(script(source))


@pytest.mark.parametrize("has_file", [True, False])
def test_a_module_that_only_the_function_can_find_is_checked(run, script, tmp_path, has_file):
    (hidden := tmp_path / "hidden").mkdir()
    source = f"""
def f(x):
    import sys
    sys.path.append({str(hidden)!r})
    import remote
    sys.path.pop(), sys.modules.pop("remote")
    return remote.GAIN
"""
    source = script(source) if has_file else source
    (hidden / "remote.py").write_text("GAIN = 1")
    assert run(source) == run(source) == 1
    (hidden / "remote.py").write_text("GAIN = 2")
    with pytest.raises(ValueError, match=r"another sweep.*Computed again"):
        run(source)


@pytest.mark.slow
def test_a_module_that_only_the_workers_can_find_is_checked(tmp_path):
    (tmp_path / "remote.py").write_text("GAIN = 1")
    exec("def f(x): import remote; return remote.GAIN", names := {"__name__": "__main__"})

    def run():
        spawn = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, spawn, site.addsitedir, (str(tmp_path),)) as pool:
            return ll.sweep(names["f"], {"x": [1]}, pool, tmp_path / "store").value.item()

    assert run() == 1
    (tmp_path / "remote.py").write_text("GAIN = 20")
    with pytest.raises(ValueError, match=r"another sweep.*Computed again"):
        run()


SCRIPT = """
import enum, sys, typing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
import lowrank_lif as ll

class Kind(enum.Enum):
    FAST, SLOW, OTHER = range(3)

class Options(typing.NamedTuple):
    words: tuple = ("mu", "".join(["m", "u"]) if sys.argv[1] == "1" else "mu")
    kinds: frozenset = frozenset({*Kind, "a", "b", "c"})

def rate(mu):
    class Local:
        def __init__(self):
            self.a = self.b = self.c = Options() in {"x", "y", "z"}
    print("computed")
    return ll.diffusion.rate(ll.LIF(15, 15, 0, 2), mu, 5.0)

ll.sweep(rate, {"mu": [10.0, 11.0, 12.0]}, ThreadPoolExecutor(1), "store")
"""


@pytest.mark.slow
def test_a_script_is_the_same_in_any_process_until_the_librarys_files_change(tmp_path):
    def run(seed):
        (tmp_path / f"script_{seed}.py").write_text("\n" * seed + SCRIPT)
        command = [sys.executable, f"script_{seed}.py", str(seed)]
        env = os.environ | {"PYTHONHASHSEED": str(seed)}
        return subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)

    package = shutil.copytree(Path(ll.__file__).parent, tmp_path / "lowrank_lif")
    assert [run(seed).stdout.count("computed") for seed in (1, 2)] == [3, 0]
    with open(package / "diffusion.py", "a") as file:
        file.write("\nrate = lambda *arguments, rate=rate: 1.001 * rate(*arguments)\n")
    assert "release of a library that gave other results" in run(3).stderr
