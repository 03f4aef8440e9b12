"""Balanced truncation: keep the directions that shared input both reaches and makes observable.

It is the square-root method, on the Gramians of `Twins`. The basis does not depend on the neuron's
real partners, nor on their number.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import tuning
from .._memo import Memo
from .._resources import TooLargeError
from ..neuron.kronecker_chain import tightening
from ..tensor.solvers.count_polynomials import counted
from ..tensor.solvers.event_counts import RECURRING
from ..tuning import Fitted
from .full_model import FullModel, LargeModel
from .hankel import square_root_method, truncated
from .low_rank_balancing import Bases, LowRankBalancing
from .modes import Mode
from .reductor import Target
from .snapshots import HANKEL_TAIL, LARGE_TAIL
from .twins import Twins

# The Gramians' tolerance, over the root of the aim: the basis enters the error squared.
GRAMIAN_SHARE: Fitted[float] = 0.3
# The weight of the state after a spike among the Gramian's inputs.
SPIKE_INPUT: Fitted[float] = 1e-3
# For that reason too, the Gramians' tolerance over the root of the aim. With the usual one, their
# noise pushes a slow direction out of the basis on several levels alike.
CIRCUIT_GRAMIAN_SHARE: Fitted[float] = 0.01

# Hankel values below this share of the largest are round-off, and so are their vectors.
_ROUND_OFF = 1e-11
_EXHAUSTED = "further vectors would add nothing but round-off"


class BalancedTruncation:
    """Balances for the spikes, and if `for_voltages` for all states too.

    A large neuron keeps the way from one spike to the next only if it `refires`. If partners
    know of a neuron's spikes, it `sends`, and they weigh as shared events do. For its count in a
    `window` of steps, it also keeps the states that rare counts pass through.

    ``kept(key, modes, settings, solve)`` returns what `solve` finds, and remembers it.
    """

    def __init__(
        self,
        kept: Callable[..., Any],
        for_voltages: bool,
        refires: bool = False,
        sends: bool = False,
        window: int = 0,
    ) -> None:
        self._kept, self._for_voltages, self._refires = kept, for_voltages, refires
        self._sends, self._window, self._modes = sends, window, Memo()

    def reduce(self, model: FullModel, target: Target) -> Mode:
        return self._modes((model.member, target[:3]), lambda: self._reduced(model, target))

    def _reduced(self, model: FullModel, target: Target) -> Mode:
        member, mode = model.member, model.mode
        if not Twins.have_gramians(mode):
            is_asked = target.rank not in (None, mode.size)
            return replace(mode, shortfall="it has no balanced basis") if is_asked else mode
        tail = HANKEL_TAIL * target.accuracy * member.evenness**0.5
        if self._window:  # once spikes recur, rare counts magnify errors by the mean count's root
            tail /= max(self._window * mode.rate / RECURRING, 1.0) ** 0.5
        key: tuple[Any, ...] = "balance", member, self._for_voltages, *["sends"] * self._sends
        has_synapses = self._sends or bool(member.neuron.synaptic)
        share = CIRCUIT_GRAMIAN_SHARE if has_synapses else GRAMIAN_SHARE
        settings = member.twin_sharing, share * member.level.accuracy**0.5
        key += ("window", self._window) * bool(self._window)
        shortfall = _EXHAUSTED
        if isinstance(model, LargeModel):

            def resolved(tail: float) -> Bases:
                low_rank = LowRankBalancing(model, tail, member.twin_sharing)
                solve = partial(low_rank.stationary, self._for_voltages, self._refires, self._sends)
                return self._kept((*key, self._refires, tail), [mode], settings, solve)

            tail *= LARGE_TAIL * tightening(member.neuron)
            bases, shortfall = _up_to_rank(resolved, tail, target.rank or 0)
        else:
            solve = partial(balance, mode, self._for_voltages, *settings, self._sends, self._window)
            bases = self._kept(key, [mode], settings, solve)
        found = truncated(mode, *bases, tail, target)
        return replace(found, shortfall=shortfall) if found.rank < (target.rank or 0) else found


def _up_to_rank(resolved: Callable[[float], Bases], tail: float, rank: int) -> tuple[Bases, str]:
    """Return low-rank bases of at least `rank` vectors, or else the largest, and why they stop.

    They have only the vectors that leave out a `tail` of the Hankel values, so that is lowered
    tenfold until they are enough.
    """
    bases = resolved(tail)
    while 1 + len(bases[2]) < rank and (tail := tail / 10) > _ROUND_OFF:
        try:
            bases = max(bases, resolved(tail), key=lambda each: len(each[2]))
        except TooLargeError:
            return bases, "further vectors are past the limit of work or memory"
    return bases, _EXHAUSTED


def balance(
    mode: Mode, for_voltages: bool, sharing: float, tol: float, sends: bool = False, window: int = 0
) -> tuple[np.ndarray, ...]:
    """Return the trial and test bases (n, 1 + m), and m Hankel singular values that sum to 1.

    The bases start with the fixed point and the mass, so that both are exact at every rank.
    """
    twins, stationary = Twins(mode, sharing), mode.marginal.stationary
    massless = twins.massless
    kicks = (mode.directions @ stationary).T * np.sqrt(mode.variances)
    if sends:
        shares = np.sqrt(np.abs(mode.spike_rows @ stationary))
        kicks = np.hstack([kicks, massless @ mode.spike_states.T * shares])
    inputs = _unit(kicks) + SPIKE_INPUT * _unit(massless @ mode.spike_states.T)
    passed, counting = _count_gramians(mode, massless, window) if window else (None, None)
    reachable = _root(_with(twins.reachability(inputs, tol), passed))

    outputs = [massless.T @ mode.spike_rows.T]
    outputs += [massless.T * mode.trial] if for_voltages else []
    # Each output weighs by its variance among the states that are reached.
    seen = sum(c @ c.T / (np.sum((reachable.T @ c) ** 2) or 1.0) for c in outputs)
    observable = _root(_with(twins.observability(np.asarray(seen), tol), counting))

    trial, test, values = square_root_method(reachable, observable, _ROUND_OFF)
    # Scale so that the coordinates' variances under the shared input are the Hankel values.
    scale = np.sqrt(values.sum() * np.sum(kicks**2)) or 1.0
    return (
        np.column_stack([stationary, massless @ trial * scale]),
        np.column_stack([mode.marginal.mass, massless.T @ test / scale]),
        values / (values.sum() or 1.0),
    )


def _count_gramians(mode: Mode, massless: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return those of the neuron's own way through a window, in which all counts weigh alike."""
    chain, later = mode.marginal, mode.dense_marginal.matrix.T
    fired = mode.spiking_part(later)
    step, smallest = np.array([later - fired, fired]), tuning.SMALLEST_COUNT
    found, gramians = counted(step, chain.stationary, chain.mass, steps, smallest**2), []
    for snapshots, total in ((found.forward, chain.mass), (found.backward, chain.stationary)):
        gramian = np.zeros_like(later)
        for parts, own, span in found.weighted(snapshots, smallest):
            weights = span * own / np.maximum(np.abs(parts @ total), 1e-3 * smallest)
            gramian += parts.T @ (weights[:, None] * parts)
        gramians.append(gramian)
    return massless @ gramians[0] @ massless.T, massless.T @ gramians[1] @ massless


def _with(gramian: np.ndarray, other: np.ndarray | None) -> np.ndarray:
    """Add any `other` Gramian, at the same trace."""
    if other is None or not np.trace(other) > 0:
        return gramian
    return gramian + other * ((np.trace(gramian) or 1.0) / np.trace(other))


def _unit(columns: np.ndarray) -> np.ndarray:
    return columns @ columns.T / (np.sum(columns**2) or 1.0)


def _root(gramian: np.ndarray) -> np.ndarray:
    """Factor a Gramian. Small negative eigenvalues are error, but their directions still count."""
    values, vectors = np.linalg.eigh(gramian + gramian.T)
    return vectors * np.sqrt(0.5 * np.abs(values))
