"""In which states a chain ends up, and whether that decides its long-run distribution."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ... import tuning
from ...tuning import Derived, Limit
from ..formats.sampling import train_samples
from ..formats.tensors import TensorTrain
from ..formats.train import marginals
from ..linalg import EPS
from .listed import closed_classes
from .markov_chain import QUICK_ELIMINATION, CheckedChain
from .state_sets import EMPTY, StateSets, TooIntricate
from .subspace import Subspace, mass_within

# States drawn from a result, to see if they are recurrent. If half of the mass is transient, it
# escapes them once in 256 times.
_TRIED_STATES: Derived[int] = 8
# The most closed classes that are searched for wells. Each costs a search and a mean field.
_LISTED_CLASSES: Limit[int] = 32


class Structure(NamedTuple):
    """A `subspace` that holds the long run, and whether it is known to have one closed class.

    Otherwise `classes` has those that the start leads to, or the first few, if they are known.
    `has_arrived` tells whether a distribution on the subspace shows no transient states.
    """

    subspace: Subspace
    is_unique: bool = False
    has_arrived: Callable[[TensorTrain], bool] = lambda _: True
    classes: Sequence[Subspace] | None = None


def structure(
    chain: CheckedChain, start: TensorTrain | None, tol: float, may_list: bool
) -> Structure:
    """Search the states, unless their moves cannot be told, or the caller `may_list` so few."""
    is_listed = may_list and math.prod(chain.shape) ** 3 <= QUICK_ELIMINATION
    if not (is_listed or chain.is_signed):
        try:
            return _searched(chain, start, tol)
        except TooIntricate:
            pass
    if start is None and (reason := _fault_of_modes(chain)):
        raise not_unique(reason)
    return Structure(Subspace.whole(chain.shape))


def _searched(chain: CheckedChain, start: TensorTrain | None, tol: float) -> Structure:
    sets, rng = StateSets(chain.moves), np.random.default_rng(0)
    first = [0] * len(chain.shape) if start is None else _drawn(start, 1, rng)[0]
    closed, reaching = sets.closed_class(first, rng)
    everything = sets.product([range(size) for size in chain.shape])
    subspace = Subspace(chain.shape, sets.arcs(closed))
    if reaching == everything:
        return Structure(subspace if subspace.has_sectors else Subspace.whole(chain.shape), True)
    if start is None:
        ends = tuple(sets.outside(reaching)), tuple(sets.drawn(closed, rng))
        raise not_unique(_fault_of_modes(chain) or never_leads(*ends))
    ahead = sets.reached(sets.single(first))
    if subspace.has_sectors and sets.without(ahead, reaching) == EMPTY:
        allowed = tuning.NEGLIGIBLE_SHARE * tol
        if abs(1 - mass_within(start, sets.arcs(ahead))) <= allowed:
            return Structure(subspace, True)
        undecided = sets.reaching(sets.without(everything, reaching))
        if abs(mass_within(start, sets.arcs(undecided))) <= allowed:
            return Structure(subspace, True)
    supports = list(map(np.flatnonzero, marginals(start._unsigned())))
    ahead = sets.reached(sets.product(supports))
    subspace, classes, basins = Subspace(chain.shape, sets.arcs(ahead)), list[Subspace](), []
    with suppress(TooIntricate):
        while ahead != EMPTY and len(classes) < _LISTED_CLASSES:
            closed, reaching = sets.closed_class(sets.drawn(ahead, rng), rng)
            if mass_within(start._unsigned(), sets.arcs(reaching)):
                classes.append(Subspace(chain.shape, sets.arcs(closed)))
                if (transient := sets.without(reaching, closed)) != EMPTY:
                    basins.append(sets.arcs(transient))
            ahead = sets.without(ahead, reaching)

    def has_arrived(x: TensorTrain) -> bool:
        # Draws would miss a small share of the mass that waits in a well on its way.
        whole = subspace.expanded(x, 0.0)[0] if basins else x
        if any(mass_within(whole, arcs) > tol for arcs in basins):
            return False
        try:
            return all(map(sets.is_recurrent, subspace.named(_drawn(x, _TRIED_STATES, rng))))
        except TooIntricate:
            return True

    return Structure(subspace, False, has_arrived, classes)


def _drawn(train: TensorTrain, count: int, rng: np.random.Generator) -> list[list[int]]:
    return train_samples(train.cores, rng.random((count, train.ndim)))[0].tolist()


def never_leads(first: tuple[int, ...], second: tuple[int, ...]) -> str:
    """Return two states as the reason for several stationary distributions."""
    return (
        f"the state {first} never leads to {second}, nor back. Look for a conserved quantity, "
        "such as the jobs of a closed network, or for several absorbing states."
    )


def not_unique(reason: str) -> ValueError:
    """Return the error for a chain whose long run depends on its start."""
    return ValueError(
        f"operator has no unique stationary distribution: {reason} "
        "With start=, the result is the long-run distribution from there."
    )


def _fault_of_modes(chain: CheckedChain) -> str:
    """Name closed sets of one mode's states, or modes that cycle in a fixed phase."""
    floor = 64 * EPS * chain.fastest * chain.is_signed
    ones, periods = [np.ones(size) for size in chain.shape], []
    for mode, moves in enumerate(chain.moves.mean_fields(ones, [x / len(x) for x in ones])):
        if len(closed := closed_classes(moves, floor)) > 1:
            return f"mode {mode} has {len(closed)} sets of states that it never leaves."
        pattern = scipy.sparse.csr_array(abs(moves) > floor)[closed[0]][:, closed[0]]
        if not chain.is_generator and (period := _period(pattern)) > 1:
            periods.append((mode, period))
    for (first, a), (second, b) in combinations(periods, 2):
        if math.gcd(a, b) > 1:
            return (
                f"modes {first} and {second} have periods {a} and {b}, so they keep their "
                "relative phase for ever."
            )
    return ""


def _period(moves: scipy.sparse.csr_array) -> int:
    """Return the period of a strongly connected graph."""
    depths = scipy.sparse.csgraph.dijkstra(moves, indices=0, unweighted=True).astype(int)
    origins, targets = moves.nonzero()
    return int(np.gcd.reduce(depths[origins] + 1 - depths[targets]))
