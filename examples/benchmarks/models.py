"""Rates, CVs and the covariance of the tests' pairs of other neurons and sources (extra `test`)."""

import sys
from pathlib import Path

from harness import seconds

import lowrank_lif as ll


def statistics(population):
    state = ll.solve(population)
    return state.rates, state.cv, state.covariance(0, 1)


if __name__ == "__main__":
    tests = Path(__file__).parents[2] / "tests"
    sys.path += [str(tests), str(tests / "statistics")]
    from test_extended_models import PAIRS

    for name, population in PAIRS.items():
        print(f"{name}: {seconds(lambda p=population: statistics(p))[0]:.1f} s")
