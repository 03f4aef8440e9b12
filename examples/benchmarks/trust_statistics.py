"""The statistics of the trust study, each as its values, their errors and their scales."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import lowrank_lif as ll

FREQUENCIES = [1.0, 10.0, 40.0, 150.0, 400.0]


class Found(NamedTuple):
    """`scales` has the magnitude that tol refers to, for each value."""

    values: np.ndarray
    errors: np.ndarray
    scales: np.ndarray


def number(found):
    return Found(float(found), found.error, abs(found))


def curve(found, kinds=0):
    """Each of the `kinds` of entries has a scale of its own."""
    scales = np.empty(found.values.shape)
    for kind in np.unique(kinds := np.broadcast_to(kinds, scales.shape)):
        scales[kinds == kind] = np.abs(found.values[kinds == kind]).max()
    return Found(found.values, found.error, scales)


def whole_steps(population, time):
    return max(round(time / population.dt), 1) * population.dt if population.dt else time


def has_voltages(population):
    return not any(isinstance(cell, ll.MarkovNeuron) for cell in population.neurons)


def covariance(state, j):
    found = state.covariance(0, j, 50.0, bin_width=None if state.population.dt else 1.0)
    return curve(found, found.lags == 0)


def third_cumulant(state):
    found = state.third_cumulant(0, 1, 2, 5.0)
    first, second = np.ix_(found.lags, found.lags)
    return curve(found, 1 * (first == 0) + (second == 0) + (first == second))


def density(of, population, *neurons, **options):
    """Solves differ in how far down their voltages reach, so only the top 24 points count."""
    cell = population.neurons[0]
    found = of.density(*neurons, resolution=max(cell.v_th - cell.v_reset, 5.0) / 16, **options)
    top = np.flip(found.values)[(slice(24),) * len(neurons)]
    values = np.pad(top, [(0, 24 - size) for size in top.shape])
    return Found(values, found.error, found.values.max())


def spike_counts(state, window, loosening=1):
    """Two spikes in a short window take long to resolve, so its tol may be so many times looser."""
    state = state if loosening == 1 else ll.solve(state.population, loosening * state.tol)
    found = state.spike_counts(whole_steps(state.population, window))
    values = np.pad(found.values, (0, 100))[:100]
    scales = loosening * np.maximum(values, 1e-6)
    return Found(values, found.error, scales)


def evolution(state):
    """All events come a quarter more often for 10 ms."""
    before = state.population
    sources = [replace(x, rate=1.25 * x.rate) if hasattr(x, "rate") else x for x in before.sources]
    stages = [(replace(before, sources=sources), whole_steps(before, 10.0))]
    return ll.evolve(stages, before, state.tol)


def rates_in_time(state):
    found = evolution(state).rates
    return curve(found, np.arange(len(found.values))[:, None])


def density_in_time(state):
    course = evolution(state)
    return density(course, state.population, 0, 1, time=course.duration)


def anywhere(_):
    return True


# Each with a test of whether a population has it.
STATISTICS = {
    "rates": (lambda x: Found(x.rates, x.rates_error, x.rates), anywhere),
    "covariance": (lambda x: covariance(x, 1), anywhere),
    "correlation": (lambda x: number(x.correlation(0, 1)), anywhere),
    "cross spectrum": (lambda x: curve(x.spectrum(0, 1, FREQUENCIES)), anywhere),
    "third cumulant": (third_cumulant, lambda population: len(population) > 2),
    "CV": (lambda x: Found(x.cv, x.cv_error, x.cv), anywhere),
    "counts in 30 ms": (lambda x: spike_counts(x, 30.0), anywhere),
    "rates in time": (rates_in_time, lambda population: population.dt),
    "voltage variance": (lambda x: number(x.voltage_moment(0, 0, central=True)), has_voltages),
    "voltage correlation": (lambda x: number(x.voltage_correlation(0, 1)), has_voltages),
    "power spectrum": (lambda x: curve(x.spectrum(0, 0, FREQUENCIES)), anywhere),
    "intervals": (lambda x: curve(x.intervals(0, 100.0)), anywhere),
    "autocovariance": (lambda x: covariance(x, 0), anywhere),
    "density": (lambda x: density(x, x.population, 0), has_voltages),
    "counts in 2 ms": (lambda x: spike_counts(x, 2.0, loosening=10), anywhere),
    "joint density": (lambda x: density(x, x.population, 0, 1), has_voltages),
    "joint density in time": (density_in_time, lambda x: x.dt and has_voltages(x)),
}


def binned_covariance(of, population):
    return curve(of.covariance(0, 1, 20.0, bin_width=whole_steps(population, 4.0)))


# What a state and a simulation both give. None of it is biased by the length of a trial.
SIMULATED = {
    "rates": lambda x, _: Found(x.rates, x.rates_error, x.rates),
    "Fano factor": lambda x, population: number(x.fano_factor(0, whole_steps(population, 50.0))),
    "covariance": binned_covariance,
}
