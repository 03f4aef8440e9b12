"""How strongly each neuron's input is correlated with that of any other."""

from collections.abc import Iterator, Mapping, Sequence
from math import sqrt

import numpy as np
import scipy.sparse

from .. import tuning
from ..model.neurons import VoltageModel
from ..model.population import Population
from ..model.sources import WhiteNoise
from ..tuning import Fitted

# Two membrane time constants count as alike if their logarithms differ by less than this. Only such
# neurons can move as one, for which they need narrow cells. Given those cells in any case, a pair
# of 10 and 15 ms under sparse input took 3.5 times as long, though it met its aim without.
ALIKE_TAU: Fitted[float] = 0.2


def largest_correlations(
    population: Population, weights: Sequence[Mapping[int, float]], originals: Sequence[int]
) -> list[tuple[float, float]]:
    """Return each neuron's largest input correlation with another, and with one of alike tau_m.

    `weights` maps each neuron's sources to its weights. Exact copies, which have the same entry
    in `originals`, do not count as others. Neurons that share the same input alike are of one
    kind, and only kinds that have a source in common are compared, a block of them at a time.
    """
    kinds: dict[tuple[float, tuple[tuple[int, float], ...]], int] = {}
    taus = [cell.tau_m if isinstance(cell, VoltageModel) else np.nan for cell in population.neurons]
    kind_of = {
        i: kinds.setdefault((taus[i], _shared_loads(population, i, weights[i])), len(kinds))
        for i in dict.fromkeys(originals)
    }
    entries = [(load, kind, source) for (_, own), kind in kinds.items() for source, load in own]
    if not entries:
        return [(0.0, 0.0)] * len(originals)
    values, rows, columns = zip(*entries, strict=True)
    is_alone = np.bincount(list(kind_of.values())) == 1
    log_tau, largest = np.log([tau_m for tau_m, _ in kinds]), np.zeros((len(kinds), 2))
    for own, other, products in _products(np.array(values), np.array(rows), np.array(columns)):
        sizes = np.abs(products) * ~((own == other) & is_alone[own])
        np.maximum.at(largest[:, 0], own, sizes)
        are_alike = np.abs(log_tau[own] - log_tau[other]) < ALIKE_TAU
        np.maximum.at(largest[:, 1], own, sizes * are_alike)
    rounded = [(first, second) for first, second in np.round(largest, 3).tolist()]
    return [rounded[kind_of[original]] for original in originals]


def _products(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield rows, columns and values of ``L @ L.T`` in blocks, for L with the entries given."""
    shape = rows.max() + 1, columns.max() + 1
    if max(shape) <= 100:  # setting up a sparse product would take far longer than this one
        dense = np.zeros(shape)
        dense[rows, columns] = values
        yield *np.indices((shape[0], shape[0])).reshape(2, -1), (dense @ dense.T).ravel()
        return
    loads = scipy.sparse.csr_array((values, (rows, columns)), shape)
    pairs = np.bincount(rows, np.bincount(columns)[columns]).clip(max=shape[0])
    cuts = np.flatnonzero(np.diff(pairs.cumsum() // tuning.BLOCK_ENTRIES)) + 1
    transposed = loads.T.tocsr()
    for block in np.split(np.arange(shape[0]), cuts):
        found = (loads[block] @ transposed).tocoo()
        yield block[found.row], found.col, found.data


def _shared_loads(
    population: Population, neuron: int, weights: Mapping[int, float]
) -> tuple[tuple[int, float], ...]:
    """Return a number for each shared source. Two neurons' have their correlation as product."""
    model, shared, variance = population.neurons[neuron], {}, 0.0
    for number, weight in weights.items():
        source = population.sources[number]
        if isinstance(source, WhiteNoise):  # its weight is that of one draw a step
            load, kept = weight * sqrt(1000 / population.dt), 1.0
        else:
            mean, spread = source._amplitude._moments() if source._amplitude else (1.0, 0.0)
            if source.reversal is not None:
                weight *= source.reversal - 0.5 * (model._usual_top + model.v_reset) or 1.0
            load, kept = weight * sqrt(source.rate * (mean**2 + spread)), source._p_copy
        variance += kept * load**2
        if len(source.targets) > 1:
            shared[number] = kept * load
    return tuple((k, round(load / (sqrt(variance) or 1.0), 12)) for k, load in shared.items())
