"""What a low-rank tensor holds, and the operations that each format must supply."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import numpy as np

from ..arguments import non_negative
from ..linalg import Matrix
from .alternating import AlternatingFit
from .indexing import Selection
from .truncation import Sweep


class StoredTensor(ABC):
    """A few read-only arrays, its parts, and a bound on their error. `LowRank` adds the methods."""

    __slots__ = ("_error", "_parts", "_undershoot")
    _name: ClassVar[str]
    _fit: ClassVar[AlternatingFit]
    _parts: tuple[np.ndarray, ...]
    _error: float
    # For a distribution in a polynomial basis, how far its exact marginals reach below zero.
    _undershoot: float

    def _adopt(self, parts: Sequence[np.ndarray], error: float) -> None:
        self._parts = tuple(np.ascontiguousarray(part) for part in parts)
        for part in self._parts:
            part.flags.writeable = False
        self._error, self._undershoot = non_negative(error, "error"), 0.0

    @classmethod
    def _of(cls, parts: Sequence[np.ndarray], error: float = 0.0, undershoot: float = 0.0) -> Self:
        """Wrap arrays that no user holds, without copying or checking them."""
        tensor = cls.__new__(cls)
        tensor._adopt(parts, error)
        tensor._undershoot = undershoot
        return tensor

    def __reduce__(self) -> tuple[Callable[..., Self], tuple[object, ...]]:
        return self._of, (self._parts, self._error, self._undershoot)

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""

    @property
    @abstractmethod
    def ranks(self) -> tuple[int, ...]:
        """The ranks at which the tensor is stored."""

    @property
    def ndim(self) -> int:
        """The number of modes."""
        return len(self.shape)

    @property
    def error(self) -> float:
        """A bound on the Frobenius distance to the tensor as it would be without truncation.

        It is absolute, and is carried through every later operation. Round-off in operations
        other than truncation is not counted.
        """
        return self._error

    @property
    def nbytes(self) -> int:
        """The bytes of the arrays in which it is stored."""
        return sum(part.nbytes for part in self._parts)

    def __repr__(self) -> str:
        name = type(self).__name__
        return f"{name}(shape={self.shape}, ranks={self.ranks}, error={self.error:.2g})"

    # What a format supplies. Arguments arrive checked.

    @staticmethod
    @abstractmethod
    def _rank_count(ndim: int) -> int: ...

    @staticmethod
    @abstractmethod
    def _dense_sweep(x: np.ndarray, masses: Sequence[np.ndarray]) -> Sweep: ...

    @abstractmethod
    def _sweep_and_norm(
        self, masses: Sequence[np.ndarray] | None = None
    ) -> tuple[Sweep, float]: ...

    @abstractmethod
    def _dense(self) -> np.ndarray: ...

    @abstractmethod
    def _total(self, vectors: list[np.ndarray]) -> float: ...

    @abstractmethod
    def _inner(self, other: Self) -> float: ...

    @abstractmethod
    def _transposed(self, order: list[int]) -> Self: ...

    @abstractmethod
    def _contracted_parts(self, vectors: dict[int, np.ndarray]) -> list[np.ndarray]: ...

    @abstractmethod
    def _mapped_parts(self, matrices: Sequence[Matrix | None]) -> list[np.ndarray]: ...

    @abstractmethod
    def _sum_parts(self, other: Self) -> list[np.ndarray]: ...

    @abstractmethod
    def _product_parts(self, other: Self) -> list[np.ndarray]: ...

    @abstractmethod
    def _selected_parts(self, selected: Sequence[Selection]) -> list[np.ndarray]: ...

    @abstractmethod
    def _entries(self, rows: np.ndarray) -> np.ndarray: ...
