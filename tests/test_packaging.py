"""The library as users install it: without extras, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import tomllib
import venv
from importlib.metadata import metadata
from pathlib import Path

import numpy as np
import pytest
from cases import stored

import lowrank_lif as ll

ROOT = Path(__file__).parent.parent
OPTIONAL = {
    *("matplotlib", "hypothesis", "nest", "neo", "elephant", "quantities", "pint", "brian2"),
    *("xarray", "pandas", "joblib", "cloudpickle", "dask", "distributed", "numba", "pytest"),
}
PAIR = """
import json, lowrank_lif as ll

cell = ll.LIF(tau_m=15.0, v_th=15.0, v_reset=0.0, t_ref=1.0)
pair = ll.Population.from_moments([cell, cell], mu=12.0, sigma=5.0, c=0.9, h=0.1, dt=0.1)
ll.solve(pair).save("pair.npz")
values = ll.load("pair.npz").covariance(0, 1, max_lag=50.0).values.tolist()
try:
    ll.sweep(lambda x: x, {"x": [1]})
except ImportError as error:
    print(json.dumps({"file": ll.__file__, "values": values, "message": str(error)}))
"""


def run(*command, folder):
    env = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHONPATH", "GIT_"))}
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_importing_loads_no_optional_package(tmp_path):
    def modules_of(name):
        code = f"import sys, {name}; print(*sys.modules)"
        return set(run(sys.executable, "-c", code, folder=tmp_path).split())

    # SciPy imports numpy.testing, which from NumPy 2.6 on imports pytest if that is installed.
    loaded = modules_of("lowrank_lif") - ({"pytest"} & modules_of("scipy.linalg"))
    slow = {f"scipy.{name}" for name in ("stats", "integrate", "signal", "optimize", "interpolate")}
    assert not loaded & {*OPTIONAL, *slow, "tensorly"}


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r'pip install "lowrank_lif\[sweep\]"'):
        ll.sweep(lambda x: x, {"x": [1]})
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert any(name.startswith("xarray") for name in project["optional-dependencies"]["sweep"])


def test_the_version_and_the_metadata():
    found = metadata("lowrank_lif")
    assert found["Version"] == ll.__version__
    assert (
        found["Keywords"]
        and found["Project-URL"]
        and "Typing :: Typed" in found.get_all("Classifier")
    )


@pytest.mark.examples
def test_the_sdist_holds_all_that_the_checkout_does(tmp_path):
    source, left_out = (
        tmp_path / "source",
        (ROOT / ".gitignore").read_text().replace("/", "").split(),
    )
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".git", ".venv*", *left_out))
    files = {path.relative_to(source) for path in source.rglob("*") if path.is_file()}
    run(sys.executable, "-m", "build", "--sdist", "--outdir", tmp_path, folder=source)
    with tarfile.open(tmp_path / f"lowrank_lif-{ll.__version__}.tar.gz") as archive:
        packed = {Path(*Path(name).parts[1:]) for name in archive.getnames()}
    assert Path("tests/conftest.py") in files and files <= packed


@pytest.mark.examples
def test_installations_from_a_wheel_and_from_git_compute_the_pair(tmp_path):
    # Building leaves files beside the source, so it is done on a copy.
    source, environment = tmp_path / "source", tmp_path / "environment"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "lowrank_lif", source / "lowrank_lif", ignore=ignored)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    venv.create(environment, with_pip=True)
    python = environment / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    author = ("-c", "user.name=test", "-c", "user.email=test@example.org")
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Source"]):
        run("git", *author, *step, folder=source)
    run(python, "-m", "pip", "wheel", "--no-deps", source, folder=tmp_path)
    (wheel,) = tmp_path.glob("lowrank_lif-*.whl")

    for target in (wheel, f"git+{source.as_uri()}"):
        run(python, "-m", "pip", "install", "--no-compile", target, folder=tmp_path)
        found = json.loads(run(python, "-c", PAIR, folder=tmp_path))
        expected = stored("pair_c09")[1]["fine_covariance_01"]
        assert np.abs(found["values"] - expected).max() < 1.2e-3 * expected.max()
        assert Path(found["file"]).is_relative_to(environment)
        assert Path(found["file"]).with_name("py.typed").exists()
        assert 'pip install "lowrank_lif[sweep]"' in found["message"]
        run(python, "-m", "pip", "uninstall", "--yes", "lowrank_lif", folder=tmp_path)
