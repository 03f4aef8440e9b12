"""Populations and comparisons that several test files share."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import lowrank_lif as ll

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
CELL = ll.LIF(tau_m=15.0, v_th=15.0, v_reset=0.0, t_ref=1.0)
SHOT_NOISE = ll.Population(
    [ll.LIF(20.0, 20.0, 0.0, 2.0)], [ll.Poisson(100.0, ll.Exponential(5.0), 0)], 0
)
PAIRS = ["pair_c03", "pair_c09", "pair_mu", "pair_vth"]


def slow(*values):
    """A parameter set that is left to CI."""
    return pytest.param(*values, marks=pytest.mark.slow)


def slow_except(names, *quick):
    """Leave all of these parameters to CI but the `quick` ones."""
    assert set(quick) <= set(names)
    return [name if name in quick else slow(name) for name in names]


@cache
def solved(population, tol=1e-3):
    """A state that tests share, so that its systems are solved once.

    A test that patches the library, counts its work or expects a warning needs a state of its own.
    """
    return ll.solve(population, tol)


def stored(name):
    """A population of tests/data, and its stored values."""
    data = np.load(DATA / f"{name}.npz")
    return ll.Population.from_dict(json.loads(str(data["case"]))), data


def simulations(data):
    """The prefixes of the simulations that a stored case holds; it has at least one."""
    prefixes = [prefix for prefix in ("direct", "nest") if f"{prefix}_rate" in data]
    assert prefixes
    return prefixes


def paper_neurons(count=2, c=0.9, mu=12.0, **others):
    settings = {"sigma": 5.0, "h": 0.1, **others}
    return ll.Population.from_moments([CELL] * count, mu=mu, c=c, **settings)


def rms_z(values, expected, standard_error):
    """Root-mean-square deviation in standard errors, over the points that have one."""
    seen = standard_error > 0
    return np.sqrt(np.mean(((values - expected)[seen] / standard_error[seen]) ** 2))


def assert_matches_simulation(population, duration, max_lag=10.0, seed=1):
    """Rates, CVs and the covariance of neurons 0 and 1 agree with a simulation's."""
    state, run = ll.solve(population), ll.simulate(population, duration, seed=seed)
    assert np.all(np.abs(state.rates - run.rates) < 4.5 * run.rates_error + state.rates_error)
    assert np.all(np.abs(state.cv - run.cv) < 4.5 * run.cv_error + state.cv_error)
    found, seen = state.covariance(0, 1, max_lag), run.covariance(0, 1, max_lag)
    assert rms_z(found.values, seen.values, seen.error) < 1.4
    zero = len(found.lags) // 2
    assert abs(found.values[zero] - seen.values[zero]) < 4.5 * seen.error[zero] + found.error
    # Summing over lags sees a bias that is too small to show at any one of them.
    window = 4 * max_lag
    counted = run.correlation(0, 1, window=window)
    assert abs(state.correlation(0, 1, window=window) - counted) < 4.5 * counted.error
