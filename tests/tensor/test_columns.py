"""A column that gains or loses mass is found, however many others there are."""

import numpy as np
import pytest
from chains import factory, line, separate_queues
from hypothesis import given
from hypothesis import strategies as st

import lowrank_lif as ll
from lowrank_lif.tensor.trains.columns import worst_column
from lowrank_lif.testing import check_conserves_probability

Sum = ll.SumOfKronecker


def only(state, shape):
    return Sum([1], [[np.diag(np.eye(n)[i]) for n, i in zip(shape, state, strict=True)]])


def test_the_likeliest_column_loses_half():
    reset = np.full((20, 20), 0.001 / 20) + 0.999 * np.eye(20)[:, :1]
    step = Sum([1, -0.5], [[reset] * 20, [reset * np.eye(20)[0]] * 20])
    with pytest.raises(AssertionError, match=r"state \(0(, 0){19}\) leaves a mass of 0.5\b"):
        check_conserves_probability(step)
    with pytest.raises(ValueError, match=r"sum to 1.*by 0.5 in state \(0(, 0){19}\)"):
        ll.stationary_distribution(step)


@pytest.mark.parametrize(
    ("operator", "change"), [(factory(100), 1e-6), (line(25, 9), -0.3)], ids=["step", "generator"]
)
def test_any_one_column(operator, change):
    state = tuple(np.random.default_rng(0).integers(operator.input_shape).tolist())
    with pytest.raises(ValueError) as caught:
        ll.propagate(operator + change * only(state, operator.input_shape), state, 1)
    assert f"by {abs(change):.2g} in state {state}" in str(caught.value)


def test_a_slow_state_is_judged_by_its_own_rates():
    queues = separate_queues(3, 4, 1e-6)
    with pytest.raises(ValueError, match=r"sum to 0.*state \(0, 0, 0\)"):
        ll.stationary_distribution(queues - 1e-10 * only((0, 0, 0), queues.input_shape))


def test_small_losses_of_many_modes_add_up():
    step = Sum([1], [[np.diag([1, 1 - 5e-13, 1 + 1e-13])] * 40])
    with pytest.raises(AssertionError, match=r"up to 2e-11.*state \(1(, 1){39}\)"):
        check_conserves_probability(step)


@given(st.integers(0, 2**32))
def test_the_column_that_is_found_is_nearly_the_worst(seed):
    rng = np.random.default_rng(seed)
    operator = Sum(rng.normal(size=3), rng.normal(size=(3, 4, 2, 5)))
    defects = operator.T @ np.ones(operator.output_shape) - 1
    state, defect = worst_column(operator._as_train())
    assert defect == pytest.approx(defects[state])
    assert abs(defect) >= 0.5 * abs(defects).max()
