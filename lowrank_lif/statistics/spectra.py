"""Spectra and coherence, from the resolvent of the chain; and interval densities."""

from typing import Any

import numpy as np

from .._resources import TooLargeError
from ..chain.atoms import while_combed
from ..chain.breaks import is_rough
from ..chain.engine import Engine
from ..chain.neuron import NeuronChain
from ..chain.resolution import Resolution
from ..model.checks import number, numbers
from .conditioning import Waves
from .ladder import Ladder, Measured
from .moments import MAX_LAGS, conditionings, per_second, require_spikes
from .results import Coherence, Intervals, Spectrum

_EXACT_STEPS = 60
_LONGEST_BY_DEFAULT = 17  # log2 of the steps


def spectrum(ladder: Ladder, i: int, j: int, frequencies: Any) -> Spectrum:
    """Return the Fourier transform of the covariance."""
    frequencies, what = _checked(ladder, frequencies), f"the spectrum of neurons {i} and {j}"
    _require_mixing(ladder, [i] if i == j else [], what)

    def measure(engine: Engine, resolution: Resolution) -> Measured:
        values = _spectrum(engine, resolution, i, j, frequencies)
        return Measured(values, np.abs(values).max())

    values, errors, _ = ladder.converge(what, measure)
    return Spectrum(
        values=values, error=float(errors.max()), neurons=(i, j), frequencies=frequencies
    )


def coherence(ladder: Ladder, i: int, j: int, frequencies: Any) -> Coherence:
    """Return the squared cross spectrum over the two power spectra."""
    frequencies, what = _checked(ladder, frequencies), f"the coherence of neurons {i} and {j}"
    require_spikes(ladder, [i, j], what)
    _require_mixing(ladder, [i, j], what)

    def measure(engine: Engine, resolution: Resolution) -> Measured:
        cross, first, second = (
            _spectrum(engine, resolution, a, b, frequencies) for a, b in ((i, j), (i, i), (j, j))
        )
        values = np.clip(np.abs(cross) ** 2 / np.maximum(first * second, 1e-290), 0.0, 1.0)
        return Measured(values, values.max())

    values, errors, _ = ladder.converge(what, measure)
    return Coherence(
        values=values, error=float(errors.max()), neurons=(i, j), frequencies=frequencies
    )


def intervals(ladder: Ladder, neuron: int, max_interval: Any) -> Intervals:
    """Return the density of the time from one spike to the next."""
    what, dt = f"the interval density of neuron {neuron}", ladder.engine.population.dt
    require_spikes(ladder, [neuron], what)
    driven = ladder.engine.wiring.neurons[neuron]
    if max_interval is None:
        count = _usual_steps(ladder.engine.chain(driven, ladder.second), 0.1 * ladder.tol)
    else:
        count = int(number("max_interval", max_interval, "ms", minimum=dt) / dt + 1e-9)
    if count > MAX_LAGS:
        raise TooLargeError(
            f"max_interval is {count:.3g} steps, and the limit is {MAX_LAGS:.3g}: lower it."
        )

    def measure(engine: Engine, resolution: Resolution) -> Measured:
        chain = engine.chain(driven, resolution)
        rough = engine.is_adaptive and is_rough(chain.motion)
        passage = _passage_from_atoms(chain, count) if rough else chain.first_passage(count)
        values = np.append(np.zeros(len(chain.delay.ages) - 1), passage)[:count]
        # A window that ends before the likely intervals is judged against their mean height.
        return Measured(values / dt, max(values.max(), 1e-3 * chain.stationary[chain.fired]) / dt)

    values, errors, _ = ladder.converge(what, measure)
    times = dt * np.arange(1, count + 1)
    return Intervals(values=values, error=float(errors.max()), neurons=(neuron,), times=times)


def _passage_from_atoms(chain: NeuronChain, count: int) -> np.ndarray:
    """Return ``chain.first_passage``, its first steps taken off the mesh, atom by atom."""
    motion = chain.motion
    # Those that fire are held for all these steps, so that none fires twice.
    early = list(while_combed(motion.model.v_reset, _EXACT_STEPS, [motion] * _EXACT_STEPS))
    left = early[-1]._replace(held=np.zeros(len(chain.delay.ages))).on(chain)[: chain.fired]
    step, firing, _ = chain.waiting()
    later = step.sequence(firing[: chain.fired], left[None], count)
    return np.append([atoms.held[0] for atoms in early], later)[:count]


def _usual_steps(chain: NeuronChain, share: float) -> int:
    """Return the steps that all but a `share` of the intervals stay within."""
    waiting, _, state = chain.waiting()
    steps = 0
    for bit in reversed(range(_LONGEST_BY_DEFAULT)):
        if (later := waiting.power(bit) @ state).sum() > share:
            state, steps = later, steps + 2**bit
    return steps + len(chain.delay.ages) + 1


def _require_mixing(ladder: Ladder, neurons: list[int], what: str) -> None:
    for neuron in neurons:
        if not ladder.engine.system([neuron], ladder.second).modes[0].marginal.mixes:
            raise ValueError(
                f"Cannot give {what}: neuron {neuron} fires like a clock, so its power lies in "
                "infinitely sharp lines. Give it noisier input."
            )


def _checked(ladder: Ladder, frequencies: Any) -> np.ndarray:
    found = np.atleast_1d(numbers("frequencies", frequencies, "Hz"))
    if found.ndim != 1 or not len(found):
        raise ValueError(f"frequencies has shape {found.shape}: give a number or a list of them.")
    nyquist = per_second(ladder.engine) / 2
    if (highest := np.abs(found).max()) > nyquist * (1 + 1e-12):
        raise ValueError(
            f"frequencies reach {highest:g} Hz, above the Nyquist frequency of {nyquist:g} Hz: "
            "ask for lower ones, or take a smaller dt."
        )
    return found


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
