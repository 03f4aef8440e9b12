"""The manual's recipe for Brian 2, run in Brian 2."""

import re

import brian2 as b2
import numpy as np
import pytest
from cases import ROOT, slow

import lowrank_lif as ll

PAGE = (ROOT / "docs" / "other-tools.md").read_text("utf-8")
(RECIPE,) = (
    code for code in re.findall(r"```python\n(.*?)```", PAGE, re.S) if "def in_brian" in code
)


@pytest.fixture(scope="module")
def in_brian():
    names = {"ll": ll, "np": np}
    exec(RECIPE, names)
    b2.prefs.codegen.target = "numpy"
    return names["in_brian"]


def spikes_of(group, duration, *others):
    monitor = b2.SpikeMonitor(group)
    b2.Network(group, monitor, *others).run(duration * b2.ms, namespace={})
    return monitor.spike_trains()


@pytest.mark.parametrize("t_ref", [0.0, 0.3, slow(1.3), 2.04, slow(2.1), slow(2.6)])
def test_the_refractory_time(in_brian, t_ref):
    cell = ll.LIF(10.0, 15.0, 0.0, t_ref, drive=60.0)
    times = spikes_of(in_brian(cell, dt=0.1), 20.0)[0]
    assert np.diff(times / b2.ms) == pytest.approx(1000 / ll.solve(ll.Population(cell)).rates[0])


@pytest.mark.slow
def test_the_order_within_a_step(in_brian):
    cell = ll.LIF(10.0, -55.0, -65.0, 1.3, v_rest=-70.0, drive=2.0)
    group = in_brian(cell, dt=1.0, size=400)
    group.v = -60 * b2.mV
    b2.seed(1)
    source = b2.PoissonInput(group, "v", 1000, 0.5 * b2.Hz, 3 * b2.mV, when="before_thresholds")
    seen = ll.SpikeTrains(spikes_of(group, 1100.0, source), dt=1.0, t_start=100, t_stop=1100).rates
    solved = ll.solve(ll.Population(cell, ll.Poisson(500.0, 3.0, 0), dt=1.0), 1e-2).rates[0]
    assert seen.mean() == pytest.approx(solved, abs=4 * seen.std() / 20)


@pytest.mark.parametrize(("events", "is_whole"), [(4.9, True), (5.1, False)])
def test_poisson_input_is_gaussian_past_five_events_a_step(events, is_whole):
    b2.prefs.codegen.target = "numpy"
    group = b2.NeuronGroup(20, "v : 1", dt=1 * b2.ms)
    b2.Network(group, b2.PoissonInput(group, "v", 1000, events * b2.Hz, 1)).run(b2.ms, namespace={})
    assert np.all(group.v[:] % 1 == 0) == is_whole
