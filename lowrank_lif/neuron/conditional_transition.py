"""How one neuron's transition matrix depends on the events that it shares.

An outcome is one value of each group of shared streams. Given the outcome, the transition is an
average over the neuron's private input. The transitions of all outcomes span few directions.
"""

from functools import reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .. import tuning
from .._resources import TooLargeError, check_memory
from ..inputs import laws
from ..inputs.interpolation import JumpNodes
from ..inputs.jumps import Share, as_maps, channel_law
from ..inputs.laws import Law
from ..inputs.streams import Stream
from .matrix_chain import MatrixChain
from .transition_table import TransitionTable

_POINTS_AT_ONCE = tuning.BLOCK_ENTRIES // 4


class Expansion(NamedTuple):
    """In outcome s, a transition is its mean plus ``Σ_a coefficients[s, a] · directions[a]``.

    `directions` has the shape (R, n, n), and `coefficients` one axis a group and a last of size R.
    The coefficients are uncorrelated, with the `variances` (R,).
    """

    directions: Any
    coefficients: np.ndarray
    variances: np.ndarray


class ConditionalTransition(NamedTuple):
    """Outcome s takes the jumps of `table` with the weights ``(picks @ mixtures)[s]``.

    `probabilities` holds each outcome's, with one axis a group. `picks` is sparse, or None for the
    identity.
    """

    table: TransitionTable
    picks: scipy.sparse.csr_array | None
    mixtures: np.ndarray
    probabilities: np.ndarray

    def per_outcome(self, rows: np.ndarray) -> np.ndarray:
        """Turn one row for each row of `mixtures` into one for each outcome."""
        return rows if self.picks is None else self.picks @ rows

    def expansion(self, scaling: np.ndarray, tol: float) -> Expansion:
        """Return the principal components of the transitions (Karhunen–Loève), largest first.

        They act on the states times `scaling` (n,), and leave out a share `tol` of the variance.
        """
        table, probabilities = self.table, self.probabilities.ravel()
        mixtures, values = self.mixtures, table.values
        if values.shape[1] < values.shape[0] // 4:  # a small chain has fewer entries than jumps
            mixtures, values = mixtures @ values, np.eye(values.shape[1])
        if self.picks is None:
            centred = mixtures - probabilities @ mixtures
            factor = np.sqrt(probabilities)[:, None] * centred
        else:
            centred = mixtures - (probabilities @ self.picks) @ mixtures
            overlaps = self.picks.T @ (self.picks * probabilities[:, None])
            factor = _square_root(centred.T @ (overlaps @ centred))
        if len(factor) > 1.5 * factor.shape[1]:
            factor = _square_root(factor.T @ factor)
        weights = scaling[table.rows] / scaling[table.columns]
        check_memory(
            24.0 * len(factor) * len(weights),
            f"The conditional step of a neuron with {table.size} states",
            "Take a coarser mesh or a looser tol.",
        )
        if isinstance(values, np.ndarray) and len(values) < 2 * len(factor):
            # The jumps are no more than the outcomes, and their overlaps say all that is needed.
            scaled = values * weights
            overlaps = scaled @ scaled.T
            sizes = np.sum((factor @ overlaps) * factor, axis=1)
            factor = factor[sizes >= 1e-2 * tol * sizes.mean()]
            variances, axes = principal_axes(factor @ overlaps @ factor.T, tol)
            mixing = (axes / np.sqrt(variances)).T @ factor
            entries, shown = mixing @ scaled, overlaps @ mixing.T
        else:
            deviations = factor @ values
            deviations *= weights
            variances, axes = principal_axes(deviations @ deviations.T, tol)
            entries = (axes / np.sqrt(variances)).T @ deviations
            shown = values @ (entries * weights).T
        if len(entries) * table.size**2 > tuning.MAX_STEP_ENTRIES:
            raise TooLargeError(
                f"A neuron's step has {len(entries)} terms on {table.size} states, past the limit "
                f"of {tuning.MAX_STEP_ENTRIES:.0e} entries. Take a looser tol or a coarser mesh."
            )
        coefficients = self.per_outcome(centred @ shown)
        variances = probabilities @ coefficients**2
        coefficients = coefficients.reshape(*self.probabilities.shape, len(entries))
        return Expansion(table.dense(entries), coefficients, variances)


def principal_axes(gram: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading eigenpairs of `gram`, leaving out a share `tol` of its trace."""
    values, vectors = np.linalg.eigh(gram)
    kept = np.cumsum(np.maximum(values, 0)) > max(tol, 1e-13) * abs(np.trace(gram)) + 1e-290
    return values[kept][::-1], vectors[:, kept][:, ::-1]


def conditional_transition(
    chain: MatrixChain, private: tuple[Stream, ...], shares: tuple[Share, ...], quota: int
) -> ConditionalTransition:
    """Work out the neuron's transition in every outcome of `shares`, of `quota` atoms each."""
    atoms = chain.atoms
    masses = [share.latent.law(quota).masses for share in shares]
    check_memory(
        600.0 * prod(map(len, masses)),
        f"A neuron with {len(shares)} differently shared groups of sources",
        "Ask for fewer neurons at once.",
    )
    probabilities = reduce(np.multiply.outer, masses)
    tables = [share.values(quota) for share in shares]
    values = reduce(lambda a, b: (a[:, None] + b).reshape(-1, 3), tables)
    picks, shared = None, Law(values, probabilities.ravel())
    if len(shares) > 1 or shares[0].p_copy < 1 or len(values) > 2 * atoms:
        kernels = [share.received(quota) for share in shares]
        picks = reduce(lambda a, b: scipy.sparse.kron(a, b, format="csr"), kernels)
        shared = Law(values, probabilities.ravel() @ picks)
        distinct, _ = laws.distinct(shared)
        if len(distinct.masses) > 2 * atoms and not values[:, 1].any():
            nodes = JumpNodes.interpolating(distinct, 2 * atoms, chain.is_positive)
        else:
            nodes = JumpNodes(distinct.points, [])
        picks = picks @ nodes.spread(values)
        shared = Law(nodes.points, np.abs(probabilities.ravel() @ picks))
    own = channel_law(private, chain.neuron.v_th, atoms)
    if chain.input.is_few:
        table = chain.table(True)
        if (mixtures := _mixtures(table, shared, own, True)) is not None:
            return ConditionalTransition(table, picks, mixtures, probabilities)
    table = chain.table(False)
    own = laws.thinned(own, max(chain.level.atoms, _POINTS_AT_ONCE // len(shared.masses)))
    return ConditionalTransition(table, picks, _mixtures(table, shared, own, False), probabilities)


def _mixtures(table: TransitionTable, shared: Law, private: Law, exact: bool) -> Any:
    """Average over the private jumps, in shape (shared, nodes); None if `exact` nodes miss some."""
    count, blocks = len(table.nodes.points), []
    job = f"The step for {len(shared.masses)} shared and {count} summed values of the input"
    check_memory(24.0 * len(shared.masses) * count, job, "Take a looser tol.")
    step = max(1, _POINTS_AT_ONCE // len(private.masses))
    for start in range(0, len(shared.masses), step):
        points, masses = (array[start : start + step] for array in shared)
        maps = as_maps((points[:, None] + private.points).reshape(-1, 3))
        if exact:
            nearest, hit = table.nodes.locate(maps)
            if masses @ ~hit.reshape(len(points), -1) @ private.masses > 1e-12:
                return None
            nodes, weights = nearest[:, None], np.ones((len(maps), 1))
        else:
            nodes, weights = table.nodes.weights(maps)
        shape = len(points), len(private.masses), -1
        slots = nodes.reshape(shape) + count * np.arange(len(points))[:, None, None]
        weights = weights.reshape(shape) * private.masses[:, None]
        blocks.append(np.bincount(slots.ravel(), weights.ravel(), len(points) * count))
    return np.concatenate(blocks).reshape(-1, count)


def _square_root(gram: np.ndarray) -> np.ndarray:
    """Return a short F with ``F.T @ F = gram``, by pivoted Cholesky."""
    packed, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=1e-17 * gram.diagonal().max())
    return np.triu(packed[: max(rank, 1)])[:, np.argsort(pivots)]
