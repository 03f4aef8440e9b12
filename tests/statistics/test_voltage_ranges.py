"""The range of a mesh follows the voltage: rare large jumps, further wells, and no threshold."""

import json
from math import comb, exp, expm1, factorial, inf

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import lowrank_lif as ll

TAU = 10.0
CELL = ll.LIF(TAU, 15.0, 0.0, 2.0)
RARE = [(2000.0, 0.05), (0.001, -15.0)]
DENSE = [(1e4, 0.12)]


def free(v_th=inf, **fields):
    return ll.LIF(TAU, v_th, -70.0, 2.0, v_rest=-70.0, **fields)


def alone(cell, events, dt=0.1):
    return ll.Population([cell], [ll.Poisson(*each, 0) for each in events], dt=dt)


def pair(cell, shared, private):
    groups = [((0, 1), shared), (0, private), (1, private)]
    return ll.Population([cell] * 2, [ll.Poisson(*x, to) for to, own in groups for x in own])


def cumulant(events, order, dt=0.1):
    """Campbell's sum for a leaky voltage without threshold."""

    def raw(w):
        return w.mean**order * factorial(order) if isinstance(w, ll.Exponential) else w**order

    time = dt / -expm1(-order * dt / TAU) if dt else TAU / order
    return time * sum(rate / 1000 * raw(weight) for rate, weight in events)


def central_moment(events, order, dt=0.1):
    found = [1.0, 0.0]
    for n in range(2, order + 1):
        terms = (
            comb(n - 1, k - 1) * cumulant(events, k, dt) * found[n - k] for k in range(2, n + 1)
        )
        found.append(sum(terms))
    return found[order]


def filtered_variance(events, tau_syn):
    times = 0.1 * np.arange(1, 3000)
    response = TAU / (TAU - tau_syn) * (np.exp(-times / TAU) - np.exp(-times / tau_syn))
    return sum(rate / 1e4 * weight**2 for rate, weight in events) * response @ response


def mean_and_variance(density):
    spacing = density.voltages[1] - density.voltages[0]
    mean = spacing * density.values @ density.voltages
    return mean, spacing * density.values @ (density.voltages - mean) ** 2 - spacing**2 / 3


@pytest.mark.parametrize(
    ("cell", "events", "order", "dt"),
    [
        (CELL, RARE, 2, 0.1),
        (CELL, RARE, 8, 0.1),
        (CELL, RARE, 4, 0.0),
        (CELL, [(2000.0, 0.05), (1e-6, -15.0)], 3, 0.1),
        (CELL, [(2000.0, 0.05), (0.01, ll.Exponential(-5.0))], 4, 0.1),
        (free(1e12), DENSE, 2, 0.1),
        (free(), DENSE, 4, 0.1),
        (free(), DENSE, 2, 0.0),
        (free(), [(2000.0, 0.05), (0.001, 15.0)], 4, 0.1),
    ],
)
def test_moments_are_campbells(cell, events, order, dt):
    found = ll.solve(alone(cell, events, dt)).voltage_moment(*[0] * order, central=True)
    expected = central_moment(events, order, dt)
    assert abs(found - expected) <= found.error <= 1e-3 * abs(expected)


@pytest.mark.parametrize(
    ("cell", "shared"), [(CELL, [(200.0, 0.05), (0.001, -15.0)]), (free(), [(3000.0, 0.12)])]
)
def test_a_covariance_is_campbells_sum_of_the_shared_events(cell, shared):
    state = ll.solve(pair(cell, shared, [(1800.0, 0.05)]))
    assert state.voltage_moment(0, 1, central=True) == pytest.approx(cumulant(shared, 2), rel=1e-3)


@pytest.mark.parametrize("v_th", [-50.0, inf])
def test_a_rare_large_conductance(v_th):
    (rate, fraction, reversal), (events, jump) = (1e-7, 0.7, -95.0), (0.2, 0.05)
    decay = exp(-0.1 / TAU)
    pull, gains = (
        (1 - decay) * (-70 - reversal),
        np.exp(-rate * (1 - (1 - fraction) ** np.arange(3))),
    )
    # The first two moments of V − reversal follow a closed recursion.
    mean = (gains[1] * pull + events * jump) / (1 - gains[1] * decay)
    square = gains[2] * (2 * decay * pull * mean + pull**2) + events * (1 + events) * jump**2
    square += 2 * gains[1] * (decay * mean + pull) * events * jump
    expected = square / (1 - gains[2] * decay**2) - mean**2
    sources = [ll.Poisson(1e4 * rate, fraction, 0, reversal), ll.Poisson(1e4 * events, jump, 0)]
    found = ll.solve(ll.Population([free(v_th)], sources)).voltage_moment(0, 0, central=True)
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_a_moment_from_beyond_the_resolved_tail_is_owned_up_to():
    state = ll.solve(alone(free(), [(1000.0, stats.pareto(3.5, scale=0.2))]))
    with pytest.warns(ll.AccuracyWarning, match="too rare"):
        third = state.voltage_moment(0, 0, 0, central=True)
    assert abs(third - 0.1 * 7 * 0.2**3 / -expm1(-0.03)) <= 1.1 * third.error
    with pytest.raises(ll.AccuracyError, match="may be infinite"):
        state.voltage_moment(0, 0, 0, 0, central=True)


@pytest.mark.parametrize("v_th", [1e12, inf])
def test_a_free_membrane_has_a_density_and_no_spikes(v_th):
    state = ll.solve(alone(free(v_th), DENSE))
    expected = cumulant(DENSE, 1) - 70, cumulant(DENSE, 2)
    assert mean_and_variance(state.density(0)) == pytest.approx(expected, rel=1e-3)
    assert state.rates[0] == 0
    with pytest.raises(ValueError, match="never fires"):
        state.intervals(0)


def test_a_free_membrane_with_a_filter():
    found = ll.solve(alone(free(tau_syn=2.0), DENSE)).voltage_moment(0, 0, central=True)
    assert found == pytest.approx(filtered_variance(DENSE, 2.0), rel=1e-3)


@pytest.mark.slow
def test_a_free_membrane_evolves():
    found = ll.evolve([(alone(free(), DENSE), TAU)], start=-70.0).density(0, time=TAU)
    expected = cumulant(DENSE, 1) * -expm1(-1) - 70, cumulant(DENSE, 2) * -expm1(-2)
    assert mean_and_variance(found) == pytest.approx(expected, rel=1e-3)


def test_an_infinite_threshold_is_stored(tmp_path):
    population = alone(free(), DENSE)
    assert json.loads(text := population.to_json())["neurons"][0]["v_th"] == "inf"
    assert ll.Population.from_json(text) == population
    ll.solve(population).save(tmp_path / "state.npz")
    assert ll.load(tmp_path / "state.npz").population == population
    assert ll.LIF.from_nest({"V_th": inf}).v_th == inf


def test_an_upstroke_needs_a_finite_threshold():
    with pytest.raises(ValueError, match="finite"):
        ll.QIF(TAU, 0.0, 10.0, inf, 0.0)


def two_wells(low, barrier, high):
    return lambda v: -(v - low) * (v - barrier) * (v - high) / ((high - low) * (high - barrier))


def under_noise(drift, v_th, sigma):
    return ll.Population([ll.Neuron(drift, TAU, v_th, 0.0)], [ll.WhiteNoise(sigma, 0)], dt=0)


@pytest.mark.parametrize(
    ("drift", "v_th", "sigma"),
    [(two_wells(-36, -15, 5), 12.0, 2.7), (two_wells(-20, -6, 8.5), 1e12, 2)],
)
def test_a_second_well_gets_its_share(drift, v_th, sigma):
    voltages = np.linspace(-60.0, min(v_th, 30.0), 100_001)
    potential = -2 * cumulative_trapezoid(drift(voltages), voltages, initial=0) / sigma**2
    density = np.exp(-(potential := potential - potential.min()))
    if v_th < 1e3:  # the stationary solution of the Fokker–Planck equation, with its flux
        source = np.exp(np.where(voltages >= 0, potential, -inf))
        density *= np.cumsum(source[::-1])[::-1]
    found = ll.solve(under_noise(drift, v_th, sigma)).voltage_moment(0)
    assert found == pytest.approx(density @ voltages / density.sum(), rel=1e-3)


@pytest.mark.parametrize("v_th", [10.0, 1e12])
def test_wells_that_noise_does_not_connect_are_named(v_th):
    with pytest.raises(ValueError, match=r"two stable states, near 5 and -4[45]"):
        ll.solve(under_noise(two_wells(-45, -15, 5), v_th, 1.0))


def test_a_neuron_that_keeps_itself_firing_comes_to_rest_in_the_end():
    voltages, step = np.linspace(-80.0, -20.0, 200_001, retstep=True)
    drift = (voltages + 65) * (voltages + 50) / 15
    potential = 2 * cumulative_trapezoid(drift, voltages, initial=0) / 1.5**2
    inner = np.logaddexp.accumulate(potential) - potential
    passage = 2 * TAU / 1.5**2 * step**2 * np.exp(inner[voltages >= -45]).sum()
    cell = ll.QIF(tau_m=TAU, v_rest=-65.0, v_t=-50.0, v_th=0.0, v_reset=-45.0, t_ref=2.0)
    found = ll.solve(ll.Population([cell], [ll.WhiteNoise(1.5, 0)], dt=0), tol=1e-2).rates[0]
    assert found == pytest.approx(1000 / passage, rel=1e-2)


@pytest.mark.slow
def test_a_deep_well_that_is_soon_entered_is_the_only_state():
    cell = ll.EIF(tau_m=TAU, v_rest=-65.0, v_t=-50.0, delta_t=2.0, v_th=-30.0, v_reset=-44.0)
    state = ll.solve(ll.Population([cell], [ll.WhiteNoise(2.0, 0)], dt=0), tol=1e-2)
    assert state.voltage_moment(0) == pytest.approx(-65.0, abs=0.05)


@pytest.mark.slow
def test_such_wells_do_not_stop_an_evolution_from_one_of_them():
    cell = ll.Neuron(two_wells(-45, -15, 5), TAU, 10.0, 0.0)
    population = ll.Population([cell], [ll.WhiteNoise(1.0, 0)], dt=0.5)
    found = ll.evolve([(population, 100.0)], start=5.0, tol=1e-2).density(0, time=100.0)
    assert mean_and_variance(found)[0] == pytest.approx(5.0, abs=0.1)


def test_a_free_membrane_behind_a_synapse():
    sources = [ll.Poisson(1e4, 0.16, 0), ll.Poisson(*DENSE[0], 1)]
    state = ll.solve(ll.Population([CELL, free()], sources, synapses=[ll.Synapse(0, 1, 1.0, 1.0)]))
    expected = cumulant([*DENSE, (state.rates[0], 1.0)], 1)
    assert state.voltage_moment(1) + 70 == pytest.approx(expected, rel=1e-3)


def test_a_rare_large_jump_through_a_filter():
    found = ll.solve(alone(ll.LIF(TAU, 15.0, 0.0, tau_syn=2.0), RARE))
    expected = filtered_variance(RARE, 2.0)
    assert found.voltage_moment(0, 0, central=True) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("cell", [free(), ll.Neuron(lambda v: -70 - v, TAU, inf, -70.0)])
def test_a_free_membrane_is_simulated(cell):
    mean, variance = mean_and_variance(ll.simulate(alone(cell, DENSE), 2e3, seed=1).density(0))
    assert mean == pytest.approx(cumulant(DENSE, 1) - 70, abs=0.4)
    assert variance == pytest.approx(cumulant(DENSE, 2), rel=0.4)


def test_without_leak_and_threshold_it_only_evolves():
    population = ll.Population([ll.Neuron(lambda v: 0, TAU, inf, 0.0)], [ll.WhiteNoise(1, 0, 2)])
    with pytest.raises(ValueError, match="wanders off upward"):
        ll.solve(population)
    found = ll.evolve([(population, TAU)], start=0.0, tol=1e-2).density(0, time=TAU)
    assert mean_and_variance(found) == pytest.approx((2.0, 1.0), rel=1e-2)


def test_a_ceiling_does_not_decide_which_conductance_excites():
    def variance(tau_syn):  # the conductance pulls above the ceiling, but is inhibitory
        cell = ll.EIF(TAU, -70.0, -50.0, 1.0, 0.0, -70.0, tau_syn=tau_syn)
        state = ll.solve(ll.Population([cell], [ll.Poisson(500.0, 0.002, 0, -52.0)]), 1e-2)
        return state.voltage_moment(0, 0, central=True)

    assert variance((2.0, 8.0)) == pytest.approx(variance(8.0), rel=1e-6)
