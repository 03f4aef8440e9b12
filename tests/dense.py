"""Populations of small chains by dense algebra, apart from all the library's numerics."""

from functools import cache, reduce
from itertools import product

import numpy as np
from scipy.stats import binom, poisson

cached = cache(cache)


@cache
def counts_of(source, dt):
    probabilities = poisson.pmf(np.arange(40), source.rate * dt / 1000)
    return [(count, p) for count, p in enumerate(probabilities) if p > 1e-13]


def own_step(population, i, shared_counts, arriving):
    """Neuron i's step, given the number of events of each shared source, and its synapses' sum."""
    jumps = {round(arriving, 10): 1.0}
    for number, source in enumerate(population.sources):
        if i in source.targets:
            weight = np.broadcast_to(source.weight, len(source.targets))[source.targets.index(i)]
            sent = shared_counts.get(number)
            law = counts_of(source, population.dt) if sent is None else [(sent, 1.0)]
            kept, earlier, jumps = getattr(source, "p_copy", 1.0), jumps, {}
            for count, p in law:
                thinning = binom.pmf(np.arange(count + 1), count, kept) if kept < 1 else None
                got = [(count, 1.0)] if thinning is None else enumerate(thinning)
                for (k, q), (jump, r) in product(got, earlier.items()):
                    key = round(jump + k * weight, 10)
                    jumps[key] = jumps.get(key, 0.0) + p * q * r
    step = cached(population.neurons[i].step)
    return sum(p * np.asarray(step(jump)) for jump, p in jumps.items() if p > 1e-13)


def joint_step(population, arriving=None):
    shared = {k: s for k, s in enumerate(population.sources) if len(s.targets) > 1}
    total, known = 0.0, {}
    for outcome in product(*(counts_of(source, population.dt) for source in shared.values())):
        if (probability := np.prod([p for _, p in outcome])) > 1e-12:
            steps = []
            for i in range(len(population)):
                own = {
                    k: n
                    for k, (n, _) in zip(shared, outcome, strict=True)
                    if i in shared[k].targets
                }
                if (key := (i, *own.values())) not in known:
                    known[key] = own_step(population, i, own, arriving[i] if arriving else 0.0)
                steps.append(known[key])
            total = total + probability * reduce(np.kron, steps)
    return total / total.sum(axis=0)


def with_history(population, depths):
    """The step and the spikes of states (history, neurons' own), with `depths` steps of history.

    A history has one bit for each neuron and each earlier step.
    """
    shape = [len(neuron.step(0.0)) for neuron in population.neurons]
    pairs = zip(np.indices(shape).reshape(len(shape), -1), population.neurons, strict=True)
    spikes = np.array([np.isin(own, neuron.spiking) for own, neuron in pairs], float)
    histories = list(product(*(product((0, 1), repeat=depth) for depth in depths)))
    size, given = spikes.shape[1], cache(lambda arriving: joint_step(population, arriving))
    step = np.zeros((len(histories), size, len(histories), size))
    for (before, history), state in product(enumerate(histories), range(size)):
        fired = [(int(now), *own) for now, own in zip(spikes[:, state], history, strict=True)]
        arriving = [0.0] * len(shape)
        for x in population.synapses:
            arriving[x.post] += x.weight * fired[x.pre][round(x.delay / population.dt) - 1]
        after = histories.index(tuple(own[:-1] for own in fired))
        step[after, :, before, state] = given(tuple(arriving))[:, state]
    return step.reshape([len(histories) * size] * 2), np.tile(spikes, len(histories))


def depths_of(*populations):
    """The steps of history that each neuron needs for its synapses."""
    depths = [0] * len(populations[0])
    for x in (x for population in populations for x in population.synapses):
        depths[x.pre] = max(depths[x.pre], round(x.delay / populations[0].dt) - 1)
    return depths


class Dense:
    """Every statistic from its definition. Times are in steps, and rates are per step."""

    def __init__(self, population, depths=None):
        self.step, self.spikes = with_history(population, depths or depths_of(population))
        self.shape = [len(neuron.step(0.0)) for neuron in population.neurons]
        self.identity = np.eye(len(self.step))
        self.stationary = np.linalg.solve(self.identity - self.step + 1, np.ones(len(self.step)))
        self.rates = self.spikes @ self.stationary
        self.deflated = self.step - self.stationary[:, None]

    def joint(self, masses=None):
        """The distribution of the neurons' own states."""
        return (self.stationary if masses is None else masses).reshape(-1, *self.shape).sum(axis=0)

    def moment(self, neurons, times, central=False):
        x, now = self.stationary, min(times)
        for time, i in sorted(zip(times, neurons, strict=True)):
            for _ in range(time - now):
                x = self.step @ x
            x, now = (self.spikes[i] - central * self.rates[i]) * x, time
        return x.sum()

    def covariance(self, i, j, lags):
        return np.array([self.moment((i, j), (lag, 0), True) for lag in lags])

    def spectrum(self, i, j, angle):
        a, b = self.spikes[[i, j]] - self.rates[[i, j], None]
        turned = np.exp(-1j * angle) * self.deflated
        later = np.linalg.solve(
            self.identity - turned, turned @ (np.stack([b, a]) * self.stationary).T
        )
        return a * b @ self.stationary + a @ later[:, 0] + np.conj(b @ later[:, 1])

    def window_covariance(self, i, j, steps):
        lags = np.arange(1 - steps, steps)
        return self.covariance(i, j, lags) @ (steps - np.abs(lags))

    def third_count_cumulant(self, neurons):
        """What a step adds in the end to the product of three centred counts."""
        x = np.zeros((2, 2, 2, len(self.step)))  # the mean product of each subset of the counts
        x[0, 0, 0], totals = self.stationary, [0.0]
        while len(totals) < 10 or abs(np.diff(totals[-6:], 2)).max() > 1e-11:
            x = x @ self.step.T
            for axis, i in enumerate(neurons):
                halves = np.moveaxis(x, axis, 0)
                halves[1] += halves[0] * (self.spikes[i] - self.rates[i])
            totals.append(x[1, 1, 1].sum())
        return totals[-1] - totals[-2]

    def spike_counts(self, steps):
        fired = self.spikes.sum(axis=0).astype(int)
        x = np.eye(1 + steps * len(self.shape), 1) * self.stationary
        for _ in range(steps):
            moved = x @ self.step.T
            x = sum(np.roll(moved * (fired == k), k, axis=0) for k in set(fired))
        return x.sum(axis=1)

    def intervals(self, i, count):
        x, found = self.spikes[i] * self.stationary / self.rates[i], []
        for _ in range(count):
            x = self.step @ x
            found.append(self.spikes[i] @ x)
            x = x * (1 - self.spikes[i])
        return np.array(found)

    def interval_moments(self, i, lag):
        """The mean, the variance, and the covariance with a later one, by absorption."""
        spike = self.spikes[i]
        visits = np.linalg.inv(self.identity - self.step * (1 - spike))
        onward = spike[:, None] * (visits @ self.step)
        timed = spike[:, None] * (visits @ visits @ self.step)
        start = spike * self.stationary / self.rates[i]
        mean = (timed @ start).sum()
        square = 2 * spike @ visits @ visits @ visits @ self.step @ start - mean
        later = timed @ np.linalg.matrix_power(onward, lag - 1) @ timed @ start
        return mean, square - mean**2, later.sum() - mean**2
