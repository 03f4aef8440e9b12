"""The terms of a Kronecker sum as users write them, checked and completed by identities."""

from collections.abc import Mapping, Sequence
from functools import cache
from numbers import Integral
from typing import TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ..._masks import unmasked
from ..arguments import distinct_modes, mode_sizes
from ..linalg import Matrix, each_once, entries

#: A matrix as users give it, dense or sparse. None stands for the identity.
GivenMatrix: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix | None
Term: TypeAlias = Sequence[GivenMatrix] | Mapping[int, GivenMatrix]
#: One mode's matrices in all terms: an array (terms, rows, columns), or a list of sparse matrices.
Family: TypeAlias = np.ndarray | Sequence[scipy.sparse.csr_array]
_Checked: TypeAlias = dict[int, tuple[GivenMatrix, Matrix]]


def checked_terms(terms: Sequence[Term], shape: Sequence[int] | None) -> list[list[Matrix]]:
    """Return each term as one matrix of floats a mode."""
    if isinstance(terms, Mapping):
        raise TypeError("terms must be a list of terms: put a single one in brackets.")
    sizes = None if shape is None else mode_sizes(shape)
    listed = [term if isinstance(term, Mapping) else list(term) for term in terms]
    if not listed or not (ndim := len(sizes) if sizes else _mode_count(listed)):
        raise ValueError("terms is empty; give at least one term of at least one matrix.")
    known: _Checked = {}
    named = [_named_matrices(term, t, ndim, known) for t, term in enumerate(listed)]
    shapes = [_common_shape(named, mode, sizes) for mode in range(ndim)]
    identity = cache(lambda size: scipy.sparse.eye_array(size, format="csr"))
    return [
        [term[mode] if mode in term else identity(shapes[mode][0]) for mode in range(ndim)]
        for term in named
    ]


def require_events(rates: np.ndarray, families: Sequence[Family]) -> None:
    """Refuse negative rates, and moves that are negative or lead to other states."""
    if rates.min() < 0:
        raise ValueError(f"rates[{rates.argmin()}] is {rates.min():g}; rates must be zero or more.")
    for mode, family in enumerate(families):
        if family[0].shape[0] != family[0].shape[1]:
            raise ValueError(f"Mode {mode} has matrices of shape {family[0].shape}, not square.")
        if min(least := each_once(lambda a: entries(a).min(initial=0.0), family)) < 0:
            raise ValueError(
                f"events[{np.argmin(least)}][{mode}] has negative entries. Give the moves alone: "
                "the diagonal that balances them is added."
            )


def _mode_count(terms: Sequence[Term]) -> int:
    if lists := [term for term in terms if not isinstance(term, Mapping)]:
        return len(lists[0])
    modes = [mode for term in terms if isinstance(term, Mapping) for mode in term]
    if others := [mode for mode in modes if not isinstance(mode, Integral)]:
        raise TypeError(f"The keys of a term are the numbers of modes, not {others[0]!r}.")
    if not modes or min(modes) < 0:
        raise ValueError("The terms do not show how many modes there are: give shape=.")
    return int(max(modes)) + 1


def _named_matrices(term: Term, t: int, ndim: int, known: _Checked) -> dict[int, Matrix]:
    """Return ``{mode: matrix}``. A matrix that is `known` from another term is checked once."""
    if isinstance(term, Mapping):
        term = dict(zip(distinct_modes(term, ndim), term.values(), strict=True))
    elif len(term) == ndim:
        term = dict(enumerate(term))
    else:
        raise ValueError(
            f"terms[{t}] has {len(term)} matrices, but there are {ndim} modes; all terms must "
            "have the same. To name only some modes, give a dict {mode: matrix}."
        )
    for mode, matrix in term.items():
        if matrix is not None and id(matrix) not in known:
            # The original is kept too, so that no other object can take its id.
            known[id(matrix)] = matrix, checked_matrix(matrix, f"terms[{t}][{mode}]")
    return {mode: known[id(matrix)][1] for mode, matrix in term.items() if matrix is not None}


def _common_shape(
    terms: list[dict[int, Matrix]], mode: int, sizes: Sequence[int] | None
) -> tuple[int, int]:
    shapes = {t: term[mode].shape for t, term in enumerate(terms) if mode in term}
    if sizes:
        source, expected = f"shape[{mode}] asks for", (sizes[mode], sizes[mode])
    elif shapes:
        source, expected = f"terms[{min(shapes)}] has", shapes[min(shapes)]
    else:
        raise ValueError(f"No term acts on mode {mode}, so its size is not known: give shape=.")
    for t, found in shapes.items():
        if found != expected:
            raise ValueError(
                f"terms[{t}] has a matrix of shape {found} in mode {mode}, but {source} "
                f"{expected}; all terms must have the same."
            )
    if len(shapes) < len(terms) and expected[0] != expected[1]:
        raise ValueError(
            f"Mode {mode} has matrices of shape {expected}, so it has no identity: "
            "give every term a matrix there."
        )
    return expected


def checked_matrix(given: GivenMatrix, name: str) -> Matrix:
    """Return a dense or sparse matrix of finite floats. Errors call it `name`."""
    sparse = scipy.sparse.issparse(given)
    matrix: Matrix = given if sparse else unmasked(given, name)
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"{name} has entries of type {matrix.dtype}; they must be real numbers.")
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} has shape {matrix.shape}; it must be a matrix, and not empty.")
    matrix = (scipy.sparse.csr_array(matrix) if sparse else matrix).astype(np.float64)
    if not np.isfinite(entries(matrix)).all():
        raise ValueError(f"{name} has entries that are NaN or infinite; all must be finite.")
    return matrix
