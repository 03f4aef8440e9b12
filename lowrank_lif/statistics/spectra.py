"""Spectra and coherence, from the resolvent of the chain."""

from typing import Any

import numpy as np

from .. import tuning
from ..convergence.engine import Engine
from ..convergence.error_control import ErrorControl, Measured
from ..model.checks import frequency_list
from ..neuron.level import Level
from ..results.classes import Coherence, Spectrum
from ..tuning import Fitted
from .conditioning import Waves
from .moments import conditionings, per_second, probability, require_spikes, slow_bias

# It is at most so many radians of the highest frequency that is asked for.
STEP_RADIANS: Fitted[float] = 0.5


def with_frequencies(control: ErrorControl, frequencies: Any) -> tuple[ErrorControl, np.ndarray]:
    """Return a control whose steps resolve `frequencies`, and those in Hz."""
    frequencies = frequency_list(frequencies, control.population.dt)
    radians = 2 * np.pi * max(np.abs(frequencies).max(), 1.0) / 1000  # per ms
    return control.stepping(longest=STEP_RADIANS / radians), frequencies


def spectrum(control: ErrorControl, i: int, j: int, frequencies: Any) -> Spectrum:
    """Return the Fourier transform of the covariance."""
    control, frequencies = with_frequencies(control, frequencies)
    what = f"the spectrum of neurons {i} and {j}"
    _require_no_lines(control, [i] if i == j else [], frequencies, what)

    def measure(engine: Engine, level: Level) -> Measured:
        values = _spectrum(engine, level, i, j, frequencies)
        rarest = min(probability(engine, level, n) for n in (i, j)) * per_second(engine)
        floor = tuning.MOMENT_ROUND_OFF * rarest / control.tol if values.any() else 0.0
        return Measured(values, max(np.abs(values).max(), floor), slow_bias(engine, level, (i, j)))

    values, errors, _ = control.converge(what, measure, [i, j], of_spikes=True)
    return Spectrum(
        values=values, error=float(errors.max()), neurons=(i, j), frequencies=frequencies
    )


def coherence(control: ErrorControl, i: int, j: int, frequencies: Any) -> Coherence:
    """Return the squared cross spectrum over the two power spectra."""
    control, frequencies = with_frequencies(control, frequencies)
    what = f"the coherence of neurons {i} and {j}"
    require_spikes(control, [i, j], what)
    _require_no_lines(control, [i, j], frequencies, what)

    def measure(engine: Engine, level: Level) -> Measured:
        cross, first, second = (
            _spectrum(engine, level, a, b, frequencies) for a, b in ((i, j), (i, i), (j, j))
        )
        for neuron, power in ((i, first), (j, second)):
            rate = probability(engine, level, neuron) * per_second(engine)
            if power.max() <= tuning.REGULAR * rate:
                raise ValueError(f"Cannot give {what}: neuron {neuron} has no power there.")
        values = np.clip(np.abs(cross) ** 2 / np.maximum(first * second, 1e-290), 0.0, 1.0)
        return Measured(values, values.max(), slow_bias(engine, level, (i, j)))

    values, errors, _ = control.converge(what, measure, [i, j])
    return Coherence(
        values=np.clip(values, 0.0, 1.0),
        error=float(errors.max()),
        neurons=(i, j),
        frequencies=frequencies,
    )


def _require_no_lines(
    control: ErrorControl, neurons: list[int], frequencies: Any, what: str
) -> None:
    """Refuse a periodic neuron; but one with exact states only at the frequencies of its lines."""
    waves = np.exp(2j * np.pi * frequencies / per_second(control.engine))
    for neuron in neurons:
        mode = control.engine.alone(neuron, control.confirming([neuron]))
        if mode.marginal.mixes:
            continue
        gaps = np.abs(np.subtract.outer(waves, np.linalg.eigvals(mode.marginal.deflated)))
        if not mode.chain.is_exact or gaps.min() < 1e-12:
            raise ValueError(
                f"Cannot give {what}: neuron {neuron} fires like a clock, or only on its beats, so "
                "its power lies in infinitely sharp lines. Give it noisier input."
            )


def _spectrum(engine: Engine, level: Level, i: int, j: int, frequencies: np.ndarray) -> np.ndarray:
    parts = conditionings(engine, level, [i, j], True)
    if parts is None:
        return np.zeros(len(frequencies), dtype=float if i == j else complex)
    ((conditioning, _, (first, second)),) = parts
    waves = [Waves(2 * np.pi * frequencies / per_second(engine))]
    after = conditioning.ordered([second, first], waves)
    before = after if first == second else conditioning.ordered([first, second], waves)
    values = (after[0] + after[1:] + before[1:].conj()) * per_second(engine)
    return values.real if i == j else values
