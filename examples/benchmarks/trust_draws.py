"""One seeded sequence of populations, which takes every kind of model and input in turn."""

import numpy as np
from circuit_draws import circuit
from continuous_draws import pair as continuous_pair
from draws import draw_pair
from everyday_draws import everyday
from further_draws import pair as further_pair

# Their number shares no factor with the length of any kind's own cycle of models.
KINDS = {
    "any LIF pair": draw_pair,
    "everyday pair": lambda seed: everyday(seed)[1],
    "a further variable": lambda seed: further_pair(seed)[1],
    "driven LIF pair": lambda seed: draw_pair(seed, driven=True),
    "synapses": lambda seed: circuit(seed)[1],
    "everyday triple": lambda seed: everyday(seed, 3)[1],
    "continuous time": lambda seed: continuous_pair(
        np.random.default_rng(seed), ("white", "jumps", "white", "mixed")[seed % 4]
    ),
}


def kind_of(seed):
    return list(KINDS)[seed % len(KINDS)]


def population_of(seed):
    return KINDS[kind_of(seed)](seed)
