"""A Kronecker operator, from the plain values and arrays that its `save` wrote."""

from typing import TypedDict

import numpy as np

from .._container import PathLike, blaming
from ..tensor.arguments import real_array
from ..tensor.operators.exchange import KIND, StoredFamily, restored_family
from ..tensor.operators.kronecker import KroneckerOperator, SumOfKronecker
from ..tensor.operators.network import KroneckerNetwork

__all__ = ["KIND", "KroneckerOperator", "restored"]


class StoredOperator(TypedDict):
    """The content of an operator's file. The `weights` of a network are its core."""

    format: str
    weights: np.ndarray
    factors: list[StoredFamily]


def restored(data: StoredOperator, path: PathLike) -> KroneckerOperator:
    """Return the operator of which `data`, read from `path`, is the content."""
    with blaming(path):
        families = [restored_family(family) for family in data["factors"]]
        if data["format"] == "sum":
            return SumOfKronecker(data["weights"], list(zip(*families, strict=True)))
        if data["format"] != "network":
            raise ValueError(f"an operator has the format {data['format']!r}")
        core = real_array(data["weights"], "the core")
        if core.shape != tuple(map(len, families)):
            raise ValueError(f"the core's shape {core.shape} does not fit the factors")
        return KroneckerNetwork(core, [real_array(family, "a factor", 3) for family in families])
