"""The time of a rate, a covariance and a third cumulant, on drawn everyday populations.

One line a population gives its model and its seconds. Seeds below 100 served to set constants.
"""

import argparse
import warnings

from harness import seconds  # isort: skip  (one BLAS thread)
import numpy as np
from everyday_draws import everyday

import lowrank_lif as ll

JOBS = {
    "rate": (1, lambda state: state.rates),
    "covariance": (2, lambda state: state.covariance(0, 1, max_lag=50.0)),
    "third_cumulant": (3, lambda state: state.third_cumulant(0, 1, 2, max_lag=20.0)),
}


def timed(job, population):
    """Return the seconds, and whether it warned or was refused."""

    def run():
        try:
            job(ll.solve(population))
        except (ll.AccuracyError, MemoryError) as error:
            warnings.warn(str(error), ll.AccuracyWarning, stacklevel=1)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return seconds(run)[0], bool(caught)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help=", ".join(JOBS))
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=(1000, 1100), metavar=("FIRST", "END")
    )
    options = parser.parse_args()
    for name in options.jobs:
        (count, job), rows = JOBS[name], []
        for seed in range(*options.seeds):
            model, population = everyday(seed, count)
            rows.append(timed(job, population))
            print(f"{seed} {model}: {rows[-1][0]:.3f} s{' (warned)' * rows[-1][1]}", flush=True)
        times, warned = np.transpose(rows)
        median, most, longest = np.percentile(times, [50, 95, 100])
        print(
            f"{name}: median {median:.3f} s, 95 % under {most:.2f} s, longest {longest:.1f} s; "
            f"{warned.sum():.0f} of {len(rows)} warned"
        )


if __name__ == "__main__":
    main()
