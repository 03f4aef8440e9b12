"""A population in continuous time, as one in steps whose error is proportional to the step.

White noise can cross the threshold and come back within a step. That error is of the order of the
step's root, and lowering the threshold by the mean overshoot removes it (Siegmund 1979; for a walk
with drift, Chang & Peres 1997). A floor is raised likewise.
"""

from collections import defaultdict
from copy import copy
from math import ceil, floor, log2, sqrt

import numpy as np
from scipy.special import exprel, ndtr

from .. import tuning
from .._resources import TooLargeError
from ..model.checks import Stated, store
from ..model.neurons import Unrounded, VoltageModel
from ..model.population import Population
from ..model.slips.asking import unquestioned
from ..model.sources import WhiteNoise
from ..model.variables import receiver, synaptic_times, variables_of
from ..tuning import Fitted

# The first time step at tol=1e-3, in membrane time constants. With a longer one, the error is not
# yet of the orders that the extrapolation removes, and a fourth time step is needed.
STEP_IN_MEMBRANE: Fitted[float] = 0.02
# The most events that act at once in it, on average. With more, a time step sums events of which
# the first would have fired the neuron, and the error is not yet of first order.
STEP_EVENTS: Fitted[float] = 2.5
# The most that it covers of anything else that it must resolve: of a further variable's time
# constant, of a radian of the highest frequency that is asked for, and with its white noise, of the
# way from reset to threshold. With more, the error is again not of first order.
STEP_IN_SCALE: Fitted[float] = 0.5

# −ζ(1/2) / √(2π): the mean overshoot of a Gaussian walk without drift, in standard deviations.
_OVERSHOOT = 0.5825971579390107


def in_steps(population: Population, step: float) -> Population:
    """Return the population in steps of `step` ms that stands for `population`."""
    # Noise leaks during its own step too. With this factor, a leaky voltage has its exact spread.
    gains = [sqrt(exprel(-2 * step / cell.tau_m)) for cell in population.neurons]
    cells, sources = [], list(population.sources)
    for k, (cell, mu, sigma) in enumerate(
        zip(population.neurons, population._white_means, sudden_noise(population), strict=True)
    ):
        if is_filtered := receiver(cell, mu, None) is not None:
            sources.append(WhiteNoise(0.0, k, mu))
        drive = cell.drive + mu * (not is_filtered)
        cells.append(_stepped(cell, drive, sigma * gains[k], step))
        gains[k] = 1.0 if any(synaptic_times(cell)) else gains[k]
    for number, noise in population._white_noise.items():
        sources[number] = WhiteNoise([gains[k] * x for k, x, _ in noise._each], noise.targets)
    with unquestioned():
        return Population(cells, sources, Stated(step))


def sudden_noise(population: Population) -> np.ndarray:
    """Return the `sigma` (mV) of the white noise that reaches each voltage through no filter."""
    variances = np.zeros(len(population))
    for noise in population._white_noise.values():
        for k, sigma, _ in noise._each:
            variances[k] += sigma**2 * synaptic_times(population.neurons[k]).count(0.0) / 2
    return np.sqrt(variances)


def known_synchrony(population: Population, i: int, j: int) -> float | None:
    """Return the rate at which two neurons fire at the same instant, unless steps can tell it.

    Only a shared jump makes them do so. Beside white noise, the spikes that come just after it
    fall in the same step, and thin out too slowly for any limit.
    """
    if not any({i, j} <= {*source.targets} for source in population._event_sources.values()):
        return 0.0
    return np.nan if sudden_noise(population)[[i, j]].any() else None


def _stepped(cell: VoltageModel, drive: float, sigma: float, step: float) -> VoltageModel:
    found, spread = copy(cell), sigma * sqrt(step / cell.tau_m)
    store(found, drive=drive, t_ref=Unrounded(cell.t_ref))
    if spread:
        drift = float(found._drift(np.array([cell.v_th]))[0]) * step / cell.tau_m
        store(found, v_th=cell.v_th - spread * _overshoot(max(drift, 0.0) / spread))
        if cell.v_min is not None:
            # What starts at a reflecting floor hardly depends on how far from it, to first order.
            v_min = cell.v_min + spread * _OVERSHOOT
            store(found, v_min=v_min, v_reset=max(cell.v_reset, v_min))
    return found


def _overshoot(drift: float) -> float:
    """Return that of a standard Gaussian walk, less half of its `drift`, which only takes time."""
    if drift < 0.2:
        return _OVERSHOOT - drift / 4 + 0.04146734 * drift**2
    roots = np.sqrt(np.arange(1.0, 1000.0))
    x = min(drift, 40.0) * roots
    return 0.5 / drift - float(
        np.sum((np.exp(-(x**2) / 2) / sqrt(2 * np.pi) - x * ndtr(-x)) / roots)
    )


def usual_step(population: Population, tol: float) -> float:
    """Return the longest step (ms) of those from which results are extrapolated."""
    events: dict[int, float] = defaultdict(float)  # per ms
    for source in population._event_sources.values():
        for k, weight in zip(source.targets, source._weights, strict=True):
            if weight and not all(synaptic_times(population.neurons[k])):
                events[k] += source.rate * source._p_copy / 1000
    wanted = [STEP_EVENTS / rate for rate in events.values() if rate]
    wanted += [STEP_IN_SCALE * x.tau for own in variables_of(population).values() for x in own]
    wanted += [STEP_IN_MEMBRANE * cell.tau_m for cell in population.neurons]
    # What is left after extrapolating from two steps falls with their power 1.5.
    limits = [min(wanted) * (min(tol, tuning.FIRST_LEVELS[1]) / 1e-3) ** (2 / 3)]
    for cell, sigma in zip(population.neurons, sudden_noise(population), strict=True):
        # A step must fit in it, unless it is too short to change even a rate of 1 kHz.
        if cell.t_ref > tuning.NEGLIGIBLE_SHARE * tol:
            limits.append(cell.t_ref / tuning.HELD_STEP)
        if sigma:
            limits.append(cell.tau_m * (STEP_IN_SCALE * (cell.v_th - cell.v_reset) / sigma) ** 2)
    return min(limits)


def require_reach(population: Population, step: float) -> None:
    """Refuse steps so short that a neuron's own times are too many of them."""
    for k, cell in enumerate(population.neurons):
        if (
            cell.t_ref > tuning.MAX_REFRACTORY_STEPS * step
            or cell.tau_m > tuning.MAX_MEMBRANE_STEPS * step
        ):
            raise TooLargeError(
                f"Continuous time is out of reach here: it needs steps of {step:.2g} ms, too short "
                f"beside neuron {k}'s tau_m or t_ref. They shrink with tol, the bins, the highest "
                "frequency, a short t_ref and the rate of events. Replace very many small jumps by "
                "white noise (h=0), or give the population a dt."
            )


def fitted_step(longest: float, time: float | None) -> float:
    """Return a step of at most `longest` ms that divides `time`, if one is given.

    It is 0.1 ms times a power of 2 if that will do, so that most statistics share their steps.
    """
    step = 0.1 * 2.0 ** floor(log2(longest / 0.1) + 1e-9)
    return step if time is None else time / ceil(time / step * (1 - 1e-9))
