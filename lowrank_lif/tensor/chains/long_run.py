"""The long-run distribution of a chain, by elimination or by sweeps, whichever suits it."""

import math

import numpy as np
import scipy.sparse

from ... import tuning
from ..._errors import AccuracyError
from ..formats.rounding import OWN_ROUNDING, Rounding
from ..formats.tensors import TensorTrain
from ..formats.train import marginals
from ..linalg import EPS, off_diagonal
from ..trains.coordinates import Coordinates, distribution_distance
from ..trains.refinement import ResultWithError
from . import listed
from .markov_chain import PIVOT_COST, QUICK_ELIMINATION, CheckedChain, loss_of
from .structure import Structure, never_leads, not_unique, structure
from .subspace import Subspace
from .train_limits import StartsDisagree, fixed_point, limit_from
from .wells import SeveralWells, Wells

# Polynomial cells give a few slightly negative masses; far more means that it is no Markov chain.
_NEGATIVE_MASS = 0.02


def long_run(
    chain: CheckedChain, start: TensorTrain | None, tol: float, rounding: Rounding = OWN_ROUNDING
) -> ResultWithError[TensorTrain]:
    """Return the long-run distribution as a train. The `start` has mass 1.

    The `rounding` may only watch. One that alters the sweeps takes `sweep_toward_long_run`.
    """
    known, start = _examined(chain, start, tol, may_list=True)
    # Sweeps are far slower where they must follow a start, or weigh several wells.
    quick = QUICK_ELIMINATION if start is None else tuning.MAX_ELIMINATION
    solved, wells = _eliminated(chain, known.subspace, start, quick), None
    if not solved and start is None and chain.fastest:
        wells = Wells(chain, known.subspace)
        if len(wells.lasting) > 1:
            solved = _eliminated(chain, known.subspace, None, tuning.MAX_ELIMINATION)
    if not solved:
        try:
            solved = known.subspace, _explained(chain, known, start, wells, tol, rounding)
        except (AccuracyError, ValueError):
            if not (solved := _eliminated(chain, known.subspace, start, tuning.MAX_ELIMINATION)):
                raise
        if solved[1].error > tol:
            solved = _eliminated(chain, known.subspace, start, tuning.MAX_ELIMINATION) or solved
    subspace, (found, error) = solved
    spare = min(max(tol - error, 0.0), 0.5 * tol)
    found, trimmed = _trimmed(found, 0.2 * spare)
    for share in 0.35, 0.01:
        expanded, cut = subspace.expanded(found, share * spare)
        if (lost := abs(1 - expanded.sum())) <= 0.25 * spare:  # those cuts do not keep the mass
            break
    found, cut = expanded / expanded.sum(), cut + lost * (1 + cut)
    for mode, marginal in enumerate(marginals(found) if chain.is_signed else ()):
        if (least := np.minimum(marginal, 0).sum()) < -_NEGATIVE_MASS - tol:
            raise chain.negative_entries(
                f"its fixed point has a mass of {least:.2g} in mode {mode}"
            )
    return ResultWithError(found, error + trimmed + cut)


def sweep_toward_long_run(
    chain: CheckedChain, start: TensorTrain | None, tol: float, rounding: Rounding
) -> None:
    """Give each sweep to `rounding`, however small the chain is. Its log has the last."""
    known, start = _examined(chain, start, tol, may_list=False)
    wells = Wells(chain, known.subspace) if start is None and chain.fastest else None
    _swept(chain, known, start, wells, tol, rounding)


def _examined(
    chain: CheckedChain, start: TensorTrain | None, tol: float, may_list: bool
) -> tuple[Structure, TensorTrain | None]:
    """Return the chain's structure, and the `start` if the long run may depend on it."""
    if chain.is_signed:
        chain.require_stable_modes()
    known = structure(chain, start, tol, may_list)
    return known, None if known.is_unique else start


def _trimmed(train: TensorTrain, tol: float) -> ResultWithError[TensorTrain]:
    """Drop the directions by which the sweeps widened the bases in vain."""
    frame = Coordinates.nearest_plain(train)
    for cut in tol, 0.01 * tol:
        if (lost := distribution_distance(found := frame.rounded(train, 0.8 * cut), train)) <= tol:
            return ResultWithError(found, 1.01 * lost)  # the distance has only a few digits
    return ResultWithError(train, 0.0)


def _eliminated(
    chain: CheckedChain, subspace: Subspace, start: TensorTrain | None, most: float
) -> tuple[Subspace, ResultWithError[TensorTrain]] | None:
    """Solve directly, if that takes at `most` so many operations and no move is negative."""
    size = int(subspace.size)
    entries = size * min(chain.entries_per_state, size)
    if size * PIVOT_COST > most or entries > min(most / 100, tuning.MAX_ASSEMBLED):
        return None
    subspace = subspace.listed()
    moves = scipy.sparse.csr_array(off_diagonal(subspace.operator(chain.moves).matrix()))
    if chain.is_signed:
        magnitudes = subspace.operator(chain.moves.unsigned()).matrix()
        moves = moves * (abs(moves) > 64 * EPS * magnitudes)
    moves.eliminate_zeros()
    order, width = listed.narrow_order(moves)
    if moves.min() < 0 or size * (min(width**2, size**2 / 3) + PIVOT_COST) > most:
        return None
    if start is None and len(closed := listed.closed_classes(moves, 0.0)) > 1:
        raise not_unique(never_leads(*map(tuple, subspace.named([x[:1] for x in closed[:2]]))))
    found = np.full(size, 1 / size) if start is None else subspace.restricted(start).to_dense()
    found[order] = listed.long_run(moves[order][:, order], found[order])
    return subspace, ResultWithError(
        TensorTrain._of([found[None, :, None]]), 16 * EPS * math.sqrt(size)
    )


def _swept(
    chain: CheckedChain,
    known: Structure,
    start: TensorTrain | None,
    wells: Wells | None,
    tol: float,
    rounding: Rounding,
) -> ResultWithError[TensorTrain]:
    """Solve by sweeps: from a `start`, or else for the one fixed point that has the `wells`."""
    subspace = known.subspace
    start = start and subspace.restricted(start)
    if not chain.fastest:  # nothing moves
        return ResultWithError(
            start or TensorTrain._of([np.ones((1, 1, 1))] * len(chain.shape)), 0.0
        )
    stiffness = chain.fastest / chain.slowest
    # Cuts and round-off would carry more across a barrier than the chain does, from any start.
    if chain.settling > tuning.MAX_SETTLING:
        raise AccuracyError("The slowest changes of the chain are below round-off")
    rounding = rounding.through(
        lambda x: subspace.expanded(x, 0.0)[0], lambda x: _of_mass_one(subspace.restricted(x))
    )
    if wells is not None:
        return fixed_point(wells, tol, max(stiffness, chain.settling), rounding)
    assert start is not None
    times = [stiffness, 0.1 * chain.settling]
    if known.classes is None:
        times.append(Wells(chain, subspace).mixing_time(False))
    times += [Wells(chain, own).mixing_time(True) for own in known.classes or () if own.size > 1]
    loss = loss_of(subspace.operator(chain.moves)) * (1 / chain.fastest)
    return limit_from(loss, start, tol, max(times), known.has_arrived, rounding)


def _of_mass_one(rounded: TensorTrain) -> TensorTrain:
    if not (mass := rounded.sum()) > 0:
        raise AccuracyError(f"The rounding left a mass of {mass:.2g} in the chain's states.")
    return rounded / mass


def _explained(
    chain: CheckedChain,
    known: Structure,
    start: TensorTrain | None,
    wells: Wells | None,
    tol: float,
    rounding: Rounding,
) -> ResultWithError[TensorTrain]:
    """Return what `_swept` does, or say what about the chain has made it fail."""
    try:
        return _swept(chain, known, start, wells, tol, rounding)
    except SeveralWells as failure:
        if known.is_unique or start is not None:
            raise
        raise not_unique(
            "it has wells around the states {} and {}, unless it passes between them too rarely "
            "to tell.".format(*failure.args)
        ) from None
    except AccuracyError as failure:
        if isinstance(failure, StartsDisagree) and not (known.is_unique or chain.stiffness()):
            raise not_unique(f"{failure}, unless it mixes too slowly to tell.") from None
        advice = chain.stiffness()
        if known.is_unique:
            advice = advice or " It has one stationary distribution, but is stiff: it mixes slowly."
        elif start is None:
            advice += " Or it has no unique stationary distribution, and needs start=."
        advice += (wells or Wells(chain, known.subspace)).sentence()
        raise AccuracyError(f"{str(failure).rstrip('.')}.{advice}") from None
