"""Bases for one neuron's states, other than the balanced one: the paper's, and the user's."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .. import tuning
from .._errors import AccuracyError
from .._masks import unmasked
from .._resources import check_memory
from ..neuron.chain_view import Chain
from ..neuron.kronecker_chain import KroneckerChain
from ..neuron.protocol import NeuronChain
from ..tensor.linalg import svd

_PAPER_RANK = 50
# Below this share of the largest singular value, a direction is round-off.
_DEPENDENT = 1e-13


class Basis(NamedTuple):
    """Trial and test vectors (states, rank), on the mesh or on all states, and their `values`.

    If `staged`, the state is projected between decay and jump too, as the paper does.
    """

    trial: np.ndarray
    test: np.ndarray
    values: np.ndarray | None = None
    staged: bool = False


Maker = Callable[[Chain, int | None], Basis]


def singular_basis(chain: Chain, rank: int | None, right: bool) -> Basis:
    """Return the leading singular vectors of the neuron's transition on its mesh."""
    rank = min(rank or _PAPER_RANK, chain.mesh_states)
    step, weights = _step_on_mesh(chain)
    roots = np.sqrt(weights / weights.mean())
    scaled = [aslinearoperator(scipy.sparse.diags_array(x)) for x in (1 / roots, roots)]
    matrix = scaled[0] @ step @ scaled[1]
    if _is_small(chain.mesh_states, rank):
        lefts, values, rights = svd(matrix @ np.eye(len(roots)))
    else:
        lefts, values, rights = scipy.sparse.linalg.svds(matrix, rank, v0=_start(len(roots)))
    order = np.argsort(-values, kind="stable")[:rank]
    vectors = (rights.T if right else lefts)[:, order]
    vectors *= np.where(vectors.sum(axis=0) < 0, -1.0, 1.0)
    return Basis(vectors * roots[:, None], vectors / roots[:, None], values[order], staged=True)


def eigenbasis(chain: Chain, rank: int | None) -> Basis:
    """Return the slowest eigenvectors of the whole transition and their duals, in real form.

    A complex pair is never split, so there may be one vector more than `rank`.
    """
    step = _step(chain._chain)
    rank = min(rank or _PAPER_RANK, step.shape[0])
    if _is_small(step.shape[0], rank):
        values, lefts, rights = scipy.linalg.eig(step @ np.eye(step.shape[0]), left=True)
        sides = [(values, rights), (values, lefts)]
    else:
        sides = [leading_eigenpairs(matrix, rank + 2) for matrix in (step, step.T)]
    (trial, moduli), (test, _) = (_real_form(*side, rank) for side in sides)
    if trial.shape != test.shape or (flaw := _flaw(trial, test)):
        reason = flaw if trial.shape == test.shape else "its two sides have different eigenvalues"
        raise AccuracyError(
            f'basis="eigen" is numerically unstable at rank {rank}: {reason}. The step is far from '
            'a normal matrix. Take a lower rank, or basis="balanced".'
        )
    return Basis(trial, test, moduli)


NAMED: dict[str, Maker] = {
    "right_singular": partial(singular_basis, right=True),
    "left_singular": partial(singular_basis, right=False),
    "eigen": eigenbasis,
}


def own_basis(given: object, chain: Chain, rank: int | None) -> Basis:
    """Check the user's matrices, or those that their function makes, and keep `rank` columns."""
    trial, test = own_matrices(given(chain, rank) if callable(given) else given)
    if len(trial) not in (chain.mesh_states, chain._chain.size):
        raise ValueError(
            f"basis has the wrong shape, {trial.shape}: it needs one row for each of the neuron's "
            f"{chain.mesh_states} states on the mesh, or for each of all its "
            f"{chain._chain.size}. A function of (chain, rank) can fit any mesh."
        )
    trial, test = trial[:, :rank], test[:, :rank]
    if flaw := _flaw(trial, test):
        raise ValueError(
            f"basis is rank-deficient: {flaw}. Leave out the surplus columns, or lower rank."
        )
    return Basis(trial, test)


def own_matrices(given: object) -> tuple[np.ndarray, np.ndarray]:
    """Return copies of the trial and test matrices, from one matrix or a pair."""
    if isinstance(given, tuple | list) and len(given) == 2 and np.ndim(given[0]) == 2:
        trial, test = map(_real_matrix, given)
    else:
        trial, test = _real_matrix(given), _real_matrix(given)
    if trial.shape != test.shape:
        raise ValueError(
            f"basis has the wrong shape: trial is {trial.shape} and test is {test.shape}. "
            "Give them the same shape, with one column a vector."
        )
    return trial, test


def leading_eigenpairs(
    operator: scipy.sparse.sparray | LinearOperator,
    count: int,
    tol: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `count` eigenvalues of largest modulus of a matrix or operator, with vectors."""
    size = operator.shape[0]
    if size <= max(2 * count + 1, 40):
        values, vectors = np.linalg.eig(operator @ np.eye(size))
    else:
        try:
            values, vectors = scipy.sparse.linalg.eigs(
                operator, count, v0=_start(size), ncv=max(2 * count + 1, 30), tol=tol, maxiter=500
            )
        except scipy.sparse.linalg.ArpackError as error:
            raise AccuracyError(f"The leading eigenvalues could not be found: {error}") from None
        if np.linalg.norm(vectors, axis=0).min() < 0.5:  # ARPACK can break down without saying so
            values, vectors = leading_eigenpairs(operator, count + 2, tol)
    order = np.argsort(-np.abs(values))[:count]
    return values[order], vectors[:, order]


def _step(chain: NeuronChain) -> LinearOperator:
    """Return the mean transition by its products, so that a factored one is never written out."""
    forward, backward = chain.mean.__matmul__, chain.mean.T.__matmul__
    return LinearOperator(chain.mean.shape, forward, backward, forward, float, backward)


def _step_on_mesh(chain: Chain) -> tuple[LinearOperator, np.ndarray]:
    """Return the transition on the m `mesh_states`, and weights (m,) that divide squared masses.

    For a voltage alone, that norm is the density's, which on equal bins is the paper's. With
    further variables, most states are all but never visited, and would take up the leading vectors.
    Weighing by the stationary probabilities alone makes reduced models unstable, as polynomial
    cells have some that are nearly 0. So the weights are the geometric mean of the two.
    """
    if isinstance(own := chain._chain, KroneckerChain):
        return _step(own), np.sqrt(own.uniform * own.spread_out(own.stationary, True))
    step, widths = chain._on_mesh()
    return aslinearoperator(step), widths


def _real_matrix(given: object) -> np.ndarray:
    matrix = unmasked(
        scipy.sparse.coo_array(given).toarray() if scipy.sparse.issparse(given) else given, "basis"
    )
    if matrix.dtype.kind == "c":
        raise TypeError("basis is complex: give the real and imaginary parts as separate columns.")
    if matrix.dtype.kind not in "biuf" or not matrix.ndim:
        raise TypeError(
            "basis must be a name, a matrix, a pair (trial, test) of matrices, or a function that "
            f"returns a matrix or a pair; found {given!r:.80}."
        )
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(
            f"basis has the wrong shape, {matrix.shape}: give one row a state, one column a vector."
        )
    if not np.isfinite(matrix).all():
        raise ValueError("basis holds NaN or infinity: all its entries must be finite.")
    return matrix.astype(np.float64)


def _flaw(trial: np.ndarray, test: np.ndarray) -> str | None:
    """Say why the two matrices define no projection, if they do not."""
    count, spans = trial.shape[1], []
    for name, matrix in (("trial", trial), ("test", test)):
        span, values, _ = svd(matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300))
        if (found := np.sum(values > _DEPENDENT * values[0])) < count:
            return f"its {count} {name} vectors span only {found} dimensions"
        spans.append(span)
    if (found := np.sum(svd(spans[1].T @ spans[0])[1] > _DEPENDENT)) < count:
        return f"its test vectors see only {found} of the {count} dimensions of its trial vectors"
    return None


def _real_form(values: np.ndarray, vectors: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    columns: list[np.ndarray] = []
    moduli = []
    for k in np.argsort(-np.abs(values), kind="stable"):
        if values[k].imag >= 0 and len(columns) < rank:
            parts = [vectors[:, k].real, vectors[:, k].imag][: 2 if values[k].imag else 1]
            columns += parts
            moduli += [abs(values[k])] * len(parts)
    return np.transpose(columns), np.array(moduli)


def _is_small(size: int, rank: int) -> bool:
    """Return whether a dense factorisation is the quicker, and refuse one that would not fit."""
    small = size <= max(tuning.DENSE_STATES, 5 * rank)
    job = f"A basis of rank {rank} for {size} states"
    check_memory(80.0 * size * (size if small else rank), job, "Lower rank, or coarsen the mesh.")
    return small


def _start(size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(size)
