"""Memory follows the job, and what cannot fit is refused before it is begun. Nothing is timed."""

import ctypes
import gc
import os
import tracemalloc
import weakref
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from cases import CELL, paper_neurons
from scipy import stats

import lowrank_lif as ll
from lowrank_lif import _memory, _resources
from lowrank_lif.inputs import laws
from lowrank_lif.inputs.wiring import Wiring
from lowrank_lif.model.moments import _largest_difference

GB = 10**9


@contextmanager
def at_most(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 1e6 * megabytes
    finally:
        tracemalloc.stop()


def machine_with(monkeypatch, files):
    monkeypatch.setattr(_memory, "_lines", lambda path: files.get(str(path), "").splitlines())
    monkeypatch.setattr(_memory, "_process_limits", list)


CGROUPS = {
    "version 2, a job's step": {
        "/proc/self/cgroup": "0::/slurm/job_7/step_0\n",
        "/sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max\n",
        "/sys/fs/cgroup/slurm/job_7/memory.max": f"{GB}\n",
        "/sys/fs/cgroup/slurm/job_8/memory.max": "1000\n",
    },
    "version 1": {
        "/proc/self/cgroup": "5:cpu:/other\n4:memory:/slurm/uid_1/job_7\n",
        "/sys/fs/cgroup/memory/slurm/uid_1/job_7/memory.limit_in_bytes": f"{GB}\n",
        "/sys/fs/cgroup/memory/other/memory.limit_in_bytes": "1000\n",
        "/sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712\n",
    },
    "a container's own mount": {
        "/proc/self/cgroup": "0::/pod/app/job\n",
        "/proc/self/mountinfo": "30 25 0:26 /pod /cg rw - cgroup2 cgroup2 rw\n",
        "/cg/app/memory.high": f"{GB}\n",
    },
    "a container": {"/sys/fs/cgroup/memory.max": f"{GB}\n"},
}


@pytest.mark.parametrize("name", CGROUPS)
def test_the_limit_is_half_of_a_jobs_cap(monkeypatch, name):
    machine_with(monkeypatch, CGROUPS[name])
    assert _resources.memory_limit() == GB / 2


def test_the_limit_without_sysconf(monkeypatch):
    def status(pointer):
        assert pointer._obj[0] == ctypes.sizeof(pointer._obj)
        pointer._obj[1] = 64 * GB
        return 1

    monkeypatch.delattr(os, "sysconf", raising=False)
    machine_with(monkeypatch, {"/proc/meminfo": "MemTotal:  3000000 kB\n"})
    assert _resources.memory_limit() == 1.536 * GB
    machine_with(monkeypatch, {})
    windows = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    assert _resources.memory_limit() == 32 * GB


@pytest.mark.slow
def test_a_large_population_takes_no_table_of_pairs():
    with at_most(25):  # one such table would take 32
        rates = ll.solve(paper_neurons(2000, c=0.3)).rates
    assert np.all(rates == ll.solve(paper_neurons(c=0.3)).rates[0])


@pytest.mark.parametrize("count", [30, 150])
def test_the_largest_input_correlations_equal_a_dense_table(count):
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(count, 12)) * (rng.random((count, 12)) < 0.3)
    cells = [ll.LIF(tau_m, 15.0, 0.0) for tau_m in rng.choice([5.0, 10.0, 11.0], 12)]
    shared = [ll.Poisson(100.0, row[row != 0], np.flatnonzero(row)) for row in weights if row.any()]
    found = Wiring(ll.Population(cells, [*shared, *(ll.Poisson(400.0, 1.0, i) for i in range(12))]))
    covariance = weights.T @ weights + 4 * np.eye(12)
    table = np.abs(covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2)) - np.eye(12))
    alike = np.equal.outer(*[[cell.tau_m > 5 for cell in cells]] * 2)
    np.testing.assert_allclose(
        [n.input_correlation for n in found.neurons], table.max(1), atol=6e-4
    )
    np.testing.assert_allclose(
        [n.alike_correlation for n in found.neurons], (table * alike).max(1), atol=6e-4
    )


def test_the_largest_difference_of_means_equals_a_dense_table():
    mean, up, down = np.random.default_rng(0).lognormal(size=(3, 50))
    assert _largest_difference(mean, up, down) == np.max(
        (mean[:, None] - mean) / (up[:, None] + down)
    )


WEIGHTS = np.random.default_rng(0).lognormal(-1.0, 0.5, 400) * np.resize([1, 1, 1, -1], 400)
PRIVATE = [ll.Poisson(4000.0, 0.1, i) for i in range(2)]


def test_many_sources_cost_and_give_what_one_table_does(monkeypatch):
    sums, added = [], laws.added
    monkeypatch.setattr(laws, "added", lambda *given: sums.append(1) or added(*given))
    many = [ll.Poisson(5.0, weight, (0, 1)) for weight in WEIGHTS]
    one = [ll.Poisson(2000.0, ll.Discrete(WEIGHTS, np.full(400, 1 / 400)), (0, 1))]
    states = [ll.solve(ll.Population([CELL] * 2, x + PRIVATE, 0.5), 1e-2) for x in (many, one)]
    found = states[0].covariance(0, 1, 5.0).values
    assert len(sums) < len(many)
    np.testing.assert_allclose(found, states[1].covariance(0, 1, 5.0).values, rtol=1e-6)


MANY = {
    "weights by target": lambda k, w: ll.Poisson(5.0, (w, WEIGHTS[k - 4]), (0, 1)),
    "drawn amplitudes": lambda k, w: ll.Poisson(5.0, ll.Exponential(w), (0, 1)),
    "conductances": lambda k, w: ll.Poisson(5.0, abs(w) / 40, (0, 1), 50.0 if w > 0 else -30.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MANY)
def test_many_sources_of_other_kinds_keep_the_free_moments(name):
    sources = [MANY[name](k, weight) for k, weight in enumerate(WEIGHTS[:100])]
    free = ll.Population([ll.LIF(15.0, 100.0, 0.0)] * 2, sources + PRIVATE, 0.5)
    state, density = ll.solve(free, 1e-2), ll.simulate(free, 2e5, seed=1).density(0, 1, bins=800)
    masses, (x, y) = density.values / density.values.sum(), density.voltages
    x, y = x - masses.sum(axis=1) @ x, y - masses.sum(axis=0) @ y
    assert state.voltage_moment(0, 1, central=True) == pytest.approx(x @ masses @ y, rel=0.05)


TOO_LARGE = {
    "a window": lambda: ll.solve(paper_neurons()).spike_counts(1e6),
    "a shorter window": lambda: ll.solve(paper_neurons(5)).spike_counts(1e4),
    "one neuron's window": lambda: ll.solve(paper_neurons(1)).spike_counts(1e15),
    "a matrix": lambda: ll.solve(ll.Population([CELL] * 5000)).correlation_matrix(),
    "estimated lags": lambda: ll.SpikeTrains([[1.0], [2.0]], dt=0.1, t_stop=1e12).covariance(
        0, 1, 1e10
    ),
    "a plane of them": lambda: ll.SpikeTrains([[1.0]], dt=0.1, t_stop=1e12).third_moment(
        0, 0, 0, 1e9
    ),
    "estimated intervals": lambda: ll.SpikeTrains([[1.0]], dt=0.1, t_stop=1e12).intervals(0, 1e10),
    "an estimated matrix": lambda: ll.SpikeTrains([[]] * 1500, dt=1, t_stop=9).correlation_matrix(
        1
    ),
    "afferents": lambda: ll.Poisson.volleys(1.0, 0.1, 10**12, 0.5, 0),
    "a grid's axis": lambda: ll.sweep(lambda x: x, {"x": range(10**12)}),
    "voltage bins": lambda: ll.simulate(paper_neurons(1), 10.0, warm_up=0).density(0, bins=10**12),
    "a density's spacing": lambda: ll.solve(paper_neurons(1)).density(0, resolution=1e-12),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_too_large_a_job_is_refused_before_it_allocates(monkeypatch, name):
    monkeypatch.setattr(_resources, "usable_memory", lambda: 0.3 * GB)
    with at_most(50), pytest.raises(ValueError, match=r"limit|too fine"):
        TOO_LARGE[name]()


@pytest.mark.slow
def test_one_neurons_counts_keep_no_history():
    state = ll.solve(paper_neurons(1, h=0.25, dt=1.0), 1e-2)
    with at_most(15):
        mean, variance = state.spike_counts(2000.0).cumulants(2)
    assert (mean, variance / mean) == pytest.approx(
        (2 * state.rates[0], state.fano_factor(0, 2000.0)), rel=1e-2
    )


@pytest.mark.slow
@pytest.mark.parametrize("law", [ll.Exponential, lambda x: stats.expon(scale=x)])
def test_pooled_amplitudes_keep_their_tails(law):
    drawn = [(ll.Exponential if k % 40 else law)(10 + 1e-9 * k) for k in range(80)]
    many = [ll.Poisson(0.25, each, 0) for each in drawn]
    found, right = (
        ll.solve(ll.Population(CELL, x, 1.0)) for x in (many, ll.Poisson(20.0, law(10.0), 0))
    )
    assert abs(found.rates - right.rates) < found.rates_error + right.rates_error


def test_a_dropped_state_is_freed_without_the_cycle_collector():
    population = ll.Population.from_moments([CELL] * 3, 12.0, 5.0, 0.5, h=0.25, dt=0.5)
    state = ll.solve(population, 0.05)
    state.third_cumulant(0, 1, 2, 1.0)
    engine = weakref.ref(state._control.engine)
    gc.disable()
    try:
        del state
        assert engine() is None
    finally:
        gc.enable()
