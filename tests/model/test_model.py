"""Descriptions: their conventions, their value semantics and what they refuse."""

import dataclasses
import json
import pickle
import re

import numpy as np
import pytest
from cases import DATA
from hypothesis import given, settings
from hypothesis import strategies as st

import lowrank_lif as ll
from lowrank_lif.model.checks import index
from lowrank_lif.model.neurons import refractory_steps

CELL = ll.LIF(15.0, 15.0, 0.0, 1.0)


def cell(**changes):
    return dataclasses.replace(CELL, **changes)


def pair(**changes):
    return ll.Population.from_moments([CELL, CELL], **{"mu": 12, "sigma": 5, **changes})


def input_correlations(population):
    covariance = np.zeros((len(population),) * 2)
    for source in population.sources:
        jumps = np.zeros(len(population))
        jumps[list(source.targets)] = source.weight
        covariance += source.rate * np.outer(jumps, jumps)
    size = np.sqrt(np.diag(covariance))
    return (covariance / np.outer(size, size))[np.triu_indices(len(population), 1)]


@pytest.mark.parametrize(
    ("name", "mu", "sigma", "c"),
    [
        ("pair_c03", 12, 5, 0.3),
        ("pair_c09", 12, 5, 0.9),
        ("pair_vth", 12, 5, 0.9),
        ("pair_mu", [10, 13], 6, 0.9),
        ("triple_c06", [11, 12, 13], 5, 0.6),
    ],
)
def test_moments_give_the_reference_sources(name, mu, sigma, c):
    case = json.loads(str(np.load(DATA / f"{name}.npz")["case"]))
    built = ll.Population.from_moments([ll.LIF(**n) for n in case["neurons"]], mu, sigma, c)
    for ours, theirs in zip(built.sources, case["sources"], strict=True):
        assert ours.rate == pytest.approx(theirs["rate"], rel=1e-12)
        assert (ours.weight, list(ours.targets)) == (theirs["weight"], theirs["targets"])


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(st.floats(5, 40), st.floats(-10, 20), st.floats(3, 9)), min_size=1, max_size=4
    ),
    st.sampled_from([0, 0.3, 0.9, 0.99, 1]),
    st.floats(0.02, 0.2),
    st.floats(0.5, 4),
)
def test_moments_are_met_up_to_the_largest_feasible_c(rows, c, h, g):
    tau_m, mu, sigma = zip(*rows, strict=True)
    cells = [cell(tau_m=tau) for tau in tau_m]
    try:
        built = ll.Population.from_moments(cells, mu, sigma, c, h, g)
    except ValueError as error:
        c = float(re.search(r"largest feasible c is ([^;]+);", str(error))[1])
        built = ll.Population.from_moments(cells, mu, sigma, c, h, g)
        with pytest.raises(ValueError, match="largest feasible"):
            ll.Population.from_moments(cells, mu, sigma, min(c + 2e-6, 1), h, g)
    np.testing.assert_allclose(built.mu, mu, atol=1e-7)
    np.testing.assert_allclose(built.sigma, sigma, rtol=1e-9)
    np.testing.assert_allclose(input_correlations(built), c, atol=1e-9)
    assert all(source.rate > 0 for source in built.sources)


@pytest.mark.parametrize("sign", [1, -1])
def test_shared_sources_take_over_the_least_mean(sign):
    excitation, inhibition, *private = pair(mu=sign * 12, c=0.99).sources
    # The private variance, 0.25 mV², carries at most 2.5 mV in jumps of 0.1 mV.
    assert 0.015 * 0.1 * (excitation.rate - inhibition.rate) == pytest.approx(sign * 9.5)
    assert [source.weight for source in private] == [sign * 0.1] * 2


def test_no_silent_sources_at_the_limits():
    assert [source.targets for source in pair(c=0).sources] == [(0,), (0,), (1,), (1,)]
    assert [source.targets for source in pair(c=1).sources] == [(0, 1), (0, 1)]
    assert [source.weight for source in pair(sigma=1.2**0.5, c=0.3).sources] == [0.1] * 3
    assert pair(mu=0, sigma=0).sources == ()


def test_each_neuron_has_its_own_moments():
    both = ll.Population([cell(tau_m=10), cell(tau_m=20)], [ll.Poisson(1000, 0.5, (0, 1))])
    np.testing.assert_allclose(both.mu, [5, 10])
    np.testing.assert_allclose(both.sigma**2, [2.5, 5])


@pytest.mark.parametrize(
    ("t_ref", "steps"), [(0, 0), (0.3, 3), (2.04, 21), (0.1 * 3, 3), (np.float32(0.3), 3)]
)
def test_refractory_steps(t_ref, steps):
    assert refractory_steps(cell(t_ref=t_ref), 0.1) == steps


def test_descriptions_are_values():
    loose = ll.Population(
        [ll.LIF(np.int64(15), np.float32(15), 0, np.array(1))] * 2,
        [ll.Poisson(900, np.array([1, 2]), np.arange(2)), ll.Poisson(5, 1, 1)],
    )
    plain = ll.Population(
        (CELL, CELL), (ll.Poisson(900.0, (1.0, 2.0), (0, 1)), ll.Poisson(5.0, 1.0, (1,)))
    )
    assert repr(loose) == repr(plain)
    assert len({loose, plain, pickle.loads(pickle.dumps(loose)), dataclasses.replace(loose)}) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        loose.dt = 1.0


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: cell(tau_m=np.nan), ValueError, "tau_m=nan"),
        (lambda: cell(tau_m=0), ValueError, "tau_m=0.0 ms.*above 0"),
        (lambda: cell(tau_m=0.015), ValueError, "seconds.*units.*tau_m=15"),
        (lambda: cell(t_ref=0.002), ValueError, "seconds.*t_ref=2"),
        (lambda: cell(v_th=0.015), ValueError, "volts.*v_th=15"),
        (lambda: cell(t_ref=-1), ValueError, "t_ref=-1"),
        (lambda: cell(v_reset=15), ValueError, "v_reset=15.0.*below v_th=15.0"),
        (lambda: cell(v_min=1), ValueError, "v_min=1.0"),
        (lambda: cell(tau_m="15"), TypeError, "tau_m='15'"),
        (lambda: cell(tau_m=None), TypeError, "tau_m=None"),
        (lambda: cell(tau_m=True), TypeError, "tau_m=True"),
        (lambda: cell(tau_m=15j), TypeError, "tau_m=15j"),
        (lambda: cell(tau_m=[15, 20]), TypeError, "tau_m must be a single"),
        (lambda: ll.Poisson(-1, 1, 0), ValueError, "rate=-1.0 Hz"),
        (lambda: ll.Poisson(1, [1, np.inf], (0, 1)), ValueError, r"weight\[1\]=inf"),
        (lambda: ll.Poisson(1, [1, 2], 0), ValueError, "one a target"),
        (lambda: ll.Poisson(1, 1, ()), ValueError, "targets.*empty"),
        (lambda: ll.Poisson(1, 1, (0, 0)), ValueError, "twice"),
        (lambda: ll.Poisson(1, 1, -1), ValueError, "targets=-1"),
        (lambda: ll.Poisson(1, 1, [0.5]), TypeError, "targets.*0.5"),
        (lambda: ll.Poisson(1, 1, 0, reversal=0), ValueError, "weight=1 .*between 0 and 1"),
        (lambda: ll.MIP(1, 1, 0, p_copy=1.5), ValueError, "p_copy=1.5"),
        (lambda: ll.Population([]), ValueError, "neurons.*empty"),
        (lambda: ll.Population([ll.LIF]), TypeError, r"neurons\[0\]"),
        (lambda: ll.Population([CELL], 0.1), TypeError, "sources"),
        (lambda: ll.Population([CELL], [ll.Poisson(1, 1, 1)]), ValueError, "1 does not exist"),
        (lambda: pair(dt=1e-4), ValueError, "seconds.*dt=0.1"),
        (lambda: pair(c=1.1), ValueError, "c=1.1"),
        (lambda: pair(mu=[1, 2, 3]), ValueError, "mu.*one a neuron"),
        (lambda: pair(sigma=1), ValueError, "No positive rates.*sigma above 1.095"),
        (lambda: pair(mu=-12, sigma=2, g=4), ValueError, "No positive rates.*sigma above 2.19"),
        (lambda: pair(mu=[10, 15], c=1), ValueError, "largest feasible c is 0.99;"),
        (lambda: index("i", 2, 2), ValueError, "i=2 does not exist"),
        (lambda: index("i", True, 2), TypeError, "i must be an integer"),
    ],
)
def test_bad_input_is_named(build, error, message):
    with pytest.raises(error, match=message):
        build()
