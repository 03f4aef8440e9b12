"""Seeded pairs of the models and sources that the everyday set leaves out."""

from dataclasses import replace

import numpy as np
from draws import log_uniform
from scipy.special import expit

import lowrank_lif as ll

MODELS = ("perfect integrator", "own drift", "floor", "MIP", "volleys", "Markov chain")
BOTH = (0, 1)


def pair(seed):
    """Return a pair of the seed's model, with jumps of 0.1 to 2 mV and c of 0.1 to 0.9."""
    rng, model = np.random.default_rng(seed), MODELS[seed % len(MODELS)]
    h, c = round(log_uniform(rng, 0.1, 2), 2), rng.uniform(0.1, 0.9)
    times = {"tau_m": round(rng.uniform(8, 25), 1), "t_ref": rng.choice([0.0, 1.0, 2.0])}
    cell = ll.LIF(v_th=15.0, v_reset=rng.choice([0.0, 5.0]), **times)
    mu, sigma = rng.uniform(9, 15), rng.uniform(5.5, 8)
    if model == "perfect integrator":
        cell, mu = ll.Neuron(drift=lambda v: 0.0, v_th=15.0, v_reset=0.0, **times), mu / 2
    elif model == "own drift":
        cell = ll.Neuron(drift=lambda v: -v - v**3 / 900, v_th=15.0, v_reset=0.0, **times)
    elif model == "floor":
        cell = replace(cell, v_min=-round(rng.uniform(0.5, 5), 1))
    elif model == "Markov chain":
        cell = _escape_noise(rng.uniform(4, 7), rng.uniform(0.5, 1.5), log_uniform(rng, 1e-3, 1e-2))
    up, down = (500 * (sigma**2 + sign * h * mu) / (times["tau_m"] * h**2) for sign in (1, -1))
    events = [(up, h), (down, -h)]
    if model == "MIP":
        return ll.Population([cell] * 2, [ll.MIP(rate, w, BOTH, c) for rate, w in events])
    shares = ((c, BOTH), (1 - c, 0), (1 - c, 1))
    sources = [ll.Poisson(share * rate, w, to) for rate, w in events for share, to in shares]
    if model == "volleys":
        copied = rng.uniform(1, 5) / (200 * h)  # a volley is 1 to 5 mV on average
        rate = log_uniform(rng, 5, 60)
        sources.append(
            ll.Poisson.volleys(rate=rate, weight=h, afferents=200, p_copy=copied, targets=BOTH)
        )
    return ll.Population([cell] * 2, sources)


def _escape_noise(barrier, gain, recovery, levels=8):
    """Return a neuron that tires with each spike; its odd states are those just after one."""

    def step(jump):
        matrix = np.zeros((levels, 2, levels, 2))
        for level in range(levels):
            fires, recovers = expit(gain * jump - barrier - level), recovery * level
            matrix[min(level + 1, levels - 1), 1, level] += fires
            matrix[max(level - 1, 0), 0, level] += (1 - fires) * recovers
            matrix[level, 0, level] += (1 - fires) * (1 - recovers)
        return matrix.reshape(2 * levels, 2 * levels)

    return ll.MarkovNeuron(step, spiking=range(1, 2 * levels, 2))
