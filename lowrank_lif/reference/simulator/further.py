"""The trials of one neuron with further variables, in the units of the manual's equations."""

from collections.abc import Sequence
from itertools import pairwise
from math import exp

import numpy as np
import scipy.linalg
from scipy.special import exprel

from ...model.neurons import LIF, VoltageModel
from ...model.variables import Variable
from .flow import DriftTable

#: One value for all trials, or one for each.
PerTrial = float | np.ndarray

_INFINITE = 1e4  # mV above threshold: an escape, from which no input brings it back
_TOLERANCE = 2e-3  # mV, between the orders 2 and 4 of one step; the latter is far closer
_PARTS = 4


class FurtherTrials:
    """The `values` (variables, trials) of a neuron's further `variables`, which start at 0."""

    def __init__(
        self, neuron: VoltageModel, variables: Sequence[Variable], dt: float, trials: int
    ) -> None:
        self._neuron, self._variables, self._dt = neuron, variables, dt
        self.values = np.zeros((len(variables), trials))
        self._adaptation = neuron.adaptation if variables[0].kind == "adaptation" else None
        charges = [1.0 if x.reversal is not None else neuron.tau_m for x in variables]
        self._gains = (np.array(charges) / [x.tau for x in variables])[:, None]
        # The equations of (V, variables…, 1), less the voltage's own drift and all conductances.
        matrix = np.zeros((len(variables) + 2,) * 2)
        for k, (kind, tau, reversal) in enumerate(variables, 1):
            matrix[k, k] = -1 / tau
            if kind == "rise":
                matrix[k - 1, k] = 1 / tau
            elif reversal is None:
                matrix[0, k] = (1.0 if kind == "synapse" else -1.0) / neuron.tau_m
        if self._adaptation:
            matrix[1, [0, -1]] = (
                self._adaptation.coupling / variables[0].tau * np.array([1, -neuron.v_rest])
            )
        self._held = scipy.linalg.expm(dt * matrix * (np.arange(len(matrix)) > 0)[:, None])
        self._free, self._flows = None, dict[float, DriftTable]()
        if isinstance(neuron, LIF) and all(x.reversal is None for x in variables):
            leak = np.zeros_like(matrix)
            leak[0, [0, -1]] = np.array([-1.0, neuron.v_rest + neuron.drive]) / neuron.tau_m
            self._free = scipy.linalg.expm(dt * (matrix + leak))
        # A short filter is over early in the step, so the step is cut finely there.
        early = [
            x.tau * n for x in variables for n in (0.5, 1, 2, 3, 4, 6, 9, 14) if x.tau < 2 * dt
        ]
        self._cuts = np.unique([0.0, *(time for time in early if time < dt), dt])

    def drift(self, v: np.ndarray) -> np.ndarray:
        """Return the voltages `v` one step later, and step the variables. NaN marks the held."""
        is_held = np.isnan(v)
        state = np.vstack(
            [np.where(is_held, self._neuron.v_reset, v), self.values, np.ones(len(v))]
        )
        found = self._held @ state
        if self._free is not None:
            found = np.where(is_held, found, self._free @ state)
        else:
            (free,) = np.nonzero(~is_held)
            moving = state[:2, free]
            for start, end in pairwise(self._cuts):
                moving = self._integrated(moving, state[1:-1, free], start, end)
            rows = 1 + bool(self._adaptation)
            found[:rows, free] = moving[:rows]
        self.values = found[1:-1]
        return np.where(
            is_held, np.nan, np.where(found[0] < self._neuron.v_th + _INFINITE, found[0], 1e100)
        )

    def receive(self, weights: np.ndarray) -> None:
        """Add one step's summed weights or conductances, in the shape of `values`."""
        self.values += self._gains * weights

    def fire(self, trials: np.ndarray) -> None:
        """Take note of spikes."""
        if self._adaptation:
            self.values[0, trials] += self._adaptation.jump

    def _synapses(self, first: np.ndarray, time: float) -> tuple[PerTrial, PerTrial]:
        """Return a and b of their ``dV/dt = a − b·V``, from the variables' `first` values."""
        a, b = 0.0, 0.0
        for k, (kind, tau, reversal) in enumerate(self._variables):
            if kind == "synapse":
                fed = first[k + 1] * (time / tau) if self._neuron.psc == "alpha" else 0.0
                now = (first[k] + fed) * exp(-time / tau)
                a, b = (
                    (a + now / self._neuron.tau_m, b)
                    if reversal is None
                    else (a + now * reversal, b + now)
                )
        return a, b

    def _slopes(self, moving: np.ndarray, synapses: tuple[PerTrial, PerTrial]) -> np.ndarray:
        """Return the derivatives of V and of the adaptation, which are the rows of `moving`."""
        neuron, slopes = self._neuron, np.zeros_like(moving)
        v = np.minimum(moving[0], neuron.v_th + _INFINITE)
        slopes[0] = (
            np.minimum(neuron._drift(v), 1e30) / neuron.tau_m + synapses[0] - synapses[1] * v
        )
        if adaptation := self._adaptation:
            slopes[0] -= moving[1] / neuron.tau_m
            above_rest = np.minimum(v, neuron.v_th) - neuron.v_rest
            slopes[1] = (adaptation.coupling * above_rest - moving[1]) / adaptation.tau
        return slopes

    def _integrated(
        self, moving: np.ndarray, first: np.ndarray, start: float, end: float
    ) -> np.ndarray:
        """Take a Runge–Kutta step; but where that is too rough, as before a spike, split it."""
        h, middle = end - start, self._synapses(first, 0.5 * (start + end))
        a = self._slopes(moving, self._synapses(first, start))
        b = self._slopes(moving + h / 2 * a, middle)
        c = self._slopes(moving + h / 2 * b, middle)
        found = moving + h / 6 * (
            a + 2 * (b + c) + self._slopes(moving + h * c, self._synapses(first, end))
        )
        (rough,) = np.nonzero(~(np.abs(found[0] - moving[0] - h * c[0]) < _TOLERANCE))
        if len(rough):
            w = 0.5 * (moving[1, rough] + found[1, rough]) if self._adaptation else 0.0
            found[0, rough], mean = self._split(moving[0, rough], w, first[:, rough], start, h)
            if own := self._adaptation:  # Runge–Kutta has missed when the upswing came
                pull = own.coupling * (mean - self._neuron.v_rest)
                found[1, rough] = pull + (moving[1, rough] - pull) * exp(-h / own.tau)
        return found

    def _split(
        self, v: np.ndarray, w: PerTrial, first: np.ndarray, start: float, length: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take turns between the voltage's own drift, from a table, and the linear rest.

        Return the last voltages and their means on the way, which count as at most the threshold.
        """
        neuron, h, mean = self._neuron, length / _PARTS, np.zeros(len(v))
        if length not in self._flows:
            self._flows[length] = DriftTable(neuron, h)
        times = start + h * np.clip(np.arange(_PARTS + 2) - 0.5, 0, _PARTS)
        for part, (early, late) in enumerate(pairwise(times.tolist())):
            if part:
                self._flows[length].apply(v := v - neuron.v_reset)
                v += neuron.v_reset
            mean += np.minimum(v, neuron.v_th) * ((late - early) / length)
            a, b = self._synapses(first, 0.5 * (early + late))
            v = v + (late - early) * exprel(-b * (late - early)) * (a - b * v - w / neuron.tau_m)
        return v, mean
