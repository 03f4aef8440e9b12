"""The dense kernels that every format is built from."""

import math
from collections.abc import Callable, Iterable
from typing import TypeAlias, TypeGuard, TypeVar

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import DTypeLike

T = TypeVar("T")
EPS = float(np.finfo(float).eps)
Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_array


def is_sparse(matrix: object) -> TypeGuard[scipy.sparse.csr_array]:
    """Tell whether SciPy stores `matrix` as sparse, in a way that type checkers understand."""
    return scipy.sparse.issparse(matrix)


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the thin SVD ``u, s, vt``, by the slower driver where the fast one fails."""
    try:
        return scipy.linalg.svd(matrix, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the thin QR decomposition."""
    return scipy.linalg.qr(matrix, mode="economic", check_finite=False)


def span(matrix: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis that holds all columns, whatever their rank."""
    return np.eye(len(matrix)) if len(matrix) <= matrix.shape[1] else qr(matrix)[0]


def narrowed(matrix: np.ndarray) -> np.ndarray:
    """Return a matrix, no wider than tall, with the same left singular vectors and values."""
    rows, columns = matrix.shape
    if columns <= rows:
        return matrix
    # The recursive QR is several times faster than geqrf on long, thin matrices.
    packed, _, _ = scipy.linalg.lapack.dgeqrt(min(rows, 32), matrix.T)
    return np.triu(packed[:rows]).T


def frobenius(x: np.ndarray) -> float:
    """Return the Frobenius norm, without the overflow or underflow of squaring."""
    return float(scipy.linalg.norm(x.ravel(order="K"), check_finite=False))


def norm_bound(matrix: Matrix) -> float:
    """Return a cheap upper bound on the spectral norm of a dense or sparse matrix."""
    size = abs(matrix)
    return math.sqrt(size.sum(axis=0).max()) * math.sqrt(size.sum(axis=1).max())


def entries(matrix: Matrix) -> np.ndarray:
    """Return the stored entries of a dense or sparse matrix."""
    return matrix.data if is_sparse(matrix) else matrix


def dense(matrix: Matrix) -> np.ndarray:
    """Return a dense or sparse matrix as an array."""
    return matrix.toarray() if is_sparse(matrix) else matrix


def diagonal_like(matrix: Matrix, values: np.ndarray) -> Matrix:
    """Return the diagonal matrix of `values`, which is sparse if `matrix` is."""
    if is_sparse(matrix):
        return scipy.sparse.diags_array(values, format="csr")
    return np.diag(values)


def column_sums(matrix: Matrix) -> Matrix:
    """Return the diagonal matrix of the sums of `matrix`'s columns."""
    return diagonal_like(matrix, matrix.sum(axis=0))


def off_diagonal(matrix: Matrix) -> Matrix:
    """Return a square matrix with zeros on its diagonal."""
    return matrix - diagonal_like(matrix, matrix.diagonal())


def each_once(function: Callable[[Matrix], T], matrices: Iterable[Matrix]) -> list[T]:
    """Apply `function` to `matrices`, only once to an object that occurs several times."""
    listed = list(matrices)
    images = {key: function(matrix) for key, matrix in {id(a): a for a in listed}.items()}
    return [images[id(matrix)] for matrix in listed]


def unfold(x: np.ndarray, mode: int) -> np.ndarray:
    """Return `x` as a matrix with `mode` down the rows, and the others across in C order."""
    return np.moveaxis(x, mode, 0).reshape(x.shape[mode], -1)


def outer(vectors: Iterable[np.ndarray]) -> np.ndarray:
    """Return the outer product of `vectors`, with one axis each."""
    product = np.ones(())
    for vector in vectors:
        product = np.multiply.outer(product, vector)
    return product


def mode_product(x: np.ndarray, matrix: Matrix, mode: int) -> np.ndarray:
    """Apply a dense or sparse `matrix` along one mode of `x`.

    With a dense matrix and a C-contiguous `x`, nothing is copied or transposed.
    """
    mode = range(x.ndim)[mode]
    before, size, after = x.shape[:mode], x.shape[mode], x.shape[mode + 1 :]
    rows = matrix.shape[0]
    if is_sparse(matrix):
        return np.moveaxis((matrix @ unfold(x, mode)).reshape(rows, *before, *after), 0, mode)
    if math.prod(after) == 1:
        product = x.reshape(-1, size) @ matrix.T
    else:
        product = matrix @ x.reshape(-1, size, math.prod(after))
    return product.reshape(*before, rows, *after)


def mode_products(x: np.ndarray, matrices: Iterable[Matrix | None]) -> np.ndarray:
    """Apply one matrix, or None, a mode. Those that shrink `x` most go first."""
    maps = [(mode, matrix) for mode, matrix in enumerate(matrices) if matrix is not None]
    for mode, matrix in sorted(maps, key=lambda pair: pair[1].shape[0] / pair[1].shape[1]):
        x = mode_product(x, matrix, mode)
    return x


def without_denormals(array: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Convert to C order and `dtype`, without tiny entries, whose denormal products are slow."""
    if np.dtype(dtype) != np.float32:
        return np.ascontiguousarray(array, dtype)
    copy = np.array(array, dtype=dtype, order="C")
    copy *= np.abs(copy) > 1e-14
    return copy
