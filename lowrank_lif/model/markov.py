"""A neuron of the user's own: any finite Markov chain that the summed input steers."""

import reprlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from .._masks import unmasked
from .checks import index, store
from .neurons import NeuronModel

# A sum of weights is rounded to so many decimals, so that three jumps of 0.1 mV are 0.3 mV.
_DECIMALS = 10


@dataclass(frozen=True)
class MarkovNeuron(NeuronModel):
    """A neuron that is a finite Markov chain, whose step depends on that step's summed input.

    It has no voltage. Given their input, two such neurons draw their steps independently.

    Parameters
    ----------
    step : callable
        ``step(jump)`` is the transition matrix for one step of ``dt`` in which the weights of all
        events add up to `jump` mV, a float. Entry (i, j) is the probability of going from state j
        to state i, so the columns sum to 1. It may be dense or SciPy sparse, and must depend on
        nothing but `jump`.
    spiking : int or sequence of int
        The neuron fires in a step that ends in one of these states, counted from 0.

    Raises
    ------
    ValueError
        If a matrix has the wrong shape, a negative entry or a column that does not sum to 1.
        ``step(0.0)`` is checked at once, and other input when it is first met.
    """

    step: Callable[[float], Any]
    spiking: tuple[int, ...]

    if TYPE_CHECKING:

        def __init__(
            self, step: Callable[[float], object], spiking: int | Iterable[int]
        ) -> None: ...

    # The number of states, and a mixture of the rows, as step(0.0) shows them.
    _size, _sketch = 0, ()

    def __post_init__(self) -> None:
        if not callable(self.step):
            raise TypeError(
                f"step={reprlib.repr(self.step)} must be a function of the summed input, such as "
                "lambda jump: matrix."
            )
        idle = self._matrix(0.0)
        store(self, _size=len(idle), _sketch=tuple(np.cos(np.arange(len(idle)) ** 2.0) @ idle))
        several = isinstance(self.spiking, Iterable) and getattr(self.spiking, "shape", None) != ()
        given = list(self.spiking) if several else [self.spiking]
        if any(isinstance(state, bool | np.bool_) for state in given):
            raise TypeError("spiking holds the numbers of states: for a mask, use np.flatnonzero.")
        spiking = tuple(sorted({index("spiking", state, self._size) for state in given}))
        if not spiking:
            raise ValueError(f"spiking={self.spiking!r} is empty: name at least one state.")
        store(self, spiking=spiking)

    def __hash__(self) -> int:
        return hash((self.spiking, self._sketch[:4]))  # not every callable has a hash

    def _state_space(self, dt: float) -> dict[str, object]:
        return {"states": self._size, "spiking": self.spiking}

    def _sketches(self, jumps: np.ndarray) -> np.ndarray:
        """A few mixtures of the columns of `step`, flattened, for each of many `jumps`.

        Checking takes longer than a small `step` does, so only what is no plain matrix is checked.
        """
        columns = np.arange(self._size)[:, None]
        mixing = (columns % 8 == np.arange(min(self._size, 8))) * (2 + np.cos(columns**2.0))
        found = np.empty((len(jumps), *mixing.shape))
        for k, jump in enumerate(jumps.round(_DECIMALS).tolist()):
            try:
                found[k] = self.step(jump) @ mixing
            except Exception:  # the checked call raises it again, and names the input
                found[k] = self._matrix(jump) @ mixing
        for jump in jumps[~np.isfinite(found).all(axis=(1, 2))]:
            self._matrix(jump)
        return found.reshape(len(jumps), -1)

    def _matrix(self, jump: float) -> np.ndarray:
        """``step(jump)``, checked, as a dense array whose columns sum to 1 in double precision."""
        jump = round(float(jump), _DECIMALS) + 0.0
        call = f"step({jump!r}), the matrix for a summed input of {jump:g} mV,"
        try:
            found = self.step(jump)
        except Exception as error:
            error.add_note(f"This happened in {call[:-1]}.")
            raise
        if isinstance(found, list | tuple) and len(set(map(np.shape, found))) > 1:
            raise ValueError(f"{call} has the wrong shape: its rows differ in length.")
        found = unmasked(found.toarray() if scipy.sparse.issparse(found) else found, call)
        if found.dtype.kind not in "biuf":
            raise TypeError(f"{call} must hold real numbers, not {reprlib.repr(found)}.")
        size = self._size or max(found.shape, default=0) or 1
        if found.shape != (size, size):
            wanted = f"{(size, size)}, as step(0.0) is" if self._size else "a square matrix"
            raise ValueError(f"{call} has the wrong shape, {found.shape}: it must be {wanted}.")
        # Round-off is allowed for, at the precision in which the matrix came.
        allowed = 1e-5 if found.dtype in (np.float16, np.float32) else 1e-9
        matrix = found.astype(np.float64)
        if not matrix.min() >= -allowed:
            i, j = np.argwhere(~(matrix >= -allowed))[0]
            raise ValueError(
                f"{call} has the entry {matrix[i, j]:g} at ({i}, {j}), which is no probability: "
                "none may be negative or NaN."
            )
        sums = np.maximum(matrix, 0.0, out=matrix).sum(axis=0)
        if abs(sums[worst := np.abs(sums - 1).argmax()] - 1) > allowed:
            by_rows = np.abs(matrix.sum(axis=1) - 1).max() <= allowed
            hint = " Its rows do sum to 1: transpose it." if by_rows else ""
            raise ValueError(
                f"{call} has columns that do not sum to 1: column {worst} sums to "
                f"{sums[worst]:.12g}. Entry (i, j) is the probability of going from j to i.{hint}"
            )
        return matrix / sums
