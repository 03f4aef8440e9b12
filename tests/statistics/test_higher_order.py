"""The statistics of three neurons with overlapping sources, against simulations."""

import numpy as np
import pytest
from cases import rms_z
from stepping import assert_density_matches, mean_and_error, overlapping, run

import lowrank_lif as ll
from lowrank_lif.tensor.operators.network import KroneckerNetwork

# Nearly all of these need two long simulations, which are made once.
pytestmark = pytest.mark.slow

STEPS = 600


@pytest.fixture(scope="module")
def state():
    return ll.solve(overlapping(), tol=3e-3)


@pytest.fixture(scope="module")
def trains():
    return ll.simulate(overlapping(), 6e6, seed=3)


@pytest.fixture(scope="module")
def record():
    """Spikes as (neuron, step, trial); and voltages, held and fired as (neuron, sample)."""
    spikes, samples = [], []
    for step, found in enumerate(run([(overlapping(), STEPS + 60.0)], [0.0] * 3, 12_000), -60):
        if step >= 0:
            spikes.append(found[2])
            samples += [found] if step % 30 == 0 else []
    return np.stack(spikes, axis=1), *(np.hstack(x) for x in zip(*samples, strict=True))


def assert_close(found, seen, error):
    assert abs(found - seen) < 4 * error + found.error
    assert error < 0.15 * abs(found), "the simulation is too short to tell"


@pytest.mark.parametrize("name", ["third_moment", "third_cumulant"])
@pytest.mark.parametrize("neurons", [(2, 0, 1), (0, 0, 1), (2, 1, 2), (2, 2, 2)])
def test_third_order_in_every_order_and_tie(state, trains, name, neurons):
    found, seen = (getattr(x, name)(*neurons, max_lag=12.0) for x in (state, trains))
    first, second = np.meshgrid(found.lags, found.lags, indexing="ij")
    ties = (first == 0) | (second == 0) | (first == second)
    # Where few triples are expected, a standard error means little.
    error = seen.error * (state.third_moment(*neurons, max_lag=12.0).values > 5e3)
    for part in (ties, ~ties):
        assert rms_z(found.values[part], seen.values[part], error[part]) < 1.5
    assert abs(found.values[12, 12] - seen.values[12, 12]) < 4 * error[12, 12] + found.error


def test_overlapping_sources_give_a_network_with_the_joint_as_its_fixed_point():
    state = ll.solve(overlapping(), tol=1e-2)
    operator, joint = state.operator(), state.joint()
    assert isinstance(operator, KroneckerNetwork)
    stepped = operator.apply(joint, tol=1e-5)
    assert stepped.sum() == pytest.approx(1, abs=1e-10)
    assert (stepped - joint).norm() < 5e-3 * joint.norm()
    independent = joint.truncate(rank=1)
    assert (operator.apply(independent, tol=1e-5) - independent).norm() > 5e-2 * joint.norm()


@pytest.mark.parametrize(
    ("neurons", "times"),
    [((0, 1, 2, 0), (0, 0, 1, 9)), ((2, 1, 2, 1), (8, 0, 1, 12)), ((0, 1, 0, 2), (3, 3, 3, 3))],
)
def test_fourth_moment(state, record, neurons, times):
    pairs = zip(neurons, times, strict=True)
    together = np.all([record[0][n, t : STEPS - 12 + t] for n, t in pairs], axis=0)
    assert_close(state.moment(*neurons, times=times), *mean_and_error(np.mean, together * 1e12))


@pytest.mark.parametrize("neurons", [(0, 0), (0, 2), (0, 1, 2), (0, 0, 1)])
def test_count_cumulant_is_the_sum_over_lags(state, neurons):
    # The lagged cumulants come from stepping, and are checked above; this one from resolvents.
    lagged = state.covariance if len(neurons) == 2 else state.third_cumulant
    expected = lagged(*neurons, max_lag=120.0).values.sum() * 1e-3 ** (len(neurons) - 1)
    assert state.count_cumulant(*neurons) == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("i", range(3))
def test_one_neurons_third_count_cumulant_is_that_of_a_renewal_process(state, i):
    intervals = state.intervals(i, 1000.0)
    mean = intervals.times @ intervals.values
    second, third = ((intervals.times / mean - 1) ** k @ intervals.values for k in (2, 3))
    # The two terms nearly cancel, so the margin is relative to one of them.
    found = state.count_cumulant(i, i, i) * mean / 1000
    assert found == pytest.approx(3 * second**2 - third, abs=3e-3 * third)


def test_count_covariances_match_simulated_counts(state, record):
    def growth(spikes, neurons):
        # A window's cumulant is linear in its length plus a constant, which this drops.
        found = []
        for width in (30, 60):
            counts = spikes.reshape(3, -1, width, spikes.shape[-1]).sum(axis=2)
            centred = counts - counts.mean(axis=(1, 2), keepdims=True)
            found.append(np.prod(centred[list(neurons)], axis=0).mean())
        return (found[1] - found[0]) / 0.030

    for neurons in [(0, 1), (1, 1), (2, 1)]:
        seen = mean_and_error(lambda x, n=neurons: growth(x, n), record[0])
        assert_close(state.count_cumulant(*neurons), *seen)


@pytest.mark.parametrize("window", [1.0, 7.0, 100.0])
def test_counts_in_windows(state, trains, window):
    for i, j in [(0, 1), (1, 2), (2, 0)]:
        seen = trains.correlation(i, j, window)
        assert_close(state.correlation(i, j, window), seen, seen.error)
        seen = trains.fano_factor(i, window)
        assert_close(state.fano_factor(i, window), seen, seen.error)


@pytest.mark.parametrize("i", range(3))
def test_intervals(state, trains, i):
    found, seen = state.intervals(i, 50.0), trains.intervals(i, 50.0)
    np.testing.assert_allclose(found.times, seen.times)
    assert rms_z(found.values, seen.values, seen.error * (found.values > 1e-4)) < 1.5
    whole = state.intervals(i)
    assert whole.values.sum() == pytest.approx(1, abs=1e-3)
    assert 1000 / (whole.times @ whole.values) == pytest.approx(state.rates[i], rel=5e-3)


def test_conditional_rate(state, trains):
    found, seen = state.conditional_rate(1, 2, 30.0), trains.covariance(1, 2, 30.0)
    expected = seen.values / trains.rates[2] + trains.rates[1]
    assert rms_z(found.values, expected, seen.error / trains.rates[2]) < 1.4


def test_spectra_and_coherence_match_periodograms(state, record):
    frequencies = np.arange(10.0, 500.0, 10.0)
    taper = np.hanning(STEPS) / np.linalg.norm(np.hanning(STEPS))
    waves = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(STEPS)) / 1000) * taper
    first, second = (waves @ record[0][i] for i in (1, 2))
    cross, power = 1000 * first * second.conj(), 1000 * np.abs(first) ** 2

    def mean(x):
        return x.mean(axis=1)

    def coherence(a, b):
        return np.abs(mean(a * b.conj())) ** 2 / mean(np.abs(a) ** 2) / mean(np.abs(b) ** 2)

    assert rms_z(state.spectrum(1, 1, frequencies).values, *mean_and_error(mean, power)) < 1.4
    found = state.spectrum(1, 2, frequencies).values
    assert rms_z(found.real, *mean_and_error(mean, cross.real)) < 1.4
    assert rms_z(found.imag, *mean_and_error(mean, cross.imag)) < 1.4
    assert rms_z(-found.imag, *mean_and_error(mean, cross.imag)) > 3, "the sign must be visible"
    error = mean_and_error(coherence, first, second)[1]
    assert rms_z(state.coherence(1, 2, frequencies).values, coherence(first, second), error) < 1.4


@pytest.mark.parametrize(
    ("neurons", "given"), [((2,), None), ((1, 0), None), ((1,), 2), ((0,), 1), ((2, 0), 1)]
)
def test_densities(state, record, neurons, given):
    _, voltages, held, fired = record
    chosen = slice(None) if given is None else fired[given]
    density = state.density(*neurons, given=given, resolution=1.0)
    assert_density_matches(density, voltages[:, chosen], held[:, chosen])


@pytest.mark.parametrize(("neurons", "given"), [((1,), None), ((1,), 0), ((2, 1), None)])
def test_cumulative(state, record, neurons, given):
    _, voltages, held, fired = record
    chosen = slice(None) if given is None else fired[given]
    found = state.cumulative(*neurons, given=given, resolution=0.5)
    blur = np.random.default_rng(0).uniform(-0.25, 0.25, (4, *voltages.shape)).sum(axis=0)
    blurred = (voltages + blur * ~held)[:, chosen]
    axes = found.voltages if len(neurons) == 2 else [found.voltages]
    below = [
        blurred[n] <= np.append(points[:-1], np.inf)[:, None]
        for n, points in zip(neurons, axes, strict=True)
    ]
    seen = below[0].mean(axis=1) if len(axes) == 1 else 1.0 * below[0] @ below[1].T / len(blurred.T)
    # Kolmogorov's bound, widened for two dimensions; the mirror acts on the last two points.
    inner = (slice(-2),) * len(axes)
    assert np.abs(found.values - seen)[inner].max() < 2.2 / np.sqrt(len(blurred.T))
    assert found.values.flat[-1] == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("central", [False, True])
@pytest.mark.parametrize("neurons", [(1, 1), (0, 2), (0, 1, 2), (2, 2, 2), (1, 0, 1, 0)])
def test_voltage_moments(state, record, neurons, central):
    voltages = record[1] - central * record[1].mean(axis=1, keepdims=True)
    seen, error = mean_and_error(np.mean, np.prod(voltages[list(neurons)], axis=0))
    found = state.voltage_moment(*neurons, central=central)
    assert abs(found - seen) < 4 * error + found.error


def test_voltage_mean_and_correlation(state, record):
    assert_close(state.voltage_moment(1), *mean_and_error(np.mean, record[1][1]))
    seen = mean_and_error(lambda v: np.corrcoef(v)[0, 1], record[1])
    assert_close(state.voltage_correlation(0, 1), *seen)
