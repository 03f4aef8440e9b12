"""Neurons and loops with two stable states, or with none.

Simulated rates are from long runs of `examples/benchmarks/adapting_runs.py`.
"""

import re
from dataclasses import replace

import numpy as np
import pytest
from cases import slow_except
from scipy.integrate import cumulative_trapezoid

import lowrank_lif as ll

CELL = ll.LIF(15.0, 15.0, 0.0, 2.0)
UPSWING = ll.EIF(tau_m=10.0, v_rest=0.0, v_t=15.0, delta_t=2.0, v_th=30.0, v_reset=22.0, t_ref=2.0)


def noise(neuron=0, up=0.4):
    return [ll.Poisson(1500.0, up, neuron), ll.Poisson(500.0, -0.5, neuron)]


def exciting_itself(tau, drive, dt):
    cell = replace(CELL, drive=drive, adaptation=ll.Adaptation(tau, -400.0 / tau))
    return ll.Population(cell, noise(), dt)


def under_white_noise(drive, tau, jump, sigma):
    cell = replace(CELL, drive=drive, adaptation=ll.Adaptation(tau, jump))
    return ll.Population(cell, ll.WhiteNoise(sigma, 0), 0.5)


def in_a_loop(count, drive, tau_syn, *links):
    cells = [replace(CELL, drive=drive, tau_syn=tau_syn)] * count
    sources = [source for k in range(count) for source in noise(k, 0.3)]
    return ll.Population(cells, sources, 1.0, [ll.Synapse(*link, delay=3.0) for link in links])


def simulated(population):
    return ll.simulate(population, 1e4, seed=1).rates


def solved(population):
    return ll.solve(population, 1e-2).rates


# Each population, and the rate (Hz) of its firing state. The other state fires at less than 1 Hz.
# From the upswing, a neuron fires in the first step after its two refractory ones.
TWO_STATES = {
    "slow self-excitation": (exciting_itself(1000.0, 4.2, 0.1), 218.0),
    "a reset on the upswing": (
        ll.Population(replace(UPSWING, adaptation=ll.Adaptation(10.0, 0.5)), noise(), 1.0),
        1000 / 3,
    ),
    "the same, with a filter": (
        ll.Population(replace(UPSWING, tau_syn=2.0), noise(), 1.0),
        1000 / 3,
    ),
    "a coupling, without input": (
        ll.Population(
            replace(CELL, drive=44.0, adaptation=ll.Adaptation(100.0, 0.0, 2.0)), (), 1.0
        ),
        76.9,
    ),
    "a slow autapse": (in_a_loop(1, 4.2, 50.0, (0, 0, 20.0)), 100.0),
    "a winner takes all": (in_a_loop(2, 20.0, 30.0, (0, 1, -25.0), (1, 0, -25.0)), 53.0),
}


@pytest.mark.parametrize("rates", [solved, simulated])
@pytest.mark.parametrize("name", slow_except(TWO_STATES, "a slow autapse"))
def test_both_states_are_named(name, rates):
    population, rate = TWO_STATES[name]
    with pytest.raises(ll.AccuracyError, match="two stable states") as refusal:
        rates(population)
    named = re.findall(r"one (?:firing at about (\S+) Hz|all but silent)", str(refusal.value))
    quiet, firing = sorted(float(x or 0.0) for x in named)
    assert quiet < 1.0 and firing == pytest.approx(rate, rel=0.1)


@pytest.mark.parametrize("sources", [(), ll.WhiteNoise(1.0, 0)], ids=["no input", "weak noise"])
def test_a_voltage_alone_can_fire_from_the_upswing_or_rest(sources):
    with pytest.raises(ValueError, match=r"two stable states.*firing from its reset") as refusal:
        solved(ll.Population(replace(UPSWING, drive=5.0), sources))
    assert re.search(r"rest\w* \w+ (4\.[6-9]|5\.0)", str(refusal.value))


@pytest.mark.slow
def test_noise_that_connects_those_two_gives_the_mean_passage_time():
    cell, sigma, v = replace(UPSWING, drive=5.0), 3.5, np.linspace(-20.0, 30.0, 500_001)
    potential = 2 * cumulative_trapezoid(cell._drift(v), v, initial=0) / sigma**2
    inner = np.exp(np.logaddexp.accumulate(potential) - potential)
    time = 2 * cell.tau_m * inner[v >= cell.v_reset].sum() * (np.diff(v)[0] / sigma) ** 2
    rate = solved(ll.Population(cell, ll.WhiteNoise(sigma, 0), dt=0))[0]
    assert rate == pytest.approx(1000 / (cell.t_ref + time), rel=1e-2)


def test_a_warm_up_of_ones_own_records_the_state_after_the_reset():
    population, rate = TWO_STATES["a reset on the upswing"]
    assert ll.simulate(population, 1e3, warm_up=100.0).rates[0] == pytest.approx(rate, rel=0.1)


@pytest.mark.slow
def test_evolve_follows_either_state_but_has_no_stationary_start():
    population, rate = TWO_STATES["a reset on the upswing"]
    quiet, firing = (ll.evolve([(population, 40.0)], start=v, tol=0.05).rates for v in (5.0, 22.0))
    assert quiet.values.max() < 1.0 and firing.values.mean() == pytest.approx(rate, rel=0.1)
    with pytest.raises(ll.AccuracyError, match="two stable states"):
        _ = ll.evolve([(population, 40.0)], tol=0.05).rates


# Each population, and its simulated rate (Hz) with the standard error.
ONE_STATIONARY_STATE = {
    "it leaves the quiet state for good": (exciting_itself(200.0, 4.5, 0.5), 199.33, 0.04),
    "it switches every few minutes": (under_white_noise(9.0, 40.0, -7.2, 2.5), 87.0, 1.4),
    "it fires for seconds, if ever": (under_white_noise(6.0, 40.0, -7.6, 3.5), 0.1019, 0.0017),
    "its rare spikes excite it": (under_white_noise(8.0, 20.0, -11.0, 2.0), 4.4e-4, 3e-5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ONE_STATIONARY_STATE)
def test_a_second_state_that_does_not_last_is_weighed(name):
    population, rate, error = ONE_STATIONARY_STATE[name]
    assert abs(solved(population)[0] - rate) < 3 * error + 1e-2 * rate


@pytest.mark.slow
def test_the_warm_up_waits_until_a_brief_state_is_left():
    assert simulated(exciting_itself(50.0, 4.0, 1.0))[0] == pytest.approx(170.5, rel=0.01)


@pytest.mark.slow
def test_the_error_covers_fast_firing_that_locks_to_whole_steps():
    adaptation = ll.Adaptation(54.3, -8.41)
    cell = ll.EIF(17.2, 0.0, 15.0, 2.82, 30.0, 5.7, 1.0, drive=13.93, adaptation=adaptation)
    state = ll.solve(ll.Population(cell, [ll.Poisson(350.0, w, 0) for w in (0.224, -0.224)]))
    with pytest.warns(ll.AccuracyWarning, match="vary by less than a step"):
        assert abs(state.rates[0] - 252.32) < state.rates_error[0]


def test_a_slow_approach_to_one_rest_is_no_second_state():
    cell = replace(CELL, drive=-0.8, adaptation=ll.Adaptation(150.0, -0.5, -0.99))
    assert solved(ll.Population(cell, (), 0.5))[0] == 0


RUNNING_AWAY = {
    "a leak": replace(CELL, drive=-1.0, adaptation=ll.Adaptation(100.0, 1.0, -2.0)),
    "an upswing": replace(
        UPSWING, v_reset=5.0, drive=20.0, adaptation=ll.Adaptation(50.0, 2.0, -1.2)
    ),
    "no leak": ll.Neuron(lambda v: 5.0, 10.0, 15.0, 0.0, adaptation=ll.Adaptation(50.0, 1.0, -0.1)),
}


@pytest.mark.parametrize("rates", [solved, simulated])
@pytest.mark.parametrize("name", RUNNING_AWAY)
def test_a_coupling_that_outweighs_the_leak_is_refused(name, rates):
    sources = [ll.Poisson(4000.0, weight, 0) for weight in (0.2, -0.2)]
    with pytest.raises(ValueError, match="wanders off downward"):
        rates(ll.Population(RUNNING_AWAY[name], sources))


def test_a_stored_state_of_such_a_neuron_still_opens(tmp_path):
    population = ll.Population(RUNNING_AWAY["a leak"], noise())
    ll.State(population, 1e-3, None, None, None).save(tmp_path / "state")  # as 1ccdcaa allowed
    with pytest.warns(ll.AccuracyWarning, match="mean nothing.*wanders off"):
        state = ll.load(tmp_path / "state")
    assert state.population == population
    with pytest.raises(ValueError, match="wanders off"):
        _ = state.rates


@pytest.mark.slow
def test_a_conductance_adds_to_the_leak_that_holds_a_coupling():
    cell = replace(CELL, adaptation=ll.Adaptation(20.0, 2.0, -1.2))
    population = ll.Population(cell, ll.Poisson(2000.0, 0.04, 0, reversal=14.0), 0.5)
    run = ll.simulate(population, 1e5, seed=1, trials=100)
    assert abs(solved(population)[0] - run.rates[0]) < 4 * run.rates_error[0] + 1e-2 * run.rates[0]


@pytest.mark.slow
def test_a_neuron_that_its_coupling_holds_at_the_floor_is_silent():
    adaptation = ll.Adaptation(47.0, 2.9, -0.6)
    cell = ll.Neuron(lambda v: -9.0, 10.0, 15.0, 5.0, 1.0, v_min=-15.0, adaptation=adaptation)
    sources = [ll.Poisson(360.0, weight, 0) for weight in (0.32, -0.32)]
    assert np.all(solved(ll.Population(cell, sources)) == 0.0)
