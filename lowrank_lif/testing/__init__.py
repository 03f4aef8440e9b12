"""Hypothesis strategies and checks of invariants, for property-based test suites.

The strategies need Hypothesis (the ``testing`` extra), which is imported when one is first made.
The checks do not. They raise `AssertionError` with a message that says what is wrong, and where.
"""

from ._checks import (
    check_conserves_probability,
    check_distribution,
    check_fixed_point,
    check_marginal,
    check_non_negative,
)
from ._models import markov_neurons, neurons, sources
from ._populations import populations, switchings
from ._tensors import distributions, generators, stochastic_operators

__all__ = [
    "check_conserves_probability",
    "check_distribution",
    "check_fixed_point",
    "check_marginal",
    "check_non_negative",
    "distributions",
    "generators",
    "markov_neurons",
    "neurons",
    "populations",
    "sources",
    "stochastic_operators",
    "switchings",
]
