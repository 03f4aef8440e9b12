"""Spectra and coherence, from the resolvent of the chain."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .. import tuning
from ..convergence.approximation import Approximation
from ..convergence.error_control import ErrorControl
from ..convergence.needs import Needs
from ..convergence.statistic import Measured, Statistic
from ..convergence.time_steps import STEP_IN_SCALE
from ..model.checks import frequency_list
from ..results.classes import Coherence, Spectrum
from ..tensor.solvers.marginal_chain import MarginalChain
from .conditioning import Waves
from .moments import require_spikes, spike_groups, with_slow_round_off
from .reporting import error_of


def with_frequencies(
    control: ErrorControl, frequencies: ArrayLike
) -> tuple[ErrorControl, np.ndarray]:
    """Return a control whose steps resolve `frequencies`, and those in Hz."""
    listed = frequency_list(frequencies, control.population.dt)
    radians = 2 * np.pi * max(np.abs(listed).max(), 1.0) / 1000  # per ms
    return control.stepping(longest=STEP_IN_SCALE / radians), listed


def spectrum(control: ErrorControl, i: int, j: int, frequencies: ArrayLike) -> Spectrum:
    """Return the Fourier transform of the covariance."""
    control, listed = with_frequencies(control, frequencies)
    name, needs = f"the spectrum of neurons {i} and {j}", _needs(i, j)
    if i == j:
        _require_no_lines(control.at(needs), i, listed, name)

    def measure(at: Approximation) -> Measured[np.ndarray]:
        values, rarest = _spectrum(at, listed), min(map(at.probability, (i, j))) * at.per_second
        floor = tuning.MOMENT_ROUND_OFF * rarest / control.tol if values.any() else 0.0
        return Measured(values, max(np.abs(values).max(), floor), partial(with_slow_round_off, at))

    found = control.converge(Statistic(name, needs, measure))
    return Spectrum(values=found.values, **error_of(found), neurons=(i, j), frequencies=listed)


def coherence(control: ErrorControl, i: int, j: int, frequencies: ArrayLike) -> Coherence:
    """Return the squared cross spectrum over the two power spectra."""
    control, listed = with_frequencies(control, frequencies)
    name = f"the coherence of neurons {i} and {j}"
    require_spikes(usual := control.at(needs := _needs(i, j)), [i, j], name)
    for neuron in (i, j):
        _require_no_lines(usual, neuron, listed, name)

    def power(at: Approximation, neuron: int) -> np.ndarray:
        found = _spectrum(at.needing(_needs(neuron, neuron)), listed)
        if found.max() <= tuning.REGULAR * at.probability(neuron) * at.per_second:
            raise ValueError(f"Cannot give {name}: neuron {neuron} has no power there.")
        return found

    def measure(at: Approximation) -> Measured[np.ndarray]:
        powers = np.maximum(power(at, i) * power(at, j), 1e-290)
        values = np.clip(np.abs(_spectrum(at, listed)) ** 2 / powers, 0.0, 1.0)
        return Measured(values, values.max(), partial(with_slow_round_off, at))

    found = control.converge(Statistic(name, needs, measure))
    values = np.clip(found.values, 0.0, 1.0)
    return Coherence(values=values, **error_of(found), neurons=(i, j), frequencies=listed)


def _needs(i: int, j: int) -> Needs:
    return Needs.of_spikes(i, j, timing="frequencies")


def _require_no_lines(at: Approximation, neuron: int, frequencies: np.ndarray, name: str) -> None:
    """Refuse a periodic neuron; but one with exact states only at the frequencies of its lines."""
    chain = (mode := at.alone(neuron)).marginal
    if chain.mixes or not isinstance(chain, MarginalChain):
        return
    waves = np.exp(2j * np.pi * frequencies / at.per_second)
    gaps = np.abs(np.subtract.outer(waves, np.linalg.eigvals(chain.deflated)))
    if not mode.chain.is_exact or gaps.min() < 1e-12:
        raise ValueError(
            f"Cannot give {name}: neuron {neuron} fires like a clock, or only on its beats, so "
            "its power lies in infinitely sharp lines. Give it noisier input."
        )


def _spectrum(at: Approximation, frequencies: np.ndarray) -> np.ndarray:
    """Return the spectrum of the two neurons that `at` needs."""
    is_power = len(set(at.needs.neurons)) == 1
    if (groups := spike_groups(at, central=True)) is None:
        return np.zeros(len(frequencies), dtype=float if is_power else complex)
    conditioning, (first, second) = groups[0].conditioning, groups[0].modes.values()
    waves = [Waves(2 * np.pi * frequencies / at.per_second)]
    after = conditioning.ordered([second, first], waves)
    before = after if first == second else conditioning.ordered([first, second], waves)
    values = (after[0] + after[1:] + before[1:].conj()) * at.per_second
    return values.real if is_power else values
