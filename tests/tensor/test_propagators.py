"""The dense, the large and the joint chain, held to dense algebra through their one protocol."""

import numpy as np
import pytest

from lowrank_lif.tensor.operators.factored import Applied
from lowrank_lif.tensor.operators.kronecker import SumOfKronecker
from lowrank_lif.tensor.solvers.dense_solver import FixedPointSolver
from lowrank_lif.tensor.solvers.joint_chain import JointChain
from lowrank_lif.tensor.solvers.large_chain import LargeChain, LargePowers
from lowrank_lif.tensor.solvers.marginal_chain import MarginalChain

RNG, SIDE, LAGS = np.random.default_rng(1), 6, 1500
# Two modes, each with a transition matrix for either of two shared outcomes.
FAMILIES = 0.9 * np.eye(SIDE) + 0.1 * RNG.dirichlet(np.ones(SIDE), (2, 2, SIDE)).swapaxes(2, 3)
MATRIX, MASS = sum(0.5 * np.kron(a, b) for a, b in zip(*FAMILIES, strict=True)), np.ones(SIDE**2)
STATES, VALUES = RNG.dirichlet(MASS, 2), RNG.normal(size=SIDE**2)


def dense_chain(matrix):
    return MarginalChain(matrix, np.linalg.matrix_power(matrix, 4096)[:, 0], np.ones(len(matrix)))


FIXED = dense_chain(MATRIX).stationary
APPLIED = Applied(MATRIX.__matmul__, MATRIX.T.__matmul__, len(MASS))
CHAINS = {
    "dense": lambda: dense_chain(MATRIX),
    "large": lambda: LargeChain(LargePowers(APPLIED, 3, 1e-11), FIXED, MASS),
    "joint": lambda: JointChain(APPLIED, FIXED, MASS, joint_solver(), 1e-10),
}


def joint_solver():
    marginals = [dense_chain(family.mean(axis=0)) for family in FAMILIES]
    return FixedPointSolver(SumOfKronecker([0.5, 0.5], list(FAMILIES)), marginals)


def half_forgotten(rows, fixed, mass):
    return 0.5 * (rows + np.multiply.outer(rows @ mass, fixed))


@pytest.mark.parametrize("variant", ["itself", "adjoint", "updated"])
@pytest.mark.parametrize("kind", CHAINS)
def test_a_propagator_does_what_the_powers_of_its_matrix_do(kind, variant):
    chain, matrix = CHAINS[kind](), MATRIX
    if variant == "adjoint":
        chain, matrix = chain.T, MATRIX.T
    elif variant == "updated":
        chain = chain.updated(
            lambda x: half_forgotten(x, FIXED, MASS), lambda f: half_forgotten(f, MASS, FIXED)
        )
        matrix = 0.5 * (MATRIX + np.outer(FIXED, MASS))
    centred = VALUES - (VALUES @ chain.stationary) * chain.mass
    rows = [centred]
    for _ in range(LAGS - 1):
        rows.append(rows[-1] @ matrix)
    rows, lags, angles = np.array(rows), np.arange(LAGS), np.array([0.0, 0.1, 2.0])
    values, mean = STATES @ rows.T, (VALUES @ chain.stationary) * STATES @ chain.mass
    waves = np.exp(-1j * np.outer(lags[1:], angles))

    assert chain.mixes
    for found, expected in [
        (chain.matrix @ STATES.T, matrix @ STATES.T),
        *(
            (chain.advance(STATES, n), STATES @ np.linalg.matrix_power(matrix.T, n))
            for n in (0, 7, 500)
        ),
        *((chain.sequence(centred, STATES, n), values[:, :n]) for n in (1, 20, LAGS)),
        (chain.sequence(VALUES, STATES, LAGS), values + mean[:, None]),
        (chain.resolvent(centred, STATES, angles), values[:, 1:] @ waves),
        (chain.summed(centred), rows[1:].sum(axis=0)),
        *(
            (chain.tapered(centred, n), np.maximum(1 - lags[1:] / n, 0) @ rows[1:])
            for n in (9, 5000)
        ),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())
