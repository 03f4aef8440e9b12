import numpy as np
import pytest

from lowrank_lif import tuning


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def sweeps(monkeypatch):
    """Keep small chains from being written out."""
    monkeypatch.setattr("lowrank_lif.tensor.chains.structure.QUICK_ELIMINATION", 0)
    monkeypatch.setattr("lowrank_lif.tensor.chains.long_run.QUICK_ELIMINATION", 0)
    for name in ("MAX_ELIMINATION", "MAX_DENSE_TRANSIENT"):
        monkeypatch.setattr(tuning, name, 0)


@pytest.fixture(params=["written out", "sweeps"])
def either_route(request):
    if request.param == "sweeps":
        request.getfixturevalue("sweeps")
