"""Direct simulation of a population, by the engine that is asked for."""

import reprlib
from typing import Literal

import numpy as np

from .._progress import status
from ..model.checks import integer, number
from ..model.extensions.switching import Switching
from ..model.population import Population, require_steps
from ..reference.simulator import direct
from ..reference.simulator.simulation import Simulation
from ..reference.simulator.warm_up import warm_up_steps


@status("simulate")
def simulate(
    population: Population | Switching,
    duration: float,
    *,
    seed: int | np.random.Generator | None = None,
    engine: Literal["numpy", "nest"] = "numpy",
    trials: int | None = None,
    warm_up: float | None = None,
) -> Simulation:
    """Simulate the stationary population, as an independent check on `solve`.

    It follows the same step rule in continuous voltage, and shares no numerics with the solver.
    Memory is 8 bytes a spike, twice that while they are sorted, plus a fixed amount.

    Parameters
    ----------
    population : Population or Switching
        Any other `Composite` has only matrices, and no rule that could be simulated.
    duration : float
        The recorded time of all trials together, ms. It is rounded up to whole steps a trial.
    seed : int or numpy.random.Generator, optional
        The same seed and arguments give the same result.
    engine : {"numpy", "nest"}
        ``"nest"`` builds and runs the matching network in NEST, in a process of its own: the
        caller's kernel stays as it is. It takes `LIF` neurons and AdEx, where NEST has a model
        with their filters, synapses between them, and events of fixed or `Discrete` size. NEST
        resets an adapting neuron within the step, which shortens its intervals by up to half a step
        on average.
    trials : int, optional
        The number of independent trials. Lags and counting windows must fit in one. By default
        NumPy runs many of at least 4 s, which is where its speed comes from, and NEST runs one.
    warm_up : float, optional
        The time discarded before each trial, ms. By default a pilot run measures how long the
        neurons take to forget their start.

    Returns
    -------
    Simulation
        `SpikeTrains` with a ``density`` method. Its statistics carry standard errors.

    Raises
    ------
    AccuracyError
        If `warm_up` is not given, and a neuron has two stable states. The message names both.

    Warns
    -----
    AccuracyWarning
        If the pilot run ends before the neurons have forgotten their start.
    """
    if not isinstance(population, Population | Switching):
        given = reprlib.repr(population)
        raise TypeError(f"population must be a Population or a Switching, not {given}.")
    each = population.populations if isinstance(population, Switching) else (population,)
    if engine not in ("numpy", "nest"):
        raise ValueError(f'engine={engine!r} does not exist: choose "numpy" or "nest".')
    if engine == "nest" and isinstance(population, Switching):
        raise ValueError('NEST has no input that switches at random: take engine="numpy".')
    require_steps(population, "A simulation")
    dt = population.dt
    duration = number("duration", duration, "ms", minimum=dt, maximum=1e15 * dt)
    steps = int(np.ceil(duration / dt * (1 - 1e-14)))
    if trials is not None and (trials := integer("trials", trials, minimum=1)) > steps:
        raise ValueError(f"trials={trials} exceeds the {steps} steps to record: use fewer trials.")
    if not (seed is None or isinstance(seed, np.random.Generator)):
        seed = integer("seed", seed)
    # The input tables need 64 random bits a draw, which not every generator gives.
    rng = np.random.Generator(np.random.SFC64(np.random.default_rng(seed).integers(2**63, size=4)))

    if engine == "nest":
        from ..interop import nest_engine

        nest_engine.describe(each[0])  # refuses before the pilot run
    if warm_up is None:
        discarded = max(warm_up_steps(own, duration, rng) for own in each)
    else:
        discarded = round(number("warm_up", warm_up, "ms", minimum=0) / dt)
    if engine == "nest":
        trials = trials or 1
        return nest_engine.run(each[0], trials, -(-steps // trials), discarded, rng)
    trials = trials or direct.default_trials(each[0], steps, discarded)
    return direct.run(population, trials, -(-steps // trials), discarded, rng)
