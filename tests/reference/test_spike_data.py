"""Spike data in the forms and precisions in which people hold them."""

import neo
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
FEW_ROWS = ROWS[::20]
RASTER = (RNG.random((2, 500)) < 0.02).astype(int)
HOURS = [np.cumsum(0.002 + RNG.exponential(0.2, 40_000)) for _ in range(2)]  # 5 Hz, in seconds
SLIPS = {
    "all in seconds": (lambda: read([t / 1000 for t in TIMES], 1e-4, 100), r"seconds.*dt=0\.1 "),
    "seconds in wide bins": (lambda: read([t / 1000 for t in TIMES], 0.005, 100), "seconds.*dt=5 "),
    "slow neurons in seconds": (lambda: read([TIMES[0][::4] / 1000], 0.1, 100), "5,000 Hz"),
    "hours in seconds": (lambda: read(HOURS[:1], 0.05, 8200), "seconds.*dt=50 "),
    "hours in wide bins": (lambda: read(HOURS[:1], 0.5, 8200), "seconds.*dt=500 "),
    "hours of a pair": (lambda: read(HOURS, 0.1, 8200), "seconds.*dt=100 "),
    "sample numbers": (lambda: read([3 * x[::4] for x in STEPS], 30, 3e6), "0.17 Hz.*sample"),
    "time steps": (lambda: read([x[::4] for x in STEPS], 1, 1e6), "time steps"),
    "microseconds": (lambda: read([100.0 * x for x in STEPS], 100, 1e8), "sample numbers"),
    "a late start": (lambda: read([t[t > 5e3] for t in TIMES]), "until 50.*as t_start"),
    "an early end": (lambda: read(TIMES, t_stop=1.2e5), "until t_stop=120000.*as t_stop"),
    "a bare column": (lambda: read(TIMES[0][::15, None]), "one spike each.*in a list"),
    "trials in seconds": (
        lambda: ll.SpikeTrains.from_trials(RNG.random((100, 1, 4)), dt=1, t_stop=1000),
        "seconds",
    ),
    "rows with trials": (lambda: read(np.c_[FEW_ROWS, np.ones(200)]), r'"times": rows\[:, 1\]'),
    "times in seconds": (lambda: read([t / 1000 for t in TIMES]), "t_stop=100000.*seconds"),
    "seconds, all dropped": (lambda: read([t / 1000 for t in TIMES], t_start=500), "seconds"),
    "no t_start": (lambda: read([1e12 + t for t in TIMES], t_stop=1e12 + STOP), "mean t_start=1"),
    "rows": (lambda: read(FEW_ROWS), r'200 neurons.*"senders": rows\[:, 0\]'),
    "rows, time first": (lambda: read(FEW_ROWS[:, ::-1].tolist()), r'"senders": rows\[:, 1\]'),
    "columns": (lambda: read(ROWS.T), r'"senders": rows\[0\]'),
    "a raster": (lambda: read(RASTER, 1.0, 500), "raster"),
    "a raster by time": (lambda: read(2 * RASTER.T, 1.0, 500), "raster"),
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
        ([t[t > 5e3] for t in TIMES], {"t_start": 0}),
        ([x[::4] * pq.ms for x in STEPS], {"dt": 1.0, "t_stop": 1e6}),
        ([[5.0], [], [7.0, 8.0]], {}),
        ([t / 1000 * pq.ms for t in TIMES], {}),
        ([in_neo(TIMES[0], 0, float).times], {"t_stop": 2e5}),
    ]:
        assert len(read(trains, **options)) == len(trains)


def test_a_raster_of_bools_is_refused_by_name():
    with pytest.raises(TypeError, match="raster"):
        read(RASTER > 0)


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


@pytest.mark.parametrize("index", [[1, 2, 5], [5, 1, 0], ["c", "a", "b"]])
def test_a_series_goes_by_its_index_and_keeps_its_order(index):
    trains = [TIMES[0], TIMES[1], TIMES[0][::2]]
    series, expected = pandas.Series(trains, index=index), bins(read(trains))
    assert (read(series).neurons, bins(read(series))) == (tuple(index), expected)
    assert bins(read(series, neurons=[index[1], index[0]])) == [expected[1], expected[0]]


def test_trials_of_series_are_matched_by_their_index():
    trials = [pandas.Series([[1.0]], index=[4]), pandas.Series([[2.0], [3.0]], index=[4, 2])]
    found = ll.SpikeTrains.from_trials(trials, dt=1.0, t_stop=10)
    assert (found.neurons, found.rates.tolist()) == ((2, 4), [50, 100])
    with pytest.raises(ValueError, match="label twice"):
        read(pandas.Series(TIMES, index=[1, 1]), neurons=[1])


COLUMNS = {
    "NEST's names": lambda: pandas.DataFrame(ROWS, columns=["sender", "time_ms"]),
    "as retyped": lambda: pandas.DataFrame(ROWS[:, ::-1], columns=["Time_ms", " Sender"]),
    "named fields": lambda: np.rec.fromarrays(ROWS.T, names="sender,time_ms"),
    "events of shape (n, 1)": lambda: {"senders": ROWS[:, :1], "times": ROWS[:, 1:]},
    "trains of shape (n, 1)": lambda: [t[:, None] for t in TIMES],
    "frames of one column": lambda: [pandas.DataFrame({"t": t}) for t in TIMES],
}


@pytest.mark.parametrize("name", COLUMNS)
def test_tables_and_columns(name):
    assert bins(read(COLUMNS[name]())) == [steps.tolist() for steps in STEPS]


def test_a_table_that_cannot_be_read_says_why():
    for table, message in [
        (pandas.DataFrame(ROWS, columns=["unit", "seconds"]), r"'unit', 'seconds'.*time_ms"),
        ({"sender": [1, np.nan], "time_ms": [1.0, 2.0]}, "Row 1 .* no sender"),
        ({"sender": [1], "time_ms": [1.0], "V_m": [-70.0]}, "not the events of one spike_recorder"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(table)
