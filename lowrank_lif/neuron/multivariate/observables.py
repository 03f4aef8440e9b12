"""Each variable of a neuron that has several, as a function of the state."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np
import scipy.sparse

from ... import tuning
from ...model.variables import Variable, variable_named
from ..kronecker_chain import KroneckerChain
from ..protocol import Grid, Observable, Voltage
from ..voltage.cells import Cells
from ..voltage.observables import regular_grid, spline_rows


class AlongLastAxis:
    """The `Voltage` of states that repeat those of `own` `count` times."""

    def __init__(self, own: Voltage, count: int) -> None:
        self._own, self._count = own, count
        self.values, self.is_free = np.tile(own.values, count), np.tile(own.is_free, count)

    def power(self, exponent: int, about: float) -> np.ndarray:
        return np.tile(self._own.power(exponent, about), self._count)

    @property
    def ends(self) -> np.ndarray:
        return np.tile(self._own.ends, self._count)

    def above(self, voltage: float) -> np.ndarray:
        return np.tile(self._own.above(voltage), self._count)

    def moved(self, change: Callable[[np.ndarray], np.ndarray]) -> scipy.sparse.csr_array:
        copies = scipy.sparse.eye_array(self._count)
        return scipy.sparse.kron(copies, self._own.moved(change), format="csr")

    def grid(self, masses: np.ndarray, spacing: float | None) -> Grid:
        return self._own.grid(masses.reshape(self._count, -1).sum(axis=0), spacing)

    def smoothed(self, grid: Grid, cumulative: bool) -> np.ndarray:
        return np.tile(self._own.smoothed(grid, cumulative), self._count)


class _Further:
    """The variable along one `axis` of `chain`, in `unit` times the values of its `own` cells.

    In a state that has just fired, it is larger by `jump`, which the next step takes in.
    """

    def __init__(
        self, chain: KroneckerChain, axis: int, own: Cells, unit: float, jump: float
    ) -> None:
        self._both = [Cells(unit * own.edges + shift, own.sizes) for shift in (0.0, jump)]
        states = np.arange(chain.size) // prod(chain.sizes[axis + 1 :]) % own.size
        self._states = states + own.size * chain.spike.astype(np.intp)
        self.values = np.concatenate([cells.voltages for cells in self._both])[self._states]
        self.is_free = np.ones(chain.size)

    def power(self, exponent: int, about: float) -> np.ndarray:
        return (self.values - about) ** exponent

    def grid(self, masses: np.ndarray, spacing: float | None) -> Grid:
        cells = self._both[0]
        own = np.bincount(self._states % cells.size, masses, cells.size)
        (held,) = np.nonzero(np.abs(cells.densities(own) * cells.widths) > tuning.BELOW_GRID)
        low, high = cells.edges[[held[0], held[-1] + 1]]
        _, spacing, size = regular_grid(high, high - low, spacing)
        return Grid(spacing * (np.ceil(high / spacing) + 2), spacing, size + 3)

    def smoothed(self, grid: Grid, cumulative: bool) -> np.ndarray:
        rows = [spline_rows(cells, grid, cumulative, mirrored=False) for cells in self._both]
        return np.hstack(rows)[:, self._states]


def further_observable(
    chain: KroneckerChain, variables: tuple[Variable, ...], further: Sequence[Cells], name: str
) -> Observable:
    """Return a further variable in the manual's units: mV, or 1/ms for a conductance."""
    model = chain.neuron.model
    variable = variable_named(model, variables, name)
    axis = variables.index(variable)
    if variable.kind == "adaptation":
        return _Further(chain, axis, further[axis], 1.0, model.adaptation.jump)
    unit = (model.tau_m if variable.reversal is None else 1) / variable.tau
    return _Further(chain, axis, further[axis], unit, 0.0)
