"""Quantities of pint, quantities and Brian 2 are converted, and never taken by their magnitude."""

import dataclasses
import importlib
import pickle
from collections import deque
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

import lowrank_lif as ll
from lowrank_lif.model.checks import number, numbers

# Importing Brian 2 calls names that pyparsing has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:.*deprecated.*use:DeprecationWarning")

CELL = ll.LIF(15, 15, 0, 0.3)


@pytest.fixture(scope="module", params=["pint", "quantities", "brian2"])
def u(request):
    package = importlib.import_module(request.param)
    return package.UnitRegistry() if request.param == "pint" else package


def test_descriptions_equal_the_plain_ones(u):
    cell = ll.LIF(15 * u.ms, 0.015 * u.volt, 0 * u.mV, 0.0003 * u.second)
    assert cell == CELL
    assert type(cell.tau_m) is float
    assert ll.Population.from_moments(
        [cell] * 2, [12 * u.mV, 0.011 * u.volt], 5 * u.mV, c=u.mV / (2 * u.mV), dt=0.1 * u.ms
    ) == ll.Population.from_moments([CELL] * 2, [12, 11], 5, c=0.5)
    source = ll.Poisson(2 / u.ms, np.array([0.001, 0.002]) * u.volt, (0, 1))
    assert (source.rate, *source.weight) == pytest.approx((2000, 1, 2))
    assert ll.Exponential(0.002 * u.volt) == ll.Exponential(2)
    assert ll.Discrete([1 * u.mV, 2 * u.mV], [0.5, 0.5]) == ll.Discrete([1, 2], [0.5, 0.5])


def test_nested_and_dimensionless(u):
    assert numbers("lags", [[1 * u.second, 2], (3 * u.ms, u.ms)], "ms").tolist() == [
        [1000, 2],
        [3, 1],
    ]
    assert number("c", 500 * u.mV / u.volt, "") == 0.5


def test_any_container_is_looked_into(u):
    objects = np.empty(1, dtype=object)
    objects[0] = 2 * u.second
    for container in (objects, deque([2 * u.second])):
        assert numbers("lags", container, "ms").tolist() == [2000]


def test_neo_spike_trains_are_quantities():
    import neo

    train = neo.SpikeTrain([1, 2], units="s", t_stop=3)
    assert numbers("times", train, "ms").tolist() == [1000, 2000]


def test_a_drift_may_return_a_quantity(u):
    neuron = ll.Neuron(lambda v: -v / 1000 * u.volt, 10, 15, 0)
    np.testing.assert_allclose(neuron._drift(np.array([2.0, 4.0])), [-2, -4])


def test_a_scipy_scale_is_converted():
    from brian2 import mV

    with_units = ll.Poisson(1, stats.lognorm(0.5, scale=0.2 * mV), 0)
    assert with_units == ll.Poisson(1, stats.lognorm(0.5, scale=0.2), 0)


def test_wrong_dimensions_are_refused(u):
    for build, message in [
        (lambda: ll.LIF(15 * u.mV, 15, 0), "tau_m must be a time"),
        (lambda: ll.Poisson(1 * u.ms, 1, 0), "rate must be a rate"),
        (lambda: ll.Poisson(1, [1 * u.mV, 1 * u.ms], (0, 1)), "weight must be a voltage"),
        (lambda: ll.Poisson(1, 0.5 * u.mV, 0, reversal=0), "weight must be dimensionless"),
        (lambda: ll.Poisson(1, ll.Discrete([0.5 * u.mV], [1]), 0, reversal=0), "have no unit"),
        (lambda: ll.MIP(1, 1, 0, 0.5 * u.second), "p_copy must be dimensionless"),
        (lambda: ll.Poisson(1, 1, np.array([1]) * u.second), "targets"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            build()


def test_a_stated_unit_is_not_questioned_again(u):
    fast = ll.Population([ll.LIF(0.05 * u.ms, 15, 0)], dt=0.0005 * u.ms)
    for copy in (fast, pickle.loads(pickle.dumps(fast)), ll.Population.from_json(fast.to_json())):
        assert dataclasses.replace(copy).dt == 0.0005
        assert dataclasses.replace(copy.neurons[0], v_th=20).tau_m == 0.05
    with pytest.raises(ValueError, match="seconds"):
        dataclasses.replace(fast.neurons[0], tau_m=0.02)


def test_other_labels_are_never_dropped():
    import pint
    import xarray

    assert number("window", xarray.DataArray(2.0, attrs={"units": "ms"}), "ms") == 2
    assert numbers("window", xarray.DataArray(pint.Quantity([2.0], "s")), "ms") == [2000]
    for value in (xarray.DataArray(2.0, attrs={"units": "s"}), np.timedelta64(2, "s")):
        with pytest.raises(TypeError, match="window"):
            number("window", value, "ms")


@pytest.mark.parametrize("value", [2, np.uint8(2), np.float32(2), np.array(2.0), Fraction(2)])
def test_plain_numbers_of_any_type(value):
    assert repr(number("window", value, "ms")) == "2.0"
