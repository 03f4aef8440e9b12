"""The strategies draw what they promise, and each check fails on what is broken."""

import subprocess
import sys

import numpy as np
import pytest
from cases import CELL, paper_neurons, slow
from hypothesis import Phase, find, given, settings
from hypothesis import strategies as st

import lowrank_lif as ll
from lowrank_lif import testing

FIRST, SECOND = np.array([[0.9, 0.3], [0.1, 0.7]]), np.array([[0.5, 0.2], [0.5, 0.8]])
CHAIN = ll.SumOfKronecker([0.5, 0.5], [[FIRST, SECOND], [SECOND, FIRST]])
ALONE = ll.SumOfKronecker([0.5, 0.5], [[FIRST], [SECOND]])
ANY_EXAMPLE = settings(max_examples=500, phases=[Phase.generate])


def broken(change):
    return CHAIN + ll.SumOfKronecker([1.0], [[change, np.diag([0.0, 1.0])]])


@pytest.mark.slow
def test_both_ways_in_work_without_importing_hypothesis():
    code = (
        "import sys, lowrank_lif as ll, lowrank_lif.testing as testing;"
        "assert ll.testing is testing and 'hypothesis' not in sys.modules;"
        "sys.modules['hypothesis'] = None; testing.neurons()"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "lowrank_lif[testing]" in done.stderr


@pytest.mark.parametrize("model", [ll.LIF, ll.EIF, ll.QIF, ll.Neuron])
def test_every_model_is_drawn(model):
    cell = find(testing.neurons(), lambda x: type(x) is model and x.v_min, settings=ANY_EXAMPLE)
    assert cell.v_min < cell.v_reset < cell.v_th


def test_every_source_is_drawn():
    seen = set()

    def is_complete(source):
        seen.add((type(source), type(source._amplitude), source.reversal is None))
        return len(seen) >= 6

    find(testing.sources((0, 1)), is_complete, settings=ANY_EXAMPLE)


@given(testing.neurons([ll.EIF, ll.QIF], t_ref=0, v_th=st.floats(-50, 30)))
def test_arguments_narrow_neurons(cell):
    assert isinstance(cell, ll.EIF | ll.QIF)
    assert cell.t_ref == 0
    assert -50 <= cell.v_th <= 30


@given(testing.populations(st.integers(2, 3), models=ll.LIF, kinds="fixed", shared=False, dt=0.25))
def test_arguments_narrow_populations(population):
    assert (len(population), population.dt) in [(2, 0.25), (3, 0.25)]
    assert {type(cell) for cell in population.neurons} == {ll.LIF}
    assert {(len(s.targets), s.reversal) for s in population.sources} == {(1, None)}


@given(st.data())
def test_drawn_operators_and_distributions_pass_the_checks(data):
    operator = data.draw(testing.stochastic_operators())
    tensor = data.draw(testing.distributions(operator.input_shape))
    matrix = operator.to_dense()
    np.testing.assert_allclose(matrix.sum(axis=0), 1)
    assert min(matrix.min(), tensor.to_dense().min()) >= 0
    testing.check_conserves_probability(operator)
    testing.check_non_negative(operator)
    testing.check_distribution(operator @ tensor)
    testing.check_marginal(tensor, ll.Tucker.from_dense(tensor.marginal(0).to_dense()), [0])
    testing.check_fixed_point(operator, ll.stationary_distribution(operator, 1e-8))


def test_a_leak_is_found():
    with pytest.raises(AssertionError, match=r"from state \(0, 1\) leaves a mass of 0.999\b"):
        testing.check_conserves_probability(broken([[-1e-3, 0], [0, 0]]))
    with pytest.raises(AssertionError, match="transposed"):
        testing.check_conserves_probability(CHAIN.T)
    with pytest.raises(AssertionError, match=r"sums to 0\.99"):
        testing.check_distribution(broken([[-1e-3, 0], [0, 0]]) @ ll.stationary_distribution(CHAIN))


def test_a_negative_entry_is_found():
    operator = broken([[0.9, 0], [-0.9, 0]])
    testing.check_conserves_probability(operator)
    testing.check_non_negative(broken([[0.01, 0], [-0.01, 0]]))
    with pytest.raises(AssertionError, match=r"from state \(0, 1\) to \(1, 1\)"):
        testing.check_non_negative(operator)
    with pytest.raises(AssertionError, match=r"state 1 of mode 0 has the probability -0\.6"):
        testing.check_distribution(operator @ ll.Tucker.from_dense([[0, 1], [0, 0]]))


def test_another_chains_fixed_point_is_found():
    with pytest.raises(AssertionError, match=r"not a fixed point.*mode 0 differs most"):
        testing.check_fixed_point(
            broken([[0.01, 0], [-0.01, 0]]), ll.stationary_distribution(CHAIN)
        )


def test_a_mode_that_acts_on_another_is_found():
    operator = broken([[0.01, 0], [-0.01, 0]])
    joint, wrong, alone = map(ll.stationary_distribution, (CHAIN, operator, ALONE))
    testing.check_marginal(CHAIN, ALONE, [0])
    testing.check_marginal(joint, alone, [0])
    with pytest.raises(AssertionError, match="after one step they differ"):
        testing.check_marginal(operator, ALONE, [0])
    with pytest.raises(AssertionError, match="not the marginal"):
        testing.check_marginal(wrong, alone, [0])
    with pytest.raises(AssertionError, match="sizes"):
        testing.check_marginal(joint, joint, [0])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: testing.neurons("LIF"), ValueError, "LIF, EIF"),
        (lambda: testing.neurons(ll.LIF, delta_t=1.0), TypeError, "delta_t"),
        (lambda: testing.sources(kinds="gamma"), ValueError, "kinds='gamma'"),
        (lambda: testing.populations(0), ValueError, "size=0"),
        (lambda: testing.distributions(format="cp"), ValueError, "format"),
        (lambda: testing.check_distribution(np.ones(1)), TypeError, "Tucker"),
        (lambda: testing.check_marginal(CHAIN, FIRST, [0]), TypeError, "part"),
    ],
)
def test_bad_arguments(call, error, words):
    with pytest.raises(error, match=words):
        call()


def independent(state):
    size = len(state.population)
    return ll.TensorTrain([state.chain(i).stationary[None, :, None] for i in range(size)])


@pytest.mark.parametrize("size", [2, slow(3)])
def test_the_distance_from_the_fixed_point_is_judged_and_not_one_step(size):
    state = ll.solve(paper_neurons(size, c=0.9 if size == 2 else 0.4), 1e-2)
    operator, joint, product = state.operator(), state.joint(), independent(state)
    assert (operator @ product - product).norm() < 1e-2 * product.norm()
    testing.check_fixed_point(operator, joint, 1e-2)
    with pytest.raises(AssertionError, match="how the modes depend on each other"):
        testing.check_fixed_point(operator, product, 1e-2)


@pytest.mark.slow
def test_the_distance_is_judged_in_a_train_too_long_for_dense_algebra():
    calm, surge = np.array([[0.999, 0.004], [0.001, 0.996]]), np.array([[0.6, 0.0], [0.4, 1.0]])
    operator = ll.SumOfKronecker([0.998, 0.002], [[calm] * 24, [surge] * 24])
    joint = ll.stationary_distribution(operator, 1e-3)
    product = ll.TensorTrain([joint.marginal(k).to_dense()[None, :, None] for k in range(24)])
    assert (operator @ product - product).norm() < 1e-2 * product.norm()
    testing.check_fixed_point(operator, joint, 1e-2)
    with pytest.raises(AssertionError, match="how the modes depend on each other"):
        testing.check_fixed_point(operator, product, 1e-2)


def test_the_distance_is_right_in_a_slow_chain_and_in_other_coordinates():
    slow = ll.SumOfKronecker([1.0], [[[[1 - 1e-9, 3e-9], [1e-9, 1 - 3e-9]]]])
    testing.check_fixed_point(slow, ll.Tucker.from_dense([1.5, 0.5]))
    with pytest.raises(AssertionError, match=r"lies 0\.5 of"):
        testing.check_fixed_point(slow, ll.Tucker.from_dense([0.5, 0.5]), 0.1)
    reduced = ll.solve(paper_neurons(3, c=0.6), 1e-2).reduced()
    testing.check_fixed_point(reduced.operator, ll.Tucker.from_dense(reduced.coupling), 1e-2)
    first = reduced.coupling * (np.indices(reduced.coupling.shape).sum(axis=0) == 0)
    with pytest.raises(AssertionError, match="not a fixed point"):
        testing.check_fixed_point(reduced.operator, ll.Tucker.from_dense(first), 1e-2)


def test_one_of_several_fixed_points_passes():
    swap = ll.SumOfKronecker([1.0], [[[[0, 1], [1, 0]]] * 2])
    testing.check_fixed_point(swap, ll.Tucker.from_dense(np.eye(2) / 2))


def test_a_check_that_cannot_solve_says_so():
    leaky, right = ll.SumOfKronecker([0.995], [[FIRST] * 60]), np.array([[[0.75], [0.25]]])
    with pytest.warns(ll.AccuracyWarning, match="Only one step"):
        testing.check_fixed_point(leaky, ll.TensorTrain([right] * 60), 1e-2)
    with pytest.raises(AssertionError, match="at least"):
        testing.check_fixed_point(leaky, ll.TensorTrain([right] * 60), 1e-4)


WITH_ATOMS = {
    "at the reset": ll.Population(
        ll.LIF(14.3, 11.25, 2.4, 0.5, drive=2.0),
        [ll.Poisson(440, 1.5, 0), ll.Poisson(100, 0.5, 0), ll.Poisson(500, 0.97, 0)],
        dt=0.5,
    ),
    "at rest": ll.Population([CELL, CELL]),
    "on the floor": ll.Population(
        ll.LIF(15.0, 15.0, 0.0, v_min=0.0), [ll.Poisson(1e3, 1.0, 0), ll.Poisson(1e3, -1.0, 0)]
    ),
}


@pytest.mark.parametrize("name", WITH_ATOMS)
def test_the_negative_masses_of_atoms_pass_and_no_others(name):
    state = ll.solve(WITH_ATOMS[name])
    joint = state.joint()
    masses = joint.marginal(0).to_dense()
    assert masses.min() < -1e-3
    for made in (joint, joint.marginal(0), joint.to_train().truncate(), state.operator() @ joint):
        testing.check_distribution(made, tol=1e-3)
    change = 0.01 * (np.eye(len(masses))[masses.argmax()] - np.eye(len(masses))[masses.argmin()])
    with pytest.raises(AssertionError, match="not a distribution"):
        testing.check_distribution(joint.marginal(0) + ll.Tucker.from_dense(change), tol=1e-3)
    with pytest.raises(AssertionError, match="not a distribution"):
        testing.check_distribution(ll.Tucker.from_dense(masses), tol=1e-3)


def test_an_evolution_from_a_point_passes():
    course = ll.evolve([(paper_neurons(1), 1.0)], start=3.0, tol=1e-2)
    testing.check_distribution(course.joint(time=0.0), tol=1e-9)


def test_a_rounded_matrix_keeps_its_fixed_point():
    right = ll.stationary_distribution(CHAIN)
    for factor in (1 - 1e-6, 1 - 5e-4):
        testing.check_fixed_point(factor * CHAIN, right, 1e-3)
    with pytest.raises(AssertionError, match=r"lies 0\.01 of"):
        testing.check_fixed_point(0.99 * CHAIN, right, 1e-3)
