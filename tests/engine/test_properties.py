"""What must hold for any population, for one to four neurons."""

from dataclasses import replace

import numpy as np
import pytest
from cases import slow
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import lowrank_lif as ll
from lowrank_lif.testing import (
    check_conserves_probability,
    check_distribution,
    check_fixed_point,
    check_marginal,
    check_non_negative,
    populations,
)

TOL = 1e-2
sizes = pytest.mark.parametrize("size", [1, 2, slow(3), slow(4)])
# Shrinking a failure would take many minutes.
few = settings(max_examples=max(4, settings.default.max_examples // 7), phases=[Phase.generate])


def simple_populations(size):
    return populations(size, models=ll.LIF, kinds="fixed")


def distance(a, b):
    return (a - b).norm() / b.norm()


@sizes
@few
@given(data=st.data())
def test_probability_is_conserved_and_marginals_equal_the_smaller_systems(size, data):
    # Four neurons of any model take seconds a draw, and `test_conservation` has their operators.
    state = ll.solve(data.draw(populations(size) if size < 4 else simple_populations(size)), TOL)
    check_operator_and_truncation(state)
    if size > 1:
        kept = data.draw(st.permutations(range(size)))[: data.draw(st.integers(1, size - 1))]
        check_marginals(state, kept)


def check_operator_and_truncation(state):
    operator, joint = state.operator(), state.joint()
    check_conserves_probability(operator)
    check_distribution(joint, TOL)
    check_fixed_point(operator, joint, TOL)
    stepped = operator.apply(joint.truncate(rank=3), rank=3)
    for tensor in (joint, stepped, joint.truncate(rank=2), joint.truncate(tol=0.1)):
        assert tensor.sum() == pytest.approx(1, abs=1e-12)


def check_marginals(state, kept):
    check_marginal(state.joint(), state.joint(*kept), kept, TOL)
    # Independent neurons would agree as well, so the smaller system is held to its own operator.
    check_fixed_point(state.operator(0, 1), state.joint().marginal(0, 1), 2 * TOL)


@pytest.mark.parametrize("size", [2, slow(4)])
@few
@given(data=st.data())
def test_no_shared_input_gives_rank_one_and_no_covariance(size, data):
    state = ll.solve(data.draw(populations(size, shared=False)), TOL)
    assert state.joint().ranks == (1,) * size
    for i in range(1, size):
        assert not state.covariance(0, i, max_lag=5).values.any()
        assert state.correlation(0, i) == 0


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3, 4])
@few
@given(data=st.data())
def test_permuting_neurons_permutes_results(size, data):
    population = data.draw(simple_populations(size))
    order = data.draw(st.permutations(range(size)))
    sources = [replace(s, targets=[order.index(t) for t in s.targets]) for s in population.sources]
    permuted = ll.Population([population.neurons[i] for i in order], sources, population.dt)
    state, other = ll.solve(population, TOL), ll.solve(permuted, TOL)
    np.testing.assert_allclose(other.rates, state.rates[order], rtol=1e-12)
    expected = state.covariance(order[0], order[-1], max_lag=5).values
    found = other.covariance(0, size - 1, max_lag=5).values
    assert np.abs(found - expected).max() <= 1e-4 * np.abs(expected).max()
    assert distance(other.joint(), state.joint(*order)) < 0.1 * TOL


@sizes
@few
@given(data=st.data())
def test_the_chain_of_bins_is_non_negative(size, data):
    mesh = ll.Mesh.uniform(dv=data.draw(st.floats(1.5, 3)), v_min=-6.0)
    population = data.draw(populations(size, models=ll.LIF, kinds="fixed", v_rest=0.0, v_min=None))
    state = ll.solve(population, TOL, mesh=mesh, basis="full")
    check_non_negative(state.operator(), tol=0)
    check_distribution(state.joint())
    assert state.joint().to_dense().min() > -1e-7
