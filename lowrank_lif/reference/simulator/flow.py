"""The voltage's motion over one step under a non-linear drift, by Runge-Kutta."""

import numpy as np

from ...model.neurons import SWITCHED_OFF, VoltageModel

_INFINITE = 1e7  # mV
_TOLERANCE = 1e-10
# Only a jump in the drift or an escape to infinity asks for less than this share of a step.
_SHORTEST = 2.0**-12
_CELLS_TO_THRESHOLD = 2**13
_MOST_CELLS = 2**19


def integrate(neuron: VoltageModel, voltages: np.ndarray, dt: float) -> np.ndarray:
    """The voltages `dt` later, each by its own adaptive steps. An escape ends at ±1e7 mV."""

    def slope(v: np.ndarray) -> np.ndarray:
        drift = neuron._drift(v.clip(-_INFINITE, _INFINITE))
        return drift.clip(-1e100, 1e100) * (dt / neuron.tau_m)

    def advance(v: np.ndarray, h: np.ndarray) -> np.ndarray:
        a = slope(v)
        b = slope(v + h / 2 * a)
        c = slope(v + h / 2 * b)
        return v + h / 6 * (a + 2 * b + 2 * c + slope(v + h * c))

    result = np.array(voltages, dtype=float)
    moving = np.arange(len(result))
    left, h = np.ones(len(result)), np.ones(len(result))
    while len(moving):
        v = result[moving]
        coarse, fine = advance(v, h), advance(advance(v, h / 2), h / 2)
        excess = np.abs(fine - coarse) / (15 * _TOLERANCE * (1 + np.abs(v)))
        good = (excess <= 1) | (h <= _SHORTEST)
        result[moving[good]] = fine[good].clip(-_INFINITE, _INFINITE)
        left = left - h * good
        h = h * (0.9 * np.maximum(excess, 1e-5) ** -0.2).clip(0.2, 4.0)
        h = np.minimum(np.maximum(h, _SHORTEST), left)
        going = (left > 0) & (np.abs(result[moving]) < _INFINITE)
        moving, left, h = moving[going], left[going], h[going]
    return result


class DriftTable:
    """`integrate`, interpolated on a fine grid that grows down to wherever the neuron goes.

    Voltages are counted from the reset.
    """

    def __init__(self, neuron: VoltageModel, dt: float) -> None:
        self.neuron, self.dt = neuron, dt
        top = min(neuron.v_th, SWITCHED_OFF)
        self.top = top - neuron.v_reset
        self.spacing = max(self.top, top - neuron.v_rest) / _CELLS_TO_THRESHOLD
        self.moves = self.slopes = np.empty(0)
        self._grow(self.top / self.spacing)

    def apply(self, v: np.ndarray) -> None:
        """Move `v` by one step, in place. NaN stays NaN."""
        depth = np.fmax((self.top - v) * (1 / self.spacing), 0.0)
        if self.neuron.v_th > SWITCHED_OFF:  # the grid ends below the threshold
            depth[v > self.top] = np.inf
        if depth.max() >= len(self.slopes):
            self._grow(1.05 * depth.max(where=depth < _MOST_CELLS, initial=0.0))
            beyond = depth >= len(self.slopes)
            exact = v[beyond] + self._exact_moves(v[beyond])
            v[beyond] = np.nan
            self.apply(v)
            v[beyond] = exact
            return
        cell = depth.astype(np.intp)
        v += self.moves.take(cell) + (depth - cell) * self.slopes.take(cell)

    def _exact_moves(self, v: np.ndarray) -> np.ndarray:
        start = v + self.neuron.v_reset
        if self.neuron.v_min is not None:
            start = np.maximum(start, self.neuron.v_min)
        end = integrate(self.neuron, start, self.dt)
        # So far above threshold that no conductance jump brings it back.
        return np.where(end >= _INFINITE, 1e100, end - start)

    def _grow(self, depth: float) -> None:
        nodes = np.arange(len(self.moves), int(depth) + 2)
        if len(nodes):
            self.moves = np.append(self.moves, self._exact_moves(self.top - nodes * self.spacing))
            self.slopes = np.diff(self.moves)
