"""A window of steps, through which each neuron carries the count of its spikes.

A neuron's state is then a count and a state of its chain, and its basis varies in time. Going back
from the window's end, each step keeps only the directions that can still change the final count. In
those coordinates the Euclidean norm is that of the weighted probabilities of the final counts.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import tuning
from .._resources import TooLargeError, check_memory
from ..neuron.conditional_transition import principal_axes
from ..neuron.level import UNIFORM_SHARE
from ..tensor.formats.truncation import Cutter
from ..tensor.linalg import frobenius
from ..tensor.solvers.marginal_chain import MarginalChain
from .modes import Mode

_SHORTER = "Take a shorter window; for a long one, fano_factor and correlation give the variance."


class Window(NamedTuple):
    """One neuron's way through a window. In all its coordinates, the sum is the mass.

    `entry` takes the chain's states to the first coordinates, each of the `transitions` takes them
    to the next, and `exit` takes the last to the probabilities of the counts.
    """

    entry: np.ndarray
    transitions: list[Mode]
    exit: np.ndarray


def require_room(steps: int, rate: float, size: int, row: int, keeps_history: bool) -> None:
    """Refuse a window that is too long for a neuron of `size` states and that `rate` a step.

    Its transition takes about `row` products a state.
    """
    counts = 2 + 0.5 * steps * rate  # on average over the window
    job = f"Counting about {steps * rate:.3g} spikes a neuron through {steps:.3g} steps"
    if steps > tuning.MAX_LAGS or 2.0 * steps * counts * size * row > tuning.MAX_WORK:
        raise TooLargeError(
            f"{job} is past the limit of {tuning.MAX_LAGS:.0e} steps and "
            f"{tuning.MAX_WORK:.0e} operations. {_SHORTER}"
        )
    if keeps_history:
        # Each step has a matrix on at least one coordinate for each count.
        check_memory(8.0 * steps * counts * (size + counts), job, _SHORTER)


def own_law(mode: Mode, steps: int, tol: float) -> np.ndarray:
    """Return the law of one neuron's count in so many `steps`; `tol` is that of `_history`."""
    return deque(_history(mode, steps, tol), maxlen=1)[0] @ mode.marginal.mass


def rarity(law: np.ndarray) -> np.ndarray:
    """Return how many times rarer each count is than the likeliest, as far as that is resolved."""
    return 1 / np.maximum(law / law.max(), tuning.SMALLEST_COUNT)


def _history(mode: Mode, steps: int, tol: float) -> Iterator[np.ndarray]:
    """Yield a lone neuron's distribution over (count, coordinate) after 0, 1, … `steps` steps.

    The last count stands for all higher ones. Their probability is negligible beside a relative
    error `tol` of the smallest probability that is resolved.
    """
    chain, lost = mode.marginal, 0.0
    negligible = tuning.NEGLIGIBLE_SHARE * tol * tuning.SMALLEST_COUNT
    state = chain.stationary[None]
    yield state
    for _ in range(steps):
        state = state @ chain.matrix.T
        spikes, highest = mode.spiking_part(state), state[-1] @ mode.spike
        if len(state) == 1 or lost + highest > negligible:
            state, lost = np.vstack([state, np.zeros(mode.size)]), 0.0
        else:
            spikes, lost = spikes[:-1], lost + highest
        state -= np.diff(spikes, axis=0, prepend=0.0, append=0.0)
        yield state


def window(mode: Mode, steps: int, count_tol: float, power: float, tol: float) -> Window:
    """Reduce an unreduced `mode` through so many `steps`, in each of which it may lose `tol`.

    Each final count is weighted by that `power` of its rarity. `count_tol` is that of `_history`.
    """
    history = list(_history(mode, steps, count_tol))
    weights = rarity(history[-1] @ mode.marginal.mass) ** power
    turn = _mass_to_sum(1 / weights)
    leaving = np.linalg.inv(turn * weights)
    # The functionals that the coordinates stand for, in shape (coordinate, count, state).
    functionals = np.multiply.outer(turn * weights, mode.marginal.mass)
    transitions, held = [], sum(state.nbytes for state in history)
    for left, state in reversed(list(enumerate(history[:-1]))):
        on_spike = mode.spiking_part(functionals, transposed=True)
        change = np.diff(on_spike, axis=1, append=on_spike[:, -1:])
        functionals = (functionals + change)[:, : len(state)]
        taken, functionals = _step_back(mode, functionals, state, tol)
        transitions.append(taken)
        # Ranks show only on the way. Earlier steps have fewer counts, and on average take a third.
        held += (latest := taken.dense_directions.nbytes + taken.dense_marginal.matrix.nbytes)
        check_memory(held + left * latest / 3, f"A window of {steps} steps", _SHORTER)
    return Window(mode.represent(functionals[:, 0]), transitions[::-1], leaving)


def _step_back(
    mode: Mode, functionals: np.ndarray, state: np.ndarray, tol: float
) -> tuple[Mode, np.ndarray]:
    """Return the transition into the coordinates `functionals`, and those that it starts from."""
    masses = np.abs(state * mode.trial)
    masses += UNIFORM_SHARE * masses.mean(axis=1, keepdims=True) + 1e-30
    scales = (np.sqrt(masses) * mode.test).ravel()
    rows = functionals.reshape(-1, mode.size)
    mean = (rows @ mode.marginal.matrix).reshape(len(functionals), -1) * scales
    spreads = np.sqrt(mode.variances)
    kicks = (rows @ mode.directions).reshape(-1, *mean.shape) * scales * spreads[:, None, None]
    flat = kicks.reshape(len(kicks), mean.size)
    variances, axes = principal_axes(flat @ flat.T, tol**2)
    stack = np.vstack([mean, *np.tensordot(axes.T, kicks, axes=1)])

    # The two anchors keep the mass, and the law of the neuron's own count, exact.
    mass = np.append(np.ones(len(mean)), np.zeros(len(stack) - len(mean)))
    cutter = Cutter(tol * frobenius(mean), [None], anchor_row_sums=True, anchor_ones=True)
    basis, earlier = cutter(stack, mass, state.ravel() / scales)
    turn = _mass_to_sum(mass @ basis)
    blocks = (basis @ np.linalg.inv(turn)).reshape(1 + len(variances), len(mean), -1)
    earlier = turn @ earlier / scales
    shares = variances / (variances.sum() or 1.0)
    transition = replace(
        mode,
        marginal=MarginalChain(blocks[0], earlier @ state.ravel(), np.ones(len(earlier))),
        directions=blocks[1:] / np.sqrt(shares)[:, None, None],
        coefficients=mode.coefficients @ (axes * np.sqrt(shares) / spreads[:, None]),
        variances=shares,
    )
    return transition, earlier.reshape(-1, *state.shape)


def _mass_to_sum(mass: np.ndarray) -> np.ndarray:
    """Return a multiple of an orthogonal matrix, whose columns sum to `mass`."""
    size, length = len(mass), frobenius(mass)
    sign = 1.0 if mass.sum() >= 0 else -1.0
    normal = mass / length + sign / np.sqrt(size)
    reflection = 2 * np.outer(normal, normal) / (normal @ normal) - np.eye(size)
    return sign * length / np.sqrt(size) * reflection
