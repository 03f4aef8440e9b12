"""A fit says so when a parameter moves the population in steps."""

import warnings

import pytest

import lowrank_lif as ll


def neuron(t_ref=2.0, afferents=100.0, dt=0.5):
    cell = ll.LIF(10.0, 15.0, 0.0, t_ref)
    return ll.Population(cell, ll.WhiteNoise(6.0, 0, mu=0.2 * afferents), dt)


def doubts(build, rate, **start):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ll.fit(build, lambda state: state.rates, [rate], start, error=0.1, tol=1e-2)
    assert all(warning.category is ll.AccuracyWarning for warning in caught)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("build", "start", "words"),
    [
        (lambda t_ref: neuron(t_ref, dt=0.1), {"t_ref": 1.0}, "t_ref moves in steps of dt=0.1"),
        (lambda dead: neuron(2 * dead), {"dead": 1.6}, "dead sets t_ref, which moves in steps"),
        (lambda n: neuron(afferents=round(n)), {"n": 90.0}, "n moves in steps, as build rounds"),
    ],
)
def test_a_parameter_that_moves_in_steps_is_named(build, start, words):
    said = doubts(build, 62.0, **start)
    assert words in said and "another start" not in said
    assert ("dt=0," in said) == ("t_ref" in words)


def test_a_smooth_parameter_is_not():
    assert doubts(lambda n: neuron(afferents=n), 62.0, n=90.0) == ""
