"""The error of the voltage's lower end is measured well, as a really longer range shows."""

import numpy as np
import pytest

import lowrank_lif as ll
from lowrank_lif.inputs.wiring import Wiring
from lowrank_lif.neuron.level import Detail, Level
from lowrank_lif.neuron.mesh.transient import VoltageTransient
from lowrank_lif.neuron.registry import discretise
from lowrank_lif.neuron.transient import History
from lowrank_lif.neuron.voltage.cells import Cells
from lowrank_lif.neuron.voltage.chain import VoltageChain
from lowrank_lif.neuron.voltage.motion import Motion

CELL = ll.LIF(10.0, 15.0, 0.0, 1.0)
# Each has a foot (mV) that is too high by far.
INPUTS = {
    "dense": ([ll.Poisson(8000.0, 0.4, 0), ll.Poisson(2000.0, -1.2, 0)], -6.0),
    "white": ([ll.WhiteNoise(7.0, 0, mu=8.0)], -6.0),
    "rare falls": ([ll.Poisson(5000.0, 0.3, 0), ll.Poisson(5.0, ll.Exponential(-5.0), 0)], -12.0),
}


def driven(sources, cell=CELL):
    return Wiring(ll.Population([cell], sources)).neurons[0]


def down_to(foot, neuron, level):
    edges = np.arange(foot, 15.1, 1.0)
    return VoltageChain(Motion(neuron, level), Cells(edges, np.full(len(edges) - 1, 3)), None)


@pytest.mark.parametrize("power", [0, 4])
@pytest.mark.parametrize("name", INPUTS)
def test_the_range_error_is_what_a_longer_range_changes(name, power):
    sources, foot = INPUTS[name]
    level = Level(1e-2, detail=Detail(power=power))
    short, long = (down_to(x, driven(sources), level) for x in (foot, 5 * foot))
    mean = long.stationary @ long.voltage.values
    found, right = (
        x.stationary @ x.voltage.power(power, mean) if power else x.rate for x in (short, long)
    )
    miss = abs(found / right - 1)
    assert miss > 1e-4
    assert 0.8 * miss < short.range_error < (4 if power else 2) * miss
    assert long.range_error < 1e-2 * short.range_error


def test_a_wider_level_reaches_lower_and_a_real_floor_is_no_error():
    sources, level = INPUTS["rare falls"][0], Level(1e-2)
    neuron = discretise(driven(sources), None, True)
    usual, wider = neuron.chain(level), neuron.chain(level.wider())
    assert wider.cells.edges[0] < usual.cells.edges[0]
    assert 0 < wider.range_error < 0.2 * usual.range_error < level.tail
    floored = driven(sources, ll.LIF(10.0, 15.0, 0.0, 1.0, v_min=-2.0))
    assert discretise(floored, None, True).chain(level).range_error == 0


def test_the_range_error_in_time_sees_a_stage_that_has_passed(monkeypatch):
    usual, low = driven([ll.WhiteNoise(4.0, 0, mu=16.0)]), driven([ll.WhiteNoise(4.0, 0, mu=-4.0)])
    history, level = History((usual, low, usual), (0, 300, 400), None), Level(1e-3)
    long = VoltageTransient(history, level)
    assert VoltageTransient(history, level.wider()).range_error < long.range_error < level.tail
    monkeypatch.setattr(Motion, "foot_below", lambda *_: -11.0)
    short = VoltageTransient(history, level)
    found, right = (np.concatenate(list(x.firing(400))) for x in (short, long))
    miss = np.abs(found - right).max() / right.max()
    assert 1e-4 < miss < short.range_error < 10 * miss


def test_the_range_follows_a_drift_that_has_changed():
    rest = [0.0]
    cell = ll.Neuron(lambda v: rest[0] - v, 10.0, 15.0, 0.0)
    neuron = driven([ll.WhiteNoise(7.0, 0)], cell)
    before, rest[0] = Motion(neuron, Level(1e-3)).lowest, -8.0
    assert Motion(neuron, Level(1e-3)).lowest == pytest.approx(before - 8, abs=1.5)
