"""White noise in steps: its description, and the solver against the simulator and closed forms."""

from dataclasses import replace

import numpy as np
import pint
import pytest
from cases import CELL, assert_matches_simulation, paper_neurons, slow, slow_except
from hypothesis import given
from hypothesis import strategies as st

import lowrank_lif as ll
from lowrank_lif import testing

MATRIX = np.array([[1.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 1.0]])
ONE_FACTOR = np.array([[1.0, 0.4, -0.2], [0.4, 1.0, -0.3], [-0.2, -0.3, 1.0]])
# It never fires, so its voltage is Gaussian.
FREE = ll.LIF(tau_m=10.0, v_th=40.0, v_reset=0.0)


def white(cells, c=0.5, dt=0.5, mu=12.0, sigma=5.0):
    return ll.Population.from_moments(cells, mu, sigma, c, h=0, dt=dt)


def input_covariance(population):
    loadings = np.zeros((len(population.sources), len(population)))
    for row, source in zip(loadings, population.sources, strict=True):
        row[list(source.targets)] = source.sigma
    return loadings.T @ loadings


@given(st.integers(1, 6), st.integers(1, 7), st.integers(0, 1000))
def test_any_correlation_matrix_is_kept(count, rank, seed):
    rng = np.random.default_rng(seed)
    units = rng.normal(size=(count, rank))
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    mu, sigma, c = rng.uniform(-5, 30, count), rng.uniform(0.1, 8, count), units @ units.T
    population = white([CELL] * count, c, mu=mu, sigma=sigma)
    assert input_covariance(population) == pytest.approx(c * np.outer(sigma, sigma), abs=1e-8)
    assert np.allclose([population.mu, population.sigma], [mu, sigma])
    assert ll.Population.from_json(population.to_json()) == population


@pytest.mark.parametrize(("count", "c"), [(2, -1.0), (2, -0.4), (3, -0.5), (2, 0.0), (3, 1.0)])
def test_one_number_is_every_pairs(count, c):
    expected = 25 * np.where(np.eye(count), 1.0, c)
    assert input_covariance(white([CELL] * count, c)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: white([CELL] * 3, -0.6), "the least is -0.5"),
        (lambda: white([CELL] * 2, MATRIX), "2 × 2"),
        (lambda: white([CELL] * 2, [[1, 0.5], [0.2, 1]]), "symmetric"),
        (lambda: white([CELL] * 3, [[1, 0.9, 0], [0.9, 1, 0.9], [0, 0.9, 1]]), "eigenvalue"),
        (lambda: paper_neurons(c=-0.2), "h=0 for white noise"),
        (lambda: paper_neurons(3, c=MATRIX), "h=0 for white noise"),
        (lambda: paper_neurons(mu=20.0, sigma=1.0), "h=0 for white noise"),
        (lambda: ll.WhiteNoise([1.0, 2.0], 0), "one a target"),
        (lambda: ll.WhiteNoise(np.nan, 0), "finite"),
        (lambda: ll.Population([CELL], [ll.WhiteNoise(1.0, 1)]), "does not exist"),
        (
            lambda: ll.Population(ll.MarkovNeuron(lambda _: np.eye(1), 0), ll.WhiteNoise(1, 0)),
            "tau_m",
        ),
        (lambda: ll.simulate(white([CELL]), 10.0, engine="nest"), "white noise"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_units_are_converted():
    volt = pint.UnitRegistry().V
    assert ll.WhiteNoise([0.5, -0.25] * volt, (0, 1), 1 * volt) == ll.WhiteNoise(
        (500, -250), [0, 1], 1000
    )


@pytest.mark.parametrize("c", [slow(MATRIX), ONE_FACTOR], ids=["two draws", "one draw"])
def test_free_voltages_have_the_covariance_of_their_input(c):
    # The last one's threshold is within reach, but its probability of firing is round-off.
    cells = [replace(FREE, tau_m=tau, v_th=42.0) for tau in (10.0, 14.0, 20.0)]
    state, ratios = ll.solve(white(cells, c, sigma=[3, 4, 5]), 3e-3), 0.5 / np.array([10, 14, 20])
    spreads = np.array([3, 4, 5]) * np.sqrt(ratios)
    right = c * np.outer(spreads, spreads) / -np.expm1(-np.add.outer(ratios, ratios))
    means = 12 * ratios / -np.expm1(-ratios)
    assert state.voltage_moment(0) == pytest.approx(means[0], rel=1e-3)
    assert state.voltage_moment(0, 2, central=True) == pytest.approx(right[0, 2], rel=5e-3)
    # The mean product of all three holds each pair's covariance, in the system of all three.
    pairs = means @ right[[1, 0, 0], [2, 2, 1]]
    assert state.voltage_moment(0, 1, 2) - means.prod() == pytest.approx(pairs, abs=0.3)
    assert abs(pairs) > 3


@pytest.mark.parametrize("h", [0.0, 0.05])
def test_the_foot_of_the_mesh_does_not_bias_a_variance_on_short_steps(h):
    population = ll.Population.from_moments([ll.LIF(15.0, 25.0, 0.0)], -2.0, 5.0, h=h, dt=0.025)
    right = 25 / 600 / -np.expm1(-2 / 600)
    found = ll.solve(population, 1e-2).voltage_moment(0, 0, central=True)
    assert found == pytest.approx(right, rel=1e-3)


def test_it_is_the_limit_of_small_jumps():
    limit, jumps = (ll.solve(paper_neurons(h=h)) for h in (0, 0.02))
    assert limit.rates == pytest.approx(jumps.rates, rel=1e-3)
    assert limit.correlation(0, 1) == pytest.approx(jumps.correlation(0, 1), rel=1e-3)


SHARED = [ll.WhiteNoise((3.0, -4.0), (0, 1), mu=(8.0, 10.0)), ll.WhiteNoise(2.0, 0)]
SIMULATED = {
    "negative": white([CELL, replace(CELL, tau_m=10.0)], -0.7),
    "beside jumps": ll.Population([CELL] * 2, [*SHARED, ll.Poisson(150.0, 2.0, (0, 1))], 0.5),
    "EIF and floor": white([ll.EIF(10, 0, 12, 2, 30, 0, 2), replace(CELL, v_min=-1.0)]),
    "exponential": white([replace(CELL, tau_syn=3.0)] * 2),
    "half filtered": white([replace(CELL, tau_syn=(3.0, 0.0)), CELL], -0.6),
    "adapting": white([replace(CELL, adaptation=ll.Adaptation(50.0, 2.0))] * 2, mu=16.0),
    "synapse": replace(white([CELL] * 2), synapses=[ll.Synapse(0, 1, 2.0, 1.5)]),
}


@pytest.mark.parametrize("name", slow_except(SIMULATED, "negative", "beside jumps"))
def test_it_matches_a_simulation(name):
    assert_matches_simulation(SIMULATED[name], 1e6)


@pytest.mark.parametrize("psc", ["exp", "alpha"])
def test_a_filtered_mean_without_noise_is_a_drive(psc):
    jumps = [ll.Poisson(900.0, -1.0, 0)]
    filtered = replace(CELL, tau_syn=(0.6, 0.0), psc=psc)
    found = ll.solve(ll.Population([filtered], [ll.WhiteNoise(0.0, 0, mu=28.0), *jumps]), 1e-2)
    right = ll.solve(ll.Population([replace(CELL, drive=28.0)], jumps), 1e-2)
    assert found.rates == pytest.approx(right.rates, rel=1e-2)


@pytest.mark.slow
def test_two_filters_take_half_of_the_variance_each():
    cell = replace(FREE, tau_syn=(2.0, 8.0))
    state = ll.solve(white([cell], dt=0.25), 1e-2)
    variance = sum(25 / 4 * 10 / (10 + tau) for tau in cell.tau_syn)
    assert state.voltage_moment(0, 0, central=True) == pytest.approx(variance, rel=1e-2)
    assert state.voltage_moment(0) == pytest.approx(12.0, rel=1e-2)


def test_probability_is_conserved():
    state = ll.solve(white([CELL] * 3, MATRIX), 1e-2)
    testing.check_conserves_probability(state.operator())
    testing.check_marginal(state.joint(), state.joint(0, 2), modes=[0, 2], tol=1e-2)


def test_equal_neurons_with_other_means_are_no_copies():
    sources = [ll.WhiteNoise(5.0, (0, 1), mu=(12.0, 6.0))]
    rates = ll.solve(ll.Population([CELL] * 2, sources, 0.5), 1e-2).rates
    assert rates == pytest.approx([ll.solve(white([CELL], mu=mu)).rates[0] for mu in (12, 6)], 1e-2)


def test_an_evolution_ends_in_the_stationary_state():
    population = white([CELL])
    rates = ll.evolve([(population, 300.0)], start=5.0).rates.values
    assert rates[0, -1] == pytest.approx(ll.solve(population).rates[0], rel=2e-3)
