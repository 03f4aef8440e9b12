"""The strategies draw what they promise, and each check fails on what is broken."""

import subprocess
import sys
from functools import reduce
from random import Random

import numpy as np
import pytest
import scipy.linalg
from cases import CELL, paper_neurons, slow
from hypothesis import Phase, find, given, settings
from hypothesis import strategies as st

import lowrank_lif as ll
from lowrank_lif import testing
from lowrank_lif.testing import _entries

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
        (lambda: testing.populations(models=ll.MarkovNeuron, kinds="white"), ValueError, "white"),
        (lambda: find(testing.switchings(2), bool), TypeError, r"populations\(2\)"),
        (lambda: testing.check_non_negative(CHAIN, generator="yes"), TypeError, "generator="),
        (lambda: testing.check_conserves_probability(FIRST), TypeError, "Composite"),
        (lambda: testing.check_fixed_point(CHAIN), TypeError, "tensor"),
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


# Generators

UP, DOWN = np.eye(3, k=-1), np.eye(3, k=1)


def queues(count, rate=1.0):
    """Queues in a line. Its events arrive by terms 0 to `count`, and leave by the others."""
    passing = [{k: DOWN, k + 1: UP} for k in range(count - 1)]
    rates = [rate, *[2.0] * (count - 1), 3.0]
    return ll.SumOfKronecker.from_events(rates, [{0: UP}, *passing, {count - 1: DOWN}])


def move(source, target, shape):
    units = [
        np.outer(np.eye(n)[i], np.eye(n)[j]) for j, i, n in zip(source, target, shape, strict=True)
    ]
    return ll.SumOfKronecker([1.0], [units])


def with_factor(operator, term, mode, matrix):
    terms = [list(factors) for factors in operator.terms]
    terms[term][mode] = matrix
    return ll.SumOfKronecker(operator.weights, terms)


def fault(check, *arguments, **options):
    with pytest.raises(AssertionError) as caught:
        check(*arguments, **options)
    return str(caught.value)


@settings(max_examples=settings.default.max_examples // 2)
@given(testing.generators(), st.sampled_from([1.0, 1e-9, 1e9]))
def test_drawn_generators_pass_the_checks_in_any_unit_of_time(generator, unit):
    matrix = generator.to_dense()
    np.testing.assert_allclose(matrix.sum(axis=0), 0, atol=1e-11)
    assert (matrix - np.diag(matrix.diagonal())).min() == 0
    (null,) = scipy.linalg.null_space(matrix).T
    stationary = ll.Tucker.from_dense(null.reshape(generator.input_shape) / null.sum())
    testing.check_conserves_probability(unit * generator)
    testing.check_non_negative(unit * generator)
    testing.check_fixed_point(unit * generator, stationary)
    first = (0,) * generator.ndim
    leaky = unit * (generator - 1e-6 * move(first, first, generator.input_shape))
    message = fault(testing.check_conserves_probability, leaky)
    assert f"State {first} loses" in message and f"Term {len(generator.weights)} is at" in message


def test_large_shapes_are_drawn():
    for drawn in testing.generators([5] * 60), testing.stochastic_operators([200, 2]):
        testing.check_conserves_probability(find(drawn, bool, settings=ANY_EXAMPLE))


def test_a_broken_step_does_not_pass_as_a_generator():
    line, identity = queues(2), ll.SumOfKronecker.identity((3, 3))
    assert "leaves a mass of 0." in fault(testing.check_conserves_probability, 0 * CHAIN)
    assert "generator=True" in fault(testing.check_conserves_probability, 0 * line)
    testing.check_conserves_probability(0 * line, generator=True)
    assert "miss 1" in fault(testing.check_conserves_probability, line, generator=False)
    assert "miss 0" in fault(testing.check_conserves_probability, CHAIN, generator=True)
    assert "rows sum to 0" in fault(testing.check_conserves_probability, line.T)
    assert "negative" in fault(testing.check_non_negative, -line)
    # In a step that is too long, the whole diagonal is negative.
    testing.check_conserves_probability(identity + 2 * line)
    assert "has the probability -" in fault(testing.check_non_negative, identity + 2 * line)


def test_a_wrong_rate_is_found():
    right = ll.stationary_distribution(queues(2), 1e-9)
    message = fault(testing.check_fixed_point, queues(2, rate=2.0), right)
    assert message.endswith("would vanish with terms 0 and 3 times 0.5.")
    difference = abs((ll.stationary_distribution(queues(2, rate=2.0)) - right).to_dense())
    assert f"State {divmod(int(difference.argmax()), 3)} has" in message


def test_a_generators_mode_that_acts_on_another_is_found():
    alone = ll.SumOfKronecker.from_events([1.0, 2.0], [[UP], [DOWN]])
    free = ll.SumOfKronecker.from_events([1.0, 2.0], [{0: UP}, {0: DOWN, 1: np.eye(3)[::-1]}])
    testing.check_marginal(free, alone, [0])
    acting = free + ll.SumOfKronecker.from_events([0.1], [[UP, np.diag([0, 0, 1])]])
    message = fault(testing.check_marginal, acting, alone, [0])
    assert "rates of change differ" in message and message.endswith("without terms 4 and 5.")


# The state and the term at fault

LEAKS = {
    "Term 1 is at fault: column 1 of its matrix for mode 1 sums to 0.9, where 1 would": with_factor(
        CHAIN, 1, 1, FIRST * [1, 0.9]
    ),
    "Term 0 is at fault: column 0 of its matrix for mode 0 sums to 0, where 1 would": with_factor(
        CHAIN, 0, 0, FIRST * [0, 1]
    ),
    "Term 1 is at fault: column 1 of its matrix for mode 1 sums to 0.5, where 1 would": with_factor(
        queues(3), 1, 1, UP * [1, 0.5, 1]
    ),
    "Term 0 is at fault: its weight is 0.99, where 1": ll.SumOfKronecker([0.99], [[FIRST]]),
    "Term 8 is at fault: it adds 1, and without it": queues(3)
    + ll.SumOfKronecker([1.0], [{2: UP}], (3, 3, 3)),
    "that sum: term 2 adds 0.45, term 3 adds 0.45.": ll.SumOfKronecker([7, -7], [[FIRST] * 2] * 2)
    + 0.9 * CHAIN,
    "No term adds anything": ll.SumOfKronecker([1.0], [[[[1, 0], [0, 0]]] * 2]) * 0,
}


@pytest.mark.parametrize("words", LEAKS)
def test_the_term_that_leaks_is_named_and_not_those_that_cancel(words):
    message = fault(testing.check_conserves_probability, LEAKS[words])
    assert words in message and "; or term" not in message


@settings(max_examples=settings.default.max_examples // 2)
@given(st.integers(0, 2**32), st.booleans())
def test_the_search_for_negative_entries_agrees_with_the_matrix(seed, generator):
    rng = np.random.default_rng(seed)
    terms = rng.choice([0.0, 1.0, 2.0, 2.0], (4, 3, 2, 2))
    operator = ll.SumOfKronecker([1, 1, 1, 0], terms)
    matrix, last = operator.to_dense(), reduce(np.kron, terms[3])
    counted = ~np.eye(8, dtype=bool) | (not generator)
    # The last term takes all that it can, and then a little more.
    most = min(matrix[counted & (last > 0)] / last[counted & (last > 0)], default=np.inf)
    if most < np.inf:
        testing.check_non_negative(ll.SumOfKronecker([1, 1, 1, -most], terms), generator=generator)
        wrong = ll.SumOfKronecker([1, 1, 1, -most - 1e-6], terms)
        entry = _entries.negative_entry(wrong, 1e-12, has_diagonal=not generator)
        expected = wrong.to_dense().reshape([2] * 6)[entry.target + entry.source]
        assert entry.value == pytest.approx(expected) and expected < 0
        assert "Term 3 is at" in fault(testing.check_non_negative, wrong, generator=generator)


@pytest.mark.parametrize("is_step", [False, slow(True)])
def test_one_wrong_entry_is_found_in_an_operator_too_large_to_write_out(is_step):
    shape, line = (3,) * 21, queues(21)
    operator = ll.SumOfKronecker.identity(shape) + line / 100 if is_step else line
    source, term = (0, 1, 2) * 7, len(operator.weights)
    target = (1, *source[1:])
    arrival = move(source, target, shape) * (0.01 if is_step else 1.0)
    testing.check_non_negative(operator - arrival)
    message = fault(testing.check_non_negative, operator - 1.5 * arrival)
    assert f"from state {source} to {target}" in message and f"Term {term} is at" in message
    message = fault(testing.check_conserves_probability, operator - arrival)
    assert f"tate {source} l" in message and f"Term {term} is at" in message


def test_a_negative_factor_is_named():
    wrong = with_factor(queues(2), 1, 0, DOWN - 0.1 * UP * [0, 1, 0])
    assert "Term 1 is at fault: it adds -0.2, as entry (2, 1) of its matrix for mode 0" in fault(
        testing.check_non_negative, wrong
    )


def test_a_search_that_is_given_up_says_so(monkeypatch):
    monkeypatch.setattr(_entries, "_WORK", 1e6)
    ring = np.array([[1.0, 2.0], [2.0, 1.0]])
    operator = ll.SumOfKronecker([1.0, -1.0], [[1.001 * ring] * 8, [ring] * 8])
    with pytest.warns(ll.AccuracyWarning, match="Only some entries"):
        testing.check_non_negative(operator)


# Shrinking


SHRINKING = settings(max_examples=300, phases=[Phase.generate, Phase.shrink])


def smallest(strategy, fails):
    return find(strategy, fails, settings=SHRINKING, random=Random(0))


def test_a_generator_shrinks_to_whole_numbers_and_is_printed_in_full():
    @SHRINKING
    @given(testing.generators(st.lists(st.just(2), min_size=1, max_size=4)))
    def is_symmetric(generator):
        np.testing.assert_allclose(generator.to_dense(), generator.to_dense().T)

    with pytest.raises(AssertionError) as caught:
        is_symmetric()
    printed = "".join(caught.value.__notes__[0].split())
    assert "from_events([1.0],[{0:array([[0.,1.],[2.,0.]])}],[2]" in printed


@pytest.mark.slow
def test_steps_and_distributions_shrink_to_small_fractions():
    step = smallest(testing.stochastic_operators((2, 2)), lambda x: np.ptp(x.to_dense()) > 1e-9)
    assert step.weights.tolist() == [1.0]
    np.testing.assert_allclose(np.unique(step.to_dense()), [1 / 6, 1 / 4, 1 / 3])
    tensor = smallest(testing.distributions(), lambda x: np.ptp(x.to_dense()) > 1e-9)
    np.testing.assert_allclose(tensor.to_dense(), [1 / 3, 2 / 3])


PLAIN = ll.LIF(tau_m=10.0, v_th=10.0, v_reset=0.0)


@pytest.mark.slow
def test_a_population_shrinks_to_the_fewest_neurons_and_sources_with_round_numbers():
    def fails(population):
        return not population.dt and any(
            len(x.targets) > 1 for x in population._white_noise.values()
        )

    drawn = testing.populations(kinds=["fixed", "white"], dt=st.sampled_from([0.5, 0.0]))
    shared, private = ll.WhiteNoise((2.0, 2.0), (0, 1)), [ll.Poisson(1000, 1.0, i) for i in (0, 1)]
    assert smallest(drawn, fails) == ll.Population([PLAIN] * 2, [shared, *private], dt=0)


@pytest.mark.slow
def test_a_switching_shrinks_to_one_neuron_in_two_states():
    drawn = testing.switchings(smallest(testing.switchings(), bool).populations[0])
    found = smallest(drawn, lambda x: x.rates[0][1] > 150)
    sources = [[ll.Poisson(100 * x, [1.0], 0), ll.Poisson(900 * x, 1.0, 0)] for x in (1, 1.2)]
    populations = [ll.Population(PLAIN, each, dt=0.5) for each in sources]
    assert found == ll.Switching(populations, [[0, 150.4], [100, 0]])


# Neurons in the place of operators


def few(count):
    return settings(
        max_examples=count * settings.default.max_examples // 20, phases=[Phase.generate]
    )


@pytest.mark.parametrize("dt", [slow(0.5), 0.0])
@few(2)
@given(data=st.data())
def test_white_noise_and_continuous_time_pass_the_checks(dt, data):
    population = data.draw(testing.populations(2, models=ll.LIF, kinds="white", dt=dt))
    assert population.dt == dt and {type(x) for x in population.sources} == {ll.WhiteNoise}
    testing.check_conserves_probability(population)
    testing.check_distribution(population, 1e-2)
    testing.check_non_negative(ll.Population(population.neurons[0], ll.WhiteNoise(4.0, 0, 9.0), dt))


@pytest.mark.parametrize("dt", [0.5, 0.0])
def test_the_joint_under_white_noise_is_the_fixed_point(dt):
    noise = [ll.WhiteNoise(2.0, (0, 1), 10.0), ll.WhiteNoise(2.0, 0), ll.WhiteNoise(2.0, 1)]
    pair = ll.Population([ll.LIF(5.0, 10.0, 0.0)] * 2, noise, dt)
    testing.check_fixed_point(ll.solve(pair, 1e-2), tol=1e-2)


def test_synapses_in_continuous_time_are_not_dropped():
    circuit = find(testing.populations(2, dt=0, synapses=1), bool, settings=ANY_EXAMPLE)
    with pytest.raises(ValueError, match="dt"):
        testing.check_conserves_probability(circuit)


def plain_populations(size):
    return testing.populations(size, models=ll.LIF, kinds="fixed", v_rest=0.0, v_reset=3.0)


@pytest.mark.parametrize("size", [1, slow(2), slow(3), slow(4)])
@few(3)
@given(data=st.data())
def test_a_composite_conserves_probability(size, data):
    switching = data.draw(testing.switchings(plain_populations(size)))
    testing.check_conserves_probability(switching)
    if size < 3:
        testing.check_non_negative(switching)


@pytest.mark.parametrize("size", [1, slow(2), slow(3), slow(4)])
@few(2)
@given(data=st.data())
def test_the_distribution_of_a_composite_is_its_fixed_point(size, data):
    # The joint distribution of more voltages takes many seconds.
    chains = testing.markov_neurons(2).map(
        lambda x: ll.Population([x] * size, ll.Poisson(500.0, 1.0, range(size)), 0.5)
    )
    switching = data.draw(testing.switchings(plain_populations(size) if size < 3 else chains))
    state = ll.solve(switching, 1e-2)
    testing.check_conserves_probability(state)
    testing.check_distribution(state, 1e-2)
    testing.check_fixed_point(state, tol=1e-2)
    testing.check_marginal(state, state.joint(size - 1), [size - 1], 1e-2)
    rates = np.array(switching.rates)
    hidden = scipy.linalg.expm((rates - np.diag(rates.sum(axis=0))) * switching.dt / 1000)
    testing.check_marginal(state, ll.SumOfKronecker([1.0], [[hidden]]), [size], 1e-9)


def with_leak(size, leak):
    """Neurons that lose mass if each is in state 3 and a further mode in state 1; and the terms."""
    counts = []

    def build(steps, chains):
        step = steps[0].kron(FIRST)
        counts.append(len(step.weights))
        return step - leak * move((3,) * size + (1,), (0,) * (size + 1), step.input_shape)

    return ll.Composite(paper_neurons(size, h=1.0, dt=0.5), build), counts


@pytest.mark.parametrize("size", [1, 2, 3, 4])
@pytest.mark.parametrize("leak", [1e-3, 1e-10], ids=["that solve refuses", "that solve allows"])
def test_a_leak_in_a_composite_is_found(size, leak):
    composite, counts = with_leak(size, leak)
    message = fault(testing.check_conserves_probability, composite)
    assert f"from state {(3,) * size + (1,)} leaves a mass of {1 - leak:.12g}." in message
    assert f"Term {counts[-1]} is at fault" in message


def test_every_check_fails_on_a_composite_that_leaks():
    composite, _ = with_leak(1, 1e-3)
    for check in testing.check_non_negative, testing.check_distribution, testing.check_fixed_point:
        assert "from state (3, 1)" in fault(check, composite)
    assert "from state (3, 1)" in fault(testing.check_marginal, composite, ALONE, [1])


def test_other_faults_of_a_composite_are_found():
    pair = paper_neurons(2, c=0.9, h=1.0, dt=0.5)
    signed = ll.Composite(pair, lambda steps, _: steps[0].kron([[0.5, 1.0001], [0.5, -0.0001]]))
    testing.check_conserves_probability(signed)
    assert "negative entries" in fault(testing.check_non_negative, signed)
    state = ll.solve(ll.Composite(pair, lambda steps, _: steps[0].kron(FIRST)), 1e-2)
    product = ll.TensorTrain([state.joint(k).to_dense()[None, :, None] for k in (0, 1)])
    assert "depend on each other" in fault(testing.check_fixed_point, state, product, 1e-2)
