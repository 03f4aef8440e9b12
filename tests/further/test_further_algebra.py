"""The factored step and its low-rank Gramians, against dense algebra."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
import scipy.sparse
from cases import CELL

import lowrank_lif as ll
from lowrank_lif.convergence.engine import Engine
from lowrank_lif.convergence.resolution import Resolution
from lowrank_lif.neuron.level import Level
from lowrank_lif.reduction.low_rank_gramians import Series
from lowrank_lif.reduction.trajectories import Norm, Stretches
from lowrank_lif.tensor.operators.factored import FactoredStep


def test_a_factored_step_is_its_matrix():
    rng = np.random.default_rng(0)
    factors = [rng.random((3, 3)), None, rng.random((4, 5))]
    drifts = [scipy.sparse.csr_array(rng.random((n, 24)).round()) for n in (24, 30)]
    step, columns = FactoredStep(drifts, factors, (3, 2, 4)), rng.random((24, 2))
    dense = reduce(np.kron, [factors[0], np.eye(2), factors[2]]) @ drifts[1] @ drifts[0]
    np.testing.assert_allclose(step @ columns, dense @ columns)
    np.testing.assert_allclose(columns.T @ step, columns.T @ dense)
    np.testing.assert_allclose(step.assembled().toarray(), dense)


@pytest.mark.parametrize("shape", [(200, 40), (40, 200)])
def test_a_cut_keeps_the_singular_values_above_1(shape):
    rng = np.random.default_rng(2)
    values = 300 * 0.6 ** np.arange(40)
    left, right = (np.linalg.qr(rng.normal(size=(n, 40)))[0] for n in shape)
    norm = Norm(np.ones((shape[0], 1), np.float32))
    kept, _ = norm.cut((left * values @ right.T).astype(np.float32))
    np.testing.assert_allclose(np.linalg.svd(kept)[1], values[values > 1], rtol=0.02)


def test_a_stretch_takes_steps_only_for_what_is_new():
    rng, stepped = np.random.default_rng(3), []
    matrix = (0.97 * np.linalg.qr(rng.normal(size=(50, 50)))[0]).astype(np.float32)

    class Counted:
        def __matmul__(self, columns):
            stepped.append(columns.shape[1])
            return matrix @ columns

    stretches = Stretches(Counted(), Norm(np.ones((50, 1), np.float32)))
    first = rng.normal(size=(50, 4)).astype(np.float32)
    second = np.hstack([first @ rng.normal(size=(4, 3)), np.eye(50, 1)]).astype(np.float32)
    powers = [np.linalg.matrix_power(matrix, k) for k in range(17)]
    for columns in (first, second):
        total, end = stretches(columns, 16, 1e-6)
        np.testing.assert_allclose(total, sum(powers[:16]) @ columns, atol=1e-3)
        np.testing.assert_allclose(end, powers[16] @ columns, atol=1e-3)
    assert stepped == [4] * 16 + [1] * 16


def test_what_a_norm_does_not_see_is_not_amplified_by_remembered_stretches():
    stretches = Stretches(0.9 * np.eye(2), Norm(None, np.float32([[1.0, 0.0]])))
    stretches(np.float32([[1e-3], [1.0]]), 8, 1e-9)
    _, end = stretches(np.float32([[1.0], [0.0]]), 8, 1e-9)
    assert end[:, 0] == pytest.approx([0.9**8, 0.0])


@pytest.mark.parametrize("further", [{"tau_syn": 3.0}, {"adaptation": ll.Adaptation(10.0, 3.0)}])
def test_low_rank_gramians_give_the_unreduced_pair(further):
    cells = [replace(CELL, tau_m=6.0, **further)] * 2
    engine = Engine(ll.Population.from_moments(cells, mu=14.0, sigma=6.0, c=0.5, h=1.0, dt=1.0))
    meshes = (Level(0.03),) * 2
    key = engine.systems.unreduced([0, 1], meshes)
    model = engine.systems._model(*(own[0] for own in engine.systems._coupled(key)[:2]))
    mode, eye = model.mode, np.eye(model.chain.size)
    step, fixed = mode.marginal.matrix @ eye, mode.marginal.stationary
    kicks = np.sqrt(mode.variances)[:, None, None] * (mode.directions @ eye)
    joint = np.outer(fixed, fixed)
    for _ in range(80):
        joint = step @ joint @ step.T + (kicks @ joint @ kicks.swapaxes(1, 2)).sum(axis=0)
    deviation = joint - np.outer(fixed, fixed)

    series = Series(model, False, 1e-7)
    factor = series.gramian(series.kicked(fixed[:, None]), np.ones(len(fixed)))
    assert np.linalg.norm(factor @ factor.T - deviation) < 5e-3 * np.linalg.norm(deviation)

    system, core = engine.solved([0, 1], Resolution(meshes[0], 1e-4, 1e-4))
    spike = system.modes[0].spike
    assert spike @ core @ spike == pytest.approx(mode.spike @ joint @ mode.spike, rel=1e-3)
