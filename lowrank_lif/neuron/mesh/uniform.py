"""A voltage mesh of the user's choice."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ... import tuning
from ..._resources import TooLargeError
from ...model.checks import integer, number, store
from ...model.neurons import VoltageModel
from ..voltage.cells import Cells


@dataclass(frozen=True)
class Mesh:
    """A fixed voltage mesh, in place of the adaptive one. Build it with `Mesh.uniform`."""

    dv: float
    v_min: float
    degree: int = 0

    def __post_init__(self) -> None:
        store(
            self,
            dv=number("dv", self.dv, "mV", above=0),
            v_min=number("v_min", self.v_min, "mV"),
            degree=integer("degree", self.degree),
        )
        if self.degree > 7:
            raise ValueError(f"degree={self.degree} is too high: choose from 0 to 7.")

    @classmethod
    def uniform(cls, dv: float, v_min: float, degree: int = 0) -> Self:
        """Return cells of one width, laid from each neuron's threshold downward.

        At degree 0 this is the Markov chain of Deniz & Rotter, with one more state for each step
        from a spike to the end of the refractory period.

        Parameters
        ----------
        dv : float
            The width of a cell, mV.
        v_min : float
            The mesh reaches at least down to here, mV. Voltages cannot fall below its foot.
        degree : int, default 0
            The degree of each cell's polynomial; 0 gives bins.
        """
        return cls(dv, v_min, degree)

    def _cells(self, model: VoltageModel) -> Cells:
        if self.v_min > model.v_reset:
            raise ValueError(
                f"The mesh's v_min={self.v_min} mV lies above v_reset={model.v_reset} mV: lower it."
            )
        lowest = self.v_min if model.v_min is None else max(self.v_min, model.v_min)
        count = max(1, int(np.ceil((model.v_th - lowest) / self.dv - 1e-9)))
        if (states := count * (self.degree + 1)) > tuning.MAX_FIXED_STATES:
            raise TooLargeError(
                f"dv={self.dv} mV gives a neuron {states} states, and the limit is "
                f"{tuning.MAX_FIXED_STATES}: take a larger dv or a higher v_min, or leave the mesh "
                "to tol."
            )
        edges = model.v_th - self.dv * np.arange(count, -1, -1)
        if model.v_min is not None:
            edges[0] = max(edges[0], model.v_min)
        return Cells(edges, np.full(count, self.degree + 1))
