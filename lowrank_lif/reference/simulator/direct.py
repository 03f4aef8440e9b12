"""The NumPy engine: many trials side by side."""

import numpy as np

from ..._progress import progress_bar
from ..._resources import check_memory
from ...model.extensions.switching import Switching
from ...model.population import Population
from ..estimators.recording import Recording
from .ensemble import Ensemble
from .simulation import Samples, Simulation, samples_per_trial
from .switching import SwitchingEnsemble
from .warm_up import LAGS

_SHORTEST_TRIAL = 4000.0  # ms
# With this many voltages an array, NumPy's cost per call no longer matters.
_VOLTAGES_AT_ONCE = 4096


def default_trials(population: Population, steps: int, warm_up: int) -> int:
    """As many as are useful, but long enough for counting windows and for the interval tail."""
    shortest = max(round(_SHORTEST_TRIAL / population.dt), 2 * warm_up, 1)
    return max(1, min(steps // shortest, max(256, _VOLTAGES_AT_ONCE // len(population))))


def run(
    given: Population | Switching, trials: int, steps: int, warm_up: int, rng: np.random.Generator
) -> Simulation:
    """Record `steps` steps of each trial, after `warm_up` steps."""
    check_memory(300.0 * trials * len(given), f"trials={trials}", "Use fewer trials.")
    if isinstance(given, Population):
        population, ensemble = given, Ensemble(given, trials, rng)
    else:
        population, ensemble = given.populations[0], SwitchingEnsemble(given, trials, rng)
    ensemble.stagger(warm_up // LAGS + 1)
    length = trials * steps
    batches = [np.empty(0, dtype=np.int64)]
    kept = 0

    def keep_spikes(step: np.ndarray, cell: np.ndarray) -> None:
        nonlocal kept
        batches.append(cell * steps + step)
        kept += len(step)
        if len(batches) % 1024 == 0:
            expected = kept * steps / (step[-1] + 1)
            check_memory(16 * expected, f"Keeping {expected:.2g} spikes", "Lower the duration.")

    # Random moments, so that sampling cannot lock to periodic firing.
    moments = np.unique(rng.integers(steps, size=samples_per_trial(population, trials, steps)))
    voltages = np.empty((len(population), len(moments), trials))
    slots = iter(voltages.transpose(1, 0, 2))
    sampling = dict.fromkeys(moments.tolist(), lambda: np.copyto(next(slots), ensemble.voltages()))

    with progress_bar(warm_up + steps, "steps") as advance:
        ensemble.run(warm_up, advance=advance)
        ensemble.run(steps, keep_spikes, sampling, advance)

    positions = (moments[:, None] + np.arange(trials) * steps).ravel()
    spikes = np.concatenate(batches)
    batches.clear()
    spikes.sort()
    trains = np.split(spikes, spikes.searchsorted(np.arange(1, len(population)) * length))
    spikes %= length
    return Simulation(
        population,
        Recording(tuple(trains), trials, steps, population.dt),
        Samples(positions, voltages.reshape(len(population), -1)),
    )
