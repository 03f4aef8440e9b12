"""A system's stationary distribution is as accurate as its tol, against a direct solve."""

import numpy as np
import pytest

import lowrank_lif as ll
from lowrank_lif.inputs.wiring import Wiring
from lowrank_lif.joint.assembly import couple
from lowrank_lif.joint.system import JointSystem
from lowrank_lif.neuron.level import Level
from lowrank_lif.neuron.registry import discretise
from lowrank_lif.reduction.full_model import full_model


def modes_of(mu, c):
    cells = [ll.LIF(15.0, 15.0, 0.0, 1.0)] * 2
    pair = Wiring(ll.Population.from_moments(cells, mu, 4.0, c, h=0.2, dt=1.0)).subsystem((0, 1))
    levels = [Level(3e-2)] * 2
    chains = [discretise(neuron, None, True).chain(levels[0]) for neuron in pair.neurons]
    members, coupling = couple(pair, levels, chains)
    return coupling, [full_model(*each, 1e-10).mode for each in zip(members, chains, strict=True)]


@pytest.mark.parametrize(("mu", "c"), [(0.0, 0.8), (2.0, 0.95), ((3.0, 12.0), 0.9)])
def test_the_synchrony_of_rare_spikes_gains_with_each_tighter_tol(mu, c):
    coupling, modes = modes_of(mu, c)
    whole = JointSystem(coupling, modes, 1e-12)
    guess, mass = whole.solver.independent.ravel(), whole.solver.mass.ravel()
    matrix = np.eye(len(mass)) - whole.operator.to_dense() + np.outer(guess, mass)
    both_fire = np.kron(modes[0].spike, modes[1].spike)
    right, core = both_fire @ np.linalg.solve(matrix, guess), None
    for aim in 1e-3 / 4.0 ** np.arange(5):
        core = JointSystem(coupling, modes, aim * (1 - c)).solve(core)
        assert both_fire @ core.ravel() == pytest.approx(right, rel=aim, abs=0)
