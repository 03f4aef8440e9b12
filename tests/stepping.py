"""A plain simulation of leaky neurons under Poisson input, apart from all the library's code."""

import numpy as np

import lowrank_lif as ll

BLOCKS = 40


def overlapping(drive=1.0, sharing=1.0):
    """Three unlike neurons with sources on {0, 1, 2}, {0, 1} and {1, 2}, in steps of 1 ms."""
    cells = [
        ll.LIF(6.0, 10.0, 0.0, 1.0),
        ll.LIF(8.0, 12.0, 2.0, 2.0),
        ll.LIF(5.0, 9.0, -1.0, 0.0),
    ]
    sources = [ll.Poisson(drive * 2200.0, weight, i) for i, weight in enumerate((0.61, 0.47, 0.73))]
    sources += [ll.Poisson(600.0, -0.83, i) for i in range(3)]
    sources += [
        ll.Poisson(sharing * 250.0, (1.3, 1.1, 1.5), (0, 1, 2)),
        ll.Poisson(sharing * 200.0, (1.2, 1.4), (0, 1)),
        ll.Poisson(sharing * 150.0, (1.6, 0.9), (1, 2)),
    ]
    return ll.Population(cells, sources, dt=1.0)


def run(stages, start, trials, seed=0):
    """Yield the voltages, who is held at reset and who fired, as (neuron, trial), each step."""
    rng = np.random.default_rng(seed)
    voltages = np.repeat(np.array(start, dtype=float)[:, None], trials, axis=1)
    waiting = np.zeros(voltages.shape, dtype=np.int8)
    for population, duration in stages:
        dt = population.dt
        tau, threshold, reset, pause, rest, drive = (
            np.array([[getattr(cell, name)] for cell in population.neurons])
            for name in ("tau_m", "v_th", "v_reset", "t_ref", "v_rest", "drive")
        )
        for _ in range(round(duration / dt)):
            moved = rest + drive + (voltages - rest - drive) * np.exp(-dt / tau)
            for source in population.sources:
                # Scattering all trials' events is quicker than one Poisson draw for each.
                total = rng.poisson(source.rate * dt / 1000 * trials)
                counts = np.bincount(rng.integers(trials, size=total), minlength=trials)
                weights = np.broadcast_to(source.weight, len(source.targets))
                for target, weight in zip(source.targets, weights, strict=True):
                    moved[target] += weight * counts
            fired = (moved >= threshold) & (waiting == 0)
            held = fired | (waiting > 0)
            voltages = np.where(held, reset, moved)
            waiting = np.where(fired, np.round(pause / dt).astype(np.int8), waiting - (waiting > 0))
            yield voltages, held, fired


def mean_and_error(statistic, *samples):
    """Apply `statistic` to blocks of trials (the last axis); give its mean and standard error."""
    blocks = zip(*(np.array_split(x, BLOCKS, axis=-1) for x in samples), strict=True)
    found = np.array([statistic(*block) for block in blocks])
    return found.mean(axis=0), found.std(axis=0, ddof=1) / np.sqrt(BLOCKS)


def smoothed(points, voltages):
    """Each sample's share in the density at `points`: a cubic B-spline, mirrored at the top."""
    spacing = points[1] - points[0]

    def spline(centres):
        x = np.abs(points[:, None] - centres) / spacing
        return np.where(x < 1, 2 / 3 - x**2 + x**3 / 2, np.maximum(2 - x, 0) ** 3 / 6)

    return (spline(voltages) + spline(2 * points[-1] - voltages)) / spacing


def assert_density_matches(density, voltages, held):
    """Compare a density of one neuron or two with samples, as (neuron, sample)."""
    axes = density.voltages if len(density.neurons) == 2 else [density.voltages]

    def estimate(voltages, held):
        shares = [
            smoothed(points, voltages[n]) * ~held[n]
            for points, n in zip(axes, density.neurons, strict=True)
        ]
        return shares[0].mean(axis=1) if len(axes) == 1 else shares[0] @ shares[1].T / held.shape[1]

    values, error = mean_and_error(estimate, voltages, held)
    filled = values > 0.03 * values.max()
    assert np.sqrt(np.mean(((density.values - values)[filled] / error[filled]) ** 2)) < 1.5
    share = held[list(density.neurons)].any(axis=0).mean()
    assert abs(density.refractory - share) < 4.5 * np.sqrt(share / held.shape[1]) + 1e-4
