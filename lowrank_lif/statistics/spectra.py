"""Spectra and coherence, from the resolvent of the chain."""

from typing import Any

import numpy as np

from ..chain.engine import Engine
from ..chain.resolution import Resolution
from ..model.checks import frequency_list
from .conditioning import Waves
from .ladder import Ladder, Measured
from .moments import conditionings, per_second, require_spikes
from .results import Coherence, Spectrum


def spectrum(ladder: Ladder, i: int, j: int, frequencies: Any) -> Spectrum:
    """Return the Fourier transform of the covariance."""
    frequencies = frequency_list(frequencies, ladder.engine.population.dt)
    what = f"the spectrum of neurons {i} and {j}"
    _require_mixing(ladder, [i] if i == j else [], what)

    def measure(engine: Engine, resolution: Resolution) -> Measured:
        values = _spectrum(engine, resolution, i, j, frequencies)
        return Measured(values, np.abs(values).max())

    values, errors, _ = ladder.converge(what, measure, [i, j])
    return Spectrum(
        values=values, error=float(errors.max()), neurons=(i, j), frequencies=frequencies
    )


def coherence(ladder: Ladder, i: int, j: int, frequencies: Any) -> Coherence:
    """Return the squared cross spectrum over the two power spectra."""
    frequencies = frequency_list(frequencies, ladder.engine.population.dt)
    what = f"the coherence of neurons {i} and {j}"
    require_spikes(ladder, [i, j], what)
    _require_mixing(ladder, [i, j], what)

    def measure(engine: Engine, resolution: Resolution) -> Measured:
        cross, first, second = (
            _spectrum(engine, resolution, a, b, frequencies) for a, b in ((i, j), (i, i), (j, j))
        )
        values = np.clip(np.abs(cross) ** 2 / np.maximum(first * second, 1e-290), 0.0, 1.0)
        return Measured(values, values.max())

    values, errors, _ = ladder.converge(what, measure, [i, j])
    return Coherence(
        values=values, error=float(errors.max()), neurons=(i, j), frequencies=frequencies
    )


def _require_mixing(ladder: Ladder, neurons: list[int], what: str) -> None:
    for neuron in neurons:
        if not ladder.engine.system([neuron], ladder.second).modes[0].marginal.mixes:
            raise ValueError(
                f"Cannot give {what}: neuron {neuron} fires like a clock, so its power lies in "
                "infinitely sharp lines. Give it noisier input."
            )


def _spectrum(
    engine: Engine, resolution: Resolution, i: int, j: int, frequencies: np.ndarray
) -> np.ndarray:
    parts = conditionings(engine, resolution, [i, j], True)
    if parts is None:
        return np.zeros(len(frequencies), dtype=float if i == j else complex)
    ((conditioning, _, (first, second)),) = parts
    waves = [Waves(2 * np.pi * frequencies / per_second(engine))]
    after = conditioning.ordered([second, first], waves)
    before = after if first == second else conditioning.ordered([first, second], waves)
    values = (after[0] + after[1:] + before[1:].conj()) * per_second(engine)
    return values.real if i == j else values
