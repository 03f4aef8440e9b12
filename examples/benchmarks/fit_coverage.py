"""How often a fit's 95 % intervals hold the truth, over simulated recordings of a pair.

Each is fitted twice: with the estimates' correlations, and with their errors alone.
"""

import argparse

import numpy as np
from harness import CELL

import lowrank_lif as ll

TRUTH, START = {"mu": 12.0, "sigma": 5.0, "c": 0.4}, {"mu": 10.0, "sigma": 7.0, "c": 0.2}


def build(mu, sigma, c, h=0.1, dt=0.1):
    return ll.Population.from_moments([CELL, CELL], mu, sigma, c, h, dt=dt)


def measure(side):
    return [side.rates, side.cv, side.covariance(0, 1, 30.0, bin_width=2.0)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=(1000, 1050), metavar=("FIRST", "END")
    )
    parser.add_argument("--seconds", type=float, default=300.0, help="of each recording")
    options = parser.parse_args()
    scores = {"with correlations": [], "as independent": []}
    for seed in range(*options.seeds):
        data = ll.simulate(build(**TRUTH), 1000 * options.seconds, seed=seed)
        errors = [data.rates_error, data.cv_error, measure(data)[2].error]
        for own, error in zip(scores.values(), (None, errors), strict=True):
            fit = ll.fit(build, measure, data, START, error)
            own.append([(fit.parameters[k] - x) / fit.errors[k] for k, x in TRUTH.items()])
    for kind, own in scores.items():
        for name, z in zip(TRUTH, np.transpose(own), strict=True):
            print(
                f"{name}, {kind}: {np.sum(np.abs(z) < 1.96)} of {len(z)} intervals hold the truth; "
                f"z has the mean {z.mean():.2f} and the spread {z.std(ddof=1):.2f}"
            )


if __name__ == "__main__":
    main()
