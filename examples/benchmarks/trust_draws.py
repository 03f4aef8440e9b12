"""One seeded sequence of populations, which takes every kind of model and input in turn."""

import numpy as np
from circuit_draws import circuit
from continuous_draws import pair as continuous_pair
from draws import draw_pair
from everyday_draws import everyday
from further_draws import TWO_VARIABLES
from further_draws import pair as further_pair
from other_draws import pair as other_pair

KINDS = {
    "any LIF pair": draw_pair,
    "driven LIF pair": lambda seed: draw_pair(seed, driven=True),
    "everyday pair": lambda seed: everyday(seed)[1],
    "everyday triple": lambda seed: everyday(seed, 3)[1],
    "other models": other_pair,
    "one further variable": lambda seed: further_pair(seed)[1],
    "two further variables": lambda seed: further_pair(seed, TWO_VARIABLES)[1],
    "synapses": lambda seed: circuit(seed)[1],
    "continuous time": lambda seed: continuous_pair(
        np.random.default_rng(seed), ("white", "jumps", "white", "mixed")[seed % 4]
    ),
}


def kind_of(seed):
    return list(KINDS)[seed % len(KINDS)]


def population_of(seed):
    # Each kind counts through seeds of its own, so that it goes through all of its models.
    turn, kind = divmod(seed, len(KINDS))
    return KINDS[kind_of(seed)](1_000_000 * (kind + 1) + turn)


def tolerance_of(seed):
    """Return the default, unless no judge could reach a tenth of it."""
    return 1e-2 if kind_of(seed) == "two further variables" else 1e-3
