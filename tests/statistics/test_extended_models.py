"""Non-linear leaks, amplitude laws, conductances, correlated input and the floor."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from cases import CELL, assert_matches_simulation, paper_neurons, rms_z, slow
from scipy import integrate, stats

import lowrank_lif as ll
from lowrank_lif import LIF, MIP, Poisson, Population

BOTH = (0, 1)


def strongly_correlated(cells, *inputs):
    """A pair that shares 85 % of each input: (rate, weight), and perhaps a reversal."""
    sources = [
        Poisson(share * rate, weight, targets, *reversal)
        for rate, weight, *reversal in inputs
        for share, targets in ((0.85, BOTH), (0.15, 0), (0.15, 1))
    ]
    return Population(cells, sources)


EIF = ll.EIF(tau_m=10.0, v_rest=-65.0, v_t=-53.0, delta_t=2.0, v_th=-30.0, v_reset=-62.0, t_ref=2.0)
QIF = ll.QIF(tau_m=10.0, v_rest=-65.0, v_t=-50.0, v_th=20.0, v_reset=-70.0, t_ref=1.0)
PERFECT = ll.Neuron(drift=lambda v: 0.0, tau_m=10.0, v_th=15.0, v_reset=0.0)
CORTICAL = LIF(15.0, v_th=-52.0, v_reset=-62.0, t_ref=2.0, v_rest=-70.0)

PAIRS = {
    "EIF": Population.from_moments([EIF] * 2, mu=[10.0, 12.0], sigma=6.0, c=0.9, h=0.2),
    "QIF": Population.from_moments([QIF] * 2, mu=6.0, sigma=8.0, c=0.9, h=0.2),
    "perfect integrator": strongly_correlated([PERFECT] * 2, (9000.0, 0.3), (7000.0, -0.3)),
    "constant drive": strongly_correlated(
        [LIF(15.0, 15.0, 0.0, 1.0, drive=13.0)] * 2, (20000.0, 0.2), (20000.0, -0.2)
    ),
    "floor": Population.from_moments(
        [LIF(15.0, 15.0, 0.0, 1.0, v_min=-1.0)] * 2, mu=5.0, sigma=9.0, c=0.9, h=0.2
    ),
    "exponential amplitudes": strongly_correlated(
        [CELL] * 2, (1600.0, ll.Exponential(0.8)), (400.0, ll.Exponential(-1.0))
    ),
    "a table of amplitudes": strongly_correlated(
        [CELL] * 2, (4000.0, ll.Discrete([0.25, 1.1, -0.7], [0.6, 0.22, 0.18]))
    ),
    "log-normal amplitudes": strongly_correlated(
        [CELL] * 2, (3000.0, stats.lognorm(s=0.9, scale=0.3)), (1000.0, -0.5)
    ),
    "conductances": strongly_correlated(
        [CORTICAL] * 2, (9000.0, 0.005, 0.0), (2500.0, 0.02, -80.0)
    ),
    "conductances and currents": strongly_correlated(
        [CORTICAL] * 2, (6000.0, 0.4), (3000.0, stats.uniform(0.01, 0.03), -75.0)
    ),
    "MIP": Population([CELL] * 2, [MIP(8000.0, 0.3, BOTH, 0.85), MIP(2500.0, -0.5, BOTH, 0.85)]),
    "volleys": Population(
        [CELL] * 2,
        [
            Poisson.volleys(rate=60.0, weight=0.14, afferents=400, p_copy=0.1, targets=BOTH),
            Poisson(3500.0, 0.14, 0),
            Poisson(3500.0, 0.14, 1),
        ],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAIRS)
def test_pair_agrees_with_simulation(name):
    assert_matches_simulation(PAIRS[name], duration=5e5)


def test_a_linear_drift_equals_the_leaky_neuron():
    leaky = paper_neurons(c=0.7)
    cell = ll.Neuron(drift=lambda v: -v, tau_m=15.0, v_th=15.0, v_reset=0.0, t_ref=1.0)
    general, special = ll.solve(Population([cell] * 2, leaky.sources)), ll.solve(leaky)
    np.testing.assert_allclose(general.rates, special.rates, rtol=1e-6)
    expected = special.covariance(0, 1).values
    np.testing.assert_allclose(
        general.covariance(0, 1).values, expected, atol=1e-6 * expected.max()
    )


@pytest.mark.slow
def test_exponential_amplitudes_tend_to_the_richardson_swarbrick_rate():
    # Richardson & Swarbrick (2010), Phys. Rev. Lett. 105, 178102, for excitation alone.
    def integrand(x):
        return (1 - 5 * x) ** (20 * 0.1) * (np.exp(20 * x) / (1 - 5 * x) - 1) / x

    exact = 1000 / (20 * integrate.quad(integrand, 0, 1 / 5)[0])
    assert exact == pytest.approx(8.6687760498)
    neuron, source = LIF(20.0, 20.0, 0.0), Poisson(100.0, ll.Exponential(5.0), 0)
    misses = [
        ll.solve(Population([neuron], [source], dt), 1e-4).rates[0] / exact - 1
        for dt in (1, 0.1, 0.01)
    ]
    assert abs(misses[2]) < 0.2 * abs(misses[1]) < 0.04 * abs(misses[0])
    assert abs(misses[2]) < 5e-4


def test_mip_on_three_neurons_equals_its_seven_poisson_sources():
    cells, p = [CELL, LIF(12.0, 14.0, 0.0, 1.0), CELL], 0.6
    background = [Poisson(30000.0, -0.1, i) for i in range(3)]
    subsets = [subset for size in (1, 2, 3) for subset in combinations(range(3), size)]
    seven = [Poisson(33000.0 * p ** len(s) * (1 - p) ** (3 - len(s)), 0.2, s) for s in subsets]
    thinned = ll.solve(Population(cells, [MIP(33000.0, 0.2, (0, 1, 2), p), *background]))
    expanded = ll.solve(Population(cells, seven + background))
    np.testing.assert_allclose(thinned.rates, expanded.rates, rtol=1e-6)
    for statistic in (lambda s: s.covariance(0, 1), lambda s: s.third_cumulant(0, 1, 2, 5.0)):
        first, second = statistic(thinned), statistic(expanded)
        assert np.abs(first.values - second.values).max() <= first.error + second.error


@pytest.mark.slow
def test_mip_agrees_with_nest():
    population = Population([CELL] * 2, [MIP(1500.0, 1.0, BOTH, 0.8), Poisson(500.0, -0.5, BOTH)])
    state, run = ll.solve(population), ll.simulate(population, 1.5e5, seed=1, engine="nest")
    assert np.all(np.abs(state.rates - run.rates) < 4 * run.rates_error)
    solved, seen = state.covariance(0, 1, 3.0), run.covariance(0, 1, 3.0)
    assert rms_z(solved.values, seen.values, seen.error) < 1.5
    assert abs(solved.values[30] - seen.values[30]) < 4 * seen.error[30]


@pytest.mark.parametrize("inhibition", [1000.0, 1500.0])
def test_no_stationary_state_is_an_error(inhibition):
    with pytest.raises(ValueError, match=r"v_th=15\.0, .* no stationary state"):
        ll.solve(Population([PERFECT], [Poisson(1000.0, 0.5, 0), Poisson(inhibition, -0.5, 0)]))


def test_a_drift_that_fails_below_the_reset_is_an_error():
    def drift(v):
        return np.where(v > -8, -v, np.nan)

    with pytest.raises(ValueError, match="NaN"):
        cell = ll.Neuron(drift=drift, tau_m=10.0, v_th=15.0, v_reset=0.0)
        ll.solve(Population.from_moments([cell], mu=0.0, sigma=10.0))


@pytest.mark.parametrize(
    ("weight", "v_th", "up", "down", "drift"),
    [
        (0.5, 15.0, 0.08, 0.02, 0),
        slow(0.15, 15.0, 3.7, 3.5, 0),
        slow(0.15, 15.03, 3.7, 3.5, 0),
        slow(0.05, 15.0, 5.0, 5.4, 1),
    ],
)
def test_a_perfect_integrator_on_a_lattice_equals_the_exact_chain(weight, v_th, up, down, drift):
    """Events are counted a step, and the `drift` in sites a step."""
    sites = np.arange(-300, np.ceil(v_th / weight - 1e-9))
    moves = stats.skellam.pmf(sites[:, None] - sites - drift, up, down)
    steps = np.linalg.solve(np.eye(len(sites)) - moves.T, np.ones(len(sites)))[sites == 0]
    cell = replace(PERFECT, v_th=v_th, drive=100 * weight * drift)
    state = ll.solve(
        Population([cell], [Poisson(1e4 * up, weight, 0), Poisson(1e4 * down, -weight, 0)])
    )
    assert abs(state.rates - 1e4 / steps) <= state.rates_error


def lattice_pair(sites, shared, private):
    """The exact step of two perfect integrators; the last state is at 0, and has just fired."""
    jumps, size = np.arange(-9, 10), len(sites) + 1
    targets = np.clip(np.append(sites, 0) + jumps[:, None] - sites[0], 0, size - 1)
    moves = np.eye(size)[targets].swapaxes(1, 2)
    given = np.tensordot(stats.skellam.pmf(jumps - jumps[:, None], *private), moves, 1)
    chances = stats.skellam.pmf(jumps, *shared)
    step = np.einsum("s,sab,scd->acbd", chances, given, given, optimize=True)
    return step.reshape(size**2, -1) / step.reshape(size**2, -1).sum(axis=0)


@pytest.mark.parametrize(("v_th", "v_min"), [(15.0, None), (14.2, -6.0)])
def test_a_pair_of_perfect_integrators_on_a_coarse_lattice_equals_the_exact_chain(v_th, v_min):
    weight, shared, private = 1.5, (0.3, 0.2), (0.15, 0.1)
    sites = np.arange(-28 if v_min is None else v_min / weight, 10).astype(int)
    step, size = lattice_pair(sites, shared, private), len(sites) + 1
    system = np.eye(size**2) - step + 1 / size**2
    joint = np.linalg.solve(system, np.full(size**2, 1 / size**2))

    def centred(values):
        both = np.outer(values, np.ones(size)).ravel(), np.outer(np.ones(size), values).ravel()
        return [own - own @ joint for own in both]

    def over_all_lags(a, b):
        return 2 * a @ np.linalg.solve(system, b * joint) - a * b @ joint

    spikes, voltages = centred(np.eye(size)[-1]), centred(weight * np.append(sites, 0))
    groups = (shared, (0, 1)), (private, 0), (private, 1)
    sources = [
        Poisson(1e4 * rate, sign * weight, targets)
        for rates, targets in groups
        for rate, sign in zip(rates, (1, -1), strict=True)
    ]
    state = ll.solve(Population([replace(PERFECT, v_th=v_th, v_min=v_min)] * 2, sources))
    variance = voltages[0] ** 2 @ joint
    np.testing.assert_allclose(
        [
            state.correlation(0, 1),
            state.voltage_moment(0, 0, central=True),
            state.voltage_correlation(0, 1),
        ],
        [
            over_all_lags(*spikes) / over_all_lags(spikes[0], spikes[0]),
            variance,
            voltages[0] * voltages[1] @ joint / variance,
        ],
        rtol=1e-3,
    )
    # Halfway between two points, the distribution function is flat.
    below, own = state.cumulative(0, resolution=0.1), joint.reshape(size, size).sum(axis=1)
    found = np.interp(0.5 * weight, below.voltages, below.values)
    assert found == pytest.approx(own @ (np.append(sites, 0) <= 0), rel=1e-3)


def test_a_perfect_integrator_on_a_lattice_responds_to_a_source_but_not_to_its_drive():
    def solved(rate):
        return ll.solve(Population([PERFECT], [Poisson(rate, 0.6, 0), Poisson(1000.0, -0.6, 0)]))

    slope = (solved(2010.0).rates - solved(1990.0).rates) / 20
    np.testing.assert_allclose(solved(2000.0).susceptibility(0, [0.0], 0).values, slope, rtol=1e-3)
    with pytest.raises(ValueError, match="no smooth"):
        solved(2000.0).susceptibility(0, [0.0])


@pytest.mark.parametrize("v_th", [15.0, 15.03])
def test_a_perfect_integrators_distribution_ends_at_its_threshold(v_th):
    sources = [Poisson(5000.0, 0.15, 0), Poisson(2000.0, -0.15, 0)]
    state = ll.solve(Population([replace(PERFECT, v_th=v_th)], sources), 1e-2)
    found = state.cumulative(0, resolution=1.0)
    assert (found.voltages[-1], found.values[-1]) == pytest.approx((v_th, 1.0), abs=1e-9)
