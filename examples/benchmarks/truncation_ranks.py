"""The paper's method beside the balanced basis: error against rank, and cost against bin width.

All is for the paper's pair at c = 0.9. The error is the largest over all lags, as a share of the
peak of the stored fine covariance. Times and memory are of a fresh process on one core, and
include the comparison with the adaptive solution that every fixed mesh or rank gets.
"""

import warnings

from harness import in_new_process, stored

import lowrank_lif as ll

PAIR, DATA = stored("pair_c09")
PAPERS = [(dv, "right_singular", 50) for dv in (0.1, 0.05, 0.02, 0.01)]
# At these ranks little but the bins' own error is left.
CONVERGED = [
    (0.1, "right_singular", 100),
    (0.05, "right_singular", 200),
    (0.025, "right_singular", 400),
]
OURS = [(None, "balanced", 20), (None, None, None)]


def report(dv, basis, rank):
    warnings.filterwarnings("ignore", "With your mesh|The reduced model", ll.AccuracyWarning)
    state = ll.solve(PAIR, mesh=dv and ll.Mesh.uniform(dv, -15.0), basis=basis, rank=rank)
    values, fine = state.covariance(0, 1).values, DATA["fine_covariance_01"]
    print(
        f"{dv or 'adaptive':<11}{basis or 'default':<16}{rank or '':>4}{state.rates[0]:>11.4f}"
        f"{values.max():>12.0f}{abs(values - fine).max() / fine.max():>10.1e}",
        end="",
        flush=True,
    )


def main():
    print(
        "bins (mV)  basis           rank  rate (Hz)  peak (Hz²)     error  time (s)  memory (MB)",
        flush=True,
    )
    for case in PAPERS + CONVERGED + OURS:
        seconds, megabytes = in_new_process(report, *case)
        print(f"{seconds:>10.2f}{megabytes:>13.0f}", flush=True)
    print("\nAgainst the unreduced chain on 0.1 mV bins:")
    print(ll.convergence_study(PAIR, (10, 15, 20, 30, 50, 80), mesh=ll.Mesh.uniform(0.1, -15.0)))


if __name__ == "__main__":
    main()
