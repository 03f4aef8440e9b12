"""What importing the library costs, and a sweep of pairs on two cores against one."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time

from harness import CELL, ll, np

LIST_MODULES = "import sys, lowrank_lif; print(*sys.modules)"
TIME_IMPORTS = """
import time
start = time.perf_counter()
import {}
middle = time.perf_counter()
import lowrank_lif
print(middle - start, time.perf_counter() - middle)
"""


def printed(code):
    return subprocess.check_output([sys.executable, "-c", code], text=True).split()


def import_overhead(repeats=7):
    used = [
        name
        for name in printed(LIST_MODULES)
        if name.split(".")[0] in ("numpy", "scipy") and "._" not in name and name.count(".") < 3
    ]
    runs = [map(float, printed(TIME_IMPORTS.format(", ".join(used)))) for _ in range(repeats)]
    theirs, ours = map(statistics.median, zip(*runs, strict=True))
    print(f"import: {theirs:.3f} s for NumPy and SciPy, {ours:.3f} s more (target: under 0.2 s)")


def pair(mu, c):
    population = ll.Population.from_moments([CELL, CELL], mu=mu, sigma=5.0, c=c, h=0.1)
    return ll.solve(population).covariance(0, 1, max_lag=50.0)


def scaling(pairs):
    import xarray

    grid = {"mu": np.linspace(10.0, 14.0, max(pairs // 10, 1)), "c": np.linspace(0.1, 0.9, 10)}
    ll.sweep(pair, {"mu": [12.0], "c": [0.1]})  # compiles what only workers import
    times, found = {}, {}
    for cores in (1, 2):
        os.environ["LOKY_MAX_CPU_COUNT"] = str(cores)
        start = time.perf_counter()
        found[cores] = ll.sweep(pair, grid)
        times[cores] = time.perf_counter() - start
        count = found[cores].failure.size
        print(f"{count} pairs on {cores} core(s), with the workers' start: {times[cores]:.1f} s")
    assert (found[1].failure == "").all()
    xarray.testing.assert_identical(found[1], found[2])
    print(f"speed-up: {times[1] / times[2]:.2f} (target: at least 1.7)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=200, help="0 times the import alone")
    arguments = parser.parse_args()
    # An installed package comes with its bytecode, so compiling is not part of the figures.
    with tempfile.TemporaryDirectory() as bytecode:
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = bytecode
        import_overhead()
        if arguments.pairs:
            scaling(arguments.pairs)
