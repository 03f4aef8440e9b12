"""What every low-rank format offers, written once."""

import math
import reprlib
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike

from ... import tuning
from ..._container import PathLike, write
from ..._errors import warn
from ..arguments import (
    Overflow,
    check_entries,
    distinct_modes,
    finite,
    mode_weights,
    rank_caps,
    real_array,
    real_matrix,
    tolerance,
)
from ..linalg import frobenius, narrowed, norm_bound, outer, svd
from .indexing import is_pointwise, selections
from .non_negative import non_negative_fit
from .sampling import samples
from .stored import StoredTensor
from .truncation import round_off, truncated

Rank = int | Sequence[int] | None
Weights = Sequence[ArrayLike | None] | None

KIND = "tensor"  # of its files
_SUM_TOLERANCE = 1e-12


class LowRank(StoredTensor):
    """An immutable real tensor that is stored as a few small arrays."""

    __slots__ = ()

    # NumPy's scalars and arrays then leave `a * tensor` to this class.
    __array_priority__ = 100.0

    @classmethod
    def from_dense(
        cls,
        x: ArrayLike,
        tol: float | None = None,
        rank: Rank = None,
        keep_marginals: bool = False,
        *,
        weights: Weights = None,
    ) -> Self:
        """Compress the array `x`, keeping its sum. The other parameters are as in `truncate`."""
        dense = real_array(x, "x")
        tol, caps = tolerance(tol), rank_caps(rank, cls._rank_count(dense.ndim))
        check_entries(3 * dense.size, f"Compressing shape {dense.shape}", "Use a smaller array.")
        scales = None if weights is None else mode_weights(weights, dense.shape)
        scaled = dense if scales is None else dense * outer(scales)
        masses = [np.ones(size) for size in dense.shape] if scales is None else _inverses(scales)
        with np.errstate(over="ignore"):
            mass, norm = finite(dense.sum(), "sum"), finite(frobenius(scaled), "norm")
        sweep = cls._dense_sweep(scaled, masses)
        swept, error = truncated(
            sweep, mass=mass, norm=norm, tol=tol, caps=caps, keep_marginals=keep_marginals
        )
        result = cls._of([*swept.frames, swept.centre.copy()], error)
        if rank is not None and error > tol * norm and not keep_marginals:
            result = result._refitted(scaled, masses, mass)
        if scales is None:
            return result
        result = result._scaled_by(masses)
        return with_error(result, frobenius(result._dense() - dense) + _round_off(result))

    def truncate(
        self,
        tol: float | None = None,
        rank: Rank = None,
        keep_marginals: bool = False,
        *,
        weights: Weights = None,
        non_negative: bool = False,
    ) -> Self:
        """Return the tensor at lower ranks, with the same sum.

        Parameters
        ----------
        tol : float, optional
            The Frobenius error allowed, relative to the norm. By default only round-off is cut.
        rank : int or sequence of int, optional
            A cap on all ranks, or one for each entry of `ranks`. It overrides `tol`.
        keep_marginals : bool
            Keep every one-mode marginal as well. This takes up to two of each rank.
        weights : sequence of array_like, optional
            One positive vector, or None, a mode. Then `tol` holds in ``norm(weights)``, and the
            cuts are made in that norm. The inverse roots of the marginals let rare states count.
        non_negative : bool
            Return a tensor whose cores or factors have no negative entries, so that it has none.
            They are fitted by iteration, which is far slower than the SVD. For one `tol`, they
            need higher ranks, which may exceed this tensor's. It excludes `keep_marginals`.

        Returns
        -------
        Tucker or TensorTrain
            Its `error` is this tensor's, plus a bound on what was cut. Unless `rank` prevents it,
            that bound is at most ``tol * norm()``, for `tol` down to 1e-12. Entries may become
            slightly negative, unless it is `non_negative`. With `weights`, `error` is still in the
            Frobenius norm.

        Warns
        -----
        AccuracyWarning
            If round-off moves a kept sum by more than 1e-12 of its terms' size. That takes a
            long train that mixes sharp peaks with mass spread over some 1e30 entries. Also if no
            `non_negative` tensor is found within `tol`.
        """
        tol, caps = tolerance(tol), rank_caps(rank, len(self.ranks))
        if non_negative and keep_marginals:
            raise ValueError("non_negative=True keeps the sum alone: leave out keep_marginals.")
        if not math.isfinite(mass := self._sum()):
            # The sum of a long train overflows long before its norm does.
            unit = self / (norm := self.norm())
            unit.sum()  # which raises if that does not help
            cut = unit.truncate(
                tol, rank, keep_marginals, weights=weights, non_negative=non_negative
            )
            return cut * norm
        self._require_norm()
        scales = None if weights is None else mode_weights(weights, self.shape)
        scaled = with_error(self if scales is None else self._scaled_by(scales), 0.0)
        masses = [np.ones(size) for size in self.shape] if scales is None else _inverses(scales)
        result = scaled._truncated(mass, tol, caps, keep_marginals, masses)
        if non_negative:
            result = non_negative_fit(scaled, result, masses, mass, tol, caps)
        elif rank is not None and result.error > tol * scaled.norm() and not keep_marginals:
            result = result._refitted(scaled, masses, mass)
        if scales is not None:
            result = result._scaled_by(masses)
            result = with_error(result, (result - self).norm() + _round_off(self))
        undershoot = 0.0 if non_negative else self._undershoot
        result = self._of(result._parts, self.error + result.error, undershoot)
        missed = abs(result.sum() - mass)
        for mode in range(self.ndim if keep_marginals else 0):
            change = result.marginal(mode)._dense() - self.marginal(mode)._dense()
            missed = max(missed, abs(change).max())
        warn_of_missed_sums(missed, mass, lambda: self._unsigned().sum())
        return result

    def _require_norm(self) -> None:
        """Refuse a tensor that is spread so thinly that it would be taken for zero."""
        if math.prod(self.shape) > 10**200 and self.norm() < 1e-290 < abs(self._sum()):
            raise Overflow(
                "The tensor's norm underflows, though its sum does not. Scale each mode up, as "
                "map_modes() can."
            )

    def _unsigned(self) -> Self:
        """Return the tensor of the parts' magnitudes, which is the scale of round-off in sums."""
        return self._of([abs(part) for part in self._parts])

    def _truncated(
        self,
        mass: float,
        tol: float,
        caps: Sequence[int | None],
        keep_marginals: bool = False,
        masses: Sequence[np.ndarray] | None = None,
    ) -> Self:
        """Truncate so that the sum weighted by `masses` (by default, by ones) is `mass`."""
        with np.errstate(over="ignore", invalid="ignore"):
            sweep, norm = self._sweep_and_norm(masses)
        finite(norm, "norm")
        swept, error = truncated(
            sweep, mass=mass, norm=norm, tol=tol, caps=caps, keep_marginals=keep_marginals
        )
        return self._of([*swept.frames, swept.centre], self.error + error, self._undershoot)

    def _refitted(
        self, full: "np.ndarray | LowRank", masses: Sequence[np.ndarray], mass: float
    ) -> Self:
        """Return a tensor of the same ranks that is closer to `full`, or else itself."""
        return self

    def _scaled_by(self, vectors: Sequence[np.ndarray]) -> Self:
        return self._of(self._mapped_parts([scipy.sparse.diags_array(x) for x in vectors]))

    def singular_values(self) -> list[np.ndarray]:
        """Return the descending singular values across each cut: one array for each of `ranks`.

        A train's cuts lie between neighbouring modes, and a `Tucker`'s between one mode and all
        others. Cutting one to rank r has the norm of its values from r on as its error.
        """
        found: list[np.ndarray] = []

        def recorded(matrix: np.ndarray, *sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            basis, values, _ = svd(narrowed(matrix))
            found.append(values)
            return basis, basis.T @ matrix

        self.norm()  # which refuses an overflow
        with np.errstate(over="ignore", invalid="ignore"):  # in the sums, which are not used
            self._sweep_and_norm()[0](recorded)
        pairs = zip(found, self.ranks, strict=True)
        return [np.pad(values, (0, rank - len(values))) for values, rank in pairs]

    def save(self, path: PathLike) -> None:
        """Write it to a file, with its `error`. ``lowrank_lif.load`` returns it unchanged."""
        content = {"format": self._name, "parts": list(self._parts), "error": self.error}
        write(path, KIND, content | {"undershoot": float(self._undershoot)})

    def to_dense(self) -> np.ndarray:
        """Return all entries as a new array, unless that would not fit in memory."""
        check_entries(
            2 * math.prod(self.shape),
            f"to_dense() of shape {reprlib.repr(self.shape)}",
            "Take marginal(...) or contract(...) first.",
        )
        return self._dense()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return written_out(self, dtype, copy)

    def sum(self, **options: Any) -> Any:
        """Return the sum of all entries, a float: the mass of a distribution.

        `options` are those that ``numpy.sum`` passes on. With any, the tensor is written out.
        """
        if any(value is not None for value in options.values()):
            return self.to_dense().sum(**options)
        return finite(self._sum(), "sum")

    def _sum(self) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._total([np.ones(size) for size in self.shape])

    def norm(self, weights: Weights = None) -> float:
        """Return the Frobenius norm. It stays accurate for a difference of close tensors.

        With `weights`, one positive vector or None a mode, each entry is first multiplied by the
        weights of its indices.
        """
        scaled = self if weights is None else self._scaled_by(mode_weights(weights, self.shape))
        with np.errstate(over="ignore", invalid="ignore"):
            return finite(scaled._sweep_and_norm()[1], "norm")

    def inner(self, other: "LowRank") -> float:
        """Return the sum of the entrywise product with a low-rank tensor of the same shape."""
        first, second = self._matched(other)
        with np.errstate(over="ignore", invalid="ignore"):
            return finite(first._inner(second), "inner product")

    def sample(self, n: int, seed: int | np.random.Generator | None = None) -> np.ndarray:
        """Draw states with probabilities in proportion to the entries.

        Parameters
        ----------
        n : int
            The number of independent draws.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        numpy.ndarray of int, shape (n, ndim)
            One index a mode in each row. ``x[tuple(rows.T)]`` gives their entries.

        Warns
        -----
        AccuracyWarning
            If over 0.1 % of the mass is negative. Negative probabilities count as zero.
        """
        return samples(self.to_train()._parts, n, seed)

    def __getitem__(self, key: object) -> Any:
        """Return an entry, an array of entries, or the tensor of the modes that are sliced."""
        selected = selections(key, self.shape)
        if is_pointwise(selected):
            indices = np.broadcast_arrays(*map(np.asarray, selected))
            rows, count = np.reshape(indices, (self.ndim, -1)).T, indices[0].size
            batch = max(tuning.BLOCK_ENTRIES // max(part.size for part in self._parts), 1)
            found = [self._entries(rows[k : k + batch]) for k in range(0, count, batch)]
            return np.concatenate([[], *found]).reshape(indices[0].shape)[()]
        fixed = {k: np.ones(1) for k, x in enumerate(selected) if isinstance(x, int)}
        parts = self._selected_parts([np.array([x]) if isinstance(x, int) else x for x in selected])
        listed = (x for x in selected if isinstance(x, np.ndarray))
        repeats = max((np.bincount(x).max() for x in listed), default=1)
        return self._of(parts, self._amplified(math.sqrt(repeats)))._contracted(fixed)

    def marginal(self, *modes: int) -> Self:
        """Sum over all modes but `modes`, which the result has in the order named."""
        kept = distinct_modes(modes, self.ndim)
        if not kept:
            raise ValueError("modes is empty: name the modes to keep, or use sum() for the total.")
        ones = {mode: np.ones(size) for mode, size in enumerate(self.shape) if mode not in kept}
        return self._contracted(ones).transpose(*(sorted(kept).index(mode) for mode in kept))

    def contract(self, vectors: Mapping[int, ArrayLike]) -> Self | float:
        """Sum over some modes, weighted by ``{mode: vector}``; a float if no mode is left."""
        if not isinstance(vectors, Mapping):
            raise TypeError(f"vectors must be a dict {{mode: vector}}, got {type(vectors)}.")
        weights = {}
        for mode, vector in zip(distinct_modes(vectors, self.ndim), vectors.values(), strict=True):
            weights[mode] = real_array(vector, f"vectors[{mode}]", 1)
            if len(weights[mode]) != self.shape[mode]:
                raise ValueError(
                    f"vectors[{mode}] has length {len(weights[mode])}, "
                    f"but must have its mode's size, {self.shape[mode]}."
                )
        if len(weights) == self.ndim:
            return self._total([weights[mode] for mode in range(self.ndim)])
        return self._contracted(weights)

    def _contracted(self, vectors: dict[int, np.ndarray]) -> Self:
        error = self._amplified(math.prod(map(frobenius, vectors.values())))
        return self._of(
            _finite_parts(lambda: self._contracted_parts(vectors)), error, self._undershoot
        )

    def transpose(self, *modes: int) -> Self:
        """Return the tensor with its modes in the order named; reversed if none is."""
        order = distinct_modes(modes or range(self.ndim)[::-1], self.ndim)
        if len(order) != self.ndim:
            raise ValueError(
                f"modes must name all {self.ndim} modes, got {modes}. To drop some, use marginal()."
            )
        return (
            self
            if order == sorted(order)
            else with_undershoot(self._transposed(order), self._undershoot)
        )

    def map_modes(self, matrices: Sequence[ArrayLike | None]) -> Self:
        """Apply one dense or sparse matrix along each mode; None leaves a mode as it is."""
        if len(matrices) != self.ndim:
            raise ValueError(
                f"matrices must hold one matrix or None for each of the {self.ndim} modes, "
                f"got {len(matrices)}."
            )
        maps = [
            None if matrix is None else real_matrix(matrix, f"matrices[{mode}]", size)
            for mode, (matrix, size) in enumerate(zip(matrices, self.shape, strict=True))
        ]
        growth = math.prod(norm_bound(m) for m in maps if m is not None) if self.error else 0.0
        return self._of(self._mapped_parts(maps), self._amplified(growth))

    def _amplified(self, factor: float) -> float:
        return self.error * factor if self.error and factor else 0.0

    def _matched(self, other: object) -> tuple[Any, Any]:
        """Return it and `other` in one format. Only a train is sure to fit in memory."""
        if not isinstance(other, LowRank):
            raise TypeError(
                f"other must be a low-rank tensor too, got {type(other).__name__}. "
                "Convert it with from_dense()."
            )
        if other.shape != self.shape:
            raise ValueError(f"The shapes must be equal, got {self.shape} and {other.shape}.")
        return (self, other) if self._name == other._name else (self.to_train(), other.to_train())

    def __add__(self, other: object) -> Self:
        if isinstance(other, int) and other == 0:  # where sum() begins
            return self
        if not isinstance(other, LowRank):
            return NotImplemented
        a, b = self._matched(other)
        return a._of(a._sum_parts(b), a.error + b.error, a._undershoot + b._undershoot)

    def __radd__(self, other: object) -> Any:
        return other + self.to_dense() if isinstance(other, np.ndarray) else self.__add__(other)

    def __sub__(self, other: "LowRank") -> Self:
        return self + -other if isinstance(other, LowRank) else NotImplemented

    def __rsub__(self, other: object) -> Any:
        return (-self).__radd__(other)

    def __neg__(self) -> Self:
        return self * -1.0

    def __mul__(self, scalar: object) -> Self:
        if isinstance(scalar, LowRank):
            a, b = self._matched(scalar)
            # No entry is larger than the norm.
            error = sum(x._amplified(y.norm() + y.error) for x, y in ((a, b), (b, a)) if x.error)
            return a._of(_finite_parts(lambda: a._product_parts(b)), error)
        if not isinstance(scalar, Real):
            return NotImplemented
        if not math.isfinite(factor := float(scalar)):
            raise ValueError(f"A tensor can only be scaled by a finite number, got {scalar}.")
        *frames, last = self._parts
        return self._of(
            [*frames, *_finite_parts(lambda: [last * factor])],
            self._amplified(abs(factor)),
            abs(factor) * self._undershoot,
        )

    def __rmul__(self, scalar: object) -> Any:
        return scalar * self.to_dense() if isinstance(scalar, np.ndarray) else self.__mul__(scalar)

    def __truediv__(self, scalar: float) -> Self:
        return self * (1 / float(scalar)) if isinstance(scalar, Real) else NotImplemented

    @abstractmethod
    def to_train(self) -> "LowRank":
        """Return the same tensor as a `TensorTrain`."""

    @abstractmethod
    def to_tucker(self) -> "LowRank":
        """Return the same tensor as a `Tucker`."""

    @abstractmethod
    def to_tensorly(self) -> Any:
        """Return a copy as TensorLy's tensor of this format, in its active backend."""

    @classmethod
    @abstractmethod
    def from_tensorly(cls, tensor: Any) -> Self:
        """Return a copy of TensorLy's tensor of this format."""


Format = TypeVar("Format", bound=LowRank)


def with_error(tensor: Format, error: float) -> Format:
    """Return `tensor` with another `error`, on the same arrays."""
    return tensor._of(tensor._parts, error, tensor._undershoot)


def with_undershoot(tensor: Format, undershoot: float) -> Format:
    """Return `tensor`, with a note of how far its basis takes exact marginals below zero."""
    return tensor._of(tensor._parts, tensor.error, max(undershoot, 0.0))


def _finite_parts(make: Callable[[], list[np.ndarray]]) -> list[np.ndarray]:
    with np.errstate(over="ignore", invalid="ignore"):
        parts = make()
    finite(np.max([abs(part).max() for part in parts]), "largest entry")
    return parts


def _inverses(vectors: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [1 / vector for vector in vectors]


def _round_off(tensor: LowRank) -> float:
    return round_off(tensor.ndim) * tensor.norm()


class _HasEntries(Protocol):
    def to_dense(self) -> np.ndarray: ...


def written_out(owner: _HasEntries, dtype: DTypeLike | None, copy: bool | None) -> np.ndarray:
    """Serve ``numpy.asarray`` for a tensor or an operator."""
    if copy is False:
        raise ValueError(f"{owner!r} holds no array of all its entries: allow a copy.")
    return np.asarray(owner.to_dense(), dtype)


def warn_of_missed_sums(missed: float, mass: float, unsigned_mass: Callable[[], float]) -> None:
    """Warn if sums that were to be kept moved by more than cancellation in them explains."""
    if missed > _SUM_TOLERANCE * abs(mass) and missed > _SUM_TOLERANCE * unsigned_mass():
        warn(
            f"Truncation changed the tensor's sum ({mass:.3g}) or a marginal by {missed:.2g}: some "
            "mass is spread so thinly that it is round-off beside the largest entries. Rescale "
            "the modes with map_modes() so that the entries are more even, use fewer modes, or "
            "give less extreme weights."
        )
