"""Seeded pairs of neurons from the whole range that users bring."""

import warnings
from dataclasses import replace

import numpy as np

import lowrank_lif as ll


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_pair(seed, driven=False):
    """Two neurons with excitation and inhibition, a share c of it common to both.

    If they are `driven`, each has a constant drive of up to 25 mV as well.
    """
    rng = np.random.default_rng(seed)
    dt = float(rng.choice([0.01, 0.05, 0.1, 0.1, 0.1, 0.25, 0.5, 1.0]))
    c = rng.choice([0, rng.uniform(0, 0.9), 1 - log_uniform(rng, 0.01, 0.1)], p=[0.03, 0.77, 0.2])
    # Half of all neurons fire at everyday rates, and the rest at any.
    rates = [log_uniform(rng, *rng.choice([(0.001, 300), (2, 60)])) for _ in range(2)]
    alike, same_weights = rng.random() < 0.3, rng.random() < 0.7
    while True:
        cells = [draw_neuron(rng), draw_neuron(rng)]
        if driven:
            cells = [replace(cell, drive=rng.uniform(0, 25)) for cell in cells]
        streams = draw_streams(rng, cells[0].tau_m)
        gains = 1.0 if alike or same_weights else rng.uniform(0.5, 1.0, rng.choice([1, 2]))
        weights = np.array(
            [streams[1], np.sign(streams[1]) * np.maximum(abs(streams[1]) * gains, 0.01)]
        )
        first = firing_at(rates[0], cells[0], streams[0], weights[0], dt)
        second = (
            first
            if alike or not first
            else firing_at(rates[1], cells[1], streams[0], weights[1], dt)
        )
        if second:
            break
    sources = []
    for rate, both in zip(streams[0], weights.T, strict=True):
        sources.append(ll.Poisson(c * rate, both, (0, 1)))
        sources += [ll.Poisson((1 - c) * rate, both[i], i) for i in (0, 1)]
    return ll.Population([first, second], sources, dt)


def draw_neuron(rng):
    """A neuron whose threshold, 20 mV for now, is still to be moved."""
    resets = [0.0, rng.uniform(-15, 0), rng.uniform(0, 18), 20 - log_uniform(rng, 0.2, 2)]
    t_ref = rng.choice([0, 2, rng.uniform(0.1, 5), rng.uniform(5, 20)], p=[0.2, 0.3, 0.35, 0.15])
    v_reset = rng.choice(resets, p=[0.4, 0.2, 0.25, 0.15])
    return ll.LIF(log_uniform(rng, 2, 50), 20.0, v_reset, t_ref)


def draw_streams(rng, tau_m):
    """The rates and the weights of excitation and inhibition."""
    while True:
        weights = log_uniform(rng, 0.01, 5) * np.array([1, -rng.choice([1, 4, rng.uniform(1, 6)])])
        if rng.random() < 0.5:  # on a lattice
            unit = 10.0 ** np.floor(np.log10(weights[0]))
            weights = np.round(weights / unit) * unit
        mu, sigma = rng.uniform(0, 40), log_uniform(rng, 1, 15)
        rates = np.linalg.solve([weights, weights**2], [mu, sigma**2]) * 1000 / tau_m
        if rng.random() < 0.05:
            rates = np.array([log_uniform(rng, 1, 60) * 1000 / tau_m / weights[0], 0.0])
        if rates.min() >= 0 and 20 <= rates.sum() <= 1e6 and weights[1] >= -5:
            return rates, weights


def firing_at(target, cell, rates, weights, dt):
    """The cell with a threshold from 5 to 40 mV at which it fires near `target`, or None."""
    sources = [ll.Poisson(rate, weight, 0) for rate, weight in zip(rates, weights, strict=True)]
    low, high = 5.0, 40.0
    for _ in range(8):
        v_th = round(0.5 * (low + high), 1)
        moved = replace(cell, v_th=v_th, v_reset=cell.v_reset * v_th / 20)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rate = ll.solve(ll.Population([moved], sources, dt), tol=0.1).rates[0]
        if 0.001 <= rate <= 300 and 0.6 < rate / target < 1.6:
            return moved
        low, high = (low, v_th) if rate < target else (v_th, high)
    return None
