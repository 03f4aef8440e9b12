"""Typical jobs, from description to result, with nothing cached."""

import os
import statistics
import subprocess
import sys
import time

from harness import CELL, in_new_process, paper_neurons, seconds

import numpy as np  # isort: skip

import lowrank_lif as ll


def covariance(population, max_lag=50.0):
    return ll.solve(population).covariance(0, 1, max_lag)


def transfer_curve():
    return [ll.solve(paper_neurons(c=c)).correlation(0, 1) for c in np.linspace(0, 0.95, 20)]


def joint(count):
    return ll.solve(paper_neurons(count, 0.6, mu=np.linspace(11, 13, count))).joint()


def nearly_identical_input():
    return covariance(paper_neurons(c=0.99))


def sparse_input():
    return covariance(ll.Population.from_moments([CELL] * 2, mu=12.0, sigma=5.0, c=0.9, h=1.0))


def large_population():
    return ll.solve(paper_neurons(10_000, c=0.3)).rates


def many_sources(count):
    """5,000 sources of log-normal weights, a fifth of them inhibitory, on `count` neurons."""
    weights = np.random.default_rng(0).lognormal(-1.5, 0.6, 5000) * np.resize(
        [1, 1, 1, 1, -2], 5000
    )
    groups = [0] if count == 1 else [(0, 1), 0, 1]
    sources = [
        ll.Poisson(1.6 * (1 + count) / 2, w, groups[k % len(groups)]) for k, w in enumerate(weights)
    ]
    population = ll.Population([CELL] * count, sources)
    return covariance(population) if count == 2 else ll.solve(population).rates


def relative_costs():
    """What ten times as much of one thing costs, against the main job."""
    long_refractory = [ll.LIF(15.0, 15.0, 0.0, t_ref=10.0)] * 2
    jobs = {
        "main job": lambda: covariance(paper_neurons()),
        "dt = 0.01 ms": lambda: covariance(paper_neurons(dt=0.01)),
        "10 times the lags": lambda: covariance(paper_neurons(), 500.0),
        "10 times the refractory steps": lambda: covariance(
            ll.Population(long_refractory, paper_neurons().sources)
        ),
        "10 times the input rate": lambda: covariance(
            ll.Population.from_moments([CELL] * 2, mu=12.0, sigma=5.0, c=0.9, h=0.1 / 10**0.5)
        ),
    }
    rounds = [[seconds(job)[0] for job in jobs.values()] for _ in range(7)]
    times = np.median(rounds, axis=0)
    for name, elapsed in list(zip(jobs, times, strict=True))[1:]:
        print(f"{name}: {elapsed / times[0]:.1f} times the main job")


def threading():
    """The same jobs in processes with one BLAS thread and with one a core."""
    code = "import workloads as w; w.joint(3); print(w.seconds(w.nearly_identical_input, 3)[0])"
    times = []
    for threads in (1, os.cpu_count()):
        env = {**os.environ, "OPENBLAS_NUM_THREADS": str(threads), "OMP_NUM_THREADS": str(threads)}
        env["PYTHONPATH"] = os.pathsep.join(sys.path)
        times.append(float(subprocess.check_output([sys.executable, "-c", code], env=env)))
    print(f"{os.cpu_count()} BLAS threads: {times[1] / times[0]:.2f} times the time of one")


def flop_rate(job, flops):
    times = []
    for _ in range(15):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return flops / statistics.median(times) / 1e9


def operator_efficiency():
    """The rates of `@` and of the solver's product, each credited with the zeros that it skips."""
    state = ll.solve(paper_neurons())
    operator, x = state.operator().compress(1e-4), state.joint().to_dense()
    rough = state._control.engine.system((0, 1), state._control.usual).solver.rough
    tiled, single = rough._kernel(np.float32, True).apply, x.astype(np.float32)
    for name, dtype, job, flops in [
        (operator, np.float64, lambda: operator @ x, operator._einsum_plan().flops),
        (f"{rough} in tiles", np.float32, lambda: tiled(single), rough._einsum_plan().flops),
    ]:
        matrix = np.random.default_rng(0).random((1000, 1000), dtype)
        peak, reached = flop_rate(lambda m=matrix: m @ m, 2e9), flop_rate(job, flops)
        print(
            f"{name}: {reached:.0f} Gflop/s, {reached / peak:.0%} of a large product's {peak:.0f}"
        )


def main():
    for name, job, *arguments in [
        ("correlation transfer, 20 points", transfer_curve),
        ("covariance at c = 0.99", nearly_identical_input),
        ("covariance with 1 mV jumps", sparse_input),
        ("rates of 10,000 equal neurons", large_population),
        ("rate under 5,000 different sources", many_sources, 1),
        ("covariance under 5,000, a third of them shared", many_sources, 2),
        ("joint distribution of 3 neurons", joint, 3),
        ("joint distribution of 4 neurons", joint, 4),
    ]:
        print("{}: {:.2f} s, {:.0f} MB".format(name, *in_new_process(job, *arguments)))
    relative_costs()
    threading()
    operator_efficiency()


if __name__ == "__main__":
    main()
