"""Kronecker operators as SciPy's sparse matrices, as TT-matrices, and as the content of files."""

from collections.abc import Iterable, Sequence
from functools import partial, reduce
from math import prod

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ..._container import PathLike, write
from ..arguments import check_entries, real_array
from ..linalg import Matrix, dense, each_once
from ..trains.operator_train import OperatorTrain
from .terms import Family

KIND = "Kronecker operator"  # of its files
#: A dense family, or the arrays of a sparse one that `_stored_family` describes.
StoredFamily = np.ndarray | dict[str, np.ndarray]


def sparse_matrix(weights: np.ndarray, families: Sequence[Family]) -> scipy.sparse.csr_array:
    """Return the weighted sum of the terms' Kronecker products, without stored zeros."""
    sparse = [each_once(scipy.sparse.csr_array, family) for family in families]
    terms = list(zip(*sparse, strict=True))
    rows, columns = (prod(matrix.shape[axis] for matrix in terms[0]) for axis in (0, 1))
    count = min(sum(prod(int(matrix.nnz) for matrix in term) for term in terms), rows * columns)
    check_entries(
        6 * count + 3 * rows,
        "The sparse matrix of this operator",
        "Apply the operator with @, or use as_linear_operator().",
    )
    total, kron = scipy.sparse.csr_array((rows, columns)), partial(scipy.sparse.kron, format="csr")
    for weight, term in zip(weights, terms, strict=True):
        total = total + weight * reduce(kron, term)
    return total


def matrix_cores(operator: OperatorTrain) -> list[np.ndarray]:
    """Return the cores of a TT-matrix, with the axes (left rank, rows, columns, right rank)."""
    ranks = operator.ranks
    shapes = [
        (ranks[k], *own[0].matrix.shape, ranks[k + 1]) for k, own in enumerate(operator.edges)
    ]
    check_entries(2 * sum(map(prod, shapes)), "This TT-matrix", "Compress the operator first.")
    cores = [np.zeros(shape) for shape in shapes]
    for core, edges in zip(cores, operator.edges, strict=True):
        for left, right, weight, matrix in edges:
            core[left, :, :, right] += weight * dense(matrix)
    return cores


def families_of_cores(given: Iterable[ArrayLike]) -> list[np.ndarray]:
    """Return a TT-matrix as one family a mode. Each path through nonzero blocks is a term."""
    cores = [real_array(core, f"cores[{mode}]", 4) for mode, core in enumerate(given)]
    shapes = [core.shape for core in cores]
    if not shapes or [1, *(s[3] for s in shapes)] != [*(s[0] for s in shapes), 1]:
        raise ValueError(
            f"cores have shapes {shapes}. Give one or more of shape (left rank, rows, columns, "
            "right rank), where neighbours agree on their rank and the outermost ranks are 1."
        )
    # Going backward counts the paths before they are listed, and drops blocks that lead nowhere.
    counts, links = np.ones(1), list[np.ndarray]()
    for core in cores[::-1]:
        links.insert(0, core.any(axis=(1, 2)) & (counts > 0))
        counts = np.minimum(links[0] @ counts, 1e100)
    if not (count := int(counts.item())):
        return [np.zeros((1, *shape[1:3])) for shape in shapes]
    check_entries(
        count * sum(shape[1] * shape[2] + 2 for shape in shapes),
        f"Listing the {count:.3g} terms of this TT-matrix",
        "Lower its ranks: there is a term for each choice of one index at every bond.",
    )
    paths = np.zeros((1, 1), int)
    for link in links:
        earlier, following = np.nonzero(link[paths[:, -1]])
        paths = np.column_stack([paths[earlier], following])
    return [core[paths[:, k], :, :, paths[:, k + 1]] for k, core in enumerate(cores)]


def write_operator(
    path: PathLike, format: str, weights: np.ndarray, families: Sequence[Family]
) -> None:
    """Write the file of an operator whose `format` is "sum" or "network"."""
    factors = [_stored_family(family) for family in families]
    write(path, KIND, {"format": format, "weights": weights, "factors": factors})


def _stored_family(family: Family) -> StoredFamily:
    """Return a family as arrays.

    The distinct matrices of a sparse one are stacked on each other, in compressed rows. ``terms``
    says which of them each term has.
    """
    if isinstance(family, np.ndarray):
        return family
    distinct = {id(matrix): matrix for matrix in family}
    numbers = {key: number for number, key in enumerate(distinct)}
    stack = scipy.sparse.vstack(list(distinct.values()), format="csr")
    return {
        "shape": np.array([len(distinct), *family[0].shape]),
        "data": stack.data,
        "indices": stack.indices,
        "indptr": stack.indptr,
        "terms": np.array([numbers[id(matrix)] for matrix in family]),
    }


def restored_family(stored: StoredFamily) -> list[Matrix]:
    """Return the matrices of which `_stored_family` made these arrays."""
    if isinstance(stored, np.ndarray):
        return list(stored)
    count, rows, columns = stored["shape"].tolist()
    parts = stored["data"], stored["indices"], stored["indptr"]
    stack = scipy.sparse.csr_array(parts, shape=(count * rows, columns))
    stack.check_format(full_check=True)  # SciPy's products trust the indices
    distinct = [stack[first : first + rows] for first in range(0, count * rows, rows)]
    return [distinct[number] for number in stored["terms"]]
