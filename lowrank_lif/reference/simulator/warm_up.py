"""How long a population takes to forget where it started, measured on a pilot run."""

from itertools import pairwise

import numpy as np
from scipy.sparse import csgraph

from ..._errors import warn
from ...model.population import Population
from ...model.synapses import Synapse
from .ensemble import Ensemble
from .far_starts import amplifying, steps_to_agree
from .inputs import is_active

_PILOT_TRIALS = 1024
# Independent quartiles pass this chi-square with probability 0.9999; a correlation of 0.2 fails.
_INDEPENDENT = 33.7
# Five such lags leave 0.2**5 of the start, and the sixth is for staggered starts.
LAGS = 6
_PATIENCE = 2000.0  # ms
# A chain's input from synapses is sampled so often, since a spike is a rare event.
_SYNAPTIC_SAMPLES = 64 * _PILOT_TRIALS


def warm_up_steps(population: Population, duration: float, rng: np.random.Generator) -> int:
    """Steps to discard before recording for `duration` ms.

    The lag is doubled until the state of each neuron, and the distance between neurons that share
    input, is independent of what it was one lag before. A count of intervals or of time constants
    would not do: regular neurons keep their phase for many intervals, slow ones forget within one.
    Synapses add the spikes in flight to the state, and for those stand the latest spike counts.
    Where there may be several stable states, starts that are far apart must have met as well.
    """
    advice = "Give a warm_up to record the state that follows the usual start, or noisier input."
    agreeing = steps_to_agree(population, amplifying(population), advice)
    neurons, dt = population.neurons, population.dt
    sources = [source for source in population.sources if is_active(source)]
    synapses = population._active_synapses
    transit = _transit_steps(synapses, len(neurons), dt)
    reached: dict[int, dict[int, None]] = {}
    for synapse in synapses:
        reached.setdefault(synapse.pre, {synapse.pre: None})[synapse.post] = None
    groups = [*(source.targets for source in sources), *map(tuple, reached.values())]
    pairs = sorted({pair for group in groups for pair in pairwise(group)})
    posts = sorted({synapse.post for synapse in synapses})
    total = 2 * len(neurons)  # the last row of `_later_states`
    watched = [(k,) for k in range(total + 1 if synapses else len(neurons))] + pairs
    pilot = Ensemble(population, _PILOT_TRIALS, rng)
    times = [n.tau_m + n.t_ref for i, n in enumerate(neurons) if i not in pilot.chains]
    jumps = pilot.input.draw(rng, 1, _PILOT_TRIALS)[0, 0] if pilot.chains else np.zeros(0)
    inputs = {i: jumps[i] for i in pilot.chains}
    if synapses:
        times.append(transit * dt)
        inputs = _with_synapses(inputs, synapses, pilot, int(np.ceil(max(times) / dt)))
    # Quartiles of a chain's states can miss its slowest mode, so that is waited for as well.
    slow = {i: dt * chain.time_constant(inputs[i]) for i, chain in pilot.chains.items()}
    # Further variables start at 0, far from their usual values, which no quartile shows.
    times += [x.tau for own in pilot.input.variables.values() for x in own]
    slowest = max([*times, *(min(time, _PATIENCE / 30) for time in slow.values())])
    # A long recording is precise enough to show a slow transient, and can afford to wait for it.
    patience = max(_PATIENCE, 30 * slowest, duration / (2 * _PILOT_TRIALS))

    lag = int(np.ceil(2 * slowest / dt))
    before = _later_states(pilot, lag // 2, transit, posts)
    while True:
        after = _later_states(pilot, lag, transit, posts)
        watched = [group for group in watched if _remembers(before, after, group)]
        slow = {i: time for i, time in slow.items() if time > lag * dt}
        if not (watched or slow) or lag * dt >= patience:
            break
        before, lag = after, 2 * lag

    # Without input there is only a phase to remember, and staggered starts spread it evenly.
    driven = {target for source in sources for target in source.targets} | set(posts)
    remembering = driven & {k % len(neurons) for group in watched for k in group if k < total}
    if unsettled := sorted(remembering | set(slow)) or (posts if (total,) in watched else []):
        warn(
            f"Neurons {unsettled} still remember their state after {lag * dt:.0f} ms: they fire "
            "almost periodically, change slowly, or have no stationary state. The statistics may "
            f"depend on the start. Give a warm_up longer than the {LAGS * lag * dt:.0f} ms "
            "used here."
        )
    # Far starts agree to a twentieth, and to its cube after three times as long.
    return max(LAGS * lag, 3 * agreeing)


def _transit_steps(synapses: list[Synapse], size: int, dt: float) -> int:
    """The longest that a spike takes to be felt wherever it leads, also back at its own neuron."""
    if not synapses:
        return 0
    delays = np.zeros((size, size))
    for synapse in synapses:
        delays[synapse.pre, synapse.post] = max(
            delays[synapse.pre, synapse.post], synapse._steps(dt)
        )
    paths = csgraph.dijkstra(delays)
    loops = (paths.T + delays)[delays > 0]
    return int(max(x.max(where=np.isfinite(x), initial=0) for x in (delays, paths, loops)))


def _with_synapses(
    jumps: dict[int, np.ndarray], synapses: list[Synapse], pilot: Ensemble, steps: int
) -> dict[int, np.ndarray]:
    """Add spikes to samples of the chains' input, at the rates that `steps` of the pilot show."""
    onto_chains = [synapse for synapse in synapses if synapse.post in jumps]
    if not onto_chains:
        return jumps
    pilot.run(steps)
    firing = pilot.counts(steps).mean(axis=1) / steps
    jumps = {i: np.resize(own, _SYNAPTIC_SAMPLES) for i, own in jumps.items()}
    for synapse in onto_chains:
        arrives = pilot.rng.random(_SYNAPTIC_SAMPLES) < firing[synapse.pre]
        jumps[synapse.post] += synapse.weight * arrives
    return jumps


def _later_states(pilot: Ensemble, steps: int, transit: int, posts: list[int]) -> np.ndarray:
    """Each neuron's state after `steps`; its spikes in the last `transit`; their sum over `posts`.

    A slow mode of a large circuit shows in the sum, if hardly in any one neuron.
    """
    pilot.run(steps - transit)
    if not transit:
        return _states(pilot)
    counts = pilot.counts(transit)
    return np.vstack([_states(pilot), counts, counts[posts].sum(axis=0)])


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
