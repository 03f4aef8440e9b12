"""The error that is measured for a solver, on made-up solvers whose true error is known."""

import math

import pytest

import lowrank_lif as ll
from lowrank_lif.tensor.trains.refinement import converged


def distance(first, second):
    return abs(first - second)


@pytest.mark.parametrize("order", [0.5, 1.0, 2.0])
@pytest.mark.parametrize("amplification", [0.1, 3.0, 1e4])
def test_the_estimate_covers_a_solver_that_misses_its_aim(amplification, order):
    tol = 1e-4
    found = converged(lambda aim: amplification * tol * (aim / tol) ** order, distance, tol)
    assert found.value <= found.error * (1 + 1e-12)
    assert found.error <= tol


def test_a_solver_that_gives_up_leaves_its_last_result_or_its_error():
    def solve(aim):
        if aim < 1e-5:
            raise ll.AccuracyError("stalled")
        return 100 * aim

    found = converged(solve, distance, 1e-4)
    assert 1e-4 < found.value <= found.error < math.inf
    with pytest.raises(ll.AccuracyError, match="stalled"):
        converged(solve, distance, 2e-5)
