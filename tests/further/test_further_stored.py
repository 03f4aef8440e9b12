"""Neurons with further variables against long direct simulations and NEST."""

import numpy as np
import pytest
from cases import rms_z, simulations, slow, stored

import lowrank_lif as ll


# With two further variables the default tolerance takes most of a minute; the benchmark does that.
@pytest.mark.parametrize(
    ("name", "tol"),
    [
        ("exp_c03", 1e-3),
        slow("adapting", 1e-3),
        slow("adex", 1e-3),
        slow("exp_c09", 1e-3),
        slow("exp_two_taus", 1e-2),
        slow("alpha", 1e-2),
    ],
)
def test_stored_cases(name, tol):
    population, data = stored(name)
    state = ll.solve(population, tol)
    serial = state.interval_correlation(0)
    single = {
        "rate": (state.rates, state.rates_error),
        "cv": (state.cv, state.cv_error),
        "serial_correlation": (serial, serial.error),
    }
    for method in simulations(data):
        for key, (values, error) in single.items():
            misses = np.abs(values - data[f"{method}_{key}"])
            assert np.all(misses < 3 * data[f"{method}_{key}_se"] + error), key
        key = f"{method}_covariance_01"
        assert rms_z(state.covariance(0, 1).values, data[key], data[f"{key}_se"]) < 1.3


@pytest.mark.parametrize(("tau_syn", "rate"), [(0.5, 20.80), (2, 15.76), (5, 11.11), (10, 7.38)])
def test_slow_synapses_lower_the_rate_as_in_nest(tau_syn, rate):
    """NEST 3.10's rates, ± 0.07 Hz. The last `tau_syn` equals `tau_m`."""
    cell = ll.LIF(10.0, -50.0, -65.0, 2.0, -65.0, tau_syn=tau_syn)
    single = ll.Population.from_moments([cell], mu=12.0, sigma=5.0, c=0.0, h=0.1756, g=4.0)
    assert ll.solve(single).rates[0] == pytest.approx(rate, abs=0.2)
