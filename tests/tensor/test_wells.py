"""Chains with several wells get the right answer, or an error that names two of them."""

import re

import numpy as np
import pytest
import scipy.linalg
from chains import (
    assert_within,
    binding_ring,
    cycle,
    events,
    independent,
    landscape,
    line,
    null_vector,
    two_wells,
    up,
)

import lowrank_lif as ll
from lowrank_lif.tensor.chains import wells
from lowrank_lif.tensor.chains.markov_chain import CheckedChain
from lowrank_lif.tensor.chains.subspace import Subspace
from lowrank_lif.tensor.chains.walkers import Walkers
from lowrank_lif.tensor.linalg import outer

Sum = ll.SumOfKronecker
# A second difference less its least eigenvalue, and its second eigenvector.
RESONANT = 2 * np.cos(np.pi / 9) * np.eye(8) - up(8) - up(8).T
SECOND_WAVE = np.sin(2 * np.pi * np.arange(1, 9) / 9)


@pytest.fixture
def short_paths(monkeypatch):
    monkeypatch.setattr(wells, "_MAX_WORK", 600)


def named_states(call, *arguments, error=ll.AccuracyError, **options):
    with pytest.raises(error, match="around the states") as caught:
        call(*arguments, **options)
    found = re.findall(r"\(([\d, ]+)\)", str(caught.value))
    return sorted(tuple(map(int, re.findall(r"\d+", state))) for state in found)


def hops(energy):
    rises = np.diff(energy)
    return np.diag(np.exp(-rises / 2), -1) + np.diag(np.exp(rises / 2), 1)


@pytest.mark.slow
def test_a_ring_with_two_wells():
    ring, law = binding_ring(8, 10)
    assert law @ np.arange(11) == pytest.approx(0.020625, abs=1e-6)  # the first sweeps find 9.957
    assert named_states(ll.stationary_distribution, ring) == [(0,) * 8, (10,) * 8]


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda q: q, {"start": (0,) * 8, "format": "tucker"}),
        (lambda q: Sum.identity(q.input_shape) + q / 3e4, {}),
    ],
    ids=["from a start", "steps"],
)
def test_the_ring_on_other_routes(short_paths, change, options):
    ring = change(binding_ring(8, 10)[0])
    states = named_states(ll.stationary_distribution, ring, **options)
    assert states == [(0,) * 8, (10,) * 8]


def test_wells_that_are_not_at_corners(short_paths, sweeps):
    # The ring's counts, in another order and with the wells in the middle.
    order = np.eye(11)[[3, 9, 1, 5, 0, 7, 10, 2, 8, 4, 6]]
    ring = binding_ring(8, 10)[0]
    shuffled = Sum(ring.weights, [[order @ a @ order.T for a in term] for term in ring.terms])
    assert named_states(ll.stationary_distribution, shuffled) == [(4,) * 8, (6,) * 8]


@pytest.mark.parametrize("is_signed", [False, True])
def test_wells_within_one_of_several_classes(short_paths, is_signed):
    ring = binding_ring(8, 10)[0]
    chain = Sum(ring.weights, [[*term, np.eye(2)] for term in ring.terms])
    if is_signed:
        chain += Sum([1, -2], [{0: 2 * cycle(11)}, {0: cycle(11)}], chain.input_shape)
    states = named_states(ll.stationary_distribution, chain, start=(10,) * 8 + (1,))
    assert [state[:8] for state in states] == [(0,) * 8, (10,) * 8]


def test_wells_under_a_conserved_quantity(short_paths, sweeps):
    # Each site takes from its neighbours as fast as it is full, so one ends with all.
    counts = np.arange(13.0)
    give, take = up(13).T * 0.3**counts, up(13) * 3**counts
    ring = events(
        *[(1 + k / 5, {k: give, (k + step) % 7: take}) for k in range(7) for step in (1, -1)]
    )
    states = named_states(ll.stationary_distribution, ring, 1e-3, start=(12,) + (0,) * 6)
    assert [max(state) for state in states] == [12, 12] and states[0] != states[1]


def test_a_small_share_that_waits_in_a_well_is_not_left_there(sweeps):
    # Mode 0 is absorbed in 0 or 2. State 1 leads to 2, but only while two rare switches are on.
    on, rare = np.diag([0, 1]), np.array([[0, 1], [1e-3, 0]])
    chain = events((1, {0: np.diag([0, 1], -1), 1: on, 2: on}), (1, {1: rare}), (1, {2: rare}))
    found = ll.stationary_distribution(chain, 1e-2, start=independent([[97, 3, 0], *[[1, 0]] * 2]))
    np.testing.assert_allclose(found.marginal(0), [0.97, 0, 0.03], atol=1e-2)


def test_wells_that_are_few_enough_to_list_are_weighed():
    chain, law = landscape(2, 12 * (np.linspace(-1.3, 1.3, 11) ** 2 - 1) ** 2 + np.arange(11), 1.0)
    assert_within(ll.stationary_distribution(chain), law, 1e-6)


@pytest.mark.parametrize("pace", [1, 1e6])
def test_wells_of_the_mean_field_alone_are_no_obstacle(sweeps, short_paths, pace):
    # The spins turn over together now and then. Beside them is a switch of some pace.
    spins, law = landscape(4, np.array([0, 0.3]), 6.0)
    chain = Sum(spins.weights, [[*term, None] for term in spins.terms], [2] * 5)
    chain += Sum.from_events([pace], [{4: cycle(2)}], [2] * 5)
    assert len(wells.Wells(CheckedChain(chain), Subspace.whole([2] * 5)).lasting) > 1
    assert_within(ll.stationary_distribution(chain), law.to_dense()[..., None] * [0.5, 0.5], 1e-6)


def test_a_nearly_conserved_quantity_makes_no_wells(sweeps):
    make, lose = up(8), up(8).T * np.arange(8)
    swaps = [(1, {0: lose, 1: make}), (1, {1: lose, 0: make})]
    chain = events(*swaps, (2e-7, {0: make}), (1e-7, {0: lose}))
    poisson = np.cumprod([1, *(2 / np.arange(1, 8))])
    assert_within(ll.stationary_distribution(chain, 1e-4), independent([poisson] * 2), 1e-4)


def test_sample_paths_spend_their_time_as_the_chain_does():
    signed = line(2, 3) + Sum([1, -2], [{0: 2 * cycle(3)}, {0: cycle(3)}], (3, 3))
    paths = Walkers(CheckedChain(signed).loss, np.zeros((500, 2), int), np.random.default_rng(0))
    spent = np.zeros((3, 3))
    for count in range(100):
        states, before = paths.states.copy(), paths.times.copy()
        paths.jump()
        np.add.at(spent, tuple(states.T), (paths.times - before) * (count > 20))
    np.testing.assert_allclose(spent / spent.sum(), null_vector(signed), rtol=0.08)


@pytest.mark.parametrize(
    ("rates", "error"), [((0.002, 250), ValueError), ((0.02, 60), ll.AccuracyError)]
)
def test_a_ring_is_not_taken_to_have_settled_in_one_well(short_paths, rates, error):
    states = named_states(
        ll.propagate, binding_ring(8, 10, *rates)[0], (10,) * 8, 1e30, error=error
    )
    assert states == [(0,) * 8, (10,) * 8]


@pytest.mark.slow
def test_a_slow_leak_between_wells_is_followed():
    ring = binding_ring(3, 9, 0.003, 150)[0]
    expected = scipy.linalg.expm(3e5 * ring.to_dense())[:, -1].reshape(ring.input_shape)
    assert 0.1 < expected[0].sum() < 0.9
    found = ll.propagate(ring, (9, 9, 9), 3e5, 1e-3)
    assert np.linalg.norm(found.to_dense() - expected) <= 1e-3 * np.linalg.norm(expected)


def test_a_barrier_of_any_height_is_crossed_in_the_end():
    chain, law = two_wells(400, 1, 2)
    assert_within(ll.propagate(chain, (37, 0), 1e250), law, 1e-6)


def pulled_walk(half):
    """The equations for the chance that a walk which is pulled to the middle ends on the left."""
    rise = np.r_[0, np.full(half - 1, 0.9), 0.5, np.full(half - 1, 0.1), 0]
    matrix = np.eye(len(rise)) - (np.diag(rise[:-1], -1) + np.diag(rise[::-1][1:], 1)).T
    return Sum([1], [[matrix]]), np.eye(len(rise))[0]


def pulled_walks(count, pull):
    """The same for independent walks, which end when the first two are both at an end."""
    generator = events(*[(1, {k: hops(pull * abs(np.arange(7) - 3))}) for k in range(count)])
    ends, shape = np.eye(7)[0] + np.eye(7)[-1], generator.input_shape
    inside = Sum([1], [{0: np.diag(ends), 1: np.diag(ends)}], shape)
    left = [np.eye(7)[0], ends, *[np.ones(7)] * (count - 2)]
    operator = inside - (Sum.identity(shape) - inside) @ generator.T
    return operator, ll.TensorTrain([x[None, :, None] for x in left])


def test_a_walk_that_hardly_ever_ends():
    operator, b = pulled_walk(8)
    assert operator.solve(b)[8] == pytest.approx(0.5, abs=1e-6)
    with pytest.raises(ll.AccuracyError, match=r"singular.*\(30,\).*\(0,\)"):
        Sum.solve(*pulled_walk(30))


@pytest.mark.slow
def test_such_walks_in_more_states_than_can_be_listed():
    assert Sum.solve(*pulled_walks(9, 2.0), 1e-3)[(3,) * 9] == pytest.approx(0.5, abs=1e-3)
    with pytest.raises(ll.AccuracyError, match=r"singular.*\(3(, 3){8}\)"):
        Sum.solve(*pulled_walks(9, 12.0), 1e-3)


@pytest.mark.parametrize(
    ("operator", "b"),
    [
        (pulled_walk(30)[0].T, np.eye(61)[0]),
        (Sum([1], [[[[1, -1], [-1, 1]]]]), np.array([1, -1])),
        (Sum([1] * 4, [{k: RESONANT} for k in range(4)]), outer([SECOND_WAVE] * 4)),
    ],
    ids=["transposed", "many solutions", "no chain"],
)
def test_a_small_residual_of_a_singular_system_is_no_answer(operator, b):
    with pytest.raises(ll.AccuracyError, match="singular"):
        operator.solve(b)


def test_a_system_is_not_singular_for_its_scales_or_its_mean_field():
    assert_within(Sum([1], [[np.diag([1, 1e-20])]]).solve(np.eye(2)[0]), np.eye(2)[0], 1e-6)
    # All 11 machines are down together once in 2,000 steps, though each is down far less often.
    calm, surge = np.array([[0.99, 0.99], [0.01, 0.01]]), np.array([[0.1, 0.1], [0.9, 0.9]])
    step, same = Sum([0.998, 0.002], [[calm] * 11, [surge] * 11]), Sum.identity([2] * 11)
    inside = Sum([1], [[np.diag([0, 1])] * 11])
    chances = (same - (same - inside) @ step.T).solve(inside @ np.ones([2] * 11), 1e-3)
    assert_within(chances, np.ones([2] * 11), 1e-3)
