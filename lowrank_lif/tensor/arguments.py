"""Checks of what users hand to the low-rank formats."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._masks import unmasked
from .._resources import check_memory
from .linalg import Matrix, is_sparse

FormatName = TypeVar("FormatName", bound=str | None)
# The most axes of a Tucker core. NumPy allows 64, and products need a few of their own.
_MOST_AXES = 60


class OutOfRange(IndexError, ValueError):
    """An index lies outside its mode. It is a bad index in brackets, and a bad value as a start."""


class Overflow(OverflowError, ValueError):
    """A number has left the range of floats."""


def check_entries(count: int, job: str, way_out: str) -> None:
    """Refuse a `job` that holds too many floats at once. The count may exceed any float."""
    check_memory(8.0 * min(count, 10**300), job, way_out)


def check_axes(count: int) -> None:
    """Refuse a Tucker tensor of more modes than NumPy can give its core."""
    if count > _MOST_AXES:
        raise ValueError(f"A Tucker core can have {_MOST_AXES} axes, not {count}. Use a train.")


def real_array(value: ArrayLike, name: str, ndim: int | None = None) -> np.ndarray:
    """Return `value` as a dense, finite, non-empty array of floats. It may share its memory."""
    if is_sparse(value):
        check_entries(math.prod(value.shape), f"{name} as a dense array", "Use a lower rank.")
        value = value.toarray()
    array = unmasked(value, name)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must be an array of real numbers, got {type(value).__name__} "
            f"with entries of type {array.dtype}."
        )
    if array.size == 0 or (array.ndim == 0 if ndim is None else array.ndim != ndim):
        raise ValueError(
            f"{name} must have {ndim or 'one or more'} axes, none of them empty, "
            f"got shape {array.shape}."
        )
    if not np.isfinite(array).all():
        index = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise ValueError(
            f"{name} must be finite, got {array[index]} at index {index}. Replace such entries."
        )
    return array.astype(float, copy=False)


def real_matrix(value: ArrayLike, name: str, columns: int) -> Matrix:
    """Return `value` as a finite matrix that acts on a mode of size `columns`; sparse stays so."""
    if is_sparse(value):
        matrix = value.tocsr()
        if matrix.nnz:
            real_array(matrix.data, f"the data of {name}")
    else:
        matrix = real_array(value, name, 2)
    if matrix.shape[1:] != (columns,):
        raise ValueError(
            f"{name} has shape {matrix.shape}, but its mode has size {columns}. "
            f"Give a matrix with {columns} columns."
        )
    return matrix


def non_negative(value: object, name: str) -> float:
    """Return `value` as a float that is zero or more."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not float(value) >= 0:
        raise ValueError(f"{name} must be zero or more, got {value!r}.")
    return float(value)


def tolerance(tol: float | None) -> float:
    """Return a relative tolerance; None asks for no loss."""
    if tol is None:
        return 0.0
    if non_negative(tol, "tol") >= 1:
        raise ValueError(
            f"tol is relative to the norm and must be below 1, got {tol!r}. "
            "To cap the ranks, use rank=."
        )
    return float(tol)


def rank_caps(rank: int | Iterable[int] | None, count: int) -> Sequence[int | None]:
    """Return `count` rank caps from None, one integer, or one for each."""
    if rank is None:
        return [None] * count
    several = isinstance(rank, Iterable)
    caps = list(rank) if isinstance(rank, Iterable) else [rank]
    if any(isinstance(cap, bool) or not isinstance(cap, Integral) for cap in caps):
        raise TypeError(
            f"rank must be an integer or a sequence of integers, got {rank!r}. "
            "For a tolerance, use tol=."
        )
    if any(cap < 1 for cap in caps):
        raise ValueError(f"rank must be at least 1, got {rank!r}.")
    if several and len(caps) != count:
        raise ValueError(f"rank must be one integer or {count} of them, got {rank!r}.")
    return [int(cap) for cap in caps] * (1 if several else count)


def distinct_modes(modes: Iterable[int], ndim: int) -> list[int]:
    """Return `modes` counted from 0. Negative ones count from the end, as axes do in NumPy."""
    named = tuple(modes)
    for mode in named:
        if isinstance(mode, bool) or not isinstance(mode, Integral):
            raise TypeError(f"modes must be integers, given one by one, got {mode!r}.")
        if not -ndim <= int(mode) < ndim:
            raise ValueError(f"mode {mode} does not exist: the modes are 0 to {ndim - 1}.")
    counted = [int(mode) % ndim for mode in named]
    if len(set(counted)) < len(counted):
        raise ValueError(f"modes must be named once each, got {named}.")
    return counted


def checked_index(index: object, mode: int, size: int) -> int:
    """Return an index of a mode, counted from 0. A negative one counts from the end."""
    if isinstance(index, bool) or not isinstance(index, Integral):
        raise TypeError(f"The index of mode {mode} must be an integer, got {index!r}.")
    if not -size <= int(index) < size:
        raise OutOfRange(f"The index {index} is out of range for mode {mode}, of size {size}.")
    return int(index) % size


def mode_sizes(shape: int | Iterable[int]) -> tuple[int, ...]:
    """Return `shape` as the sizes of one or more modes."""
    sizes = list(shape) if isinstance(shape, Iterable) else [shape]
    if any(isinstance(size, bool) or not isinstance(size, Integral) for size in sizes):
        raise TypeError(f"shape must hold one integer a mode, got {shape!r}.")
    if min(sizes, default=0) < 1:
        raise ValueError(f"shape must have one or more modes, none of them empty, got {shape!r}.")
    return tuple(map(int, sizes))


def mode_weights(weights: object, shape: Sequence[int]) -> list[np.ndarray]:
    """Return one vector of positive weights a mode; None stands for ones."""
    if not isinstance(weights, Sequence | np.ndarray) or len(weights) != len(shape):
        raise ValueError(
            f"weights must be a list of one vector or None for each of the {len(shape)} modes."
        )
    vectors = []
    for mode, (given, size) in enumerate(zip(weights, shape, strict=True)):
        vectors.append(np.ones(size) if given is None else real_array(given, f"weights[{mode}]", 1))
        if len(vectors[-1]) != size or not vectors[-1].min() > 0:
            raise ValueError(
                f"weights[{mode}] must hold {size} positive numbers, got {len(vectors[-1])} whose "
                f"least is {vectors[-1].min():g}."
            )
    return vectors


def finite(value: float, name: str) -> float:
    """Return a tensor's sum or norm, unless it has left the range of floats."""
    if not math.isfinite(value):
        raise Overflow(
            f"The tensor's {name} overflows: it is beyond 1.8e308. Scale each mode down, as "
            "map_modes() can."
        )
    return float(value)


def format_name(format: FormatName) -> FormatName:
    """Return the name of a low-rank format, or None for the cheaper one."""
    if format is not None and not (isinstance(format, str) and format in ("tucker", "train")):
        raise ValueError(f'format={format!r} is not known: choose "tucker", "train" or None.')
    return format
