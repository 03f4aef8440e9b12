"""How long a population takes to forget where it started, measured on a pilot run."""

from itertools import pairwise

import numpy as np

from ..._errors import warn
from ...model.population import Population
from .ensemble import Ensemble
from .inputs import is_active

_PILOT_TRIALS = 1024
# Independent quartiles pass this chi-square with probability 0.9999; a correlation of 0.2 fails.
_INDEPENDENT = 33.7
# Five such lags leave 0.2**5 of the start, and the sixth is for staggered starts.
LAGS = 6
_PATIENCE = 2000.0  # ms


def warm_up_steps(population: Population, duration: float, rng: np.random.Generator) -> int:
    """Steps to discard before recording for `duration` ms.

    The lag is doubled until the state of each neuron, and the distance between neurons that share
    input, is independent of what it was one lag before. A count of intervals or of time constants
    would not do: regular neurons keep their phase for many intervals, slow ones forget within one.
    """
    neurons, dt = population.neurons, population.dt
    sources = [source for source in population.sources if is_active(source)]
    pairs = sorted({pair for source in sources for pair in pairwise(source.targets)})
    watched = [(i,) for i in range(len(neurons))] + pairs
    pilot = Ensemble(population, _PILOT_TRIALS, rng)
    times = [n.tau_m + n.t_ref for i, n in enumerate(neurons) if i not in pilot.chains]
    jumps = pilot.input.draw(rng, 1, _PILOT_TRIALS)[0, 0] if pilot.chains else np.zeros(0)
    # Quartiles of a chain's states can miss its slowest mode, so that is waited for as well.
    slow = {i: dt * chain.time_constant(jumps[i]) for i, chain in pilot.chains.items()}
    # Further variables start at 0, far from their usual values, which no quartile shows.
    times += [x.tau for own in pilot.input.variables.values() for x in own]
    slowest = max([*times, *(min(time, _PATIENCE / 30) for time in slow.values())])
    # A long recording is precise enough to show a slow transient, and can afford to wait for it.
    patience = max(_PATIENCE, 30 * slowest, duration / (2 * _PILOT_TRIALS))

    lag = int(np.ceil(2 * slowest / dt))
    pilot.run(lag // 2)
    before = _states(pilot)
    while True:
        pilot.run(lag)
        after = _states(pilot)
        watched = [group for group in watched if _remembers(before, after, group)]
        slow = {i: time for i, time in slow.items() if time > lag * dt}
        if not (watched or slow) or lag * dt >= patience:
            break
        before, lag = after, 2 * lag

    # Without input there is only a phase to remember, and staggered starts spread it evenly.
    driven = {target for source in sources for target in source.targets}
    if unsettled := sorted(driven & {i for group in watched for i in group} | set(slow)):
        warn(
            f"Neurons {unsettled} still remember their state after {lag * dt:.0f} ms: they fire "
            "almost periodically, change slowly, or have no stationary state. The statistics may "
            f"depend on the start. Give a warm_up longer than the {LAGS * lag * dt:.0f} ms "
            "used here."
        )
    return LAGS * lag


def _states(pilot: Ensemble) -> np.ndarray:
    """Voltages to 1 µV, so that a resting neuron has one state; held neurons lie below all."""
    found = np.where(np.isnan(pilot.v), -1e9 - pilot.waits(), pilot.v.round(3))
    for i, chain in pilot.chains.items():
        found[i] = chain.states
    return found


def _remembers(before: np.ndarray, after: np.ndarray, group: tuple[int, ...]) -> bool:
    def quartile(states: np.ndarray) -> np.ndarray:
        values = states[group[0]] if len(group) == 1 else np.ptp(states[list(group)], axis=0)
        # Equal values share the middle of their ranks.
        ordered = np.sort(values)
        twice_rank = ordered.searchsorted(values) + ordered.searchsorted(values, "right")
        return 2 * twice_rank // len(values)

    table = np.bincount(4 * quartile(before) + quartile(after), minlength=16).reshape(4, 4)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    return ((table - expected) ** 2 / np.maximum(expected, 1.0)).sum() > _INDEPENDENT
