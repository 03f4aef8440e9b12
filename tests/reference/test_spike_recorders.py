"""Spikes in the recorders and files of NEST, Brian 2 and pynapple, made by the real tools."""

import warnings

import brian2 as b2
import nest
import numpy as np
import pandas
import pytest

import lowrank_lif as ll

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def contents(trains):
    steps = [np.rint(trains.spike_times(i)[0] / trains.dt).tolist() for i in range(len(trains))]
    return round(trains.duration, 6), steps


def read(trains, **options):
    return ll.SpikeTrains(trains, dt=0.5, **options)


@pytest.fixture
def record():
    """Return a function that simulates three parrots, of which the second is silent."""
    nest.ResetKernel()
    nest.set(resolution=0.5, verbosity=nest.VerbosityLevel.ERROR)
    cells = nest.Create("parrot_neuron", 3)
    nest.Connect(nest.Create("poisson_generator", params={"rate": 60.0}), cells[::2])

    def run(*settings):
        recorders = [nest.Create("spike_recorder", params=own) for own in settings]
        for recorder in recorders:
            nest.Connect(cells, recorder)
        nest.Simulate(3000.0)
        return recorders

    yield run
    nest.ResetKernel()


def by_sender(recorder, start=0.0, stop=3000.0):
    senders, times = recorder.events["senders"], recorder.events["times"]
    kept = (start < times) & (times <= stop)
    return read([times[kept & (senders == k)] for k in (1, 2, 3)], t_start=start, t_stop=stop)


@pytest.mark.parametrize(
    ("settings", "span"),
    [
        ({}, (0, 3000)),
        ({"start": 1000.0}, (1000, 3000)),
        ({"origin": 500.0, "start": 200.0, "stop": 1500.0}, (700, 2000)),
        ({"start": 50.0, "stop": 9000.0, "time_in_steps": True}, (50, 3000)),
    ],
)
def test_a_recorder_brings_its_span(record, settings, span):
    everything, recorder = record({}, settings)
    expected = contents(by_sender(everything, *span))
    assert contents(read(recorder, neurons=nest.NodeCollection([1, 2, 3]))) == expected
    assert contents(read(recorder, t_stop=span[1], neurons=[1, 2, 3])) == expected
    assert read(recorder).neurons == (1, 3) and len(expected[1][0]) > 50


def test_time_that_was_not_recorded_is_questioned(record):
    late, cleared = record({"start": 1000.0}, {})
    with pytest.warns(UserWarning, match="No neuron fires from t_start=0 until 10"):
        read(late.events, t_stop=3000)
    with pytest.warns(UserWarning, match="wider than that of"):
        read(late, t_start=0)
    assert read(late, t_stop=3000.5).duration == 2000.5
    cleared.n_events = 0
    nest.Simulate(2000.0)
    with pytest.warns(UserWarning, match="No neuron fires from t_start=0 until 30"):
        read(cleared)


def test_the_files_of_a_recorder(record, tmp_path):
    nest.data_path = str(tmp_path)
    ascii = {"record_to": "ascii"}
    in_memory, *on_file = record({}, ascii, ascii | {"time_in_steps": True})
    in_ms, in_steps = (pandas.read_csv(x.filenames[0], sep="\t", comment="#") for x in on_file)
    assert contents(read(in_ms, t_stop=3000, neurons=[1, 2, 3])) == contents(by_sender(in_memory))
    with pytest.raises(ValueError, match="time in steps"):
        read(in_steps, t_stop=3000)
    with pytest.raises(ValueError, match=r"record_to='ascii'.*read_csv"):
        read(on_file[0])


def test_nodes_that_hold_no_spikes(record):
    in_steps, unused = record({"time_in_steps": True}, {"start": 5000.0})
    for given, message in [
        (in_steps.events, "time in steps"),
        (unused, "recorded for no time"),
        (in_steps + unused, "not one spike_recorder"),
        (nest.Create("weight_recorder"), "not one spike_recorder"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(given, t_stop=3000)


def test_a_monitor_of_brian():
    b2.prefs.codegen.target = "numpy"
    times = [[1.0, 7.5, 18.0], [], [0.0, 12.5], []]
    group = b2.SpikeGeneratorGroup(
        4, [0, 0, 0, 2, 2], np.concatenate(times) * b2.ms, dt=0.5 * b2.ms
    )
    monitor = b2.SpikeMonitor(group)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # Brian's own
        b2.Network(group, monitor).run(20 * b2.ms, namespace={})
    assert contents(read(monitor)) == contents(read(times, t_stop=20))
    assert contents(read(monitor, t_stop=10, neurons=[2, 1])) == (10, [[0], []])
    states = monitor.get_states(["i", "t"])
    assert contents(read(states, t_stop=20, neurons=range(4))) == contents(read(monitor))
    with pytest.raises(ValueError, match="record=True"):
        read(b2.SpikeMonitor(group, record=False))


def test_trains_may_be_named_like_the_columns_of_a_monitor():
    trains = {"i": [1.0, 7.0], "t": [3.0, 5.0]}
    assert contents(read(trains, t_stop=10)) == contents(read(list(trains.values()), t_stop=10))


@pytest.mark.slow
def test_a_group_of_pynapple():
    nap = pytest.importorskip("pynapple")
    times = {7: np.array([1001.0, 1250.5, 2900.0]), 2: np.array([1100.0, 1800.5])}
    series = {k: nap.Ts(t / 1000) for k, t in times.items()}
    group = nap.TsGroup(series, time_support=nap.IntervalSet(1, 3))
    expected = contents(read(times, t_start=1000, t_stop=3000))
    assert contents(read(group)) == contents(read([group[2], group[7]])) == expected
    assert read(group).neurons == (2, 7)
    np.testing.assert_allclose(read(group).rates, group.rates)
    # Without a support, pynapple's span runs from the first spike to the last.
    assert read(nap.TsGroup(series)).duration == 1899
    for unbounded in (nap.TsGroup(series), series):
        assert contents(read(unbounded, t_stop=3000)) == contents(read(times, t_stop=3000))
    with pytest.raises(ValueError, match="2 epochs"):
        read(group.restrict(nap.IntervalSet([1, 2], [1.5, 3])))
