"""Whether neurons with further variables meet `tol`, on drawn pairs.

Each result at the default tolerance (with two further variables, at 1e-2) is compared with the same
at a tolerance ten times as tight. One line a pair gives the true errors over `tol`, and says where
either of the two warned.
"""

import argparse
import time
import warnings

import numpy as np
from further_draws import ONE_VARIABLE, TWO_VARIABLES, pair

import lowrank_lif as ll


def results(population, tol):
    """Return each result's values, whether it warned, and its seconds."""
    state, found = ll.solve(population, tol), {}
    statistics = {
        "rates": lambda: state.rates,
        "cv": lambda: state.cv,
        "covariance": lambda: state.covariance(0, 1, 50.0).values,
    }
    for name, statistic in statistics.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            start = time.perf_counter()
            found[name] = statistic(), bool(caught), time.perf_counter() - start
    return found


def miss(name, values, right):
    """Return the relative error; for a covariance, that of its middle or of the rest."""
    is_middle = np.arange(len(right)) == len(right) // 2
    parts = (is_middle, ~is_middle) if name == "covariance" else np.eye(len(right), dtype=bool)
    return max(np.abs(values - right)[part].max() / np.abs(right[part]).max() for part in parts)


def study(draw, seeds, tol):
    """Print a line for the population that `draw` gives for each of a range of `seeds`."""
    for seed in range(*seeds):
        kind, population = draw(seed)
        try:
            found, right = results(population, tol), results(population, tol / 10)
        except (ll.AccuracyError, MemoryError) as error:
            print(f"{seed} {kind}: not judged: {error}", flush=True)
            continue
        parts = [
            f"{name} {miss(name, values, right[name][0]) / tol:.2f}{' (warned)' * warned}"
            f"{' (the tighter one warned)' * right[name][1]} in {seconds:.2f} s"
            for name, (values, warned, seconds) in found.items()
        ]
        print(f"{seed} {kind}: {', '.join(parts)}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=(2000, 2030), metavar=("FIRST", "END")
    )
    parser.add_argument("--variables", type=int, choices=(1, 2), default=1)
    parser.add_argument("--c", type=float, help="the input correlation of all pairs")
    options = parser.parse_args()
    kinds, tol = [(ONE_VARIABLE, 1e-3), (TWO_VARIABLES, 1e-2)][options.variables - 1]
    study(lambda seed: pair(seed, kinds, options.c), options.seeds, tol)


if __name__ == "__main__":
    main()
