"""Seeded neurons and pairs in continuous time."""

import numpy as np
from draws import log_uniform

import lowrank_lif as ll


def draw_cell(rng):
    t_ref = rng.choice([0.0, rng.uniform(0.05, 5), rng.uniform(5, 20)], p=[0.2, 0.65, 0.15])
    v_reset = rng.choice([0.0, rng.uniform(-10, 18)])
    return ll.LIF(log_uniform(rng, 4, 40), 20.0, v_reset, t_ref)


def draw_moments(rng, cell, least_rate=1e-3, least_sigma=0.3):
    """Return a mu and a sigma: half of them drive the neuron by their mean."""
    is_driven = rng.random() < 0.5
    while True:
        mu = rng.uniform(20, 45) if is_driven else rng.uniform(-5, 20)
        sigma = log_uniform(rng, least_sigma, 12)
        if least_rate < ll.diffusion.rate(cell, mu, sigma) < 250:
            return mu, sigma


def pair(rng, kind):
    """Two neurons at everyday rates, under white noise, fixed jumps, or both."""
    while True:
        cells = [draw_cell(rng), draw_cell(rng)]
        mu, sigma = np.transpose([draw_moments(rng, cell, 2.0, 2.0) for cell in cells])
        c, h = rng.uniform(-0.9 if kind == "white" else 0.05, 0.9), log_uniform(rng, 0.1, 1.5)
        share = {"white": 1.0, "jumps": 0.0, "mixed": log_uniform(rng, 1e-3, 0.8)}[kind]
        try:
            sources = [
                source
                for part, jump in ((share, 0.0), (1 - share, h))
                for source in ll.Population.from_moments(
                    cells, part * mu, part**0.5 * sigma, c, jump
                ).sources
            ]
        except ValueError:
            continue
        if all(
            sum(getattr(x, "rate", 0) for x in sources if k in x.targets) <= 2e4 for k in (0, 1)
        ):
            return ll.Population(cells, sources, dt=0)
