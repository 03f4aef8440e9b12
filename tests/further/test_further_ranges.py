"""Adapting neurons whose variables go to unusual places, against the rates of long simulations."""

import pytest
from cases import slow_except

import lowrank_lif as ll
from lowrank_lif.convergence.engine import Engine
from lowrank_lif.neuron.level import Detail, Level

# Each neuron; the size (mV) and rate (Hz) of its jumps of either sign; its simulated rate (Hz) and
# that rate's standard error.
SIMULATED = {
    "a jump far wider than the noise": (
        ll.LIF(5.04, 10.9, 1.7, 2.0, drive=19.6, adaptation=ll.Adaptation(166.0, 18.1, -0.19)),
        (0.5, 1766.7),
        (6.0827, 0.001),
    ),
    "held at threshold by its coupling": (
        ll.LIF(14.0, 16.8, 5.7, 2.0, drive=56.0, adaptation=ll.Adaptation(305.0, 0.275, 3.27)),
        (0.1, 20915.7),
        (8.37, 0.03),
    ),
    "bursts far beyond its spread": (
        ll.EIF(15.9, 0.0, 14.4, 0.682, 34.4, 17.1, drive=9.9, adaptation=ll.Adaptation(9.08, 1.0)),
        (0.5, 2850.0),
        (97.95, 0.68),
    ),
    "noise takes it back from the upswing": (
        ll.EIF(
            15.1, 0.0, 14.2, 0.507, 34.2, 16.5, drive=10.1, adaptation=ll.Adaptation(7.19, 0, 0.052)
        ),
        (0.1, 310272.8),
        (545.5, 1.8),
    ),
}
# Firing patterns of Naud et al. (2008), and their rates (Hz) in NEST under noise of 3 mV.
KEYS = "C_m", "g_L", "E_L", "a", "tau_w", "b", "V_reset", "I_e", "V_peak"
PATTERNS = {
    "initial burst": ((130, 18, -58, 4, 150, 120, -50, 400, 0), 16.78),
    "irregular": ((100, 12, -60, -11, 130, 30, -48, 160, -30), 44.18),
}


@pytest.mark.parametrize("name", slow_except(SIMULATED, "a jump far wider than the noise"))
def test_the_rate_is_the_simulated_one(name):
    cell, (size, events), (rate, error) = SIMULATED[name]
    noise = [ll.Poisson(events, weight, 0) for weight in (size, -size)]
    found = ll.solve(ll.Population(cell, noise), 3e-3).rates[0]
    assert abs(found - rate) < 3 * error + 3e-3 * rate


@pytest.mark.parametrize("name", slow_except(PATTERNS, "irregular"))
def test_adex_fires_as_in_nest_with_a_high_peak_or_a_negative_coupling(name):
    values, rate = PATTERNS[name]
    cell = ll.EIF.from_nest(dict(zip(KEYS, values, strict=True), V_th=-50.0, Delta_T=2.0))
    population = ll.Population.from_moments([cell], mu=0.0, sigma=3.0, c=0.0, h=0.3)
    assert ll.solve(population, 1e-2).rates[0] == pytest.approx(rate, rel=1.5e-2)


def poisson_driven(cell, *sources):
    return ll.Population(cell, [ll.Poisson(rate, weight, 0) for rate, weight in sources])


# Its spikes are rebounds from rare, large inhibition, which takes the adaptation far down.
REBOUNDS = poisson_driven(
    ll.LIF(10.0, 15.0, 5.0, 2.0, drive=32.0, adaptation=ll.Adaptation(30.0, 1.0, 2.0)),
    *[(1000, 0.5), (1000, -0.5), (2, -15.0)],
)
# It fires rare bursts, which go on until the adaptation is far above its usual values.
RARE_BURSTS = poisson_driven(
    ll.EIF(10.0, 0.0, 14.0, 0.5, 30.0, 16.0, drive=7.0, adaptation=ll.Adaptation(50.0, 0.5)),
    *[(1200, 0.7), (1200, -0.7)],
)
FILTERED = poisson_driven(ll.LIF(10.0, 15.0, 5.0, 2.0, tau_syn=5.0), (2000, 1.0), (400, -2.0))


@pytest.mark.parametrize(
    ("population", "level"),
    [
        (REBOUNDS, Level(6e-4)),
        (FILTERED, Level(6e-4, widenings=-2)),  # its usual ranges leave nothing to measure
        (REBOUNDS, Level(6e-4, None, Detail(power=4))),
    ],
)
def test_the_range_error_is_what_longer_ranges_change(population, level):
    def statistic(chain):
        if not (power := level.detail.power):
            return chain.rate
        values, masses = chain.observable("adaptation").values, chain.stationary
        return masses @ (values - masses @ values) ** power

    short, long = map(Engine(population, None).neuron(0).chain, (level, level.wider().wider()))
    change = abs(statistic(short) / statistic(long) - 1)
    assert 0.3 * change < short.range_error < 3 * change
    assert long.range_error < 0.1 * short.range_error


def test_a_rate_is_solved_on_ranges_that_hold_rebounds():
    right = Engine(REBOUNDS, None).neuron(0).chain(Level(1.5e-4, widenings=2))
    assert right.range_error < 1e-5
    assert ll.solve(REBOUNDS, 2e-3).rates[0] == pytest.approx(1e4 * right.rate, rel=2e-3)


@pytest.mark.slow
def test_the_range_of_the_adaptation_holds_rare_bursts():
    # 3.96 ± 0.10 Hz in a simulation of 6,000 s. A range around its usual values gives over 6 Hz.
    assert ll.solve(RARE_BURSTS, 1e-2).rates[0] == pytest.approx(3.96, abs=0.3)
