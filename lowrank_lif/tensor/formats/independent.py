"""The outer product of tensors whose modes interleave: the law of independent parts.

`places` lists, for each part, the positions of its modes in the product, in rising order.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..arguments import check_axes, check_entries
from ..linalg import outer
from .lowrank import LowRank
from .tensors import TensorTrain, Tucker


def tucker_of_parts(parts: Sequence[Tucker], places: Sequence[Sequence[int]]) -> Tucker:
    """Return the product as a `Tucker`."""
    factors = [factor for part in parts for factor in part.factors]
    check_axes(len(factors))
    ranks = [factor.shape[1] for factor in factors]
    check_entries(2 * math.prod(ranks), f"A Tucker core of shape {ranks}", "Use a train.")
    product = Tucker._of([*factors, outer(part.core for part in parts)], _error(parts))
    return product.transpose(*np.argsort(np.concatenate(places)).tolist())


def train_of_parts(parts: Sequence[TensorTrain], places: Sequence[Sequence[int]]) -> TensorTrain:
    """Return the product as a train. Where parts interleave, their ranks multiply."""
    placed = {
        place: (number, core)
        for number, (part, own) in enumerate(zip(parts, places, strict=True))
        for place, core in zip(own, part.cores, strict=True)
    }
    ranks, cores = [1] * len(parts), []
    for _, (number, core) in sorted(placed.items()):
        before, after = math.prod(ranks[:number]), math.prod(ranks[number + 1 :])
        check_entries(
            2 * len(placed) * (before * after) ** 2 * core.size,
            "A train whose independent parts interleave",
            "Name the members of each part next to each other.",
        )
        cores.append(np.kron(np.eye(before)[:, None], np.kron(core, np.eye(after)[:, None])))
        ranks[number] = core.shape[2]
    return TensorTrain._of(cores, _error(parts))


def _error(parts: Sequence[LowRank]) -> float:
    norm, error = 1.0, 0.0
    for part in parts:
        own = part.norm()
        carried = error * (own + part.error) if error else 0.0  # an unknown error is infinite
        norm, error = norm * own, carried + norm * part.error
    return error
