"""Joint distributions as tensor trains, against dense solves of the same and smaller systems."""

import numpy as np
import pytest
from cases import CELL, paper_neurons, slow

import lowrank_lif as ll
from lowrank_lif.convergence.systems import VOLTAGES
from lowrank_lif.testing import check_fixed_point, check_marginal

TOL = 1e-2


def different_neurons(count, c):
    return paper_neurons(count, c, mu=np.linspace(11, 13, count), h=0.25, dt=0.5)


def pairs_and_loners(pairs, size):
    sources = [ll.Poisson(1000.0, 0.8, i) for i in range(size)]
    sources += [ll.Poisson(200.0, 1.0, pair) for pair in pairs]
    return ll.solve(ll.Population([CELL] * size, sources, dt=0.5), TOL)


@pytest.mark.parametrize("order", [(2, 0, 1), slow((1, 3, 0, 2))])
def test_train_and_tucker_agree(order):
    state = ll.solve(different_neurons(len(order), 0.6), TOL)
    train, tucker = (state.joint(*order, format=name) for name in ("train", "tucker"))
    assert (type(train), type(tucker)) == (ll.TensorTrain, ll.Tucker)
    assert (train - tucker.to_train()).norm() < train.error <= TOL * train.norm()
    assert train.sum() == pytest.approx(1, abs=1e-12)
    check_fixed_point(state.operator(*order), train, TOL)


@pytest.mark.parametrize(("size", "c"), [(8, 0.4), slow(12, 0.2)])
def test_marginals_of_a_long_train_equal_the_pair_systems(size, c):
    state = ll.solve(different_neurons(size, c), TOL)
    joint = state.joint()
    assert isinstance(joint, ll.TensorTrain)
    assert joint.sum() == pytest.approx(1, abs=1e-12)
    for pair in [(0, 1), (0, size - 1), (5, 3)]:
        check_marginal(joint, state.joint(*pair), pair, TOL)


def test_rare_large_jumps_do_not_hide_common_ones_in_a_long_train():
    everyone = tuple(range(10))
    sources = [ll.Poisson(2500.0, 0.3, i) for i in everyone]
    sources += [ll.Poisson(500.0, 0.3, everyone), ll.Poisson(0.3, -6.0, everyone)]
    state = ll.solve(ll.Population([CELL] * 10, sources, dt=0.5), TOL)
    control = state._control
    system = control.engine.system(everyone, control.first, VOLTAGES)
    pair, terms = system.keeping((0, 1)), system.terms
    core, own = pair.solve(), pair.modes[0].marginal.matrix
    # Summing out the other eight leaves the first two factors of each term.
    stepped = ll.SumOfKronecker(terms.weights, [term[:2] for term in terms.terms]) @ core
    coupling = np.linalg.norm(pair.step(core) - own @ core @ own.T)
    assert np.linalg.norm(stepped - pair.step(core)) < TOL * coupling


def test_results_do_not_depend_on_the_order_of_calls():
    first, second = (ll.solve(different_neurons(3, 0.3), TOL) for _ in range(2))
    second.spike_counts(1.0), second.joint(), second.joint(2, 1, 0, format="train")
    a, b = first.joint(format="train"), second.joint(format="train")
    assert (a - b).norm() < 1e-12 * a.norm()


@pytest.mark.parametrize("format", [None, "tucker", "train"])
def test_interleaved_independent_parts(format):
    state = pairs_and_loners([(0, 3), (1, 4)], 5)
    joint = state.joint(format=format)
    for kept in [(0, 3), (4, 1), (2, 0), (0, 1)]:
        check_marginal(joint, state.joint(*kept), kept, TOL)
    assert 0 < joint.error <= TOL * joint.norm()


def test_independent_parts_stay_cheap_for_any_number():
    joint = pairs_and_loners([(i, i + 1) for i in range(0, 20, 2)], 80).joint()
    assert set(joint.ranks[1:20:2] + joint.ranks[20:]) == {1}
    assert min(joint.ranks[0:20:2]) > 1
    assert joint.sum() == pytest.approx(1, abs=1e-12)


def test_bad_format():
    with pytest.raises(ValueError, match="format='tt' is not known"):
        ll.solve(paper_neurons()).joint(format="tt")
    with pytest.raises(ValueError, match="Use a train"):
        pairs_and_loners([], 70).joint(format="tucker")
