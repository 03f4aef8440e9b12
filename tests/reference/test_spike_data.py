"""Spike data in the forms and precisions in which people hold them."""

import neo
import nest
import numpy as np
import pandas
import pytest
import quantities as pq

import lowrank_lif as ll

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
STOP = 1e5
RNG = np.random.default_rng(0)
STEPS = [np.sort(RNG.choice(10**6, 2000, replace=False)) for _ in range(2)]
TIMES = [0.1 * steps for steps in STEPS]
EPOCH = 1_766_000_000.123  # s


def read(trains, dt=0.1, t_stop=STOP, **options):
    return ll.SpikeTrains(trains, dt=dt, t_stop=t_stop, **options)


def bins(trains):
    return [np.rint(trains.spike_times(i)[0] / trains.dt).tolist() for i in range(len(trains))]


def in_neo(times, start, dtype):
    seconds = (start + times / 1000).astype(dtype)
    return neo.SpikeTrain(seconds, dtype(start + 100), "s", t_start=dtype(start))


PRECISIONS = {
    "float32": lambda dt: read([t.astype(np.float32) for t in TIMES], dt),
    "lists of float32": lambda dt: read([list(t.astype(np.float32)) for t in TIMES], dt),
    "Neo in float32 seconds": lambda dt: read([in_neo(t, 0, np.float32) for t in TIMES], dt, None),
    "Neo in float32, later": lambda dt: read(
        [in_neo(t, 50.3, np.float32) for t in TIMES], dt, None
    ),
    "ms since 1970": lambda dt: read(
        [1000 * EPOCH + t for t in TIMES], dt, 1000 * EPOCH + STOP, t_start=1000 * EPOCH
    ),
    "Neo since 1970": lambda dt: read([in_neo(t, EPOCH, float) for t in TIMES], dt, None),
}


@pytest.mark.parametrize("name", PRECISIONS)
@pytest.mark.parametrize("width", [1, 10])
def test_round_off_moves_no_spike_to_the_bin_before(name, width):
    found = PRECISIONS[name](0.1 * width)
    assert bins(found) == [(steps // width).tolist() for steps in STEPS]
    assert found.duration == pytest.approx(STOP)


def test_times_with_round_off_from_their_past():
    through_seconds = [(t / 1000).astype(np.float32) * np.float32(1000) for t in TIMES]
    less_the_start = [(EPOCH + t / 1000 - EPOCH) * 1000 for t in TIMES]
    upcast = [(t / 1000).astype(np.float32) * pq.s for t in TIMES]
    for trains in (
        through_seconds,
        upcast,
        [t.astype(np.float32).astype(float) for t in TIMES],
        less_the_start,
    ):
        assert bins(read(trains)) == [steps.tolist() for steps in STEPS]


def test_times_off_the_grid_stay_in_their_bins():
    times = (TIMES[0] + RNG.uniform(0.02, 0.08, 2000)).astype(np.float32)
    assert bins(read([times])) == [STEPS[0].tolist()]


def test_too_few_digits_are_reported():
    with pytest.warns(ll.AccuracyWarning, match="too few digits"):
        read([np.float32(30) * TIMES[0].astype(np.float32)], t_stop=30 * STOP)


ROWS = np.column_stack([np.repeat([1, 2], 2000), np.concatenate(TIMES)])
RASTER = (RNG.random((2, 5000)) < 0.02).astype(int)
SLIPS = {
    "all in seconds": (lambda: read([t / 1000 for t in TIMES], 1e-4, 100), r"seconds.*dt=0\.1 "),
    "seconds in wide bins": (lambda: read([t / 1000 for t in TIMES], 0.005, 100), "seconds.*dt=5 "),
    "slow neurons in seconds": (lambda: read([TIMES[0][::4] / 1000], 0.1, 100), "5,000 Hz"),
    "trials in seconds": (
        lambda: ll.SpikeTrains.from_trials(RNG.random((100, 1, 4)), dt=1, t_stop=1000),
        "seconds",
    ),
    "rows with trials": (lambda: read(np.c_[ROWS, np.ones(4000)]), r'"times": rows\[:, 1\]'),
    "times in seconds": (lambda: read([t / 1000 for t in TIMES]), "t_stop=100000.*seconds"),
    "seconds, all dropped": (lambda: read([t / 1000 for t in TIMES], t_start=500), "seconds"),
    "no t_start": (lambda: read([1e12 + t for t in TIMES], t_stop=1e12 + STOP), "mean t_start=1"),
    "rows": (lambda: read(ROWS), r'4000 neurons.*"senders": rows\[:, 0\]'),
    "rows, time first": (lambda: read(ROWS[:, ::-1].tolist()), r'"senders": rows\[:, 1\]'),
    "columns": (lambda: read(ROWS.T), r'"senders": rows\[0\]'),
    "a raster": (lambda: read(RASTER, 1.0, 5000), "raster"),
    "a raster by time": (lambda: read(2 * RASTER.T, 1.0, 5000), "raster"),
    "padding": (
        lambda: read([TIMES[0], np.pad(TIMES[1][:1500], (0, 500))]),
        r"trains\[1\].*padding",
    ),
    "every spike twice": (lambda: read([np.repeat(t, 2) for t in TIMES]), "duplicated.*np.unique"),
    "files that overlap": (lambda: read([np.append(TIMES[0], TIMES[0][:300])]), "duplicated"),
    "twice in Neo": (lambda: read([in_neo(np.repeat(TIMES[0], 2), 0, float)]), "duplicated"),
    "a longer span": (lambda: read([in_neo(TIMES[0], 0, float)], t_stop=2e5), "wider.*silence"),
    "an earlier span": (lambda: read([in_neo(TIMES[0], 5, float)], 0.1, None, t_start=0), "wider"),
}


@pytest.mark.parametrize("name", SLIPS)
def test_a_slip_is_named_once(name):
    call, words = SLIPS[name]
    with pytest.warns(UserWarning, match=f"{words}.*If it is right") as caught:
        call()
    assert [warning.filename for warning in caught] == [__file__]


def test_ordinary_data_are_not_questioned_and_units_confirm():
    whole = [np.sort(RNG.choice(10**5, 500, replace=False)) for _ in range(2)]
    pooled = 0.1 * RNG.integers(10**5, size=30_000)
    for trains, options in [
        (whole, {"dt": 1.0}),
        ([pooled], {"t_stop": 1e4}),
        ([1e4 * RNG.random(20_000)], {"dt": 1.0, "t_stop": 1e4}),
        ([5000 + 4.0 * np.arange(12)], {"t_stop": 1e4}),
        ([[100.0, 200.0]] * 12, {"dt": 1.0}),
        (TIMES, {"dt": 1 / 30}),
        ([[5.0], [], [7.0, 8.0]], {}),
        ([t / 1000 * pq.ms for t in TIMES], {}),
        ([in_neo(TIMES[0], 0, float).times], {"t_stop": 2e5}),
    ]:
        assert len(read(trains, **options)) == len(trains)


def test_a_raster_of_bools_is_refused_by_name():
    with pytest.raises(TypeError, match="raster"):
        read(RASTER > 0)


def test_the_events_of_a_real_recorder():
    nest.ResetKernel()
    cells = nest.Create("iaf_psc_delta", 3, {"I_e": [500.0, 0.0, 400.0]})
    recorder, in_steps = nest.Create("spike_recorder", 2, {"time_in_steps": [False, True]})
    nest.Connect(cells, recorder + in_steps)
    nest.Simulate(1000.0)
    events = recorder.events
    senders, times = np.array(events["senders"]), np.array(events["times"])
    expected = read([times[senders == k] for k in (1, 2, 3)], t_stop=1000)
    found = read(events, t_stop=1000)
    assert (found.neurons, bins(found)) == ((1, 3), bins(expected)[::2])
    assert bins(read(recorder, t_stop=1000, neurons=cells)) == bins(expected)
    with pytest.raises(ValueError, match="time in steps"):
        read(in_steps.events, t_stop=1000)
    nest.ResetKernel()


def test_dicts_by_neuron():
    expected = bins(read(TIMES))
    assert bins(read({7: TIMES[1], np.int64(3): TIMES[0]})) == expected
    named = {"right": TIMES[0], "left": TIMES[1]}
    assert (read(named).neurons, bins(read(named))) == (("right", "left"), expected)
    assert bins(read(named, neurons=["left"])) == expected[1:]
    assert bins(read({"senders": ROWS[:, 0], "times": ROWS[:, 1]})) == expected
    with pytest.raises(ValueError, match=r"\['up'\].*'right'"):
        read(named, neurons=["left", "up"])


def test_a_sender_may_be_silent_in_a_trial():
    trials = [{"senders": [4, 2], "times": [1.0, 2.0]}, {"senders": [4], "times": [3.0]}]
    found = ll.SpikeTrains.from_trials(trials, dt=1.0, t_stop=10)
    assert (found.neurons, found.rates.tolist()) == ((2, 4), [50, 100])


def test_a_given_start_drops_the_transient():
    expected = [np.sum(t >= 500) / 99.5 for t in TIMES]
    assert read(TIMES, t_start=500).rates == pytest.approx(expected)
    trains = [in_neo(t, 0, float) for t in TIMES]
    cut = read(trains, t_start=0.5 * pq.s, t_stop=50 * pq.s)
    assert cut.rates == pytest.approx([np.sum((t >= 500) & (t < 5e4)) / 49.5 for t in TIMES])
    with pytest.raises(ValueError, match=r"outside.*drops"):
        read([[-1.0, 5.0]])


@pytest.mark.parametrize("dt", [0.1, 5.0, 20.0])
def test_intervals_are_those_of_the_times_as_given(dt):
    intervals = np.random.default_rng(1).gamma(16, 25 / 16, 40_000)
    times = intervals.cumsum()
    trains = read([times[times < 9e5]], dt, 9e5)
    assert trains.cv[0] == pytest.approx(0.25, abs=4 * trains.cv_error[0])
    assert trains.cv[0] == pytest.approx(read([times[times < 9e5]], 1.0, 9e5).cv[0], abs=1e-6)
    found = trains.intervals(0, max_interval=60.0)
    edges = np.append(found.times - dt / 2, found.times[-1] + dt / 2)
    seen = np.diff(times[times < 9e5])
    np.testing.assert_allclose(
        found.values, np.histogram(seen, edges)[0] / len(seen) / dt, atol=2e-4 / dt
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("offset", [1.0, 1.5])
def test_exact_times_far_from_zero_are_not_taken_for_round_off(dtype, offset):
    times = (2e6 + np.arange(offset, 2000, 10)).astype(dtype)
    assert bins(read([times], 2.0, 2e6 + 2000, t_start=2e6)) == [list(range(0, 1000, 5))]


def test_pandas_objects():
    series = pandas.Series([TIMES[0], TIMES[1], TIMES[0]], index=[7, 3, 7])
    assert bins(read(series)) == bins(read(list(series)))
    assert bins(read(pandas.DataFrame(ROWS, columns=["senders", "times"]))) == bins(read(TIMES))
