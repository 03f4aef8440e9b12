"""How one neuron's step depends on the events that it shares.

A scenario is one outcome of each group of shared streams. Given the scenario, the neuron's step is
an average over its private input. The steps of all scenarios span few directions.
"""

from functools import reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .._resources import check_memory
from ..inputs import laws
from ..inputs.interpolation import JumpNodes
from ..inputs.jumps import Share, as_maps, channel_law
from ..inputs.laws import Law
from ..inputs.streams import Stream
from .voltage.chain import NeuronChain, StepParts

_POINTS_AT_ONCE = 2**18


class ConditionalStep(NamedTuple):
    """Scenario s takes the jumps of `parts` with the weights ``(picks @ mixtures)[s]``.

    `chances` holds each scenario's probability, with one axis a group. `picks` is None for the
    identity.
    """

    parts: StepParts
    picks: Any
    mixtures: np.ndarray
    probabilities: np.ndarray

    def per_outcome(self, rows: np.ndarray) -> np.ndarray:
        """Turn one row for each row of `mixtures` into one for each scenario."""
        return rows if self.picks is None else self.picks @ rows

    def directions(self, scaling: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray]:
        """Expand the steps' deviations from their mean in orthonormal directions, largest first.

        The norm is that of the states times `scaling`, and a share `tol` of the variance is left
        out. Returns the directions' scaled entries, and each scenario's coefficients.
        """
        parts, probabilities = self.parts, self.probabilities.ravel()
        if self.picks is None:
            centred = self.mixtures - probabilities @ self.mixtures
            factor = np.sqrt(probabilities)[:, None] * centred
        else:
            centred = self.mixtures - (probabilities @ self.picks) @ self.mixtures
            overlaps = self.picks.T @ (self.picks * probabilities[:, None])
            factor = _square_root(centred.T @ (overlaps @ centred))
        if len(factor) > 1.5 * factor.shape[1]:
            factor = _square_root(factor.T @ factor)
        weights = scaling[parts.rows] / scaling[parts.columns]
        check_memory(
            24.0 * len(factor) * len(weights),
            f"The response of a neuron with {parts.size} states",
            "Take a coarser mesh or a looser tol.",
        )
        if isinstance(parts.values, np.ndarray) and len(parts.values) < 2 * len(factor):
            # The jumps are no more than the scenarios, and their overlaps say all that is needed.
            scaled = parts.values * weights
            overlaps = scaled @ scaled.T
            sizes = np.sum((factor @ overlaps) * factor, axis=1)
            factor = factor[sizes >= 1e-2 * tol * sizes.mean()]
            variances, axes = principal_axes(factor @ overlaps @ factor.T, tol)
            recipes = (axes / np.sqrt(variances)).T @ factor
            entries, shown = recipes @ scaled, overlaps @ recipes.T
        else:
            deviations = factor @ parts.values
            deviations *= weights
            variances, axes = principal_axes(deviations @ deviations.T, tol)
            entries = (axes / np.sqrt(variances)).T @ deviations
            shown = parts.values @ (entries * weights).T
        return entries, self.per_outcome(centred @ shown).reshape(*self.probabilities.shape, -1)


def principal_axes(gram: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading eigenpairs of `gram`, leaving out a share `tol` of its trace."""
    values, vectors = np.linalg.eigh(gram)
    kept = np.cumsum(np.maximum(values, 0)) > max(tol, 1e-13) * np.trace(gram) + 1e-290
    return values[kept][::-1], vectors[:, kept][:, ::-1]


def conditional_step(
    chain: NeuronChain, private: tuple[Stream, ...], shares: tuple[Share, ...], budget: int
) -> ConditionalStep:
    """Work out the neuron's step in every scenario of `shares`, of `budget` atoms each."""
    atoms = chain.motion.level.atoms
    masses = [share.latent.law(budget).masses for share in shares]
    check_memory(
        600.0 * prod(map(len, masses)),
        f"A neuron with {len(shares)} differently shared groups of sources",
        "Ask for fewer neurons at once.",
    )
    probabilities = reduce(np.multiply.outer, masses)
    tables = [share.values(budget) for share in shares]
    values = reduce(lambda a, b: (a[:, None] + b).reshape(-1, 3), tables)
    picks, shared = None, Law(values, probabilities.ravel())
    if len(shares) > 1 or shares[0].p_copy < 1 or len(values) > 2 * atoms:
        kernels = [share.received(budget) for share in shares]
        picks = reduce(lambda a, b: scipy.sparse.kron(a, b, format="csr"), kernels)
        shared = Law(values, probabilities.ravel() @ picks)
        distinct, _ = laws.distinct(shared)
        if len(distinct.masses) > 2 * atoms and not values[:, 1].any():
            nodes = JumpNodes.interpolating(distinct, 2 * atoms, chain.cells.are_bins)
        else:
            nodes = JumpNodes(distinct.points, [])
        picks = picks @ nodes.spread(values)
        shared = Law(nodes.points, np.abs(probabilities.ravel() @ picks))
    own = channel_law(private, chain.motion.model.v_th, atoms)
    if (
        chain.exact_parts
        and (mixtures := _mixtures(chain.exact_parts, shared, own, True)) is not None
    ):
        return ConditionalStep(chain.exact_parts, picks, mixtures, probabilities)
    own = laws.thinned(own, max(atoms, _POINTS_AT_ONCE // len(shared.masses)))
    mixtures = _mixtures(chain.interpolating_parts, shared, own, False)
    assert mixtures is not None
    return ConditionalStep(chain.interpolating_parts, picks, mixtures, probabilities)


def _mixtures(parts: StepParts, shared: Law, private: Law, exact: bool) -> np.ndarray | None:
    """Average over the private jumps, for each shared one; None if `exact` nodes miss some."""
    count, blocks = len(parts.nodes.points), []
    step = max(1, _POINTS_AT_ONCE // len(private.masses))
    for start in range(0, len(shared.masses), step):
        points, masses = (array[start : start + step] for array in shared)
        maps = as_maps((points[:, None] + private.points).reshape(-1, 3))
        if exact:
            nearest, hit = parts.nodes.locate(maps)
            if masses @ ~hit.reshape(len(points), -1) @ private.masses > 1e-12:
                return None
            nodes, weights = nearest[:, None], np.ones((len(maps), 1))
        else:
            nodes, weights = parts.nodes.weights(maps)
        shape = len(points), len(private.masses), -1
        slots = nodes.reshape(shape) + count * np.arange(len(points))[:, None, None]
        weights = weights.reshape(shape) * private.masses[:, None]
        blocks.append(np.bincount(slots.ravel(), weights.ravel(), len(points) * count))
    return np.concatenate(blocks).reshape(-1, count)


def _square_root(gram: np.ndarray) -> np.ndarray:
    """Return a short F with ``F.T @ F = gram``."""
    packed, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=1e-17 * gram.diagonal().max())
    return np.triu(packed[: max(rank, 1)])[:, np.argsort(pivots)]
