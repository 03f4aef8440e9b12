"""Balanced bases against dense algebra, and their convergence as the target tightens."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from cases import CELL

import lowrank_lif as ll
from lowrank_lif._memo import Memo
from lowrank_lif.inputs.wiring import Wiring
from lowrank_lif.joint.assembly import couple
from lowrank_lif.neuron.level import Level
from lowrank_lif.neuron.registry import discretise
from lowrank_lif.reduction.balanced import BalancedTruncation
from lowrank_lif.reduction.balancing import Gramians, factor, kept_count
from lowrank_lif.reduction.full_model import full_model
from lowrank_lif.reduction.reductor import NoReduction, Target


def model_of(cell, accuracy, mu=14.0, sigma=6.0):
    pair = ll.Population.from_moments([cell] * 2, mu=mu, sigma=sigma, c=0.4, h=1.0, dt=1.0)
    subsystem, levels = Wiring(pair).subsystem([0, 1]), [Level(accuracy)] * 2
    chain = discretise(subsystem.neurons[0], None, True).chain(levels[0])
    return full_model(couple(subsystem, levels, [chain] * 2)[0][0], chain, 1e-5)


def balancing(solutions):
    return BalancedTruncation(lambda key, _modes, _settings, solve: solutions(key, solve), False)


def count_covariance(mode):
    """Return the covariance of twins' spikes summed over all lags, by plain dense algebra."""
    eye, fixed = np.eye(mode.size), mode.marginal.stationary
    deflated = mode.marginal.matrix @ eye - np.outer(fixed, mode.marginal.mass)
    kicks = np.sqrt(mode.variances)[:, None, None] * (mode.directions @ eye)
    term, joint = np.outer(fixed, fixed), 0.0
    for _ in range(20):
        term, power = np.sum(kicks @ term @ kicks.swapaxes(1, 2), axis=0), deflated
        for _ in range(10):
            term, power = term + power @ term @ power.T, power @ power
        joint = joint + term
    return mode.spike @ joint @ (2 * np.linalg.solve(eye - deflated.T, mode.spike) - mode.spike)


def test_balanced_coordinates_make_both_gramians_the_hankel_values():
    mode, rng = model_of(CELL, 0.03).mode, np.random.default_rng(0)
    massless = np.eye(mode.size) - np.outer(mode.marginal.stationary, mode.marginal.mass)
    reached, seen = (x @ rng.normal(size=(mode.size, 6)) for x in (massless, massless.T))
    reached, seen = reached @ reached.T, seen @ seen.T
    trial, test, shares = Gramians(factor(reached), factor(seen), noise=1e-6).balanced(mode)
    values = np.sqrt(np.sort(scipy.linalg.eigvals(reached @ seen).real)[::-1][:6])
    np.testing.assert_allclose(shares, values / values.sum(), rtol=1e-5)
    np.testing.assert_allclose(test.T @ trial, np.eye(7), atol=1e-8)
    np.testing.assert_allclose((test.T @ reached @ test)[1:, 1:], np.diag(shares), atol=1e-6)


def test_each_tighter_level_keeps_more_even_across_a_gap_in_the_values():
    shares = np.array([0.9, 0.1, *(1e-9 * 0.5 ** np.arange(20))])
    counts = [kept_count(shares, 0.5 / 4**k) for k in range(12)]
    assert counts == list(range(1, 13)) and kept_count(shares, 1e-30) == len(shares)


def test_tighter_targets_converge_on_the_same_dense_gramians():
    model, solutions = model_of(CELL, 1e-3), Memo()
    accuracies = 1e-2 / 16.0 ** np.arange(3)
    modes = [balancing(solutions).reduce(model, Target(x, 1e-9)) for x in accuracies]
    assert len(solutions.known) == 1 and NoReduction().reduce(model, Target(1, 1)).dropped == 0
    right = count_covariance(model.mode)
    for mode, accuracy in zip(modes, accuracies, strict=True):
        assert 0 < mode.dropped < 5 * accuracy
        assert count_covariance(mode) == pytest.approx(right, rel=2 * accuracy)


def test_a_low_rank_basis_keeps_the_count_covariance_that_adaptation_cancels():
    cell = replace(CELL, tau_m=6.0, adaptation=ll.Adaptation(40.0, 6.0))
    model = model_of(cell, 0.03, mu=25.0, sigma=5.0)
    mode = balancing(Memo()).reduce(model, Target(1e-3, 1e-9))
    assert mode.dropped > 0
    assert count_covariance(mode) == pytest.approx(count_covariance(model.mode), rel=5e-4)
