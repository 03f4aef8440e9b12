"""The two public formats: how users make them, and how they convert to each other and to TensorLy.

Their algorithms are in `tucker` and `train`, which know nothing of each other.
"""

from collections.abc import Sequence
from typing import Any, Self

from numpy.typing import ArrayLike

from ..._masks import require_unmasked
from ..arguments import real_array
from .train import TrainFormat
from .tucker import TuckerFormat


class Tucker(TuckerFormat):
    """The tensor ``x[i, j, …] = Σ core[a, b, …] · factors[0][i, a] · factors[1][j, b] · …``.

    It is immutable. The core grows as rankᴺ, so beyond about five modes use `TensorTrain`.

    Parameters
    ----------
    core : array_like
        One axis a mode. It is copied, as the factors are.
    factors : sequence of array_like or sparse matrices
        One matrix of shape (size, rank) a mode, stored dense. They need not be orthonormal;
        those that `from_dense` and `truncate` return are.
    error : float
        A bound on the Frobenius error that the tensor already has.
    """

    __slots__ = ()

    def __init__(self, core: ArrayLike, factors: Sequence[ArrayLike], error: float = 0.0) -> None:
        core = real_array(core, "core")
        matrices = [real_array(f, f"factors[{mode}]", 2) for mode, f in enumerate(factors)]
        if tuple(matrix.shape[1] for matrix in matrices) != core.shape:
            raise ValueError(
                f"factors have shapes {[matrix.shape for matrix in matrices]}, but core has shape "
                f"{core.shape}. Give one factor an axis, with as many columns as that axis is long."
            )
        self._adopt([part.copy() for part in (*matrices, core)], error)

    def to_tucker(self) -> Self:
        """Return itself."""
        return self

    def to_train(self) -> "TensorTrain":
        """Return the same tensor as a `TensorTrain`, without forming it densely."""
        bases, core = self._orthogonalised()
        train = TensorTrain.from_dense(core)
        return TensorTrain._of(
            train._mapped_parts(bases), self.error + train.error, self._undershoot
        )

    def to_tensorly(self) -> Any:
        """Return a copy as TensorLy's ``TuckerTensor``, which needs two modes or more."""
        import tensorly

        *factors, core = (tensorly.tensor(part.copy()) for part in self._parts)
        return tensorly.tucker_tensor.TuckerTensor((core, factors))

    @classmethod
    def from_tensorly(cls, tensor: Any) -> Self:
        """Return a copy of TensorLy's ``TuckerTensor``, or of a pair ``(core, factors)``."""
        import tensorly

        if not isinstance(tensor, tensorly.tucker_tensor.TuckerTensor | tuple | list):
            raise TypeError(
                f"tensor must be TensorLy's TuckerTensor, got {type(tensor).__name__}. "
                "For an array, use from_dense()."
            )
        core, factors = require_unmasked(tensor, "tensor")
        return cls(tensorly.to_numpy(core), [tensorly.to_numpy(factor) for factor in factors])


class TensorTrain(TrainFormat):
    """The tensor ``x[i, j, …] = cores[0][:, i, :] @ cores[1][:, j, :] @ …``.

    It is immutable, and has the interface of `Tucker`. Its ranks depend on the order of the
    modes, so `transpose` can raise them.

    Parameters
    ----------
    cores : sequence of array_like
        One array of shape (left rank, size, right rank) a mode. The outermost two ranks are 1.
        They are copied.
    error : float
        A bound on the Frobenius error that the tensor already has.
    """

    __slots__ = ()

    def __init__(self, cores: Sequence[ArrayLike], error: float = 0.0) -> None:
        arrays = [real_array(core, f"cores[{mode}]", 3) for mode, core in enumerate(cores)]
        shapes = [array.shape for array in arrays]
        if not shapes or [1, *(s[2] for s in shapes)] != [*(s[0] for s in shapes), 1]:
            raise ValueError(
                f"cores have shapes {shapes}. Give one or more of shape (left rank, size, right "
                "rank), where neighbours agree on their rank and the outermost ranks are 1."
            )
        self._adopt([array.copy() for array in arrays], error)

    def to_train(self) -> Self:
        """Return itself."""
        return self

    def to_tucker(self) -> Tucker:
        """Return the same tensor as a `Tucker`, unless its core would not fit in memory."""
        return Tucker._of(*self._tucker_parts(), self._undershoot)

    def to_tensorly(self) -> Any:
        """Return a copy as TensorLy's ``TTTensor``."""
        import tensorly

        return tensorly.tt_tensor.TTTensor([tensorly.tensor(core.copy()) for core in self.cores])

    @classmethod
    def from_tensorly(cls, tensor: Any) -> Self:
        """Return a copy of TensorLy's ``TTTensor``, or of a list of its cores."""
        import tensorly

        if not isinstance(tensor, tensorly.tt_tensor.TTTensor | tuple | list):
            raise TypeError(
                f"tensor must be TensorLy's TTTensor, got {type(tensor).__name__}. "
                "For an array, use from_dense()."
            )
        return cls([tensorly.to_numpy(core) for core in require_unmasked(tensor, "tensor")])
