"""Timing and memory measurement, shared by the benchmarks. Import it before NumPy."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", os.environ.get("BENCHMARK_THREADS", "1"))

import json
import multiprocessing
import resource
import statistics
import sys
import time
from pathlib import Path

import numpy as np

import lowrank_lif as ll

CELL = ll.LIF(tau_m=15.0, v_th=15.0, v_reset=0.0, t_ref=1.0)


def paper_neurons(count=2, c=0.9, mu=12.0, **others):
    return ll.Population.from_moments([CELL] * count, mu=mu, sigma=5.0, c=c, h=0.1, **others)


def different_neurons(count, c):
    """Neurons that differ in time constant, threshold and drive."""
    rng = np.random.default_rng(count)
    cells = [ll.LIF(rng.uniform(12, 18), rng.uniform(14, 16), 0.0, 1.0) for _ in range(count)]
    return ll.Population.from_moments(cells, mu=rng.uniform(11, 13, count), sigma=5.0, c=c, h=0.1)


def stored(name):
    data = np.load(Path(__file__).parents[2] / "tests" / "data" / f"{name}.npz")
    return ll.Population.from_dict(json.loads(str(data["case"]))), data


def forget():
    """Empty every cache of the library, so that no run profits from an earlier one."""
    for name, module in list(sys.modules.items()):
        # The list of BLAS libraries is part of starting the process, as importing is.
        if name.startswith("lowrank_lif") and name != "lowrank_lif._resources":
            for value in vars(module).values():
                if hasattr(value, "cache_clear"):
                    value.cache_clear()


def seconds(job, repeats=1):
    """The median time of `job` with nothing cached, and its last result."""
    times = []
    for _ in range(repeats):
        forget()
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def _measure(job, arguments):
    elapsed, _ = seconds(lambda: job(*arguments))
    if sys.platform == "linux":
        # ru_maxrss would include what the parent held when it started this process.
        status = Path("/proc/self/status").read_text()
        return elapsed, int(status.split("VmHWM:")[1].split()[0]) / 1e3
    return elapsed, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_new_process(job, *arguments):
    """The time of `job`, and the peak memory in MB of a process that does nothing else."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measure, (job, arguments))
