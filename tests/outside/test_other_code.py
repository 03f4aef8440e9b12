"""Living beside other code: threads, pickles, NumPy, SciPy's random variables and notebooks."""

import copy
import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib.figure
import numpy as np
import pytest
from cases import CELL, paper_neurons, slow
from scipy import stats

import lowrank_lif as ll
from lowrank_lif._pickling import packed

TOL = 2e-2
has_random_variables = pytest.mark.skipif(not hasattr(stats, "Normal"), reason="from SciPy 1.15")


@pytest.fixture(scope="module")
def state():
    return ll.solve(paper_neurons(3, c=0.9), TOL)


OVERLAPPING = """
import threading, threadpoolctl, lowrank_lif as ll
from concurrent.futures import ThreadPoolExecutor
from lowrank_lif._resources import one_blas_thread

def threads():
    return max(x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas")

def first():
    with one_blas_thread():
        seen.append(threads())
        first_is_in.set()
        second_is_in.wait(30)
    first_is_out.set()

seen, (first_is_in, second_is_in, first_is_out) = [], (threading.Event() for _ in range(3))
before = threads()
with ThreadPoolExecutor(2) as pool:
    pool.submit(first)
    first_is_in.wait(30)
    with one_blas_thread():
        second_is_in.set()
        first_is_out.wait(30)
    assert (seen, threads()) == ([1], before)
    found = ll.sweep(lambda x: threads(), {"x": range(6)}, pool)
    assert (found.value.max(), threads()) == (1, before)
"""


@pytest.mark.slow
def test_threads_that_overlap_leave_the_blas_threads_as_they_were():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.run([sys.executable, "-c", OVERLAPPING], env=environment).returncode == 0


def test_threads_may_share_a_state():
    def curve(state, max_lag):
        return state.covariance(0, 1, max_lag).values

    shared, alone = (ll.solve(paper_neurons(c=0.5), TOL) for _ in range(2))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(curve, [shared] * 4, [50.0, 60.0, 70.0, 80.0]))
    for values, max_lag in zip(found, [50.0, 60.0, 70.0, 80.0], strict=True):
        np.testing.assert_array_equal(values, curve(alone, max_lag))


def test_threads_that_build_sources_leave_the_warning_filters_alone():
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda k: ll.Poisson(1.0, stats.gamma(2.5 + k), 0), range(12)))
    assert warnings.filters == filters


def evolution():
    course = ll.evolve(
        [(paper_neurons(mu=14.0), 0.7), (paper_neurons(), 0.3)], paper_neurons(), TOL
    )
    assert course.rates
    return course


HELD = {
    "an evolution": (lambda _: evolution(), lambda x: x.rates),
    "one from voltages": (
        lambda _: ll.evolve([(paper_neurons(1), 9.0)], 9.0, TOL),
        lambda x: x.rates,
    ),
    "a reduction": (lambda s: s.reduced(0, 1), lambda x: [x.residual, x.coupling.sum()]),
    "a balanced one": (lambda s: s.reduced(), lambda x: x.basis_values[0]),
    "a projected one": (
        lambda _: ll.solve(paper_neurons(), 0.5, basis="right_singular", rank=30).reduced(),
        lambda x: x.eigenvalue,
    ),
    "a chain": (lambda s: s.chain(0), lambda x: x.step.toarray()),
    "an operator": (lambda s: s.reduced().operator, lambda x: x @ np.ones(x.input_shape)),
    "a plan": (lambda s: s.operator().plan(), lambda x: x.flops),
    "a simulation": (lambda s: ll.simulate(s.population, 500.0, warm_up=0), lambda x: x.density(0)),
}


@pytest.mark.parametrize("name", HELD)
def test_all_that_users_hold_can_be_pickled_and_copied(state, name):
    make, read = HELD[name]
    held = make(state)
    early = pickle.loads(pickle.dumps(held))
    expected = np.asarray(read(held))
    for again in (early, pickle.loads(pickle.dumps(held)), copy.deepcopy(held)):
        np.testing.assert_allclose(read(again), expected, rtol=1e-9)


def test_numpy_takes_results_tensors_and_operators_for_their_values(state):
    curve, joint = state.covariance(0, 1, 1.0), state.joint(0, 1)
    operator = state.operator(0)
    for held, values in [
        (curve, curve.values),
        (joint, joint.to_dense()),
        (joint.to_train(), joint.to_train().to_dense()),
        (operator, operator.to_dense()),
    ]:
        np.testing.assert_array_equal(np.asarray(held), values)
        assert (np.max(held), np.argmin(held), np.mean(held)) == (
            values.max(),
            values.argmin(),
            values.mean(),
        )
        assert np.sum(held) == pytest.approx(values.sum())
        np.testing.assert_array_equal(np.sum(held, axis=0), values.sum(axis=0))
        assert np.array(held, dtype=np.float32).dtype == np.float32
    assert not np.shares_memory(np.array(curve), curve.values)
    assert isinstance(np.float64(2) * joint, ll.Tucker)
    assert isinstance(np.float64(2) * operator, ll.SumOfKronecker)
    np.testing.assert_allclose(np.ones(operator.shape[0]) @ operator, 1.0)
    with pytest.raises(MemoryError, match="marginal"):
        np.asarray(ll.TensorTrain([np.ones((1, 10, 1))] * 30))


MASKED = np.ma.masked_greater([[0.5, 9.0], [0.5, 0.5]], 1.0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: ll.Tucker.from_dense(MASKED),
        lambda: ll.TensorTrain.from_dense(list(MASKED)),
        lambda: ll.Tucker(np.ones((2, 2)), [MASKED, np.eye(2)]),
        lambda: ll.TensorTrain([MASKED[None], np.ones((2, 2, 1))]),
        lambda: ll.Tucker.from_tensorly((MASKED, [np.eye(2)] * 2)),
        lambda: ll.TensorTrain.from_tensorly([MASKED[None], np.ones((2, 2, 1))]),
        lambda: ll.Tucker.from_dense(np.eye(2)).contract({0: MASKED[0]}),
        lambda: ll.Tucker.from_dense(np.eye(2)).map_modes([MASKED, None]),
        lambda: ll.SumOfKronecker([1.0], [[MASKED]]),
        lambda: ll.SumOfKronecker(MASKED[0], [[np.eye(2)]] * 2),
        lambda: ll.SumOfKronecker([1.0], [[np.eye(2)]]) @ MASKED[0],
        lambda: MASKED[0] @ ll.SumOfKronecker([1.0], [[np.eye(2)]]),
        lambda: ll.solve(paper_neurons(), basis=MASKED),
        lambda: ll.diffusion.rate(CELL, list(MASKED), 5.0),
        lambda: ll.SpikeTrains(MASKED, dt=0.1, t_stop=10),
        lambda: ll.SpikeTrains({"senders": MASKED[0], "times": [1.0, 2.0]}, dt=0.1, t_stop=10),
    ],
)
def test_masked_entries_are_refused(call):
    with pytest.raises((TypeError, ValueError), match="masked"):
        call()


def test_a_mask_that_hides_nothing_does_no_harm():
    assert ll.Tucker.from_dense(np.ma.masked_invalid(np.eye(2))).sum() == pytest.approx(2)


@has_random_variables
def test_log_normal_inhibition(tmp_path):
    inhibition = -stats.exp(stats.Normal(mu=-1.2, sigma=1.0))
    population = ll.Population(
        CELL, [ll.Poisson(3000.0, 0.5, 0), ll.Poisson(1000.0, inhibition, 0)]
    )
    assert population.mu == pytest.approx(22.5 - 15 * np.exp(-0.7))
    state, run = ll.solve(population), ll.simulate(population, 1e6, seed=1)
    assert state.rates == pytest.approx(28.36, abs=0.08)  # a plain NumPy loop: 28.358 ± 0.020
    assert abs(state.rates - run.rates) < 4 * run.rates_error
    state.save(tmp_path / "state")
    assert ll.load(tmp_path / "state", {"distribution": inhibition}).population == population
    assert pickle.loads(pickle.dumps(state)).population == population == copy.deepcopy(population)
    assert pickle.loads(packed(inhibition)).median() == pytest.approx(-np.exp(-1.2))


@has_random_variables
@pytest.mark.parametrize(
    ("make", "frozen", "reversal"),
    [
        (lambda: stats.Normal(mu=0.3, sigma=0.2), stats.norm(0.3, 0.2), None),
        (lambda: 0.1 * stats.make_distribution(stats.gamma)(a=3), stats.gamma(3, scale=0.1), None),
        (lambda: stats.truncate(stats.Normal(), lb=0) * 0.4, stats.halfnorm(0, 0.4), None),
        (lambda: stats.Binomial(n=3, p=0.1), stats.binom(3, 0.1), None),
        (lambda: stats.Uniform(a=0.0, b=0.01), stats.uniform(0, 0.01), 60.0),
        (
            lambda: stats.Mixture([stats.Uniform(a=0.0, b=0.3), stats.Uniform(a=0.3, b=0.6)]),
            stats.uniform(0, 0.6),
            None,
        ),
    ],
)
def test_random_variables_equal_frozen_distributions(make, frozen, reversal):
    sources = [ll.Poisson(3000.0, weight, 0, reversal) for weight in (make(), frozen, make())]
    assert sources[0] == sources[2]
    found, expected = (ll.solve(ll.Population(CELL, x, 0.5), TOL).rates for x in sources[:2])
    assert found == pytest.approx(expected, rel=1e-3)
    draws = sources[0].weight._sample(np.random.default_rng(0), 5000)
    assert draws.mean() == pytest.approx(frozen.mean(), abs=4 * frozen.std() / 70)


@has_random_variables
def test_random_variables_that_are_no_amplitude():
    with pytest.raises(TypeError, match="single distribution"):
        ll.Poisson(1.0, stats.Normal(mu=[0.0, 1.0], sigma=1.0), 0)
    with pytest.raises(ValueError, match="between 0 and 1"):
        ll.Poisson(1.0, stats.Normal(), 0, reversal=0.0)
    with pytest.raises(ValueError, match="does not allow"):
        ll.Poisson(1.0, stats.Normal(sigma=-1.0), 0)


@pytest.mark.parametrize("name", ["third_cumulant", "third_moment"])
@pytest.mark.parametrize("size", [slow((6.4, 4.8)), (3.0, 2.4)])
def test_the_labels_of_a_colour_bar_do_not_overprint(state, name, size):
    figure = matplotlib.figure.Figure(size, layout="constrained")
    getattr(state, name)(0, 1, 2, max_lag=10.0).plot(figure.subplots())
    figure.draw_without_rendering()
    bar = figure.axes[1]
    low, high = bar.get_ylim()
    labels = [
        x for x in bar.get_yticklabels() if x.get_text() and low <= x.get_position()[1] <= high
    ]
    boxes = [label.get_window_extent() for label in labels]
    assert len(boxes) >= 3
    assert not any(box.count_overlaps(boxes[:k]) for k, box in enumerate(boxes))
