"""A system is solved and followed as accurately as its tol asks, judged by dense algebra."""

import numpy as np
import pytest

import lowrank_lif as ll
from lowrank_lif.convergence.resolution import Resolution
from lowrank_lif.inputs.wiring import Wiring
from lowrank_lif.joint.assembly import couple
from lowrank_lif.joint.system import JointSystem
from lowrank_lif.neuron.level import Level
from lowrank_lif.neuron.registry import discretise
from lowrank_lif.reduction.full_model import full_model
from lowrank_lif.tensor.solvers.marginal_chain import MarginalChain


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


def test_a_loop_that_switches_rarely_is_followed_accurately_over_long_lags():
    cells, aim = [ll.LIF(10.0, 15.0, 12.0, 1.0)] * 2, 1.5e-4
    synapses = [ll.Synapse(k, 1 - k, -12.0, 0.5) for k in (0, 1)]
    loop = ll.Population.from_moments(cells, [19, 19.2], 1.2, h=0.05, dt=0.5, synapses=synapses)
    system = ll.solve(loop)._control.engine.system((0, 1), Resolution.of(aim))
    core, (first, second) = system.solve(), system.modes
    chain = system.as_chain(core)
    assert not isinstance(chain, MarginalChain)
    dense = MarginalChain(system.operator.to_dense(), chain.stationary, chain.mass)
    spike = np.kron(first.spike, second.marginal.mass)
    spike -= (spike @ chain.stationary) * chain.mass
    fired = second.spiking_part(core).reshape(1, -1)
    found, right = (each.sequence(spike, fired, 20_000) for each in (chain, dense))
    assert np.abs(found - right).max() < aim * np.abs(right).max()
