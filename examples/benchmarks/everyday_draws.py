"""Seeded populations of the kind that people simulate every day."""

import warnings
from bisect import bisect
from dataclasses import replace

import numpy as np
from draws import log_uniform

import lowrank_lif as ll

MODELS = ("LIF", "EIF", "LIF", "QIF", "LIF", "conductances", "LIF", "drawn amplitudes")
REST = -65.0


def everyday(seed, count=2):
    """Return a model's name and `count` neurons of it, which in half of the draws differ.

    Excitatory jumps are 0.08 to 2 mV, c is 0.1 to 0.9, rates are 1 to 80 Hz, and dt is 0.1 ms.
    The first neurons of a seed are the same for any `count` up to 3.
    """
    rng, model = np.random.default_rng(seed), MODELS[seed % len(MODELS)]
    h, c, rate = round(log_uniform(rng, 0.08, 2), 2), rng.uniform(0.1, 0.9), log_uniform(rng, 1, 80)
    g, alike = rng.choice([1.0, 4.0, round(rng.uniform(1, 5), 1)]), rng.random() < 0.5
    while True:
        first, sigma = _cell(rng, model), rng.uniform(2.5, 8)
        cells = [first, *(first if alike else _varied(rng, first) for _ in range(2))]
        means = np.arange(2.0, min(sigma**2 / h, 45), 0.5)
        inputs = [_events(model, first.tau_m, mu, sigma, h, g) for mu in means]
        if (k := bisect(inputs, rate, key=lambda x, cell=first: _rates([cell], x)[0])) < len(
            inputs
        ):
            rates = _rates(cells, inputs[k])
            if rates.min() >= 1 and rates.max() <= min(80, 3 * rate):
                return model, ll.Population(cells[:count], _sources(inputs[k], c, count))
        rate = log_uniform(rng, 1, 80)


def _cell(rng, model):
    common = {"tau_m": round(rng.uniform(8, 25), 1), "v_rest": REST}
    common |= {"t_ref": rng.choice([0.0, 1.0, 2.0, 2.0]), "v_reset": rng.choice([REST, -60.0])}
    if model == "EIF":
        return ll.EIF(v_t=-53.0, delta_t=round(rng.uniform(1, 3), 1), v_th=-35.0, **common)
    if model == "QIF":
        return ll.QIF(v_t=-45.0, v_th=-20.0, **common)
    return ll.LIF(v_th=rng.choice([-50.0, -45.0]), **common)


def _varied(rng, cell):
    tau_m, shift = round(cell.tau_m * rng.uniform(0.85, 1.15), 1), round(rng.uniform(-1, 1), 1)
    name = "v_th" if isinstance(cell, ll.LIF) else "v_t"
    return replace(cell, tau_m=tau_m, **{name: getattr(cell, name) + shift})


def _events(model, tau_m, mu, sigma, h, g):
    """Return the rate, weight and reversal potential of excitation and of inhibition."""
    inhibition = 1000 * (sigma**2 - h * mu) / (tau_m * g * (g + 1) * h**2)
    excitation = 1000 * mu / (tau_m * h) + g * inhibition
    if model == "conductances":  # of those sizes at −55 mV
        return [(excitation, h / 55, 0.0), (inhibition, g * h / 25, -80.0)]
    weight = ll.Exponential if model == "drawn amplitudes" else float
    return [(excitation, weight(h), None), (inhibition, weight(-g * h), None)]


def _sources(events, c, count):
    groups = [(c, tuple(range(count))), *((1 - c, k) for k in range(count))]
    return [
        ll.Poisson(share * rate, weight, targets, reversal)
        for rate, weight, reversal in events
        for share, targets in groups
    ]


def _rates(cells, events):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ll.solve(ll.Population(cells, _sources(events, 0.5, len(cells))), tol=0.1).rates
