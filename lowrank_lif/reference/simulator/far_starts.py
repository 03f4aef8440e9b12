"""Whether trials that start far apart come to the same state, and how soon.

Trials that all start alike stay in one basin, and nothing in their spikes shows another. So
wherever activity can feed on itself, groups of trials start at rest, at the reset, and in full
activity.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csgraph

from ..._errors import AccuracyError
from ...model.neurons import LIF, VoltageModel, refractory_steps
from ...model.population import Population
from .ensemble import Ensemble

_TRIALS_A_GROUP = 64
# Neurons in loops that each get a group in which they alone are active: inhibition picks a winner.
_MOST_WINNERS = 5
# Groups differ if their rates do by this share, or silent voltages by this share of the way to
# threshold; and in either case by so many standard errors.
_SHARE, _ERRORS = 0.05, 5.0
# A state is stable if it outlasts so many of the slowest time constant, and so many ms. The trials
# of a simulation last a few seconds, and would not leave it.
_TIME_CONSTANTS, _PATIENCE = 16, 8000.0
_DEPTH = 1000.0  # mV below the reset; a voltage that still falls there never comes back


class _Activity(NamedTuple):
    """The `rates` (Hz) and last `voltages` (mV) of each (neuron, group, trial)."""

    rates: np.ndarray
    voltages: np.ndarray


def in_loops(population: Population) -> list[int]:
    """Return the neurons whose spikes come back to them through synapses."""
    links = np.reshape([(x.pre, x.post) for x in population._active_synapses], (-1, 2)).astype(int)
    graph = coo_array((np.ones(len(links)), tuple(links.T)), shape=(len(population),) * 2)
    labels = csgraph.connected_components(graph, connection="strong")[1]
    return sorted({pre for pre, post in links.tolist() if labels[pre] == labels[post]})


def amplifying(population: Population) -> list[int]:
    """Return the neurons whose activity may feed on itself."""
    looped, cells = in_loops(population), enumerate(population.neurons)
    return [k for k, x in cells if k in looped or (isinstance(x, VoltageModel) and _can_amplify(x))]


def steps_to_agree(
    population: Population, neurons: list[int], advice: str, most_spikes: float = np.inf
) -> int:
    """Return the steps after which starts that are far apart give `neurons` the same activity.

    A state counts as stable if it outlasts both `_TIME_CONSTANTS` and `_PATIENCE`; or only the
    first, if a further variable then sums over `most_spikes` of one neuron.

    Raises
    ------
    AccuracyError
        If they do not agree by then. It names two states, and ends with the `advice`.
    ValueError
        If an adaptation drives the voltage down without bound.
    """
    cells = {k: x for k, x in enumerate(population.neurons) if isinstance(x, VoltageModel)}
    if not (watched := [k for k in neurons if k in cells]):
        return 0
    looped, dt = [k for k in in_loops(population) if k in watched], population.dt
    # Each group's active neurons; the group after these starts as every simulation does.
    active = [[], watched, *([k] for k in looped[:_MOST_WINNERS] if len(looped) > 1)]
    groups = len(active) + 1
    pilot = Ensemble(population, groups * _TRIALS_A_GROUP, np.random.Generator(np.random.SFC64(0)))
    variables = [x for own in pilot.input.variables.values() for x in own]
    delay = sum(sorted(x.delay for x in population._active_synapses)[-2:])
    filling = delay + 3 * max((x.tau for x in variables if x.kind != "adaptation"), default=0.0)
    _start(pilot, population, watched, active, looped, int(np.ceil(filling / dt)))

    slowest = max(cells[k].tau_m + cells[k].t_ref for k in watched) + delay
    slowest += (memory := max((x.tau for x in variables), default=0.0))
    pilot.run(done := int(np.ceil(2 * slowest / dt)))
    before = np.inf
    while True:
        found = _activity(pilot, done, groups, dt)
        gaps = [_gap(found, k, cells[k], done * dt) for k in watched]
        excess, gap, neuron, pair = max(gaps)
        if excess <= 1:
            return done
        done *= 2
        sums_few = found.rates[watched].max() * memory / 1000 <= most_spikes
        patience = max(_TIME_CONSTANTS * slowest, _PATIENCE * sums_few)
        # A gap that has lost a quarter will be gone in eight times as long.
        if done * dt >= patience * (8 if gap < 0.75 * before else 1):
            first, second = map(partial(_described, found, neuron), pair, (0.1, 0.9))
            raise AccuracyError(
                f"Neuron {neuron} has two stable states, or changes very slowly. After "
                f"{done * dt:.0f} ms, trials that began apart still differ: one {first}, and one "
                f"{second}. {advice}"
            )
        before = gap


def _can_amplify(cell: VoltageModel) -> bool:
    """Tell whether its adaptation can excite it, or its drift rises somewhere up to the reset."""
    if cell.adaptation and (cell.adaptation.jump < 0 or cell.adaptation.coupling):
        return True
    if isinstance(cell, LIF):
        return False
    return bool(np.diff(cell._drift(_voltages(cell, cell.v_reset))).max() > 1e-9)


def _voltages(cell: VoltageModel, top: float) -> np.ndarray:
    """Return voltages up to `top`, from as far below the rest as a spike lies above it."""
    low = 2 * min(cell.v_rest, cell.v_reset) - cell._spike_onset
    return np.linspace(min(low, top) if cell.v_min is None else cell.v_min, top, 2000)


def _conductances(population: Population) -> np.ndarray:
    """Return the mean conductance (1/ms) that each neuron's sources open."""
    found = np.zeros(len(population))
    for source in population._event_sources.values():
        if source.reversal is not None:
            size = source._amplitude._moments()[0] if source._amplitude else 1.0
            events = source.rate * source._p_copy / 1000
            found[list(source.targets)] += events * size * np.array(source._weights)
    return found


def _rest(neuron: int, cell: VoltageModel, mu: float, conductance: float) -> float:
    """Return the lowest voltage (mV) at which its mean motion stops, or else is slowest."""
    coupling = cell.adaptation.coupling if cell.adaptation else 0.0

    def motion(v: np.ndarray) -> np.ndarray:
        return cell._drift(v) + mu - (conductance * cell.tau_m + coupling) * (v - cell.v_rest)

    if coupling < 0 and cell.v_min is None and motion(np.array([cell.v_reset - _DEPTH]))[0] <= 0:
        raise ValueError(
            f"Neuron {neuron} has no stationary state under its input: with coupling={coupling:g}, "
            "the adaptation pushes a low voltage down harder than the leak pulls it up, so it "
            "wanders off downward. Weaken the coupling, or give the neuron a floor v_min."
        )
    voltages = _voltages(cell, min(cell.v_th, cell._usual_top))[:-1]
    return float(voltages[np.argmin(np.maximum(motion(voltages), 0.0))])


def _start(
    pilot: Ensemble,
    population: Population,
    watched: list[int],
    active: list[list[int]],
    looped: list[int],
    steps: int,
) -> None:
    """Hold each group's neurons at rest or firing for `steps`, while their synapses fill."""
    held, firing, adaptations = np.full((3, *pilot.v.shape), np.nan)
    mu, conductances = population.mu, _conductances(population)
    for k in watched:
        cell = population.neurons[k]
        rest, own = _rest(k, cell, mu[k], conductances[k]), cell.adaptation
        is_active = np.repeat([k in group for group in active], _TRIALS_A_GROUP)
        held[k] = cell.v_reset
        held[k, : len(is_active)] = np.where(is_active, cell.v_reset, rest)
        if k in looped and cell.v_th <= cell._usual_top:
            firing[k, : len(is_active)] = np.where(is_active, 2 * cell.v_th - cell.v_reset, np.nan)
        if own and (own.jump or own.coupling):
            pulls = own.coupling * (np.array([rest, cell.v_reset, cell._spike_onset]) - cell.v_rest)
            spikes = 1 + own.tau / ((refractory_steps(cell, population.dt) + 1) * population.dt)
            least = pulls[1:].min() + min(own.jump, 0.0) * spikes
            adaptations[k] = np.pad(np.where(is_active, least, pulls[0]), (0, _TRIALS_A_GROUP))

    def hold(voltages: np.ndarray) -> None:
        chosen = ~np.isnan(voltages + pilot.v)  # a refractory neuron stays so
        pilot.v[chosen] = (voltages - pilot.origins[:, None])[chosen]
        for k in np.flatnonzero(~np.isnan(adaptations[:, 0])):
            pilot.further[k].values[0] = adaptations[k]

    firing = np.where(np.isnan(firing), held, firing)
    for _ in range(steps):
        hold(firing)
        pilot.run(1)
    hold(held)


def _activity(pilot: Ensemble, steps: int, groups: int, dt: float) -> _Activity:
    shape = (len(pilot.v), groups, -1)
    rates = pilot.counts(steps) * 1000 / (steps * dt)
    return _Activity(rates.reshape(shape), pilot.voltages().reshape(shape))


def _gap(
    found: _Activity, neuron: int, cell: VoltageModel, window: float
) -> tuple[float, float, int, list[int]]:
    """Return the widest gap over the least that counts, that gap, the neuron, and the groups."""
    values = found.rates[neuron]
    # Whatever their state, the phase of a rhythm moves a count by a spike or two.
    least = _SHARE * values.mean(axis=1).max() + 2000 / window
    if values.mean(axis=1).max() * window < 250:  # three trials in four have had no spike
        values = np.nan_to_num(found.voltages[neuron], nan=cell.v_reset)
        least = _SHARE * (cell._spike_onset - min(cell.v_rest, cell.v_reset))
    means = values.mean(axis=1)
    pair = [int(means.argmin()), int(means.argmax())]
    error = np.sqrt(values[pair].var(axis=1).sum() / _TRIALS_A_GROUP)
    gap = float(np.ptp(means))
    return gap / max(least, _ERRORS * error), gap, neuron, pair


def _described(found: _Activity, neuron: int, group: int, share: float) -> str:
    """Describe a group by a quantile, as some of its trials may have left its state."""
    if rate := float(np.quantile(found.rates[neuron, group], share)):
        return f"firing at about {rate:.3g} Hz"
    return f"all but silent near {np.nanmedian(found.voltages[neuron, group]):.3g} mV"
