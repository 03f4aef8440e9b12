"""Saved states: what comes back, what is not solved again, and which files are refused."""

import io
import json
import os
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import scipy.stats
from cases import CELL, DATA, paper_neurons, slow, stored

import lowrank_lif as ll
from lowrank_lif._container import FORMAT_VERSION
from lowrank_lif.neuron.level import Level
from lowrank_lif.neuron.voltage.cells import Cells
from lowrank_lif.reduction import balanced
from lowrank_lif.statistics.low_rank_counts import LowRankCounts
from lowrank_lif.tensor.solvers.dense_solver import FixedPointSolver

HEADER = "lowrank_lif.json"
TOL = 0.02
COARSE = ll.Mesh.uniform(dv=1.0, v_min=-10.0, degree=1)
# A coarse mesh or a low rank misses tol, which is beside the point here.
roughly = pytest.mark.filterwarnings("ignore::lowrank_lif.AccuracyWarning")


@pytest.fixture
def solves(monkeypatch):
    """The names of the fixed-point, Gramian and window solves that run."""
    log = []

    def watch(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: log.append(name) or original(*a, **k))

    watch(FixedPointSolver, "stationary")
    watch(balanced.BalancedTruncation, "_gramians")
    watch(LowRankCounts, "_carry")
    return log


@pytest.fixture(scope="module")
def pair():
    state = ll.solve(paper_neurons(c=0.3), TOL)
    state.covariance(0, 1)
    return state


@pytest.fixture
def path(pair, tmp_path):
    pair.save(tmp_path / "pair")
    return tmp_path / "pair"


def again(state, folder, **options):
    state.save(folder / "state")
    return ll.load(folder / "state", **options)


def same(first, second):
    return np.array_equal(first.values, second.values) and first.error == second.error


def entries(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewrite(path, changes):
    contents = entries(path) | changes
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in contents.items():
            archive.writestr(name, content)


def npy_header(shape):
    file = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    return file.getvalue()


def test_statistics_of_a_solved_pair_need_no_solve(pair, path, solves):
    loaded = ll.load(path)
    assert (loaded.population, loaded.tol) == (pair.population, pair.tol)
    assert same(loaded.covariance(0, 1), pair.covariance(0, 1))
    assert same(loaded.conditional_rate(1, 0, 7.0), pair.conditional_rate(1, 0, 7.0))
    assert np.array_equal(loaded.rates, pair.rates)
    assert not solves
    ll.solve(pair.population, TOL).covariance(0, 1)
    assert solves


@pytest.mark.slow
def test_another_process_needs_no_solve(pair, path):
    code = (
        "import sys, lowrank_lif as ll\n"
        "from lowrank_lif.tensor.solvers.dense_solver import FixedPointSolver\n"
        "del FixedPointSolver.stationary\n"
        "print(repr(ll.load(sys.argv[1]).covariance(0, 1).synchrony))"
    )
    env = os.environ | {"PYTHONHASHSEED": "7"}
    printed = subprocess.check_output([sys.executable, "-c", code, path], env=env, text=True)
    assert printed.strip() == repr(pair.covariance(0, 1).synchrony)


def test_bases_trains_and_counts_survive_saving_twice(tmp_path, solves):
    def ask(state):
        train = state.joint(format="train")
        results = state.third_moment(0, 1, 2, 1.0), state.spike_counts(0.3)
        return [*train.cores, train.error, *(r.values for r in results)]

    state = ll.solve(paper_neurons(3, c=0.3), 0.05)
    expected = ask(state)
    assert set(solves) == {"stationary", "_gramians", "_carry"}
    solves.clear()
    found = ask(again(again(state, tmp_path), tmp_path))
    assert not solves
    assert all(np.array_equal(a, b) for a, b in zip(found, expected, strict=True))


def own_basis(chain, rank):
    return np.linalg.svd(chain.voltage_step.toarray())[0][:, :40]


@roughly
@pytest.mark.parametrize(
    "kind", ["none", "balanced", slow("right_singular"), slow("matrix"), "function"]
)
def test_fixed_settings_and_their_judge_are_kept(pair, kind, tmp_path, solves):
    matrix = own_basis(ll.solve(pair.population, mesh=COARSE).chain(0), None)
    basis = {"none": None, "matrix": matrix, "function": own_basis}.get(kind, kind)
    rank = {"balanced": (12, 14), "right_singular": 40}.get(kind)
    state = ll.solve(pair.population, TOL, mesh=COARSE, basis=basis, rank=rank)
    expected = state.covariance(0, 1, 5.0)
    solves.clear()
    custom = {"basis": own_basis} if kind == "function" else None
    for copy in (again(state, tmp_path, custom=custom), pickle.loads(pickle.dumps(state))):
        assert same(copy.covariance(0, 1, 5.0), expected)
    assert not solves
    if custom:
        with pytest.raises(ValueError, match=r"custom=\{'basis'"):
            ll.load(tmp_path / "state")


@pytest.mark.parametrize("change", ["more cells", "one edge moved"])
def test_solutions_on_other_meshes_are_solved_anew(pair, path, change, solves, monkeypatch):
    scale, build = Level.cell_scale.fget, Cells.__init__
    if change == "more cells":
        monkeypatch.setattr(Level, "cell_scale", property(lambda self: 0.7 * scale(self)))
    else:

        def moved(self, edges, sizes):
            build(self, np.append(edges[0] - 1e-4, edges[1:]), sizes)

        monkeypatch.setattr(Cells, "__init__", moved)
    loaded = ll.load(path).covariance(0, 1)
    assert solves
    assert same(loaded, ll.solve(pair.population, TOL).covariance(0, 1))


@roughly
def test_a_solution_is_not_used_with_another_basis_of_its_size(pair, tmp_path):
    def reversed_basis(chain, rank):
        return own_basis(chain, rank)[:, ::-1]

    state = ll.solve(pair.population, TOL, mesh=COARSE, basis=own_basis)
    state.covariance(0, 1, 5.0)
    loaded = again(state, tmp_path, custom={"basis": reversed_basis})
    fresh = ll.solve(pair.population, TOL, mesh=COARSE, basis=reversed_basis)
    assert same(loaded.covariance(0, 1, 5.0), fresh.covariance(0, 1, 5.0))


def test_custom_code_is_named_and_never_stored(tmp_path, solves):
    def make():
        def leak(v):
            return -v

        table = scipy.stats.rv_histogram(([1, 2, 1], [0.2, 0.4, 0.6, 0.8]))
        return {"leak": leak, "distribution": table}

    custom = make()
    cell = ll.Neuron(drift=custom["leak"], tau_m=15.0, v_th=15.0, v_reset=0.0)
    sources = [ll.Poisson(1400.0, 0.5, targets=(k,)) for k in (0, 1)]
    sources.append(ll.Poisson(400.0, custom["distribution"], targets=(0, 1)))
    state = ll.solve(ll.Population([cell, CELL], sources, dt=0.5), 0.2)
    expected = state.covariance(0, 1, 2.0)
    solves.clear()
    assert same(again(state, tmp_path, custom=make()).covariance(0, 1, 2.0), expected)
    assert not solves
    with pytest.raises(ValueError, match=r"custom=\{'leak'"):
        ll.load(tmp_path / "state")
    with pytest.raises(ValueError, match="other values"):
        ll.load(tmp_path / "state", custom | {"leak": lambda v: -2 * v})


def test_results_survive_pickle(pair):
    covariance, correlation = pair.covariance(0, 1), pair.correlation(0, 1)
    curve, number = pickle.loads(pickle.dumps((covariance, correlation)))
    assert same(curve, covariance)
    assert (number, number.error) == (correlation, correlation.error)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_file_of_each_format_version_opens(version):
    state = ll.load(DATA / f"state_format_{version}.npz")
    _, data = stored("pair_c03")
    assert state.tol == 0.02
    assert state.population.mu == pytest.approx([12.0, 12.0])
    assert state.rates == pytest.approx(data["fine_rate"], rel=state.tol)
    expected = data["fine_covariance_01"]
    assert np.abs(state.covariance(0, 1).values - expected).max() < state.tol * expected.max()


@pytest.mark.parametrize("name", ["résumé of 2 cells", "état final.v2.npz", "x" * 250])
def test_the_path_is_used_as_given(pair, tmp_path, name):
    folder = tmp_path / "données à moi"
    folder.mkdir()
    pair.save(str(folder / name))
    assert [file.name for file in folder.iterdir()] == [name]
    assert ll.load(folder / name).population == pair.population


def test_bad_paths_are_named(pair, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent.state"):
        pair.save(tmp_path / "absent" / "state")
    with pytest.raises(IsADirectoryError):
        pair.save(tmp_path)
    with pytest.raises(FileNotFoundError):
        ll.load(tmp_path / "absent")
    with pytest.raises(TypeError, match="path must be"):
        ll.load(3)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_failed_save_leaves_the_old_file_whole(path):
    code = (
        "import resource, sys, lowrank_lif as ll\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))\n"
        "ll.load(sys.argv[1]).save(sys.argv[1])"
    )
    before = path.read_bytes()
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert "File too large" in done.stderr
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_truncated_files_are_refused(path):
    whole = path.read_bytes()
    for length in (0, 2, 20, 40, 500, len(whole) // 2, len(whole) - 30, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            ll.load(path)


def test_a_changed_byte_is_refused_or_changes_nothing(path):
    whole, expected = path.read_bytes(), entries(path)
    rng, size = np.random.default_rng(0), len(whole)
    for place in [*range(0, 60, 3), *range(size - 200, size, 3), *rng.integers(size, size=40)]:
        changed = bytearray(whole)
        changed[place] ^= 0x55
        path.write_bytes(changed)
        try:
            ll.load(path).save(path)
        except ValueError as error:
            assert str(path) in str(error)
        else:
            assert entries(path) == expected


def test_foreign_files_are_refused(pair, tmp_path):
    np.savez(tmp_path / "arrays.npz", x=np.ones(3))
    (tmp_path / "pickle").write_bytes(pickle.dumps(pair))
    (tmp_path / "json").write_text(pair.population.to_json())
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="not a lowrank_lif file"):
            ll.load(path)


def test_a_newer_version_is_refused(path):
    rewrite(path, {HEADER: json.dumps({"format_version": FORMAT_VERSION + 1})})
    with pytest.raises(ValueError, match=r"newer format version.*Upgrade"):
        ll.load(path)


@pytest.mark.parametrize(
    ("shape", "message"),
    [((10**7, 10**7), "GB of memory"), ((10**200, 10**200), "GB of memory"), ((99,), "damaged")],
)
def test_declared_sizes_are_checked_before_allocating(path, shape, message):
    rewrite(path, {"0.npy": npy_header(shape)})
    with pytest.raises(ValueError, match=message):
        ll.load(path)


def test_a_pickled_array_is_refused(path):
    file = io.BytesIO()
    np.save(file, np.array([{}]), allow_pickle=True)
    rewrite(path, {"0.npy": file.getvalue()})
    with pytest.raises(ValueError, match="no array of numbers"):
        ll.load(path)
