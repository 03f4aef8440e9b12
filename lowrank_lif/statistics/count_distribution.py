"""The distribution of the number of spikes that neurons fire in a window.

The neurons fall into independent groups, whose laws are convolved. A lone neuron is counted on its
own chain, a few neurons on their dense joint system, and many in `low_rank_counts`.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial, reduce
from math import ceil

import numpy as np

from .. import tuning
from .._refinement import Part
from .._resources import TooLargeError
from ..convergence.approximation import Approximation
from ..convergence.error_control import ErrorControl
from ..convergence.needs import Needs
from ..convergence.statistic import Measured, Statistic
from ..reduction.count_window import own_law, require_room
from ..results.classes import SpikeCounts
from ..tensor.solvers.counting_chain import CountingChain
from ..tensor.solvers.event_counts import count_law
from ..tuning import Fitted
from .count_systems import kept, unreduced, with_larger_bases
from .low_rank_counts import LowRankCounts
from .reporting import error_of

# The window, in time constants of the neurons, below which a pair is counted without bases made for
# its counts. Further spikes are then quick ones, which need nearly all states: in 2/3 of a time
# constant, such bases took six refinements and four times as long.
SHORT_WINDOW: Fitted[float] = 1.5
# By the number of neurons, the steps of a window past which their dense system is quicker than a
# low-rank tensor, whose rank grows with every step. It chooses a route, and bears on time alone.
LOW_RANK_WINDOWS: Fitted[dict[int, int]] = {2: 30, 3: 50, 4: 300}

#: A way to find the law of one group's count.
Route = Callable[[Approximation], np.ndarray]


def spike_counts(control: ErrorControl, neurons: Sequence[int], span: float) -> SpikeCounts:
    """Return the law of the summed count of `neurons` in `span` ms, which are whole steps."""
    needs = Needs(tuple(neurons), intervals=True, timing="lags", counts=True, window=span)
    finest = control.finest.at(needs)
    steps, copies = finest.steps_in(span), Counter(map(finest.original, neurons))
    routes = [
        _route(finest, group, tuple(copies[i] for i in group), not control.population.dt)
        for group in finest.groups(copies)
    ]
    most = sum(own * ceil(steps / (1 + finest.chain(i).dead_steps)) for i, own in copies.items())
    recurring = [(i, own) for i, own in copies.items() if steps * finest.chain(i).rate > 1]

    def measure(at: Approximation) -> Measured[np.ndarray]:
        law = reduce(np.convolve, (route(at) for route in routes))[: most + 1]
        # Far tails magnify an error in a rate tens of times, and a rate alone is cheap to refine.
        gains = (own * np.array(_of_group(at, i).gains_of_finer_meshes(i)) for i, own in recurring)
        first, second = at.steps_in(span) * sum(gains, np.zeros(2))
        law = _tilted(np.pad(law, (0, most + 1 - len(law))), first + second)
        unseen = partial(_unseen, at, law, tuning.UNCONFIRMED * abs(second))
        return Measured(law, np.maximum(law, tuning.SMALLEST_COUNT), unseen)

    span = steps * finest.dt
    found = control.converge(Statistic(f"the spike counts in {span:g} ms", needs, measure))
    resolved = np.flatnonzero(found.values > 1e-3 * control.tol * tuning.SMALLEST_COUNT)[-1]
    values = np.maximum(found.values[: 1 + max(resolved, len(neurons))], 0.0)
    return SpikeCounts(
        values=values / values.sum(), **error_of(found), neurons=tuple(neurons), window=span
    )


def _of_group(at: Approximation, neuron: int) -> Approximation:
    """Return `at` as it counts a `neuron`: for that one alone, if it is independent of the rest."""
    is_lone = (neuron,) in at.groups(map(at.original, at.needs.neurons))
    return at.needing(at.needs._replace(neurons=(neuron,))) if is_lone else at


def _sensitivity(law: np.ndarray) -> np.ndarray:
    """Return the relative change of each probability, for one more spike in the mean count.

    A small change of the rates tilts the law exponentially, which gives (k − mean) / variance.
    """
    deviations = (counts := np.arange(len(law))) - counts @ law
    return deviations / max(deviations**2 @ law, tuning.SMALLEST_COUNT)


def _tilted(law: np.ndarray, shift: float) -> np.ndarray:
    """Return `law` with its mean count raised by a small `shift`."""
    return law * (1 + shift * _sensitivity(law))


def _unseen(at: Approximation, law: np.ndarray, doubt: float) -> dict[Part, float]:
    """Return `Measured.unseen`: the errors of the rates, as the tails of `law` magnify them.

    The mesh may also have left an error `doubt` in the mean count.
    """
    gain = np.max(np.abs(_sensitivity(law) * law) / np.maximum(law, tuning.SMALLEST_COUNT))
    errors = {part: share * (np.arange(len(law)) @ law) for part, share in at.unseen().items()}
    errors["mesh"] = max(errors["mesh"], doubt)
    return {part: float(gain * error) for part, error in errors.items()}


def _route(
    at: Approximation, group: tuple[int, ...], copies: tuple[int, ...], is_continuous: bool
) -> Route:
    """Choose how to count a `group`, each of whose neurons stands for so many exact `copies`.

    A window that is out of reach is refused here, before any work is done on it.
    """
    steps, longest = at.steps_in(at.needs.window), LOW_RANK_WINDOWS.get(len(group), np.inf)
    # In a circuit, a spike in flight ties one neuron's count to another neuron's state.
    is_circuit = at.engine.wiring.is_reached(*group)
    is_dense = is_circuit or (at.engine.choices.is_adaptive and steps > longest)
    is_low_rank = len(group) > 1 and not is_dense
    if is_low_rank and is_continuous and steps > tuning.MAX_COUNTED_STEPS:
        raise TooLargeError(
            f"In continuous time, a window of over about {tuning.MAX_COUNTED_STEPS * at.dt:.2g} ms "
            "is out of reach for so many neurons that share input. Take a looser tol or a dt, or "
            "count fewer; fano_factor and correlation give the variance for any window."
        )
    for chain in map(at.chain, group):
        require_room(steps, chain.rate, chain.size, chain.step_cost, keeps_history=is_low_rank)
    if is_low_rank:
        return LowRankCounts(group, copies).law
    if not is_dense:
        return partial(_lone_law, group, copies)
    chains = list(map(at.chain, group))
    is_short = steps < SHORT_WINDOW * max(chain.time_constant for chain in chains)
    # Bases for a window keep the states that each neuron's own counts pass through. A surrogate's
    # states are not those of its neuron in the circuit.
    if is_circuit or (is_short and len(group) == 2):
        return partial(_dense_law, group, copies, at.needs._replace(window=0.0), 1)
    # Until spikes recur, the error of a rare count can stay the same through one refinement of such
    # bases, so that no change would show it. So the first goes twice as far.
    spikes_recur = steps * min(chain.rate for chain in chains) > 1
    return partial(_dense_law, group, copies, at.needs, 1 if spikes_recur else 2)


def _lone_law(group: tuple[int, ...], copies: tuple[int, ...], at: Approximation) -> np.ndarray:
    at, steps = _of_group(at, *group), at.steps_in(at.needs.window)

    def solve() -> np.ndarray:
        (mode,) = unreduced(at, group).modes
        return own_law(mode, steps, at.resolution.aim("mesh"))

    key = ("lone counts",), group, steps, at.resolution.level  # it has no basis and no solver
    own = at.engine.solutions.on_chains(key, [at.chain(*group)], solve)
    law = np.zeros(1 + copies[0] * (len(own) - 1))
    law[:: copies[0]] = own / own.sum()
    return law


def _dense_law(
    group: tuple[int, ...], copies: tuple[int, ...], needs: Needs, lead: int, at: Approximation
) -> np.ndarray:
    """Count on the joint system that serves `needs`, with the `lead` of `with_larger_bases`."""
    joint = with_larger_bases(at.needing(needs), lead)

    def solve() -> np.ndarray:
        system, core = joint.solved(group)
        firing = [mode.spiking_part(np.eye(mode.size)).T for mode in system.modes]
        weights = copies + (0,) * (core.ndim - len(group))  # further modes have no spikes
        chain = CountingChain(system.solver, core, firing, weights)
        steps = at.steps_in(at.needs.window)
        law = count_law(chain, steps, at.resolution.solver, tuning.SMALLEST_COUNT)
        return law / law.sum()

    joint.system(group)  # which notes the parts that even a stored law depends on
    at.parts_used.add("solver")
    return kept(at, ("dense counts", copies, needs.window, lead), group, solve)
